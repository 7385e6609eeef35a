"""What planning needs to know of a domain: its extent, its smallest feature, and points in it and on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._geometry.shapes import Ball, Box, Combination, Complement, DistanceQuery, Faceted, Shape, primitives
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node

_SAMPLES = 2048
_NECK_RAYS, _NECK_REACH = 48, 8
_SEAM = 1e-9
"""An overlap this thin, relative to the domain, is none."""


@dataclass(frozen=True)
class PointSet:
    """Points in the columns of `x`, each with a time."""

    x: Array
    t: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, chosen: object) -> "PointSet":
        return PointSet(self.x[:, chosen], self.t[chosen])  # type: ignore[call-overload,index]

    def __add__(self, other: "PointSet") -> "PointSet":
        return PointSet(np.hstack([self.x, other.x]), np.concatenate([self.t, other.t]))

    def thinned(self, most: int) -> "PointSet":
        """Return at most so many of the points, at even strides."""
        return self[:: math.ceil(len(self) / most) or 1]


class Domain:
    """A shape with its measurements. Where it is unbounded, the `queried` points say which part of it matters."""

    def __init__(self, shape: Shape, x: list[Node], t: Node, queried: PointSet, times: tuple[float, float]) -> None:
        self.shape, self.x, self.t, self.times = shape, x, t, times
        self._queried, self.wall = queried, shape.wall(x)
        self._distance = shape.signed_distance(x, DistanceQuery())
        self._boxes = {part: self._box(part) for part in primitives(shape)}
        self.low, self.high = self._bounds(shape)
        ends = np.array([end for box in self._boxes.values() for end in box]).T
        ends = np.hstack([np.where(np.isfinite(ends), ends, queried.x[:, :1]), queried.x])
        low, high = (np.clip(end, self.low, self.high) for end in (ends.min(axis=1), ends.max(axis=1)))
        # All that is asked for may lie on the one wall of an axis, or beyond it.
        room = (low == high) * (np.linalg.norm(high - low) or 1.0)
        self.core_box = (
            low - room * (high == self.high) * np.isinf(self.low),
            high + room * (low == self.low) * np.isinf(self.high),
        )
        """This finite box holds all features."""
        self.size = float(np.linalg.norm(self.core_box[1] - self.core_box[0]))
        self.has_walls = self._distance.value != math.inf
        self.is_bounded = bool(np.isfinite(self.high - self.low).all())
        self.is_exterior = _surrounds(shape, is_complement=False)
        """This says whether all that is far enough away is inside."""

    def with_shape(self, shape: Shape) -> "Domain":
        """Return the domain of another shape, for the same points and times."""
        return Domain(shape, self.x, self.t, self._queried, self.times)

    def values(self, nodes: list[Node], points: PointSet) -> list[Array]:
        """Evaluate the nodes at the points."""
        return evaluate(nodes, self.bindings(points), len(points)) if len(points) else [np.zeros(0) for _ in nodes]

    def bindings(self, points: PointSet) -> dict[Node, Array]:
        """Map the coordinates' symbols to their values at the points."""
        return {**dict(zip(self.x, points.x, strict=True)), self.t: points.t}

    def distances(self, points: PointSet) -> Array:
        """Return the signed distances to the boundary, which are positive inside."""
        return self.values([self._distance], points)[0]

    def closest_points(self, points: PointSet, shape: Shape | None = None) -> PointSet:
        """Project the points onto the walls of the domain, or of another shape."""
        wall = shape.wall(self.x) if shape else self.wall
        return PointSet(np.array(self.values(wall.closest_point, points)), points.t)

    def scattered(self, centres: PointSet, radii: Array | float, count: int) -> PointSet:
        """Return `count` random points around each centre, at its radius."""
        rays = np.random.default_rng(0).standard_normal((len(self.x), len(centres), count))
        x = centres.x[..., None] + np.reshape(radii, (-1, 1)) * rays / np.linalg.norm(rays, axis=0)
        return PointSet(x.reshape(len(self.x), -1), np.repeat(centres.t, count))

    def _box(self, part: Box | Ball | Faceted) -> tuple[Array, Array]:
        if isinstance(part, Faceted):
            return part.surface.low, part.surface.high
        if isinstance(part, Ball):
            part = Box(*(tuple(centre + part.radius * sign for centre in part.centre) for sign in (-1, 1)))
        times = np.linspace(*self.times, 257)
        low, high = (np.array(evaluate(ends, {self.t: times}, len(times))) for ends in (part.low, part.high))
        return np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)

    def _bounds(self, shape: Shape) -> tuple[Array, Array]:
        if isinstance(shape, Complement):
            return np.full(len(self.x), -math.inf), np.full(len(self.x), math.inf)
        if not isinstance(shape, Combination):
            return self._boxes[shape]
        lows, highs = zip(*map(self._bounds, shape.parts), strict=True)
        return (np.min(lows, 0), np.max(highs, 0)) if shape.is_union else (np.max(lows, 0), np.min(highs, 0))

    def _uniform(self, low: Array, high: Array, count: int, random: np.random.Generator) -> PointSet:
        low, high = np.where(np.isfinite([low, high]), [low, high], self.core_box)
        x = low[:, None] + (high - low)[:, None] * random.random((len(low), count))
        return PointSet(x, random.uniform(*self.times, count))

    @cached_property
    def _primitive_points(self) -> PointSet:
        """These are random points on the walls of all primitives."""
        points, count = self._queried[:0], max(_SAMPLES // len(self._boxes), 128)
        random = np.random.default_rng(1)
        for part, box in self._boxes.items():
            if not isinstance(part, Box) or any(part.faces()):
                drawn = self._uniform(*box, count if len(self.x) <= 10 else 128, random)
                points += self.closest_points(drawn, part)
        return points

    @cached_property
    def boundary(self) -> PointSet:
        """These are random points on the domain's walls."""
        return self._primitive_points[np.abs(self.distances(self._primitive_points)) <= self.resolution]

    @cached_property
    def interior(self) -> PointSet:
        """These are some of the query points, the centre if it is inside, and the scattered points."""
        centre = PointSet((self.core_box[0] + self.core_box[1])[:, None] / 2, np.array(self.times[:1]))
        special = self._queried.thinned(64) + centre
        return special[self.distances(special) > self.resolution] + self.scattered_points

    @cached_property
    def scattered_points(self) -> PointSet:
        """These are random points inside. In many dimensions or a thin domain, most lie on chords between walls."""
        walls, random = self.boundary, np.random.default_rng(2)
        drawn = self._uniform(*self.core_box, _SAMPLES if len(self.x) <= 10 else 128, random)
        if len(walls):
            other, share = walls[random.permutation(len(walls))], random.random(len(walls))
            share = np.where(np.arange(len(walls)) % 2, share, share**4)
            drawn += PointSet(walls.x + share * (other.x - walls.x), walls.t)
        return drawn[self.distances(drawn) > self.resolution]

    @property
    def resolution(self) -> float:
        """This is the rounding error of a signed distance."""
        return 32 * float(np.finfo(float).eps) * max(float(np.abs(self.core_box).max()), self.size)

    @property
    def precision(self) -> float:
        """This is the relative error of the walls' coordinates. Mesh files round theirs to single precision."""
        return 2e-7 if len(self.x) == 3 and any(isinstance(part, Faceted) for part in self._boxes) else 1e-15

    @cached_property
    def inradius(self) -> float:
        """This is about the greatest distance from the walls, and infinite if the domain opens out."""
        if not self.is_bounded:
            far = self.scattered(self._queried[:1], 1e6 * (self.size or 1), 256)
            far = PointSet(np.clip(far.x, self.low[:, None], self.high[:, None]), far.t) + far
            far += PointSet(np.where(np.isfinite(self.high)[:, None], -1, 1) * np.abs(far.x), far.t)
            if (self.distances(far) > 100 * self.size).any():
                return math.inf
        return float(self.distances(self.interior).max(initial=self.resolution))

    @cached_property
    def feature_size(self) -> float:
        """This is the least of the inradius, the half-widths of holes and parts, and the depths of overlaps. A hole
        that is thin along one axis only is a wall, and counts as wide as along the next."""
        plates = {part for part, is_hole in primitives(self.shape).items() if is_hole and len(self.x) > 1}
        halves = [float(np.sort(high - low)[int(part in plates)] / 2) for part, (low, high) in self._boxes.items()]
        least = min([self.inradius, *halves])
        return min(least, self._neck[0]) if self._neck else least

    @cached_property
    def thinnest_wall(self) -> float:
        """This is about the shortest way out through a wall and back into the domain."""
        if isinstance(self.shape, Box | Ball):
            return math.inf
        near = self._queried.thinned(16)
        near = near[self.distances(near) > self.resolution]
        walls = self.boundary + self.closest_points(self.scattered(near, 2 * self.distances(near), 16))
        normals = np.array(self.values(self.wall.normal, walls))
        for distance in self.size * 4.0 ** np.arange(-6, 1):
            if (self.distances(PointSet(walls.x + distance * normals, walls.t)) > distance / 100).any():
                return float(distance / 4)
        return math.inf

    @property
    def seam(self) -> Array | None:
        """This is a point where two parts only touch, so that their walls would cut through the domain."""
        return self._neck[1] if self._neck and self._neck[0] <= _SEAM * self.size else None

    @cached_property
    def _neck(self) -> tuple[float, Array] | None:
        """Find the shallowest point of a part's wall that lies well inside the whole, and its distance."""
        if len(self._boxes) == 1:
            return None
        distances = self.distances(self._primitive_points)
        chosen = (distances > -self.resolution) & (distances < self.size / 100)
        candidates, distances = self._primitive_points[chosen], distances[chosen].clip(0)
        radii = _NECK_REACH * np.maximum(distances, max(_SEAM * self.size, 8 * self.resolution))
        around = self.distances(self.scattered(candidates, radii, _NECK_RAYS)).reshape(-1, _NECK_RAYS)
        # At a reentrant corner most rays are inside too, and along a wall half are.
        is_buried = np.flatnonzero((around > 0).all(axis=1))
        if len(is_buried) < (1 if len(self.x) == 1 else 3):
            return None
        at = is_buried[np.argsort(distances[is_buried])[0 if len(self.x) == 1 else 2]]
        return float(distances[at]), candidates.x[:, at]


def _surrounds(shape: Shape, is_complement: bool) -> bool:
    """Say whether the shape, or its complement if `is_complement`, holds all that is far away."""
    if isinstance(shape, Complement):
        return _surrounds(shape.inner, not is_complement)
    if isinstance(shape, Combination):
        combine = any if shape.is_union != is_complement else all
        return combine(_surrounds(part, is_complement) for part in shape.parts)
    faces = sum(1 for _ in shape.faces()) if isinstance(shape, Box) else None
    return (faces is None or faces == 2 * len(shape.low)) if is_complement else faces == 0  # type: ignore[union-attr]
