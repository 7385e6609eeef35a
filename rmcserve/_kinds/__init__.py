"""A package for each kind of problem. Each reads a problem and returns a `Setup`."""

import numpy as np

from rmcserve._errors import ProblemError
from rmcserve._estimation.protocol import Setup
from rmcserve._kinds.ode import prepare as prepare_ode
from rmcserve._problem import Problem

_KINDS = {"ode": prepare_ode}


def prepare(problem: Problem) -> Setup:
    """Does all that can be done without sampling. Every `ProblemError` comes from here or earlier."""
    if problem.kind not in _KINDS:
        raise ProblemError(f"this version solves {', '.join(_KINDS)} problems, not '{problem.kind}'", field="kind")
    with np.errstate(all="ignore"):
        return _KINDS[problem.kind](problem)
