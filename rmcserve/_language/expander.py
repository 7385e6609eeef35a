"""Turns syntax into graph nodes: looks names up, and writes out definitions, indices and `for`."""

import copy
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Graph, Node, substitute, topological
from rmcserve._graph.parameters import is_finite_constant
from rmcserve._language import builtins
from rmcserve._language.declarations import BINDERS, Declaration, too_large
from rmcserve._language.forms import FORMS, differentiated, distribution, is_distribution
from rmcserve._language.hints import textbook_hint
from rmcserve._language.parser import COMPARISONS
from rmcserve._language.statistics import statistic
from rmcserve._language.syntax import Loop, Statement, Syntax
from rmcserve._language.values import Function, Scope, Unknown, Value
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, counted, suggestion

_LONGEST_UNBALANCED_CHAIN = 8


class GridValueNeeded(Exception):
    """An index or the limit of a sum depends on this grid symbol, so its values must be taken in turn."""

    def __init__(self, symbol: Node) -> None:
        self.symbol = symbol


class SweepNeeded(Exception):
    """A grid name stands outside the estimates, so each of its values makes a problem of its own."""

    def __init__(self, name: str, vocabulary: "Vocabulary") -> None:
        self.name, self.vocabulary = name, vocabulary


@dataclass
class Vocabulary:
    """Holds what all texts of one problem share: its names, its graph, and the count of the work done."""

    declarations: Mapping[str, Declaration]
    variables: Sequence[str]
    has_derivatives: bool = False
    """If this is set, dy/dt is a derivative, and not a quotient."""
    has_paths: bool = False
    has_densities: bool = False
    graph: Graph = field(default_factory=Graph)
    bumps: dict[str, Node] = field(default_factory=dict)
    """A bump is a symbol that stands for 0, and is added to a name that some estimate is differentiated by."""
    unknowns: dict[str, int] = field(default_factory=dict)
    """This gives each unknown's number of components if it is a vector, and otherwise 0."""
    grid_symbols: dict[str, Node] = field(default_factory=dict)
    parsed: dict[Span, Syntax] = field(default_factory=dict)
    """The estimates' syntax, which several steps of reading look at."""
    grid_axes: dict[str, Array] = field(default_factory=dict)
    processes: dict[Hashable, dict[Span, str]] = field(default_factory=dict)
    """Each range and rate of a Poisson process maps to its sums, and the name of the points in each."""
    used: set[str] = field(default_factory=set)
    constants: set[str] = field(default_factory=set)
    """The names that were read as built-in constants, such as e."""
    terms: int = 0
    depth: int = 0
    repeats: int = 1
    """The enclosing loops will expand the current text this many times."""

    def at_nominal(self, node: Node) -> Node:
        """Set every bump in the node to zero."""
        return substitute([node], dict.fromkeys(self.bumps.values(), self.graph.zero))[0]


