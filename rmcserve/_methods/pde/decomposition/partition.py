"""Cuts a domain into parts of about equal area, by halving it again and again along an axis.

Cuts keep clear of corners, tangents and jumps of the boundary values, where the solution along them would be singular.
"""

from dataclasses import dataclass

import numpy as np

from rmcserve._geometry.outline import Outline, corner_angles, distances_at, outline_of, point_set
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._models.pde.model import PdeModel

_SAMPLES_ACROSS = 192
_LEEWAY, _CLEARANCE = 0.3, 0.15
"""A cut may move by the first share of a part's width, and is clear of trouble at the second."""
_BOUNDARY_SAMPLES = 8192


@dataclass(frozen=True)
class DomainPartition:
    """The subdomains, each the part of the domain within a box, and the cuts between them."""

    cells: Array
    """These are the lowest and the highest corner of each box."""
    cuts: Array
    """Each cut is a pair of points. It ends outside the domain, or on an earlier cut."""
    outline: Outline
    reentrant: Array
    """The solution is singular at these corners."""

    def cell_of(self, points: Array) -> Indices:
        """Return the number of the subdomain that holds each point."""
        cells = np.zeros(len(points), dtype=np.int64)
        for at, (low, high) in enumerate(self.cells):
            cells[((points >= low) & (points < high)).all(axis=1)] = at
        return cells


def partitioned(model: PdeModel, count: int) -> DomainPartition:
    """Cut the domain into `count` parts by recursive bisection."""
    domain = model.domain
    walls = outline_of(domain, np.zeros((0, 2, 2)))
    angles, low, high = corner_angles(domain, walls), walls.points.min(axis=0), walls.points.max(axis=0)
    shares = (np.indices([_SAMPLES_ACROSS] * 2).reshape(2, -1).T + 0.5) / _SAMPLES_ACROSS
    samples = low + shares * (high - low)
    samples = samples[distances_at(domain, samples) > 0]
    samples = samples if len(samples) > 16 * count else np.vstack([samples, domain.scattered_points.x.T])
    troubles = np.vstack([walls.points[np.abs(angles - 0.5) > 0.06], _tangents(walls), _jumps(model, walls)])

    cells, cuts = [], list[Array]()
    pending = [(np.array([low - domain.size / 2, high + domain.size / 2]), samples, count)]
    while pending:
        cell, inside, parts = pending.pop(0)
        if parts == 1 or len(inside) < 4:
            cells.append(cell)
            continue
        axis = int(np.ptp(inside[:, 1]) > 1.01 * np.ptp(inside[:, 0]))
        level = _level(inside, axis, parts, troubles[((troubles >= cell[0]) & (troubles <= cell[1])).all(axis=1)], cuts)
        cut, below, above = cell.copy(), cell.copy(), cell.copy()
        cut[:, axis] = below[1, axis] = above[0, axis] = level
        cuts.append(cut)
        is_below = inside[:, axis] < level
        pending += [(below, inside[is_below], parts // 2), (above, inside[~is_below], parts - parts // 2)]
    lines = np.array(cuts).reshape(-1, 2, 2)
    return DomainPartition(np.array(cells), lines, outline_of(domain, lines), walls.points[angles > 0.56])


def _level(inside: Array, axis: int, parts: int, troubles: Array, earlier: list[Array]) -> float:
    values, share = np.sort(inside[:, axis]), parts // 2 / parts
    ideal = float(np.mean(np.quantile(values, [share - 0.003, share + 0.003])))
    width = min(ideal - values[0], values[-1] - ideal, np.ptp(inside[:, 1 - axis]))
    offsets = width * _LEEWAY * np.array([0, *(sign * step / 20 for step in range(1, 21) for sign in (1, -1))])
    # A cut that nearly continues another would leave a sliver between their ends.
    parallel = [cut[0, axis] for cut in earlier if cut[0, axis] == cut[1, axis]]
    levels = np.concatenate([[level for level in parallel if abs(level - ideal) < width / 10], ideal + offsets])
    clearances = np.abs(levels[:, None] - troubles[:, axis]).min(axis=1, initial=_CLEARANCE * width)
    return float(levels[clearances.argmax()])


def _tangents(walls: Outline) -> Array:
    circles = np.unique(walls.circles[walls.circles[:, 2] > 0], axis=0)
    return np.vstack([circles[:, :2] + circles[:, 2:] * way for way in ([1, 0], [0, 1], [-1, 0], [0, -1])])


def _jumps(model: PdeModel, walls: Outline) -> Array:
    points = walls.along(np.linspace(0.001, 0.999, max(_BOUNDARY_SAMPLES // len(walls.edges), 2)))
    values = model.boundary_values(point_set(points)).reshape(points.shape[:2])
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return np.asarray(points[:, 1:][np.abs(np.diff(values)) > 0.1 * np.ptp(values)])
