"""How long a step in time may be. Variables may be in unlike units, as a price and a variance are, so each axis is
measured by its own diffusion."""

import math
from collections.abc import Hashable

import numpy as np

from rmcserve._analysis.resolution import Resolution, Stepping, excess_of_steps
from rmcserve._estimation.context import Context
from rmcserve._estimation.coverage import STEP_SLACK
from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import Box
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.dynamics import surveyed
from rmcserve._methods.pde.moving_walls import step_for_walls
from rmcserve._models.pde.model import PdeModel, QueryPoints

_STEEP_DRIFT = 16
"""This bounds the squared ratio of drift to noise in a first step."""


def step_for_domain(model: PdeModel, query_points: QueryPoints) -> float:
    """Return the longest step that is short against the time to cross the domain, and follows its walls."""
    equation, domain, starts = model.equation, model.domain, _starts(model, query_points)
    points = starts + domain.interior[:256] if domain.is_bounded and not model.is_parabolic else starts
    variances, speeds = model.variances(points), model.speeds(points)
    is_box = isinstance(domain.shape, Box)
    halves = ((domain.high - domain.low) / 2 if is_box else np.full(len(domain.x), domain.feature_size))[:, None]
    rates = [
        4 * (variances / halves**2).sum(axis=0),
        4 * np.linalg.norm(speeds / halves, axis=0),
        np.full(len(points), 2 * abs(equation.potential.value or 0)),
    ]
    if math.isinf(domain.inradius) and not model.is_parabolic:
        rates.append((speeds**2 / variances).max(axis=0))
    rate = max(*map(_typical, rates), 1 / query_points.horizons.max(initial=1e-300) if model.is_parabolic else 0)
    step = 1 / (rate or 4 * crossing_rates(model, query_points).min(initial=math.inf) or 1)
    return step_for_walls(model, float(step), _typical(variances.max(axis=0))) if len(starts) else float(step)


def resolution_of(model: PdeModel, query_points: QueryPoints) -> Resolution:
    """Find what the domain and the coefficients ask of the steps from these points."""
    return surveyed(model, _starts(model, query_points), step_for_domain(model, query_points))


def coarsest_step(model: PdeModel, query_points: QueryPoints) -> float:
    """Return the longest uniform Euler step that resolves the problem. Levels refine it as the bias demands."""
    return affordable_stepping(model, resolution_of(model, query_points)).flattened().step


def affordable_stepping(model: PdeModel, resolution: Resolution, *abilities: bool) -> Stepping:
    """Choose the steps, and refuse coefficients for which they are so many that three more levels do not fit."""
    stepping = resolution.stepping(*abilities)
    if stepping.cause and (message := excess_of_steps(stepping.cause, resolution.duration * stepping.density)):
        raise model.equation.span.error(message)
    return stepping


def _starts(model: PdeModel, query_points: QueryPoints) -> PointSet:
    return model.off_poles(query_points.locations.thinned(64), 0.1)


def kept_steps(context: Context, name: Hashable, needed: Array) -> Array:
    """Return the borrowed sizes of steps while they are neither much longer nor far shorter than those `needed`."""

    def suits(borrowed: Array) -> bool:
        return bool(((borrowed <= STEP_SLACK * needed) & (needed <= STEP_SLACK**2 * borrowed)).all())

    return context.kept((name, needed.shape), needed, suits)


def opening_rates(model: PdeModel, query_points: QueryPoints) -> Array:
    """Return one over the first step from each query point, which may be next to a wall or to a pole."""
    points = query_points.locations
    rates = np.abs(model.domain.values([model.equation.potential], points)[0]) / 2
    # The drift must not carry a walk off before its noise has met what varies around the start.
    if any(node.value is None for node in (*model.regular_drift, model.equation.potential, model.equation.source)):
        variances = model.variances(points)
        rates += np.where(variances > 0, model.speeds(points) ** 2 / variances, 0).max(axis=0) / _STEEP_DRIFT
    rates += crossing_rates(model, query_points) if model.domain.has_walls else 0
    return np.nan_to_num(rates, posinf=0)


def crossing_rates(model: PdeModel, query_points: QueryPoints) -> Array:
    """Return one over the time that the noise or the drift takes from each query point to a wall."""
    domain, points = model.domain, query_points.locations
    variances, speeds = model.variances(points), model.speeds(points)
    if not isinstance(domain.shape, Box):
        return np.asarray((variances / query_points.distances**2 + speeds / query_points.distances).sum(axis=0))
    gaps = dict(domain.shape.gaps(domain.x))
    distances = np.reshape(domain.values(list(gaps.values()), points), (len(gaps), len(query_points)))
    return np.asarray((variances[list(gaps)] / distances**2 + speeds[list(gaps)] / distances).sum(axis=0))


def _typical(values: Array) -> float:
    """Return a value near the largest, so that a pole does not decide."""
    return float(np.quantile(values[np.isfinite(values)], 0.9)) if np.isfinite(values).any() else 0.0
