"""The method `walk`: tries the directions that are worth a trial, and runs the better one."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from rmcserve._estimation import sequential, stopping
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import ErrorBudget, SampleRequest, Strategy, Summary
from rmcserve._graph.evaluation import Array
from rmcserve._methods.linear_system.envelope import Envelope, envelope_of
from rmcserve._methods.linear_system.intervals import WalkEstimator
from rmcserve._methods.linear_system.pilots import Course, chart, expected_steps
from rmcserve._methods.linear_system.routes import routes_of, sampler_of
from rmcserve._methods.linear_system.terrain import Terrain
from rmcserve._models.linear_system.requests import Observations
from rmcserve._models.linear_system.system import System
from rmcserve._problem.keys import Problem

_TRIAL_SAMPLES = 1024
_SMALL_WORK = 2**18
"""In steps: about as long as it takes to plan a direction."""
_FEW_WALKS = 32
_DOUBT_PENALTY = 8
_LISTED_TILTS = 16


class _Aim(NamedTuple):
    mean: Array
    allowed: Array


@dataclass
class _Trial:
    direction: str
    terrain: Terrain
    courses: list[Course]
    envelope: Envelope
    steps: float
    """Of one sample."""
    found: ErrorBudget | None = None

    def estimator(self, problem: Problem, estimand_map: EstimandMap, stream: int) -> WalkEstimator:
        walks = [(route, course.tilt) for course in self.courses for route in course.routes]
        sampler = sampler_of(
            self.terrain, walks, stream=stream, steps=self.steps, outputs=estimand_map.outputs, pairs=estimand_map.pairs
        )
        return WalkEstimator.of(problem, sampler, estimand_map, self.envelope)

    def work(self, aim: _Aim) -> float:
        """The steps that should meet the tolerance. What was not seen shrinks faster than the rest."""
        if (found := self.found) is None:
            return math.inf
        root = math.sqrt(found.count)
        seen = np.minimum(2 * found.deviation / root, found.sampling)
        # What a trial has missed of the answer comes in rare lumps, each a third of count * half-width.
        missed = np.maximum(np.abs(aim.mean - found.mean) - 2 * seen, 0)
        seen = np.hypot(seen, np.sqrt(missed) * np.sqrt(4 / 3 * found.sampling))
        factors = stopping.ratios(seen, aim.allowed) ** 2, stopping.ratios(found.sampling, aim.allowed)
        penalty = _DOUBT_PENALTY if any(diagnostic.is_severe for diagnostic in found.doubts) else 1
        return float(np.max(factors, initial=1.0) * found.count * self.steps * penalty)


def solve(
    problem: Problem,
    system: System,
    observed: Observations,
    estimand_map: EstimandMap,
    direction: str | None,
    details: dict[str, Any],
) -> Strategy:
    streams = count(1)
    walks = {"rows": max(len(np.unique(observed.functional)), 1), "columns": 2}
    stored = "rows" if system.matrix.format == "csr" else "columns"
    first = direction or (stored if walks["rows"] <= _FEW_WALKS else "columns")
    other = "rows" if first == "columns" else "columns"
    best = yield from _try(problem, system, observed, estimand_map, first, streams)

    # The other direction must be able to pay for its pilots, and for a transposed copy.
    outlay = _SMALL_WORK + 4 * _TRIAL_SAMPLES * best.steps * walks[other] / walks[first]
    outlay += system.matrix.nnz * (other != stored)
    if direction is None and best.work(_aim(problem, [best])) > outlay:
        trials = [best, (yield from _try(problem, system, observed, estimand_map, other, streams))]
        aim = _aim(problem, trials)
        best = min(trials, key=lambda trial: trial.work(aim))
        del trials
    details.update(
        direction=best.direction,
        walks_per_sample=sum(len(course.routes) for course in best.courses),
        steps_per_sample=best.steps,
        tilts=[course.tilt for course in best.courses[:_LISTED_TILTS]],
    )
    # The main run has a stream of its own, whatever the pilots were.
    return (yield from sequential.sample(problem, best.estimator(problem, estimand_map, 0)))


def _try(
    problem: Problem,
    system: System,
    observed: Observations,
    estimand_map: EstimandMap,
    direction: str,
    streams: Iterator[int],
) -> Generator[SampleRequest, Summary, _Trial]:
    terrain = Terrain(system, direction)
    courses = yield from chart(terrain, routes_of(system, observed, direction), streams)
    steps = sum(expected_steps(c.region, c.tilt, route.time.max()) for c in courses for route in c.routes)
    trial = _Trial(direction, terrain, courses, envelope_of(terrain, courses, estimand_map.outputs), steps)
    estimator = trial.estimator(problem, estimand_map, next(streams))

    def assess(summary: Summary) -> ErrorBudget | None:
        return estimator.assess(summary) if np.isfinite(summary.mean).all() else None

    summary = yield SampleRequest(estimator.sampler, _TRIAL_SAMPLES, assess)
    trial.steps, trial.found = summary.steps / summary.count, assess(summary)
    return trial


def _aim(problem: Problem, trials: list[_Trial]) -> _Aim:
    """Each value as the sharpest trial has it, but not with a tolerance that a lack of hits has made 0."""
    found = [trial.found for trial in trials if trial.found is not None]
    if not found:
        return _Aim(np.zeros(1), np.ones(1))
    widths = np.nan_to_num([each.half_width for each in found], nan=np.inf)
    means = np.choose(widths.argmin(axis=0), [each.mean for each in found])
    allowed = np.choose(
        widths.argmin(axis=0), [stopping.room(each, stopping.tolerance(problem, each)) for each in found]
    )
    return _Aim(means, np.fmax(allowed, 1e-4 * widths.min(axis=0)))
