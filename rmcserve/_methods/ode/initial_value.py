"""The methods `rrmc` and `rmc` for initial value problems: their pilots, and their main run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from rmcserve._estimation import sequential, stopping
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Diagnostic, SampleRequest, Stage, Strategy
from rmcserve._estimation.sequential import Estimator, Probe
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.operations import JUMPS
from rmcserve._graph.products import demands
from rmcserve._methods.ode import branching, recursion, samplers
from rmcserve._methods.ode.mesh import MeshedSystem, TimeMesh
from rmcserve._methods.ode.options import OdeOptions, described
from rmcserve._methods.ode.recursion import NO_CONTROL, RecursionScheme
from rmcserve._methods.ode.reference_path import with_reference_path
from rmcserve._methods.ode.rounding import RoundingPilot, measure_rounding
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem

_LARGEST_SYSTEM_FOR_DEGREE_3 = 1000
_MOST_FACTORS = 8
_LOWER = "lower the rate of the roulette"
_PILOT_SAMPLES = 256
_PILOT_ROUNDS = 8
_FASTEST_REFINEMENT = 16
"""From one pilot to the next. If time runs out, the last pilot is the answer."""
_SWITCH_ACCURACY = 3e-11
"""Of the solution's size: what a step across a switch may add with no variance to show it."""
_SWAMPED = 0.02
"""A nonlinear solution whose samples spread by more than this share of its size may have forgotten its start."""


def default_degree(meshed: MeshedSystem) -> int:
    """Higher degrees sample faster, but their tapes take longer to build."""
    return 3 if meshed.system.size() <= _LARGEST_SYSTEM_FOR_DEGREE_3 else 1


def polynomial_degree(meshed: MeshedSystem) -> float:
    rests = [row.rest for row in meshed.system.slopes]
    needed = demands(rests, meshed.system.states)
    return max(needed.get(rest, 1) for rest in rests)


def check(meshed: MeshedSystem, options: OdeOptions) -> None:
    """Refuses what the method cannot do, or not within the limits."""
    if options.method == "rmc" and meshed.nonlinearity:
        if meshed.system.sources or polynomial_degree(meshed) > _MOST_FACTORS:
            wanted = "linear" if meshed.system.sources else f"a polynomial of degree {_MOST_FACTORS} at most"
            raise meshed.nonlinearity.error(f"rmc needs the right-hand side to be {wanted} in the unknowns; use rrmc")
        if span := meshed.system.nonlinearity(meshed.observations.rows):
            raise span.error("rmc cannot estimate the highest derivative of a nonlinear equation; use rrmc")
    limit = f"the limit is {limits.STEPS:,}"
    steps = sum(interval.adapted(1).total for interval in meshed.intervals)
    if steps > limits.STEPS:
        rate = max(interval.rate.max(initial=0) for interval in meshed.intervals)
        raise ProblemError(
            f"the equations are too stiff, or the range too long: rates of up to {rate:.2g} "
            f"need {steps:.2g} steps; {limit}",
            field="equations",
        )
    scheme = options.scheme(0)
    if options.method == "rmc":
        scheme = replace(scheme, factors=int(polynomial_degree(meshed)))
        work = sum(
            samplers.scaled_roulette(scheme, interval).evaluations * len(interval.stops)
            for interval in meshed.intervals
        )
    else:
        steps = sum(interval.fixed(options.step).total for interval in meshed.intervals) if options.step else steps
        work = steps * max(scheme.evaluations / RecursionScheme(0).evaluations, 1)
    if work > limits.STEPS:
        raise ProblemError(f"with these options one sample takes {work:.2g} steps; {limit}", field="method")
    if (scheme.degree + 2) ** 2 * meshed.system.size() > 9 * limits.COEFFICIENT_TERMS:
        raise ProblemError("this degree is too high for a system of this size", field="method.control")


def solve(
    problem: Problem, meshed: MeshedSystem, estimand_map: EstimandMap, options: OdeOptions, details: dict[str, Any]
) -> Strategy:
    meshed = yield from with_reference_path(meshed)
    return (yield from _InitialValueTuner(problem, meshed, estimand_map, options, details).run())


def _rare_path_samples(rate: float, deepest: int) -> float:
    """A path has k points with probability 1/(k! rate^k), and those up to k = rate carry the variance."""
    depth = min(math.ceil(rate), deepest)
    return 25 * math.factorial(depth) * rate**depth if rate > 1 else 0


