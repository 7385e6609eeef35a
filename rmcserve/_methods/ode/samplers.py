"""Puts tapes, meshes and observations together as samplers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import parts_of, substitute
from rmcserve._methods.ode.mesh import IntegrationInterval, MeshedSystem, TimeMesh, total_steps
from rmcserve._methods.ode.recursion import Dynamics, RecursionScheme, RecursionTapes, Terms, plain_tapes
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import AffineRow
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError

MOST_FACTORS = 8
_LARGEST_SYSTEM_FOR_DEGREE_3 = 1000


@dataclass(frozen=True)
class RecursionPlan:
    """The core's plans, one for each side of the start, that together estimate all observations once."""

    plans: list[dict[str, Any]]
    cost: float
    rows: int

    def sampler(self, estimand_map: EstimandMap) -> Sampler:
        """Make a sampler whose outputs are those of the estimands."""
        layout: dict[str, Any] = {"outputs": estimand_map.outputs, "pairs": estimand_map.pairs, "most_lanes": 1024}
        return Sampler.of({"recursion": self.plans}, cost=self.cost, rows=self.rows, **layout)


def default_degree(meshed: MeshedSystem) -> int:
    """Choose the control's degree. Higher ones sample faster, but their tapes take longer to build."""
    return 3 if meshed.system.size() <= _LARGEST_SYSTEM_FOR_DEGREE_3 else 1


def check_limits(meshed: MeshedSystem, scheme: RecursionScheme, work: float) -> None:
    """Refuse a recursion whose safe mesh, whose `work` for one sample, or whose tapes would pass the limits."""
    limit = f"the limit is {limits.STEPS:,}"
    if (steps := total_steps(meshed.adapted(1))) > limits.STEPS:
        rate = max(interval.rate.max(initial=0) for interval in meshed.intervals)
        message = f"the equations are too stiff, or the range too long: rates of up to {rate:.2g} need {steps:.2g}"
        raise ProblemError(f"{message} steps; {limit}", field="equations")
    if work > limits.STEPS:
        raise ProblemError(f"with these options one sample takes {work:.2g} steps; {limit}", field="method")
    if (scheme.degree + 2) ** 2 * meshed.system.size() > 9 * limits.COEFFICIENT_TERMS:
        raise ProblemError("this degree is too high for a system of this size", field="method.control")


def rare_path_samples(rate: float, deepest: int) -> float:
    """A path has k points with probability 1/(k! rate^k), and those up to k = rate carry the variance."""
    depth = min(math.ceil(rate), deepest)
    return coverage.RARE_PATH_HITS * math.factorial(depth) * rate**depth if rate > 1 else 0


def dynamics_of(meshed: MeshedSystem) -> Dynamics:
    """Prepare a system for the recursion. What depends on the sources alone is computed once for each sample."""
    system, graph = meshed.system, meshed.system.time.graph
    drawn, slopes = parts_of([*system.entries, *system.initial], set(system.sources)), system.slopes
    held = {part: graph.symbol("constant") for part in drawn}
    if held:
        slopes = [AffineRow({}, rest) for rest in substitute([row.rest for row in slopes], held)]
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
    columns = (each[interval.terms].tolist() for each in (observations.output, observations.row, observations.weight))
    for at, output, row, weight in zip(edge.tolist(), *columns, strict=True):
        terms[at].append((output, row, weight))
    return terms


def stepped_plan(meshed: MeshedSystem, tapes: RecursionTapes, meshes: Sequence[TimeMesh]) -> RecursionPlan:
    """Plan recursion in recursion, with a mesh for each interval."""
    plans = []
    for interval, mesh in zip(meshed.intervals, meshes, strict=True):
        terms = terms_by_edge(meshed.observations, interval, mesh.edges)
        plans.append(tapes.plan(mesh.edges, mesh.steps.tolist(), [0.0] * len(mesh.edges), terms))
    cost = tapes.step_cost * total_steps(meshes) + len(meshed.observations.time)
    return RecursionPlan(plans, cost, tapes.rows)


def slowdown(interval: IntegrationInterval) -> float:
    """The roulette of plain recursion starts where the remaining time, times the rate of A, falls below 1."""
    return max(1, interval.growth, interval.depth - 1)


class PlainRecursion:
    """Plain recursion over each interval, with the roulette and the importance cells of one run."""

    def __init__(self, context: Context, meshed: MeshedSystem, along_path: MeshedSystem) -> None:
        """The cells follow the coefficients alone. The rates are those along the reference path."""
        self.meshed, self.cells = meshed, [interval.importance_cells() for interval in meshed.intervals]
        needed = np.array([slowdown(interval) for interval in along_path.intervals])

        def suits(borrowed: Array) -> bool:
            return bool((needed <= coverage.BORROWED_STEP_SLACK * borrowed).all() and (borrowed <= 4 * needed).all())

        self.slowdowns: list[float] = context.kept(("roulette", len(needed)), needed, suits).tolist()

    def tapes(self, scheme: RecursionScheme, at: int) -> RecursionTapes:
        """Build the tapes for the interval with this number."""
        meshed, interval, (starts, widths) = self.meshed, self.meshed.intervals[at], self.cells[at]
        cells, length = (interval.direction * starts, interval.direction * widths), interval.direction * interval.length
        scheme = scheme.slowed(self.slowdowns[at])
        return plain_tapes(dynamics_of(meshed), scheme, meshed.system.start, length, cells)

    def plan(self, scheme: RecursionScheme) -> RecursionPlan:
        """Plan the recursion over all intervals."""
        plans, cost, rows = [], float(len(self.meshed.observations.time)), 1
        for at, interval in enumerate(self.meshed.intervals):
            tapes, (starts, widths) = self.tapes(scheme, at), self.cells[at]
            stops = np.union1d(interval.edges[:1], interval.stops)
            cell = (np.searchsorted(starts, stops, side="right") - 1).clip(0)
            positions = (cell + np.nan_to_num((stops - starts[cell]) / widths[cell]).clip(0, 1)) / len(starts)
            times = interval.direction * stops
            terms = terms_by_edge(self.meshed.observations, interval, times)
            plans.append(tapes.plan(positions, [1] * (len(stops) - 1), times.tolist(), terms))
            cost, rows = cost + tapes.step_cost * (len(stops) - 1), max(rows, tapes.rows)
        return RecursionPlan(plans, cost, rows)
