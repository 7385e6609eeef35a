"""Narrow features that steps would pass over on all coarse levels alike: a spike in the drift, as between two layers of
unlike conductivity, and a wall that closes in for a short time. Interval arithmetic finds them."""

import math

import numpy as np

from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import Ball, Box, primitives
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._methods.pde.features import PdeFeatures
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError

_CELLS, _PEAKS, _ZOOMS, _PARTS = 509, 8, 9, 7
"""The counts of cells are odd, so that no edge of a cell is a round number."""
_MOST_LINES = 16
_MOST_HALVINGS = 30
_INSTANTS = 2**16


def step_for_spikes(model: PdeModel, starts: PointSet, step: float) -> float:
    """Shorten the step until, at each peak of the drift, its change over a step moves less than the noise."""
    equation, domain = model.equation, model.domain
    axes = [axis for axis, node in enumerate(equation.drift) if domain.x[axis] in topological([node])]
    for axis in axes:
        count = max(_MOST_LINES // len(axes) // 2, 1)
        bases = starts[:: -(-len(starts) // count)] + domain.scattered_points[:count]
        peaks = _peaks(model, axis, bases)
        drift, along = equation.drift[axis], np.eye(len(domain.x))[:, axis, None]
        top, half = domain.values([drift, equation.diffusion.get((axis, axis), drift.graph.zero)], peaks)
        for _ in range(_MOST_HALVINGS):
            reach = np.sqrt(2 * half * step)
            sides = [PointSet(peaks.x + sign * along * reach, peaks.t) for sign in (1, -1)]
            changes = [np.abs(domain.values([drift], side)[0] - top) * (domain.distances(side) > 0) for side in sides]
            if not (np.fmax(*changes) * step > reach).any():
                break
            step /= 2
    return step


def _peaks(model: PdeModel, axis: int, bases: PointSet) -> PointSet:
    """Find the peaks of the drift's size on lines along the axis. Poles are left out, since no step resolves them."""
    domain, size = model.domain, abs(model.equation.drift[axis])
    room = domain.size + _spread(model, axis, bases)
    low = max(domain.low[axis], domain.core_box[0][axis] - room)
    high = min(domain.high[axis], domain.core_box[1][axis] + room)

    def highest(points: PointSet, width: float, parts: int) -> Array:
        """Bound the drift's size, by point and by part of the cell that starts there."""
        x, t = np.repeat(points.x, parts, axis=1), np.repeat(points.t, parts)
        x[axis] += np.tile(np.arange(parts) * width / parts, len(points))
        cells = {symbol: Bounds(values, values) for symbol, values in domain.bindings(PointSet(x, t)).items()}
        cells[domain.x[axis]] = Bounds(x[axis], x[axis] + width / parts)
        bounds = enclose([size], cells, len(t))[size].high
        return np.nan_to_num(bounds, nan=1e300, posinf=1e300).reshape(-1, parts)

    lines = PointSet(bases.x.copy(), bases.t)
    lines.x[axis] = low
    bounds = highest(lines, high - low, _CELLS)
    around = np.pad(bounds, ((0, 0), (1, 1)), mode="edge")
    rise = np.where(bounds >= np.maximum(around[:, 2:], around[:, :-2]), 2 * bounds - around[:, 2:] - around[:, :-2], 0)
    line, cell = np.nonzero((rise > 0) & (rise >= np.sort(rise)[:, -_PEAKS, None]))
    peaks, width, history = lines[line], (high - low) / _CELLS, []
    if not len(peaks):
        return peaks
    peaks.x[axis] += cell * width
    for _ in range(_ZOOMS):
        bounds = highest(peaks, width, _PARTS)
        width /= _PARTS
        peaks.x[axis] += bounds.argmax(axis=1) * width
        history.append(bounds.max(axis=1))
    peaks.x[axis] += width / 2
    is_finite = (history[-1] < 1e300) & (domain.values([size], peaks)[0] > history[-1] / 1.01)
    return peaks[is_finite & (domain.distances(peaks) > 0)]


def _spread(model: PdeModel, axis: int, points: PointSet) -> float:
    """Estimate how far walks get along an axis in the time that they have."""
    equation, time = model.equation, float(np.ptp(model.domain.times))
    across = equation.diffusion.get((axis, axis), equation.rate.graph.zero)
    half, speed = np.abs(model.domain.values([across, equation.drift[axis]], points))
    return float(np.median(np.nan_to_num(4 * np.sqrt(2 * half * time) + speed * time, posinf=0)))


def step_for_pulses(model: PdeModel, step: float) -> float:
    """Return at most `step`, and no more than the shortest pulse in time of a coefficient."""
    pulse = PdeFeatures(model).shortest_pulse()
    if 16 * np.ptp(model.domain.times) > pulse * limits.STEPS:
        raise model.equation.span.error(f"a coefficient has a pulse of length {pulse:.2g}, which steps cannot follow")
    return min(step, pulse)


def moving_walls(model: PdeModel) -> list[Node]:
    """Return the sides, centres and radii that depend on time."""
    parts = [part for part in primitives(model.domain.shape) if isinstance(part, Box | Ball)]
    nodes = (part.low + part.high if isinstance(part, Box) else (*part.centre, part.radius) for part in parts)
    return list(dict.fromkeys(node for sizes in nodes for node in sizes if node.value is None))


def step_for_walls(model: PdeModel, step: float, spread: float) -> float:
    """Shorten the step until no wall goes out and back within it by more than the noise, of variance rate `spread`."""
    domain, walls = model.domain, moving_walls(model)
    if not walls or domain.times[0] == domain.times[1]:
        return step
    if find(walls, "equal"):
        raise _flicker("at a single time")
    times, instant = np.linspace(*domain.times, _INSTANTS + 1, retstep=True)
    bounds = enclose(walls, {domain.t: Bounds(times[:-1], times[1:])}, _INSTANTS)
    cells = 2 ** round(math.log2(np.clip(step / instant, 2, _INSTANTS)))
    for wall, values in zip(walls, evaluate(walls, {domain.t: times}, len(times)), strict=True):
        # Bounds are too wide by about what the wall moves in an instant.
        slack = 4 * np.median(np.nan_to_num(bounds[wall].width, posinf=0))
        while _excursion(values, bounds[wall], cells) > slack + math.sqrt(spread * cells * instant) / 2:
            if cells == 2:
                raise _flicker(f"within {2 * instant:.2g}")
            cells //= 2
            step = min(step, float(cells * instant))
    return step


def _flicker(when: str) -> ProblemError:
    message = f"a wall comes and goes {when}, which steps cannot follow; for checks on dates, use the kind sde"
    return ProblemError(message, field="domain")


def _excursion(values: Array, bounds: Bounds, cells: int) -> float:
    """Return the most by which a wall leaves the range of its values at both ends of so many cells."""
    first = np.arange(0, _INSTANTS - cells + 1, cells // 2)
    windows = first[:, None] + np.arange(cells)
    # A jump on an edge is in the bounds of both its cells.
    ends = values[np.clip(first + np.array([[-1], [cells + 1]]), 0, _INSTANTS)]
    above = bounds.high[windows].max(axis=1) - ends.max(axis=0)
    below = ends.min(axis=0) - bounds.low[windows].min(axis=1)
    return float(np.nan_to_num(np.fmax(above, below)).max())
