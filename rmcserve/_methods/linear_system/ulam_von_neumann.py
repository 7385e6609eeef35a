"""The method `walk`: Ulam-von Neumann walks in continuous time, for a few functionals of y' = A y + b with a large
sparse A. It is unbiased, and a half-width δ costs δ^-2 walks, whatever the size of A.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from rmcserve._estimation import coverage, loop, stopping
from rmcserve._estimation.budget import LevelStats
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.intervals import Diagnostic, ErrorBudget
from rmcserve._estimation.loop import Assessment
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._methods.linear_system.envelope import SampleEnvelope, envelope_of
from rmcserve._methods.linear_system.pilots import plan_groups
from rmcserve._methods.linear_system.rows import RowStatistics
from rmcserve._methods.linear_system.walks import sampler_of, walks_of
from rmcserve._methods.options import Options
from rmcserve._models.linear_system import LinearSystemModel
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem
from rmcserve._result.details import Details

_ADVICE = (
    "try a shorter time or an atol; or take the kind ode, with a small matrix in parameters, or"
    " scipy.sparse.linalg.expm_multiply"
)
_SMALL_WORK = 2**18
"""This many steps take about as long as the planning of a direction."""
_FEW_WALKS, _LISTED_TILTS = 32, 16
_DISTRUST_PENALTY = 8


def compile_walk(problem: Problem, model: LinearSystemModel, options: Options) -> CompiledEstimator:
    """Leave all planning to the run, since it takes a pass over the matrix."""
    strategy, unbiased = partial(_solve, model, options["direction"]), model.estimand_map.is_linear
    return CompiledEstimator("walk", unbiased, model.estimands, model.description, model.warnings, strategy)


@dataclass(frozen=True, kw_only=True, eq=False)
class _WalkEstimator(SingleLevel):
    envelope: SampleEnvelope

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """Allow for walks unlike any that were seen. Where samples are bounded, that covers equal and skewed ones."""
        envelope, summary = self.envelope, stats.summary
        roundings = coverage.ROUNDINGS_PER_JUMP * (1 + summary.steps / summary.count)
        size = np.maximum(np.hypot(summary.mean, summary.deviation), 1e-3 * np.minimum(envelope.spread, envelope.plain))
        rounding = np.finfo(float).eps * roundings * envelope.magnitude + envelope.beyond
        return PriorBounds(rounding, size.clip(max=envelope.plain), judged=~envelope.is_bound, unseen=envelope.spread)

    def diagnose(self, assessment: Assessment) -> Iterator[Diagnostic]:
        """Name what keeps a value from its tolerance, if more time is unlikely to help."""
        budget, means, (seen, total) = assessment.budget, assessment.means, assessment.errors[assessment.base.term]
        room = self.estimand_map.room_of_outputs(stopping.room(budget, self.tolerance(budget)), means)
        excess, name = stopping.ratios(means.critical * total, room), self.estimand_map.name_output
        answer = np.abs(means.mean) - 2 * means.critical * seen
        explodes = (excess > 1) & (means.deviation > coverage.EXPLODED * np.maximum(means.size, answer))
        if explodes.any():
            worst = int((excess * explodes).argmax())
            message = f"the weights of the walks for {name(worst)} explode: samples of size"
            message += f" {means.deviation[worst]:.1e} have to cancel; {self.advice}"
            yield Diagnostic("exploding_weights", message, 8 * means.count, True, explodes)
        is_rare = (excess > coverage.OUT_OF_REACH) & (total > math.sqrt(2) * seen) & ~explodes
        if is_rare.any() and self.problem.samples is None:
            worst = int((excess * is_rare).argmax())
            message = f"walks too rare to show in {means.count:,} samples could be worth"
            message += f" {self.envelope.spread[worst]:.1e} each to {name(worst)}; {self.advice}"
            yield Diagnostic("rare_walks", message, 8 * means.count, True, is_rare)

    def describe(self, assessment: Assessment) -> Details:
        """Say how long the walks were."""
        return {"steps_per_sample": assessment.base.summary.steps / assessment.base.count}


class _Direction:
    """The walks along the rows or along the columns, with their tilts and their envelope."""

    def __init__(self, context: Context, model: LinearSystemModel, name: str) -> None:
        self._context, self._model, self.name = context, model, name
        self.pilot: ErrorBudget | None = None

    def plan(self) -> Stage["_Direction"]:
        """Choose the tilts, and guess the steps of one sample."""
        self._statistics = RowStatistics(self._model.system, self.name)
        walks = walks_of(self._model.system, self._model.functionals, self.name)
        groups = yield from plan_groups(self._context, self._statistics, walks)
        self._envelope = envelope_of(self._statistics, groups, self._model.estimand_map.outputs)
        self.walks, self.tilts = [(walk, g.tilt) for g in groups for walk in g.walks], [g.tilt for g in groups]
        self.guess = sum(g.region.expected_steps(g.tilt, walk.time.max()) for g in groups for walk in g.walks)
        self.steps = self.guess
        return self

    def estimator(self) -> _WalkEstimator:
        """Build the estimator, in blocks that suit the steps as far as they are known."""
        problem, estimand_map, envelope = self._context.problem, self._model.estimand_map, self._envelope
        main = sampler_of(self._statistics, self.walks, self.steps, estimand_map.outputs, estimand_map.pairs)
        return _WalkEstimator(problem=problem, estimand_map=estimand_map, advice=_ADVICE, main=main, envelope=envelope)

    def tried(self) -> Stage["_Direction"]:
        """Plan, and run a pilot. Weights that overflow in this direction may not in the other."""
        yield from self.plan()
        with suppress(SolveError):
            pilot = yield from loop.trial(self._context, self.name, self.estimator(), coverage.LEAST_SAMPLES, True)
            self.steps, self.pilot = pilot.base.summary.steps / pilot.base.count, pilot.budget
        return self

    def work(self, problem: Problem, rivals: list["_Direction"]) -> float:
        """Predict the steps to the tolerance. What was not seen shrinks faster than the rest."""
        if (pilot := self.pilot) is None:
            return math.inf
        # Each value is as the sharpest pilot has it, but not with a tolerance that a lack of hits has made 0.
        pilots = [rival.pilot for rival in rivals if rival.pilot]
        widths = np.nan_to_num([each.half_width for each in pilots], nan=np.inf)
        answers = [(each.mean, stopping.room(each, stopping.tolerance(problem, each))) for each in pilots]
        mean, room = np.choose(widths.argmin(axis=0), answers)
        room = np.fmax(room, 1e-4 * widths.min(axis=0))
        seen = np.minimum(2 * pilot.deviation / math.sqrt(pilot.count), pilot.sampling)
        # What a pilot has missed of the answer comes in rare lumps, each a third of count * half-width.
        missed = np.maximum(np.abs(mean - pilot.mean) - 2 * seen, 0)
        seen = np.hypot(seen, np.sqrt(missed) * np.sqrt(4 / 3 * pilot.sampling))
        factors = stopping.ratios(seen, room) ** 2, stopping.ratios(pilot.sampling, room)
        penalty = _DISTRUST_PENALTY if pilot.is_distrusted.any() else 1
        return float(np.max(factors, initial=1.0) * pilot.count * self.steps * penalty)


def _race(context: Context, model: LinearSystemModel, given: str | None) -> Stage[_Direction]:
    """Try the likelier direction, and the other too if the run is long enough to pay for it."""
    problem, matrix = context.problem, model.system.matrix
    counts = {"rows": max(len(np.unique(model.functionals.functional)), 1), "columns": 2}
    stored = "rows" if matrix.format == "csr" else "columns"
    first = given or (stored if counts["rows"] <= _FEW_WALKS else "columns")
    other = "rows" if first == "columns" else "columns"
    rivals = [(yield from _Direction(context, model, first).tried())]
    # The other direction takes pilots of its own, and perhaps a transposed copy.
    outlay = _SMALL_WORK + 4 * coverage.LEAST_SAMPLES * rivals[0].steps * counts[other] / counts[first]
    if not given and rivals[0].work(problem, rivals) > outlay + matrix.nnz * (other != stored):
        rivals.append((yield from _Direction(context, model, other).tried()))
    return min(rivals, key=lambda rival: rival.work(problem, rivals))


def _solve(model: LinearSystemModel, given: str | None, context: Context) -> Strategy:
    if "direction" in context.tuning:
        name, correction = context.tuning["direction"]
        best = yield from _Direction(context, model, name).plan()
        best.steps *= correction
    else:
        best = yield from _race(context, model, given)
        context.kept("direction", (best.name, best.steps / (best.guess or 1)))
    context.note(direction=best.name, walks_per_sample=len(best.walks), tilts=best.tilts[:_LISTED_TILTS])
    return (yield from loop.solve(context, best.estimator()))
