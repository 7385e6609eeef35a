"""Finds where the plain recursion for a polynomial right-hand side has a variance.

The integrand g is affine in each of its independent children, so its first two moments follow from theirs. A child
at u is g(s) for s < u with density 1/w, and else 0. That closes an ODE for the integrals of E[g] and E[g g^T]. The
second is polynomial too, and can blow up long before the solution does.
"""

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Compiled
from rmcserve._methods.ode.recursion import RecursionTapes

_STEPS = 256
_LANES = 512
_LAG = 12
"""Euler's rule blows up about this many steps late."""


def horizon(tapes: RecursionTapes) -> Stage[float | None]:
    """Return the position from which on there is no variance, or None if there is one throughout."""
    tape, scheme = tapes.by_name["integrand"], tapes.scheme
    integrand, width = Compiled(tape), len(tape.data["outputs"])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (scheme.children, width, _LANES // 2))
    signs = np.concatenate([signs, -signs], axis=2)
    first, second, sizes = np.zeros(width), np.zeros((width, width)), [0.0]
    for position in (np.arange(_STEPS) + 0.5) / _STEPS:
        reach = max(position, scheme.roulette)
        variances, axes = np.linalg.eigh(second / reach - np.outer(first, first) / reach**2)
        children = first[:, None] / reach + (axes * np.sqrt(variances.clip(0))) @ signs
        values = integrand([0.0, 1.0, 0.0], np.vstack([np.full(_LANES, position), *children]))
        first, second = first + values.mean(axis=1) / _STEPS, second + values @ values.T / (_LANES * _STEPS)
        sizes.append(float(np.trace(second)))
        if not sizes[-1] < 1e200:
            return max(float(position) - _LAG / _STEPS, float(position) / 2)
        yield None
    return None if sizes[-1] <= coverage.BRANCHING_GROWTH * sizes[-2] else 1 - _LAG / _STEPS
