"""Walls that the drift keeps walks from, such as the axis r = 0 of polar coordinates, by Feller's test."""

import numpy as np

from rmcserve._analysis import feller
from rmcserve._estimation import coverage
from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._graph.evaluation import Array
from rmcserve._models.pde.equation import LinearPde
from rmcserve._models.pde.notation import SpaceTime
from rmcserve._problem.errors import ProblemError

_NEAR = 1e-7
_NEVER = 1e-3
"""An order below this is 0 but for rounding."""
_MOST_PLACES = 256


def _classes(equation: LinearPde, domain: Domain, walls: PointSet, normals: Array) -> feller.BoundaryClass:
    """Apply the test at each point of a wall."""
    distance, diffusions, drifts = max(_NEAR * (domain.size or 1), 1e4 * domain.resolution), [], []
    for near in (PointSet(walls.x - multiple * distance * normals, walls.t) for multiple in (1, feller.RATIO)):
        rate, *drift = domain.values([equation.rate, *equation.drift], near)
        scale = np.where(rate, rate, 1)
        diffusions.append(np.einsum("in,nij,jn->n", normals, equation.matrices(domain, near), normals) / scale)
        drifts.append(-(normals * drift).sum(axis=0) / scale)
    # The equation's overall sign may still be open.
    return feller.classify_boundary(distance, np.abs(diffusions), np.sign(diffusions) * drifts)


def is_unreached(axis: int, sign: int, place: float, equation: LinearPde, domain: Domain) -> bool:
    """Say whether no walk reaches the side of a box at this place, whose outward normal has this sign."""
    return equation.drift[axis].value != 0 and bool((_side(axis, sign, place, equation, domain).order < _NEVER).all())


def is_reflecting(axis: int, sign: int, place: float, equation: LinearPde, domain: Domain) -> bool:
    """Say whether a pole of the drift there pushes walks back, even if it is too weak to keep them from it."""
    if equation.drift[axis].value == 0:
        return False
    side = _side(axis, sign, place, equation, domain)
    return bool((side.is_reflecting & (side.order < 1)).all())


def _side(axis: int, sign: int, place: float, equation: LinearPde, domain: Domain) -> feller.BoundaryClass:
    inside = (domain.scattered_points + domain.interior)[:_MOST_PLACES]
    walls, normals = PointSet(inside.x.copy(), inside.t), np.zeros_like(inside.x)
    walls.x[axis], normals[axis] = place, sign
    return _classes(equation, domain, walls, normals)


def wall_order(equation: LinearPde, space: SpaceTime, domain: Domain) -> float:
    """Return the least weak order that the walls allow, and refuse one that is too low to measure."""
    walls = domain.boundary[:: -(-len(domain.boundary) // _MOST_PLACES) or 1]
    if not (len(walls) and equation.has_drift):
        return 1.0
    orders = _classes(equation, domain, walls, np.array(domain.values(domain.wall.normal, walls))).order
    if orders[at := int(orders.argmin())] < coverage.SLOWEST_WALL_ORDER:
        raise ProblemError(
            f"the drift keeps walks from the wall at {space.describe(walls, at)}, so steps"
            " cannot hold a condition there; make it the side of a box with no condition, or use Cartesian coordinates",
            field="domain",
        )
    return float(orders[at])
