"""From nodal values and their errors to the estimates. The field is linear in those values, so errors carry exactly."""

import sys
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array, csr_array

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, Means
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.decomposition.step_bias import StepBias
from rmcserve._models.pde.model import QueryPoints

_ROUNDING = 2**12 * sys.float_info.epsilon


@dataclass(frozen=True)
class NodalValues:
    """The estimated solution at the nodes, with its errors."""

    mean: Array
    error: Array
    bias: StepBias
    counts: Array
    doubts: list[Diagnostic] = field(default_factory=list)


class ErrorPropagation:
    """Carries the nodes' errors to the estimates, given each query point's response to each node."""

    def __init__(
        self, query_points: QueryPoints, estimand_map: EstimandMap, confidence: float, responses: csr_array
    ) -> None:
        self._query_points, self._estimand_map, self._confidence = query_points, estimand_map, confidence
        shape = (estimand_map.outputs, len(query_points))
        self._sums = csr_array(coo_array((query_points.weight, (query_points.output, query_points.point)), shape))
        self._weights = csr_array(self._sums @ responses)
        self.gains: Array = abs(responses).sum(axis=1)
        """Each query point moves by at most this much, if each nodal value moves by 1."""

    def means(self, nodal: NodalValues, values: Array, others: Array, size: float) -> Means:
        """`values` are the field's at the points, and `others` its errors that do not come from the nodes."""
        parts, count = csr_array(self._weights.multiply(nodal.error)), int(nodal.counts.max())
        error = np.sqrt(parts.power(2).sum(axis=1))
        first, second = np.array(self._estimand_map.pairs, dtype=np.int64).reshape(-1, 2).T
        sizes = size * abs(self._sums).sum(axis=1)
        return Means(
            count=count,
            mean=self._query_points.offsets + self._sums @ values,
            deviation=error * np.sqrt(count),
            error=error,
            critical=np.full(len(error), critical_value(self._confidence, int(nodal.counts.min()) - 1)),
            correlation=np.nan_to_num(
                parts[first].multiply(parts[second]).sum(axis=1) / (error[first] * error[second])
            ),
            bias=nodal.bias.carried(self._weights) + abs(self._sums) @ others,
            rounding=_ROUNDING * sizes,
            size=sizes,
        )

    def budget(self, means: Means, nodal: NodalValues) -> ErrorBudget:
        return self._estimand_map.assess(means, list(nodal.doubts))

    def room_of_points(self, room: Array, means: Means) -> Array:
        """Return how far the field may be off at each point, if each value may be off by its `room`."""
        query_points, rooms = self._query_points, np.full(len(self._query_points), np.inf)
        shares = self._estimand_map.room_of_outputs(room, means) / abs(self._sums).sum(axis=1)
        np.fmin.at(rooms, query_points.point, shares[query_points.output])
        return rooms
