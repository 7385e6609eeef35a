"""Runs the pilots that find each quantity's scale and atoms, and each point's window for the direct formula."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from rmcserve._estimation.diagnostics import hill
from rmcserve._estimation.protocol import SampleRequest, Stage, Summary
from rmcserve._graph.bounds import enclose
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._graph.operations import INEQUALITIES
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.estimators import LocalisingWindow, is_full_rank
from rmcserve._methods.density.targets import DensityTargets, is_at
from rmcserve._methods.path_sampling import FIRST_FREE_STREAM
from rmcserve._problem.errors import SolveError
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, PathProgram

SAMPLES = 2**14
_FEWEST_SAMPLES = 2**12
_MOST_WORK = 2**32
"""One pilot may cost this many additions, which take about a second."""
_FIRST_LEVEL, _LAST_LEVEL = 2, 6
_SETTLED = 0.3
"""The mean of log Gamma may still change by this much from one level to the next."""
_TAIL, _BULK = 128, 3.0
"""A tail index is read from at most `_TAIL` values. Those up to `_BULK` are ordinary, however they are spread."""
_LEAST_INDEPENDENT_SHARE = 0.2
"""A group is decorrelated if less than this share of some quantity's Gamma is independent of the others."""
_CLOSE = 16
_MOST_CONDITIONS = 16
_MOST_TURNS = 4
_SMALLEST_SPREAD = 1e-95
"""Gamma[X, Gamma[X]] goes as its cube."""
_RADIUS = 2.0
"""A window's radius is this, divided by the typical size of the weights within it."""


@dataclass(frozen=True)
class QuantityScale:
    """The geometric mean of a quantity's Gamma off its atoms, and the length over which its density changes."""

    gamma: float
    length: float


@dataclass(frozen=True)
class PointMass:
    """The total mass of a law's atoms, with its standard error. The place is None if there are several."""

    mass: float
    place: float | None
    error: float = 0.0


@dataclass(frozen=True)
class Footprint:
    """The share of samples that hit a window or a kernel, and the height that one of them may add to a density."""

    hits: float
    height: float


