"""How fast a diffusion changes where its paths go, which bounds a step from above."""

from typing import NamedTuple

import numpy as np

from rmcserve._analysis.circulation import circulation_of
from rmcserve._analysis.diffusion import SCOUTS, STEPS_PER_RATE, Diffusion, Points, Survey
from rmcserve._graph.evaluation import Array

_LEAST_ANGLE = 8
"""Paths count as rotating once they turn through this many radians in all."""
_MOST_NUMBERS = 2**16


class Rates(NamedTuple):
    """The steps that a unit of time needs."""

    stable: float
    """These resolve the slopes of the drift and the noise, the potential, and any rotation by Runge-Kutta steps."""
    spiral: float = 0.0
    """With so many, Euler's steps widen a rotation by a factor e before it is damped or the time is up."""
    rotates: bool = False


def rates_of(diffusion: Diffusion, survey: Survey) -> Rates:
    """Measure the rates at the survey's points."""
    stable = _typical(_local_rates(diffusion, survey.points), survey)
    if not diffusion.cyclic:
        return Rates(stable)
    # The eigenvalues of the Jacobian miss a rotation with shear, and a vortex. The bend of the paths does not.
    square, along = _bends(diffusion, survey)
    turning, damping = np.sqrt((square - along**2).clip(0)), -float(survey.quantiles(along, [0.5])[0])
    fit, duration = circulation_of(diffusion, survey), survey.duration
    spirals = ((_typical(turning, survey), damping), fit)
    spiral = max(speed**2 / (2 * max(decay, 1 / duration)) for speed, decay in spirals)
    stable = max(stable, STEPS_PER_RATE * max(_typical(np.sqrt(square), survey), fit.turning))
    return Rates(stable, spiral, bool(max(turning @ survey.weights, fit.turning) * duration > _LEAST_ANGLE))


def worst_spiral(diffusion: Diffusion, survey: Survey) -> float:
    """Return the `spiral` of the fastest rotation, were a path to stay in it, though only rare ones may get there."""
    spirals = [square / (2 * (-growth).apply("max", 1 / survey.duration)) for square, growth in diffusion.spins]
    values = survey.widened(diffusion, spirals).evaluate(spirals) if spirals else np.zeros(0)
    return float(np.nan_to_num(values, posinf=0.0).max(initial=0))


def rates_at(diffusion: Diffusion, survey: Survey, times: Array) -> Array:
    """Return the stable rate at each of these times, for states like the survey's. A pulse has its own."""
    count = int(np.clip(_MOST_NUMBERS // (len(times) * len(diffusion.state)), 1, SCOUTS))
    points = survey.points[np.tile(np.arange(count), len(times))].where({diffusion.time: np.repeat(times, count)})
    rates = np.nan_to_num(_local_rates(diffusion, points), posinf=0.0).reshape(len(times), count)
    return np.asarray(np.quantile(rates, 0.75, axis=1, method="lower"))


def _typical(rates: Array, survey: Survey) -> float:
    """Return a rate near the largest, so that a pole does not decide. Level 2 then resolves all but 1% of the time."""
    most, nearly_all = survey.quantiles(rates, [0.9, 0.99])
    return float(max(most, nearly_all / 4))


def _local_rates(diffusion: Diffusion, points: Points) -> Array:
    return np.asarray(np.fmax(*points.evaluate([diffusion.rate, 2 * abs(diffusion.potential)])))


def _bends(diffusion: Diffusion, survey: Survey) -> tuple[Array, Array]:
    """Return |J b|^2 and b . J b over |b|^2. Each state is measured by its own speed, so that units do not matter."""
    velocity, acceleration = (np.nan_to_num(survey.points.evaluate(v), posinf=0, neginf=0) for v in diffusion.flow)
    usual, most = np.array([survey.quantiles(np.abs(row), [0.75, 1]) for row in velocity]).T
    units = np.where(usual > 1e-9 * most, usual, np.where(most > 0, most, np.inf))[:, None]
    velocity, acceleration = velocity / units, acceleration / units
    # Where a path is all but at rest, it has no direction to turn from.
    speeds = (velocity**2).sum(axis=0) + 0.01
    return (acceleration**2).sum(axis=0) / speeds, (acceleration * velocity).sum(axis=0) / speeds
