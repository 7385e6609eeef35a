"""Means over paths and random parameters: pilots for a program's constants and its design, and then the levels.

Problem class: any payoff of a process on a fixed grid, or of random parameters alone. The design is plain Monte Carlo
or randomised quasi-Monte Carlo, on increments, a Brownian bridge or principal components. A step's bias is removed by
multilevel Monte Carlo (Giles, "Multilevel Monte Carlo path simulation"), at a cost near δ^-2 for a half-width δ.
"""

import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from rmcserve._analysis.resolution import level_of
from rmcserve._estimation import coverage, tuning
from rmcserve._estimation.bias import Probe
from rmcserve._estimation.budget import LevelStats, Term
from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.findings import Findings
from rmcserve._estimation.loop import MOST_SOBOL_SAMPLES
from rmcserve._estimation.multilevel import Mode
from rmcserve._estimation.protocol import Stage, Strategy, Summary
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._methods.mode_sampling import ModeSampling, allow_for_modes, sample_modes
from rmcserve._methods.mode_screen import screen_terms
from rmcserve._methods.path_levels import MOST_BUILT_NORMALS, PathEstimator
from rmcserve._methods.payoffs import Payoffs
from rmcserve._methods.rare_sides import RareSides, find_rare_sides
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError, Span
from rmcserve._problem.records import changed
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, Program
from rmcserve._processes.scored_paths import ScoredPaths
from rmcserve._processes.sensitivities import TIED
from rmcserve._result.details import Details

_PILOT_SAMPLES = 1024
_RANGE_SAMPLES = 4096
_FEWEST_PILOT_SAMPLES = 256
_MOST_TRANSFORMED_STEPS = {"cpu": 512, "gpu": 64}
"""A GPU's transform is a matrix, and no FFT."""
_SOBOL_HEAD_START = 2
"""On a small pilot, Sobol points show only part of what they gain in the end."""
_INFLATION = 1.3
_MOST_SMOOTHING_LEVELS = 24


