"""Puts the diffusion behind a PDE to the shared analysis: its rates, its rotation, and its thin layers and pulses."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rmcserve._analysis.circulation import resolved_survey
from rmcserve._analysis.diffusion import SCOUTS, Diffusion, Points
from rmcserve._analysis.features import analyse
from rmcserve._analysis.partition import partition
from rmcserve._analysis.peaks import is_featureless
from rmcserve._analysis.resolution import Resolution
from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import DistanceQuery
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, substitute
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import ProblemError, Span

_MOST_STEPS_FOR_NOISE = 8
"""A diffusion that vanishes changes by a large share in any step, so it shortens one by this factor at most."""
_OPEN_STEPS = 64
"""Where no wall is near, the scouts of an elliptic equation take the time of so many steps."""


def surveyed(model: PdeModel, starts: PointSet, step: float) -> Resolution:
    """Survey the paths from some starts. The `step` is what the domain allows."""
    pulses = _pulsed_parts([model.equation.source], model.space.t)
    equation, is_constant = model.equation, all(node.value is not None for node in model.equation.nodes[:-1])
    # Even a constant flow may carry all paths alike across a wall, or a switch of the source.
    crosses = any(a.value != 0 for a in equation.drift) and (model.domain.has_walls or equation.source.value is None)
    if not len(starts) or (is_constant and not pulses and not crosses):
        return Resolution(step)
    diffusion, domain = _diffusion(model, pulses, _MOST_STEPS_FOR_NOISE / step), model.domain
    if domain.is_bounded and not model.is_parabolic:
        starts = starts.thinned(SCOUTS // 2) + domain.scattered_points.thinned(SCOUTS // 2)
    starts = starts.thinned(SCOUTS // 2)
    starts = starts[np.arange(SCOUTS) // 2 % len(starts)]
    clocks = model.horizons(starts) if model.is_parabolic else np.full(SCOUTS, _longest_walk(model, starts, step))
    points = Points(
        {
            diffusion.time: -clocks,
            **dict(zip(diffusion.state, [*starts.x, *np.zeros((len(pulses), SCOUTS))], strict=True)),
        }
    )
    edges = edges_in_time(diffusion.coefficients, diffusion.time, -float(clocks.max()), 0.0, model.equation.span)
    initial = [model.conditions.initial.value] if model.conditions.initial else []
    return Resolution.of(diffusion, resolved_survey(diffusion, points, edges, step), step, payoffs=initial)


def _diffusion(model: PdeModel, pulses: Sequence[Node], most_noise_rate: float) -> Diffusion:
    """Its time is minus the walk's clock, so that it runs forward to 0. Its noises are independent, since the quotients
    of a Cholesky factor would pass for poles. Each of the source's `pulses` is the drift of one more state."""
    equation, space, time = model.equation, model.space, model.space.t.graph.symbol("elapsed")
    inside = model.signed_distance(space.x, space.t, DistanceQuery()).apply("min", 1e300)
    nodes = [inside, equation.potential, equation.source, *equation.variances, *equation.drift, *pulses]
    inside, potential, source, *rest = substitute(nodes, {space.t: model.time(-time)})
    variances, drift = rest[: len(space.x)], rest[len(space.x) :]
    noise = [{axis: variance.apply("sqrt")} for axis, variance in enumerate(variances)]
    state = [*space.x, *time.graph.symbols("total", len(pulses))]
    noise += [{} for _ in pulses]
    return Diffusion(time, state, drift, noise, potential, inside, most_noise_rate, source=[source])


def _longest_walk(model: PdeModel, starts: PointSet, step: float) -> float:
    """Estimate how long the noise alone takes to reach a wall."""
    time = 4 * model.domain.inradius**2 / np.median(np.nan_to_num(model.variances(starts), posinf=0).sum(axis=0))
    return max(float(time), step) if math.isfinite(time) else _OPEN_STEPS * step


def edges_in_time(nodes: Sequence[Node], time: Node, first: float, last: float, span: Span) -> Array:
    """Cut a range of time into cells that follow each pulse of the nodes."""
    if first < last and (parts := _pulsed_parts(nodes, time)):
        # What is wrong with a coefficient is told elsewhere.
        with suppress(ProblemError):
            return partition(parts, time, first, last, span, follow_waves=False).edges
    return np.array([first, last])


def _pulsed_parts(nodes: Sequence[Node], time: Node) -> list[Node]:
    return [part for part in analyse(nodes, [time]).parts.get(time, ()) if not is_featureless(part)]
