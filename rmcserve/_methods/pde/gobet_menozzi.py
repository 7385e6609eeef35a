"""Feynman-Kac paths in Euler steps, stopped at a boundary that is moved inward by 0.5826 |sigma^T n| sqrt(h).

That shift makes up for the exits that fall between steps, and raises the weak order from 1/2 to 1 (Gobet and Menozzi,
"Stopped diffusion processes: boundary corrections and overshoot").

A walk that starts next to a wall would end at once on all coarse levels, which would then agree on a wrong value. So
its steps start short, and double with each step of level 0 until they are full. All levels share those times.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmcserve._geometry.shapes import Ball, Box, Point, Query, length
from rmcserve._graph.derivatives import first_jump
from rmcserve._graph.nodes import Node, dependents
from rmcserve._methods.pde.adaptive_step import pace_of
from rmcserve._methods.pde.control import Control
from rmcserve._methods.pde.crossings import Crossings
from rmcserve._methods.pde.step_limits import moving_walls
from rmcserve._methods.pde.steps import coarsest_step, off_poles, opening_rates
from rmcserve._models.pde.boundary_classification import wall_order
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits
from rmcserve._processes.stopped import Ending, State, StoppedProcess, after_roulette

OVERSHOOT = 0.5825971579390107
"""-zeta(1/2) / sqrt(2 pi): the mean by which a Gaussian random walk passes a far level."""
_FEWEST_STEPS = 2
_LEAST_WEIGHT = 0.01
"""Below it, Russian roulette ends the walks of an unbounded domain."""
_MOST_STEPS = {True: 2**18, False: 2**14}
"""At level 0 of an elliptic equation, by whether the domain is bounded."""


class GobetMenozzi(StoppedProcess):
    name = "gobet_menozzi"
    sobol_dimensions = 128

    def __init__(
        self,
        model: PdeModel,
        query_points: QueryPoints,
        step: float | None = None,
        has_shift: bool = True,
        control: Control | None = None,
    ) -> None:
        asked, query_points = query_points, replace(query_points, places=off_poles(model, query_points.places))
        super().__init__(model, query_points)
        equation, survey, self._has_shift, self._control = model.equation, model.survey, has_shift, control
        is_constant = all(node.value is not None for node in equation.nodes) and equation.source.value == 0
        self.is_exact = is_constant and model.is_parabolic and not survey.has_walls and control is None
        # Where every unit of time earns the same, the clock gives the total, which then needs no row of its own.
        is_steady = equation.source.value is not None and equation.potential.value == 0 and not model.is_parabolic
        self._income = equation.source if is_steady else self.graph.zero
        self._pace = None if step else pace_of(model, asked)
        roomy = self._pace.filled if self._pace else model
        full = np.full(len(query_points), step or (math.inf if self.is_exact else coarsest_step(roomy, asked)))
        doublings = np.zeros(len(query_points))
        if model.is_parabolic:
            full = np.minimum(full, query_points.horizons / (1 if step or self.is_exact else _FEWEST_STEPS))
        if step is None and not self.is_exact:
            doublings = np.ceil(np.log2(np.maximum(full * opening_rates(model, query_points), 1)))
        self._whole_steps = np.zeros(len(query_points))
        if model.is_parabolic:
            graded = (1 - 2**-doublings) / math.log(2)
            self._whole_steps = np.ceil(query_points.horizons / full - graded - 1e-9).clip(1)
            full = query_points.horizons / (self._whole_steps + graded)
        self._full = full
        self._is_graded = bool(doublings.any())
        self._root, self._first = self.per_launch(np.sqrt(self._full)), self.per_launch(2 ** (-doublings / 2))
        self._horizon = self.per_launch(query_points.horizons)
        is_endless = not (model.is_parabolic or survey.is_bounded)
        self._luck = self.graph.draw() if is_endless and equation.potential.value != 0 else None
        (everywhere,) = survey.values([equation.trace], survey.interior)
        self._widest = math.sqrt(np.nanmax(everywhere, initial=0) * self._full.max(initial=0))
        self.highest_level = max(int(math.log2(limits.STEPS / (self._whole_steps + doublings + 8).max(initial=1))), 3)
        self._crossings = Crossings(model, query_points, float(self._full.max(initial=0)), roomy.survey)
        is_rough = any(first_jump(node, set(model.space.x)) for node in equation.nodes[:-2])
        is_rough |= self._crossings.has_thin_walls or any(first_jump(node, {survey.t}) for node in moving_walls(model))
        is_convex = isinstance(survey.shape, Box | Ball) and not model.natural.faces
        # At a reentrant corner or a natural side, the solution is singular.
        self.least_order = 0.5 if is_rough or not has_shift else 1.0 if is_convex else 0.67
        self.least_order = min(self.least_order, wall_order(equation, model.space, survey))

    def start(self, level: int) -> State:
        graph, share = self.graph, 2.0**-level
        full = self._root * math.sqrt(share)
        root = (self._root * self._first * math.sqrt((2**share - 1) / math.log(2))).apply("min", full)
        state: State = {"margin": graph.one, **dict(enumerate(self.origin)), "weight": graph.one, "total": graph.zero}
        state |= {"luck": self._luck} if self._luck else {}
        return {**state, "clock": self._horizon, "root": root if self._is_graded else full, "full": full}

    def _normals(self) -> list[Node]:
        return self.graph.symbols("normal", len({j for _, j in self.model.equation.noise}))

    def step(self, state: State, level: int) -> tuple[State, list[Node]]:
        normals = self._normals()
        return self._advanced(state, normals, state["root"], level), normals

    def coupled(self, fine: State, coarse: State, level: int) -> tuple[State, State, list[Node]]:
        first, second = self._normals(), self._normals()
        half = self._advanced(fine, first, fine["root"], level)
        whole = self._advanced(half, second, half["root"], level)
        goes_on = self.graph.zero.apply("less", half["margin"])
        stepped = {key: goes_on.apply("select", whole[key], half[key]) for key in fine}
        if self._is_graded:
            sums = [a * fine["root"] + b * half["root"] for a, b in zip(first, second, strict=True)]
        else:
            sums = [a + b for a, b in zip(first, second, strict=True)]
        scale = self.graph.one if self._is_graded else fine["root"]
        return stepped, self._advanced(coarse, sums, scale, level - 1), first + second

    def _advanced(self, state: State, normals: Sequence[Node], scale: Node, level: int) -> State:
        """The Brownian increments are the normals times `scale`."""
        model, equation, graph = self.model, self.model.equation, self.graph
        x, root, weight, dimensions = self.point(state), state["root"], state["weight"], self.dimensions
        if self._pace:
            slower = self._slowing(state, level)
            root, scale = root * slower, scale * slower
        step = root * root
        # At a random time within the step, so that no pulse can fall between the times of all levels.
        time = model.time(state["clock"] - graph.draw() * step)
        wanted = [equation.potential, equation.source, *model.regular_drift, *equation.noise.values()]
        potential, source, *rest = model.at(wanted, x, time)
        drift, noise = rest[:dimensions], dict(zip(equation.noise, rest[dimensions:], strict=True))

        by_column, kicks = dict(zip(sorted({j for _, j in noise}), normals, strict=True)), [graph.zero] * dimensions
        for (i, j), entry in noise.items():
            kicks[i] = kicks[i] + (entry * scale) * by_column[j]
        moved = [own + slope * step + kick for own, slope, kick in zip(x, drift, kicks, strict=True)]
        moved = model.natural.repelled(moved, model.at(list(model.natural.poles.values()), x, time), step)
        control = weight * self._control.change(model, x, time, kicks, step) if self._control else graph.zero

        def shift(normal: Point) -> Node:
            columns = [graph.zero] * dimensions
            for (i, j), entry in noise.items():
                columns[j] = columns[j] + entry * normal[i]
            return length([column for column in columns if column.value != 0] or columns[:1]) * (root * OVERSHOOT)

        amount = noise[0, 0] * (root * OVERSHOOT) if equation.isotropic and noise else shift
        reach = self._widest * 2 ** (-level / 2)
        query = Query(amount if self._has_shift else None, exact_within=reach, is_sign_enough=True)
        landed, margin, clock = self._crossings.checked(x, moved, drift, state["clock"] - step, step, query)
        if model.is_parabolic:
            left = clock - self._least_time(state)
            margin = margin.apply("min", left) if model.survey.has_walls else left
        new: State = {
            **state,
            **dict(enumerate(landed)),
            "margin": state["margin"] + 1 if margin.value == math.inf else margin,
            "weight": weight * (potential * step).apply("exp"),
            "total": state["total"] + weight * ((source - self._income) * step) - control,
            "clock": clock,
        }
        if "control" in state:
            new["control"] = state["control"] - control
        if self._is_graded:
            new["root"] = (state["root"] * 2 ** (2.0**-level / 2)).apply("min", state["full"])
        return after_roulette(new, _LEAST_WEIGHT) if self._luck else new

    def _slowing(self, state: State, level: int) -> Node:
        """The factor on a step's root, near a hole. Paths then keep their own times, so the last step is cut to fit."""
        assert self._pace
        longest = self._pace.longest_root(self.point(state), self.model.time(state["clock"])) * 2 ** (-level / 2)
        factor = (longest / state["full"]).apply("min", 1)
        return factor.apply("min", state["clock"].apply("sqrt") / state["root"]) if self.model.is_parabolic else factor

    def _least_time(self, state: State) -> Node:
        """With less than this to go, a walk has reached the initial time."""
        return state["root"] * state["root"] * (1e-9 if self._pace else 0.5)

    def end(self, state: State, level: int) -> Ending:
        model, graph, x, step = self.model, self.graph, self.point(state), state["root"] * state["root"]
        clock, initial = state["clock"], model.conditions.initial
        # The wall was met at some time within about half a step.
        time = model.time(clock + (graph.draw() - 0.5) * step) if self._varies_in_time() else model.time(clock)
        value = model.boundary_value(x, time)
        if initial:
            is_inside = graph.zero.apply("less", model.depth(x, graph.constant(model.conditions.time), Query()))
            is_over = clock.apply("less", self._least_time(state)) if model.survey.has_walls else graph.one
            value = (is_over * is_inside).apply("select", model.at([initial.value], x)[0], value)
        total = state["total"] - self._income * clock + state["weight"].apply("select", state["weight"] * value, 0)
        return Ending(total, graph.zero.apply("less", state["margin"]), state.get("control"))

    def _varies_in_time(self) -> bool:
        boundary, t = self.model.conditions.boundary, self.model.space.t
        return bool(boundary and dependents([boundary.value], lambda node: node is t))

    def growth(self, level: int) -> float:
        return 2.0**level

    def most_steps(self, level: int) -> int:
        if self.model.is_parabolic:
            return 2 * limits.STEPS
        return min(_MOST_STEPS[self.model.survey.is_bounded] * 2**level, limits.STEPS)

    def splitting(self, level: int) -> int:
        """What is left of a path is about sqrt(h) of it, so this many copies cost no more than the path did."""
        return round(2 ** (level / 2 + 0.5)) if self.model.survey.has_walls else 1

    def describe(self, level: int) -> dict[str, Any]:
        return {"step": float(self._full.max(initial=0)) * 2.0**-level}
