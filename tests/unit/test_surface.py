"""Distances, nearest points and sides, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rmcserve._geometry.surface import polygon_surface
from rmcserve._io.meshes import read_mesh
from rmcserve._problem import limits
from tests import shapes

PLACINGS = [(1.0, 0.0), (1e-6, 0.0), (1e3, 0.0), (1.0, 4e6), (1e-6, 1.0)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def dot(a, b):
    return np.sum(a * b, axis=-1)


def distances_to_edges(starts, ends):
    """From the origin."""
    edges = ends - starts
    return np.linalg.norm(starts + edges * np.clip(-dot(starts, edges) / dot(edges, edges), 0, 1)[..., None], axis=-1)


def depths_in_mesh(vertices, faces, points):
    """By every plane and edge, and by the solid angle of the outward triangles."""
    corners = vertices[faces] - points[:, None, None]
    following = np.roll(corners, -1, axis=2)
    crosses = np.cross(corners, following)
    normals = crosses.sum(axis=2)
    heights = np.abs(dot(corners[:, :, 0], normals)) / np.linalg.norm(normals, axis=-1)
    is_above = (dot(crosses, normals[:, :, None]) > 0).all(axis=2)
    distances = np.where(is_above, heights, distances_to_edges(corners, following).min(axis=2)).min(axis=1)
    units = corners / np.linalg.norm(corners, axis=-1, keepdims=True)
    angles = np.arctan2(np.linalg.det(units), 1 + dot(units, np.roll(units, 1, axis=2)).sum(axis=2))
    return np.where(angles.sum(axis=1) > np.pi, distances, -distances)


def depths_in_polygon(corners, points):
    starts = corners - points[:, None]
    arms = starts @ [1, 1j]
    is_inside = np.abs(np.angle(np.roll(arms, -1, axis=1) / arms).sum(axis=1)) > np.pi
    return np.where(is_inside, 1, -1) * distances_to_edges(starts, np.roll(starts, -1, axis=1)).min(axis=1)


def assert_probes(surface, points, truths, slack):
    depths, feet, normals = surface.probe(points.T)
    assert truths.min() < 0 < truths.max()
    np.testing.assert_allclose(depths, truths, rtol=0, atol=slack)
    np.testing.assert_allclose(points.T + depths * normals, feet, rtol=0, atol=slack)
    np.testing.assert_allclose(np.linalg.norm(normals, axis=0), 1)


def hollow_ball():
    vertices, faces = shapes.icosphere(1)
    return shapes.joined((vertices, faces), (vertices * 0.6, faces[:, ::-1]), (vertices * 0.3, faces))


@pytest.mark.parametrize(("size", "offset"), PLACINGS)
@pytest.mark.parametrize(
    "mesh", [shapes.cube(), shapes.torus(13, 9), shapes.torus(3, 40), hollow_ball()], ids=lambda mesh: len(mesh[1])
)
def test_meshes_agree_with_brute_force(mesh, size, offset):
    random, faces = np.random.default_rng(1), mesh[1]
    vertices = mesh[0] @ shapes.TILT * size + offset
    on_faces = np.einsum("pc,pci->pi", random.dirichlet([0.3] * 3, 120), vertices[random.choice(faces, 120)])
    points = on_faces + random.normal(size=(120, 3)) * size * np.geomspace(1e-7, 3, 120)[:, None]
    mixed = np.where(random.random((len(faces), 1)) < 0.5, faces, faces[:, ::-1])
    surface = read_mesh("part", (vertices, mixed))
    assert_probes(surface, points, depths_in_mesh(vertices, faces, points), 1e-12 * size + 1e-15 * offset)


def test_points_in_line_with_corners_and_edges_have_the_right_side():
    points = np.indices((9, 9, 9)).reshape(3, -1) / 4 - 1
    depths = read_mesh("part", shapes.octahedron()).probe(points)[0]
    assert np.array_equal(np.sign(depths), np.sign(1 - np.abs(points).sum(axis=0)))


def test_a_point_on_a_flipped_face_gets_the_outward_normal():
    vertices, faces = shapes.cube()
    depths, _, normals = read_mesh("part", (vertices, faces[:, ::-1])).probe([[1, 0.2], [0.3, 0.7], [0.4, 0]])
    assert depths.tolist() == [0, 0]
    assert normals.T.tolist() == [[1, 0, 0], [0, 0, -1]]


@pytest.mark.parametrize(("size", "offset"), PLACINGS)
@pytest.mark.parametrize("sense", [1, -1])
def test_polygons_agree_with_brute_force(sense, size, offset):
    random, angles = np.random.default_rng(2), np.linspace(0, 2 * np.pi, 150, endpoint=False)[::sense]
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(0.3, 1, (150, 1)) * size + offset
    points = random.choice(corners, 300) + random.normal(size=(300, 2)) * size * np.geomspace(1e-7, 3, 300)[:, None]
    assert_probes(polygon_surface(corners), points, depths_in_polygon(corners, points), 1e-12 * size + 1e-15 * offset)


def test_repeated_and_closing_points_of_a_polygon_are_dropped():
    assert len(polygon_surface([(0, 0), (1, 0), (1, 0), (1, 1), (0, 1), (np.sin(2 * np.pi), 0)]).facets) == 4


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], r"cross: from point 1 \(0, 0\) to point 2 \(1, 1\), and from point 3"),
        ([(0, 0), (2, 0), (2, 2), (1, 0), (0, 2)], "touch"),
        ([(0, 0), (2, 0), (1, 0), (1, 1)], "overlap|touch"),
        (SQUARE * 2, "overlap|touch"),
        ([(0, 0), (1, 1), (2, 2)], "lie on one line"),
        ([(0, 0), (1, 1), (0, 0)], "at least 3 distinct"),
        ([(0, 0), (1, 0), (0, np.nan)], "not finite"),
        ([(0, 0), (1, 0), (0, 1e31)], "limit of 1e"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 0)], "two coordinates"),
    ],
)
def test_faulty_polygons_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        polygon_surface(points)


def test_a_polygon_has_a_limit(monkeypatch):
    monkeypatch.setattr(limits, "POLYGON_POINTS", 3)
    with pytest.raises(ValueError, match="4 points pass the limit of 3"):
        polygon_surface(SQUARE)


def is_simple(corners):
    """In exact arithmetic on small Gaussian integers: no corner lies on another edge, and no two edges cross."""
    edges = list(zip(corners, corners[1:] + corners[:1], strict=True))

    def seen(point, start, end):
        return (start - point).conjugate() * (end - point)

    views = [seen(point, *edge) for edge in edges for point in corners if point not in edge]
    parts = [[seen(c, *edge).imag * seen(d, *edge).imag < 0 for c, d in edges] for edge in edges]
    return not any(view.imag == 0 and view.real < 0 for view in views) and not (parts & np.transpose(parts)).any()


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=3, max_size=7, unique=True))
def test_exactly_the_simple_polygons_are_taken(corners):
    if is_simple([complex(*corner) for corner in corners]):
        points = np.random.default_rng(3).uniform(0, 4, (20, 2))
        truths = depths_in_polygon(np.array(corners), points)
        np.testing.assert_allclose(polygon_surface(corners).probe(points.T)[0], truths, atol=1e-12)
    else:
        with pytest.raises(ValueError, match="polygon"):
            polygon_surface(corners)
