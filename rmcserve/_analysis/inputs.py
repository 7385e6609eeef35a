"""The quantities that expressions vary with, and what is known of the values that they take."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from rmcserve import _core
from rmcserve._graph.bounds import Bounds
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node

REACH = 7.0
"""A normal quantity is followed for this many standard deviations. No run of plain samples gets further."""


class Input(NamedTuple):
    """A symbol with its range and its law. With the symbol alone, it may be anything, and only switches are found."""

    symbol: Node
    low: float = -math.inf
    high: float = math.inf
    law: Literal["unknown", "uniform", "quantile", "normal"] = "unknown"
    """A `quantile` is the uniform number behind a random parameter, so its ends stand for that parameter's tails."""
    causes: frozenset[Hashable] = frozenset()
    """These are the random numbers behind it. Inputs that share none are independent."""

    @classmethod
    def quantile(cls, symbol: Node) -> "Input":
        """Describe the uniform number behind a random parameter or a variable of integration."""
        return cls(symbol, 0.0, 1.0, "quantile", frozenset([symbol]))

    @classmethod
    def uniform(cls, symbol: Node, low: float, high: float) -> "Input":
        """Describe a time or a coordinate that covers a finite range."""
        return cls(symbol, float(low), float(high), "uniform")

    @classmethod
    def normal(cls, symbol: Node, mean: float, deviation: float) -> "Input":
        """Describe a quantity that is about normal, as a diffusion's value is."""
        return cls(symbol, float(mean - REACH * deviation), float(mean + REACH * deviation), "normal")

    def at(self, scores: Array) -> Array:
        """Return its values at these standard normal scores."""
        if self.law == "unknown":
            return scores
        if self.law == "normal":
            return self.low + (self.high - self.low) * (0.5 + scores / (2 * REACH))
        shares = (0.5 * _core.apply("erfc", [-math.sqrt(0.5) * scores])).clip(2.0**-53, 1 - 2.0**-53)
        return np.asarray(self.low + (self.high - self.low) * shares)

    def chances(self, edges: Array) -> Array:
        """Return the probability of each cell between the edges, if the cells are narrow."""
        shares = np.diff(edges) / (self.high - self.low)
        if self.law != "normal":
            return shares
        scores = REACH * (edges[:-1] + edges[1:] - self.low - self.high) / (self.high - self.low)
        return np.asarray(2 * REACH * shares * np.exp(-0.5 * scores**2) / math.sqrt(math.tau))


Inputs = Mapping[Node, Input]


def is_free(node: Node) -> bool:
    """Tell whether the node has no value until something is put in its place."""
    return node.op in ("symbol", "draw", "random", "unknown", "integral", "centre", "spread")


def ranges_of(inputs: Inputs, margin: float = 0.0) -> dict[Node, Bounds]:
    """Return each finite range as one cell, less a share at both ends."""
    return {
        symbol: Bounds(np.array([low + margin * (high - low)]), np.array([high - margin * (high - low)]))
        for symbol, low, high, *_ in inputs.values()
        if math.isfinite(high - low)
    }


def values_at(nodes: Sequence[Node], scores: Mapping[Node, Array], inputs: Inputs) -> Array:
    """Evaluate the nodes where the inputs have these normal scores. The result is by node, then shaped like those."""
    shape = next(iter(scores.values())).shape
    bindings = {symbol: inputs[symbol].at(score.ravel()) for symbol, score in scores.items()}
    return np.reshape(evaluate(nodes, bindings, math.prod(shape)), (len(nodes), *shape))
