"""How far one walk's score could be from another's. Intervals allow for three such walks that were never seen, so a
narrow hot spot or source cannot go unnoticed."""

import math

import numpy as np

from rmcserve._analysis.peaks import is_featureless
from rmcserve._analysis.ranges import proven_ranges
from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, topological
from rmcserve._methods.pde.dynamics import edges_in_time
from rmcserve._models.pde.model import PdeModel, QueryPoints

_CELLS = 4096


def range_of(node: Node, domain: Domain, on_walls: bool) -> tuple[float, float]:
    """Return the range of a node over the domain, or over its walls."""
    (seen,) = domain.values([node], domain.boundary if on_walls else domain.interior + domain.boundary)
    seen = seen[np.isfinite(seen)]
    if node.value is not None or (domain.is_bounded and is_featureless(node) and len(seen)):
        return (node.value, node.value) if node.value is not None else (float(seen.min()), float(seen.max()))
    low, high = _cells(domain, on_walls)
    count = low.shape[1]
    cells = {symbol: Bounds(*ends) for symbol, *ends in zip(domain.x, low, high, strict=True)}
    cells[domain.t] = Bounds(*(np.full(count, end) for end in domain.times))
    bounds = enclose([node], cells, count)[node]
    return float(np.concatenate([bounds.low, seen]).min()), float(np.concatenate([bounds.high, seen]).max())


def _cells(domain: Domain, on_walls: bool) -> tuple[Array, Array]:
    """Return the corners of boxes that cover the domain or its boundary, and a hair more."""
    dimensions, pad = len(domain.x), domain.resolution
    if not domain.is_bounded or dimensions > 4:
        return domain.low[:, None] - pad, domain.high[:, None] + pad
    count = round(_CELLS ** (1 / dimensions))
    width = ((domain.high - domain.low) / count)[:, None]
    low = domain.low[:, None] + width * np.indices([count] * dimensions).reshape(dimensions, -1)
    if domain.times[0] == domain.times[1] or domain.t not in topological([domain.wall.distance]):
        distances = domain.distances(PointSet(low + width / 2, np.full(low.shape[1], domain.times[0])))
        low = low[:, (np.abs(distances) if on_walls else -distances) <= np.linalg.norm(width) / 2 * 1.001]
    return low - pad, low + width + pad


def score_range(model: PdeModel, longest_time: float, follows_pulses: bool = False) -> float:
    """Bound the range of the scores, given the greatest mean duration of a walk. The bound may be infinite."""
    domain, equation, conditions = model.domain, model.equation, model.conditions
    given = [(data.value, data is conditions.boundary) for data in (conditions.boundary, conditions.initial) if data]
    ends = [end for node, on_walls in given for end in range_of(node, domain, on_walls)]
    growth = max(range_of(equation.potential, domain, False)[1], 0)
    if growth > 1e-9 / longest_time and not model.is_parabolic:
        return math.inf
    if equation.potential.value != 0 or not ends or (domain.is_exterior and not model.is_parabolic):
        ends.append(0.0)
    source = max(map(abs, range_of(equation.source, domain, False)))
    total = min(source * longest_time, _pulsed_total(model) if follows_pulses else math.inf) if source else 0
    width = max(ends) - min(ends) + 2 * total
    bound = width * float(np.exp(growth * longest_time)) if growth and width else width
    return math.inf if math.isnan(bound) else bound


def _pulsed_total(model: PdeModel) -> float:
    """Bound the integral over time of the source's size, in cells that follow its pulses."""
    domain, source = model.domain, model.equation.source
    edges = edges_in_time([source], domain.t, *domain.times, model.equation.span)
    if len(edges) == 2:
        return math.inf
    count = len(edges) - 1
    cells = {
        x: Bounds(np.full(count, low), np.full(count, high))
        for x, low, high in zip(domain.x, domain.low, domain.high, strict=True)
    }
    return float(
        enclose([source], cells | {domain.t: Bounds(edges[:-1], edges[1:])}, count)[source].farthest @ np.diff(edges)
    )


def score_weight(model: PdeModel, longest_time: float) -> float:
    """Bound the change of a score for each unit by which the data change. A source acts for the whole of a walk."""
    growth = max(range_of(model.equation.potential, model.domain, False)[1], 0)
    duration = 1.0 if model.equation.source.value == 0 else max(longest_time, 1.0)
    return duration * float(np.exp(growth * longest_time)) if growth else duration


def proven_range(query_points: QueryPoints, model: PdeModel) -> Array | None:
    """Return the least and the most that each output can be, by the maximum principle, if that applies.

    With no source and no positive potential, the solution is a mean of the data, and of 0 for walks that never end.
    """
    equation, conditions = model.equation, model.conditions
    if equation.source.value != 0 or (query_points.axes >= 0).any():
        return None
    data = [each.value for each in (conditions.boundary, conditions.initial) if each]
    potential, *bounds = proven_ranges([equation.potential, *data], {}, 1)
    if potential.high[0] > 0:
        return None
    ends = np.array([0.0, *np.ravel(bounds)])
    weights, count = query_points.weight, len(query_points.offsets)
    parts = np.sort(np.where(weights == 0, 0.0, weights * [[ends.min()], [ends.max()]]), axis=0)
    return np.array([np.bincount(query_points.output, part, count) + query_points.offsets for part in parts])
