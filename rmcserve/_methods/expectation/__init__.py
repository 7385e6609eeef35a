"""Means of functions of random parameters, and integrals."""

from functools import partial

from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._language.estimates import read_grid
from rmcserve._methods import density, path_sampling
from rmcserve._methods.expectation import trapezoid
from rmcserve._models import means, reading
from rmcserve._problem.errors import counted, listed
from rmcserve._problem.keys import Problem
from rmcserve._processes.process import Process
from rmcserve._processes.program import PathProgram

_OPTIONS = {"auto": ("points",), "plain": ("points",), "trapezoid": ("step", "roulette"), **density.OPTIONS}


def prepare(problem: Problem) -> CompiledEstimator:
    reading.refuse_keys(problem, "equations", "conditions", "variables", "domain", "data", "calculus")
    method = reading.method_name(problem.method, _OPTIONS)
    vocabulary = reading.vocabulary_of(problem)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    requests, estimand_map = means.read_means(problem.estimate, grid, vocabulary)
    payoffs, warnings = means.payoffs_of(estimand_map), reading.unused(vocabulary)
    unbiased = estimand_map.is_unbiased_with_replicates
    points = reading.option(problem.method, "points", ("sobol", "random"))
    if (split := density.split(payoffs, vocabulary, method)).has_deltas:
        process, choices = Process.empty(vocabulary.graph), path_sampling.Choices("exact", points)
        return density.setup(
            problem, requests, estimand_map, split.restored(split.carried), process, vocabulary, choices, []
        )
    if method == "trapezoid":
        rule = trapezoid.Trapezoid(problem, payoffs, estimand_map, vocabulary, requests[0].span)
        return CompiledEstimator(
            method, unbiased, requests, ["integrals over one finite range each"], warnings, rule.solve
        )

    program = PathProgram(payoffs, Process.empty(vocabulary.graph), vocabulary, requests[0].span)
    names = listed(dict.fromkeys(source.label for source in program.sources))
    lines = [f"{counted(len(program.sources), 'random dimension')}: {names}"]
    solve = partial(
        path_sampling.solve,
        problem,
        program,
        estimand_map,
        path_sampling.Choices("multi" if program.has_bias else "exact", points),
    )
    return CompiledEstimator("plain", unbiased and not program.has_bias, requests, lines, warnings, solve)
