"""Arithmetic on short vectors, item by item: a*x + Z, max(x, 0), and a matrix times a vector."""

from collections.abc import Callable, Sequence

from rmcserve._graph.nodes import Node
from rmcserve._language import builtins
from rmcserve._language.expander import Expander
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope, Value
from rmcserve._problem.errors import Span

_ARITHMETIC = ("+", "-", "*", "/", "^")


class VectorExpander(Expander):
    """An expander whose operators and functions also take vectors and matrices."""

    def coordinates(self, parts: Sequence[Syntax], lengths: Sequence[int], scope: Scope) -> tuple[Node, ...]:
        """Flatten the arguments of a call into one point. One number fills an argument of any of these `lengths`."""
        values = [self.vector(part, scope) for part in parts]
        if len(values) == len(lengths):
            values = [value * size if len(value) == 1 else value for value, size in zip(values, lengths, strict=True)]
        return tuple(coordinate for value in values for coordinate in value)

    def _prefix(self, syntax: Syntax, scope: Scope) -> Value:
        if syntax.text == "not":
            return super()._prefix(syntax, scope)
        operand = self._operand(syntax.parts[0], scope)
        return self._itemwise(lambda x: -x if syntax.text == "-" else x, [operand], syntax.span)

    def _chain(self, syntax: Syntax, scope: Scope) -> Value:
        if syntax.signs[0] not in _ARITHMETIC:
            return super()._chain(syntax, scope)
        result = self._operand(syntax.parts[0], scope)
        for sign, part in zip(syntax.signs, syntax.parts[1:], strict=True):
            operand = self._operand(part, scope)
            if sign == "*" and isinstance(result, tuple) and _is_matrix(operand):
                raise part.span.error("a matrix can only multiply a vector from the left, as in A*x")
            if (sign in "/^" and _is_matrix(operand)) or (sign == "^" and _is_matrix(result)):
                raise syntax.span.error(
                    "a matrix has no powers or inverse here; write K*(K*x), or M*x' = ... with M on the left"
                )
            if sign in "+-" and _is_matrix(result) != _is_matrix(operand):
                raise syntax.span.error("only a matrix can be added to a matrix; for (A + c)*x, write A*x + c*x")
            if sign == "*" and isinstance(result, tuple) and _is_matrix(result) and isinstance(operand, tuple):
                products = (self._itemwise(Node.__mul__, [row, operand], part.span) for row in result)
                result = tuple(self.graph.fold("add", self._items(row, part.span)) for row in products)
            elif sign == "/" and operand is self.graph.zero:
                raise part.span.error("division by zero")
            else:
                result = self._itemwise(builtins.OPERATORS[sign], [result, operand], syntax.span)
        return result

    def _call(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        if target.form == "name" and not self.is_users(target.text, scope):
            function = builtins.FUNCTIONS.get(target.text)
            if function and (function.arity or max(len(parts), 2)) == len(parts):
                operands = [self.expand(part, scope) for part in parts]
                if any(map(_is_matrix, operands)):
                    raise syntax.span.error("there are no functions of a matrix; for exp(A*t)*v, solve x' = A*x from v")
                return self._itemwise(function.build, operands, syntax.span)
        return super()._call(syntax, scope)

    def _itemwise(self, build: Callable[..., Node], operands: Sequence[Value], span: Span) -> Value:
        """A number stands for a vector that is filled with it."""
        lengths = sorted({len(operand) for operand in operands if isinstance(operand, tuple)})
        if len(lengths) > 1:
            raise span.error(f"these vectors have {lengths[0]} and {lengths[-1]} items")
        if not lengths:
            nodes = [self.as_scalar(operand, span) for operand in operands]
            return self.graph.typed(self.checked(build(*nodes), nodes, span), span)
        self.vocabulary.terms += lengths[0]
        columns = [operand if isinstance(operand, tuple) else (operand,) * lengths[0] for operand in operands]
        return tuple(self._itemwise(build, row, span) for row in zip(*columns, strict=True))


def _is_matrix(value: Value) -> bool:
    return isinstance(value, tuple) and any(isinstance(row, tuple) for row in value)
