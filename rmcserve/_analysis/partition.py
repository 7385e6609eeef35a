"""Finds where coefficients jump, peak or blow up.

A pulse that no sample hits leaves no trace in the variance, so no statistic can warn of it. Interval
arithmetic can. Cells are split until no `if`, `abs` or the like can switch inside one, and then until the
argument of each function moves by less than the scale on which that function changes.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rmcserve._graph.bounds import Bounds, branches, enclose, enclose_operation
from rmcserve._graph.evaluation import Array, Flags, evaluate_all, first_fault
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._graph.operations import KINKS, OPERATIONS, TWO_SIDED, WAVES, Operation
from rmcserve._problem.errors import Span

_FIRST_CELLS = 8
_MOST_CELLS = 200_000
_MOST_BOUNDS = 20_000_000
_NARROWEST = 2.0**-120
"""This holds for a range of 1 or more. It only matters near 0, where numbers are denser than that."""
_HALVINGS = 0.5 ** np.arange(160)
_STRONGEST_SINGULARITY = 0.8
_INTEGRABLE_SINGULARITY = 0.97
_PROBES = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
_PLAIN = Operation()
NARROW = 1 / 512
"""A cell that is a smaller share of the range than this is one that a first round of samples could miss."""
GAP_WEIGHT = 8
"""Beside a singularity, a gap holds a few times its width times the neighbouring value."""

Place: TypeAlias = Callable[[float], str]
"""Such a function describes a point to the user."""


@dataclass(frozen=True)
class Partition:
    """Cells on which every coefficient is smooth and tame, separated by gaps.

    A gap is a few units in the last place around a jump, a kink or a singularity. It is never sampled.
    """

    edges: Array
    is_gap: Flags
    values: Array
    """These are by coefficient, probe point and cell. They are 0 in gaps."""


class _Search:
    def __init__(
        self,
        entries: Sequence[Node],
        time: Node,
        low: float,
        high: float,
        fallback: Span,
        place: Place,
        stand_ins: Sequence[Node],
        point: Node | None,
    ) -> None:
        self.place, self.stand_ins, self.point = place, stand_ins, point
        self.entries, self.time, self.low, self.high, self.fallback = entries, time, low, high, fallback
        self.nodes = [node for node in topological(entries) if node.args]
        self.most_cells = min(_MOST_CELLS, _MOST_BOUNDS // (len(self.nodes) + 1))

    def is_narrowest(self, cells: Bounds) -> Flags:
        least: Array = np.maximum(4 * np.spacing(cells.farthest), _NARROWEST * min(self.high - self.low, 1))
        if self.point is None:
            return cells.width <= least
        points = enclose([self.point], {self.time: cells}, len(cells.low))[self.point]
        return (cells.width <= least) | (points.width <= 4 * np.spacing(points.nearest))

    def bounds(self, cells: Bounds) -> dict[Node, Bounds]:
        return enclose(self.entries, {self.time: cells}, len(cells.low))

    def in_use(self, bounds: Mapping[Node, Bounds]) -> dict[Node, Flags]:
        """Tell where each node can matter: not in the branch of an `if` that is never taken."""
        used = dict.fromkeys(self.entries, np.array(True))
        for node in reversed(self.nodes):
            taken = (True, *branches(bounds[node.args[0]])) if node.op == "select" else (True,) * len(node.args)
            for arg, where in zip(node.args, taken, strict=True):
                used[arg] = used.get(arg, False) | (used[node] & where)
        return used

    def values(self, times: Array) -> Array:
        values = evaluate_all(self.stand_ins, {self.time: times}, len(times))
        for entry in self.stand_ins:
            if fault := first_fault([entry], values, self.fallback):
                time = float(times[fault.at])
                is_tiny = abs(time) < 1e-7 * (self.high - self.low) and find([entry], "exp", "cos", "log")
                hint = "; if digits cancel there, use expm1, log1p or a half angle" if is_tiny else ""
                raise fault.span.error(f"{fault} at {self.place(time)}{hint}")
        return np.array([values[entry] for entry in self.stand_ins])

    def span(self, node: Node) -> Span:
        return node.graph.origins.get(node, self.fallback)

    def too_rough(self, node: Node) -> Exception:
        return self.span(node).error(
            f"this jumps or peaks too often to be resolved within the limit of {self.most_cells:,} pieces"
        )

    def flagged(
        self,
        cells: Bounds,
        test: Callable[[Node, Mapping[Node, Bounds]], Flags | None],
        ignored: Collection[str] = (),
    ) -> tuple[Flags, list[Node]]:
        """Return the cells in which a node fails `test`, and those nodes."""
        bounds = self.bounds(cells)
        used = self.in_use(bounds)
        failing, culprits = np.zeros(len(cells.low), dtype=bool), []
        for node in self.nodes:
            fails = None if node.op in ignored else test(node, bounds)
            if fails is not None and (fails := fails & used[node]).any():
                failing |= fails
                culprits.append(node)
        return failing, culprits

    def switches(self) -> Bounds:
        """Find narrow cells outside of which nothing switches."""
        cells, narrow = Bounds(np.array([self.low]), np.array([self.high])), []
        while len(cells.low):
            undecided, culprits = self.flagged(cells, _may_switch)
            narrowest = self.is_narrowest(cells)
            narrow.append(_taken(cells, undecided & narrowest))
            cells = _taken(cells, undecided & ~narrowest)
            parts = min(16, self.most_cells // max(len(cells.low), 1))
            if parts < 2:
                # Where a kink only grazes zero, as in abs(t - sin(t)), bounds close in slowly. It hides nothing.
                if jumps := [node for node in culprits if node.op not in KINKS]:
                    raise self.too_rough(jumps[0])
                narrow.append(cells)
                break
            cells = _split(cells, parts)
        return _runs(narrow)

    def resolve(self, cells: Bounds, follow_waves: bool) -> list[Bounds]:
        """Halve cells until they are tame or as narrow as can be."""
        done: list[Bounds] = []
        ignored: Collection[str] = () if follow_waves else WAVES
        cells = self._graded_towards_zero(cells, ignored)
        while len(cells.low):
            wild, culprits = self.flagged(cells, _moves_too_far, ignored)
            wild &= ~self.is_narrowest(cells)
            if sum(len(part.low) for part in done) + len(wild) + wild.sum() > self.most_cells:
                if ignored:
                    raise self.too_rough(culprits[0])
                # A fast wave shows in every sample.
                ignored = WAVES
                continue
            done.append(_taken(cells, ~wild))
            cells = _split(_taken(cells, wild), 2)
        return done

    def _graded_towards_zero(self, cells: Bounds, ignored: Collection[str]) -> Bounds:
        """Do what halving would make of the cells that end at 0, in one pass: a pole there takes over a hundred."""
        edges = [cells.low, cells.high]
        for end in np.concatenate([cells.high[cells.low == 0], cells.low[cells.high == 0]]):
            ends = end * _HALVINGS
            nested = Bounds(np.minimum(ends, 0), np.maximum(ends, 0))
            wild = self.flagged(nested, _moves_too_far, ignored)[0] & ~self.is_narrowest(nested)
            edges.append(ends[: int(wild.argmin()) + 1])
        merged = np.unique(np.concatenate(edges))
        return Bounds(merged[:-1], merged[1:])

    def check_gaps(self, gaps: Bounds, may_diverge: Collection[Node]) -> None:
        """Refuse gaps that hold a share of an integral."""
        bounds, length = self.bounds(gaps), self.high - self.low
        highest = np.array([bounds[entry].farthest for entry in self.entries])
        near, far = (self._beside(gaps, np.minimum(gaps.width * ratio, length / 8)) for ratio in (16, 16 * 64))
        # Beside a singularity |t - c|^-a, the size grows by 64^a from far to near.
        diverges = near > far * 64**_STRONGEST_SINGULARITY
        diverges &= np.array([[entry not in may_diverge] for entry in self.entries])
        hides_spike = (highest > 1e3 * near) & (highest * gaps.width > 1e-9 * far * length) & (highest > 1e-290)
        # What switches on at an end of the range and stays on is a step. At 0, such a gap may be all of a rare event.
        beyond = self._sizes(np.array([gaps.low - 16 * gaps.width, gaps.high + 16 * gaps.width]))
        hides_spike &= ~((highest <= 1e3 * beyond) & (gaps.nearest > 0))
        for entry, gap in np.argwhere(np.where(np.isfinite(highest), hides_spike, diverges))[:1]:
            where = self.place(float(gaps.low[gap] + gaps.high[gap]) / 2)
            if np.isfinite(highest[entry, gap]):
                raise self.span(self.entries[entry]).error(f"the peak at {where} is too narrow for double precision")
            if near[entry, gap] < far[entry, gap] * 64**_INTEGRABLE_SINGULARITY:
                raise self.span(self.entries[entry]).error(
                    f"this is singular at {where}; its integral may exist, but this version's limit is a pole like"
                    f" x^-{_STRONGEST_SINGULARITY} or a tail like x^-{2 - _STRONGEST_SINGULARITY}; change the variable"
                )
            raise self.span(self.entries[entry]).error(
                f"this is singular at {where}, too strongly to be integrated; stay a little way off that point"
            )

    def _beside(self, gaps: Bounds, distances: Array) -> Array:
        """Return each entry's size at a distance from each gap."""
        sides = np.array([gaps.low - distances, gaps.high + distances])
        sides = np.where((self.low < sides) & (sides < self.high), sides, sides[::-1]).clip(self.low, self.high)
        return self._sizes(sides)

    def _sizes(self, sides: Array) -> Array:
        values = evaluate_all(self.stand_ins, {self.time: sides.ravel()}, sides.size)
        return np.array([np.fmax(*np.abs(values[entry]).reshape(2, -1)) for entry in self.stand_ins])


