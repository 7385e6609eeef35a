"""Makes a vector or a sparse matrix of finite doubles out of any array. One that already is, is not copied."""

import math
import numbers
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rmcserve._graph.evaluation import Array
from rmcserve._io.files import DataError, check_size
from rmcserve._problem import limits
from rmcserve._problem.errors import counted, shorten

Matrix: TypeAlias = "sparse.csr_array[np.float64] | sparse.csc_array[np.float64]"


def checked(value: Any) -> "Array | Matrix":
    """Return the value as a vector or a sparse matrix of finite doubles, or raise `DataError`."""
    if sparse.issparse(value):
        return _sparse(value)
    if isinstance(value, list | tuple | range):
        value = _from_list(value)
    elif not hasattr(value, "__array__"):
        raise DataError(f"expected a path, a list, or a NumPy or SciPy array, not this {type(value).__name__}")
    if np.ma.is_masked(value):
        raise DataError("some entries are masked; fill them in")
    array = np.asarray(value)
    check_shape(array.shape)
    check_size(array.size, limits.DATA_ENTRIES, "entries")
    shape = (array.size,) if 1 in array.shape else array.shape
    values = _real(array.reshape(-1), lambda at: np.unravel_index(at, shape))
    return values if len(shape) == 1 else sparse.csr_array(values.reshape(shape))


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a shape that is empty, too large, or neither a vector's nor a matrix's."""
    if len(shape) not in (1, 2):
        hint = "" if shape else "; a single number belongs in parameters"
        raise DataError(f"this has {counted(len(shape), 'dimension')}, and a vector or a matrix is needed{hint}")
    if min(shape) < 1:
        raise DataError("this has no entries")
    check_size(max(shape), limits.DATA_ROWS, "rows or columns")


def _place(indices: tuple[Any, ...]) -> str:
    return f"entry {indices[0] + 1}" if len(indices) == 1 else f"row {indices[0] + 1}, column {indices[1] + 1}"


def _from_list(items: Any) -> NDArray[Any]:
    check_shape((len(items),))
    is_nested = _is_row(items[0])
    for row, cells in enumerate(items if is_nested else [items]):
        if is_nested and not (_is_row(cells) and len(cells) == len(items[0])):
            raise DataError(f"row {row + 1} is not a list of {counted(len(items[0]), 'number')}, as row 1 is")
        for column, cell in enumerate(cells):
            is_number = isinstance(cell, float | numbers.Complex | np.bool_)
            if not is_number or (isinstance(cell, int) and abs(cell) > sys.float_info.max):
                shown = shorten(repr(cell)) if isinstance(cell, str | None) else f"this {type(cell).__name__}"
                raise DataError(f"{_place((row, column) if is_nested else (column,))} must be a double, not {shown}")
    array = np.array(items)
    return array.astype(complex) if array.dtype.hasobject else array


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) == 1


def _real(values: NDArray[Any], locate: Callable[[int], tuple[Any, ...]]) -> Array:
    if values.dtype.kind not in "biufc":
        raise DataError(f"this holds items of type {values.dtype}, not numbers")
    if values.dtype.kind == "c" and values.imag.any():
        at = int((values.imag != 0).argmax())
        raise DataError(f"{_place(locate(at))} is complex, {values[at]:g}; split it into real and imaginary parts")
    with np.errstate(all="ignore"):
        reals: Array = np.require(values.real, np.float64, ["C", "A"])
        # The sum is finite only if all are, and needs no array of flags.
        if not math.isfinite(np.einsum("i->", reals)) and not (finite := np.isfinite(reals)).all():
            at = int(finite.argmin())
            raise DataError(f"{_place(locate(at))} is {'NaN' if np.isnan(reals[at]) else 'infinite'}")
    return reals


def _sparse(matrix: Any) -> "Array | Matrix":
    check_shape(matrix.shape)
    check_size(matrix.nnz, limits.DATA_ENTRIES, "entries")
    if matrix.format in ("csr", "csc", "bsr"):
        _check_pattern(matrix)
    if len(matrix.shape) == 1 or 1 in matrix.shape:
        return checked(matrix.toarray())
    if matrix.format not in ("csr", "csc"):
        # Repeated entries are summed here, which small integers could not hold.
        matrix = (matrix.astype(np.float64) if matrix.dtype.kind in "biu" else matrix).tocsr()
    by_rows, count = matrix.format == "csr", matrix.indptr[-1]

    def locate(at: int) -> tuple[Any, ...]:
        return (np.searchsorted(matrix.indptr, at, side="right") - 1, matrix.indices[at])[:: 1 if by_rows else -1]

    parts = (_real(matrix.data[:count], locate), matrix.indices[:count], matrix.indptr)
    return sparse.csr_array(parts, matrix.shape) if by_rows else sparse.csc_array(parts, matrix.shape)


def _check_pattern(matrix: Any) -> None:
    """Check the index arrays, since SciPy trusts them and would read outside them."""
    height, width = getattr(matrix, "blocksize", (1, 1))
    rows, columns = math.prod(matrix.shape[:-1]) // height, matrix.shape[-1] // width
    lines, length = (columns, rows) if matrix.format == "csc" else (rows, columns)
    starts, indices = matrix.indptr, matrix.indices
    fits = len(starts) == lines + 1 and starts[0] == 0 and starts[-1] <= min(len(indices), len(matrix.data))
    if not fits or (starts[1:] < starts[:-1]).any():
        raise DataError("the indptr of this sparse matrix does not fit its shape and entries")
    # Without its sign, a negative index is a huge one.
    if indices[: starts[-1]].view(f"u{indices.itemsize}").max(initial=0) >= length:
        raise DataError("this sparse matrix has indices outside its shape")
