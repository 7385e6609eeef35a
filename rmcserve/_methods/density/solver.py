"""Tries form (b) of the direct formula, then form (a) with its remainder, then the shifted kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rmcserve._estimation import coverage
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.multilevel import Mode
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._methods.density.deltas import DensityTerms
from rmcserve._methods.density.fading import fade_if_sensitive
from rmcserve._methods.density.levels import DensityLevels
from rmcserve._methods.density.pilots import SAMPLES, DensityPilots, upper_tail_index
from rmcserve._methods.density.plans import DensityPlan, EstimatorForm, cancelled, planned
from rmcserve._methods.density.singularities import Singularities
from rmcserve._methods.density.targets import DensityTargets
from rmcserve._methods.options import Options
from rmcserve._methods.paths import PathSampling
from rmcserve._models import reading
from rmcserve._models.means import MeansModel
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._processes.process import Process
from rmcserve._result.details import Details

_LEAST_REGULAR_SHARE = 1e-3
"""If the draws that pass through no kink carry less of Gamma, the direct formula's weights are too large to pay."""


@dataclass(frozen=True, eq=False)
class DensityEstimator:
    """A compiled density problem. Its payoffs are built in each run, from what that run's pilots show."""

    model: MeansModel
    options: Options
    terms: DensityTerms
    process: Process
    details: Details
    counts_negative_roots: bool = False

    def compiled(self, lines: Sequence[str] = ()) -> CompiledEstimator:
        """Refuse options that do not suit the terms. The kind's `lines` say how it has read the problem."""
        options, targets = self.options, self.targets()
        if options.values.get("control") == 1:
            raise ProblemError("this control variate does not go with densities", field="method.control")
        if obstacle := targets.obstacle:
            if options.method == "direct":
                raise obstacle[0].error(f"the direct formula {obstacle[1]}; use shifted_kernel")
            lines = [*lines, f"the direct formula {obstacle[1]}: {obstacle[0]}"]
        if options["form"] == "b" and options["epsilon"]:
            raise ProblemError("form b has no epsilon", field="method.epsilon")
        method, unbiased = self._reported(self._forms(targets)[0], targets)
        warnings = reading.unused(self.model.vocabulary)
        return CompiledEstimator(method, unbiased, self.model.estimands, lines, warnings, self.solve)

    def targets(self) -> DensityTargets:
        """Make a copy of the terms and the process, for one run to work on."""
        return DensityTargets(self.terms, self.process, self.model.vocabulary, self.model.span)

    def solve(self, context: Context) -> Strategy:
        """Run the pilots, and then each form in turn until one holds."""
        try:
            return (yield from self._solve(context))
        except ProblemError as error:
            # Payoffs are put together after the pilots, and only then meet the last checks.
            raise SolveError(str(error)) from error

    def _solve(self, context: Context) -> Strategy:
        targets, options = self.targets(), self.options
        process, forms = targets.process, self._forms(targets)
        if process.has_bias and not options["step"]:
            process.timeline = replace(process.timeline, steps=context.step_counts("steps", process.timeline.steps))
        pilots = DensityPilots(context, targets)
        singularities = Singularities(self.model.estimand_map, pilots)
        if targets.deltas:
            yield from pilots.settle_level()
            yield from fade_if_sensitive(pilots)
            # A step can carry a root's argument onto zero, which makes an atom that the true path does not have.
            yield from singularities.find_atoms(is_reported=not self.counts_negative_roots)
        # Conditions on atoms are ordinary events, so there may be no density left.
        if targets.deltas:
            yield from pilots.decorrelate()
            yield from pilots.measure_factors()
            yield from pilots.measure_edges()
        forms = (yield from self._promising(forms, pilots)) if targets.deltas else ["b"]

        tuned = context.tuning.get("form")
        for form in forms[forms.index(tuned) if tuned in forms else 0 :]:
            take_back = context.attempt()
            context.method, context.unbiased = self._reported(form, targets)
            # The kernel comes after form (a) only where that has failed.
            is_steep = form == "kernel" and "a" in forms
            plan = yield from planned(form, pilots, singularities, options["epsilon"], is_steep)
            sampling = self._sampling(plan, singularities)
            levels = DensityLevels.of((yield from sampling.tuned(context)), plan, has_fallback=form != forms[-1])
            termination, assessment = yield from levels.run(context, form)
            if not levels.gives_way(assessment):
                break
            take_back()
        context.kept("form", form)
        return termination

    def _forms(self, targets: DensityTargets) -> list[EstimatorForm]:
        """List the forms that the options and the terms allow, the best first."""
        options = self.options
        if options.method == "shifted_kernel" or targets.obstacle:
            return ["kernel"]
        if options["form"] or options["epsilon"]:
            return [options["form"] or "a"]
        return ["b", "a"] if options.method == "direct" else ["b", "a", "kernel"]

    def _promising(self, forms: list[EstimatorForm], pilots: DensityPilots) -> Stage[list[EstimatorForm]]:
        """Leave out the forms that a pilot already shows to be wrong or slow."""
        targets = pilots.targets
        if len(forms) == 1:
            return forms
        if "kernel" in forms and targets.irregular.switch:
            regular = yield from pilots.drawn("regular", [targets.regular.gamma(x, x) for x in targets.quantities])
            if (regular.mean < [_LEAST_REGULAR_SHARE * pilots.scales[x].gamma for x in targets.quantities]).any():
                return ["kernel"]
        index, _ = upper_tail_index((yield from pilots.drawn("cancelled", [cancelled(pilots)], 2 * SAMPLES)))
        return forms[1:] if index < coverage.CANCELLED_TAIL_TO_TRY else forms

    def _reported(self, form: EstimatorForm, targets: DensityTargets) -> tuple[str, bool]:
        """Name the method of a form, and say whether it is unbiased. A method that the user named keeps its name."""
        has_steps, method = targets.process.has_bias, "shifted_kernel" if form == "kernel" else "direct"
        if not targets.deltas:
            method = "mlmc" if has_steps else self.details.get("scheme", "plain")
        has_sensitivity = any(bumps for remainder in targets.remainders for bumps in remainder)
        is_exact = form == "b" and not (has_steps or has_sensitivity or targets.may_lose_mass)
        is_unbiased = is_exact and self.model.estimand_map.is_unbiased_with_replicates
        return method if self.options.method == "auto" else self.options.method, is_unbiased

    def _sampling(self, plan: DensityPlan, singularities: Singularities) -> PathSampling:
        options = self.options
        # A pilot has too few samples in a window to show what Sobol points gain.
        points = options["points"] or (None if self.process.has_bias else "sobol")
        return PathSampling(
            plan.program,
            singularities.estimand_map,
            self._mode(plan),
            points,
            options.values.get("paths"),
            counts_negative_roots=self.counts_negative_roots,
            details={**self.details, **plan.details},
        )

    def _mode(self, plan: DensityPlan) -> Mode:
        """Probe the bias if the user has fixed both the step and the kernel, as far as there are any."""
        options, has_steps = self.options, self.process.has_bias
        if not plan.program.has_bias:
            return "exact"
        is_width_fixed = has_steps if plan.form == "b" else plan.form == "kernel" and options["epsilon"]
        if is_width_fixed and (options["step"] or not has_steps) and options.method != "mlmc":
            return "probed"
        return "multi" if has_steps and options.method != self.details.get("scheme") else "single"
