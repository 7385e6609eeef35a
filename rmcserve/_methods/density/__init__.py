"""Densities and conditional expectations by Dirichlet forms, for the kinds `sde` and `expectation`.

Problem  Means of Q delta(X - x), where X and Q are functions of random parameters and of a path.
Order    The direct formula, a Malliavin-type weight, has no bias but a time step's. The shifted kernel has one of
         order epsilon^2.
Cost     One sample also computes Gamma and A, which adds up to a state for each pair of states.
Source   Bouleau, "Improving Monte Carlo simulations by Dirichlet forms".

deltas            takes the Dirac terms out of the payoffs
error_structures  how each draw is perturbed, and which draws are held still
dates             brings what is read at several times to one
calculus          Gamma and A of any expression, through the steps of a process too
estimators        the direct formula and the shifted kernel
targets           all that together: each quantity with its Gamma, A and weights
pilots            scales, atoms, and the localising window of each point
fading            less weight on old noise, where paths are sensitive to it
bandwidth         how narrow a kernel each point needs, and where the density jumps
singularities     atoms, and the values that do not exist
plans             the payoffs of one form, and what the error budget must know of them
solver            tries form (b), and falls back
"""

from collections.abc import Sequence
from functools import partial

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._language.estimates import Estimand
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.density.deltas import DensityTerms, split
from rmcserve._methods.path_sampling import Choices
from rmcserve._problem.keys import Problem
from rmcserve._processes.process import Process

__all__ = ["OPTIONS", "setup", "split"]
OPTIONS = {"direct": ("form", "epsilon", "points"), "shifted_kernel": ("epsilon", "points")}


def setup(
    problem: Problem,
    requests: list[Estimand],
    estimand_map: EstimandMap,
    terms: DensityTerms,
    process: Process,
    vocabulary: Vocabulary,
    choices: Choices,
    lines: Sequence[str],
) -> CompiledEstimator:
    """Compile the estimator of a problem whose payoffs hold Dirac terms."""
    from rmcserve._methods.density.solver import DensityEstimator
    from rmcserve._methods.density.targets import DensityTargets
    from rmcserve._models import reading

    make_targets = partial(DensityTargets, terms, process, vocabulary, requests[0].span)
    estimator = DensityEstimator(problem, estimand_map, make_targets, choices)
    first, lines = estimator.first_method, [*lines, *estimator.reading]
    return CompiledEstimator(first.method, first.unbiased, requests, lines, reading.unused(vocabulary), estimator.solve)
