"""Solves at points: a pilot sizes the walks, and a ladder of levels brings error and bias within the tolerance."""

import math
import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.ladder import Family, Ladder, Mode, Role
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, Sampler, SampleRequest, Stage, Strategy, Summary
from rmcserve._estimation.terms import LevelStats
from rmcserve._geometry.shapes import Ball
from rmcserve._methods.pde import score_bounds
from rmcserve._methods.pde.gobet_menozzi import GobetMenozzi
from rmcserve._methods.pde.lattice import LatticeWalk
from rmcserve._methods.pde.options import PdeOptions
from rmcserve._methods.pde.spheres import RETURN_CHANCE, WalkOnSpheres
from rmcserve._methods.pde.walk import PdeWalk
from rmcserve._models.pde.equation import signs
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem.errors import SolveError, counted
from rmcserve._problem.keys import Problem
from rmcserve._processes import stopped
from rmcserve._processes.stopped import CAPPED, ESCAPED, TIMES
from rmcserve._result.result import ResultWarning

_PILOT_WALKS, _SCOUTS = 512, 16


def method_for(model: PdeModel, query_points: QueryPoints, options: PdeOptions, scale: float) -> PdeWalk:
    if options.method == "spheres":
        return WalkOnSpheres(model, query_points, options.shell, scale)
    if options.method == "lattice":
        return LatticeWalk(model, query_points, options.step)
    return GobetMenozzi(model, query_points, options.step, options.has_shift, options.control)


def explain_failure(model: PdeModel) -> str:
    """Looks further and further from the points asked for."""
    domain, space = model.domain, model.space
    for scale in np.geomspace(1e-3, 1e3, 13) * (domain.size or 1):
        cloud = domain.scattered(domain.interior[:64], scale, 32)
        inside = cloud[domain.distances(cloud) > 0]
        for _, message in model.faults(inside, domain.closest_points(cloud) if domain.has_walls else cloud[:0]):
            return f"{message}, where walks may go"
        if (is_negative := signs(model.equation, domain, inside)[0]).any():
            place = space.describe(inside.x[:, is_negative.argmax()].tolist(), inside.t[is_negative.argmax()])
            return f"the diffusion is negative at {place}, so the equation is not elliptic there; give a domain"
    return "a walk overflowed or met an undefined value; the solution may not exist"


