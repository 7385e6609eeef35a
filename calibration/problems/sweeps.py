"""Sweeps of a parameter. Their values share random numbers, so they miss together."""

import math
from typing import Any

import numpy as np

from calibration.problems.sde import lognormal_call
from calibration.reference import Reference, Suite


def _swept(kind: str, equation: str, condition: str, estimate: str, atol: float, **grid: Any) -> dict[str, Any]:
    return {
        "kind": kind,
        "equations": equation,
        "conditions": condition,
        "estimate": estimate,
        "atol": atol,
        "grid": grid,
    }


_VOLATILITIES, _RATES = [0.1, 0.2, 0.4], [0, 0.5, 2]

SUITES = [
    Suite(
        "exact",
        "sweeps of SDEs",
        150,
        [
            Reference(
                "volatility",
                _swept("sde", "dS = 0.05*S*dt + s*S*dW", "S(0) = 100", "E[max(S(1) - 100, 0)]", 0.02, s=_VOLATILITIES),
                [[lognormal_call(math.log(100) + 0.05 - s * s / 2, s * s, 100) for s in _VOLATILITIES]],
            ),
            # At a rate of 0, the closed form of the step's variance is 0/0.
            Reference(
                "mean reversion",
                _swept("sde", "dX = -k*X*dt + dW", "X(0) = 1", "E[X(1)^2]", 2e-3, k=_RATES),
                [[math.exp(-2 * k) + (-math.expm1(-2 * k) / (2 * k) if k else 1) for k in _RATES]],
            ),
        ],
    ),
    Suite(
        "rrmc",
        "sweeps of ODEs",
        100,
        [
            Reference(
                "growth rate",
                _swept("ode", "y' = k*cos(t)*y", "y(0) = 1", "y(5)", 1e-5, k=_RATES),
                [np.exp(np.multiply(_RATES, math.sin(5)))],
            ),
            Reference(
                "first population",
                _swept("ode", "y' = y*(1 - y)", "y(0) = p", "y(4)", 1e-6, p=[0.1, 0.5, 2]),
                [[1 / (1 + (1 / p - 1) * math.exp(-4)) for p in (0.1, 0.5, 2)]],
            ),
        ],
    ),
]
