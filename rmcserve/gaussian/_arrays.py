"""Checked arguments, and small helpers on arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
RealOrComplex: TypeAlias = NDArray[Any]
EPSILON = float(np.finfo(np.float64).eps)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Lock the array against writing, and return it."""
    array.flags.writeable = False
    return array


def real_array(value: ArrayLike, name: str) -> Array:
    """Return a copy in doubles, which must be finite."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(np.float64)


def square_matrix(value: ArrayLike, name: str, default_size: int) -> Array:
    """Check a square matrix. A scalar stands for that multiple of the identity."""
    matrix = real_array(value, name)
    if matrix.ndim == 0:
        matrix = matrix * np.eye(default_size)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be a scalar or a non-empty square matrix, but has shape {matrix.shape}")
    return matrix


def vector(value: ArrayLike, name: str, size: int) -> Array:
    """Check a vector. A scalar stands for that value in every entry."""
    array = real_array(value, name)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), but has shape {array.shape}")
    return np.full(size, array)


def point_rows(value: ArrayLike, dimension: int) -> tuple[Array, tuple[int, ...]]:
    """Return the points as rows, and the shape of an answer with one number for each."""
    points = real_array(value, "points")
    if dimension == 1 and points.ndim <= 1:
        points = points[..., None]
    if points.shape[-1:] != (dimension,):
        raise ValueError(f"points must have shape (..., {dimension}), but have shape {points.shape}")
    return points.reshape(-1, dimension), points.shape[:-1]


def shaped(values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Reshape the values. The empty shape gives a NumPy scalar, as a ufunc does."""
    return values.reshape(shape)[()]


def duration(value: float) -> float:
    """Check a length of time."""
    time = real_array(value, "time")
    if time.ndim != 0 or time < 0:
        raise ValueError(f"time must be one number, 0 or more, not {value!r}")
    return float(time)


def whole_number(value: object, name: str) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}")
    return int(value)


def leading_phases(rows: RealOrComplex) -> RealOrComplex:
    """Return the phase of each row's largest entry, the first of any tie. Dividing by it undoes LAPACK's choice."""
    sizes = np.abs(rows)
    largest = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=1, keepdims=True), axis=1)
    phases: RealOrComplex = np.sign(rows[np.arange(len(rows)), largest])
    return phases