class PointSolver:
    def __init__(
        self,
        problem: Problem,
        model: PdeModel,
        query_points: QueryPoints,
        estimand_map: EstimandMap,
        options: PdeOptions,
        scale: float,
    ) -> None:
        """`scale` is that of a source in an unbounded domain."""
        self._problem, self._model, self._query_points, self._estimand_map = problem, model, query_points, estimand_map
        self._options, self._scale, self._streams = options, scale, count()
        self.method = method_for(model, query_points, options, scale)
        self.is_exact = not len(query_points) or self.method.is_exact
        self._is_stuck = False
        """Whether so many walks are capped that their bias is not worth measuring."""
        self._has_levels = options.method == "gobet_menozzi" and options.has_levels and not options.step
        self._steps, self._extent, self._details = 16.0, np.zeros(estimand_map.outputs), dict[str, Any]()
        self._walks = 0.0
        """About as many as the tolerance will take."""

    def cost(self, pilot: Summary) -> float:
        """Of reaching the tolerance, roughly, in additions."""
        samples = np.clip((4 / self._relative_tolerance(pilot)) ** 2, 4 * LEAST_SAMPLES, 1e30)
        count = len(self._query_points)
        each = stopped.WalkTapes(self.method, [0]).cost(pilot.steps / pilot.count / count) * count
        return float(samples * each * self.method.cost_factor)

    def solve(self, details: dict[str, Any], pilot: Summary) -> Strategy:
        model, query_points, options, outputs = (
            self._model,
            self._query_points,
            self._options,
            self._estimand_map.outputs,
        )
        self._details = details
        self._steps = pilot.steps / pilot.count / max(len(query_points), 1)
        extent = score_bounds.score_range(model, (yield from self._longest_time(pilot))) if len(query_points) else 0.0
        self._walks = self._relative_tolerance(pilot) ** -2
        mode: Mode = "multi" if self._has_levels else "single"
        self.method = self.method.tuned(self._relative_tolerance(pilot))
        self._extent = query_points.by_output(np.maximum(self.method.gains, 1e-300) * extent)
        self._is_stuck = bool(pilot.mean[outputs + CAPPED] * pilot.count > 2)
        if self.is_exact or self._is_stuck:
            mode = "exact"
        elif options.step or options.shell:
            mode = "fixed"
        termination = yield from Ladder(
            self._problem, self._estimand_map, self._family(mode, len(pilot.mean)), details
        ).run()
        return replace(termination, warnings=[*termination.warnings, *self._warnings(termination.status)])

    def pilot(self) -> Stage[Summary]:
        return (yield from self._pilot(self.method))

    def _pilot(self, method: PdeWalk) -> Stage[Summary]:
        samples = max(_PILOT_WALKS // max(len(method.query_points), 1), 32)
        sampler = stopped.sampler(method, [0], next(self._streams), 16.0, most_lanes=256)[0]
        summary = yield SampleRequest(sampler, samples)
        if not np.isfinite(summary.mean).all():
            raise SolveError(explain_failure(self._model))
        return summary

    def _longest_time(self, pilot: Summary) -> Stage[float]:
        """A drift can trap walks in a place that those from the launches rarely reach, so scouts start all over."""
        model, domain = self._model, self._model.domain
        longest = float(pilot.mean[self._estimand_map.outputs + TIMES :].max())
        if model.is_parabolic:
            longest = float(self._query_points.horizons.max())
        if math.isinf(domain.inradius):
            potential = model.equation.potential.value or 0
            return longest if model.is_parabolic else -1 / potential if potential < 0 else math.inf
        (traces,) = domain.values([model.equation.trace], domain.interior)
        if not model.equation.has_drift and traces.min() > 0.25 * traces.max():
            # The times to leave a slab as deep as the domain, and a ball around it.
            outradius = domain.inradius if isinstance(domain.shape, Ball) else domain.size / 2
            square = min(len(domain.x) * domain.inradius**2, outradius**2 if domain.is_bounded else math.inf)
            across = square / float(traces.min())
            return min(longest, across) if model.is_parabolic else max(longest, across)
        if model.is_parabolic or model.equation.source.value == 0:
            return longest or 1.0
        scouts = QueryPoints.at(model, domain.interior[:: -(-len(domain.interior) // _SCOUTS)])
        summary = yield from self._pilot(GobetMenozzi(model, scouts))
        return max(longest, float(summary.mean[len(scouts) + TIMES :].max()))

    def _relative_tolerance(self, pilot: Summary) -> float:
        """The least, in deviations of one sample."""
        problem, outputs = self._problem, self._estimand_map.outputs
        mean, deviation = np.abs(pilot.mean[:outputs]), pilot.deviation[:outputs]
        allowed = np.maximum(problem.atol or 0, (problem.rtol or 0) * mean)
        if problem.samples or not (problem.atol or problem.rtol):
            allowed = (
                deviation / math.sqrt(problem.samples) if problem.samples else 1e-3 * np.maximum(mean, deviation / 10)
            )
        return max(float(np.nan_to_num(allowed / deviation, nan=1.0).min(initial=1.0)), 1e-12)

    def _sampler(self, role: Role, level: int) -> tuple[Sampler, bool]:
        levels = [level, level - 1] if role == "correction" else [level]
        lanes = 1024 if role == "correction" or self._steps * self.method.growth(level) > 200 else 4096
        if role == "base" or self._has_levels:
            # Each correction needs about half the walks of the one before.
            lanes = stopped.batch_for(self._walks / (2**level if role == "correction" else 1), lanes)
        # Euler's first steps are too short to matter much.
        is_even = (
            self._options.points == "sobol"
            if self._options.points
            else self.method.is_exact or self.method.prefers_sobol
        )
        return stopped.sampler(
            self.method, levels, next(self._streams), self._steps, self._estimand_map.pairs, lanes, is_even
        )

    def _family(self, mode: Mode, outputs: int) -> Family:
        method = self.method
        extent = np.concatenate([self._extent, np.full(outputs - len(self._extent), math.inf)])
        lost = RETURN_CHANCE if method.can_escape else 0.0
        has_growth = self._model.equation.potential.value != 0 and not np.isfinite(self._extent).all()
        return Family(
            mode=mode,
            sampler=self._sampler,
            has_control=False,
            highest_level=method.highest_level,
            least_order=method.least_order,
            relative_rounding=lambda level: lost + sys.float_info.epsilon * (16 + self._steps * method.growth(level)),
            is_constant=(extent == 0) | method.may_be_constant,
            jumps=np.isfinite(extent),
            extent=extent,
            explain_failure=lambda: explain_failure(self._model),
            describe=method.describe,
            advice="a positive potential may be too near the lowest eigenvalue of the domain, or past it"
            if has_growth
            else "the data may have a pole, or grow too fast",
            parting=method.decoupling_probability,
            bias_share=method.bias_share,
            review=self._review,
        )

    def _review(self, terms: Mapping[Hashable, LevelStats], budget: ErrorBudget) -> Iterator[Diagnostic]:
        outputs, base, details = self._estimand_map.outputs, terms["base"], self._details
        capped = [term.summary.mean[outputs + CAPPED] for term in terms.values()]
        details["walks"] = base.count * len(self._query_points)
        details["capped_walks"] = math.ceil(
            sum(share * term.count for share, term in zip(capped, terms.values(), strict=True)) - 1e-6
        )
        details["escaped_walks"] = round(base.summary.mean[outputs + ESCAPED] * base.count)
        if self.method.is_timed and len(self._query_points):
            times = np.sum([term.summary.mean[outputs + TIMES :] for term in terms.values()], axis=0)
            details["mean_exit_time"] = float(times.mean()) if self.method.has_finite_time else None
        # A capped walk takes the nearest wall's value, though it may be bound for infinity and worth 0.
        stake = self._extent.max() + np.abs(base.summary.mean[:outputs]).max()
        if self._is_stuck or (max(capped) and max(capped) * stake > 0.1 * budget.half_width.min()):
            yield Diagnostic("capped_walks", self._capped(), math.inf, is_severe=True)

    def _capped(self) -> str:
        cause = "a drift may trap them" if self._model.domain.is_bounded else "bound the domain"
        capped = counted(self._details["capped_walks"], "walk")
        return f"{capped} had not reached the boundary at the limit on steps; {cause}"

    def _warnings(self, status: str) -> Iterator[ResultWarning]:
        if self._details.get("capped_walks") and status != "unreliable":
            yield ResultWarning("capped_walks", f"{self._capped()}. They are too few to move the result")
        if escaped := self._details.get("escaped_walks"):
            message = (
                f"{escaped:,} of {self._details['walks']:,} walks went to infinity, where the solution is taken as 0"
            )
            yield ResultWarning("escaped_walks", message)
