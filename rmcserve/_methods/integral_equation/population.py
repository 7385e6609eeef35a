"""Measures the Neumann series before it is sampled, on a resampled population of walks.

Resampling keeps the noise of term k from growing exponentially with k. So the population shows what plain walks
cannot: whether the series converges absolutely, and whether their second moment does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array, Compiled, Flags, blame, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node
from rmcserve._methods.integral_equation.kernel import Field, Kernel
from rmcserve._problem.errors import SolveError, Span

PARTICLES = 512
_MOST_STEPS = 4000
_SLOWEST_DECAY = 4e-4
"""In e-folds a step. A series that falls more slowly counts as divergent."""


@dataclass(frozen=True)
class Series:
    """The logarithms of its terms, from the first on. Second moments are given by their roots."""

    logs: Array
    slope: float
    """Of those, in the end."""
    visited: Array
    """Some of the points that walks reach, a column each."""
    stride: Array
    """The typical size of a step, in each coordinate."""
    fades: bool
    """Whether K^n 1 falls to 0 as well. The terms alone may fall because walks leave the source behind."""

    @property
    def converges(self) -> bool:
        return self.slope < -_SLOWEST_DECAY

    def joined(self, other: "Series", log_factor: float) -> "Series":
        """Term by term the larger of the two, with the other's times a factor."""
        steps = np.arange(max(len(self.logs), len(other.logs)))
        ours, theirs = (
            np.append(own.logs, own.logs[-1] + own.slope * (steps[len(own.logs) :] + 1 - len(own.logs)))
            for own in (self, other)
        )
        logs, visited = np.maximum(ours, theirs + log_factor), np.hstack([self.visited, other.visited])
        return Series(logs, max(self.slope, other.slope), visited, self.stride, self.fades and other.fades)

    def log_sum(self, tilts: Array | float = 0.0, last_tilt: float = 0.0) -> float:
        """With each term times exp(tilt), and the tail beyond them, whose tilts go on rising by `last_tilt`."""
        logs, slope = self.logs + tilts, self.slope + last_tilt
        if slope >= 0:
            return math.inf
        return float(np.logaddexp.reduce([*logs, logs[-1] + slope - math.log(-math.expm1(slope))]))


