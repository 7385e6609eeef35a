"""The walks that give the estimates, and their plan for the core.

w . y(t) = w . exp(tA) v + the integral of w . exp(sA) b over s from 0 to t.

Along rows, a walk starts from w, reads v where it stops, and b on its way. Along columns it is a walk on the
transpose: one starts from v and reads w where it stops, another starts from b and reads w on its way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._methods.linear_system.terrain import Probe, Terrain, Unit
from rmcserve._models.linear_system.requests import Observations
from rmcserve._models.linear_system.system import System

STEP_COST = 48
"""Of a wait and a jump, in additions."""
FAINT = 2.0**-24
"""The weight below which a walk that integrates plays Russian roulette, so that a steady state ends it."""


class Gauge(NamedTuple):
    probe: Probe
    along: bool


@dataclass(frozen=True)
class Route:
    """One walk. Term k adds coefficient[k] times gauges[gauge[k]] after time[k] to output[k]."""

    start: Probe
    sense: float
    """-1 for times before the start, which are times after it for -A and -b."""
    gauges: list[Gauge]
    output: Indices
    gauge: Indices
    time: Array
    coefficient: Array

    @cached_property
    def along(self) -> Flags:
        """For each term."""
        return np.array([gauge.along for gauge in self.gauges])[self.gauge]


def routes_of(system: System, observed: Observations, direction: str) -> list[Route]:
    given = ((system.initial, False), (system.source, True))
    parts = [Gauge(vector, along) for vector, along in given if np.any(vector)]
    if not parts:
        return []

    def probe(functional: int) -> Probe:
        return Unit(functional) if functional >= 0 else observed.vectors[-1 - functional]

    routes, elapsed = [], observed.time - system.start
    for sense, is_taken in ((1.0, elapsed >= 0), (-1.0, elapsed < 0)):
        output, time, weight = observed.output[is_taken], np.abs(elapsed[is_taken]), observed.weight[is_taken]
        functionals, numbers = np.unique(observed.functional[is_taken], return_inverse=True)
        probes = [probe(functional) for functional in functionals.tolist()]
        signs = [sense if part.along else 1.0 for part in parts]
        if direction == "rows":
            for start, at in zip(probes, _groups(numbers), strict=True):
                gauge, twice = np.repeat(np.arange(len(parts)), len(at)), np.tile(at, len(parts))
                coefficient = np.outer(signs, weight[at]).ravel()
                routes.append(Route(start, sense, parts, output[twice], gauge, time[twice], coefficient))
        elif probes:
            for part, sign in zip(parts, signs, strict=True):
                gauges = [Gauge(probe, part.along) for probe in probes]
                routes.append(Route(part.probe, sense, gauges, output, numbers, time, sign * weight))
    return [route for route in routes if isinstance(route.start, Unit) or np.any(route.start)]


def _groups(keys: NDArray[Any]) -> Iterator[Indices]:
    """The places of equal keys, the smallest key first."""
    if len(keys):
        order = np.argsort(keys, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def sampler_of(
    terrain: Terrain,
    walks: Sequence[tuple[Route, float | None]],
    *,
    stream: int,
    steps: float,
    outputs: int,
    pairs: Sequence[tuple[int, int]] = (),
    unsigned: bool = False,
) -> Sampler:
    """`walks` are routes with their tilts, and `steps` is the expected work of one of each."""
    arrays, places = list(terrain.arrays), dict[int, int]()

    def vector(probe: Probe) -> dict[str, Any]:
        if not isinstance(probe, np.ndarray):
            return {"unit": probe.row} if isinstance(probe, Unit) else {"filled": probe}
        if id(probe) not in places:
            places[id(probe)] = len(arrays)
            arrays.append(probe)
        return {"attached": places[id(probe)]}

    def walk(route: Route, tilt: float | None) -> dict[str, Any]:
        terms = list(zip(route.output.tolist(), route.gauge.tolist(), route.coefficient.tolist(), strict=True))
        return {
            "start": vector(route.start),
            "scale": route.sense * terrain.scale,
            "shift": route.sense * terrain.shift,
            "tilt": tilt,
            "unsigned": unsigned,
            "faint": FAINT,
            "gauges": [{"vector": vector(gauge.probe), "along": gauge.along} for gauge in route.gauges],
            "stops": [(route.time[at[0]], [terms[k] for k in at]) for at in _groups(route.time)],
        }

    method = {"walk": {"walks": [walk(route, tilt) for route, tilt in walks]}}
    cost = STEP_COST * steps + 8 * sum(len(route.output) for route, _ in walks)
    # Walks run one after another, so only cheap ones gain from large batches.
    lanes = 512 if cost < 2**13 else 32
    return Sampler.of(
        method, stream=stream, cost=cost, rows=1, outputs=outputs, pairs=pairs, most_lanes=lanes, arrays=arrays
    )
