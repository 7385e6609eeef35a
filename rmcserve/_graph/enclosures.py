"""Interval arithmetic as expressions, so that a tape can bound a coefficient over all that one step might reach.

`bounds` does the same on arrays, for planning. Here a bound that is undefined stays NaN, and means "unknown".
"""

import math
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from rmcserve._graph.nodes import Node, topological
from rmcserve._graph.operations import INEQUALITIES, OPERATIONS, WAVES


class Enclosure(NamedTuple):
    """Expressions for the ends of an interval. A single point has the same node for both."""

    low: Node
    high: Node

    @property
    def magnitudes(self) -> "Enclosure":
        """The least and the greatest magnitude."""
        return Enclosure(self.low.apply("max", -self.high).apply("max", 0), self.high.apply("max", -self.low))


def enclosures(roots: Sequence[Node], cells: Mapping[Node, Enclosure], fixed: Container[Node] = ()) -> list[Enclosure]:
    """Bound each root while the symbols range over their cells. Other symbols, and what is `fixed`, keep one value."""
    known: dict[Node, Enclosure] = {}
    for node in topological(roots, lambda node: node in cells or node in fixed or node.op == "random"):
        args = [known.get(arg) or Enclosure(arg, arg) for arg in node.args]
        if node in cells:
            known[node] = cells[node]
        elif node not in fixed and any(low is not high for low, high in args):
            known[node] = _enclosure(node, args)
    return [known.get(root) or Enclosure(root, root) for root in roots]


def _enclosure(node: Node, args: Sequence[Enclosure]) -> Enclosure:
    op, x, y, row = node.op, args[0], args[-1], OPERATIONS.get(node.op)
    if op == "sign" or (row and row.direction):
        for clamp, end in zip(("max", "min"), row.domain if row else (), strict=False):
            x = Enclosure(*(each.apply(clamp, end) for each in x)) if math.isfinite(end) else x
        low, high = (end.apply(op) for end in x)
        return Enclosure(high, low) if row and row.direction < 0 else Enclosure(low, high)
    if row and row.is_even:
        return Enclosure(*(end.apply(op) for end in x.magnitudes))
    if op in INEQUALITIES:
        return Enclosure(x.high.apply(op, y.low), x.low.apply(op, y.high))
    if op in WAVES:
        return _wave(op, x)
    match op:
        case "add" | "min" | "max":
            return Enclosure(x.low.apply(op, y.low), x.high.apply(op, y.high))
        case "sub":
            return Enclosure(x.low - y.high, x.high - y.low)
        case "mul":
            return _power(x, 2) if node.args[0] is node.args[1] else _corners("mul", x, y)
        case "div":
            return _corners("mul", x, _reciprocal(y))
        case "pow" if y.low is y.high and y.low.value is not None and y.low.value.is_integer():
            return _power(x, y.low.value)
        case "pow":
            return _corners("pow", x.magnitudes, y)
        case "tan":
            return _corners("mul", _wave("sin", x), _reciprocal(_wave("cos", x)))
        case "select":
            surely, possibly = x.magnitudes
            ends = zip(("min", "max"), args[1], y, strict=True)
            return Enclosure(
                *(surely.apply("select", a, possibly.apply("select", a.apply(m, b), b)) for m, a, b in ends)
            )
        case "finite_or":
            return x
    # A tie holds on single points only, and a table or an angle has no narrow features of its own.
    return Enclosure(node, node)


def _corners(op: str, x: Enclosure, y: Enclosure) -> Enclosure:
    """Bound an operation that is monotone in each argument."""
    corners = list(dict.fromkeys(a.apply(op, b) for a in x for b in y))
    return Enclosure(*(x.low.graph.fold(extremum, corners) for extremum in ("min", "max")))


def _reciprocal(x: Enclosure) -> Enclosure:
    if x.low is x.high:
        return Enclosure(*[1 / x.low] * 2)
    is_apart = x.magnitudes.low
    return Enclosure(is_apart.apply("select", 1 / x.high, -math.inf), is_apart.apply("select", 1 / x.low, math.inf))


def _power(x: Enclosure, exponent: float) -> Enclosure:
    rising = Enclosure(*(end ** abs(exponent) for end in (x if exponent % 2 else x.magnitudes)))
    return rising if exponent > 0 else _reciprocal(rising)


def _wave(op: str, x: Enclosure) -> Enclosure:
    """By Taylor's theorem, f is within |f'| r + r^2/2 of its value f at the middle, and f'^2 = 1 - f^2."""
    middle, radius = ((x.low + x.high) * 0.5).apply(op), (x.high - x.low) * 0.5
    change = ((1 - middle * middle).apply("max", 0).apply("sqrt") + 0.5 * radius) * radius
    return Enclosure((middle - change).apply("max", -1), (middle + change).apply("min", 1))