class Expander:
    """Expands texts in which the `free` names have a meaning: the variable in equations, a grid in estimates.

    `point` is where an unknown is evaluated if the text does not say, as in `y' = y`.
    """

    def __init__(self, vocabulary: Vocabulary, free: Scope, point: Node | None = None) -> None:
        self.vocabulary, self.free, self.point = vocabulary, free, point
        self.graph = vocabulary.graph
        self.owner: tuple[str, int] | None = None
        """This names the parameter, and its item, whose text is being expanded."""
        self._expanded: dict[tuple[Declaration, tuple[Value, ...]], Value] = {}

    def rebinding(self, name: str, value: Node) -> "Expander":
        """Return an expander in which the free `name` stands for `value`."""
        other = copy.copy(self)
        other.free, other._expanded = {**self.free, name: value}, {}
        return other

    def equalities(self, statement: Statement) -> Iterator[Node]:
        """Yield left - right, for each turn of the loops and each item of a vector."""
        size = sum(1 for _ in statement.walk())
        for scope in self._turns(statement.loops, {}, size):
            left, right = (self.vector(side, scope) for side in (statement.left, statement.right))
            if len(left) != len(right) and 1 not in (len(left), len(right)):
                raise statement.span.error(f"the left side has {len(left)} items and the right side {len(right)}")
            yield from (left[at % len(left)] - right[at % len(right)] for at in range(max(len(left), len(right))))

    def measure_unknowns(self, equations: Sequence[Statement]) -> None:
        """Note the length of each indexed unknown, from the left sides, so that `y` can stand for all of it."""
        unknowns = self.vocabulary.unknowns
        for equation in equations:
            for node in equation.left.walk(skip=(*BINDERS, "if")):
                if node.form != "index" or len(node.parts) != 2 or node.head().text not in unknowns:
                    continue
                for scope in self._turns(equation.loops, {}, sum(1 for _ in equation.walk())):
                    name, index = node.head().text, self.whole_number(node.parts[1], scope)
                    unknowns[name] = max(unknowns[name], min(index, limits.STATES + 1))

    def _turns(self, loops: Sequence[Loop], scope: Scope, size: int) -> Iterator[Scope]:
        if not loops:
            yield scope
            return
        if len(loops) > limits.NESTING:
            raise loops[0].first.span.error(f"nested deeper than the limit of {limits.NESTING} levels")
        for index in self.count(loops[0].first, loops[0].last, scope, size):
            yield from self._turns(loops[1:], {**scope, loops[0].name: index}, size)

    def count(self, first: Syntax, last: Syntax, scope: Scope, size: int) -> Iterator[Node]:
        """Yield the indices from `first` to `last`, for a text of `size` terms. Too much work is refused up front."""
        indices = range(self.whole_number(first, scope), self.whole_number(last, scope) + 1)
        outer = self.vocabulary.repeats
        repeats = outer * max(indices.stop - indices.start, 1)
        if repeats * size > limits.EXPANDED_TERMS:
            raise too_large(first.span.to(last.span))
        for index in indices:
            self.vocabulary.repeats = repeats
            yield self.graph.constant(index)
        self.vocabulary.repeats = outer

    def whole_number(self, syntax: Syntax, scope: Scope) -> int:
        """Expand a text that must be a constant integer."""
        if not (value := self.constant(syntax, scope, "an index or a count")).is_integer():
            raise syntax.span.error(f"an index or a count must be a whole number, not {value!r}")
        return int(value)

    def constant(self, syntax: Syntax, scope: Scope, what: str) -> float:
        """Expand a text that must be a constant. An error calls it `what`."""
        node = self.scalar(syntax, scope)
        if node.value is None:
            self.count_grid_names(node)
            raise syntax.span.error(f"{what} must be a constant")
        return node.value

    def count_grid_names(self, node: Node) -> None:
        """Raise `GridValueNeeded` if the node depends on a grid name, so that its values are taken in turn."""
        for symbol in topological([node]):
            if symbol in self.vocabulary.grid_symbols.values():
                raise GridValueNeeded(symbol)

    def scalar(self, syntax: Syntax, scope: Scope) -> Node:
        """Expand a text that must stand for one number."""
        return self.as_scalar(self.expand(syntax, scope), syntax.span)

    def vector(self, syntax: Syntax, scope: Scope) -> list[Node]:
        """Expand a text that stands for a list of numbers. One number is a list of one."""
        return self._items(self._operand(syntax, scope), syntax.span)

    def _operand(self, syntax: Syntax, scope: Scope) -> Value:
        value = self.expand(syntax, scope)
        if isinstance(value, Unknown) and self.point is not None:
            return self._evaluated(value, value.point or self.point, syntax.span)
        return value

    def _items(self, value: Value, span: Span) -> list[Node]:
        return [self.as_scalar(item, span) for item in (value if isinstance(value, tuple) else [value])]

    def as_scalar(self, value: Value, span: Span) -> Node:
        """Turn a value into one node, or say what the text at `span` lacks."""
        if isinstance(value, Unknown):
            if self.point is None:
                raise span.error(f"say where '{span}' is meant, as in {span}(1)")
            return self.as_scalar(self._evaluated(value, value.point or self.point, span), span)
        if isinstance(value, Function):
            raise span.error(f"'{span}' is a function; give its argument, as in {span}(x)")
        if isinstance(value, tuple):
            raise span.error(f"'{span}' is a list, and one number is needed here; use an index or dot(...)")
        return value

    def expand(self, syntax: Syntax, scope: Scope) -> Value:
        """Expand any syntax, by the method that is named after its form, within the limits on size and depth."""
        vocabulary = self.vocabulary
        vocabulary.terms += 1
        if vocabulary.terms > limits.EXPANDED_TERMS or self.graph.size > 2 * limits.EXPANDED_TERMS:
            raise too_large(syntax.span)
        if vocabulary.depth >= limits.NESTING:
            raise syntax.span.error(f"nested deeper than the limit of {limits.NESTING} levels")
        vocabulary.depth += 1
        try:
            value: Value = getattr(self, f"_{syntax.form}")(syntax, scope)
        finally:
            vocabulary.depth -= 1
        return self.graph.typed(value, syntax.span) if isinstance(value, Node) else value

    def checked(self, result: Node, operands: Sequence[Node], span: Span) -> Node:
        """Refuse a constant that is undefined, or infinite although its operands are not."""
        if not result.is_constant or is_finite_constant(result):
            return result
        if math.isnan(result.value or 0):
            raise span.error(f"{span} is undefined")
        if all(operand.value is not None and math.isfinite(operand.value) for operand in operands):
            raise span.error(f"{span} is infinite")
        return result

    def _number(self, syntax: Syntax, scope: Scope) -> Node:
        return self.graph.constant(float(syntax.text))

    def _input(self, syntax: Syntax, scope: Scope) -> Node:
        return self.graph.input(syntax.span.field, float(syntax.text))

    def _list(self, syntax: Syntax, scope: Scope) -> Value:
        return tuple([self.expand(part, scope) for part in syntax.parts])

    def _given(self, syntax: Syntax, scope: Scope) -> Value:
        raise syntax.span.error("conditions belong in E[...], P[...], Var[...] or Cov[...]")

    def _prefix(self, syntax: Syntax, scope: Scope) -> Value:
        operand = self.scalar(syntax.parts[0], scope)
        return operand.apply("select", 0, 1) if syntax.text == "not" else -operand if syntax.text == "-" else operand

    def _chain(self, syntax: Syntax, scope: Scope) -> Value:
        first, *rest = syntax.parts
        sign = syntax.signs[0]
        if sign in COMPARISONS:
            pairs = pairwise([self.scalar(part, scope) for part in syntax.parts])
            holds = (builtins.OPERATORS[sign](*pair) for sign, pair in zip(syntax.signs, pairs, strict=True))
            return self.graph.fold("mul", holds)
        result = self.scalar(first, scope)
        if sign in "+-" and len(rest) > _LONGEST_UNBALANCED_CHAIN:
            terms = [self.scalar(part, scope) for part in rest]
            signed = (-term if sign == "-" else term for sign, term in zip(syntax.signs, terms, strict=True))
            return self.checked(self.graph.fold("add", [result, *signed]), [result, *terms], syntax.span)
        for sign, part in zip(syntax.signs, rest, strict=True):
            if sign in ("and", "or") and result.is_constant and sign == ("or" if result.value else "and"):
                return self.graph.constant(sign == "or")
            operands = [result, self.scalar(part, scope)]
            result = self.checked(builtins.OPERATORS[sign](*operands), operands, syntax.span)
            if sign == "/" and operands[1] is self.graph.zero:
                raise part.span.error("division by zero")
            self.graph.typed(result, syntax.span)
        return result

    def is_users(self, name: str, scope: Scope) -> bool:
        """Tell whether the user gave this name a meaning, which wins over a built-in one."""
        vocabulary = self.vocabulary
        return any(name in names for names in (scope, self.free, vocabulary.declarations, vocabulary.unknowns))

    def _name(self, syntax: Syntax, scope: Scope) -> Value:
        name, vocabulary = syntax.text, self.vocabulary
        if name in scope:
            return scope[name]
        vocabulary.used.add(name)
        if name in self.free:
            return self._bumped(name, self.free[name])
        local = scope.get(vocabulary.variables[0])
        point = local if isinstance(local, Node) else None
        if declaration := vocabulary.declarations.get(name):
            self._check_not_shadowed(declaration, scope, syntax.span)
            value = Function(declaration) if declaration.arguments else self.instance(declaration, ())
            return self._bumped(name, value)
        if name in vocabulary.unknowns:
            return Unknown(name, point=point)
        if name in builtins.CONSTANTS:
            vocabulary.constants.add(name)
            return self.graph.constant(builtins.CONSTANTS[name])
        if name in builtins.FUNCTIONS:
            return Function(builtins.FUNCTIONS[name])
        base, order = split_subscript(name, vocabulary.variables)
        if base in vocabulary.unknowns and not (vocabulary.has_paths and self.point is None and point is None):
            # In an SDE, the subscript of X_t is its time.
            return Unknown(base, order=0 if vocabulary.has_paths else order, point=point)
        base, _, time = name.rpartition("_")
        is_time = time.isdecimal() or time in vocabulary.variables or self.is_users(time, scope)
        if vocabulary.has_paths and base in vocabulary.unknowns and is_time:
            subscript = Syntax("number" if time.isdecimal() else "name", syntax.span, time)
            return self._evaluated(Unknown(base), self.scalar(subscript, scope), syntax.span)
        raise self._unknown_name(syntax, scope)

    def _check_not_shadowed(self, declaration: Declaration, scope: Scope, span: Span) -> None:
        """In `r = 1 + t` and `g(t) = 2*r`, the t of r could mean either, so it is not guessed."""
        vocabulary, used = self.vocabulary, declaration.reaches
        if self.point is not None and not used.isdisjoint(vocabulary.unknowns):
            used |= {vocabulary.variables[0]}
        for name in (name for name in scope if name in used and scope[name] is not self.free.get(name)):
            if name in self.free or name in vocabulary.unknowns:
                remedy = f"give it {name} as an argument"
                raise span.error(f"'{span}' uses {name}, which means something else here; {remedy}")

    def _unknown_name(self, syntax: Syntax, scope: Scope) -> ProblemError:
        name, vocabulary, error = syntax.text, self.vocabulary, syntax.span.error
        if name in vocabulary.grid_axes and name not in vocabulary.variables:
            raise SweepNeeded(name, vocabulary)
        if name in FORMS:
            return error(f"'{name}' needs its arguments: {FORMS[name].usage}")
        if name in vocabulary.grid_symbols and not vocabulary.grid_axes:
            return error(f"'{name}' is a grid name, which another axis cannot use")
        if name in vocabulary.variables:
            return error(f"'{name}' has no value here; put a number in its place, or for estimates list it in grid")
        known = [*scope, *self.free, *vocabulary.declarations, *vocabulary.unknowns]
        hint = suggestion(name, known)
        if splits := [at for at in range(1, min(len(name), 20)) if name[:at] in known and name[at:] in known]:
            hint = f"; did you mean {name[: splits[0]]}*{name[splits[0] :]}?"
        hint = hint or (suggestion(name, [*builtins.FUNCTIONS, *builtins.CONSTANTS, *FORMS]) if len(name) > 1 else "")
        is_called = syntax.span.text[syntax.span.end :].lstrip()[:1] in ("(", "[")
        if usual := textbook_hint(name, is_called, vocabulary.has_paths):
            hint = usual
        elif not hint and vocabulary.has_paths and name[:1] in ("d", "W"):
            hint = "; noises are named dW, dW1, dW[i] and so on"
        elif name in ("i", "j") and self.point is not None:
            hint = "; for an index, add 'for i in 1..n'; for a complex equation, write its real and imaginary parts"
        elif not hint and is_called:
            hint = f'; give it in definitions, as in "{name}(s) = exp(-s)"'
            hint += ", or for a unit step write heaviside(t - a)" * (name == "u")
        elif not hint and self.point is not None and len(name) <= 3:
            hint = f'; give it in parameters, or set variables = ["{name}"] if it is the independent variable'
        return error(f"unknown name '{syntax.span}'{hint}")

    def bump(self, name: str) -> Node | None:
        """Return the symbol that is added to this name's value, if some estimate is differentiated by it."""
        is_variable = self.point is not None and name in self.vocabulary.variables
        return None if is_variable else self.vocabulary.bumps.get(name)

    def _bumped(self, name: str, value: Value) -> Value:
        return value + bump if isinstance(value, Node) and (bump := self.bump(name)) else value

    def instance(self, declaration: Declaration, arguments: tuple[Value, ...]) -> Value:
        """Expand a declaration once for these arguments, so that every use of a random parameter is the same draw."""
        key = (declaration, arguments)
        if key not in self._expanded:
            value = self._body(declaration, arguments, 0)
            if (last := declaration.length) is not None:
                length = sum(1 for _ in self.count(Syntax("number", last.span, "1"), last, {}, 1))
                if not isinstance(value, tuple):
                    value = tuple(self._body(declaration, arguments, item) for item in range(length))
                elif len(value) != length:
                    raise last.span.error(f"{counted(length, 'item')} declared, but {len(value)} given")
            self._expanded[key] = value
        return self._expanded[key]

    def _body(self, declaration: Declaration, arguments: tuple[Value, ...], item: int) -> Value:
        outer, self.owner = self.owner, (declaration.name, item) if declaration.is_parameter else None
        try:
            return self.expand(declaration.body, dict(zip(declaration.arguments, arguments, strict=True)))
        finally:
            self.owner = outer

    def _is_indexable(self, target: Syntax, scope: Scope) -> bool:
        """A state called E has no components, so E[...] still means the expectation."""
        if not self.is_users(target.text, scope):
            return False
        value = self.expand(target, scope)
        if isinstance(value, Unknown):
            return self.point is not None or self.vocabulary.unknowns[value.name] > 0
        return isinstance(value, tuple)

    def _index(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        if target.form == "name" and target.text in builtins.STATISTICS and not self._is_indexable(target, scope):
            return statistic(self, target.text, parts, scope, syntax.span)
        value = self.expand(target, scope)
        for part in parts:
            index = self.whole_number(part, scope)
            if index < 1:
                raise part.span.error(f"this index is {index}, and indices start at 1")
            if isinstance(value, Unknown):
                value = replace(value, indices=(*value.indices, index))
            elif not isinstance(value, tuple):
                raise part.span.error(f"'{target.span}' has nothing to index here")
            elif index > len(value):
                raise part.span.error(f"this index is {index}, and '{target.span}' has {counted(len(value), 'item')}")
            else:
                value = value[index - 1]
        return value

    def _derivative(self, syntax: Syntax, scope: Scope) -> Value:
        value = self.expand(syntax.parts[0], scope)
        if self.vocabulary.has_paths and not isinstance(value, Function):
            raise syntax.span.error("a path has no derivative; write dX = a*dt + b*dW")
        if isinstance(value, Unknown) or (isinstance(value, Function) and value.arity == 1):
            return replace(value, order=value.order + 1)
        variable = self.vocabulary.variables[0]
        if isinstance(local := scope.get(variable), Node):
            symbol = self.graph.symbol(variable)
            slope = differentiated(self.scalar(syntax.parts[0], {**scope, variable: symbol}), symbol, syntax.span)
            return substitute([slope], {symbol: local})[0]
        if self.point is None:
            raise syntax.span.error("here a derivative belongs on the unknown's name, as in y'(0)")
        return self.differentiated(self.as_scalar(value, syntax.parts[0].span), self.point, syntax.span)

    def differentiated(self, node: Node, symbol: Node, span: Span) -> Node:
        """Differentiate by a variable. A kind with derivatives of its own overrides this."""
        return differentiated(node, symbol, span)

    def _call(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        if target.form == "name" and not self.is_users(target.text, scope):
            if form := FORMS.get(self._form_meant(target.text, parts, scope)):
                if len(parts) not in form.arities:
                    raise syntax.span.error(f"this should read {form.usage}")
                return form.expand(self, parts, scope, syntax.span)
            if is_distribution(target.text):
                return distribution(self, target.text.lower(), parts, scope, syntax.span)
            if target.text in builtins.STATISTICS:
                return statistic(self, target.text, parts, scope, syntax.span)
        callee = self.expand(target, scope)
        if not isinstance(callee, Unknown | Function):
            raise target.span.error(f"'{target.span}' is not a function; to multiply, write {target.span}*(...)")
        arity = callee.arity if isinstance(callee, Function) else len(self.vocabulary.variables)
        if arity not in (None, len(parts)):
            raise syntax.span.error(f"'{target.span}' takes {counted(arity or 0, 'argument')}, not {len(parts)}")
        if isinstance(callee, Unknown):
            return self._evaluated(callee, self.scalar(parts[0], scope), syntax.span)
        if callee.order == 0 and isinstance(callee.rule, Declaration):
            return self.instance(callee.rule, tuple([self.expand(part, scope) for part in parts]))
        # Only min and max take any number of arguments, and so also the items of one list.
        is_whole = arity is None and len(parts) == 1
        operands = self.vector(parts[0], scope) if is_whole else [self.scalar(part, scope) for part in parts]
        return self.checked(self._applied(callee, operands, syntax.span), operands, syntax.span)

    def _form_meant(self, name: str, parts: Sequence[Syntax], scope: Scope) -> str:
        """gamma(x) outside a parameter is the function, and max(X(t), t, 0, 1) the maximum if t has no value."""
        if name in ("gamma", "Gamma") and len(parts) == 1 and self.owner is None:
            return "Γ"
        is_range = len(parts) == 4 and parts[1].form == "name" and not self.is_users(parts[1].text, scope)
        if name in ("max", "min") and is_range and parts[1].text not in builtins.CONSTANTS:
            return f"{name}imum" if self.vocabulary.has_paths else name
        return name

    def _applied(self, function: Function, operands: list[Node], span: Span) -> Node:
        rule = function.rule
        arguments = [self.graph.symbol("argument")] if function.order else operands
        value = self.instance(rule, tuple(arguments)) if isinstance(rule, Declaration) else rule.build(*arguments)
        result = self.as_scalar(value, span)
        for _ in range(function.order):
            result = differentiated(result, arguments[0], span)
        return substitute([result], {arguments[0]: operands[0]})[0] if function.order else result

    def _evaluated(self, unknown: Unknown, point: Node, span: Span) -> Value:
        if not unknown.indices and (length := self.vocabulary.unknowns[unknown.name]):
            return tuple(self._evaluated(replace(unknown, indices=(at + 1,)), point, span) for at in range(length))
        return self.graph.typed(self.graph.opaque("unknown", (point,), (unknown.component, unknown.order)), span)


def split_subscript(name: str, variables: Sequence[str]) -> tuple[str, int]:
    """Split `y_tt` into ("y", 2). A name that is no such derivative gives (name, 0)."""
    base, _, subscript = name.rpartition("_")
    order = subscript.count(variables[0])
    return (base, order) if base and order and subscript == variables[0] * order else (name, 0)
