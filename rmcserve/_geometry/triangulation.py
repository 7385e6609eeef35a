"""Well-shaped triangles within an outline (Ruppert, "A Delaunay refinement algorithm for quality 2-dimensional mesh
generation"), a batch of points at a time. Arcs are split on their circles, which libraries for polygons cannot do."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from rmcserve._geometry.domain import Domain
from rmcserve._geometry.outline import Outline, cross, distances_at
from rmcserve._graph.evaluation import Array, Flags, Indices

MOST_POINTS = 40_000
_WORST_SHAPE = 1.3
"""This bound on the circumradius over the shortest edge keeps angles above 22 degrees."""
_SHORTEST = 1e-4
"""At a sharp corner, no triangle below this share of the domain is split for its shape's sake."""
_MOST_ROUNDS = 40


class TooThinError(Exception):
    """The outline has a cusp, or a long narrow gap."""


def triangulated(domain: Domain, outline: Outline, longest: float) -> tuple[Array, Indices]:
    """Return points and triangles in rows, such that each edge of the outline is made of the triangles' edges."""
    corners = len(outline.points)
    for turn in range(_MOST_ROUNDS + 1):
        outline = _cleared(outline, corners, longest)
        triangles = _inside(domain, outline)
        centres, radii, shortest = _circumcircles(outline.points[triangles])
        is_bad = (radii > 0.6 * longest) | ((radii > _WORST_SHAPE * shortest) & (shortest > _SHORTEST * domain.size))
        if not is_bad.any() or turn == _MOST_ROUNDS:
            break
        outline = _with_centres(outline, centres[is_bad], radii[is_bad], corners)
    used, numbers = np.unique(triangles, return_inverse=True)
    return outline.points[used], numbers.reshape(-1, 3)


def _split(outline: Outline, chosen: Flags, corners: int) -> Outline:
    """Split at a power of two from a corner, so that the two sides of a sharp one do not encroach on each other."""
    lengths, (from_corner, to_corner) = outline.lengths, corners > outline.edges.T
    share = 2 ** np.round(np.log2(lengths / 2)) / lengths
    return outline.split(chosen, np.where(from_corner == to_corner, 0.5, np.where(from_corner, share, 1 - share)))


def _balls(outline: Outline) -> tuple[Array, Array]:
    """Return the diametral circles. An edge whose circle holds no other point is in the Delaunay triangulation."""
    return outline.points[outline.edges].mean(axis=1), outline.lengths / 2 * (1 + 1e-6)


def _cleared(outline: Outline, corners: int, longest: float) -> Outline:
    while len(outline.points) <= MOST_POINTS and outline.lengths.min() > 1e-8 * longest:
        centres, radii = _balls(outline)
        chosen = (np.ravel(KDTree(outline.points).query(centres, k=[3])[0]) < radii) | (2 * radii > longest)
        if not chosen.any():
            return outline
        outline = _split(outline, chosen, corners)
    raise TooThinError


def _inside(domain: Domain, outline: Outline) -> Indices:
    """Edges part the triangles into regions, and the larger ones of a region say which side it is on."""
    points, count = outline.points, len(outline.points) + 4
    # Four far corners keep straight walls off the hull, where Qhull would make flat triangles.
    scaled = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    mesh = Delaunay(np.vstack([scaled, [[-3, -3.1], [3.2, -3], [3, 3.3], [-3.1, 3]]]))
    triangles, neighbours = mesh.simplices.astype(np.int64), mesh.neighbors
    opposite = np.sort(triangles[:, [[1, 2], [0, 2], [0, 1]]], axis=2) @ [count, 1]
    keys = np.sort(outline.edges, axis=1) @ [count, 1]
    if not np.isin(keys, opposite).all():
        raise TooThinError
    ours, side = np.nonzero(~np.isin(opposite, keys) & (neighbours >= 0))
    links = coo_array((np.ones(len(ours)), (ours, neighbours[ours, side])), (len(triangles),) * 2)
    regions = connected_components(links, directed=False)[1]
    is_real = triangles.max(axis=1) < len(points)
    corners = points[triangles[is_real]]
    areas = np.abs(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    votes = np.bincount(regions[is_real], areas * np.sign(distances_at(domain, corners.mean(axis=1))), len(triangles))
    votes[regions[~is_real]] = -1
    return np.asarray(triangles[votes[regions] > 0])


def _circumcircles(corners: Array) -> tuple[Array, Array, Array]:
    """Return each triangle's circumcentre, circumradius and shortest edge."""
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    mixed = b * (a**2).sum(axis=1, keepdims=True) - a * (b**2).sum(axis=1, keepdims=True)
    arm = mixed[:, ::-1] * [1, -1] / (2 * cross(a, b))[:, None]
    return corners[:, 0] + arm, np.hypot(*arm.T), np.linalg.norm([a, b, a - b], axis=2).min(axis=0)


def _with_centres(outline: Outline, centres: Array, radii: Array, corners: int) -> Outline:
    """A centre within an edge's ball splits that edge instead. Of centres that crowd each other, the largest stays."""
    order = np.argsort(-radii, kind="stable")
    centres, radii, is_kept = centres[order], radii[order], np.ones(len(order), dtype=bool)
    tree = KDTree(centres)
    for at, crowded in enumerate(tree.query_ball_point(centres, radii)):
        if is_kept[at]:
            is_kept[[other for other in crowded if other > at]] = False
    centres = centres[is_kept]
    intruders = KDTree(centres).query_ball_point(*_balls(outline))
    outline = _split(outline, np.array([bool(inside) for inside in intruders]), corners)
    free = np.delete(centres, [at for inside in intruders for at in inside], axis=0)
    return replace(outline, points=np.vstack([outline.points, free]))