class DensityPilots:
    """Draws one run's pilots, and keeps what they showed."""

    def __init__(self, targets: DensityTargets) -> None:
        self.targets, self._streams = targets, count(FIRST_FREE_STREAM)
        self.level = _FIRST_LEVEL * targets.process.has_bias
        self.scales: dict[Node, QuantityScale] = {}
        self._lengths: dict[tuple[Node, float], float] = {}
        self.factors: dict[Node, tuple[float, float]] = {}
        """This says how often each factor Q is not 0, and gives its mean magnitude then."""

    def drawn(self, nodes: Sequence[Node], samples: int = SAMPLES) -> Stage[Summary]:
        """Sample the nodes, with fewer samples if so many would take too long."""
        targets, level = self.targets, self.level
        program = PathProgram(
            [{(): node} for node in nodes], targets.process.copy(), targets.vocabulary, targets.span, may_warp=False
        )
        yield None
        sampler = program.sampler(program.outputs, Variant(level), Design(), next(self._streams))
        summary = yield SampleRequest(sampler, max(min(samples, int(_MOST_WORK / sampler.cost)), _FEWEST_SAMPLES))
        if not np.isfinite(summary.mean).all():
            raise SolveError(program.explain_failure(program.outputs, level))
        return summary

    def means(self, rows: Sequence[Sequence[Node]], samples: int = SAMPLES) -> Stage[Summary]:
        """Sample a table of nodes, and shape the moments like it."""
        summary = yield from self.drawn([node for row in rows for node in row], samples)
        shaped = {name: getattr(summary, name).reshape(len(rows), -1) for name in ("mean", "deviation", "kurtosis")}
        return Summary(**{**vars(summary), **shaped})

    def settle_level(self) -> Stage[None]:
        """Refine the pilots' steps until Gamma settles. They are sized at the start, and may be too long further on."""
        if not self.targets.process.has_bias:
            return
        gammas = [self.targets.smooth.gamma(quantity, quantity) for quantity in self.targets.quantities]
        logarithms = [gamma.apply("log").apply("finite_or", 0) for gamma in gammas]
        coarse = yield from self.drawn(logarithms, _FEWEST_SAMPLES)
        while self.level < _LAST_LEVEL:
            self.level += 1
            fine = yield from self.drawn(logarithms, _FEWEST_SAMPLES)
            if (np.abs(fine.mean - coarse.mean) < _SETTLED + 4 * fine.deviation / math.sqrt(fine.count)).all():
                self.level -= 1
                return
            coarse = fine

    def measure_factors(self) -> Stage[None]:
        """Note how often each factor Q is not 0, and how large it is then."""
        factors = list({delta.factor: None for delta in self.targets.deltas})
        nodes, graph = list(factors), self.targets.graph
        if centres := find(nodes, "centre"):
            means = (yield from self.drawn([node.args[0] for node in centres])).mean.tolist()
            nodes = substitute(nodes, dict(zip(centres, map(graph.constant, means), strict=True)))
        # Outside its condition, a factor may well be undefined.
        sizes = [abs(node).apply("finite_or", 0) for node in nodes]
        moments = (yield from self.means([[node.apply("sign"), node] for node in sizes])).mean.tolist()
        self.factors = {
            node: (share, size / share if size else 1.0) for node, (share, size) in zip(factors, moments, strict=True)
        }

    def measure(self, quantities: Sequence[Node]) -> Stage[dict[Node, PointMass]]:
        """Note the quantities' scales, and return their atoms."""
        rows, zero = [], self.targets.graph.zero
        for quantity in quantities:
            is_live = zero.apply("less", gamma := self.targets.smooth.gamma(quantity, quantity))
            logarithm = is_live.apply("select", gamma.apply("log"), 0)
            rows.append([quantity, is_live, logarithm, is_live.apply("select", 0, quantity)])
        summary, atoms = (yield from self.means(rows)), {}
        for quantity, (_, live, logarithm, still), deviations in zip(
            quantities, summary.mean, summary.deviation, strict=True
        ):
            if 0 < deviations[0] < _SMALLEST_SPREAD:
                raise SolveError(
                    f"the quantity of {self.targets.span_of(quantity)} is too small for its weights; change its units"
                )
            typical = math.exp(logarithm / live) if live else 1.0
            self.scales[quantity] = QuantityScale(
                typical, min(float(deviations[0]) or math.inf, 2 * math.sqrt(typical))
            )
            if (mass := float(1 - live)) > 0.5 / summary.count:
                place = float(still / mass)
                is_one = math.isclose(deviations[3], abs(place) * deviations[1], rel_tol=1e-6)
                atoms[quantity] = PointMass(
                    mass, float(f"{place:.9g}") if is_one else None, deviations[1] / math.sqrt(summary.count)
                )
            if (
                (empty := _without_points(quantity))
                and empty.mass > 2.0**-53
                and (quantity not in atoms or _agrees(atoms[quantity], empty))
            ):
                atoms[quantity] = empty
            if quantity not in atoms and (rare := _on_one_branch(quantity)) is not None:
                atoms[quantity] = PointMass(0.0, rare, 1.5 / summary.count)
        return atoms

    def decorrelate(self) -> Stage[None]:
        """Replace quantities that move together by their residuals, since bins follow the axes."""
        targets = self.targets
        for group in {delta.quantities: None for delta in targets.deltas if len(delta.point) > 1}:
            gamma, entries = np.zeros((len(group),) * 2), [node for row in targets.matrix(group) for node in row]
            gamma[np.tril_indices(len(group))] = (
                yield from self.drawn([node.apply("finite_or", 0) for node in entries])
            ).mean
            if not gamma.diagonal().all():
                continue
            lower = np.linalg.cholesky(gamma + np.tril(gamma, -1).T + 1e-13 * np.diag(gamma.diagonal()))
            if (lower.diagonal() ** 2 < _LEAST_INDEPENDENT_SHARE * gamma.diagonal()).any():
                targets.shear(group, np.tril(np.linalg.inv(lower / lower.diagonal())))
        if new := [node for node in targets.quantities if node not in self.scales]:
            yield from self.measure(new)

    def measure_edges(self) -> Stage[None]:
        """Shorten the length scale at points near an end of a quantity's range, where the density is not negligible."""
        bounds, close = enclose(self.targets.quantities, {}, 1), {}
        for quantity, x in (pair for place in self.targets.places for pair in zip(*place, strict=True)):
            distance = float(min(x - bounds[quantity].low[0], bounds[quantity].high[0] - x))
            if 1e-12 * abs(x) < distance < self.scales[quantity].length / _CLOSE:
                close[quantity, x] = distance
        if close:
            gamma, zero = self.targets.smooth.gamma, self.targets.graph.zero
            rows = [
                abs(quantity - x).apply("less", _CLOSE * distance) * zero.apply("less", gamma(quantity, quantity))
                for (quantity, x), distance in close.items()
            ]
            shares = (yield from self.drawn(rows, 4 * SAMPLES)).mean
            self._lengths = {pair: close[pair] / 2 for pair, share in zip(close, shares, strict=True) if share > 0}

    def length(self, quantity: Node, point: float) -> float:
        """Return the length over which the quantity's density changes near the point."""
        return self._lengths.get((quantity, point), self.scales[quantity].length)

    def singular(self, groups: Sequence[tuple[Node, ...]]) -> Stage[list[tuple[Node, ...]]]:
        """Find the groups whose Gamma never has full rank."""
        summary = yield from self.drawn([is_full_rank(self.targets.matrix(group)) for group in groups])
        return [group for group, share in zip(groups, summary.mean, strict=True) if share < 0.5 / summary.count]

    def on_atoms(self, places: Sequence[Place], atoms: Mapping[Node, PointMass]) -> Stage[dict[Place, list[bool]]]:
        """Find the places that lie on an atom, and flag which of their coordinates do."""
        asked = list({pair: None for place in places for pair in zip(*place, strict=True) if pair[0] in atoms})
        hit = {(quantity, x) for quantity, x in asked if x == atoms[quantity].place}
        unknown = [
            (quantity, x)
            for quantity, x in asked
            if (at := atoms[quantity].place) is None or (x != at and math.isclose(x, at, rel_tol=1e-8))
        ]
        if unknown:
            gamma = self.targets.smooth.gamma
            summary = yield from self.drawn(
                [is_at(quantity, x) * gamma(quantity, quantity).apply("equal", 0) for quantity, x in unknown],
                4 * SAMPLES,
            )
            hit |= {pair for pair, share in zip(unknown, summary.mean, strict=True) if share > 0}
        flags = {place: [pair in hit for pair in zip(*place, strict=True)] for place in places}
        return {place: is_hit for place, is_hit in flags.items() if any(is_hit)}

    def tail_index(self, node: Node) -> Stage[float]:
        """Estimate the index of the node's upper tail."""
        summary = yield from self.drawn([node], 2 * SAMPLES)
        return upper_tail_index(summary)[0]

    def windows(
        self, places: Sequence[Place], epsilons: Mapping[Node, float]
    ) -> Stage[dict[Place, tuple[LocalisingWindow, Footprint]]]:
        """Choose each place's window for the direct formula.

        The best radius is about one over the weights in the window. That takes two turns to find, or more where the
        window has yet to leave a pole of the weights behind.
        """
        radii = np.array([2.5 * self.length(quantity, x) for (quantity,), (x,) in places])
        upper_shares, largest, hits = np.full(len(places), 0.5), 1 / radii, np.zeros(len(places))
        for turn in range(_MOST_TURNS):
            rows = []
            for ((quantity,), (x,)), radius in zip(places, radii.tolist(), strict=True):
                is_near, weight = (
                    abs(quantity - x).apply("less", radius / 2),
                    self.targets.weights(quantity, epsilons[quantity]).weight,
                )
                rows.append(
                    [is_near, is_near * (quantity - x).apply("less", 0), is_near.apply("select", abs(weight), 0)]
                )
            summary = yield from self.means(rows)
            near, below, weights = summary.mean.T
            is_seen = near > 0
            upper_shares = np.where(is_seen, below / near, upper_shares)
            largest = np.where(is_seen, np.nan_to_num(summary.deviation * np.sqrt(summary.kurtosis))[:, 2], largest)
            factors = np.where(is_seen, np.clip(_RADIUS * near / weights / radii, 1 / 16, 1), 1)
            radii, hits = radii * factors, near * factors * np.minimum(upper_shares, 1 - upper_shares)
            if turn and factors.min(initial=1) > 1 / 4:
                break
        table = zip(
            radii.tolist(), upper_shares.tolist(), hits.tolist(), (2 / radii + 2 * largest).tolist(), strict=True
        )
        return {
            place: (LocalisingWindow(*row[:2]), Footprint(*row[2:])) for place, row in zip(places, table, strict=True)
        }


