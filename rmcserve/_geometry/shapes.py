"""Domains as expressions: a point's signed distance, and the nearest wall.

The signed distance is positive inside. Its size is never above the true distance, and equals it next to a smooth wall.
Sides, centres and radii are nodes, so they may depend on time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, TypeAlias

from rmcserve._geometry.surface import Surface
from rmcserve._graph.attached import Nearest
from rmcserve._graph.nodes import Node, dot, selected

Point: TypeAlias = Sequence[Node]
_MOST_WRITTEN_SIDES = 16
"""A polygon with more is faster through its hierarchy of boxes."""
_MOST_BRIDGES = 64


class Wall(NamedTuple):
    """The nearest wall: the signed distance, the closest point and the outward normal."""

    distance: Node
    closest_point: list[Node]
    normal: list[Node]


@dataclass(frozen=True)
class DistanceQuery:
    """What a caller needs of a signed distance. A looser need allows a cheaper expression."""

    shift: Node | Callable[[Point], Node] | None = None
    """The walls move inward by this much, which may depend on a wall's unit normal."""
    side: int = 0
    """This is 1 or -1 if the point is known to be inside or outside."""
    exact_within: float = 1e300
    """Further than this from a mesh, a lower bound will do."""
    is_sign_enough: bool = False
    is_complement: bool = False

    def shifted(self, distance: Node, normal: Callable[[], Point]) -> Node:
        """Return the signed distance to the shifted wall."""
        if self.shift is None:
            return distance
        amount = self.shift if isinstance(self.shift, Node) else self.shift(normal())
        return distance + amount if self.is_complement else distance - amount


_EXACT = DistanceQuery()


def length(vector: Point) -> Node:
    """Return the Euclidean norm."""
    return dot(vector, vector, vector[0].graph.zero).apply("sqrt") if len(vector) > 1 else abs(vector[0])


@dataclass(frozen=True)
class Box:
    """A box along the axes, whose sides may be infinite."""

    low: tuple[Node, ...]
    high: tuple[Node, ...]

    def faces(self) -> Iterator[tuple[int, int, Node]]:
        """Yield the axis, the sign of the normal and the position of each finite side."""
        for axis, ends in enumerate(zip(self.low, self.high, strict=True)):
            yield from ((axis, sign, end) for sign, end in zip((-1, 1), ends, strict=True) if not end.is_infinite)

    def gaps(self, x: Point, query: DistanceQuery = _EXACT) -> Iterator[tuple[int, Node]]:
        """Yield the signed distance along each axis that has a side."""
        graph = x[0].graph

        def unit(axis: int) -> Callable[[], Point]:
            return lambda: [graph.constant(at == axis) for at in range(len(x))]

        for axis, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            if (low.value is None or high.value is None) and not (low.is_infinite or high.is_infinite):
                # A side that moves may be at infinity for a time, and then there is no middle.
                yield axis, query.shifted((high - x[axis]).apply("min", x[axis] - low), unit(axis))
            elif not (low.is_infinite or high.is_infinite):
                yield axis, query.shifted((high - low) / 2, unit(axis)) - abs(x[axis] - (high + low) / 2)
            elif not high.is_infinite:
                yield axis, query.shifted(high, unit(axis)) - x[axis]
            elif not low.is_infinite:
                yield axis, query.shifted(-low, unit(axis)) + x[axis]

    def signed_distance(self, x: Point, query: DistanceQuery) -> Node:
        """Return the least of the gaps."""
        graph, gaps = x[0].graph, [gap for _, gap in self.gaps(x, query)]
        return graph.fold("min", gaps) if gaps else graph.constant(math.inf)

    def wall(self, x: Point) -> Wall:
        """Return the nearest side."""
        graph, distance = x[0].graph, self.signed_distance(x, DistanceQuery())
        closest_point, normal = list(x), [graph.zero] * len(x)
        for axis, gap in self.gaps(x):
            low, high = self.low[axis], self.high[axis]
            is_low = graph.constant(high.is_infinite)
            if not (low.is_infinite or high.is_infinite):
                is_low = (x[axis] - low).apply("less", high - x[axis])
            is_met = gap.apply("less_equal", distance.apply("max", 0))
            closest_point[axis] = is_met.apply("select", is_low.apply("select", low, high), x[axis])
            normal[axis] = gap.apply("less_equal", distance) * is_low.apply("select", -1, 1)
        return Wall(distance, closest_point, normal)


