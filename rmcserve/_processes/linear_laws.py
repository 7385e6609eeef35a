"""The Gaussian transition law of dX = (A X + b) dt + B dW."""

import math
from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array

_SERIES_TERMS = 24


class Transition(NamedTuple):
    """The law of a step: X' = matrix X + shift + a centred normal vector with this covariance."""

    matrix: Array
    shift: Array
    covariance: Array

    def then(self, later: "Transition") -> "Transition":
        """Compose this transition with the one that follows it."""
        covariance = later.matrix @ self.covariance @ later.matrix.T + later.covariance
        return Transition(later.matrix @ self.matrix, later.matrix @ self.shift + later.shift, covariance)


def constant_transition(drift: Array, forcing: Array, diffusion: Array, time: float) -> Transition:
    """Compute the law for constant A, b and D = B B^T, by a Taylor series over a short step that is then doubled.

    Van Loan's block exponential would need exp(-A t), which overflows for a stiff A.
    """
    reach = float(np.abs(drift).sum(axis=1).max(initial=0)) * time
    doublings = max(math.ceil(math.log2(2 * reach)), 0) if reach > 0 else 0
    step = math.ldexp(time, -doublings)
    term = total = Transition(np.eye(len(drift)), step * forcing, step * diffusion)
    for power in range(1, _SERIES_TERMS):
        spread = drift @ term.covariance
        term = Transition(
            drift @ term.matrix * (step / power),
            drift @ term.shift * (step / (power + 1)),
            (spread + spread.T) * (step / (power + 1)),
        )
        total = Transition(*(so_far + more for so_far, more in zip(total, term, strict=True)))
    for _ in range(doublings):
        total = total.then(total)
    return total
