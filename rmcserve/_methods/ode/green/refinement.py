"""Cuts the cells that add most to the variance until a thousand samples should meet the tolerance, and until the
Neumann series falls fast enough to have a variance at all."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from rmcserve._estimation import sequential, stopping
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Diagnostic, SampleRequest, Stage, Strategy
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._methods.ode.green import cells as cellular
from rmcserve._methods.ode.green.balanced import BalancedSystem
from rmcserve._methods.ode.green.cells import FrozenCells
from rmcserve._methods.ode.green.continuity import SingularSystem
from rmcserve._methods.ode.green.discretisation import PILOT_SAMPLES, Discretisation
from rmcserve._methods.ode.options import OdeOptions
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem

_MOST_CELLS = 50_000
_MOST_ENTRIES = 8_000_000
"""FrozenCells times states squared."""
_LEAST_CELLS = 8
_ROUNDS = 80
_TERMS = 6
_ENERGY = 16.0
"""The mean square of a sample's error, in tolerances. A thousand samples then have half a tolerance of it."""
_MOST_GAIN = 0.35
"""Of one term over the last. With the roulette's weight of 2, that leaves four finite moments."""
_MOST_GAIN_WITH_VARIANCE = 0.65
_NOT_UNIQUE = (
    "this boundary value problem has no unique solution: its homogeneous form has one that is not zero, as at a"
    " resonance, or comes within rounding of that"
)


@dataclass(frozen=True)
class RefinedMesh:
    discretisation: Discretisation
    gain: float
    error: Array
    """A generous bound on what the sampled remainder adds to each output."""


