"""A diffusion as the analysis sees it, be it an SDE or what stands behind a PDE, and where its paths go."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rmcserve._analysis.inputs import is_free
from rmcserve._graph.derivatives import directional, gradient
from rmcserve._graph.enclosures import Enclosure
from rmcserve._graph.evaluation import Array, Compiled, Flags, Indices, evaluate
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Graph, Node, dependents, dot, find, substitute, topological
from rmcserve._graph.operations import WAVES
from rmcserve._graph.runge_kutta import mean_drift

SCOUTS = 64
DRAWS = 2**14
"""So many values of the random parameters are tried in search of rare features."""
STEPS_PER_RATE = 1.7
"""A step of one over this times the Jacobian's rate is well inside the region where explicit steps are stable."""
_MOST_PHASE = 8
"""A step may turn a wave by so many radians, which leaves one radian at level 3."""
_FEWEST_STEPS, _MOST_STEPS = 16, 1024
_MOST_WORK = 2**20
"""This is in additions for one scout, and keeps large systems to some tens of milliseconds."""
_MOST_POINTS, _MOST_NUMBERS = 1024, 2**16
_MOST_DRAWN = 2**19
_WIDENING = 2
"""Spread out by this factor, the scouts' states reach some five standard deviations."""
_STRAGGLERS = 0.1
"""This share of the scouts need not arrive, since those near a pole take ever shorter steps."""


@dataclass(frozen=True)
class Points:
    """Points in time and state. Each has its own values of the random parameters too."""

    values: Mapping[Node, Array]

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def __getitem__(self, chosen: Flags | Indices | slice) -> "Points":
        return Points({symbol: row[chosen] for symbol, row in self.values.items()})

    def __add__(self, other: "Points") -> "Points":
        return Points({symbol: np.concatenate([row, other.values[symbol]]) for symbol, row in self.values.items()})

    def where(self, changes: Mapping[Node, Array]) -> "Points":
        """Return the points with other values of some symbols, or with more symbols."""
        return Points({**self.values, **changes})

    def evaluate(self, nodes: Sequence[Node]) -> Array:
        """Return a row of values for each node."""
        return np.reshape(evaluate(nodes, self.values, len(self)), (len(nodes), len(self)))


