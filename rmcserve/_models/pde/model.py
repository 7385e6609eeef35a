"""The model of a PDE problem, and the query points at which its estimates read the solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._geometry.shapes import DistanceQuery, Point
from rmcserve._graph.evaluation import Array, Flags, Indices, evaluate, evaluate_all, first_fault
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._models.pde.conditions import PdeConditions
from rmcserve._models.pde.equation import LinearPde, refuse_sampled
from rmcserve._models.pde.natural import NaturalBoundary
from rmcserve._models.pde.notation import SpaceTime
from rmcserve._problem.errors import Span, counted
from rmcserve._result.result import ResultWarning


@dataclass(frozen=True)
class PdeModel:
    """A PDE problem as it was read. It knows no method."""

    space: SpaceTime
    equation: LinearPde
    conditions: PdeConditions
    domain: Domain
    natural: NaturalBoundary
    source_scale: float = math.inf
    """In an unbounded domain, the source adds most to the solution at this distance."""
    estimands: list[Estimand] = field(default_factory=list)
    warnings: list[ResultWarning] = field(default_factory=list)

    @property
    def is_parabolic(self) -> bool:
        """This says whether the equation has a time."""
        return self.space.has_time

    @cached_property
    def regular_drift(self) -> list[Node]:
        """This is the drift without its poles on natural sides."""
        return self.natural.regular(self.equation.drift, self.space)

    @cached_property
    def estimand_map(self) -> EstimandMap:
        """This connects the estimates with their linear parts in the unknown, which are the outputs."""
        return EstimandMap(self.estimands, lambda node: node.op == "unknown")

    @cached_property
    def query_points(self) -> "QueryPoints":
        """These are the distinct points that need walks. Values that the conditions give become offsets."""
        return _query_points(self)

    def horizons(self, points: PointSet) -> Array:
        """Return the time from each point to the initial or final values."""
        return (self.conditions.time - points.t) * (self.equation.rate.value or 0.0)

    def time(self, clock: Node) -> Node:
        """Return the t at which a walk has `clock` to go."""
        return self.conditions.time - clock.apply("max", 0) * self.equation.rate

    def at(self, nodes: Sequence[Node], x: Point, t: Node | None = None) -> list[Node]:
        """Substitute a point, and maybe a time, for the variables in the nodes."""
        return substitute(nodes, {**dict(zip(self.space.x, x, strict=True)), self.space.t: t or self.space.t})

    def signed_distance(self, x: Point, t: Node, query: DistanceQuery) -> Node:
        """Return the distance from x to the walls at the time t, which is positive inside."""
        return substitute([self.domain.shape.signed_distance(x, query)], {self.space.t: t})[0]

    def boundary_value(self, x: Point, t: Node) -> Node:
        """Return the boundary value at the point of the walls that is closest to x."""
        if self.conditions.boundary is None:
            return t.graph.zero
        on_wall = self.at([self.conditions.boundary.value], self.domain.shape.wall(x).closest_point)
        return substitute(on_wall, {self.space.t: t})[0]

    def boundary_values(self, points: PointSet) -> Array:
        """Evaluate the boundary value that is nearest to each point."""
        return self.domain.values([self.boundary_value(self.space.x, self.space.t)], points)[0]

    def faults(self, inside: PointSet, on_walls: PointSet) -> Iterator[tuple[Span, str]]:
        """Yield the coefficients and data that are not finite at these points."""
        yield from _faults(self, self.equation.nodes, self.equation.span, inside)
        if initial := self.conditions.initial:
            first = PointSet(inside.x, np.full(len(inside), self.conditions.time))
            yield from _faults(self, [initial.value], initial.span, first[self.domain.distances(first) > 0])
        if boundary := self.conditions.boundary:
            yield from _faults(self, [boundary.value], boundary.span, on_walls)

    def variances(self, points: PointSet) -> Array:
        """Return the variance of a step per unit of time, by axis and point."""
        return np.array(self.domain.values(self.equation.variances, points))

    def speeds(self, points: PointSet) -> Array:
        """Return the size of the regular drift, by axis and point."""
        return np.nan_to_num(np.abs(self.domain.values(self.regular_drift, points)), posinf=0)

    def off_poles(self, points: PointSet, share: float = 1e-7) -> PointSet:
        """Move the points that lie on a coefficient's pole, where u is still continuous, by a share of their room."""
        domain, axes = self.domain, np.arange(len(points.x))[:, None]
        is_on_pole = ~np.isfinite(domain.values([*self.equation.nodes, *self.regular_drift], points)).all(axis=0)
        if not is_on_pole.any():
            return points
        room = np.minimum(domain.distances(points), domain.size or 1)
        if self.is_parabolic:
            variances = np.nan_to_num(self.variances(points), posinf=0).sum(axis=0)
            room = np.minimum(room, np.where(variances > 0, np.sqrt(variances * self.horizons(points)), math.inf))
        direction = np.sqrt(axes + 2.0)
        for axis, sign, place in self.natural.faces:
            direction = direction * np.where((axes == axis) & (points.x == place.value), -sign, 1)
        return PointSet(points.x + is_on_pole * share * room * direction / np.linalg.norm(direction, axis=0), points.t)

    def describe(self) -> list[str]:
        """Say in words how the problem was understood."""
        equation, space, domain = self.equation, self.space, self.domain
        direction = "forward" if equation.rate.value == -1 else "backward"
        kind = f"parabolic, {direction} in time," if self.is_parabolic else "elliptic"
        terms = [f"{'' if equation.isotropic else 'an'}isotropic diffusion"] + ["drift"] * equation.has_drift
        terms += ["potential"] * (equation.potential.value != 0) + ["source"] * (equation.source.value != 0)
        unbounded = "an unbounded domain" if domain.has_walls else "all of space"
        extent = "a bounded domain" if domain.is_bounded else unbounded
        return [
            f"{kind} in {counted(len(space.x), 'dimension')} for {space.unknown}, with {', '.join(terms)}",
            f"in {extent}; walks start from {counted(len(self.query_points), 'point')}",
        ]


