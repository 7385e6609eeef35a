"""Short runs that choose the rates of walks, and measure how much weight they can gain.

A tilt is the one rate at which weights then grow in all rows (exponential tilting): a row is left at the tilt less
its diagonal. The pilots ignore signs and read constants in place of the data, so a rare hit or a cancellation
cannot mislead them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._estimation.protocol import Stage, Summary
from rmcserve._graph.evaluation import Array
from rmcserve._methods.linear_system.rows import RowRegion, RowStatistics, UnitVector, WalkVector, integrated_exp
from rmcserve._methods.linear_system.walks import Score, WalkSpec, sampler_of

_SAMPLES = (256, 4096)
"""The least and the most samples of a pilot."""
_PILOT_STEPS = 2**17
_MOST_SEPARATE_ENTRIES = 32
_EVEN_GROWTH = 2.0
"""Weights that stay within exp(2) of each other need no tilt."""
_FEW_JUMPS = 0.25
_NEARLY_AS_GOOD = 1.3
_WORTH_OF_A_BOUND = 3
"""The factor in variance that is paid for the highest tilt, at which no weight can pass exp(tilt * t)."""
_REFINEMENTS = 2
_MOST_DOUBLINGS = 64


class WeightGains(NamedTuple):
    """The largest entry of exp(t |A|) 1 and of its integral, at some times. |A| keeps the diagonal's signs."""

    time: Array
    end: Array
    integral: Array


@dataclass(frozen=True)
class WalkGroup:
    """Walks that share a region and a tilt. With no `gains`, the region's bounds stand for them."""

    walks: list[WalkSpec]
    region: RowRegion
    tilt: float | None
    gains: WeightGains | None = None


def plan_groups(context: Context, statistics: RowStatistics, walks: Sequence[WalkSpec]) -> Stage[list[WalkGroup]]:
    """Group the walks, and choose each group's tilt."""
    groups = []
    for number, (start, members) in enumerate(_grouped(walks, statistics.size)):
        groups.append((yield from _RatePilot(context, statistics, start, members).tuned(number)))
    return groups


def _grouped(walks: Sequence[WalkSpec], size: int) -> Iterator[tuple[WalkVector, list[WalkSpec]]]:
    """Yield each walk with its start, but many entries together, with a start in any of them."""
    for time_sign in (1, -1):
        taken = [walk for walk in walks if walk.time_sign == time_sign]
        units = {walk.start.row: walk for walk in taken if isinstance(walk.start, UnitVector)}
        if len(units) > _MOST_SEPARATE_ENTRIES:
            start = np.zeros(size)
            start[list(units)] = 1
            yield start, list(units.values())
            taken = [walk for walk in taken if not isinstance(walk.start, UnitVector)]
        yield from ((walk.start, [walk]) for walk in taken)


