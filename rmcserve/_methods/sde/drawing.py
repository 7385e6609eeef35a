"""Draws paths themselves, where everything else keeps only their moments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array
from rmcserve._methods.registry import read_options, refuse_on_gpu
from rmcserve._methods.sde import scheme_of
from rmcserve._models.means import Payoff
from rmcserve._models.sde import read_equations
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, PathProgram
from rmcserve._processes.sde.assembly import assemble

_FEWEST_STEPS = 1000


def draw_paths(
    problem: Problem, times: Array, count: int, most_values: int, draw: Callable[[Sampler, int], Array]
) -> tuple[Array, dict[str, Any]]:
    """Return the values by path, time and state, and how they were made. `draw` gives a sampler's first samples."""
    refuse_on_gpu(problem, "sample_paths")
    options = read_options(problem)
    model, _, vocabulary = read_equations(problem)
    graph, step = vocabulary.graph, options["step"]
    size = len(times) * len(model.names)
    if size > limits.GRID_VALUES or count * size > most_values:
        raise ProblemError(
            f"the limits are {limits.GRID_VALUES:,} values a path and {most_values:,} in all", field="times"
        )
    if times.min() < model.start:
        raise ProblemError(f"the paths start at {model.start:g}", field="times")
    payoffs: list[Payoff] = [
        {(): graph.opaque("unknown", (graph.constant(time),), (name, 0))} for time in times for name in model.names
    ]
    built = assemble(model, payoffs, vocabulary, scheme_of(options), step, is_drawn=True)
    program = PathProgram(built.payoffs[:size], built.process, vocabulary, model.span, may_warp=False)
    level = 0
    while not step and program.has_bias and 0 < program.steps_at(level) < _FEWEST_STEPS:
        level += 1
    design = Design("random", options["paths"] or "increments")
    values = draw(program.sampler(program.outputs, Variant(level), design), count)
    if not np.isfinite(values).all():
        raise SolveError(program.explain_failure(program.outputs, level))
    step = program.largest_step(level) if program.has_bias else None
    return values.reshape(count, len(times), -1), {"names": model.names, "scheme": built.scheme, "step": step}
