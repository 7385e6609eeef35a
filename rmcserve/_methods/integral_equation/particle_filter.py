"""Measures the Neumann series before it is sampled, with a particle filter: a resampled population of walks.

Resampling keeps the noise of term k from growing exponentially with k. So the filter shows what plain walks
cannot: whether the series converges absolutely, and whether their second moment does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array, Compiled, Flags, blame, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel, UniformSymbols
from rmcserve._problem.errors import SolveError

Particles: TypeAlias = tuple[Array, Array, Array]
"""Walks after a step: the factors of their weights, the source at their new points, and those points."""
_PARTICLES, _MOST_STEPS = 512, 4000


@dataclass(frozen=True)
class NeumannSeries:
    """The logarithms of a series' terms, from the first on. Second moments are given by their roots."""

    logs: Array
    slope: float
    """The slope of those logarithms in the tail."""
    visited: Array
    """Some of the points that walks reach, a column each."""
    stride: Array
    """The typical size of a step, in each coordinate."""
    fades: bool
    """Whether K^n 1 falls to 0 as well. The terms alone may fall because walks leave the source behind."""

    @property
    def converges(self) -> bool:
        """Whether the terms fall fast enough to be summed."""
        return self.slope < -coverage.SLOWEST_DECAY

    def joined(self, other: "NeumannSeries", log_factor: float) -> "NeumannSeries":
        """Take the larger of the two series term by term, with the other's terms times a factor."""
        count = max(len(self.logs), len(other.logs))
        ours, theirs = (
            np.append(series.logs, series.logs[-1] + series.slope * np.arange(1, count + 1 - len(series.logs)))
            for series in (self, other)
        )
        logs, visited = np.maximum(ours, theirs + log_factor), np.hstack([self.visited, other.visited])
        return NeumannSeries(logs, max(self.slope, other.slope), visited, self.stride, self.fades and other.fades)

    def log_sum(self, log_weights: Array | float = 0.0, tail_growth: float = 0.0) -> float:
        """Return the logarithm of the weighted sum. In the geometric tail, log weights rise by `tail_growth` a step."""
        logs, slope = self.logs + log_weights, self.slope + tail_growth
        if slope >= 0:
            return math.inf
        return float(np.logaddexp.reduce([*logs, logs[-1] + slope - math.log(-math.expm1(slope))]))


class ParticleStep:
    """A step on arrays, from `count` candidates. `relative` weights are in units of the importance at the start."""

    def __init__(
        self, kernel: TransitionKernel, count: int = 1, importance: PointFunction | None = None, relative: bool = False
    ) -> None:
        variables, uniforms = kernel.operator.variables, UniformSymbols(kernel.graph)
        step = kernel.step(variables, uniforms, count, importance=importance)
        source = step.factor.apply("select", kernel.later.source(step.point, uniforms), 0)
        factor = step.factor / importance(variables) if importance and relative else step.factor
        self._outputs = [factor, source, *(step.factor.apply("select", x, 0) for x in step.point)]
        self._inputs, self._span = [*variables, *uniforms], kernel.span
        self._compiled = Compiled(lower(self._outputs, (), self._inputs))

    def __call__(self, places: Array, random: np.random.Generator) -> Particles:
        inputs = np.vstack([places, random.random((len(self._inputs) - len(places), places.shape[1]))])
        outputs = self._compiled([], inputs)
        if not (finite := np.isfinite(outputs)).all():
            row, lane = np.argwhere(~finite)[0]
            if np.abs(places[:, lane]).max(initial=0) > 1e100:
                raise SolveError("the walks run off to infinity before their weights have faded")
            values = evaluate_all(self._outputs, dict(zip(self._inputs, inputs[:, lane], strict=True)), 1)
            span, fault = blame(self._outputs[row], values, 0, self._span)
            shown = ", ".join(f"{x:.6g}" for x in (outputs[2:, lane] if row == 1 else places[:, lane])[:6])
            raise SolveError(f"{span} is {fault} at the point ({shown}), which the equation reaches")
        return outputs[0], outputs[1], outputs[2:]


def started(starts: Sequence[tuple[ParticleStep, Array]], random: np.random.Generator) -> Particles:
    """Take each step from random ones of its places, and pool the particles."""
    groups = [step(places[:, random.integers(places.shape[1], size=_PARTICLES)], random) for step, places in starts]
    factors, sources, points = (np.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True))
    return factors, sources, points


