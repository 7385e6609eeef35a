"""A problem as JSON, and its data as files from which the service reads the very same numbers."""

import io
import json
import numbers
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from rmcserve._access import UPLOAD_ID
from rmcserve._problem.errors import ProblemError

_INLINE_BYTES = 50_000


def as_json(document: Mapping[str, Any]) -> bytes:
    """Encode a problem, with NumPy's arrays and numbers as plain ones."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, range):
            return list(value)
        if isinstance(value, numbers.Real):
            return float(value)
        raise TypeError(f"this {type(value).__name__} has no form in JSON")

    try:
        return json.dumps(document, default=plain).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise ProblemError(f"the problem cannot be sent to a service: {error}") from None


def as_it_stands(value: Any) -> Any:
    """Return an upload's id, or a small list or table, and None for all that must be uploaded."""
    if isinstance(value, str):
        # In a problem file, an id has been taken for a path beside that file.
        return name if UPLOAD_ID.fullmatch(name := Path(value).name) and not Path(value).exists() else None
    if isinstance(value, list | tuple | dict) and not _is_sparse(value) and len(value) < _INLINE_BYTES:
        with suppress(TypeError, ValueError, RecursionError):
            return value if len(json.dumps(value, allow_nan=False)) <= _INLINE_BYTES else None
    return None


def as_file(name: str, value: Any) -> IO[bytes]:
    """Open an entry of `data` as a file to upload. Arrays and meshes are written to one in memory."""
    from rmcserve._io.files import DataError, about

    with about(name, value) as path:
        try:
            if path is None:
                return _as_ply(value) if _is_mesh(value) else _as_arrays(value)
            # A device or a pipe might never end.
            if path.exists() and not path.is_file():
                raise DataError("this is not a regular file")
            return path.open("rb")
        except (OSError, ValueError) as error:
            raise DataError(f"cannot read it: {getattr(error, 'strerror', error)}") from None


def _is_sparse(value: Any) -> bool:
    """SciPy's dictionary of keys is a dict."""
    return hasattr(value, "tocsr")


def _is_mesh(value: Any) -> bool:
    if isinstance(value, list | tuple) and len(value) == 2:
        with suppress(TypeError, LookupError):
            return len(value[0][0]) == 3
    return (isinstance(value, Mapping) and not _is_sparse(value)) or hasattr(value, "vertices")


def _as_arrays(value: Any) -> IO[bytes]:
    from scipy import sparse

    from rmcserve._io.checks import checked

    array, file = checked(value), io.BytesIO()
    if isinstance(array, np.ndarray):
        np.save(file, array)
    else:
        sparse.save_npz(file, array, compressed=False)
    return file


def _as_ply(value: Any) -> IO[bytes]:
    from rmcserve._io.meshes import soup_given

    soup = soup_given(value).checked()
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(soup.vertices)}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {len(soup.sizes)}\nproperty list int int vertex_indices\nend_header\n"
    )
    faces = np.insert(soup.corners, soup.starts, soup.sizes)
    return io.BytesIO(header.encode() + soup.vertices.astype("<f8").tobytes() + faces.astype("<i4").tobytes())
