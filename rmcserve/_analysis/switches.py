"""Finds the jumps and kinks, including those that no condition shows, as in sqrt(x^2), atan(1/x) and atan2(y, x)."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.inputs import REACH, Inputs, ranges_of
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents, find, topological
from rmcserve._graph.operations import (
    EXPONENTIALS,
    FOLDING,
    JUMPS,
    KEEPING_ZEROS,
    OPERATIONS,
    QUOTIENTS,
    SIGMOIDS,
    SWITCHES,
)

_INSIDE = 1e-7
"""Ranges are taken this far within their ends, where a kink does no harm."""


class Switch(NamedTuple):
    """A jump or a kink of `node`, which lies where `gap` is 0."""

    node: Node
    gap: Node
    is_jump: bool

    @property
    def is_hidden(self) -> bool:
        """Tell whether the node is smooth by itself, so that only its argument makes it switch."""
        return self.node.op not in SWITCHES


def find_switches(roots: Sequence[Node], inputs: Inputs, kinds: frozenset[str]) -> list[Switch]:
    """List the switches that move with the inputs, but for those that bounds show to stay on one side.

    `kinds` is `SWITCHES`, or `JUMPS` to leave out the kinks.
    """
    nodes = topological(roots)
    suspects = _suspects(nodes, kinds is not JUMPS)
    if not suspects and kinds.isdisjoint([node.op for node in nodes]):
        return []
    varying = dependents(roots, inputs.__contains__)
    typed = [
        Switch(node, (node.args[0] * math.pi).apply("sin") if node.op == "floor" else gap_of(node), node.op in JUMPS)
        for node in varying
        if node.op in kinds and node not in inputs
    ]
    bounds = enclose([switch.gap for switch in typed], ranges_of(inputs), 1) if typed else {}
    # Whole numbers can meet a level without passing it.
    switches = [
        switch
        for switch in typed
        if switch.node.op == "floor"
        or bounds[switch.gap].low[0] < 0 < bounds[switch.gap].high[0]
        or (switch.is_jump and bounds[switch.gap].nearest[0] == 0)
    ]
    if suspects := [node for node in suspects if node in varying and node not in inputs]:
        switches += _HiddenSwitches(suspects, inputs).search()
    return switches


def divisor_of(node: Node) -> Node | None:
    """Return the expression at whose zeros the node has a pole, if it is a quotient."""
    if node.op == "div" or (node.op == "pow" and (node.args[1].value or 0) < 0):
        return node.args[node.op == "div"]
    return node.args[0].apply("cos") if node.op == "tan" else None


def divisors_in(roots: Sequence[Node]) -> list[Node]:
    """List the divisors of all quotients under the roots, inner ones first."""
    return [divisor for node in find(roots, *QUOTIENTS) if (divisor := divisor_of(node))]


def _is_root(node: Node) -> bool:
    return node.op == "sqrt" or (node.op == "pow" and bool((node.args[1].value or 0) % 1))


def _suspects(nodes: Sequence[Node], with_kinks: bool) -> list[Node]:
    """List the nodes that could hide a switch. It takes no bounds, so that most problems cost next to nothing."""
    suspects = [node for node in nodes if node.op == "atan2" or (with_kinks and node.op in FOLDING and _can_fold(node))]
    poles = {node for node in nodes if node.op in QUOTIENTS and node in node.graph.origins and _has_pole(node)}
    saturating = [node for node in nodes if node.op in SIGMOIDS or node.op in EXPONENTIALS] if poles else []
    past_poles = dependents(saturating, poles.__contains__) if saturating else {}
    return suspects + [node for node in saturating if node in past_poles]


def _can_fold(node: Node) -> bool:
    return (node.op != "pow" or _is_root(node)) and node.args[0].op not in ("symbol", "random")


def _has_pole(node: Node) -> bool:
    return (divisor := divisor_of(node)) is not None and not divisor.is_constant


class _HiddenSwitches:
    def __init__(self, suspects: Sequence[Node], inputs: Inputs) -> None:
        self._suspects, self._varying = suspects, dependents(suspects, inputs.__contains__)
        ranges = ranges_of(inputs, _INSIDE)
        for draw in find(suspects, "random"):
            bounds = enclose([draw], ranges, 1)
            if draw.label[0] == "normal":
                mean, deviation = (bounds[arg] for arg in draw.args)
                ranges[draw] = Bounds(mean.low - REACH * deviation.high, mean.high + REACH * deviation.high)
            else:
                ranges[draw] = Bounds(bounds[draw].low + _INSIDE, np.minimum(bounds[draw].high - _INSIDE, 1 / _INSIDE))
        self._bounds = enclose(self._varying, ranges, 1)
        self._unranged = dependents(suspects, lambda node: node in inputs and node not in ranges)
        self._zeros: dict[Node, list[Node]] = {}
        """For each node, these change sign where it is 0. A sum of squares has only what its terms share."""
        self._poles: dict[Node, list[Node]] = {}
        """For each node, these change sign where it or a part of it passes through infinity."""
        for node in self._varying:
            args = () if node in inputs else node.args
            self._zeros[node] = self._zeros_of(node) if args else [node] * self._may_vanish(node)
            passed = (gap for arg in args for gap in self._poles.get(arg, ()))
            self._poles[node] = list(dict.fromkeys([*passed, *(self._poles_of(node) if args else ())]))

    def search(self) -> Iterator[Switch]:
        for node in self._suspects:
            if node.op == "atan2":
                # The cut is the negative x axis, and the edge of the third quadrant holds it.
                if self._ends(node.args[1])[0] < 0 and self._may_vanish(node.args[0]):
                    yield Switch(node, node.args[0].apply("max", node.args[1]), True)
                elif self._may_vanish(node.args[0]) and self._may_vanish(node.args[1]):
                    yield Switch(node, node.args[0], True)
            elif node.op in SIGMOIDS or node.op in EXPONENTIALS:
                # Most states that stand under exp or a root keep their sign, though no range says so.
                gaps = [gap for gap in self._poles[node] if node.op in SIGMOIDS or gap not in self._unranged]
                yield from (Switch(node, gap, True) for gap in gaps)
            else:
                yield from (Switch(node, gap, False) for gap in self._folds(node))

    def _ends(self, node: Node) -> tuple[float, float]:
        return float(self._bounds[node].low[0]), float(self._bounds[node].high[0])

    def _may_vanish(self, node: Node) -> bool:
        return bool(self._bounds[node].nearest[0] == 0)

    def _zeros_of(self, node: Node) -> list[Node]:
        below = [self._zeros.get(arg, []) for arg in node.args]
        if not self._may_vanish(node) or node.op in ("exp", "rank", *JUMPS):
            return []
        if node.op == "pow" and (node.args[1].value or 0) < 0:
            return []
        if node.op in KEEPING_ZEROS:
            return list(dict.fromkeys(below[0] + below[-1] * (node.op == "mul")))
        if node.op == "add" and all(self._ends(arg)[0] >= 0 for arg in node.args):
            terms = [self._zeros[arg] for arg in node.args if arg in self._varying]
            return [gap for gap in terms[0] if gap in terms[-1]]
        return [node]

    def _poles_of(self, node: Node) -> list[Node]:
        if (divisor := divisor_of(node)) is None:
            return []
        if node.op == "tan":
            return [] if np.isfinite(self._ends(node)).all() else [divisor]
        return self._zeros[divisor] if divisor in self._varying and self._ends(divisor)[0] < 0 else []

    def _folds(self, node: Node) -> list[Node]:
        """List the gaps at whose zeros the argument touches an end of the function's domain, and turns back."""
        low, high = self._ends(argument := node.args[0])
        if argument not in self._varying or (argument in self._unranged and low == -math.inf):
            return []
        if _is_root(node):
            return self._zeros[argument]
        return [argument - end for end in OPERATIONS[node.op].folds_at if low <= end <= high]
