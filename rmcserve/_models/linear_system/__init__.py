"""Reads large sparse systems y' = A y + b.

space         holds the data, the unknown and their common length
values        defines vectors, matrices, and affine functions of y
algebra       reads texts as such values
system        reads the equation and its condition as A, b and the initial value
functionals   reads the estimates as functionals of y at given times
"""

from dataclasses import dataclass
from functools import partial

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.nodes import find
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._models import reading
from rmcserve._models.linear_system.algebra import LinearAlgebraExpander
from rmcserve._models.linear_system.functionals import LinearFunctionals, read_functionals
from rmcserve._models.linear_system.space import VectorSpace
from rmcserve._models.linear_system.system import LinearSystem, read_system
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning


@dataclass(frozen=True)
class LinearSystemModel:
    """A linear system, and the functionals of its solution that the estimates read."""

    system: LinearSystem
    estimands: list[Estimand]
    estimand_map: EstimandMap
    functionals: LinearFunctionals
    description: list[str]
    warnings: list[ResultWarning]


def read(problem: Problem) -> LinearSystemModel:
    """Read a problem of the kind `linear_system`."""
    reading.refuse_keys(problem, "domain", "calculus")
    vocabulary = reading.vocabulary_of(problem)
    equations, conditions = reading.statements(problem, "y' = A*y + b", vocabulary.variables)
    space = VectorSpace(vocabulary, problem.data, equations[0])
    if clash := next((name for name in problem.grid if name in space.data), None):
        raise ProblemError(f"'{clash}' already names data", field=f"grid.{clash}")
    grid = read_grid(problem.grid, vocabulary)
    system = read_system(equations, conditions, space)
    vocabulary.used -= grid.keys()
    estimands = read_estimates(problem.estimate, grid, vocabulary, partial(LinearAlgebraExpander, space))
    for estimand in estimands:
        if find([piece.node for piece in estimand.pieces], "random", "expectation"):
            raise estimand.span.error("a linear_system has nothing random to average over")
    estimand_map = EstimandMap(estimands, lambda node: node.op == "unknown")
    functionals, description = read_functionals(estimand_map, space), system.describe(vocabulary.variables[0])
    warnings = [*reading.unused(vocabulary), *reading.unused_data(space.data, vocabulary.used)]
    return LinearSystemModel(system, estimands, estimand_map, functionals, description, warnings)
