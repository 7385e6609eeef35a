"""Lays out steps between the start and the times asked for, around the features of the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._analysis.inputs import Input
from rmcserve._analysis.partition import Partition, partition
from rmcserve._analysis.switches import Switch
from rmcserve._estimation import coverage
from rmcserve._graph.evaluation import Array, Flags, Indices, evaluate, evaluate_all, first_fault
from rmcserve._graph.nodes import Node, dependents, parts_of, substitute
from rmcserve._graph.products import demands
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import AffineRow, OdeSystem
from rmcserve._problem.errors import Span, counted, listed
from rmcserve._variance import importance_map

_NARROW = 1 / 32
_MOST_PRODUCTS = 2_000_000
_MOST_RATE_PER_PILOT_STEP = 16
"""Beyond this a rate comes from a singular slope, and says nothing of the steps needed."""


@dataclass(frozen=True)
class TimeMesh:
    """A mesh is a row of segments with equal steps, in the order in which they are taken."""

    edges: Array
    steps: Indices
    slack: Array
    """Each step of a segment has this share of the gaps beside it, which are not integrated over."""

    @property
    def step_sizes(self) -> Array:
        """Measure the steps of each segment. Those of a gap count as 0."""
        return np.where(self.steps > 0, np.abs(np.diff(self.edges)) / np.maximum(self.steps, 1), 0.0)

    def doubled(self, times: int = 1) -> "TimeMesh":
        """Return the mesh with each step halved so many times."""
        return TimeMesh(self.edges, self.steps << times, self.slack / 2**times)


@dataclass(frozen=True)
class IntegrationInterval:
    """The range on one side of the start, cut into cells. Its arrays hold direction * time, which always increases.

    The observations' `terms` that belong here are taken at the `stops`. A gap is a tiny cell around a jump, a kink or
    a singular point. A value may pass through `depth` equations on its way to an output. Each cell has these:

    rate     the spectral radius of |A|
    change   how far a coefficient moves relative to its size there, or less if that size is negligible
    share    the largest share that the cell holds of a coefficient's integral
    density  the steps per unit of time that the reference path or a moving feature asks for
    """

    direction: float
    stops: Array
    terms: Flags
    edges: Array
    is_gap: Flags
    rate: Array
    change: Array
    share: Array
    depth: int
    density: Array

    @property
    def length(self) -> float:
        """Measure the interval."""
        return float(self.edges[-1] - self.edges[0])

    @property
    def growth(self) -> float:
        """Integrate the rate, which bounds the e-folds by which a solution can grow."""
        return float(self.rate @ np.diff(self.edges))

    @property
    def breakpoints(self) -> Array:
        """List the places at which every mesh has an edge: the start, the stops, and the ends of gaps."""
        ends_of_gaps = self.edges[np.diff(self.is_gap, prepend=False, append=False)]
        return np.unique(np.concatenate([self.edges[:1], self.stops, ends_of_gaps]))

    def describe(self, variable: str) -> str:
        """Say in words where the interval leads."""
        way = f"{'forwards' if self.direction > 0 else 'backwards'} to {variable} = {self.direction * self.edges[-1]:g}"
        gaps = f", with steps ending at {counted(int(self.is_gap.sum()), 'jump, kink or singular point')}"
        return way + (gaps if self.is_gap.any() else "")

    def smooth_cells(self) -> tuple[Array, Array]:
        """Return the starts and the ends of the cells outside gaps, cut at the stops."""
        edges = np.union1d(self.edges, self.stops)
        kept = ~self.is_gap[np.searchsorted(self.edges, edges[:-1], side="right") - 1]
        return edges[:-1][kept], edges[1:][kept]

    def adapted(self, refinement: float) -> TimeMesh:
        """Return the coarsest safe mesh, made `refinement` times finer wherever anything happens."""
        edges = np.union1d(self.edges, self.stops)
        starts, widths = edges[:-1], np.diff(edges)
        cell = np.searchsorted(self.edges, starts, side="right") - 1
        # Each step passes a value one equation on for certain. With fewer steps that would be a rare event.
        onsets = np.append(self.edges[0], self.edges[1:][self.is_gap])
        onset = onsets[np.searchsorted(onsets, starts, side="right") - 1]
        age = self.stops[np.searchsorted(self.stops, edges[1:])] - onset
        needs = [
            coverage.STEPS_PER_RATE * self.rate[cell] * widths,
            2 * self.change[cell] * widths / np.diff(self.edges)[cell],
            4 * widths / self.length,
            self.density[cell] * widths,
            self.depth * widths / age,
        ]
        return self.mesh_on(edges, refinement * np.maximum.reduce(needs))

    def along(self, ends: Array, rates: Array) -> "IntegrationInterval":
        """Add a cell for every two steps of a reference path, given their ends and the rate in each."""
        if not len(rates):
            return self
        edges = np.union1d(self.edges, ends[::2])
        cell, steps = (np.searchsorted(known, edges[:-1], side="right") - 1 for known in (self.edges, ends))
        rates = np.minimum(rates, _MOST_RATE_PER_PILOT_STEP / np.diff(ends))
        steps, parts = steps.clip(0, len(rates) - 1), np.diff(edges) / np.diff(self.edges)[cell]
        return replace(
            self,
            edges=edges,
            is_gap=self.is_gap[cell],
            rate=np.maximum.reduceat(rates, steps),
            change=self.change[cell] * parts,
            share=self.share[cell] * parts,
            density=np.maximum(self.density[cell], 0.999 / np.diff(edges)),
        )

    def fixed(self, step: float) -> TimeMesh:
        """Return steps of at most `step`. They end at gaps, and follow features that they would seldom hit."""
        widths = np.diff(self.edges)
        kept = self.is_gap | (widths < _NARROW * min(step, widths.max(initial=0)))
        edges = np.unique(np.concatenate([self.edges[:1], self.edges[:-1][kept], self.edges[1:][kept], self.stops]))
        return self.mesh_on(edges, np.diff(edges) / step - 1e-9)

    def through(self, times: Array) -> TimeMesh:
        """Return single steps from each breakpoint, and from each of these times that lies inside."""
        edges = np.union1d(self.breakpoints, (self.direction * times).clip(self.edges[0], self.edges[-1]))
        return self.mesh_on(edges, np.ones(len(edges) - 1))

    def mesh_on(self, edges: Array, steps: Array) -> TimeMesh:
        """Return the mesh with at least so many steps between the edges, and none in gaps."""
        in_gap = self.is_gap[np.searchsorted(self.edges, edges[:-1], side="right") - 1]
        counts = np.where(in_gap, 0, np.ceil(np.nan_to_num(steps).clip(1, 1e15))).astype(np.int64)
        gaps = np.pad(np.diff(edges) * in_gap, 1)
        return TimeMesh(self.direction * edges, counts, (gaps[:-2] + gaps[2:]) / np.maximum(counts, 1))

    def importance_cells(self) -> tuple[Array, Array]:
        """Return the starts and widths of cells to sample equally often. Without narrow features there is one."""
        starts, widths = self.edges[:-1][~self.is_gap], np.diff(self.edges)[~self.is_gap]
        if widths.min(initial=np.inf) >= _NARROW / 2 * self.length:
            return self.edges[:1], np.array([self.length])
        return importance_map.equally_likely_cells(starts, widths, self.share[~self.is_gap])


@dataclass(frozen=True)
class MeshedSystem:
    """A system and its observations, with the cells from which every method makes its steps."""

    system: OdeSystem
    observations: Observations
    intervals: list[IntegrationInterval]

    @cached_property
    def nonlinearity(self) -> Span | None:
        """Return the first place where the slopes or the observations are not linear, if there is one."""
        return self.system.nonlinearity([*self.system.slopes, *self.observations.rows])

    @property
    def has_known_coefficients(self) -> bool:
        """Say whether the coefficients are known before anything is solved or drawn."""
        return self.nonlinearity is None and not self.system.sources

    @cached_property
    def switches(self) -> list[Switch]:
        """List the jumps and kinks of the right-hand side whose times are not known beforehand."""
        system = self.system
        if self.has_known_coefficients:
            return []
        switches = analyse(system.entries, [*system.states, *map(Input.quantile, system.sources)]).switches
        timed = dependents([switch.node for switch in switches], {*system.states, system.time}.__contains__)
        return [switch for switch in switches if switch.node in timed]

    @cached_property
    def polynomial_degree(self) -> float:
        """Return the degree of the right-hand side in the states, which is infinite if it is no polynomial."""
        rests = [row.rest for row in self.system.slopes]
        needed = demands(rests, self.system.states)
        return max(needed.get(rest, 1) for rest in rests)

    def adapted(self, refinement: float) -> list[TimeMesh]:
        """Return each interval's coarsest safe mesh, made `refinement` times finer."""
        return [interval.adapted(refinement) for interval in self.intervals]

    def fixed(self, step: float) -> list[TimeMesh]:
        """Return each interval's mesh with steps of at most `step`."""
        return [interval.fixed(step) for interval in self.intervals]

    def describe(self, adjective: str = "") -> list[str]:
        """Say in words how the problem was understood."""
        system, variable, count = self.system, self.system.time.label, counted(len(self.system.states), "state")
        kind, names = f"a {adjective}{'nonlinear' if self.nonlinearity else 'linear'}", [y.label for y in system.states]
        if not system.initial:
            ends = f"from {system.start:g} to {self.intervals[0].edges[-1]:g}"
            return [f"{kind} boundary value problem in {variable}, {ends}", f"{count}: {listed(names)}"]
        values = [" is random" if value.value is None else f" = {value.value:g}" for value in system.initial]
        return [
            f"{kind} initial value problem in {variable}, starting at {variable} = {system.start:g}",
            f"{count}: {listed(name + value for name, value in zip(names, values, strict=True))}",
            *(interval.describe(variable) for interval in self.intervals),
        ]


