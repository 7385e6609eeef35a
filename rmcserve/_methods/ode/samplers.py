"""Puts tapes, meshes and observations together as samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import parts_of, substitute
from rmcserve._methods.ode import sweeps
from rmcserve._methods.ode.mesh import Leg, Mesh, MeshedSystem
from rmcserve._methods.ode.sweeps import Dynamics, Scheme, Sweep, Terms
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import Row


@dataclass(frozen=True)
class Solver:
    """The sweeps that make one estimate of all observations."""

    plans: list[dict[str, Any]]
    cost: float
    rows: int

    def sampler(self, estimand_map: EstimandMap, stream: int) -> Sampler:
        layout: dict[str, Any] = {"outputs": estimand_map.outputs, "pairs": estimand_map.pairs, "most_lanes": 1024}
        return Sampler.of({"recursion": self.plans}, stream=stream, cost=self.cost, rows=self.rows, **layout)


def dynamics_of(model: MeshedSystem) -> Dynamics:
    """What depends on the sources alone is computed once for each sample."""
    system, graph = model.system, model.system.time.graph
    held = {
        part: graph.symbol("constant") for part in parts_of([*system.entries, *system.initial], set(system.sources))
    }
    slopes = (
        [Row({}, rest) for rest in substitute([row.rest for row in system.slopes], held)] if held else system.slopes
    )
    return Dynamics(
        graph=graph,
        initial=substitute(system.initial, held),
        slopes=lambda time, state: system.rows_at(slopes, time, state),
        observables=lambda time, state: system.rows_at(model.observations.rows, time, state),
        sources=system.sources,
        constants={symbol: part for part, symbol in held.items()},
    )


def terms_by_edge(observations: Observations, leg: Leg, times: Array) -> list[Terms]:
    terms: list[Terms] = [[] for _ in times]
    edge = np.searchsorted(leg.direction * times, leg.direction * observations.time[leg.terms])
    columns = (column[leg.terms].tolist() for column in (observations.output, observations.row, observations.weight))
    for at, output, row, weight in zip(edge.tolist(), *columns, strict=True):
        terms[at].append((output, row, weight))
    return terms


def stepping_solver(model: MeshedSystem, sweep: Sweep, meshes: Sequence[Mesh]) -> Solver:
    plans = [
        sweep.plan(
            mesh.edges,
            mesh.steps.tolist(),
            [0.0] * len(mesh.edges),
            terms_by_edge(model.observations, leg, mesh.edges),
        )
        for leg, mesh in zip(model.legs, meshes, strict=True)
    ]
    cost = sweep.step_cost * sum(mesh.total for mesh in meshes) + len(model.observations.time)
    return Solver(plans, cost, sweep.rows)


def scaled_roulette(scheme: Scheme, leg: Leg) -> Scheme:
    """In plain recursion the roulette starts where the remaining time, times the rate of A, falls below 1."""
    return replace(scheme, roulette=scheme.roulette / max(1, float(leg.rate @ np.diff(leg.edges)), leg.links - 1))


def whole_sweep(model: MeshedSystem, scheme: Scheme, leg: Leg) -> Sweep:
    starts, widths = leg.warp()
    cells, length = (leg.direction * starts, leg.direction * widths), leg.direction * leg.length
    return sweeps.whole(dynamics_of(model), scaled_roulette(scheme, leg), model.system.start, length, cells)


def whole_solver(model: MeshedSystem, scheme: Scheme) -> Solver:
    plans, cost, rows = [], float(len(model.observations.time)), 1
    for leg in model.legs:
        sweep, (starts, widths) = whole_sweep(model, scheme, leg), leg.warp()
        stops = np.union1d(leg.edges[:1], leg.stops)
        cell = (np.searchsorted(starts, stops, side="right") - 1).clip(0)
        positions = (cell + np.nan_to_num((stops - starts[cell]) / widths[cell]).clip(0, 1)) / len(starts)
        times = leg.direction * stops
        terms = terms_by_edge(model.observations, leg, times)
        plans.append(sweep.plan(positions, [1] * (len(stops) - 1), times.tolist(), terms))
        cost, rows = cost + sweep.step_cost * (len(stops) - 1), max(rows, sweep.rows)
    return Solver(plans, cost, rows)
