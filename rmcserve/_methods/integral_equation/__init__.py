"""Methods for linear integral equations of the second kind, which sum the Neumann series g + K g + K K g + ...

axis_tables, proposals   draw each term's next point, by proposals that are learnt from the kernel
tails                    finds rare values of random parameters that matter
transitions              makes one step of a walk from candidates of all terms
particle_filter          measures whether the series and its second moment converge
state_space              finds the box that walks stay in
rare_events              finds what walks may never meet
pilot_analysis           holds all that one run learns from the above
collocation              solves coarsely in low dimensions, for a control variate
sis, sis_tapes           sequential importance sampling: its pilots, and its tapes
rjmcmc, rjmcmc_tapes     reversible-jump Markov chains, likewise
coupled_splitting        many points that move together
"""

import copy
import math
from dataclasses import replace
from typing import Any

from rmcserve._estimation.blas import on_one_thread
from rmcserve._estimation.protocol import CompiledEstimator, MethodChanged, Strategy
from rmcserve._graph.nodes import find, substitute
from rmcserve._language.parser import parse_expression
from rmcserve._methods.integral_equation import collocation, coupled_splitting, rjmcmc, sis
from rmcserve._methods.integral_equation.options import IntegralEquationOptions, read_options
from rmcserve._methods.integral_equation.particle_filter import capped_exp
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.proposals import UserProposal
from rmcserve._models import reading
from rmcserve._models.integral_equation import IntegralEquationModel, read
from rmcserve._models.integral_equation.kernel_density import law_density, term_without_density
from rmcserve._models.sources import Sources
from rmcserve._problem.errors import ProblemError, SolveError, Span
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    """Read the equation, and check that the chosen method can take it."""
    options, model = read_options(problem.method), read(problem)
    law, dimensions = _user_proposal(model, options), len(model.equation.variables)
    term = term_without_density([model.equation, *(query.operator for query in model.queries)], dimensions)
    if options.method != "sis" and term:
        cause = "has no density in the point at which the unknown is taken"
        cause = cause if term.point else "is a source that must be sampled"
        raise term.span.error(f"this {cause}, which {options.method} cannot take; use sis")
    if options.has_control and dimensions > collocation.MOST_DIMENSIONS:
        raise ProblemError(f"this is for up to {collocation.MOST_DIMENSIONS} dimensions", field="method.control")
    options = replace(options, may_switch=options.may_switch and not term)
    return CompiledEstimator(
        options.method,
        model.estimand_map.is_linear and options.method != "rjmcmc",
        model.estimands,
        [model.description],
        reading.unused(model.expander.vocabulary),
        lambda details: on_one_thread(_solve(problem, model, options, law, details)),
    )


def _user_proposal(model: IntegralEquationModel, options: IntegralEquationOptions) -> UserProposal | None:
    """Read the option `proposal`, if it is a distribution."""
    if options.proposal is None or options.method == "rjmcmc":
        return None
    span = Span.whole("method.proposal", options.proposal)
    integrals = [term for term in model.equation.terms if term.axes and term.point]
    if options.proposal == "uniform":
        if any(math.isinf(limit.value or 0) for term in integrals for limit in term.limits):
            raise span.error("there is no uniform law on an infinite range")
        return None
    if not integrals or any(len(term.axes) > 1 for term in integrals):
        raise span.error("a distribution can only stand in for the variable of a single integral")
    expander = copy.copy(model.expander)
    expander.owner = ("proposal", 0)
    draw, sources = expander.scalar(parse_expression(span), {}), Sources(expander.vocabulary, span)
    is_one_draw = draw.op == "random" and find([draw], "random", "unknown", "integral", "expectation") == [draw]
    if not (is_one_draw and law_density(draw, draw)):
        raise span.error('expected "kernel", "uniform", or one continuous distribution such as "normal(x, 1)"')
    (value,) = sources.replaced([draw])
    return UserProposal(lambda u: substitute([value], {sources.uniforms[0]: u})[0], lambda x: law_density(draw, x) or x)


def _solve(
    problem: Problem,
    model: IntegralEquationModel,
    options: IntegralEquationOptions,
    law: UserProposal | None,
    details: dict[str, Any],
) -> Strategy:
    analysis = PilotAnalysis(model)
    yield from analysis.learn()
    details["series_ratio"] = ratio = capped_exp(analysis.series.slope)
    if not analysis.series.converges:
        # Many coupled points let the kernel's signs cancel, which a walk cannot.
        may_couple = options.may_switch and analysis.box.is_finite
        if may_couple and coupled_splitting.enough_points(coupled_splitting.fredholm(analysis))[1] < 0.95:
            yield MethodChanged("coupled_splitting", model.estimand_map.is_linear)
        elif options.method != "coupled_splitting":
            raise SolveError(
                f"the Neumann series diverges, or falls too slowly to sum: in absolute value each term is {ratio:.4g}"
                " times the last. The equation may still have a solution, which a quadrature method would find"
            )
        return (yield from coupled_splitting.solve(problem, analysis, options, None, details))

    if options.method == "sis":
        if options.proposal:
            analysis.impose(law)
        else:
            yield from analysis.flatten()
        trial = yield from sis.WalkTuner(problem, analysis, options).best()
        if not (options.may_switch and any(fault.code == "no_variance" for fault in trial.estimator.known.faults)):
            return (yield from sis.solve(problem, trial, details))
        yield MethodChanged("rjmcmc", unbiased=False)
    else:
        trial = (yield from sis.WalkTuner(problem, analysis, replace(options, proposal=None)).plain(shares=()))[0]
        if options.method == "coupled_splitting":
            return (yield from coupled_splitting.solve(problem, analysis, options, trial, details))
    estimand_map = rjmcmc.ratio_estimands(analysis, model.estimands)
    return (yield from rjmcmc.solve(problem, analysis, estimand_map, options, trial, details))