def total_steps(meshes: Sequence[TimeMesh]) -> int:
    """Count the steps of all meshes."""
    return int(sum(mesh.steps.sum(dtype=float) for mesh in meshes))


def mesh_system(system: OdeSystem, observations: Observations, extra_stops: Sequence[float] = ()) -> MeshedSystem:
    """Partition the range on each side of the start. Steps will also end at the `extra_stops`, which lie past it."""
    check_observed_rows(system, observations)
    meshed, intervals = MeshedSystem(system, observations, []), []
    entries, depth = parts_of(system.entries, {system.time}), _coupling_depth(system)
    backwards = observations.time < system.start
    for direction, terms in ((1.0, ~backwards), (-1.0, backwards)):
        stops = np.union1d(direction * observations.time[terms], extra_stops if direction > 0 else [])
        if not len(stops):
            continue
        low, high = sorted((system.start, direction * stops[-1]))
        if entries and low < high:
            cells = partition(entries, system.time, low, high, system.span)
        else:
            edges = np.unique([low, high])
            cells = Partition(edges, np.zeros(len(edges) - 1, dtype=bool), np.zeros((len(entries), 1, len(edges) - 1)))
        way = slice(None, None, int(direction))
        edges, values = direction * cells.edges[way], cells.values[..., way]
        sizes = np.abs(values).max(axis=1)
        masses = sizes * np.diff(edges)
        # A cell's mass is weighed against all that reaches the next output.
        horizons = np.searchsorted(edges, stops[np.searchsorted(stops, edges[1:])]) - 1
        weights = (masses / masses.cumsum(axis=1)[:, horizons]) ** 0.2
        change = np.nan_to_num(weights * np.ptp(values, axis=1) / sizes).max(axis=0, initial=0)
        share = np.nan_to_num(masses / masses.sum(axis=1, keepdims=True)).max(axis=0, initial=0)
        known = system.slopes if meshed.has_known_coefficients else []
        rate = spectral_radius(known, dict(zip(entries, sizes, strict=True)), len(cells.is_gap))
        density, is_gap = np.full(len(rate), _moving_feature_density(system, cells, low, high)), cells.is_gap[way]
        interval = IntegrationInterval(direction, stops, terms, edges, is_gap, rate, change, share, depth, density)
        intervals.append(interval)
    return replace(meshed, intervals=intervals)


