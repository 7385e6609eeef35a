"""Reads means of functions of random parameters, and integrals."""

from rmcserve._language.estimates import read_grid
from rmcserve._models import means, reading
from rmcserve._problem.keys import Problem


def read(problem: Problem) -> means.MeansModel:
    """The problem as payoffs of its random parameters and its variables of integration."""
    reading.refuse_keys(problem, "equations", "conditions", "variables", "domain", "data", "calculus")
    vocabulary = reading.vocabulary_of(problem)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    return means.MeansModel.read(problem.estimate, grid, vocabulary)
