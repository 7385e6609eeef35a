"""Means of functions of random parameters, and integrals."""

from functools import partial

from rmcserve._errors import counted, listed
from rmcserve._estimation.protocol import Setup
from rmcserve._kinds import density, reading
from rmcserve._kinds.expectation import trapezoid
from rmcserve._kinds.sampling import means, strategy
from rmcserve._kinds.sampling.process import Process
from rmcserve._kinds.sampling.program import Program
from rmcserve._language.estimates import read_grid
from rmcserve._problem import Problem

_OPTIONS = {"auto": ("points",), "plain": ("points",), "trapezoid": ("step", "roulette"), **density.OPTIONS}


def prepare(problem: Problem) -> Setup:
    reading.refuse_keys(problem, "equations", "conditions", "variables", "domain", "data", "calculus")
    method = reading.method_name(problem.method, _OPTIONS)
    vocabulary = reading.vocabulary_of(problem)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    requests, readout = means.read_means(problem.estimate, grid, vocabulary)
    payoffs, warnings = means.payoffs_of(readout), reading.unused(vocabulary)
    unbiased = readout.is_unbiased_with_replicates
    points = reading.option(problem.method, "points", ("sobol", "random"))
    if (split := density.split(payoffs, vocabulary, method)).has_deltas:
        process, choices = Process.empty(vocabulary.graph), strategy.Choices("exact", points)
        return density.setup(
            problem, requests, readout, split.restored(split.carried), process, vocabulary, choices, []
        )
    if method == "trapezoid":
        rule = trapezoid.Trapezoid(problem, payoffs, readout, vocabulary, requests[0].span)
        return Setup(method, unbiased, requests, ["integrals over one finite range each"], warnings, rule.solve)

    program = Program(payoffs, Process.empty(vocabulary.graph), vocabulary, requests[0].span)
    names = listed(dict.fromkeys(source.label for source in program.sources))
    lines = [f"{counted(len(program.sources), 'random dimension')}: {names}"]
    solve = partial(
        strategy.solve, problem, program, readout, strategy.Choices("multi" if program.has_bias else "exact", points)
    )
    return Setup("plain", unbiased and not program.has_bias, requests, lines, warnings, solve)
