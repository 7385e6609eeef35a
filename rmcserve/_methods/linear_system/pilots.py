"""Short runs that choose the rates of walks, and measure how much weight they can gain.

Both ignore signs and read constants in place of the data, so a rare hit or a cancellation cannot mislead them.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmcserve._estimation.protocol import SampleRequest, Summary
from rmcserve._graph.evaluation import Array
from rmcserve._methods.linear_system.routes import Gauge, Route, sampler_of
from rmcserve._methods.linear_system.terrain import Probe, Region, Terrain, Unit, grown, mass_of

_SAMPLES = (256, 4096)
"""The least and the most."""
_PILOT_STEPS = 2**17
_MOST_SEPARATE_ENTRIES = 32
_EVEN_GROWTH = 2.0
"""Weights that stay within exp(2) of each other need no tilt."""
_FEW_JUMPS = 0.25
_LOOSEST_GAIN = 0.35
"""The largest relative error of a gain that is believed."""
_NEARLY_AS_GOOD = 1.3
_WORTH_OF_A_BOUND = 3
"""In variance. At the highest growth, no weight can pass exp(tilt * t)."""
_REFINEMENTS = 2
_MOST_DOUBLINGS = 64


class Gains(NamedTuple):
    """At some times: the largest entry of exp(t |A|) 1 and of its integral, where |A| keeps the diagonal's signs."""

    time: Array
    end: Array
    along: Array


@dataclass(frozen=True)
class Course:
    """Routes that share a region and a tilt. With no `gains`, the region's bounds stand for them."""

    routes: list[Route]
    region: Region
    tilt: float | None
    gains: Gains | None = None


def chart(
    terrain: Terrain, routes: Sequence[Route], streams: Iterator[int]
) -> Generator[SampleRequest, Summary, list[Course]]:
    courses = []
    for start, group in _grouped(routes, terrain.size):
        courses.append((yield from _Scout(terrain, start, group, streams).course()))
    return courses


def _grouped(routes: Sequence[Route], size: int) -> Iterator[tuple[Probe, list[Route]]]:
    """Each route with its start, but many entries together, starting from any of them."""
    for sense in (1, -1):
        taken = [route for route in routes if route.sense == sense]
        units = {route.start.row: route for route in taken if isinstance(route.start, Unit)}
        if len(units) > _MOST_SEPARATE_ENTRIES:
            start = np.zeros(size)
            start[list(units)] = 1
            yield start, list(units.values())
            taken = [route for route in taken if not isinstance(route.start, Unit)]
        yield from ((route.start, [route]) for route in taken)


def expected_steps(region: Region, tilt: float | None, horizon: float) -> float:
    """A rough guess, good enough to size a pilot's blocks."""
    return 2 + min(horizon * (region.fastest if tilt is None else abs(tilt - region.usual_diagonal)), 1e12)


