"""The errors that users see, and the pieces their messages are made of."""

import difflib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

USE_CPU = 'use device = "cpu"'
"""The remedy in every message about what a GPU cannot do."""
_EXCERPT = 100


class ProblemError(ValueError):
    """The problem cannot be accepted.

    `field` names the key at fault, such as `equations[0]`. Where the fault is inside a text, `text` is
    that text and `position` counts characters from 0.
    """

    def __init__(
        self,
        message: str,
        *,
        field: str | None = None,
        text: str | None = None,
        position: int | None = None,
        length: int = 1,
    ) -> None:
        self.message, self.field, self.text, self.position, self.length = (
            message,
            field,
            text,
            position,
            length,
        )
        lines = [printable(f"{field}: {message}" if field else message)]
        if text is not None and position is not None:
            lines += _excerpt(text, position, length)
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        place = {"field": self.field, "text": self.text, "position": self.position, "length": self.length}
        return partial(ProblemError, **place), (self.message,)  # type: ignore[arg-type]


class SolveError(RuntimeError):
    """Sampling failed: the solution overflowed, say, or an expression was undefined."""


class ServiceError(RuntimeError):
    """A service cannot be reached, or has refused a request. `status` is HTTP's, if there was an answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, slots=True)
class Span:
    """A stretch of one of the user's texts."""

    field: str
    text: str
    start: int
    end: int

    @classmethod
    def whole(cls, field: str, text: str) -> "Span":
        return cls(field, text, 0, len(text))

    def __str__(self) -> str:
        return shorten(self.text[self.start : self.end])

    def to(self, last: "Span") -> "Span":
        return Span(self.field, self.text, self.start, last.end)

    def error(self, message: str) -> ProblemError:
        length = max(self.end - self.start, 1)
        return ProblemError(message, field=self.field, text=self.text, position=self.start, length=length)


def printable(text: str) -> str:
    """The text with as many characters, none of which a terminal would act on."""
    return "".join(char if char.isprintable() else " " if char.isspace() else "\ufffd" for char in text)


def shorten(text: str, limit: int = 60) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _excerpt(text: str, position: int, length: int) -> list[str]:
    first = max(0, min(position - _EXCERPT // 2, len(text) - _EXCERPT))
    last = first + _EXCERPT
    before = ("..." if first else "") + printable(text[first:position])
    after = printable(text[position:last]) + ("..." if last < len(text) else "")
    return [f"    {before}{after}", "    " + " " * _columns(before) + "^" * max(_columns(after[:length]), 1)]


def _columns(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text if not unicodedata.combining(char)
    )


def _spelling(name: str) -> str:
    """Lower case, with Greek letters written out, so that `σ` is near `sigma`."""
    words = (unicodedata.name(char, "").split() or [""] for char in name)
    spelled = "".join(word[-1] if word[0] == "GREEK" else char for char, word in zip(name, words, strict=True))
    return spelled.lower().replace("lamda", "lambda")


def suggestion(name: str, known: Iterable[str]) -> str:
    """`; did you mean 'x'?` for the nearest known name, or nothing if none is near."""
    by_spelling = {_spelling(candidate[:80]): candidate for candidate in sorted(known) if candidate != name}
    typed = _spelling(name[:80])
    nearest = difflib.get_close_matches(typed, by_spelling)
    # Swapped letters are the likeliest slip.
    nearest.sort(key=lambda candidate: sorted(candidate) != sorted(typed))
    return f"; did you mean '{by_spelling[nearest[0]]}'?" if nearest else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 8) -> str:
    items = list(names)
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
