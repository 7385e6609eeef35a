"""Form (b) of the direct formula where it holds, else form (a) with its remainder, else the shifted kernel."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, count
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.ladder import Family, Mode
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, MethodChanged, Stage, Strategy
from rmcserve._estimation.terms import LevelStats
from rmcserve._methods import path_sampling
from rmcserve._methods.density.fading import fade_if_sensitive
from rmcserve._methods.density.pilots import DensityPilots, upper_tail_index
from rmcserve._methods.density.plans import DensityPlan, DensityPlanner, EstimatorForm
from rmcserve._methods.density.singularities import Singularities
from rmcserve._methods.density.targets import DensityTargets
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


class DensityEstimator:
    """A compiled density problem: its terms, its process, and the forms to try in turn. Runs do not change it."""

    def __init__(
        self,
        problem: Problem,
        estimand_map: EstimandMap,
        make_targets: Callable[[], DensityTargets],
        choices: path_sampling.Choices,
    ) -> None:
        self.problem, self.estimand_map, self.make_targets, self.choices = problem, estimand_map, make_targets, choices
        name, options, targets = problem.method.name, problem.method.options, make_targets()
        self.epsilon = (
            number(options["epsilon"], "method.epsilon", "a number above 0", 0) if "epsilon" in options else None
        )
        form, obstacle = reading.option(problem.method, "form", ("a", "b")), targets.obstacle()
        if choices.has_control:
            raise ProblemError("this control variate does not go with densities", field="method.control")
        if name == "direct" and obstacle:
            raise obstacle[0].error(f"the direct formula {obstacle[1]}; use shifted_kernel")
        if form == "b" and self.epsilon:
            raise ProblemError("form b has no epsilon", field="method.epsilon")
        self.forms: tuple[EstimatorForm, ...] = ("b", "a") if name == "direct" else ("b", "a", "kernel")
        if name == "shifted_kernel" or obstacle:
            self.forms = ("kernel",)
        elif form or self.epsilon:
            self.forms = ("b" if form == "b" else "a",)
        self.first_method = self.method_of(self.forms[0], targets)
        self.reading = [f"the direct formula {obstacle[1]}: {obstacle[0]}"] if obstacle else []

    def method_of(self, form: EstimatorForm, targets: DensityTargets) -> MethodChanged:
        """Name the method that a form reports. A named scheme keeps its name, and `details` gives the estimator."""
        name, chosen = self.problem.method.name, "shifted_kernel" if form == "kernel" else "direct"
        if not targets.deltas:
            chosen = "mlmc" if targets.process.has_bias else self.choices.notes.get("scheme", "plain")
        is_exact = form == "b" and not (targets.process.has_bias or targets.may_lose_mass)
        is_exact &= not any(bumps for remainder in targets.remainders for bumps in remainder)
        return MethodChanged(
            chosen if name == "auto" else name, is_exact and self.estimand_map.is_unbiased_with_replicates
        )

    def solve(self, details: dict[str, Any]) -> Strategy:
        """Run the pilots, and then each form in turn until one holds."""
        try:
            return (yield from _DensityRun(self).solve(details))
        except ProblemError as error:
            # Payoffs are put together after the pilots, and only then meet the last checks.
            raise SolveError(str(error)) from error


class _DensityRun:
    """One run of a density estimator, which owns all that its pilots learn."""

    def __init__(self, estimator: DensityEstimator) -> None:
        self._estimator, self._targets, self._forms = estimator, estimator.make_targets(), estimator.forms
        self._problem, self._choices, self._name = estimator.problem, estimator.choices, estimator.problem.method.name
        self._pilots = DensityPilots(self._targets)
        self._singularities = Singularities(estimator.estimand_map, self._pilots, self._choices.counts_negative_roots)
        self._planner = DensityPlanner(self._pilots, self._singularities, estimator.epsilon)
        self._firsts = count(0, _STREAMS)

    def solve(self, details: dict[str, Any]) -> Strategy:
        targets = self._targets
        if targets.deltas:
            yield from self._pilots.settle_level()
            yield from fade_if_sensitive(self._pilots)
            yield from self._singularities.find_atoms(details)
        if targets.deltas:
            yield from self._pilots.decorrelate()
            yield from self._pilots.measure_factors()
            yield from self._pilots.measure_edges()
            yield from self._narrow_forms()
        else:
            self._forms = ("b",)
        for form in self._forms:
            yield self._estimator.method_of(form, targets)
            for key in ("form", "regulariser", "levels", "importance_sampled"):
                details.pop(key, None)
            plan, self._has_failed = (yield from self._planner.planned(form)), False
            termination = yield from self._run(plan, details)
            if not self._has_failed:
                break
        return termination

    def _narrow_forms(self) -> Stage[None]:
        targets, pilots = self._targets, self._pilots
        if self._forms[0] == "b" and len(self._forms) > 1:
            index = yield from pilots.tail_index(self._planner.cancelled())
            self._forms = self._forms[index < _LIGHT_TAIL :]
        if self._name != "direct" and self._forms != ("kernel",) and targets.irregular.switch:
            quantities = targets.quantities
            regular = (
                yield from pilots.drawn([targets.regular.gamma(quantity, quantity) for quantity in quantities])
            ).mean
            if (regular < [_LEAST_REGULAR_SHARE * pilots.scales[quantity].gamma for quantity in quantities]).any():
                self._forms = ("kernel",)

    def _mode(self, form: EstimatorForm, has_bias: bool) -> Mode:
        has_steps, step = self._targets.process.has_bias, reading.step_of(self._problem.method)
        is_pinned = (step or not has_steps) and (form == "b" or (form == "kernel" and self._estimator.epsilon))
        if not has_bias or (is_pinned and self._name != "mlmc" and (has_steps or form == "kernel")):
            return "fixed" if has_bias else "exact"
        return "multi" if has_steps and self._name not in ("exact", "euler", "milstein") else "single"

    def _run(self, plan: DensityPlan, details: dict[str, Any]) -> Strategy:
        targets = self._targets
        payoffs: list[Payoff] = [{(): node} for node in plan.payoffs]
        for at, remainder in enumerate(targets.remainders):
            payoffs[at] = (
                payoffs[at] if at in self._singularities.dropped else remainder | {(): remainder[()] + plan.payoffs[at]}
            )
        windowed = {
            *(delta.output for delta in targets.deltas),
            *range(self._singularities.estimand_map.outputs, len(payoffs)),
        }
        width = self._planner.width if plan.form != "b" and targets.deltas else None
        program = PathProgram(
            payoffs,
            targets.process.copy(),
            targets.vocabulary,
            targets.span,
            windowed=windowed,
            width=width,
            watched=targets.branches,
        )
        choices = replace(
            self._choices,
            mode=self._mode(plan.form, program.has_bias),
            # A pilot has too few samples in a window to show what Sobol points gain.
            points=self._choices.points or (None if targets.process.has_bias else "sobol"),
            notes={**self._choices.notes, **plan.notes},
            adjusted=lambda family: self._adjusted(family, plan),
            first_stream=next(self._firsts),
        )
        return (
            yield from path_sampling.solve(self._problem, program, self._singularities.estimand_map, choices, details)
        )

    def _adjusted(self, family: Family, plan: DensityPlan) -> Family:
        family = plan.adjusted(family, self._targets)
        if not plan.checks:
            return family
        return replace(family, review=lambda *state: chain(family.review(*state), self._reviewed(plan, *state)))

    def _reviewed(
        self, plan: DensityPlan, terms: Mapping[Hashable, LevelStats], budget: ErrorBudget
    ) -> Iterator[Diagnostic]:
        """A form ends once it is seen to be wrong, or stays in doubt with a form to fall back on."""
        base = terms["base"]
        index, error = upper_tail_index(base.summary) if plan.form == "b" else (math.inf, 0)
        loses_mass, is_steep = index + 2 * error < _HEAVY_TAIL, plan.fails_check(base)
        is_doubted = any(doubt.code in _SHAPES for doubt in budget.doubts if doubt.is_severe)
        is_doubted &= plan.form != self._forms[-1]
        self._has_failed = loses_mass or is_steep or is_doubted
        self._targets.is_steep = self._has_failed and plan.form == "a"
        if loses_mass or is_steep or (is_doubted and base.count >= _PATIENCE):
            cause = "something is too steep for its weights, as a smoothed step or kink can be; use shifted_kernel"
            if plan.form == "b":
                cause = (
                    "Gamma comes too close to 0, as for one uniform or a Poisson sum with few points, or something is"
                    " too steep; use form a or shifted_kernel"
                )
            message = f"form {plan.form} of the direct formula does not hold: {cause}"
            yield Diagnostic("direct_formula", message, math.inf, is_severe=True)
