"""Cuts the cells that add most to the variance, until the fewest samples should meet the tolerance and the Neumann
series falls fast enough to have a variance at all."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage, loop, stopping
from rmcserve._estimation.blas import on_one_thread
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._methods.ode import borrowing, compiled
from rmcserve._methods.ode.green import cells as cellular
from rmcserve._methods.ode.green.balanced import BalancedSystem
from rmcserve._methods.ode.green.continuity import SingularSystem
from rmcserve._methods.ode.green.discretisation import PILOT_SAMPLES, Discretisation
from rmcserve._methods.ode.mesh import MeshedSystem, TimeMesh
from rmcserve._methods.ode.recursion import RecursionScheme
from rmcserve._methods.options import Options
from rmcserve._methods.registry import refuse_on_gpu
from rmcserve._models.ode import DeterministicOde
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem

_MOST_CELLS = 50_000
_MOST_ENTRIES = 8_000_000
"""This limits the cells times the square of the states."""
_LEAST_CELLS = 8
_ROUNDS = 80
_TERMS = 6
_ENERGY = 16.0
"""If a sample's error has this mean square, in tolerances, a thousand samples have half a tolerance of it."""
_NOT_UNIQUE = (
    "this boundary value problem has no unique solution: its homogeneous form has one that is not zero, as at a"
    " resonance, or comes within rounding of that"
)


class CellPilot(NamedTuple):
    """What a pilot shows of a discretisation: the `gain` from one term of the series to the next, a generous bound on
    the `error` that the series makes up for, and the `parts` into which each cell should be cut."""

    solution: Discretisation
    gain: float
    error: Array
    parts: Indices


def balanced(problem: Problem, model: DeterministicOde, meshed: MeshedSystem) -> BalancedSystem:
    """Refuse what has no Green's function, and put the rest in numbers."""
    subject = "a boundary value problem" if model.boundary else "an exact linear part"
    refuse_on_gpu(problem, subject if model.boundary else f"a stiff equation, or {subject},")
    if meshed.nonlinearity:
        raise meshed.nonlinearity.error(f"this is not linear in the unknowns, and {subject} needs it to be")
    return BalancedSystem(meshed, model.boundary)


def compile_exact_linear_part(
    problem: Problem, model: DeterministicOde, meshed: MeshedSystem, options: Options
) -> CompiledEstimator:
    """Compile `rrmc` for a stiff linear system or a boundary value problem."""
    equations = balanced(problem, model, meshed)
    if options["linear_part"] == "none":
        raise ProblemError("a boundary value problem needs its linear part exact", field="method.linear_part")
    if equations.states > limits.EXACT_STATES:
        message = f"an exact linear part is for up to {limits.EXACT_STATES} states, and this has {equations.states:,}"
        raise ProblemError(message, field="equations")
    options.refuse("where the linear part is taken exactly", "roulette", "splitting")
    if options["step"] and (equations.highs - equations.lows).sum() / options["step"] > _most_cells(equations):
        raise ProblemError(f"this step would pass the limit of {_most_cells(equations):,} cells", field="method.step")
    lines = meshed.describe("" if model.boundary or options["linear_part"] else "stiff ")
    solve = partial(_solve, equations, model.estimand_map, options)
    return compiled("rrmc", model, lines, model.estimand_map.is_linear, lambda context: on_one_thread(solve(context)))


def default_degree(equations: BalancedSystem) -> int:
    """Choose the control's degree. A cell costs the cube of states times degree to plan."""
    return 7 if equations.states <= 16 else 5 if equations.states <= 64 else 3


