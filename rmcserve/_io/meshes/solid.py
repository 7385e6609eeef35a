"""Checks that triangles bound a volume, and turns them outwards.

A point is inside if a ray from it meets an odd number of triangles. That is sound once every edge has an even
number of them, and it is what was meant once no shell passes through another or lies on it.
"""

from dataclasses import dataclass

import numpy as np

from rmcserve import _core
from rmcserve._geometry.surface import Surface, indexed, spelled
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._io.files import DataError
from rmcserve._io.meshes.soup import compacted, edge_ends, edge_keys
from rmcserve._io.meshes.welding import components
from rmcserve._problem import limits

_SHOWN_EDGES = 3
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-6, 1e-4
"""These shares of a shell's size bound how deep triangles may cut into each other, or how near they may lie."""
_MOST_PEELS = 20
_UNITE = "unite the bodies, or repair the mesh, in a modelling tool"
_NO_VOLUME = "the mesh encloses no volume"


@dataclass(frozen=True)
class _Edges:
    """Side k of triangle t runs from its corner k to the next, and has the number 3 t + k."""

    keys: Indices
    counts: Indices
    sides: Indices
    """These are sorted by edge."""

    @staticmethod
    def of(triangles: Indices) -> "_Edges":
        """Group the triangles' sides by the edge that they lie on."""
        keys = edge_keys(triangles.ravel(), np.roll(triangles, -1, axis=1).ravel())
        sides = np.argsort(keys)
        keys = keys[sides]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return _Edges(keys[starts], np.diff(starts, append=len(keys)), sides)

    def sides_of(self, is_chosen: Flags) -> Indices:
        """List the sides that lie on the chosen edges."""
        return self.sides[np.repeat(is_chosen, self.counts)]


def closed_surface(vertices: Array, triangles: Indices, rounding: float) -> Surface:
    """Index the triangles as a surface that faces outwards, or say why they bound no volume."""
    triangles, edges = _closed(vertices, triangles, rounding)
    patches, turns = _patches(triangles, edges)
    tolerances = _tolerances(vertices, triangles, patches, rounding)
    vertices, facets = compacted(vertices, triangles)
    surface, order = indexed(vertices, facets)
    tolerances = tolerances[order]
    if fault := _core.clashing_triangles(surface.arrays, tolerances, limits.LEAF_PAIRS):
        if fault[2] == "tangled":
            raise DataError("the mesh has too many triangles close together to check that none cross; remesh it")
        first, second = (_place(surface, order[at]) for at in fault[:2])
        what = "cross" if fault[2] == "cross" else "lie on each other, which would make a wall of no thickness"
        raise DataError(f"two triangles of the mesh {what}: {first} and {second}; {_UNITE}")
    facings = np.empty(len(order), np.int64)
    facings[order] = _core.facings(surface.arrays, tolerances)
    is_inward = _inward(surface, patches, turns, facings)
    _check_junctions(surface, edges, patches, facings)
    facets[is_inward] = facets[is_inward, ::-1]
    corners, flipped = surface.arrays[2].reshape(-1, 3, 3), np.flatnonzero(is_inward[order])
    corners[flipped, :2] = corners[flipped, 1::-1]
    return surface


def _place(surface: Surface, facet: int | np.integer) -> str:
    size = float(np.max(surface.high - surface.low))
    return "-".join(spelled(corner, size) for corner in surface.vertices[surface.facets[facet]])


