"""Meshes from objects and files, as closed surfaces. docs/guide/meshes.md lists the repairs and the refusals.

obj, stl, ply  a file to a `Soup` of faces, with the help of `text`
welding        joins repeated vertices, and drops repeated and collapsed faces
triangulation  faces to triangles
solid          checks that triangles bound a volume, and turns them outwards
"""

import re
from collections.abc import Mapping
from typing import Any

from rmcserve._geometry.surface import Surface
from rmcserve._io import files
from rmcserve._io.files import DataError
from rmcserve._io.meshes import obj, ply, stl
from rmcserve._io.meshes.solid import closed_surface
from rmcserve._io.meshes.soup import Soup, soup_of
from rmcserve._io.meshes.triangulation import triangles_of
from rmcserve._io.meshes.welding import rounding_of, welded
from rmcserve._problem import limits

_OTHER_FORMATS = {
    rb"PK\x03\x04": "a zip archive, as a 3MF file is; unpack it, or export it",
    rb"glTF[\x01\x02]\0": "a glTF file; export it",
    rb"Kaydara FBX": "an FBX file; export it",
    rb"ISO-10303-21": "a STEP file; mesh it, and export it",
}


def read_mesh(name: str, value: Any) -> Surface:
    """Read the entry `name` of `data`, which is a path, or vertices and faces as a pair, keys or attributes."""
    with files.about(name, value) as path:
        soup = (soup_given(value) if path is None else _parsed(files.content_of(path))).checked()
        rounding = rounding_of(soup.vertices)
        soup = welded(soup, rounding)
        return closed_surface(soup.vertices, triangles_of(soup), rounding)


def soup_given(value: Any) -> Soup:
    """Take the vertices and faces out of a Python object."""
    if isinstance(value, Mapping) and "vertices" in value and "faces" in value:
        return soup_of(value["vertices"], value["faces"])
    if hasattr(value, "vertices") and hasattr(value, "faces"):
        return soup_of(value.vertices, value.faces)
    if isinstance(value, tuple | list) and len(value) == 2:
        return soup_of(*value)
    raise DataError('a mesh is the path of an OBJ, STL or PLY file, or its "vertices" and "faces"')


def _parsed(content: bytes) -> Soup:
    if not content.strip():
        raise DataError("the file is empty")
    # The header of a binary STL file is free text, so its length is asked first.
    if stl.has_binary_length(content):
        return stl.read_binary(content)
    if ply.is_binary(content):
        return ply.read_binary(content)
    try:
        files.check_size(len(content), limits.MESH_TEXT_BYTES, "bytes of text")
        text = "\n" + files.text_of(stl.without_name(content)).lower().replace("\ufeff", "")
    except DataError:
        if len(content) > limits.MESH_TEXT_BYTES:
            raise
        text = ""
    for start, read in ((ply.START, ply.read_text), (stl.START, stl.read_text), (obj.START, obj.read)):
        if start.search(text):
            return read(text)
    for signature, what in _OTHER_FORMATS.items():
        if re.match(signature, content):
            raise DataError(f"this is {what} as OBJ, STL or PLY")
    if text or b"\0" not in content:
        raise DataError("this is not an OBJ, STL or PLY file with any vertices")
    # Below 2^24 triangles, the count of a binary STL file ends in a zero byte.
    if content[83:84] != b"\0" and re.search(rb"(?im)^[ \t]*(?:v|vertex|element)[ \t]", content):
        line = content.count(b"\n", 0, content.index(0)) + 1
        raise DataError(f"this text is damaged: it has a zero byte on line {line}")
    return stl.read_irregular(content)
