"""Finds rare values of a term's random parameters that matter, by looking far into the tails of their uniforms."""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._graph.evaluation import Array, Compiled
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node

_OCTAVES = 50
_CHANCES = 2.0 ** -np.arange(10, _OCTAVES)
"""The chances of the bins in each tail, which reach from there to twice that."""
_PLACES, _BULK = 32, 4096
_LEAST_SHARES = (1e-5, 0.25)
"""A tail matters if it holds these shares of the mean and of the second moment."""


def random_inputs(places: Array, uniforms: int, count: int, random: np.random.Generator) -> Array:
    """Return `count` columns, each one of the places followed by some uniform numbers."""
    return np.vstack([places[:, random.integers(places.shape[1], size=count)], random.random((uniforms, count))])


def rarest(
    value: Node, symbols: Sequence[Node], probed: Sequence[Node], places: Array, random: np.random.Generator
) -> tuple[dict[Node, float], bool]:
    """Return the least chance that matters to the value, for each `probed` uniform whose tails do. Also tell whether
    ordinary draws give anything but 0. The first `symbols` take the `places`, and the others are uniform."""
    compiled, uniforms = Compiled(lower([value], (), list(symbols))), len(symbols) - len(places)
    bulk, chances = np.abs(compiled([], random_inputs(places, uniforms, _BULK, random))[0]), {}
    for uniform in probed:
        given = random_inputs(places, uniforms, 2 * len(_CHANCES) * _PLACES, random)
        distances = _CHANCES[:, None] * random.uniform(1, 2, (len(_CHANCES), _PLACES))
        given[symbols.index(uniform)] = np.ravel([distances, 1 - distances])
        sizes = np.abs(compiled([], given)[0]).reshape(2, -1, _PLACES)
        if not 0 < (unit := np.maximum(sizes.max(), bulk.max())) < math.inf:
            continue
        matters = np.ones(len(_CHANCES), dtype=bool)
        for power, share in enumerate(_LEAST_SHARES, 1):
            masses = ((sizes / unit) ** power).mean(axis=2).sum(axis=0) * _CHANCES
            matters &= np.cumsum(masses[::-1])[::-1] > share * (((bulk / unit) ** power).mean() + masses.sum())
        if matters.any():
            chances[uniform] = float(_CHANCES[matters].min())
    return chances, bool(bulk.any())


def stretched(uniform: Node) -> tuple[Node, Node]:
    """Return a number in (0, 1) and its density: half are uniform, and half log-uniform in their distance to an end."""
    span, from_middle = _OCTAVES * math.log(2), abs(4 * uniform - 2)
    distance = ((1 - from_middle) * span).apply("exp")
    tail = uniform.apply("less", 0.5).apply("select", distance, 1 - distance)
    number = from_middle.apply("less", 1).apply("select", 2 * uniform - 0.5, tail)
    number = number.apply("max", 2.0**-_OCTAVES).apply("min", 1 - 2.0**-_OCTAVES)
    return number, 0.5 + 0.25 / (span * number * (1 - number))
