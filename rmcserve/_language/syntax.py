"""The syntax tree: what was typed, and where."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

from rmcserve._problem.errors import Span

SyntaxForm = Literal["number", "input", "name", "call", "index", "list", "derivative", "prefix", "chain", "given"]


@dataclass(frozen=True, slots=True, eq=False)
class Syntax:
    """One node of the syntax tree, whose `form` says what its text and parts mean.

    form        text            parts
    number      its digits
    name        the name
    call, index                 the target, then the arguments
    list                        the items
    derivative  the variable    the operand; a prime has no variable
    prefix      -, + or not     the operand
    chain                       operands of one precedence, with `signs` between them
    given                       the conditions after the bar in E[G | X = x], which end an index's parts
    """

    form: SyntaxForm
    span: Span
    text: str = ""
    parts: tuple["Syntax", ...] = ()
    signs: tuple[str, ...] = ()

    def walk(self, skip: Collection[str] = ()) -> Iterator["Syntax"]:
        """Yield every node, but not the insides of calls to the names in `skip`."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            if node.form != "call" or node.parts[0].text not in skip:
                stack.extend(reversed(node.parts))

    def bound_name(self) -> str:
        """Return the name that a sum, an integral or a derivative binds, and refuse anything else in its place."""
        if self.form != "name":
            raise self.span.error("a plain name is needed here")
        return self.text

    def head(self) -> "Syntax":
        """Return the name under all primes, indices and calls: the `y` of `y[i]'(t)`."""
        node = self
        while node.form in ("call", "index", "derivative"):
            node = node.parts[0]
        return node


@dataclass(frozen=True, slots=True)
class Loop:
    """A clause `for name in first..last`."""

    name: str
    first: Syntax
    last: Syntax


@dataclass(frozen=True, slots=True)
class Statement:
    """An equation, with the loops that repeat it."""

    left: Syntax
    right: Syntax
    loops: tuple[Loop, ...]
    span: Span

    def walk(self) -> Iterator[Syntax]:
        """Yield every node of both sides."""
        yield from self.left.walk()
        yield from self.right.walk()
