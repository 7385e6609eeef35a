"""Large sparse systems y' = A y + b, by random walks on the matrix.

space      the data, the unknown and their common length
values     vectors, matrices, and affine functions of y
algebra    texts as such values
system     the equation and its condition, as A, b and the initial value
requests   the estimates, as functionals of y at given times
routes     the walks that give them, along A's rows or its columns
terrain    what a walk may meet: the growth of rows, and its reach
pilots     the rates of each walk, and how much weight it can gain
envelope   how large a walk that was never seen could be
intervals  from samples to intervals that allow for such walks
method     the choice of direction, and the main run
"""

from functools import partial

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._language.estimates import read_grid
from rmcserve._methods.linear_system import method
from rmcserve._models import reading
from rmcserve._models.linear_system.requests import observe, read_requests
from rmcserve._models.linear_system.space import Space
from rmcserve._models.linear_system.system import read_system
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    reading.refuse_keys(problem, "domain", "calculus")
    reading.method_name(problem.method, {"auto": ["direction"], "walk": ["direction"]})
    direction = reading.option(problem.method, "direction", ("rows", "columns"))
    vocabulary = reading.vocabulary_of(problem)
    equations, conditions = reading.statements(problem, "y' = A*y + b", vocabulary.variables)
    space = Space(vocabulary, problem.data, equations[0])
    if clash := next((name for name in problem.grid if name in space.data), None):
        raise ProblemError(f"'{clash}' already names data", field=f"grid.{clash}")
    grid = read_grid(problem.grid, vocabulary)
    system = read_system(equations, conditions, space)
    vocabulary.used -= grid.keys()
    requests = read_requests(problem.estimate, grid, space)
    estimand_map = EstimandMap(requests, lambda node: node.op == "unknown")
    strategy = partial(method.solve, problem, system, observe(estimand_map, space), estimand_map, direction)
    warnings = [*reading.unused(vocabulary), *reading.unused_data(space.data, vocabulary.used)]
    return CompiledEstimator(
        "walk", estimand_map.is_linear, requests, system.describe(vocabulary.variables[0]), warnings, strategy
    )
