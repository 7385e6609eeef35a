"""Lets the condition of an `if` guard the parts of a branch that the analysis takes out and reads alone."""

from collections.abc import Sequence

from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._graph.operations import COMPUTED, SINGULAR


def with_guarded_parts(roots: Sequence[Node], symbol: Node) -> list[Node]:
    """Repeat each condition on the symbol around the parts of its branches that depend on the symbol alone.

    So if(t > 1, sqrt(t - 1)*x, 0) becomes if(t > 1, if(t > 1, sqrt(t - 1), 0)*x, 0), which has the same values. The
    search for jumps and peaks in time then meets no part that is undefined.
    """
    if not find(roots, "select"):
        return list(roots)
    mixed = _mixed(roots, symbol)
    new: dict[Node, Node] = {}
    for node in topological(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "select" and node in mixed:
            for condition in (each for each in _conjuncts(node.args[0]) if each not in mixed):
                args[1] = _guarded(args[1], condition, True, symbol)
            if node.args[0] not in mixed:
                args[2] = _guarded(args[2], node.args[0], False, symbol)
        new[node] = node.graph.rebuilt(node, args)
    return [new[root] for root in roots]


def _conjuncts(condition: Node) -> list[Node]:
    """List conditions that must all hold for this one to. `x and y` is built as if(x, if(y, 1, 0), 0)."""
    if condition.op != "select" or condition.args[2] is not condition.graph.zero:
        return [] if condition.is_constant else [condition]
    return [*_conjuncts(condition.args[0]), *_conjuncts(condition.args[1])]


def _mixed(roots: Sequence[Node], symbol: Node) -> dict[Node, None]:
    """Find what depends on more than the symbol."""
    return dependents(roots, lambda node: not (node is symbol or node.is_constant or node.op in COMPUTED))


def _guarded(branch: Node, condition: Node, holds: bool, symbol: Node) -> Node:
    mixed = _mixed([branch], symbol)
    parts = [part for part in (branch, *(arg for node in mixed for arg in node.args)) if part not in mixed]
    risky = (part for part in parts if find([part], *SINGULAR))
    guarded = {part: condition.apply("select", *((part, 0) if holds else (0, part))) for part in risky}
    return substitute([branch], guarded)[0]
