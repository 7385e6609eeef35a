"""Measures a rotation by the area that paths sweep, where slopes do not show it: a relay's or a bouncing ball's.

In coordinates z in which the paths have unit covariance, the linear drift that fits best has the matrix A = Cov(z', z).
Its skew part turns the paths, and its symmetric part damps them. This is statistical linearisation.
"""

import math
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.diffusion import STEPS_PER_RATE, Diffusion, Points, Survey
from rmcserve._analysis.roughness import candidates
from rmcserve._graph.evaluation import Array

_MOST_AXES, _THINNEST_AXIS = 8, 1e-4
"""The fit is made on the principal axes, with at least this share of the first one's variance. Others are noise."""
_MOST_SURVEYS = 8


class Circulation(NamedTuple):
    """The angular speed of the fit, and the rate at which it is damped in that plane."""

    turning: float = 0.0
    damping: float = 0.0


def circulation_of(diffusion: Diffusion, survey: Survey) -> Circulation:
    """Fit the cyclic states, unless their drift is smooth on all scales. A motion that is overdamped does not turn."""
    cyclic, weights = diffusion.cyclic, survey.weights
    if not cyclic or not any(check.role == "drift" and check.state in cyclic for check in candidates(diffusion)):
        return Circulation()
    places = np.array([survey.points.values[diffusion.state[at]] for at in cyclic])
    places -= (places @ weights)[:, None]
    velocities = np.nan_to_num(survey.points.evaluate(diffusion.flow[0]), posinf=0, neginf=0)
    spreads = np.sqrt(places**2 @ weights)[:, None]
    places, velocities = (np.nan_to_num(each / spreads, posinf=0, neginf=0) for each in (places, velocities))
    axes, sizes, _ = np.linalg.svd(places * np.sqrt(weights), full_matrices=False)
    kept = np.flatnonzero(sizes**2 > _THINNEST_AXIS * sizes[0] ** 2)[:_MOST_AXES]
    whitening = (axes[:, kept] / sizes[kept]).T
    fit = (whitening @ velocities * weights) @ (whitening @ places).T
    if len(kept) < 2 or not np.isfinite(fit).all():
        return Circulation()
    planes, speeds, _ = np.linalg.svd((fit - fit.T) / 2)
    damping = -np.trace(planes[:, :2].T @ fit @ planes[:, :2]) / 2
    return Circulation(float(speeds[0]), float(damping)) if speeds[0] > abs(damping) else Circulation()


def resolved_survey(diffusion: Diffusion, starts: Points, edges: Array, step: float = math.inf) -> Survey:
    """Survey the paths, with steps that follow their circulation.

    Steps that are too long feed it, which slows it down. So the survey is repeated until its steps are short enough.
    """
    for _ in range(_MOST_SURVEYS):
        survey = Survey.of(diffusion, starts, edges, step)
        rate = STEPS_PER_RATE * circulation_of(diffusion, survey).turning
        if rate * survey.step < 1.2:
            break
        step = 0.5 / rate
    return survey
