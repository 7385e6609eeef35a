"""Reads the problem's `data`, whether objects, lists or files, as checked vectors and matrices.

files      a path to its bytes, and bytes to text, whatever they hold
delimited  CSV and its relatives
market     Matrix Market
binary     .npy and .npz
checks     any array to a vector or a matrix of finite doubles

A file's format is told from its content. Each reader takes bytes or text, and raises `DataError`.
"""

from typing import Any

from rmcserve._graph.evaluation import Array
from rmcserve._io import binary, checks, delimited, files, market
from rmcserve._io.checks import Matrix


def read_array(name: str, value: Any) -> "Array | Matrix":
    """Read the entry `name` of `data`. A single row or column is a vector."""
    with files.about(name, value) as path:
        return checks.checked(value if path is None else _parsed(files.content_of(path), name))


def _parsed(content: bytes, name: str) -> Any:
    if content.startswith(binary.NPY):
        return binary.read_npy(content)
    if content.startswith(binary.ZIP):
        return binary.read_npz(content, name)
    text = files.text_of(content)
    return market.read(text) if market.BANNER.match(text) else delimited.read(text)
