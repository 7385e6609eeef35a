"""Wavefront OBJ. Only `v` and `f` matter: groups, materials, normals, lines and points are passed over."""

import re

import numpy as np

from rmcserve._io.files import DataError
from rmcserve._io.meshes.soup import Soup, check_counts, whole
from rmcserve._io.meshes.text import fault, numbers_of, points_of

START = re.compile(r"\n[ \t]*v[ \t]")
_STATEMENT = re.compile(r"\n[ \t]*([vf])[ \t]([^\n#]*)")
# Only these statements are continued: a comment may end in the backslash of a Windows path.
_CONTINUED = re.compile(r"\n[ \t]*[vf](?=[ \t\\])(?:[^\n#\\]*\\[ \t]*\n)+")
_MOST_NUMBERS = 8
"""A vertex may have three coordinates, a weight, and a colour with its opacity."""


def read(text: str) -> Soup:
    """Read the vertices and faces of an OBJ file."""
    if re.search(r"\n[ \t]*surf[ \t]", text):
        raise DataError("this OBJ file has free-form surfaces; export it as a mesh of polygons")
    check_counts(text.count("\nv "), text.count("\nf "))
    joined = _CONTINUED.sub(lambda statement: re.sub(r"\\[ \t]*\n", " ", statement[0]), text) if "\\" in text else text
    vertex_lines: list[str] = []
    face_lines, vertices_before = [], []
    for statement in _STATEMENT.finditer(joined):
        if statement[1] == "v":
            vertex_lines.append(statement[2])
        else:
            face_lines.append(statement[2])
            vertices_before.append(len(vertex_lines))
    vertices = points_of(text, vertex_lines, _MOST_NUMBERS)
    values, sizes = numbers_of(text, face_lines, ignored=r"/[-/\d]*")
    numbers = whole(values)
    corners = np.where(numbers < 0, numbers + np.repeat(np.array(vertices_before, np.int64), sizes), numbers - 1)
    if (is_missing := (corners < 0) | (corners >= len(vertices))).any():
        at = np.argmax(is_missing)
        line = face_lines[np.searchsorted(np.cumsum(sizes), at, side="right")]
        raise fault(text, line, f"the vertices run from 1 to {len(vertices):,}, so there is no {numbers[at]}")
    return Soup(vertices, corners, sizes)
