"""The box that the points of an equation stay in, and a law on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find
from rmcserve._models.integral_equation.operators import Head, Operator

_CORNERS = 1024
_ROUNDS = 4
_FAR = 1e40
"""Stands in for infinity."""
_SUPPORTS = {"normal": (-math.inf, math.inf), "beta": (0, 1), "bernoulli": (0, 1)}


@dataclass(frozen=True)
class Box:
    """Sides may be infinite."""

    low: Array
    high: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    def holds(self, point: Sequence[Node]) -> Node:
        graph = point[0].graph
        tests = [
            graph.apply("less_equal", low, x)
            for low, x in zip(self.low.tolist(), point, strict=True)
            if low > -math.inf
        ]
        tests += [
            x.apply("less_equal", high) for high, x in zip(self.high.tolist(), point, strict=True) if high < math.inf
        ]
        return graph.fold("mul", tests)


def reach(equation: Operator, heads: Sequence[Head], visited: Array) -> Box:
    """From the corners of the terms' ranges. A side that keeps moving, or that walks have passed, is infinite."""
    random = np.random.default_rng(0)
    images = [_images(head.operator, head.parameters.T, len(visited), random) for head in heads]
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
    return Box(np.where(low < -_FAR / 1e6, -np.inf, low), np.where(high > _FAR / 1e6, np.inf, high))


def _images(operator: Operator, places: Array, dimensions: int, random: np.random.Generator) -> Array:
    """Points of the terms, with each variable at an end of its range."""
    count = max(_CORNERS, 4 * places.shape[1])
    found = [np.empty((dimensions, 0))]
    for term in (term for term in operator.terms if term.point):
        bindings = dict(zip(operator.variables, places[:, np.arange(count) % places.shape[1]], strict=True))
        for draw in find([*term.point, *(limit for axis in term.axes for limit in (axis.low, axis.high))], "random"):
            support = _SUPPORTS.get(draw.label[0], (0, math.inf))
            ends = draw.args if draw.label[0] == "uniform" else [draw.graph.constant(end) for end in support]
            bindings[draw] = _either(ends, bindings, count, random)
        for axis in term.axes:
            bindings[axis.symbol] = _either([axis.low, axis.high], bindings, count, random)
        found.append(np.array(evaluate(term.point, bindings, count)))
    points = np.hstack(found)
    return points[:, ~np.isnan(points).any(axis=0)]


def _either(ends: Sequence[Node], bindings: dict[Node, Array], count: int, random: np.random.Generator) -> Array:
    return np.choose(random.integers(2, size=count), evaluate(ends, bindings, count)).clip(-_FAR, _FAR)


@dataclass(frozen=True)
class Spread:
    """A law on a box: uniform between finite sides, and else Student's with two degrees, fitted to the walks."""

    box: Box
    centres: Array
    scales: Array

    @classmethod
    def of(cls, box: Box, visited: Array) -> "Spread":
        lower, middle, upper = (
            np.quantile(visited, [0.16, 0.5, 0.84], axis=1) if visited.size else np.zeros((3, len(box.low)))
        )
        return cls(box, middle, np.where(upper > lower, (upper - lower) / 2, 1.0))

    def _sides(self) -> list[tuple[float, float, bool]]:
        """An offset, a scale, and whether it is uniform."""
        sides = zip(
            self.box.low.tolist(), self.box.high.tolist(), self.centres.tolist(), self.scales.tolist(), strict=True
        )
        return [
            (low, high - low or 1.0, True) if math.isfinite(high - low) else (c, s, False) for low, high, c, s in sides
        ]

    def drawn(self, uniforms: Sequence[Node]) -> list[Node]:
        return [
            offset + scale * (u if is_flat else student_quantile(u))
            for u, (offset, scale, is_flat) in zip(uniforms, self._sides(), strict=True)
        ]

    def density(self, point: Sequence[Node]) -> Node:
        """Within the box."""
        factors = [
            x.graph.constant(1 / scale) if is_flat else student_density((x - offset) / scale) / scale
            for x, (offset, scale, is_flat) in zip(point, self._sides(), strict=True)
        ]
        return point[0].graph.fold("mul", factors)


def student_quantile(u: Node) -> Node:
    return (2 * u - 1) / (2 * u * (1 - u)).apply("sqrt")


def student_density(z: Node) -> Node:
    return (2 + z * z) ** -1.5