def most_cells(equations: BalancedSystem) -> int:
    return min(_MOST_CELLS, _MOST_ENTRIES // equations.states**2) + 2 * len(equations.meshed.observations.time)


def check(equations: BalancedSystem, options: OdeOptions) -> None:
    if equations.states > limits.EXACT_STATES:
        message = f"an exact linear part is for up to {limits.EXACT_STATES} states, and this has {equations.states:,}"
        raise ProblemError(message, field="equations")
    options.refuse("where the linear part is taken exactly", "roulette", "splitting")
    if options.step and (equations.highs - equations.lows).sum() / options.step > most_cells(equations):
        raise ProblemError(f"this step would pass the limit of {most_cells(equations):,} cells", field="method.step")


def solve(
    problem: Problem, equations: BalancedSystem, estimand_map: EstimandMap, options: OdeOptions, details: dict[str, Any]
) -> Strategy:
    refinement = CellRefinement(problem, equations, estimand_map, options.degree)
    refined = yield from (refinement.adapted() if options.step is None else refinement.fixed(options.step))
    discretisation, exact_part, cells = (
        refined.discretisation,
        refined.discretisation.exact_part,
        refined.discretisation.cells,
    )
    details.update(
        linear_part="exact",
        control=refinement.degree - 1 if refinement.degree else "none",
        step_chosen_by="the user" if options.step else "pilot runs, cell by cell",
        steps_per_sample=len(cells.lows),
        step=float(cells.widths.max()),
        smallest_step=float(cells.widths.min()),
        series_ratio=refined.gain,
    )
    advice, faults = "try a smaller step, or leave it out" if options.step else "try a tighter tolerance", []
    if not refined.gain <= _MOST_GAIN_WITH_VARIANCE:
        message = f"at this step each term of the series is {refined.gain:.2g} times the last, so there is no variance"
        faults.append(Diagnostic("no_variance", f"{message}; {advice}", math.inf, is_severe=True))
    foreknowledge = PriorBounds(
        exact_part.rounding,
        exact_part.size,
        np.ones(estimand_map.outputs, dtype=bool),
        faults=tuple(faults),
        has_moments=refined.gain <= _MOST_GAIN and cells.parts.max() == 1,
    )
    estimator = sequential.Estimator(discretisation.sampler(0), estimand_map, foreknowledge, problem.confidence, advice)
    return (yield from sequential.sample(problem, estimator))


class CellRefinement:
    def __init__(
        self, problem: Problem, equations: BalancedSystem, estimand_map: EstimandMap, control: int | None
    ) -> None:
        self._problem, self._equations, self._estimand_map, self._streams = problem, equations, estimand_map, count(1)
        # A cell costs the cube of states times degree to plan.
        self.degree = (
            (8 if equations.states <= 16 else 6 if equations.states <= 64 else 4) if control is None else control + 1
        )

    def fixed(self, step: float) -> Stage[RefinedMesh]:
        meshed, equations = self._equations.meshed, self._equations
        meshes = [interval.fixed(step) for interval in meshed.intervals]
        lows, highs, parts = np.concatenate(
            [[*np.sort([mesh.edges[:-1], mesh.edges[1:]], axis=0), mesh.steps] for mesh in meshes], axis=1
        )
        lows, highs = cellular.divided(lows, highs, parts.astype(np.int64))
        lows, highs = (np.sort(lows), np.sort(highs)) if len(lows) else (equations.lows, equations.highs)
        discretisation = self._discretised((yield from cellular.build(equations, lows, highs, self.degree)))
        if discretisation is None:
            raise SolveError("at this step the frozen equations overflow or are singular; try a smaller step")
        refined = (yield from self._piloted(discretisation))[0]
        return RefinedMesh(self._final(discretisation), refined.gain, refined.error)

    def adapted(self) -> Stage[RefinedMesh]:
        equations, limit = self._equations, most_cells(self._equations)
        widths = equations.highs - equations.lows
        parts = np.ceil(_LEAST_CELLS * widths / widths.sum() - 1e-9).clip(1).astype(np.int64)
        cells = yield from cellular.build(
            equations, *cellular.divided(equations.lows, equations.highs, parts), self.degree
        )
        best, cause = None, ""
        for _ in range(_ROUNDS):
            parts, cause = cells.parts, "the solution grows or oscillates too fast"
            if parts.max() == 1:
                discretisation = self._discretised(cells)
                parts, cause = 2 * parts, "the solution overflows double precision (1.8e308)"
                if discretisation is not None:
                    refined, parts = yield from self._piloted(discretisation)
                    best = refined if refined.gain <= _MOST_GAIN else None
                    cause = "the problem has no unique solution, or is too near to one that has none"
                elif len(parts) > 16 * len(equations.lows) + 4096:
                    break
            parts = np.where(cells.widths > 64 * np.spacing(np.abs(cells.lows)), parts, 1)
            if parts.max() == 1 or parts.sum() > limit:
                break
            cells = yield from cellular.refined(equations, cells, parts, self.degree)
        if best is None:
            raise SolveError(f"no mesh within the limit of {limit:,} cells will do: {cause}")
        return RefinedMesh(self._final(best.discretisation), best.gain, best.error)

    def _discretised(self, cells: FrozenCells) -> Discretisation | None:
        """Where the solution is zero, another one shows whether it is the only one."""
        if not (np.isfinite(cells.transfer).all() and np.isfinite(cells.response).all()):
            return None
        try:
            discretisation = Discretisation(self._equations, cells, self._estimand_map)
            discretisation = (
                Discretisation(self._equations, cells, self._estimand_map, is_generic=True)
                if discretisation.is_zero
                else discretisation
            )
        except SingularSystem:
            if self._equations.boundary is None:
                return None
            raise SolveError(_NOT_UNIQUE) from None
        return discretisation if discretisation.is_finite else None

    def _final(self, discretisation: Discretisation) -> Discretisation:
        return (
            Discretisation(self._equations, discretisation.cells, self._estimand_map)
            if discretisation.is_generic
            else discretisation
        )

    def _room(self, discretisation: Discretisation) -> Array:
        exact_part = discretisation.exact_part
        try:
            trial = self._estimand_map.assess(exact_part, [])
            room = self._estimand_map.room_of_outputs(
                stopping.room(trial, stopping.tolerance(self._problem, trial, 1e-6)), exact_part
            )
        except SolveError:
            # On a coarse mesh, a value may fall outside an estimate's domain.
            room = np.full(len(exact_part.mean), np.nan)
        room = np.where(np.isnan(room) | discretisation.is_generic, 1e-6 * exact_part.size, room)
        # However loose the tolerance, the frozen operator must resemble the true one for this pilot to mean anything.
        room = np.maximum(np.minimum(room, 1e-2 * exact_part.size), exact_part.rounding)
        return np.where(room > 0, room, np.inf)

    def _piloted(self, discretisation: Discretisation) -> Stage[tuple[RefinedMesh, Indices]]:
        """Also into how many parts each cell should be cut."""
        cells, terms, room = (
            len(discretisation.cells.lows),
            1 if self._equations.is_constant else _TERMS,
            self._room(discretisation),
        )
        summary = yield SampleRequest(discretisation.pilot_sampler(room, terms, next(self._streams)), PILOT_SAMPLES)
        energies = np.nan_to_num(summary.mean, nan=1e300, posinf=1e300)
        first, later, totals = energies[:cells], energies[cells : 2 * cells], energies[2 * cells :]
        gain = float(totals[-1] / totals[-4]) ** (1 / 6) if terms > 1 and totals[-4] > 1e-280 else 0.0
        gain = math.inf if totals.max() >= 1e300 else gain

        parts = np.ones(cells)
        if totals.sum() > _ENERGY:
            # An unresolved cell spoils others, which may be fine once it is mended.
            share = max(_ENERGY / (2 * cells), 1e-8 * float((first + later).max()))
            parts = np.ceil(((first + later) / share) ** (1 / (2 * self.degree + 2))).clip(1, 4)
        if gain > _MOST_GAIN:
            parts = np.maximum(parts, 1 + (later >= later.mean() / 4))
        error = 6 * math.sqrt(min(totals.sum(), 1e300)) * np.where(np.isfinite(room), room, 0)
        return RefinedMesh(discretisation, gain, error), parts.astype(np.int64)