@dataclass(frozen=True, eq=False)
class PathSampling:
    """A program, and the choices that its method has made. None leaves a choice to the pilots."""

    program: Program
    estimand_map: EstimandMap
    mode: Mode = "exact"
    points: str | None = None
    paths: str | None = None
    has_control: bool = False
    equal_is_exact: bool = False
    """Whether every sample sees every feature of the payoff, so that no event is rare."""
    counts_negative_roots: bool = False
    """Whether there is an output past those that the estimates read: 1 on a path that met a negative square root."""
    details: Details = field(default_factory=Details)
    prepared: Callable[[Program], Stage[Program]] | None = None
    """Makes a program ready to sample after its proposal has changed, if that takes more than lowering it."""
    _keeps_law: bool = False
    _memos: dict[Hashable, Any] = field(default_factory=dict)

    def solve(self, context: Context) -> Strategy:
        """Tune, sample, and check what the samples may have missed."""
        take_back = context.attempt()
        try:
            estimator = yield from self.tuned(context)
            return (yield from estimator.run(context)).termination
        except SolveError:
            if "modes" not in context.details:
                raise
        # Samples at the modes reach values that the problem's own law all but never has, where a solution may end.
        take_back()
        return (yield from changed(self, _keeps_law=True).solve(context))

    def tuned(self, context: Context) -> Stage[PathEstimator]:
        """Run the pilots, or borrow their choices."""
        program = self.program
        if program.process.has_bias and "step" not in context.problem.method.options:
            program = program.with_steps(context.step_counts("steps", program.process.timeline.steps))
        context.note(**self.details)
        payoffs = yield from self._settled(context, program)
        findings = yield from self._findings(context, payoffs)
        level = self._pilot_level
        rare_sides = yield from find_rare_sides(context, payoffs, level)
        modes = yield from self._modes(context, payoffs, level, rare_sides)
        context.note(**modes.details)
        if modes.program is not payoffs.program:
            program = (yield from self.prepared(modes.program)) if self.prepared else modes.program
            payoffs = changed(payoffs, program=program)
        designs, noises = list[Design](), len(program.sampled.inputs.normals)
        structure = (
            self.mode,
            noises,
            program.is_stopped,
            program.can_inflate,
            bool(program.steps_at(0)),
            bool(payoffs.jumps.any()),
        )
        for is_correction in (False, True)[: 1 + program.process.has_bias]:
            name = "design", is_correction, structure
            designs.append((yield from context.tuned(name, partial(self._design, context, payoffs, is_correction))))
        # Without steps, a correction has the dimensions of the base, and suits the same points.
        designs.append(changed(designs[0], inflation=1.0))
        context.note(points=designs[0].points)
        if noises:
            context.note(paths=designs[0].paths)
        if moved := [source.label for source in program.sources if source in program.proposal.replacements]:
            context.note(importance_sampled=moved)

        has_steps, base_steps = program.process.has_bias, max(program.steps_at(0), 1)
        highest = int(math.log2(limits.STEPS / base_steps)) if has_steps else _MOST_SMOOTHING_LEVELS
        if self.has_control and self.mode == "single":
            highest = min(highest, int(math.log2(16 * MOST_BUILT_NORMALS / base_steps)))
        order = coverage.ROUGH_ORDER if program.is_smoothed and has_steps else program.process.least_order
        variance_orders = self._variance_orders(payoffs)
        return PathEstimator(
            problem=context.problem,
            estimand_map=self.estimand_map,
            advice="its mean may not exist, or may rest on rare samples",
            mode=self.mode,
            probe=Probe.correction(order) if self.mode == "probed" else None,
            has_control=self.has_control,
            least_level=level_of(program.largest_step(0), program.process.finest_step),
            highest_level=highest,
            weak_orders=(order, coverage.SMOOTH_ORDER),
            variance_orders=variance_orders,
            is_checked=np.isfinite(variance_orders),
            has_margins=any(each.margins for each in payoffs.margins[: self.estimand_map.outputs]),
            sampling=self,
            payoffs=payoffs,
            designs=designs,
            findings=modes.added_to(findings),
            sampled_masses=modes.masses,
            rare_sides=rare_sides if rare_sides and rare_sides.counters else None,
        )

    @property
    def _pilot_level(self) -> int:
        """The level at which pilots look for what samples could miss."""
        return 0 if self.mode == "probed" else 2 * self.program.process.has_bias

    def _modes(self, context: Context, payoffs: Payoffs, level: int, sides: RareSides | None) -> Stage[ModeSampling]:
        """Search for the modes that samples would miss, and choose how to sample them."""
        program, estimands = payoffs.program, self.estimand_map
        if self.has_control or not payoffs.terms:
            return ModeSampling(program)
        paths = ScoredPaths(program.outline, program.sources, self.mode != "probed", not self.paths)
        if not (screening := (yield from screen_terms(context, payoffs, estimands, paths, level, sides))):
            return ModeSampling(program)
        if self._keeps_law:
            return (yield from allow_for_modes(context, payoffs, screening, paths, estimands.is_linear))
        may_split = self.points != "sobol" and self.paths in (None, "increments") and context.problem.device == "cpu"
        return (yield from sample_modes(context, payoffs, screening, paths, estimands.is_linear, may_split))

    def _variance_orders(self, payoffs: Payoffs) -> Array:
        """A level that narrows a smoothing has larger corrections by design, so those show nothing of the step."""
        program, outputs = payoffs.program, payoffs.outputs[: self.estimand_map.outputs]
        orders = np.full(
            len(outputs), coverage.ROOT_VARIANCE_ORDER if self.counts_negative_roots else coverage.VARIANCE_ORDER
        )
        if program.is_smoothed:
            orders[
                [node is not same for node, same in zip(outputs, program.smoothed(outputs, 0), strict=True)]
            ] = -math.inf
        return orders if program.process.has_bias else np.full(len(outputs), -math.inf)

    def _settled(self, context: Context, program: Program) -> Stage[Payoffs]:
        """Replace each centring and scaling placeholder by its pilot estimate, innermost first."""
        outputs, quantised = program.outputs, 0.0
        while pending := find(outputs, "centre", "spread"):
            ready = [node for node in pending if not find(node.args, "centre", "spread")]
            gaps = [node for node in ready if isinstance(node.label, Span)]
            ties = [node.args[0].apply("equal", 0) for node in gaps]
            means, deviations = yield from self._moments(context, program, [*(node.args[0] for node in ready), *ties])
            for gap in compress(gaps, means[len(ready) :] > 0):
                raise SolveError(f"in {gap.label}, {TIED}")
            means, deviations = means[: len(ready)], deviations[: len(ready)]
            values = {
                node: program.graph.constant(mean if node.op == "centre" else deviation or abs(mean) or 1)
                for node, mean, deviation in zip(ready, means, deviations, strict=True)
            }
            outputs = substitute(outputs, values)
            # A quantity far from zero comes in units of its last place, which add to its variance.
            grain = np.nan_to_num(sys.float_info.epsilon * np.abs(means) / deviations, posinf=0.0)
            quantised = max(quantised, float(grain.max()) ** 2)
        is_unchanged = program is self.program and outputs is program.outputs
        return Payoffs(program, outputs, quantised, self._memos if is_unchanged else {})

    def _findings(self, context: Context, payoffs: Payoffs) -> Stage[Findings]:
        """Look for poles and peaks, with a pilot of the path's values where those decide. It is never borrowed."""
        program, findings = payoffs.program, payoffs.findings
        if not isinstance(findings, Findings):
            records, level = findings, self._pilot_level
            measured = partial(program.sampler, records, design=Design("sobol"), unweighted=range(len(records)))
            sampler = measured(Variant(level))
            # Dear paths have many steps at any level.
            if _RANGE_SAMPLES * sampler.cost > 4 * tuning.PILOT_WORK:
                level, sampler = 0, measured(Variant())
            samples = tuning.affordable(_RANGE_SAMPLES, sampler.cost / 4, _FEWEST_PILOT_SAMPLES)
            pilot = yield from context.pilot(
                "ranges", sampler, samples, lambda _: program.explain_failure(records, level)
            )
            findings = program.features().findings(pilot, bool(program.maps), np.isfinite(payoffs.extent))
        return changed(findings, skipped=[*findings.skipped, *program.skipped, *payoffs.branches[1]])

    def _moments(self, context: Context, program: Program, nodes: list[Node]) -> Stage[tuple[Array, Array]]:
        """Rough means and standard deviations."""
        weight, samples = program.proposal.weight, 32 if self.mode == "probed" else _PILOT_SAMPLES

        def drawn(outputs: list[Node]) -> Stage[Summary]:
            sampler = program.sampler(outputs, Variant(), Design())
            count = tuning.affordable(samples, sampler.cost, 32)
            return context.pilot("moments", sampler, count, lambda _: program.explain_failure(outputs, 0))

        def weighted(outputs: list[Node]) -> Stage[Array]:
            # Dividing by the weights' own mean keeps their noise off a large offset. A constant would get no weight.
            summary = yield from drawn([*outputs, program.graph.apply("less", -1, program.sources[0])])
            return summary.mean[:-1] / float(summary.mean[-1])

        if weight.is_constant:
            summary = yield from drawn(nodes)
            return summary.mean, summary.deviation
        means = yield from weighted(nodes)
        squares = yield from weighted([(node - mean) ** 2 for node, mean in zip(nodes, means.tolist(), strict=True)])
        return means, np.sqrt(squares)

    def _design(self, context: Context, payoffs: Payoffs, is_correction: bool) -> Stage[Design]:
        """The design with the least variance times cost, among those that the user has left open."""
        program, problem = payoffs.program, context.problem
        variant = Variant(3 if self.mode == "single" or is_correction else 0, is_correction)
        steps = program.steps_at(variant.level)
        if self.mode == "probed" and is_correction:
            return Design()
        has_control = self.has_control and not is_correction
        paths = "pca" if has_control else self.paths
        if program.is_stopped:
            return Design()
        if self.points == "random" or (problem.samples or 0) > MOST_SOBOL_SAMPLES:
            return Design("random", paths or "increments")
        if not steps or not program.sampled.inputs.normals:
            return Design("sobol")
        if self.mode == "probed" or has_control:
            return Design("sobol", paths or "bridge")

        designs = [Design("sobol", paths or "bridge")]
        has_pca = 1 < steps <= _MOST_TRANSFORMED_STEPS[problem.device] and not is_correction
        read = slice(self.estimand_map.outputs)
        # The allowance for a jump's unseen samples needs them unweighted.
        may_inflate = program.can_inflate and paths != "increments" and not (is_correction or payoffs.jumps[read].any())
        if (has_pca and not paths) or may_inflate:
            designs.append(Design("sobol", paths or ("pca" if has_pca else "bridge"), _INFLATION if may_inflate else 1))
        samplers = [program.sampler(payoffs.outputs, variant, design) for design in designs]
        cost = sum(sampler.cost for sampler in samplers)
        if _FEWEST_PILOT_SAMPLES * cost > tuning.PILOT_WORK:
            # Sobol points seldom lose on a base, and seldom gain on a correction of many steps.
            return Design("random", paths or "increments") if is_correction and self.points is None else designs[0]
        summaries = yield from context.pilots(
            "design",
            samplers,
            tuning.affordable(_PILOT_SAMPLES, cost, _FEWEST_PILOT_SAMPLES),
            lambda _: program.explain_failure(payoffs.outputs, variant.level),
        )
        is_lopsided = self._kurtosis(summaries[0], payoffs) >= tuning.LOPSIDED
        merits = {}
        for design, sampler, summary in zip(designs, samplers, summaries, strict=True):
            # Weights would hide from the corrections how high the rare samples are.
            if is_lopsided and design.inflation > 1 and self.mode != "exact":
                continue
            error = LevelStats(Term("pilot", variant.level), sampler, summary).error
            gain = np.nan_to_num(error / summaries[0].deviation)[read].max()
            head_start = 1 if is_correction else _SOBOL_HEAD_START ** (1 + (design.inflation > 1))
            merits[design] = gain**2 * summary.count * sampler.cost / head_start
        if self.points is None:
            plain = Design("random", paths or "increments")
            merits[plain] = program.sampler(payoffs.outputs, variant, plain).cost
        return min(merits, key=merits.__getitem__)

    def _kurtosis(self, summary: Summary, payoffs: Payoffs) -> float:
        """The highest among the random outputs that the estimates read. It is infinite if one of them never varied."""
        kurtosis = np.where(summary.deviation > 0, summary.kurtosis, math.inf)
        return float(np.where(payoffs.is_random, kurtosis, 0)[: self.estimand_map.outputs].max(initial=0))
