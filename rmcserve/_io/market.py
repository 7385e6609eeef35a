"""Matrix Market files. SciPy's reader stops at the first odd character of a number, and so takes 1,5 for 1."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from rmcserve._graph.evaluation import Array
from rmcserve._io.checks import check_shape
from rmcserve._io.delimited import NUMBER
from rmcserve._io.files import DataError, check_size
from rmcserve._problem import limits
from rmcserve._problem.errors import counted, shorten

BANNER = re.compile(r"\s*%%?\s*MatrixMarket(.*)", re.IGNORECASE)
_CONTENT = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_VALUES_PER_ENTRY = {"pattern": 0, "complex": 2}


def read(text: str) -> Any:
    """Read a Matrix Market file as a dense array or a sparse matrix."""
    words = BANNER.split(text[:10_000], maxsplit=1)[1].lower().split()
    if len(words) != 4 or any(word not in known for word, known in zip(words, _WORDS, strict=True)):
        raise DataError("the first line should read like %%MatrixMarket matrix coordinate real general")
    _, layout, field, symmetry = words
    is_dense = layout == "array"
    if is_dense and field == "pattern":
        raise DataError("a pattern needs the coordinate layout")

    header = _CONTENT.search(text)
    sizes = header[1].split() if header else []
    if not header or len(sizes) != 3 - is_dense or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        wanted = "rows and columns" if is_dense else "rows, columns and entries"
        raise DataError(f"the first line after the comments should give the numbers of {wanted}")
    shape = int(sizes[0]), int(sizes[1])
    check_shape(shape)
    if symmetry != "general" and shape[0] != shape[1]:
        raise DataError(f"a {symmetry} matrix is square, not {shape[0]:,} by {shape[1]:,}")
    is_skew = symmetry == "skew-symmetric"
    stored = shape[0] * shape[1] if symmetry == "general" else shape[0] * (shape[0] + 1 - 2 * is_skew) // 2
    count = stored if is_dense else int(sizes[2])
    check_size(count, limits.DATA_ENTRIES, "entries")

    body = _Body(text, header.end())
    table = body.table(2 * (not is_dense) + _VALUES_PER_ENTRY.get(field, 1))
    if len(table) != count:
        raise DataError(f"the header promises {count:,} entries, and there are {len(table):,}")
    values: Any = np.ones(count) if field == "pattern" else table[:, -1]
    if field == "complex":
        values = table[:, -2] + 1j * values
    if is_dense and symmetry == "general":
        return values.reshape(shape, order="F")
    if is_dense:
        columns, rows = np.triu_indices(shape[0], is_skew)
    else:
        places = table[:, :2]
        is_inside = ((places >= 1) & (places <= shape) & (places == np.floor(places))).all(axis=1)
        body.refuse(~is_inside, f"is not in a {shape[0]:,} by {shape[1]:,} matrix, whose indices start at 1")
        rows, columns = (places.astype(np.int32) - 1).T
    if symmetry != "general":
        if (rows > columns).any():
            body.refuse(rows < columns, f"is above the diagonal, and a {symmetry} file holds one triangle only")
        if is_skew:
            body.refuse((rows == columns) & (values != 0), "is on the diagonal, which is 0 in a skew-symmetric matrix")
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, -values[off] if is_skew else values[off]])
    return sparse.coo_array((values, (rows, columns)), shape)


class _Body:
    """The entries, one to a line. Lines are counted only to name a fault."""

    def __init__(self, text: str, start: int) -> None:
        self._text, self._start = text, start

    def _entries(self) -> Iterator[re.Match[str]]:
        return _CONTENT.finditer(self._text, self._start)

    def _fault(self, entry: re.Match[str], reason: str) -> DataError:
        line = self._text.count("\n", 0, entry.start()) + 1
        return DataError(f"line {line}, '{shorten(entry[1].strip())}', {reason}")

    def refuse(self, faulty: Any, reason: str) -> None:
        """Raise an error that names the line of the first faulty entry, if there is one."""
        if faulty.any():
            raise self._fault(next(islice(self._entries(), int(faulty.argmax()), None)), reason)

    def table(self, width: int) -> Array:
        """Read the entries as rows of `width` numbers."""
        if next(self._entries(), None) is None:
            return np.empty((0, width))
        # Fortran writes 1.5D+02.
        numbers = self._text[self._start :].encode("ascii", "replace").translate(bytes.maketrans(b"dD", b"ee"))
        try:
            table = np.loadtxt(io.BytesIO(numbers), comments="%", ndmin=2)
            if table.shape[1] == width:
                return table
        except ValueError:
            pass
        for entry in self._entries():
            cells = re.sub("[dD]", "e", entry[1]).split()
            if len(cells) != width or not all(map(NUMBER.fullmatch, cells)):
                hint = "; decimals take a point" if "," in entry[1] else ""
                raise self._fault(entry, f"should be {counted(width, 'number')}{hint}")
        raise DataError("the entries are parted by something other than spaces and tabs")