class _RatePilot:
    def __init__(self, context: Context, statistics: RowStatistics, start: WalkVector, walks: list[WalkSpec]) -> None:
        self.context, self.statistics, self.start, self.walks = context, statistics, start, walks
        self.time_sign, self.horizon = walks[0].time_sign, max(float(walk.time.max()) for walk in walks)
        self.region = statistics.region(start, self.time_sign, self.horizon)
        self.integrates = any(score.integrates for score in walks[0].scores)

    def tuned(self, number: int) -> Stage[WalkGroup]:
        """Choose the tilt, with no pilot run where all rows grow about alike."""
        region, horizon = self.region, self.horizon
        is_even = (region.highest - region.lowest) * horizon <= _EVEN_GROWTH
        fades = self.integrates and -region.lowest * horizon > _EVEN_GROWTH
        rows = [walk.start.row for walk in self.walks if isinstance(walk.start, UnitVector)]
        # Only a tilted walk forces its first jump.
        lingers = any(0 < outflow * horizon < _FEW_JUMPS for outflow in self.statistics.outflow[rows])
        is_still = isinstance(self.start, UnitVector) and region.fastest == 0
        if horizon == 0 or is_still or (is_even and not fades and not lingers):
            return WalkGroup(self.walks, region, None)
        if is_even and not fades:
            return WalkGroup(self.walks, region, region.highest)
        # A tilt is borrowed as a share of its useful range, which moves with the matrix. Its gains are measured anew.
        floor, ceiling = max(region.lowest, region.top_diagonal), self._ceiling()
        name = "tilt", self.statistics.direction, number
        share = yield from self.context.tuned(name, lambda: self._best_share(floor, ceiling))
        tilt = (1 - share) * floor + share * ceiling if floor < ceiling else ceiling
        is_bound_tight = tilt >= region.highest and rows and not self.integrates
        return WalkGroup(self.walks, region, tilt, None if is_bound_tight else (yield from self._gains(tilt)))

    def _ceiling(self) -> float:
        """Return the highest tilt worth its jumps. A source keeps the solution growing, if only linearly."""
        region = self.region
        useful = max(region.highest, 2 / self.horizon) if self.integrates else region.highest
        return min(useful, max(region.lowest, region.top_diagonal, 0) + max(256 / self.horizon, -region.top_diagonal))

    def _run(self, name: str, tilted_walks: list[tuple[WalkSpec, float]], outputs: int) -> Stage[Summary]:
        steps = sum(self.region.expected_steps(tilt, self.horizon) for _, tilt in tilted_walks)
        sampler = sampler_of(self.statistics, tilted_walks, steps, outputs, unsigned=True)
        return self.context.pilot(name, sampler, int(np.clip(_PILOT_STEPS / steps, *_SAMPLES)))

    def _best_share(self, floor: float, ceiling: float) -> Stage[float]:
        """Search for the best tilt, which is near the growth rate of the solution for |A|."""
        region, horizon, level = self.region, self.horizon, min(max(floor, 0.0), ceiling)
        guesses = [floor, ceiling, region.highest, level, *(level + step / horizon for step in (-4, 2, 6, 20, 64))]
        trials: dict[float, Array] = {}
        for _ in range(1 + _REFINEMENTS):
            fresh = sorted({min(max(guess, floor), ceiling) for guess in guesses} - trials.keys())
            if not fresh:
                break
            trials |= zip(fresh, (yield from self._try(fresh)), strict=True)
            tilts = sorted(trials)
            merits = _merits(*np.array([trials[tilt] for tilt in tilts]).T)
            # A higher tilt has lighter tails, which a short run cannot see and which are worth a little variance.
            best = int(np.flatnonzero(merits <= _NEARLY_AS_GOOD * merits.min())[-1])
            if tilts[best] < region.highest and region.highest in trials:
                bounded = tilts.index(region.highest)
                best = bounded if merits[bounded] <= _WORTH_OF_A_BOUND * merits.min() else best
            is_worse = merits > _NEARLY_AS_GOOD * merits[best]
            near = [at for at in (best - 1, best + 1) if 0 <= at < len(tilts) and is_worse[at]]
            gaps = [tilts[at] - tilts[best] for at in near if abs(tilts[at] - tilts[best]) * horizon > 1]
            guesses = [tilts[best] + gap * share for gap in gaps for share in (0.1, 0.4)]
        return (tilts[best] - floor) / (ceiling - floor) if floor < ceiling else 1.0

    def _try(self, tilts: list[float]) -> Stage[Array]:
        """Return a row for each tilt: the mean of what is left to chance, its error, deviation and kurtosis."""
        sizes = np.zeros(2)
        for vector, integrates in self.walks[0].scores:
            sizes[int(integrates)] = max(sizes[int(integrates)], self.region.size_of(vector))
        sizes = sizes / sizes.max() if sizes.any() else np.array([1.0, self.integrates])
        time = np.full(1 + self.integrates, self.horizon)
        score, scores = np.arange(len(time)), [Score(1.0, False), Score(1.0, True)][: len(time)]
        weights = sizes[score] / self.statistics.mass_of(self.start)
        tilted_walks = [
            (WalkSpec(self.start, self.time_sign, scores, np.full(len(time), at), score, time, weights), tilt)
            for at, tilt in enumerate(tilts)
        ]
        summary = yield from self._run("tilts", tilted_walks, len(tilts))
        mean = summary.mean
        if isinstance(self.start, UnitVector):
            diagonal = self.time_sign * self.statistics.diagonal[self.start.row]
            mean = mean - sizes @ [np.exp(diagonal * self.horizon), integrated_exp(diagonal, time)[0]]
        return np.array([mean, summary.deviation / math.sqrt(summary.count), summary.deviation, summary.kurtosis]).T

    def _gains(self, tilt: float) -> Stage[WeightGains]:
        """Measure gains at times that double, also from the hottest rows, which the main run may never find."""
        region = self.region
        pace = max(abs(region.highest), abs(tilt), abs(region.top_diagonal)) * self.horizon
        count = 1 + math.ceil(min(math.log2(max(8 * pace, 4)), _MOST_DOUBLINGS))
        time = self.horizon * 2.0 ** np.arange(1 - count, 1)
        starts: list[WalkVector] = [self.start, *map(UnitVector, region.hottest)]
        tilts = sorted({tilt, max(tilt, min(self._ceiling(), region.highest))})
        scores = [Score(1.0, False), Score(1.0, True)][: 1 + self.integrates]
        score, times = np.repeat(np.arange(len(scores)), count), np.tile(time, len(scores))
        tilted_walks: list[tuple[WalkSpec, float]] = []
        for start in starts:
            weights = np.full(len(score), 1 / self.statistics.mass_of(start))
            for each in tilts:
                outputs = len(tilted_walks) * len(score) + np.arange(len(score))
                tilted_walks.append((WalkSpec(start, self.time_sign, scores, outputs, score, times, weights), each))
        summary = yield from self._run("gains", tilted_walks, len(tilted_walks) * len(score))
        shape = len(starts), len(tilts), len(scores), count
        mean, error = summary.mean.reshape(shape), summary.deviation.reshape(shape) / math.sqrt(summary.count)
        is_known = (error < coverage.LOOSEST_GAIN * mean).any(axis=1).all(axis=0)
        measured = np.where(is_known, (mean + coverage.GAIN_ERRORS * error).max(axis=(0, 1)), np.inf)

        # Where nothing is known, the gain of a time is at most the square of the gain of its half.
        end, integral = np.exp(region.highest * time), integrated_exp(region.highest, time)
        for at in range(count):
            if at:
                end[at] = np.fmin(end[at], end[at - 1] ** 2)
                integral[at] = np.fmin(integral[at], integral[at - 1] * (1 + end[at - 1]))
            end[at] = np.fmin(end[at], measured[0, at])
            integral[at] = np.fmin(integral[at], measured[1, at] if self.integrates else np.inf)
        return WeightGains(time, end, integral)


def _merits(mean: Array, error: Array, deviation: Array, kurtosis: Array) -> Array:
    """Return the relative variance, as large as it may well be, plus some for the data's. All true means are equal, so
    a low one has missed rare walks."""
    least = np.max(mean - 4 * error, where=np.isfinite(mean - error), initial=0.0)
    is_sound = (mean > 0) & (mean + 4 * error >= 0.9 * least)
    variance = deviation / mean * (deviation + 3 * np.sqrt(kurtosis) * error) / mean
    return np.where(is_sound, np.nan_to_num(variance, nan=np.inf) + 0.05, np.inf)
