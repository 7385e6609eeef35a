"""The problem's `data`: objects, lists and files, as checked vectors and matrices.

files      a path to its bytes, and bytes to text, whatever they hold
delimited  CSV and its relatives
market     Matrix Market
binary     .npy and .npz
checks     any array to a vector or a matrix of finite doubles

A file's format is told from its content. Each reader takes bytes or text, and raises `DataError`.
"""

import os
from pathlib import Path
from typing import Any

from rmcserve._data import binary, checks, delimited, files, market
from rmcserve._data.checks import Matrix
from rmcserve._data.files import DataError
from rmcserve._errors import ProblemError, shorten
from rmcserve._language.numeric import Array


def read_array(name: str, value: Any) -> "Array | Matrix":
    """The entry `name` of `data`. A single row or column is a vector."""
    path = Path(value) if isinstance(value, str | os.PathLike) else None
    try:
        return checks.checked(value if path is None else _parsed(files.content_of(path), name))
    except (DataError, MemoryError) as error:
        reason = str(error) if isinstance(error, DataError) else "this does not fit in memory"
        where = "" if path is None else f"{shorten(str(path), 200)}: "
        raise ProblemError(where + reason, field=f"data.{shorten(name)}") from None


def _parsed(content: bytes, name: str) -> Any:
    if content.startswith(binary.NPY):
        return binary.read_npy(content)
    if content.startswith(binary.ZIP):
        return binary.read_npz(content, name)
    text = files.text_of(content)
    return market.read(text) if market.BANNER.match(text) else delimited.read(text)
