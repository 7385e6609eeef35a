"""The formulas for what one sample adds to E[Q delta(X - x)]. Theorems are numbered as in Bouleau's paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rmcserve._graph.nodes import Node, dot
from rmcserve._methods.density.calculus import ErrorCalculus
from rmcserve._methods.density.deltas import DiracTerm

_ROUNDING = 1e-12


@dataclass(frozen=True)
class LocalisingWindow:
    """The localising function around a point, which lowers the variance as in the paper's last remark."""

    radius: float
    upper_share: float
    """This share is left to the samples above the point. In a tail, the outer side has nearly all."""


@dataclass(frozen=True)
class MalliavinWeights:
    """The weights of theorem 3.1: E[phi'(X) Q share] = -E[phi(X) (Q weight + Gamma[X, Q] inverse)].

    Here inverse = 1/(Gamma + epsilon), share = Gamma inverse, and weight = Gamma[X, inverse] + 2 A inverse.
    """

    share: Node
    inverse: Node
    weight: Node
    cancelled: Node
    """This is the size of the weight's two terms, where they nearly cancel. Form (b) holds if each is integrable by
    itself; for one uniform they are not, and yet their sum is 0."""

    @classmethod
    def of(cls, calculus: ErrorCalculus, quantity: Node, epsilon: float) -> "MalliavinWeights":
        """Build the weights from Gamma, A and Gamma[X, Gamma[X]]. An atom has no Gamma, and weighs nothing."""
        gamma = calculus.gamma(quantity, quantity)
        third, generator = calculus.gamma(quantity, gamma), calculus.generator(quantity)
        is_live, inverse = gamma.graph.zero.apply("less", gamma), 1 / (gamma + epsilon)
        first, second = 2 * generator * inverse, third * inverse * inverse
        size = abs(first) + abs(second)
        cancelled = (8 * abs(first - second)).apply("less", size) * size
        share = gamma * inverse if epsilon else gamma.graph.one
        return cls(*(is_live.apply("select", part, 0) for part in (share, inverse, first - second, cancelled)))


def direct(delta: DiracTerm, calculus: ErrorCalculus, weights: MalliavinWeights, window: LocalisingWindow) -> Node:
    """Return the direct formula's sample.

    With t = max(1 - |X - x|/radius, 0), phi is upper_share t^2 above x, and (upper_share - 1) t^2 below. It jumps by 1
    at x, like the paper's sign/2, and samples far from x add nothing.
    """
    ((quantity,), (point,)), factor = delta.place, delta.factor
    coupling, offset = calculus.gamma(quantity, factor), quantity - point
    t = (1 - abs(offset) / window.radius).apply("max", 0)
    side = offset.apply("less", 0).apply("select", window.upper_share - 1, window.upper_share)
    whole = factor * weights.weight + coupling * weights.inverse
    return t.apply("select", t * (abs(side) * (factor * weights.share) * (2 / window.radius) - side * t * whole), 0)


def residual(delta: DiracTerm, calculus: ErrorCalculus, weights: MalliavinWeights, window: LocalisingWindow) -> Node:
    """Return a sample whose mean is 0, unless the weights miss something, as at a step too steep to sample.

    It is both sides of theorem 3.1 for a phi with no jump: (1 - u^2)(2 + u), where u = (X - x)/radius.
    """
    ((quantity,), (point,)), factor = delta.place, delta.factor
    coupling, u = calculus.gamma(quantity, factor), (quantity - point) / window.radius
    whole = factor * weights.weight + coupling * weights.inverse
    slope = (1 - u * (4 + 3 * u)) / window.radius
    return abs(u).apply("less", 1).apply("select", slope * (factor * weights.share) + (1 - u * u) * (2 + u) * whole, 0)


def shifted_kernel(
    delta: DiracTerm, calculus: ErrorCalculus, epsilon: Node, share: Node, floors: Sequence[Node], is_steep: bool
) -> Node:
    """Return the normal density with mean X + epsilon A and covariance epsilon Gamma at the point (theorem 2.2).

    It takes a `share` of each sample. A factor Q would spoil its second order, unless it comes with
    Gamma[Q, X] Gamma^-1 (x - mean)/2; that is of no use if Q `is_steep`. The `floors` are added to Gamma's diagonal,
    and vanish with epsilon.
    """
    graph, size, (quantities, point), factor = epsilon.graph, len(delta.point), delta.place, delta.factor * share
    generators, gamma = [calculus.generator(x) for x in quantities], calculus.matrix(quantities)
    couplings = [graph.zero if is_steep else calculus.gamma(x, factor) for x in quantities]
    # A matrix that is nearly singular would make a needle. This ridge is of the order of the bias.
    ridge = 1 + (epsilon / 4 if size > 1 else 0)
    lower = _cholesky([[*row[:-1], row[-1] * ridge + floor] for row, floor in zip(gamma, floors, strict=True)])
    # Any shift has the right limit, so one that is undefined at a kink may be 0.
    means = [x + epsilon * shift.apply("finite_or", 0) for x, shift in zip(quantities, generators, strict=True)]
    scores = _solved(lower, [x - mean for x, mean in zip(point, means, strict=True)])
    height = 1 / graph.fold("mul", (lower[i][i] * (epsilon * math.tau).apply("sqrt") for i in range(size)))
    kernel = height * (dot(scores, scores, graph.zero) * (-0.5 / epsilon)).apply("exp")
    factor = dot((0.5 * entry for entry in _solved(lower, couplings)), scores, factor)
    is_live = graph.fold("mul", (graph.zero.apply("less", gamma[i][i]) for i in range(size)))
    return is_live.apply("select", kernel.apply("select", kernel * factor, 0), 0)


def is_full_rank(gamma: Sequence[Sequence[Node]]) -> Node:
    """Return a node that is 1 where the matrix is positive definite, and otherwise 0."""
    lower, graph = _cholesky(gamma), gamma[0][0].graph
    pivots = ((lower[i][i] ** 2 / gamma[i][i]).apply("finite_or", 0) for i in range(len(gamma)))
    return graph.constant(_ROUNDING).apply("less", graph.fold("min", pivots))


def _cholesky(matrix: Sequence[Sequence[Node]]) -> list[list[Node]]:
    lower: list[list[Node]] = []
    for i, row in enumerate(matrix):
        known = _solved(lower, row[:i])
        lower.append([*known, dot((-entry for entry in known), known, row[i]).apply("sqrt")])
    return lower


def _solved(lower: Sequence[Sequence[Node]], right: Sequence[Node]) -> list[Node]:
    solution: list[Node] = []
    for row, entry in zip(lower, right, strict=True):
        solution.append(dot((-coefficient for coefficient in row[:-1]), solution, entry) * (1 / row[-1]))
    return solution
