"""The tolerances of IterPDD's levels: the sequence that ends on the target at the least predicted cost."""

import math
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.decomposition.fitting import Constants
from rmcserve._methods.pde.decomposition.nodes import BLOCK

PROBE_SHARE = 32
"""One pair of steps for so many walks checks the bias of the last level."""
_PAIR_COST = 2.0
_LEVEL_COST = 1e6
"""In steps: the subdomains' solves and a table. A level must gain more than this."""
_CANDIDATES_PER_DOUBLING = 3


@dataclass(frozen=True)
class Level:
    tolerance: float
    variance: Array
    """Predicted, by node."""
    has_control: bool
    is_last: bool
    cost: float
    """Predicted, in weighted steps."""


def planned(constants: Constants, tolerance: float, earlier: float | None, is_last: bool) -> Level:
    variance = constants.variance(tolerance, earlier)
    counts = np.maximum(constants.counts(tolerance, variance) + BLOCK / 2, LEAST_SAMPLES if is_last else BLOCK)
    counts += is_last * _PAIR_COST * np.maximum(counts / PROBE_SHARE, BLOCK)
    cost = constants.cost(tolerance, counts) * (1 if earlier is None else constants.kappa)
    return Level(tolerance, variance, earlier is not None, is_last, cost)


def scheduled(constants: Constants, target: float) -> list[Level]:
    """By dynamic programming. The coarsest level has no control variate, and the fit's own walks can serve as that."""
    count = max(math.ceil(_CANDIDATES_PER_DOUBLING * math.log2(max(constants.rough_tolerance / target, 1))), 1)
    cheapest: dict[float, list[Level]] = {constants.rough_tolerance: []}
    for at in reversed(range(count)):
        tolerance = target * 2 ** (at / _CANDIDATES_PER_DOUBLING)
        routes = [[*route, planned(constants, tolerance, earlier, at == 0)] for earlier, route in cheapest.items()]
        routes.append([planned(constants, tolerance, None, at == 0)])
        cheapest[tolerance] = min(routes, key=lambda route: sum(level.cost + _LEVEL_COST for level in route))
    return cheapest[target]
