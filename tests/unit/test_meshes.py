"""Mesh files and objects: what is read, what is repaired and what is refused."""

import gzip
import re
import struct
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rmcserve
from rmcserve import ProblemError
from rmcserve._io.meshes import read_mesh
from rmcserve._problem import limits
from tests import shapes
from tests.support import assert_right, comparable, refusal

CORNERS, TRIANGLES = shapes.cube()
QUADS = shapes.CUBE_QUADS
BRICK = CORNERS * [1.5, 2, 2.25] - 0.25
BRICK_VOLUME = 6.75


def words(values, form="{!r}"):
    return " ".join(form.format(value) for value in np.asarray(values).tolist())


def obj(vertices, faces, corner="{0}", is_relative=False, extra="", form="{!r}"):
    lines = ["# a part", "mtllib part.mtl", "o part", *(f"v {words(vertex, form)}{extra}" for vertex in vertices)]
    lines += ["vt 0 0", "vn 0 0 1"]
    for at, face in enumerate(faces):
        numbers = np.add(face, -len(vertices) if is_relative else 1)
        lines += [f"g side{at}", "usemtl steel", "s off", f"f {words(numbers, corner)}"]
    return "\n".join([*lines, "l 1 2", ""]).encode()


def ascii_stl(vertices, faces, name="part", form="{:.17e}"):
    lines = [f"solid {name}"]
    for face in faces:
        corners = [f"   vertex {words(vertices[at], form)}" for at in face]
        lines += [" facet normal nan 0 0", "  outer loop", *corners, "  endloop", " endfacet"]
    return "\n".join([*lines, f"endsolid {name}", ""]).encode()


def binary_stl(vertices, faces, header=b"part", count=None):
    records = [struct.pack("<12fH", 0, 0, 0, *vertices[face].ravel(), 31) for face in faces]
    return header.ljust(80) + struct.pack("<I", len(faces) if count is None else count) + b"".join(records)


def ply(vertices, faces, order=None, kind="double"):
    """With properties before and after those that matter, and an element that does not."""
    form = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = ["ply", f"format {form} 1.0", "comment a part", f"element vertex {len(vertices)}", "property uchar red"]
    header += [*(f"property {kind} {axis}" for axis in "xyz"), f"element face {len(faces)}"]
    header += ["property list uchar int vertex_indices", "property short flags", "element edge 1", "property int a"]
    records = [("B" + 3 * kind[0], [10, *vertex]) for vertex in vertices.tolist()]
    records += [(f"B{len(face)}ih", [len(face), *map(int, face), -1]) for face in faces] + [("i", [7])]
    body = [
        struct.pack(order + code, *row) if order else f"{' '.join(map(repr, row))}\n".encode() for code, row in records
    ]
    return "\n".join([*header, "end_header", ""]).encode() + b"".join(body)


