"""Linear integral equations of the second kind: Fredholm's, Volterra's and Bellman's.

notation, operators   the text as a source plus terms, and likewise what the estimates read
proposals, moves      each term's next point, by proposals that are learnt from the kernel
tails                 rare values of random parameters that matter
kernel                one step of a walk, from candidates of all terms
population, study     whether the series and its second moment converge, before anything is sampled
control               a coarse solution in low dimensions
density, box          the kernel as K(x, y); where its points lie
rarities              what walks may never meet
sis, walks            sequential importance sampling: its pilots, and its tapes
rjmcmc, jumps         reversible-jump chains: likewise
coupled               coupled splitting
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from rmcserve._estimation.blas import on_one_thread
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator, MethodChanged, Strategy
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._language.declarations import declare
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.parser import parse_expression
from rmcserve._language.values import Value
from rmcserve._methods.integral_equation import control, coupled, rjmcmc, sis
from rmcserve._methods.integral_equation.moves import Law
from rmcserve._methods.integral_equation.options import Options, read_options
from rmcserve._methods.integral_equation.study import Study
from rmcserve._models import reading
from rmcserve._models.integral_equation.kernel_density import density_of, law_density
from rmcserve._models.integral_equation.notation import Reader, read_signature
from rmcserve._models.integral_equation.operators import Term, check_averaged, is_atom, read_equation
from rmcserve._models.sources import Sources
from rmcserve._problem.errors import ProblemError, Span, counted
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    reading.refuse_keys(problem, "conditions", "domain", "data", "calculus")
    options, vocabulary = (
        read_options(problem.method),
        Vocabulary(declare(problem.parameters, problem.definitions, []), ["x"]),
    )
    statements, _ = reading.statements(problem, "f(x) = 1 + integral(f(y), y, 0, x)", [])
    if len(statements) > 1 or statements[0].loops:
        raise ProblemError("there is one equation, for one unknown; systems are not solved", field="equations")
    signature, graph, span = (
        read_signature(statements[0], problem.variables, vocabulary),
        vocabulary.graph,
        statements[0].span,
    )
    vocabulary.variables, vocabulary.unknowns = list(signature.arguments), {signature.name: 0}
    symbols = {name: graph.symbols(name, max(length, 1)) for name, length in signature.arguments.items()}
    free: dict[str, Value] = {
        name: tuple(own) if signature.arguments[name] else own[0] for name, own in symbols.items()
    }
    grid, reader = read_grid(problem.grid, vocabulary), Reader(vocabulary, signature, free)
    node = reader.scalar(statements[0].left, {}) - reader.scalar(statements[0].right, {})
    equation = read_equation(node, [symbol for own in symbols.values() for symbol in own], signature.name, span)
    vocabulary.used -= grid.keys()
    requests = read_estimates(problem.estimate, grid, vocabulary, lambda scope: Reader(vocabulary, signature, scope))
    _check_estimates(requests)

    study = Study(equation, EstimandMap(requests, is_atom), vocabulary, span)
    run = _Run(problem, study, requests, options, _law(study, reader, options))
    run.check()
    lines = [
        f"an equation of the second kind for {signature.name}({', '.join(signature.arguments)}),"
        f" in {counted(signature.dimensions, 'dimension')}, with {counted(len(equation.terms), 'sampled term')}"
    ]
    unbiased = study.estimand_map.is_linear and options.method != "rjmcmc"
    return CompiledEstimator(
        options.method, unbiased, requests, lines, reading.unused(vocabulary), lambda d: on_one_thread(run.solve(d))
    )


def _check_estimates(requests: Sequence[Estimand]) -> None:
    for request in requests:
        for piece in request.pieces:
            check_averaged(piece.node, request.span)
        if not any(find([piece.node], "unknown") for piece in request.pieces):
            raise request.span.error("this does not read the solution; for a plain integral, use the kind expectation")


def _law(study: Study, reader: Reader, options: Options) -> Law | None:
    """The user's proposal, if it is a distribution."""
    moves = [move for move in study.kernel.moves if move.ranges and move.term.point]
    if options.proposal is None or options.method == "rjmcmc":
        return None
    span = Span.whole("method.proposal", options.proposal)
    if options.proposal == "uniform":
        if not all(each.is_finite for move in moves for each in move.ranges):
            raise span.error("there is no uniform law on an infinite range")
        return None
    if not moves or any(len(move.ranges) > 1 for move in moves):
        raise span.error("a distribution can only stand in for the variable of a single integral")
    reader.owner = ("proposal", 0)
    draw, sources = reader.scalar(parse_expression(span), {}), Sources(reader.vocabulary, span)
    if (
        find([draw], "random", "unknown", "integral", "expectation") != [draw]
        or draw.op != "random"
        or not law_density(draw, draw)
    ):
        raise span.error('expected "kernel", "uniform", or one continuous distribution such as "normal(x, 1)"')
    (value,) = sources.replaced([draw])
    return Law(lambda u: substitute([value], {sources.uniforms[0]: u})[0], lambda x: law_density(draw, x) or x)


@dataclass(frozen=True)
class _Run:
    problem: Problem
    study: Study
    requests: list[Estimand]
    options: Options
    law: Law | None

    def without_density(self) -> Term | None:
        point = self.study.graph.symbols("y", self.study.kernel.dimensions)
        found = (
            density_of(operator, point)
            for operator in [self.study.equation, *(head.operator for head in self.study.heads)]
        )
        return next((each for each in found if not isinstance(each, Node)), None)

    def check(self) -> None:
        options = self.options
        if options.method != "sis" and (term := self.without_density()):
            cause = (
                "has no density in the point at which the unknown is taken"
                if term.point
                else "is a source that must be sampled"
            )
            raise term.span.error(f"this {cause}, which {options.method} cannot take; use sis")
        if options.has_control and self.study.kernel.dimensions > control.MOST_DIMENSIONS:
            raise ProblemError(f"this is for up to {control.MOST_DIMENSIONS} dimensions", field="method.control")

    def solve(self, details: dict[str, Any]) -> Strategy:
        problem, study, options = self.problem, self.study, self.options
        yield from study.learn()
        details["series_ratio"] = math.exp(min(study.series.slope, 700))
        may_switch = options.may_switch and not self.without_density()
        if not study.series.converges:
            # Many coupled points let the kernel's signs cancel, which a walk cannot.
            if may_switch and study.box.is_finite and coupled.enough_points(coupled.fredholm(study))[1] < 0.95:
                yield MethodChanged("coupled_splitting", study.estimand_map.is_linear)
            elif options.method != "coupled_splitting":
                raise study.divergence()
            return (yield from coupled.solve(problem, study, options, None, details))

        if options.method == "sis":
            if options.proposal:
                study.impose(self.law)
            else:
                yield from study.flatten()
            trial = yield from sis.Planner(problem, study, options).best()
            if not (may_switch and any(fault.code == "no_variance" for fault in trial.estimator.known.faults)):
                return (yield from sis.solve(problem, trial, details))
            yield MethodChanged("rjmcmc", unbiased=False)
        else:
            trial = (yield from sis.Planner(problem, study, replace(options, proposal=None)).plain(shares=()))[0]
            if options.method == "coupled_splitting":
                return (yield from coupled.solve(problem, study, options, trial, details))
        return (
            yield from rjmcmc.solve(
                problem, study, rjmcmc.ratio_estimands(study, self.requests), options, trial, details
            )
        )
