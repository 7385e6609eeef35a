"""Walls that move. One that closes in for a short time would be passed over by the steps of all coarse levels alike."""

import math

import numpy as np

from rmcserve._geometry.shapes import Ball, Box, primitives
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError

_INSTANTS = 2**16
_LEAST_EFFECT = 1e-3
"""A wave or a pulse of a wall is followed if it may change this share of the walks."""
_SMOOTH_FALL = 1.3
"""Half the time has a quarter of the excursion where a wall turns smoothly, half at a corner, and 0.71 at a cusp."""
_SEEN_BY_LEVELS = 2
"""If a step is so many times as long as a wave or a pulse, level 3 takes four steps within that."""


def moving_walls(model: PdeModel) -> list[Node]:
    """Return the sides, centres and radii that depend on time."""
    return list(dict.fromkeys(node for part in _parts(model) for node in _sizes(part) if node.value is None))


def _parts(model: PdeModel) -> list[Box | Ball]:
    return [part for part in primitives(model.domain.shape) if isinstance(part, Box | Ball)]


def _sizes(part: Box | Ball) -> list[Node]:
    return [*part.low, *part.high] if isinstance(part, Box) else [*part.centre, part.radius]


def step_for_walls(model: PdeModel, step: float, spread: float) -> float:
    """Shorten the step until no wall goes out and back within it by more than the noise, of variance rate `spread`.

    A smaller wave or pulse must still show on the first levels. Nor may a wall travel so far that an obstacle
    passes through a walk between two of its steps.
    """
    domain, walls = model.domain, moving_walls(model)
    if not walls or domain.times[0] == domain.times[1]:
        return step
    if find(walls, "equal"):
        raise _flicker("at a single time")
    times, instant = np.linspace(*domain.times, _INSTANTS + 1, retstep=True)
    bounds = enclose(walls, {domain.t: Bounds(times[:-1], times[1:])}, _INSTANTS)
    spans = 2 ** np.arange(round(math.log2(np.clip(step / instant, 2, _INSTANTS))), 0, -1)
    reach = math.sqrt(spread * (times[-1] - times[0]))
    for wall, values in zip(walls, evaluate(walls, {domain.t: times}, len(times)), strict=True):
        # Bounds are too wide by about what the wall moves in an instant.
        slack = 4 * np.median(np.nan_to_num(bounds[wall].width, posinf=0))
        windows = [np.maximum(_excursions(values, bounds[wall], span) - slack, 0) for span in spans.tolist()]
        excursions, norms = np.array([[each.max(), np.linalg.norm(each)] for each in windows]).T
        is_large = excursions > np.sqrt(spread * spans * instant) / 2
        # Walks are scarce beside a wall, so one pulse acts by the square of its height, and many by the height itself.
        matters = excursions * np.minimum(norms, reach) > _LEAST_EFFECT * reach**2
        # An excursion that stays as the span is halved is one of a whole wave or pulse.
        is_whole = matters[1:] & (_SMOOTH_FALL * excursions[1:] > excursions[:-1])
        if is_large.all() or is_whole[-1:].any():
            raise _flicker(f"within {2 * instant:.2g}")
        if is_large[0]:
            step = min(step, float(spans[is_large.argmin()] * instant))
        step = min(step, float((_SEEN_BY_LEVELS * instant * spans[1:][is_whole]).min(initial=math.inf)))
    return min(step, *(_passing_time(part, domain.t, times) for part in _parts(model)))


def _passing_time(part: Box | Ball, time: Node, times: Array) -> float:
    """Return the time in which a part moves by half its width."""
    values = np.array(evaluate(_sizes(part), {time: times}, len(times)))
    # A jump has no speed, so the fastest instants are left out.
    speeds = np.quantile(np.nan_to_num(np.abs(np.diff(values)), posinf=0), 0.999, axis=1) / (times[1] - times[0])
    if isinstance(part, Ball):
        halves, speeds = values[-1:], speeds.max(keepdims=True)
    else:
        halves, speeds = np.subtract(*np.split(values, 2)) / 2, np.maximum(*np.split(speeds, 2))
    durations = np.median(np.abs(halves), axis=1) / speeds
    return float(durations[durations > 0].min(initial=math.inf))


def _flicker(when: str) -> ProblemError:
    message = f"a wall comes and goes {when}, which steps cannot follow; for checks on dates, use the kind sde"
    return ProblemError(message, field="domain")


def _excursions(values: Array, bounds: Bounds, cells: int) -> Array:
    """For each window of so many cells, return how far a wall leaves the range of its values at both ends."""
    first = np.arange(0, _INSTANTS - cells + 1, cells // 2)
    windows = first[:, None] + np.arange(cells)
    # A jump on an edge is in the bounds of both its cells.
    ends = values[np.clip(first + np.array([[-1], [cells + 1]]), 0, _INSTANTS)]
    above = bounds.high[windows].max(axis=1) - ends.max(axis=0)
    below = ends.min(axis=0) - bounds.low[windows].min(axis=1)
    return np.asarray(np.nan_to_num(np.fmax(above, below)))