TEXTS = {"obj": obj, "stl": ascii_stl, "ply": ply}
WITH_POLYGONS = {
    "obj": obj,
    "obj v/vt": partial(obj, corner="{0}/1"),
    "obj v//vn": partial(obj, corner="{0}//1"),
    "obj negative v/vt/vn": partial(obj, corner="{0}/-1/-1", is_relative=True),
    "obj with colours": partial(obj, extra=" 0.5 0.5 1 # grey"),
    "ply": ply,
    "ply little": partial(ply, order="<"),
    "ply big": partial(ply, order=">"),
    "ply single": partial(ply, order=">", kind="float"),
}
WRITERS = {
    **WITH_POLYGONS,
    "stl": ascii_stl,
    "stl named by zero bytes": partial(ascii_stl, name="\0" * 80),
    "binary stl": binary_stl,
    "binary stl named solid": partial(binary_stl, header=b"solid part\n facet normal "),
    "binary stl without a count": partial(binary_stl, count=0),
    "binary stl with padding": lambda *mesh: binary_stl(*mesh) + b"\0\0",
    "binary stl named solid with padding": lambda *mesh: binary_stl(*mesh, header=b"solid part") + b"\r\n",
    "gzip": lambda *mesh: gzip.compress(binary_stl(*mesh)),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("meshes") / "part"

    def read(mesh):
        if isinstance(mesh, bytes):
            path.write_bytes(mesh)
        return read_mesh("part", path if isinstance(mesh, bytes) else mesh)

    return read


def volume(vertices, faces):
    """Right only if the triangles close and all face outwards."""
    return (
        np.linalg.det((vertices - vertices[faces[0, 0]] + 0.1 * np.ptp(vertices[faces], axis=(0, 1)))[faces]).sum() / 6
    )


def assert_solid(surface, truth, triangles=None, rel=1e-12):
    assert volume(surface.vertices, surface.facets) == pytest.approx(truth, rel=rel, abs=0)
    assert triangles in (None, len(surface.facets))


def area(surface):
    a, b, c = surface.vertices[surface.facets].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def prism(outline):
    """Of height 1, with each end as one face."""
    count = len(outline)
    sides = [[at, (at + 1) % count, (at + 1) % count + count, at + count] for at in range(count)]
    vertices = np.array([(*point, z) for z in (0.0, 1.0) for point in outline])
    return vertices, [list(range(count)), *sides, list(range(count, 2 * count))]


@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_gives_the_same_solid(read, writer):
    surface = read(WRITERS[writer](BRICK, TRIANGLES))
    assert_solid(surface, BRICK_VOLUME, 12)
    assert sorted(surface.vertices.tolist()) == BRICK.tolist()


@pytest.mark.parametrize("writer", WITH_POLYGONS)
def test_quads_and_concave_faces_are_cut_within_their_outline(read, writer):
    assert_solid(read(WITH_POLYGONS[writer](BRICK, QUADS)), BRICK_VOLUME, 12)
    letter_u = [(0, 0), (1, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]
    surface = read(WITH_POLYGONS[writer](*prism(letter_u)))
    assert_solid(surface, 5)
    assert area(surface) == pytest.approx(2 * 5 + 12)


@settings(max_examples=60)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=7), st.integers(0, 20), st.booleans())
def test_stepped_faces_keep_their_area(read, heights, first, is_tilted):
    top = [(at + side, height) for at, height in enumerate(heights) for side in (0, 1)]
    outline = np.roll([*top, (len(heights), 0), (0, 0)], first, axis=0)
    vertices, faces = prism(outline)
    surface = read((vertices @ shapes.TILT if is_tilted else vertices, faces))
    assert_solid(surface, sum(heights))
    assert area(surface) == pytest.approx(2 * sum(heights) + np.abs(outline - np.roll(outline, 1, axis=0)).sum())


@pytest.mark.parametrize("writer", TEXTS)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("part", "pièce").encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" ", "\t ").replace("\n", " \n\n").encode(),
        lambda text: text.upper().rstrip().encode(),
        lambda text: re.sub(r"(?<=\d)\.", ",", text).encode(),
    ],
    ids=["mark", "utf-16", "code page", "crlf", "cr", "blanks", "capitals", "decimal commas"],
)
def test_text_is_read_as_people_save_it(read, writer, save):
    assert_solid(read(save(TEXTS[writer](BRICK, TRIANGLES).decode())), BRICK_VOLUME, 12)


def test_bodies_may_follow_each_other_in_one_file(read):
    for write in (partial(obj, is_relative=True), ascii_stl):
        assert_solid(read(write(BRICK, TRIANGLES) + write(CORNERS + 5, TRIANGLES)), BRICK_VOLUME + 1, 24)


def test_obj_lines_may_be_continued(read):
    content = b"# C:\\parts\\\n" + obj(BRICK, QUADS).partition(b"o part\n")[2].replace(b"f 1 2", b"f 1 \\\n 2")
    assert_solid(read(content), BRICK_VOLUME, 12)


def test_python_objects_are_taken_and_left_alone(read):
    faces = TRIANGLES[:, ::-1].copy()
    lists = {"vertices": BRICK.tolist(), "faces": [*QUADS[:5].tolist(), *TRIANGLES[10:].tolist()]}
    for mesh in (
        (BRICK, faces),
        lists,
        [*lists.values()],
        SimpleNamespace(vertices=BRICK.astype("f4"), faces=QUADS.astype("u1")),
    ):
        assert_solid(read(mesh), BRICK_VOLUME, 12)
    assert np.array_equal(faces, TRIANGLES[:, ::-1])


