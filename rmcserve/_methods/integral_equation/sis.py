"""The method `sis`: chooses candidates, survival and a control variate on pilots, and runs the best design."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmcserve._estimation import sequential, stopping
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, SampleRequest, Stage, Strategy, Summary
from rmcserve._estimation.sequential import Estimator
from rmcserve._graph.nodes import topological
from rmcserve._methods.integral_equation import collocation, sis_tapes
from rmcserve._methods.integral_equation.options import IntegralEquationOptions
from rmcserve._methods.integral_equation.particle_filter import NeumannSeries, capped_exp
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.sis_tapes import WalkDesign
from rmcserve._methods.integral_equation.transitions import PointFunction
from rmcserve._models.integral_equation.kernel_density import term_without_density
from rmcserve._problem.keys import Problem

_ADVICE = "try the method rjmcmc, or a change of variable that flattens the kernel"
_CANDIDATES = (1, 4, 16, 64)
_CONTROL_CANDIDATES = (8, 32, 128)
_MOST_NODES = 12_000
"""Of all candidates of a step together."""
_SMALL_WORK = 2**26
"""In additions: a run that is predicted to be this short is not worth another pilot."""
_TAIL_SHARES = (0.1, 0.01, 1e-4)
"""The shares of the series that may be left to the roulette."""
_HOPELESS_SAMPLES = 1e10


@dataclass(frozen=True)
class WalkTrial:
    design: WalkDesign
    estimator: Estimator
    summary: Summary
    budget: ErrorBudget
    samples: float
    """That the tolerance should take."""

    @property
    def work(self) -> float:
        has_fault = bool(self.estimator.known.faults)
        return (
            math.inf
            if has_fault
            else max(self.samples, self.estimator.known.least_samples) * self.estimator.sampler.cost
        )

    @property
    def is_worth_bettering(self) -> bool:
        """Not if the run is short, or hardly longer than another pilot."""
        return self.work > max(_SMALL_WORK, 2 * LEAST_SAMPLES * self.estimator.sampler.cost)

    @property
    def is_sound(self) -> bool:
        return not any(diagnostic.is_severe for diagnostic in self.budget.doubts)


def solve(problem: Problem, best: WalkTrial, details: dict[str, Any]) -> Strategy:
    design = best.design
    details.update(
        survival=design.survival,
        certain_steps=design.certain + design.exact_source,
        candidates=design.candidates,
        control=1 if design.control else "none",
        shared_paths=design.is_shared,
    )
    return (
        yield from sequential.sample(
            problem, replace(best.estimator, sampler=replace(best.estimator.sampler, stream=0))
        )
    )


class WalkTuner:
    def __init__(self, problem: Problem, analysis: PilotAnalysis, options: IntegralEquationOptions) -> None:
        self._problem, self._analysis, self._options = problem, analysis, options
        self._approximations: dict[int, collocation.CoarseSolution | None] = {}
        proposals = [proposal.drawn() for proposal in analysis.kernel.proposals]
        size = len(
            topological(
                [
                    analysis.model.equation.source,
                    *(node for proposal in proposals for node in (proposal.weight, *proposal.point)),
                ]
            )
        )
        self._most_candidates = _MOST_NODES / (size + 20 * len(proposals))

    def best(self) -> Stage[WalkTrial]:
        options, trials = self._options, []
        # Other pilots never reach the source from a remote point, and so look better than they are.
        is_remote = self._analysis.remote_factor > 1
        if is_remote and (trials := (yield from self._guided())):
            return min(trials, key=lambda trial: trial.work)
        # With a control c the walks sum to f + lim K^n c.
        if options.has_control is not False and self._analysis.series.fades:
            trials += yield from self._controlled()
        if not trials or (options.has_control is None and trials[-1].is_worth_bettering):
            trials += yield from self.plain(_TAIL_SHARES)
        is_long = all(trial.is_worth_bettering and trial.work > 16 * _SMALL_WORK for trial in trials)
        if options.has_control is None and is_long and not is_remote:
            trials += yield from self._guided()
        return min(trials, key=lambda trial: trial.work)

    def _guided(self) -> Stage[list[WalkTrial]]:
        """Walks that follow the coarse solution itself, with it as a control variate and without."""
        analysis, coarse, trials = self._analysis, self._approximation(0), list[WalkTrial]()
        count = max((count for count in _CONTROL_CANDIDATES[:2] if count <= self._most_candidates), default=0)
        if (
            not (coarse and coarse.importance and count)
            or self._options.proposal
            or any(query.atom for query in analysis.model.queries)
        ):
            return trials
        # Relative to the solution, a grid's smallest values have as much say as its largest.
        steps = max(4 * len(analysis.series.logs), 64)
        moments = yield from analysis.measure(2, count, coarse.importance, most_steps=steps, is_relative=True)
        certain = 0 if self._options.survival or not moments.converges else next(_steps_until(moments, (0.1,)), 0)
        survival = self._options.survival or _best_survival(moments, certain, True)
        for field in [None, coarse.control][: 1 + (analysis.series.fades and self._options.has_control is not False)]:
            design = WalkDesign(survival, certain, count, field, coarse.importance)
            # These moments may have missed a remote reward that the series has met, and the roulette must allow for it.
            delays = (np.arange(len(analysis.series.logs)) - certain).clip(0)
            late = (
                np.logaddexp.reduce(analysis.series.logs - delays * math.log(survival) / 2) - analysis.series.log_sum()
            )
            trials.append((yield from self._tried(design, moments, math.log(2), least_excess=float(late))))
        return trials

    def plain(self, shares: tuple[float, ...]) -> Stage[list[WalkTrial]]:
        """Roulette from the start, and then from later and later on, for as long as that pays."""
        options, trials = self._options, list[WalkTrial]()
        count, importance, moments = yield from self._following(_CANDIDATES[: 1 if options.proposal else None], 0.0)
        is_open = options.survival is None and options.partial_sums and options.exact_source
        for certain in dict.fromkeys([0, *(_steps_until(self._analysis.series, shares) if is_open else ())]):
            survival = options.survival or _best_survival(moments, certain, options.partial_sums)
            design = WalkDesign(survival, certain, count, None, importance, options.partial_sums, options.exact_source)
            trials.append((yield from self._tried(design, moments, self._analysis.series.log_sum())))
            if not _SMALL_WORK < trials[-1].work <= min(trial.work for trial in trials):
                break
        return trials

    def _controlled(self) -> Stage[list[WalkTrial]]:
        trials: list[WalkTrial] = []
        for fineness, count in enumerate(_CONTROL_CANDIDATES):
            if count < self._analysis.least_candidates:
                continue
            if (count > max(self._most_candidates, self._analysis.least_candidates, _CONTROL_CANDIDATES[0])) or not (
                coarse := self._approximation(fineness)
            ):
                break
            # The residual need not fall where the source does.
            _, importance, moments = yield from self._following(
                (count,), math.exp(min(self._analysis.series.logs[0], 300)) / self._analysis.remote_factor
            )
            survival = self._options.survival or _best_survival(moments, 0, True)
            design = WalkDesign(survival, 0, count, coarse.control, importance)
            trials.append((yield from self._tried(design, moments, self._analysis.series.log_sum() + math.log(2))))
            # The next table and its tapes take some sixteen times as long to make.
            is_long = trials[-1].work > 16 ** (fineness + 1) * _SMALL_WORK and trials[-1].samples > 8 * LEAST_SAMPLES
            if not is_long or trials[-1].work > min(trial.work for trial in trials):
                break
        return trials

    def _approximation(self, fineness: int) -> collocation.CoarseSolution | None:
        analysis, visited = self._analysis, self._analysis.series.visited
        if (
            fineness not in self._approximations
            and analysis.kernel.dimensions <= collocation.MOST_DIMENSIONS
            and visited.size
        ):
            least, most = visited.min(axis=1), visited.max(axis=1)
            low, high = (
                np.maximum(analysis.box.low, least - (most - least) / 4),
                np.minimum(analysis.box.high, most + (most - least) / 4),
            )
            self._approximations[fineness] = collocation.approximate(analysis.kernel, low, high, fineness)
        return self._approximations.get(fineness)

    def _following(
        self, counts: tuple[int, ...], floor: float
    ) -> Stage[tuple[int, PointFunction | None, NeumannSeries]]:
        """The candidates and the tilt with which the second moment falls nearly as fast as the series does."""
        analysis, first = self._analysis, self._analysis.series
        counts = tuple(dict.fromkeys(max(count, analysis.least_candidates) for count in counts))
        counts = tuple(count for count in counts if count <= max(self._most_candidates, counts[0]))
        choices: list[tuple[float, int, PointFunction | None, NeumannSeries]] = []
        for count, is_tilted in [*((count, False) for count in counts[:3]), *((count, True) for count in counts[-2:])]:
            approximation = self._approximation(0) if is_tilted and count > 1 else None
            if is_tilted and not approximation:
                continue
            importance = approximation.flattening if approximation else None
            moments = yield from analysis.measure(2, count, importance, floor, most_steps=max(4 * len(first.logs), 64))
            merit = _merit(moments, 0, _best_survival(moments, 0, True)) + math.log(count + 1)
            choices.append((merit, count, importance, moments))
            if moments.slope < 0.7 * max(first.slope, -0.5) and moments.log_sum() < first.log_sum() + (
                1.5 if floor else 0.5
            ):
                break
        return min(choices, key=lambda each: (each[0], each[3].slope))[1:]

    def _tried(
        self, design: WalkDesign, moments: NeumannSeries, log_size: float, least_excess: float = -math.inf
    ) -> Stage[WalkTrial]:
        """`log_size` is that of the answer, in the units of the moments."""
        analysis, known = self._analysis, self._analysis.prior_bounds
        design = replace(design, is_shared=design.partial_sums and design.exact_source and self._can_share())
        ratio = capped_exp(2 * moments.slope) / design.survival
        excess = max(_log_moment(moments, design.certain, design.survival) - log_size, least_excess)
        needed = 25 * capped_exp(2 * excess) if analysis.series.visited.size else 0
        if ratio >= 1 and needed:
            advice = f"raise survival above {ratio * design.survival:.4g}" if ratio * design.survival < 1 else _ADVICE
            message = (
                f"each step multiplies the weights' second moment by {ratio:.4g}, so there is no variance; {advice}"
            )
            known = replace(known, faults=(Diagnostic("no_variance", message, math.inf, is_severe=True),))
        elif needed > _HOPELESS_SAMPLES:
            message = f"the paths that matter are about one in {needed / 25:.0e}; {_ADVICE}"
            known = replace(known, faults=(Diagnostic("rare_paths", message, math.inf, is_severe=True),))
        known = replace(known, least_samples=0 if known.faults else max(needed, known.least_samples))
        sampler = sis_tapes.sampler(analysis, design, next(analysis.streams))
        estimator = Estimator(sampler, analysis.model.estimand_map, known, self._problem.confidence, _ADVICE)
        summary = yield SampleRequest(sampler, LEAST_SAMPLES, estimator.assess)
        budget = estimator.assess(summary)
        factor = stopping.shortfall(budget, stopping.tolerance(self._problem, budget))
        samples = max([LEAST_SAMPLES * min(factor, 1e50) ** 2, *(min(d.samples, 1e100) for d in budget.doubts)])
        return WalkTrial(design, estimator, summary, budget, samples)

    def _can_share(self) -> bool:
        """Tell whether every point's kernel is flat on the whole box, and so is hit as well from anywhere in it."""
        analysis, operators = self._analysis, [query.operator for query in self._analysis.model.queries]
        if analysis.model.query_points < 4 or not analysis.has_flat_queries:
            return False
        sides = list(zip(analysis.box.low.tolist(), analysis.box.high.tolist(), strict=True))
        for term in (term for operator in operators for term in operator.terms):
            limits = {axis.symbol: (axis.low.value, axis.high.value) for axis in term.axes}
            if [limits.get(x) for x in term.point] != sides:
                return False
        return not term_without_density(operators, len(sides))


