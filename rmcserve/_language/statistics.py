"""E, P, Var and the like, with or without conditions, and densities. All of them are arithmetic on expectations."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rmcserve._analysis.ranges import proven_ranges
from rmcserve._graph.bounds import Bounds
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._graph.operations import COMPARISONS, EXTREMA
from rmcserve._language.builtins import STATISTICS
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

if TYPE_CHECKING:
    from rmcserve._language.expander import Expander

SAMPLED = ("random", "unknown", "integral", "extreme")
"""Only sampling gives the values of these operations."""


def statistic(expander: "Expander", name: str, parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
    """Expand E[...], P[...], Var[...] or the like. A conditional mean is the ratio of two expectations."""
    parts, conditions = (parts[:-1], parts[-1].parts) if parts[-1].form == "given" else (parts, ())
    if len(parts) != STATISTICS[name]:
        raise span.error(f"this should read {name}[{', '.join('XY'[: STATISTICS[name]])}]")
    graph, values = expander.graph, [expander.scalar(part, scope) for part in parts]
    event, delta = _given(expander, conditions, scope, span)
    if conditions and find([*values, event], "expectation"):
        raise span.error("a mean cannot stand inside a conditional one; write it outside")

    def mean(node: Node) -> Node:
        if not conditions:
            return _expectation(node, span)
        return _expectation(event.apply("select", node, 0) * delta, span) / _expectation(event * delta, span)

    if name == "P" and not is_truth(values[0]):
        raise parts[0].span.error("P[...] needs a condition, such as X > 1")
    if name == "P" or (name == "E" and delta is graph.one):
        return mean(values[0])
    # Centring changes nothing but the rounding, which would swamp the variance of a large quantity.
    # Under a condition, it also keeps an offset from multiplying the bias of the ratio.
    centres = [graph.opaque("centre", (value.apply("finite_or", 0) if conditions else value,)) for value in values]
    x, y = values[0] - centres[0], values[-1] - centres[-1]
    if name == "E":
        return _expectation(centres[0], span) + mean(x)

    def covariance(x: Node, y: Node) -> Node:
        return mean(x * y) - mean(x) * mean(y)

    if name == "Corr":
        return covariance(x, y) / (covariance(x, x) * covariance(y, y)).apply("sqrt")
    return covariance(x, x).apply("max", 0).apply("sqrt") if name == "Std" else covariance(x, y)


def density(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
    """Expand density(X, x) as the expectation of the Dirac delta of X - x."""
    quantities, point = (expander.vector(part, scope) for part in parts)
    if len(quantities) != len(point):
        raise span.error(f"there are {len(quantities)} quantities, and the point has {len(point)} coordinates")
    return _expectation(_delta(expander, quantities, point, span, is_condition=False), span)


def _expectation(node: Node, span: Span) -> Node:
    return node.graph.typed(node.graph.opaque("expectation", (node,), ()), span)


def _given(expander: "Expander", conditions: Sequence[Syntax], scope: Scope, span: Span) -> tuple[Node, Node]:
    """Return the indicator of the inequalities, and the Dirac delta of the equalities."""
    event, quantities, point = expander.graph.one, [], []
    for condition in conditions:
        if condition.signs != ("==",):
            if not is_truth(holds := expander.scalar(condition, scope)):
                raise condition.span.error("this should be a condition, such as X = 1 or X > 1")
            event = event.apply("select", holds, 0)
            continue
        left, right = (expander.vector(side, scope) for side in condition.parts)
        if len(left) != len(right):
            raise condition.span.error(f"the left side has {len(left)} items and the right side {len(right)}")
        for quantity, other in zip(left, right, strict=True):
            quantity, other = (quantity, other) if find([quantity], *SAMPLED) else (other, quantity)
            quantity, other = (quantity - other, expander.graph.zero) if find([other], *SAMPLED) else (quantity, other)
            quantities.append(quantity)
            point.append(other)
    return event, _delta(expander, quantities, point, span, is_condition=True) if point else expander.graph.one


def _delta(expander: "Expander", quantities: list[Node], point: list[Node], span: Span, is_condition: bool) -> Node:
    if not expander.vocabulary.has_densities:
        raise span.error("densities, and conditions on a value, are for the kinds sde and expectation")
    if len(point) > limits.DENSITY_DIMENSIONS:
        raise span.error(f"this passes the limit of {limits.DENSITY_DIMENSIONS} quantities at a time")
    if find([*quantities, *point], "expectation", "sensitivity"):
        raise span.error("a mean cannot stand inside a density or a condition; estimate it first")
    if not all(find([quantity], *SAMPLED) for quantity in quantities) or find(point, *SAMPLED):
        raise span.error("this needs a random quantity, and a point that is not random")
    return expander.graph.typed(expander.graph.opaque("delta", (*quantities, *point), is_condition), span)


def range_of(root: Node, cells: Mapping[Node, Bounds], count: int) -> Bounds:
    """Bound the true value of a typed estimate. This reads the forms that `statistic` builds.

    A mean lies within the range of what it averages, a variance is not negative, and a correlation lies in [-1, 1].
    """
    known, statistics = dict(cells), {}
    for node in topological([root], lambda node: node.op == "expectation") if find([root], "expectation") else ():
        if (value := _averaged(node)) is not None:
            statistics[node] = value
        elif ends := (0.0, math.inf) if _is_variance(node) else (-1.0, 1.0) if _is_correlation(node) else None:
            known[node] = Bounds(np.full(count, ends[0]), np.full(count, ends[1]))
    # The means within a variance, or within a conditional mean, need no bounds of their own.
    outer = topological([root], lambda node: node in known or node in statistics)
    means = [node for node in outer if node in statistics]
    known |= zip(means, proven_ranges([statistics[mean] for mean in means], cells, count), strict=True)
    return proven_ranges([root], known, count)[0]


def _averaged(node: Node) -> Node | None:
    """Return what the node is the mean of, with or without conditions."""
    if node.op == "expectation":
        return node.args[0]
    if node.op == "add":
        for offset, rest in (node.args, node.args[::-1]):
            centre, value = offset.op == "expectation" and offset.args[0], _averaged(rest) if rest.op == "div" else None
            if value and value.op == "sub" and value.args[1] is centre:
                return value.args[0]
    if node.op != "div" or any(arg.op != "expectation" for arg in node.args):
        return None
    weighted: Node | None
    weight: Node | None
    weighted, weight = (arg.args[0] for arg in node.args)
    deltas = [factor for factor in (weight, *weight.args) if factor.op == "delta" and weight.op in ("delta", "mul")]
    if deltas:
        weighted, weight = _without(weighted, deltas[0]), _without(weight, deltas[0])
        if weight is node.graph.one:
            return weighted
    is_conditional = weighted and weighted.op == "select" and weighted.args[::2] == (weight, node.graph.zero)
    return weighted.args[1] if weighted and is_conditional and is_truth(weighted.args[0]) else None


def _without(product: Node, factor: Node) -> Node | None:
    if product.op == "mul" and factor in product.args:
        return product.args[product.args[0] is factor]
    return product.graph.one if product is factor else None


def _covaried(node: Node) -> set[Node | None]:
    """Return the one or two quantities that the node is the covariance of, if it is one."""
    product = _averaged(node.args[0]) if node.op == "sub" and node.args[1].op == "mul" else None
    if product is None or product.op != "mul":
        return set()
    quantities = set(map(_averaged, node.args[1].args))
    return quantities if quantities == set(product.args) else set()


def _is_variance(node: Node) -> bool:
    return len(_covaried(node)) == 1


def _is_correlation(node: Node) -> bool:
    if node.op != "div" or node.args[1].op != "sqrt" or (product := node.args[1].args[0]).op != "mul":
        return False
    spread = {quantity for variance in product.args for quantity in _covaried(variance)}
    return all(map(_is_variance, product.args)) and spread == _covaried(node.args[0])


def is_truth(root: Node) -> bool:
    """Tell whether the node can only be 0 or 1."""
    stack = [root]
    while stack:
        node = stack.pop()
        if node.op in ("mul", "select", *EXTREMA) or (node.op == "sub" and node.args[0] is node.graph.one):
            stack += node.args[node.op == "select" :]
        elif node.op == "random":
            if node.label[0] != "bernoulli":
                return False
        elif node.op not in COMPARISONS and node.value not in (0, 1):
            return False
    return True
