"""The names that a problem declares: its parameters and definitions, parsed and checked for cycles."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from rmcserve._graph.parameters import Varied
from rmcserve._language.parser import parse_expression, parse_statement
from rmcserve._language.syntax import Syntax
from rmcserve._language.tokens import is_name, plain_name
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, shorten

BINDERS = ("sum", "product", "integral", "maximum", "minimum", "poisson_sum")
"""These calls bind the name that is their second argument."""


@dataclass(frozen=True, eq=False)
class Declaration:
    """A parameter, or a definition with or without arguments."""

    name: str
    arguments: tuple[str, ...]
    body: Syntax
    span: Span
    is_parameter: bool
    length: Syntax | None = None
    """This is the n of a parameter declared as `name[1..n]`."""
    reaches: frozenset[str] = frozenset()
    """These are the undeclared names in its text, and in the definitions that it uses."""


def free_names(syntax: Syntax, bound: Collection[str] = ()) -> Iterator[Syntax]:
    """Yield each use of a name that no sum, integral or the like binds, and that is not among the `bound`."""
    stack = [(syntax, frozenset(bound))]
    while stack:
        node, names = stack.pop()
        if node.form == "name" and node.text not in names:
            yield node
        elif node.form == "call" and node.parts[0].text in BINDERS and len(node.parts) in (5, 6):
            _, body, name, low, high, *rate = node.parts
            stack += [*((part, names | {name.text}) for part in (body, *rate)), (low, names), (high, names)]
        else:
            stack += [(part, names) for part in reversed(node.parts)]


def checked_name(name: str, field: str) -> str:
    """Return a key of the document as a name in its plain spelling, or refuse it."""
    if not is_name(name.strip()):
        raise ProblemError(f"'{shorten(name)}' is not a name: use letters, digits and _", field=field)
    return plain_name(name.strip())


def literal(value: Any, field: str) -> Syntax:
    """Return the syntax of a number, a text or a nested list of them, from the problem's document."""
    if isinstance(value, str):
        return parse_expression(Span.whole(field, value))
    if isinstance(value, list):
        items = tuple(literal(item, f"{field}[{at}]") for at, item in enumerate(value))
        return Syntax("list", Span.whole(field, "[...]"), parts=items)
    return Syntax("input" if isinstance(value, Varied) else "number", Span.whole(field, repr(value)), repr(value))


def declare(
    parameters: Mapping[str, Any], definitions: Sequence[str], variables: Collection[str]
) -> dict[str, Declaration]:
    """Parse all declarations, and order them so that each comes after those that it uses."""
    declared: dict[str, Declaration] = {}
    given = [_parameter(key, value) for key, value in parameters.items()]
    given += [_definition(Span.whole(f"definitions[{at}]", text), variables) for at, text in enumerate(definitions)]
    for declaration in given:
        if earlier := declared.get(declaration.name):
            raise declaration.span.error(f"'{declaration.name}' is also declared in {earlier.span.field}")
        declared[declaration.name] = declaration

    def used_by(user: Declaration) -> list[str]:
        names = [*free_names(user.body, user.arguments), *(free_names(user.length) if user.length else ())]
        return [name.text for name in names if name.text in declared]

    uses = {name: used_by(declaration) for name, declaration in declared.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = shorten(" -> ".join(cycle), 200)
        raise declared[cycle[0]].span.error(f"'{cycle[0]}' is recursive ({path}), which is not allowed") from None

    sizes: dict[str, int] = {}
    for name in order:
        current, calls = declared[name], (sizes[used] for used in uses[name] if declared[used].arguments)
        sizes[name] = sum(1 for _ in current.body.walk()) + sum(calls)
        if sizes[name] > limits.EXPANDED_TERMS:
            raise too_large(current.span)
        inner = (declared[used].reaches for used in uses[name] if not declared[used].is_parameter)
        free = (used.text for used in free_names(current.body, current.arguments) if used.text not in declared)
        declared[name] = replace(current, reaches=frozenset(free).union(*inner))
    return {name: declared[name] for name in order}


def too_large(span: Span) -> ProblemError:
    """Make the error for a problem that expands to too many terms."""
    return span.error(f"written out, the problem would pass the limit of {limits.EXPANDED_TERMS:,} terms")


def _parameter(key: str, value: Any) -> Declaration:
    field = f"parameters.{shorten(key)}"
    family = re.fullmatch(r"([^\[]*)\[\s*1\s*\.\.(.*)\]\s*", key)
    length = parse_expression(Span.whole(field, family[2])) if family else None
    body = literal(value, field)
    name = checked_name(family[1] if family else key, field)
    return Declaration(name, (), body, body.span, is_parameter=True, length=length)


def _definition(source: Span, variables: Collection[str]) -> Declaration:
    statement = parse_statement(source, variables)
    head = statement.left.parts if statement.left.form == "call" else (statement.left,)
    names = [part.text for part in head]
    if statement.loops or any(part.form != "name" for part in head) or len(set(names)) < len(names):
        raise statement.left.span.error("a definition reads g(s) = ... or c = ..., with distinct plain names")
    return Declaration(names[0], tuple(names[1:]), statement.right, source, is_parameter=False)
