"""Pilot runs for a program's constants and its design, and then the ladder of levels."""

import math
import sys
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, count
from typing import Any

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.ladder import MOST_SOBOL_SAMPLES, Family, Ladder, Mode, Role
from rmcserve._estimation.protocol import Sampler, SampleRequest, Strategy, Summary
from rmcserve._estimation.terms import LevelStats
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, dependents, find, substitute
from rmcserve._graph.operations import JUMPS
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError, Span
from rmcserve._problem.keys import Problem
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, PathProgram
from rmcserve._processes.sensitivities import TIED
from rmcserve._result.result import ResultWarning

_PILOT_SAMPLES = 1024
_FIRST_BRANCH_SAMPLES = 256
_FEWEST_BRANCH_HITS = 4.5
"""With fewer in as many samples, the run itself may well have had none."""
_MOST_BUILT_NORMALS = 2**16
"""A bridge or a transform holds a whole path in memory."""
_MOST_TRANSFORMED_STEPS = {"cpu": 512, "gpu": 64}
"""A GPU's transform is a matrix, and no FFT."""
_SOBOL_HEAD_START = 2
"""On a small pilot, Sobol points show only part of what they gain in the end."""
_WIDENING, _FAR_WIDENING = 1.3, 3.0
_LOPSIDED = 100
"""With such a kurtosis in a pilot, some ten of its samples carry the variance."""
_MOST_BLUR_LEVELS = 24
FIRST_FREE_STREAM = 2**20
"""For pilots that a kind runs beforehand."""


@dataclass(frozen=True)
class Choices:
    """None leaves a choice to the pilots."""

    mode: Mode
    points: str | None = None
    paths: str | None = None
    has_control: bool = False
    equal_is_exact: bool = False
    """Whether every sample sees every feature of the payoff, so that no event is rare."""
    counts_negative_roots: bool = False
    """Whether there is an output past the readout's: 1 on a path that met a negative square root."""
    notes: Mapping[str, Any] = field(default_factory=dict)
    """For the result's details."""
    adjusted: Callable[[Family], Family] = lambda family: family
    first_stream: int = 0


def solve(
    problem: Problem, program: PathProgram, estimand_map: EstimandMap, choices: Choices, details: dict[str, Any]
) -> Strategy:
    return _Strategy(problem, program, estimand_map, choices, details).run()


