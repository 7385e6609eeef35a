"""Tables of numbers as spreadsheets save them. What could be read in two ways is refused."""

import csv
import io
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._io.files import DataError, check_size
from rmcserve._problem import limits
from rmcserve._problem.errors import counted, shorten

NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
_WITH_COMMA = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A number, a botched one or a missing one: never a label.
_VALUE = re.compile(
    r"[\W_]*\d.*|.*\s[-+]?\d+[.,]\d+|[-+]?(?:nan|inf|infinity)|n/?a|null|none|true|false|#\S+[!?A]|[^\w\ufffd]+",
    re.IGNORECASE,
)
_TRIPLET_LABELS = ("i j", "row col", "row column", "from to", "source target")
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read(text: str) -> Array:
    """Read a table, past its header and its column of labels."""
    check_size(len(text), limits.CSV_BYTES, "characters of CSV")
    text = text.rstrip()
    if (table := _plain(text)) is not None:
        return table
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiter = "\n" + text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text)
    header, lines = _headed(_split(text, delimiter))
    if delimiter == "," and not declared and len(header.cells) < 2 and '"' not in text:
        lines = _rejoined(lines)
    return _numbers(_unlabelled(header.cells, lines), header, delimiter)


def _plain(text: str) -> Array | None:
    """Read a table quickly if it has nothing but numbers. Two columns may be one with decimal commas, so they wait."""
    if "\n\n" not in text and "\n " not in text:
        with suppress(ValueError):
            table = np.loadtxt(io.StringIO(text), delimiter=_delimiter(text), comments=None, ndmin=2)
            if table.shape[1] != 2 and ";" not in text:
                return table
    return None


def _delimiter(text: str) -> str:
    """Take it from the last line, which no title or label can confuse, or else from the lines before it."""
    lines = re.sub(r'"[^"\n]*"', "x", text[-100_000:]).split("\n")
    numeric = "\n".join(line.strip(" ") for line in lines[:-1] if re.match(r"\s*[-+.]?[0-9]", line))
    sample = f"{lines[-1].strip(' ')}\n{numeric}"
    marks = ";\t|, " if not re.search(r",\s*\t|\t\s*,", sample) else ";|,"
    return next((mark for mark in marks if mark in sample), ",")


def _split(text: str, delimiter: str) -> list[_Line]:
    """Return the lines that hold anything, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    lines = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                lines.append(_Line(reader.line_num, cells))
    except csv.Error as error:
        raise DataError(f"line {reader.line_num} is not CSV: {error}") from None
    return lines


def _is_label(cell: str) -> bool:
    return bool(cell) and not _VALUE.fullmatch(cell)


def _headed(lines: list[_Line]) -> tuple[_Line, list[_Line]]:
    """Return the last line of labels above the numbers, and the lines below it."""
    header = _Line(0, [])
    for at, (_, cells) in enumerate(lines):
        is_comment = re.match(r"[#%]( |$)", cells[0])
        # pandas numbers its columns from 0, after an empty corner.
        is_numbered = cells == ["", *map(str, range(len(cells) - 1))] and any(line.cells[0] for line in lines)
        if not (is_comment or is_numbered or all(_is_label(cell) for cell in cells if cell)):
            return header, lines[at:]
        header = header if is_comment else lines[at]
    raise DataError("there are no numbers in it")


def _rejoined(lines: list[_Line]) -> list[_Line]:
    """A single column with decimal commas has no semicolon to show it. Two columns are of use only in two rows."""
    joined = [_Line(number, [",".join(cells)]) for number, cells in lines]
    if len(lines) <= 2 or not all(_WITH_COMMA.fullmatch(line.cells[0]) for line in joined):
        return lines
    firsts = {cells[0] for _, cells in lines if len(cells) == 2 and cells[0].isdigit()}
    if len(firsts) == len(lines):
        raise DataError(
            f"line {lines[0].number}, '{shorten(joined[0].cells[0])}', may be an index and a value, or a number with"
            " a decimal comma; save one column, with decimal points"
        )
    return joined


def _unlabelled(header: list[str], lines: list[_Line]) -> list[_Line]:
    """Drop the empty columns at the left, and a column of labels."""
    if len(header) == 3 and " ".join(header[:2]).lower() in _TRIPLET_LABELS:
        raise DataError("this lists entries by row and column; save it as Matrix Market")
    skipped = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in lines)
    if all(len(cells) > skipped + 1 for _, cells in lines):
        is_corner_empty = len(header) == len(lines[0].cells) and not header[skipped]
        skipped += is_corner_empty or all(_is_label(cells[skipped]) for _, cells in lines)
    across, down = header[-len(lines) :], [cells[skipped - 1] for _, cells in lines] if skipped else []
    if down and _TOTAL.fullmatch(down[-1]):
        raise DataError(f"line {lines[-1].number}, '{down[-1]}', may be a row of totals; remove it, or rename it")
    if across != down and sorted(across) == sorted(down):
        raise DataError("the rows and the columns have the same labels in different orders; sort them alike")
    return [_Line(number, cells[skipped:]) for number, cells in lines] if skipped else lines


def _numbers(lines: list[_Line], header: _Line, delimiter: str) -> Array:
    first, width = lines[0].number, len(lines[0].cells)
    top = header.number + 1 if header.cells else first
    for at, (number, cells) in enumerate(lines):
        if len(cells) != width:
            raise DataError(f"line {number} has {counted(len(cells), 'cell')}, and line {first} has {width}")
        if width == 1 and number != top + at:
            raise DataError(f"line {top + at} is empty, inside a column of numbers; write 0 there, or remove it")
    cells = [cell for line in lines for cell in line.cells]

    def fault(cell: str, reason: str) -> DataError:
        row, column = divmod(cells.index(cell), width)
        return DataError(f"line {lines[row].number}, cell {column + 1}: '{shorten(cell)}' {reason}")

    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise fault(commas[0], "has a comma, and there are points too; save the numbers without thousands separators")
    # Where semicolons part the cells, a point may part the thousands.
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(map(_GROUPED.fullmatch, doubtful)):
        raise fault(doubtful[0], "may have decimals or thousands; save it with another number of decimals")
    plain = [cell.replace(",", ".") for cell in cells] if commas else cells
    for cell, number_text in zip(cells, plain, strict=True):
        if not NUMBER.fullmatch(number_text):
            is_complex = re.fullmatch(r"\(?[-+0-9.eE ]+[ij]\)?", cell)
            raise fault(cell, "is complex" if is_complex else "is not a number" if cell else "is empty; write 0 there")
    return np.array(plain, dtype=float).reshape(-1, width)