@dataclass(frozen=True)
class Ball:
    """A ball in any number of dimensions."""

    centre: tuple[Node, ...]
    radius: Node

    def signed_distance(self, x: Point, query: DistanceQuery) -> Node:
        """Return the radius less the distance from the centre, or a cheaper value of the same sign."""
        arm = [coordinate - centre for coordinate, centre in zip(x, self.centre, strict=True)]
        radius = query.shifted(self.radius, lambda: self.wall(x).normal)
        if query.is_sign_enough:
            return dot([-part for part in arm], arm, radius * abs(radius))
        return radius - length(arm)

    def wall(self, x: Point) -> Wall:
        """Project onto the sphere. The centre goes along the first axis."""
        arm = [coordinate - centre for coordinate, centre in zip(x, self.centre, strict=True)]
        distance = length(arm)
        normal = [distance.apply("select", part / distance, float(axis == 0)) for axis, part in enumerate(arm)]
        closest_point = [centre + self.radius * part for centre, part in zip(self.centre, normal, strict=True)]
        return Wall(self.radius - distance, closest_point, normal)


@dataclass(frozen=True)
class Faceted:
    """A polygon or a triangle mesh."""

    surface: Surface

    @property
    def _is_written(self) -> bool:
        return self.surface.dimensions == 2 and len(self.surface.facets) <= _MOST_WRITTEN_SIDES

    def signed_distance(self, x: Point, query: DistanceQuery) -> Node:
        """Take the nearest of a few sides, or else search the bounding volume hierarchy."""
        if not self._is_written:
            nearest = self._searched(x, query.exact_within)
            return query.shifted(nearest.distance, lambda: nearest.normal)
        distance = x[0].graph.fold("min", (square for square, _ in self._sides(x))).apply("sqrt")
        return query.shifted(distance * (query.side or self._sign(x)), lambda: self.wall(x).normal)

    def wall(self, x: Point) -> Wall:
        """Return the nearest facet."""
        if not self._is_written:
            return self._searched(x, DistanceQuery.exact_within)
        (least, best), *others = self._sides(x)
        for square, side in others:
            is_nearer, least = square.apply("less", least), square.apply("min", least)
            best = selected(is_nearer, side, best)
        return Wall(least.apply("sqrt") * self._sign(x), best[:2], best[2:])

    def _searched(self, x: Point, exact_within: float) -> Wall:
        graph = x[0].graph
        point = (*x, graph.zero)[:3]
        parts = [graph.opaque("attached", point, Nearest(self.surface, part, exact_within)) for part in range(7)]
        return Wall(parts[0], parts[1:][: len(x)], parts[4:][: len(x)])

    def _ends(self) -> list[list[list[float]]]:
        ends: list[list[list[float]]] = self.surface.vertices[self.surface.facets].tolist()
        return ends

    def _sides(self, x: Point) -> Iterator[tuple[Node, list[Node]]]:
        """Yield the squared distance to each side, with its closest point and its normal."""
        graph = x[0].graph
        for (ax, ay), (bx, by) in self._ends():
            run, rise, size = bx - ax, by - ay, math.hypot(bx - ax, by - ay)
            arm = [x[0] - ax, x[1] - ay]
            share = dot([run / size**2, rise / size**2], arm, graph.zero).apply("max", 0).apply("min", 1)
            gap = [arm[0] - share * run, arm[1] - share * rise]
            normal = [graph.constant(rise / size), graph.constant(-run / size)]
            yield dot(gap, gap, graph.zero), [share * run + ax, share * rise + ay, *normal]

    def _sign(self, x: Point) -> Node:
        """Return 1 inside and -1 outside, by the winding number along a ray to the right."""
        winding = x[0].graph.zero
        for (ax, ay), (bx, by) in (ends for ends in self._ends() if ends[0][1] != ends[1][1]):
            crossing = x[1].apply("less", by) - x[1].apply("less", ay)
            winding = winding + crossing * x[0].apply("less", (x[1] - ay) * ((bx - ax) / (by - ay)) + ax)
        return winding.apply("select", 1, -1)