def _steps_until(series: NeumannSeries, shares: tuple[float, ...]) -> Iterator[int]:
    """After how many steps only each share of the series is left."""
    total = series.log_sum()
    beyond = replace(series, logs=series.logs[-1:]).log_sum()
    tails = np.logaddexp.accumulate([beyond, *series.logs[-2::-1]])[::-1]
    for goal in (total + math.log(share) for share in shares if math.isfinite(total)):
        yield int((tails > goal).sum() + max((tails[-1] - goal) / -series.slope, 0))


def _log_moment(moments: NeumannSeries, certain: int, survival: float) -> float:
    """A bound on the logarithm of a total's root mean square, by Minkowski's inequality."""
    growth, steps = -math.log(survival) / 2, np.arange(len(moments.logs))
    return moments.log_sum(growth * (steps - certain).clip(0), growth)


def _merit(moments: NeumannSeries, certain: int, survival: float) -> float:
    return 2 * _log_moment(moments, certain, survival) + math.log(certain + 1 / (1 - survival))


def _best_survival(moments: NeumannSeries, certain: int, partial_sums: bool) -> float:
    """High enough for a fourth moment too, where the weights are even. An absorbed walk alone must often end."""
    least = math.exp(1.3 * min(moments.slope, -1e-3))
    least = max(least, 0.5) if certain else least
    # A series that ends at a horizon has no slope to go by, so its length counts too.
    nearest = min((1 - least) / 32, 1 / len(moments.logs))
    choices = (1 - np.geomspace(1 - least, nearest, 16)).clip(0.05).tolist()
    return float(min(choices, key=lambda p: _merit(moments, certain, p) - (0 if partial_sums else math.log(1 - p))))
