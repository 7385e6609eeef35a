"""Radial problems from their centre, such as y'' + 2*y'/r = f with y'(0) = 0.

Where the only singular terms are y_i' = -k y_i / t + ..., with k > 0 and y_i(0) = 0, every other solution is
unbounded at 0. So the conditions may be moved a little way off, and what that changes dies out at once.
"""

from dataclasses import replace

import numpy as np

from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import find
from rmcserve._graph.operations import QUOTIENTS
from rmcserve._methods.ode.mesh import check_observed_rows
from rmcserve._models.ode import DeterministicOde
from rmcserve._models.ode.conditions import BoundaryConditions
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import OdeSystem

_OFFSET = 2.0**-64
"""Moving the start by this share of the range changes the solution by less than rounding does."""


def off_centre(model: DeterministicOde) -> DeterministicOde:
    """Move the start just off a regular singular point at 0. Any other problem is returned as it is."""
    system, observations, boundary = model.system, model.observations, model.boundary
    times = np.concatenate([observations.time, boundary.observations.time if boundary else []])
    reach = float(times.max(initial=0)) if times.min(initial=0) == 0 else 0.0
    if system.start != 0 or not reach or not _is_regular_centre(system, boundary, reach):
        return model

    def moved(terms: Observations) -> Observations:
        check_observed_rows(system, terms)
        return replace(terms, time=np.maximum(terms.time, _OFFSET * reach))

    observations = moved(observations)
    boundary = boundary and replace(boundary, observations=moved(boundary.observations))
    return replace(model, system=replace(system, start=_OFFSET * reach), observations=observations, boundary=boundary)


def _is_regular_centre(system: OdeSystem, boundary: BoundaryConditions | None, reach: float) -> bool:
    if not find(system.entries, *QUOTIENTS):
        return False
    times = reach * np.array([_OFFSET, _OFFSET**1.5])
    values = [value.value or 0.0 for value in system.initial] or [0.0] * len(system.states)
    bindings = {system.time: times, **dict(zip(system.states, values, strict=True))}
    slopes = system.rows_at(system.slopes, system.time, system.states)
    at_centre, further = (np.abs(evaluate(slopes, {**bindings, system.time: t}, 2)) for t in (times, times[:1] ** 0.5))
    if not (at_centre <= 1e6 * further).all():
        return False
    singular = set()
    for at, row in enumerate(system.jacobian(system.slopes)):
        for state, entry in zip(row.coefficients, evaluate(list(row.coefficients.values()), bindings, 2), strict=True):
            near, nearer = entry * times
            if state == at and near < 0 and abs(nearer - near) < 1e-9 * abs(near):
                singular.add(at)
            elif not abs(nearer) <= 1e-6 * abs(near):
                return False
    zeros = _held_at_zero(boundary) if boundary else {at for at, y in enumerate(values) if not y}
    return bool(singular) and singular <= zeros


def _held_at_zero(boundary: BoundaryConditions) -> set[int]:
    """Return the states that a condition sets to 0 at 0."""
    terms = boundary.observations
    is_alone = (np.bincount(terms.output)[terms.output] == 1) & (terms.time == 0) & (boundary.values[terms.output] == 0)
    rows = [terms.rows[number] for number in terms.row[is_alone]]
    return {state for row in rows if len(row.coefficients) == 1 and row.rest.value == 0 for state in row.coefficients}
