"""Reads linear integral equations of the second kind: Fredholm's, Volterra's and Bellman's.

notation         finds the unknown, and expands texts that call it
operators        writes the equation, and each value that the estimates read, as a source plus terms
kernel_density   writes an operator as a function K(x, y)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.evaluation import Array, evaluate_all, first_fault
from rmcserve._graph.nodes import find
from rmcserve._language.declarations import declare
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.values import Value
from rmcserve._models import reading
from rmcserve._models.integral_equation import kernel_density, operators
from rmcserve._models.integral_equation.notation import IntegralEquationExpander, read_signature
from rmcserve._models.integral_equation.operators import IntegralOperator, IntegralTerm, SolutionQuery
from rmcserve._problem.errors import ProblemError, Span, counted
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class IntegralEquationModel:
    """The equation f = g + K f, and the values of f that the estimates read."""

    equation: IntegralOperator
    estimands: list[Estimand]
    estimand_map: EstimandMap
    queries: list[SolutionQuery]
    offsets: Array
    """The part of each output that is a source, and so needs no sampling."""
    in_uniforms: Mapping[IntegralTerm, IntegralTerm]
    """Every term, with its random parameters written as functions of uniform numbers."""
    expander: IntegralEquationExpander
    """It reads further texts in the equation's variables, such as a proposal."""
    span: Span
    description: str

    @property
    def query_points(self) -> int:
        """The number of points at which the estimates read the solution."""
        return sum(len(query.points) for query in self.queries)

    @property
    def term_without_density(self) -> IntegralTerm | None:
        """The first term, of the equation or of an estimate, that is no integral of a function K(x, y) f(y)."""
        everywhere = [self.equation, *(query.operator for query in self.queries)]
        return kernel_density.term_without_density(everywhere, len(self.equation.variables))

    def require_density(self, method: str) -> None:
        """Refuse a method that needs the kernel as a function K(x, y), if it is none."""
        if term := self.term_without_density:
            cause = "has no density in the point at which the unknown is taken"
            cause = cause if term.point else "is a source that must be sampled"
            raise term.span.error(f"this {cause}, which {method} cannot take; use sis")


def read(problem: Problem) -> IntegralEquationModel:
    """Read a problem of the kind `integral_equation`."""
    reading.refuse_keys(problem, "conditions", "domain", "data", "calculus")
    vocabulary = Vocabulary(declare(problem.parameters, problem.definitions, []), ["x"])
    (statement, *others), _ = reading.statements(problem, "f(x) = 1 + integral(f(y), y, 0, x)", [])
    if others or statement.loops:
        raise ProblemError("there is one equation, for one unknown; systems are not solved", field="equations")
    signature, span = read_signature(statement, problem.variables, vocabulary), statement.span
    vocabulary.variables, vocabulary.unknowns = list(signature.arguments), {signature.name: 0}
    symbols = {name: vocabulary.graph.symbols(name, max(length, 1)) for name, length in signature.arguments.items()}
    free: dict[str, Value] = {name: tuple(xs) if signature.arguments[name] else xs[0] for name, xs in symbols.items()}
    grid, expander = read_grid(problem.grid, vocabulary), IntegralEquationExpander(vocabulary, signature, free)
    balance = expander.scalar(statement.left, {}) - expander.scalar(statement.right, {})
    equation = operators.read_equation(balance, [x for xs in symbols.values() for x in xs], signature.name, span)
    if len(expander.points) == 1 and not any(term.point for term in equation.terms):
        advice = "for a plain integral, use the kind expectation"
        raise span.error(f"{signature.name} stands in no integral or mean; {advice}")

    vocabulary.used -= grid.keys()
    expander_of = partial(IntegralEquationExpander, vocabulary, signature)
    estimands = read_estimates(problem.estimate, grid, vocabulary, expander_of)
    for estimand in estimands:
        for piece in estimand.pieces:
            operators.check_averaged(piece.node, estimand.span)
        if not find([piece.node for piece in estimand.pieces], "unknown"):
            raise estimand.span.error("this does not read the solution; for a plain integral, use the kind expectation")
    estimand_map = EstimandMap(estimands, operators.is_atom)
    queries, offsets = operators.read_queries(estimand_map, equation), np.zeros(estimand_map.outputs)
    terms = dict.fromkeys([*equation.terms, *(term for query in queries for term in query.operator.terms)])
    in_uniforms = {term: term.in_uniforms(vocabulary) for term in terms}
    for query in queries:
        values = evaluate_all([query.operator.source], query.bindings(), len(query.points))
        if fault := first_fault([query.operator.source], values, span):
            raise fault.span.error(f"{fault} at ({', '.join(f'{x:g}' for x in query.points[fault.at][:6])})")
        np.add.at(offsets, query.output, query.weight * values[query.operator.source][query.row])
    description = (
        f"an equation of the second kind for {signature.name}({', '.join(signature.arguments)}),"
        f" in {counted(signature.dimensions, 'dimension')}, with {counted(len(equation.terms), 'sampled term')}"
    )
    return IntegralEquationModel(
        equation, estimands, estimand_map, queries, offsets, in_uniforms, expander, span, description
    )
