"""Kinks and conditions whose other side is too rare for samples to reach.

Beside other variation, such a side leaves no trace in the variance, however much it holds. Where a few sources
decide it, their normal scores are drawn wider and weighted back. Any other is counted, so that it can be named.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._graph.operations import COMPARISONS, EXTREMA, TWO_SIDED

_MOST_BRANCHES = 256
_MOST_WIDENED = 6
_WIDTHS = (1.5, 2.0, 3.0)
_PROBES = 4096
_ENOUGH_HITS = 16


class Branch(NamedTuple):
    switch: Node
    gap: Node
    """Its sign tells the side."""


def open_branches(
    outputs: Sequence[Node], random: dict[Node, None], sources: Sequence[Node], watched: Sequence[Node] = ()
) -> list[Branch]:
    """The user's switches that bounds allow to go either way, unless equal samples would give a miss away.

    Those under the `watched` nodes count in any case.
    """
    switches = [
        node
        for node in find([*_beside_other_variation(outputs, random), *watched], *TWO_SIDED)
        if node in random and node in node.graph.origins
    ]
    switches = switches[:: -(-len(switches) // _MOST_BRANCHES) or 1]
    gaps = [node - 0.5 if node.op in COMPARISONS else gap_of(node) for node in switches]
    bounds = enclose(gaps, dict.fromkeys(sources, Bounds(np.zeros(1), np.ones(1))), 1)
    return [
        Branch(*pair)
        for pair in zip(switches, gaps, strict=True)
        if bounds[pair[1]].low[0] < 0 < bounds[pair[1]].high[0]
    ]


def _beside_other_variation(outputs: Sequence[Node], random: dict[Node, None]) -> list[Node]:
    """The parts below those switches that make an output constant on one side, as the max in E[max(X - 9, 0)*Y]."""
    parts: list[Node] = []
    pending, seen = [(output, False) for output in outputs], set()
    while pending:
        node, is_factor = item = pending.pop()
        if item in seen or node not in random:
            continue
        seen.add(item)
        moving = list(dict.fromkeys(arg for arg in node.args if arg in random and arg.op != "centre"))
        is_floor = node.op in EXTREMA and len(moving) == 1
        has_zero = any(arg is node.graph.zero for arg in node.args)
        if node.op in COMPARISONS or (is_floor and (has_zero or not is_factor)):
            parts += moving
        elif node.op == "mul" or (node.op == "select" and node.args[2] is node.graph.zero):
            pending += [(arg, is_factor or len(moving) > 1) for arg in moving]
        elif len(moving) == 1 and not is_factor and node.op not in TWO_SIDED:
            pending.append((moving[0], False))
        else:
            parts.append(node)
    return parts


def widening(
    outputs: Sequence[Node], sources: Sequence[Node], watched: Sequence[Node]
) -> tuple[dict[Node, Node], list[Node]]:
    """What to put in place of the sources behind rare branches, and the weights that make up for it."""
    known = set(sources)
    branches = (
        open_branches(outputs, dependents([*outputs, *watched], known.__contains__), sources, watched)
        if sources
        else []
    )
    gaps = [branch.gap for branch in branches]
    unknown = dependents(gaps, lambda node: node.op in ("symbol", "centre", "spread") and node not in known)
    gaps = [gap for gap in gaps if gap not in unknown]
    random = np.random.default_rng(0)
    probes = {node: random.random(_PROBES) for node in topological(gaps) if node in known}

    def hits(gaps: list[Node]) -> list[int]:
        return [min(int(np.sum(values < 0)), int(np.sum(values > 0))) for values in evaluate(gaps, probes, _PROBES)]

    widths: dict[Node, float] = {}
    for gap in (gap for gap, count in zip(gaps, hits(gaps), strict=True) if not count):
        behind = [node for node in topological([gap]) if node in known]
        if len({*behind, *widths}) <= _MOST_WIDENED:
            counts = hits([substitute([gap], {u: widened(u, width)[0] for u in behind})[0] for width in _WIDTHS])
            if max(counts):
                width = _WIDTHS[int(np.minimum(counts, _ENOUGH_HITS).argmax())]
                widths |= {u: max(width, widths.get(u, 1)) for u in behind}
    maps = {u: widened(u, width) for u, width in widths.items()}
    return {u: point for u, (point, _) in maps.items()}, [weight for _, weight in maps.values()]


def widened(uniform: Node, width: float) -> tuple[Node, Node]:
    """The uniform number whose normal score is `width` times as large, and the slope of that map."""
    score = uniform.apply("normal_quantile")
    point = 0.5 * (score * (-width * math.sqrt(0.5))).apply("erfc")
    return point.apply("max", 2.0**-53).apply("min", 1 - 2.0**-53), width * (0.5 * (1 - width**2) * score**2).apply(
        "exp"
    )
