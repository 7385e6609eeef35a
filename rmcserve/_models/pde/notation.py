"""The variables and the unknown of a PDE, and texts with partial derivatives.

The unknown is a node `unknown` at all its coordinates. Its label is its name and the sorted places, among these, of
the coordinates that it is differentiated by.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsIndex

from rmcserve._geometry.domain import PointSet
from rmcserve._graph.nodes import Node, find
from rmcserve._language import builtins
from rmcserve._language.declarations import free_names
from rmcserve._language.expander import Vocabulary
from rmcserve._language.forms import FORMS, differentiated
from rmcserve._language.syntax import Statement, Syntax
from rmcserve._language.values import Scope, Value
from rmcserve._language.vectors import VectorExpander
from rmcserve._models import reading
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, counted

TIME = "t"
_OPERATORS = ("laplacian", "Δ", "grad", "div")
_BUILT_IN = {*builtins.FUNCTIONS, *builtins.CONSTANTS, *FORMS, *_OPERATORS}


@dataclass(frozen=True)
class SpaceTime:
    """The unknown's name, and the symbols of its variables in the order of its arguments."""

    vocabulary: Vocabulary
    unknown: str
    symbols: dict[str, Node | tuple[Node, ...]]

    @cached_property
    def coordinates(self) -> tuple[Node, ...]:
        """These are the unknown's scalar arguments in order, the time included."""
        groups = (group if isinstance(group, tuple) else [group] for group in self.symbols.values())
        return tuple(symbol for group in groups for symbol in group)

    @property
    def has_time(self) -> bool:
        """This says whether t is one of the variables."""
        return TIME in self.symbols

    @cached_property
    def t(self) -> Node:
        """This is the time's symbol, which an elliptic equation has too."""
        time = self.symbols.get(TIME)
        return time if isinstance(time, Node) else self.vocabulary.graph.symbol(TIME)

    @cached_property
    def x(self) -> list[Node]:
        """These are the coordinates in space."""
        return [symbol for symbol in self.coordinates if symbol is not self.t]

    def describe(self, points: PointSet, at: SupportsIndex) -> str:
        """Write one of the points for a message."""
        values = dict(zip(self.x, points.x.T[at], strict=True)) | {self.t: points.t[at]}
        shown = [f"{values[symbol]:.6g}" for symbol in self.coordinates]
        return f"({', '.join(shown if len(shown) <= 6 else [*shown[:4], '...', shown[-1]])})"

    def subscripts(self, name: str) -> list[Node | tuple[Node, ...]] | None:
        """Return the variables of `u_xy`, an empty list for `u`, and None for any other name."""
        if name == self.unknown:
            return []
        return _split(name[len(self.unknown) + 1 :], self.symbols) if name.startswith(f"{self.unknown}_") else None


def _split(text: str, symbols: dict[str, Node | tuple[Node, ...]]) -> list[Node | tuple[Node, ...]] | None:
    for name in sorted(symbols, key=len, reverse=True) if len(text) < 40 else ():
        if text == name:
            return [symbols[name]]
        if text.startswith(name) and (rest := _split(text[len(name) :].removeprefix("_"), symbols)):
            return [symbols[name], *rest]
    return None


def read_variables(texts: Sequence[str], vocabulary: Vocabulary) -> dict[str, Node | tuple[Node, ...]]:
    """Make a symbol for each variable, or a tuple of them for a vector."""
    if not texts:
        raise ProblemError('a pde needs them, as in variables = ["x", "y"] or ["x", "t"]', field="variables")
    graph, symbols = vocabulary.graph, dict[str, Node | tuple[Node, ...]]()
    for name, length in (reading.variable(text, vocabulary) for text in texts):
        if name in symbols or (name == TIME and length):
            raise ProblemError(f"'{name}' is listed twice" if name in symbols else "t is the time", field="variables")
        symbols[name] = tuple(graph.symbols(name, length)) if length else graph.symbol(name)
    count = sum(len(group) if isinstance(group, tuple) else 1 for name, group in symbols.items() if name != TIME)
    if not 1 <= count <= limits.DIMENSIONS:
        message = f"there are {count:,} besides the time t; the limit is 1 to {limits.DIMENSIONS}"
        raise ProblemError(message, field="variables")
    return symbols