def _most_cells(equations: BalancedSystem) -> int:
    return min(_MOST_CELLS, _MOST_ENTRIES // equations.states**2) + 2 * len(equations.meshed.observations.time)


def _solve(equations: BalancedSystem, estimand_map: EstimandMap, options: Options, context: Context) -> Strategy:
    scheme, step = RecursionScheme.of(options, default_degree(equations)), options["step"]
    refinement = CellRefinement(context, equations, estimand_map, scheme.degree)
    solution, gain, *_ = yield from (refinement.fixed(step) if step else refinement.adapted())
    exact, cells = solution.exact_part, solution.cells
    context.note(
        linear_part="exact",
        control=scheme.details()["control"],
        step_chosen_by="the user" if step else "pilot runs, cell by cell",
        steps_per_sample=len(cells.lows),
        step=float(cells.widths.max()),
        smallest_step=float(cells.widths.min()),
        series_ratio=gain,
    )
    advice = "try a smaller step, or leave it out" if step else "try a tighter tolerance"
    has_moments = gain <= coverage.SERIES_GAIN_FOR_MOMENTS and cells.parts.max() == 1
    bounds = PriorBounds(exact.rounding, exact.size, has_moments=has_moments)
    if not gain <= coverage.SERIES_GAIN_FOR_VARIANCE:
        message = f"at this step each term of the series is {gain:.2g} times the last, so there is no variance"
        bounds = replace(bounds, faults=(Diagnostic("no_variance", f"{message}; {advice}", math.inf, is_severe=True),))
    estimator = SingleLevel(
        problem=context.problem,
        estimand_map=estimand_map,
        advice=advice,
        main=solution.sampler(),
        bounds=bounds,
        deterministic=exact.mean,
    )
    return (yield from loop.solve(context, estimator))


class CellRefinement:
    """Finds the cells of one run. The Galerkin polynomial has one degree more than the `control`, its derivative."""

    def __init__(self, context: Context, equations: BalancedSystem, estimand_map: EstimandMap, control: int) -> None:
        self._context, self._equations, self._estimand_map = context, equations, estimand_map
        self._degree, self._meshed = control + 1, equations.meshed

    def fixed(self, step: float) -> Stage[CellPilot]:
        """Try cells of the user's size."""
        solution = self._discretised((yield from self._cells(borrowing.fixed(self._context, self._meshed, step))))
        if solution is None:
            raise SolveError("at this step the frozen equations overflow or are singular; try a smaller step")
        return self._final((yield from self._piloted(solution, has_tolerance=True)))

    def adapted(self) -> Stage[CellPilot]:
        """Refine from the borrowed cells, if they suit. A frozen run cuts them only for the sake of the variance."""
        context, equations, limit = self._context, self._equations, _most_cells(self._equations)
        intervals, widths = self._meshed.intervals, equations.highs - equations.lows
        if meshes := borrowing.borrowed(context, "cells", intervals, self._meshed.adapted(0)):
            cells = first = yield from self._cells(meshes)
        else:
            parts = np.ceil(_LEAST_CELLS * widths / widths.sum() - 1e-9).clip(1).astype(np.int64)
            ends = cellular.divided(equations.lows, equations.highs, parts)
            cells, first = (yield from cellular.build(equations, *ends, self._degree)), None
        best, cause = None, ""
        for _ in range(_ROUNDS):
            parts, cause = cells.parts, "the solution grows or oscillates too fast"
            if parts.max() == 1:
                parts, cause = 2 * parts, "the solution overflows double precision (1.8e308)"
                if solution := self._discretised(cells):
                    pilot = yield from self._piloted(solution, not (context.is_frozen and cells is first))
                    best, parts = pilot if pilot.gain <= coverage.SERIES_GAIN_FOR_MOMENTS else None, pilot.parts
                    cause = "the problem has no unique solution, or is too near to one that has none"
                elif len(parts) > 16 * len(equations.lows) + 4096:
                    break
            parts = np.where(cells.widths > 64 * np.spacing(np.abs(cells.lows)), parts, 1)
            if parts.max() == 1 or parts.sum() > limit:
                break
            cells = yield from cellular.refined(equations, cells, parts, self._degree)
        if best is None:
            raise SolveError(f"no mesh within the limit of {limit:,} cells will do: {cause}")
        if (cells := best.solution.cells) is not first:
            borrowing.lend(context, "cells", intervals, [each.through(cells.lows) for each in intervals])
        return self._final(best)

    def _cells(self, meshes: Sequence[TimeMesh]) -> Stage[cellular.FrozenCells]:
        segments = [[*np.sort([mesh.edges[:-1], mesh.edges[1:]], axis=0), mesh.steps] for mesh in meshes]
        lows, highs, parts = np.concatenate(segments, axis=1)
        lows, highs = cellular.divided(lows, highs, parts.astype(np.int64))
        lows, highs = (np.sort(lows), np.sort(highs)) if len(lows) else (self._equations.lows, self._equations.highs)
        return cellular.build(self._equations, lows, highs, self._degree)

    def _discretised(self, cells: cellular.FrozenCells) -> Discretisation | None:
        if not (np.isfinite(cells.transfer).all() and np.isfinite(cells.response).all()):
            return None
        try:
            solution = Discretisation(self._equations, cells, self._estimand_map)
            if solution.is_zero:
                # Another solution shows whether this is the only one.
                solution = Discretisation(self._equations, cells, self._estimand_map, is_generic=True)
        except SingularSystem:
            if self._equations.boundary is None:
                return None
            raise SolveError(_NOT_UNIQUE) from None
        return solution if solution.is_finite else None

    def _final(self, pilot: CellPilot) -> CellPilot:
        if not pilot.solution.is_generic:
            return pilot
        return pilot._replace(solution=Discretisation(self._equations, pilot.solution.cells, self._estimand_map))

    def _room(self, solution: Discretisation, has_tolerance: bool) -> Array:
        exact = solution.exact_part
        room = np.full(len(exact.mean), np.nan if has_tolerance else np.inf)
        if has_tolerance and not solution.is_generic:
            # On a coarse mesh, a value may fall outside an estimate's domain.
            with suppress(SolveError):
                budget = self._estimand_map.assess(exact, [])
                allowed = stopping.tolerance(self._context.problem, budget, 1e-6)
                room = self._estimand_map.room_of_outputs(stopping.room(budget, allowed), exact)
        room = np.where(np.isnan(room), 1e-6 * exact.size, room)
        room = np.maximum(np.minimum(room, coverage.LOOSEST_CELL_TOLERANCE * exact.size), exact.rounding)
        return np.where(room > 0, room, np.inf)

    def _piloted(self, solution: Discretisation, has_tolerance: bool) -> Stage[CellPilot]:
        cells, terms = len(solution.cells.lows), 1 if self._equations.is_constant else _TERMS
        room = self._room(solution, has_tolerance)
        summary = yield from self._context.pilot("cells", solution.pilot_sampler(room, terms), PILOT_SAMPLES)
        energies = np.nan_to_num(summary.mean, nan=1e300, posinf=1e300)
        first, later, totals = energies[:cells], energies[cells : 2 * cells], energies[2 * cells :]
        gain = float(totals[-1] / totals[-4]) ** (1 / 6) if terms > 1 and totals[-4] > 1e-280 else 0.0
        gain = math.inf if totals.max() >= 1e300 else gain

        parts = np.ones(cells)
        if totals.sum() > _ENERGY:
            # An unresolved cell spoils others, which may be fine once it is mended.
            share = max(_ENERGY / (2 * cells), 1e-8 * float((first + later).max()))
            parts = np.ceil(((first + later) / share) ** (1 / (2 * self._degree + 2))).clip(1, 4)
        if gain > coverage.SERIES_GAIN_FOR_MOMENTS:
            parts = np.maximum(parts, 1 + (later >= later.mean() / 4))
        spread = math.sqrt(min(totals.sum(), 1e300)) * np.where(np.isfinite(room), room, 0)
        return CellPilot(solution, gain, coverage.GALERKIN_REFERENCE_DEVIATIONS * spread, parts.astype(np.int64))