class _Scout:
    def __init__(self, terrain: Terrain, start: Probe, routes: list[Route], streams: Iterator[int]) -> None:
        self.terrain, self.start, self.routes, self.streams = terrain, start, routes, streams
        self.sense, self.horizon = routes[0].sense, max(float(route.time.max()) for route in routes)
        self.region = terrain.region(start, self.sense, self.horizon)
        self.integrates = any(gauge.along for gauge in routes[0].gauges)

    def course(self) -> Generator[SampleRequest, Summary, Course]:
        region, horizon = self.region, self.horizon
        is_even = (region.highest - region.lowest) * horizon <= _EVEN_GROWTH
        fades = self.integrates and -region.lowest * horizon > _EVEN_GROWTH
        rows = [route.start.row for route in self.routes if isinstance(route.start, Unit)]
        # Only a tilted walk forces its first jump.
        lingers = any(0 < outflow * horizon < _FEW_JUMPS for outflow in self.terrain.outflow[rows])
        is_still = isinstance(self.start, Unit) and region.fastest == 0
        if horizon == 0 or is_still or (is_even and not fades and not lingers):
            return Course(self.routes, region, None)
        if is_even and not fades:
            return Course(self.routes, region, region.highest)
        tilt = yield from self._tilt()
        is_bound_tight = tilt >= region.highest and rows and not self.integrates
        return Course(self.routes, region, tilt, None if is_bound_tight else (yield from self._gains(tilt)))

    def _ceiling(self) -> float:
        """The highest tilt worth its jumps. A source keeps the solution growing, if only linearly."""
        region = self.region
        useful = max(region.highest, 2 / self.horizon) if self.integrates else region.highest
        return min(useful, max(region.lowest, region.top_diagonal, 0) + max(256 / self.horizon, -region.top_diagonal))

    def _run(self, walks: list[tuple[Route, float]], outputs: int) -> Generator[SampleRequest, Summary, Summary]:
        steps = sum(expected_steps(self.region, tilt, self.horizon) for _, tilt in walks)
        sampler = sampler_of(
            self.terrain, walks, stream=next(self.streams), steps=steps, outputs=outputs, unsigned=True
        )
        return (yield SampleRequest(sampler, int(np.clip(_PILOT_STEPS / steps, *_SAMPLES))))

    def _tilt(self) -> Generator[SampleRequest, Summary, float]:
        """The best is near the rate at which the solution for |A| grows. That is no less than `floor`."""
        region, horizon, ceiling = self.region, self.horizon, self._ceiling()
        floor = max(region.lowest, region.top_diagonal)
        level = min(max(floor, 0.0), ceiling)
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
            near = [
                at
                for at in (best - 1, best + 1)
                if 0 <= at < len(tilts) and merits[at] > _NEARLY_AS_GOOD * merits[best]
            ]
            gaps = [tilts[at] - tilts[best] for at in near if abs(tilts[at] - tilts[best]) * horizon > 1]
            guesses = [tilts[best] + gap * share for gap in gaps for share in (0.1, 0.4)]
        return tilts[best]

    def _try(self, tilts: list[float]) -> Generator[SampleRequest, Summary, Array]:
        """A row for each tilt: the mean of what is left to chance, its standard error, deviation and kurtosis."""
        sizes = np.zeros(2)
        for probe, along in self.routes[0].gauges:
            sizes[int(along)] = max(sizes[int(along)], self.region.size_of(probe))
        sizes = sizes / sizes.max() if sizes.any() else np.array([1.0, self.integrates])
        time = np.full(1 + self.integrates, self.horizon)
        gauge, gauges = np.arange(len(time)), [Gauge(1.0, False), Gauge(1.0, True)][: len(time)]
        weights = sizes[gauge] / mass_of(self.start, self.terrain.size)
        walks = [
            (Route(self.start, self.sense, gauges, np.full(len(time), at), gauge, time, weights), tilt)
            for at, tilt in enumerate(tilts)
        ]
        found = yield from self._run(walks, len(tilts))
        mean = found.mean
        if isinstance(self.start, Unit):
            diagonal = self.sense * self.terrain.diagonal[self.start.row]
            mean = mean - sizes @ [np.exp(diagonal * self.horizon), grown(diagonal, time)[0]]
        return np.array([mean, found.deviation / math.sqrt(found.count), found.deviation, found.kurtosis]).T

    def _gains(self, tilt: float) -> Generator[SampleRequest, Summary, Gains]:
        """Walks from the hottest rows, which the main run may never find, at times that double."""
        region = self.region
        pace = max(abs(region.highest), abs(tilt), abs(region.top_diagonal)) * self.horizon
        count = 1 + math.ceil(min(math.log2(max(8 * pace, 4)), _MOST_DOUBLINGS))
        time = self.horizon * 2.0 ** np.arange(1 - count, 1)
        starts: list[Probe] = [self.start, *map(Unit, region.hottest)]
        tilts = sorted({tilt, max(tilt, min(self._ceiling(), region.highest))})
        gauges = [Gauge(1.0, False), Gauge(1.0, True)][: 1 + self.integrates]
        gauge, times = np.repeat(np.arange(len(gauges)), count), np.tile(time, len(gauges))
        walks: list[tuple[Route, float]] = []
        for start in starts:
            weights = np.full(len(gauge), 1 / mass_of(start, self.terrain.size))
            for each in tilts:
                outputs = len(walks) * len(gauge) + np.arange(len(gauge))
                walks.append((Route(start, self.sense, gauges, outputs, gauge, times, weights), each))
        found = yield from self._run(walks, len(walks) * len(gauge))
        shape = len(starts), len(tilts), len(gauges), count
        mean, error = found.mean.reshape(shape), found.deviation.reshape(shape) / math.sqrt(found.count)
        is_known = (error < _LOOSEST_GAIN * mean).any(axis=1).all(axis=0)
        measured = np.where(is_known, (mean + 4 * error).max(axis=(0, 1)), np.inf)

        # Where nothing is known, the gain of a time is at most the square of the gain of its half.
        end, along = np.exp(region.highest * time), grown(region.highest, time)
        for at in range(count):
            if at:
                end[at], along[at] = (
                    np.fmin(end[at], end[at - 1] ** 2),
                    np.fmin(along[at], along[at - 1] * (1 + end[at - 1])),
                )
            end[at] = np.fmin(end[at], measured[0, at])
            along[at] = np.fmin(along[at], measured[1, at] if self.integrates else np.inf)
        return Gains(time, end, along)


def _merits(mean: Array, error: Array, deviation: Array, kurtosis: Array) -> Array:
    """The relative variance, as large as it may well be, plus some for the data's.

    All means are equal, so a low one has missed rare walks.
    """
    least = np.max(mean - 4 * error, where=np.isfinite(mean - error), initial=0.0)
    is_sound = (mean > 0) & (mean + 4 * error >= 0.9 * least)
    variance = deviation / mean * (deviation + 3 * np.sqrt(kurtosis) * error) / mean
    return np.where(is_sound, np.nan_to_num(variance, nan=np.inf) + 0.05, np.inf)