def find_unknown(equation: Statement, symbols: dict[str, Node | tuple[Node, ...]], vocabulary: Vocabulary) -> str:
    """Return the undeclared name that is differentiated most often."""
    texts = [equation.left, equation.right, *(declared.body for declared in vocabulary.declarations.values())]
    free = {name.text for text in texts for name in free_names(text)} - {*vocabulary.declarations, *symbols}
    votes: Counter[str] = Counter()
    for node in (node for text in texts for node in text.walk()):
        if node.form == "name" and node.text in free:
            base, _, subscript = node.text.partition("_")
            votes.update([base] if _split(subscript, symbols) else [base[1:]] if base[:1] == "Δ" else [])
        elif node.form == "derivative" or (node.form == "call" and node.parts[0].text in (*_OPERATORS, "diff")):
            inside = free_names(node.parts[node.form == "call"])
            votes.update(name.text for name in inside if name.text in free - _BUILT_IN and "_" not in name.text)
    names = [name for name, _ in votes.most_common() if name and name not in vocabulary.declarations]
    if not names:
        raise equation.span.error(
            f"no unknown is differentiated by {', '.join(symbols)} here; write it as in laplacian(u) = -1 or u_t = u_xx"
        )
    return names[0]


class PdeExpander(VectorExpander):
    """Expands partial derivatives. Where the variables are `free`, a bare `u` is meant at them; estimates call it."""

    def __init__(self, space: SpaceTime, free: Scope) -> None:
        super().__init__(space.vocabulary, free)
        self._space = space
        self._has_variables = free is space.symbols

    def _name(self, syntax: Syntax, scope: Scope) -> Value:
        space, name = self._space, syntax.text
        if self._is_shadowed(name, scope):
            return super()._name(syntax, scope)
        if name == f"Δ{space.unknown}":
            return self._operator("laplacian", self._unknown([], self._here(scope, syntax.span)), scope, syntax.span)
        if (by := space.subscripts(name)) is None:
            return super()._name(syntax, scope)
        if not self._has_variables:
            example = ", ".join("0.5" for _ in space.symbols)
            raise syntax.span.error(f"say where '{name}' is meant, as in {name}({example})")
        return self._unknown(by, self._here(scope, syntax.span))

    def _is_shadowed(self, name: str, scope: Scope) -> bool:
        return name in scope or name in self.free or name in self.vocabulary.declarations

    def _here(self, scope: Scope, span: Span) -> tuple[Node, ...]:
        is_rebound = any(scope.get(name, group) != group for name, group in self._space.symbols.items())
        if is_rebound or not self._has_variables:
            raise span.error("this needs the variables themselves, and here they stand for something else")
        return self._space.coordinates

    def _unknown(self, by: Sequence[Node | tuple[Node, ...]], point: tuple[Node, ...]) -> Value:
        """A vector among the subscripts makes a vector of derivatives."""
        for at, variable in enumerate(by):
            if isinstance(variable, tuple):
                self.vocabulary.terms += len(variable)
                return tuple(self._unknown([*by[:at], symbol, *by[at + 1 :]], point) for symbol in variable)
        places = tuple(sorted(self._space.coordinates.index(symbol) for symbol in by))
        return self.graph.opaque("unknown", point, (self._space.unknown, places))

    def _call(self, syntax: Syntax, scope: Scope) -> Value:
        (target, *parts), span = syntax.parts, syntax.span
        if target.form == "derivative" and target.head().text == self._space.unknown:
            atom = PdeExpander(self._space, self._space.symbols).scalar(target, {})
            return self.graph.opaque("unknown", self._point(parts, scope, span), atom.label)
        name = target.parts[0] if target.form == "index" and len(target.parts) == 2 else target
        if name.form != "name" or self._is_shadowed(name.text, scope):
            return super()._call(syntax, scope)
        if (by := self._space.subscripts(name.text)) is not None:
            value = self._unknown(by, self._point(parts, scope, span))
            if name is target:
                return value
            index = self.whole_number(target.parts[1], scope)
            if not (isinstance(value, tuple) and 1 <= index <= len(value)):
                raise target.span.error(f"'{name.text}' has no item {index}")
            return value[index - 1]
        if name is target and name.text in _OPERATORS:
            if len(parts) != 1:
                raise span.error(f"this should read {name.text}(u)")
            return self._operator(name.text, self.expand(parts[0], scope), scope, span)
        if name is target and name.text == "diff" and len(parts) > 1:
            return self._diff(syntax, scope)
        return super()._call(syntax, scope)

    def _point(self, parts: Sequence[Syntax], scope: Scope, span: Span) -> tuple[Node, ...]:
        space = self._space
        lengths = [len(group) if isinstance(group, tuple) else 1 for group in space.symbols.values()]
        point = self.coordinates(parts, lengths, scope)
        if len(point) != len(space.coordinates):
            wanted = f"{counted(len(space.coordinates), 'coordinate')} ({', '.join(space.symbols)})"
            raise span.error(f"{space.unknown} takes {wanted}, not {len(point)}")
        return point

    def _operator(self, name: str, value: Value, scope: Scope, span: Span) -> Value:
        x = self._space.x
        self._here(scope, span)
        if name != "div":
            slopes = tuple(differentiated(self.as_scalar(value, span), symbol, span) for symbol in x)
            return slopes if name == "grad" else self._operator("div", slopes, scope, span)
        if not isinstance(value, tuple) or len(value) != len(x):
            raise span.error(f"div needs a vector of {counted(len(x), 'item')}, such as k*grad(u)")
        pairs = zip(value, x, strict=True)
        slopes = tuple(differentiated(self.as_scalar(item, span), symbol, span) for item, symbol in pairs)
        return self.graph.fold("add", slopes)

    def _diff(self, syntax: Syntax, scope: Scope) -> Value:
        """Expand diff(u, x[i]), diff(u, x, 2) and diff(u, x, y)."""
        _, body, *names = syntax.parts
        first, variable = names[0].text, names[0].head().text
        if not self._has_variables or variable not in self._space.symbols or variable in scope:
            if first not in self.free and find([self.scalar(body, scope)], "unknown") and first not in scope:
                raise names[0].span.error("a pde has no sensitivities to parameters; for a slope, write u_x(...)")
            return super()._call(syntax, scope)
        by = [self.scalar(name, scope) for name in names]
        if len(by) == 2 and by[1].value in (1, 2, 3, 4):
            by = by[:1] * int(by[1].value)
        result = self.scalar(body, scope)
        for symbol in by:
            if symbol not in self._here(scope, syntax.span):
                raise syntax.span.error("this should read diff(u, x), diff(u, x, 2) or diff(u, x, y)")
            result = differentiated(result, symbol, syntax.span)
        return result

    def _derivative(self, syntax: Syntax, scope: Scope) -> Value:
        """Expand du/dx, or a prime where there is one variable."""
        space, head = self._space, syntax.head()
        if not syntax.text and head.text != space.unknown:
            return super()._derivative(syntax, scope)
        symbol = space.symbols[syntax.text] if syntax.text else space.coordinates[0]
        if not (isinstance(symbol, Node) and self._has_variables and (syntax.text or len(space.coordinates) == 1)):
            raise syntax.span.error(
                f"name the variable of this derivative, as in {space.unknown}_{next(iter(space.symbols))}"
            )
        self._here(scope, syntax.span)
        return differentiated(self.scalar(syntax.parts[0], scope), symbol, syntax.span)
