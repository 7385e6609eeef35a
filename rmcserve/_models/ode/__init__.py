"""Reads ordinary differential equations as a first-order system y' = f(t, y), with initial or boundary values.

unknowns      finds the unknown functions among the names
auxiliaries   adds running integrals and fluxes as more unknowns
tangents      adds sensitivities as more unknowns
system        the first-order system; `elimination` solves for its highest derivatives
conditions    initial values, or boundary conditions
observations  the values of the solution that the estimates need
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.nodes import Node, find
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.vectors import VectorExpander
from rmcserve._models import means, reading
from rmcserve._models.ode.auxiliaries import EquationExpander, MatrixExpander
from rmcserve._models.ode.conditions import BoundaryConditions, read_boundary, system_with_conditions
from rmcserve._models.ode.observations import Observations, is_observation, observe
from rmcserve._models.ode.system import OdeSystem, Residual, read_orders
from rmcserve._models.ode.tangents import TangentEquations
from rmcserve._models.ode.unknowns import find_unknowns, measure_vectors, named_variables
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class OdeModel:
    """A first-order system, and what is to be estimated of its solution."""

    vocabulary: Vocabulary
    system: OdeSystem
    estimands: list[Estimand]


@dataclass(frozen=True)
class DeterministicOde(OdeModel):
    """An ODE with one solution. Its system includes the sensitivities and integrals that the estimates need."""

    estimand_map: EstimandMap
    observations: Observations
    boundary: BoundaryConditions | None


@dataclass(frozen=True)
class RandomOde(OdeModel):
    """An ODE with random parameters, whose estimates are means over its solutions."""

    equations: list[Residual]
    conditions: list[Residual]


def read(problem: Problem) -> OdeModel:
    """Read a problem of the kind `ode`. The model is a `RandomOde` or a `DeterministicOde`."""
    reading.refuse_keys(problem, "domain", "data", "calculus")
    vocabulary = reading.vocabulary_of(replace(problem, variables=problem.variables or named_variables(problem)))
    variable = vocabulary.variables[0]
    equation_texts, condition_texts = reading.statements(problem, "y' = -y", [variable])
    vocabulary.unknowns = dict.fromkeys(find_unknowns(equation_texts, vocabulary), 0)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    time = vocabulary.graph.symbol(variable)
    in_time, at_points = EquationExpander(vocabulary, time), VectorExpander(vocabulary, {})
    in_time.measure_unknowns(equation_texts)
    if has_vectors := measure_vectors(condition_texts, at_points):
        in_time = MatrixExpander(vocabulary, time)
    equations = [(node, text.span) for text in equation_texts for node in in_time.equalities(text)]
    conditions = [(node, text.span) for text in condition_texts for node in at_points.equalities(text)]
    equations = [(in_time.without_integrals(node, span), span) for node, span in equations] + in_time.equations
    conditions += in_time.conditions
    # Faults of the equations are reported before those of the estimates.
    read_orders(equations, time)
    vocabulary.used -= grid.keys()
    expander = partial(VectorExpander if has_vectors else Expander, vocabulary)
    estimands = read_estimates(problem.estimate, grid, vocabulary, expander)

    roots = [node for node, _ in equations + conditions] + [piece.node for each in estimands for piece in each.pieces]
    if find(roots, "random", "expectation"):
        system = system_with_conditions(time, equations, conditions)
        return RandomOde(vocabulary, system, estimands, equations, conditions)
    return _deterministic(vocabulary, time, equations, conditions, estimands)


def _deterministic(
    vocabulary: Vocabulary,
    time: Node,
    equations: Sequence[Residual],
    conditions: Sequence[Residual],
    estimands: list[Estimand],
) -> DeterministicOde:
    tangents = TangentEquations(vocabulary)
    estimands = [tangents.rewritten(estimand) for estimand in estimands]
    conditions = tangents.extended(conditions)
    system, boundary = system_with_conditions(time, tangents.extended(equations), conditions), None
    if not system.initial:
        system, boundary = read_boundary(conditions, system)
    estimand_map = EstimandMap(estimands, is_observation)
    system, observations = observe(system, estimand_map)
    if boundary:
        system = replace(system, start=float(observations.time.min(initial=boundary.observations.time.min())))
    return DeterministicOde(vocabulary, system, estimands, estimand_map, observations, boundary)
