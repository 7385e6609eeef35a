"""A package for each kind of problem. Each reads a problem and returns a `Setup`."""

import importlib

import numpy as np

from rmcserve._errors import ProblemError
from rmcserve._estimation.protocol import Setup
from rmcserve._problem import Problem

_KINDS = ("ode", "linear_system", "sde", "integral_equation", "expectation")


def prepare(problem: Problem) -> Setup:
    """Does all that can be done without sampling. Every `ProblemError` comes from here or earlier."""
    if problem.kind not in _KINDS:
        raise ProblemError(f"this version solves {', '.join(_KINDS)} problems, not '{problem.kind}'", field="kind")
    # Only the kind in use is imported, since start-up time counts.
    kind = importlib.import_module(f"{__name__}.{problem.kind}")
    with np.errstate(all="ignore"):
        setup: Setup = kind.prepare(problem)
    return setup
