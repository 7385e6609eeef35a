"""Tuning that several methods share: refining a step on pilots, and racing candidates by their cost."""

import math
from collections.abc import Callable, Hashable

from rmcserve._estimation import coverage, stopping
from rmcserve._estimation.context import Context
from rmcserve._estimation.loop import Assessment
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array

PILOT_SAMPLES = 256
PILOT_WORK = 2**28
"""In additions, some hundredths of a second. A pilot that would cost more takes fewer samples, or is skipped."""
LOPSIDED = 100
"""With such a kurtosis in a pilot, some ten of its samples carry the variance."""
_MOST_PILOTS = 8
_AIM, _LEAST_GROWTH = 0.8, 1.3
"""A pilot should come this far within the tolerance. Each refines by at least this much, so that few are needed."""


def affordable(samples: int, cost: float, fewest: int) -> int:
    """The samples of a pilot, halved down to the `fewest` while they are too dear at this `cost` for each."""
    while samples >= 2 * fewest and samples * cost > PILOT_WORK:
        samples //= 2
    return samples


def shortfall_at_fewest(pilot: Assessment, allowed: Array) -> float:
    """The factor by which the error would miss its tolerance after the fewest samples that a run can stop on."""
    return stopping.shortfall(pilot.budget, allowed) * math.sqrt(pilot.budget.count / coverage.LEAST_SAMPLES)


def refined(
    context: Context,
    name: Hashable,
    shortfall: Callable[[float], Stage[float]],
    first: float,
    most: float,
    order: float,
    fastest: float = 16,
) -> Stage[float]:
    """Refine the steps until the fewest samples should meet the tolerance, since smaller steps beat more samples.

    `shortfall` runs a pilot at a refinement. The error falls as the refinement to the power `order`. From one pilot to
    the next the refinement grows at most `fastest` times, so that a run that is cut short has a recent answer.
    """

    def choose() -> Stage[float]:
        refinement = first
        for pilots_left in reversed(range(_MOST_PILOTS)):
            factor = yield from shortfall(refinement)
            if factor <= _AIM or refinement >= most or not pilots_left:
                break
            refinement = min(refinement * min(max((2 * factor) ** (1 / order), _LEAST_GROWTH), fastest), most)
        return refinement

    return context.tuned(name, choose)


def work_to_tolerance(pilot: Assessment, allowed: Array, most_samples: float = 1e100) -> float:
    """The additions that an estimator would take to meet the tolerance and pass its diagnostics, for a race."""
    needs = [min(diagnostic.samples, most_samples) for diagnostic in pilot.budget.diagnostics]
    samples = max([pilot.budget.count * min(stopping.shortfall(pilot.budget, allowed), 1e50) ** 2, *needs])
    return max(samples, coverage.LEAST_SAMPLES) * pilot.base.sampler.cost