def measure(
    step: ParticleStep, first: Particles, power: int, floor: float = 0.0, most_steps: int | None = None
) -> Stage[NeumannSeries]:
    """Measure the terms E|weight * source|^power, with the `floor` added to the size of the source."""
    random, (factors, sources, points) = np.random.default_rng(power), first
    weights, most_steps = np.abs(factors) ** power / len(factors), most_steps or _MOST_STEPS
    scale, typical, unmet, last_met = 0.0, 0.0, 0, 0
    logs, masses = list[float](), list[float]()
    visited, strides, longest_steps = [], [], np.zeros((len(points), 2))
    while weights.any() and len(logs) < most_steps:
        sizes, total = np.where(weights > 0, np.abs(sources) + floor, 0.0), weights.sum()
        unit = float(sizes.max()) or 1.0
        size = unit * float(weights @ (sizes / unit) ** power / total) ** (1 / power)
        if size and not typical:
            unmet, logs = len(logs), [each + math.log(size) for each in logs]
        # Where no walk meets the source, the terms follow the kernel's own mass.
        typical, last_met = size or typical, len(logs) + 1 if size else last_met
        scale += math.log(total)
        masses.append(scale / power)
        logs.append(masses[-1] + math.log(typical or 1.0))
        # Systematic resampling favours particles at which the source is large.
        guides = (sizes / (typical or 1.0)) ** power + 0.25
        chances = np.cumsum(weights * guides)
        kept = np.searchsorted(chances, (np.arange(_PARTICLES) + random.random()) * (chances[-1] / _PARTICLES))
        kept = kept.clip(max=len(chances) - 1)
        places = points[:, kept]
        visited.append(places[:, :: min(len(logs), 64)])
        if (slope := _final_slope(logs, masses, is_one_way=not _go_both_ways(longest_steps).all())) is not None:
            break
        factors, sources, points = step(places, random)
        # Shares that add up to 1 keep the guides' noise out of the mass.
        shares = 1 / guides[kept]
        weights, moves = np.abs(factors) ** power * (shares / shares.sum()), (points - places)[:, factors != 0]
        longest_steps = np.maximum(longest_steps, np.stack([-moves, moves], axis=1).max(axis=2, initial=0))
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
    fades = not weights.any() or (half > 1 and _slope(masses[half:]) * half < -coverage.CLEAR_FALL / 2)
    has_left_source = 0 < 2 * last_met < len(logs) == most_steps
    if has_left_source and _go_both_ways(longest_steps).any() and _has_escaped(step, points, random):
        logs, slope, fades = logs[:last_met], -math.inf, False
    if not fades and slope < 0:
        # The later terms come from the few walks that turn back, which a population loses. So go by the first ones.
        slope = max(slope, -1 / (1 + int(np.flatnonzero(np.array(logs) > max(logs) - coverage.MINOR_FALL)[-1])))
    # Terms before the first that met the source are less than one particle's worth.
    logs[:unmet] = [each - math.log(_PARTICLES) for each in logs[:unmet]]
    return NeumannSeries(np.array(logs or [-math.inf]), slope, np.hstack(visited or [points[:, :0]]), stride, fades)


def _go_both_ways(longest_steps: Array) -> Flags:
    """Flag the coordinates that have long steps both down and up. Rounding may turn a walk back a little."""
    return np.asarray(longest_steps.min(axis=1) > 1e-9 * longest_steps.max(axis=1))


def _has_escaped(step: ParticleStep, points: Array, random: np.random.Generator) -> bool:
    """Tell whether the walks meet neither a source nor an end, however far they go on."""
    farther = (step(points * stretch, random) for stretch in (3, 1e2, 1e6, 1e12))
    return all(factors.all() and not sources.any() for factors, sources, _ in farther)


def _slope(logs: Sequence[float]) -> float:
    steps = np.arange(len(logs)) - (len(logs) - 1) / 2
    return float(steps @ logs / (steps @ steps))


def _final_slope(logs: Sequence[float], masses: Sequence[float], is_one_way: bool) -> float | None:
    """Return the slope of the series' tail, or None while it is not yet clear."""
    count = len(logs)
    if count < 16 or count % 4:
        return None
    earlier, later = _slope(logs[count // 2 : 3 * count // 4]), _slope(logs[3 * count // 4 :])
    if later * count >= -coverage.CLEAR_FALL:
        runaway = coverage.ONE_WAY_SWING if is_one_way else coverage.RUNAWAY_RISE
        return later if later > 0 and logs[-1] - logs[0] > runaway else None
    fall, mass = max(logs) - logs[-1], _slope(masses[count // 2 :])
    # The longer a steady slope has been measured, the smaller the fall from which it is trusted.
    is_steady = abs(later - earlier) < coverage.STEADY_SLOPES * -later
    needed = max(coverage.MINOR_FALL - count / 128, 2) if is_steady else coverage.NEGLIGIBLE_FALL
    # A source that is falling now may level off, and then only the kernel's own mass makes the terms fall.
    if mass * count < -coverage.CLEAR_FALL and fall > (coverage.ROUNDING_FALL if is_one_way else needed):
        return max(later, mass)
    return later if fall > (coverage.ONE_WAY_SWING if is_one_way else coverage.ROUNDING_FALL) else None


def capped_exp(exponent: float) -> float:
    """Return the exponential, or about 1e304 where it would overflow."""
    return math.exp(min(exponent, 700))
