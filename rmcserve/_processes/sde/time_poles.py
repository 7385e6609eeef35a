"""The law of a linear SDE through a pole of its drift in time, as at the end of a bridge: dX = (1 - X)/(1 - t) dt + dW.

At a distance s from the pole, let the drift be (A0 X + b0)/s and terms that can be integrated. In u = log s the path
then follows the constant flow X' = A0 X + b0 for an endless time, in which the noise adds nothing. So the last few
units in the last place before the pole, which no quadrature resolves, take X to the limit of that flow.
"""

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._processes.linear_laws import Transition

SHARES = 2.0 ** np.array([-18, -19, -20, -26])
"""The drift is read at these shares of the range from a pole."""
_SIMPLE, _INTEGRABLE = 0.01, 64**-0.2
"""From the third distance to the fourth, s times a simple pole moves by less than the first share. For a pole like
s^-0.8 it falls to the second."""
_ROUNDING = 1e-8


def residues(masses: Array) -> Array | None:
    """Extrapolate s times each entry, at the distances along the last axis, to s = 0. Other poles give None."""
    far, middle, near, nearest = np.moveaxis(masses, -1, 0)
    is_simple = np.abs(nearest - near) < _SIMPLE * np.abs(near)
    if not (is_simple | (np.abs(nearest) <= _INTEGRABLE * np.abs(masses[..., :3]).max(axis=-1))).all():
        return None
    return np.where(is_simple, (8 * near - 6 * middle + far) / 3, 0.0)


def limit_of_flow(drift: Array, forcing: Array) -> Transition | None:
    """Return the map to the limit of X' = drift X + forcing, if every path has one.

    With P the projection on what the flow keeps, the limit is P X - (drift - P)^-1 forcing.
    """
    size, scale = len(drift), np.abs(drift).max() or 1.0
    left, values, right = np.linalg.svd(drift / scale)
    left, right = left[:, values < _ROUNDING], right[values < _ROUNDING].T
    overlap = left.T @ right
    if len(overlap) and np.linalg.svd(overlap, compute_uv=False).min() < _ROUNDING**0.5:
        return None
    kept = right @ np.linalg.solve(overlap, left.T)
    damped = drift - scale * kept
    is_damped = np.linalg.eigvals(damped).real.max() < -_ROUNDING * scale
    if not is_damped or np.abs(kept @ forcing).max() > _ROUNDING * np.abs(forcing).max():
        return None
    return Transition(kept, -np.linalg.solve(damped, forcing), np.zeros((size, size)))