def partition(
    entries: Sequence[Node],
    time: Node,
    low: float,
    high: float,
    fallback: Span,
    place: Place | None = None,
    follow_waves: bool = True,
    stand_ins: Sequence[Node] | None = None,
    point: Node | None = None,
    may_diverge: Collection[Node] = (),
) -> Partition:
    """Partition a range of `time`, and refuse `entries` that are undefined on it or cannot be integrated over it.

    `stand_ins` are equal to the entries, and give their values. If the entries see `time` only through a `point`,
    no cell is narrower than that can resolve. The caller sees to the poles of the entries that `may_diverge`.
    """
    place = place or (lambda at: f"{time.label} = {round(at, 20):.12g}")
    search = _Search(entries, time, low, high, fallback, place, stand_ins or entries, point)
    first_edges = np.linspace(low, high, _FIRST_CELLS + 1)
    search.values(_probes(Bounds(first_edges[:-1], first_edges[1:]), math.pi / 7))
    switches = search.switches()
    edges = np.unique(np.concatenate([first_edges, *switches]))
    edges = np.unique(
        np.concatenate([*(part.low for part in search.resolve(Bounds(edges[:-1], edges[1:]), follow_waves)), [high]])
    )

    cells = Bounds(edges[:-1], edges[1:])
    is_gap = search.is_narrowest(cells) | _within(
        cells, _taken(switches, search.is_narrowest(Bounds(switches.low, switches.low + switches.width / 64)))
    )
    if is_gap.all():
        is_gap[:] = False
    kept = np.concatenate([[True], ~(is_gap[:-1] & is_gap[1:])])
    edges, is_gap = np.append(cells.low[kept], high), is_gap[kept]

    cells = Bounds(edges[:-1], edges[1:])
    values = np.zeros((len(entries), len(_PROBES), len(is_gap)))
    for at, share in enumerate(_PROBES):
        values[:, at, ~is_gap] = search.values(_probes(_taken(cells, ~is_gap), share))
    if is_gap.any():
        search.check_gaps(_taken(cells, is_gap), may_diverge)
    return Partition(edges, is_gap, values)


