"""Draws one term's next point and weight from uniform numbers, by a proposal that is learnt from the kernel."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._graph.evaluation import Array, Compiled, blame, evaluate, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, substitute
from rmcserve._graph.overflow import rescued
from rmcserve._methods.integral_equation import tails
from rmcserve._methods.integral_equation.axis_tables import EDGES, NEGLIGIBLE, AxisPartition, ProposalTable
from rmcserve._models.integral_equation.operators import IntegralOperator, IntegralTerm, guarded
from rmcserve._problem.errors import SolveError

_PARTICLES = 24
_PROBES = 2**16
_MOST_STRETCHED = 4
_FLAT_ENOUGH = 1.25
"""A uniform proposal is kept if its second moment is within this factor of the table's."""
_NARROW_SOURCE, _SOURCE_SHARE = 8.0, 0.3
"""If the kernel's draws would multiply the source's second moment by the first, it gets the second as its share."""
_STALE_LOSS = 2
"""A borrowed table is kept while it multiplies a step's second moment by no more than this."""


class UserProposal(NamedTuple):
    """The distribution that the option `proposal` names."""

    quantile: Callable[[Node], Node]
    density: Callable[[Node], Node]


class WeightedPoint(NamedTuple):
    """A proposed point, and the kernel there over the density of proposing it."""

    weight: Node
    point: list[Node]


