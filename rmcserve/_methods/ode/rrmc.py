"""Recursion in recursion (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs", section 3.2).

Problem class: any initial value problem. Stiff linear systems and boundary value problems go on to `green`.
With a control variate of degree p, the standard deviation has the order p + 1.5 in the step, so a half-width δ costs
δ^(-1/(p + 1.5)). A linear equation is solved without bias. For any other, a run at another step measures the bias.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmcserve._estimation import coverage, loop, stopping, tuning
from rmcserve._estimation.bias import Probe
from rmcserve._estimation.budget import LevelStats
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Sampler, Stage, Strategy
from rmcserve._graph.evaluation import Array
from rmcserve._methods.ode import borrowing, compiled, meshed_model, samplers
from rmcserve._methods.ode.mesh import MeshedSystem, TimeMesh, total_steps
from rmcserve._methods.ode.recursion import NO_CONTROL, RecursionScheme, stepped_tapes
from rmcserve._methods.ode.reference_path import with_reference_path
from rmcserve._methods.ode.rounding import RoundingPilot, measure_rounding
from rmcserve._methods.ode.stiffness import is_stiff
from rmcserve._methods.options import Options
from rmcserve._models.ode import DeterministicOde, RandomOde
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem


def compile_rrmc(problem: Problem, model: DeterministicOde | RandomOde, options: Options) -> CompiledEstimator:
    """Choose between steps and an exact linear part. What only some problems need is imported for those alone."""
    if isinstance(model, RandomOde):
        from rmcserve._methods.ode.random_ode import RandomOdeSampling

        sampling = RandomOdeSampling(problem, model, options)
        _check(sampling.program.meshed, options)
        return sampling.compiled("rrmc", sampling.stepped)
    model, meshed = meshed_model(model, options)
    if model.boundary or options["linear_part"] == "exact" or is_stiff(meshed, options):
        from rmcserve._methods.ode.green.refinement import compile_exact_linear_part

        return compile_exact_linear_part(problem, model, meshed, options)
    _check(meshed, options)
    unbiased = model.estimand_map.is_linear and meshed.nonlinearity is None
    return compiled("rrmc", model, meshed.describe(), unbiased, partial(_solve, meshed, model.estimand_map, options))


def _check(meshed: MeshedSystem, options: Options) -> None:
    scheme, step = RecursionScheme.of(options, 0), options["step"]
    steps = total_steps(meshed.fixed(step) if step else meshed.adapted(1))
    samplers.check_limits(meshed, scheme, steps * max(scheme.evaluations / RecursionScheme(0).evaluations, 1))


def _solve(meshed: MeshedSystem, estimand_map: EstimandMap, options: Options, context: Context) -> Strategy:
    run = _SteppedRun(context, (yield from with_reference_path(context, meshed)), estimand_map, options)
    yield from run.first_rounding_pilot()
    return (yield from (run.fixed(options["step"]) if options["step"] else run.adapted()))


@dataclass(frozen=True, kw_only=True, eq=False)
class _NonlinearEstimator(SingleLevel):
    """In a nonlinear equation, the noise of one step biases the next, and may swamp the solution."""

    pilot: RoundingPilot
    has_jumps: bool
    is_step_given: bool

    def residual_bias(self, base: LevelStats) -> Array | float:
        """A step across a jump has a bias that is too irregular for the probe to show."""
        return coverage.JUMP_BIAS * base.summary.deviation if self.has_jumps else 0.0

    def diagnose(self, assessment: loop.Assessment) -> Iterator[Diagnostic]:
        """A given step may be noisy merely because it is long, so then the pilot's samples are judged."""
        deviation = self.pilot.deviation if self.is_step_given else assessment.base.summary.deviation
        if (is_swamped := self.pilot.is_swamped(deviation)).any():
            message = (
                f"the smallest errors grow until they swamp {self.estimand_map.name_output(int(is_swamped.argmax()))},"
                " as in chaos or next to a blow-up; take a shorter range, or make the start random and ask for E[...]"
            )
            yield Diagnostic("sensitive", message, math.inf, is_severe=True)


