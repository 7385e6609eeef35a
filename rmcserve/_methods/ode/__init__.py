"""Ordinary differential equations, by recursive Monte Carlo.

system, conditions   the text as y' = f(t, y), with initial or boundary values
auxiliaries          running integrals and fluxes, as more unknowns
tangents             sensitivities, as more unknowns
observations         which values of the solution the estimates need
centre               radial problems that start at their singular point
mesh, guide          steps that respect the coefficients' features, and a nonlinear solution's
sweeps, samplers     the recursion's tapes and plans
survey               a first short run, for the rounding error and as a cross-check
initial_value        rrmc and rmc: pilots and the main run; `branching` finds where polynomials have a variance
ensemble, readings   random parameters; `shooting` brings their boundary value problems to initial values
green                rrmc with an exact linear part: stiff systems and boundary value problems
boundary_value       rmc and coupled_splitting for the latter
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator, Strategy
from rmcserve._graph.nodes import Node, find
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.vectors import VectorExpander
from rmcserve._methods.devices import refuse_on_gpu
from rmcserve._methods.ode import initial_value
from rmcserve._methods.ode.centre import is_regular_centre, moved_off_centre
from rmcserve._methods.ode.mesh import MeshedSystem, chart
from rmcserve._methods.ode.options import Options, read_options
from rmcserve._methods.ode.shooting import Shooting
from rmcserve._methods.ode.stiffness import is_stiff
from rmcserve._models import means, reading
from rmcserve._models.ode.auxiliaries import EquationExpander, MatrixExpander
from rmcserve._models.ode.conditions import Boundary, initial_values, read_boundary, starting_point
from rmcserve._models.ode.observations import is_reading, observe
from rmcserve._models.ode.system import System, Typed, read_orders, read_system, states_of
from rmcserve._models.ode.tangents import Tangents
from rmcserve._models.ode.unknowns import find_unknowns, measure_vectors, named_variables
from rmcserve._problem.errors import ProblemError, counted, listed
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class _Text:
    vocabulary: Vocabulary
    time: Node
    equations: list[Typed]
    conditions: list[Typed]
    requests: list[Estimand]


@dataclass(frozen=True)
class _Approach:
    requests: list[Estimand]
    unbiased: bool
    lines: list[str]
    strategy: Callable[[dict[str, Any]], Strategy]


def prepare(problem: Problem) -> CompiledEstimator:
    reading.refuse_keys(problem, "domain", "data", "calculus")
    options, text = read_options(problem.method), _expanded(problem)
    roots = [node for node, _ in (*text.equations, *text.conditions)]
    roots += [piece.node for request in text.requests for piece in request.pieces]
    found = (_random if find(roots, "random", "expectation") else _deterministic)(problem, text, options)
    warnings = reading.unused(text.vocabulary)
    return CompiledEstimator(options.method, found.unbiased, found.requests, found.lines, warnings, found.strategy)


def _expanded(problem: Problem) -> _Text:
    vocabulary = reading.vocabulary_of(replace(problem, variables=problem.variables or named_variables(problem)))
    variable = vocabulary.variables[0]
    equations, conditions = reading.statements(problem, "y' = -y", [variable])
    vocabulary.unknowns = dict.fromkeys(find_unknowns(equations, vocabulary), 0)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    time = vocabulary.graph.symbol(variable)
    in_time, at_points = EquationExpander(vocabulary, time), VectorExpander(vocabulary, {})
    in_time.measure_unknowns(equations)
    if has_vectors := measure_vectors(conditions, at_points):
        in_time = MatrixExpander(vocabulary, time)
    typed = [
        [(node, statement.span) for statement in statements for node in expander.equalities(statement)]
        for statements, expander in ((equations, in_time), (conditions, at_points))
    ]
    plain = [(in_time.without_integrals(node, span), span) for node, span in typed[0]]
    typed = [[*plain, *in_time.equations], [*typed[1], *in_time.conditions]]
    # Faults of the equations are reported before those of the estimates.
    read_orders(typed[0], time)
    vocabulary.used -= grid.keys()
    reader = partial(VectorExpander if has_vectors else Expander, vocabulary)
    return _Text(vocabulary, time, typed[0], typed[1], read_estimates(problem.estimate, grid, vocabulary, reader))


def _system(time: Node, equations: list[Typed], conditions: list[Typed]) -> System:
    """Without initial values if the conditions are those of a boundary value problem."""
    orders = read_orders(equations, time)
    start = starting_point(conditions, states_of(orders))
    system = read_system(equations, orders, time, start or 0.0)
    if start is not None:
        system.initial = initial_values(conditions, states_of(orders))
    return system


def _described(model: MeshedSystem, adjective: str = "") -> list[str]:
    system, variable = model.system, model.system.time.label
    kind = f"a {adjective}{'nonlinear' if model.nonlinearity else 'linear'}"
    if not system.initial:
        title = f"{kind} boundary value problem in {variable}, from {system.start:g} to {model.legs[0].edges[-1]:g}"
        return [title, f"{counted(len(system.states), 'state')}: {listed(state.label for state in system.states)}"]
    starts = (
        state.label + (" is random" if value.value is None else f" = {value.value:g}")
        for state, value in zip(system.states, system.initial, strict=True)
    )
    return [
        f"{kind} initial value problem in {variable}, starting at {variable} = {system.start:g}",
        f"{counted(len(system.states), 'state')}: {listed(starts)}",
        *(leg.describe(variable) for leg in model.legs),
    ]


def _deterministic(problem: Problem, text: _Text, options: Options) -> _Approach:
    options.refuse("without random parameters", "points")
    tangents = Tangents(text.vocabulary)
    requests = [tangents.rewritten(request) for request in text.requests]
    conditions = tangents.extended(text.conditions)
    system = _system(text.time, tangents.extended(text.equations), conditions)
    boundary = None if system.initial else read_boundary(conditions, system)
    estimand_map = EstimandMap(requests, is_reading)
    observations = observe(system, estimand_map)
    stops = boundary.observations.time.tolist() if boundary else []
    if boundary:
        system.start = float(observations.time.min(initial=min(stops)))
    if is_regular_centre(system, observations, boundary):
        observations, boundary = moved_off_centre(system, observations, boundary)
        stops = [max(stop, system.start) for stop in stops]
    model = chart(system, observations, stops)

    if boundary or options.linear_part == "exact" or is_stiff(model, options):
        refuse_on_gpu(problem, "a boundary value problem" if boundary else "a stiff equation, or an exact linear part,")
        strategy = _through_greens_function(problem, model, boundary, estimand_map, options)
        lines = [*_described(model, "" if boundary or options.linear_part else "stiff ")]
        return _Approach(requests, estimand_map.is_linear, lines, strategy)
    _check_initial_value(model, options)
    unbiased = estimand_map.is_linear and (model.nonlinearity is None or options.method == "rmc")
    return _Approach(
        requests, unbiased, _described(model), partial(initial_value.solve, problem, model, estimand_map, options)
    )


def _check_initial_value(model: MeshedSystem, options: Options) -> None:
    if options.method == "coupled_splitting":
        raise ProblemError("coupled_splitting is for boundary value problems; use rrmc or rmc", field="method")
    initial_value.check(model, options)


def _through_greens_function(
    problem: Problem, model: MeshedSystem, boundary: Boundary | None, estimand_map: EstimandMap, options: Options
) -> Callable[[dict[str, Any]], Strategy]:
    # These bring SciPy, whose import takes longer than most problems do.
    from rmcserve._estimation.blas import on_one_thread
    from rmcserve._methods.ode import boundary_value
    from rmcserve._methods.ode.green import planner
    from rmcserve._methods.ode.green.equations import Equations

    if model.nonlinearity:
        subject = "a boundary value problem" if boundary else "an exact linear part"
        raise model.nonlinearity.error(f"this is not linear in the unknowns, and {subject} needs it to be")
    if options.linear_part == "none":
        raise ProblemError("a boundary value problem needs its linear part exact", field="method.linear_part")
    equations, method = Equations(model, boundary), planner if options.method == "rrmc" else boundary_value
    method.check(equations, options)
    return lambda details: on_one_thread(method.solve(problem, equations, estimand_map, options, details))


def _random(problem: Problem, text: _Text, options: Options) -> _Approach:
    from rmcserve._methods.ode import random_ode

    refuse_on_gpu(problem, "a random ODE")
    options.refuse("to a random ODE", *["linear_part"] * (options.linear_part == "exact"))
    system = _system(text.time, text.equations, text.conditions)
    if is_shot := not system.initial:
        shooting = Shooting(text.equations, text.conditions, states_of(read_orders(text.equations, text.time)))
        system = _system(text.time, shooting.equations, shooting.conditions)
        text = replace(text, requests=[shooting.rewritten(request) for request in text.requests])
    requests, estimand_map = means.as_means(text.requests, text.vocabulary)
    program = random_ode.Ensemble(system, means.payoffs_of(estimand_map), text.vocabulary, options)
    _check_initial_value(program.model, options)
    if options.method == "rmc" and program.process.has_bias:
        message = "rmc takes only polynomials and exponentials of the solution, which it can keep unbiased; use rrmc"
        raise ProblemError(message, field="method")
    unbiased = estimand_map.is_unbiased_with_replicates and not program.has_bias
    strategy = partial(random_ode.solve, problem, program, estimand_map, is_shot)
    return _Approach(requests, unbiased, _described(program.model, "random "), strategy)
