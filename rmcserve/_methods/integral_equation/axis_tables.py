"""Tabulated proposals for one variable of integration, which follow the kernel.

A kernel has its poles, peaks and jumps where an affine function of the variable is zero, as x - y is. Those centres
move with x. They and the limits cut the range into segments, each reaching out from one anchor, and a table gives the
law of the segment and of the distance. Its cells shrink geometrically towards the anchors, so any scale is found.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.centres import affine_gaps, curved_centres
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._graph.nodes import Node, selected
from rmcserve._models.integral_equation.operators import IntegrationAxis
from rmcserve._variance import importance_map

EDGES = np.concatenate([[0], 2.0 ** np.arange(-128, -32, 3), 2.0 ** np.arange(-32, -3, 0.25), np.arange(4, 33) / 32])
"""The edges in t of the bins of a segment, in which the kernel's mass is measured."""
_MOST_CENTRES = 4
_CELLS = 2048
NEGLIGIBLE = 1e-14
_ROUNDING = 2.0**-50
_ALIKE = 1.1
"""Bins whose densities are within this factor become one."""


class _Segment(NamedTuple):
    anchor: Node
    reach: Node
    """The signed distance from the anchor is this times t, or in a tail this over t."""
    is_rising: bool
    """Whether the variable rises with t."""
    is_tail: bool = False


@dataclass(frozen=True)
class ProposalTable:
    """The cells of a proposal, which are drawn equally often. A width is negative where t falls as the variable
    rises."""

    segment: Indices
    starts: Array
    widths: Array


class AxisPartition:
    """An axis, cut into segments at the centres of the `roots`. No centre depends on the symbols of `inner` axes."""

    def __init__(self, axis: IntegrationAxis, roots: Sequence[Node], inner: Sequence[Node]) -> None:
        self.axis, graph = axis, axis.symbol.graph
        self._gaps = affine_gaps(roots, axis.symbol, set(inner))
        curved = curved_centres(roots, axis.symbol, set(inner))
        centres = list(dict.fromkeys([*(centre for _, centre in self._gaps.values()), *curved]))
        centres = sorted((c for c in centres if c not in (axis.low, axis.high)), key=lambda c: c.value is not None)
        centres, self.is_finite = centres[:_MOST_CENTRES], not (axis.low.is_infinite or axis.high.is_infinite)
        self.avoids_anchors = False
        """Whether to leave out what rounds to an anchor, where the kernel has a pole that is not affine."""
        self.has_centres = bool(self._gaps or curved)
        if self.is_finite:
            low, high = axis.low.apply("min", axis.high), axis.low.apply("max", axis.high)
            self.sign = axis.high.apply("less", axis.low).apply("select", -1, 1)
        else:
            is_reversed = axis.low.value == math.inf or axis.high.value == -math.inf
            low, high = (axis.high, axis.low) if is_reversed else (axis.low, axis.high)
            self.sign = graph.constant(0 if axis.low is axis.high else -1 if is_reversed else 1)
        centres = [centre.apply("finite_or", 0).apply("max", low).apply("min", high) for centre in centres]
        for last in range(len(centres), 0, -1):
            for at in range(last - 1):
                centres[at : at + 2] = (centres[at].apply(op, centres[at + 1]) for op in ("min", "max"))
        anchors = [low] * (not low.is_infinite) + centres + [high] * (not high.is_infinite) or [graph.zero]
        down, up = graph.constant(-1), graph.one
        self.segments: list[_Segment] = []
        if low.is_infinite:
            self.segments += [_Segment(anchors[0], down, True, is_tail=True), _Segment(anchors[0], down, False)]
        for left, right in pairwise(anchors):
            self.segments += [_Segment(left, (right - left) * 0.5, True), _Segment(right, (left - right) * 0.5, False)]
        if high.is_infinite:
            self.segments += [_Segment(anchors[-1], up, True), _Segment(anchors[-1], up, False, is_tail=True)]

    def at(self, bounds: Sequence[Node], t: Node) -> tuple[dict[Node, Node], Node]:
        """Return what stands for the variable and its affine functions at t, and dy/dt. The `bounds` say whether the
        segment is below the second, below the third, and so on."""
        chosen: Sequence[Node] = ()
        for at, segment in reversed(list(enumerate(self.segments))):
            here = (segment.reach / t, 1 / (t * t)) if segment.is_tail else (segment.reach * t, abs(segment.reach))
            chosen = selected(bounds[at], (segment.anchor, *here), chosen) if chosen else (segment.anchor, *here)
        anchor, offset, slope = chosen
        # Beside its own centre a gap is the offset itself, whose digits the variable would round away.
        gaps = {gap: rate * ((anchor - centre) + offset) for gap, (rate, centre) in self._gaps.items() if rate.value}
        if self.avoids_anchors:
            slope = (abs(anchor) * _ROUNDING).apply("less", abs(offset)).apply("select", slope, 0)
        return {**gaps, self.axis.symbol: anchor + offset}, slope * self.sign

    def drawn(self, table: ProposalTable | None, uniform: Node) -> tuple[dict[Node, Node], Node]:
        """Return the same replacements, and the weight, for a uniform number. With no table the variable is uniform."""
        axis = self.axis
        if table is None:
            return {axis.symbol: axis.low + (axis.high - axis.low) * uniform}, axis.high - axis.low
        (t, width), count = importance_map.mapped(uniform, table.starts, table.widths), len(table.segment)
        t, firsts = t.apply("max", 2.0**-140), np.searchsorted(table.segment, np.arange(1, len(self.segments)))
        replacements, slope = self.at([(uniform * count).apply("less", int(first)) for first in firsts], t)
        return replacements, slope * abs(width) * count

    def table(self, masses: Array) -> ProposalTable:
        """Build a table from the share of the draws that each segment and bin should get. Every bin gets some."""
        masses = masses / masses.sum()
        runs = []
        for at, segment in enumerate(self.segments):
            merged = _merged(masses[at])
            rising = merged if segment.is_rising else [(high, low, mass) for low, high, mass in merged[::-1]]
            runs += [(at, *run) for run in rising]
        segment, starts, ends, shares = np.array(runs).T
        run, *cells = importance_map.apportioned(starts, ends - starts, shares, max(_CELLS, 16 * len(runs)))
        return ProposalTable(segment[run].astype(np.int64), *cells)


def _merged(masses: Array) -> list[tuple[float, float, float]]:
    """Return (low, high, mass) for runs of bins that are alike, or that all hold next to nothing."""
    runs: list[tuple[float, float, float]] = []
    first = 0.0
    for low, high, mass in zip(EDGES[:-1].tolist(), EDGES[1:].tolist(), masses.tolist(), strict=True):
        density = mass / (high - low)
        if runs and (runs[-1][2] + mass < NEGLIGIBLE or first / _ALIKE <= density <= first * _ALIKE):
            first = density if runs[-1][2] + mass < NEGLIGIBLE else first
            runs[-1] = (runs[-1][0], high, runs[-1][2] + mass)
        else:
            runs.append((low, high, mass))
            first = density
    return runs