def _faults(model: PdeModel, nodes: list[Node], span: Span, points: PointSet) -> Iterator[tuple[Span, str]]:
    values = evaluate_all(nodes, model.domain.bindings(points), len(points)) if len(points) else {}
    if values and (fault := first_fault(nodes, values, span)):
        yield fault.span, f"{fault} at {model.space.describe(points, fault.at)}"


def points_of(atom: Node, piece: Piece, space: SpaceTime) -> PointSet:
    """Return the points at which a piece of an estimate reads the unknown."""
    count = len(piece.positions)
    values = dict(zip(space.coordinates, evaluate(atom.args, piece.bindings, count), strict=True))
    return PointSet(np.array([values[symbol] for symbol in space.x]), values.get(space.t, np.zeros(count)))


def queried_points(estimands: Sequence[Estimand], space: SpaceTime) -> PointSet:
    """Return all points at which the estimates read the unknown, and refuse what cannot be estimated."""
    sets: list[PointSet] = []
    for estimand, piece in ((each, piece) for each in estimands for piece in each.pieces):
        refuse_sampled(piece.node, estimand.span)
        if not (atoms := find([piece.node], "unknown")):
            raise estimand.span.error(f"this does not read the solution {space.unknown}")
        for atom in atoms:
            span, by = piece.node.graph.origins.get(atom, estimand.span), atom.label[1]
            if find(atom.args, "unknown"):
                raise span.error(f"a point cannot depend on {space.unknown}")
            if len(by) > 1 or (by and space.coordinates[by[0]] is space.t):
                raise span.error("only values and first derivatives in space can be estimated")
            sets.append(points_of(atom, piece, space))
            if not (np.isfinite(sets[-1].x).all() and np.isfinite(sets[-1].t).all()):
                raise span.error("this point is not finite")
    return PointSet(np.hstack([points.x for points in sets]), np.concatenate([points.t for points in sets]))


def locate(model: PdeModel, points: PointSet) -> tuple[Flags, Flags]:
    """Say which points are outside the domain, and which are on its boundary."""
    domain = model.domain
    outer = domain.precision * float(np.abs(domain.core_box).max())
    distances = domain.distances(points)
    slack = max(domain.resolution, min(outer, 1e-4 * domain.size))
    is_outside = ~(distances >= -slack) | model.natural.is_beyond(points)
    return is_outside, ~is_outside & (distances <= domain.resolution)


