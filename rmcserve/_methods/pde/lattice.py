"""The random walk of the implicit difference scheme for the heat equation (Pinillo Esquivel, "Recursive Monte Carlo for
linear ODEs", (90)). A step goes to a neighbour in space or to the time before, with the scheme's own weights.

Next to a wall the arms shrink to its distance, so the bias is of order h wherever the wall is. A walk costs d/h. One
that starts within a cell of a wall opens with shorter steps, or its first arms would be the same on all levels.
Values are read at a uniform point of a lattice cell, so that nothing can hide between its nodes.
"""

import math

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._geometry.shapes import DistanceQuery
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._methods.options import Options
from rmcserve._methods.pde.points import compile_walk
from rmcserve._methods.pde.step_size import coarsest_step, kept_steps, resolution_of
from rmcserve._methods.pde.walk import PdeWalk, WalkScore
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import Problem
from rmcserve._processes.stopped import State
from rmcserve._result.details import Details

_FEWEST_STEPS = 4
_SHELL = 1e-6
"""This is relative to an arm. Only slanted and curved walls are not met exactly."""


def compile_lattice(problem: Problem, model: PdeModel, options: Options) -> CompiledEstimator:
    """Compile the walk on a lattice, or say why it does not apply."""
    equation = model.equation
    for is_in_the_way, cause in (
        (not model.is_parabolic, "no time derivative"),
        (equation.has_drift, "a drift (a first derivative in space)"),
        (not (equation.isotropic and equation.isotropic.value), "a varying or anisotropic diffusion"),
    ):
        if is_in_the_way:
            raise ProblemError(f"lattice cannot take an equation with {cause}; use gobet_menozzi", field="method")
    return compile_walk(problem, "lattice", LatticeWalk(model, options["step"]), options)


class LatticeWalk(PdeWalk):
    """The walk of the implicit difference scheme. Each level halves its time step."""

    least_order = coverage.SMOOTH_ORDER

    def __init__(self, model: PdeModel, step: float | None, counts: Array | None = None) -> None:
        super().__init__(model, query_points := model.query_points)
        self._diffusion, self.is_fixed = (model.equation.isotropic or self.graph.one).value or 1.0, step is not None
        self.unresolved = resolution_of(model, query_points).doubt(step) if step else ""
        longest = step or np.minimum(coarsest_step(model, query_points), query_points.horizons / _FEWEST_STEPS)
        self._counts = np.ceil(query_points.horizons / longest - 1e-9).clip(1) if counts is None else counts
        self._steps = query_points.horizons / self._counts
        self._step, self._horizon = self.per_start(self._steps), self.per_start(query_points.horizons)
        self._distance = self.per_start(np.minimum(query_points.distances, 1e300))
        first = self._steps if step else np.minimum(query_points.distances**2 / (2 * self._diffusion), self._steps)
        self._first, counts = self.per_start(first), self._counts + np.log2(self._steps / first)
        self._is_graded = bool((first < self._steps).any())
        self.highest_level = max(int(math.log2(limits.STEPS / (4 * self.dimensions * counts.max(initial=1)))), 3)

    def tuned(self, context: Context, relative_tolerance: float) -> PdeWalk:
        """Borrow the numbers of time steps while they resolve the problem."""
        counts = self._counts if self.is_fixed else np.rint(1 / kept_steps(context, "lattice", 1 / self._counts))
        return self if np.array_equal(counts, self._counts) else LatticeWalk(self.model, None, counts)

    def start(self, level: int) -> State:
        """Start with the whole horizon on the clock."""
        graph = self.graph
        state: State = {"to_exit": graph.one, **dict(enumerate(self.origin)), "weight": graph.one, "score": graph.zero}
        state |= {"clock": self._horizon, "distance": self._distance}
        state |= {"horizon": self._horizon, "first": self._first, "full": self._step} if self._is_graded else {}
        return state | self._cell(self._first * 2.0**-level, self._horizon)

    def _cell(self, step: Node, clock: Node) -> State:
        """With this arm, a step along one axis is as likely as a step in time. The last one ends with the clock."""
        arm = (2 * self._diffusion * step).apply("sqrt")
        return {"step": clock.apply("less", 1.5 * step).apply("select", clock, step), "arm": arm}

    def _within_cell(self, state: State) -> list[Node]:
        width = state["arm"].apply("min", state["distance"].apply("max", 0) * (1.9 / math.sqrt(self.dimensions)))
        return [coordinate + (self.graph.draw() - 0.5) * width for coordinate in self.point(state)]

    def step(self, state: State, level: int) -> tuple[State, list[Node]]:
        """Move to one of the 2 d neighbours in space, or back by one time step."""
        model, graph, step, neighbours = self.model, self.graph, state["step"], 2 * self.dimensions
        arm = state["arm"].apply("min", state["distance"])
        each = self._diffusion / (arm * arm)
        rate = neighbours * each + 1 / step
        # Neighbours are 0 to 2 d - 1, and all above is the step in time.
        chosen = (graph.draw() * rate / each).apply("floor")
        moved = [
            coordinate + arm * (chosen.apply("equal", 2 * axis) - chosen.apply("equal", 2 * axis + 1))
            for axis, coordinate in enumerate(self.point(state))
        ]
        clock = state["clock"] - step * graph.constant(neighbours).apply("less_equal", chosen)
        time = model.time(state["clock"] - graph.draw() * step)
        potential, source = model.at([model.equation.potential, model.equation.source], self._within_cell(state), time)
        distance = model.signed_distance(moved, model.time(clock), DistanceQuery())
        new: State = {**state, **dict(enumerate(moved)), "clock": clock, "distance": distance.apply("min", 1e300)}
        new["to_exit"] = (distance - _SHELL * state["arm"]).apply("min", clock - step / 4)
        if self._is_graded:
            # The step is a share of the time so far, over which the walk has spread by its root.
            longest = (state["horizon"] - clock).apply("max", state["first"]).apply("min", state["full"])
            new |= self._cell(longest * 2.0**-level, clock)
        new["score"] = state["score"] + state["weight"] * source / (rate - potential)
        new["weight"] = state["weight"] * (rate / (rate - potential) if potential.value != 0 else 1)
        return new, []

    def end(self, state: State, level: int) -> WalkScore:
        """Add the initial or the boundary value, whichever the walk met."""
        model, graph, initial = self.model, self.graph, self.model.conditions.initial
        assert initial is not None
        is_inside = (_SHELL * state["arm"]).apply("less", state["distance"])
        on_wall = model.boundary_value(self.point(state), model.time(state["clock"] - graph.draw() * state["step"]))
        value = is_inside.apply("select", model.at([initial.value], self._within_cell(state))[0], on_wall)
        return WalkScore(state["score"] + state["weight"] * value, graph.zero.apply("less", state["to_exit"]))

    def most_steps(self, level: int) -> int:
        """Leave room for twice the steps that the highest level expects."""
        return 2 * limits.STEPS

    def describe(self, level: int) -> Details:
        """Return the largest time step and its spacing."""
        step = float(self._steps.max(initial=0)) * 2.0**-level
        return {"step": step, "spacing": math.sqrt(2 * self._diffusion * step)}
