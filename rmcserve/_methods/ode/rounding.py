"""A first short run on the coarsest safe mesh measures what sampling error cannot show.

Beside y runs an error e with e' = J e, for the Jacobian J, kicked at each step by that step's
rounding bound with a random sign. By the Cauchy-Schwarz inequality, sqrt(steps) times the spread of e bounds
the effect of any signs. So the floor grows where the problem amplifies errors, even if all samples round alike.

The run also gives each output's yardstick, and an estimate against which a method or step of the user's own
choosing is checked.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmcserve._analysis.partition import GAP_WEIGHT
from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Sampler, Stage
from rmcserve._graph.derivatives import rounding_errors
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods.ode import recursion
from rmcserve._methods.ode.mesh import MeshedSystem, total_steps
from rmcserve._methods.ode.samplers import terms_by_edge
from rmcserve._models.ode.system import AffineRow

_SAMPLES = 32
_EPSILON = sys.float_info.epsilon
_UNDERFLOW = 1e-300
"""Below this a state may lose all its digits."""


@dataclass(frozen=True)
class RoundingPilot:
    """Each output's rough mean, its rounding error, and the largest size that it has had on its way."""

    steps: int
    mean: Array
    deviation: Array
    rounding: Array
    size: Array

    def is_swamped(self, deviation: Array) -> Flags:
        """Flag the outputs that samples with this spread would swamp."""
        return deviation > coverage.SWAMPED_SHARE * self.size

    def prior_bounds(self, steps: int, least_samples: float, cross_check: bool) -> PriorBounds:
        """Return what is known of a run of so many steps. On a safe mesh no event is rare, so it needs no check."""
        rounding = self.rounding * max(1, steps / max(self.steps, 1))
        # Where noise has swamped the solution, its size is no yardstick.
        size = np.where(self.deviation < 0.01 * self.size, self.size, 0.0)
        bounds = PriorBounds(rounding, size, least_samples=least_samples, rare_advice="lower the rate of the roulette")
        if not cross_check:
            return bounds
        reference = self.mean, coverage.STEPPED_REFERENCE_DEVIATIONS * self.deviation + self.rounding
        return replace(bounds, exact_if_equal=self.deviation <= rounding, reference=reference)


def measure_rounding(
    context: Context, meshed: MeshedSystem, estimand_map: EstimandMap, degree: int, refinement: float
) -> Stage[RoundingPilot]:
    """Run the pilot, and raise an error if the solution overflows."""
    tapes = recursion.stepped_tapes(_shadowed(meshed), recursion.RecursionScheme(degree))
    outputs, rows, meshes, plans = estimand_map.outputs, len(meshed.observations.rows), meshed.adapted(refinement), []
    for interval, mesh in zip(meshed.intervals, meshes, strict=True):
        terms = [
            [(o + k * outputs, r + k * rows, abs(w) if k == 2 else w) for o, r, w in here for k in range(3)]
            for here in terms_by_edge(meshed.observations, interval, mesh.edges)
        ]
        plans.append(tapes.plan(mesh.edges, mesh.steps.tolist(), [0.0, *(GAP_WEIGHT * mesh.slack).tolist()], terms))
    steps, lanes = total_steps(meshes), _SAMPLES // 2
    cost = tapes.step_cost * steps
    sampler = Sampler.of({"recursion": plans}, cost=cost, rows=tapes.rows, outputs=3 * outputs, most_lanes=lanes)

    def explain(output: int) -> str:
        name = estimand_map.name_output(output % outputs)
        return f"the solution overflows double precision (1.8e308), or is undefined, on its way to {name}"

    summary = yield from context.pilot("rounding", sampler, _SAMPLES, explain)
    (mean, error, size), (deviation, spread, _) = summary.mean.reshape(3, -1), summary.deviation.reshape(3, -1)
    return RoundingPilot(steps, mean, deviation, math.sqrt(steps + 2) * np.hypot(error, spread), size)


def _shadowed(meshed: MeshedSystem) -> recursion.Dynamics:
    """Extend the states, and the observables too, to y, then its error e, then the largest |y| so far."""
    system, graph = meshed.system, meshed.system.time.graph
    count = len(system.slopes)

    def random_sign() -> Node:
        return (graph.draw() - 0.5).apply("sign")

    def rounding(rows: Sequence[AffineRow], time: Node, values: Sequence[Node]) -> list[Node]:
        now, symbols = graph.symbol("time"), graph.symbols("value", count)
        errors = rounding_errors(system.rows_at(rows, now, symbols), {now: _EPSILON * abs(now)})
        return substitute(errors, {now: time, **dict(zip(symbols, values, strict=True))})

    def with_errors(rows: Sequence[AffineRow], time: Node, state: Sequence[Node]) -> list[Node]:
        return system.rows_at(rows, time, state) + system.rows_at(system.jacobian(rows), time, state, state[count:])

    def after_step(step: Sequence[Node], state: Sequence[Node]) -> list[Node]:
        begin, end, slack = step
        middle, values = (begin + end) / 2, list(state[:count])
        rates, errors = system.rows_at(system.slopes, middle, values), rounding(system.slopes, middle, values)
        sizes = [abs(y).apply("max", size) for y, size in zip(values, state[2 * count :], strict=True)]
        kicks = [
            _EPSILON * abs(y) + size.apply("min", _UNDERFLOW) + abs(end - begin) * error + slack * abs(slope)
            for y, slope, error, size in zip(values, rates, errors, sizes, strict=True)
        ]
        kicked = [error + kick * random_sign() for error, kick in zip(state[count:], kicks, strict=False)]
        return values + kicked + sizes

    def observables(time: Node, state: Sequence[Node]) -> list[Node]:
        rows = meshed.observations.rows
        both = with_errors(rows, time, state)
        values, errors = both[: len(rows)], both[len(rows) :]
        kicks = zip(errors, values, rounding(rows, time, state[:count]), strict=True)
        absolute = [
            AffineRow({at: abs(entry) for at, entry in slopes.coefficients.items()}, abs(row.rest))
            for row, slopes in zip(rows, system.jacobian(rows), strict=True)
        ]
        errors = [error + (_EPSILON * abs(value) + kick) * random_sign() for error, value, kick in kicks]
        return values + errors + system.rows_at(absolute, time, state, state[2 * count :])

    initial, slopes = system.initial, partial(with_errors, system.slopes)
    errors = [_EPSILON * value * random_sign() for value in initial]
    return recursion.Dynamics(graph, [*initial, *errors, *map(abs, initial)], slopes, observables, after_step)
