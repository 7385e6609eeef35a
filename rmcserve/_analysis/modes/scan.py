"""Looks along each axis for the modes that no slope near the centre leads to.

An input may be flat until far out, as the draw of a rare accident is, or may overtake the others only there, as a long
tail does. Starts near the centre then all climb to the same summit.
"""

import math

import numpy as np

from rmcserve._analysis.modes.landscape import Landscape
from rmcserve._graph.evaluation import Array

_PLACES = np.arange(-8, 8.1, 0.25)
_DEPTH = 16
"""A place counts if it may be within so many e-folds of the highest summit."""
MOST_PLACES = 128
_AXES_AT_ONCE = 64


def places_on_axes(landscape: Landscape, summit: Array, height: float) -> Array:
    """Return the points on the axes at which the height has a peak of its own, one in each row.

    For a condition, the axes go through the origin, and what a gap still lacks there is charged at its slope along the
    other axes. Otherwise they go through the summit.
    """
    base, axes = 0 * summit if landscape.gaps else summit, np.arange(landscape.dimensions)
    groups = (axes[at : at + _AXES_AT_ONCE] for at in axes[::_AXES_AT_ONCE])
    values = np.hstack([landscape.along_axes(base, group, _PLACES) for group in groups])
    heights = values[0] - 0.5 * (base @ base - base[:, None] ** 2 + _PLACES**2)
    if landscape.gaps:
        middle = len(_PLACES) // 2
        squares = np.nan_to_num((values[1:, :, middle + 1] - values[1:, :, middle - 1]) / 0.5, posinf=0, neginf=0) ** 2
        others = (squares.sum(axis=1, keepdims=True) - squares).clip(1e-300)
        heights = heights - 0.5 * (values[1:].clip(max=0) ** 2 / others[..., None]).sum(axis=0)
    padded = np.pad(np.nan_to_num(heights, nan=-math.inf), ((0, 0), (1, 1)), constant_values=-math.inf)
    is_peak = (padded[:, 1:-1] > padded[:, :-2]) & (padded[:, 1:-1] >= padded[:, 2:]) & (heights > height - _DEPTH)
    axis, place = np.nonzero(is_peak & (np.abs(_PLACES - summit[:, None]) > 1.5))
    order = np.argsort(-heights[axis, place], kind="stable")[:MOST_PLACES]
    points = np.tile(base, (len(order), 1))
    points[np.arange(len(order)), axis[order]] = _PLACES[place[order]]
    return points
