"""Finds the kinks and jumps, including those that no condition shows, as in sqrt(Z^2) and atan(1/Z)."""

from collections.abc import Sequence

import numpy as np

from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents, find
from rmcserve._graph.operations import EXPONENTIALS, JUMPS, KEEPING_ZEROS, OPERATIONS, SIGMOIDS, SWITCHES

_INSIDE = 1e-7
"""Draws are bounded this far within their ends, where a kink does no harm."""


def switches(roots: Sequence[Node], moving: set[Node]) -> list[Node]:
    """Those that bounds allow to go either way; the user's own first."""
    varying = dependents(roots, moving.__contains__)
    gaps = {node: gap_of(node) for node in varying if node.op in SWITCHES and node.op != "equal"}
    bounds = enclose(gaps.values(), {}, 1) if gaps else {}
    found = [node for node, gap in gaps.items() if node.op == "floor" or bounds[gap].low[0] < 0 < bounds[gap].high[0]]
    return sorted([*found, *_Hidden(roots, varying).found()], key=lambda node: node not in node.graph.origins)


class _Hidden:
    def __init__(self, roots: Sequence[Node], varying: dict[Node, None]) -> None:
        self._roots, self._varying = roots, varying
        draws = find(roots, "random")
        supports = enclose(draws, {}, 1)
        inner = {
            own: Bounds(supports[own].low + _INSIDE, np.minimum(supports[own].high - _INSIDE, 1 / _INSIDE))
            for own in draws
            if own in varying
        }
        self._bounds = enclose(varying, inner, 1)
        self._stepped = dependents(roots, lambda node: node.op == "symbol" and node in varying)
        self._zeros: dict[Node, frozenset[Node]] = {}
        """What changes sign on a surface where the node is 0. A sum of squares has only what its terms share."""
        for node in varying:
            self._zeros[node] = self._zeros_of(node)

    def found(self) -> list[Node]:
        poles = dependents(self._roots, self._is_pole)
        # Nothing is known of a state's range, and most that stand under exp or a root keep their sign.
        sure = dependents(self._roots, lambda node: self._is_pole(node) and node not in self._stepped)
        return [
            node
            for node in self._varying
            if node.op == "atan2"
            or (node.op in SIGMOIDS and node in poles)
            or (node.op in EXPONENTIALS and node in sure)
            or self._is_fold(node)
        ]

    def _ends(self, node: Node) -> tuple[float, float]:
        return float(self._bounds[node].low[0]), float(self._bounds[node].high[0])

    def _zeros_of(self, node: Node) -> frozenset[Node]:
        (low, high), below = self._ends(node), [self._zeros.get(arg, frozenset()) for arg in node.args]
        if low > 0 or high < 0 or node.op in ("exp", "rank", *JUMPS):
            return frozenset()
        match node.op:
            case "mul":
                return below[0] | below[1]
            case "pow" if (node.args[1].value or 0) < 0:
                return frozenset()
            case op if op in KEEPING_ZEROS:
                return below[0]
            case "add" if all(self._ends(arg)[0] >= 0 for arg in node.args):
                return frozenset.intersection(*(self._zeros[arg] for arg in node.args if arg in self._varying))
        return frozenset([node])

    def _is_pole(self, node: Node) -> bool:
        if node not in self._varying:
            return False
        if node.op == "div" or (node.op == "pow" and (node.args[1].value or 0) < 0):
            below = node.args[node.op == "div"]
            return below in self._varying and self._ends(below)[0] < 0 and bool(self._zeros[below])
        return node.op == "tan" and not np.isfinite(self._ends(node)).all()

    def _is_fold(self, node: Node) -> bool:
        """Whether its argument can touch the end of its domain, and turn back."""
        if not node.args or (argument := node.args[0]) not in self._varying:
            return False
        low, high = self._ends(argument)
        if argument in self._stepped and low == -np.inf:
            return False
        if node.op == "sqrt" or (node.op == "pow" and (node.args[1].value or 0) % 1):
            return bool(self._zeros[argument])
        return node.op in OPERATIONS and any(low <= end <= high for end in OPERATIONS[node.op].folds_at)
