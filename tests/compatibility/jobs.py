"""The jobs in a release's data directory, each with its exact answer."""

import math
from pathlib import Path

import numpy as np
from scipy.linalg import expm

from tests.services import SYSTEM
from tests.support import GROWTH, TOY, expectation, ode, pde, sde

RELEASES = Path(__file__).with_name("releases")
_POISSON = pde("x y", "Δu = -4", "ball([0, 0], 1)", "u = x on boundary", "u(x, 0)", grid={"x": [0, 0.5, 2]})
_POISSON_TRUTH = [1, 1.25, math.nan]
_REVERTING = sde("dX = -X*dt + dW", "X(0) = 1", "E[X(1)^2]", method={"name": "mlmc", "scheme": "euler"})
_REVERTING_TRUTH = (1 + math.exp(-2)) / 2
_RECURSION = ode("y' = y", "y(0) = 1", "y(1)", method={"name": "rmc", "control": "none"})

FINISHED = {
    "ode": (GROWTH | {"estimate": "y(t)", "grid": {"t": [1, 2]}, "atol": 1e-3}, np.exp(np.sin([1, 2]))),
    "sde": (_REVERTING | {"atol": 0.02}, _REVERTING_TRUTH),
    "pde": (_POISSON | {"atol": 0.02}, _POISSON_TRUTH),
    "integral_equation": (TOY | {"atol": 0.01}, math.exp(0.5)),
    "linear_system": (SYSTEM | {"atol": 0.01}, expm([[-2, 1], [0.5, 0]])[0].sum()),
    "expectation": (
        expectation("E[a*U^k]", {"U": "uniform(0, 1)"}, grid={"a": [1, 2], "k": [1, 2, 3]}, samples=4096),
        np.outer([1, 2], [1 / 2, 1 / 3, 1 / 4]),
    ),
}
UNRELIABLE = GROWTH | {"samples": 5}
FAILED = sde("dX = dW", "X(0) = 1", "E[log(X(1))]")
CANCELLED = (_RECURSION | {"atol": 1e-9, "max_seconds": 600}, math.e)
INTERRUPTED = {
    "interrupted sde": (_REVERTING | {"atol": 4e-4, "threads": 1, "max_seconds": 600}, _REVERTING_TRUTH),
    "interrupted ode": (_RECURSION | {"atol": 2e-4, "threads": 1, "max_seconds": 600}, math.e),
}
