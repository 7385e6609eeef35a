"""The levels of a program: their samplers, what is known of their outputs, and what their samples may have missed."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

from rmcserve._estimation import coverage, loop
from rmcserve._estimation.budget import LevelStats, Term
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.findings import Findings, unseen_branch
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.loop import Assessment, Outcome
from rmcserve._estimation.multilevel import MultilevelEstimator
from rmcserve._estimation.protocol import Sampler, Stage
from rmcserve._methods.payoffs import Payoffs
from rmcserve._problem.records import changed
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design
from rmcserve._result.details import Details
from rmcserve._result.result import ResultWarning

if TYPE_CHECKING:
    from rmcserve._methods.paths import PathSampling

MOST_BUILT_NORMALS = 2**16
"""A bridge or a transform holds a whole path in memory."""
_FIRST_BRANCH_SAMPLES = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class PathEstimator(MultilevelEstimator):
    """The levels of a program, in the designs that the pilots chose."""

    sampling: "PathSampling"
    payoffs: Payoffs
    designs: Sequence[Design]
    """That of the base, and then that of the corrections."""
    findings: Findings

    def run(self, context: Context, name: str = "main") -> Stage[Outcome]:
        """Run the stopping loop, and warn of what its samples cannot have shown."""
        termination, assessment = yield from loop.run(context, self, name)
        unseen = yield from self._unseen_branches(context, assessment.base)
        warnings = [*termination.warnings, *self._negative_roots(assessment), *unseen]
        return Outcome(changed(termination, warnings=warnings), assessment)

    def sampler(self, term: Term) -> Sampler:
        """The program at one level, less the level below or the control variate."""
        program, (role, level) = self.payoffs.program, term
        is_correction = role in ("correction", "probe")
        design = Design("sobol") if role == "control" else self.designs[is_correction]
        variant = Variant(level, is_correction, role == "base" and self.has_control, role == "control")
        is_large = program.steps_at(level) * len(program.process.inputs.normals) > MOST_BUILT_NORMALS
        layout: dict[str, Any] = {"most_lanes": 256, "block_cost": 0} if role == "probe" else {}
        design = Design() if is_large and not variant.less_control else design
        return program.sampler(self.payoffs.outputs, variant, design, pairs=tuple(self.estimand_map.pairs), **layout)

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """A payoff that jumps may differ by its whole range on a path that never came up."""
        payoffs, program, read = self.payoffs, self.payoffs.program, slice(self.estimand_map.outputs)
        is_constant = ~payoffs.is_random[read] | self.sampling.equal_is_exact | self.has_control
        prior = PriorBounds.of_ranges(
            base.summary, stats is base, is_constant, payoffs.jumps[read], payoffs.extent[read]
        )
        rounding = program.warps.lost + program.process.accuracy + payoffs.quantised
        rounding += sys.float_info.epsilon * (16 + program.steps_at(stats.term.level))
        return changed(prior, relative_rounding=rounding)

    def diagnose(self, assessment: Assessment) -> Iterable[Diagnostic]:
        """What the analysis found before any sample was drawn."""
        return self.findings.diagnostics(assessment.base.count, self.estimand_map.outputs)

    def describe_level(self, level: int) -> Details:
        """The steps of a path, if it has any."""
        program = self.payoffs.program
        steps = program.steps_at(level)
        return {"steps_per_sample": steps, "step": program.largest_step(level)} if steps else {}

    def explain_failure(self, term: Term, output: int) -> str:
        """Name the expression that was not finite."""
        return self.payoffs.program.explain_failure(self.payoffs.outputs, term.level)

    def _unseen_branches(self, context: Context, base: LevelStats) -> Stage[list[ResultWarning]]:
        """Draw until each branch has gone both ways, or has had as many chances as in the run itself."""
        program, unseen, samples = self.payoffs.program, self.payoffs.branches[0], _FIRST_BRANCH_SAMPLES
        while unseen:
            gaps = program.smoothed([branch.gap for branch in unseen], base.term.level)
            sides = [side for gap in gaps for side in (gap.apply("less", 0), (-gap).apply("less", 0))]
            sampler = program.sampler(sides, Variant(base.term.level), Design())
            shares = (yield from context.pilot("branches", sampler, samples)).mean.reshape(-1, 2)
            unseen = list(compress(unseen, shares.min(axis=1) * samples < coverage.FEWEST_BRANCH_HITS))
            if unseen and samples >= max(base.count, _FIRST_BRANCH_SAMPLES):
                return [unseen_branch(unseen[0], samples)]
            samples = min(16 * samples, base.count)
        return []

    def _negative_roots(self, assessment: Assessment) -> list[ResultWarning]:
        at, base = self.estimand_map.outputs, assessment.base
        if not self.sampling.counts_negative_roots or base.whole.mean[at] == 0:
            return []
        share = min(max(sum(stats.whole.mean[at] for stats in self.summed(assessment.terms)), 1 / base.count), 1)
        message = f"on {100 * share:.2g}% of paths, a step took a root's argument below zero; it was read as zero"
        return [ResultWarning("negative_root", message)]
