"""How long a step in time may be. Variables may be in unlike units, as a price and a variance are, so each axis is
measured by its own diffusion."""

import math

import numpy as np

from rmcserve._geometry.shapes import Box
from rmcserve._geometry.survey import Places
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.step_limits import step_for_spikes, step_for_walls
from rmcserve._models.pde.model import PdeModel, QueryPoints

_STEEP_DRIFT = 16
"""The square of the ratio of drift to noise in a first step, at most."""
_MOST_HALVINGS = 16
_MOST_HALVINGS_FOR_DIFFUSION = 3
"""One that vanishes changes by a large share in any step."""


def coarsest_step(model: PdeModel, query_points: QueryPoints) -> float:
    """The longest that still resolves the domain and the coefficients. Levels refine it as the bias demands."""
    equation, survey = model.equation, model.survey
    starts = off_poles(model, query_points.places[:: -(-len(query_points) // 64) or 1], 0.1)
    places = starts + survey.interior[:256] if survey.is_bounded and not model.is_parabolic else starts
    spreads, speeds = spreads_at(model, places), speeds_at(model, places)
    is_box = isinstance(survey.shape, Box)
    halves = ((survey.high - survey.low) / 2 if is_box else np.full(len(survey.x), survey.feature))[:, None]
    rates = [
        4 * (spreads / halves**2).sum(axis=0),
        4 * np.linalg.norm(speeds / halves, axis=0),
        2 * np.abs(survey.values([equation.potential], places)[0]),
    ]
    if math.isinf(survey.inradius) and not model.is_parabolic:
        rates.append((speeds**2 / spreads).max(axis=0))
    rate = max(*map(_typical, rates), 1 / query_points.horizons.max(initial=1e-300) if model.is_parabolic else 0)
    step = 1 / (rate or 4 * crossing_rates(model, query_points).min(initial=math.inf) or 1)
    if not len(starts):
        return float(step)
    step = step_for_walls(model, step, _typical(spreads.max(axis=0)))
    if all(node.value is not None for node in equation.nodes[:-1]):
        return float(step)
    for halvings in range(_MOST_HALVINGS):
        if not _is_too_long(model, starts, step, halvings < _MOST_HALVINGS_FOR_DIFFUSION):
            break
        step /= 2
    return step_for_spikes(model, starts, float(step))


def off_poles(model: PdeModel, places: Places, share: float = 1e-7) -> Places:
    """The solution is continuous where a coefficient has a pole. Places on one move by a share of their room."""
    survey = model.survey
    is_on_pole = ~np.isfinite(survey.values([*model.equation.nodes, *model.regular_drift], places)).all(axis=0)
    if not is_on_pole.any():
        return places
    room = np.minimum(survey.depths(places), survey.size or 1)
    if model.is_parabolic:
        spreads = np.nan_to_num(spreads_at(model, places), posinf=0).sum(axis=0)
        room = np.minimum(room, np.where(spreads > 0, np.sqrt(spreads * model.horizons(places)), math.inf))
    direction = np.sqrt(np.arange(2.0, len(survey.x) + 2))[:, None]
    for axis, sign, place in model.natural.faces:
        direction = direction * np.where(
            (np.arange(len(survey.x)) == axis)[:, None] & (places.x == place.value), -sign, 1
        )
    return Places(places.x + is_on_pole * share * room * direction / np.linalg.norm(direction, axis=0), places.t)


def opening_rates(model: PdeModel, query_points: QueryPoints) -> Array:
    """One over the first step from each launch, which may be next to a wall or to a pole of a coefficient."""
    places = query_points.places
    rates = np.abs(model.survey.values([model.equation.potential], places)[0]) / 2
    if any(node.value is None for node in model.regular_drift):
        spreads = spreads_at(model, places)
        rates += np.where(spreads > 0, speeds_at(model, places) ** 2 / spreads, 0).max(axis=0) / _STEEP_DRIFT
    rates += crossing_rates(model, query_points) if model.survey.has_walls else 0
    return np.nan_to_num(rates, posinf=0)


def crossing_rates(model: PdeModel, query_points: QueryPoints) -> Array:
    """One over the time that the noise or the drift takes from each launch to a wall."""
    survey, spreads, speeds = (
        model.survey,
        spreads_at(model, query_points.places),
        speeds_at(model, query_points.places),
    )
    if not isinstance(survey.shape, Box):
        return np.asarray(spreads.sum(axis=0) / query_points.depths**2 + speeds.sum(axis=0) / query_points.depths)
    gaps = dict(survey.shape.gaps(survey.x))
    distances = np.reshape(survey.values(list(gaps.values()), query_points.places), (len(gaps), len(query_points)))
    return np.asarray((spreads[list(gaps)] / distances**2 + speeds[list(gaps)] / distances).sum(axis=0))


def _variances(model: PdeModel) -> list[Node]:
    equation = model.equation
    return [2 * equation.diffusion.get((axis, axis), equation.rate.graph.zero) for axis in range(len(equation.drift))]


def spreads_at(model: PdeModel, places: Places) -> Array:
    """By axis and place: the variance of a step, over its time."""
    return np.array(model.survey.values(_variances(model), places))


def speeds_at(model: PdeModel, places: Places) -> Array:
    """By axis and place: the size of the drift."""
    return np.nan_to_num(np.abs(model.survey.values(model.regular_drift, places)), posinf=0)


def _typical(values: Array) -> float:
    """Near the largest, but a pole must not decide."""
    return float(np.quantile(values[np.isfinite(values)], 0.9)) if np.isfinite(values).any() else 0.0


def _is_too_long(model: PdeModel, starts: Places, step: float, minds_diffusion: bool) -> bool:
    """Whether a step along some axis changes the coefficients by as much as matters."""
    equation, survey, dimensions = model.equation, model.survey, len(starts.x)
    starts = starts[:: -(-len(starts) * dimensions // 256)]
    nodes = [equation.potential, *model.regular_drift, *_variances(model)]
    before = np.array(survey.values(nodes, starts))
    reach = np.sqrt(before[-dimensions:] * step) + np.abs(before[1:-dimensions]) * step + 1e-9 * (survey.size or 1)
    sizes = []
    for sign in (1, -1):
        x = starts.x[:, None] + sign * np.eye(dimensions)[..., None] * reach
        around = Places(x.reshape(dimensions, -1), np.tile(starts.t, dimensions))
        after = np.where(survey.depths(around) > 0, survey.values(nodes, around), np.nan)
        # By coefficient, the axis moved along, and start.
        change = np.nan_to_num(after.reshape(len(nodes), dimensions, -1) - before[:, None], posinf=0, neginf=0)
        stiffness = np.abs(np.linalg.eigvals(np.nan_to_num(change[1:-dimensions] / reach).transpose(2, 0, 1)))
        sizes += [step * np.abs(change[0]).max(axis=0), step * stiffness.max(axis=1)]
        if minds_diffusion:
            sizes.append(np.nan_to_num(np.abs(change[-dimensions:]) / before[-dimensions:, None] / 2).max(axis=(0, 1)))
    return _typical(np.max(sizes, axis=0)) > 0.5