def _may_switch(node: Node, bounds: Mapping[Node, Bounds]) -> Flags | None:
    x, y = bounds[node.args[0]], bounds[node.args[-1]]
    if node.op in TWO_SIDED and node.op != "equal":
        return _meets_zero(enclose_operation("sub", x, y) if len(node.args) == 2 else x)
    if node.op == "floor":
        return (np.ceil(x.low) <= x.high) & (x.width > 0)
    return _meets_zero(x) & (y.low <= 0) if node.op == "atan2" else None


def _moves_too_far(node: Node, bounds: Mapping[Node, Bounds]) -> Flags | None:
    x, y, row = bounds[node.args[0]], bounds[node.args[-1]], OPERATIONS.get(node.op, _PLAIN)
    if row.family == "wave":
        return x.width > 1.5
    if row.reach:
        return _leaves_middle(x, row.reach)
    if singularities := row.infinite_at + row.folds_at:
        return np.asarray(np.any([_nears_zero(Bounds(x.low - at, x.high - at)) for at in singularities], axis=0))
    match node.op:
        case "tan":
            return _nears_zero(enclose_operation("cos", x))
        case "div":
            return _nears_zero(y)
        case "atan2":
            return _nears_zero(enclose_operation("max", *(Bounds(arg.nearest, arg.farthest) for arg in (x, y))))
        case "pow":
            exponent = node.args[1].value
            is_polynomial = exponent is not None and exponent > 0 and exponent.is_integer()
            if is_polynomial and exponent is not None and exponent <= 8:
                return None
            logarithm = enclose_operation("mul", y, enclose_operation("log", enclose_operation("abs", x)))
            steep = _leaves_middle(logarithm, OPERATIONS["exp"].reach)
            return steep if is_polynomial else steep | _nears_zero(x)
    return None


