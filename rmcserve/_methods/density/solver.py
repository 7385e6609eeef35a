"""Form (b) of the direct formula where it holds, else form (a) with its remainder, else the shifted kernel."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, count
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.ladder import Family, Mode
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, MethodChanged, Stage, Strategy
from rmcserve._estimation.terms import LevelStats
from rmcserve._methods import path_sampling
from rmcserve._methods.density.fading import fade_if_sensitive
from rmcserve._methods.density.gaps import Gaps
from rmcserve._methods.density.laws import Laws
from rmcserve._methods.density.pilots import Pilots, upper_tail_index
from rmcserve._methods.density.plans import Plan, Planner, Route
from rmcserve._models import reading
from rmcserve._models.means import Payoff
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem, number
from rmcserve._processes.program import PathProgram

_LIGHT_TAIL, _HEAVY_TAIL = 2.4, 1.6
"""Indices of what cancels in the weights. Below the first, form (b) is slow; below the second, it may be wrong."""
_SHAPES, _PATIENCE = ("heavy_tail", "skewed"), 2**20
_LEAST_REGULAR_SHARE = 1e-3
_STREAMS = 2**10


class Solver:
    def __init__(self, problem: Problem, estimand_map: EstimandMap, laws: Laws, choices: path_sampling.Choices) -> None:
        self._problem, self._estimand_map, self._laws, self._choices = problem, estimand_map, laws, choices
        self._name, options = problem.method.name, problem.method.options
        self._epsilon = (
            number(options["epsilon"], "method.epsilon", "a number above 0", 0) if "epsilon" in options else None
        )
        form, obstacle = reading.option(problem.method, "form", ("a", "b")), laws.obstacle()
        if choices.has_control:
            raise ProblemError("this control variate does not go with densities", field="method.control")
        if self._name == "direct" and obstacle:
            raise obstacle[0].error(f"the direct formula {obstacle[1]}; use shifted_kernel")
        if form == "b" and self._epsilon:
            raise ProblemError("form b has no epsilon", field="method.epsilon")
        self._routes: list[Route] = ["b", "a"] if self._name == "direct" else ["b", "a", "kernel"]
        if self._name == "shifted_kernel" or obstacle:
            self._routes = ["kernel"]
        elif form or self._epsilon:
            self._routes = ["b" if form == "b" else "a"]
        self.method, self.is_unbiased = self._switch(self._routes[0]).method, self._switch(self._routes[0]).unbiased
        self.reading = [f"the direct formula {obstacle[1]}: {obstacle[0]}"] if obstacle else []
        self._pilots = Pilots(laws)
        self._gaps = Gaps(estimand_map, self._pilots, choices.counts_negative_roots)
        self._planner = Planner(self._pilots, self._gaps, self._epsilon)
        self._firsts = count(0, _STREAMS)

    def _switch(self, route: Route) -> MethodChanged:
        """A named scheme keeps its name, and `details` gives the estimator."""
        laws, ours = self._laws, "shifted_kernel" if route == "kernel" else "direct"
        if not laws.deltas:
            ours = "mlmc" if laws.process.has_bias else self._choices.notes.get("scheme", "plain")
        is_exact = route == "b" and not (laws.process.has_bias or laws.may_lose_mass)
        is_exact &= not any(bumps for rest in laws.rests for bumps in rest)
        return MethodChanged(
            ours if self._name == "auto" else self._name, is_exact and self._estimand_map.is_unbiased_with_replicates
        )

    def solve(self, details: dict[str, Any]) -> Strategy:
        try:
            return (yield from self._solve(details))
        except ProblemError as error:
            # Payoffs are put together after the pilots, and only then meet the last checks.
            raise SolveError(str(error)) from error

    def _solve(self, details: dict[str, Any]) -> Strategy:
        laws = self._laws
        if laws.deltas:
            yield from self._pilots.settle_level()
            yield from fade_if_sensitive(self._pilots)
            yield from self._gaps.find_atoms(details)
        if laws.deltas:
            yield from self._pilots.decorrelate()
            yield from self._pilots.measure_factors()
            yield from self._pilots.measure_edges()
            yield from self._narrow_routes()
        else:
            self._routes = ["b"]
        for route in self._routes:
            yield self._switch(route)
            for key in ("form", "regulariser", "levels", "importance_sampled"):
                details.pop(key, None)
            plan, self._has_failed = (yield from self._planner.planned(route)), False
            termination = yield from self._run(plan, details)
            if not self._has_failed:
                break
        return termination

    def _narrow_routes(self) -> Stage[None]:
        laws, pilots = self._laws, self._pilots
        if self._routes[0] == "b" and len(self._routes) > 1:
            index = yield from pilots.tail_index(self._planner.cancelled())
            self._routes = self._routes[index < _LIGHT_TAIL :]
        if self._name != "direct" and self._routes != ["kernel"] and laws.irregular.switch:
            quantities = laws.quantities
            regular = (yield from pilots.drawn([laws.regular.gamma(own, own) for own in quantities])).mean
            if (regular < [_LEAST_REGULAR_SHARE * pilots.scales[own].gamma for own in quantities]).any():
                self._routes = ["kernel"]

    def _mode(self, route: Route, has_bias: bool) -> Mode:
        has_steps, step = self._laws.process.has_bias, reading.step_of(self._problem.method)
        is_pinned = (step or not has_steps) and (route == "b" or (route == "kernel" and self._epsilon))
        if not has_bias or (is_pinned and self._name != "mlmc" and (has_steps or route == "kernel")):
            return "fixed" if has_bias else "exact"
        return "multi" if has_steps and self._name not in ("exact", "euler", "milstein") else "single"

    def _run(self, plan: Plan, details: dict[str, Any]) -> Strategy:
        laws = self._laws
        payoffs: list[Payoff] = [{(): node} for node in plan.payoffs]
        for at, rest in enumerate(laws.rests):
            payoffs[at] = payoffs[at] if at in self._gaps.dropped else rest | {(): rest[()] + plan.payoffs[at]}
        windowed = {*(own.output for own in laws.deltas), *range(self._estimand_map.outputs, len(payoffs))}
        width = self._planner.width if plan.route != "b" and laws.deltas else None
        program = PathProgram(
            payoffs,
            laws.process.copy(),
            laws.vocabulary,
            laws.span,
            windowed=windowed,
            width=width,
            watched=laws.branches,
        )
        choices = replace(
            self._choices,
            mode=self._mode(plan.route, program.has_bias),
            # A pilot has too few samples in a window to show what Sobol points gain.
            points=self._choices.points or (None if laws.process.has_bias else "sobol"),
            notes={**self._choices.notes, **plan.notes},
            adjusted=lambda family: self._adjusted(family, plan),
            first_stream=next(self._firsts),
        )
        return (yield from path_sampling.solve(self._problem, program, self._estimand_map, choices, details))

    def _adjusted(self, family: Family, plan: Plan) -> Family:
        family = plan.adjusted(family, self._laws)
        if not plan.checks:
            return family
        return replace(family, review=lambda *found: chain(family.review(*found), self._reviewed(plan, *found)))

    def _reviewed(self, plan: Plan, terms: Mapping[Hashable, LevelStats], budget: ErrorBudget) -> Iterator[Diagnostic]:
        """A form ends once it is seen to be wrong, or stays in doubt with a route to fall back on."""
        base = terms["base"]
        index, error = upper_tail_index(base.summary) if plan.route == "b" else (math.inf, 0)
        loses_mass, is_steep = index + 2 * error < _HEAVY_TAIL, plan.fails_check(base)
        is_doubted = any(own.code in _SHAPES for own in budget.doubts if own.is_severe)
        is_doubted &= plan.route != self._routes[-1]
        self._has_failed = loses_mass or is_steep or is_doubted
        self._laws.is_steep = self._has_failed and plan.route == "a"
        if loses_mass or is_steep or (is_doubted and base.count >= _PATIENCE):
            cause = "something is too steep for its weights, as a smoothed step or kink can be; use shifted_kernel"
            if plan.route == "b":
                cause = (
                    "Gamma comes too close to 0, as for one uniform or a Poisson sum with few points, or something is"
                    " too steep; use form a or shifted_kernel"
                )
            message = f"form {plan.route} of the direct formula does not hold: {cause}"
            yield Diagnostic("direct_formula", message, math.inf, is_severe=True)
