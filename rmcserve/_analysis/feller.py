"""Feller's test of whether a diffusion reaches a boundary, such as the axis r = 0 of polar coordinates.

At a small distance s let the generator across the boundary be a u'' + b u', with a ~ s^m and an inward drift
b = p a / s. The scale function then goes as s^(1 - p), so with p >= 1 no path arrives. Euler steps arrive all the same,
since they do not resolve s < h^(1/(2 - m)), and their bias falls only as h^((1 - p)/(2 - m)).
"""

from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array, Flags

RATIO = 16
"""The coefficients are read at a small distance, and at this many times that."""


class BoundaryClass(NamedTuple):
    """What Feller's test says of each place on a boundary."""

    is_repelling: Flags
    """Whether the drift outweighs the noise, so that no path arrives."""
    order: Array
    """This is the weak order that the place leaves to Euler steps: 1 if it is ordinary, and 0 if it repels."""


def classify_boundary(distance: float, diffusion: Array, drift: Array) -> BoundaryClass:
    """Apply the test. Both arrays have a row at `distance` and one at `RATIO` times that, and a column for each place.

    `diffusion` is a, which is half the variance per unit of time, and `drift` is positive away from the boundary.
    """
    p, further = distance * np.array([[1], [RATIO]]) * drift / diffusion
    m = np.log(diffusion[1] / diffusion[0]) / np.log(RATIO)
    is_singular = (np.abs(further - p) < 0.1 * np.abs(p)) & (np.abs(p) > 0.01) & (m < 1.5)
    is_repelling = (p >= 1 - 1e-6) & (p > 0.9 * further) & (diffusion[0] > 0)
    return BoundaryClass(is_repelling, np.where(is_singular, np.clip((1 - p) / (2 - m), 0, 1), 1.0))
