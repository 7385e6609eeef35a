"""The method `sis`, sequential importance sampling (Doucet, Johansen and Tadić, section 2.1), for any linear equation
of the second kind whose Neumann series converges absolutely. It is unbiased, and a half-width δ costs δ^-2.

Pilots race designs that differ in their candidates, their survival and their control variate.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage, loop, tuning
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.loop import Assessment
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import find, substitute, topological
from rmcserve._language.parser import parse_expression
from rmcserve._methods.integral_equation import sis_tapes
from rmcserve._methods.integral_equation.collocation import MOST_DIMENSIONS, Importance
from rmcserve._methods.integral_equation.particle_filter import NeumannSeries, capped_exp
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis, after_analysis
from rmcserve._methods.integral_equation.proposals import UserProposal
from rmcserve._methods.integral_equation.sis_tapes import WalkDesign
from rmcserve._methods.integral_equation.transitions import PointFunction
from rmcserve._methods.options import Options
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._models.integral_equation.kernel_density import law_density
from rmcserve._models.sources import Sources
from rmcserve._problem.errors import ProblemError, Span
from rmcserve._problem.keys import Problem

_ADVICE = "try the method rjmcmc, or a change of variable that flattens the kernel"
_CANDIDATES = (1, 4, 16, 64)
_CONTROL_CANDIDATES = (8, 32, 128)
"""The candidates that integrate a control variate, by its fineness."""
_MOST_NODES = 12_000
"""The most nodes of all candidates of a step together."""
_SMALL_WORK = 2**26
"""A run that is predicted to take this few additions is not worth another pilot."""
_TAIL_SHARES = (0.1, 0.01, 1e-4)
"""The shares of the series that may be left to the roulette."""


@dataclass(frozen=True)
class WalkSettings:
    """What the user has fixed of a walk's design. None leaves a choice to the pilots."""

    survival: float | None = None
    has_control: bool | None = None
    partial_sums: bool = True
    exact_source: bool = True
    has_proposal: bool = False
    proposal: UserProposal | None = None
    """If the user has given a proposal, None is the uniform one."""


def compile_sis(problem: Problem, model: IntegralEquationModel, options: Options) -> CompiledEstimator:
    """Run the best design that the options allow."""
    settings = settings_of(model, options)

    def strategy(analysis: PilotAnalysis) -> Strategy:
        walks = WalkTuner(analysis, settings)
        return (yield from walks.solve((yield from walks.tuned())))

    return after_analysis(model, "sis", model.estimand_map.is_linear, strategy)


def settings_of(model: IntegralEquationModel, options: Options) -> WalkSettings:
    """Check the options against the equation. Only `auto` takes a control variate unasked."""
    is_plain, has_control = not (options["partial_sums"] and options["exact_source"]), options["control"] == 1
    if has_control and is_plain:
        raise ProblemError("the control variate needs partial_sums and exact_source", field="method.control")
    if has_control and len(model.equation.variables) > MOST_DIMENSIONS:
        raise ProblemError(f"this is for up to {MOST_DIMENSIONS} dimensions", field="method.control")
    is_open = options.method == "auto" and options["control"] is None and not is_plain
    has_proposal = options["proposal"] not in (None, "kernel")
    proposal = _read_proposal(model, Span.whole("method.proposal", options["proposal"])) if has_proposal else None
    flags = options["partial_sums"], options["exact_source"]
    return WalkSettings(options["survival"], None if is_open else has_control, *flags, has_proposal, proposal)


def _read_proposal(model: IntegralEquationModel, span: Span) -> UserProposal | None:
    integrals = [term for term in model.equation.terms if term.axes and term.point]
    if span.text == "uniform":
        if any(limit.is_infinite for term in integrals for limit in term.limits):
            raise span.error("there is no uniform law on an infinite range")
        return None
    if not integrals or any(len(term.axes) > 1 for term in integrals):
        raise span.error("a distribution can only stand in for the variable of a single integral")
    expander = copy.copy(model.expander)
    expander.owner = ("proposal", 0)
    draw, sources = expander.scalar(parse_expression(span), {}), Sources(expander.vocabulary, span)
    is_one_draw = draw.op == "random" and find([draw], "random", "unknown", "integral", "expectation") == [draw]
    if not (is_one_draw and law_density(draw, draw)):
        raise span.error('expected "kernel", "uniform", or one continuous distribution such as "normal(x, 1)"')
    (value,) = sources.replaced([draw])
    return UserProposal(lambda u: substitute([value], {sources.uniforms[0]: u})[0], lambda x: law_density(draw, x) or x)