@dataclass(frozen=True)
class Complement:
    """All that lies outside a shape."""

    inner: "Shape"

    def signed_distance(self, x: Point, query: DistanceQuery) -> Node:
        """Negate the inner shape's distance."""
        return -self.inner.signed_distance(x, replace(query, side=-query.side, is_complement=not query.is_complement))

    def wall(self, x: Point) -> Wall:
        """Return the inner shape's wall, facing the other way."""
        distance, closest_point, normal = self.inner.wall(x)
        return Wall(-distance, closest_point, [-part for part in normal])


@dataclass(frozen=True)
class Combination:
    """A union or an intersection of shapes."""

    parts: tuple["Shape", ...]
    is_union: bool

    def signed_distance(self, x: Point, query: DistanceQuery) -> Node:
        """Return the greatest of the parts' distances in a union, and else the least."""
        # Outside a union a point is outside all its parts, and inside an intersection it is inside all.
        inner = query if query.side == (-1 if self.is_union else 1) else replace(query, side=0)
        distances = (part.signed_distance(x, inner) for part in self.parts)
        return x[0].graph.fold("max" if self.is_union else "min", distances)

    def wall(self, x: Point) -> Wall:
        """Return the wall of the part that decides the signed distance."""
        best, *others = (part.wall(x) for part in self.parts)
        for wall in others:
            lower, higher = (best, wall) if self.is_union else (wall, best)
            wins = lower.distance.apply("less", higher.distance)
            distance = wins.apply("select", wall.distance, best.distance)
            best = Wall(distance, *(selected(wins, new, old) for new, old in zip(wall[1:], best[1:], strict=True)))
        return best


Primitive: TypeAlias = Box | Ball | Faceted
Shape: TypeAlias = Box | Ball | Faceted | Complement | Combination


def primitives(shape: Shape, is_hole: bool = False) -> dict[Primitive, bool]:
    """Return the boxes, balls, polygons and meshes that a shape is made of, and whether each is taken away."""
    if not isinstance(shape, Combination):
        return primitives(shape.inner, not is_hole) if isinstance(shape, Complement) else {shape: is_hole}
    members = dict.fromkeys(member for part in shape.parts for member in primitives(part, is_hole).items())
    return {primitive: (primitive, True) in members for primitive, _ in members}


def union(parts: Sequence[Shape]) -> Shape:
    """Unite shapes. Boxes that touch or overlap get a box across their joint, so that no wall is left between them."""
    groups = (part.parts if isinstance(part, Combination) and part.is_union else [part] for part in parts)
    flat = [member for group in groups for member in group]
    boxes = [box for box in flat if isinstance(box, Box) and None not in [end.value for end in box.low + box.high]]
    others, most = [part for part in flat if part not in boxes], len(boxes) + _MOST_BRIDGES
    for _ in range(4 * most):
        bridges = (bridge for pair in combinations(boxes, 2) for bridge in _bridges(*pair))
        new = next((bridge for bridge in bridges if not any(_holds(box, bridge) for box in boxes)), None)
        if new is None or len(boxes) >= most:
            break
        boxes = [*(box for box in boxes if not _holds(new, box)), new]
    return Combination((*boxes, *others), is_union=True) if len(boxes) + len(others) > 1 else (*boxes, *others)[0]


def _number(node: Node) -> float:
    assert node.value is not None
    return node.value


def _holds(outer: Box, inner: Box) -> bool:
    pairs = zip(outer.low + inner.high, inner.low + outer.high, strict=True)
    return all(_number(less) <= _number(more) for less, more in pairs)


def _bridges(first: Box, second: Box) -> Iterator[Box]:
    """Yield the boxes that span both along one axis, and cover what they share along the others."""
    lows = [sorted(pair, key=_number) for pair in zip(first.low, second.low, strict=True)]
    highs = [sorted(pair, key=_number) for pair in zip(first.high, second.high, strict=True)]
    # 0.1 + 0.2 is meant to meet 0.3.
    shared = [_number(high[0]) - _number(low[1]) for low, high in zip(lows, highs, strict=True)]
    slack = [1e-14 * abs(_number(low[1])) if math.isfinite(_number(low[1])) else 0 for low in lows]
    for axis in range(len(lows)):
        if shared[axis] >= -slack[axis] and all(shared[at] > slack[at] for at in range(len(lows)) if at != axis):
            yield Box(
                tuple(low[at != axis] for at, low in enumerate(lows)),
                tuple(high[at == axis] for at, high in enumerate(highs)),
            )
