"""Ordinary differential equations, by recursive Monte Carlo.

initial_value        rrmc and rmc; `branching` finds where polynomials have a variance
green                rrmc with an exact linear part, for boundary value problems and where `stiffness` chooses it
boundary_value       rmc and coupled_splitting for boundary value problems
random_ode, records  random parameters; `shooting` brings their boundary value problems to initial values
mesh                 steps that respect the coefficients' features
reference_path       steps that respect a nonlinear or random solution's features
singular_centre      radial problems that start at their singular point
recursion, samplers  the recursion's tapes and plans
rounding             a first short run, for the rounding error and as a cross-check
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator, Strategy
from rmcserve._language.estimates import Estimand
from rmcserve._methods.ode import initial_value, shooting
from rmcserve._methods.ode.mesh import MeshedSystem, mesh_system
from rmcserve._methods.ode.options import OdeOptions, read_options
from rmcserve._methods.ode.singular_centre import off_centre
from rmcserve._methods.ode.stiffness import is_stiff
from rmcserve._methods.registry import refuse_on_gpu
from rmcserve._models import means, reading
from rmcserve._models.ode import DeterministicOde, RandomOde, read
from rmcserve._models.ode.conditions import BoundaryConditions
from rmcserve._problem.errors import ProblemError, counted, listed
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class _Approach:
    requests: list[Estimand]
    unbiased: bool
    lines: list[str]
    strategy: Callable[[dict[str, Any]], Strategy]


def prepare(problem: Problem) -> CompiledEstimator:
    """Read the problem, and choose how its method will solve it."""
    options, model = read_options(problem.method), read(problem)
    if isinstance(model, RandomOde):
        approach = _random(problem, model, options)
    else:
        assert isinstance(model, DeterministicOde)
        approach = _deterministic(problem, off_centre(model), options)
    warnings = reading.unused(model.vocabulary)
    return CompiledEstimator(
        options.method, approach.unbiased, approach.requests, approach.lines, warnings, approach.strategy
    )


def _described(meshed: MeshedSystem, adjective: str = "") -> list[str]:
    system, variable = meshed.system, meshed.system.time.label
    kind = f"a {adjective}{'nonlinear' if meshed.nonlinearity else 'linear'}"
    if not system.initial:
        title = (
            f"{kind} boundary value problem in {variable}, from {system.start:g} to {meshed.intervals[0].edges[-1]:g}"
        )
        return [title, f"{counted(len(system.states), 'state')}: {listed(state.label for state in system.states)}"]
    starts = (
        state.label + (" is random" if value.value is None else f" = {value.value:g}")
        for state, value in zip(system.states, system.initial, strict=True)
    )
    return [
        f"{kind} initial value problem in {variable}, starting at {variable} = {system.start:g}",
        f"{counted(len(system.states), 'state')}: {listed(starts)}",
        *(interval.describe(variable) for interval in meshed.intervals),
    ]


def _deterministic(problem: Problem, model: DeterministicOde, options: OdeOptions) -> _Approach:
    options.refuse("without random parameters", "points")
    requests, estimand_map, boundary = model.estimands, model.estimand_map, model.boundary
    meshed = mesh_system(model.system, model.observations, boundary.observations.time.tolist() if boundary else [])

    if boundary or options.linear_part == "exact" or is_stiff(meshed, options):
        refuse_on_gpu(problem, "a boundary value problem" if boundary else "a stiff equation, or an exact linear part,")
        strategy = _through_greens_function(problem, meshed, boundary, estimand_map, options)
        lines = [*_described(meshed, "" if boundary or options.linear_part else "stiff ")]
        return _Approach(requests, estimand_map.is_linear, lines, strategy)
    _check_initial_value(meshed, options)
    unbiased = estimand_map.is_linear and (meshed.nonlinearity is None or options.method == "rmc")
    return _Approach(
        requests, unbiased, _described(meshed), partial(initial_value.solve, problem, meshed, estimand_map, options)
    )


def _check_initial_value(meshed: MeshedSystem, options: OdeOptions) -> None:
    if options.method == "coupled_splitting":
        raise ProblemError("coupled_splitting is for boundary value problems; use rrmc or rmc", field="method")
    initial_value.check(meshed, options)


def _through_greens_function(
    problem: Problem,
    meshed: MeshedSystem,
    boundary: BoundaryConditions | None,
    estimand_map: EstimandMap,
    options: OdeOptions,
) -> Callable[[dict[str, Any]], Strategy]:
    # These bring SciPy, whose import takes longer than most problems do.
    from rmcserve._estimation.blas import on_one_thread
    from rmcserve._methods.ode import boundary_value
    from rmcserve._methods.ode.green import refinement
    from rmcserve._methods.ode.green.balanced import BalancedSystem

    if meshed.nonlinearity:
        subject = "a boundary value problem" if boundary else "an exact linear part"
        raise meshed.nonlinearity.error(f"this is not linear in the unknowns, and {subject} needs it to be")
    if options.linear_part == "none":
        raise ProblemError("a boundary value problem needs its linear part exact", field="method.linear_part")
    equations, method = BalancedSystem(meshed, boundary), refinement if options.method == "rrmc" else boundary_value
    method.check(equations, options)
    return lambda details: on_one_thread(method.solve(problem, equations, estimand_map, options, details))


def _random(problem: Problem, model: RandomOde, options: OdeOptions) -> _Approach:
    from rmcserve._methods.ode import random_ode

    refuse_on_gpu(problem, "a random ODE")
    options.refuse("to a random ODE", *["linear_part"] * (options.linear_part == "exact"))
    if is_shot := not model.system.initial:
        model = shooting.as_initial_value_problem(model)
    requests, estimand_map = means.as_means(model.estimands, model.vocabulary)
    program = random_ode.RandomOdeProgram(model.system, means.payoffs_of(estimand_map), model.vocabulary, options)
    _check_initial_value(program.meshed, options)
    if options.method == "rmc" and program.process.has_bias:
        message = "rmc takes only polynomials and exponentials of the solution, which it can keep unbiased; use rrmc"
        raise ProblemError(message, field="method")
    unbiased = estimand_map.is_unbiased_with_replicates and not program.has_bias
    strategy = partial(random_ode.solve, problem, program, estimand_map, is_shot)
    return _Approach(requests, unbiased, _described(program.meshed, "random "), strategy)
