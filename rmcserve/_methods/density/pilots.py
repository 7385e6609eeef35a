"""Runs the pilots that find each quantity's scale and atoms, and each point's window for the direct formula."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation import coverage, tuning
from rmcserve._estimation.budget import unseen_error
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import hill
from rmcserve._estimation.protocol import Stage, Summary
from rmcserve._graph.bounds import enclose
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._graph.operations import INEQUALITIES
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.estimators import LocalisingWindow, is_full_rank
from rmcserve._methods.density.targets import DensityTargets, is_at
from rmcserve._problem.errors import SolveError
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design

SAMPLES = 2**14
_LEVEL_SAMPLES, _FEWEST_SAMPLES = 2**12, 2**8
_DEAR_STEPS = 2**12
"""Paths of so many steps are piloted at their coarsest level."""
_FIRST_LEVEL, _LAST_LEVEL = 2, 6
_SETTLED = 0.3
"""The mean of log Gamma may still change by this much from one level to the next."""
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

    def may_be_at(self, x: float) -> bool:
        """Tell whether an atom could lie at x, for all that the pilot has shown."""
        return self.place is None or math.isclose(x, self.place, rel_tol=1e-8)


@dataclass(frozen=True)
class Footprint:
    """The share of samples that hit a window or a kernel, and the height that one of them may add to a density."""

    hits: float
    height: float


class DensityPilots:
    """Draws one run's pilots, and keeps what they showed."""

    def __init__(self, context: Context, targets: DensityTargets) -> None:
        self.context, self.targets = context, targets
        self._has_levels = targets.process.has_bias and targets.process.timeline.total_steps < _DEAR_STEPS
        self.level = _FIRST_LEVEL * self._has_levels
        self.scales: dict[Node, QuantityScale] = {}
        self._lengths: dict[tuple[Node, float], float] = {}
        self.factors: dict[Node, tuple[float, float]] = {}
        """This says how often each factor Q is not 0, and gives its mean magnitude then."""

    def drawn(self, name: str, nodes: Sequence[Node], samples: int = SAMPLES) -> Stage[Summary]:
        """Sample the nodes, with fewer samples if so many would take too long."""
        program, level = self.targets.program([{(): node} for node in nodes], may_warp=False), self.level
        yield None
        sampler = program.sampler(program.outputs, Variant(level), Design())
        # A pilot that asks for more than the usual samples looks for something rare, and may cost up to 16 times more.
        samples = tuning.affordable(samples, sampler.cost / min(max(samples / SAMPLES, 1), 16), _FEWEST_SAMPLES)
        pilot = self.context.pilot(name, sampler, samples, lambda _: program.explain_failure(program.outputs, level))
        return (yield from pilot)

    def means(self, name: str, rows: Sequence[Sequence[Node]], samples: int = SAMPLES) -> Stage[Summary]:
        """Sample a table of nodes, and shape the moments like it."""
        summary = yield from self.drawn(name, [node for row in rows for node in row], samples)
        moments = "mean", "deviation", "kurtosis"
        return replace(summary, **{moment: getattr(summary, moment).reshape(len(rows), -1) for moment in moments})

    def settle_level(self) -> Stage[None]:
        """Refine the pilots' steps until Gamma settles. They are sized at the start, and may be too long further on."""
        if self._has_levels:
            self.level = yield from self.context.tuned("pilot level", self._settled_level)

    def _settled_level(self) -> Stage[int]:
        logarithms = [self.targets.gamma(x).apply("log").apply("finite_or", 0) for x in self.targets.quantities]
        coarse = yield from self.drawn("level", logarithms, _LEVEL_SAMPLES)
        while self.level < _LAST_LEVEL:
            self.level += 1
            fine = yield from self.drawn("level", logarithms, _LEVEL_SAMPLES)
            if (np.abs(fine.mean - coarse.mean) < _SETTLED + 4 * fine.deviation / math.sqrt(fine.count)).all():
                return self.level - 1
            coarse = fine
        return self.level

    def measure_factors(self) -> Stage[None]:
        """Note how often each factor Q is not 0, and how large it is then."""
        factors = list({delta.factor: None for delta in self.targets.deltas})
        nodes, graph = list(factors), self.targets.graph
        if centres := find(nodes, "centre"):
            means = (yield from self.drawn("centres", [node.args[0] for node in centres])).mean.tolist()
            nodes = substitute(nodes, dict(zip(centres, map(graph.constant, means), strict=True)))
        # Outside its condition, a factor may well be undefined.
        sizes = [abs(node).apply("finite_or", 0) for node in nodes]
        moments = (yield from self.means("factors", [[node.apply("sign"), node] for node in sizes])).mean.tolist()
        for node, (share, size) in zip(factors, moments, strict=True):
            self.factors[node] = share, size / share if size else 1.0

    def measure(self, quantities: Sequence[Node]) -> Stage[dict[Node, PointMass]]:
        """Note the quantities' scales, and return their atoms."""
        rows = []
        for quantity in quantities:
            is_live = self.targets.is_live(quantity)
            logarithm = is_live.apply("select", self.targets.gamma(quantity).apply("log"), 0)
            rows.append([quantity, is_live, logarithm, is_live.apply("select", 0, quantity)])
        summary, atoms = (yield from self.means("scales", rows)), {}
        for quantity, means, deviations in zip(quantities, summary.mean, summary.deviation, strict=True):
            if 0 < deviations[0] < _SMALLEST_SPREAD:
                span = self.targets.span_of(quantity)
                raise SolveError(f"the quantity of {span} is too small for its weights; change its units")
            _, live, logarithm, still = means
            typical = math.exp(logarithm / live) if live else 1.0
            length = min(float(deviations[0]) or math.inf, 2 * math.sqrt(typical))
            self.scales[quantity] = QuantityScale(typical, length)
            if (mass := float(1 - live)) > 0.5 / summary.count:
                place, mass_error = float(still / mass), deviations[1] / math.sqrt(summary.count)
                is_one = math.isclose(deviations[3], abs(place) * deviations[1], rel_tol=1e-6)
                atoms[quantity] = PointMass(mass, float(f"{place:.9g}") if is_one else None, mass_error)
            empty = _without_points(quantity)
            if empty and empty.mass > 2.0**-53 and (quantity not in atoms or _agrees(atoms[quantity], empty)):
                atoms[quantity] = empty
            if quantity not in atoms and (rare := _on_one_branch(quantity)) is not None:
                error = unseen_error(1, summary.count, self.context.problem.confidence)
                atoms[quantity] = PointMass(0.0, rare, float(error))
        return atoms

    def decorrelate(self) -> Stage[None]:
        """Replace quantities that move together by their residuals, since bins follow the axes."""
        targets = self.targets
        for group in {delta.quantities: None for delta in targets.deltas if len(delta.point) > 1}:
            entries = [node.apply("finite_or", 0) for row in targets.smooth.matrix(group) for node in row]
            gamma = np.zeros((len(group),) * 2)
            gamma[np.tril_indices(len(group))] = (yield from self.drawn("gamma", entries)).mean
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
            is_live = self.targets.is_live
            rows = [abs(q - x).apply("less", _CLOSE * distance) * is_live(q) for (q, x), distance in close.items()]
            shares = (yield from self.drawn("edges", rows, 4 * SAMPLES)).mean
            self._lengths = {pair: close[pair] / 2 for pair, share in zip(close, shares, strict=True) if share > 0}

    def length(self, quantity: Node, point: float) -> float:
        """Return the length over which the quantity's density changes near the point."""
        return self._lengths.get((quantity, point), self.scales[quantity].length)

    def singular(self, groups: Sequence[tuple[Node, ...]]) -> Stage[list[tuple[Node, ...]]]:
        """Find the groups whose Gamma never has full rank."""
        summary = yield from self.drawn("rank", [is_full_rank(self.targets.smooth.matrix(group)) for group in groups])
        return [group for group, share in zip(groups, summary.mean, strict=True) if share < 0.5 / summary.count]

    def on_atoms(self, places: Sequence[Place], atoms: Mapping[Node, PointMass]) -> Stage[dict[Place, list[bool]]]:
        """Find the places that lie on an atom, and flag which of their coordinates do."""
        asked = list({pair: None for place in places for pair in zip(*place, strict=True) if pair[0] in atoms})
        hit = {(quantity, x) for quantity, x in asked if x == atoms[quantity].place}
        unknown = [(quantity, x) for quantity, x in asked if (quantity, x) not in hit and atoms[quantity].may_be_at(x)]
        if unknown:
            rows = [is_at(quantity, x) * self.targets.gamma(quantity).apply("equal", 0) for quantity, x in unknown]
            summary = yield from self.drawn("atoms", rows, 4 * SAMPLES)
            hit |= {pair for pair, share in zip(unknown, summary.mean, strict=True) if share > 0}
        flags = {place: [pair in hit for pair in zip(*place, strict=True)] for place in places}
        return {place: is_hit for place, is_hit in flags.items() if any(is_hit)}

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
                offset, weight = quantity - x, self.targets.weights(quantity, epsilons[quantity]).weight
                is_near = abs(offset).apply("less", radius / 2)
                rows.append([is_near, is_near * offset.apply("less", 0), is_near.apply("select", abs(weight), 0)])
            summary = yield from self.means("windows a" if any(epsilons.values()) else "windows b", rows)
            near, below, weights = summary.mean.T
            is_seen = near > 0
            upper_shares = np.where(is_seen, below / near, upper_shares)
            largest = np.where(is_seen, np.nan_to_num(summary.height)[:, 2], largest)
            factors = np.where(is_seen, np.clip(_RADIUS * near / weights / radii, 1 / 16, 1), 1)
            radii, hits = radii * factors, near * factors * np.minimum(upper_shares, 1 - upper_shares)
            if turn and factors.min(initial=1) > 1 / 4:
                break
        windows = map(LocalisingWindow, radii.tolist(), upper_shares.tolist())
        footprints = map(Footprint, hits.tolist(), (2 / radii + 2 * largest).tolist())
        return dict(zip(places, zip(windows, footprints, strict=True), strict=True))


def upper_tail_index(summary: Summary) -> tuple[float, float]:
    """Return Hill's index of the last output, which has no unit and is never negative, with its standard error."""
    count = min(summary.count // 128, coverage.CANCELLED_TAIL_VALUES)
    tail = summary.extremes[-1][1][:count] + coverage.CANCELLED_BULK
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
    sides = [{test: side} for test in conditions if bounds[test].width[0] for side in (graph.zero, graph.one)]
    return next((value for side in sides if (value := substitute([quantity], side)[0].value) is not None), None)


def _agrees(sampled: PointMass, exact: PointMass) -> bool:
    return sampled.place is not None and sampled.mass - exact.mass < 5 * sampled.error