class Stepper:
    """A kernel's step on arrays."""

    def __init__(
        self,
        kernel: Kernel,
        equation: Kernel,
        span: Span,
        count: int = 1,
        tilt: Field | None = None,
        unit: Field | None = None,
    ) -> None:
        self._uniforms: list[Node] = []
        self._variables, self._span = kernel.operator.variables, span

        def fresh() -> Node:
            self._uniforms.append(kernel.graph.symbol("u"))
            return self._uniforms[-1]

        step = kernel.step(self._variables, fresh, count, tilt=tilt)
        source = step.factor.apply("select", equation.source(step.point, fresh), 0)
        factor = step.factor / unit(self._variables) if unit else step.factor
        self._outputs = [factor, source, *(step.factor.apply("select", x, 0) for x in step.point)]
        self._compiled = Compiled(lower(self._outputs, (), [*self._variables, *self._uniforms]))

    def __call__(self, places: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """The factors, the sources at the new points, and those points."""
        inputs = np.vstack([places, random.random((len(self._uniforms), places.shape[1]))])
        found = self._compiled([], inputs)
        if not (finite := np.isfinite(found)).all():
            row, lane = np.argwhere(~finite)[0]
            if np.abs(places[:, lane]).max(initial=0) > 1e100:
                raise SolveError("the walks run off to infinity before their weights have faded")
            values = evaluate_all(
                self._outputs, dict(zip([*self._variables, *self._uniforms], inputs[:, lane], strict=True)), 1
            )
            span, fault = blame(self._outputs[row], values, 0, self._span)
            point = found[2:, lane] if row == 1 else places[:, lane]
            shown = ", ".join(f"{x:.6g}" for x in point[:6])
            raise SolveError(f"{span} is {fault} at the point ({shown}), which the equation reaches")
        return found[0], found[1], found[2:]


def launched(heads: Sequence[tuple[Stepper, Array]], random: np.random.Generator) -> tuple[Array, Array, Array]:
    """The first steps from random launches, of all heads."""
    firsts = [step(places[:, random.integers(places.shape[1], size=PARTICLES)], random) for step, places in heads]
    factors, sources, points = (np.concatenate(parts, axis=-1) for parts in zip(*firsts, strict=True))
    return factors, sources, points


def measure(
    step: Stepper, first: tuple[Array, Array, Array], power: int, floor: float = 0.0, most_steps: int | None = None
) -> Stage[Series]:
    """The terms E|weight * source|^power. With a `floor`, that is added to the size of the source."""
    random, (factors, sources, points) = np.random.default_rng(power), first
    weights, scale, typical, unmet = np.abs(factors) ** power / len(factors), 0.0, 0.0, 0
    logs: list[float] = []
    masses: list[float] = []
    last_met = 0
    visited, strides, ways = [], [], np.zeros((len(points), 2))
    while weights.any() and len(logs) < (most_steps or _MOST_STEPS):
        sizes, total = np.where(weights > 0, np.abs(sources) + floor, 0.0), weights.sum()
        unit = float(sizes.max()) or 1.0
        size = unit * float(weights @ (sizes / unit) ** power / total) ** (1 / power)
        if size and not typical:
            unmet, logs = len(logs), [each + math.log(size) for each in logs]
        # Where no walk meets the source, the kernel's own mass has the word.
        typical, last_met = size or typical, len(logs) + 1 if size else last_met
        masses.append((scale + math.log(total)) / power)
        logs.append(masses[-1] + math.log(typical or 1.0))
        guides = (sizes / (typical or 1.0)) ** power + 0.25
        chances = np.cumsum(weights * guides)
        kept = np.searchsorted(chances, (np.arange(PARTICLES) + random.random()) * (chances[-1] / PARTICLES))
        kept = kept.clip(max=len(chances) - 1)
        places, scale = points[:, kept], scale + math.log(total)
        visited.append(places[:, :: min(len(logs), 64)])
        if (slope := _final_slope(logs, masses, is_one_way=not _go_both_ways(ways).all())) is not None:
            break
        factors, sources, points = step(places, random)
        # Shares that add up to 1 keep the guides' noise out of the mass.
        shares = 1 / guides[kept]
        weights, moves = np.abs(factors) ** power * (shares / shares.sum()), (points - places)[:, factors != 0]
        ways = np.maximum(ways, np.column_stack([-moves.min(axis=1, initial=0), moves.max(axis=1, initial=0)]))
        strides.append(moves[:, :16])
        if len(logs) % 64 == 0:
            yield None
    else:
        slope = _slope(logs[len(logs) // 2 :]) if weights.any() and len(logs) > 8 else -50.0
        if len(logs) == _MOST_STEPS:
            # The logarithm of a noisy product drifts down, and a slope within its noise proves nothing.
            noise = float(np.diff(masses[len(logs) // 2 :]).std())
            slope += power * noise**2 / 2 + 4 * noise / math.sqrt(len(logs) / 2)
    stride = np.median(np.abs(np.hstack(strides)), axis=1) if any(s.size for s in strides) else np.ones(len(points))
    half = len(masses) // 2
    fades = not weights.any() or (half > 1 and _slope(masses[half:]) * half < -0.3)
    if (
        0 < 2 * last_met < len(logs) == (most_steps or _MOST_STEPS)
        and _go_both_ways(ways).any()
        and _has_escaped(step, points, random)
    ):
        logs, slope, fades = logs[:last_met], -math.inf, False
    if not fades and slope < 0:
        # The later terms come from the few walks that turn back, which a population loses. So go by the first ones.
        slope = max(slope, -1 / (1 + int(np.flatnonzero(np.array(logs) > max(logs) - 6)[-1])))
    # Terms before the first that met the source are less than one particle's worth.
    logs[:unmet] = [each - math.log(PARTICLES) for each in logs[:unmet]]
    return Series(np.array(logs or [-math.inf]), slope, np.hstack(visited or [points[:, :0]]), stride, fades)


def _go_both_ways(longest: Array) -> Flags:
    """By coordinate, from its longest steps down and up. Rounding may turn a walk back a little."""
    found: Flags = longest.min(axis=1) > 1e-9 * longest.max(axis=1)
    return found


def _has_escaped(step: Stepper, points: Array, random: np.random.Generator) -> bool:
    """Whether the walks meet neither a source nor an end, however far they go on."""
    farther = (step(points * stretch, random) for stretch in (3, 1e2, 1e6, 1e12))
    return all(factors.all() and not sources.any() for factors, sources, _ in farther)


def _slope(logs: Sequence[float]) -> float:
    steps = np.arange(len(logs)) - (len(logs) - 1) / 2
    return float(steps @ logs / (steps @ steps))


def _final_slope(logs: Sequence[float], masses: Sequence[float], is_one_way: bool) -> float | None:
    """None while it is not yet clear. Walks that only go one way may yet reach the end of their range."""
    count = len(logs)
    if count < 16 or count % 4:
        return None
    earlier, later = _slope(logs[count // 2 : 3 * count // 4]), _slope(logs[3 * count // 4 :])
    fall, mass = max(logs) - logs[-1], _slope(masses[count // 2 :])
    # A source that is falling now may level off, and then only the kernel's own mass makes the terms fall.
    if (
        later * count < -0.6
        and mass * count < -0.6
        and (
            fall > 36
            if is_one_way
            else fall > 12 or (fall > max(6 - count / 128, 2) and abs(later - earlier) < 0.2 * -later)
        )
    ):
        return max(later, mass)
    if later * count < -0.6 and fall > (200 if is_one_way else 36):
        return later
    return later if later > 0 and logs[-1] - logs[0] > (200 if is_one_way else 25) else None
