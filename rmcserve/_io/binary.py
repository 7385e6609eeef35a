"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from rmcserve._io.files import DataError, check_size
from rmcserve._problem import limits
from rmcserve._problem.errors import listed

NPY = b"\x93NUMPY"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
"""An archive starts with the first, and an empty one with the second."""


def read_npy(content: bytes) -> NDArray[Any]:
    """Return an array that is a view of the bytes, so that a header cannot ask for more memory than the file has."""
    stream = io.BytesIO(content)
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        if dtype.hasobject:
            raise DataError(
                "this holds Python objects, which are never unpickled; for a sparse matrix, use scipy.sparse.save_npz"
            )
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
            raise ValueError(f"its length does not fit the shape {shape}")
        return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if is_fortran else "C")
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise DataError(f"this .npy array is damaged: {error}") from None


def read_npz(content: bytes, name: str) -> Any:
    """Return the archive's sparse matrix, its only array, or its array called `name`."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            keys = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
            if not keys:
                raise DataError("this is a workbook or a zip archive; save it as CSV, or unpack it")
            check_size(sum(member.file_size for member in archive.infolist()), limits.DATA_BYTES, "unpacked bytes")
            if {"format", "shape", "data"} <= set(keys):
                # Each part's header is checked before SciPy trusts it.
                for key in keys:
                    read_npy(archive.read(f"{key}.npy"))
                return sparse.load_npz(io.BytesIO(content))
            if len(keys) > 1 and name not in keys:
                raise DataError(f"this holds the arrays {listed(keys)}, and none is called {name}")
            return read_npy(archive.read(f"{name if name in keys else keys[0]}.npy"))
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        LookupError,
        ValueError,
        TypeError,
    ) as error:
        raise DataError(f"this .npz file is damaged: {error}") from None
