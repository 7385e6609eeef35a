"""Writes out a sum over a Poisson process as a count, and as many uniform points as that can ever reach.

A rate that varies is met by thinning: each point is kept with a chance in proportion to the rate there.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

if TYPE_CHECKING:
    from rmcserve._language.expander import Expander

POINT = "the point's number"
"""This name is put in the scope of the term, so that a draw inside it is made anew for each point."""
_CELLS = 1024


def poisson_sum(expander: "Expander", parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
    """Expand poisson_sum(term, x, from, to, rate)."""
    term, place, *ends, rate = parts
    name = place.bound_name()
    graph, (low, high) = expander.graph, (_constant(expander, limit, scope) for limit in ends)
    if not low <= high:
        raise span.error("the range needs from <= to")
    ceiling = _ceiling(expander, rate, name, scope, low, high)
    if not (mean := (expander.vocabulary.at_nominal(ceiling).value or 0.0) * (high - low)):
        return graph.zero
    if mean > limits.POISSON_POINTS:
        raise span.error(f"{mean:.4g} points on average would pass the limit of {limits.POISSON_POINTS:,}")

    # Sums with one name, range and rate run over the same points; each item or turn of a parameter has its own.
    turn = tuple(value.value for value in scope.values() if isinstance(value, Node) and expander.owner)
    process = (low, high, ceiling, expander.owner[1] if expander.owner else 0, turn)
    expander.vocabulary.processes.setdefault(process, {})[span] = name

    def drawn(family: str, number: int, *arguments: Node) -> Node:
        return graph.typed(graph.opaque("random", arguments, (family, (name, number), process, ())), span)

    count, terms = drawn("poisson", 0, ceiling * (high - low)), []
    for number in range(1, _most_points(mean) + 1):
        inner = {**scope, name: drawn("uniform", number, *map(graph.constant, (low, high)))}
        inner[POINT] = graph.constant(number)
        # This avoids a comparison, which would pass for a rare branch of the user's.
        is_there, local_rate = (count / (number - 0.5)).apply("floor"), expander.scalar(rate, inner)
        if local_rate is not ceiling:
            is_there *= (drawn("uniform", -number, graph.zero, graph.one) * ceiling).apply("less", local_rate)
        terms.append(is_there.apply("select", expander.scalar(term, inner), 0))
    return graph.fold("add", terms)


def _constant(expander: "Expander", syntax: Syntax, scope: Scope) -> float:
    value = expander.constant(syntax, scope, "an end of this range")
    if math.isinf(value):
        raise syntax.span.error("the range must be finite")
    return value


def _ceiling(expander: "Expander", syntax: Syntax, name: str, scope: Scope, low: float, high: float) -> Node:
    """Return an upper bound of the rate over the range, which is the rate itself if that is a constant."""
    place = expander.graph.symbol(name)
    rate = expander.scalar(syntax, {**scope, name: place, POINT: place})
    expander.count_grid_names(rate)
    if (value := expander.vocabulary.at_nominal(rate).value) is not None:
        if not 0 <= value < math.inf:
            raise syntax.span.error(f"a rate cannot be {value:g}")
        return rate
    edges = np.linspace(low, high, _CELLS + 1)
    top = float(enclose([rate], {place: Bounds(edges[:-1], edges[1:])}, _CELLS)[rate].high.max())
    is_plain = all(node is place or node.op not in ("symbol", "random", "unknown") for node in topological([rate]))
    if not (math.isfinite(top) and is_plain):
        raise syntax.span.error(f"a rate must be a constant, or a bounded function of {name} alone")
    if not (evaluate([rate], {place: (edges[1:] + edges[:-1]) / 2}, _CELLS)[0] >= 0).all():
        raise syntax.span.error("this rate is negative or undefined on a part of the range")
    return expander.graph.constant(top)


def _most_points(mean: float) -> int:
    """Return the count beyond which the chance is below 2^-53, which no uniform number can draw."""
    count = math.ceil(mean)
    while (count + 1) * math.log(mean) - mean - math.lgamma(count + 2) > -56 * math.log(2):
        count += 1
    return count