def _closed(vertices: Array, triangles: Indices, rounding: float) -> tuple[Indices, _Edges]:
    """Drop the triangles of no area that hang loose, and refuse an open mesh. Those that close a T-junction stay."""
    edges = _Edges.of(triangles)
    for _ in range(_MOST_PEELS):
        if not (is_odd := edges.counts % 2 == 1).any():
            break
        odd_sides = np.bincount(edges.sides_of(is_odd) // 3)
        loose = np.union1d(edges.sides_of(edges.counts == 1) // 3, np.flatnonzero(odd_sides == 3))
        sides = vertices[triangles[loose]] - vertices[np.roll(triangles[loose], 1, axis=1)]
        longest = np.linalg.norm(sides, axis=2).max(axis=1)
        widths = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / longest
        is_flat = widths <= np.clip(2 * rounding, _LEAST_TOLERANCE * longest, _MOST_TOLERANCE * longest)
        if not is_flat.any():
            break
        triangles = np.delete(triangles, loose[is_flat], axis=0)
        edges = _Edges.of(triangles)
    if not len(triangles):
        raise DataError(_NO_VOLUME)
    if (is_open := edges.counts == 1).any():
        count = np.count_nonzero(is_open)
        fault = f"{count:,} open edge{'s' if count > 1 else ''}, with a face on one side only"
        raise DataError(f"the mesh is open, so it has no inside: it has {fault}: {_listed(vertices, edges, is_open)}")
    if (is_odd := edges.counts % 2 == 1).any():
        fault = f"an odd number of faces meet at {np.count_nonzero(is_odd):,} edges: {_listed(vertices, edges, is_odd)}"
        raise DataError(f"the mesh has an inner wall, or bodies glued face to face: {fault}; {_UNITE}")
    return triangles, edges


def _listed(vertices: Array, edges: _Edges, is_chosen: Flags) -> str:
    ends, size = vertices[edge_ends(edges.keys[is_chosen])], float(np.ptp(vertices, axis=0).max())
    shown = ", ".join(f"{spelled(start, size)} to {spelled(end, size)}" for start, end in ends[:_SHOWN_EDGES])
    if len(ends) <= _SHOWN_EDGES:
        return shown
    low, high = spelled(ends.min(axis=(0, 1)), size), spelled(ends.max(axis=(0, 1)), size)
    return f"{shown} and more, all in the box from {low} to {high}"


def _patches(triangles: Indices, edges: _Edges) -> tuple[Indices, Indices]:
    """Label the patches of triangles that hang together by plain edges, with the signs that make each consistent."""
    count = len(triangles)
    first, second = edges.sides_of(edges.counts == 2).reshape(-1, 2).T
    is_opposed = triangles.ravel()[first] == triangles.ravel()[second]
    first, second = first // 3, second // 3
    if not is_opposed.any():
        return components(first, second, count), np.ones(count, np.int64)
    # Each triangle has a front t and a back t + count. The fronts of opposed neighbours join each other's backs.
    links = np.concatenate([second + count * is_opposed, second + count * ~is_opposed])
    fronts, backs = components(np.concatenate([first, first + count]), links, 2 * count).reshape(2, -1)
    return np.minimum(fronts, backs), np.where(fronts <= backs, 1, -1)


def _tolerances(vertices: Array, triangles: Indices, patches: Indices, rounding: float) -> Array:
    sizes = np.zeros(patches.max() + 1)
    for values in vertices.T:
        low, high = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
        for corner in triangles.T:
            np.minimum.at(low, patches, values[corner])
            np.maximum.at(high, patches, values[corner])
        sizes = np.maximum(sizes, high - low)
    tolerances: Array = np.clip(2 * rounding, _LEAST_TOLERANCE * sizes, _MOST_TOLERANCE * sizes)
    return tolerances[patches]


def _inward(surface: Surface, patches: Indices, turns: Indices, facings: Indices) -> Flags:
    """A whole patch has the inside behind it or before it, unless a shell passes through it along edges."""
    if not facings.any():
        raise DataError(_NO_VOLUME)
    sides = np.where(np.bincount(patches, facings * turns) < 0, -1, 1)[patches] * turns
    if (is_contrary := sides * facings < 0).any():
        place = _place(surface, np.argmax(is_contrary))
        raise DataError(f"shells of the mesh cross, with the triangle {place} on the wrong side; {_UNITE}")
    return sides < 0


def _check_junctions(surface: Surface, edges: _Edges, patches: Indices, facings: Indices) -> None:
    """Where patches end on an edge of four faces, shells may touch or cross. Only their given sides can tell."""
    is_junction = edges.counts > 2
    numbers = np.repeat(np.flatnonzero(is_junction), edges.counts[is_junction])
    pairs, counts = np.unique(patches[edges.sides_of(is_junction) // 3] << 32 | numbers, return_counts=True)
    ending = pairs[counts % 2 == 1]
    if not len(ending):
        return
    ending_patches, ending_edges = edge_ends(ending).T
    count = int(patches.max()) + 1
    groups = components(ending_patches, count + ending_edges, count + len(edges.keys))
    sides = np.sign(np.bincount(patches, facings))[ending_patches]
    if len(mixed := np.intersect1d(groups[ending_patches[sides > 0]], groups[ending_patches[sides < 0]])):
        is_chosen = np.isin(groups[count:], mixed)
        raise DataError(
            f"shells of the mesh cross along edges: {_listed(surface.vertices, edges, is_chosen)}; {_UNITE}"
        )
