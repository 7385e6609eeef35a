"""A package for each kind of problem. Each reads a problem and returns a `CompiledEstimator`."""

import importlib

import numpy as np

from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._methods.devices import admit
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    """Does all that can be done without sampling. A fault of the problem is found here or earlier."""
    # Only the kind in use is imported, since start-up time counts.
    kind = importlib.import_module(f"{__name__}.{problem.kind}")
    with np.errstate(all="ignore"):
        setup: CompiledEstimator = kind.prepare(problem)
    if problem.device == "gpu":
        admit(problem, setup.method)
    return setup
