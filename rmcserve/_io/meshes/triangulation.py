"""Cuts faces into triangles that keep every corner, so that the neighbours still fit."""

import numpy as np

from rmcserve._geometry.surface import spelled
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._io.files import DataError
from rmcserve._io.meshes.soup import Soup

_FLAT = 1e-12
"""A triangle with less than this share of its face's area counts as having none."""


def triangles_of(soup: Soup) -> Indices:
    """Triangulate every face, and drop the triangles that repeat a corner."""
    parts = [np.empty((0, 3), np.int64)]
    for _, faces in soup.by_size():
        parts += [faces] if faces.shape[1] == 3 else _cut(soup.vertices, faces)
    triangles = np.concatenate(parts)
    return np.compress((triangles != np.roll(triangles, 1, axis=1)).all(axis=1), triangles, axis=0)


def _cut(vertices: Array, faces: Indices) -> list[Indices]:
    """A fan serves if none of it is folded back. For a quad, one of the first two does."""
    parts = []
    fan = np.arange(faces.shape[1] - 2)[:, None] * [0, 1, 1] + [0, 1, 2]
    for _ in range(2):
        spokes = vertices[faces[:, 1:]] - vertices[faces[:, :1]]
        areas = np.cross(spokes[:, :-1], spokes[:, 1:])
        normals = areas.sum(axis=1)
        is_fan = np.einsum("fti,fi->ft", areas, normals).min(axis=1) >= -_FLAT * np.sum(normals**2, axis=1)
        parts.append(faces[is_fan][:, fan].reshape(-1, 3))
        faces, normals = np.roll(faces[~is_fan], -1, axis=1), normals[~is_fan]
    return parts + [face[_ears(vertices[face], normal)] for face, normal in zip(faces, normals, strict=True)]


def _ears(points: Array, normal: Array) -> Indices:
    """Clip corners whose triangle holds no other corner. A face may run to a hole and back along one edge."""
    axis = int(np.argmax(np.abs(normal)))
    x, y = (points - points[0]).T[[(axis + 1) % 3, (axis + 2) % 3]]
    plane = x + 1j * y * np.sign(normal[axis])
    flat = _FLAT * abs(normal[axis])

    def turn(at: int) -> float:
        a, b, c = plane[ring[at - 1]], plane[ring[at]], plane[ring[(at + 1) % len(ring)]]
        return float(((b - a).conjugate() * (c - b)).imag)

    def is_empty(a: complex, b: complex, c: complex) -> bool:
        others = plane[is_left]
        for start, end in ((c, a), (a, b), (b, c)):
            others = others[(((end - start).conjugate() * (others - start)).imag >= -flat) & (others != start)]
        return not len(others)

    ring, is_left = list(range(len(points))), np.ones(len(points), dtype=bool)
    triangles, at, misses = [], 0, 0
    while len(ring) > 2:
        if misses == len(ring):
            # No ear is left, so only a corner without area can go.
            at = min(range(len(ring)), key=lambda place: abs(turn(place)))
            if abs(turn(at)) > 1e6 * flat:
                raise DataError(f"the face at {spelled(points[0], np.ptp(points, axis=0).max())} crosses itself")
        corners = ring[at - 1], ring[at], ring[(at + 1) % len(ring)]
        if misses == len(ring) or (turn(at) > flat and is_empty(*plane[list(corners)])):
            triangles.append(corners)
            is_left[ring.pop(at)], misses = False, 0
        else:
            misses += 1
        at = (at + 1) % len(ring)
    return np.array(triangles)
