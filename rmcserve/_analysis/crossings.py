"""Bounds the step where paths cross a switch or a wall with so little noise that they all cross alike.

A step is late for a switch, or lags behind the flow, by up to what it travels. Where the noise spreads the paths
further than that, some of them show it in the corrections. Otherwise all levels may agree, and be wrong alike.
"""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Survey
from rmcserve._analysis.inputs import is_free
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents, find
from rmcserve._graph.operations import EXPONENTIALS, SIGMOIDS, SWITCHES

_MOST_TRAVEL = 2
"""A step at level 0 may travel so many times the paths' spread, which leaves a quarter of it at level 3."""
_MOST_STEPS = 1024
"""No step would do for paths without noise. With so many, the deep probe sees 1/30,000 of the time."""
_NUDGE = 1e-4
"""Speeds are measured over this share of the survey's steps."""


def step_for_crossings(diffusion: Diffusion, survey: Survey, coefficients: Sequence[Node]) -> float:
    """Return the longest step for the walls, and for the switches of these coefficients. A mesh has those in time."""
    switches = find(coefficients, *SWITCHES, *SIGMOIDS, *EXPONENTIALS)
    moving = dependents([*switches, diffusion.inside], lambda node: node is not diffusion.time and is_free(node))
    # A smooth switch spreads the crossing over about 1 in its argument.
    blurs = {gap_of(node): float(node.op not in SWITCHES) for node in switches if node in moving}
    blurs |= {diffusion.inside: 0.0} if diffusion.inside in moving else {}
    if not blurs:
        return math.inf
    points, gaps, lapse = survey.points, list(blurs), _NUDGE * survey.step
    # With random signs, a flow along a switch counts too, since errors of the steps may point across it.
    drift = points.evaluate(diffusion.drift)
    moves = [*(lapse * drift * np.random.default_rng(0).choice([-1, 1], drift.shape)), lapse]
    nudged = {x: points.values[x] + move for x, move in zip([*diffusion.state, diffusion.time], moves, strict=True)}
    speeds = np.nan_to_num(np.abs(points.where(nudged).evaluate(gaps) - points.evaluate(gaps)) / lapse, posinf=0)
    spreads = np.abs(np.subtract(*(ends.evaluate(gaps) for ends in survey.ends))) + np.array([*blurs.values()])[:, None]
    # Each gap has the median over the distance that it travels.
    rates = np.nan_to_num(speeds / spreads)
    order = np.argsort(rates, axis=1)
    travelled = np.cumsum(np.take_along_axis(speeds * survey.weights, order, axis=1), axis=1)
    middles = (travelled >= travelled[:, -1:] / 2).argmax(axis=1)
    rate = np.take_along_axis(rates, order, axis=1)[np.arange(len(gaps)), middles].max() / _MOST_TRAVEL
    return max(1 / float(rate), survey.duration / _MOST_STEPS) if rate else math.inf
