"""Writes an operator as a density K(x, y), which Markov chains, coupled splitting and shared walks need."""

import math
from collections.abc import Sequence

from rmcserve._analysis.centres import undone
from rmcserve._graph.derivatives import derivative
from rmcserve._graph.nodes import Node, dependents, find, substitute
from rmcserve._models.integral_equation.operators import IntegralOperator, IntegralTerm, SolutionQuery, guarded


def law_density(draw: Node, x: Node) -> Node | None:
    """Return the density at x of a node `random`, or None if its distribution is discrete."""
    family, a, b = draw.label[0], draw.args[0], draw.args[-1]
    is_positive = x.graph.zero.apply("less", x)
    match family:
        case "uniform":
            return (a.apply("less_equal", x) * x.apply("less_equal", b)) / (b - a)
        case "normal":
            return (-0.5 * ((x - a) / b) ** 2).apply("exp") / (b * math.sqrt(math.tau))
        case "lognormal":
            bell = (-0.5 * ((x.apply("log") - a) / b) ** 2).apply("exp")
            return guarded(is_positive, bell / (x * b * math.sqrt(math.tau)))
        case "exponential":
            return guarded(is_positive, a * (-a * x).apply("exp"))
        case "gamma" if a.value:
            logarithm = (a - 1) * (x / b).apply("log") - x / b - math.lgamma(a.value)
            return guarded(is_positive, logarithm.apply("exp") / b)
        case "beta" if a.value and b.value:
            scale = math.lgamma(a.value + b.value) - math.lgamma(a.value) - math.lgamma(b.value)
            logarithm = (a - 1) * x.apply("log") + (b - 1) * (-x).apply("log1p") + scale
            return guarded(is_positive * x.apply("less", 1), logarithm.apply("exp"))
    return None


def term_without_density(operators: Sequence[IntegralOperator], dimensions: int) -> IntegralTerm | None:
    """Return the first term that cannot be written as an integral of K(x, y) f(y) over y, if there is one."""
    point = operators[0].source.graph.symbols("y", dimensions)
    return next((term for operator in operators for term in operator.terms if not _term_density(term, point)), None)


def kernel_density(operator: IntegralOperator, point: Sequence[Node]) -> Node:
    """Return K(variables, point), where the point is made of symbols. Every term must have a density."""
    densities = [density for term in operator.terms if (density := _term_density(term, point))]
    assert len(densities) == len(operator.terms)
    return point[0].graph.fold("add", densities)


def query_density(queries: Sequence[SolutionQuery], point: Sequence[Node]) -> tuple[Node, list[Node]]:
    """Return the kernels of all queries as one expression, and its parameters: a query's number and its variables."""
    graph = point[0].graph
    number, *given = graph.symbols("parameter", 1 + max(len(query.operator.variables) for query in queries))
    selected = graph.zero
    for at, query in enumerate(queries):
        bindings = dict(zip(query.operator.variables, given, strict=False))
        (density,) = substitute([kernel_density(query.operator, point)], bindings)
        selected = number.apply("equal", at).apply("select", density, selected) if at else density
    return selected, [number, *given]


def _term_density(term: IntegralTerm, point: Sequence[Node]) -> Node | None:
    """Solve the term's point for its axes and random parameters, one coordinate at a time."""
    draws = find([term.coefficient, *term.point, *term.limits], "random")
    unsolved, left = {*(axis.symbol for axis in term.axes), *draws}, dict(zip(point, term.point, strict=False))
    if len(unsolved) != len(point) or not left:
        return None
    graph, solved = point[0].graph, dict[Node, Node]()
    gate, jacobian = graph.one, graph.one
    while left:
        inverses = ((y, _inverse(node, y, unsolved)) for y, node in left.items())
        y, inverse = next(((y, inverse) for y, inverse in inverses if inverse), (point[0], None))
        if inverse is None:
            return None
        variable, value, is_reached = inverse
        gate, jacobian = gate * is_reached, jacobian * abs(derivative(value, y))
        solved[variable] = substitute([value], solved)[0]
        unsolved.remove(variable)
        del left[y]
    value = term.coefficient * jacobian
    for draw in draws:
        if (density := law_density(draw, draw)) is None:
            return None
        value = guarded(density, value)
    for axis in reversed(term.axes):
        # The indicator is 1 between the limits, or -1 if they are the wrong way round.
        value = guarded(axis.low.apply("less", axis.symbol) - axis.high.apply("less_equal", axis.symbol), value)
    return substitute([guarded(gate, value)], solved)[0]


def _inverse(node: Node, value: Node, unsolved: set[Node]) -> tuple[Node, Node, Node] | None:
    """Solve node = value for the one unsolved variable. Return it, its value, and whether there is a solution."""
    moving, is_reached = dependents([node], unsolved.__contains__), node.graph.one
    while node not in unsolved:
        sides = [at for at, arg in enumerate(node.args) if arg in moving]
        if len(sides) != 1:
            return None
        if inner := undone(node, sides[0], value):
            value = inner
        elif node.op == "exp":
            is_reached, value = guarded(is_reached, node.graph.zero.apply("less", value)), value.apply("log")
        else:
            return None
        node = node.args[sides[0]]
    return node, value, is_reached
