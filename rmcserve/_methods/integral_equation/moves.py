"""A move draws one term's next point and weight from uniform numbers. Its proposals are learnt from the kernel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array, Compiled, blame, evaluate, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, substitute
from rmcserve._graph.overflow import rescued
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.integral_equation import tails
from rmcserve._methods.integral_equation.proposals import EDGES, Range
from rmcserve._models.integral_equation.operators import Axis, Operator, Term, guarded
from rmcserve._models.sources import Sources
from rmcserve._problem.errors import SolveError

_PARTICLES = 24
_PROBES = 2**16
_MOST_STRETCHED = 4
_FLAT_ENOUGH = 1.25
"""A uniform proposal is kept if its second moment is within this factor of the table's."""
_NARROW_SOURCE = 8.0
_STRONGEST_POLE = 1e-7
"""The share of a kernel's mass that may lie in the innermost bin: about that of a pole like r^-0.82."""
_MOST_LEFT_OUT = 1e-5


class Law(NamedTuple):
    quantile: Callable[[Node], Node]
    density: Callable[[Node], Node]


@dataclass(frozen=True)
class Drawn:
    weight: Node
    point: list[Node]


class Move:
    def __init__(self, term: Term, variables: Sequence[Node], equation: Operator, vocabulary: Vocabulary) -> None:
        self.term, self.variables = term, variables
        sources, count = Sources(vocabulary, term.span), len(term.point)
        limits = [limit for axis in term.axes for limit in (axis.low, axis.high)]
        self._coefficient, *rest = sources.replaced([term.coefficient, *term.point, *limits])
        self._point, limits = rest[:count], rest[count:]
        axes = [Axis(axis.symbol, *limits[2 * at : 2 * at + 2]) for at, axis in enumerate(term.axes)]
        self._source = equation.source_at(self._point) if count else vocabulary.graph.one
        self._symbols = [axis.symbol for axis in axes]
        self.ranges = [
            Range(axis, [self._coefficient, self._source], self._symbols[at + 1 :]) for at, axis in enumerate(axes)
        ]
        self.uniforms = [*vocabulary.graph.symbols("u", len(axes)), *sources.uniforms]
        # Until they are learnt, tables stay so near the anchors that no narrow factor underflows.
        nearby = (EDGES[1:] == 2.0**-16) + 1e-300
        self.tables = [
            None if each.is_finite and not each.has_centres else each.table(np.tile(nearby, (len(each.pieces), 1)))
            for each in self.ranges
        ]
        self.law: Law | None = None
        """The user's proposal, for a term with one axis."""
        self._overflows = False
        self.stretched: list[Node] = []
        """The uniforms of a sampled source that are drawn more often in their tails."""
        self.least_chance = 1.0
        """Of an event that matters and is drawn no more often than it happens."""

    @property
    def is_uniform(self) -> bool:
        return all(table is None for table in self.tables) and self.law is None

    def drawn(self) -> Drawn:
        weight, _, *point = self._built({})
        for uniform in self.stretched:
            number, density = tails.stretched(uniform)
            weight = substitute([weight], {uniform: number})[0] / density
        return Drawn(weight, point)

    def learn_tails(self, places: Array, random: np.random.Generator) -> None:
        """Only a source's draws are stretched: the weights of a walk's own would multiply from step to step."""
        probed = self.uniforms[len(self.ranges) :]
        if not probed or not places.shape[1]:
            return
        value, symbols = guarded(*self._built({})[:2]), [*self.variables, *self.uniforms]
        chances, is_met = tails.rarest(value, symbols, probed, places, random)
        if not self.term.point:
            self.stretched = sorted(chances, key=chances.__getitem__)[:_MOST_STRETCHED]
        elif is_met:
            self.least_chance = min(chances.values(), default=1.0)

    def _built(self, given: Mapping[int, tuple[dict[Node, Node], Node]]) -> list[Node]:
        """The weight, the source at the point, and the point. `given` stands in for the draws of some axes."""
        nodes = [
            *(rescued([self._coefficient]) if self._overflows else [self._coefficient]),
            self._source,
            *self._point,
        ]
        for at, (each, table) in reversed(list(enumerate(zip(self.ranges, self.tables, strict=True)))):
            replacements, weight = given.get(at) or self._by_law(each) or each.drawn(table, self.uniforms[at])
            nodes = substitute(nodes, replacements)
            # On a piece of no length, the kernel may be at its pole.
            nodes[0] = weight.apply("select", nodes[0] * weight, 0) if weight.value is None else nodes[0] * weight
        return nodes

    def _by_law(self, each: Range) -> tuple[dict[Node, Node], Node] | None:
        if self.law is None:
            return None
        value, axis = self.law.quantile(self.uniforms[0]), each.axis
        is_inside = axis.low.apply("min", axis.high).apply("less", value) * value.apply(
            "less", axis.low.apply("max", axis.high)
        )
        return {axis.symbol: value}, is_inside.apply("select", each.sign / self.law.density(value), 0)

    def is_missed_by(self, law: Law, places: Array, random: np.random.Generator) -> bool:
        """Whether the law has no density at some draws of the move's own proposals."""
        replacements, _ = self.ranges[0].drawn(self.tables[0], self.uniforms[0])
        nodes = [self.drawn().weight, law.density(replacements[self.ranges[0].axis.symbol])]
        inputs = np.vstack(
            [places[:, random.integers(places.shape[1], size=_PROBES)], random.random((len(self.uniforms), _PROBES))]
        )
        weights, densities = np.abs(Compiled(lower(nodes, (), [*self.variables, *self.uniforms]))([], inputs))
        return bool(weights[densities == 0].sum() > 1e-12 * weights.sum())

    def learn(self, places: Array, random: np.random.Generator) -> None:
        """For some of the `places`, a row for each variable: measures the kernel along one axis after another."""
        for at in [*range(len(self.ranges))] * (1 if len(self.ranges) == 1 else 2):
            chosen = places[:, random.integers(places.shape[1], size=_PARTICLES)]
            # Ends of the range of x are where centres leave the range of y, and where limits meet.
            chosen[:, :2] = places[:, places[:1].argsort().ravel()[[0, -1]]] if len(places) else chosen[:, :2]
            self._learn_axis(at, chosen, random)

    def _learn_axis(self, at: int, places: Array, random: np.random.Generator) -> None:
        """The source gets centres and draws of its own only where the kernel's would seldom find it."""
        axis, inner = self.ranges[at].axis, self._symbols[at + 1 :]
        whole, plain = (Range(axis, [self._coefficient, *extra], inner) for extra in ([self._source], []))
        weights, with_source, lengths = self._profiles(at, whole, places, random)
        if weights.any() and with_source.any():
            masses, others = (_least_second_moment(each) for each in (weights, with_source))
            if np.nan_to_num(others**2 / masses, posinf=0.0).sum() * masses.sum() > _NARROW_SOURCE * others.sum() ** 2:
                self.ranges[at], self.tables[at] = (
                    whole,
                    whole.table(masses / masses.sum() + 0.3 * others / others.sum()),
                )
                return
        plain.avoids_anchors = whole.avoids_anchors
        if len(plain.pieces) < len(whole.pieces) and weights.any():
            weights, _, lengths = self._profiles(at, plain, places, random)
        each = self.ranges[at] = plain if weights.shape[1] == len(plain.pieces) else whole
        if not weights.any():
            self.tables[at] = (
                None if each.is_finite else each.table(np.tile(np.diff(EDGES) ** 0.25, (len(each.pieces), 1)))
            )
            return
        masses, seen = _least_second_moment(weights), weights.sum(axis=(1, 2)) > 0
        uniform = np.nan_to_num(_normalised(weights) ** 2 / _normalised(lengths[seen])).sum(axis=(1, 2)).mean()
        self.tables[at] = None if each.is_finite and uniform <= _FLAT_ENOUGH * masses.sum() ** 2 else each.table(masses)

    def _profiles(self, at: int, each: Range, places: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """By particle, piece and bin: the mass of the kernel, that of the kernel times the source, and the length."""
        piece, t = self._coefficient.graph.symbols("bin", 2)
        replacements, slope = each.at([piece.apply("less", number) for number in range(1, len(each.pieces))], t)
        shape = (_PARTICLES, len(each.pieces), len(EDGES) - 1)
        ts = EDGES[:-1] + np.diff(EDGES) * random.uniform(0.3, 0.7, shape)
        columns = [*places, *random.random((len(self.uniforms), _PARTICLES))]
        values = [np.arange(shape[1])[:, None], ts, *(column[:, None, None] for column in columns)]
        inputs = np.array([np.broadcast_to(value, shape).ravel() for value in values])
        symbols = [piece, t, *self.variables, *self.uniforms]
        nodes = [*self._built({at: (replacements, slope)})[:2], *self._within(at, slope)]
        weights, sources, slopes = np.abs(evaluate(nodes, dict(zip(symbols, inputs, strict=True)), ts.size)).reshape(
            -1, *shape
        )
        if not np.isfinite(weights).all() and not each.is_finite and not self._overflows:
            self._overflows = True
            return self._profiles(at, each, places, random)
        # Next to an anchor, a variable that has rounded to it may meet a pole that is not affine.
        if (bad := ~np.isfinite(weights) & (ts > 1e-9)).any():
            found = evaluate_all(nodes[:1], dict(zip(symbols, inputs[:, bad.argmax()], strict=True)), 1)
            span, fault = blame(nodes[0], found, 0, self.term.span)
            raise SolveError(f"{span} is {fault} within the range of {each.axis.symbol.label}")
        if not np.isfinite(weights).all() and not each.avoids_anchors:
            each.avoids_anchors = True
            return self._profiles(at, each, places, random)
        weights = np.nan_to_num(weights, posinf=0.0) * np.diff(EDGES)
        shares, is_kept = _normalised(weights), slopes[weights.sum(axis=(1, 2)) > 0] > 0
        # The first bin that is kept holds about as much as those left out.
        left_out = (shares[..., 1:] * (is_kept[..., 1:] & ~is_kept[..., :-1])).sum(axis=(1, 2))
        if shares[..., 0].sum(axis=1).max(initial=0) > _STRONGEST_POLE or (left_out > _MOST_LEFT_OUT).any():
            raise SolveError(f"{self.term.span} has a pole or a tail that is too strong to integrate, or nearly so")
        return weights, np.nan_to_num(weights * sources, posinf=0.0), slopes * np.diff(EDGES)

    def _within(self, at: int, node: Node) -> list[Node]:
        """With the outer axes drawn."""
        nodes = [node]
        for outer in reversed(range(at)):
            nodes = substitute(nodes, self.ranges[outer].drawn(self.tables[outer], self.uniforms[outer])[0])
        return nodes


def _least_second_moment(masses: Array) -> Array:
    """The root mean square of the particles' profiles."""
    best: Array = np.sqrt(np.square(_normalised(masses)).mean(axis=0))
    return best


def _normalised(masses: Array) -> Array:
    """By particle; those with no mass are left out."""
    totals = masses.sum(axis=(1, 2))
    profiles: Array = masses[totals > 0] / totals[totals > 0, None, None]
    return profiles
