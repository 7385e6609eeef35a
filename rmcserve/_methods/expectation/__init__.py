"""The methods of the kind `expectation`.

`plain` is Monte Carlo or randomised quasi-Monte Carlo over any number of random parameters and variables of
integration. It is unbiased, and costs δ^-2 at most for a half-width δ. `trapezoid` has a file of its own.
"""

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._methods import density
from rmcserve._methods.options import Options
from rmcserve._methods.paths import PathSampling
from rmcserve._models import reading
from rmcserve._models.means import MeansModel
from rmcserve._problem.errors import counted, listed
from rmcserve._problem.keys import Problem
from rmcserve._processes.process import Process
from rmcserve._processes.program import PathProgram


def compile_expectation(problem: Problem, model: MeansModel, options: Options) -> CompiledEstimator:
    """`auto` takes `plain`, unless a density is asked for."""
    vocabulary, estimand_map, process = model.vocabulary, model.estimand_map, Process.empty(model.vocabulary.graph)
    if (split := density.split(model.payoffs, vocabulary, options.method)).deltas:
        from rmcserve._methods.density.solver import DensityEstimator

        return DensityEstimator(model, options, split.restored(split.carried), process, {}).compiled()
    program = PathProgram(model.payoffs, process, vocabulary, model.span)
    names = listed(dict.fromkeys(source.label for source in program.sources))
    lines = [f"{counted(len(program.sources), 'random dimension')}: {names}"]
    sampling = PathSampling(program, estimand_map, "multi" if program.has_bias else "exact", options["points"])
    unbiased = estimand_map.is_unbiased_with_replicates and not program.has_bias
    return CompiledEstimator(
        "plain", unbiased, model.estimands, lines, reading.unused(vocabulary), sampling.solve, takes_parameters=True
    )
