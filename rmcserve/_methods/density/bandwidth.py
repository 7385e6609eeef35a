"""Finds how narrow a kernel must start at each point.

A kernel that straddles a jump gives the mean of both sides at every width far above its distance, so its levels would
agree on a wrong value. Bins on both sides of the point are narrowed until they show neither a step nor a bump.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.pilots import SAMPLES, DensityPilots, Footprint

_NARROWING = 4
_MOST_SAMPLES, _MOST_TURNS = 2**22, 12
_Box = tuple[tuple[Node, float, float], ...]
"""For each axis, a box has the quantity, the centre and the half-width of the inner bin."""


class Bandwidth(NamedTuple):
    """The kernel that a point starts with, at level 0."""

    epsilon: float
    footprint: Footprint
    floors: list[float]
    """These are added to Gamma, by axis. Where a draw's range ends at the point, Gamma vanishes as fast as the distance
    to it, and a bare kernel would never reach those samples: half of the density of sin(2 pi U) at 0."""

    def with_epsilon(self, epsilon: float) -> "Bandwidth":
        """Rescale the kernel to another epsilon."""
        widening = (ratio := epsilon / self.epsilon) ** (len(self.floors) / 2)
        footprint = Footprint(self.footprint.hits * widening, self.footprint.height / widening)
        return Bandwidth(epsilon, footprint, [floor * min(ratio, 1) for floor in self.floors])


def select_bandwidths(pilots: DensityPilots, places: Sequence[Place]) -> Stage[dict[Place, Bandwidth]]:
    """Find each place's bandwidth. A place that is left out is on a jump or a pole, or too close to tell."""
    bandwidths, left = {}, list(places)
    for turn in range(_MOST_TURNS):
        share, still_left = 0.5 / _NARROWING**turn, []
        for size in sorted({len(point) for _, point in left}):
            box_of = {place: _box(pilots, place, share) for place in left if len(place[1]) == size}
            boxes = {box: at for at, box in enumerate(dict.fromkeys(box_of.values()))}
            samples = min(2 * SAMPLES * _NARROWING ** (turn * size), _MOST_SAMPLES)
            summary = yield from pilots.means("bins", [_bins(pilots, box) for box in boxes], samples)
            scores = np.nan_to_num(np.abs(summary.mean) / summary.deviation * math.sqrt(summary.count))
            for place, box in box_of.items():
                means = summary.mean[boxes[box]].tolist()
                if scores[boxes[box], 1 + 2 * size :].max() < coverage.BIN_STEP_ERRORS:
                    bandwidths[place] = _start(pilots, place, box, means)
                elif turn * size < 4 or means[0] * summary.count > coverage.BIN_HITS * _NARROWING**size:
                    still_left.append(place)
        left = still_left
    return bandwidths


def _box(pilots: DensityPilots, place: Place, share: float) -> _Box:
    """Place the bins. Centres are rounded to half a half-width, so that the points of a fine grid share theirs."""
    box = []
    for quantity, x in zip(*place, strict=True):
        half = share * pilots.length(quantity, x)
        box.append((quantity, x - math.remainder(x, half / 2), half))
    return tuple(box)


def _bins(pilots: DensityPilots, box: _Box) -> list[Node]:
    """Return the payoffs of a box: the inner bin, and by axis Gamma in it, whether that is on its way to 0, a step and
    a bump. A linear density makes the means of the last two 0."""
    graph, gammas = pilots.targets.graph, [pilots.targets.gamma(quantity) for quantity, _, _ in box]
    offsets = [(quantity - centre) / half for quantity, centre, half in box]
    is_live = graph.fold("mul", (graph.zero.apply("less", gamma) for gamma in gammas))
    inner = [abs(offset).apply("less", 1) for offset in offsets]
    whole, shapes = graph.fold("mul", [is_live, *inner]), []
    for axis, offset in enumerate(offsets):
        both = graph.fold("mul", [is_live, *inner[:axis], *inner[axis + 1 :], abs(offset).apply("less", 2)])
        shapes += [offset.apply("sign") * (4 * whole - both), 2 * whole - both]
    # A Gamma that is smaller still belongs to a narrow part of the law, which a floor would hide.
    fading = [
        whole * (gamma.apply("less", (half / 4) ** 2) - gamma.apply("less", (half / 32) ** 2))
        for gamma, (_, _, half) in zip(gammas, box, strict=True)
    ]
    return [whole, *(whole.apply("select", gamma, 0) for gamma in gammas), *fading, *shapes]


def _start(pilots: DensityPilots, place: Place, box: _Box, means: Sequence[float]) -> Bandwidth:
    """Start the kernel as wide as the last bins that showed something. Powers of two let points share their work."""
    hits, halves, gammas = means[0], [half for *_, half in box], []
    for axis, (quantity, x) in enumerate(zip(*place, strict=True)):
        scale = pilots.scales[quantity]
        if hits:
            gammas.append(means[1 + axis] / hits)
        else:
            gammas.append(scale.gamma * (pilots.length(quantity, x) / scale.length) ** 2)
    widest = min((_NARROWING * half) ** 2 / gamma for half, gamma in zip(halves, gammas, strict=True))
    epsilon = 2.0 ** math.floor(math.log2(min(coverage.LARGEST_EPSILON, widest)))
    widths = [math.sqrt(math.tau * epsilon * gamma) for gamma in gammas]
    floors = [(half / 2) ** 2 / epsilon * (means[1 + len(box) + axis] > 0) for axis, half in enumerate(halves)]
    footprint = Footprint(hits * math.prod(widths) / math.prod(2 * half for half in halves), 1 / math.prod(widths))
    return Bandwidth(epsilon, footprint, floors)
