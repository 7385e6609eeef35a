"""Short runs that find each quantity's scale and atoms, and each point's window for the direct formula."""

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
from rmcserve._methods.density.estimators import Window, is_full_rank
from rmcserve._methods.density.laws import Laws, is_at
from rmcserve._methods.path_sampling import FIRST_FREE_STREAM
from rmcserve._problem.errors import SolveError
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, PathProgram

SAMPLES = 2**14
_FEWEST_SAMPLES = 2**12
_MOST_WORK = 2**32
"""Of one pilot, in additions: about a second's."""
_FIRST_LEVEL, _LAST_LEVEL = 2, 6
_SETTLED = 0.3
"""What the mean of log Gamma may still change by, from one level to the next."""
_TAIL, _BULK = 128, 3.0
"""Values up to the second are ordinary ones, however they are spread."""
_LEAST_OWN_SHARE = 0.2
"""Of a quantity's Gamma, beside the others of its group."""
_CLOSE = 16
_MOST_CONDITIONS = 16
_MOST_TURNS = 4
_SMALLEST_SPREAD = 1e-95
"""Gamma[X, Gamma[X]] goes as its cube."""
_REACH = 2.0
"""Of a window, over the typical size of the weights within it."""


@dataclass(frozen=True)
class Scale:
    gamma: float
    """Its geometric mean, off the atoms."""
    length: float
    """Over which the density changes."""


@dataclass(frozen=True)
class Atom:
    mass: float
    place: float | None
    """None if there are several."""
    error: float = 0.0


@dataclass(frozen=True)
class Reach:
    """Of a window or a kernel."""

    hits: float
    """The share of samples that fall within it."""
    height: float
    """What one of them may add to a density."""


