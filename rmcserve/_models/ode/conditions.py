"""Reads conditions: initial values if they are all at one point, and else those of a boundary value problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, find, outermost
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._models.ode.elimination import Derivative, solved
from rmcserve._models.ode.observations import OBSERVED, Observations, is_observation, observe
from rmcserve._models.ode.system import (
    OdeSystem,
    Residual,
    linear_terms,
    read_orders,
    read_system,
    states_of,
    unknown_derivative,
    written,
)
from rmcserve._problem.errors import ProblemError, counted, listed


@dataclass(frozen=True)
class BoundaryConditions:
    """Linear conditions at several points: each output of the observations must equal its value."""

    observations: Observations
    values: Array


def system_with_conditions(time: Node, equations: Sequence[Residual], conditions: Sequence[Residual]) -> OdeSystem:
    """Read the system and its initial values. It has none if the conditions make a boundary value problem."""
    orders = read_orders(equations, time)
    start = _starting_point(conditions, states_of(orders))
    system = read_system(equations, orders, time, start or 0.0)
    return system if start is None else replace(system, initial=_initial_values(conditions, states_of(orders)))


def _starting_point(conditions: Sequence[Residual], states: Mapping[Derivative, int]) -> float | None:
    """Check the conditions, and return their one point, or None if they make a boundary value problem."""
    points: set[float | None] = set()
    mentioned: dict[Derivative, None] = {}
    for node, span in conditions:
        atoms, origins = outermost([node], *OBSERVED), node.graph.origins
        if not find([node], "unknown"):
            raise span.error("this condition says nothing about an unknown")
        if culprit := first_nonlinearity(node, atoms) or next(iter(find([node], "expectation", "sensitivity")), None):
            raise origins.get(culprit, span).error("a condition must be linear in the unknowns")
        for atom in atoms:
            place, ends = origins.get(atom, span), atom.args[2:] if atom.op == "integral" else atom.args
            if not all(end.value is not None and math.isfinite(end.value) for end in ends):
                hint = "; for one at infinity, take a point far enough out" * any(end.value is not None for end in ends)
                raise place.error(f"a condition must be at a finite, constant point{hint}")
            is_state = atom.label in states
            if atom.op == "unknown" and not is_state and len(conditions) != len(states):
                raise unknown_derivative(atom, states, place)
            points.add(ends[0].value if is_state else None)
            mentioned[atom.label] = None
    start = next(iter(points), 0.0) if len(points) <= 1 else None
    if len(conditions) < len(states) or (start is None and len(conditions) > len(states)):
        unmentioned = [] if start is None else [state for state in states if state not in mentioned]
        missing = listed(f"{written(state)}({start:g})" for state in unmentioned)
        message = f"the equations need {counted(len(states), 'condition')}, not {len(conditions)}"
        raise ProblemError(message + (f"; give a condition for {missing}" if missing else ""), field="conditions")
    return start


def _initial_values(conditions: Sequence[Residual], states: Mapping[Derivative, int]) -> list[Node]:
    equations = [(linear_terms(node, set(outermost([node], *OBSERVED)), span), span) for node, span in conditions]
    zero = conditions[0][0].graph.zero
    values = [terms.get(None, zero) for terms in solved(equations, list(states), {}, "condition")]
    if not all(math.isfinite(value.value or 0) for value in values):
        raise ProblemError("the conditions give no finite initial values", field="conditions")
    return values


def read_boundary(conditions: Sequence[Residual], system: OdeSystem) -> tuple[OdeSystem, BoundaryConditions]:
    """Read boundary conditions. The system that is returned has one more state for each integral in them."""
    estimands = [Estimand(span, {}, [Piece(node, {}, np.zeros(1, dtype=np.int64))]) for node, span in conditions]
    system, observations = observe(system, EstimandMap(estimands, is_observation))
    values = -np.array([affine_parts(node, outermost([node], *OBSERVED))[1].value for node, _ in conditions])
    return system, BoundaryConditions(observations, values)
