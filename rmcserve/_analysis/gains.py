"""Bounds what expressions could gain on the sides of their switches that no sample took.

Interval arithmetic over the reach of the inputs tells how far each switch can go past its turning point. That change is
then carried up to the roots, and on the way it never exceeds the width of a node's own range.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.switches import Switch
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import COMPARISONS, COMPUTED, EXTREMA, KINKS

_STRETCH = 2.5
"""The extremes of a thousand samples lie some 3 standard deviations out. So many times that is about `inputs.REACH`."""
_CLEAR_SKEWNESS = 0.25
"""A thousand normal samples show this much once in a thousand times. A lognormal law with less stays above 0 anyway."""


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


class Gains:
    """What the roots could gain from some sides, while the nodes that have `cells` stay within those."""

    def __init__(self, roots: Sequence[Node], sides: Sequence[Side], cells: Mapping[Node, Bounds]) -> None:
        self._roots, switches = roots, dict.fromkeys(side.switch.node for side in sides)
        # Bounds take a tie for a single point, though whole numbers can meet.
        cells = {**cells, **{node: Bounds(np.zeros(1), np.ones(1)) for node in switches if node.op in COMPARISONS}}
        self._moving = dependents(roots, switches.__contains__)
        reached = [*(root for root in roots if root in self._moving), *switches, *(side.distance for side in sides)]
        bounds = enclose([*reached, *(arg for node in switches for arg in node.args)], cells, 1)
        self._ends = {node: (float(low[0]), float(high[0])) for node, (low, high) in bounds.items()}
        self._order = [node for node in topological(reached) if node in bounds]
        self._steps = {side: step for side in sides if (step := self._step(side))}

    @property
    def sides(self) -> list[Side]:
        """The sides that are within reach."""
        return list(self._steps)

    def of(self, sides: Sequence[Side]) -> list[Gain]:
        """Bound each root's gain on a sample that takes any of these sides, or all of them."""
        gains = {side.switch.node: Gain(self._steps[side], side) for side in sides}
        for node in self._order if gains else ():
            if not gains.keys().isdisjoint(node.args):
                parts = [gains.get(node, Gain()), *self._passed_on(node, gains)]
                height = min(sum(part.height for part in parts), self._width(node))
                gains[node] = Gain(height, max(parts, key=lambda part: part.height).side)
        return [gains.get(root, Gain()) for root in self._roots]

    def _width(self, node: Node) -> float:
        low, high = self._ends.get(node, (-math.inf, math.inf))
        return 0.0 if low == high else high - low

    def _size(self, node: Node) -> float:
        return max(map(abs, self._ends[node]))

    def _step(self, side: Side) -> float:
        """How far the switch's own value can be from what its usual side would give. It is 0 beyond the reach."""
        node, (low, high) = side.switch.node, self._ends[side.distance]
        if node.op in COMPARISONS:
            return float(low <= 0 <= high)
        overshoot = max(side.sign * low, side.sign * high, 0)
        if node.op in KINKS:
            return overshoot * (1 if node.op in EXTREMA else 2)
        return self._width(node) if overshoot else 0.0

    def _passed_on(self, node: Node, gains: Mapping[Node, Gain]) -> list[Gain]:
        """Each argument's gain, times the most that the node moves with that argument."""
        first, last = node.args[0], node.args[-1]
        if node.op in ("add", "sub", "neg", *KINKS):
            slopes = [1.0, 1.0]
        elif node.op == "mul":
            slopes = [self._size(last), self._size(first)]
        elif node.op == "div" and (nearest := max(self._ends[last][0], -self._ends[last][1])) > 0:
            slopes = [1 / nearest, self._size(first) / nearest / nearest]
        elif node.op == "pow" and (power := last.value or 0) >= 1:
            slopes = [power * float(np.power(self._size(first), power - 1))]
        else:
            slopes = [math.inf, 1.0, 1.0] if node.op == "select" else [math.inf] * len(node.args)
        moved = ((gains.get(arg, Gain()), slope) for arg, slope in zip(node.args, slopes, strict=False))
        return [Gain(gain.height * slope, gain.side) for gain, slope in moved if gain.height and slope]