def cross_check(analysis: PilotAnalysis) -> Stage[Assessment | None]:
    """Run a pilot of plain walks, against which another method can be checked. Return None if it cannot be trusted."""
    walks = WalkTuner(analysis, WalkSettings())
    estimator = yield from walks.estimator(next(iter((yield from walks.plain_designs()))))
    pilot = yield from loop.trial(analysis.context, "cross-check", estimator, coverage.LEAST_SAMPLES)
    return None if pilot.budget.is_distrusted.any() else pilot


class _WalkTrial(NamedTuple):
    design: WalkDesign
    cost: float
    """The additions that one sample takes."""
    work: float
    """The additions that the tolerance should take."""

    @property
    def is_worth_bettering(self) -> bool:
        """It is not if the run is short, or hardly longer than another pilot."""
        return self.work > max(_SMALL_WORK, 2 * coverage.LEAST_SAMPLES * self.cost)


class WalkTuner:
    """Chooses one run's design. A design may be borrowed, but its second moment is always measured in this run."""

    def __init__(self, analysis: PilotAnalysis, settings: WalkSettings) -> None:
        self._analysis, self._settings, self._context = analysis, settings, analysis.context
        self._moments: dict[tuple[int, Importance, bool], NeumannSeries] = {}
        self._estimators: dict[WalkDesign, SingleLevel] = {}

    def tuned(self) -> Stage[WalkDesign]:
        """Borrow a design if it works here, and else race for one."""
        analysis, context = self._analysis, self._context
        analysis.check_convergence()
        if self._settings.has_proposal:
            analysis.impose(self._settings.proposal)
        else:
            yield from analysis.flatten()
        name = "walk design", analysis.least_candidates, analysis.series.fades, analysis.remote_factor > 1
        if name in context.tuning and not (yield from self._works(context.tuning[name])):
            del context.tuning[name]
        return (yield from context.tuned(name, self._race))

    def _works(self, design: WalkDesign) -> Stage[bool]:
        has_control = design.fineness is None or self._analysis.coarse_solution(design.fineness)
        is_possible = has_control and (not design.importance or self._analysis.importance(design.importance))
        return bool(is_possible) and not (yield from self.estimator(design)).bounds.faults

    def solve(self, design: WalkDesign) -> Strategy:
        """Run walks of this design."""
        estimator = yield from self.estimator(design)
        self._context.note(
            survival=design.survival,
            certain_steps=design.certain + design.exact_source,
            candidates=design.candidates,
            control="none" if design.fineness is None else 1,
            shared_paths=sis_tapes.is_shared(self._analysis, design),
        )
        return (yield from loop.solve(self._context, estimator))

    def _race(self) -> Stage[WalkDesign]:
        has_control, is_remote = self._settings.has_control, self._analysis.remote_factor > 1
        # Other pilots never reach the source from a remote point, and so look better than they are.
        trials = (yield from self._guided()) if is_remote else []
        if not trials:
            # With a control c the walks sum to f + lim K^n c, so the weights must fade.
            if has_control is not False and self._analysis.series.fades:
                trials += yield from self._controlled()
            if not trials or (has_control is None and trials[-1].is_worth_bettering):
                trials += yield from self._plain()
            is_long = all(trial.is_worth_bettering and trial.work > 16 * _SMALL_WORK for trial in trials)
            if has_control is None and is_long and not is_remote:
                trials += yield from self._guided()
        return min(trials, key=lambda trial: trial.work).design

    def _guided(self) -> Stage[list[_WalkTrial]]:
        """Try walks that follow the coarse solution itself, with it as a control variate and without."""
        settings, trials = self._settings, list[_WalkTrial]()
        count = max((count for count in _CONTROL_CANDIDATES[:2] if count <= self._most_candidates), default=0)
        has_atoms = any(query.atom for query in self._analysis.model.queries)
        if not count or settings.has_proposal or has_atoms or not self._analysis.importance("solution"):
            return trials
        moments = yield from self._second_moments(count, "solution", False)
        certain = 0 if settings.survival or not moments.converges else next(_steps_until(moments, (0.1,)), 0)
        survival = settings.survival or _best_survival(moments, certain)
        for fineness in [None, 0][: 1 + (self._analysis.series.fades and settings.has_control is not False)]:
            trials.append((yield from self._tried(WalkDesign(survival, certain, count, fineness, "solution"))))
        return trials

    def plain_designs(self) -> Stage[list[WalkDesign]]:
        """List designs with no control variate: with roulette from the start, and then from later and later on."""
        settings, designs = self._settings, []
        # Choosing among candidates by the kernel would undo the draws aimed at a narrow source, unseen by any pilot.
        rarities = (proposal.source_rarity for proposal in self._analysis.kernel.proposals)
        is_single = settings.has_proposal or max(rarities, default=1) > coverage.LEAST_SAMPLES / coverage.PEAK_HITS
        counts = _CANDIDATES[:1] if is_single else _CANDIDATES
        count, importance, moments = yield from self._following(counts, has_control=False)
        is_open = settings.survival is None and settings.partial_sums and settings.exact_source
        for certain in dict.fromkeys([0, *_steps_until(self._analysis.series, _TAIL_SHARES if is_open else ())]):
            survival = settings.survival or _best_survival(moments, certain, settings.partial_sums)
            flags = settings.partial_sums, settings.exact_source
            designs.append(WalkDesign(survival, certain, count, None, importance, *flags))
        return designs

    def _plain(self) -> Stage[list[_WalkTrial]]:
        trials: list[_WalkTrial] = []
        for design in (yield from self.plain_designs()):
            trials.append((yield from self._tried(design)))
            if not _SMALL_WORK < trials[-1].work <= min(trial.work for trial in trials):
                break
        return trials

    def _controlled(self) -> Stage[list[_WalkTrial]]:
        trials, least = list[_WalkTrial](), self._analysis.least_candidates
        for fineness, count in enumerate(_CONTROL_CANDIDATES):
            if count < least:
                continue
            is_affordable = count <= max(self._most_candidates, least, _CONTROL_CANDIDATES[0])
            if not (is_affordable and self._analysis.coarse_solution(fineness)):
                break
            _, importance, moments = yield from self._following((count,), has_control=True)
            survival = self._settings.survival or _best_survival(moments, 0)
            trials.append(last := (yield from self._tried(WalkDesign(survival, 0, count, fineness, importance))))
            # The next table and its tapes take some sixteen times as long to make.
            is_long = last.work > max(16 ** (fineness + 1) * _SMALL_WORK, 8 * coverage.LEAST_SAMPLES * last.cost)
            if not is_long or last.work > min(trial.work for trial in trials):
                break
        return trials

    @cached_property
    def _most_candidates(self) -> float:
        drawn = [proposal.drawn() for proposal in self._analysis.kernel.proposals]
        roots = [self._analysis.model.equation.source, *(node for weight, point in drawn for node in (weight, *point))]
        return _MOST_NODES / (len(topological(roots)) + 20 * len(drawn))

    def _following(self, counts: tuple[int, ...], has_control: bool) -> Stage[tuple[int, Importance, NeumannSeries]]:
        """Find the candidates and the importance with which the second moment falls nearly as fast as the series."""
        series, most = self._analysis.series, self._most_candidates
        counts = tuple(dict.fromkeys(max(count, self._analysis.least_candidates) for count in counts))
        counts = tuple(count for count in counts if count <= max(most, counts[0]))
        choices: list[tuple[int, Importance]] = [(count, None) for count in counts[:3]]
        choices += [(count, "flattening") for count in counts[-2:] if count > 1]
        ranked = []
        for count, importance in choices:
            if importance and not self._analysis.importance(importance):
                break
            moments = yield from self._second_moments(count, importance, has_control)
            merit = _merit(moments, 0, _best_survival(moments, 0)) + math.log(count + 1)
            ranked.append(((merit, moments.slope), count, importance, moments))
            is_near = moments.log_sum() < series.log_sum() + (1.5 if has_control else 0.5)
            if is_near and moments.slope < 0.7 * max(series.slope, -0.5):
                break
        return min(ranked, key=lambda choice: choice[0])[1:]

    def _second_moments(self, count: int, importance: Importance, has_control: bool) -> Stage[NeumannSeries]:
        analysis, has_floor = self._analysis, has_control and importance != "solution"
        if (key := (count, importance, has_floor)) not in self._moments:
            # A control variate's residual need not fall where the source does.
            floor = math.exp(min(analysis.series.logs[0], 300)) / analysis.remote_factor if has_floor else 0.0
            steps = max(4 * len(analysis.series.logs), 64)
            self._moments[key] = yield from analysis.measure(2, count, importance, floor, steps)
        return self._moments[key]

    def second_moment_ratio(self, design: WalkDesign) -> Stage[float]:
        """Return the factor by which each step multiplies the weights' second moment. A variance needs less than 1."""
        moments = yield from self._second_moments(design.candidates, design.importance, design.fineness is not None)
        return capped_exp(2 * moments.slope) / design.survival if self._analysis.series.visited.size else 0.0

    def _relative_second_moment(self, design: WalkDesign) -> Stage[float]:
        """Return a bound on a walk's mean square, over the square of the answer's size."""
        series, has_control = self._analysis.series, design.fineness is not None
        moments = yield from self._second_moments(design.candidates, design.importance, has_control)
        excess = _log_moment(moments, design.certain, design.survival)
        if design.importance == "solution":
            # These moments may have missed a remote reward that the series has met, and the roulette must allow for it.
            delays = (np.arange(len(series.logs)) - design.certain).clip(0)
            late = np.logaddexp.reduce(series.logs - delays * math.log(design.survival) / 2) - series.log_sum()
            excess = max(excess - math.log(2), float(late))
        else:
            excess -= series.log_sum() + math.log(2) * has_control
        return capped_exp(2 * excess) if series.visited.size else 0.0

    def estimator(self, design: WalkDesign) -> Stage[SingleLevel]:
        """Build the design's estimator, with what its second moment says of the samples that it needs."""
        if design in self._estimators:
            return self._estimators[design]
        analysis, bounds = self._analysis, self._analysis.prior_bounds
        ratio, rarity = (yield from self.second_moment_ratio(design)), (yield from self._relative_second_moment(design))
        if ratio >= 1 and rarity:
            advice = f"raise survival above {ratio * design.survival:.4g}" if ratio * design.survival < 1 else _ADVICE
            message = f"each step multiplies the weights' second moment by {ratio:.4g}, so there is no variance"
            bounds = replace(bounds, faults=(Diagnostic("no_variance", f"{message}; {advice}", math.inf, True),))
        elif rarity > coverage.RAREST_PATHS:
            message = f"the paths that matter are about one in {rarity:.0e}; {_ADVICE}"
            bounds = replace(bounds, faults=(Diagnostic("rare_paths", message, math.inf, True),))
        needed = 0 if bounds.faults else max(coverage.SAMPLES_PER_SECOND_MOMENT * rarity, bounds.least_samples)
        control = coarse.control if (coarse := analysis.coarse_solution(design.fineness)) else None
        self._estimators[design] = SingleLevel(
            problem=self._context.problem,
            estimand_map=analysis.model.estimand_map,
            advice=_ADVICE,
            main=sis_tapes.sampler(analysis, design, control),
            bounds=replace(bounds, least_samples=needed),
            deterministic=_outputs_of(analysis.model, control) if control else None,
        )
        return self._estimators[design]

    def _tried(self, design: WalkDesign) -> Stage[_WalkTrial]:
        estimator = yield from self.estimator(design)
        pilot = yield from loop.trial(self._context, "walk design", estimator, coverage.LEAST_SAMPLES, is_answer=True)
        work = tuning.work_to_tolerance(pilot, estimator.tolerance(pilot.budget))
        return _WalkTrial(design, estimator.main.cost, math.inf if estimator.bounds.faults else work)


