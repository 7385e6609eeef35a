"""The main loop: a pilot, refinement, the fit, and then the levels, each the control variate of the next."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from rmcserve._estimation import stopping
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, Means, Report, Stage, Strategy, Termination
from rmcserve._estimation.student import critical_value
from rmcserve._geometry.triangulation import TooThinError
from rmcserve._graph.derivatives import first_jump
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde import score_bounds
from rmcserve._methods.pde.decomposition.fitting import FIT_STEP, NodalConstants, fitted, with_sensitivities
from rmcserve._methods.pde.decomposition.gradient_table import GradientTable
from rmcserve._methods.pde.decomposition.levels import LevelSimulation, unseen
from rmcserve._methods.pde.decomposition.nodes import BLOCK, InterfaceNodes, NodalBatch
from rmcserve._methods.pde.decomposition.propagation import ErrorPropagation, NodalValues
from rmcserve._methods.pde.decomposition.schedule import PddLevel, planned, scheduled
from rmcserve._methods.pde.decomposition.step_bias import StepBias
from rmcserve._methods.pde.decomposition.subdomains import FieldErrors, SubdomainSolver, UncutError
from rmcserve._methods.pde.options import PdeOptions
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

_NODAL_SHARE, _OTHER_SHARE = 0.7, 0.15
"""Of the tolerance: for the nodes, and for each of the interpolation and the elements."""
_ATTEMPTS = 4
_TINY = 1e-100
"""The size of a field that is 0."""
_FIRST_ROOM, _FAR = 1e-2, 30
"""A tolerance this far below this share of the field is approached in stages, so that a budget leaves an answer."""


class UnfitError(SolveError):
    """This domain cannot be decomposed, or not to this tolerance, or not at this cost."""


class PddSolver:
    def __init__(
        self,
        problem: Problem,
        model: PdeModel,
        query_points: QueryPoints,
        estimand_map: EstimandMap,
        options: PdeOptions,
        streams: Iterator[int],
    ) -> None:
        self._problem, self._model, self._query_points, self._estimand_map = problem, model, query_points, estimand_map
        self._options, self._streams, self._q = options, streams, critical_value(problem.confidence)
        self._is_fixed = bool(problem.samples or options.nodal_tolerance)
        self._best = math.inf

    def solve(self, details: dict[str, Any], rival: float = math.inf) -> Strategy:
        """With the cost of a `rival`, in additions, `UnfitError` is raised before the long work if that is dearer, or
        if the mesh cannot reach the tolerance."""
        self._details, self._rival, self._layout = details, rival, self._laid_out()
        nodes = InterfaceNodes(self._model, self._layout.skeleton.nodes, self._streams)
        pilot = NodalBatch(nodes, nodes.coarsest / 2)
        rough = yield from pilot.draw(BLOCK)
        self._work, self._deviation = pilot.work, math.sqrt(rough.variance.mean())
        nodal, others = (
            NodalValues(rough.mean, rough.error, StepBias(*np.zeros((3, len(nodes)))), rough.counts),
            np.zeros(len(self._query_points)),
        )
        yield from self._connect()
        means, caution = (yield from self._means(nodal, others)), 1.0
        interim, attempts = 0.0 if self._is_fixed else _FIRST_ROOM * float(np.ptp(self._field)), 0
        while attempts < _ATTEMPTS:
            room = self._room(means, nodal) * caution
            is_interim, goal = _FAR * room.min() < interim, self._nodal_tolerance(room)
            room, interim = (np.maximum(room, interim), interim / 10) if is_interim else (room, 0.0)
            smooth, errors = yield from self._layout.refine(nodal.mean, _OTHER_SHARE * room)
            excess = float(np.max((errors.elements + errors.interpolation) / room))
            if math.isfinite(rival) and excess > 1 - _NODAL_SHARE / 2:
                raise UnfitError
            yield from self._connect()
            # Nodes need not be much better than a mesh that has reached its limit.
            nodal = yield from self._levels(smooth, errors, self._nodal_tolerance(room * max(excess, 1)), goal)
            errors = yield from self._layout.errors(nodal.mean)
            nodal = replace(nodal, doubts=[*nodal.doubts, *self._cross_check(nodal, errors)])
            means = yield from self._means(nodal, errors.elements + errors.interpolation)
            yield Report(budget := self._propagation.budget(means, nodal))
            self._note_layout(errors)
            if any(diagnostic.is_severe for diagnostic in budget.doubts) or self._problem.samples:
                return Termination("finished")
            allowed = self._tolerance(budget)
            if stopping.shortfall(budget, allowed) <= 1:
                return stopping.settled(budget, allowed, self._estimand_map)
            if excess > 1 or self._is_fixed:
                break
            caution, attempts = (caution, attempts) if is_interim else (0.7 * caution, attempts + 1)
        return Termination("out_of_budget", [self._shortfall(excess > 1)])

    def _laid_out(self) -> SubdomainSolver:
        try:
            return SubdomainSolver(self._model, self._query_points.locations.x.T, self._options.subdomains)
        except TooThinError:
            cause = "has a cusp or a long narrow gap, and cannot be meshed; use spheres or gobet_menozzi"
        except UncutError:
            cause = "falls into pieces that no cut meets, which leaves no node; ask for more subdomains"
        raise UnfitError(f"this domain {cause}")

    def _shortfall(self, is_limited: bool) -> ResultWarning:
        if self._is_fixed and not is_limited:
            return ResultWarning("nodes_too_rough", "your nodal_tolerance is too large for the tolerance; leave it out")
        message = "the errors of the elements and the interpolation pass the tolerance at the finest mesh allowed"
        return ResultWarning("mesh_limit", f"{message}; for a few points, spheres or gobet_menozzi can go further")

    def _connect(self) -> Stage[None]:
        responses = yield from self._layout.responses()
        self._propagation = ErrorPropagation(
            self._query_points, self._estimand_map, self._problem.confidence, responses
        )

    def _means(self, nodal: NodalValues, others: Array) -> Stage[Means]:
        self._field = yield from self._layout.field(nodal.mean)
        self._size = float(np.abs(self._field).max())
        return self._propagation.means(nodal, self._layout.reader @ self._field, others, self._size or _TINY)

    def _tolerance(self, budget: ErrorBudget) -> Array:
        """With none given, three digits of the field's largest value."""
        if self._is_fixed and not (self._problem.atol or self._problem.rtol):
            return np.full(len(budget.mean), math.inf)
        return stopping.tolerance(self._problem, budget, small=1.0)

    def _room(self, means: Means, nodal: NodalValues) -> Array:
        """At each point. A value that may still be 0 is taken to be as large as its error."""
        if self._is_fixed and not (self._problem.atol or self._problem.rtol):
            whole = self._fixed_tolerance() * self._spread() / 2 / _NODAL_SHARE
            return np.full(len(self._query_points), whole + 1e-9 * self._size)
        budget = self._propagation.budget(means, nodal)
        hopeful = replace(budget, mean=np.maximum(np.abs(budget.mean), 2.1 * budget.half_width))
        room = self._propagation.room_of_points(self._tolerance(hopeful), means)
        return np.asarray(room.clip(1e-9 * self._size + 1e-6 * _TINY, 1 / _TINY))

    def _fixed_tolerance(self) -> float:
        return self._options.nodal_tolerance or 2 * self._q * self._deviation / math.sqrt(self._problem.samples or 1)

    def _spread(self) -> float:
        """gamma (1 + z/q): the largest error of the field, over half the nodal tolerance. All nodes are within z
        standard errors at once. With a positive potential, the subdomains add to the interpolant's overshoot gamma."""
        skeleton = self._layout.skeleton
        z = NormalDist().inv_cdf((1 + self._problem.confidence ** (1 / len(skeleton.nodes))) / 2)
        return max(skeleton.overshoot, float(self._propagation.gains.max())) * (1 + z / self._q)

    def _nodal_tolerance(self, room: Array) -> float:
        if self._is_fixed:
            return max(self._fixed_tolerance(), 1e-12 * self._size, _TINY)
        if self._problem.rtol:
            # A small value next to a wall hardly feels the nodes.
            room = room * np.maximum(self._layout.skeleton.overshoot / np.maximum(self._propagation.gains, 1e-9) / 2, 1)
        return 2 * _NODAL_SHARE * float(room.min()) / self._spread()

    def _weak_order(self) -> float:
        equation, domain = self._model.equation, self._model.domain
        if any(first_jump(node, set(domain.x)) for node in equation.nodes[:-2]):
            return 0.5
        return 2 / 3 if len(self._layout.partition.reentrant) else 1.0

    def _fit(
        self, nodes: InterfaceNodes, smooth: Array, target: float, table: GradientTable | None
    ) -> Stage[NodalConstants]:
        if table is None:
            return (yield from fitted(nodes, self._q, self._weak_order(), target, None))
        near_exact = table.control((yield from self._layout.field(smooth)))
        constants = yield from fitted(nodes, self._q, self._weak_order(), target, near_exact)
        misses = np.sign(constants.beta.shown) + np.random.default_rng(0).standard_normal(len(nodes)) / self._q
        error = yield from self._layout.field(misses, has_data=False)
        propagation = table.control((yield from self._layout.smoothed(error, has_data=False)))
        return (yield from with_sensitivities(constants, nodes, near_exact, propagation))

    def _levels(self, smooth: Array, errors: FieldErrors, target: float, goal: float) -> Stage[NodalValues]:
        """`smooth` holds nodal values from the refinement, which serve only the fit. `goal` is the last stage's
        `target`."""
        model, layout, options = self._model, self._layout, self._options
        nodes = InterfaceNodes(model, layout.skeleton.nodes, self._streams)
        table = GradientTable(model, layout.mesh, options.order) if options.method == "iterpdd" else None
        constants = yield from self._fit(nodes, smooth, target, table)
        levels = scheduled(constants, target) if table else [planned(constants, target, None, is_last=True)]
        self._work += constants.work
        whole = scheduled(constants, goal) if math.isfinite(self._rival) else []
        if sum(level.cost for level in whole) * nodes.step_cost > self._rival:
            raise UnfitError
        self._note_layout(errors)
        self._note_schedule(constants, levels)

        def report(nodal: NodalValues) -> Stage[None]:
            means = yield from self._means(nodal, errors.elements + errors.interpolation)
            budget = self._propagation.budget(means, nodal)
            if (width := float(budget.half_width.max())) < self._best or nodal.doubts:
                self._best = width
                yield Report(budget)

        extent = score_bounds.score_range(model, 2 * float(constants.rough.time.max()))
        rough = constants.rough
        nodal = NodalValues(
            rough.mean, rough.error + unseen(model, self._q, extent) / rough.counts, constants.rough_bias, rough.counts
        )
        if not math.isfinite(extent):
            # Without bounds on the scores, the fit means nothing until walks at its step have a variance.
            level = planned(constants, constants.rough_tolerance, None, is_last=True)
            nodal = yield from (trial := LevelSimulation(nodes, constants, level, None, extent, self._size)).run(
                None, report
            )
            self._work += trial.work
            if any(diagnostic.is_severe for diagnostic in nodal.doubts):
                return nodal
        for at, level in enumerate(levels):
            yield from report(nodal)
            control = table.control((yield from layout.smoothed(self._field))) if table and level.has_control else None
            simulation = LevelSimulation(nodes, constants, level, control, extent, self._size)
            nodal = yield from simulation.run(self._problem.samples if level.is_last else None, report)
            self._work += simulation.work
            self._note_level(at + 1, constants, simulation)
            if simulation.is_hopeless:
                break
        return nodal

    def _cross_check(self, nodal: NodalValues, errors: FieldErrors) -> Iterator[Diagnostic]:
        """A band's solve does not use its own nodes, so the two halves of the method check each other."""
        skeleton = self._layout.skeleton
        gaps = np.abs(self._layout.values(errors.smoothed, skeleton.nodes) - nodal.mean)
        others = max(np.quantile(errors.by_triangle, 0.99), *(misses.max() for misses in errors.by_gap))
        allowed = (1 + skeleton.overshoot) * (4 * nodal.error + nodal.bias.bound).max() + 4 * others + 1e-9 * self._size
        if gaps.max() > allowed:
            place = self._model.space.describe(skeleton.nodes[gaps.argmax()], 0)
            message = f"walks and finite elements differ by {gaps.max():.2g} at {place}, so one misses a narrow feature"
            yield Diagnostic("cross_check", message, math.inf, is_severe=True)

    def _note_layout(self, errors: FieldErrors) -> None:
        layout = self._layout
        self._details |= {
            "variables": [symbol.label for symbol in self._model.space.x],
            "subdomains": len(layout.partition.cells),
            "interfaces": [line.points(line.knots[[0, -1]]).tolist() for line in layout.skeleton.interfaces],
            "nodes": layout.skeleton.nodes.tolist(),
            "triangles": len(layout.mesh),
            "overshoot": layout.skeleton.overshoot,
            "interpolation_error": float(errors.interpolation.max()),
            "element_error": float(errors.elements.max()),
        }

    def _note_schedule(self, constants: NodalConstants, levels: list[PddLevel]) -> None:
        """A speed-up is the cost of plain PDD at a level's tolerance, over that of everything up to that level."""
        total, steps = self._work, FIT_STEP * constants.coarsest
        fit = {
            "role": "fit",
            "tolerance": constants.rough_tolerance,
            "step": float(steps.max()),
            "weighted_steps": total,
        }
        schedule = [fit]
        for level in levels:
            total += level.cost
            predicted = {
                "predicted_variance_reduction": _reduction(
                    constants, level.tolerance, constants.rough.variance, level.variance
                ),
                "predicted_speed_up": (self._work + planned(constants, level.tolerance, None, level.is_last).cost)
                / total,
            }
            role = "controlled" if level.has_control else "plain"
            schedule.append({"role": role, "tolerance": level.tolerance, **predicted})
        self._details |= {"nodal_tolerance": levels[-1].tolerance, "kappa": constants.kappa, "schedule": schedule}

    def _note_level(self, at: int, constants: NodalConstants, simulation: LevelSimulation) -> None:
        schedule, scores = self._details["schedule"], simulation.scores
        tolerance, measured = (
            schedule[at]["tolerance"],
            replace(constants, rough=replace(scores, variance=scores.plain_variance)),
        )
        plain = planned(measured, tolerance, None, at == len(schedule) - 1).cost
        schedule[at] |= {
            "step": float(simulation.steps.max()),
            "walks": int(scores.counts.sum()),
            "weighted_steps": simulation.work,
            "variance_reduction": _reduction(constants, tolerance, scores.plain_variance, scores.variance),
            "speed_up": (schedule[0]["weighted_steps"] + plain) / self._work,
        }
        self._details |= {"weighted_steps": self._work, "mean_exit_time": float(scores.time.mean())}


def _reduction(constants: NodalConstants, tolerance: float, before: Array, after: Array) -> float:
    """Nodes count by the cost of their walks."""
    return (constants.cost(tolerance, before) + 1e-300) / (constants.cost(tolerance, after) + 1e-300)
