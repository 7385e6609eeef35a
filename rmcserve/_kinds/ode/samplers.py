"""Puts tapes, meshes and observations together as samplers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmcserve._estimation.protocol import Sampler
from rmcserve._kinds.ode import sweeps
from rmcserve._kinds.ode.mesh import Leg, Mesh, Model
from rmcserve._kinds.ode.observations import Observations
from rmcserve._kinds.ode.sweeps import Dynamics, Scheme, Sweep, Terms
from rmcserve._language.numeric import Array


def dynamics_of(model: Model) -> Dynamics:
    system = model.system
    return Dynamics(
        graph=system.time.graph,
        initial=[system.time.graph.constant(value) for value in system.initial],
        slopes=lambda time, state: system.rows_at(system.slopes, time, state),
        observables=lambda time, state: system.rows_at(model.observations.rows, time, state),
    )


def terms_by_edge(observations: Observations, leg: Leg, times: Array) -> list[Terms]:
    terms: list[Terms] = [[] for _ in times]
    edge = np.searchsorted(leg.direction * times, leg.direction * observations.time[leg.terms])
    columns = (column[leg.terms].tolist() for column in (observations.output, observations.row, observations.weight))
    for at, output, row, weight in zip(edge.tolist(), *columns, strict=True):
        terms[at].append((output, row, weight))
    return terms


def stepping_sampler(model: Model, sweep: Sweep, meshes: Sequence[Mesh], stream: int) -> Sampler:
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
    readout = model.readout
    return Sampler.of(
        {"recursion": plans},
        stream=stream,
        cost=cost,
        rows=sweep.rows,
        outputs=readout.outputs,
        pairs=readout.pairs,
    )


def scaled_roulette(scheme: Scheme, leg: Leg) -> Scheme:
    """In plain recursion the roulette starts where the remaining time, times the rate of A, falls below 1."""
    return replace(scheme, roulette=scheme.roulette / max(1, float(leg.rate @ np.diff(leg.edges)), leg.links - 1))


def whole_sampler(model: Model, scheme: Scheme, stream: int) -> Sampler:
    plans, cost, rows = [], float(len(model.observations.time)), 1
    for leg in model.legs:
        starts, widths = leg.warp()
        cells = (leg.direction * starts, leg.direction * widths)
        sweep = sweeps.whole(
            dynamics_of(model),
            scaled_roulette(scheme, leg),
            model.system.start,
            leg.direction * leg.length,
            cells,
        )
        stops = np.union1d(leg.edges[:1], leg.stops)
        cell = (np.searchsorted(starts, stops, side="right") - 1).clip(0)
        positions = (cell + np.nan_to_num((stops - starts[cell]) / widths[cell]).clip(0, 1)) / len(starts)
        times = leg.direction * stops
        plans.append(
            sweep.plan(
                positions,
                [1] * (len(stops) - 1),
                times.tolist(),
                terms_by_edge(model.observations, leg, times),
            )
        )
        cost, rows = cost + sweep.step_cost * (len(stops) - 1), max(rows, sweep.rows)
    readout = model.readout
    return Sampler.of(
        {"recursion": plans},
        stream=stream,
        cost=cost,
        rows=rows,
        outputs=readout.outputs,
        pairs=readout.pairs,
    )
