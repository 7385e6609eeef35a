"""Reads stochastic differential equations.

equations      the text, with its `correlations`
model          dX = a dt + B dW, with independent noises
"""

from dataclasses import dataclass

from rmcserve._graph.evaluation import Array
from rmcserve._language.estimates import parsed, read_grid, spans_of
from rmcserve._language.expander import Vocabulary
from rmcserve._models import means, reading
from rmcserve._models.sde.equations import find_names, from_stratonovich, read_model
from rmcserve._models.sde.model import SdeModel
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class SdeMeans:
    """An SDE, and the means over its paths that are asked for."""

    sde: SdeModel
    means: means.MeansModel


def read(problem: Problem) -> SdeMeans:
    """The equations with their estimates."""
    sde, grid, vocabulary = read_equations(problem)
    return SdeMeans(sde, means.MeansModel.read(problem.estimate, grid, vocabulary))


def read_equations(problem: Problem) -> tuple[SdeModel, dict[str, Array], Vocabulary]:
    """The equations alone, with the grid and the names that the estimates may use."""
    reading.refuse_keys(problem, "domain", "data")
    vocabulary = reading.vocabulary_of(problem)
    equations, conditions = reading.statements(problem, "dX = -X*dt + dW", [])
    estimates = [parsed(span, vocabulary) for span in spans_of(problem.estimate)]
    names = find_names(equations, [*estimates, *(condition.left for condition in conditions)], vocabulary)
    vocabulary.unknowns = dict.fromkeys(names.unknowns, 0)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    sde = read_model(equations, conditions, names, vocabulary)
    sde = from_stratonovich(sde) if problem.calculus == "stratonovich" else sde
    vocabulary.used -= grid.keys()
    return sde, grid, vocabulary
