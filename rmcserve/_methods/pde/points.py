"""Solves at the query points: a pilot sizes the walks, and levels bring the error and the bias within the tolerance."""

import math
import sys
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from rmcserve._analysis.gains import Gain
from rmcserve._estimation import coverage, loop, stopping
from rmcserve._estimation.bias import Probe
from rmcserve._estimation.budget import LevelStats, Term
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.findings import Findings, unresolved, unseen_branches
from rmcserve._estimation.intervals import Diagnostic, ErrorBudget
from rmcserve._estimation.loop import Assessment
from rmcserve._estimation.multilevel import Mode, MultilevelEstimator
from rmcserve._estimation.protocol import Sampler, Stage, Strategy
from rmcserve._geometry.shapes import Ball, Faceted, primitives
from rmcserve._graph.evaluation import Array
from rmcserve._methods.options import Options
from rmcserve._methods.pde.features import PdeFeatures
from rmcserve._methods.pde.gobet_menozzi import GobetMenozzi
from rmcserve._methods.pde.score_bounds import proven_range, score_range, score_weight
from rmcserve._methods.pde.walk import PdeWalk
from rmcserve._methods.registry import refuse_on_gpu
from rmcserve._models import reading
from rmcserve._models.pde.equation import signs
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem.errors import ProblemError, counted
from rmcserve._problem.keys import Problem
from rmcserve._processes import stopped
from rmcserve._processes.stopped import CAPPED, ESCAPED, TIMES
from rmcserve._result.details import Details
from rmcserve._result.result import ResultWarning

_PILOT_WALKS, _PILOT_LANES, _PILOT_STEPS = 512, 256, 16.0
_SCOUTS = 16
_REMEDY = "write the solution as w*v, for a positive function w that rises as the solution does, and solve for v"


def compile_model(
    problem: Problem, model: PdeModel, method: str, is_exact: bool, solve: Callable[[Context], Strategy]
) -> CompiledEstimator:
    """Wrap a method's strategy with what all results of PDEs have."""
    if any(isinstance(part, Faceted) for part in primitives(model.domain.shape)):
        refuse_on_gpu(problem, "a domain with a polygon or a mesh")
    PdeFeatures(model).refuse_poles()

    def strategy(context: Context) -> Strategy:
        context.note(variables=[symbol.label for symbol in model.space.x])
        return solve(context)

    warnings = [*reading.unused(model.space.vocabulary), *model.warnings]
    is_unbiased = is_exact and model.estimand_map.is_linear
    return CompiledEstimator(method, is_unbiased, model.estimands, model.describe(), warnings, strategy)


def compile_walk(problem: Problem, method: str, walk: PdeWalk, options: Options) -> CompiledEstimator:
    """Compile a method that walks from each query point."""
    if (walk.query_points.axes >= 0).any() and not walk.has_derivatives:
        message = "a derivative of the solution needs the method spheres; or estimate a difference quotient instead"
        raise ProblemError(message, field="estimate")
    is_exact = walk.is_exact or not len(walk.query_points)
    return compile_model(problem, walk.model, method, is_exact, partial(_solve, walk, options["points"]))


def _solve(walk: PdeWalk, points: str | None, context: Context) -> Strategy:
    return (yield from (yield from WalkPilot.of(context, walk)).solve(context, points))


def explain_failure(model: PdeModel) -> str:
    """Say why a walk was not finite, by looking further and further from the query points."""
    domain, space = model.domain, model.space
    for scale in np.geomspace(1e-3, 1e3, 13) * (domain.size or 1):
        cloud = domain.scattered(domain.interior[:64], scale, 32)
        inside = cloud[domain.distances(cloud) > 0]
        for _, message in model.faults(inside, domain.closest_points(cloud) if domain.has_walls else cloud[:0]):
            return f"{message}, where walks may go"
        if (is_negative := signs(model.equation, domain, inside)[0]).any():
            place = space.describe(inside, is_negative.argmax())
            return f"the diffusion is negative at {place}, so the equation is not elliptic there; give a domain"
    return "a walk overflowed or met an undefined value; the solution may not exist"


