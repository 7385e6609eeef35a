"""What a piece of syntax can stand for, besides a single expression."""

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
    """Where it is meant if the text does not say, inside a definition that has the variable as an argument."""

    @property
    def component(self) -> str:
        return self.name + (f"[{', '.join(map(str, self.indices))}]" if self.indices else "")


@dataclass(frozen=True)
class Function:
    """A built-in or defined function, or its derivative of some order."""

    rule: Builtin | Declaration
    order: int = 0

    @property
    def arity(self) -> int | None:
        return self.rule.arity if isinstance(self.rule, Builtin) else len(self.rule.arguments)


Value: TypeAlias = "Node | Unknown | Function | tuple[Value, ...]"
Scope: TypeAlias = Mapping[str, Value]
