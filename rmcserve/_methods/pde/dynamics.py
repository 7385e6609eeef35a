"""Puts the diffusion behind a PDE to the shared analysis: its rates, its rotation, and its thin layers and pulses."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rmcserve._analysis.diffusion import SCOUTS, Diffusion, Points, Survey
from rmcserve._analysis.features import analyse
from rmcserve._analysis.layers import Layers, find_layers
from rmcserve._analysis.partition import partition
from rmcserve._analysis.rates import Rates, rates_of
from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import DistanceQuery
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import substitute
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError

_MOST_STEPS_FOR_NOISE = 8
"""A diffusion that vanishes changes by a large share in any step, so it shortens one by this factor at most."""
_OPEN_STEPS = 64
"""Where no wall is near, the scouts of an elliptic equation take the time of so many steps."""


@dataclass(frozen=True)
class WalkDynamics:
    """What the coefficients ask of a walk's steps."""

    step: float
    """This resolves the domain and the rates, but maybe not the layers, nor a rotation under Euler's steps."""
    rates: Rates = Rates(0.0)  # noqa: RUF009
    layers: Layers | None = None
    duration: float = 0.0
    """A long walk takes about this time."""

    @classmethod
    def of(cls, model: PdeModel, starts: PointSet, step: float) -> "WalkDynamics":
        """Survey the paths from some starts. The `step` is what the domain allows."""
        if not len(starts) or all(node.value is not None for node in model.equation.nodes[:-1]):
            return cls(step)
        diffusion, domain = _diffusion(model, _MOST_STEPS_FOR_NOISE / step), model.domain
        if domain.is_bounded and not model.is_parabolic:
            starts = starts.thinned(SCOUTS // 2) + domain.scattered_points.thinned(SCOUTS // 2)
        starts = starts[np.arange(SCOUTS) % len(starts)]
        clocks = model.horizons(starts) if model.is_parabolic else np.full(SCOUTS, _longest_walk(model, starts, step))
        points = Points({diffusion.time: -clocks, **dict(zip(domain.x, starts.x, strict=True))})
        survey = Survey.of(diffusion, points, _edges(model, diffusion, float(clocks.max())), step)
        rates = rates_of(diffusion, survey)
        step = min(step, 1 / rates.stable) if rates.stable else step
        return cls(step, rates, find_layers(diffusion, survey, step), survey.duration)

    @property
    def euler_step(self) -> float:
        """This is the longest uniform step of Euler's scheme that resolves everything."""
        return min(self.uniform_step, 1 / self.rates.spiral) if self.rates.spiral else self.uniform_step

    @property
    def uniform_step(self) -> float:
        """This is the longest uniform step that resolves everything, if a rotation takes Runge-Kutta steps."""
        return min(self.step, self.layers.uniform_step) if self.layers else self.step


def _diffusion(model: PdeModel, most_noise_rate: float) -> Diffusion:
    """Its time is minus the walk's clock, so that it runs forward to 0. Its noises are independent, since the quotients
    of a Cholesky factor would pass for poles."""
    equation, space, time = model.equation, model.space, model.space.t.graph.symbol("elapsed")
    inside = model.signed_distance(space.x, space.t, DistanceQuery()).apply("min", 1)
    nodes = [inside, equation.potential, *equation.drift, *equation.variances]
    inside, potential, *rest = substitute(nodes, {space.t: model.time(-time)})
    drift, variances = rest[: len(space.x)], rest[len(space.x) :]
    noise = [{axis: variance.apply("sqrt")} for axis, variance in enumerate(variances)]
    return Diffusion(time, space.x, drift, noise, potential, inside, most_noise_rate)


def _longest_walk(model: PdeModel, starts: PointSet, step: float) -> float:
    """Estimate how long the noise alone takes to reach a wall."""
    time = 4 * model.domain.inradius**2 / np.median(np.nan_to_num(model.variances(starts), posinf=0).sum(axis=0))
    return max(float(time), step) if math.isfinite(time) else _OPEN_STEPS * step


def _edges(model: PdeModel, diffusion: Diffusion, horizon: float) -> Array:
    """Find the times at which the scouts stop, so that they feel each pulse."""
    nodes = [*diffusion.drift, *(entry for row in diffusion.noise for entry in row.values())]
    if parts := analyse(nodes, [diffusion.time]).parts.get(diffusion.time):
        # What is wrong with a coefficient is told elsewhere, in terms of the user's own time.
        with suppress(ProblemError):
            return partition(parts, diffusion.time, -horizon, 0.0, model.equation.span, follow_waves=False).edges
    return np.array([-horizon, 0.0])
