"""Reads a data file within the limits, unpacks it, and decodes it."""

import gzip
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rmcserve._problem import limits
from rmcserve._problem.documents import encoding_of
from rmcserve._problem.errors import ProblemError, shorten

_CHUNK_BYTES = 2**24
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"MATLAB \d": "a MATLAB file; load it with scipy.io.loadmat, or save it as Matrix Market",
    rb"\x89HDF": "an HDF5 file; load it in Python, and pass the array",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it with numpy.save or scipy.sparse.save_npz",
    rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd": "packed by something other than gzip; unpack it",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"\{\\rtf": "rich text (RTF); save it as plain text",
}


class DataError(Exception):
    """Says what is wrong with some data. The context manager `about` adds which data it is."""


@contextmanager
def about(name: str, value: object) -> Iterator[Path | None]:
    """Give the path, if this entry of `data` is one, and name both in any error."""
    path = Path(value) if isinstance(value, str | os.PathLike) else None
    try:
        yield path
    except (DataError, MemoryError) as error:
        reason = str(error) if isinstance(error, DataError) else "this does not fit in memory"
        where = "" if path is None else f"{shorten(str(path), 200)}: "
        raise ProblemError(where + reason, field=f"data.{shorten(name)}") from None


def check_size(count: int, limit: int, noun: str) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise DataError(f"{count:,} {noun} pass the limit of {limit:,}")


def content_of(path: Path) -> bytes:
    """Read a regular file's bytes, and unpack them if they are gzip's."""
    try:
        status = path.stat()
        # A device or a pipe might never end.
        if not stat.S_ISREG(status.st_mode):
            raise DataError("this is not a regular file")
        check_size(status.st_size, limits.DATA_BYTES, "bytes")
        with path.open("rb") as file:
            is_packed = file.read(2) == b"\x1f\x8b"
        return _unpacked(path) if is_packed else path.read_bytes()
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DataError(f"this gzip file is damaged: {error}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read it: {getattr(error, 'strerror', error)}") from None


def _unpacked(path: Path) -> bytes:
    chunks, size = [], 0
    with gzip.open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            chunks.append(chunk)
            size += len(chunk)
            check_size(size, limits.DATA_BYTES, "unpacked bytes")
    return b"".join(chunks)


def text_of(content: bytes) -> str:
    """Decode bytes, with plain line ends, spaces and minus signs. Labels may be garbled, but numbers cannot be."""
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, content):
            raise DataError(f"this is {what}")
    text = content.decode(encoding_of(content), errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("this is not text, .npy or .npz")
    if not text or text.isspace():
        raise DataError("the file is empty")
    for typed, plain in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("−", "-"), ("\u00a0", " "), ("\u202f", " ")):
        text = text.replace(typed, plain)
    return text
