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
from rmcserve._methods.linear_system.envelope import SampleEnvelope, envelope_of
from rmcserve._methods.linear_system.intervals import WalkEstimator
from rmcserve._methods.linear_system.pilots import WalkGroup, expected_steps, plan_groups
from rmcserve._methods.linear_system.rows import RowStatistics
from rmcserve._methods.linear_system.walks import sampler_of, walks_of
from rmcserve._models.linear_system.functionals import Functionals
from rmcserve._models.linear_system.system import LinearSystem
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
class _DirectionTrial:
    direction: str
    statistics: RowStatistics
    groups: list[WalkGroup]
    envelope: SampleEnvelope
    steps: float
    """Of one sample."""
    budget: ErrorBudget | None = None

    def estimator(self, problem: Problem, estimand_map: EstimandMap, stream: int) -> WalkEstimator:
        pairs = [(walk, group.tilt) for group in self.groups for walk in group.walks]
        sampler = sampler_of(
            self.statistics,
            pairs,
            stream=stream,
            steps=self.steps,
            outputs=estimand_map.outputs,
            pairs=estimand_map.pairs,
        )
        return WalkEstimator.of(problem, sampler, estimand_map, self.envelope)

    def work(self, aim: _Aim) -> float:
        """The steps that should meet the tolerance. What was not seen shrinks faster than the rest."""
        if (budget := self.budget) is None:
            return math.inf
        root = math.sqrt(budget.count)
        seen = np.minimum(2 * budget.deviation / root, budget.sampling)
        # What a trial has missed of the answer comes in rare lumps, each a third of count * half-width.
        missed = np.maximum(np.abs(aim.mean - budget.mean) - 2 * seen, 0)
        seen = np.hypot(seen, np.sqrt(missed) * np.sqrt(4 / 3 * budget.sampling))
        factors = stopping.ratios(seen, aim.allowed) ** 2, stopping.ratios(budget.sampling, aim.allowed)
        penalty = _DOUBT_PENALTY if any(diagnostic.is_severe for diagnostic in budget.doubts) else 1
        return float(np.max(factors, initial=1.0) * budget.count * self.steps * penalty)


def solve(
    problem: Problem,
    system: LinearSystem,
    functionals: Functionals,
    estimand_map: EstimandMap,
    direction: str | None,
    details: dict[str, Any],
) -> Strategy:
    streams = count(1)
    counts = {"rows": max(len(np.unique(functionals.functional)), 1), "columns": 2}
    stored = "rows" if system.matrix.format == "csr" else "columns"
    first = direction or (stored if counts["rows"] <= _FEW_WALKS else "columns")
    other = "rows" if first == "columns" else "columns"
    best = yield from _try(problem, system, functionals, estimand_map, first, streams)

    # The other direction must be able to pay for its pilots, and for a transposed copy.
    outlay = _SMALL_WORK + 4 * _TRIAL_SAMPLES * best.steps * counts[other] / counts[first]
    outlay += system.matrix.nnz * (other != stored)
    if direction is None and best.work(_aim(problem, [best])) > outlay:
        trials = [best, (yield from _try(problem, system, functionals, estimand_map, other, streams))]
        aim = _aim(problem, trials)
        best = min(trials, key=lambda trial: trial.work(aim))
        del trials
    details.update(
        direction=best.direction,
        walks_per_sample=sum(len(group.walks) for group in best.groups),
        steps_per_sample=best.steps,
        tilts=[group.tilt for group in best.groups[:_LISTED_TILTS]],
    )
    # The main run has a stream of its own, whatever the pilots were.
    return (yield from sequential.sample(problem, best.estimator(problem, estimand_map, 0)))


def _try(
    problem: Problem,
    system: LinearSystem,
    functionals: Functionals,
    estimand_map: EstimandMap,
    direction: str,
    streams: Iterator[int],
) -> Generator[SampleRequest, Summary, _DirectionTrial]:
    statistics = RowStatistics(system, direction)
    groups = yield from plan_groups(statistics, walks_of(system, functionals, direction), streams)
    steps = sum(expected_steps(c.region, c.tilt, walk.time.max()) for c in groups for walk in c.walks)
    trial = _DirectionTrial(direction, statistics, groups, envelope_of(statistics, groups, estimand_map.outputs), steps)
    estimator = trial.estimator(problem, estimand_map, next(streams))

    def assess(summary: Summary) -> ErrorBudget | None:
        return estimator.assess(summary) if np.isfinite(summary.mean).all() else None

    summary = yield SampleRequest(estimator.sampler, _TRIAL_SAMPLES, assess)
    trial.steps, trial.budget = summary.steps / summary.count, assess(summary)
    return trial


def _aim(problem: Problem, trials: list[_DirectionTrial]) -> _Aim:
    """Each value as the sharpest trial has it, but not with a tolerance that a lack of hits has made 0."""
    budgets = [trial.budget for trial in trials if trial.budget is not None]
    if not budgets:
        return _Aim(np.zeros(1), np.ones(1))
    widths = np.nan_to_num([each.half_width for each in budgets], nan=np.inf)
    means = np.choose(widths.argmin(axis=0), [each.mean for each in budgets])
    allowed = np.choose(
        widths.argmin(axis=0), [stopping.room(each, stopping.tolerance(problem, each)) for each in budgets]
    )
    return _Aim(means, np.fmax(allowed, 1e-4 * widths.min(axis=0)))