class Pilots:
    def __init__(self, laws: Laws) -> None:
        self.laws, self._streams = laws, count(FIRST_FREE_STREAM)
        self.level = _FIRST_LEVEL * laws.process.has_bias
        self.scales: dict[Node, Scale] = {}
        self._lengths: dict[tuple[Node, float], float] = {}
        self.factors: dict[Node, tuple[float, float]] = {}
        """How often each is not 0, and its mean magnitude then."""

    def drawn(self, nodes: Sequence[Node], samples: int = SAMPLES) -> Stage[Summary]:
        """Fewer samples, if those would take too long."""
        laws, level = self.laws, self.level
        program = PathProgram(
            [{(): own} for own in nodes], laws.process.copy(), laws.vocabulary, laws.span, may_warp=False
        )
        yield None
        sampler = program.sampler(program.outputs, Variant(level), Design(), next(self._streams))
        summary = yield SampleRequest(sampler, max(min(samples, int(_MOST_WORK / sampler.cost)), _FEWEST_SAMPLES))
        if not np.isfinite(summary.mean).all():
            raise SolveError(program.explain_failure(program.outputs, level))
        return summary

    def means(self, rows: Sequence[Sequence[Node]], samples: int = SAMPLES) -> Stage[Summary]:
        """With the arrays shaped as the rows."""
        found = yield from self.drawn([node for row in rows for node in row], samples)
        shaped = {name: getattr(found, name).reshape(len(rows), -1) for name in ("mean", "deviation", "kurtosis")}
        return Summary(**{**vars(found), **shaped})

    def settle_level(self) -> Stage[None]:
        """Steps are sized at the start, and may be too long for pilots to learn anything where the path goes."""
        if not self.laws.process.has_bias:
            return
        gammas = [self.laws.smooth.gamma(own, own) for own in self.laws.quantities]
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
        factors = list({own.factor: None for own in self.laws.deltas})
        nodes, graph = list(factors), self.laws.graph
        if centres := find(nodes, "centre"):
            means = (yield from self.drawn([own.args[0] for own in centres])).mean.tolist()
            nodes = substitute(nodes, dict(zip(centres, map(graph.constant, means), strict=True)))
        # Outside its condition, a factor may well be undefined.
        sizes = [abs(own).apply("finite_or", 0) for own in nodes]
        found = (yield from self.means([[own.apply("sign"), own] for own in sizes])).mean.tolist()
        self.factors = {
            own: (share, size / share if size else 1.0) for own, (share, size) in zip(factors, found, strict=True)
        }

    def measure(self, quantities: Sequence[Node]) -> Stage[dict[Node, Atom]]:
        """Notes the scales, and returns the atoms."""
        rows, zero = [], self.laws.graph.zero
        for own in quantities:
            is_live = zero.apply("less", gamma := self.laws.smooth.gamma(own, own))
            logarithm = is_live.apply("select", gamma.apply("log"), 0)
            rows.append([own, is_live, logarithm, is_live.apply("select", 0, own)])
        found, atoms = (yield from self.means(rows)), {}
        for own, (_, live, logarithm, still), deviations in zip(quantities, found.mean, found.deviation, strict=True):
            if 0 < deviations[0] < _SMALLEST_SPREAD:
                raise SolveError(
                    f"the quantity of {self.laws.span_of(own)} is too small for its weights; change its units"
                )
            typical = math.exp(logarithm / live) if live else 1.0
            self.scales[own] = Scale(typical, min(float(deviations[0]) or math.inf, 2 * math.sqrt(typical)))
            if (mass := float(1 - live)) > 0.5 / found.count:
                place = float(still / mass)
                is_one = math.isclose(deviations[3], abs(place) * deviations[1], rel_tol=1e-6)
                atoms[own] = Atom(
                    mass, float(f"{place:.9g}") if is_one else None, deviations[1] / math.sqrt(found.count)
                )
            if (
                (empty := _without_points(own))
                and empty.mass > 2.0**-53
                and (own not in atoms or _agrees(atoms[own], empty))
            ):
                atoms[own] = empty
            if own not in atoms and (rare := _on_one_branch(own)) is not None:
                atoms[own] = Atom(0.0, rare, 1.5 / found.count)
        return atoms

    def decorrelate(self) -> Stage[None]:
        """Bins follow the axes, so quantities that move together give way to their residuals."""
        laws = self.laws
        for group in {own.quantities: None for own in laws.deltas if len(own.point) > 1}:
            gamma, entries = np.zeros((len(group),) * 2), [own for row in laws.matrix(group) for own in row]
            gamma[np.tril_indices(len(group))] = (
                yield from self.drawn([own.apply("finite_or", 0) for own in entries])
            ).mean
            if not gamma.diagonal().all():
                continue
            lower = np.linalg.cholesky(gamma + np.tril(gamma, -1).T + 1e-13 * np.diag(gamma.diagonal()))
            if (lower.diagonal() ** 2 < _LEAST_OWN_SHARE * gamma.diagonal()).any():
                laws.shear(group, np.tril(np.linalg.inv(lower / lower.diagonal())))
        if new := [own for own in laws.quantities if own not in self.scales]:
            yield from self.measure(new)

    def measure_edges(self) -> Stage[None]:
        """Close to an end of its range, a density that is not negligible changes over the distance to that end."""
        bounds, close = enclose(self.laws.quantities, {}, 1), {}
        for own, x in (pair for place in self.laws.places for pair in zip(*place, strict=True)):
            distance = float(min(x - bounds[own].low[0], bounds[own].high[0] - x))
            if 1e-12 * abs(x) < distance < self.scales[own].length / _CLOSE:
                close[own, x] = distance
        if close:
            gamma, zero = self.laws.smooth.gamma, self.laws.graph.zero
            rows = [
                abs(own - x).apply("less", _CLOSE * distance) * zero.apply("less", gamma(own, own))
                for (own, x), distance in close.items()
            ]
            shares = (yield from self.drawn(rows, 4 * SAMPLES)).mean
            self._lengths = {pair: close[pair] / 2 for pair, share in zip(close, shares, strict=True) if share > 0}

    def length(self, quantity: Node, point: float) -> float:
        return self._lengths.get((quantity, point), self.scales[quantity].length)

    def singular(self, groups: Sequence[tuple[Node, ...]]) -> Stage[list[tuple[Node, ...]]]:
        """The groups whose Gamma never has full rank."""
        found = yield from self.drawn([is_full_rank(self.laws.matrix(own)) for own in groups])
        return [own for own, share in zip(groups, found.mean, strict=True) if share < 0.5 / found.count]

    def on_atoms(self, places: Sequence[Place], atoms: Mapping[Node, Atom]) -> Stage[dict[Place, list[bool]]]:
        """For the places that are on one: which of their coordinates."""
        asked = list({pair: None for place in places for pair in zip(*place, strict=True) if pair[0] in atoms})
        hit = {(own, x) for own, x in asked if x == atoms[own].place}
        unknown = [
            (own, x)
            for own, x in asked
            if (at := atoms[own].place) is None or (x != at and math.isclose(x, at, rel_tol=1e-8))
        ]
        if unknown:
            gamma = self.laws.smooth.gamma
            found = yield from self.drawn(
                [is_at(own, x) * gamma(own, own).apply("equal", 0) for own, x in unknown], 4 * SAMPLES
            )
            hit |= {pair for pair, share in zip(unknown, found.mean, strict=True) if share > 0}
        flags = {place: [pair in hit for pair in zip(*place, strict=True)] for place in places}
        return {place: own for place, own in flags.items() if any(own)}

    def tail_index(self, node: Node) -> Stage[float]:
        found = yield from self.drawn([node], 2 * SAMPLES)
        return upper_tail_index(found)[0]

    def windows(
        self, places: Sequence[Place], epsilons: Mapping[Node, float]
    ) -> Stage[dict[Place, tuple[Window, Reach]]]:
        """A window's best reach is about one over the weights in it, which takes two turns to find, or more where
        the window has yet to leave a pole of the weights behind."""
        reaches = np.array([2.5 * self.length(own, x) for (own,), (x,) in places])
        rights, largest, hits = np.full(len(places), 0.5), 1 / reaches, np.zeros(len(places))
        for turn in range(_MOST_TURNS):
            rows = []
            for ((own,), (x,)), reach in zip(places, reaches.tolist(), strict=True):
                is_near, weight = abs(own - x).apply("less", reach / 2), self.laws.weights(own, epsilons[own]).weight
                rows.append([is_near, is_near * (own - x).apply("less", 0), is_near.apply("select", abs(weight), 0)])
            found = yield from self.means(rows)
            near, below, weights = found.mean.T
            is_seen = near > 0
            rights = np.where(is_seen, below / near, rights)
            largest = np.where(is_seen, np.nan_to_num(found.deviation * np.sqrt(found.kurtosis))[:, 2], largest)
            factors = np.where(is_seen, np.clip(_REACH * near / weights / reaches, 1 / 16, 1), 1)
            reaches, hits = reaches * factors, near * factors * np.minimum(rights, 1 - rights)
            if turn and factors.min(initial=1) > 1 / 4:
                break
        found_rows = zip(
            reaches.tolist(), rights.tolist(), hits.tolist(), (2 / reaches + 2 * largest).tolist(), strict=True
        )
        return {place: (Window(*own[:2]), Reach(*own[2:])) for place, own in zip(places, found_rows, strict=True)}


