"""Variance inflation: the normal scores behind a rare branch are drawn wider, and weighted back."""

import math
from collections.abc import Sequence

from rmcserve._analysis.branches import RareBranch
from rmcserve._graph.nodes import Node

_MOST_INFLATED = 6
"""The weights' variance grows by a factor with each source. A branch that needs more is only counted."""


def inflation_for(branches: Sequence[RareBranch]) -> dict[Node, float]:
    """Choose the factor on the standard deviation of each source that decides a rare branch."""
    factors: dict[Node, float] = {}
    for branch in branches:
        if len({*branch.symbols, *factors}) <= _MOST_INFLATED:
            factors |= {uniform: max(branch.width, factors.get(uniform, 1)) for uniform in branch.symbols}
    return factors


def inflated(uniform: Node, factor: float) -> tuple[Node, Node]:
    """Return the uniform number whose normal score is `factor` times as large, and the slope of that map."""
    score = uniform.apply("normal_quantile")
    point = 0.5 * (score * (-factor * math.sqrt(0.5))).apply("erfc")
    weight = factor * (0.5 * (1 - factor**2) * score**2).apply("exp")
    return point.apply("max", 2.0**-53).apply("min", 1 - 2.0**-53), weight
