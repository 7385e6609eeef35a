"""A mesh of triangles, and fields on it that are quadratic in each.

A field has a value at each vertex, and then at the middle of each edge. Curved walls are met at the vertices.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from skfem import MeshTri

from rmcserve._geometry.domain import Domain
from rmcserve._geometry.outline import cross, distances_at, tolerance
from rmcserve._graph.evaluation import Array, Flags, Indices

SIDES = ((0, 1), (1, 2), (0, 2))
"""These are the corners of each edge of a triangle, in the order of scikit-fem."""
_CHILDREN = ((0, 3, 5), (1, 3, 4), (2, 4, 5), (3, 4, 5))


def library_mesh(points: Array, triangles: Indices) -> MeshTri:
    """Convert points and triangles in rows to a mesh of scikit-fem."""
    return MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))


class TriangleMesh:
    """Points and triangles in rows. A rim vertex that is on no wall is moved onto the nearest of the `circles`."""

    def __init__(self, points: Array, triangles: Indices, domain: Domain, circles: Array) -> None:
        self.triangles, self._domain, self._circles = np.sort(triangles, axis=1).astype(np.int64), domain, circles
        keys, numbers, counts = np.unique(self.triangles[:, SIDES] @ [len(points), 1], False, True, True)
        self.edges = np.column_stack(np.divmod(keys, len(points)))
        self.dofs = np.hstack([self.triangles, len(points) + numbers.reshape(-1, 3)])
        """These are the places of each triangle's six values in a field."""
        self.wall_edges = np.flatnonzero(counts == 1)
        self.points, rim = points.copy(), np.unique(self.edges[self.wall_edges])
        if len(circles) and len(loose := rim[np.abs(distances_at(domain, points[rim])) > tolerance(domain) / 8]):
            arms = points[loose, None] - circles[:, :2]
            nearest = np.abs(np.linalg.norm(arms, axis=2) - circles[:, 2]).argmin(axis=1)
            arm, circle = arms[np.arange(len(loose)), nearest], circles[nearest]
            self.points[loose] = circle[:, :2] + arm * circle[:, 2:] / np.linalg.norm(arm, axis=1, keepdims=True)
        self.sites = np.vstack([self.points, self.points[self.edges].mean(axis=1)])
        """A field's values are at these points."""
        self.wall_dofs = np.concatenate([rim, len(points) + self.wall_edges])

    def __len__(self) -> int:
        return len(self.triangles)

    @cached_property
    def corners(self) -> Array:
        """These are the three vertices of each triangle."""
        return self.points[self.triangles]

    @cached_property
    def centres(self) -> Array:
        """These are the triangles' centroids."""
        return np.asarray(self.corners.mean(axis=1))

    @cached_property
    def sizes(self) -> Array:
        """These are the lengths of the triangles' longest edges."""
        return np.asarray(np.linalg.norm(self.corners - np.roll(self.corners, 1, axis=1), axis=2).max(axis=1))

    def refined(self, chosen: Flags) -> "TriangleMesh":
        """Split the chosen triangles, and their neighbours as conformity demands."""
        finer = library_mesh(self.points, self.triangles).refined(np.flatnonzero(chosen))
        return TriangleMesh(finer.p.T, finer.t.T, self._domain, self._circles)

    def halved(self) -> "TriangleMesh":
        """Split each triangle i into the triangles 4 i to 4 i + 3."""
        return TriangleMesh(self.sites, self.dofs[:, _CHILDREN].reshape(-1, 3), self._domain, self._circles)

    @cached_property
    def _slopes(self) -> Array:
        """These are the gradients of the barycentric coordinates, by triangle and corner."""
        opposite = np.roll(self.corners, 1, axis=1) - np.roll(self.corners, -1, axis=1)
        return np.asarray(opposite[..., ::-1] * [-1, 1] / cross(opposite[:, 0], opposite[:, 1])[:, None, None])

    def _barycentric(self, points: Array, triangles: Indices) -> Array:
        return np.asarray(1 / 3 + np.einsum("...kj,...j", self._slopes[triangles], points - self.centres[triangles]))

    def locate(self, points: Array) -> Indices:
        """Find the triangle that holds each point, or one close by for a point between a chord and its arc."""
        tree, holders, left = KDTree(self.centres), np.zeros(len(points), dtype=np.int64), np.arange(len(points))
        for count in (4, 16, 64):
            near = np.asarray(tree.query(points[left], k=np.arange(1, min(count, len(self)) + 1))[1], dtype=np.int64)
            margins = self._barycentric(points[left, None], near).min(axis=2)
            holders[left] = near[np.arange(len(left)), margins.argmax(axis=1)]
            left = left[margins.max(axis=1) < -1e-9]
        return holders

    def reader(self, points: Array, triangles: Indices, by: tuple[int, ...] = ()) -> csr_array:
        """Return the matrix from a field to its values at the points, or to its derivatives `by` one or two axes."""
        shares = self._barycentric(points, triangles)
        first, second = np.transpose([(0, 0), (1, 1), (2, 2), *SIDES])
        # Each shape function is k a b - m a, with barycentric coordinates a and b.
        k, m = np.repeat([2.0, 4.0], 3), np.repeat([1.0, 0.0], 3)
        a, b = [*(self._slopes[triangles, :, axis] for axis in by), shares, shares][:2]
        weights = k * (a[:, first] * b[:, second] + a[:, second] * b[:, first]) * (1 if by else 0.5)
        weights -= m * a[:, first] * (len(by) < 2)
        starts = np.arange(0, weights.size + 1, 6)
        return csr_array((weights.ravel(), self.dofs[triangles].ravel(), starts), (len(points), len(self.sites)))
