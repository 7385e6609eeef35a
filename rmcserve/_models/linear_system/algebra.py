"""Reads texts as linear algebra. A vector stays one array, however long; only numbers go through the graph."""

from typing import Any

import numpy as np
from scipy import sparse

from rmcserve._graph.nodes import Node, topological
from rmcserve._io.checks import checked
from rmcserve._io.files import DataError
from rmcserve._language.expander import Expander, GridValueNeeded, split_subscript
from rmcserve._language.forms import is_distribution
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope, Value
from rmcserve._models.linear_system import values
from rmcserve._models.linear_system.space import VectorSpace
from rmcserve._models.linear_system.values import AffineVector, MatrixOperator, Quantity, StateAtTime, Vector
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, suggestion

_SAMPLED_FORMS = ("integral", "diff", "maximum", "minimum")


class LinearAlgebraExpander(Expander):
    """Expands entries and functionals of y to nodes `unknown`, with the arguments (time, index) or (time)."""

    def __init__(self, space: VectorSpace, free: Scope, point: Node | None = None) -> None:
        super().__init__(space.vocabulary, free, point)
        self.space = space
        self._named: dict[str, Quantity] = {}

    def quantity(self, syntax: Syntax, scope: Scope) -> Quantity:
        """Read a text as a number, a vector, a matrix, or an affine function of y."""
        vocabulary = self.vocabulary
        if vocabulary.depth >= limits.NESTING:
            raise syntax.span.error(f"nested deeper than the limit of {limits.NESTING} levels")
        vocabulary.depth += 1
        try:
            structured = self._structured(syntax, scope)
            return self._constant(syntax, scope) if structured is None else structured
        finally:
            vocabulary.depth -= 1

    def _structured(self, syntax: Syntax, scope: Scope) -> Quantity | None:
        parts, span = syntax.parts, syntax.span
        if (state := self._state(syntax, scope)) is not None:
            return AffineVector({state: MatrixOperator(shift=1.0)})
        if syntax.form == "name" and syntax.text not in (*scope, *self.free):
            return self._named_quantity(syntax)
        if syntax.form == "prefix" and syntax.text in "+-":
            operand = self.quantity(parts[0], scope)
            return values.scaled(operand, -1.0) if syntax.text == "-" else operand
        if syntax.form == "chain" and syntax.signs[0] in "+-*/":
            result = self.quantity(parts[0], scope)
            for sign, part in zip(syntax.signs, parts[1:], strict=True):
                result = _combined(result, sign, self.quantity(part, scope), span.to(part.span))
            return result
        is_transposed = syntax.signs == ("^",) and parts[1].text == "T"
        if is_transposed and isinstance(matrix := self.quantity(parts[0], scope), MatrixOperator):
            return matrix.transposed()
        if syntax.form == "derivative" and not self._mentions_unknown(syntax):
            raise span.error("only the unknown has a derivative here; a transpose is written A^T or transpose(A)")
        match self._built_in(syntax, scope), parts[1:]:
            case "transpose", [operand_text]:
                operand = self.quantity(operand_text, scope)
                return operand.transposed() if isinstance(operand, MatrixOperator) else operand
            case "diag", [operand_text]:
                if not isinstance(entries := self.quantity(operand_text, scope), np.ndarray | float):
                    raise span.error("diag makes a matrix of a vector of numbers")
                if isinstance(entries, float):
                    return MatrixOperator(shift=entries)
                return MatrixOperator(sparse.diags_array(entries).tocsr())
            case "dot", [first, second]:
                left, right = self.quantity(first, scope), self.quantity(second, scope)
                if isinstance(left, MatrixOperator) or isinstance(right, MatrixOperator):
                    return values.multiplied(left, right, span)
        return None

    def _built_in(self, syntax: Syntax, scope: Scope) -> str:
        """Return the name that is called, unless it is the user's."""
        is_built_in = syntax.form == "call" and not self.is_users(syntax.parts[0].text, scope)
        return syntax.parts[0].text if is_built_in else ""

    def _state(self, syntax: Syntax, scope: Scope) -> StateAtTime | None:
        """Read y, y', y_t, diff(y, t), y(1) and the like."""
        node, order, variable = syntax, 0, self.vocabulary.variables[0]
        times: list[Syntax] = []
        while node.form == "derivative" or (node.form == "call" and len(node.parts) > 1):
            if self._built_in(node, scope) == "diff" and len(node.parts) > 2 and node.parts[2].text == variable:
                order += self.whole_number(node.parts[3], scope) if len(node.parts) > 3 else 1
                node = node.parts[1]
            else:
                order, times, node = order + (node.form == "derivative"), [*times, *node.parts[1:]], node.parts[0]
        if node.form != "name" or node.text in scope:
            return None
        if node.text != self.space.unknown:
            name, subscripts = split_subscript(node.text, [variable])
            if name != self.space.unknown or self.is_users(node.text, scope):
                return None
            order += subscripts
        if len(times) > 1:
            raise syntax.span.error(f"'{self.space.unknown}' takes one time, and an index goes in square brackets")
        if (time := self.scalar(times[0], scope) if times else self.point) is None:
            raise syntax.span.error(f"say when '{syntax.span}' is meant, as in {syntax.span}(1)")
        if self.point is not None and time is not self.point:
            raise syntax.span.error(f"the equation can only use the unknown at {variable}; delays are not solved")
        if order > (self.point is not None):
            raise syntax.span.error(
                "this is of higher order; write it as a first-order system of twice the size"
                if order > 1
                else "a derivative can only be in the equation; in an estimate, write dot(w, A*y(1) + b)"
            )
        return StateAtTime(order, time)

    def _named_quantity(self, syntax: Syntax) -> Quantity | None:
        name, declaration = syntax.text, self.vocabulary.declarations.get(syntax.text)
        if name not in self._named:
            if name in self.space.data:
                self._named[name] = self.space.measured(self.space.data[name], syntax.span)
            elif declaration is None or declaration.arguments:
                return MatrixOperator(shift=1.0) if name == "I" else None
            elif declaration.length or declaration.body.form == "list":
                self._named[name] = self._constant(syntax, {})
            else:
                self._named[name] = self.quantity(declaration.body, {})
        self.vocabulary.used.add(name)
        return self._named[name]

    def _mentions_unknown(self, syntax: Syntax) -> bool:
        declarations, name = self.vocabulary.declarations, self.space.unknown
        names = (node.text for node in syntax.walk() if node.form == "name")
        return any(text == name or (text in declarations and name in declarations[text].reaches) for text in names)

    def _constant(self, syntax: Syntax, scope: Scope) -> Quantity:
        if self._mentions_unknown(syntax):
            if syntax.head().text == self.space.unknown or syntax.form == "list":
                raise syntax.span.error("the whole vector is needed here; equations by entry are for the kind ode")
            raise syntax.span.error(f"this is nonlinear, or not a matrix times {self.space.unknown}")
        numbers = self._numbers(self.expand(syntax, scope), syntax.span)
        try:
            return numbers if isinstance(numbers, float) else self.space.measured(checked(numbers), syntax.span)
        except DataError as error:
            raise syntax.span.error(str(error)) from None

    def _numbers(self, value: Value, span: Span) -> Any:
        if isinstance(value, tuple):
            return [self._numbers(item, span) for item in value]
        node = self.as_scalar(value, span)
        if node.value is not None:
            return node.value
        for inner in topological([node]):
            if inner is self.point:
                raise span.error("this is time-varying; a linear_system has constant A and b, so try the kind ode")
            if inner in self.vocabulary.grid_symbols.values():
                raise GridValueNeeded(inner)
        raise span.error("a constant is needed here")

    def is_users(self, name: str, scope: Scope) -> bool:
        """Count the names of data among the user's."""
        return name in self.space.data or super().is_users(name, scope)

    def _name(self, syntax: Syntax, scope: Scope) -> Value:
        name = syntax.text
        if name not in scope and name in self.space.data:
            raise syntax.span.error(f"'{name}' is an array, and one number is needed here; use an index or dot(...)")
        if name not in scope and name == self.space.unknown:
            raise syntax.span.error(f"'{name}' is a vector; ask for {name}[7](1), dot(w, {name}(1)), or a grid of them")
        return super()._name(syntax, scope)

    def _unknown_name(self, syntax: Syntax, scope: Scope) -> ProblemError:
        if syntax.text in (*self.vocabulary.variables, *self.vocabulary.grid_symbols):
            return super()._unknown_name(syntax, scope)
        if hint := suggestion(syntax.text, self.space.data):
            return syntax.span.error(f"unknown name '{syntax.span}'{hint}")
        if "did you mean" in (error := super()._unknown_name(syntax, scope)).message:
            return error
        return syntax.span.error(f"unknown name '{syntax.span}'; give it in data or in parameters")

    def _index(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        if target.form == "call" and len(parts) == 1 and (state := self._state(target, scope)):
            return self._entry(state, parts[0], scope, syntax.span)
        if target.form != "name" or target.text in scope or target.text not in self.space.data:
            return super()._index(syntax, scope)
        array: Any = self.space.data[target.text]
        self.vocabulary.used.add(target.text)
        if len(parts) != array.ndim:
            raise syntax.span.error(f"'{target.text}' takes {'one index' if array.ndim == 1 else 'two indices'}")
        place = tuple(self.whole_number(part, scope) - 1 for part in parts)
        for part, index, length in zip(parts, place, array.shape, strict=True):
            if not 0 <= index < length:
                raise part.span.error(f"this index is {index + 1}, and indices run from 1 to {length:,}")
        return self.graph.constant(array[place])

    def _call(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        name, span = self._built_in(syntax, scope), syntax.span
        if target.head().text == self.space.unknown and target.head().text not in scope:
            if any(node.form == "derivative" for node in (target, *target.parts[:1])):
                raise span.error("a derivative can only be in the equation; in an estimate, write dot(w, A*y(1) + b)")
            if target.form == "index":
                if len(target.parts) != 2:
                    raise target.span.error(f"'{target.head().text}' takes one index")
                if state := self._state(Syntax("call", span, parts=(target.parts[0], *parts)), scope):
                    return self._entry(state, target.parts[1], scope, span)
        if is_distribution(name):
            raise span.error("a linear_system has constant parameters; random ones are for the kind ode")
        if name in _SAMPLED_FORMS:
            raise span.error(f"a linear_system has no {name}(...) here; its estimates are entries and dot products")
        if name == "sum" and len(parts) == 1:
            return self._dot(1.0, self.quantity(parts[0], scope), span)
        if name == "dot" and len(parts) == 2:
            return self._dot(self.quantity(parts[0], scope), self.quantity(parts[1], scope), span)
        return super()._call(syntax, scope)

    def _entry(self, state: StateAtTime, index: Syntax, scope: Scope, span: Span) -> Node:
        node = self.graph.opaque("unknown", (state.time, self.scalar(index, scope)), index.span)
        self.graph.origins.setdefault(node, span)
        return node

    def _dot(self, weights: Quantity, other: Quantity, span: Span) -> Node:
        if isinstance(weights, AffineVector):
            weights, other = other, weights
        if isinstance(weights, AffineVector):
            raise span.error("this is nonlinear; one side of dot must be a vector of numbers")
        if isinstance(weights, MatrixOperator) or isinstance(other, MatrixOperator):
            raise span.error("two vectors are needed here, and this has a matrix")
        if not self.space.size:
            raise span.error("the length of these vectors is not known")
        other = other if isinstance(other, AffineVector) else AffineVector(constant=other)
        products = np.broadcast_to(weights * other.constant, self.space.size) if np.any(other.constant) else 0.0
        total = self.graph.constant(float(finite(float(np.sum(products)), span)))
        for state, term in other.terms.items():
            # w . (A y) = (A^T w) . y
            factor, functional = (term.shift, weights) if term.matrix is None else (1, term.transposed().apply(weights))
            node = self.graph.opaque("unknown", (state.time,), self.space.place_of(finite(functional, span)))
            self.graph.origins.setdefault(node, span)
            total = total + node * factor
        return total


def _combined(left: Quantity, sign: str, right: Quantity, span: Span) -> Quantity:
    if sign in "+-":
        return values.added(left, right if sign == "+" else values.scaled(right, -1.0), span)
    if sign == "*":
        return values.multiplied(left, right, span)
    if not isinstance(right, float):
        raise span.error("this is nonlinear" if isinstance(right, AffineVector) else "only a number can be divided by")
    if right == 0:
        raise span.error("division by zero")
    return left / right if isinstance(left, float | np.ndarray) else values.scaled(left, 1 / right)


def finite(vector: Vector, span: Span) -> Vector:
    """Return the vector, or refuse it if an entry is not finite."""
    if not np.isfinite(vector).all():
        raise span.error("this overflows, or is not finite")
    return vector