def _outputs_of(model: IntegralEquationModel, solution: PointFunction) -> Array:
    """Return what a coarse solution gives of each output by itself. An integral or a mean of it has to be sampled."""
    outputs = model.offsets.copy()
    for query in (query for query in model.queries if not query.atom):
        gain = solution(query.operator.variables) - query.operator.source
        (values,) = evaluate([gain], query.bindings(), len(query.points))
        np.add.at(outputs, query.output, query.weight * values[query.row])
    return outputs


def _steps_until(series: NeumannSeries, shares: tuple[float, ...]) -> Iterator[int]:
    """Yield the number of steps after which only each share of the series is left."""
    total = series.log_sum()
    beyond = replace(series, logs=series.logs[-1:]).log_sum()
    tails = np.logaddexp.accumulate([beyond, *series.logs[-2::-1]])[::-1]
    for goal in (total + math.log(share) for share in shares if math.isfinite(total)):
        yield int((tails > goal).sum() + max((tails[-1] - goal) / -series.slope, 0))


def _log_moment(moments: NeumannSeries, certain: int, survival: float) -> float:
    """Bound the logarithm of a total's root mean square, by Minkowski's inequality."""
    growth, steps = -math.log(survival) / 2, np.arange(len(moments.logs))
    return moments.log_sum(growth * (steps - certain).clip(0), growth)


def _merit(moments: NeumannSeries, certain: int, survival: float) -> float:
    """Return the logarithm of second moment times length."""
    return 2 * _log_moment(moments, certain, survival) + math.log(certain + 1 / (1 - survival))


def _best_survival(moments: NeumannSeries, certain: int, partial_sums: bool = True) -> float:
    """Choose a survival high enough for a fourth moment too. A walk that scores only at its end must often end."""
    least = math.exp(1.3 * min(moments.slope, -1e-3))
    least = max(least, 0.5) if certain else least
    # A series that ends at a horizon has no slope to go by, so its length counts too.
    nearest = min((1 - least) / 32, 1 / len(moments.logs))
    choices = (1 - np.geomspace(1 - least, nearest, 16)).clip(0.05).tolist()
    return float(min(choices, key=lambda p: _merit(moments, certain, p) - (0 if partial_sums else math.log(1 - p))))
