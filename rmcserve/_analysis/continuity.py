"""Tells an `if` whose branches meet, as in if(x > 0, sqrt(x), 0), from one that jumps."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity, gap_of
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._graph.operations import COMPARISONS, COMPUTED

_PROBES = 32
_DISTANCES = (1e-14, 1e-10)
_LEAST_FALL = 0.35
"""Between the distances, what a function moves across the switch must fall by this factor, as it does for x^0.12."""


def with_kinks(roots: Sequence[Node], states: Collection[Node], small: Collection[Node]) -> list[Node]:
    """Rewrite each continuous `if` on the states with a condition that is a kink, so that nothing takes it for a jump.

    An `if` takes its first branch where its condition is not 0, so x < y can stand as max(y - x, 0). The branches must
    meet whatever the other symbols are, though those that are `small` are only tried near 0.
    """
    if not find(roots, "select"):
        return list(roots)
    graph, new = roots[0].graph, dict[Node, Node]()
    for node in topological(roots):
        args = [new[arg] for arg in node.args]
        is_tested = node.op == "select" and _comparison(node.args[0])[0].op in COMPARISONS
        if is_tested and graph.decided(partial(_is_continuous, node, states, small)):
            test, is_negated = _comparison(args[0])
            gap, branches = gap_of(test), args[1:][:: -1 if is_negated != (test.op != "less") else 1]
            args = [abs(gap) if test.op == "equal" else (-gap if test.op == "less" else gap).apply("max", 0), *branches]
        new[node] = graph.rebuilt(node, args)
    return [new[root] for root in roots]


def _comparison(condition: Node) -> tuple[Node, bool]:
    """Take a negation off a condition, and say whether there was one."""
    is_negated = condition.op == "sub" and condition.args[0] is condition.graph.one
    return condition.args[1] if is_negated else condition, is_negated


def _is_continuous(choice: Node, states: Collection[Node], small: Collection[Node]) -> bool:
    """Only a switch that is affine in some state is tested, since all of it can be found."""
    gap = gap_of(_comparison(choice.args[0])[0])
    x = next((node for node in topological([gap]) if node in states and not first_nonlinearity(gap, {node})), None)
    if x is None:
        return False
    generator, held = np.random.default_rng(0), dict[Node, Array]()
    for node in topological([choice], lambda node: node.op not in COMPUTED):
        if not (node.is_constant or node.op in COMPUTED):
            sizes = 1e-3 if node in small else 10 ** generator.uniform(-3, 3, _PROBES)
            held[node] = sizes * generator.normal(size=_PROBES)
    slopes, rest = affine_parts(gap, {x})
    with np.errstate(all="ignore"):
        (level,) = evaluate([-rest / slopes.get(x, x.graph.zero)], held, _PROBES)
        unit = np.where(level == 0, 1e-8, np.abs(level))
        sides = np.array(
            [[evaluate([choice], {**held, x: level + d * s * unit}, _PROBES)[0] for s in (-1, 1)] for d in _DISTANCES]
        )
        near, far = np.abs(sides[:, 1] - sides[:, 0])
        sizes, is_defined = np.abs(sides).max(axis=1), np.isfinite(sides).all(axis=(0, 1))
        meets = (near <= _LEAST_FALL * far + 1e-13 * sizes[0]) & (sizes[0] <= 1.001 * sizes[1] + far)
    return bool(is_defined.any() and meets[is_defined].all())
