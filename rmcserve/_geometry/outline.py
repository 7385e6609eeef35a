"""The boundary of a bounded plane domain, and straight cuts through it, as edges that meet only at their ends."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy.spatial import KDTree

from rmcserve._geometry.shapes import Ball, Box, primitives
from rmcserve._geometry.survey import Places, Survey
from rmcserve._graph.evaluation import Array, Flags, Indices

_LONGEST_ARC = math.tau / 24
_COMPASS = np.array([np.cos(turns := (np.arange(72) + 0.37) * math.tau / 72), np.sin(turns)])


@dataclass(frozen=True)
class Outline:
    points: Array
    """A row for each."""
    edges: Indices
    circles: Array
    """For each edge, the centre and the radius of its arc. A straight one has zeros."""
    is_wall: Flags
    """Or else part of a cut."""

    def along(self, shares: Array) -> Array:
        """By edge and share: a point about that far along it."""
        start, end = self.points[self.edges.T]
        points = start[:, None] + (end - start)[:, None] * shares[..., None]
        centre, radius = self.circles[:, None, :2], self.circles[:, None, 2:]
        arm = np.where(radius > 0, points - centre, 1.0)
        return np.asarray(np.where(radius > 0, centre + arm * radius / np.linalg.norm(arm, axis=2)[..., None], points))

    @property
    def lengths(self) -> Array:
        return np.asarray(np.linalg.norm(np.subtract(*self.points[self.edges.T]), axis=1))

    def split(self, chosen: Flags, shares: Array) -> "Outline":
        """`shares` has one for each edge."""
        new = len(self.points) + np.arange(chosen.sum())
        halves = [np.column_stack([self.edges[chosen, 0], new]), np.column_stack([new, self.edges[chosen, 1]])]
        sources = np.concatenate([np.flatnonzero(~chosen), *[np.flatnonzero(chosen)] * 2])
        points = np.vstack([self.points, self.along(shares[:, None])[chosen, 0]])
        return Outline(points, np.vstack([self.edges[~chosen], *halves]), self.circles[sources], self.is_wall[sources])


def depths_at(survey: Survey, points: Array) -> Array:
    """The last axis holds the two coordinates."""
    return survey.depths(places_at(points)).reshape(points.shape[:-1])


def places_at(points: Array) -> Places:
    rows = points.reshape(-1, 2)
    return Places(np.ascontiguousarray(rows.T), np.zeros(len(rows)))


def tolerance(survey: Survey) -> float:
    """Points this close are one."""
    return max(1e-9 * survey.size, 8 * survey.resolution)


def corner_angles(survey: Survey, outline: Outline) -> Array:
    """The share of a turn that lies inside, at each point."""
    radius = min(outline.lengths.min() / 100, 1e-5 * survey.size)
    return np.asarray((depths_at(survey, outline.points[:, None] + radius * _COMPASS.T) > 0).mean(axis=1))


def outline_of(survey: Survey, cuts: Array) -> Outline:
    """`cuts` holds pairs of points. What of them lies outside is dropped."""
    chains, circles = _curves(survey)
    walls, near = np.concatenate([np.zeros((0, 2, 2)), *chains]), tolerance(survey)
    segments, chains = np.concatenate([walls, cuts]), [*chains, *cuts[:, None]]
    found = [segments.reshape(-1, 2), circles[:, :2] + circles[:, 2:] * [1, 0]]
    found += [_crossings(*pair) for pair in combinations(chains, 2)]
    found += [_piercings(segments, circle) for circle in circles]
    found += [_lens_tips(*pair) for pair in combinations(circles, 2)]
    points = np.vstack(found)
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
    return _trimmed(survey, Outline(points, np.array(edges)[firsts], np.array(arcs)[firsts], np.array(is_wall)[firsts]))


def _curves(survey: Survey) -> tuple[list[Array], Array]:
    """The segments of each box and polygon, and the centre and radius of each ball."""
    chains, circles = [], []
    for part in primitives(survey.shape):
        if isinstance(part, Ball):
            circles.append([node.value for node in (*part.centre, part.radius)])
        elif isinstance(part, Box):
            ends = np.array([[node.value for node in corner] for corner in (part.low, part.high)], dtype=float)
            (left, bottom), (right, top) = np.clip(ends, survey.low - survey.size, survey.high + survey.size)
            corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
            chains += [np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)] * bool(left < right and bottom < top)
        else:
            chains.append(part.surface.vertices[part.surface.facets])
    return chains, np.unique(np.array(circles, dtype=float).reshape(-1, 3), axis=0)


def _frame(direction: Array) -> Array:
    return np.array([direction, [-direction[1], direction[0]]])


def cross(a: Array, b: Array) -> Array:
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
    """0 for a tangent, and undefined for a line that misses."""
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
    """The points with more on this circle, and those on it in order."""
    arms = corners - circle[:2]
    met = np.flatnonzero(np.abs(np.hypot(*arms.T) - circle[2]) <= 2 * near)
    angles = np.arctan2(arms[met, 1], arms[met, 0])
    met, angles, ring = met[np.argsort(angles)], np.sort(angles), []
    for at, first, last in zip(met, angles, [*angles[1:], angles[0] + math.tau], strict=True):
        between = np.linspace(first, last, max(math.ceil((last - first) / _LONGEST_ARC), 2) + 1)[1:-1]
        ring += [at, *range(len(points), len(points) + len(between))]
        points = np.vstack([points, circle[:2] + circle[2] * np.column_stack([np.cos(between), np.sin(between)])])
    return points, np.array(ring)


def _trimmed(survey: Survey, every: Outline) -> Outline:
    """A wall has the inside on one side, and a cut on both."""
    run = np.subtract(*every.points[every.edges.T])
    reach = np.minimum(1e-3, 100 * tolerance(survey) / every.lengths)
    middle, aside = every.along(np.array([0.5]))[:, 0], run[:, ::-1] * [1, -1] * reach[:, None]
    left, right = (depths_at(survey, middle + sign * aside) > 0 for sign in (1, -1))
    kept = np.where(every.is_wall, left != right, left & right)
    used, edges = np.unique(every.edges[kept], return_inverse=True)
    return Outline(every.points[used], edges.reshape(-1, 2), every.circles[kept], every.is_wall[kept])
