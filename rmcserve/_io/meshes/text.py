"""Numbers from the lines of a text file. The text is in lower case, and has a line end put before its first line."""

import re
from collections.abc import Sequence

import numpy as np

from rmcserve._graph.evaluation import Array, Indices
from rmcserve._io.files import DataError
from rmcserve._problem.errors import shorten

_CHUNK_LINES = 2**16
_SURELY_DECIMAL_COMMA = re.compile(r"\d,(?:\d{1,2}|\d{4,})(?!\d)")


def fault(text: str, line: str, reason: str) -> DataError:
    """Make an error that names the first line of the text that ends as this one does."""
    match = re.search(rf"(?<!\S){re.escape(line.strip())}[ \t]*(?:#|$)", text, re.MULTILINE)
    where = f"line {text.count(chr(10), 0, match.start())}: " if match else ""
    return DataError(f"{where}{reason} in {shorten(line.strip(), 80)!r}")


def numbers_of(text: str, lines: Sequence[str], ignored: str | None = None) -> tuple[Array, Indices]:
    """Return all numbers of some lines, and how many each has. `ignored` is a pattern to take out first."""
    values, counts = [np.empty(0)], [np.empty(0, np.int64)]
    # Exporters follow the locale. Without a point anywhere, a comma is decimal unless it might part thousands.
    has_commas = ignored is None and not any("." in line for line in lines)
    has_commas = has_commas and any(map(_SURELY_DECIMAL_COMMA.search, lines))
    for start in range(0, len(lines), _CHUNK_LINES):
        given = lines[start : start + _CHUNK_LINES]
        chunk = "\n".join(given)
        chunk = re.sub(ignored, "", chunk) if ignored else chunk
        chunk = re.sub(r"(?<=\d),(?=\d)", ".", chunk) if has_commas else chunk
        counts.append(np.fromiter(map(len, map(str.split, chunk.split("\n"))), np.int64))
        try:
            values.append(np.fromiter(map(float, chunk.split()), float))
        except ValueError:
            words = ((line, word) for line, row in zip(given, chunk.split("\n"), strict=True) for word in row.split())
            line, word = next(pair for pair in words if not _is_number(pair[1]))
            raise fault(text, line, f"{shorten(word)!r} is not a number") from None
    return np.concatenate(values), np.concatenate(counts)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def points_of(text: str, lines: Sequence[str], most: int) -> Array:
    """Return the first three numbers of each line, which may have up to `most`."""
    values, counts = numbers_of(text, lines)
    if (is_odd := (counts < 3) | (counts > most)).any():
        raise fault(text, lines[int(np.argmax(is_odd))], f"a vertex needs 3 coordinates, not {counts[is_odd][0]},")
    return values[(np.cumsum(counts) - counts)[:, None] + np.arange(3)]