@settings(max_examples=100)
@given(st.sampled_from(list(WRITERS)), st.integers(0, 2**32), st.integers(-7, 5))
def test_order_flips_and_units_do_not_matter(read, writer, seed, exponent):
    random, (vertices, faces) = np.random.default_rng(seed), shapes.torus(5, 4)
    vertices = (vertices + random.uniform(-0.03, 0.03, vertices.shape)) * 10.0**exponent
    order = random.permutation(len(vertices))
    mixed = random.permuted(random.permutation(np.argsort(order)[faces]), axis=1)
    assert_solid(read(WRITERS[writer](vertices[order], mixed)), volume(vertices, faces), len(faces), rel=1e-6)


@given(st.sampled_from(list(WRITERS)), st.floats(0, 1, exclude_max=True))
def test_a_file_that_is_cut_short_is_refused_or_whole(read, writer, share):
    content = WRITERS[writer](BRICK, TRIANGLES)
    try:
        surface = read(content[: int(share * len(content))])
    except ProblemError as error:
        assert error.field == "data.part"  # noqa: PT017
    else:
        assert_solid(surface, BRICK_VOLUME, 12)


@settings(max_examples=400)
@given(st.sampled_from(list(WRITERS)), st.integers(0, 2**32))
def test_a_damaged_file_is_refused_or_closed(read, writer, seed):
    random, content = np.random.default_rng(seed), bytearray(WRITERS[writer](BRICK, TRIANGLES))
    at = random.integers(len(content))
    pieces = [b"", b"\n", b"-", b" 9", b"e99", b"nan", b"/", b"\0", b"\xff\xff\xff\x7f", random.bytes(1)]
    piece = pieces[random.integers(len(pieces))]
    content[at : at + random.choice([0, 1, len(piece)])] = piece
    try:
        facets = read(bytes(content)).facets
    except ProblemError as error:
        assert error.field == "data.part"  # noqa: PT017
    else:
        edges = np.column_stack([facets.ravel(), np.roll(facets, 1, axis=1).ravel()])
        assert sorted(edges.tolist()) == sorted(edges[:, ::-1].tolist())


def test_degenerate_and_repeated_faces_are_dropped(read):
    vertices = np.vstack([CORNERS, [(0, 0, 0.5), (np.nan, 0, 0), (7, 7, 7), (8, 8, 8), (9, 9, 9)]])
    extras = [[0, 0, 1], [2, 2, 2], [0, 8, 1], [10, 11, 12], [3, 4], TRIANGLES[0], TRIANGLES[1, ::-1]]
    surface = read((vertices, [*TRIANGLES, *extras]))
    assert_solid(surface, 1, 12)
    assert surface.high.tolist() == [1, 1, 1]


def test_a_triangle_without_area_may_close_a_junction(read):
    surface = read((np.vstack([CORNERS, (0, 0, 0.5)]), [[0, 8, 3], [8, 1, 3], [0, 1, 8], *TRIANGLES[1:]]))
    assert_solid(surface, 1, 14)
    assert surface.probe([[0.1, -0.3], [0.2, -0.4], [0.5, 0.5]])[0] == pytest.approx([0.1, -0.5])


@pytest.mark.parametrize("size", [1e-6, 1, 1e3])
@pytest.mark.parametrize("write", [binary_stl, partial(ascii_stl, form="{:.5e}")], ids=["binary", "six digits"])
def test_vertices_that_differ_by_rounding_are_joined(read, write, size):
    vertices, faces = shapes.torus(12, 8)
    vertices = vertices @ shapes.TILT * size
    loose = vertices[faces].reshape(-1, 3) * np.random.default_rng(1).uniform(1 - 1e-7, 1 + 1e-7, (faces.size, 3))
    surface = read(write(loose, np.arange(faces.size).reshape(-1, 3)))
    assert_solid(surface, volume(vertices, faces), len(faces), rel=1e-4)
    assert len(surface.vertices) == len(vertices)