def _meets_zero(x: Bounds) -> Flags:
    """The ends count, since a switch may lie exactly on the edge between two cells."""
    touches: Flags = x.nearest == 0
    return touches & (x.width > 0)


def _nears_zero(x: Bounds) -> Flags:
    return x.width > 3 * x.nearest


def _leaves_middle(x: Bounds, reach: float) -> Flags:
    """A function that changes on a scale of 1 near 0 lets cells grow away from there, in proportion."""
    return (x.width > np.maximum(1.5, x.nearest / 2)) & (x.nearest < reach)


def _probes(cells: Bounds, share: float) -> Array:
    return cells.low + share * cells.width


def _taken(cells: Bounds, which: Flags) -> Bounds:
    return Bounds(cells.low[which], cells.high[which])


def _split(cells: Bounds, parts: int) -> Bounds:
    edges = cells.low[:, None] + np.linspace(0, 1, parts + 1) * cells.width[:, None]
    edges[:, -1] = cells.high
    parted = Bounds(edges[:, :-1].ravel(), edges[:, 1:].ravel())
    return _taken(parted, parted.low < parted.high)


def _runs(parts: Sequence[Bounds]) -> Bounds:
    """Join disjoint cells, so that those that touch become one."""
    low, high = (np.sort(np.concatenate(ends)) for ends in zip(*parts, strict=True))
    return Bounds(low[~np.isin(low, high)], high[~np.isin(high, low)])


def _within(cells: Bounds, runs: Bounds) -> Flags:
    inside: Flags = np.searchsorted(runs.low, cells.low, side="right") > np.searchsorted(
        runs.high, cells.low, side="right"
    )
    return inside