class _SteppedRun:
    """The pilots and the main run of one solve."""

    def __init__(self, context: Context, meshed: MeshedSystem, estimand_map: EstimandMap, options: Options) -> None:
        self._context, self._meshed, self._estimand_map, self._step = context, meshed, estimand_map, options["step"]
        self._is_biased, self._safe = meshed.nonlinearity is not None, meshed.adapted(1)
        self._most = limits.STEPS / max(total_steps(self._safe), 1) / (1 + self._is_biased)
        self._scheme = RecursionScheme.of(options, samplers.default_degree(meshed))
        # With a control variate, the bias within a step is far below that between steps.
        if self._scheme.degree == NO_CONTROL and (factors := meshed.polynomial_degree) <= samplers.MOST_FACTORS:
            self._scheme = replace(self._scheme, factors=int(factors))
        self._tapes = stepped_tapes(samplers.dynamics_of(meshed), self._scheme)
        context.note(**self._scheme.details())

    def first_rounding_pilot(self) -> Stage[None]:
        """Near a singular point, the noise of the coarsest steps alone can carry a nonlinear solution into it."""
        first = min(self._context.kept("rounding", 1.0), max(self._most, 1))
        for factor in (1, 4, 16) if self._is_biased else ():
            with suppress(SolveError):
                return (yield from self._measure_rounding(first * factor))
        yield from self._measure_rounding(first)

    def fixed(self, step: float) -> Strategy:
        """Run at the user's step. The probe takes half of it."""
        self._context.note(step_chosen_by="the user")
        meshes = borrowing.fixed(self._context, self._meshed, step)
        estimator = self._probed(meshes, [mesh.doubled() for mesh in meshes], is_finer=True)
        return loop.solve(self._context, estimator)

    def adapted(self) -> Strategy:
        """Run on the steps that pilots choose, and halve them for as long as the bias alone passes the tolerance."""
        context, intervals = self._context, self._meshed.intervals
        context.note(step_chosen_by="pilot runs, so that the least number of samples meets the tolerance")
        if (coarse := borrowing.borrowed(context, "steps", intervals, self._safe)) is None:
            name, order = ("refinement", total_steps(self._safe)), self._scheme.order
            refinement = yield from tuning.refined(context, name, self._shortfall, self._measured_at, self._most, order)
            borrowing.lend(context, "steps", intervals, coarse := self._meshed.adapted(refinement))
        while True:
            meshes = [mesh.doubled(int(self._is_biased)) for mesh in coarse]
            estimator = self._probed(meshes, coarse, is_finer=False)
            termination, _ = yield from loop.run(context, estimator, ("steps", context.kept("halvings", 0)))
            if not termination.is_biased or context.is_frozen or 4 * total_steps(coarse) > limits.STEPS:
                return termination
            context.retune("halvings", context.tuning["halvings"] + 1)
            borrowing.lend(context, "steps", intervals, coarse := [mesh.doubled() for mesh in coarse])

    def _measure_rounding(self, refinement: float) -> Stage[None]:
        meshed, degree = self._meshed, max(samplers.default_degree(self._meshed), self._scheme.degree)
        self._rounding = yield from measure_rounding(self._context, meshed, self._estimand_map, degree, refinement)
        self._measured_at = refinement

    def _shortfall(self, refinement: float) -> Stage[float]:
        context, order = self._context, self._scheme.order
        meshes = [mesh.doubled(int(self._is_biased)) for mesh in self._meshed.adapted(refinement)]
        estimator = self._estimator(meshes)
        pilot = yield from loop.trial(context, "steps", estimator, tuning.PILOT_SAMPLES, not self._is_biased)
        allowed = stopping.tolerance(context.problem, pilot.budget, small=1e-6)
        if refinement > self._measured_at and (pilot.budget.rounding > 0.25 * allowed).any():
            # Rounding matters here, so it is measured on these steps and not extrapolated to them.
            yield from self._measure_rounding(refinement)
            context.retune("rounding", refinement)
            estimator = self._estimator(meshes)
            pilot = estimator.assess(pilot.terms)
        factor = tuning.shortfall_at_fewest(pilot, allowed) * (1.5 if self._is_biased else 1)
        # A few dominant samples mean that variance compounds from step to step.
        is_wild = any(diagnostic.samples > 16 * coverage.LEAST_SAMPLES for diagnostic in pilot.budget.diagnostics)
        if self._is_biased:
            # The probe's samples spread further, and must not be swamped either.
            spread = pilot.base.summary.deviation * 2**order
            is_wild |= bool((self._rounding.is_swamped(spread) & (spread > estimator.bounds.rounding)).any())
        # This shortfall at least halves the steps.
        return max(factor, 2 ** (order - 1)) if is_wild else factor

    def _sampler(self, meshes: Sequence[TimeMesh]) -> Sampler:
        return samplers.stepped_plan(self._meshed, self._tapes, meshes).sampler(self._estimand_map)

    def _estimator(self, meshes: Sequence[TimeMesh]) -> SingleLevel:
        steps, sizes = total_steps(meshes), np.concatenate([mesh.step_sizes[mesh.steps > 0] for mesh in meshes])
        self._context.note(steps_per_sample=steps)
        if steps:
            self._context.note(step=float(sizes.max()), smallest_step=float(sizes.min()))
        roulette, switches, is_given = self._scheme.roulette, self._meshed.switches, self._step is not None
        least = samplers.rare_path_samples(roulette, 2) / max(steps, 1)
        bounds = self._rounding.prior_bounds(steps, least, cross_check=is_given or roulette > 1)
        kind: Callable[..., SingleLevel] = SingleLevel
        if self._is_biased:
            has_jumps = any(switch.is_jump for switch in switches)
            kind = partial(_NonlinearEstimator, pilot=self._rounding, has_jumps=has_jumps, is_step_given=is_given)
            accuracy = coverage.SWITCH_ACCURACY if switches else 0.0
            bounds = replace(bounds, rounding=bounds.rounding + accuracy * self._rounding.size)
        advice = "a smaller step, or leave it out" if is_given else "a tighter tolerance, which makes the steps smaller"
        problem, main = self._context.problem, self._sampler(meshes)
        return kind(problem=problem, estimand_map=self._estimand_map, advice=f"try {advice}", main=main, bounds=bounds)

    def _probed(self, meshes: Sequence[TimeMesh], others: Sequence[TimeMesh], is_finer: bool) -> SingleLevel:
        """Add a run on the `others`, whose steps are half or twice as long, if there is a bias to measure."""
        estimator, scheme = self._estimator(meshes), self._scheme
        if not self._is_biased:
            return estimator
        gain = 0 if self._meshed.switches else coverage.NONLINEAR_ORDER_GAIN * (max(scheme.degree, 0) + 1)
        ratio = 2 ** (scheme.order + gain)
        probe = Probe(ratio / (ratio - 1), 0.25, False) if is_finer else Probe(1 / (ratio - 1), 1, False)
        return replace(estimator, mode="probed", probe=probe, probe_sampler=self._sampler(others))
