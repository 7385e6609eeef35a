"""One term as a function of normal scores: the heights and gaps that a search climbs, and the density of its mass."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from rmcserve._analysis.modes.branch_and_bound import MOST_DIMENSIONS, bounded_starts
from rmcserve._analysis.modes.ridges import Chart, quantities_of
from rmcserve._analysis.modes.scored import Scored
from rmcserve._analysis.modes.terms import Term
from rmcserve._graph.alternatives import alternatives
from rmcserve._graph.derivatives import polynomial_degrees
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._graph.nodes import Node, find, topological

_MOST_CASES = 1024
_MOST_JOINT_GAPS = 64
_MOST_BOUNDED = 2000
"""Interval bounds through more operations take over half a second, and are too loose to show much."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class Landscape:
    """A term on the `coordinates` that it reads, which are places among all the scores.

    A maximum hides all of its arguments but one from a gradient, as a series system hides its failure modes. So each
    start of a search follows one *case*, a number in [0, 1) that picks an argument. A negative one picks none.
    """

    def __init__(self, term: Term, scores: Sequence[Node], in_scores: Callable[[list[Node]], list[Node]]) -> None:
        """`in_scores` writes expressions of the problem's inputs in terms of the scores."""
        effect, height, *gaps = in_scores([term.effect, typed := term.height, *term.product.gaps])
        read = set(topological([effect, height, *gaps]))
        self.coordinates = np.array([at for at, score in enumerate(scores) if score in read], dtype=np.int64)
        symbols, case = [scores[at] for at in self.coordinates], effect.graph.symbol("case")
        gaps = [part for gap in gaps for part in alternatives(gap, -1, _MOST_JOINT_GAPS)]
        gaps = [gap for gap in gaps if not (gap.is_constant and (gap.value or 0) >= 0)]
        choices = [alternatives(node, 1, _MOST_CASES) for node in (height, *gaps)]
        self.cases, self.has_rival_heights = max(map(len, choices)), len(choices[0]) > 1
        self.is_level, self.gaps = height.is_constant, len(gaps)
        # The longest list goes by the case itself, and the others by scattered copies of it.
        longest, picked = max(choices, key=len), []
        for at, (node, choice) in enumerate(zip((height, *gaps), choices, strict=True)):
            turns = case * (1 if choice is longest else 97 + _GOLDEN * (at + 1) * 1000)
            share = (turns - turns.apply("floor")) * len(choice)
            picked.append(case.apply("less", 0).apply("select", node, _picked(choice, share, 0)))
        self._climbed = Scored(picked, [*symbols, case])
        self._effect = None if effect is height and not self.has_rival_heights else Scored([effect], symbols)
        self.cost, self.acts_within = self._climbed.cost, term.without is not None
        inputs = {node for node in topological([typed]) if node.op in ("symbol", "normal_quantile")}
        self._is_normal = polynomial_degrees([typed], inputs).get(typed, 0) <= 2
        self._parts, self._symbols, self._operations = (height, gaps), symbols, len(read)

    @property
    def work(self) -> int:
        """The additions that it has cost so far."""
        return self._climbed.work + (self._effect.work if self._effect else 0)

    @property
    def has_slanted_steps(self) -> bool:
        """Whether the height has a staircase in several coordinates at once, whose steps no axis lists."""
        return any(
            len(set(topological([node])).intersection(self._symbols)) > 1 for node in find(self._parts[:1], "floor")
        )

    @cached_property
    def _quantities(self) -> tuple[list[Node], Scored | None]:
        found = quantities_of(*self._parts, self._symbols)
        return list(found.values()), Scored(list(found), self._symbols) if found else None

    def bounded_starts(self, best: float, width: float) -> Array:
        """Find starts by interval bounds, unless the dimensions are too many. A normal bell has one mode anyway."""
        if self._is_normal or self.gaps or self.dimensions > MOST_DIMENSIONS or self._operations > _MOST_BOUNDED:
            return np.zeros((0, self.dimensions))
        return bounded_starts(self._parts[0], self._symbols, best, width)

    def chart_at(self, summit: Array) -> Chart | None:
        """Follow the ridge of the quantity that changes the height most near a summit, or else of the nearest gap."""
        quantities, parts = self._quantities
        if parts is None:
            return None
        values = parts(summit[:, None] + np.hstack([np.zeros((len(summit), 1)), 0.01 * np.eye(len(summit))]))
        changes = np.nan_to_num(np.abs(values[:, 1:] - values[:, :1]).max(axis=1))
        stiffest = int((changes / (np.abs(values[:, 0]) + 1e-300) if self.is_level else changes).argmax())
        return Chart.along(quantities[stiffest], self._symbols, summit)

    @property
    def dimensions(self) -> int:
        """The number of coordinates."""
        return len(self.coordinates)

    def heights_and_gaps(self, points: Array, cases: Array | float = -1.0) -> Array:
        """Return a row of heights, without the normal density, and then one for each gap. Undefined ones are lowest."""
        values = self._climbed(np.concatenate([points, np.broadcast_to(cases, (1, *points.shape[1:]))]))
        return np.where(np.isnan(values), -math.inf, values)

    def along_axes(self, point: Array, axes: Indices, places: Array) -> Array:
        """Move a point to the places on each of these axes in turn. The result is by height or gap, axis and place."""
        units = np.eye(len(point))[:, axes, None]
        return self.heights_and_gaps(point[:, None, None] * (1 - units) + units * places)

    def log_mass(self, points: Array) -> Array:
        """Return the logarithm of the density of the term's mass."""
        effect = (self._effect or self.heights_and_gaps)(points)[0]
        return np.where(effect < math.inf, effect, -math.inf) + log_normal(points)


def log_normal(points: Array) -> Array:
    """Return the logarithm of the standard normal density."""
    return np.asarray(-0.5 * (np.einsum("i...,i...->...", points, points) + len(points) * math.log(math.tau)))


def _picked(nodes: Sequence[Node], number: Node, first: int) -> Node:
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    sides = _picked(nodes[:half], number, first), _picked(nodes[half:], number, first + half)
    return number.apply("less", first + half).apply("select", *sides)
