"""The boundary of a bounded plane domain, and straight cuts through it, as edges that meet only at their ends."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy.spatial import KDTree

from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._geometry.shapes import Ball, Box, primitives
from rmcserve._graph.evaluation import Array, Flags, Indices

_LONGEST_ARC = math.tau / 24
_COMPASS = np.array([np.cos(turns := (np.arange(72) + 0.37) * math.tau / 72), np.sin(turns)])


@dataclass(frozen=True)
class Outline:
    """A planar graph of straight edges and arcs, with a row for each point and each edge."""

    points: Array
    edges: Indices
    circles: Array
    """For each edge, the centre and the radius of its arc. A straight one has zeros."""
    is_wall: Flags
    """An edge that is no wall is part of a cut."""

    def along(self, shares: Array) -> Array:
        """Return a point at about each share of each edge."""
        start, end = self.points[self.edges.T]
        points = start[:, None] + (end - start)[:, None] * shares[..., None]
        centre, radius = self.circles[:, None, :2], self.circles[:, None, 2:]
        arm = np.where(radius > 0, points - centre, 1.0)
        return np.asarray(np.where(radius > 0, centre + arm * radius / np.linalg.norm(arm, axis=2)[..., None], points))

    @property
    def lengths(self) -> Array:
        """These are the lengths of the edges' chords."""
        return np.asarray(np.linalg.norm(np.subtract(*self.points[self.edges.T]), axis=1))

    def split(self, chosen: Flags, shares: Array) -> "Outline":
        """Split each chosen edge at its share. There is a share for every edge."""
        new = len(self.points) + np.arange(chosen.sum())
        halves = [np.column_stack([self.edges[chosen, 0], new]), np.column_stack([new, self.edges[chosen, 1]])]
        sources = np.concatenate([np.flatnonzero(~chosen), *[np.flatnonzero(chosen)] * 2])
        points = np.vstack([self.points, self.along(shares[:, None])[chosen, 0]])
        return Outline(points, np.vstack([self.edges[~chosen], *halves]), self.circles[sources], self.is_wall[sources])


def distances_at(domain: Domain, points: Array) -> Array:
    """Return the signed distances of points whose last axis holds the two coordinates."""
    return domain.distances(point_set(points)).reshape(points.shape[:-1])


def point_set(points: Array) -> PointSet:
    """Convert points whose last axis holds the two coordinates."""
    rows = points.reshape(-1, 2)
    return PointSet(np.ascontiguousarray(rows.T), np.zeros(len(rows)))


def tolerance(domain: Domain) -> float:
    """Return the distance within which two points count as one."""
    return max(1e-9 * domain.size, 8 * domain.resolution)


def corner_angles(domain: Domain, outline: Outline) -> Array:
    """Return the share of a full turn that lies inside, at each point."""
    radius = min(outline.lengths.min() / 100, 1e-5 * domain.size)
    return np.asarray((distances_at(domain, outline.points[:, None] + radius * _COMPASS.T) > 0).mean(axis=1))


def outline_of(domain: Domain, cuts: Array) -> Outline:
    """Intersect the walls and the `cuts`, which are pairs of points, and drop what lies outside."""
    chains, circles = _curves(domain)
    walls, near = np.concatenate([np.zeros((0, 2, 2)), *chains]), tolerance(domain)
    segments, chains = np.concatenate([walls, cuts]), [*chains, *cuts[:, None]]
    candidates = [segments.reshape(-1, 2), circles[:, :2] + circles[:, 2:] * [1, 0]]
    candidates += [_crossings(*pair) for pair in combinations(chains, 2)]
    candidates += [_piercings(segments, circle) for circle in circles]
    candidates += [_lens_tips(*pair) for pair in combinations(circles, 2)]
    points = np.vstack(candidates)
    points = np.delete(points, KDTree(points).query_pairs(near, output_type="ndarray")[:, 1], axis=0)

    edges, arcs, is_wall = list[tuple[int, int]](), list[Array](), list[bool]()
    for at, (start, end) in enumerate(segments):
        size = float(np.linalg.norm(end - start))
        along, across = _frame((end - start) / size) @ (points - start).T
        met = np.flatnonzero((np.abs(across) <= 2 * near) & (along >= -2 * near) & (along <= size + 2 * near))
        met = met[np.argsort(along[met])]
        edges += pairwise(met)
        arcs += [np.zeros(3)] * (len(met) - 1)
        is_wall += [at < len(walls)] * (len(met) - 1)
    corners = points
    for circle in circles:
        points, ring = _ring(points, corners, circle, near)
        edges += zip(ring, np.roll(ring, -1), strict=True)
        arcs += [circle] * len(ring)
        is_wall += [True] * len(ring)
    firsts = np.unique(np.hstack([np.sort(edges, axis=1), np.array(arcs)]), axis=0, return_index=True)[1]
    return _trimmed(domain, Outline(points, np.array(edges)[firsts], np.array(arcs)[firsts], np.array(is_wall)[firsts]))


