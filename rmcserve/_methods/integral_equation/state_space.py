"""The box that the points of an equation stay in, and a distribution on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find
from rmcserve._models.integral_equation.operators import IntegralOperator, SolutionQuery

_CORNERS = 1024
_ROUNDS = 4
_FAR = 1e40
"""This stands in for infinity."""
_SUPPORTS = {"normal": (-math.inf, math.inf), "beta": (0, 1), "bernoulli": (0, 1)}


@dataclass(frozen=True)
class StateBox:
    """A product of intervals, whose ends may be infinite."""

    low: Array
    high: Array

    @property
    def is_finite(self) -> bool:
        """Whether all ends are finite."""
        return bool(np.isfinite([self.low, self.high]).all())

    def holds(self, point: Sequence[Node]) -> Node:
        """Return the indicator of the box at the point."""
        graph, sides = point[0].graph, list(zip(self.low.tolist(), point, self.high.tolist(), strict=True))
        tests = [graph.apply("less_equal", low, x) for low, x, _ in sides if low > -math.inf]
        return graph.fold("mul", tests + [x.apply("less_equal", high) for _, x, high in sides if high < math.inf])


def reachable_box(equation: IntegralOperator, queries: Sequence[SolutionQuery], visited: Array) -> StateBox:
    """Grow a box from the corners of the terms' ranges. A side that keeps moving, or that walks pass, is infinite."""
    random = np.random.default_rng(0)
    images = [_images(query.operator, query.points.T, len(visited), random) for query in queries]
    points = np.hstack([visited[:, :1], *images])
    low, high = (points.min(axis=1), points.max(axis=1)) if points.size else np.zeros((2, len(visited)))
    for turn in range(_ROUNDS + 1):
        # Half of the coordinates lie on a side.
        shares = random.uniform(-0.5, 1.5, (len(low), _CORNERS)).clip(0, 1)
        inner = (1 - shares) * low.clip(-_FAR)[:, None] + shares * high.clip(max=_FAR)[:, None]
        points = np.hstack([_images(equation, inner, len(low), random), *[visited] * (turn == _ROUNDS)])
        least, most = points.min(axis=1, initial=np.inf), points.max(axis=1, initial=-np.inf)
        slack, is_late = 1e-12 * np.nan_to_num(high - low, posinf=0.0), turn >= _ROUNDS - 1
        low = np.where(least < low - slack, -np.inf if is_late else least, low)
        high = np.where(most > high + slack, np.inf if is_late else most, high)
    return StateBox(np.where(low < -_FAR / 1e6, -np.inf, low), np.where(high > _FAR / 1e6, np.inf, high))


def _images(operator: IntegralOperator, places: Array, dimensions: int, random: np.random.Generator) -> Array:
    """Return points of the terms, with each variable at an end of its range."""
    count = max(_CORNERS, 4 * places.shape[1])
    images = [np.empty((dimensions, 0))]
    for term in (term for term in operator.terms if term.point):
        bindings = dict(zip(operator.variables, places[:, np.arange(count) % places.shape[1]], strict=True))
        for draw in find([*term.point, *term.limits], "random"):
            support = _SUPPORTS.get(draw.label[0], (0, math.inf))
            ends = draw.args if draw.label[0] == "uniform" else [draw.graph.constant(end) for end in support]
            bindings[draw] = _either(ends, bindings, count, random)
        for axis in term.axes:
            bindings[axis.symbol] = _either([axis.low, axis.high], bindings, count, random)
        images.append(np.array(evaluate(term.point, bindings, count)))
    points = np.hstack(images)
    return points[:, ~np.isnan(points).any(axis=0)]


def _either(ends: Sequence[Node], bindings: dict[Node, Array], count: int, random: np.random.Generator) -> Array:
    return np.choose(random.integers(2, size=count), evaluate(ends, bindings, count)).clip(-_FAR, _FAR)


class BoxDistribution:
    """A distribution on a box: uniform between finite sides, and else Student's t, fitted to three quantiles."""

    def __init__(self, box: StateBox, quantiles: Array) -> None:
        # Each coordinate has an offset and a scale, and is uniform or not.
        self._sides = [
            (low, high - low or 1.0, True) if math.isfinite(high - low) else (middle, (upper - lower) / 2 or 1.0, False)
            for low, high, lower, middle, upper in np.vstack([box.low, box.high, quantiles]).T.tolist()
        ]

    def drawn(self, uniforms: Sequence[Node]) -> list[Node]:
        """Return the point for some uniform numbers."""
        return [
            offset + scale * (u if is_flat else student_quantile(u))
            for u, (offset, scale, is_flat) in zip(uniforms, self._sides, strict=True)
        ]

    def density(self, point: Sequence[Node]) -> Node:
        """Return the density at a point within the box."""
        factors = [
            x.graph.constant(1 / scale) if is_flat else student_density((x - offset) / scale) / scale
            for x, (offset, scale, is_flat) in zip(point, self._sides, strict=True)
        ]
        return point[0].graph.fold("mul", factors)


def student_quantile(u: Node) -> Node:
    """Return the quantile of Student's t with two degrees of freedom."""
    return (2 * u - 1) / (2 * u * (1 - u)).apply("sqrt")


def student_density(z: Node) -> Node:
    """Return the density of Student's t with two degrees of freedom."""
    return (2 + z * z) ** -1.5
