"""The tolerances of IterPDD's levels: the sequence that ends on the target at the least predicted cost."""

import math
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.coverage import LEAST_SAMPLES
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.decomposition.fitting import NodalConstants
from rmcserve._methods.pde.decomposition.nodes import BLOCK

PROBE_SHARE = 32
"""One pair of steps for so many walks checks the bias of the last level."""
_PAIR_COST = 2.0
_LEVEL_COST = 1e6
"""In steps: the subdomains' solves and a table. A level must gain more than this."""
_CANDIDATES_PER_DOUBLING = 3


@dataclass(frozen=True)
class PddLevel:
    """A level's nodal tolerance, its predicted variance and its step by node, and its predicted weighted steps."""

    tolerance: float
    variance: Array
    has_control: bool
    is_last: bool
    cost: float
    steps: Array


def planned(constants: NodalConstants, tolerance: float, earlier: float | None, is_last: bool) -> PddLevel:
    """Predict a level whose control variate comes from a level of the `earlier` tolerance, if there is one."""
    variance = constants.variance(tolerance, earlier)
    counts = np.maximum(constants.counts(tolerance, variance) + BLOCK / 2, LEAST_SAMPLES if is_last else BLOCK)
    counts += is_last * _PAIR_COST * np.maximum(counts / PROBE_SHARE, BLOCK)
    cost = constants.cost(tolerance, counts) * (1 if earlier is None else constants.kappa)
    return PddLevel(tolerance, variance, earlier is not None, is_last, cost, constants.steps(tolerance))


def scheduled(constants: NodalConstants, target: float) -> list[PddLevel]:
    """Find the cheapest levels by dynamic programming. The fit's own walks can serve as the coarsest."""
    count = max(math.ceil(_CANDIDATES_PER_DOUBLING * math.log2(max(constants.rough_tolerance / target, 1))), 1)
    cheapest: dict[float, list[PddLevel]] = {constants.rough_tolerance: []}
    for at in reversed(range(count)):
        tolerance = target * 2 ** (at / _CANDIDATES_PER_DOUBLING)
        routes = [[*route, planned(constants, tolerance, earlier, at == 0)] for earlier, route in cheapest.items()]
        routes.append([planned(constants, tolerance, None, at == 0)])
        cheapest[tolerance] = min(routes, key=lambda route: sum(level.cost + _LEVEL_COST for level in route))
    return cheapest[target]
