"""What an equation needs where the domain opens out: of its source, and of the growth of its coefficients."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rmcserve._analysis import ends
from rmcserve._analysis.features import thinned
from rmcserve._geometry.domain import PointSet
from rmcserve._graph.derivatives import first_nonlinearity
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError

_RAYS = 64
_RADII = np.geomspace(1e-12, 1e12, 97)
_MOST_POINTS = 8
_MOST_LOSS = 1e-5
"""Walks have no term of the error budget for what is lost at infinity, so it must be below any bias that they reach."""
_FAR = 1e12
_LIFETIMES = 10
"""With no time, a walk is followed for this many times the life that the potential leaves it."""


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


def within_ends(model: PdeModel, queried: PointSet) -> PdeModel:
    """Put each axis to Feller's test, from the query points. Refuse what walks would get wrong at its ends.

    Where paths come back from infinity, a step throws a walk far off instead. Its point is then held within a range
    that true paths never leave, so that it does not overflow. The share of such walks falls with the step.
    """
    equation, x = model.equation, model.space.x
    rows = [[b, a] for a, b in zip(equation.variances, equation.drift, strict=True)]
    curved = [at for at, (b, a) in enumerate(rows) if first_nonlinearity(b, {x[at]}) or x[at] in topological([a])]
    pairs = [
        pair for (i, j), a in equation.diffusion.items() if i != j and not a.is_constant for pair in ((i, j), (j, i))
    ]
    # One axis is the volatility of another only if that one's variance reads it.
    varies_with = [set(topological([a])) for a in equation.variances]
    pairs = [(price, other) for price, other in pairs if x[other] in varies_with[price]]
    if not (curved or pairs):
        return model
    points = _starts(model, queried)
    if not len(points):
        return model
    held: dict[Node, Node] = {}
    reads = [set(topological(row)) for row in rows]
    for axis in (at for at in curved if ends.may_end(_ray(model, at, points))):
        ray, moved = _walled(model, _ray(model, axis, points), axis, points), {x[axis]}
        while more := {symbol for symbol, read in zip(x, reads, strict=True) if read & moved} - moved:
            moved |= more
        others = [symbol for symbol in x if symbol in moved and symbol is not x[axis]]
        # Without noise a coordinate goes only where its history takes it, which nothing held can stand for.
        if rows[axis][1].value == 0 and reads[axis] & {model.space.t, *x} - {x[axis]}:
            continue
        reaches, is_entrance = ends.follow(ray, [symbol for symbol in others if symbol in reads[axis]]), False
        for case, reach in enumerate(reaches):
            data = partial(_data, model, axis, points[[case % len(points)]], ray.side[case])
            verdict = ends.judge(reach, ray.horizon[case], 1.0, data)
            place = ray.place(case, reach.distances[-1]) if reach.is_pole else 0.0
            _refuse(model, axis, verdict, "pole" if reach.is_pole else "entrance", place)
            is_entrance |= verdict.is_entrance
        if is_entrance:
            held[x[axis]] = _held(ray, reaches)
    for price, other in pairs:
        covariance = 2 * equation.diffusion[max(price, other), min(price, other)]
        is_logarithm = x[price] not in topological([covariance])
        for point in (points[[at]] for at in {0, len(points) - 1}):
            start = float(point.x[price, 0])
            far = x[price].graph.constant(1e20 * start or 1e20)
            tilt = covariance if is_logarithm else substitute([covariance / far], {x[price]: far})[0]
            if not ends.grows_with_price(start, is_logarithm, partial(_data, model, price, point)):
                continue
            ray = _ray(model, other, point, tilt)
            if (
                ray.is_superlinear().any()
                and np.isinf(_walled(model, _ray(model, price, point), price, point).room).any()
            ):
                verdict = ends.judge_price(_walled(model, ray, other, point), np.ones(len(ray.start)))
                _refuse(model, price, verdict, "volatility")

    def read_within(node: Node) -> Node:
        return substitute([node], held)[0]

    return replace(model, equation=equation.mapped(read_within), conditions=model.conditions.mapped(read_within))


def _held(ray: ends.Ray, reaches: list[ends.Reach]) -> Node:
    """Hold a coordinate between its walls, or very far out. As a jump does, the condition lowers the weak order."""
    places = []
    for case, reach in enumerate(reaches):
        far = math.sqrt(reach.distances[-1] * reach.unit) if reach.is_open else math.inf
        places.append(ray.place(case, min(float(reach.runaways), far, _FAR * float(reach.unit))))
    low, high = min(places), max(places)
    return ray.x.apply("less", low).apply("select", low, ray.x.apply("min", high).apply("max", low))


def _refuse(model: PdeModel, axis: int, verdict: ends.Verdict, cause_of_loss: str, place: float = 0.0) -> None:
    if verdict.fault or verdict.loss > _MOST_LOSS:
        message = ends.explained(verdict.fault or cause_of_loss, model.space.x[axis].label, place)
        raise model.equation.span.error(f"the solution is a mean over random paths, and {message}")


def _horizons(model: PdeModel, points: PointSet) -> Array:
    if model.is_parabolic:
        return model.horizons(points)
    (potential,) = model.domain.values([model.equation.potential], points)
    return np.where(potential < 0, -_LIFETIMES / potential, 0.0)


def _starts(model: PdeModel, queried: PointSet) -> PointSet:
    """Choose the query points with the longest walks and those furthest out."""
    points = queried[(_horizons(model, queried) > 0) & (model.domain.distances(queried) > 0)]
    if not len(points):
        return points
    order = np.argsort(-_horizons(model, points), kind="stable")
    outermost = order[np.concatenate([points.x[:, order].argmax(axis=1), points.x[:, order].argmin(axis=1)])]
    return points[thinned(np.unique(outermost).tolist(), _MOST_POINTS)]


def _ray(model: PdeModel, axis: int, points: PointSet, tilt: Node | None = None) -> ends.Ray:
    """Follow an axis to both sides of each point. The time is held early in the walk, and then late."""
    equation, both = model.equation, points + points + points + points
    horizons, count = _horizons(model, both), len(points)
    if model.is_parabolic:
        both = PointSet(both.x, both.t + np.repeat([0.03, 0.03, 0.9, 0.9], count) * (model.conditions.time - both.t))
    cases = slice(None if model.space.t in topological(equation.nodes) else 2 * count)
    held, sides = model.domain.bindings(both[cases]), np.repeat([1.0, -1.0, 1.0, -1.0], count)[cases]
    symbol, drift = model.space.x[axis], equation.drift[axis] + (tilt or 0)
    start = held.pop(symbol)
    return ends.Ray(
        symbol, equation.variances[axis] / 2, drift, start, sides, horizons[cases], held, -equation.potential
    )


def _walled(model: PdeModel, ray: ends.Ray, axis: int, points: PointSet) -> ends.Ray:
    """Stop the ray just before the domain's walls and natural sides."""
    if not (model.domain.has_walls or model.natural.faces):
        return ray
    distances = np.geomspace(1e-12, 1e24, 400)[:, None] * ray.unit
    cases = np.tile(np.arange(len(ray.start)) % len(points), len(distances))
    places = points.x[:, cases]
    places[axis] = (ray.start + ray.side * distances).ravel()
    along = PointSet(places, points.t[cases])
    is_out = ((model.domain.distances(along) <= 0) | model.natural.is_beyond(along)).reshape(distances.shape)
    last = distances[np.maximum(is_out.argmax(axis=0) - 1, 0), np.arange(len(ray.start))]
    return replace(ray, room=np.where(is_out.any(axis=0), last, math.inf))


def _data(model: PdeModel, axis: int, point: PointSet, side: float, distances: Array) -> Array:
    """Return the source and the initial or final values at some distances from a point."""
    places = np.repeat(point.x, len(distances), axis=1)
    places[axis] += side * distances
    nodes = [model.equation.source, *([model.conditions.initial.value] if model.conditions.initial else [])]
    return np.array(model.domain.values(nodes, PointSet(places, np.repeat(point.t, len(distances)))))
