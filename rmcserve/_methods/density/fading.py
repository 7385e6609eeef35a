"""An error structure in which old noise fades, for paths that are sensitive to it.

A path that lingers between two wells multiplies its early noise, and gives the weights a heavy tail. Any positive
factor on a step's Gamma and A leaves the formulas true, so noise is weighed by exp(-rate * time to the next reading).
"""

import math

import numpy as np

from rmcserve._estimation.protocol import Stage
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.pilots import DensityPilots
from rmcserve._processes.process import Process

_RATES = (0.375, 1.125)
"""These rates of fading are tried, per step of the pilots."""
_FEWEST_STEPS = 24
_MOST_DATES = 32
_UNEVEN = 1.5
"""The loss is the whole Gamma over the faded one. Fading pays if its coefficient of variation is above this."""
_BEST_LOSS, _MOST_LOSS = 4, 30
"""With a typical loss past the second, the quantity is made of old noise, as an average over time is."""


def fade_if_sensitive(pilots: DensityPilots) -> Stage[None]:
    """Fade old noise if a pilot shows that some paths multiply theirs far more than others do."""
    targets, process = pilots.targets, pilots.targets.process
    edges, steps = process.timeline.edges, int(process.timeline.steps.sum()) << pilots.level
    dates = sorted({float(edges[edge]) for _, edge in process.records.values()})
    if not (process.has_bias and process.inputs.normals) or steps < _FEWEST_STEPS or len(dates) > _MOST_DATES:
        return
    weights = [(_age(process, dates) * float(-rate * steps / (edges[-1] - edges[0]))).apply("exp") for rate in _RATES]
    best = yield from pilots.context.tuned("fading", lambda: _best_fading(pilots, weights))
    if best is not None:
        targets.weigh_noise(weights[best])


def _best_fading(pilots: DensityPilots, weights: list[Node]) -> Stage[int | None]:
    targets, losses = pilots.targets, []
    for faded in map(targets.calculus, weights):
        pairs = [(targets.gamma(quantity), faded.gamma(quantity, quantity)) for quantity in targets.quantities]
        losses += [whole.apply("select", whole / part, 1).apply("finite_or", 1e30) for whole, part in pairs]
    summary = yield from pilots.means("fading", [[loss.apply("min", 1e30), loss.apply("log")] for loss in losses])
    typical = summary.mean[:, 1].reshape(len(weights), -1).max(axis=1)
    uneven = (summary.deviation / summary.mean)[:, 0].reshape(len(weights), -1).max(axis=1)
    best = int(np.abs(typical - math.log(_BEST_LOSS)).argmin())
    return best if uneven[best] > _UNEVEN and typical[best] < math.log(_MOST_LOSS) else None


def _age(process: Process, dates: list[float]) -> Node:
    """Return how old a step's noise is when the path is next read."""
    middle = (process.inputs.begin + process.inputs.end) / 2
    upcoming = middle.graph.constant(float(process.timeline.edges[-1]))
    for date in reversed(dates):
        upcoming = middle.apply("less", date).apply("select", date, upcoming)
    return upcoming - middle