def _curves(domain: Domain) -> tuple[list[Array], Array]:
    """Return the segments of each box and polygon, and the centre and radius of each ball."""
    chains, circles = [], []
    for part in primitives(domain.shape):
        if isinstance(part, Ball):
            circles.append([node.value for node in (*part.centre, part.radius)])
        elif isinstance(part, Box):
            ends = np.array([[node.value for node in corner] for corner in (part.low, part.high)], dtype=float)
            (left, bottom), (right, top) = np.clip(ends, domain.low - domain.size, domain.high + domain.size)
            corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
            chains += [np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)] * bool(left < right and bottom < top)
        else:
            chains.append(part.surface.vertices[part.surface.facets])
    return chains, np.unique(np.array(circles, dtype=float).reshape(-1, 3), axis=0)


def _frame(direction: Array) -> Array:
    return np.array([direction, [-direction[1], direction[0]]])


def cross(a: Array, b: Array) -> Array:
    """Return the cross product of plane vectors."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _crossings(first: Array, second: Array) -> Array:
    start, run, other = first[:, None, 0], (first[:, 1] - first[:, 0])[:, None], second[:, 1] - second[:, 0]
    gap, area = second[:, 0] - start, cross(run, other)
    is_parallel = np.abs(area) <= 1e-12 * np.linalg.norm(run, axis=2) * np.linalg.norm(other, axis=1)
    ours, theirs = (cross(gap, side) / np.where(is_parallel, np.nan, area) for side in (other, run))
    return np.asarray((start + ours[..., None] * run)[(np.abs(ours - 0.5) < 0.5) & (np.abs(theirs - 0.5) < 0.5)])


def _piercings(segments: Array, circle: Array) -> Array:
    start, run = segments[:, 0], segments[:, 1] - segments[:, 0]
    square = (run**2).sum(axis=1)
    middle = ((circle[:2] - start) * run).sum(axis=1) / square
    half = _half_chord(circle[2], cross(circle[:2] - start, run) / np.sqrt(square)) / np.sqrt(square)
    shares = np.array([middle - half, middle + half])
    return np.asarray((start + shares[..., None] * run)[np.abs(shares - 0.5) < 0.5])


def _half_chord(radius: float, distance: Array) -> Array:
    """Return half the chord, which is 0 for a tangent and undefined for a line that misses."""
    square = radius**2 - distance**2
    return np.sqrt(np.where(np.abs(square) < 1e-10 * radius**2, 0, np.where(square > 0, square, np.nan)))


def _lens_tips(first: Array, second: Array) -> Array:
    if not (apart := float(np.linalg.norm(second[:2] - first[:2]))):
        return np.zeros((0, 2))
    along = (apart**2 + first[2] ** 2 - second[2] ** 2) / (2 * apart)
    half = float(_half_chord(first[2], np.array(along)))
    tips = first[:2] + np.array([[along, half], [along, -half]]) @ _frame((second[:2] - first[:2]) / apart)
    return np.asarray(tips[: 2 * math.isfinite(half)])


def _ring(points: Array, corners: Array, circle: Array, near: float) -> tuple[Array, Indices]:
    """Add points along the circle. Return all points, and the numbers of those on it in order."""
    arms = corners - circle[:2]
    met = np.flatnonzero(np.abs(np.hypot(*arms.T) - circle[2]) <= 2 * near)
    angles = np.arctan2(arms[met, 1], arms[met, 0])
    met, angles, ring = met[np.argsort(angles)], np.sort(angles), []
    for at, first, last in zip(met, angles, [*angles[1:], angles[0] + math.tau], strict=True):
        between = np.linspace(first, last, max(math.ceil((last - first) / _LONGEST_ARC), 2) + 1)[1:-1]
        ring += [at, *range(len(points), len(points) + len(between))]
        points = np.vstack([points, circle[:2] + circle[2] * np.column_stack([np.cos(between), np.sin(between)])])
    return points, np.array(ring)


def _trimmed(domain: Domain, every: Outline) -> Outline:
    """Keep the walls that have the inside on one side, and the cuts that have it on both."""
    run = np.subtract(*every.points[every.edges.T])
    reach = np.minimum(1e-3, 100 * tolerance(domain) / every.lengths)
    middle, aside = every.along(np.array([0.5]))[:, 0], run[:, ::-1] * [1, -1] * reach[:, None]
    left, right = (distances_at(domain, middle + sign * aside) > 0 for sign in (1, -1))
    kept = np.where(every.is_wall, left != right, left & right)
    used, edges = np.unique(every.edges[kept], return_inverse=True)
    return Outline(every.points[used], edges.reshape(-1, 2), every.circles[kept], every.is_wall[kept])
