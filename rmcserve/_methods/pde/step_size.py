"""How long a step in time may be. Variables may be in unlike units, as a price and a variance are, so each axis is
measured by its own diffusion."""

import math
from collections.abc import Hashable

import numpy as np

from rmcserve._estimation.context import Context
from rmcserve._estimation.coverage import STEP_SLACK
from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import Box
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.step_limits import step_for_pulses, step_for_spikes, step_for_walls
from rmcserve._models.pde.model import PdeModel, QueryPoints

_STEEP_DRIFT = 16
"""This bounds the squared ratio of drift to noise in a first step."""
_MOST_HALVINGS = 16
_MOST_HALVINGS_FOR_DIFFUSION = 3
"""A diffusion that vanishes changes by a large share in any step."""


def coarsest_step(model: PdeModel, query_points: QueryPoints) -> float:
    """Return the longest step that resolves the domain and the coefficients. Levels refine it as the bias demands."""
    equation, domain = model.equation, model.domain
    starts = model.off_poles(query_points.locations.thinned(64), 0.1)
    points = starts + domain.interior[:256] if domain.is_bounded and not model.is_parabolic else starts
    variances, speeds = model.variances(points), model.speeds(points)
    is_box = isinstance(domain.shape, Box)
    halves = ((domain.high - domain.low) / 2 if is_box else np.full(len(domain.x), domain.feature_size))[:, None]
    rates = [
        4 * (variances / halves**2).sum(axis=0),
        4 * np.linalg.norm(speeds / halves, axis=0),
        2 * np.abs(domain.values([equation.potential], points)[0]),
    ]
    if math.isinf(domain.inradius) and not model.is_parabolic:
        rates.append((speeds**2 / variances).max(axis=0))
    rate = max(*map(_typical, rates), 1 / query_points.horizons.max(initial=1e-300) if model.is_parabolic else 0)
    step = 1 / (rate or 4 * crossing_rates(model, query_points).min(initial=math.inf) or 1)
    if not len(starts):
        return float(step)
    step = step_for_walls(model, step, _typical(variances.max(axis=0)))
    if all(node.value is not None for node in equation.nodes[:-1]):
        return float(step)
    step = step_for_pulses(model, step)
    for halvings in range(_MOST_HALVINGS):
        if not _is_too_long(model, starts, step, halvings < _MOST_HALVINGS_FOR_DIFFUSION):
            break
        step /= 2
    return step_for_spikes(model, starts, float(step))


def kept_steps(context: Context, name: Hashable, needed: Array) -> Array:
    """Return the borrowed sizes of steps while they are neither much longer nor far shorter than those `needed`."""

    def suits(borrowed: Array) -> bool:
        return bool(((borrowed <= STEP_SLACK * needed) & (needed <= STEP_SLACK**2 * borrowed)).all())

    return context.kept((name, needed.shape), needed, suits)


def opening_rates(model: PdeModel, query_points: QueryPoints) -> Array:
    """Return one over the first step from each query point, which may be next to a wall or to a pole."""
    points = query_points.locations
    rates = np.abs(model.domain.values([model.equation.potential], points)[0]) / 2
    if any(node.value is None for node in model.regular_drift):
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


def _is_too_long(model: PdeModel, starts: PointSet, step: float, minds_diffusion: bool) -> bool:
    """Say whether a step along some axis changes the coefficients by as much as matters."""
    equation, domain, dimensions = model.equation, model.domain, len(starts.x)
    starts = starts[:: -(-len(starts) * dimensions // 256)]
    nodes = [equation.potential, *model.regular_drift, *equation.variances]
    before = np.array(domain.values(nodes, starts))
    reach = np.sqrt(before[-dimensions:] * step) + np.abs(before[1:-dimensions]) * step + 1e-9 * (domain.size or 1)
    sizes = []
    for sign in (1, -1):
        x = starts.x[:, None] + sign * np.eye(dimensions)[..., None] * reach
        around = PointSet(x.reshape(dimensions, -1), np.tile(starts.t, dimensions))
        after = np.where(domain.distances(around) > 0, domain.values(nodes, around), np.nan)
        # By coefficient, the axis moved along, and start.
        change = np.nan_to_num(after.reshape(len(nodes), dimensions, -1) - before[:, None], posinf=0, neginf=0)
        stiffness = np.abs(np.linalg.eigvals(np.nan_to_num(change[1:-dimensions] / reach).transpose(2, 0, 1)))
        sizes += [step * np.abs(change[0]).max(axis=0), step * stiffness.max(axis=1)]
        if minds_diffusion:
            sizes.append(np.nan_to_num(np.abs(change[-dimensions:]) / before[-dimensions:, None] / 2).max(axis=(0, 1)))
    return _typical(np.max(sizes, axis=0)) > 0.5
