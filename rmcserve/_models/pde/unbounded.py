"""What an elliptic equation needs of its source where the domain opens out."""

import math

import numpy as np

from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError

_RAYS = 64
_RADII = np.geomspace(1e-12, 1e12, 97)


def source_scale(model: PdeModel) -> float:
    """Return the distance from the domain's core at which the source adds most, or infinity if none is needed."""
    domain, equation = model.domain, model.equation
    if model.is_parabolic or math.isfinite(domain.inradius):
        return math.inf
    is_damped = equation.potential.value != 0 or equation.has_drift
    if not domain.has_walls and not is_damped and (len(domain.x) < 3 or equation.source.value == 0):
        raise ProblemError(
            "without one, this equation has no unique solution; give one, such as ball(0, 1)", field="domain"
        )
    if equation.source.value == 0 or (is_damped and equation.source.value is not None):
        return math.inf
    around = domain.scattered(domain.interior[np.zeros(len(_RADII), dtype=int)], _RADII, _RAYS)
    (sizes,) = domain.values([abs(equation.source / equation.trace)], around)
    shares = np.nan_to_num(sizes * (domain.distances(around) > 0)).reshape(-1, _RAYS).mean(axis=1) * _RADII**2
    if shares[-1] > 1e-6 * shares.max():
        if is_damped:
            return math.inf
        raise equation.span.error("in this unbounded domain the source must fall faster than 1/distance^2.5")
    return float(_RADII[shares.argmax()]) if shares.any() else domain.size or 1.0
