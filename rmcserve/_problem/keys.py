"""Checks the keys of a problem document and their types. What the texts mean is up to each kind."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, TypeVar, get_args

from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, shorten, suggestion

Kind = Literal["ode", "linear_system", "sde", "integral_equation", "pde", "expectation"]
KINDS = get_args(Kind)
_Read = TypeVar("_Read")


@dataclass(frozen=True)
class MethodChoice:
    name: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)


class Data(dict[str, Any]):
    """A problem's files and arrays by name. Each is read once, for all members of a sweep and all calls of a solver."""

    def __init__(self, entries: Mapping[str, Any] | None = None) -> None:
        super().__init__(entries or {})
        self._read: dict[tuple[str, Callable[[str, Any], Any]], Any] = {}

    def read(self, name: str, reader: Callable[[str, Any], _Read]) -> _Read:
        """What the reader makes of the entry, given its name and its value."""
        if (name, reader) not in self._read:
            self._read[name, reader] = reader(name, self[name])
        content: _Read = self._read[name, reader]
        return content


@dataclass(frozen=True)
class Problem:
    kind: str
    estimate: tuple[str, ...]
    equations: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    definitions: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    grid: Mapping[str, Any] = field(default_factory=dict)
    domain: str | None = None
    data: Data = field(default_factory=Data)
    calculus: str | None = None
    method: MethodChoice = MethodChoice()
    atol: float | None = None
    rtol: float | None = None
    confidence: float = 0.95
    samples: int | None = None
    max_seconds: float = 60.0
    seed: int | None = None
    threads: int | None = None
    device: str = "cpu"


KEYS = tuple(key.name for key in fields(Problem))


def read_problem(document: Mapping[str, Any]) -> Problem:
    """A key whose value is None counts as absent."""
    for key in document:
        if key not in KEYS:
            hint = suggestion(str(key), KEYS) or f"; the keys are {', '.join(KEYS)}"
            raise ProblemError(f"unknown key{hint}", field=shorten(str(key)))
    given = {key: _READERS[key](value, key) for key, value in document.items() if value is not None}
    for key, example in (("kind", '"ode"'), ("estimate", '["y(1)"]')):
        if not given.get(key):
            raise ProblemError(f"this key is required, as in {key} = {example}{_misplaced(key, given)}", field=key)
    if given.get("atol", given.get("rtol")) is not None and not (given.get("atol") or given.get("rtol")):
        raise ProblemError("atol or rtol must be above 0", field="atol" if "atol" in given else "rtol")
    characters = sum(map(_characters, given.values()))
    if characters > limits.TEXT_CHARACTERS:
        raise ProblemError(f"the texts have {characters:,} characters; the limit is {limits.TEXT_CHARACTERS:,}")
    return Problem(**given)


def _misplaced(key: str, given: Mapping[str, Any]) -> str:
    table = next((table for table in ("parameters", "grid") if key in given.get(table, ())), None)
    return f"; it stands inside '{table}' (in TOML, put it above the first [table])" if table else ""


def _characters(value: Any) -> int:
    if isinstance(value, MethodChoice):
        return sum(len(option) for option in value.options.values() if isinstance(option, str))
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return sum(map(_characters, value))
    return len(value) if isinstance(value, str) else 0


def _wrong(value: Any, key: str, wanted: str) -> ProblemError:
    is_small = isinstance(value, str | float) or (isinstance(value, int) and abs(value) < 10**30)
    found = shorten(repr(value)) if is_small else "null" if value is None else f"this {type(value).__name__}"
    return ProblemError(f"expected {wanted}, not {found}", field=key)


def number(
    value: Any, key: str, wanted: str = "a finite number", low: float = -math.inf, high: float = math.inf
) -> float:
    """A number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _wrong(value, key, wanted)
    try:
        result = float(value)
    except OverflowError:
        raise _wrong(value, key, wanted) from None
    if not low < result < high:
        raise _wrong(result, key, wanted)
    return result


def whole_number(value: Any, key: str, low: int, high: int) -> int:
    wanted = f"a whole number from {low:,} to {high:,}"
    if not number(value, key, wanted).is_integer() or not low <= int(value) <= high:
        raise _wrong(value, key, wanted)
    return int(value)


def choice(value: Any, key: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    error = _wrong(value, key, f"one of {', '.join(choices)}")
    raise ProblemError(error.message + (suggestion(value, choices) if isinstance(value, str) else ""), field=key)


def _text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise _wrong(value, key, "a text")
    return value


def _texts(value: Any, key: str) -> tuple[str, ...]:
    if not isinstance(value, str | list | tuple):
        raise _wrong(value, key, "a text or a list of texts")
    return (value,) if isinstance(value, str) else tuple(_text(text, f"{key}[{at}]") for at, text in enumerate(value))


def _table(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise _wrong(value, key, "a table of names and values")
    return {_text(name, key): item for name, item in value.items()}


def named_values(value: Any, key: str) -> dict[str, Any]:
    """Numbers, texts and nested lists of them. NumPy's arrays and scalars become these."""
    room = limits.EXPANDED_TERMS

    def plain(item: Any, place: str, depth: int) -> Any:
        nonlocal room
        is_list = isinstance(item, list | tuple | range)
        if (len(item) if is_list else getattr(item, "size", 1)) > room:
            raise ProblemError(f"more values than the limit of {limits.EXPANDED_TERMS:,} terms", field=place)
        if depth > limits.NESTING:
            raise ProblemError(f"nested deeper than the limit of {limits.NESTING} levels", field=shorten(place))
        room -= 1
        if hasattr(item, "tolist"):
            return plain(item.tolist(), place, depth + 1)
        if is_list:
            return [plain(part, f"{place}[{at}]", depth + 1) for at, part in enumerate(item)]
        return item if isinstance(item, str) else number(item, place, "a finite number, a list or an expression")

    return {name: plain(item, f"{key}.{shorten(name)}", 0) for name, item in _table(value, key).items()}


def _method(value: Any, key: str) -> MethodChoice:
    if isinstance(value, str):
        return MethodChoice(value)
    if not isinstance(value, Mapping):
        raise _wrong(value, key, "a method's name, or a table with 'name' and options")
    options = {name: option for name, option in _table(value, key).items() if option is not None}
    return MethodChoice(_text(options.pop("name", "auto"), f"{key}.name"), options)


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "kind": partial(choice, choices=KINDS),
    **dict.fromkeys(["estimate", "equations", "conditions", "definitions", "variables"], _texts),
    **dict.fromkeys(["parameters", "grid"], named_values),
    "domain": _text,
    "data": lambda value, key: Data(_table(value, key)),
    "calculus": partial(choice, choices=("ito", "stratonovich")),
    "method": _method,
    **dict.fromkeys(["atol", "rtol"], partial(number, wanted="a number of 0 or more", low=-math.ulp(0.0))),
    "confidence": partial(number, wanted="a number between 0 and 1, such as 0.95", low=0, high=1),
    "samples": partial(whole_number, low=2, high=2**53),
    "max_seconds": partial(number, wanted="a number of seconds above 0", low=0),
    "seed": partial(whole_number, low=0, high=2**64 - 1),
    "threads": partial(whole_number, low=1, high=limits.THREADS),
    "device": partial(choice, choices=("cpu", "gpu")),
}
