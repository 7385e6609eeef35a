"""Puts tapes, meshes and observations together as samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import parts_of, substitute
from rmcserve._methods.ode import recursion
from rmcserve._methods.ode.mesh import IntegrationInterval, MeshedSystem, TimeMesh
from rmcserve._methods.ode.recursion import Dynamics, RecursionScheme, RecursionTapes, Terms
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import AffineRow


@dataclass(frozen=True)
class RecursionPlan:
    """The core's plans, one for each side of the start, that together estimate all observations once."""

    plans: list[dict[str, Any]]
    cost: float
    rows: int

    def sampler(self, estimand_map: EstimandMap, stream: int) -> Sampler:
        """Make a sampler whose outputs are those of the estimands."""
        layout: dict[str, Any] = {"outputs": estimand_map.outputs, "pairs": estimand_map.pairs, "most_lanes": 1024}
        return Sampler.of({"recursion": self.plans}, stream=stream, cost=self.cost, rows=self.rows, **layout)


def dynamics_of(meshed: MeshedSystem) -> Dynamics:
    """Prepare a system for the recursion. What depends on the sources alone is computed once for each sample."""
    system, graph = meshed.system, meshed.system.time.graph
    held = {
        part: graph.symbol("constant") for part in parts_of([*system.entries, *system.initial], set(system.sources))
    }
    slopes = (
        [AffineRow({}, rest) for rest in substitute([row.rest for row in system.slopes], held)]
        if held
        else system.slopes
    )
    return Dynamics(
        graph=graph,
        initial=substitute(system.initial, held),
        slopes=lambda time, state: system.rows_at(slopes, time, state),
        observables=lambda time, state: system.rows_at(meshed.observations.rows, time, state),
        sources=system.sources,
        constants={symbol: part for part, symbol in held.items()},
    )


def terms_by_edge(observations: Observations, interval: IntegrationInterval, times: Array) -> list[Terms]:
    """Sort an interval's observations by the edge of the mesh at which each is taken."""
    terms: list[Terms] = [[] for _ in times]
    edge = np.searchsorted(interval.direction * times, interval.direction * observations.time[interval.terms])
    columns = (
        column[interval.terms].tolist() for column in (observations.output, observations.row, observations.weight)
    )
    for at, output, row, weight in zip(edge.tolist(), *columns, strict=True):
        terms[at].append((output, row, weight))
    return terms


def stepped_plan(meshed: MeshedSystem, tapes: RecursionTapes, meshes: Sequence[TimeMesh]) -> RecursionPlan:
    """Plan recursion in recursion, with a mesh for each interval."""
    plans = [
        tapes.plan(
            mesh.edges,
            mesh.steps.tolist(),
            [0.0] * len(mesh.edges),
            terms_by_edge(meshed.observations, interval, mesh.edges),
        )
        for interval, mesh in zip(meshed.intervals, meshes, strict=True)
    ]
    cost = tapes.step_cost * sum(mesh.total for mesh in meshes) + len(meshed.observations.time)
    return RecursionPlan(plans, cost, tapes.rows)


def scaled_roulette(scheme: RecursionScheme, interval: IntegrationInterval) -> RecursionScheme:
    """Start the roulette of plain recursion where the remaining time, times the rate of A, falls below 1."""
    return replace(
        scheme, roulette=scheme.roulette / max(1, float(interval.rate @ np.diff(interval.edges)), interval.depth - 1)
    )


def plain_tapes_on(meshed: MeshedSystem, scheme: RecursionScheme, interval: IntegrationInterval) -> RecursionTapes:
    """Build the tapes of plain recursion over one interval."""
    starts, widths = interval.importance_cells()
    cells, length = (interval.direction * starts, interval.direction * widths), interval.direction * interval.length
    return recursion.plain_tapes(
        dynamics_of(meshed), scaled_roulette(scheme, interval), meshed.system.start, length, cells
    )


def plain_plan(meshed: MeshedSystem, scheme: RecursionScheme) -> RecursionPlan:
    """Plan plain recursion over each interval."""
    plans, cost, rows = [], float(len(meshed.observations.time)), 1
    for interval in meshed.intervals:
        tapes, (starts, widths) = plain_tapes_on(meshed, scheme, interval), interval.importance_cells()
        stops = np.union1d(interval.edges[:1], interval.stops)
        cell = (np.searchsorted(starts, stops, side="right") - 1).clip(0)
        positions = (cell + np.nan_to_num((stops - starts[cell]) / widths[cell]).clip(0, 1)) / len(starts)
        times = interval.direction * stops
        terms = terms_by_edge(meshed.observations, interval, times)
        plans.append(tapes.plan(positions, [1] * (len(stops) - 1), times.tolist(), terms))
        cost, rows = cost + tapes.step_cost * (len(stops) - 1), max(rows, tapes.rows)
    return RecursionPlan(plans, cost, rows)
