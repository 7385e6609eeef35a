"""Reads the equation and its condition as y' = A y + b, y(start) = initial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rmcserve._io.checks import Matrix
from rmcserve._language.syntax import Statement
from rmcserve._models.linear_system import values
from rmcserve._models.linear_system.algebra import LinearAlgebraExpander, finite
from rmcserve._models.linear_system.space import VectorSpace
from rmcserve._models.linear_system.values import AffineVector, MatrixOperator, StateAtTime, Vector
from rmcserve._problem.errors import ProblemError, Span, counted


@dataclass(frozen=True)
class LinearSystem:
    """The system y' = A y + source, y(start) = initial, where A is scale * matrix + shift * I."""

    matrix: Matrix
    scale: float
    shift: float
    source: Vector
    start: float
    initial: Vector

    def describe(self, variable: str) -> list[str]:
        """Say in words how the system was understood."""
        source = "with a source" if np.any(self.source) else "with no source"
        return [
            f"a linear system in {variable} {source}, starting at {variable} = {self.start:g}",
            f"{counted(self.matrix.shape[0], 'unknown')}; stored entries of the matrix: {self.matrix.nnz:,}",
        ]


def read_system(equations: Sequence[Statement], conditions: Sequence[Statement], space: VectorSpace) -> LinearSystem:
    """Solve the equation for y', and the condition for y."""
    name, variable = space.unknown, space.vocabulary.variables[0]
    time = space.vocabulary.graph.symbol(variable)
    equation = _balance(equations, LinearAlgebraExpander(space, {variable: time}, time), f"{name}' = A*{name} + b")
    span = equations[0].span
    per_slope = -1 / _coefficient(equation.terms.get(StateAtTime(1, time), MatrixOperator()), f"{name}'", span)
    operator = equation.terms.get(StateAtTime(0, time), MatrixOperator()).times(per_slope)
    finite(np.array([operator.scale, operator.shift]), span)
    source = finite(_times(equation.constant, per_slope), span)

    if not conditions:
        raise ProblemError(f'the initial value is needed, as in conditions = ["{name}(0) = v"]', field="conditions")
    condition, span = _balance(conditions, LinearAlgebraExpander(space, {}), f"{name}(0) = v"), conditions[0].span
    if len(condition.terms) != 1:
        raise span.error(f"this should give the unknown at one time, as in {name}(0) = v")
    ((state, term),) = condition.terms.items()
    if state.time.value is None or not abs(state.time.value) < 1e300:
        raise span.error("the starting time must be a finite number")
    initial = finite(_times(condition.constant, -1 / _coefficient(term, name, span)), span)
    if not space.size:
        raise equations[0].span.error("there is no matrix or vector here; a single equation is for the kind ode")
    matrix = sparse.csr_array((space.size, space.size)) if operator.matrix is None else operator.matrix
    return LinearSystem(matrix, operator.scale, operator.shift, source, state.time.value, initial)


def _balance(statements: Sequence[Statement], algebra: LinearAlgebraExpander, example: str) -> AffineVector:
    """Return right - left for the only statement."""
    statement = statements[-1]
    if len(statements) > 1 or statement.loops:
        raise statement.span.error(f"give one text for the whole vector, as in {example}; the kind ode takes several")
    left, right = (algebra.quantity(side, {}) for side in (statement.left, statement.right))
    balance = values.added(right, values.scaled(left, -1.0), statement.span)
    if not isinstance(balance, AffineVector):
        raise statement.span.error(f"the unknown is not in this; it should read like {example}")
    return balance


def _coefficient(operator: MatrixOperator, name: str, span: Span) -> float:
    if operator.matrix is not None:
        raise span.error(f"{name} can be multiplied by a number, but not by a matrix; solve for {name} first")
    if operator.shift == 0 or not np.isfinite(operator.shift):
        raise span.error(f"this does not determine {name}")
    return operator.shift


def _times(vector: Vector, factor: float) -> Vector:
    return vector if factor == 1 else vector * factor
