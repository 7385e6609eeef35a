"""A run in stages: a pilot, refinement, the fit, and then the levels, each the control variate of the next."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from rmcserve._estimation import coverage, stopping
from rmcserve._estimation.budget import unseen_error
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.intervals import Diagnostic, ErrorBudget
from rmcserve._estimation.protocol import Stage, Strategy, Termination
from rmcserve._estimation.student import critical_value
from rmcserve._geometry.outline import point_set
from rmcserve._graph.evaluation import Array
from rmcserve._methods.options import Options
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.decomposition.fitting import FIT_STEP, NodalConstants, fitted, with_sensitivities
from rmcserve._methods.pde.decomposition.gradient_table import GradientTable
from rmcserve._methods.pde.decomposition.levels import NodalEstimator, unseen_height
from rmcserve._methods.pde.decomposition.nodes import BLOCK, InterfaceNodes, NodalBatch, NodalMoments
from rmcserve._methods.pde.decomposition.propagation import TINY, ErrorPropagation, FieldEstimate, NodalValues
from rmcserve._methods.pde.decomposition.schedule import PddLevel, planned, scheduled
from rmcserve._methods.pde.decomposition.step_bias import StepBias
from rmcserve._methods.pde.decomposition.subdomains import FieldErrors, SubdomainSolver, UnfitError
from rmcserve._methods.pde.score_bounds import score_range
from rmcserve._models.pde.model import PdeModel
from rmcserve._result.result import ResultWarning

_NODAL_SHARE, _OTHER_SHARE = 0.7, 0.15
"""These shares of the tolerance go to the nodes, and to each of the interpolation and the elements."""
_ATTEMPTS = 4
_FIRST_ROOM, _FAR = 1e-2, 30
"""A tolerance this far below this share of the field is approached in stages, so that a budget leaves an answer."""


class PddSolver:
    """One run. Given the cost of a `rival` in additions, it raises `UnfitError` before the long work if that is dearer,
    or if the mesh cannot reach the tolerance."""

    def __init__(self, context: Context, model: PdeModel, options: Options, rival: float = math.inf) -> None:
        self._context, self._problem, self._model, self._options = context, context.problem, model, options
        self._rival, self._q = rival, critical_value(self._problem.confidence)
        self._is_fixed = bool(self._problem.samples or options["nodal_tolerance"])
        self._has_tolerance = not self._is_fixed or bool(self._problem.atol or self._problem.rtol)
        self._subdomains = SubdomainSolver(model, options["subdomains"])

    def solve(self) -> Strategy:
        """Refine and sample in stages. A frozen run on the same outline borrows the last stage's layout and levels."""
        context, subdomains = self._context, self._subdomains
        name = "decomposition", subdomains.partition.outline.points.tobytes()
        layout, borrowed = context.tuning.get(name, (None, None)) if context.is_frozen else (None, None)
        if layout:
            subdomains.restore(layout)
        nodes = InterfaceNodes(context, self._model, subdomains.skeleton.nodes)
        rough = yield from (pilot := NodalBatch(nodes, nodes.coarsest / 2)).draw(BLOCK)
        self._work, self._deviation = pilot.work, math.sqrt(rough.variance.mean())
        nodal = NodalValues(rough.mean, rough.error, StepBias(*np.zeros((3, len(nodes)))), rough.counts)
        yield from self._connect()
        estimate, caution, attempts = (yield from self._propagation.estimate(nodal, None)), 1.0, 0
        interim = 0.0 if self._is_fixed or borrowed else _FIRST_ROOM * float(np.ptp(estimate.field))
        while attempts < _ATTEMPTS:
            room, size = self._room(estimate) * caution, estimate.size
            is_interim, goal = _FAR * room.min() < interim, self._nodal_tolerance(room, size)
            room, interim = (np.maximum(room, interim), interim / 10) if is_interim else (room, 0.0)
            # Even a borrowed mesh has to resolve the features that these values give the data.
            least = _OTHER_SHARE * float(room.min()) * (coverage.STEP_SLACK if borrowed else 1)
            context.is_retuned |= yield from subdomains.resolve(nodal.mean, least)
            smooth, errors = yield from subdomains.refine(nodal.mean, room * (math.inf if borrowed else _OTHER_SHARE))
            excess = 0.0 if borrowed else float(np.max((errors.elements + errors.interpolation) / room))
            if math.isfinite(self._rival) and excess > 1 - _NODAL_SHARE / 2:
                raise UnfitError
            yield from self._connect()
            # Nodes need not be much better than a mesh that has reached its limit.
            target = self._nodal_tolerance(room * max(excess, 1), size)
            nodal, levels = yield from self._levels(smooth, errors, target, goal, borrowed)
            context.tuning[name] = subdomains.layout, levels
            errors = yield from subdomains.errors(nodal.mean)
            nodal = nodal._replace(diagnostics=[*nodal.diagnostics, *self._cross_check(nodal, errors, size)])
            estimate = yield from self._propagation.estimate(nodal, errors)
            context.budget = budget = estimate.budget
            self._note_layout(errors)
            if budget.is_distrusted.any():
                return Termination("unreliable")
            if self._problem.samples:
                return Termination("finished")
            if stopping.shortfall(budget, allowed := self._tolerance(budget)) <= 1:
                return stopping.settled(budget, allowed, self._model.estimand_map)
            if borrowed:
                return Termination("finished")
            if excess > 1 or self._is_fixed:
                break
            caution, attempts = (caution, attempts) if is_interim else (0.7 * caution, attempts + 1)
        return Termination("out_of_budget", [self._shortfall(excess > 1)])

    def _shortfall(self, is_limited: bool) -> ResultWarning:
        if self._is_fixed and not is_limited:
            return ResultWarning("nodes_too_rough", "your nodal_tolerance is too large for the tolerance; leave it out")
        message = "the errors of the elements and the interpolation pass the tolerance at the finest mesh allowed"
        return ResultWarning("mesh_limit", f"{message}; for a few points, spheres or gobet_menozzi can go further")

    def _connect(self) -> Stage[None]:
        responses = yield from self._subdomains.responses()
        self._propagation = ErrorPropagation(self._context, self._model, self._subdomains, responses)

    def _tolerance(self, budget: ErrorBudget) -> Array:
        return stopping.tolerance(self._problem, budget) if self._has_tolerance else np.full(len(budget.mean), math.inf)

    def _room(self, estimate: FieldEstimate) -> Array:
        """Return the error allowed at each query point. A value that may still be 0 counts as large as its error."""
        budget, least = estimate.budget, 1e-9 * estimate.size
        if not self._has_tolerance:
            whole = self._fixed_tolerance() * self._spread() / 2 / _NODAL_SHARE
            return np.full(len(self._model.query_points), whole + least)
        hopeful = replace(budget, mean=np.maximum(np.abs(budget.mean), 2.1 * budget.half_width))
        room = self._propagation.room_of_points(self._tolerance(hopeful), estimate.means)
        return np.asarray(room.clip(least + 1e-6 * TINY, 1 / TINY))

    def _fixed_tolerance(self) -> float:
        given: float | None = self._options["nodal_tolerance"]
        return given or 2 * self._q * self._deviation / math.sqrt(self._problem.samples or 1)

    def _spread(self) -> float:
        """Return gamma (1 + z/q), the field's largest error over half the nodal tolerance. All nodes are within z
        standard errors at once. With a positive potential, the subdomains add to the interpolant's overshoot gamma."""
        skeleton = self._subdomains.skeleton
        z = NormalDist().inv_cdf((1 + self._problem.confidence ** (1 / len(skeleton.nodes))) / 2)
        return max(skeleton.overshoot, float(self._propagation.gains.max())) * (1 + z / self._q)

    def _nodal_tolerance(self, room: Array, size: float) -> float:
        if self._is_fixed:
            return max(self._fixed_tolerance(), 1e-12 * size, TINY)
        if self._problem.rtol:
            # A small value next to a wall hardly feels the nodes.
            overshoot, gains = self._subdomains.skeleton.overshoot, self._propagation.gains
            room = room * np.maximum(overshoot / np.maximum(gains, 1e-9) / 2, 1)
        return 2 * _NODAL_SHARE * float(room.min()) / self._spread()

    def _fit(
        self, nodes: InterfaceNodes, smooth: Array, target: float, table: GradientTable | None
    ) -> Stage[NodalConstants]:
        subdomains, has_jumps = self._subdomains, self._model.equation.has_jumps(self._model.domain.x)
        order = coverage.CORNER_ORDER if len(subdomains.partition.reentrant) else coverage.SMOOTH_ORDER
        near_exact = table.control((yield from subdomains.field(smooth))) if table else None
        constants = yield from fitted(nodes, self._q, coverage.ROUGH_ORDER if has_jumps else order, target, near_exact)
        if not (table and near_exact):
            return constants
        misses = np.sign(constants.beta.shown) + np.random.default_rng(0).standard_normal(len(nodes)) / self._q
        error = yield from subdomains.field(misses, has_data=False)
        propagation = table.control((yield from subdomains.smoothed(error, has_data=False)))
        return (yield from with_sensitivities(constants, nodes, near_exact, propagation))

    def _levels(
        self, smooth: Array, errors: FieldErrors, target: float, goal: float, borrowed: list[PddLevel] | None
    ) -> Stage[tuple[NodalValues, list[PddLevel]]]:
        """Bring the nodes to the `target` tolerance, which is the `goal` in the last stage. The `smooth` nodal values
        come from the refinement, and serve only the fit."""
        context, model, subdomains, options = self._context, self._model, self._subdomains, self._options
        nodes = InterfaceNodes(context, model, subdomains.skeleton.nodes)
        table = GradientTable(model, subdomains.mesh, options["control"] or 2) if options.method == "iterpdd" else None
        constants = yield from self._fit(nodes, smooth, target, table)
        levels = borrowed or (scheduled(constants, target) if table else [planned(constants, target, None, True)])
        if borrowed and any((level.steps > nodes.coarsest / 2).any() for level in levels):
            levels = [replace(level, steps=np.minimum(level.steps, nodes.coarsest / 2)) for level in levels]
        self._work += constants.work
        has_rival = math.isfinite(self._rival) and not borrowed
        if has_rival and sum(level.cost for level in scheduled(constants, goal)) * nodes.step_cost > self._rival:
            raise UnfitError
        self._note_layout(errors)
        schedule = _predicted(constants, levels, self._work)
        context.note(nodal_tolerance=levels[-1].tolerance, kappa=constants.kappa, schedule=schedule)

        rough, width = constants.rough, score_range(model, 2 * float(constants.rough.time.max()))
        height, has_moments = unseen_height(model, width), math.isfinite(width)

        def sampled(
            name: Any, level: PddLevel, control: MartingaleControl | None
        ) -> Stage[tuple[NodalValues, NodalMoments, float]]:
            # What varies by far less than the tolerance has no shape that matters. A control variate holds the narrow
            # features that the mesh has found.
            unseen = 0 if control else height
            bounds = PriorBounds(1e-6 * level.tolerance, unseen=unseen, has_moments=has_moments, is_pooled=True)
            problem = self._problem if level is levels[-1] else replace(self._problem, samples=None)
            estimator = NodalEstimator(problem, nodes, constants, level, control, bounds, self._propagation, errors)
            return estimator.run(context, name)

        error = np.hypot(rough.error, unseen_error(height, rough.counts, self._problem.confidence))
        nodal = NodalValues(rough.mean, error, constants.rough_bias, rough.counts)
        if not has_moments:
            # Without bounds on the scores, the fit means nothing until walks at its step have a variance.
            level = planned(constants, constants.rough_tolerance, None, is_last=True)
            level = context.kept(("trial", nodes.coarsest.tobytes(), levels[-1].tolerance), level)
            nodal, _, work = yield from sampled("trial", level, None)
            self._work += work
            if any(diagnostic.is_severe for diagnostic in nodal.diagnostics):
                return nodal, levels
        for at, level in enumerate(levels, 1):
            field = (yield from self._propagation.report(nodal, errors)).field
            control = table.control((yield from subdomains.smoothed(field))) if table and level.has_control else None
            nodal, moments, work = yield from sampled(("level", at), level, control)
            self._work += work
            schedule[at] |= _measured(constants, level, moments, schedule[0]["weighted_steps"], work, self._work)
            context.note(schedule=schedule, weighted_steps=self._work, mean_exit_time=float(moments.time.mean()))
            if any(math.isinf(diagnostic.samples) for diagnostic in nodal.diagnostics):
                break
        return nodal, levels

    def _cross_check(self, nodal: NodalValues, errors: FieldErrors, size: float) -> Iterator[Diagnostic]:
        """A band's solve does not use its own nodes, so the two halves of the method check each other."""
        skeleton, margin = self._subdomains.skeleton, coverage.BAND_CHECK_ERRORS
        gaps = np.abs(self._subdomains.values(errors.smoothed, skeleton.nodes) - nodal.mean)
        others = max(np.quantile(errors.by_triangle, 0.99), *(misses.max() for misses in errors.by_gap))
        of_nodes = (1 + skeleton.overshoot) * (margin * nodal.error + nodal.bias.bound).max()
        if gaps.max() > of_nodes + margin * others + 1e-9 * size:
            place = self._model.space.describe(point_set(skeleton.nodes), gaps.argmax())
            message = f"walks and finite elements differ by {gaps.max():.2g} at {place}, so one misses a narrow feature"
            yield Diagnostic("cross_check", message, math.inf, is_severe=True)

    def _note_layout(self, errors: FieldErrors) -> None:
        subdomains, skeleton = self._subdomains, self._subdomains.skeleton
        self._context.note(
            subdomains=len(subdomains.partition.cells),
            interfaces=[line.points(line.knots[[0, -1]]).tolist() for line in skeleton.interfaces],
            nodes=skeleton.nodes.tolist(),
            triangles=len(subdomains.mesh),
            overshoot=skeleton.overshoot,
            interpolation_error=float(errors.interpolation.max()),
            element_error=float(errors.elements.max()),
        )


