"""Ranges that hold for every sample, so that an answer may be kept within them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.nodes import Node, topological
from rmcserve._graph.operations import COMPARISONS, COMPUTED

_WHOLE = (-math.inf, math.inf)


def proven_ranges(roots: Sequence[Node], cells: Mapping[Node, Bounds], count: int) -> list[Bounds]:
    """Bound each root in each of `count` cells.

    Plain bounds leave out single points, but a path may rest on one, and a count takes nothing else. So any comparison
    may hold or fail, and a power whose exponent varies may have either sign.
    """
    known = dict(cells)
    for node in topological(roots, lambda node: node in cells or _own_range(node) is not None):
        if node not in cells and (ends := _own_range(node)):
            known[node] = Bounds(np.full(count, ends[0]), np.full(count, ends[1]))
    bounds = enclose(roots, known, count)
    return [bounds[root] for root in roots]


def _own_range(node: Node) -> tuple[float, float] | None:
    """Return the range of a node whose arguments do not bear on it."""
    if node.op in COMPARISONS or node.op in ("sign", "delta"):
        return {"sign": (-1.0, 1.0), "delta": (0.0, math.inf)}.get(node.op, (0.0, 1.0))
    if node.op == "pow" and not node.args[1].is_constant and not (node.args[0].value or 0) > 0:
        return _WHOLE
    return None if node.is_constant or node.op in COMPUTED or node.op == "random" else _WHOLE
