"""Closed surfaces of triangles and closed loops of segments, in the form that the core searches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmcserve import _core
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._problem import limits

_CACHE_LINE_BYTES = 64
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed surface with its bounding volume hierarchy. Vertices and facets are in rows."""

    vertices: Array
    facets: Indices
    """Triangles run counter-clockwise seen from outside, and segments have the inside on their left."""
    arrays: tuple[NDArray[Any], ...]
    """A plan lends these to the core: the header, the hierarchy's nodes, and the corners of the facets."""

    @property
    def dimensions(self) -> int:
        """This is 2 for a polygon and 3 for a mesh."""
        return int(self.vertices.shape[1])

    @property
    def low(self) -> Array:
        """This is the lowest corner of the bounding box."""
        return np.array(self.arrays[0][2 : 2 + self.dimensions])

    @property
    def high(self) -> Array:
        """This is the highest corner of the bounding box."""
        return np.array(self.arrays[0][5 : 5 + self.dimensions])

    def probe(self, points: ArrayLike) -> tuple[Array, Array, Array]:
        """Return the signed distances, closest points and outward normals of points in columns."""
        columns, dimensions = np.asarray(points, dtype=float), self.dimensions
        if columns.ndim != 2 or len(columns) != dimensions:
            raise ValueError(f"the points need the shape ({dimensions}, k), not {columns.shape}")
        rows = np.zeros((columns.shape[1], 3))
        rows[:, :dimensions] = columns.T
        answers = _core.probe_surface(self.arrays, rows.ravel()).reshape(-1, 7).T.copy()
        return answers[0], answers[1 : 1 + dimensions], answers[4 : 4 + dimensions]


def indexed(vertices: Array, facets: Indices) -> tuple[Surface, Indices]:
    """Build the surface of facets that are known to close. Also return the order in which its arrays hold them."""
    is_planar = vertices.shape[1] == 2
    given = np.pad(vertices, ((0, 0), (0, 1)))[facets[:, [0, 1, 1]]] if is_planar else vertices[facets]
    header, nodes, corners, order = _core.build_surface(given.ravel(), is_planar)
    return Surface(vertices, facets, (header, _aligned(nodes), corners)), order


def _aligned(array: NDArray[Any]) -> NDArray[Any]:
    room = np.empty(array.size + _CACHE_LINE_BYTES // array.itemsize, array.dtype)
    start = -room.ctypes.data % _CACHE_LINE_BYTES // array.itemsize
    room[start : start + array.size] = array
    return room[start : start + array.size]


def spelled(point: Array, size: float) -> str:
    """Write a point with enough digits to find it on a surface of this size."""
    digits = 6 + int(np.log10(max(np.abs(point).max() / size, 1)))
    return "(" + ", ".join(f"{x + 0.0:.{min(digits, 17)}g}" for x in point) + ")"


def size_of(points: Array) -> float:
    """Return the longest side of the points' bounding box, and refuse coordinates beyond the limits."""
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not finite")
    if np.abs(points).max() > limits.COORDINATE:
        raise ValueError(f"a coordinate passes the limit of {limits.COORDINATE:g}")
    size = float(np.ptp(points, axis=0).max())
    if size < 1 / limits.COORDINATE:
        raise ValueError(f"all points are within {1 / limits.COORDINATE:g} of each other")
    return size


def polygon_surface(points: ArrayLike) -> Surface:
    """Build a simple polygon from corners in either order. Messages count the corners from 1."""
    given = np.array(points, dtype=float)
    if given.ndim != 2 or given.shape[1] != 2:
        raise ValueError("a polygon is a list of points with two coordinates each")
    if len(given) > limits.POLYGON_POINTS:
        raise ValueError(f"{len(given):,} points pass the limit of {limits.POLYGON_POINTS:,}")
    too_few = ValueError("a polygon needs at least 3 distinct points")
    if len(given) < 3 or (given == given[0]).all():
        raise too_few
    size = size_of(given)
    # A closing point is often computed, as with sin(2 pi), and then repeats the first only to rounding.
    rounding = 8 * _EPSILON * np.abs(given).max()
    kept = np.flatnonzero(np.abs(np.roll(given, -1, axis=0) - given).max(axis=1) > rounding)
    if len(kept) < 3:
        raise too_few
    vertices = given[kept]
    x, y = (vertices - vertices[0]).T
    far = np.argmax(np.hypot(x, y))
    if np.abs(x * y[far] - y * x[far]).max() <= rounding * size:
        raise ValueError("the polygon has no area: its points lie on one line")
    if np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) < 0:
        vertices, kept = vertices[::-1].copy(), kept[::-1]
    starts = np.arange(len(vertices))
    surface, order = indexed(vertices, np.column_stack([starts, np.roll(starts, -1)]))
    if fault := _core.clashing_edges(surface.arrays, order, limits.LEAF_PAIRS):
        if fault[2] == "tangled":
            raise ValueError("the polygon has too many long edges close together to check that none cross")
        first, second = (
            " to ".join(f"point {at + 1} {spelled(given[at], size)}" for at in ends)
            for ends in sorted(sorted(kept[surface.facets[order[edge]]]) for edge in fault[:2])
        )
        raise ValueError(f"two edges of the polygon {fault[2]}: from {first}, and from {second}")
    return surface
