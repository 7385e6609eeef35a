"""Fields as an unstructured grid in VTK's XML format. Cells with a corner outside the domain are left out."""

from base64 import b64encode
from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from rmcserve._problem.errors import printable

if TYPE_CHECKING:
    from rmcserve._result.result import Result

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CELLS: dict[int, tuple[int, Sequence[tuple[int, ...]]]] = {
    2: (9, _SQUARE),
    3: (12, [(*corner, height) for height in (0, 1) for corner in _SQUARE]),
}
"""By dimension: VTK's number for a quadrilateral or a hexahedron, and the order of its corners."""
_SPACE = ("x", "y", "z")
NEEDS = "a .vtu file needs an estimate on a grid of two or three axes, two of them with several values"


def is_field(grid: Mapping[str, Sized]) -> bool:
    """Tell whether a grid spans cells of two or three dimensions."""
    return len(grid) <= 3 and sum(len(axis) > 1 for axis in grid.values()) >= 2


def as_vtu(result: "Result") -> bytes:
    """Write the first field, and all others on the same axes. A field with unreliable values gets a mask of them."""
    grid = next((estimate.grid for estimate in result.estimates if is_field(estimate.grid)), None)
    if grid is None:
        raise ValueError(NEEDS)
    fields = [estimate for estimate in result.estimates if list(estimate.grid) == list(grid)]
    # Axes called x, y and z take their own places, and others the places that are left, in order.
    others = (name for name in grid if name not in _SPACE)
    placed = [name if name in grid else next(others, None) for name in _SPACE]
    numbers = np.arange(np.size(fields[0].mean)).reshape(np.shape(fields[0].mean))
    numbers = numbers[np.ix_(*map(np.argsort, grid.values()))]
    numbers = numbers.transpose([list(grid).index(name) for name in placed if name]).squeeze()
    (kind, corners), slices = _CELLS[numbers.ndim], [slice(None, -1), slice(1, None)]
    cells = np.stack([numbers[tuple(slices[side] for side in corner)].ravel() for corner in corners], axis=1)
    cells = cells[np.isfinite([np.ravel(field.mean) for field in fields])[:, cells].all(axis=2).any(axis=0)]
    used, cells = np.unique(cells, return_inverse=True)
    meshes = np.meshgrid(*grid.values(), indexing="ij")
    coordinates = {name: mesh.ravel()[used] for name, mesh in zip(grid, meshes, strict=True)}
    points = np.column_stack([coordinates[name] if name else np.zeros(len(used)) for name in placed])

    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64")
    count = cells.size // len(corners)
    piece = SubElement(
        SubElement(root, "UnstructuredGrid"), "Piece", NumberOfPoints=str(len(used)), NumberOfCells=str(count)
    )
    data = SubElement(piece, "PointData", Scalars=printable(fields[0].name))
    for estimate in fields:
        _add(data, printable(estimate.name), np.ravel(estimate.mean)[used])
        _add(data, f"half-width of {printable(estimate.name)}", np.ravel(estimate.half_width)[used])
        if (is_unreliable := np.ravel(estimate.status)[used] == "unreliable").any():
            _add(data, f"unreliable in {printable(estimate.name)}", is_unreliable.astype(np.uint8))
    for name in (name for name in grid if name not in _SPACE):
        _add(data, name, coordinates[name])
    _add(SubElement(piece, "Points"), "Points", points, NumberOfComponents="3")
    topology = SubElement(piece, "Cells")
    _add(topology, "connectivity", cells.astype(np.int64))
    _add(topology, "offsets", len(corners) * np.arange(1, count + 1, dtype=np.int64))
    _add(topology, "types", np.full(count, kind, dtype=np.uint8))
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _add(parent: Element, name: str, values: NDArray[Any], **more: str) -> None:
    kind = {"f": "Float64", "i": "Int64", "u": "UInt8"}[values.dtype.kind]
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    array = SubElement(parent, "DataArray", {"type": kind, "Name": name, "format": "binary", **more})
    array.text = b64encode(len(content).to_bytes(8, "little") + content).decode()
