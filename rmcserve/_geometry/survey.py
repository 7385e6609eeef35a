"""What planning needs to know of a domain: its extent, its smallest feature, and points in it and on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._geometry.shapes import (
    Ball,
    Box,
    Combination,
    Complement,
    Faceted,
    Primitive,
    Query,
    Shape,
    holes,
    primitives,
)
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node

_SAMPLES = 2048
_NECK_RAYS, _NECK_REACH = 48, 8
_SEAM = 1e-9
"""Relative to the domain: an overlap this thin is none."""


@dataclass(frozen=True)
class Places:
    """Points in columns, each with a time."""

    x: Array
    t: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, chosen: object) -> "Places":
        return Places(self.x[:, chosen], self.t[chosen])  # type: ignore[call-overload,index]

    def __add__(self, other: "Places") -> "Places":
        return Places(np.hstack([self.x, other.x]), np.concatenate([self.t, other.t]))


class Survey:
    def __init__(self, shape: Shape, x: list[Node], t: Node, asked: Places, times: tuple[float, float]) -> None:
        """Where the domain is unbounded, the points `asked` for say which part of it matters."""
        self.shape, self.x, self.t, self.times = shape, x, t, times
        self._random, self._asked = np.random.default_rng(0), asked
        self._depth, self._boxes = shape.depth(x, Query()), {part: self._box(part) for part in primitives(shape)}
        self.low, self.high = self._bounds(shape)
        ends = np.array([end for box in self._boxes.values() for end in box]).T
        ends = np.hstack([np.where(np.isfinite(ends), ends, asked.x[:, :1]), asked.x])
        low, high = (np.clip(end, self.low, self.high) for end in (ends.min(axis=1), ends.max(axis=1)))
        # All that is asked for may lie on the one wall of an axis, or beyond it.
        room = (low == high) * (np.linalg.norm(high - low) or 1.0)
        self.core = (
            low - room * (high == self.high) * np.isinf(self.low),
            high + room * (low == self.low) * np.isinf(self.high),
        )
        """A finite box around all features."""
        self.size = float(np.linalg.norm(self.core[1] - self.core[0]))
        self.has_walls = self._depth.value != math.inf
        self.is_bounded = bool(np.isfinite(self.high - self.low).all())
        self.is_exterior = _surrounds(shape, is_flipped=False)
        """Whether all that is far enough away is inside."""

    def of(self, shape: Shape) -> "Survey":
        """Of another shape, for the same points and times."""
        return Survey(shape, self.x, self.t, self._asked, self.times)

    def values(self, nodes: list[Node], places: Places) -> list[Array]:
        return evaluate(nodes, self.bindings(places), len(places)) if len(places) else [np.zeros(0) for _ in nodes]

    def bindings(self, places: Places) -> dict[Node, Array]:
        return {**dict(zip(self.x, places.x, strict=True)), self.t: places.t}

    def depths(self, places: Places) -> Array:
        return self.values([self._depth], places)[0]

    def feet(self, places: Places, shape: Shape | None = None) -> Places:
        return Places(np.array(self.values((shape or self.shape).wall(self.x).foot, places)), places.t)

    def scattered(self, centres: Places, radii: Array | float, count: int) -> Places:
        """`count` points around each centre, at its radius."""
        rays = self._random.standard_normal((len(self.x), len(centres), count))
        x = centres.x[..., None] + np.reshape(radii, (-1, 1)) * rays / np.linalg.norm(rays, axis=0)
        return Places(x.reshape(len(self.x), -1), np.repeat(centres.t, count))

    def _box(self, part: Primitive) -> tuple[Array, Array]:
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

    def _uniform(self, low: Array, high: Array, count: int) -> Places:
        low, high = np.where(np.isfinite(low), low, self.core[0]), np.where(np.isfinite(high), high, self.core[1])
        x = low[:, None] + (high - low)[:, None] * self._random.random((len(low), count))
        return Places(x, self._random.uniform(*self.times, count))

    @cached_property
    def _skins(self) -> Places:
        """Points on the walls of all primitives."""
        found, count = self._asked[:0], max(_SAMPLES // len(self._boxes), 128)
        for part, box in self._boxes.items():
            if not isinstance(part, Box) or any(part.faces()):
                drawn = self._uniform(*box, count if len(self.x) <= 10 else 128)
                found += self.feet(drawn, part)
        return found

    @cached_property
    def boundary(self) -> Places:
        return self._skins[np.abs(self.depths(self._skins)) <= self.resolution]

    @cached_property
    def interior(self) -> Places:
        centre = Places((self.core[0] + self.core[1])[:, None] / 2, np.array(self.times[:1]))
        special = self._asked[:: -(-len(self._asked) // 64)] + centre
        return special[self.depths(special) > self.resolution] + self.generic

    @cached_property
    def generic(self) -> Places:
        """Random points inside. In many dimensions, or a thin domain, those between two walls are most of them."""
        walls = self.boundary
        drawn = self._uniform(*self.core, _SAMPLES if len(self.x) <= 10 else 128)
        if len(walls):
            other, share = walls[self._random.permutation(len(walls))], self._random.random(len(walls))
            share = np.where(np.arange(len(walls)) % 2, share, share**4)
            drawn += Places(walls.x + share * (other.x - walls.x), walls.t)
        return drawn[self.depths(drawn) > self.resolution]

    @property
    def resolution(self) -> float:
        """What rounding does to a depth."""
        return 32 * float(np.finfo(float).eps) * max(float(np.abs(self.core).max()), self.size)

    @property
    def precision(self) -> float:
        """Relative, of the walls' own coordinates. Mesh files round theirs to single precision."""
        return 2e-7 if len(self.x) == 3 and any(isinstance(part, Faceted) for part in self._boxes) else 1e-15

    @cached_property
    def inradius(self) -> float:
        """About the greatest depth; infinite if the domain opens out."""
        if not self.is_bounded:
            far = self.scattered(self._asked[:1], 1e6 * (self.size or 1), 256)
            far = Places(np.clip(far.x, self.low[:, None], self.high[:, None]), far.t) + far
            far += Places(np.where(np.isfinite(self.high)[:, None], -1, 1) * np.abs(far.x), far.t)
            if (self.depths(far) > 100 * self.size).any():
                return math.inf
        return float(self.depths(self.interior).max(initial=self.resolution))

    @cached_property
    def feature(self) -> float:
        """The least of the inradius, the half-widths of holes and parts, and the depths of overlaps. A hole that is
        thin along one axis only is a wall, and as wide as along the next."""
        plates = set(holes(self.shape)) if len(self.x) > 1 else set()
        halves = [float(np.sort(high - low)[int(part in plates)] / 2) for part, (low, high) in self._boxes.items()]
        least = min([self.inradius, *halves])
        return min(least, self._neck[0]) if self._neck else least

    @cached_property
    def thinnest_wall(self) -> float:
        """About the least way out through a wall and back into the domain."""
        if isinstance(self.shape, Box | Ball):
            return math.inf
        near = self._asked[:: -(-len(self._asked) // 16)]
        near = near[self.depths(near) > self.resolution]
        walls = self.boundary + self.feet(self.scattered(near, 2 * self.depths(near), 16))
        normals = np.array(self.values(self.shape.wall(self.x).normal, walls))
        for distance in self.size * 4.0 ** np.arange(-6, 1):
            if (self.depths(Places(walls.x + distance * normals, walls.t)) > distance / 100).any():
                return float(distance / 4)
        return math.inf

    @property
    def seam(self) -> Array | None:
        """A point where two parts only touch, so that their walls would cut through the domain."""
        return self._neck[1] if self._neck and self._neck[0] <= _SEAM * self.size else None

    @cached_property
    def _neck(self) -> tuple[float, Array] | None:
        """The shallowest point of a part's wall that lies well inside the whole."""
        if len(self._boxes) == 1:
            return None
        depths = self.depths(self._skins)
        chosen = (depths > -self.resolution) & (depths < self.size / 100)
        candidates, depths = self._skins[chosen], depths[chosen].clip(0)
        radii = _NECK_REACH * np.maximum(depths, max(_SEAM * self.size, 8 * self.resolution))
        around = self.depths(self.scattered(candidates, radii, _NECK_RAYS)).reshape(-1, _NECK_RAYS)
        # At a reentrant corner most rays are inside too, and along a wall half are.
        is_buried = np.flatnonzero((around > 0).all(axis=1))
        if len(is_buried) < (1 if len(self.x) == 1 else 3):
            return None
        at = is_buried[np.argsort(depths[is_buried])[0 if len(self.x) == 1 else 2]]
        return float(depths[at]), candidates.x[:, at]


def _surrounds(shape: Shape, is_flipped: bool) -> bool:
    """Whether the shape, or its complement if `is_flipped`, holds all that is far away."""
    if isinstance(shape, Complement):
        return _surrounds(shape.inner, not is_flipped)
    if isinstance(shape, Combination):
        return (any if shape.is_union != is_flipped else all)(_surrounds(part, is_flipped) for part in shape.parts)
    faces = sum(1 for _ in shape.faces()) if isinstance(shape, Box) else None
    return (faces is None or faces == 2 * len(shape.low)) if is_flipped else faces == 0  # type: ignore[union-attr]