class TermProposal:
    """The proposal for a term that is written in uniforms. It changes as it learns, so each run makes its own."""

    def __init__(self, term: IntegralTerm, variables: Sequence[Node], equation: IntegralOperator) -> None:
        self.term, self.variables, graph = term, variables, term.coefficient.graph
        self._source = equation.source_at(term.point) if term.point else graph.one
        self.reward = guarded(term.coefficient, self._source)
        """What the term adds to a walk that ends after it."""
        self._symbols = [axis.symbol for axis in term.axes]
        self.partitions = [
            AxisPartition(axis, [term.coefficient, self._source], self._symbols[at + 1 :])
            for at, axis in enumerate(term.axes)
        ]
        self.uniforms = [*graph.symbols("u", len(term.axes)), *term.uniforms]
        # Until they are learnt, tables stay so near the anchors that no narrow factor underflows.
        nearby = (EDGES[1:] == 2.0**-16) + 1e-300
        self.tables = [
            None if axis.is_finite and not axis.has_centres else axis.table(np.tile(nearby, (len(axis.segments), 1)))
            for axis in self.partitions
        ]
        self.law: UserProposal | None = None
        """The user's proposal, for a term with one axis."""
        self._fits: dict[int, tuple[Array, float]] = {}
        """For each axis, the best shares of the bins, and the factor in second moment that uniform draws would cost."""
        self._overflows = False
        self.stretched: list[Node] = []
        """The uniforms of a sampled source that are drawn more often in their tails."""
        self.source_rarity = 1.0
        """Draws that follow the kernel alone meet the bulk of the source about once in so many."""
        self.least_chance = 1.0
        """The chance of the rarest event that matters and is drawn no more often than it happens."""

    @property
    def is_uniform(self) -> bool:
        """Whether every axis is drawn uniformly."""
        return all(table is None for table in self.tables) and self.law is None

    def drawn(self) -> WeightedPoint:
        """Return the point and its weight, as functions of the variables and the uniforms."""
        weight, _, *point = self._built({})
        for uniform in self.stretched:
            number, density = tails.stretched(uniform)
            weight = substitute([weight], {uniform: number})[0] / density
        return WeightedPoint(weight, point)

    def learn_tails(self, places: Array, random: np.random.Generator) -> None:
        """Find rare draws that matter. Only a source's are stretched, since a walk's weights would multiply."""
        if not self.term.uniforms or not places.shape[1]:
            return
        value, symbols = guarded(*self._built({})[:2]), [*self.variables, *self.uniforms]
        chances, is_met = tails.rarest(value, symbols, self.term.uniforms, places, random)
        if not self.term.point:
            self.stretched = sorted(chances, key=chances.__getitem__)[:_MOST_STRETCHED]
        elif is_met:
            self.least_chance = min(chances.values(), default=1.0)

    def _built(self, given: Mapping[int, tuple[dict[Node, Node], Node]]) -> list[Node]:
        """Return the weight, the source at the point, and the point. `given` stands in for the draws of some axes."""
        (coefficient,) = rescued([self.term.coefficient]) if self._overflows else [self.term.coefficient]
        nodes = [coefficient, self._source, *self.term.point]
        for at, (partition, table) in reversed(list(enumerate(zip(self.partitions, self.tables, strict=True)))):
            replacements, weight = given.get(at) or self._by_law(partition) or partition.drawn(table, self.uniforms[at])
            nodes = substitute(nodes, replacements)
            # On a segment of no length, the kernel may be at its pole.
            nodes[0] = weight.apply("select", nodes[0] * weight, 0) if weight.value is None else nodes[0] * weight
        return nodes

    def _by_law(self, partition: AxisPartition) -> tuple[dict[Node, Node], Node] | None:
        if self.law is None:
            return None
        value, axis = self.law.quantile(self.uniforms[0]), partition.axis
        is_above = axis.low.apply("min", axis.high).apply("less", value)
        is_inside = is_above * value.apply("less", axis.low.apply("max", axis.high))
        return {axis.symbol: value}, is_inside.apply("select", partition.sign / self.law.density(value), 0)

    def is_missed_by(self, law: UserProposal, places: Array, random: np.random.Generator) -> bool:
        """Tell whether the user's distribution has no density at some draws of the learnt one."""
        replacements, _ = self.partitions[0].drawn(self.tables[0], self.uniforms[0])
        nodes = [self.drawn().weight, law.density(replacements[self.partitions[0].axis.symbol])]
        inputs = tails.random_inputs(places, len(self.uniforms), _PROBES, random)
        weights, densities = np.abs(Compiled(lower(nodes, (), [*self.variables, *self.uniforms]))([], inputs))
        return bool(weights[densities == 0].sum() > 1e-12 * weights.sum())

    def learn(self, places: Array, random: np.random.Generator) -> None:
        """Measure the kernel along one axis after another, at some of the `places`, which are columns."""
        for at in [*range(len(self.partitions))] * (1 if len(self.partitions) == 1 else 2):
            chosen = places[:, random.integers(places.shape[1], size=_PARTICLES)]
            # Ends of the range of x are where centres leave the range of y, and where limits meet.
            chosen[:, :2] = places[:, places[:1].argsort().ravel()[[0, -1]]] if len(places) else chosen[:, :2]
            self._learn_axis(at, chosen, random)

    def _learn_axis(self, at: int, places: Array, random: np.random.Generator) -> None:
        """The source gets centres and draws of its own only where the kernel's would seldom find it."""
        axis, inner = self.partitions[at].axis, self._symbols[at + 1 :]
        whole, plain = (AxisPartition(axis, [self.term.coefficient, *extra], inner) for extra in ([self._source], []))
        weights, with_source, lengths = self._profiles(at, whole, places, random)
        if weights.any() and with_source.any():
            masses, others = map(_least_second_moment, (weights, with_source))
            rarity = np.nan_to_num(others**2 / masses, posinf=0.0).sum() * masses.sum() / others.sum() ** 2
            self.source_rarity = max(self.source_rarity, float(rarity))
            if rarity > _NARROW_SOURCE:
                if not all(segment.reach.is_constant for segment in whole.segments):
                    # In a segment that is shorter than any particle's, the source fills bins further out.
                    spread = np.maximum.accumulate(others, axis=1)
                    others = others / others.sum() + spread / spread.sum()
                return self._fit(at, whole, masses / masses.sum() + _SOURCE_SHARE * others / others.sum(), math.inf)
        plain.avoids_anchors = whole.avoids_anchors
        if len(plain.segments) < len(whole.segments) and weights.any():
            weights, _, lengths = self._profiles(at, plain, places, random)
        partition = plain if weights.shape[1] == len(plain.segments) else whole
        if not weights.any():
            return self._fit(at, partition, np.tile(np.diff(EDGES) ** 0.25, (len(partition.segments), 1)), 1.0)
        masses, seen = _least_second_moment(weights), weights.sum(axis=(1, 2)) > 0
        uniform = np.nan_to_num(_normalised(weights) ** 2 / _normalised(lengths[seen])).sum(axis=(1, 2)).mean()
        return self._fit(at, partition, masses, uniform / masses.sum() ** 2)

    def _fit(self, at: int, partition: AxisPartition, masses: Array, flat_loss: float) -> None:
        flat_loss = flat_loss if partition.is_finite else math.inf
        self.partitions[at], self._fits[at] = partition, (masses / masses.sum(), flat_loss)
        self.tables[at] = None if flat_loss <= _FLAT_ENOUGH else partition.table(masses)

    def borrow_tables(self, context: Context, name: Hashable) -> None:
        """Take another run's tables where they fit what this run has measured, so that the same points are drawn."""
        for at, (shares, flat_loss) in self._fits.items():
            choice, suits = (self.tables[at], shares), partial(_still_fits, shares, flat_loss)
            self.tables[at], _ = context.kept(("proposal", name, at), choice, suits)

    def _profiles(
        self, at: int, axis: AxisPartition, places: Array, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return the mass of the kernel, that of kernel times source, and the length, by particle, segment and bin."""
        segment, t = self._source.graph.symbols("bin", 2)
        replacements, slope = axis.at([segment.apply("less", number) for number in range(1, len(axis.segments))], t)
        shape = (_PARTICLES, len(axis.segments), len(EDGES) - 1)
        ts = EDGES[:-1] + np.diff(EDGES) * random.uniform(0.3, 0.7, shape)
        columns = [*places, *random.random((len(self.uniforms), _PARTICLES))]
        values = [np.arange(shape[1])[:, None], ts, *(column[:, None, None] for column in columns)]
        inputs = np.array([np.broadcast_to(value, shape).ravel() for value in values])
        symbols = [segment, t, *self.variables, *self.uniforms]
        nodes = [*self._built({at: (replacements, slope)})[:2], slope]
        for outer in reversed(range(at)):
            nodes[2:] = substitute(nodes[2:], self.partitions[outer].drawn(self.tables[outer], self.uniforms[outer])[0])
        bindings = dict(zip(symbols, inputs, strict=True))
        weights, sources, slopes = np.abs(evaluate(nodes, bindings, ts.size)).reshape(-1, *shape)
        if not np.isfinite(weights).all() and not axis.is_finite and not self._overflows:
            self._overflows = True
            return self._profiles(at, axis, places, random)
        # Next to an anchor, a variable that has rounded to it may meet a pole that is not affine.
        if (bad := ~np.isfinite(weights) & (ts > 1e-9)).any():
            node_values = evaluate_all(nodes[:1], dict(zip(symbols, inputs[:, bad.argmax()], strict=True)), 1)
            span, fault = blame(nodes[0], node_values, 0, self.term.span)
            raise SolveError(f"{span} is {fault} within the range of {self._symbols[at].label}")
        if not np.isfinite(weights).all() and not axis.avoids_anchors:
            axis.avoids_anchors = True
            return self._profiles(at, axis, places, random)
        weights = np.nan_to_num(weights, posinf=0.0) * np.diff(EDGES)
        shares, is_kept = _normalised(weights), slopes[weights.sum(axis=(1, 2)) > 0] > 0
        # The first bin that is kept holds about as much as those left out.
        left_out = (shares[..., 1:] * (is_kept[..., 1:] & ~is_kept[..., :-1])).sum(axis=(1, 2))
        innermost = shares[..., 0].sum(axis=1)
        if (innermost > coverage.STRONGEST_POLE).any() or (left_out > coverage.MOST_LEFT_OUT).any():
            raise SolveError(f"{self.term.span} has a pole or a tail that is too strong to integrate, or nearly so")
        return weights, np.nan_to_num(weights * sources, posinf=0.0), slopes * np.diff(EDGES)


def _still_fits(shares: Array, flat_loss: float, borrowed: tuple[ProposalTable | None, Array]) -> bool:
    table, given = borrowed
    if table is None:
        return flat_loss <= _STALE_LOSS
    return given.shape == shares.shape and bool((shares**2 / (given + NEGLIGIBLE)).sum() <= _STALE_LOSS)


def _least_second_moment(masses: Array) -> Array:
    """Return the root mean square of the particles' profiles, which is the best proposal for them all."""
    best: Array = np.sqrt(np.square(_normalised(masses)).mean(axis=0))
    return best


def _normalised(masses: Array) -> Array:
    """Scale each particle's masses to a sum of 1, and leave out particles that have none."""
    totals = masses.sum(axis=(1, 2))
    profiles: Array = masses[totals > 0] / totals[totals > 0, None, None]
    return profiles
