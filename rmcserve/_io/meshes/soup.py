"""Faces as they were given, and their edges."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmcserve._geometry.surface import size_of
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._io.files import DataError, check_size
from rmcserve._problem import limits


@dataclass(frozen=True)
class Soup:
    """A polygon soup: faces of any size, with nothing yet known of how they fit together."""

    vertices: Array
    corners: Indices
    """These are the vertex numbers of all faces, end to end."""
    sizes: Indices
    """Each face has this many corners."""

    @property
    def starts(self) -> Indices:
        """Return where each face starts in `corners`."""
        return np.cumsum(self.sizes) - self.sizes

    def successors(self) -> Indices:
        """Return the vertex that follows each corner in its face."""
        following, starts = np.roll(self.corners, -1), self.starts
        following[starts + self.sizes - 1] = self.corners[starts]
        return following

    def by_size(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield for each size of face the numbers of those faces, and their corners in rows."""
        starts = self.starts
        for size in np.flatnonzero(np.bincount(self.sizes)):
            faces = np.flatnonzero(self.sizes == size)
            yield faces, self.corners[starts[faces, None] + np.arange(size)]

    def only(self, is_kept: Flags) -> "Soup":
        """Keep the flagged faces."""
        return Soup(self.vertices, self.corners[np.repeat(is_kept, self.sizes)], self.sizes[is_kept])

    def checked(self) -> "Soup":
        """Check the limits, and drop points, lines and the vertices that no face uses."""
        soup = self.only(self.sizes >= 3)
        if not len(soup.sizes):
            raise DataError("the mesh has no faces")
        check_counts(len(soup.vertices), int(np.sum(soup.sizes - 2)))
        check_size(int(soup.sizes.max()), limits.FACE_CORNERS, "corners of one face")
        if (is_missing := (soup.corners < 0) | (soup.corners >= len(soup.vertices))).any():
            known = f"the {len(soup.vertices):,} vertices are numbered from 0"
            raise DataError(f"a face has the vertex {soup.corners[is_missing][0]}, but {known}")
        vertices, corners = compacted(soup.vertices, soup.corners)
        try:
            size_of(vertices)
        except ValueError as error:
            raise DataError(str(error)) from None
        return Soup(vertices, corners, soup.sizes)


def check_counts(vertices: int, triangles: int) -> None:
    """Refuse a mesh with too many vertices or triangles."""
    check_size(triangles, limits.MESH_TRIANGLES, "triangles")
    check_size(vertices, 3 * limits.MESH_TRIANGLES, "vertices")


def compacted(vertices: Array, corners: Indices) -> tuple[Array, Indices]:
    """Drop the unused vertices, and renumber the corners to match."""
    is_used = np.zeros(len(vertices), dtype=bool)
    is_used[corners] = True
    return (vertices, corners) if is_used.all() else (vertices[is_used], (np.cumsum(is_used) - 1)[corners])


def edge_keys(starts: Indices, ends: Indices) -> Indices:
    """Give one number to each edge, whichever way it runs."""
    keys: Indices = np.minimum(starts, ends) << 32 | np.maximum(starts, ends)
    return keys


def edge_ends(keys: Indices) -> Indices:
    """Return the two vertices of each edge key."""
    return np.column_stack([keys >> 32, keys & (2**32 - 1)])


def doubles(values: NDArray[Any]) -> Array:
    """Convert coordinates to double precision."""
    # Widening a signalling NaN would warn.
    with np.errstate(invalid="ignore"):
        return values.astype(float)


def whole(values: NDArray[Any]) -> Indices:
    """Convert vertex numbers, which may have been read as floats, to integers."""
    if values.dtype.kind not in "iuf":
        raise DataError("faces are lists of vertex numbers")
    if values.dtype.kind == "f" and (is_odd := ~(np.abs(values) < 2.0**53) | (values != np.round(values))).any():
        raise DataError(f"a face has the vertex {values[is_odd][0]}, which is not a whole number")
    return values.astype(np.int64)


def soup_of(vertices: Any, faces: Any) -> Soup:
    """Make a soup from arrays or lists. Faces may differ in length."""
    try:
        points = np.asarray(vertices)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or points.dtype.kind not in "iuf":
        raise DataError("vertices are rows of three real coordinates")
    try:
        check_counts(len(points), len(faces))
        if not isinstance(faces, list | tuple) and (table := np.asarray(faces)).ndim == 2:
            corners, sizes = table.ravel(), np.full(len(table), table.shape[1])
        else:
            corners = np.array(list(itertools.chain.from_iterable(faces)))
            sizes = np.fromiter(map(len, faces), np.int64)
    except (TypeError, ValueError):
        raise DataError("faces are lists of vertex numbers") from None
    if corners.ndim != 1:
        raise DataError("faces are lists of vertex numbers")
    return Soup(doubles(points), whole(corners), sizes)
