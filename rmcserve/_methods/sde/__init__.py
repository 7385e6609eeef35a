"""Stochastic differential equations.

equations    reads the text, with `correlations`
model        dX = a dt + B dW, with independent noises
probe        its rates and its growth, from a few points
barriers     levels that the true path cannot cross
schemes      one step of Euler or Milstein
linear       one exact step of a linear SDE, pinned or not
varying      the laws behind it, where coefficients vary in time
functionals  what the estimates read off a path
switches     a moving clock, for derivatives by the time of a switch
peaks        extremes within a step, coupled between levels
assembly     a scheme, its functionals and a timeline as a process
drawing      sample paths
"""

from dataclasses import dataclass, replace
from functools import partial

from rmcserve._estimation.ladder import Mode
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._graph.evaluation import Array
from rmcserve._language.estimates import read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.parser import parse_expression
from rmcserve._methods import density, path_sampling
from rmcserve._models import means, reading
from rmcserve._models.sde.equations import find_names, read_model
from rmcserve._models.sde.model import SdeModel
from rmcserve._problem.errors import ProblemError, Span, counted, listed
from rmcserve._problem.keys import Problem, whole_number
from rmcserve._processes.program import PathProgram
from rmcserve._processes.sde.assembly import assemble

_SHARED = ("step", "points", "paths", "control")
_OPTIONS = {**dict.fromkeys(("auto", "exact", "euler", "milstein"), _SHARED), "mlmc": (*_SHARED, "scheme")}
_OPTIONS |= {name: ("step", "paths", "scheme", *own) for name, own in density.OPTIONS.items()}


@dataclass(frozen=True)
class Reading:
    method: str
    scheme: str | None
    """None for the best there is; `stepped` for the best but `exact`."""
    vocabulary: Vocabulary
    grid: dict[str, Array]
    model: SdeModel


def read(problem: Problem) -> Reading:
    reading.refuse_keys(problem, "domain", "data")
    method = reading.method_name(problem.method, _OPTIONS)
    chosen = reading.option(problem.method, "scheme", ("exact", "euler", "milstein"))
    vocabulary = reading.vocabulary_of(problem)
    equations, conditions = reading.statements(problem, "dX = -X*dt + dW", [])
    estimates = [parse_expression(Span.whole(f"estimate[{at}]", text)) for at, text in enumerate(problem.estimate)]
    names = find_names(equations, [*estimates, *(own.left for own in conditions)], vocabulary)
    vocabulary.unknowns = dict.fromkeys(names.unknowns, 0)
    grid = read_grid(problem.grid, vocabulary)
    means.mark_sensitivities(problem.estimate, vocabulary)
    model = read_model(equations, conditions, names, vocabulary, problem.calculus == "stratonovich")
    vocabulary.used -= grid.keys()
    schemes = {"auto": None, "mlmc": chosen or "stepped", **dict.fromkeys(density.OPTIONS, chosen)}
    return Reading(method, schemes.get(method, method), vocabulary, grid, model)


def prepare(problem: Problem) -> CompiledEstimator:
    found, step = read(problem), reading.step_of(problem.method)
    model, vocabulary = found.model, found.vocabulary
    requests, estimand_map = means.read_means(problem.estimate, found.grid, vocabulary)
    split = density.split(means.payoffs_of(estimand_map), vocabulary, found.method)
    # Milstein's step is quadratic in the noise, so it has turning points, where a density's weights have poles.
    built = assemble(model, split.carried, vocabulary, found.scheme, step, has_densities=split.has_deltas)
    control = problem.method.options.get("control", "none")
    choices = path_sampling.Choices(
        mode="exact",
        points=reading.option(problem.method, "points", ("sobol", "random")),
        paths=reading.option(problem.method, "paths", ("increments", "bridge", "pca")),
        has_control=control != "none" and whole_number(control, "method.control", 0, 1) > 0,
        counts_negative_roots=built.counts_negative_roots,
        notes={"scheme": built.scheme, **({"tamed": True} if built.is_tamed else {})},
    )
    if choices.has_control and (
        choices.paths not in (None, "pca") or not model.noises or not built.process.timeline.steps.any()
    ):
        raise ProblemError(
            "this control variate is the leading principal component, so it needs paths = 'pca'", field="method.control"
        )
    lines = [
        f"{counted(len(model.names), 'state')} ({listed(model.names)}) and {counted(model.noises, 'noise')},"
        f" in the sense of {'Stratonovich' if problem.calculus == 'stratonovich' else 'Ito'}, from {model.start:g}",
        f"scheme: {built.scheme}{', tamed' if built.is_tamed else ''}",
        *([f"{counted(len(model.bridge_conditions), 'pinned value')}"] if model.bridge_conditions else []),
    ]
    if split.has_deltas:
        terms = split.restored(built.payoffs)
        return density.setup(problem, requests, estimand_map, terms, built.process, vocabulary, choices, lines)

    program, method = PathProgram(built.payoffs, built.process, vocabulary, requests[0].span), found.method
    if method == "auto":
        method = built.scheme if step or not program.has_bias else "mlmc"
    mode: Mode = "multi" if method == "mlmc" else "fixed" if step and built.process.has_bias else "single"
    choices = replace(choices, mode=mode) if program.has_bias else choices
    lines += ["jumps of the payoff are blurred for the sensitivities"] if program.is_blurred else []
    unbiased = estimand_map.is_unbiased_with_replicates and not program.has_bias
    solve = partial(path_sampling.solve, problem, program, estimand_map, choices)
    return CompiledEstimator(method, unbiased, requests, lines, reading.unused(vocabulary), solve)