class _Strategy:
    def __init__(
        self,
        problem: Problem,
        program: PathProgram,
        estimand_map: EstimandMap,
        choices: Choices,
        details: dict[str, Any],
    ) -> None:
        self._problem, self._program, self._estimand_map, self._choices = problem, program, estimand_map, choices
        self._details, self._streams = details, count(choices.first_stream)
        self._outputs = program.outputs
        self._designs: dict[bool, Design] = {}
        self._quantised, self._level = 0.0, 0

    def run(self) -> Strategy:
        program, choices = self._program, self._choices
        self._details.update(choices.notes)
        yield from self._settle_constants()
        for is_correction in (False, True)[: 1 + (choices.mode != "exact")]:
            self._designs[is_correction] = yield from self._choose_design(is_correction)
        self._details["points"] = self._designs[False].points
        if program.process.inputs.normals:
            self._details["paths"] = self._designs[False].paths
        if program.warps.points:
            self._details["importance_sampled"] = [source.label for source in program.warps.points]
        ladder = Ladder(self._problem, self._estimand_map, choices.adjusted(self._family()), self._details)
        termination = yield from ladder.run()
        unseen = yield from self._unseen_branches(ladder.terms["base"])
        return replace(termination, warnings=[*termination.warnings, *self._negative_roots(ladder), *unseen])

    def _unseen_branches(self, base: LevelStats) -> Generator[SampleRequest, Summary, list[ResultWarning]]:
        """Draws until each branch has gone both ways, or has had as many chances as in the run itself."""
        program = self._program
        unseen = analyse(self._plain, self._random, program.watched).branches
        samples = _FIRST_BRANCH_SAMPLES
        while unseen:
            gaps = program.smoothed([branch.gap for branch in unseen], base.level)
            sides = [side for gap in gaps for side in (gap.apply("less", 0), (-gap).apply("less", 0))]
            sampler = program.sampler(sides, Variant(base.level), Design(), next(self._streams), replicates=True)
            shares = (yield SampleRequest(sampler, samples)).mean.reshape(-1, 2)
            unseen = list(compress(unseen, shares.min(axis=1) * samples < _FEWEST_BRANCH_HITS))
            if unseen and samples >= max(base.count, _FIRST_BRANCH_SAMPLES):
                message = (
                    f"{program.graph.origins[unseen[0].node]} went the same way in all or nearly all of {samples:,}"
                    " samples; the interval may leave out what its other side adds, so estimate that part by itself"
                )
                return [ResultWarning("unseen_branch", message)]
            samples = min(16 * samples, base.count)
        return []

    def _negative_roots(self, ladder: Ladder) -> list[ResultWarning]:
        at = self._estimand_map.outputs
        if not self._choices.counts_negative_roots or ladder.terms["base"].summary.mean[at] == 0:
            return []
        share = sum(term.summary.mean[at] for term in ladder.summed(ladder.terms).values())
        share = min(max(share, 1 / ladder.terms["base"].count), 1)
        message = f"on {100 * share:.2g}% of paths, a step took a root's argument below zero; it was read as zero"
        return [ResultWarning("negative_root", message)]

    def _pilot(
        self, outputs: Sequence[Node], variant: Variant, design: Design, samples: int
    ) -> Generator[SampleRequest, Summary, LevelStats]:
        sampler = self._program.sampler(outputs, variant, design, next(self._streams), replicates=True)
        summary = yield SampleRequest(sampler, samples)
        if not np.isfinite(summary.mean).all():
            raise SolveError(self._program.explain_failure(list(outputs), variant.level))
        return LevelStats(sampler, design.points == "sobol", variant.level, summary)

    def _settle_constants(self) -> Generator[SampleRequest, Summary, None]:
        """Centres and spreads get their values; inner ones first."""
        graph = self._program.graph
        while pending := find(self._outputs, "centre", "spread"):
            ready = [node for node in pending if not find(node.args, "centre", "spread")]
            blurs = [node for node in ready if isinstance(node.label, Span)]
            ties = [node.args[0].apply("equal", 0) for node in blurs]
            means, deviations = yield from self._moments([*(node.args[0] for node in ready), *ties])
            for blur in compress(blurs, means[len(ready) :] > 0):
                raise SolveError(f"in {blur.label}, {TIED}")
            means, deviations = means[: len(ready)], deviations[: len(ready)]
            values = {
                node: graph.constant(mean if node.op == "centre" else deviation or abs(mean) or 1)
                for node, mean, deviation in zip(ready, means, deviations, strict=True)
            }
            self._outputs = substitute(self._outputs, values)
            # A quantity far from zero comes in units of its last place, which add to its variance.
            grain = np.nan_to_num(sys.float_info.epsilon * np.abs(means) / deviations, posinf=0.0)
            self._quantised = max(self._quantised, float(grain.max()) ** 2)

    def _moments(self, nodes: list[Node]) -> Generator[SampleRequest, Summary, tuple[Array, Array]]:
        """Rough means and standard deviations."""
        weight, samples = self._program.warps.weight, _PILOT_SAMPLES if self._choices.mode != "fixed" else 32
        if weight.value is not None:
            found = (yield from self._pilot(nodes, Variant(), Design(), samples)).summary
            return found.mean, found.deviation

        def weighted(nodes: list[Node]) -> Generator[SampleRequest, Summary, Array]:
            # Dividing by the weights' own mean keeps their noise off a large offset.
            term = yield from self._pilot([*(node * weight for node in nodes), weight], Variant(), Design(), samples)
            return term.summary.mean[:-1] / float(term.summary.mean[-1])

        means = yield from weighted(nodes)
        squares = yield from weighted([(node - mean) ** 2 for node, mean in zip(nodes, means.tolist(), strict=True)])
        return means, np.sqrt(squares)

    def _choose_design(self, is_correction: bool) -> Generator[SampleRequest, Summary, Design]:
        """The least variance times cost, among the designs that the user has left open."""
        program, choices = self._program, self._choices
        level = 3 if choices.mode == "single" or is_correction else 0
        steps = program.steps_at(level)
        if choices.mode == "fixed" and is_correction:
            return Design()
        has_control = choices.has_control and not is_correction
        paths = "pca" if has_control else choices.paths
        if choices.points == "random" or (self._problem.samples or 0) > MOST_SOBOL_SAMPLES:
            return Design("random", paths or "increments")
        if not steps or not program.process.inputs.normals:
            return Design("sobol")
        if choices.mode == "fixed" or has_control:
            return Design("sobol", paths or "bridge")
        designs = [Design("sobol", paths or "bridge")]
        has_pca = 1 < steps <= _MOST_TRANSFORMED_STEPS[self._problem.device] and not is_correction
        # The allowance for a jump's unseen samples needs them unweighted.
        is_widened = program.can_inflate and paths != "increments" and not (is_correction or self._jumps.any())
        if (has_pca and not paths) or is_widened:
            designs.append(Design("sobol", paths or ("pca" if has_pca else "bridge"), _WIDENING if is_widened else 1.0))

        merits, variant, deviation = {}, Variant(level, is_correction), None
        for design in designs:
            term = yield from self._pilot(self._outputs, variant, design, _PILOT_SAMPLES)
            # Corrections are never widened, and would miss the bias in a far tail.
            if deviation is None and is_widened and choices.mode == "exact" and not program.windowed:
                far = yield from self._far_design(replace(design, inflation=_FAR_WIDENING), term.summary)
                if far:
                    return far
            deviation = term.summary.deviation if deviation is None else deviation
            gains = np.nan_to_num(term.error / deviation)[: self._estimand_map.outputs]
            head_start = 1 if is_correction else _SOBOL_HEAD_START ** (1 + (design.inflation > 1))
            merits[design] = gains.max() ** 2 * term.count * term.sampler.cost / head_start
        if choices.points is None:
            design = Design("random", paths or "increments")
            merits[design] = program.sampler(self._outputs, variant, design, 0).cost
        return min(merits, key=merits.__getitem__)

    def _far_design(self, design: Design, plain: Summary) -> Generator[SampleRequest, Summary, Design | None]:
        """The design, if a mean rests on a tail that the `plain` pilot hardly reached, and it does reach that."""
        is_random = np.array([output in self._random for output in self._outputs])

        def worst(summary: Summary) -> float:
            return float(np.where(summary.deviation > 0, summary.kurtosis, math.inf)[is_random].max(initial=0))

        if worst(plain) < _LOPSIDED:
            return None
        sampler = self._program.sampler(self._outputs, Variant(), design, next(self._streams), replicates=True)
        wide = yield SampleRequest(sampler, _PILOT_SAMPLES)
        return design if np.isfinite(wide.mean).all() and worst(wide) < min(worst(plain) / 2, 4 * _LOPSIDED) else None

    @property
    def _plain(self) -> list[Node]:
        """The outputs that have no pole by design."""
        return [output for at, output in enumerate(self._outputs) if at not in self._program.windowed]

    @cached_property
    def _random(self) -> dict[Node, None]:
        """The nodes of the outputs that differ from sample to sample."""
        process, sources = self._program.process, set(self._program.sources)
        noisy = process.reached_from({*sources, *process.inputs.normals, *process.inputs.uniforms})
        leaves = sources | {record for record, (state, _) in process.records.items() if state in noisy}
        return dependents(self._outputs, leaves.__contains__)

    @cached_property
    def _jumps(self) -> Flags:
        random = self._random
        jumpy = dependents(self._outputs, lambda node: node in random and node.op in (*JUMPS, "rank"))
        return np.array([output in jumpy for output in self._outputs])

    def _sampler(self, role: Role, level: int) -> tuple[Sampler, bool]:
        program, choices = self._program, self._choices
        self._level = max(self._level, level)
        design = Design("sobol") if role == "control" else self._designs[role == "correction"]
        variant = Variant(level, role == "correction", role == "base" and choices.has_control, role == "control")
        is_large = program.steps_at(level) * len(program.process.inputs.normals) > _MOST_BUILT_NORMALS
        if is_large and not variant.less_control:
            design = Design()
        layout: dict[str, Any] = {"pairs": self._estimand_map.pairs, "replicates": True}
        if choices.mode == "fixed" and role == "correction":
            layout |= {"most_lanes": 256, "block_cost": 0}
        return program.sampler(self._outputs, variant, design, next(self._streams), **layout), design.points == "sobol"

    def _describe(self, level: int) -> dict[str, Any]:
        steps = self._program.steps_at(level)
        return {"steps_per_sample": steps, "step": self._program.largest_step(level)} if steps else {}

    def _family(self) -> Family:
        program, outputs, process = self._program, self._outputs, self._program.process
        sources, random, jumps = program.sources, self._random, self._jumps
        extent = np.full(len(outputs), math.inf)
        if jumps.any():
            roots = list(compress(outputs, jumps))
            bounds = enclose(roots, dict.fromkeys(sources, Bounds(np.zeros(1), np.ones(1))), 1)
            extent[jumps] = [bounds[root].width[0] for root in roots]
            # Bounds take a path for continuous, though it may be equal to a number.
            extent[jumps & (extent == 0)] = math.inf
        base_steps = max(program.steps_at(0), 1)
        highest = int(math.log2(limits.STEPS / base_steps)) if process.has_bias else _MOST_BLUR_LEVELS
        if self._choices.has_control and self._choices.mode == "single":
            highest = min(highest, int(math.log2(16 * _MOST_BUILT_NORMALS / base_steps)))
        fixed = program.warps.lost + process.accuracy + self._quantised
        faults = list(program.features().findings().diagnostics(2**62))
        return Family(
            mode=self._choices.mode,
            sampler=self._sampler,
            has_control=self._choices.has_control,
            highest_level=highest,
            least_order=0.5 if program.is_smoothed and process.has_bias else process.least_order,
            relative_rounding=lambda level: fixed + sys.float_info.epsilon * (16 + program.steps_at(level)),
            is_constant=np.array([output not in random or self._choices.equal_is_exact for output in outputs]),
            jumps=jumps,
            extent=extent,
            explain_failure=lambda: program.explain_failure(outputs, self._level),
            describe=self._describe,
            review=lambda terms, budget: faults,
            advice="its mean may not exist, or may rest on rare events; try a change of variable that tames the payoff",
        )
