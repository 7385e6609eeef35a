"""The options of methods: how one is declared, and how the user's values are read."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import choice, number, whole_number


@dataclass(frozen=True)
class Option:
    """One option of a method."""

    name: str
    about: str
    schema: Mapping[str, Any]
    """The values that it takes, as JSON Schema."""
    read: Callable[[Any, str], Any]
    """Checks a value, given the name of its field, and returns it."""
    default: Any = None

    def or_none(self) -> "Option":
        """The same option, which also takes the word `none`."""

        def read(value: Any, field: str) -> Any:
            return choice(value, field, ("none",)) if isinstance(value, str) else self.read(value, field)

        return Option(self.name, self.about, {"anyOf": [self.schema, {"const": "none"}]}, read, self.default)


def one_of(name: str, about: str, *choices: str) -> Option:
    """An option that takes one of a few words."""
    return Option(name, about, {"type": "string", "enum": choices}, lambda value, field: choice(value, field, choices))


def real(name: str, about: str, low: float = 0.0, high: float = math.inf, wanted: str = "") -> Option:
    """An option that takes a number strictly between `low` and `high`."""
    schema = {"type": "number", "exclusiveMinimum": low} | ({"exclusiveMaximum": high} if high < math.inf else {})
    wanted = wanted or (f"a number between {low:g} and {high:g}" if high < math.inf else f"a number above {low:g}")
    return Option(name, about, schema, lambda value, field: number(value, field, wanted, low, high))


def whole(name: str, about: str, low: int, high: int, default: int | None = None) -> Option:
    """An option that takes a whole number from `low` to `high`."""
    schema = {"type": "integer", "minimum": low, "maximum": high}
    return Option(name, about, schema, lambda value, field: whole_number(value, field, low, high), default)


def flag(name: str, about: str) -> Option:
    """An option that is true unless it is given as false."""
    return Option(name, about, {"type": "boolean"}, _of_type(bool, "true or false"), default=True)


def text(name: str, about: str, wanted: str) -> Option:
    """An option that takes a text, which the method itself parses."""
    return Option(name, about, {"type": "string"}, _of_type(str, wanted))


def _of_type(expected: type, wanted: str) -> Callable[[Any, str], Any]:
    def read(value: Any, field: str) -> Any:
        if not isinstance(value, expected):
            raise ProblemError(f"expected {wanted}", field=field)
        return value

    return read


@dataclass(frozen=True)
class Options:
    """A method as the user asked for it, with its options checked."""

    method: str
    """The name, which may be `auto`."""
    given: frozenset[str]
    values: Mapping[str, Any]
    """Every option of every method of the kind. None leaves a choice to the method."""

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def refuse(self, reason: str, *names: str) -> None:
        """Refuse these options if they were given, since they do not apply to this problem."""
        for name in names:
            if name in self.given:
                raise ProblemError(f"this option does not apply {reason}", field=f"method.{name}")
