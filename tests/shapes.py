"""Closed meshes as (vertices, faces), with triangles that face outwards."""

import itertools

import numpy as np

CUBE_QUADS = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])
TILT = np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
"""A rotation that leaves no face along an axis."""


def halved(quads):
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def cube():
    """From 0 to 1."""
    return np.array(list(itertools.product([0.0, 1.0], repeat=3))), halved(CUBE_QUADS)


def octahedron():
    faces = [[0, 1, 2], [1, 3, 2], [3, 4, 2], [4, 0, 2], [1, 0, 5], [3, 1, 5], [4, 3, 5], [0, 4, 5]]
    return np.vstack([np.eye(3), -np.eye(3)]), np.array(faces)


def icosphere(level):
    """20 * 4**level triangles with their corners on the unit sphere."""
    golden = (1 + 5**0.5) / 2
    vertices = np.array([np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)])
    is_edge = np.isclose(np.linalg.norm(vertices[:, None] - vertices, axis=2), 2)
    faces = np.array([f for f in itertools.combinations(range(12), 3) if is_edge[f, np.roll(f, 1)].all()])
    faces = np.where(np.linalg.det(vertices[faces])[:, None] > 0, faces, faces[:, ::-1])
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    for _ in range(level):
        ends, count = np.roll(faces, -1, axis=1), len(vertices)
        edges, numbers = np.unique(np.minimum(faces, ends) * count + np.maximum(faces, ends), return_inverse=True)
        middles = vertices[edges // count] + vertices[edges % count]
        vertices = np.vstack([vertices, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
        faces = np.hstack([faces, count + numbers.reshape(-1, 3)])[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]]
        faces = faces.reshape(-1, 3)
    return vertices, faces


def torus(n, m, major=1.0, minor=0.4):
    """2 n m triangles: n steps around the z axis, and m around the tube."""
    i, j = (index.ravel() for index in np.indices((n, m)))
    around, tube = 2 * np.pi * i / n, 2 * np.pi * j / m
    radius = major + minor * np.cos(tube)
    vertices = np.column_stack([radius * np.cos(around), radius * np.sin(around), minor * np.sin(tube)])
    quads = np.column_stack([(i + a) % n * m + (j + b) % m for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))])
    return vertices, halved(quads)


def joined(*meshes):
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in meshes])
    faces = [faces + start for (_, faces), start in zip(meshes, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in meshes]), np.vstack(faces)
