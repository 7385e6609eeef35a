"""What the step of their walks leaves in the nodal values, and how that carries over to the field."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rmcserve._estimation import coverage
from rmcserve._graph.evaluation import Array


class StepBias(NamedTuple):
    """The bias of each node: its signed estimate, the standard error of that, and a bound. Nodes are independent."""

    shown: Array
    noise: Array
    bound: Array

    def scaled(self, factors: Array) -> "StepBias":
        """Multiply each node's bias by its factor."""
        return StepBias(*(values * factors for values in self))

    def overruled(self, shown: Array, noise: Array) -> "StepBias":
        """Take another measurement instead, where that clearly shows more."""
        is_more = np.abs(shown) - coverage.OVERRULING_ERRORS * noise > self.bound
        return StepBias(*np.where(is_more, [shown, noise, np.abs(shown) + noise], self))

    def carried(self, weights: csr_array) -> Array:
        """Return the bias of weighted sums of the nodal values."""
        measured = np.abs(weights @ self.shown) + np.sqrt(weights.power(2) @ self.noise**2)
        return np.asarray(np.maximum(measured, coverage.UNCANCELLED_BIAS * (abs(weights) @ self.bound)))
