"""Feller's test of whether a diffusion reaches a boundary: a pole, as the axis r = 0 of polar coordinates, or infinity.

At a small distance s let the generator across the boundary be a u'' + b u', with a ~ s^m and an inward drift
b = p a / s. The scale function then goes as s^(1 - p), so with p >= 1 no path arrives. Euler steps arrive all the same,
since they do not resolve s < h^(1/(2 - m)), and their bias falls only as h^((1 - p)/(2 - m)).

The test also has a form that gives numbers. Let psi solve a psi'' + b psi' = k psi, with psi = 1 and psi' = 0 at the
start. Then exp(-k t) psi(X) is a local martingale, so a path reaches y by the time T with a chance of at most
exp(k T) / psi(y), for every k > 0. A boundary is reached if psi stays finite there. It is an entrance if psi grows
only as the scale function does, and a function that grows as fast then has a share of its mean at the boundary itself.
"""

from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array, Flags

RATIO = 16
"""The coefficients are read at a small distance, and at this many times that."""
HUGE = 1e120
"""A rate beyond this counts as infinite, which keeps its square within double precision."""
_DISCOUNTS = 2.0 ** np.arange(15)
"""These are the values of k T that are tried. The largest tells a blow-up that comes 0.2% after T."""


class BoundaryClass(NamedTuple):
    """What Feller's test says of each place on a boundary."""

    is_repelling: Flags
    """Whether the drift outweighs the noise, so that no path arrives."""
    is_reflecting: Flags
    """Whether the drift has a pole that pushes paths back, be it before they arrive or as they do."""
    order: Array
    """This is the weak order that the place leaves to Euler steps: 1 if it is ordinary, and 0 if it repels."""


def classify_boundary(distance: Array | float, diffusion: Array, drift: Array) -> BoundaryClass:
    """Apply the test. Both arrays have a row at `distance` and one at `RATIO` times that, and a column for each place.

    `diffusion` is a, which is half the variance per unit of time, and `drift` is positive away from the boundary.
    """
    p, further = distance * np.array([[1], [RATIO]]) * drift / diffusion
    m = np.log(diffusion[1] / diffusion[0]) / np.log(RATIO)
    is_singular = (np.abs(further - p) < 0.1 * np.abs(p)) & (np.abs(p) > 0.01) & (m < 1.5)
    is_reflecting = (p > 0) & (p > 0.9 * further) & (diffusion[0] > 0)
    order = np.where(is_singular, np.clip((1 - p) / (2 - m), 0, 1), 1.0)
    return BoundaryClass(is_reflecting & (p >= 1 - 1e-6), is_reflecting, order)


def log_chances(cells: Array, horizon: Array) -> Array:
    """Bound the logarithm of the chance that a path gets past each cell by the horizon.

    `cells` holds a, b, the rate at which paths are killed, and the width. Each has a row for each cell, from the start
    outwards, and a column for each case. They count as constant within a cell, where psi is a sum of two exponentials.
    """
    diffusion, drift, killing, widths = cells
    a, b, h = diffusion.clip(1 / HUGE, HUGE)[..., None], drift.clip(-HUGE, HUGE)[..., None], widths[..., None]
    k = _DISCOUNTS / horizon[:, None] + killing.clip(0, HUGE)[..., None]
    # The exponents are `up` and `-down`. All terms below are positive, so that no digits cancel.
    half = (np.abs(b) + np.sqrt(b * b + 4 * a * k)) / 2
    up, down = np.where(b > 0, k / half, half / a), np.where(b > 0, half / a, k / half)
    gap = up + down
    decay, spread = np.exp(-gap * h), -np.expm1(-gap * h) / gap
    kept, added, rest = (up + down * decay) / gap, spread * k / a, decay + down * spread
    # The slope psi'/psi obeys a Riccati equation, which each cell solves by a Moebius map.
    slope, factors = np.zeros_like(k[0]), np.empty_like(gap)
    for at in range(len(gap)):
        factors[at] = factor = rest[at] + slope * spread[at]
        slope = (slope * kept[at] + added[at]) / factor
    gains = np.cumsum(np.maximum(up * h + np.log(factors), 0), axis=0)
    return np.asarray(np.minimum((_DISCOUNTS - gains).min(axis=2), 0))
