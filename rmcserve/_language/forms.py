"""Expands the special forms: calls that do not simply evaluate their arguments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from rmcserve._analysis.features import analyse
from rmcserve._graph.derivatives import derivative
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._language import families
from rmcserve._language.builtins import DISTRIBUTIONS
from rmcserve._language.poisson import POINT, poisson_sum
from rmcserve._language.statistics import SAMPLED, density
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope, Unknown, Value
from rmcserve._problem.errors import Span

if TYPE_CHECKING:
    from rmcserve._language.expander import Expander

_HIGHEST_ORDER = 16


class SpecialForm(NamedTuple):
    """A special form's usage line, its numbers of arguments, and the function that expands it."""

    usage: str
    arities: tuple[int, ...]
    expand: Callable[["Expander", Sequence[Syntax], Scope, Span], Value]


def differentiated(node: Node, symbol: Node, span: Span) -> Node:
    """Take a derivative that the user asked for. One across a jump is refused, since it would lose a Dirac delta."""
    if find([node], "expectation", "extreme", "random"):
        raise span.error("a random quantity can only be differentiated by a parameter or a grid name")
    if may_jump(node, symbol):
        raise span.error("this derivative is of an expression that may jump; write the jump as a steep tanh")
    return derivative(node, symbol)


def may_jump(node: Node, symbol: Node) -> bool:
    """Tell whether the node may be discontinuous in the symbol."""
    return node.graph.decided(lambda: bool(analyse([node], [symbol]).jumps))


