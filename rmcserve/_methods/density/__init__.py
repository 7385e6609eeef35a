"""Densities and conditional expectations, by Dirichlet forms (Bouleau, "Improving Monte Carlo simulations by Dirichlet
forms"). Both are means of Q delta(X - x), which the kinds `sde` and `expectation` hand over.

deltas       takes the deltas out of the payoffs
coordinates  the error structure of each draw, and which draws count as irregular
kinks        the kinks and jumps, shown or hidden
dates        brings what is read at several times to one
calculus     Gamma and A of any expression, through the steps of a process too
estimators   the direct formula and the shifted kernel
laws         all that together: each quantity with its Gamma, A and weights
pilots       scales, atoms, and the window of each point
fading       less weight on old noise, where paths are sensitive to it
survey       how narrow a kernel each point needs, and where the density jumps
gaps         atoms, and the values that do not exist
plans        the payoffs of a route, and what the ladder must know of them
solver       tries form (b), and falls back
"""

from collections.abc import Sequence

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._language.estimates import Estimand
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.density.deltas import Terms, split
from rmcserve._methods.path_sampling import Choices
from rmcserve._problem.keys import Problem
from rmcserve._processes.process import Process

__all__ = ["OPTIONS", "setup", "split"]
OPTIONS = {"direct": ("form", "epsilon", "points"), "shifted_kernel": ("epsilon", "points")}


def setup(
    problem: Problem,
    requests: list[Estimand],
    estimand_map: EstimandMap,
    terms: Terms,
    process: Process,
    vocabulary: Vocabulary,
    choices: Choices,
    lines: Sequence[str],
) -> CompiledEstimator:
    from rmcserve._methods.density.laws import Laws
    from rmcserve._methods.density.solver import Solver
    from rmcserve._models import reading

    solver = Solver(problem, estimand_map, Laws(terms, process, vocabulary, requests[0].span), choices)
    lines = [*lines, *solver.reading]
    return CompiledEstimator(
        solver.method, solver.is_unbiased, requests, lines, reading.unused(vocabulary), solver.solve
    )
