"""Finds how narrow a kernel must start at each point.

A kernel that straddles a jump gives the mean of both sides at every width far above its distance, so its levels would
agree on a wrong value. Bins on both sides of the point are narrowed until they show neither a step nor a bump.
"""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._estimation.protocol import Stage
from rmcserve._kinds.density.deltas import Place
from rmcserve._kinds.density.pilots import SAMPLES, Pilots, Reach
from rmcserve._language.graph import Node

LARGEST_EPSILON = 0.25
_NARROWING = 4
_MOST_SAMPLES, _MOST_TURNS = 2**22, 12
_ENOUGH_HITS = 1500
_SIGNIFICANT = 4.0


def surveyed(pilots: Pilots, places: Sequence[Place]) -> Stage[dict[Place, tuple[float, Reach]]]:
    """The first epsilon of each place. One that is left out is on a jump or a pole, or too close to tell."""
    found, left = {}, list(places)
    for turn in range(_MOST_TURNS):
        share, still_left = 0.5 / _NARROWING**turn, []
        for size in sorted({len(point) for _, point in left}):
            ours = [place for place in left if len(place[1]) == size]
            samples = min(2 * SAMPLES * _NARROWING ** (turn * size), _MOST_SAMPLES)
            summary = yield from pilots.means([_bins(pilots, place, share) for place in ours], samples)
            scores = np.abs(summary.mean) / summary.deviation * math.sqrt(summary.count)
            for place, means, own in zip(ours, summary.mean, np.nan_to_num(scores), strict=True):
                if own[1 + size :].max() < _SIGNIFICANT:
                    found[place] = _start(pilots, place, share, means.tolist())
                elif turn * size < 4 or means[0] * summary.count > _ENOUGH_HITS * _NARROWING**size:
                    still_left.append(place)
        left = still_left
    return found


def _bins(pilots: Pilots, place: Place, share: float) -> list[Node]:
    """The inner bin; Gamma in it, by axis; and by axis a step and a bump, whose means a linear density makes 0."""
    graph, gammas = pilots.laws.graph, [pilots.laws.smooth.gamma(own, own) for own in place[0]]
    offsets = [(own - x) / (share * pilots.scales[own].length) for own, x in zip(*place, strict=True)]
    is_live = graph.fold("mul", (graph.zero.apply("less", own) for own in gammas))
    inner = [abs(own).apply("less", 1) for own in offsets]
    whole, shapes = graph.fold("mul", [is_live, *inner]), []
    for axis, offset in enumerate(offsets):
        both = graph.fold("mul", [is_live, *inner[:axis], *inner[axis + 1 :], abs(offset).apply("less", 2)])
        shapes += [offset.apply("sign") * (4 * whole - both), 2 * whole - both]
    return [whole, *(whole.apply("select", own, 0) for own in gammas), *shapes]


def _start(pilots: Pilots, place: Place, share: float, means: Sequence[float]) -> tuple[float, Reach]:
    """The kernel starts as wide as the last bins that showed something. Powers of two let points share their work."""
    scales, hits = [pilots.scales[own] for own in place[0]], means[0]
    gammas = [means[1 + axis] / hits if hits else scale.gamma for axis, scale in enumerate(scales)]
    bins = [share * scale.length for scale in scales]
    epsilon = min(LARGEST_EPSILON, *((_NARROWING * own) ** 2 / gamma for own, gamma in zip(bins, gammas, strict=True)))
    epsilon = 2.0 ** math.floor(math.log2(epsilon))
    widths = [math.sqrt(math.tau * epsilon * gamma) for gamma in gammas]
    return epsilon, Reach(hits * math.prod(widths) / math.prod(2 * own for own in bins), 1 / math.prod(widths))
