"""Finds the unknown of an integral equation and its variables, and expands texts in which it is called."""

from collections.abc import Sequence
from dataclasses import dataclass

from rmcserve._graph.nodes import Node, find
from rmcserve._language import builtins
from rmcserve._language.declarations import free_names
from rmcserve._language.expander import Vocabulary
from rmcserve._language.forms import FORMS
from rmcserve._language.syntax import Statement, Syntax
from rmcserve._language.values import Scope, Value
from rmcserve._language.vectors import VectorExpander
from rmcserve._models import reading
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, counted, suggestion

_BUILT_IN = {*builtins.FUNCTIONS, *FORMS, *builtins.DISTRIBUTIONS}


@dataclass(frozen=True)
class UnknownSignature:
    """The unknown function's name and arguments, as the equation calls it outside its integrals."""

    name: str
    arguments: dict[str, int]
    """The length of each argument that is a vector, or else 0."""
    vectors: dict[str, int]
    """The lengths of all the vectors in `variables`."""

    @property
    def dimensions(self) -> int:
        """The number of coordinates of all arguments together."""
        return sum(max(length, 1) for length in self.arguments.values())


def read_signature(equation: Statement, variables: Sequence[str], vocabulary: Vocabulary) -> UnknownSignature:
    """Find the unknown: it is the undeclared function that the equation calls most often."""
    declared, vectors = vocabulary.declarations, dict(reading.variable(text, vocabulary) for text in variables)
    for node in equation.walk():
        if node.form == "derivative" and node.head().text not in declared:
            raise node.span.error(
                "a derivative of the unknown makes an integro-differential equation, which is not solved"
            )
    sides, definitions = (equation.left, equation.right), [each for each in declared.values() if not each.is_parameter]
    texts = [*((side, ()) for side in sides), *((each.body, each.arguments) for each in definitions)]
    calls = [(call, bound) for text, bound in texts for call in text.walk() if call.form == "call"]
    names = [call.parts[0] for call, bound in calls if call.parts[0].form == "name" and call.parts[0].text not in bound]
    names = [name for name in names if name.text not in declared and name.text not in vectors]
    unknowns = [name for name in names if name.text not in _BUILT_IN]
    # An unknown may bear the name of a distribution, as gamma(x) does.
    unknowns = unknowns or [name for name in names if name.text in builtins.DISTRIBUTIONS]
    if not unknowns:
        raise equation.span.error(
            "there is no unknown function here; write it as in f(x) = 1 + integral(f(y), y, 0, x)"
        )
    free = {name for side in sides for name in free_names(side) if name.text not in declared}
    outer_calls = (call for side in sides for call in side.walk(skip=("integral",)) if call.form == "call")
    outside = [call for call in outer_calls if call.parts[0] in unknowns and free.issuperset(call.parts[1:])]
    mentions = [each.text for each in [*unknowns, *(call.parts[0] for call in outside)]]
    name = max(mentions, key=mentions.count)
    for other in (other for other in unknowns if other.text != name):
        hint = suggestion(other.text, [*declared, *_BUILT_IN, name])
        hint = hint or f"; the unknown is {name}, and there can be only one"
        raise other.span.error(f"unknown function '{other.text}'{hint}")
    plain = [[part.text for part in call.parts[1:]] for call in outside]
    arguments = next((words for words in plain if len(set(words)) == len(words)), None)
    if arguments is None:
        raise first_kind(name, equation.span)
    signature = UnknownSignature(name, {text: vectors.get(text, 0) for text in arguments}, vectors)
    if signature.dimensions > limits.DIMENSIONS:
        raise equation.span.error(f"{name} has more coordinates than the limit of {limits.DIMENSIONS}")
    return signature


def first_kind(name: str, span: Span) -> ProblemError:
    """Return the refusal of an equation of the first kind."""
    return span.error(
        f"{name}(x) does not stand outside an integral, so this equation is of the first kind and ill-posed;"
        " only the second kind is solved"
    )


class IntegralEquationExpander(VectorExpander):
    """Expands a call of the unknown to a node `unknown`, with all its coordinates as arguments."""

    def __init__(self, vocabulary: Vocabulary, signature: UnknownSignature, free: Scope) -> None:
        super().__init__(vocabulary, free)
        self._signature = signature
        self.points: set[tuple[Node, ...]] = set()
        """The points at which the texts so far call the unknown, even in terms that a parameter of 0 removes."""

    def _name(self, syntax: Syntax, scope: Scope) -> Value:
        if syntax.text == self._signature.name and syntax.text not in scope:
            raise syntax.span.error(f"here {syntax.text} needs its arguments; it cannot be differentiated or indexed")
        return super()._name(syntax, scope)

    def _call(self, syntax: Syntax, scope: Scope) -> Value:
        target, *parts = syntax.parts
        if target.form != "name" or target.text in scope:
            return super()._call(syntax, scope)
        if target.text == self._signature.name:
            return self._unknown(parts, scope, syntax.span)
        built_in = "" if self.is_users(target.text, scope) else target.text
        if built_in == "diff" and parts and find(self.vector(parts[0], scope), "unknown", "integral", "expectation"):
            raise syntax.span.error(
                "the unknown, an integral or a mean cannot be differentiated here, so there are no sensitivities"
            )
        if built_in == "integral" and len(parts) == 4 and parts[1].form == "name":
            return self._integral(parts, scope, syntax.span)
        return super()._call(syntax, scope)

    def _unknown(self, parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
        signature = self._signature
        point = self.coordinates(parts, [max(length, 1) for length in signature.arguments.values()], scope)
        if len(point) != signature.dimensions:
            raise span.error(f"{signature.name} takes {counted(signature.dimensions, 'coordinate')}, not {len(point)}")
        self.points.add(point)
        return self.graph.opaque("unknown", point, (signature.name, 0))

    def _integral(self, parts: Sequence[Syntax], scope: Scope, span: Span) -> Node:
        """Over a vector, this is an integral for each of its items."""
        body, name, limits = parts[0], parts[1].text, [self.vector(part, scope) for part in parts[2:]]
        declared_length = self._signature.vectors.get(name) or self._length_as_argument(body, name)
        length = declared_length or max(map(len, limits))
        if any(len(limit) not in (1, length) for limit in limits):
            raise span.error(f"the limits must be numbers, or vectors of {length} items")
        symbols = self.graph.symbols(name, length)
        node = self.scalar(body, {**scope, name: tuple(symbols) if declared_length or length > 1 else symbols[0]})
        for at, symbol in enumerate(symbols):
            node = self.graph.opaque("integral", (node, symbol, *(limit[at % len(limit)] for limit in limits)))
            self.graph.origins.setdefault(node, span)
        return node

    def _length_as_argument(self, body: Syntax, name: str) -> int:
        """Return the length of the unknown's vector argument for which the body passes this name, or else 0."""
        signature = self._signature
        calls = (call.parts for call in body.walk() if call.form == "call" and call.parts[0].text == signature.name)
        pairs = (pair for parts in calls for pair in zip(parts[1:], signature.arguments.values(), strict=False))
        return max((length for part, length in pairs if part.form == "name" and part.text == name), default=0)
