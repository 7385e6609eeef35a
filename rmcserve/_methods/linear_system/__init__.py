"""Methods for large sparse systems y' = A y + b, by random walks on the matrix.

rows               measures how fast a weight grows in each row, and which rows a walk can reach
walks              lists the walks that give the estimates, along A's rows or its columns
pilots             chooses the rates of each walk, and measures how much weight it can gain
envelope           bounds how large a walk that was never seen could be
intervals          reads samples as intervals that allow for such walks
ulam_von_neumann   chooses the direction, and makes the main run
"""

from functools import partial

from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._methods.linear_system import ulam_von_neumann
from rmcserve._models import reading
from rmcserve._models.linear_system import read
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    """Read the system, and the option of its one method."""
    reading.method_name(problem.method, {"auto": ["direction"], "walk": ["direction"]})
    direction, model = reading.option(problem.method, "direction", ("rows", "columns")), read(problem)
    strategy = partial(ulam_von_neumann.solve, problem, model.system, model.functionals, model.estimand_map, direction)
    unbiased = model.estimand_map.is_linear
    return CompiledEstimator("walk", unbiased, model.estimands, model.description, model.warnings, strategy)
