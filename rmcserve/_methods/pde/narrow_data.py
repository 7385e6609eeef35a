"""Takes the narrow parts out of a source and of initial data, so that they can be sampled directly.

The equation is linear, so its solution is that for the rest, which walks find as ever, plus that for each narrow part.
A part that the search cannot account for stays in the rest, where the allowances for unseen walks cover it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rmcserve._analysis.gains import Side
from rmcserve._analysis.modes.terms import Term, find_terms
from rmcserve._analysis.peaks import Peak, is_featureless
from rmcserve._analysis.switches import Switch
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._graph.operations import SIGMOIDS
from rmcserve._methods.pde.frames import Frame, PlacedMode, Travel
from rmcserve._methods.pde.motion import Motion, followed
from rmcserve._methods.pde.narrow_search import MOST_MODES, TermSearch
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import Span

_MOST_DIMENSIONS = 8
"""In more, the cells that check a search cannot be refined."""
_MOST_SUMMANDS = 128


@dataclass(frozen=True, eq=False)
class NarrowPart:
    """The narrow summands of a source or of initial data, with their modes."""

    model: PdeModel
    value: Node
    modes: Sequence[PlacedMode]
    is_initial: bool

    @cached_property
    def frame(self) -> Frame:
        """This covers the domain in space."""
        return Frame.of(self.model, Travel.of(self.model)).first(len(self.model.space.x))

    @cached_property
    def distances(self) -> Array:
        """By query point and mode, this is the distance between them at the point's time, plus the mode's width."""
        points, columns = self.model.query_points.locations, []
        for mode in self.modes:
            centres = mode.centre[: len(points.x), None] + np.array(self.model.domain.values(list(mode.path), points))
            columns.append(np.linalg.norm(points.x - centres, axis=0) + mode.widths(np.ones(len(points.x))).min())
        return np.transpose(columns)


@dataclass(eq=False)
class NarrowData:
    """A model's narrow parts, and the model without them."""

    rest: PdeModel
    parts: list[NarrowPart] = field(default_factory=list)
    listed: list[dict[str, Any]] = field(default_factory=list)
    """These are the parts' modes, for the result's details."""
    taken: list[Peak] = field(default_factory=list)
    left: list[Peak] = field(default_factory=list)
    """These are the narrow terms of the parts and of the rest, with the chance that a walk meets each."""
    unreached: float = 0.0
    """At most this share of a narrow term's mass is out of reach of its modes."""


class _NarrowTerm(NamedTuple):
    term: Term
    search: TermSearch
    modes: Sequence[PlacedMode]
    chance: float
    unreached: float


def find_narrow_data(model: PdeModel) -> Stage[NarrowData]:
    """Split off the parts of a model's data that its walks would meet too seldom."""
    equation, conditions, data = model.equation, model.conditions, NarrowData(model)
    if len(model.space.x) > _MOST_DIMENSIONS or not len(model.query_points):
        return data
    if source := (yield from _split(model, equation.source, equation.span, False, data)):
        data.rest = replace(data.rest, equation=replace(equation, source=source))
    if initial := conditions.initial:
        (value,) = substitute([initial.value], {model.space.t: initial.value.graph.constant(conditions.time)})
        if rest := (yield from _split(model, value, initial.span, True, data)):
            data.rest = replace(data.rest, conditions=replace(conditions, initial=replace(initial, value=rest)))
    data.listed.sort(key=lambda entry: -entry["mass"])
    return data


def _split(model: PdeModel, value: Node, span: Span, is_initial: bool, data: NarrowData) -> Stage[Node | None]:
    """Add the narrow part of an expression to the data, if it has one, and return the rest."""
    if is_featureless(value):
        return None
    graph, points, symbols = value.graph, model.query_points, [*model.space.x, model.space.t]
    narrow, rest, modes, pending = list[Node](), list[Node](), list[PlacedMode](), _summands(value, symbols)[::-1]
    while pending:
        summand = pending.pop()
        left, found = yield from _narrow_terms(model, summand)
        is_taken = left is not summand and len(modes) + sum(len(each.modes) + 1 for each in found) <= MOST_MODES
        for term, search, own, chance, unreached in found:
            place = graph.origins.get(term.node, span)
            (data.taken if is_taken else data.left).append(Peak(term.node, place, math.nan, chance))
            if is_taken:
                data.unreached = max(data.unreached, unreached)
                data.listed += [_described(model, mode, place) for mode in own]
                # A source may be next to a query point at that point's time, and then short lags matter most.
                latest = (yield from search.at_time(points.locations.t[points.horizons.argmax()]))[:1]
                modes += [*own, *(replace(mode, mass=sum(each.mass for each in own)) for mode in latest)]
        if is_taken:
            narrow.append(summand - left)
            pending.append(left)
        else:
            rest.append(summand)
    if not narrow:
        return None
    data.parts.append(NarrowPart(model, graph.fold("add", narrow), modes, is_initial))
    return graph.fold("add", rest)


