"""Stanford PLY. An ASCII body is first turned into a binary one whose every value is a double."""

import re
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmcserve._graph.evaluation import Indices
from rmcserve._io.files import DataError
from rmcserve._io.meshes.soup import Soup, check_counts, doubles, whole
from rmcserve._io.meshes.text import numbers_of
from rmcserve._problem.errors import shorten

START = re.compile(r"\A\s*ply[ \t]*\n")
_TYPES = {
    **dict(zip(["char", "uchar", "short", "ushort", "int", "uint", "float", "double"], "bBhHiIfd", strict=True)),
    **dict(zip(["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"], "bBhHiIqQ", strict=True)),
    **{"float32": "f", "float64": "d"},
}
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_CORNER_LISTS = ("vertex_indices", "vertex_index")
_CUT_SHORT = "this PLY file is cut short, or its header does not describe it"


@dataclass(frozen=True)
class _Property:
    name: str
    code: str
    """This is the type's code for `struct` and NumPy, with the byte order."""
    length_code: str | None
    """A list has this type for its length."""


@dataclass(frozen=True)
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)


def is_binary(content: bytes) -> bool:
    """Tell whether the bytes start with the header of a binary PLY file."""
    return bool(re.match(rb"(?is)ply[ \t]*[\r\n].{0,10000}?(?<=[\r\n])format[ \t]+binary", content))


def read_binary(content: bytes) -> Soup:
    """Read a binary PLY file of either byte order."""
    # The body may begin with a byte that looks like a line end, so the first line tells how the last one ends.
    line_end = rb"\r\n" if re.match(rb"...[ \t]*\r\n", content) else rb"(?:\r?\n|\r)"
    end = re.search(rb"[\r\n]end_header[ \t]*(?:" + line_end + rb"|\n)", content)
    if not end:
        raise DataError("the header of this PLY file has no end_header")
    header = content[: end.start()].decode("ascii", errors="replace").lower()
    return _soup(_elements(header, is_text=False), content[end.end() :], padding=b"\0\x1a \r\n")


def read_text(text: str) -> Soup:
    """Read an ASCII PLY file."""
    end = re.search(r"\n[ \t]*end_header\s", text)
    if not end:
        raise DataError("the header of this PLY file has no end_header")
    elements = _elements(text[: end.start()], is_text=True)
    return _soup(elements, numbers_of(text, text[end.end() :].split("\n"))[0].tobytes(), padding=b"")


def _elements(header: str, is_text: bool) -> list[_Element]:
    elements: list[_Element] = []
    order = ""

    def code(name: str) -> str:
        return order + ("d" if is_text else _TYPES[name])

    for line in re.split(r"[\r\n]", header):
        match line.split():
            case ["format", name, *_] if name in _BYTE_ORDERS and is_text == (name == "ascii"):
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if order and re.fullmatch(r"[0-9]{1,18}", count):
                elements.append(_Element(name, int(count)))
            case ["property", "list", length, kind, name] if elements and length in _TYPES and kind in _TYPES:
                elements[-1].properties.append(_Property(name, code(kind), code(length)))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties.append(_Property(name, code(kind), None))
            case ["format" | "element" | "property", *_]:
                raise DataError(f"cannot read {shorten(line.strip(), 80)!r} in the header of this PLY file")
    counts = {element.name: element.count for element in elements}
    if counts.get("tristrips"):
        raise DataError("this PLY file has triangle strips; export it with faces")
    if not counts.get("face"):
        raise DataError("this PLY file has no faces; a cloud of points has to be meshed first")
    check_counts(counts.get("vertex", 0), counts["face"])
    return elements


def _soup(elements: list[_Element], body: bytes, padding: bytes) -> Soup:
    columns, start = {}, 0
    for element in elements:
        if element.count and element.properties:
            places, start = _layout(element, body, start)
            for column, (offsets, lengths) in zip(element.properties, places, strict=True):
                columns[element.name, column.name] = column.code, offsets, lengths
    if body[start:].strip(padding):
        raise DataError("this PLY file has more data than its header describes")
    lists = [columns["face", name] for name in _CORNER_LISTS if ("face", name) in columns]
    if not lists:
        raise DataError("the faces of this PLY file have no vertex_indices")
    if not all(("vertex", axis) in columns and (columns["vertex", axis][2] == 1).all() for axis in "xyz"):
        raise DataError("the vertices of this PLY file need x, y and z")
    vertices = np.column_stack([doubles(_values(body, *columns["vertex", axis])) for axis in "xyz"])
    return Soup(vertices, whole(_values(body, *lists[0])), np.array(lists[0][2]))


def _values(body: bytes, code: str, offsets: Indices, lengths: Indices) -> NDArray[Any]:
    size = struct.calcsize(code)
    at_every_byte: NDArray[Any] = np.ndarray(max(len(body) - size + 1, 0), code, body, strides=1)
    firsts = np.repeat(offsets - size * (np.cumsum(lengths) - lengths), lengths)
    values: NDArray[Any] = at_every_byte[firsts + size * np.arange(len(firsts))]
    return values


def _layout(element: _Element, body: bytes, start: int) -> tuple[list[tuple[Indices, Indices]], int]:
    """Return where each property's values start in each record and how many they are, and the element's end."""
    first, end = _walk(element, body, start, 1)
    stride, count = end - start, element.count
    if start + stride * count <= len(body):
        places = [(offset + stride * np.arange(count), np.broadcast_to(length, count)) for offset, length in first[0]]
        # Most often each record is laid out as the first is.
        if all(
            (_values(body, code, offsets - struct.calcsize(code), np.ones_like(offsets)) == lengths).all()
            for (offsets, lengths), column in zip(places, element.properties, strict=True)
            if (code := column.length_code)
        ):
            return places, start + stride * count
    if count > len(body) - start:
        raise DataError(_CUT_SHORT)
    table, end = _walk(element, body, start, count)
    return [(offsets, lengths) for offsets, lengths in table.transpose(1, 2, 0)], end


def _walk(element: _Element, body: bytes, at: int, count: int) -> tuple[Indices, int]:
    """Step through the records, and return an offset and a length for each of their properties, and the end."""
    steps = [
        (struct.calcsize(column.code), struct.Struct(column.length_code) if column.length_code else None)
        for column in element.properties
    ]
    places: list[int] = []
    for _ in range(count):
        for size, prefix in steps:
            length = 1
            if prefix:
                given = prefix.unpack_from(body, at)[0] if at + prefix.size <= len(body) else -1
                if not 0 <= given <= len(body) or given % 1:
                    raise DataError(_CUT_SHORT)
                at, length = at + prefix.size, int(given)
            places += at, length
            at += size * length
        if at > len(body):
            raise DataError(_CUT_SHORT)
    return np.array(places).reshape(count, -1, 2), at
