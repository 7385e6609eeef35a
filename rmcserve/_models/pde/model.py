"""A PDE problem once it is read: the equation, its data, its domain, and the points that walks start from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._geometry.shapes import Point, Query, Wall
from rmcserve._geometry.survey import Places, Survey
from rmcserve._graph.evaluation import Array, Flags, Indices, evaluate
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._models.pde.conditions import Conditions
from rmcserve._models.pde.equation import Equation, faults, refuse_sampled
from rmcserve._models.pde.natural import Natural
from rmcserve._models.pde.notation import Space
from rmcserve._problem.errors import Span


@dataclass(frozen=True)
class PdeModel:
    space: Space
    equation: Equation
    conditions: Conditions
    survey: Survey
    natural: Natural

    @property
    def is_parabolic(self) -> bool:
        return self.space.has_time

    @cached_property
    def regular_drift(self) -> list[Node]:
        return self.natural.regular(self.equation.drift, self.space)

    def horizons(self, places: Places) -> Array:
        """The time to go from each to the initial or final values."""
        return (self.conditions.time - places.t) * (self.equation.rate.value or 0.0)

    def time(self, clock: Node) -> Node:
        """The t at which a walk has `clock` to go."""
        return self.conditions.time - clock.apply("max", 0) * self.equation.rate

    def at(self, nodes: Sequence[Node], x: Point, t: Node | None = None) -> list[Node]:
        return substitute(nodes, {**dict(zip(self.space.x, x, strict=True)), self.space.t: t or self.space.t})

    def depth(self, x: Point, t: Node, query: Query) -> Node:
        return substitute([self.survey.shape.depth(x, query)], {self.space.t: t})[0]

    def wall(self, x: Point) -> Wall:
        return self.survey.shape.wall(x)

    def boundary_value(self, x: Point, t: Node) -> Node:
        """At the wall that is nearest to x."""
        if self.conditions.boundary is None:
            return t.graph.zero
        return substitute(self.at([self.conditions.boundary.value], self.wall(x).foot), {self.space.t: t})[0]

    def boundary_values(self, places: Places) -> Array:
        return self.survey.values([self.boundary_value(self.space.x, self.space.t)], places)[0]

    def faults(self, inside: Places, on_walls: Places) -> Iterator[tuple[Span, str]]:
        space, survey, initial, boundary = self.space, self.survey, self.conditions.initial, self.conditions.boundary
        yield from faults(self.equation.nodes, self.equation.span, space, survey, inside)
        if initial:
            first = Places(inside.x, np.full(len(inside), self.conditions.time))
            yield from faults([initial.value], initial.span, space, survey, first[survey.depths(first) > 0])
        if boundary:
            yield from faults([boundary.value], boundary.span, space, survey, on_walls)


def is_atom(node: Node) -> bool:
    return node.op == "unknown"


def places_of(atom: Node, piece: Piece, space: Space) -> Places:
    count = len(piece.positions)
    values = dict(zip(space.coordinates, evaluate(atom.args, piece.bindings, count), strict=True))
    return Places(np.array([values[symbol] for symbol in space.x]), values.get(space.t, np.zeros(count)))


def asked_places(requests: Sequence[Estimand], space: Space) -> Places:
    found: list[Places] = []
    for request, piece in ((own, piece) for own in requests for piece in own.pieces):
        refuse_sampled(piece.node, request.span)
        if not (atoms := find([piece.node], "unknown")):
            raise request.span.error(f"this does not read the solution {space.unknown}")
        for atom in atoms:
            span, by = piece.node.graph.origins.get(atom, request.span), atom.label[1]
            if find(atom.args, "unknown"):
                raise span.error(f"a point cannot depend on {space.unknown}")
            if len(by) > 1 or (by and space.coordinates[by[0]] is space.t):
                raise span.error("only values and first derivatives in space can be estimated")
            found.append(places_of(atom, piece, space))
            if not (np.isfinite(found[-1].x).all() and np.isfinite(found[-1].t).all()):
                raise span.error("this point is not finite")
    return Places(np.hstack([places.x for places in found]), np.concatenate([places.t for places in found]))


def locate(model: PdeModel, places: Places) -> tuple[Flags, Flags]:
    """Which are outside the domain, and which on its boundary."""
    survey = model.survey
    outer = survey.precision * float(np.abs(survey.core).max())
    depths = survey.depths(places)
    is_outside = ~(depths >= -max(survey.resolution, min(outer, 1e-4 * survey.size))) | model.natural.is_beyond(places)
    return is_outside, ~is_outside & (depths <= survey.resolution)


def within_domain(model: PdeModel, request: Estimand) -> Estimand:
    """Without the values of a grid that have no meaning. A single such value is an error."""
    pieces, reason = [], ""
    for piece in request.pieces:
        is_kept = np.ones(len(piece.positions), dtype=bool)
        for atom in find([piece.node], "unknown"):
            places = places_of(atom, piece, model.space)
            is_outside, is_on_wall = locate(model, places)
            forward = model.equation.rate.value == -1
            ill_posed = (
                f"is {'before' if forward else 'after'} the condition at t = {model.conditions.time:g}. This equation"
                f" runs {'forward' if forward else 'backward'} in time, and the other way it is ill-posed"
            )
            for flags, fault in (
                (model.horizons(places) < 0, ill_posed),
                (is_outside, "is outside the domain"),
                (is_on_wall & bool(atom.label[1]), "is on the boundary, and a derivative needs a point inside"),
            ):
                if flags.any():
                    point = model.space.describe(places.x[:, flags.argmax()].tolist(), places.t[flags.argmax()])
                    reason = reason or f"the point {point} {fault}"
                    if fault is ill_posed:
                        raise request.span.error(reason)
                    is_kept &= ~flags
        if is_kept.any():
            bindings = {symbol: values[is_kept] for symbol, values in piece.bindings.items()}
            pieces.append(Piece(piece.node, bindings, piece.positions[is_kept]))
    if not pieces:
        raise request.span.error(reason + (", and so is all of the grid" if request.size > 1 else ""))
    return replace(request, pieces=pieces)


@dataclass(frozen=True)
class QueryPoints:
    """The distinct values that need walks. Each output is an offset plus a weighted sum of these."""

    places: Places
    axes: Indices
    """Of the derivative, or -1 for a value."""
    depths: Array
    horizons: Array
    launch: Indices
    output: Indices
    weight: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.places)

    @classmethod
    def at(cls, model: PdeModel, places: Places) -> "QueryPoints":
        """An output for the value at each place inside."""
        count, depths, horizons = len(places), model.survey.depths(places), model.horizons(places)
        each = np.arange(count)
        return cls(places, np.full(count, -1), depths, horizons, each, each, np.ones(count), np.zeros(count))

    def by_output(self, sizes: Array) -> Array:
        """How far each output moves at most, if each launch moves by its size."""
        parts = np.where(self.weight == 0, 0.0, np.abs(self.weight) * sizes[self.launch])
        return np.bincount(self.output, parts, len(self.offsets)).astype(float)


def read_query_points(model: PdeModel, estimand_map: EstimandMap) -> QueryPoints:
    space, columns = model.space, []
    for part in estimand_map.parts:
        for atom, weights in part.weights.items():
            places = places_of(atom, part.piece, space)
            axis = space.x.index(space.coordinates[atom.label[1][0]]) if atom.label[1] else -1
            columns.append(np.vstack([places.x, places.t, np.full(len(places), axis), part.outputs, weights]))
    table = np.hstack(columns)
    places, outputs, weights = Places(table[:-4], table[-4]), table[-2].astype(np.int64), table[-1]

    values, is_known = known_values(model, places)
    offsets = np.bincount(outputs[is_known], (weights * values)[is_known], estimand_map.outputs).astype(float)
    keys, launch = np.unique(table[:-2, ~is_known], axis=1, return_inverse=True)
    walked = QueryPoints.at(model, Places(keys[:-2], keys[-2]))
    terms = {"launch": launch.ravel(), "output": outputs[~is_known], "weight": weights[~is_known]}
    return replace(walked, axes=keys[-1].astype(np.int64), offsets=offsets, **terms)


def known_values(model: PdeModel, places: Places) -> tuple[Array, Flags]:
    """What the conditions say at those places that are on the boundary, or at the initial time."""
    survey, conditions, values = model.survey, model.conditions, np.full(len(places), math.nan)
    is_on_wall = locate(model, places)[1]
    is_initial = (model.horizons(places) == 0) & model.is_parabolic & ~is_on_wall
    for given, chosen in ((conditions.boundary, is_on_wall), (conditions.initial, is_initial)):
        if given and chosen.any():
            points = survey.feet(places[chosen]) if chosen is is_on_wall else places[chosen]
            for span, message in faults([given.value], given.span, model.space, survey, points):
                raise span.error(message)
            (values[chosen],) = survey.values([given.value], points)
    return values, is_on_wall | is_initial