@dataclass(frozen=True, eq=False)
class Diffusion:
    """dX = drift dt + noise dW, weighted by the exponential of the potential's integral, while `inside` is above 0."""

    time: Node
    state: Sequence[Node]
    drift: Sequence[Node]
    noise: Sequence[Mapping[int, Node]]
    """Each state has a sparse row, which maps a noise's number to its coefficient."""
    potential: Node
    inside: Node
    most_noise_rate: float = math.inf
    """A root's slope has no bound near zero, where no step resolves it, so such a noise counts up to this rate only."""
    totals: Collection[int] = ()
    """These states only sum their drifts up, from 0, and no coefficient reads them."""
    source: Sequence[Node] = ()
    """Paths also sum up these, at random times."""
    watched: Sequence[Node] = ()
    """The estimates hang on where exactly these end up, as a density does."""
    parameters: Mapping[Node, Array] = field(default_factory=dict)
    """Each random parameter has many draws here."""

    @property
    def graph(self) -> Graph:
        """The graph of its expressions."""
        return self.time.graph

    @property
    def coefficients(self) -> list[Node]:
        """The entries of the drift and of the noise."""
        return [*self.drift, *(entry for row in self.noise for entry in row.values())]

    @cached_property
    def _jacobian(self) -> dict[Node, dict[Node, Node]]:
        states = set(self.state)
        return dict(zip(self.state, (gradient(a, states) for a in self.drift), strict=True))

    @cached_property
    def loops(self) -> list[list[Node]]:
        """For each state i, the products |J[i, j] J[j, i]|. They are squared rates that do not depend on units."""
        jacobian = self._jacobian
        return [[abs(a * jacobian[y][x]) for y, a in row.items() if x in jacobian[y]] for x, row in jacobian.items()]

    @cached_property
    def spins(self) -> list[tuple[Node, Node]]:
        """For each two states that drive each other, the squared angular speed and the growth rate of their block."""
        jacobian, zero, pairs = self._jacobian, self.graph.zero, []
        for x, row in jacobian.items():
            for y in (y for y in row if x.number < y.number and x in jacobian[y]):
                a, d = row.get(x, zero), jacobian[y].get(y, zero)
                pairs.append((-row[y] * jacobian[y][x] - 0.25 * (a - d) ** 2, 0.5 * (a + d)))
        return pairs

    @cached_property
    def noise_rates(self) -> list[Node]:
        """For each state, the squared slope of its own noise, which is one over the time in which that changes."""
        zero = self.graph.zero
        return [
            self.graph.fold("add", (gradient(b, {x}).get(x, zero) ** 2 for b in row.values()))
            for x, row in zip(self.state, self.noise, strict=True)
        ]

    @cached_property
    def rate(self) -> Node:
        """The fastest of those rates at a point, and of those of any waves."""
        squares = self.graph.fold("max", (self.graph.fold("add", loops).apply("finite_or", 0) for loops in self.loops))
        noise = self.graph.fold("max", (rate.apply("finite_or", 0) for rate in self.noise_rates))
        slopes = (STEPS_PER_RATE * squares.apply("sqrt")).apply("max", noise.apply("min", self.most_noise_rate))
        return self.graph.fold("max", [slopes, *(speed / _MOST_PHASE for speed in self._phase_speeds())])

    def _phase_speeds(self) -> list[Node]:
        """How fast the drift and the time turn each wave. Steps that are whole periods long all see the same phase.

        A wave in time alone is left out, since a mesh follows it, or it is read at random times.
        """
        waves = find([*self.coefficients, self.potential], *WAVES, "floor")
        phases = [wave.args[0] * (math.tau if wave.op == "floor" else 1) for wave in waves]
        mixed = dependents(phases, lambda node: node is not self.time and is_free(node))
        flow = {self.time: self.graph.one, **dict(zip(self.state, self.drift, strict=True))}
        speeds = directional([phase for phase in phases if phase in mixed], flow)
        return [abs(speed).apply("finite_or", 0) for speed in speeds]

    @cached_property
    def cyclic(self) -> list[int]:
        """The states that drive one another in a cycle, or that lie between cycles. Only they can rotate."""
        states = set(self.state)
        reads = {x: states.intersection(topological([a])) - {x} for x, a in zip(self.state, self.drift, strict=True)}
        while True:
            read = set[Node]().union(*reads.values())
            kept = {x: row & reads.keys() for x, row in reads.items() if row and x in read}
            if kept == reads:
                return [at for at, x in enumerate(self.state) if x in reads]
            reads = kept

    @cached_property
    def flow(self) -> tuple[list[Node], list[Node]]:
        """The velocity b of the cyclic states, and their acceleration J b."""
        velocity = {self.state[at]: self.drift[at] for at in self.cyclic}
        return list(velocity.values()), directional(list(velocity.values()), velocity)

    @cached_property
    def local_rate(self) -> Node:
        """The `rate`, or that at which the flow bends if it is faster."""
        speed, bend = (self.graph.fold("add", (each * each for each in part)) for part in self.flow)
        return self.rate.apply("max", STEPS_PER_RATE * (bend / speed).apply("finite_or", 0).apply("sqrt"))

    def box(self, step: Node, deviations: float, margins: Mapping[Node, Node]) -> dict[Node, Enclosure]:
        """Bound the times and the states that a step may reach, each with its margin if it has one.

        A state goes by its drift, and by so many standard deviations of its noise.
        """
        zero, time, root = self.graph.zero, self.time, step.apply("sqrt") * deviations
        box = {time: Enclosure(time - margins.get(time, zero), time + step + margins.get(time, zero))}
        for x, a, size in zip(self.state, self.drift, self.noise_sizes, strict=True):
            radius = abs(a) * step + size * root + margins.get(x, zero)
            box[x] = Enclosure(x - radius, x + radius)
        return box

    @cached_property
    def noise_sizes(self) -> list[Node]:
        """The standard deviation of each state's noise in a unit of time."""
        return [
            abs(*row.values()) if len(row) == 1 else self.graph.fold("add", (b * b for b in row.values())).apply("sqrt")
            for row in self.noise
        ]


