"""Feynman-Kac paths in Euler steps, for any linear elliptic or parabolic equation. A path costs 1/h.

It stops at a boundary moved inward by 0.5826 |sigma^T n| sqrt(h). That makes up for the exits between steps, and raises
the weak order from 1/2 to 1 (Gobet and Menozzi, "Stopped diffusion processes: boundary corrections and overshoot").

A walk that starts next to a wall would end at once on all coarse levels, which would then agree on a wrong value. So
its steps start short, and double with each step of level 0 until they are full. All levels share those times.

A drift that rotates takes Runge-Kutta steps. Near small holes, thin layers and pulses, each walk shortens its steps.
"""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._analysis.resolution import Resolution, Stepping, level_of
from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._geometry.shapes import Ball, Box, DistanceQuery, Point, length
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.evaluation import Array
from rmcserve._graph.margins import margins_of
from rmcserve._graph.nodes import Node, dependents, find
from rmcserve._graph.operations import TWO_SIDED
from rmcserve._graph.runge_kutta import mean_drift
from rmcserve._methods.pde.bridges import MOST_BRIDGE_STEPS, Bridges, can_bridge
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.exit_test import ExitTest
from rmcserve._methods.pde.features import PdeFeatures
from rmcserve._methods.pde.holes import small_holes
from rmcserve._methods.pde.moving_walls import moving_walls
from rmcserve._methods.pde.narrow_data import NarrowData
from rmcserve._methods.pde.step_size import affordable_stepping, kept_steps, opening_rates, resolution_of
from rmcserve._methods.pde.walk import PdeWalk, WalkScore
from rmcserve._methods.pde.walk_clock import WalkClock
from rmcserve._models.pde.boundary_classification import wall_order
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError
from rmcserve._processes.stopped import State, after_roulette
from rmcserve._result.details import Details

OVERSHOOT = 0.5825971579390107
"""A Gaussian random walk passes a far level by this much on average: -zeta(1/2) / sqrt(2 pi)."""
_FEWEST_STEPS = 2
_LEAST_WEIGHT = 0.01
"""Below it, Russian roulette ends the walks that might go on for long: in an unbounded domain, or near a layer."""
_MOST_STEPS = {True: 2**18, False: 2**14}
"""These cap an elliptic equation's walks at level 0, by whether the domain is bounded."""


