"""Interval arithmetic on a graph: bounds on each node over whole cells, where samples could miss a spike.

Bounds are not rounded outwards, and what holds on all but single points counts as holding: they guide
integration, to which a single point is nothing.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rmcserve import _core
from rmcserve._graph.evaluation import Array, Flags, filled
from rmcserve._graph.nodes import Node, topological
from rmcserve._graph.operations import COMPARISONS, COMPUTED, OPERATIONS, PLATEAUS


class Bounds(NamedTuple):
    """An interval for each of many cells."""

    low: Array
    high: Array

    @property
    def width(self) -> Array:
        """The length, which is 0 for a single point at infinity too."""
        return np.where(self.low == self.high, 0.0, self.high - self.low)

    @property
    def nearest(self) -> Array:
        """The least magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def farthest(self) -> Array:
        """The greatest magnitude."""
        return np.maximum(-self.low, self.high)


DISCRETE = ("bernoulli", "poisson")
_ALL = (-math.inf, math.inf)


def enclose(roots: Iterable[Node], cells: Mapping[Node, Bounds], count: int) -> dict[Node, Bounds]:
    """Bound every node under the roots, in each of `count` cells. Other symbols can be anything."""
    bounds: dict[Node, Bounds] = {}
    stepwise: set[Node] = set()
    with np.errstate(all="ignore"):
        for node in topological(roots, cells.__contains__):
            if node not in cells and _has_atoms(node, stepwise):
                stepwise.add(node)
            if node.value is not None:
                bounds[node] = Bounds(*[filled(node.value, count)] * 2)
            elif node in cells:
                bounds[node] = cells[node]
            elif node.op == "random":
                bounds[node] = _support(node.label[0], [bounds[arg] for arg in node.args], count)
            elif node.op not in COMPUTED:
                bounds[node] = Bounds(filled(-math.inf, count), filled(math.inf, count))
            elif node.op in COMPARISONS and all(arg in stepwise or arg.is_constant for arg in node.args):
                bounds[node] = _with_ties(node.op, enclose_operation("sub", *(bounds[arg] for arg in node.args)))
            elif node.op == "mul" and node.args[0] is node.args[1]:
                bounds[node] = _even("mul", bounds[node.args[0]], twice=True)
            else:
                bounds[node] = enclose_operation(node.op, *(bounds[arg] for arg in node.args))
    return bounds


def _has_atoms(node: Node, stepwise: set[Node]) -> bool:
    """Tell whether the node may keep one value on more than single points, and so be equal to a number."""
    if node.op == "random":
        return node.label[0] in DISCRETE
    if node.op in PLATEAUS or node.op == "rank":
        return True
    moving = [arg in stepwise for arg in node.args if not arg.is_constant]
    return any(moving) and (node.op == "mul" or all(moving))


def _with_ties(op: str, gap: Bounds) -> Bounds:
    """Bound a comparison of the gap with 0, where a tie is more than a single point."""
    below, up_to = (gap.high < 0, gap.low < 0), (gap.high <= 0, gap.low <= 0)
    surely, possibly = {"less": below, "less_equal": up_to, "equal": (gap.farthest == 0, gap.nearest == 0)}[op]
    return Bounds(surely.astype(float), possibly.astype(float))


