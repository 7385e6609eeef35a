"""Bounds what expressions could gain on the sides of their switches that no sample took.

Interval arithmetic over the reach of the inputs tells how far each switch can go past its turning point. That change is
then carried up to the roots by each operation's greatest slope, and never exceeds the width of a node's own range.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.switches import Switch
from rmcserve._graph.bounds import Bounds, enclose, enclose_operation
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import COMPARISONS, COMPUTED, EXTREMA, JUMPS, KINKS

_STRETCH = 2.5
"""The extremes of a thousand samples lie some 3 standard deviations out. So many times that is about `inputs.REACH`."""
_CLEAR_SKEWNESS = 0.25
"""A thousand normal samples show this much once in a thousand times. A lognormal law with less stays above 0 anyway."""
_SLOPE_CELLS = 64
_SUMS = frozenset({"add", "sub", "neg", *KINKS})


class Side(NamedTuple):
    """The side of a switch on which its gap has this sign."""

    switch: Switch
    sign: int

    @property
    def is_taken(self) -> Node:
        """The indicator of this side."""
        return (self.switch.gap * -self.sign).apply("less", 0)

    @property
    def distance(self) -> Node:
        """What must reach 0 for this side to be taken. The gap of a comparison only tells whether it holds."""
        return gap_of(self.switch.node) if self.switch.node.op in COMPARISONS else self.switch.gap


class Gain(NamedTuple):
    """The most that a sample of an expression could change, and the side that adds most to that."""

    height: float = 0.0
    side: Side | None = None


def measured_parts(roots: Sequence[Node], sides: Sequence[Side], known: Collection[Node]) -> list[Node]:
    """List the nodes whose ranges a pilot must measure, besides those that are `known`.

    Bounds are tight through a function of one quantity, and loose where two meet. So the nodes are those where two
    meet, as in a sum of many returns, and which no unseen side can change.
    """
    switches, distances = {side.switch.node for side in sides}, [side.distance for side in sides]
    moving = dependents([*roots, *distances], switches.__contains__)

    def is_measured(node: Node) -> bool:
        if node in moving or node.is_constant or node.op == "select":
            return False
        return node in known or node.op not in COMPUTED or len({arg for arg in node.args if not arg.is_constant}) > 1

    under = topological([*(root for root in roots if root in moving), *distances, *switches], is_measured)
    return sorted((node for node in under if is_measured(node) and node not in known), key=lambda node: node.number)


def compounded_parts(roots: Sequence[Node], sides: Sequence[Side]) -> list[Node]:
    """List the nodes that several switches can change, and whose size bears on a slope.

    Their bounds would take every input at its extreme at once, as in a product of many capped returns. A pilot can tell
    their usual ranges.
    """
    switches, several = {side.switch.node for side in sides}, set[Node]()
    moving = dependents(roots, switches.__contains__)
    for node in moving:
        if not several.isdisjoint(node.args) or len({arg for arg in node.args if arg in moving}) > 1:
            several.add(node)
    scaling = (node for node in moving if node.op not in _SUMS and node.op != "select")
    return list(dict.fromkeys(arg for node in scaling for arg in node.args if arg in several))


def extended(lowest: float, mean: float, highest: float, skewness: float) -> tuple[float, float]:
    """Extend the range of a pilot's samples into the tails.

    The longer tail grows as that of the shifted lognormal law through the three values. The shorter is extended in a
    straight line, or in logarithms if the samples keep one sign and lean away from 0, as prices and rates do.
    """
    if mean - lowest > highest - mean:
        low, high = extended(-highest, -mean, -lowest, -skewness)
        return -high, -low
    ratio = (highest - mean) / (mean - lowest) if mean > lowest else 1.0
    growth = (ratio**_STRETCH - 1) / (ratio - 1) if ratio > 1.001 else _STRETCH
    is_geometric = lowest > 0 and skewness > _CLEAR_SKEWNESS
    low = mean * (lowest / mean) ** _STRETCH if is_geometric else mean - _STRETCH * (mean - lowest)
    return low, mean + growth * (highest - mean)


class _Change(NamedTuple):
    """How far a node can move with the one side that moves it most, and with all sides to first order."""

    single: float = 0.0
    total: float = 0.0
    side: Side | None = None


class Gains:
    """What the roots could gain from some sides, while the nodes that have `cells` stay within those.

    The `usual` ranges are those of ordinary samples, which take none of the sides.
    """

    def __init__(
        self,
        roots: Sequence[Node],
        sides: Sequence[Side],
        cells: Mapping[Node, Bounds],
        usual: Mapping[Node, Bounds] | None = None,
    ) -> None:
        self._roots, switches = roots, dict.fromkeys(side.switch.node for side in sides)
        # Bounds take a tie for a single point, though whole numbers can meet.
        cells = {**cells, **{node: Bounds(np.zeros(1), np.ones(1)) for node in switches if node.op in COMPARISONS}}
        moving = dependents(roots, switches.__contains__)
        reached = [*(root for root in roots if root in moving), *switches, *(side.distance for side in sides)]
        bounds = enclose([*reached, *(arg for node in switches for arg in node.args)], cells, 1)
        self._ends, self._usual = (
            {node: (float(low[0]), float(high[0])) for node, (low, high) in each.items()}
            for each in (bounds, usual or {})
        )
        self._order = [node for node in topological(reached) if node in bounds]
        self._steps = {side: step for side in sides if (step := self._step(side))}

    @property
    def sides(self) -> list[Side]:
        """The sides that are within reach."""
        return list(self._steps)

    def of(self, sides: Sequence[Side]) -> list[Gain]:
        """Bound each root's gain on a sample that takes some of these sides.

        Of k like sides, such a sample is taken to meet sqrt(k). It meets one if they are independent, as returns are.
        A path that passes a far level stays there for about a tenth of its dates, which is as many for daily ones.
        """
        changes = {side.switch.node: _Change(self._steps[side], self._steps[side], side) for side in sides}
        for node in self._order if changes else ():
            if not changes.keys().isdisjoint(node.args):
                parts, width = [changes.get(node, _Change()), *self._passed_on(node, changes)], self._width(node)
                single, _, side = max(parts, key=lambda part: part.single)
                # One side may reach a node through several of its arguments.
                single = sum(part.single for part in parts if part.side == side)
                changes[node] = _Change(min(single, width), min(sum(part.total for part in parts), width), side)
        at_roots = (changes.get(root, _Change()) for root in self._roots)
        return [Gain(math.sqrt(single) * math.sqrt(total), side) for single, total, side in at_roots]

    def _width(self, node: Node) -> float:
        low, high = self._ends.get(node, (-math.inf, math.inf))
        return 0.0 if low == high else high - low

    def _range(self, node: Node, change: _Change, side: Side | None) -> tuple[float, float]:
        """The range of a node on a sample that takes this one side."""
        low, high = self._ends.get(node, (-math.inf, math.inf))
        (lowest, highest), margin = self._usual.get(node, (low, high)), change.single if change.side == side else 0.0
        return (max(low, lowest - margin), min(high, highest + margin)) if math.isfinite(margin) else (low, high)

    def _step(self, side: Side) -> float:
        """How far the switch's own value can be from what its usual side would give. It is 0 beyond the reach."""
        node, (low, high) = side.switch.node, self._ends[side.distance]
        if node.op in COMPARISONS:
            return float(low <= 0 <= high)
        overshoot = max(side.sign * low, side.sign * high, 0)
        if node.op in KINKS:
            return overshoot * (1 if node.op in EXTREMA else 2)
        return self._width(node) if overshoot else 0.0

    def _passed_on(self, node: Node, changes: Mapping[Node, _Change]) -> Iterator[_Change]:
        for at, arg in enumerate(node.args):
            single, total, side = changes.get(arg, _Change())
            if single and (slope := self._slope(node, at, changes)):
                yield _Change(single * slope, total * slope, side)

    def _slope(self, node: Node, at: int, changes: Mapping[Node, _Change]) -> float:
        """The most that a node moves for each unit by which one argument does, over that argument's change."""
        if node.op in _SUMS or (node.op == "select" and at):
            return 1.0
        change, _, side = changes[node.args[at]]
        ranges = [self._range(arg, changes.get(arg, _Change()), side) for arg in node.args]
        if node.op == "mul":
            return max(map(abs, ranges[1 - at]))
        if node.op == "div" and (nearest := max(ranges[1][0], -ranges[1][1])) > 0:
            return max(map(abs, ranges[0])) / nearest / nearest if at else 1 / nearest
        low, high = ranges[at]
        if node.op not in COMPUTED - JUMPS - {"select"} or not math.isfinite(high - low + change):
            return math.inf
        # Any two values within the change of each other share one of these cells.
        edges = np.linspace(low, high, _SLOPE_CELLS + 1)
        args = [Bounds(np.full(_SLOPE_CELLS, least), np.full(_SLOPE_CELLS, most)) for least, most in ranges]
        args[at] = Bounds(edges[:-1], np.minimum(edges[1:] + change, high))
        return float(enclose_operation(node.op, *args).width.max()) / change