class GobetMenozzi(PdeWalk):
    """Euler-Maruyama paths with a shifted boundary. Each level halves the step."""

    sobol_dimensions, can_be_guided = 128, True

    def __init__(
        self,
        model: PdeModel,
        query_points: QueryPoints,
        step: float | None = None,
        has_shift: bool = True,
        control: MartingaleControl | None = None,
        has_levels: bool = True,
        may_adapt: bool = True,
        narrow: NarrowData | None = None,
    ) -> None:
        self._queried, self._options = query_points, (step, has_shift, control, has_levels, may_adapt)
        super().__init__(model, replace(query_points, locations=model.off_poles(query_points.locations)))
        equation, domain, self._has_shift, self._control = model.equation, model.domain, has_shift, control
        self.is_fixed, self.has_levels, self._noise = step is not None, has_levels and not step, equation.noise()
        is_constant = all(node.value is not None for node in equation.nodes) and equation.source.value == 0
        self.is_exact = is_constant and model.is_parabolic and not domain.has_walls and control is None
        # Where every unit of time earns the same, the clock gives the total, which then needs no row of its own.
        is_steady = equation.source.value is not None and equation.potential.value == 0 and not model.is_parabolic
        self._steady_source = equation.source if is_steady else self.graph.zero
        self._holes = None if step else small_holes(model, query_points)
        self._filled = self._holes.filled if self._holes else model
        resolution = self._surveyed()
        stepping = Stepping(step) if step else affordable_stepping(model, resolution, True, may_adapt)
        self._rotates, self._layers, self._finest = stepping.rotates, stepping.layers, stepping.finest
        self._refinement = max(stepping.density * resolution.step, 1) if stepping.cause else 1
        self.follows_pulses, self.unresolved = not step, resolution.doubt(step) if step else ""
        self._horizon = self.per_start(query_points.horizons)
        is_endless = not (model.is_parabolic or domain.is_bounded)
        self._roulette = self.graph.draw() if (is_endless or self._layers) and equation.potential.value != 0 else None
        # A wall is read at a random time, which smooths its pulses over a step. Each level narrows that smoothing.
        self.variance_order = -math.inf if PdeFeatures(model).has_pulses_on_walls() else coverage.VARIANCE_ORDER
        if model.conditions.initial and not self.is_exact:
            traps = [*equation.variances, *map(gap_of, find(equation.nodes, *TWO_SIDED))]
            self.margins = margins_of([model.conditions.initial.value], model.space.x, traps)
        self.narrow = narrow
        self._bridges = Bridges(self, narrow.parts, step) if narrow else None
        data = [
            equation.source,
            *(each.value for each in (model.conditions.boundary, model.conditions.initial) if each),
        ]
        # If the narrow parts were all of the data, the walk has nothing to find.
        self._is_idle = narrow is not None and all(node.value == 0 for node in data)
        self._take_grid(self._needed_grid(stepping.step))
        if self._bridges and self._is_idle:
            self.is_timed, self.is_exact = False, self._bridges.are_exact

    def targeted(self, narrow: NarrowData) -> PdeWalk:
        """Walk for the rest, after a bridge to each narrow part."""
        # A control approximates the whole solution, so it would not suit the rest.
        if self._control or not can_bridge(narrow):
            return self
        # Steps that do not adapt may be too many.
        with suppress(ProblemError):
            return GobetMenozzi(narrow.rest, self._queried, *self._options, narrow)
        return self

    @property
    def narrow_heights(self) -> Array:
        """Ask the bridges."""
        return self._bridges.heights() if self._bridges else super().narrow_heights

    def _surveyed(self) -> Resolution:
        """Walks pass by small holes for the most part, so those do not bound the step that the survey starts from."""
        return resolution_of(self._filled, self._queried)

    def _take_grid(self, grid: Array) -> None:
        model, query_points, equation, domain = self.model, self.query_points, self.model.equation, self.model.domain
        self._grid = full, first = grid
        adapts = self._holes or self._layers
        self._clock = (
            WalkClock(model, len(self._normals()), self._holes, self._layers, self._advanced) if adapts else None
        )
        whole_steps = np.rint(1 / full) * model.is_parabolic
        # The graded steps at the start take as long as (1 - first) / log 2 full ones.
        self._full = query_points.horizons / (whole_steps + (1 - first) / math.log(2)) if model.is_parabolic else full
        self._is_graded = bool((first < 1).any())
        self._sqrt_step, self._first = self.per_start(np.sqrt(self._full)), self.per_start(np.sqrt(first))
        (everywhere,) = domain.values([equation.trace], domain.interior)
        self._widest = math.sqrt(np.nanmax(everywhere, initial=0) * self._full.max(initial=0))
        self.highest_level = max(int(math.log2(limits.STEPS / (whole_steps - np.log2(first) + 8).max(initial=1))), 3)
        self.least_level = level_of(float(self._full.max(initial=0)), self._finest)
        self._exit_test = ExitTest(model, self.query_points, float(self._full.max(initial=0)), self._filled.domain)
        is_rough = equation.has_jumps(domain.x) or not self._has_shift
        is_rough |= self._exit_test.has_thin_walls or bool(analyse(moving_walls(model), [domain.t]).jumps)
        is_convex = isinstance(domain.shape, Box | Ball) and not model.natural.faces
        # At a reentrant corner or a natural side, the solution is singular.
        order = coverage.ROUGH_ORDER if is_rough else coverage.SMOOTH_ORDER if is_convex else coverage.CORNER_ORDER
        self.least_order = min(order, wall_order(equation, model.space, domain))

    def _needed_grid(self, step: float) -> Array:
        """Return each point's full step, as a share of its horizon if it has one, and its first step over that."""
        model, query_points, is_graded = self.model, self.query_points, not (self.is_fixed or self.is_exact)
        full = np.full(len(query_points), step if is_graded or self.is_fixed else math.inf)
        if model.is_parabolic:
            full = np.minimum(full, query_points.horizons / (_FEWEST_STEPS if is_graded else 1))
        halvings = np.log2(np.maximum(full * opening_rates(model, query_points), 1)) if is_graded else 0 * full
        first = 2 ** -np.ceil(halvings)
        if model.is_parabolic:
            full = 1 / np.ceil(query_points.horizons / full - (1 - first) / math.log(2) - 1e-9).clip(1)
        return np.array([full, first])

    def tuned(self, context: Context, relative_tolerance: float) -> PdeWalk:
        """Borrow the steps while they resolve the problem."""
        if self.is_fixed or np.array_equal(grid := kept_steps(context, "steps", self._grid), self._grid):
            return self
        return self._on_grid(grid)

    def resolving(self, steps: Array, length: float) -> PdeWalk:
        """Divide each point's steps by a whole number."""
        full, first = self._grid
        return self._on_grid(np.array([full / np.ceil(self._full / steps).clip(1), first]))

    def _on_grid(self, grid: Array) -> PdeWalk:
        other = copy.copy(self)
        other.parameters = dict(self.parameters)
        other._take_grid(grid)
        return other

    def start(self, level: int) -> State:
        """Start with a short step if the walk is graded."""
        graph, share = self.graph, 2.0**-level
        full = self._sqrt_step * math.sqrt(share)
        sqrt_step = (self._sqrt_step * self._first * math.sqrt((2**share - 1) / math.log(2))).apply("min", full)
        state: State = {"to_exit": graph.one, **dict(enumerate(self.origin)), "weight": graph.one, "score": graph.zero}
        state |= {"roulette": self._roulette} if self._roulette else {}
        state |= {"clock": self._horizon, "sqrt_step": sqrt_step if self._is_graded else full, "sqrt_full": full}
        state = self._clock.started(state, self._sqrt_step * self._sqrt_step) if self._clock else state
        return self._bridges.started(state) if self._bridges else state

    def _normals(self) -> list[Node]:
        return self.graph.symbols("normal", len({j for _, j in self._noise}))

    def step(self, state: State, level: int) -> tuple[State, list[Node]]:
        """Take one Euler-Maruyama step, of the bridges while they last, and then of the walk."""
        if self._is_idle:
            new, normals = state | {"to_exit": self.graph.zero}, self._normals()
        elif self._clock:
            new, normals = self._clock.alone(state, level)
        else:
            new = self._advanced(state, normals := self._normals(), state["sqrt_step"], level)
        return self._bridges.stepped(state, new, normals, level) if self._bridges else new, normals

    def coupled(self, fine: State, coarse: State, level: int) -> tuple[State, State, list[Node]]:
        """Take two fine steps, and one coarse step on the sum of their Brownian increments."""
        step = self._coupled(fine, coarse, level)
        return self._bridges.coupled(fine, coarse, step, level) if self._bridges else step

    def _coupled(self, fine: State, coarse: State, level: int) -> tuple[State, State, list[Node]]:
        if self._is_idle:
            return fine | {"to_exit": self.graph.zero}, coarse | {"to_exit": self.graph.zero}, []
        if self._clock:
            return self._clock.together(fine, coarse, level)
        first, second = self._normals(), self._normals()
        half = self._advanced(fine, first, fine["sqrt_step"], level)
        whole = self._advanced(half, second, half["sqrt_step"], level)
        goes_on = self.graph.zero.apply("less", half["to_exit"])
        stepped = {key: goes_on.apply("select", whole[key], half[key]) for key in fine}
        if self._is_graded:
            sums = [a * fine["sqrt_step"] + b * half["sqrt_step"] for a, b in zip(first, second, strict=True)]
        else:
            sums = [a + b for a, b in zip(first, second, strict=True)]
        scale = self.graph.one if self._is_graded else fine["sqrt_step"]
        return stepped, self._advanced(coarse, sums, scale, level - 1), first + second

    def _advanced(
        self, state: State, normals: Sequence[Node], scale: Node, level: int, step: Node | None = None
    ) -> State:
        """Take a step whose Brownian increments are the normals times `scale`. By default, it has the grid's length."""
        model, equation, graph = self.model, self.model.equation, self.graph
        x, sqrt_step, weight, dimensions = self.point(state), state["sqrt_step"], state["weight"], self.dimensions
        step, sqrt_step = (step, step.apply("sqrt")) if step else (sqrt_step * sqrt_step, sqrt_step)
        # At a random time within the step, so that no pulse can fall between the times of all levels.
        time = model.time(state["clock"] - graph.draw() * step)
        wanted = [equation.potential, equation.source, *model.regular_drift, *self._noise.values()]
        potential, source, *rest = model.at(wanted, x, time)
        drift, noise = rest[:dimensions], dict(zip(self._noise, rest[dimensions:], strict=True))

        by_column = dict(zip(sorted({j for _, j in noise}), normals, strict=True))
        increments = [graph.zero] * dimensions
        for (i, j), entry in noise.items():
            increments[i] = increments[i] + (entry * scale) * by_column[j]
        if self._rotates:
            drift = mean_drift(lambda point, _: model.at(model.regular_drift, point, time), x, step, increments)
        moved = [start + slope * step + increment for start, slope, increment in zip(x, drift, increments, strict=True)]
        moved = model.natural.repelled(moved, model.at(list(model.natural.poles.values()), x, time), step)
        control = weight * self._control.change(model, x, time, increments, step) if self._control else graph.zero

        def shift(normal: Point) -> Node:
            columns = [graph.zero] * dimensions
            for (i, j), entry in noise.items():
                columns[j] = columns[j] + entry * normal[i]
            return length([column for column in columns if column.value != 0] or columns[:1]) * (sqrt_step * OVERSHOOT)

        def drift_ahead(lead: Node) -> Point:
            """A straight line would leave a rotation for the wall around it, so that takes the midpoint rule."""
            if not self._rotates:
                return drift
            slopes = model.at(model.regular_drift, moved, time)
            halfway = [start + slope * (0.5 * lead) for start, slope in zip(moved, slopes, strict=True)]
            return model.at(model.regular_drift, halfway, time)

        amount = noise[0, 0] * (sqrt_step * OVERSHOOT) if equation.isotropic and noise else shift
        reach = self._widest * 2 ** (-level / 2)
        query = DistanceQuery(amount if self._has_shift else None, exact_within=reach, is_sign_enough=True)
        landed, to_exit, clock = self._exit_test.checked(x, moved, drift_ahead, state["clock"] - step, step, query)
        if model.is_parabolic:
            left = clock - self._least_time(state)
            to_exit = to_exit.apply("min", left) if model.domain.has_walls else left
        new: State = {
            **state,
            **dict(enumerate(landed)),
            "to_exit": state["to_exit"] + 1 if to_exit.value == math.inf else to_exit,
            "weight": weight * (potential * step).apply("exp"),
            "score": state["score"] + weight * ((source - self._steady_source) * step) - control,
            "clock": clock,
        }
        if "control" in state:
            new["control"] = state["control"] - control
        if self._is_graded:
            new["sqrt_step"] = (state["sqrt_step"] * 2 ** (2.0**-level / 2)).apply("min", state["sqrt_full"])
        return after_roulette(new, _LEAST_WEIGHT) if self._roulette else new

    def _least_time(self, state: State) -> Node:
        """Return the time to go below which a walk has reached the initial time."""
        return self.graph.constant(1e-30) if self._clock else state["sqrt_step"] * state["sqrt_step"] * 0.5

    def end(self, state: State, level: int) -> WalkScore:
        """Add the initial or the boundary value, whichever the walk met."""
        model, graph, x = self.model, self.graph, self.point(state)
        step = state["last"] if self._clock else state["sqrt_step"] * state["sqrt_step"]
        clock, initial = state["clock"], model.conditions.initial
        # The wall was met at some time within about half a step.
        time = model.time(clock + (graph.draw() - 0.5) * step) if self._varies_in_time() else model.time(clock)
        value = model.boundary_value(x, time)
        if initial:
            start = graph.constant(model.conditions.time)
            is_inside = graph.zero.apply("less", model.signed_distance(x, start, DistanceQuery()))
            is_over = clock.apply("less", self._least_time(state)) if model.domain.has_walls else graph.one
            value = (is_over * is_inside).apply("select", model.at([initial.value], x)[0], value)
        weight = state["weight"]
        total = state["score"] - self._steady_source * clock + weight.apply("select", weight * value, 0)
        total = total + self._bridges.score(state) if self._bridges else total
        return WalkScore(total, graph.zero.apply("less", state["to_exit"]), state.get("control"))

    def read(self, state: State, nodes: Sequence[Node]) -> list[Node]:
        """The initial values count only for a walk that has reached their time."""
        is_over = state["clock"].apply("less", self._least_time(state))
        return [is_over.apply("select", value, math.nan) for value in self.model.at(nodes, self.point(state))]

    def _varies_in_time(self) -> bool:
        boundary, t = self.model.conditions.boundary, self.model.space.t
        return bool(boundary and dependents([boundary.value], lambda node: node is t))

    def most_steps(self, level: int) -> int:
        """Cap an elliptic equation's walks, which no horizon ends."""
        if self.model.is_parabolic:
            return 2 * limits.STEPS
        steps = int(_MOST_STEPS[self.model.domain.is_bounded] * self._refinement)
        return min((steps + MOST_BRIDGE_STEPS * bool(self._bridges)) << level, limits.STEPS)

    def splitting(self, level: int) -> int:
        """What is left of a path is about sqrt(h) of it, so this many copies cost no more than the path did."""
        return round(2 ** (level / 2 + 0.5)) if self.model.domain.has_walls else 1

    def describe(self, level: int) -> Details:
        """Return the largest time step, and how it is taken."""
        details: Details = {"step": float(self._full.max(initial=0)) * 2.0**-level}
        details |= {"adaptive": True} if self._clock else {}
        return {**details, "drift": "runge_kutta"} if self._rotates else details
