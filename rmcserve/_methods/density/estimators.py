"""What one sample adds to E[Q delta(X - x)]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rmcserve._graph.nodes import Node, dot

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Window:
    """The deterministic function of the paper's last remark, which optimises the variance."""

    reach: float
    right: float
    """The share that is left to the samples above the point. In a tail, the outer side has nearly all."""


@dataclass(frozen=True)
class Weights:
    """Of theorem 3.1: E[phi'(X) Q share] = -E[phi(X) (Q weight + Gamma[X, Q] inverse)]."""

    share: Node
    """Gamma/(Gamma + epsilon)"""
    inverse: Node
    """1/(Gamma + epsilon)"""
    weight: Node
    """Gamma[X, inverse] + 2 A inverse"""
    cancelled: Node
    """The size of the weight's two terms, where they nearly cancel. Form (b) holds if each is integrable by itself;
    for one uniform they are not, and yet their sum is 0."""

    @classmethod
    def of(cls, gamma: Node, generator: Node, third: Node, epsilon: float) -> "Weights":
        """`third` is Gamma[X, Gamma[X]]. An atom has no Gamma, and weighs nothing."""
        is_live, inverse = gamma.graph.zero.apply("less", gamma), 1 / (gamma + epsilon)
        first, second = 2 * generator * inverse, third * inverse * inverse
        size = abs(first) + abs(second)
        cancelled = (8 * abs(first - second)).apply("less", size) * size
        share = gamma * inverse if epsilon else gamma.graph.one
        return cls(*(is_live.apply("select", own, 0) for own in (share, inverse, first - second, cancelled)))


def direct(quantity: Node, point: float, factor: Node, coupling: Node, weights: Weights, window: Window) -> Node:
    """`coupling` is Gamma[X, Q]. With t = max(1 - |X - x|/reach, 0), phi is right t^2 above x, and (right - 1) t^2
    below. It jumps by 1 at x, like the paper's sign/2, and samples far from x add nothing."""
    offset = quantity - point
    t = (1 - abs(offset) / window.reach).apply("max", 0)
    side = offset.apply("less", 0).apply("select", window.right - 1, window.right)
    whole = factor * weights.weight + coupling * weights.inverse
    return t.apply("select", t * (abs(side) * (factor * weights.share) * (2 / window.reach) - side * t * whole), 0)


def residual(quantity: Node, point: float, factor: Node, coupling: Node, weights: Weights, window: Window) -> Node:
    """Both sides of the identity, for a phi with no jump: (1 - u^2)(2 + u), where u = (X - x)/reach. Its mean is 0,
    unless the weights miss something in the window, as they do at a step too steep to sample."""
    u = (quantity - point) / window.reach
    whole = factor * weights.weight + coupling * weights.inverse
    slope = (1 - u * (4 + 3 * u)) / window.reach
    return abs(u).apply("less", 1).apply("select", slope * (factor * weights.share) + (1 - u * u) * (2 + u) * whole, 0)


def shifted_kernel(
    quantities: Sequence[Node],
    point: Sequence[float],
    gamma: Sequence[Sequence[Node]],
    generators: Sequence[Node],
    factor: Node,
    couplings: Sequence[Node],
    epsilon: Node,
    floors: Sequence[Node],
) -> Node:
    """Theorem 2.2: the normal density with mean X + epsilon A and covariance epsilon Gamma, at the point.

    A factor Q would spoil its second order, unless it comes with Gamma[Q, X] Gamma^-1 (x - mean)/2. The `floors` are
    added to Gamma's diagonal, and vanish with epsilon.
    """
    graph, size = epsilon.graph, len(point)
    # A matrix that is nearly singular would make a needle. This ridge is of the order of the bias.
    ridge = 1 + (epsilon / 4 if size > 1 else 0)
    lower = _cholesky([[*row[:-1], row[-1] * ridge + floor] for row, floor in zip(gamma, floors, strict=True)])
    # Any shift has the right limit, so one that is undefined at a kink may be 0.
    means = [own + epsilon * shift.apply("finite_or", 0) for own, shift in zip(quantities, generators, strict=True)]
    scores = _solved(lower, [x - mean for x, mean in zip(point, means, strict=True)])
    height = 1 / graph.fold("mul", (lower[i][i] * (epsilon * math.tau).apply("sqrt") for i in range(size)))
    kernel = height * (dot(scores, scores, graph.zero) * (-0.5 / epsilon)).apply("exp")
    factor = dot((0.5 * own for own in _solved(lower, couplings)), scores, factor)
    is_live = graph.fold("mul", (graph.zero.apply("less", gamma[i][i]) for i in range(size)))
    return is_live.apply("select", kernel.apply("select", kernel * factor, 0), 0)


def is_full_rank(gamma: Sequence[Sequence[Node]]) -> Node:
    """1 where the matrix is positive definite, and else 0."""
    lower, graph = _cholesky(gamma), gamma[0][0].graph
    pivots = ((lower[i][i] ** 2 / gamma[i][i]).apply("finite_or", 0) for i in range(len(gamma)))
    return graph.constant(_ROUNDING).apply("less", graph.fold("min", pivots))


def _cholesky(matrix: Sequence[Sequence[Node]]) -> list[list[Node]]:
    lower: list[list[Node]] = []
    for i, row in enumerate(matrix):
        known = _solved(lower, row[:i])
        lower.append([*known, dot((-own for own in known), known, row[i]).apply("sqrt")])
    return lower


def _solved(lower: Sequence[Sequence[Node]], right: Sequence[Node]) -> list[Node]:
    found: list[Node] = []
    for row, entry in zip(lower, right, strict=True):
        found.append(dot((-own for own in row[:-1]), found, entry) * (1 / row[-1]))
    return found
