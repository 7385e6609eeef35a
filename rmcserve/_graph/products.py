"""Unbiased estimates of polynomials: each factor gets an independent copy of the variables (Pinillo Esquivel,
"Recursive Monte Carlo for linear ODEs", section 2.5)."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from rmcserve._graph.derivatives import keeps_linearity
from rmcserve._graph.nodes import Node, dependents


def demands(roots: Sequence[Node], variables: Collection[Node], per_exponential: float = math.inf) -> dict[Node, float]:
    """Count the copies that each node that depends on the variables takes: its degree, or infinity if it has none.

    An exponential takes `per_exponential` estimates of its argument, in which there can be no other.
    """
    needed: dict[Node, float] = dict.fromkeys(variables, 1)
    series: set[Node] = set()
    for node in (node for node in dependents(roots, needed.__contains__) if node not in needed):
        needs, is_nested = [needed.get(arg, 0) for arg in node.args], not series.isdisjoint(node.args)
        power = node.args[-1].value if node.op == "pow" else None
        if keeps_linearity(node, needed):
            needed[node] = max(needs)
        elif node.op == "mul":
            needed[node] = sum(needs)
        elif power is not None and power > 0 and power.is_integer():
            needed[node] = power * needs[0]
        else:
            needed[node] = per_exponential * needs[0] if node.op == "exp" and not is_nested else math.inf
        if is_nested or node.op == "exp":
            series.add(node)
    return needed


def with_independent_factors(
    roots: Sequence[Node], copies: Mapping[Node, Sequence[Node]], exponential: Callable[[Node], Node] | None = None
) -> list[Node]:
    """Give each factor its own `copies` of the variables. `exponential` makes an unbiased exp(x) of an unbiased x."""
    needed = demands(roots, copies, per_exponential=1)

    def operands(node: Node, first: int) -> Iterator[tuple[Node, int]]:
        """List the operands, each with the first copy that it may use."""
        stride = int(needed.get(node.args[0], 0))
        if node.op == "pow":
            return ((node.args[0], first + turn * stride) for turn in range(int(needed[node]) // stride))
        return ((arg, first + at * stride * (node.op == "mul")) for at, arg in enumerate(node.args))

    firsts: dict[Node, dict[int, None]] = {root: {0: None} for root in roots}
    inner = [node for node in needed if node not in copies]
    for node in reversed(inner):
        for arg, start in [operand for first in firsts[node] for operand in operands(node, first)]:
            firsts.setdefault(arg, {})[start] = None
    built = {(variable, first): copies[variable][first] for variable in copies for first in firsts.get(variable, ())}
    for node in inner:
        for first in firsts[node]:
            args = [built.get(operand, operand[0]) for operand in operands(node, first)]
            if node.op == "exp" and exponential is not None:
                built[node, first] = exponential(args[0])
            else:
                built[node, first] = (
                    node.graph.fold("mul", args) if node.op == "pow" else node.graph.rebuilt(node, args)
                )
    return [built.get((root, 0), root) for root in roots]
