"""The methods `rrmc` and `rmc`: their options, their pilots, and their main run."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from rmcserve import _limits
from rmcserve._errors import ProblemError
from rmcserve._estimation import sequential, stopping
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.protocol import Draw, Strategy, Summary
from rmcserve._estimation.sequential import Estimator
from rmcserve._kinds import reading
from rmcserve._kinds.ode import samplers, sweeps
from rmcserve._kinds.ode.mesh import Mesh, Model
from rmcserve._kinds.ode.survey import Survey, run_survey
from rmcserve._kinds.ode.sweeps import NO_CONTROL, Scheme
from rmcserve._problem import Method, Problem, choice, number, whole_number

_OPTIONS = {"rrmc": ("step", "control", "roulette", "splitting"), "rmc": ("control", "roulette", "splitting")}
_HIGHEST_DEGREE = 8
_LATEST_ROULETTE = 2.0**-53
"""What is left of a path by then is below rounding, and ending it there is still unbiased."""
_LARGEST_SYSTEM_FOR_DEGREE_3 = 1000
_PILOT_SAMPLES = 256
_PILOT_ROUNDS = 8
_FASTEST_REFINEMENT = 16
"""From one pilot to the next. If time runs out, the last pilot is the answer."""


@dataclass(frozen=True)
class Options:
    method: str
    step: float | None
    degree: int | None
    roulette: float
    splitting: int

    def scheme(self, degree: int) -> Scheme:
        return Scheme(degree if self.degree is None else self.degree, self.roulette, self.splitting)


def read_options(method: Method) -> Options:
    name = reading.method_name(method, {"auto": _OPTIONS["rrmc"], **_OPTIONS})
    name, given = "rrmc" if name == "auto" else name, method.options

    def is_none(key: str) -> bool:
        return isinstance(given.get(key), str) and choice(given[key], f"method.{key}", ("none",)) == "none"

    degree = NO_CONTROL if is_none("control") else None
    if degree is None and "control" in given:
        degree = whole_number(given["control"], "method.control", 0, _HIGHEST_DEGREE)
    roulette = _LATEST_ROULETTE if is_none("roulette") else given.get("roulette", 1)
    return Options(
        method=name,
        step=reading.step_of(method),
        degree=degree,
        roulette=number(roulette, "method.roulette", "'none' or a rate above 1e-17 and below 1e6", 1e-17, 1e6),
        splitting=whole_number(given.get("splitting", 1), "method.splitting", 1, 16),
    )


def check_cost(model: Model, options: Options) -> None:
    limit = f"the limit is {_limits.STEPS:,}"
    steps = sum(leg.adapted(1).total for leg in model.legs)
    if steps > _limits.STEPS:
        rate = max(leg.rate.max(initial=0) for leg in model.legs)
        raise ProblemError(
            f"the equations are too stiff, or the range too long: rates of up to {rate:.2g} "
            f"need {steps:.2g} steps; {limit}",
            field="equations",
        )
    scheme = options.scheme(0)
    if options.method == "rmc":
        work = sum(samplers.scaled_roulette(scheme, leg).evaluations * len(leg.stops) for leg in model.legs)
    else:
        steps = sum(leg.fixed(options.step).total for leg in model.legs) if options.step else steps
        work = steps * max(scheme.evaluations / Scheme(0).evaluations, 1)
    if work > _limits.STEPS:
        raise ProblemError(f"with these options one sample takes {work:.2g} steps; {limit}", field="method")
    if (scheme.degree + 2) ** 2 * model.system.size() > 9 * _limits.COEFFICIENT_TERMS:
        raise ProblemError("this degree is too high for a system of this size", field="method.control")


def solve(problem: Problem, model: Model, options: Options, details: dict[str, Any]) -> Strategy:
    planner = _Planner(problem, model, options, details)
    found = yield from planner.survey()
    if options.step is not None:
        estimator = planner.fixed(found, options.step)
    else:
        estimator = yield from (planner.whole if options.method == "rmc" else planner.adapted)(found)
    # The main run has a stream of its own, whatever the pilots were.
    return (yield from sequential.sample(problem, replace(estimator, sampler=replace(estimator.sampler, stream=0))))


def _rare_path_samples(rate: float, deepest: int) -> float:
    """A path has k points with probability 1/(k! rate^k), and those up to k = rate carry the variance."""
    depth = min(math.ceil(rate), deepest)
    return 25 * math.factorial(depth) * rate**depth if rate > 1 else 0


class _Planner:
    def __init__(self, problem: Problem, model: Model, options: Options, details: dict[str, Any]) -> None:
        self.problem, self.model, self.options, self.details = problem, model, options, details
        self.streams = count(1)
        # Higher degrees sample faster, but their tapes take longer to build.
        self.degree = 3 if model.system.size() <= _LARGEST_SYSTEM_FOR_DEGREE_3 else 1

    def survey(self, refinement: float = 1) -> Generator[Draw, Summary, Survey]:
        return run_survey(self.model, max(self.degree, self.options.degree or 0), next(self.streams), refinement)

    def note(self, scheme: Scheme) -> None:
        control = "none" if scheme.degree == NO_CONTROL else scheme.degree
        roulette = "none" if scheme.roulette == _LATEST_ROULETTE else scheme.roulette
        self.details.update(control=control, roulette=roulette, splitting=scheme.splitting)

    @cached_property
    def sweep(self) -> sweeps.Sweep:
        self.note(self.options.scheme(self.degree))
        return sweeps.stepping(samplers.dynamics_of(self.model), self.options.scheme(self.degree))

    def stepping(self, found: Survey, meshes: Sequence[Mesh], advice: str) -> Estimator:
        sampler = samplers.stepping_sampler(self.model, self.sweep, meshes, next(self.streams))
        steps, sizes = sum(mesh.total for mesh in meshes), [mesh.step_range() for mesh in meshes if mesh.total]
        self.details["steps_per_sample"] = steps
        if sizes:
            self.details.update(step=max(size[1] for size in sizes), smallest_step=min(size[0] for size in sizes))
        is_safe = self.options.step is None and self.options.roulette <= 1
        known = found.foreknowledge(steps, cross_check=not is_safe)
        known = replace(known, least_samples=_rare_path_samples(self.options.roulette, 2) / max(steps, 1))
        return Estimator(sampler, self.model.readout, known, self.problem.confidence, advice)

    def fixed(self, found: Survey, step: float) -> Estimator:
        self.details["step_chosen_by"] = "the user"
        meshes = [leg.fixed(step) for leg in self.model.legs]
        return self.stepping(found, meshes, "try a smaller step, or leave it out")

    def adapted(self, found: Survey) -> Generator[Draw, Summary, Estimator]:
        """Refines the steps until the least number of samples should do: smaller steps beat more samples."""
        self.details["step_chosen_by"] = "pilot runs, so that the least number of samples meets the tolerance"
        refinement, most = 1.0, _limits.STEPS / max(found.steps, 1)
        for _ in range(_PILOT_ROUNDS):
            meshes = [leg.adapted(refinement) for leg in self.model.legs]
            pilot = self.stepping(found, meshes, "try a tighter tolerance, which makes the steps smaller")
            summary = yield Draw(pilot.sampler, _PILOT_SAMPLES, pilot.assess)
            trial = pilot.assess(summary)
            allowed = stopping.tolerance(self.problem, trial, small=1e-6)
            if refinement > 1 and (trial.rounding > 0.25 * allowed).any():
                # Rounding matters here, so it is measured on these steps and not extrapolated to them.
                found = yield from self.survey(refinement)
                pilot = self.stepping(found, meshes, pilot.advice)
                trial = pilot.assess(summary)
            factor = stopping.shortfall(trial, allowed) * math.sqrt(_PILOT_SAMPLES / LEAST_SAMPLES)
            # A few dominant samples mean that variance compounds from step to step.
            is_wild = any(doubt.samples > 16 * LEAST_SAMPLES for doubt in trial.doubts)
            if (factor <= 0.8 and not is_wild) or refinement >= most:
                break
            growth = max((2 * factor) ** (1 / self.sweep.scheme.order), 2 if is_wild else 1.3)
            refinement = min(refinement * min(growth, _FASTEST_REFINEMENT), most)
        return pilot

    def whole(self, found: Survey) -> Generator[Draw, Summary, Estimator]:
        """Unless it is given, takes the control variate with the least variance times cost on a pilot."""
        degrees = sorted({NO_CONTROL, 1, self.degree}) if self.options.degree is None else [self.options.degree]
        candidates = []
        for scheme in map(self.options.scheme, degrees):
            sampler, merit = samplers.whole_sampler(self.model, scheme, next(self.streams)), 0.0
            if len(degrees) > 1:
                pilot = yield Draw(sampler, 16 * _PILOT_SAMPLES)
                worst = np.where(found.size > 0, pilot.deviation / found.size, 0.0).max()
                merit = worst * math.sqrt(sampler.cost) if np.isfinite(pilot.mean).all() else math.inf
            candidates.append((merit, scheme, sampler))
        _, scheme, sampler = min(candidates, key=lambda candidate: candidate[0])
        self.note(scheme)
        rate = max((samplers.scaled_roulette(scheme, leg).roulette for leg in self.model.legs), default=1)
        known = replace(found.foreknowledge(0, cross_check=True), least_samples=_rare_path_samples(rate, 12))
        advice = "plain recursion suits short ranges only, so try the method rrmc"
        return Estimator(sampler, self.model.readout, known, self.problem.confidence, advice)
