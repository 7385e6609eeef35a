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
class MatrixOperator:
    """The matrix scale * matrix + shift * I. Scaling and shifting copy nothing."""

    matrix: "Matrix | None" = None
    scale: float = 1.0
    shift: float = 0.0

    def times(self, factor: float) -> "MatrixOperator":
        """Multiply by a number."""
        return MatrixOperator(self.matrix, self.scale * factor, self.shift * factor)

    def plus(self, other: "MatrixOperator") -> "MatrixOperator":
        """Add another operator. Only a sum of two different matrices makes a copy."""
        shift = self.shift + other.shift
        if self.matrix is None or other.matrix is None:
            kept = other if self.matrix is None else self
            return MatrixOperator(kept.matrix, kept.scale, shift)
        if self.matrix is other.matrix:
            return MatrixOperator(self.matrix, self.scale + other.scale, shift)
        return MatrixOperator((self.scale * self.matrix + other.scale * other.matrix).tocsr(), 1.0, shift)

    def transposed(self) -> "MatrixOperator":
        """Return the transpose, without a copy."""
        return self if self.matrix is None else MatrixOperator(self.matrix.T, self.scale, self.shift)

    def apply(self, vector: Vector) -> Vector:
        """Multiply a vector."""
        if self.matrix is None:
            return self.shift * vector
        product: Array = self.matrix @ np.broadcast_to(vector, self.matrix.shape[0])
        return self.scale * product + self.shift * vector


class StateAtTime(NamedTuple):
    """The unknown y or its derivative y', at a time."""

    order: int
    time: Node


@dataclass(frozen=True)
class AffineVector:
    """The sum of each operator applied to its state, plus a vector."""

    terms: dict[StateAtTime, MatrixOperator] = field(default_factory=dict)
    constant: Vector = 0.0


Quantity: TypeAlias = Array | float | MatrixOperator | AffineVector


def _affine(value: Vector | AffineVector) -> AffineVector:
    return value if isinstance(value, AffineVector) else AffineVector(constant=value)


def added(left: Quantity, right: Quantity, span: Span) -> Quantity:
    """Add two quantities, or refuse if their shapes differ."""
    if isinstance(left, MatrixOperator) and isinstance(right, MatrixOperator):
        return left.plus(right)
    if isinstance(left, MatrixOperator) or isinstance(right, MatrixOperator):
        raise span.error("a matrix can only be added to a matrix; multiply it by the unknown, or write c*I for c")
    if not isinstance(left, AffineVector) and not isinstance(right, AffineVector):
        return left + right
    left, right = _affine(left), _affine(right)
    terms = dict(left.terms)
    for state, operator in right.terms.items():
        terms[state] = terms[state].plus(operator) if state in terms else operator
    return AffineVector(terms, left.constant + right.constant)


def scaled(value: Quantity, factor: float) -> Quantity:
    """Multiply a quantity by a number."""
    if isinstance(value, AffineVector):
        return AffineVector({state: term.times(factor) for state, term in value.terms.items()}, value.constant * factor)
    return value.times(factor) if isinstance(value, MatrixOperator) else value * factor


def multiplied(left: Quantity, right: Quantity, span: Span) -> Quantity:
    """Multiply two quantities, or refuse if the product is nonlinear or may be dense."""
    if isinstance(left, float):
        return scaled(right, left)
    if isinstance(right, float):
        return scaled(left, right)
    if isinstance(left, MatrixOperator):
        if isinstance(right, MatrixOperator):
            return _composed(left, right, span)
        if isinstance(right, AffineVector):
            terms = {state: _composed(left, term, span) for state, term in right.terms.items()}
            return AffineVector(terms, left.apply(right.constant) if np.any(right.constant) else 0.0)
        return left.apply(right)
    if isinstance(right, MatrixOperator):
        # A row vector times a matrix, as Markov chains are written.
        return multiplied(right.transposed(), left, span)
    if isinstance(left, AffineVector) and isinstance(right, AffineVector):
        raise span.error("this is nonlinear; a linear_system reads y' = A*y + b")
    raise span.error("two vectors cannot be multiplied; write dot(v, w), or diag(v)*w for entry by entry")


def _composed(outer: MatrixOperator, inner: MatrixOperator, span: Span) -> MatrixOperator:
    if outer.matrix is None:
        return inner.times(outer.shift)
    if inner.matrix is None:
        return outer.times(inner.shift)
    raise span.error("a product of matrices may be far from sparse; multiply them first, and pass the result")