def _predicted(constants: NodalConstants, levels: list[PddLevel], work: float) -> list[dict[str, Any]]:
    """Describe the fit and the levels. A speed-up is the cost of plain PDD at a level's tolerance, over that of
    everything up to that level."""
    step, total = float(FIT_STEP * constants.coarsest.max()), work
    rows: list[dict[str, Any]] = [
        {"role": "fit", "tolerance": constants.rough_tolerance, "step": step, "weighted_steps": work}
    ]
    for level in levels:
        total += level.cost
        reduction = _reduction(constants, level.tolerance, constants.rough.variance, level.variance)
        speed_up = (work + planned(constants, level.tolerance, None, level.is_last).cost) / total
        rows.append({"role": "controlled" if level.has_control else "plain", "tolerance": level.tolerance})
        rows[-1] |= {"predicted_variance_reduction": reduction, "predicted_speed_up": speed_up}
    return rows


def _measured(
    constants: NodalConstants, level: PddLevel, moments: NodalMoments, fit: float, work: float, total: float
) -> dict[str, Any]:
    """Describe a level that has run, given the weighted steps of the `fit`, its own, and the `total` so far."""
    plain = replace(constants, rough=replace(moments, variance=moments.plain_variance))
    return {
        "step": float(level.steps.max()),
        "walks": int(moments.counts.sum()),
        "weighted_steps": work,
        "variance_reduction": _reduction(constants, level.tolerance, moments.plain_variance, moments.variance),
        "speed_up": (fit + planned(plain, level.tolerance, None, level.is_last).cost) / total,
    }


def _reduction(constants: NodalConstants, tolerance: float, before: Array, after: Array) -> float:
    """Return the factor by which the variance fell. Nodes count by the cost of their walks."""
    return (constants.cost(tolerance, before) + 1e-300) / (constants.cost(tolerance, after) + 1e-300)
