"""How far one walk's score could be from another's. Intervals allow for three such walks that were never seen, so a
narrow hot spot or source cannot go unnoticed."""

import math

import numpy as np

from rmcserve._geometry.survey import Places, Survey
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, topological
from rmcserve._graph.operations import FEATURELESS
from rmcserve._models.pde.model import PdeModel

_CELLS = 4096


def is_tame(root: Node) -> bool:
    """Whether it has no narrow features, so that samples show its range better than bounds do."""
    return all(
        not node.args
        or node.op in FEATURELESS
        or (node.op == "div" and node.args[1].value is not None)
        or (node.op == "pow" and node.args[1].value in (2, 3, 4))
        for node in topological([root])
    )


def range_of(node: Node, survey: Survey, on_walls: bool) -> tuple[float, float]:
    (seen,) = survey.values([node], survey.boundary if on_walls else survey.interior + survey.boundary)
    seen = seen[np.isfinite(seen)]
    if node.value is not None or (survey.is_bounded and is_tame(node) and len(seen)):
        return (node.value, node.value) if node.value is not None else (float(seen.min()), float(seen.max()))
    low, high = _cells(survey, on_walls)
    count = low.shape[1]
    cells = {symbol: Bounds(*ends) for symbol, *ends in zip(survey.x, low, high, strict=True)}
    cells[survey.t] = Bounds(*(np.full(count, end) for end in survey.times))
    bounds = enclose([node], cells, count)[node]
    return float(np.concatenate([bounds.low, seen]).min()), float(np.concatenate([bounds.high, seen]).max())


def _cells(survey: Survey, on_walls: bool) -> tuple[Array, Array]:
    """Corners of boxes that cover the domain or its boundary, and a hair more."""
    dimensions, pad = len(survey.x), survey.resolution
    if not survey.is_bounded or dimensions > 4:
        return survey.low[:, None] - pad, survey.high[:, None] + pad
    count = round(_CELLS ** (1 / dimensions))
    width = ((survey.high - survey.low) / count)[:, None]
    low = survey.low[:, None] + width * np.indices([count] * dimensions).reshape(dimensions, -1)
    if survey.times[0] == survey.times[1] or survey.t not in topological([survey.shape.wall(survey.x).depth]):
        depths = survey.depths(Places(low + width / 2, np.full(low.shape[1], survey.times[0])))
        low = low[:, (np.abs(depths) if on_walls else -depths) <= np.linalg.norm(width) / 2 * 1.001]
    return low - pad, low + width + pad


def extent(model: PdeModel, longest_time: float) -> float:
    """Infinite if no bound is known. `longest_time` is the greatest mean duration of a walk."""
    survey, equation, conditions = model.survey, model.equation, model.conditions
    given = [(own.value, own is conditions.boundary) for own in (conditions.boundary, conditions.initial) if own]
    ends = [end for node, on_walls in given for end in range_of(node, survey, on_walls)]
    growth = max(range_of(equation.potential, survey, False)[1], 0)
    if growth > 1e-9 / longest_time and not model.is_parabolic:
        return math.inf
    if equation.potential.value != 0 or not ends or (survey.is_exterior and not model.is_parabolic):
        ends.append(0.0)
    source = max(map(abs, range_of(equation.source, survey, False)))
    width = max(ends) - min(ends) + (2 * source * longest_time if source else 0)
    found = width * float(np.exp(growth * longest_time)) if growth and width else width
    return math.inf if math.isnan(found) else found