def cubes(*placings):
    return shapes.joined(*((CORNERS * size + low, TRIANGLES) for size, low in placings))


@pytest.mark.parametrize(
    ("mesh", "truth"),
    [
        (cubes((1, 0), (2, 3)), 9),
        (cubes((5, 0), (3, 1)), 125 - 27),
        (cubes((5, 0), (3, 1), (1, 2)), 125 - 27 + 1),
        (cubes((1, 0), (1, 1)), 2),
        (cubes((1, 0), (1, [1, 1, 0])), 2),
        (cubes((1, 0), (1e-3, 0.5)), 1 - 1e-9),
    ],
    ids=["apart", "cavity", "island", "shared corner", "shared edge", "tiny cavity"],
)
def test_shells_alternate_between_solid_and_hollow(read, mesh, truth):
    assert_solid(read(mesh), truth)


@pytest.mark.parametrize("writer", ["obj", "stl", "binary stl", "ply big"])
def test_an_open_mesh_is_refused_with_its_edges(read, writer):
    with pytest.raises(ProblemError, match=r"is open.* 3 open edges") as caught:
        read(WRITERS[writer](CORNERS, TRIANGLES[1:]))
    assert sorted(re.findall(r"\(\d, \d, \d\)", str(caught.value))) == sorted(
        ["(0, 0, 0)", "(0, 0, 1)", "(0, 1, 1)"] * 2
    )
    with pytest.raises(ProblemError, match=r"4 open edges.* in the box from \(0, 0, 1\) to \(1, 1, 1\)"):
        read(WRITERS[writer](CORNERS, TRIANGLES[:10]))


@pytest.mark.parametrize(("size", "offset"), [(1e-6, 0), (1e3, 0), (1, 4e6)])
def test_a_small_hole_is_not_welded_shut(read, size, offset):
    vertices, faces = shapes.icosphere(4)
    with pytest.raises(ProblemError, match="3 open edges"):
        read((vertices * size + offset, faces[1:]))


OBJ, PLY = obj(CORNERS, QUADS), ply(CORNERS, QUADS)
REFUSED = [
    (b" \n", "the file is empty"),
    (b"Dear all,\n", "not an OBJ, STL or PLY file"),
    (b"PK\x03\x04" + bytes(200), "zip archive"),
    (b"glTF\x02\0\0\0" + bytes(200), "glTF"),
    (OBJ.replace(b"f 1 2", b"f 9 2"), "line 17: the vertices run from 1 to 8, so there is no 9"),
    (OBJ.replace(b"f 1 2", b"f 0 2"), "there is no 0"),
    (OBJ.replace(b"f 1 2", b"f -9 2"), "there is no -9"),
    (OBJ.replace(b"f 1 2", b"f 1.5 2"), "not a whole number"),
    (OBJ.replace(b"v 0.0 0.0 1.0", b"v 0.0 1.0"), "line 5: a vertex needs 3 coordinates, not 2"),
    (OBJ.replace(b"v 0.0 0.0 1.0", b"v 0.0 x 1.0"), "line 5: 'x' is not a number"),
    (OBJ.replace(b"v 0.0 0.0 1.0", b"v 0.0 nan 1.0"), "not finite"),
    (OBJ + b"surf 0 1 0 1 1 2 3 4\n", "free-form"),
    (obj(CORNERS, []), "no faces"),
    (ascii_stl(CORNERS, TRIANGLES)[:-40], "cut short inside a facet"),
    (binary_stl(CORNERS, TRIANGLES)[:-50], "12 triangles in 684 bytes, but it has 634 bytes"),
    (binary_stl(CORNERS, TRIANGLES, b"solid part")[:-7], "12 triangles in 684 bytes, but it has 677 bytes"),
    (PLY[:-9], "cut short"),
    (PLY[:60], "no end_header"),
    (PLY + b"1 2 3\n", "more data than its header"),
    (PLY.replace(b"a part", b"a\0part"), "zero byte on line 3"),
    (PLY.replace(b"double z", b"double w"), "need x, y and z"),
    (PLY.replace(b"double z", b"real z"), "cannot read 'property real z'"),
    (PLY.replace(b"element face", b"element tristrips"), "triangle strips"),
    (ply(CORNERS, []), "cloud of points"),
    (ply(CORNERS, QUADS, ">")[:-9], "cut short"),
    (ply(CORNERS, QUADS + 1, "<"), "vertex 8, but the 8 vertices are numbered from 0"),
    (cubes((1, 0), (1, [0.5, 0.3, 0.2])), "cross"),
    (cubes((1, 0), (1, 0.5)), "cross"),
    (cubes((1, 0), (1, [1, 0, 0])), "glued face to face|lie on each other"),
    (cubes((1, 0), (0.5, [1, 0.1, 0.2])), "lie on each other"),
    ((CORNERS, [*QUADS, [0, 1, 7, 6]]), "inner wall|open"),
    ((CORNERS * [1, 1, 0], TRIANGLES), "open|no volume"),
    ((CORNERS * 1e31, TRIANGLES), "limit of 1e"),
    ((CORNERS[:, :2], TRIANGLES), "three real coordinates"),
    ((CORNERS, TRIANGLES.ravel()), "lists of vertex numbers"),
    (7, "a mesh is the path"),
    ("no such file.obj", "cannot read it"),
]


