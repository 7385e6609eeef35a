"""From nodal values and their errors to the estimates. The field is linear in those values, so errors carry exactly."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._estimation.intervals import Diagnostic, ErrorBudget, Means
from rmcserve._estimation.protocol import Stage
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.decomposition.step_bias import StepBias
from rmcserve._methods.pde.decomposition.subdomains import FieldErrors, SubdomainSolver
from rmcserve._models.pde.model import PdeModel

TINY = 1e-100
"""This stands for the size of a field that is 0."""


class NodalValues(NamedTuple):
    """The estimated solution at the nodes, with its errors."""

    mean: Array
    error: Array
    bias: StepBias
    counts: Array
    diagnostics: Sequence[Diagnostic] = ()


class FieldEstimate(NamedTuple):
    """The field that follows from some nodal values, its largest size, and the estimates that it gives."""

    field: Array
    size: float
    means: Means
    budget: ErrorBudget


class ErrorPropagation:
    """Carries the nodes' errors to the estimates, given each query point's response to each node."""

    def __init__(self, context: Context, model: PdeModel, subdomains: SubdomainSolver, responses: csr_array) -> None:
        self._context, self._model, self._subdomains, queried = context, model, subdomains, model.query_points
        shape = (model.estimand_map.outputs, len(queried))
        self._sums = csr_array(coo_array((queried.weight, (queried.output, queried.point)), shape))
        self._weights = csr_array(self._sums @ responses)
        self.gains: Array = abs(responses).sum(axis=1)
        """Each query point moves by at most this much, if each nodal value moves by 1."""

    def estimate(self, nodal: NodalValues, errors: FieldErrors | None) -> Stage[FieldEstimate]:
        """Solve the subdomains, and add the `errors` of that to those of the nodes."""
        field, estimand_map = (yield from self._subdomains.field(nodal.mean)), self._model.estimand_map
        parts, count = csr_array(self._weights.multiply(nodal.error)), int(nodal.counts.max())
        error, size = np.sqrt(parts.power(2).sum(axis=1)), float(np.abs(field).max())
        (first, second), sizes = estimand_map.pair_indices.T, (size or TINY) * abs(self._sums).sum(axis=1)
        covariance = parts[first].multiply(parts[second]).sum(axis=1)
        others = abs(self._sums) @ (errors.elements + errors.interpolation) if errors else 0.0
        means = Means(
            count=count,
            mean=self._model.query_points.offsets + self._sums @ (self._subdomains.reader @ field),
            deviation=error * np.sqrt(count),
            error=error,
            critical=np.full(len(error), critical_value(self._context.problem.confidence, int(nodal.counts.min()) - 1)),
            correlation=np.nan_to_num(covariance / (error[first] * error[second])),
            bias=nodal.bias.carried(self._weights) + others,
            rounding=coverage.FIELD_ROUNDING * sys.float_info.epsilon * sizes,
            # The default tolerance is three digits of a tenth of this, and so of the field's largest value.
            size=10 * sizes,
        )
        return FieldEstimate(field, size, means, estimand_map.assess(means, nodal.diagnostics))

    def report(self, nodal: NodalValues, errors: FieldErrors) -> Stage[FieldEstimate]:
        """Estimate the field. It becomes the answer so far if it is the narrowest yet, or if it has diagnostics."""
        estimate, latest = (yield from self.estimate(nodal, errors)), self._context.budget
        if latest is None or estimate.budget.half_width.max() < latest.half_width.max() or nodal.diagnostics:
            self._context.budget = estimate.budget
        return estimate

    def room_of_points(self, room: Array, means: Means) -> Array:
        """Return how far the field may be off at each point, if each value may be off by its `room`."""
        query_points, rooms = self._model.query_points, np.full(len(self._model.query_points), np.inf)
        shares = self._model.estimand_map.room_of_outputs(room, means) / abs(self._sums).sum(axis=1)
        np.fmin.at(rooms, query_points.point, shares[query_points.output])
        return rooms
