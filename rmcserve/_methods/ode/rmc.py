"""Plain recursive Monte Carlo (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs", sections 2.3 to 2.6).

Problem class: linear and polynomial equations on short ranges. It is unbiased, and a half-width δ costs δ^-2, with a
constant that grows exponentially with the range times the rate.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rmcserve._estimation import loop
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._methods.ode import branching, compiled, meshed_model, samplers
from rmcserve._methods.ode.mesh import MeshedSystem
from rmcserve._methods.ode.recursion import NO_CONTROL, RecursionScheme
from rmcserve._methods.ode.reference_path import with_reference_path
from rmcserve._methods.ode.rounding import measure_rounding
from rmcserve._methods.options import Options
from rmcserve._models.ode import DeterministicOde, RandomOde
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem

_RACE_SAMPLES = 4096
_ADVICE = "plain recursion suits short ranges only, so try the method rrmc"


def compile_rmc(problem: Problem, model: DeterministicOde | RandomOde, options: Options) -> CompiledEstimator:
    """Accept what the recursion can keep unbiased. What only some problems need is imported for those alone."""
    if isinstance(model, RandomOde):
        from rmcserve._methods.ode.random_ode import RandomOdeSampling

        sampling = RandomOdeSampling(problem, model, options)
        _check(sampling.program.meshed, options)
        if sampling.program.process.has_bias:
            message = "rmc takes only polynomials and exponentials of the solution, which it can keep unbiased"
            raise ProblemError(f"{message}; use rrmc", field="method")
        return sampling.compiled("rmc", sampling.plain)
    model, meshed = meshed_model(model, options)
    if model.boundary:
        from rmcserve._methods.ode.boundary_value import compile_recursion

        options.refuse("to the plain recursion of a boundary value problem", "control")
        options.refuse("to rmc on a boundary value problem; use coupled_splitting", "splitting")
        return compile_recursion(problem, model, meshed, options, points=1)
    _check(meshed, options)
    strategy = partial(_solve, meshed, model.estimand_map, options)
    return compiled("rmc", model, meshed.describe(), model.estimand_map.is_linear, strategy)


def _check(meshed: MeshedSystem, options: Options) -> None:
    if meshed.nonlinearity:
        if meshed.system.sources or meshed.polynomial_degree > samplers.MOST_FACTORS:
            wanted = "linear" if meshed.system.sources else f"a polynomial of degree {samplers.MOST_FACTORS} at most"
            raise meshed.nonlinearity.error(f"rmc needs the right-hand side to be {wanted} in the unknowns; use rrmc")
        if span := meshed.system.nonlinearity(meshed.observations.rows):
            raise span.error("rmc cannot estimate the highest derivative of a nonlinear equation; use rrmc")
    scheme = replace(RecursionScheme.of(options, 0), factors=int(meshed.polynomial_degree))
    work = sum(scheme.slowed(samplers.slowdown(each)).evaluations * len(each.stops) for each in meshed.intervals)
    samplers.check_limits(meshed, scheme, work)


def _solve(meshed: MeshedSystem, estimand_map: EstimandMap, options: Options, context: Context) -> Strategy:
    """Unless it is given, take the control variate with the least variance times cost on a pilot."""
    along_path = yield from with_reference_path(context, meshed)
    recursion, degree = samplers.PlainRecursion(context, meshed, along_path), samplers.default_degree(meshed)
    schemes = dict.fromkeys(RecursionScheme.of(options, each) for each in (NO_CONTROL, 1, degree))
    candidates = [replace(scheme, factors=int(meshed.polynomial_degree)) for scheme in schemes]
    if meshed.nonlinearity:
        candidates = yield from _with_variance(recursion, candidates)
    pilot = yield from measure_rounding(context, along_path, estimand_map, max(degree, candidates[-1].degree), 1)

    def race() -> Stage[int]:
        plans = [recursion.plan(scheme).sampler(estimand_map) for scheme in candidates]
        merits = []
        for plan, summary in zip(plans, (yield from context.pilots("control", plans, _RACE_SAMPLES)), strict=True):
            worst = np.where(pilot.size > 0, summary.deviation / pilot.size, 0.0).max()
            merits.append(worst**2 * plan.cost if np.isfinite(summary.mean).all() else math.inf)
        return merits.index(min(merits))

    name = "control", *(scheme.degree for scheme in candidates)
    scheme = candidates[(yield from context.tuned(name, race)) if len(candidates) > 1 else 0]
    context.note(**scheme.details())
    least = samplers.rare_path_samples(scheme.roulette / min(recursion.slowdowns, default=1), 12)
    main, bounds = recursion.plan(scheme).sampler(estimand_map), pilot.prior_bounds(0, least, cross_check=True)
    estimator = SingleLevel(
        problem=context.problem, estimand_map=estimand_map, advice=_ADVICE, main=main, bounds=bounds
    )
    return (yield from loop.solve(context, estimator))


def _with_variance(
    recursion: samplers.PlainRecursion, schemes: Sequence[RecursionScheme]
) -> Stage[list[RecursionScheme]]:
    kept, horizons = [], []
    for scheme in schemes:
        for at, interval in enumerate(recursion.meshed.intervals):
            if (share := (yield from branching.horizon(recursion.tapes(scheme, at)))) is not None:
                starts = recursion.cells[at][0]
                place = np.interp(share, np.linspace(0, 1, len(starts) + 1), [*starts, interval.edges[-1]])
                horizons.append((share, interval.direction * place))
                break
        else:
            kept.append(scheme)
    if not kept:
        where = f"{recursion.meshed.system.time.label} = {max(horizons)[1]:.3g}"
        raise SolveError(f"over this range, branching recursion has no variance beyond about {where}; use rrmc")
    return kept