def enclose_operation(op: str, *args: Bounds) -> Bounds:
    """Bound one operation, given bounds on its arguments."""
    x, y, row = args[0], args[-1], OPERATIONS[op]
    if row.direction:
        return _hull(*(_core.apply(op, [np.clip(end, *row.domain)]) for end in x))
    if row.is_even:
        return _even(op, x)
    match op:
        case "add" | "min" | "max":
            return _widened(*(_core.apply(op, ends) for ends in zip(x, y, strict=True)))
        case "sub":
            return _widened(x.low - y.high, x.high - y.low)
        case "mul":
            return _hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in x for b in y))
        case "div":
            return enclose_operation("mul", x, _reciprocal(y))
        case "pow":
            return _power(x, y)
        case "sin" | "cos":
            return _wave(op, x)
        case "tan":
            # A range that ends at pi/2 is unbounded on one side only.
            low, high = np.tan(x.low), np.tan(x.high)
            rising = Bounds(np.where(low < -1e15, -math.inf, low), np.where(high > 1e15, math.inf, high))
            return _unless(~((x.width < math.pi) & (low <= high)), rising, *_ALL)
        case "atan2":
            corners = _hull(*(np.arctan2(a, b) for a in x for b in y))
            return _unless((x.low < 0) & (x.high >= 0) & (y.low <= 0), corners, -math.pi, math.pi)
        case "sign":
            return _hull(np.sign(np.where(x.low == 0, x.high, x.low)), np.sign(np.where(x.high == 0, x.low, x.high)))
        case "less" | "less_equal" | "equal":
            gap = enclose_operation("sub", y, x)
            tied = (gap.low == 0) & (gap.high == 0)
            surely, possibly = (gap.low >= 0) & (op != "equal"), (gap.high > 0) & (op != "equal")
            return Bounds(*(np.where(tied, float(op != "less"), holds) for holds in (surely, possibly)))
        case "select":
            then, otherwise = branches(x)
            ends = [np.where(taken, end, np.nan) for taken, arg in ((then, args[1]), (otherwise, y)) for end in arg]
            return _widened(np.fmin(ends[0], ends[2]), np.fmax(ends[1], ends[3]))
    raise NotImplementedError(op)


def _support(family: str, arguments: list[Bounds], count: int) -> Bounds:
    if family == "uniform":
        return _hull(*arguments[0], *arguments[1])
    low, high = _ALL if family == "normal" else (0, 1 if family in ("beta", "bernoulli") else math.inf)
    return Bounds(filled(low, count), filled(high, count))


def branches(condition: Bounds) -> tuple[Flags, Flags]:
    """Tell where an `if` may take its first branch, and where its second."""
    return condition.farthest != 0, condition.nearest == 0


def _widened(low: Array, high: Array) -> Bounds:
    return Bounds(np.where(np.isnan(low), -math.inf, low), np.where(np.isnan(high), math.inf, high))


def _hull(*points: Array) -> Bounds:
    return _widened(np.minimum.reduce(points), np.maximum.reduce(points))


def _unless(exception: Flags, bounds: Bounds, low: float, high: float) -> Bounds:
    return Bounds(np.where(exception, low, bounds.low), np.where(exception, high, bounds.high))


def _even(op: str, x: Bounds, twice: bool = False) -> Bounds:
    return Bounds(*(_core.apply(op, [end] * (1 + twice)) for end in (x.nearest, x.farthest)))


def _reciprocal(x: Bounds) -> Bounds:
    ends = Bounds(np.where(x.high == 0, -math.inf, 1 / x.high), np.where(x.low == 0, math.inf, 1 / x.low))
    return _unless((x.low < 0) & (x.high > 0), ends, *_ALL)


def _power(x: Bounds, y: Bounds) -> Bounds:
    size = _hull(*(np.power(a, b) for a in (x.nearest, x.farthest) for b in y))
    odd = (y.width == 0) & (np.abs(y.low) % 2 == 1)
    low = np.where(x.high <= 0, -size.high, np.where(y.low > 0, np.power(x.low, y.low), -math.inf))
    high = np.where(x.high <= 0, -size.low, np.where(y.low > 0, np.power(x.high, y.low), math.inf))
    signed = odd & (x.low < 0)
    return Bounds(np.where(signed, low, size.low), np.where(signed, high, size.high))


def _reaches(x: Bounds, phase: float, period: float) -> Flags:
    """Tell whether the cell holds phase + k*period for a whole k."""
    return ~(np.ceil((x.low - phase) / period) > np.floor((x.high - phase) / period))


def _wave(op: str, x: Bounds) -> Bounds:
    crest = math.pi / 2 if op == "sin" else 0.0
    ends = _hull(*(_core.apply(op, [end]) for end in x))
    return Bounds(
        np.where(_reaches(x, crest + math.pi, math.tau), -1.0, ends.low),
        np.where(_reaches(x, crest, math.tau), 1.0, ends.high),
    )