class _InitialValueTuner:
    def __init__(
        self,
        problem: Problem,
        meshed: MeshedSystem,
        estimand_map: EstimandMap,
        options: OdeOptions,
        details: dict[str, Any],
    ) -> None:
        self.problem, self.meshed, self.estimand_map, self.options, self.details = (
            problem,
            meshed,
            estimand_map,
            options,
            details,
        )
        self.streams, self.degree = count(1), default_degree(meshed)
        self.is_biased = meshed.nonlinearity is not None and options.method == "rrmc"

    def run(self) -> Strategy:
        if self.options.method == "rmc":
            return (yield from self.sample((yield from self.whole()), stream=0))
        rounding_pilot, refinement = yield from self.first_rounding_pilot()
        if self.options.step is not None:
            return (yield from self.sample(self.fixed(rounding_pilot, self.options.step), stream=0))
        # The main run has a stream of its own, whatever the pilots were.
        stream = 0
        while True:
            estimator, refinement = yield from self.adapted(rounding_pilot, refinement)
            termination = yield from self.sample(estimator, stream)
            is_too_coarse = any(warning.code == "step_too_large" for warning in termination.warnings)
            if not is_too_coarse or 4 * refinement * rounding_pilot.steps > limits.STEPS:
                return termination
            refinement, stream = 2 * refinement, next(self.streams)

    def sample(self, estimator: Estimator, stream: int) -> Strategy:
        return sequential.sample(self.problem, replace(estimator, sampler=replace(estimator.sampler, stream=stream)))

    def first_rounding_pilot(self) -> Stage[tuple[RoundingPilot, float]]:
        """Near a singular point, the noise of the coarsest steps alone can carry a nonlinear solution into it."""
        for refinement in (1.0, 4.0, 16.0) if self.is_biased else ():
            with suppress(SolveError):
                return (yield from self.rounding_pilot(refinement)), refinement
        return (yield from self.rounding_pilot(1)), 1.0

    def rounding_pilot(self, refinement: float) -> Stage[RoundingPilot]:
        degree = max(self.degree, self.options.degree or 0)
        return measure_rounding(self.meshed, self.estimand_map, degree, next(self.streams), refinement)

    @cached_property
    def tapes(self) -> recursion.RecursionTapes:
        scheme, factors = self.options.scheme(self.degree), polynomial_degree(self.meshed)
        # With a control variate, the bias within a step is far below that between steps.
        if scheme.degree == NO_CONTROL and factors <= _MOST_FACTORS:
            scheme = replace(scheme, factors=int(factors))
        self.details.update(described(scheme))
        return recursion.stepped_tapes(samplers.dynamics_of(self.meshed), scheme)

    def stepping(self, rounding_pilot: RoundingPilot, meshes: Sequence[TimeMesh], advice: str) -> Estimator:
        sampler = samplers.stepped_plan(self.meshed, self.tapes, meshes).sampler(self.estimand_map, next(self.streams))
        steps, sizes = sum(mesh.total for mesh in meshes), [mesh.step_range() for mesh in meshes if mesh.total]
        self.details["steps_per_sample"] = steps
        if sizes:
            self.details.update(step=max(size[1] for size in sizes), smallest_step=min(size[0] for size in sizes))
        roulette = self.tapes.scheme.roulette
        known = rounding_pilot.foreknowledge(steps, cross_check=self.options.step is not None or roulette > 1)
        known = replace(known, least_samples=_rare_path_samples(roulette, 2) / max(steps, 1), rare_advice=_LOWER)
        # The step that crosses a jump is as biased as it is noisy, however small it is.
        hidden = float(self.is_biased and not self.meshed.switches.isdisjoint(JUMPS))
        if self.is_biased and self.meshed.switches:
            known = replace(known, rounding=known.rounding + _SWITCH_ACCURACY * rounding_pilot.size)
        return Estimator(sampler, self.estimand_map, known, self.problem.confidence, advice, hidden_bias=hidden)

    def probed(self, estimator: Estimator, meshes: Sequence[TimeMesh], is_finer: bool, swamped: Flags) -> Estimator:
        """With a run on `meshes`, whose steps are half or twice as long, to measure the bias.

        Its order is twice the scheme's. It is taken as less, and for a rough right-hand side as the scheme's own.
        """
        if not self.is_biased:
            return estimator
        scheme = self.tapes.scheme
        ratio = 2 ** (scheme.order + (0 if self.meshed.switches else (max(scheme.degree, 0) + 1) / 2))
        sampler = samplers.stepped_plan(self.meshed, self.tapes, meshes).sampler(self.estimand_map, next(self.streams))
        probe = Probe(sampler, ratio / (ratio - 1), 0.25) if is_finer else Probe(sampler, 1 / (ratio - 1), 1)
        known = estimator.known
        if swamped.any():
            message = (
                f"the smallest errors grow until they swamp {self.estimand_map.name_output(int(swamped.argmax()))},"
                " as in chaos or next to a blow-up; take a shorter range, or make the start random and ask for E[...]"
            )
            known = replace(known, faults=(Diagnostic("sensitive", message, math.inf, is_severe=True),))
        return replace(estimator, known=known, probe=probe)

    def swamped(self, rounding_pilot: RoundingPilot, deviation: Array) -> Flags:
        return (deviation > _SWAMPED * rounding_pilot.size) & self.is_biased

    def fixed(self, rounding_pilot: RoundingPilot, step: float) -> Estimator:
        self.details["step_chosen_by"] = "the user"
        meshes = [interval.fixed(step) for interval in self.meshed.intervals]
        estimator = self.stepping(rounding_pilot, meshes, "try a smaller step, or leave it out")
        return self.probed(
            estimator, [mesh.doubled() for mesh in meshes], True, self.swamped(rounding_pilot, rounding_pilot.deviation)
        )

    def adapted(self, rounding_pilot: RoundingPilot, refinement: float) -> Stage[tuple[Estimator, float]]:
        """Refines the steps until the least number of samples should do: smaller steps beat more samples."""
        self.details["step_chosen_by"] = "pilot runs, so that the least number of samples meets the tolerance"
        most = limits.STEPS / max(rounding_pilot.steps, 1) / (1 + self.is_biased)
        for _ in range(_PILOT_ROUNDS):
            coarse = [interval.adapted(refinement) for interval in self.meshed.intervals]
            meshes = [mesh.doubled(int(self.is_biased)) for mesh in coarse]
            pilot = self.stepping(rounding_pilot, meshes, "try a tighter tolerance, which makes the steps smaller")
            summary = yield SampleRequest(pilot.sampler, _PILOT_SAMPLES, None if self.is_biased else pilot.assess)
            trial = pilot.assess(summary)
            allowed = stopping.tolerance(self.problem, trial, small=1e-6)
            if refinement > 1 and (trial.rounding > 0.25 * allowed).any():
                # Rounding matters here, so it is measured on these steps and not extrapolated to them.
                rounding_pilot = yield from self.rounding_pilot(refinement)
                pilot = self.stepping(rounding_pilot, meshes, pilot.advice)
                trial = pilot.assess(summary)
            factor = stopping.shortfall(trial, allowed) * math.sqrt(_PILOT_SAMPLES / LEAST_SAMPLES)
            factor *= 1.5 if self.is_biased else 1
            # A few dominant samples mean that variance compounds from step to step.
            is_wild = any(diagnostic.samples > 16 * LEAST_SAMPLES for diagnostic in trial.doubts)
            # The probe's samples spread further, and must not be swamped either.
            spread = summary.deviation * 2**self.tapes.scheme.order
            is_wild |= bool(self.swamped(rounding_pilot, np.where(spread > pilot.known.rounding, spread, 0)).any())
            if (factor <= 0.8 and not is_wild) or refinement >= most:
                break
            growth = max((2 * factor) ** (1 / self.tapes.scheme.order), 2 if is_wild else 1.3)
            refinement = min(refinement * min(growth, _FASTEST_REFINEMENT), most)
        return self.probed(pilot, coarse, False, self.swamped(rounding_pilot, summary.deviation)), refinement

    def whole(self) -> Stage[Estimator]:
        """Unless it is given, takes the control variate with the least variance times cost on a pilot."""
        degrees = sorted({NO_CONTROL, 1, self.degree}) if self.options.degree is None else [self.options.degree]
        schemes = [replace(self.options.scheme(each), factors=int(polynomial_degree(self.meshed))) for each in degrees]
        if self.meshed.nonlinearity:
            schemes = yield from self.with_variance(schemes)
        rounding_pilot = yield from self.rounding_pilot(1)
        candidates = []
        for scheme in schemes:
            sampler, merit = (
                samplers.plain_plan(self.meshed, scheme).sampler(self.estimand_map, next(self.streams)),
                0.0,
            )
            if len(schemes) > 1:
                pilot = yield SampleRequest(sampler, 16 * _PILOT_SAMPLES)
                worst = np.where(rounding_pilot.size > 0, pilot.deviation / rounding_pilot.size, 0.0).max()
                merit = worst * math.sqrt(sampler.cost) if np.isfinite(pilot.mean).all() else math.inf
            candidates.append((merit, scheme, sampler))
        _, scheme, sampler = min(candidates, key=lambda candidate: candidate[0])
        self.details.update(described(scheme))
        rate = max(
            (samplers.scaled_roulette(scheme, interval).roulette for interval in self.meshed.intervals), default=1
        )
        known = replace(
            rounding_pilot.foreknowledge(0, cross_check=True),
            least_samples=_rare_path_samples(rate, 12),
            rare_advice=_LOWER,
        )
        advice = "plain recursion suits short ranges only, so try the method rrmc"
        return Estimator(sampler, self.estimand_map, known, self.problem.confidence, advice)

    def with_variance(self, schemes: Sequence[RecursionScheme]) -> Stage[list[RecursionScheme]]:
        kept, horizons = [], []
        for scheme in schemes:
            for interval in self.meshed.intervals:
                tapes = samplers.plain_tapes_on(self.meshed, scheme, interval)
                if (share := (yield from branching.horizon(tapes))) is not None:
                    starts = interval.importance_cells()[0]
                    place = np.interp(share, np.linspace(0, 1, len(starts) + 1), [*starts, interval.edges[-1]])
                    horizons.append((share, interval.direction * place))
                    break
            else:
                kept.append(scheme)
        if not kept:
            where = f"{self.meshed.system.time.label} = {max(horizons)[1]:.3g}"
            raise SolveError(f"over this range, branching recursion has no variance beyond about {where}; use rrmc")
        return kept
