"""STL, in ASCII and binary. Its normals are passed over."""

import re

import numpy as np

from rmcserve._io.files import DataError
from rmcserve._io.meshes.soup import Soup, check_counts, doubles
from rmcserve._io.meshes.text import points_of

START = re.compile(r"\n[ \t]*(?:facet\s+normal|outer\s+loop)\s")
_STATEMENT = re.compile(r"\n[ \t]*(?:vertex([ \t][^\n]*)|end ?loop)")
_HEADER_BYTES = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def without_name(content: bytes) -> bytes:
    """Drop a name with zero bytes, which an ASCII file may have kept from the header of a binary one."""
    name = re.match(rb"solid( [^\r\n]*\0[^\r\n]*)[\r\n]+[ \t]*facet", content[:1000])
    return content.replace(b"solid" + name[1], b"solid") if name else content


def read_text(text: str) -> Soup:
    """Read an ASCII STL file."""
    check_counts(text.count("vertex "), text.count("endloop"))
    statements = _STATEMENT.findall(text)
    ends = np.flatnonzero([not statement for statement in statements])
    if statements and statements[-1]:
        raise DataError("this STL file is cut short inside a facet")
    vertices = points_of(text, [statement for statement in statements if statement], 3)
    return Soup(vertices, np.arange(len(vertices)), np.diff(ends, prepend=-1) - 1)


def _declared(content: bytes) -> int:
    return int.from_bytes(content[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")


def has_binary_length(content: bytes) -> bool:
    """Tell whether the file is exactly as long as a binary header says."""
    return len(content) == _HEADER_BYTES + _RECORD.itemsize * _declared(content)


def read_binary(content: bytes) -> Soup:
    """Read a binary STL file."""
    count = (len(content) - _HEADER_BYTES) // _RECORD.itemsize
    check_counts(3 * count, count)
    vertices = doubles(np.frombuffer(content, _RECORD, count, _HEADER_BYTES)["corners"]).reshape(-1, 3)
    return Soup(vertices, np.arange(3 * count), np.full(count, 3))


def read_irregular(content: bytes) -> Soup:
    """Read a binary file whose length belies its header. Some tools pad the end, and some leave the count at 0."""
    declared, body = _declared(content), len(content) - _HEADER_BYTES
    end = _HEADER_BYTES + _RECORD.itemsize * declared
    if declared and end <= len(content) and not content[end:].strip(b"\0\x1a \r\n"):
        return read_binary(content[:end])
    if not declared and body > 0 and body % _RECORD.itemsize == 0:
        return read_binary(content)
    sizes = f"it would have {declared:,} triangles in {end:,} bytes, but it has {len(content):,} bytes"
    raise DataError(f"this is not an OBJ, STL or PLY file, or it is damaged or cut short: as binary STL {sizes}")
