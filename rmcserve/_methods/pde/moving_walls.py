"""Walls that move. One that closes in for a short time would be passed over by the steps of all coarse levels alike."""

import math

import numpy as np

from rmcserve._geometry.shapes import Ball, Box, primitives
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError

_INSTANTS, _MOST_ZOOMS = 2**16, 16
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
    cells = 2 ** round(math.log2(np.clip(step / instant, 2, _INSTANTS)))
    reach = math.sqrt(spread * (times[-1] - times[0]))
    seen = min(_seeing_step(wall, domain.t, times, cells, reach) for wall in walls)
    for wall, values in zip(walls, evaluate(walls, {domain.t: times}, len(times)), strict=True):
        if _hides_pulse(wall, domain.t, times, bounds[wall], math.sqrt(_LEAST_EFFECT) * reach):
            raise _flicker(f"within {instant:.2g}")
        # Bounds are too wide by about what the wall moves in an instant.
        slack = 4 * np.median(np.nan_to_num(bounds[wall].width, posinf=0))
        while _excursions(values, bounds[wall], cells).max() > slack + math.sqrt(spread * cells * instant) / 2:
            if cells == 2:
                raise _flicker(f"within {2 * instant:.2g}")
            cells //= 2
            step = min(step, float(cells * instant))
    return min(step, seen, *(_passing_time(part, domain.t, times) for part in _parts(model)))


def _seeing_step(wall: Node, time: Node, times: Array, cells: int, reach: float) -> float:
    """Return the step from which the first levels see each wave or pulse that is briefer than so many cells.

    The noise spreads walks over the `reach` in all. The wall's bounds may show a small pulse at each switch, so its
    values decide. They are read beside the round times, at which its pieces may leave a gap.
    """
    instant = times[1] - times[0]
    shifted = np.linspace(times[0] + instant / math.e, times[-1] - instant / math.pi, len(times))
    (values,) = evaluate([wall], {time: shifted}, len(times))
    hull = Bounds(np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:]))
    spans = cells >> np.arange(cells.bit_length() - 1)
    windows = [np.maximum(_excursions(values, hull, span), 0) for span in spans.tolist()]
    heights, norms = np.array([[each.max(), np.linalg.norm(each)] for each in windows]).T
    # Walks are scarce beside a wall, so one pulse acts by the square of its height, and many by the height itself.
    matters = heights * np.minimum(norms, reach) > _LEAST_EFFECT * reach**2
    # An excursion that stays as the span is halved is one of a whole wave or pulse.
    is_whole = matters[1:] & (_SMOOTH_FALL * heights[1:] > heights[:-1])
    return float((_SEEN_BY_LEVELS * instant * spans[1:][is_whole]).min(initial=math.inf))


def _hides_pulse(wall: Node, time: Node, times: Array, bounds: Bounds, height: float) -> bool:
    """Tell whether a wall strays by this height within one of the instants that have the widest bounds."""
    widest = np.argsort(-np.nan_to_num(bounds.width))[:_MOST_ZOOMS]
    for at in widest[bounds.width[widest] > height].tolist():
        (values,) = evaluate([wall], {time: np.linspace(times[at], times[at + 1], _INSTANTS)}, _INSTANTS)
        # A single value may lie in a gap between two pieces.
        ends = values[[1, -2]]
        if np.count_nonzero(np.maximum(values - ends.max(), ends.min() - values) > height) > 1:
            return True
    return False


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