def _moving_feature_density(system: OdeSystem, fixed: Partition, low: float, high: float) -> float:
    """A pulse at a random time has no place in a mesh. So all steps must be small enough to hit it often."""
    entries = parts_of(system.entries, {system.time, *system.sources}) if system.sources and low < high else []
    narrowest, drawn = [], parts_of(entries, set(system.sources))
    for share in (0.382, 0.618) if entries else ():
        values = evaluate(drawn, dict.fromkeys(system.sources, share), 1)
        typical = substitute(entries, {part: part.graph.constant(x[0]) for part, x in zip(drawn, values, strict=True)})
        cells = partition(typical, system.time, low, high, system.span, follow_waves=False)
        widths = np.diff(cells.edges)
        around = np.diff(fixed.edges)[np.searchsorted(fixed.edges, cells.edges[:-1], side="right") - 1]
        narrowest.append(widths[~cells.is_gap & (widths < around / 8)].min(initial=np.inf))
    # Beside a singular point, cells shrink without end.
    return min(1 / (8 * max(narrowest, default=np.inf)), 1e6 / (high - low)) if narrowest else 0.0


def check_observed_rows(system: OdeSystem, observations: Observations) -> None:
    """Refuse an observation whose coefficients are undefined at its time."""
    for number, row in enumerate(observations.rows):
        times = observations.time[observations.row == number]
        entries = parts_of(row.entries, {system.time})
        if fault := first_fault(entries, evaluate_all(entries, {system.time: times}, len(times)), system.span):
            raise fault.span.error(f"{fault} at {system.time.label} = {times[fault.at]:.6g}")


