"""What a text of a linear system can stand for: a number, a vector, a matrix, or an affine function of y."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._io.checks import Matrix
from rmcserve._problem.errors import Span

Vector: TypeAlias = Array | float
"""A number fills the vector."""


@dataclass(frozen=True)
class Operator:
    """scale * matrix + shift * I. Scaling and shifting copy nothing."""

    matrix: "Matrix | None" = None
    scale: float = 1.0
    shift: float = 0.0

    def times(self, factor: float) -> "Operator":
        return Operator(self.matrix, self.scale * factor, self.shift * factor)

    def plus(self, other: "Operator") -> "Operator":
        shift = self.shift + other.shift
        if self.matrix is None or other.matrix is None:
            kept = other if self.matrix is None else self
            return Operator(kept.matrix, kept.scale, shift)
        if self.matrix is other.matrix:
            return Operator(self.matrix, self.scale + other.scale, shift)
        return Operator((self.scale * self.matrix + other.scale * other.matrix).tocsr(), 1.0, shift)

    def transposed(self) -> "Operator":
        return self if self.matrix is None else Operator(self.matrix.T, self.scale, self.shift)

    def apply(self, vector: Vector) -> Vector:
        if self.matrix is None:
            return self.shift * vector
        product: Array = self.matrix @ np.broadcast_to(vector, self.matrix.shape[0])
        return self.scale * product + self.shift * vector


class State(NamedTuple):
    """y or y', at a time."""

    order: int
    time: Node


@dataclass(frozen=True)
class Affine:
    """The sum of each operator applied to its state, plus a vector."""

    terms: dict[State, Operator] = field(default_factory=dict)
    constant: Vector = 0.0


Quantity: TypeAlias = Array | float | Operator | Affine


def _affine(value: Vector | Affine) -> Affine:
    return value if isinstance(value, Affine) else Affine(constant=value)


def added(left: Quantity, right: Quantity, span: Span) -> Quantity:
    if isinstance(left, Operator) and isinstance(right, Operator):
        return left.plus(right)
    if isinstance(left, Operator) or isinstance(right, Operator):
        raise span.error("a matrix can only be added to a matrix; multiply it by the unknown, or write c*I for c")
    if not isinstance(left, Affine) and not isinstance(right, Affine):
        return left + right
    left, right = _affine(left), _affine(right)
    terms = dict(left.terms)
    for state, operator in right.terms.items():
        terms[state] = terms[state].plus(operator) if state in terms else operator
    return Affine(terms, left.constant + right.constant)


def scaled(value: Quantity, factor: float) -> Quantity:
    if isinstance(value, Affine):
        return Affine({state: term.times(factor) for state, term in value.terms.items()}, value.constant * factor)
    return value.times(factor) if isinstance(value, Operator) else value * factor


def multiplied(left: Quantity, right: Quantity, span: Span) -> Quantity:
    if isinstance(left, float):
        return scaled(right, left)
    if isinstance(right, float):
        return scaled(left, right)
    if isinstance(left, Operator):
        if isinstance(right, Operator):
            return _composed(left, right, span)
        if isinstance(right, Affine):
            terms = {state: _composed(left, term, span) for state, term in right.terms.items()}
            return Affine(terms, left.apply(right.constant) if np.any(right.constant) else 0.0)
        return left.apply(right)
    if isinstance(right, Operator):
        # A row vector times a matrix, as Markov chains are written.
        return multiplied(right.transposed(), left, span)
    if isinstance(left, Affine) and isinstance(right, Affine):
        raise span.error("this is nonlinear; a linear_system reads y' = A*y + b")
    raise span.error("two vectors cannot be multiplied; write dot(v, w), or diag(v)*w for entry by entry")


def _composed(outer: Operator, inner: Operator, span: Span) -> Operator:
    if outer.matrix is None:
        return inner.times(outer.shift)
    if inner.matrix is None:
        return outer.times(inner.shift)
    raise span.error("a product of matrices may be far from sparse; multiply them first, and pass the result")
