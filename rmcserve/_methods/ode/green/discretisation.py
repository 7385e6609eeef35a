"""Solves on one mesh: the control variate, all that the frozen operator adds to it exactly, and the samplers."""

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np

from rmcserve._analysis.partition import GAP_WEIGHT
from rmcserve._estimation import coverage
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Means
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array
from rmcserve._methods.ode.green.balanced import BalancedSystem
from rmcserve._methods.ode.green.cells import FrozenCells, ends_of, small_steps
from rmcserve._methods.ode.green.continuity import ContinuityEquations, SingularSystem

PILOT_SAMPLES = 32
_SURVIVAL = 0.5
_EPSILON = sys.float_info.epsilon
_UNDERFLOW = 1e-250
_KICKS = 16
_FUNCTIONALS = 4


class Discretisation:
    """The Galerkin solution on some cells, and the samplers of its error."""

    def __init__(
        self, equations: BalancedSystem, cells: FrozenCells, estimand_map: EstimandMap, is_generic: bool = False
    ) -> None:
        """If `is_generic`, the conditions get arbitrary values."""
        self.equations, self.cells, self._estimand_map, self.is_generic = equations, cells, estimand_map, is_generic
        self._random = np.random.default_rng(0)
        conditions, values = equations.conditions(cells.highs)
        values = (self._random.standard_normal(len(values)) if is_generic else values)[:, None]
        start = int(np.searchsorted(cells.highs, equations.meshed.system.start, side="right"))
        is_boundary = equations.boundary is not None
        self.continuity = continuity = ContinuityEquations(cells, cells.transfer, conditions, start, is_boundary)
        nodes, checked = np.zeros((continuity.matrix.shape[0], 1)), continuity
        if cells.response.shape[1] > 1:
            outflows = cells.outflow(*ends_of(cells.response))
            galerkin = ContinuityEquations(cells, outflows[..., :-1], conditions, start, is_boundary)
            nodes = galerkin.solve(continuity.stacked(outflows[..., -1:], values))
            checked = continuity if equations.is_constant else galerkin
        if is_boundary and not checked.rounding_gain(self._random) < coverage.MOST_ROUNDING_GAIN:
            raise SingularSystem

        inflows, outflows = self._flows(nodes)
        self._control = cells.response[..., :-1] @ inflows[:, None] + cells.response[..., -1:]
        # The polynomials jump at the nodes. The frozen operator carries those jumps exactly.
        at_low, at_high = ends_of(self._control)
        inflows -= cells.outflow(at_high, at_low)
        defects = cells.transfer @ inflows - (outflows - cells.outflow(at_low, at_high))
        right = continuity.stacked(defects, values - conditions @ nodes)
        corrections = continuity.solve(right)
        corrections += continuity.solve(right - continuity.matrix @ corrections)
        self._inflows = inflows + self._flows(corrections)[0]
        self._nodes = nodes + corrections
        self._residuals = np.abs(right - continuity.matrix @ corrections)
        self._residuals += _EPSILON * (abs(continuity.matrix) @ (np.abs(nodes) + np.abs(corrections)))
        observations = equations.meshed.observations
        self._weights, self._constants = equations.functionals(observations, estimand_map.outputs, cells.highs)

    @property
    def is_zero(self) -> bool:
        """Say whether the solution and its forcing vanish everywhere."""
        return not (self._nodes.any() or self._control.any() or self.cells.response[..., -1].any())

    def _flows(self, nodes: Array) -> tuple[Array, Array]:
        cells, states = self.cells, nodes.reshape(len(self.cells.lows) + 1, self.equations.states, -1)
        return cells.outflow(states[1:], states[:-1]), cells.outflow(states[:-1], states[1:])

    @cached_property
    def exact_part(self) -> Means:
        """Return the outputs without the sampled remainder."""
        largest = np.abs(self._nodes).reshape(-1, self.equations.states).max(axis=0)
        size = abs(self._weights) @ np.tile(largest, len(self.cells.lows) + 1) + np.abs(self._constants)
        summing = _EPSILON * (abs(self._weights) @ np.abs(self._nodes[:, 0]) + np.abs(self._constants))
        rounding = self._rounding() + 2 * summing + np.minimum(size, _UNDERFLOW)
        mean = self._weights @ self._nodes[:, 0] + self._constants
        return Means.without_error(mean, rounding, size, len(self._estimand_map.pairs))

    def _rounding(self) -> Array:
        """Each cell's rounding errors get random signs. By the Cauchy-Schwarz inequality, the root of their number
        times the spread of their effect bounds the effect of any signs."""
        cells, states, control = self.cells, self.equations.states, self._control[..., 0]
        widths, generators = cells.widths[:, None], cells.generator * cells.widths[:, None, None]
        sizes, inflows = np.abs(control).sum(axis=1), np.abs(self._inflows[..., 0])
        slopes, errors = self.equations.slopes_and_rounding(cells.lows + cells.widths / math.e, sizes)
        gaps = np.pad(cells.lows[1:] - cells.highs[:-1], 1)
        if len(intervals := self.equations.meshed.intervals) == 1:
            ends = np.sort(intervals[0].direction * intervals[0].edges[[0, -1]])
            gaps[[0, -1]] = np.maximum([cells.lows[0] - ends[0], ends[1] - cells.highs[-1]], 0)
        sources = widths * errors + GAP_WEIGHT * (gaps[:-1] + gaps[1:])[:, None] * np.abs(slopes)
        sources += _EPSILON * (np.abs(generators) @ inflows[..., None])[..., 0]

        def kicks(bounds: Array) -> Array:
            signs: Array = self._random.choice([-1.0, 1.0], (*bounds.shape, _KICKS))
            return bounds[..., None] * signs

        # A fast mode forgets a source: (5 - B h)^-1 stands in for the Green's function.
        outflows = 5 * np.linalg.solve(5 * np.eye(states) - generators, kicks(sources))
        outflows += kicks(2 * _EPSILON * (sizes + inflows))
        outflows += cells.transfer @ kicks(2 * _EPSILON * sizes)
        right = self.continuity.stacked(outflows, np.zeros((states, _KICKS))) + kicks(self._residuals[:, 0])
        spread = np.hypot.reduce(self._weights @ self.continuity.solve(right), axis=1) / math.sqrt(_KICKS)
        bound: Array = math.sqrt(len(widths) + 2) * spread
        return bound

    def sampler(self) -> Sampler:
        """Make the sampler of the outputs."""
        weights, estimand_map = self._weights.tocoo(), self._estimand_map
        terms = list(zip(weights.row.tolist(), weights.col.tolist(), weights.data.tolist(), strict=True))
        goal = {"solve": {"offsets": self.exact_part.mean.tolist(), "terms": terms}}
        return self._sampler(goal, outputs=estimand_map.outputs, pairs=estimand_map.pairs)

    def pilot_sampler(self, room: Array, terms: int) -> Sampler:
        """Make a sampler of the mean square of what each cell adds to the outputs, in units of their `room`."""
        count, states = len(self.cells.lows), self.equations.states
        mixtures = np.eye(len(room)) if len(room) <= _FUNCTIONALS else None
        if mixtures is None:
            mixtures = self._random.standard_normal((len(room), _FUNCTIONALS)) / math.sqrt(_FUNCTIONALS)
        adjoints = self.continuity.solve(self._weights.T @ (mixtures / room[:, None]), transposed=True)
        by_cell = np.nan_to_num(adjoints).reshape(count + 1, states, -1)[self.continuity.rows].transpose(0, 2, 1)
        goal = {"survey": {"terms": terms, "functionals": by_cell.reshape(count, -1).tolist()}}
        return self._sampler(goal, outputs=2 * count + terms)

    def _sampler(self, goal: dict[str, Any], **layout: Any) -> Sampler:
        cells, states = self.cells, self.equations.states
        doublings = small_steps(cells.generator, cells.widths)[1]
        cost = float(((8 + doublings / 2) * (states + 2) ** 2 + 300).sum()) * (1 if self.equations.is_constant else 8)
        method = {"green": {**self._plan, "goal": goal}}
        return Sampler.of(method, cost=cost, rows=1, most_lanes=PILOT_SAMPLES // 2, **layout)

    @cached_property
    def _plan(self) -> dict[str, Any]:
        cells, states = self.cells, self.equations.states
        numbers: dict[tuple[bytes, int], int] = {}
        keys = zip(map(np.ndarray.tobytes, cells.frozen), cells.backward_modes.tolist(), strict=True)
        operator = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        firsts, longest = np.unique(operator, return_index=True)[1], np.zeros(len(numbers))
        np.maximum.at(longest, operator, cells.widths)
        generators = cells.generator[firsts]
        units, doublings = small_steps(generators, longest)

        def columns(matrices: Array) -> list[list[float]]:
            flat: list[list[float]] = matrices.transpose(0, 2, 1).reshape(len(matrices), -1).tolist()
            return flat

        backward = cells.backward_modes[firsts].tolist()
        projectors = zip(columns(cells.projector[firsts]), backward, strict=True)
        mixed = [flat if modes % states else [] for flat, modes in projectors]
        ways = [["forwards"] * (modes < states) + ["backwards"] * (modes > 0) for modes in backward]
        matrices = columns(cells.frozen[firsts]), columns(generators), mixed
        operators = zip(*matrices, ways, units.tolist(), doublings.tolist(), strict=True)
        reaches = np.minimum(1 / cells.rate, 16 * cells.widths)
        by_cell = [array.tolist() for array in (cells.lows, cells.highs, operator, reaches, self.continuity.rows)]
        return {
            "states": states,
            "slopes": self.equations.tape.data,
            "operators": list(operators),
            "cells": list(zip(*by_cell, columns(self._control[..., 0]), self._inflows[..., 0].tolist(), strict=True)),
            "factors": self.continuity.plan(),
            "survival": 0.0 if self.equations.is_constant else _SURVIVAL,
        }

    @property
    def is_finite(self) -> bool:
        """Say whether nothing has overflowed."""
        arrays = self._nodes, self._control, self._inflows, self.exact_part.rounding
        return all(np.isfinite(array).all() for array in arrays)