def within_domain(model: PdeModel, estimand: Estimand) -> Estimand:
    """Drop the values of a grid that lie outside the domain. It is an error if none is left."""
    pieces, reason = [], ""
    side, direction = ("before", "forward") if model.equation.rate.value == -1 else ("after", "backward")
    ill_posed = f"is {side} the condition at t = {model.conditions.time:g}. This equation runs {direction} in time,"
    ill_posed += " and the other way it is ill-posed"
    for piece in estimand.pieces:
        is_kept = np.ones(len(piece.positions), dtype=bool)
        for atom in find([piece.node], "unknown"):
            points = points_of(atom, piece, model.space)
            is_outside, is_on_wall = locate(model, points)
            for flags, fault in (
                (model.horizons(points) < 0, ill_posed),
                (is_outside, "is outside the domain"),
                (is_on_wall & bool(atom.label[1]), "is on the boundary, and a derivative needs a point inside"),
            ):
                if flags.any():
                    reason = reason or f"the point {model.space.describe(points, flags.argmax())} {fault}"
                    if fault is ill_posed:
                        raise estimand.span.error(reason)
                    is_kept &= ~flags
        if is_kept.any():
            bindings = {symbol: values[is_kept] for symbol, values in piece.bindings.items()}
            pieces.append(Piece(piece.node, bindings, piece.positions[is_kept]))
    if not pieces:
        raise estimand.span.error(reason + (", and so is all of the grid" if estimand.size > 1 else ""))
    return replace(estimand, pieces=pieces)


@dataclass(frozen=True)
class QueryPoints:
    """The distinct values that need walks. Each output is an offset plus a weighted sum of these."""

    locations: PointSet
    axes: Indices
    """This is the axis of each point's derivative, or -1 for a value."""
    distances: Array
    horizons: Array
    point: Indices
    output: Indices
    weight: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.locations)

    @classmethod
    def at(cls, model: PdeModel, points: PointSet) -> "QueryPoints":
        """Make an output for the value at each of some points inside."""
        count, distances, horizons = len(points), model.domain.distances(points), model.horizons(points)
        each = np.arange(count)
        return cls(points, np.full(count, -1), distances, horizons, each, each, np.ones(count), np.zeros(count))

    def by_output(self, sizes: Array) -> Array:
        """Return how far each output moves at most, if the value at each query point moves by its size."""
        parts = np.where(self.weight == 0, 0.0, np.abs(self.weight) * sizes[self.point])
        return np.bincount(self.output, parts, len(self.offsets)).astype(float)


def _query_points(model: PdeModel) -> QueryPoints:
    space, estimand_map, columns = model.space, model.estimand_map, []
    for part in estimand_map.parts:
        for atom, weights in part.weights.items():
            points = points_of(atom, part.piece, space)
            axis = space.x.index(space.coordinates[atom.label[1][0]]) if atom.label[1] else -1
            columns.append(np.vstack([points.x, points.t, np.full(len(points), axis), part.outputs, weights]))
    table = np.hstack(columns)
    points, outputs, weights = PointSet(table[:-4], table[-4]), table[-2].astype(np.int64), table[-1]

    values, is_known = known_values(model, points)
    offsets = np.bincount(outputs[is_known], (weights * values)[is_known], estimand_map.outputs).astype(float)
    keys, point = np.unique(table[:-2, ~is_known], axis=1, return_inverse=True)
    walked = QueryPoints.at(model, PointSet(keys[:-2], keys[-2]))
    terms = {"point": point.ravel(), "output": outputs[~is_known], "weight": weights[~is_known]}
    return replace(walked, axes=keys[-1].astype(np.int64), offsets=offsets, **terms)


def known_values(model: PdeModel, points: PointSet) -> tuple[Array, Flags]:
    """Return what the conditions give at the points on the boundary or at the initial time, and which those are."""
    domain, conditions, values = model.domain, model.conditions, np.full(len(points), math.nan)
    is_on_wall = locate(model, points)[1]
    is_initial = (model.horizons(points) == 0) & model.is_parabolic & ~is_on_wall
    for given, chosen in ((conditions.boundary, is_on_wall), (conditions.initial, is_initial)):
        if given and chosen.any():
            met = domain.closest_points(points[chosen]) if chosen is is_on_wall else points[chosen]
            for span, message in _faults(model, [given.value], given.span, met):
                raise span.error(message)
            (values[chosen],) = domain.values([given.value], met)
    return values, is_on_wall | is_initial
