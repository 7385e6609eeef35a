"""Defines what a piece of syntax can stand for, besides a single expression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from rmcserve._graph.nodes import Node
from rmcserve._language.builtins import Builtin
from rmcserve._language.declarations import Declaration


@dataclass(frozen=True)
class Unknown:
    """An unknown function, not yet evaluated anywhere: the `y[2]'` of `y[2]'(0)`."""

    name: str
    indices: tuple[int, ...] = ()
    order: int = 0
    point: Node | None = None
    """Inside a definition that has the variable as an argument, it is meant here if the text does not say."""

    @property
    def component(self) -> str:
        """Spell the name with its indices, as in `y[2]`."""
        return self.name + (f"[{', '.join(map(str, self.indices))}]" if self.indices else "")


@dataclass(frozen=True)
class Function:
    """A built-in or defined function, or its derivative of some order."""

    rule: Builtin | Declaration
    order: int = 0

    @property
    def arity(self) -> int | None:
        """Return the number of arguments, or None if any number will do."""
        return self.rule.arity if isinstance(self.rule, Builtin) else len(self.rule.arguments)


Value: TypeAlias = "Node | Unknown | Function | tuple[Value, ...]"
Scope: TypeAlias = Mapping[str, Value]