def upper_tail_index(summary: Summary) -> tuple[float, float]:
    """Hill's, with its standard error, of the last output. That has no unit, and is never negative."""
    tail = summary.extremes[-1][1][: min(summary.count // 128, _TAIL)] + _BULK
    return hill(tail) if len(tail) >= 8 else (math.inf, 0.0)


def _without_points(quantity: Node) -> Atom | None:
    """Where every Poisson count is 0, if that leaves nothing random."""
    counts = [own for own in find([quantity], "random") if own.label[0] == "poisson"]
    place = substitute([quantity], dict.fromkeys(counts, quantity.graph.zero))[0].value if counts else None
    return None if place is None else Atom(math.exp(-sum(own.args[0].value or 0 for own in counts)), place)


def _on_one_branch(quantity: Node) -> float | None:
    """The value that one side of a condition fixes it at, however rare that side is."""
    graph, conditions = quantity.graph, find([quantity], *INEQUALITIES)[:_MOST_CONDITIONS]
    bounds = enclose(conditions, {}, 1)
    sides = [{own: side} for own in conditions if bounds[own].width[0] for side in (graph.zero, graph.one)]
    return next((value for side in sides if (value := substitute([quantity], side)[0].value) is not None), None)


def _agrees(sampled: Atom, exact: Atom) -> bool:
    return sampled.place is not None and sampled.mass - exact.mass < 5 * sampled.error
