"""The methods of the kind `sde`: an exact scheme, Euler-Maruyama, Milstein, and multilevel Monte Carlo over those.

Each assembles a scheme with the payoffs' functionals as a program, which `paths` samples. `drawing` gives the paths
themselves.
"""

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.multilevel import Mode
from rmcserve._methods import density
from rmcserve._methods.options import Options
from rmcserve._methods.paths import PathSampling
from rmcserve._models import reading
from rmcserve._models.sde import SdeMeans
from rmcserve._problem.errors import ProblemError, counted, listed
from rmcserve._problem.keys import Problem
from rmcserve._processes.program import PathProgram
from rmcserve._processes.sde.assembly import assemble

_TRAITS = {"tamed": "tamed", "drift": "with Runge-Kutta steps for a rotation", "adaptive": "with steps that adapt"}


def scheme_of(options: Options) -> str | None:
    """The scheme that is asked for. None is the best there is, and `stepped` the best but `exact`."""
    if options.method in ("exact", "euler", "milstein"):
        return options.method
    return options["scheme"] or ("stepped" if options.method == "mlmc" else None)


def compile_sde(problem: Problem, model: SdeMeans, options: Options) -> CompiledEstimator:
    """`auto` takes the exact scheme where that has no bias, and else multilevel Monte Carlo."""
    sde, means, step = model.sde, model.means, options["step"]
    vocabulary, estimand_map = means.vocabulary, means.estimand_map
    split = density.split(means.payoffs, vocabulary, options.method)
    factors, carried = {delta.factor for delta in split.deltas}, split.carried
    quantities = [at for at in range(len(split.remainders), len(carried)) if carried[at][()] not in factors]
    has_control = options["control"] == 1
    # Steps that adapt give a path no fixed coordinates, to construct it from or to differentiate it by.
    is_designed = has_control or options["paths"] not in (None, "increments") or options["points"] == "sobol"
    may_adapt = not (is_designed or split.deltas) and problem.device == "cpu"
    # Milstein's step is quadratic in the noise, so it has turning points, where a density's weights have poles.
    built = assemble(
        sde, carried, vocabulary, scheme_of(options), step, False, bool(split.deltas), quantities, may_adapt
    )
    if has_control and (
        options["paths"] not in (None, "pca") or not (sde.noises and built.process.timeline.steps.any())
    ):
        raise ProblemError(
            "this control variate is the leading principal component, so it needs paths = 'pca'", field="method.control"
        )
    details = built.details
    lines = [
        f"{counted(len(sde.names), 'state')} ({listed(sde.names)}) and {counted(sde.noises, 'noise')},"
        f" in the sense of {'Stratonovich' if problem.calculus == 'stratonovich' else 'Ito'}, from {sde.start:g}",
        ", ".join([f"scheme: {built.scheme}", *(words for key, words in _TRAITS.items() if key in details)]),
        *([counted(len(sde.bridge_conditions), "pinned value")] if sde.bridge_conditions else []),
    ]
    if split.deltas:
        from rmcserve._methods.density.solver import DensityEstimator

        terms = split.restored(built.payoffs)
        estimator = DensityEstimator(means, options, terms, built.process, details, built.counts_negative_roots)
        return estimator.compiled(lines)

    program, method = PathProgram(built.payoffs, built.process, vocabulary, means.span), options.method
    if method == "auto":
        method = built.scheme if step or not program.has_bias else "mlmc"
    mode: Mode = "multi" if method == "mlmc" else "probed" if step and built.process.has_bias else "single"
    sampling = PathSampling(
        program,
        estimand_map,
        mode if program.has_bias else "exact",
        "random" if built.process.control else options["points"],
        options["paths"],
        has_control,
        counts_negative_roots=built.counts_negative_roots,
        details=details,
    )
    lines += ["jumps of the payoff are blurred for the sensitivities"] if program.is_smoothed else []
    unbiased = estimand_map.is_unbiased_with_replicates and not program.has_bias
    return CompiledEstimator(
        method, unbiased, means.estimands, lines, reading.unused(vocabulary), sampling.solve, takes_parameters=True
    )
