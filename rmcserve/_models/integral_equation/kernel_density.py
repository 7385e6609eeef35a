"""An operator as a density K(x, y), which chains and coupled splitting need."""

import math
from collections.abc import Sequence

from rmcserve._graph.derivatives import derivative
from rmcserve._graph.nodes import Node, dependents, find, substitute
from rmcserve._models.integral_equation.operators import Operator, Term, guarded, undone


def law_density(draw: Node, x: Node) -> Node | None:
    """Of a node `random`; None if its law is discrete."""
    family, a, b = draw.label[0], draw.args[0], draw.args[-1]
    is_positive = x.graph.zero.apply("less", x)
    match family:
        case "uniform":
            return (a.apply("less_equal", x) * x.apply("less_equal", b)) / (b - a)
        case "normal":
            return (-0.5 * ((x - a) / b) ** 2).apply("exp") / (b * math.sqrt(math.tau))
        case "lognormal":
            return guarded(
                is_positive, (-0.5 * ((x.apply("log") - a) / b) ** 2).apply("exp") / (x * b * math.sqrt(math.tau))
            )
        case "exponential":
            return guarded(is_positive, a * (-a * x).apply("exp"))
        case "gamma" if a.value:
            return guarded(
                is_positive, ((a - 1) * (x / b).apply("log") - x / b - math.lgamma(a.value)).apply("exp") / b
            )
        case "beta" if a.value and b.value:
            scale = math.lgamma(a.value + b.value) - math.lgamma(a.value) - math.lgamma(b.value)
            logarithm = (a - 1) * x.apply("log") + (b - 1) * (-x).apply("log1p") + scale
            return guarded(is_positive * x.apply("less", 1), logarithm.apply("exp"))
    return None


def density_of(operator: Operator, point: Sequence[Node]) -> Node | Term:
    """K(variables, point), or the first term that has no such density."""
    parts = [_term_density(term, point) or term for term in operator.terms]
    nodes = [part for part in parts if isinstance(part, Node)]
    return next((part for part in parts if isinstance(part, Term)), point[0].graph.fold("add", nodes))


def _term_density(term: Term, point: Sequence[Node]) -> Node | None:
    """Solves the term's point for its axes and random parameters, one coordinate at a time."""
    limits = [limit for axis in term.axes for limit in (axis.low, axis.high)]
    draws = find([term.coefficient, *term.point, *limits], "random")
    unsolved, left = {*(axis.symbol for axis in term.axes), *draws}, dict(zip(point, term.point, strict=False))
    if len(unsolved) != len(point) or not left:
        return None
    graph, solved = point[0].graph, dict[Node, Node]()
    gate, jacobian = graph.one, graph.one
    while left:
        inverses = ((y, _inverse(node, y, unsolved)) for y, node in left.items())
        y, found = next(((y, found) for y, found in inverses if found), (point[0], None))
        if found is None:
            return None
        variable, value, is_reached = found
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
        # 1 between the limits, or -1 if they are the wrong way round.
        value = guarded(axis.low.apply("less", axis.symbol) - axis.high.apply("less_equal", axis.symbol), value)
    return substitute([guarded(gate, value)], solved)[0]


def _inverse(node: Node, value: Node, unsolved: set[Node]) -> tuple[Node, Node, Node] | None:
    """The one unsolved variable in the node, what it is if the node has this value, and whether it can have it."""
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