@pytest.mark.parametrize(("mesh", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_named(read, mesh, message):
    with pytest.raises(ProblemError, match=message):
        read(mesh)


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("MESH_TRIANGLES", OBJ, "triangles pass the limit of 3"),
        ("MESH_TRIANGLES", PLY, "triangles pass the limit of 3"),
        ("MESH_TRIANGLES", binary_stl(CORNERS, TRIANGLES), "12 triangles pass the limit of 3"),
        ("MESH_TEXT_BYTES", OBJ, "bytes of text pass the limit of 3"),
        ("FACE_CORNERS", OBJ, "4 corners of one face pass the limit of 3"),
        ("LEAF_PAIRS", OBJ, "too many triangles close together"),
    ],
    ids=range(6),
)
def test_limits_are_named(read, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(ProblemError, match=message):
        read(content)


def laplace(mesh, point, condition, **keys):
    problem = {"kind": "pde", "variables": ["x", "y", "z"], "equations": "laplacian(u) = 0", "domain": "mesh(part)"}
    texts = {"conditions": f"u = {condition} on boundary", "estimate": f"u({words(point).replace(' ', ', ')})"}
    return {**problem, **texts, "data": {"part": mesh}, "seed": 1, **keys}


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1e-6, 0), (1e3, 0), (1, 4e6)])
def test_walks_are_alike_in_every_unit(size, offset):
    """A harmonic boundary value is the solution within any mesh."""
    vertices, faces = shapes.torus(24, 12)
    x, y, z = (f"({axis} - {offset})/{size}" for axis in "xyz")
    point = np.array([0.9, 0.3, 0.1]) * size + offset
    problem = laplace((vertices * size + offset, faces), point, f"{x}*{y} + {z}", atol=0.01, method="spheres")
    assert_right(rmcserve.solve(problem), 0.37)


@pytest.mark.parametrize("method", ["spheres", "gobet_menozzi"])
def test_walks_end_on_the_wall_of_a_cavity(method, tmp_path):
    """The pole of 1/r lies in the cavity, so it is the solution only if walks stop there."""
    (path := tmp_path / "hollow.stl").write_bytes(binary_stl(*cubes((4, -2), (1, -0.5))))
    problem = laplace(path, [0.8, 0.6, 0], "1/sqrt(x^2 + y^2 + z^2)", atol=0.04, method=method)
    assert_right(rmcserve.solve(problem), 1)
    assert "outside" in str(refusal(laplace(path, [0.1, 0.2, 0], "x")))


def test_what_searches_remember_does_not_depend_on_the_threads():
    problem = laplace(shapes.torus(24, 12), [0.9, 0.3, 0.1], "x*y", samples=20_000, method="spheres")
    assert comparable(rmcserve.solve(problem, threads=1)) == comparable(rmcserve.solve(problem, threads=2))
