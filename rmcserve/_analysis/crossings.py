"""Bounds the step where paths cross a switch or a wall with so little noise that they all cross alike.

A step is late for a switch, or lags behind the flow, by about what it travels. Where the noise spreads the paths
further than that, some of them show it in the corrections. Otherwise all levels may agree, and be wrong alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._analysis.inputs import is_free
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dependents, find
from rmcserve._graph.operations import EXPONENTIALS, KINKS, SIGMOIDS, SWITCHES

_MOST_TRAVEL = 0.25
"""A step of the finest level may travel this share of the paths' spread."""
_MOST_STEPS = 2**13
"""No step would do for paths without noise, so this many have to."""
_NEAR = 4
"""The survey's paths are taken to be off by at most so many of their steps, and of their spreads."""
_BRIEF = 0.15
"""The levels see a kink if paths spend this share of their time on each side. Their error then dwarfs what it hides."""
_ESCAPE = 4
"""The noise takes a path to a gap g against the speed v with the chance exp(-2 g v / s^2). This bounds g v / s^2."""
_NUDGE = 1e-4
"""Speeds are measured over this share of a step."""


class _Gap(NamedTuple):
    node: Node
    blur: float = 0.0
    """A smooth switch spreads its crossing over about this much."""
    is_kink: bool = False


def _gaps(diffusion: Diffusion, coefficients: Sequence[Node], walls: Sequence[Node] = ()) -> list[_Gap]:
    """List the gaps of the switches, but for those in time alone, which a mesh follows."""
    switches = find(coefficients, *SWITCHES, *SIGMOIDS, *EXPONENTIALS)
    gaps = [_Gap(gap_of(node), float(node.op not in SWITCHES), node.op in KINKS) for node in switches]
    # A staircase switches at each whole number.
    gaps += [_Gap((node.args[0] * math.pi).apply("sin")) for node in switches if node.op == "floor"]
    gaps += map(_Gap, walls)
    moving = dependents([gap.node for gap in gaps], lambda node: node is not diffusion.time and is_free(node))
    return [gap for gap in dict.fromkeys(gaps) if gap.node in moving]


def _speeds(diffusion: Diffusion, points: Points, nodes: list[Node], velocity: Sequence[Node], lapse: float) -> Array:
    """How fast each node changes at this velocity of the states and then of the time.

    The states take random signs. So a flow along a switch counts too, as the errors of steps may point across it.
    """
    moves = lapse * points.evaluate(velocity)
    moves[:-1] *= np.random.default_rng(0).choice([-1, 1], moves[:-1].shape)
    nudged = {x: points.values[x] + move for x, move in zip([*diffusion.state, diffusion.time], moves, strict=True)}
    changes = np.abs(points.where(nudged).evaluate(nodes) - points.evaluate(nodes))
    return np.asarray(np.nan_to_num(changes / lapse, posinf=0))


def finest_step(diffusion: Diffusion, survey: Survey, coefficients: Sequence[Node]) -> float:
    """Return the step that the levels must get down to, for the walls and for the switches of these coefficients."""
    gaps, watched = _gaps(diffusion, coefficients, [diffusion.inside]), list(diffusion.watched)
    if not (nodes := [*(gap.node for gap in gaps), *watched]):
        return math.inf
    points, weights, count = survey.points, survey.weights, len(gaps)
    speeds = _speeds(diffusion, points, nodes, [*diffusion.drift, diffusion.graph.one], _NUDGE * survey.step)
    values, twins, strangers = (ends.evaluate(nodes) for ends in survey.ends)
    # Random parameters may smear a crossing over a range, but the edges of that range stay sharp.
    spreads = np.abs(values - np.vstack([twins[:count], strangers[count:]]))
    spreads[:count] += np.reshape([gap.blur for gap in gaps], (-1, 1))
    matters = np.minimum(np.abs(values), np.abs(points.evaluate(nodes))) <= _NEAR * (speeds * survey.step + spreads)
    is_seen = np.minimum((values > 0) @ weights, (values < 0) @ weights)[:count] > _BRIEF
    matters[:count] &= ~(is_seen & np.array([gap.is_kink for gap in gaps], dtype=bool))[:, None]
    matters[count:] = True
    rate = max(map(_median, np.nan_to_num(speeds / spreads), matters * speeds * weights))
    return max(_MOST_TRAVEL / rate, survey.duration / _MOST_STEPS) if rate else math.inf


def _median(values: Array, weights: Array) -> float:
    return (
        float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf")) if 0 < weights.sum() < np.inf else 0.0
    )


def opening_step(diffusion: Diffusion, starts: Points, duration: float) -> float:
    """Return the time in which the noise may take a path from its start across a switch, before the drift decides.

    A longer step would carry all paths out of its reach, on all levels.
    """
    if not (nodes := [gap.node for gap in _gaps(diffusion, diffusion.coefficients)]):
        return math.inf
    graph, lapse = diffusion.graph, _NUDGE**2 * duration
    speeds = _speeds(diffusion, starts, nodes, [*diffusion.drift, graph.one], lapse)
    variances = _speeds(diffusion, starts, nodes, [*diffusion.noise_sizes, graph.zero], math.sqrt(lapse)) ** 2
    is_within = np.abs(starts.evaluate(nodes)) * speeds < _ESCAPE * variances
    return float((variances / speeds**2)[is_within].min(initial=math.inf))
