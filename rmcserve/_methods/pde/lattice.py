"""The random walk of the implicit difference scheme for the heat equation (Pinillo Esquivel, "Recursive Monte Carlo for
linear ODEs", (90)). A step goes to a neighbour in space or to the time before, with the scheme's own weights.

Next to a wall the arms shrink to its distance, so the bias is of the order of the time step wherever the wall is.
Values are read at a uniform point of a lattice cell, so that nothing can hide between its nodes.
"""

import math
from typing import Any

import numpy as np

from rmcserve._geometry.shapes import Query
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.steps import coarsest_step
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits
from rmcserve._processes.stopped import Ending, State, StoppedProcess

_FEWEST_STEPS = 4
_SHELL = 1e-6
"""Relative to an arm. Only slanted and curved walls are not met exactly."""


def obstacle(model: PdeModel) -> str | None:
    equation = model.equation
    if not model.is_parabolic or equation.has_drift:
        return "a drift (a first derivative in space)" if model.is_parabolic else "no time derivative"
    return None if equation.isotropic and equation.isotropic.value else "a varying or anisotropic diffusion"


class Lattice(StoppedProcess):
    name = "lattice"
    least_order = 1.0

    def __init__(self, model: PdeModel, query_points: QueryPoints, step: float | None = None) -> None:
        super().__init__(model, query_points)
        self._diffusion = (model.equation.isotropic or self.graph.one).value or 1.0
        longest = step or np.minimum(coarsest_step(model, query_points), query_points.horizons / _FEWEST_STEPS)
        self._counts = np.ceil(query_points.horizons / longest - 1e-9).clip(1)
        self._steps = query_points.horizons / self._counts
        self._step, self._horizon = self.per_launch(self._steps), self.per_launch(query_points.horizons)
        self._depth = self.per_launch(np.minimum(query_points.depths, 1e300))
        self.highest_level = max(int(math.log2(limits.STEPS / (4 * self.dimensions * self._counts.max(initial=1)))), 3)

    def start(self, level: int) -> State:
        graph, step = self.graph, self._step * 2.0**-level
        state: State = {"margin": graph.one, **dict(enumerate(self.origin)), "weight": graph.one, "total": graph.zero}
        # With this arm, a step along one axis is as likely as a step in time.
        arm = (2 * self._diffusion * step).apply("sqrt")
        return {**state, "clock": self._horizon, "step": step, "arm": arm, "depth": self._depth}

    def _within_cell(self, state: State) -> list[Node]:
        width = state["arm"].apply("min", state["depth"].apply("max", 0) * (1.9 / math.sqrt(self.dimensions)))
        return [own + (self.graph.draw() - 0.5) * width for own in self.point(state)]

    def step(self, state: State, level: int) -> tuple[State, list[Node]]:
        model, graph, step, neighbours = self.model, self.graph, state["step"], 2 * self.dimensions
        arm = state["arm"].apply("min", state["depth"])
        each = self._diffusion / (arm * arm)
        rate = neighbours * each + 1 / step
        # Neighbours are 0 to 2 d - 1, and all above is the step in time.
        chosen = (graph.draw() * rate / each).apply("floor")
        moved = [
            own + arm * (chosen.apply("equal", 2 * axis) - chosen.apply("equal", 2 * axis + 1))
            for axis, own in enumerate(self.point(state))
        ]
        clock = state["clock"] - step * graph.constant(neighbours).apply("less_equal", chosen)
        time = model.time(state["clock"] - graph.draw() * step)
        potential, source = model.at([model.equation.potential, model.equation.source], self._within_cell(state), time)
        depth = model.depth(moved, model.time(clock), Query())
        new: State = {**state, **dict(enumerate(moved)), "clock": clock, "depth": depth.apply("min", 1e300)}
        new["margin"] = (depth - _SHELL * state["arm"]).apply("min", clock - step / 2)
        new["total"] = state["total"] + state["weight"] * source / (rate - potential)
        new["weight"] = state["weight"] * (rate / (rate - potential) if potential.value != 0 else 1)
        return new, []

    def end(self, state: State, level: int) -> Ending:
        model, graph, initial = self.model, self.graph, self.model.conditions.initial
        assert initial is not None
        is_inside = (_SHELL * state["arm"]).apply("less", state["depth"])
        on_wall = model.boundary_value(self.point(state), model.time(state["clock"] - graph.draw() * state["step"]))
        value = is_inside.apply("select", model.at([initial.value], self._within_cell(state))[0], on_wall)
        return Ending(state["total"] + state["weight"] * value, graph.zero.apply("less", state["margin"]))

    def growth(self, level: int) -> float:
        return 2.0**level

    def most_steps(self, level: int) -> int:
        return 2 * limits.STEPS

    def describe(self, level: int) -> dict[str, Any]:
        step = float(self._steps.max(initial=0)) * 2.0**-level
        return {"step": step, "spacing": math.sqrt(2 * self._diffusion * step)}