def _narrow_terms(model: PdeModel, summand: Node) -> Stage[tuple[Node, list[_NarrowTerm]]]:
    """Return what is left of a summand without its narrow terms, and those. If one is in doubt, all of it is left."""
    if is_featureless(summand):
        return summand, []
    x, motion, found = model.space.x, followed(summand, model.domain), list[_NarrowTerm]()
    is_in_doubt = False
    for term in _terms(motion.value, [*x, model.space.t]):
        if term.without is not None and found:
            break
        if not dependents([term.size], x.__contains__):
            continue
        search = TermSearch(model, motion, term)
        modes, chance, is_complete, unreached = yield from search.run()
        found += [_NarrowTerm(term, search, modes, chance, unreached)] * (chance < 1)
        is_in_doubt |= not is_complete
        if modes and term.without is not None and not is_in_doubt:
            # It acts from within a function, whose other arguments are left to the walks.
            return _at_rest(substitute([motion.value], {term.node: term.without})[0], motion, x), found
    return summand.graph.zero if found and not is_in_doubt else summand, found


def _terms(value: Node, symbols: Sequence[Node]) -> list[Term]:
    """A steep sigmoid is the edge of a region, as a comparison is."""
    edges = [Switch(node, node.args[0], False) for node in find([value], *SIGMOIDS) if not node.is_constant]
    return find_terms([value], symbols, [Side(edge, sign) for edge in edges for sign in (1, -1)])


def _at_rest(value: Node, motion: Motion, x: Sequence[Node]) -> Node:
    return substitute([value], {symbol: symbol - shift for symbol, shift in zip(x, motion.path, strict=True)})[0]


def _described(model: PdeModel, mode: PlacedMode, span: Span) -> dict[str, Any]:
    """A mode that moves is placed at the time of the data. Its distance is from the nearest query point."""
    space, centre = model.space, mode.centre.copy()
    time = centre[-1] if len(centre) > len(space.x) else model.conditions.time
    centre[: len(space.x)] += np.ravel(evaluate(mode.path, {space.t: time}, 1))
    offsets = model.query_points.locations.x - centre[: len(space.x), None]
    at = {symbol.label: value for symbol, value in zip([*space.x, space.t], centre.tolist(), strict=False)}
    return {"term": str(span), "mass": mode.mass, "distance": float(np.linalg.norm(offsets, axis=0).min()), "at": at}


def _summands(root: Node, symbols: Sequence[Node]) -> list[Node]:
    """Write an expression as a sum, as far as that parts what may be narrow from what is not."""
    varying, zero, sums = dependents([root], symbols.__contains__), root.graph.zero, dict[Node, list[Node]]()
    for node in topological([root]):
        sums[node] = [node] * (node is not zero)
        if node not in varying or node.op not in ("add", "sub", "neg", "mul", "div", "select") or is_featureless(node):
            continue
        first, last = sums[node.args[0]], sums[node.args[-1]]
        match node.op:
            case "add":
                parts = first + last
            case "sub" | "neg":
                parts = first * (node.op == "sub") + [-part for part in last]
            case "mul":
                parts = [a * b for a in first for b in last] if node.args[0] is not node.args[1] else [node]
            case "div":
                parts = [part / node.args[1] for part in first]
            case _:
                parts = [node.args[0].apply("select", part, 0) for part in sums[node.args[1]]]
                parts += [node.args[0].apply("select", 0, part) for part in last]
        if 1 < len(parts) <= _MOST_SUMMANDS:
            sums[node] = parts
    return sums[root]