@dataclass(frozen=True, kw_only=True, eq=False)
class WalkEstimator(MultilevelEstimator):
    """The levels of a walk. With the defaults, it is a pilot."""

    walk: PdeWalk
    ranges: Array
    """Each output's scores lie in a range of this width, which is infinite if it is not known."""
    steps: float = _PILOT_STEPS
    """A walk at level 0 takes about so many steps."""
    walks: float = 0.0
    """The tolerance will take about so many walks."""
    wants_sobol: bool = False
    findings: Findings = field(default_factory=Findings)
    weights: Array | float = 1.0
    """By output, the most that a walk's score changes for each unit by which the data change."""
    is_stuck: bool = False
    """This says that so many walks are capped that their bias is not worth measuring."""

    @property
    def structure(self) -> Hashable:
        """Counts make sense only for the same walk from as many points."""
        return type(self.walk).__name__, self.mode, len(self.walk.query_points)

    def sampler(self, term: Term) -> Sampler:
        """Lower one level, or its difference from the level below."""
        walk, level, is_base = self.walk, term.level, term.role == "base"
        lanes = 4096 if is_base and self.steps * walk.growth(level) <= 200 else 1024
        if is_base or walk.has_levels:
            # Each correction needs about half the walks of the one before.
            lanes = stopped.batch_for(self.walks / (1 if is_base else 2**level), lanes) if self.walks else _PILOT_LANES
        levels = [level, level - 1] if term.is_difference else [level]
        return stopped.sampler(walk, levels, self.steps, self.estimand_map.pairs, lanes, self.wants_sobol and is_base)

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """A walk that never came up may differ by the whole range of the scores."""
        walk, level, ranges = self.walk, stats.term.level, self.ranges
        is_constant, decoupling = (ranges == 0) | walk.may_be_constant, walk.decoupling_probability(level)
        prior = PriorBounds.of_ranges(base.summary, stats is base, is_constant, np.isfinite(ranges), ranges, decoupling)
        rounding = sys.float_info.epsilon * (16 + self.steps * walk.growth(level))
        heights = np.array([gain.height for gain in self._unseen_gains(base)]) * (1 if stats is base else decoupling)
        return replace(
            prior,
            relative_rounding=rounding + coverage.RETURN_CHANCE * walk.can_escape,
            unseen=np.maximum(prior.unseen, np.where(np.isfinite(heights), heights, 0)),
            is_bounded=lambda output: math.isfinite(ranges[output]),
            remedy=_REMEDY,
        )

    def _unseen_gains(self, base: LevelStats) -> list[Gain]:
        """By output, what a walk could gain on the branches of the data that so few walks may have missed."""
        height, side = self.findings.unseen(base.count)
        weights = np.broadcast_to(self.weights, len(self.ranges)).tolist()
        return [Gain(height * weight, side) if height and weight else Gain() for weight in weights]

    def residual_bias(self, base: LevelStats) -> Array | float:
        """A capped walk could have had any score in the range."""
        share = self._scores(base)[CAPPED]
        return np.nan_to_num(share * (self.ranges + np.abs(base.summary.mean)), posinf=0.0) if share else 0.0

    def diagnose(self, assessment: Assessment) -> Iterator[Diagnostic]:
        """A capped walk takes the nearest wall's value, though it may be bound for infinity and worth 0."""
        yield from self.findings.diagnostics(assessment.base.count, self.estimand_map.outputs)
        yield from unresolved(self.walk.unresolved)
        if self.findings.branches:
            yield from unseen_branches(self._unseen_gains(assessment.base), True, assessment, self.problem.confidence)
        share = max(self._scores(stats)[CAPPED] for stats in self.summed(assessment.terms))
        stake = self.ranges.max() + np.abs(assessment.base.summary.mean).max()
        if self.is_stuck or (share and share * stake > coverage.MOST_CAPPED_SHARE * assessment.budget.half_width.min()):
            yield Diagnostic("capped_walks", self._capped_message(assessment), math.inf, is_severe=True)

    def answer(self, assessment: Assessment) -> ErrorBudget:
        """A solution stays within the range of its data, as the chance to leave by one wall does within [0, 1]."""
        return replace(assessment.budget, ranges=self._value_ranges)

    @cached_property
    def _value_ranges(self) -> Array | None:
        ranges = proven_range(self.walk.query_points, self.walk.model)
        return None if ranges is None else self.estimand_map.ranges_of_values(ranges)

    def describe_level(self, level: int) -> Details:
        """Return the step or the shell."""
        return self.walk.describe(level)

    def describe(self, assessment: Assessment) -> Details:
        """Also count the walks, and give their mean exit time."""
        walk, base, details = self.walk, assessment.base, super().describe(assessment)
        details["walks"], details["capped_walks"] = base.count * len(walk.query_points), self._capped(assessment)
        details["escaped_walks"] = round(self._scores(base)[ESCAPED] * base.count)
        if walk.is_timed and len(walk.query_points):
            time = sum(self._scores(stats)[TIMES:].mean() for stats in self.summed(assessment.terms))
            details["mean_exit_time"] = float(time) if walk.has_finite_time else None
        return details

    def explain_failure(self, term: Term, output: int) -> str:
        """Name the coefficient or the condition that was not finite."""
        return explain_failure(self.walk.model)

    def solve(self, context: Context) -> Strategy:
        """Run the stopping loop, and warn of the walks that never reached a wall."""
        termination, assessment = yield from loop.run(context, self)
        details, warnings = self.describe(assessment), list(termination.warnings)
        if details["capped_walks"] and termination.status != "unreliable":
            message = f"{self._capped_message(assessment)}. They are few, and the interval allows for them"
            warnings.append(ResultWarning("capped_walks", message))
        if escaped := details["escaped_walks"]:
            message = f"{escaped:,} of {details['walks']:,} walks went to infinity, where the solution is taken as 0"
            warnings.append(ResultWarning("escaped_walks", message))
        return replace(termination, warnings=warnings)

    def _scores(self, stats: LevelStats) -> Array:
        """Return the means of the outputs after those that the estimates read, but for the doubts."""
        outputs = self.estimand_map.outputs
        return stats.whole.mean[outputs : -outputs if self.has_margins and stats.term.is_difference else None]

    def _capped(self, assessment: Assessment) -> int:
        return math.ceil(sum(self._scores(each)[CAPPED] * each.count for each in self.summed(assessment.terms)) - 1e-6)

    def _capped_message(self, assessment: Assessment) -> str:
        cause = "a drift may trap them" if self.walk.model.domain.is_bounded else "bound the domain"
        walks = counted(self._capped(assessment), "walk")
        return f"{walks} had not reached the boundary at the limit on steps; {cause}"


