"""Tells the error budget what is known of a density's samples, and checks that the direct formula holds."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.bias import Probe
from rmcserve._estimation.budget import LevelStats
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.intervals import Cause, Diagnostic
from rmcserve._estimation.loop import Assessment
from rmcserve._methods.density.pilots import upper_tail_index
from rmcserve._methods.density.plans import DensityPlan
from rmcserve._methods.path_levels import PathEstimator
from rmcserve._result.details import Details

_PATIENCE = 2**20
"""A form whose samples are still too skewed after this many gives way to the next."""
_CAUSES = {
    "b": "Gamma comes too close to 0, as for one uniform or a Poisson sum with few points, or something is too steep;"
    " use form a or shifted_kernel",
    "a": "something is too steep for its weights, as a smoothed step or kink can be; use shifted_kernel",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class DensityLevels(PathEstimator):
    """The levels of one form of the estimator. Each level halves any step, and any kernel's epsilon."""

    plan: DensityPlan
    has_fallback: bool

    @classmethod
    def of(cls, levels: PathEstimator, plan: DensityPlan, has_fallback: bool) -> "DensityLevels":
        """Take over the tuned levels of the plan's program, with the weak orders of its kernel."""
        process = levels.payoffs.program.process
        least = min(process.least_order, coverage.ROUGH_ORDER if plan.has_rough_kernel else coverage.SMOOTH_ORDER)
        is_second_order = plan.form != "b" and not (plan.has_rough_kernel or process.has_bias)
        levels = replace(
            levels,
            weak_orders=(least, coverage.KERNEL_ORDER if is_second_order else coverage.SMOOTH_ORDER),
            probe=levels.probe and Probe.correction(least),
            advice="the density may have a pole nearby, or what is averaged may have no variance",
        )
        return cls(**vars(levels), plan=plan, has_fallback=has_fallback)

    @property
    def structure(self) -> Hashable:
        """The counts of one form say nothing of another's."""
        return super().structure, self.plan.form

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """A density's samples are 0 outside a narrow window, so it allows for hits that never came up.

        Their height is foreseen generously by the pilots, and read from the samples as the hits grow many.
        """
        plan, summary, prior = self.plan, stats.summary, super().prior(stats, base)
        narrowing = 2 ** (stats.term.level * plan.dimensions / 2)
        foreseen, hits = plan.heights + plan.kernel_heights * narrowing, plan.hits / narrowing * stats.count
        seen = np.nan_to_num(summary.height)
        carriers = np.minimum(hits, np.nan_to_num(stats.count / summary.kurtosis, posinf=0.0))
        fading = np.sqrt(coverage.TELLING_HITS / np.maximum(carriers, coverage.TELLING_HITS))
        height = np.maximum(foreseen * fading, seen * (1 if plan.may_jump else fading))
        if plan.form == "b":
            # It loses at most the density f at an edge, where what cancels passes t with a chance of 4 f / t.
            height += plan.factors * max(abs(end[0]) for end in stats.whole.extremes[-1]) / 4
        is_density = np.isfinite(plan.hits)
        is_covered = (hits < coverage.HITS_TO_JUDGE) | (seen <= coverage.ORDINARY_HEIGHT * foreseen)
        return replace(
            prior,
            unseen=np.where(is_density, height, prior.unseen),
            judged=np.where(is_density, ~is_covered, prior.judged),
            exact_if_equal=(is_density & is_covered) | prior.exact_if_equal,
            size_if_zero=np.where(is_density, 0.0, prior.size_if_zero),
            least_size=plan.sizes,
        )

    def diagnose(self, assessment: Assessment) -> Iterator[Diagnostic]:
        """End a form once it is seen to be wrong, or has stayed too skewed for long with another to fall back on."""
        yield from super().diagnose(assessment)
        base = assessment.base
        if self._is_refuted(base) or (base.count >= _PATIENCE and self.gives_way(assessment)):
            message = f"form {self.plan.form} of the direct formula does not hold: {_CAUSES[self.plan.form]}"
            yield Diagnostic("direct_formula", message, math.inf, is_severe=True)

    def gives_way(self, assessment: Assessment) -> bool:
        """Tell whether the next form should be tried, since this one is wrong or its samples cannot be trusted."""
        is_skewed = any(each.is_severe and each.cause is Cause.SHAPE for each in assessment.budget.diagnostics)
        return self.has_fallback and bool(self.plan.checks) and (is_skewed or self._is_refuted(assessment.base))

    def describe_level(self, level: int) -> Details:
        """Add the widest kernel's epsilon."""
        details = super().describe_level(level)
        return {**details, "epsilon": self.plan.epsilon / 2**level} if self.plan.epsilon else details

    def _is_refuted(self, base: LevelStats) -> bool:
        """Tell whether form (b) loses mass, or the integration by parts clearly fails on a smooth test function."""
        plan, whole = self.plan, base.whole
        if not plan.checks:
            return False
        index, error = upper_tail_index(whole) if plan.form == "b" else (math.inf, 0)
        at, (errors, hits) = list(plan.checks), coverage.PARTS_CHECK_SLACK
        heights = np.fmax(plan.heights[list(plan.checks.values())], whole.height[at])
        allowed = errors * replace(base, outputs=None).error[at] + hits * heights / base.count
        return index + 2 * error < coverage.CANCELLED_TAIL_TO_QUIT or bool((np.abs(whole.mean[at]) > allowed).any())