def upper_tail_index(summary: Summary) -> tuple[float, float]:
    """Return Hill's index of the last output, which has no unit and is never negative, with its standard error."""
    tail = summary.extremes[-1][1][: min(summary.count // 128, _TAIL)] + _BULK
    return hill(tail) if len(tail) >= 8 else (math.inf, 0.0)


def _without_points(quantity: Node) -> PointMass | None:
    """Return the atom at which every Poisson count is 0, if that leaves nothing random."""
    counts = [draw for draw in find([quantity], "random") if draw.label[0] == "poisson"]
    place = substitute([quantity], dict.fromkeys(counts, quantity.graph.zero))[0].value if counts else None
    return None if place is None else PointMass(math.exp(-sum(draw.args[0].value or 0 for draw in counts)), place)


def _on_one_branch(quantity: Node) -> float | None:
    """Return the value at which one side of a condition fixes the quantity, however rare that side is."""
    graph, conditions = quantity.graph, find([quantity], *INEQUALITIES)[:_MOST_CONDITIONS]
    bounds = enclose(conditions, {}, 1)
    sides = [
        {condition: side} for condition in conditions if bounds[condition].width[0] for side in (graph.zero, graph.one)
    ]
    return next((value for side in sides if (value := substitute([quantity], side)[0].value) is not None), None)


def _agrees(sampled: PointMass, exact: PointMass) -> bool:
    return sampled.place is not None and sampled.mass - exact.mass < 5 * sampled.error
