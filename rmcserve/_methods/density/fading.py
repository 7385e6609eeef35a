"""An error structure in which old noise fades, for paths that are sensitive to it.

A path that lingers between two wells multiplies its early noise, and gives the weights a heavy tail. Any positive
factor on a step's Gamma and A leaves the formulas true, so noise is weighed by exp(-rate * time to the next reading).
"""

import math

import numpy as np

from rmcserve._estimation.protocol import Stage
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.pilots import Pilots
from rmcserve._processes.process import Process

_RATES = (0.375, 1.125)
"""To try, for each step of the pilots."""
_FEWEST_STEPS = 24
_MOST_DATES = 32
_UNEVEN = 1.5
"""Of the loss, which is the whole Gamma over the faded one: its standard deviation, relative to its mean."""
_BEST_LOSS, _MOST_LOSS = 4, 30
"""Typical ones. Past the second, the quantity is made of old noise, as an average over time is."""


def fade_if_sensitive(pilots: Pilots) -> Stage[None]:
    laws, process = pilots.laws, pilots.laws.process
    edges, steps = process.timeline.edges, int(process.timeline.steps.sum()) << pilots.level
    dates = sorted({float(edges[edge]) for _, edge in process.records.values()})
    if not (process.has_bias and process.inputs.normals) or steps < _FEWEST_STEPS or len(dates) > _MOST_DATES:
        return
    weights = [(_age(process, dates) * float(-rate * steps / (edges[-1] - edges[0]))).apply("exp") for rate in _RATES]
    losses = []
    for faded in map(laws.calculus, weights):
        pairs = [(laws.smooth.gamma(own, own), faded.gamma(own, own)) for own in laws.quantities]
        losses += [whole.apply("select", whole / part, 1).apply("finite_or", 1e30) for whole, part in pairs]
    found = yield from pilots.means([[loss.apply("min", 1e30), loss.apply("log")] for loss in losses])
    typical = found.mean[:, 1].reshape(len(weights), -1).max(axis=1)
    uneven = (found.deviation / found.mean)[:, 0].reshape(len(weights), -1).max(axis=1)
    best = int(np.abs(typical - math.log(_BEST_LOSS)).argmin())
    if uneven[best] > _UNEVEN and typical[best] < math.log(_MOST_LOSS):
        laws.fade(weights[best])


def _age(process: Process, dates: list[float]) -> Node:
    """Of a step's noise, when the path is next read."""
    middle = (process.inputs.begin + process.inputs.end) / 2
    upcoming = middle.graph.constant(float(process.timeline.edges[-1]))
    for date in reversed(dates):
        upcoming = middle.apply("less", date).apply("select", date, upcoming)
    return upcoming - middle