def _if(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    condition = expander.scalar(parts[0], scope)
    if condition.value is not None:
        # The other branch may name what does not exist: if(i > 1, y[i-1], 0).
        return expander.expand(parts[1 if condition.value else 2], scope)
    return condition.apply("select", expander.scalar(parts[1], scope), expander.scalar(parts[2], scope))


def _fold(op: str, expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    if len(parts) == 1:
        terms = expander.vector(parts[0], scope)
        expander.vocabulary.terms += len(terms)
    else:
        body, name = parts[0], parts[1].bound_name()
        indices = expander.count(parts[2], parts[3], scope, sum(1 for _ in body.walk()))
        terms = [expander.scalar(body, {**scope, name: index}) for index in indices]
    return expander.checked(expander.graph.fold(op, terms), terms, span)


def _dot(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    left, right = (expander.vector(part, scope) for part in parts)
    if len(left) != len(right):
        raise span.error(f"dot needs vectors of one length, not {len(left)} and {len(right)}")
    expander.vocabulary.terms += len(left)
    product = expander.graph.fold("add", (x * y for x, y in zip(left, right, strict=True)))
    return expander.checked(product, [*left, *right], span)


def _norm(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    items = expander.vector(parts[0], scope)
    expander.vocabulary.terms += len(items)
    return expander.checked(expander.graph.fold("add", (x * x for x in items)).apply("sqrt"), items, span)


def _over_range(
    op: str, label: int | None, expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span
) -> Value:
    if op == "extreme" and not expander.vocabulary.has_paths:
        raise span.error(
            "this is for the paths of an sde; max(a, b) and min(a, b) compare numbers, and a grid shows a whole curve"
        )
    name = parts[1].bound_name()
    symbol = expander.graph.symbol(name)
    integrand = expander.scalar(parts[0], {**scope, name: symbol})
    limits = [expander.scalar(part, scope) for part in parts[2:]]
    return expander.graph.opaque(op, (integrand, symbol, *limits), label)


def _diff(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    body, name = parts[0], parts[1].bound_name()
    order = expander.whole_number(parts[2], scope) if len(parts) == 3 else 1
    if not 1 <= order <= _HIGHEST_ORDER:
        raise parts[2].span.error(f"the order of a derivative is from 1 to {_HIGHEST_ORDER}")
    is_variable = name in expander.vocabulary.variables and name not in scope and not expander.bump(name)
    if is_variable and body.form != "call" and isinstance(unknown := expander.expand(body, scope), Unknown):
        return replace(unknown, order=unknown.order + order)
    point = expander.expand(parts[1], scope)
    if not isinstance(point, Node) or not expander.is_users(name, scope):
        raise parts[1].span.error(f"'{name}' is not a variable or a single parameter")

    if name not in scope and (bump := expander.bump(name)):
        result = expander.scalar(body, scope)
        for _ in range(order):
            if find([result], *SAMPLED):
                result = expander.graph.opaque("sensitivity", (result, bump))
            else:
                result = differentiated(result, bump, span)
        return result
    symbol = point if point is expander.point and is_variable else expander.graph.symbol(name)
    if name in scope:
        result = expander.scalar(body, {**scope, name: symbol})
    else:
        result = expander.rebinding(name, symbol).scalar(body, scope)
        if name not in expander.free and find([result], "unknown"):
            raise span.error("the solution's sensitivity to a parameter belongs in an estimate")
    for _ in range(order):
        result = expander.differentiated(result, symbol, span)
    return expander.checked(substitute([result], {symbol: point})[0], [point], span)


def distribution(expander: "Expander", name: str, parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
    """Expand a call such as normal(0, 1) to a random node, which its place in the text identifies."""
    if expander.owner is None and POINT not in scope:
        raise span.error(f'name this draw in parameters, as in X = "{span}", so that it is clear where it recurs')
    names = DISTRIBUTIONS.get(name) or families.argument_names(name)
    if len(parts) != len(names):
        raise span.error(f"this should read {name}({', '.join(names)})")
    # Each turn of a sum is a draw of its own.
    turns = tuple(value.value for value in scope.values() if isinstance(value, Node))
    graph, owner, given = expander.graph, expander.owner or (name, 0), [expander.scalar(part, scope) for part in parts]

    def draw(family: str, *arguments: Node | float, turn: int = 0) -> Node:
        nodes = tuple(argument if isinstance(argument, Node) else graph.constant(argument) for argument in arguments)
        label = family, owner, span, (*turns, turn) if turn else turns
        return graph.typed(graph.opaque("random", nodes, label), span)

    if name in DISTRIBUTIONS:
        return draw(name, *given)
    for argument in given:
        expander.count_grid_names(argument)
    families.check(name, nominal := [expander.vocabulary.at_nominal(argument) for argument in given], span)
    if name == "binomial" and given[0] is not nominal[0]:
        raise span.error("nothing can be differentiated by the trials of binomial")
    expander.vocabulary.terms += int(given[0].value or 0) if name == "binomial" else 0
    return families.FAMILIES[name](draw, *given)


def is_distribution(name: str) -> bool:
    """Tell whether the name, in any case, is that of a distribution."""
    return name.lower() in DISTRIBUTIONS or name.lower() in families.FAMILIES


def _gamma(shift: int, expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Value:
    value = expander.constant(parts[0], scope, "the argument of factorial or of the gamma function")
    try:
        return expander.graph.constant(math.gamma(value + shift))
    except (ValueError, OverflowError):
        raise span.error(f"{span} is infinite") from None


FORMS = {
    "if": SpecialForm("if(condition, value, otherwise)", (3,), _if),
    "sum": SpecialForm("sum(term, i, first, last) or sum(vector)", (1, 4), partial(_fold, "add")),
    "product": SpecialForm("product(factor, i, first, last) or product(vector)", (1, 4), partial(_fold, "mul")),
    "factorial": SpecialForm("factorial(n)", (1,), partial(_gamma, 1)),
    "Γ": SpecialForm("Γ(x)", (1,), partial(_gamma, 0)),
    "dot": SpecialForm("dot(vector, vector)", (2,), _dot),
    "norm": SpecialForm("norm(vector)", (1,), _norm),
    "integral": SpecialForm("integral(integrand, s, from, to)", (4,), partial(_over_range, "integral", None)),
    "maximum": SpecialForm("maximum(expression, t, from, to)", (4,), partial(_over_range, "extreme", 1)),
    "minimum": SpecialForm("minimum(expression, t, from, to)", (4,), partial(_over_range, "extreme", -1)),
    "poisson_sum": SpecialForm("poisson_sum(term, x, from, to, rate)", (5,), poisson_sum),
    "density": SpecialForm("density(X, x) or density([X, Y], [x, y])", (2,), density),
    "diff": SpecialForm("diff(expression, name) or diff(expression, name, order)", (2, 3), _diff),
}
