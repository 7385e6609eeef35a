"""Finds rates that are far above the usual ones, but that paths meet seldom or briefly, as a ball meets the floor.

A step that suits the usual rates throws a path out of such a spot with far too much energy, on all of the first levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.diffusion import STEPS_PER_RATE, Diffusion, Points, Survey
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.enclosures import enclosures
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node

_UNSEEN = 16
"""A step that is this many times too long for a rate is still unstable at level 3."""
_STAY = 4
"""A spot counts if the noise leaves a path in it for so many of its steps. A thinner one acts like a jump."""
_DEVIATIONS = 5.0
"""A step that strays into a spot does great harm, so its noise is taken to reach this many standard deviations."""


class StiffSpots(NamedTuple):
    """The drift's `rate` is at most `fastest` in them, and paths spend about this `share` of their time there."""

    rate: Node
    fastest: float
    share: float
    drifts: Sequence[Node]
    """The rate is a slope of these."""

    def is_within(self, diffusion: Diffusion, step: Node) -> Node:
        """Build the condition that a step could reach a rate that is too fast for it."""
        box = diffusion.box(step, _DEVIATIONS, {})
        return step.graph.one.apply("less", step * enclosures([self.rate], box)[0].high)


def find_stiff_spots(diffusion: Diffusion, survey: Survey, step: float) -> StiffSpots | None:
    """Look at the survey's points and beyond them. A slope without a bound is left to taming and to Feller's test."""
    loops = [loop for loops in diffusion.loops for loop in loops if not loop.is_constant]
    ranges = {x: np.sort(row)[[0, -1], None] for x, row in diffusion.parameters.items()}
    ranges[diffusion.time] = np.array(survey.span)[:, None]
    bounds = enclose(loops, {x: Bounds(*ends) for x, ends in ranges.items()}, 1)
    bounded = [loop for loop in loops if (_UNSEEN / STEPS_PER_RATE / step) ** 2 < bounds[loop].high[0] < np.inf]
    if not bounded:
        return None
    rate = STEPS_PER_RATE * diffusion.graph.fold("max", bounded).apply("sqrt")
    rates = _lasting(diffusion, survey.widened(diffusion, bounded), rate)
    if rates.max() * step <= _UNSEEN:
        return None
    drifts = [a for a, loops in zip(diffusion.drift, diffusion.loops, strict=True) if set(bounded).intersection(loops)]
    share = survey.weights @ (rates[: len(survey.points)] * step > 1)
    return StiffSpots(rate, float(rates.max()), float(share), drifts)


def _lasting(diffusion: Diffusion, points: Points, rate: Node) -> Array:
    """Return the least rate at each point, and at two to which the noise may have taken it in a few steps."""
    rates, *sizes = points.evaluate([rate, *diffusion.noise_sizes])
    kicks = np.random.default_rng(0).choice([-1, 1], np.shape(sizes)) * np.array(sizes) * np.sqrt(_STAY / rates)
    for sign in (1, -1):
        moved = {x: points.values[x] + sign * kick for x, kick in zip(diffusion.state, kicks, strict=True)}
        rates = np.minimum(rates, points.where(moved).evaluate([rate])[0])
    return np.asarray(np.nan_to_num(rates, posinf=0.0))
