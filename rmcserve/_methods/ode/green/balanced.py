"""Holds y' = A(t) y + b(t) and its conditions as arrays."""

import sys
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from rmcserve._graph.derivatives import rounding_errors
from rmcserve._graph.evaluation import Array, Compiled, evaluate
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import substitute
from rmcserve._methods.ode.mesh import MeshedSystem
from rmcserve._models.ode.conditions import BoundaryConditions
from rmcserve._models.ode.observations import Observations
from rmcserve._models.ode.system import AffineRow

_PROBES = 16


class BalancedSystem:
    """A linear system whose states are scaled by powers of two that balance A, with the cells on which it is smooth."""

    def __init__(self, meshed: MeshedSystem, boundary: BoundaryConditions | None) -> None:
        self.meshed, self.boundary, system = meshed, boundary, meshed.system
        self.states = len(system.states)
        cells = [np.sort(each.direction * np.array(each.smooth_cells()), axis=0) for each in meshed.intervals]
        lows, highs = np.concatenate(cells, axis=1)
        self.lows, self.highs = np.sort(lows), np.sort(highs)
        if not len(lows):
            self.lows, self.highs = np.array([system.start]), np.array([system.start + 1e-9 * (abs(system.start) or 1)])

        places = [(at, state) for at, row in enumerate(system.slopes) for state in row.coefficients]
        coefficients = [entry for row in system.slopes for entry in row.coefficients.values()]
        self.is_constant = all(entry.value is not None for entry in coefficients)
        self._places = np.array(places, dtype=np.int64).reshape(-1, 2).T
        self._entries = Compiled(lower([*coefficients, *(row.rest for row in system.slopes)], (), [system.time]))
        self.scales = np.ones(self.states)
        self.probe_times = (self.lows + (self.highs - self.lows) / np.e)[:: -(-len(self.lows) // _PROBES)]
        sizes = np.abs(self.at(self.probe_times)[0]).max(axis=0)
        # The floor keeps a one-way coupling from being scaled away without end.
        floor = 1e-3 / (self.highs[-1] - self.lows[0]) * (sizes.T > 0)
        self.scales = linalg.matrix_balance(np.maximum(sizes, floor), permute=False, separate=True)[1][0]

        graph, scales = system.time.graph, self.scales.tolist()
        forced, scaled = graph.symbol("forced"), graph.symbols("scaled", self.states)
        values = [state * scale for state, scale in zip(scaled, scales, strict=True)]
        rows = [AffineRow(row.coefficients, forced * row.rest) for row in system.slopes]
        slopes = [slope / scale for slope, scale in zip(system.rows_at(rows, system.time, values), scales, strict=True)]
        self.tape = lower(slopes, [forced], [system.time, *scaled])
        slopes = substitute(slopes, {forced: graph.one})
        errors = rounding_errors(slopes, {node: sys.float_info.epsilon * abs(node) for node in (system.time, *scaled)})
        self._slopes_and_errors = Compiled(lower([*slopes, *errors], (), [system.time, *scaled]))

    def at(self, times: Array) -> tuple[Array, Array]:
        """Evaluate A and b at each time."""
        values = self._entries([], times[None]).T
        rows, columns = self._places
        matrices = np.zeros((len(times), self.states, self.states))
        matrices[:, rows, columns] = values[:, : len(rows)] * (self.scales[columns] / self.scales[rows])
        return matrices, values[:, len(rows) :] / self.scales

    def slopes_and_rounding(self, times: Array, states: Array) -> Sequence[Array]:
        """Evaluate A y + b, and a bound on its rounding error, at each time and state."""
        return np.split(self._slopes_and_errors([], np.vstack([times, states.T])).T, 2, axis=1)

    def functionals(self, observations: Observations, count: int, highs: Array) -> tuple[sparse.csr_array, Array]:
        """Write each of `count` outputs as weights on the states at the nodes, and a constant."""
        nodes, time = np.searchsorted(highs, observations.time, side="right"), self.meshed.system.time
        terms, constants = [np.empty((3, 0))], np.zeros(count)
        for number, row in enumerate(observations.rows):
            here = observations.row == number
            *coefficients, rest = evaluate(row.entries, {time: observations.time[here]}, int(here.sum()))
            outputs, weights = observations.output[here], observations.weight[here]
            np.add.at(constants, outputs, weights * rest)
            terms += [
                np.array([outputs, nodes[here] * self.states + state, weights * coefficient * self.scales[state]])
                for state, coefficient in zip(row.coefficients, coefficients, strict=True)
            ]
        output, place, weight = np.concatenate(terms, axis=1)
        shape = (count, (len(highs) + 1) * self.states)
        return sparse.csr_array((weight, (output.astype(int), place.astype(int))), shape=shape), constants

    def conditions(self, highs: Array) -> tuple[sparse.csr_array, Array]:
        """Return weights on the states at the nodes, and the values that they must give. Running totals start at 0."""
        system, size = self.meshed.system, (len(highs) + 1) * self.states
        first = int(np.searchsorted(highs, system.start, side="right")) * self.states
        at_start = sparse.eye_array(self.states, size, k=first, format="csr")
        if self.boundary is None:
            return at_start, np.array([value.value for value in system.initial], dtype=float) / self.scales
        given = len(self.boundary.values)
        weights, constants = self.functionals(self.boundary.observations, given, highs)
        # Pivoting needs rows of like size.
        sizes = abs(weights).max(axis=1).toarray().ravel().clip(np.finfo(float).tiny)
        units = 2.0 ** -np.round(np.log2(sizes))
        stacked = sparse.vstack([sparse.diags_array(units) @ weights, at_start[given:]], format="csr")
        return sparse.csr_array(stacked), np.pad(units * (self.boundary.values - constants), (0, self.states - given))