@dataclass(frozen=True)
class Survey:
    """Where some rough paths of a diffusion have gone."""

    points: Points
    weights: Array
    """Each point stands for this share of the paths' time. The points are in random order."""
    ends: tuple[Points, ...]
    """These are where the step from each point ended, and that of its path's twin, and that of some other path."""
    span: tuple[float, float]
    duration: float
    """A long path takes this time. It is the length of the span, unless walls end the paths sooner."""
    step: float
    """The paths took steps of about this length, for most of their time."""
    progress: float = 1.0
    """The paths got through this share of the span, before their steps ran out."""

    @classmethod
    def of(cls, diffusion: Diffusion, starts: Points, edges: Array, step: float = math.inf) -> "Survey":
        """Follow a path from each start to the last of the `edges` in time, at each of which a step ends.

        No step is longer than `step`, or than the local rate allows. The starts 2k and 2k + 1 are twins: they differ
        only by their noise.
        """
        symbols = list(starts.values)
        tape, noises, cost = _scout_tape(diffusion, symbols)
        rows, at, random = (
            np.array(list(starts.values.values())),
            symbols.index(diffusion.time),
            np.random.default_rng(0),
        )
        first, last = float(rows[at].min()), float(edges[-1])
        most = int(np.clip(_MOST_WORK // cost, _FEWEST_STEPS, _MOST_STEPS)) // _FEWEST_STEPS * _FEWEST_STEPS
        stops = np.union1d(np.linspace(first, last, _FEWEST_STEPS + 1), edges[:: -(-2 * len(edges) // most)])
        stops, visits, lengths = np.append(stops, last), list[Array](), list[Array]()
        is_going = np.ones(len(starts), dtype=bool)
        while len(visits) < most and is_going.mean() > _STRAGGLERS:
            longest = stops[np.searchsorted(stops[:-1], rows[at] + 1e-15 * np.abs(rows[at]), side="right")] - rows[at]
            moved = tape([], np.vstack([rows, longest.clip(0, step), random.standard_normal((noises, len(starts)))]))
            visits.append(rows)
            lengths.append(np.where(is_going, np.nan_to_num(moved[at] - rows[at]), 0))
            is_going &= np.isfinite(moved).all(axis=0) & (moved[at] < last - 1e-14 * abs(last))
            rows = np.where(is_going, moved, rows)
            # A mesh's walls are not part of the tape, and are dear to search for a few points at a time.
            if not diffusion.inside.is_constant and (
                len(visits) % _FEWEST_STEPS == 0 or is_going.mean() <= _STRAGGLERS
            ):
                recent = (len(visits) - 1) % _FEWEST_STEPS + 1
                (depths,) = Points(dict(zip(symbols, np.hstack(visits[-recent:]), strict=True))).evaluate(
                    [diffusion.inside]
                )
                is_inside = np.logical_and.accumulate(depths.reshape(recent, -1) > 0)
                lengths[-recent:], is_going = list(lengths[-recent:] * is_inside), is_going & is_inside[-1]
        count = int(np.clip(_MOST_NUMBERS // len(symbols), SCOUTS, _MOST_POINTS))
        chosen, weights = _resampled(np.ravel(lengths).clip(0) + 1e-300, count, random)
        visited, after = np.hstack([*visits, rows]), chosen + len(starts)
        places = (chosen, after, after ^ 1, after ^ 2)
        points, *ends = (Points(dict(zip(symbols, visited[:, at], strict=True))) for at in places)
        step = float(np.ravel(lengths)[chosen] @ weights)
        if is_going.mean() <= _STRAGGLERS:
            duration = float(np.sum(lengths, axis=0).max()) or last - first
            return cls(points, weights, tuple(ends), (first, last), duration, step)
        # Half of the points stand in for the times that the paths did not reach.
        times = np.where(np.arange(count) % 2, random.uniform(first, last, count), points.values[diffusion.time])
        progress = float(np.median(rows[at, is_going]) - first) / (last - first)
        points = points.where({diffusion.time: times})
        return cls(points, weights, tuple(ends), (first, last), last - first, step, progress)

    def with_parameters(self, diffusion: Diffusion, nodes: Collection[Node]) -> Points:
        """Repeat the points with many other values of the random parameters, if any of those is among the nodes."""
        if not (read := {node: row for node, row in diffusion.parameters.items() if node in nodes}):
            return self.points
        count = min(_MOST_DRAWN // (len(nodes) + len(self.points.values)) + 1, *map(len, read.values()))
        return self.points[np.arange(count) % len(self.points)].where({x: row[:count] for x, row in read.items()})

    def widened(self, diffusion: Diffusion, nodes: Sequence[Node]) -> Points:
        """Return the points, and then more that lie where only rare paths go, to evaluate these nodes at."""
        points = self.with_parameters(diffusion, set(topological(nodes)))
        middles = {x: self.points.values[x] @ self.weights for x in diffusion.state}
        points = points.where({x: middle + _WIDENING * (points.values[x] - middle) for x, middle in middles.items()})
        return self.points + points[points.evaluate([diffusion.inside])[0] > 0]

    def quantiles(self, values: Array, shares: Sequence[float]) -> Array:
        """Return the values that the paths stay below for these shares of their time."""
        order = np.argsort(values := np.nan_to_num(values, posinf=0.0))
        return np.asarray(values[order[np.searchsorted(np.cumsum(self.weights[order])[:-1], shares)]])


def _resampled(lengths: Array, count: int, random: np.random.Generator) -> tuple[Indices, Array]:
    """Draw steps by their lengths and as many evenly, so that a brief violent spell has some. Weigh them by time."""
    is_taken = lengths > 1e-300
    chances = lengths / lengths.sum() + is_taken / max(is_taken.sum(), 1)
    marks = (np.arange(count) + random.random(count)) * (chances.sum() / count)
    chosen = random.permutation(np.searchsorted(np.cumsum(chances)[:-1], marks))
    weights = lengths[chosen] / chances[chosen]
    return chosen, weights / weights.sum()


def _scout_tape(diffusion: Diffusion, symbols: Sequence[Node]) -> tuple[Compiled, int, int]:
    """Lower a step that is as long as the local rate allows. Also return its numbers of normals and of additions."""
    graph, state, time = diffusion.graph, diffusion.state, diffusion.time
    longest, normals = graph.symbol("longest"), {k: graph.symbol("z") for row in diffusion.noise for k in row}
    rate = diffusion.local_rate
    step = longest.apply("min", 1 / rate.apply("max", substitute([rate], {time: time + 0.99 * longest})[0]))
    noise = [dot(row.values(), [normals[k] for k in row], graph.zero) * step.apply("sqrt") for row in diffusion.noise]

    def drift(point: Sequence[Node], share: float) -> list[Node]:
        return substitute(diffusion.drift, {**dict(zip(state, point, strict=True)), time: time + 0.5 * step})

    slopes = mean_drift(drift, state, step, noise) if diffusion.cyclic else drift(state, 0)
    moved = {time: time + step} | {x: x + a * step + w for x, a, w in zip(state, slopes, noise, strict=True)}
    outputs = [moved.get(symbol, symbol) for symbol in symbols]
    # A random parameter is no symbol, so one stands in for it.
    inputs = [symbol if symbol.op == "symbol" else graph.symbol("parameter") for symbol in symbols]
    outputs = substitute(outputs, dict(zip(symbols, inputs, strict=True)))
    tape = lower(outputs, (), [*inputs, longest, *normals.values()])
    return Compiled(tape), len(normals), tape.cost + 8 * len(symbols)