def spectral_radius(matrix_rows: Sequence[AffineRow], sizes: dict[Node, Array], cells: int) -> Array:
    """Find the spectral radius of |A| in each cell by power iteration. Unlike a norm, it is free of units."""
    entries = [(at, state, entry) for at, row in enumerate(matrix_rows) for state, entry in row.coefficients.items()]
    if not entries or not cells:
        return np.zeros(cells)
    # For a large system, neighbouring cells share one bound.
    group = -(-cells * len(entries) // _MOST_PRODUCTS)
    firsts = np.arange(0, cells, group)
    matrix = np.empty((len(entries), len(firsts)))
    for at, (*_, entry) in enumerate(entries):
        matrix[at] = np.maximum.reduceat(sizes[entry], firsts) if entry.value is None else abs(entry.value)
    rows, starts = np.unique([at for at, _, _ in entries], return_index=True)
    columns = [state for _, state, _ in entries]
    vector, growth = np.ones((len(matrix_rows), len(firsts))), []
    for _ in range(24):
        product = np.zeros_like(vector)
        product[rows] = np.add.reduceat(matrix * vector[columns], starts)
        growth.append(product.max(axis=0))
        vector = np.nan_to_num(product / growth[-1])
    radius: Array = np.exp(np.log(growth[12:]).mean(axis=0))
    return np.repeat(radius, group)[:cells]


def _coupling_depth(system: OdeSystem) -> int:
    """Count the equations from an initial value or a forcing to the furthest state, or a small system's states."""
    readers: list[list[int]] = [[] for _ in system.slopes]
    for at, row in enumerate(system.jacobian(system.slopes)):
        for state in row.coefficients:
            readers[state].append(at)
    longest = min(len(readers), 32)
    for sources in (system.initial, [row.rest for row in system.slopes]):
        front = {at for at, source in enumerate(sources) if source.value != 0}
        reached, depth = set(front), 0
        while front:
            front = {reader for state in front for reader in readers[state]} - reached
            reached |= front
            depth += 1
        longest = max(longest, depth)
    return longest