@dataclass(frozen=True)
class WalkPilot:
    """What a few hundred walks at level 0 have shown."""

    estimator: WalkEstimator
    relative_tolerance: float
    """This is the least tolerance of an output, in standard deviations of one sample."""
    times: Array
    """These are the mean exit times."""

    @classmethod
    def of(cls, context: Context, walk: PdeWalk) -> Stage["WalkPilot"]:
        """Run the pilot. Every run does, since the exit times and the capped walks bear on the interval."""
        problem, estimand_map, count = context.problem, walk.model.estimand_map, max(len(walk.query_points), 1)
        unknown = np.full(estimand_map.outputs, math.inf)
        advice = "the data may have a pole, or grow too fast"
        estimator = WalkEstimator(problem=problem, estimand_map=estimand_map, advice=advice, walk=walk, ranges=unknown)
        trial = yield from loop.trial(context, "pilot", estimator, max(_PILOT_WALKS // count, 32))
        allowed = estimand_map.room_of_outputs(stopping.tolerance(problem, trial.budget), trial.means)
        relative = np.nan_to_num(allowed / trial.means.deviation, nan=1.0).clip(1e-12).min(initial=1.0)
        relative = problem.samples**-0.5 if problem.samples else context.kept("relative tolerance", float(relative))
        summary, scores = trial.base.whole, trial.base.whole.mean[estimand_map.outputs :]
        steps, is_stuck = summary.steps / summary.count / count, bool(scores[CAPPED] * summary.count > 2)
        return cls(replace(estimator, steps=steps, walks=relative**-2, is_stuck=is_stuck), relative, scores[TIMES:])

    @property
    def cost(self) -> float:
        """This is roughly the cost of reaching the tolerance, in additions."""
        walk, samples = self.estimator.walk, np.clip(16 * self.estimator.walks, 4 * coverage.LEAST_SAMPLES, 1e30)
        each = stopped.WalkTapes(walk, [0]).cost(self.estimator.steps) * len(walk.query_points)
        return float(samples * each * walk.cost_factor)

    def solve(self, context: Context, points: str | None = None) -> Strategy:
        """Sample to the tolerance, on the kind of `points` that the user asked for or else that suits the walk."""
        pilot, walk = self.estimator, self.estimator.walk.tuned(context, self.relative_tolerance)
        model, query_points = walk.model, walk.query_points
        longest = (yield from self._longest_time(context)) if len(query_points) else 0.0
        width = score_range(model, longest, walk.follows_pulses) if len(query_points) else 0.0
        ranges = query_points.by_output(np.maximum(walk.gains, 1e-300) * width)
        mode: Mode = "probed" if walk.is_fixed else "multi" if walk.has_levels else "single"
        mode = "exact" if walk.is_exact or pilot.is_stuck or not len(query_points) else mode
        may_grow = model.equation.potential.value != 0 and not np.isfinite(ranges).all()
        growth = "a positive potential may be too near the lowest eigenvalue of the domain, or past it"
        # Euler's first steps are too short for Sobol points to matter much.
        wants_sobol = points == "sobol" if points else walk.is_exact or walk.prefers_sobol
        # Sobol points shrink the sampling error but not the probe's noise, so the probe then needs more samples.
        probe = Probe.correction(walk.least_order)
        probe = replace(probe, share=probe.share * (4 if wants_sobol and walk.prefers_sobol else 1))
        findings = Findings() if np.isfinite(ranges).all() else PdeFeatures(model).findings(walk.follows_pulses)
        estimator = replace(
            pilot,
            advice=growth if may_grow else pilot.advice,
            mode=mode,
            probe=probe if mode == "probed" else None,
            least_level=context.kept("least level", walk.least_level, lambda kept: abs(kept - walk.least_level) <= 1),
            highest_level=walk.highest_level,
            weak_orders=(walk.least_order, coverage.SMOOTH_ORDER),
            variance_orders=walk.variance_order,
            has_margins=bool(walk.margins),
            is_checked=walk.has_time_steps,
            bias_share=walk.bias_share,
            walk=walk,
            ranges=ranges,
            findings=findings,
            weights=query_points.by_output(walk.gains * score_weight(model, longest)) if findings.branches else 1.0,
            wants_sobol=wants_sobol,
        )
        return (yield from estimator.solve(context))

    def _longest_time(self, context: Context) -> Stage[float]:
        """Estimate the greatest mean exit time. A drift can trap walks in a remote place, so scouts start all over."""
        model = self.estimator.walk.model
        domain, longest = model.domain, float((model.query_points.horizons if model.is_parabolic else self.times).max())
        if math.isinf(domain.inradius):
            potential = model.equation.potential.value or 0
            return longest if model.is_parabolic else -1 / potential if potential < 0 else math.inf
        (traces,) = domain.values([model.equation.trace], domain.interior)
        if not model.equation.has_drift and traces.min() > 0.25 * traces.max():
            # The times to leave a slab as deep as the domain, and a ball around it.
            outradius = domain.inradius if isinstance(domain.shape, Ball) else domain.size / 2
            square = min(len(domain.x) * domain.inradius**2, outradius**2 if domain.is_bounded else math.inf)
            across = square / float(traces.min())
            return min(longest, across) if model.is_parabolic else max(longest, across)
        if model.is_parabolic or model.equation.source.value == 0:
            return longest or 1.0
        scouts = QueryPoints.at(model, domain.interior.thinned(_SCOUTS))
        sampler = stopped.sampler(GobetMenozzi(model, scouts), [0], _PILOT_STEPS, most_lanes=_PILOT_LANES)
        summary = yield from context.pilot("scouts", sampler, _PILOT_WALKS // _SCOUTS, lambda _: explain_failure(model))
        return max(longest, float(summary.mean[len(scouts) + TIMES :].max()))
