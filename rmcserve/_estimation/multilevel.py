"""Estimates built from levels, each with half the step of the one before (Giles, "Multilevel Monte Carlo path
simulation"). A correction is the difference of two neighbouring levels on the same random numbers.

A single level is a hierarchy of one, so this is the estimator of nearly every method. Its modes are:

    exact     one level, with no bias from a step
    probed    one level, and a probe at another step that shows its bias
    single    the finest level alone; corrections only show its bias
    multi     a coarse level plus all corrections above it; the last three show the bias

A deep probe, of a few samples several levels further down, checks that the corrections go on as they began. A
consistency check compares the estimate with a few plain samples from further down still.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Literal

import numpy as np

from rmcserve._estimation import coverage, evidence, stopping, tuning
from rmcserve._estimation.allocation import PROBE, Allocation, is_check, is_deep, is_rung, top
from rmcserve._estimation.bias import Bias, Probe, remaining_bias
from rmcserve._estimation.budget import LevelStats, Term, TermError, summed_means
from rmcserve._estimation.diagnostics import PriorBounds, diagnose
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Cause, Diagnostic, Means
from rmcserve._estimation.loop import Assessment, Counts, Estimator
from rmcserve._estimation.protocol import Sampler, Termination
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._problem.keys import Problem
from rmcserve._problem.records import changed
from rmcserve._result.details import Details

Mode = Literal["exact", "probed", "single", "multi"]

_SPARE_SHARE, _LEAST_SPARE_WORK = 0.1, 2**25
"""To decide whether the corrections fall, a term may take this share of the work, or so many additions."""
_DEAREST_SEARCH = 2**32
"""In additions, about a second. No dearer level is added only in the hope that it resolves the problem."""


@dataclass(frozen=True, kw_only=True, eq=False)
class MultilevelEstimator(Estimator):
    """A method gives the sampler of each term, and what it knows of the outputs beforehand.

    The roles of the terms are `base`, `correction`, `probe`, `check` for the plain value on a far finer level, and
    `control` for the mean of a control variate that the base has taken off.
    """

    problem: Problem
    estimand_map: EstimandMap
    advice: str
    """What to try if the samples cannot be trusted."""
    mode: Mode = "exact"
    probe: Probe | None = None
    has_control: bool = False
    highest_level: int = 0
    weak_orders: tuple[float, float] = (coverage.SMOOTH_ORDER, coverage.SMOOTH_ORDER)
    """The least and the greatest order that the corrections are expected to show."""
    variance_orders: Array | float | None = None
    """By output, the least power of the step as which the corrections' mean square falls once it resolves the problem.
    It is minus infinity where nothing can be expected: for levels that are not coupled, or that narrow a smoothing. If
    it is None, levels are taken to be coupled only if they are summed."""
    least_level: int = 0
    """A hierarchy goes down to this level at least, since coarser ones may agree and be wrong alike."""
    has_margins: bool = False
    """Whether the last outputs of a correction score the paths in doubt, one for each that the estimates read."""
    is_checked: Flags | bool = False
    """The outputs that a consistency check can judge, since their samples spread alike on all levels."""
    bias_share: float = 0.5
    """The most of the tolerance that the bias may take."""
    fewest: int = coverage.LEAST_SAMPLES
    """The samples that a term starts with."""

    @abstractmethod
    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """What is known of one term's outputs, besides its moments."""

    def residual_bias(self, base: LevelStats) -> Array | float:
        """A bias that no level or probe shows, such as that of a chain's start."""
        return 0.0

    def diagnose(self, assessment: Assessment) -> Iterable[Diagnostic]:
        """The method's own reasons to distrust the answer."""
        return ()

    def describe_level(self, level: int) -> Details:
        """What the details should say of one level, such as its step."""
        return {}

    def explain_failure(self, term: Term, output: int) -> str:
        """Name the estimate, unless a method can name the cause."""
        name = self.estimand_map.name_output(min(output, self.estimand_map.outputs - 1))
        return f"a sample of {name} overflowed or was undefined; {self.advice}"

    def name_value(self, place: int) -> str:
        """The estimate, and the point of its grid."""
        return self.estimand_map.name_value(place)

    @property
    def structure(self) -> Hashable:
        """The mode and the control variate decide which terms there are."""
        return type(self).__name__, self.mode, self.has_control, self._first_top

    @property
    def is_hierarchy(self) -> bool:
        """Whether the run chooses its own finest level."""
        return self.mode in ("single", "multi")

    @property
    def _first_top(self) -> int:
        return max(min(self.least_level, self.highest_level), 3)

    def first_counts(self) -> Counts:
        """A hierarchy starts with the three corrections that its bias is extrapolated from, and any that it sums."""
        levels = range(1 if self.mode == "multi" else self._first_top - 2, self._first_top + 1)
        counts: Counts = {
            Term("correction", level): coverage.LEAST_CORRECTIONS for level in levels if self.is_hierarchy
        }
        for role in ("control", "base")[not self.has_control :]:
            counts[Term(role, self._first_top if self.mode == "single" else 0)] = self.fewest
        counts = self.with_probe(counts)
        if self.mode != "exact" and np.isfinite(self._variance_orders).any() and top(counts) < self.highest_level:
            level = min(top(counts) + coverage.DEEP_LEVELS[0], self.highest_level)
            counts[Term("probe", level)] = coverage.DEEP_SAMPLES
        return counts | self._first_check(counts) if self.mode != "exact" and np.any(self.is_checked) else counts

    def _first_check(self, counts: Counts) -> Counts:
        """Dear paths get no check, since they have many steps already."""
        base, (least, most) = next(term for term in counts if term.role == "base"), coverage.CHECK_LEVELS
        affordable = coverage.CHECK_WORK / (coverage.DEEP_SAMPLES * self.sampler(base).cost)
        level = min(base.level + math.floor(math.log2(affordable)), top(counts) + most, self.highest_level)
        return {Term("check", level): coverage.DEEP_SAMPLES} if level >= top(counts) + least else {}

    def with_probe(self, counts: Counts) -> Counts:
        """The counts with the probe's share of the base's, if there is a probe."""
        if self.probe is None:
            return counts
        wanted = min(self.probe.share * counts[Term("base", 0)], self._most_probed)
        return {PROBE: 0} | counts | {PROBE: max(counts.get(PROBE, 0), math.floor(wanted), 2)}

    def count_for(self, term: Term, wanted: float, sampler: Sampler) -> int:
        """A whole block would be too dear for a deep term. The probe stays within its share of fixed samples."""
        least = self._fewest_of(term, sampler) if term.role == "correction" else 0
        count = super().count_for(term, max(wanted, least), sampler)
        return int(min(count, wanted if _only_checks(term) else self._most_probed if term == PROBE else count))

    def first_answer(self, counts: Counts) -> list[Term]:
        """The base is an answer by itself, though one of unknown bias. Corrections join it in the order of levels."""
        ordered = sorted(counts, key=lambda term: term.level * (term.role not in ("base", "control")))
        ready = list(takewhile(lambda term: counts[term] >= 2, ordered))
        return ready if len(ready) > self.has_control else []

    def summed(self, terms: Mapping[Term, LevelStats]) -> list[LevelStats]:
        """The terms that make up the estimate, the base first. Any others only show its bias."""
        base = next(stats for term, stats in terms.items() if term.role == "base")
        lowest = base.term.level if self.mode == "multi" else math.inf
        finer = [term for term in terms if term.role == "correction" and term.level > lowest]
        return [base, *(stats for term, stats in terms.items() if term.role == "control" or term in finer)]

    def assess(self, terms: Mapping[Term, LevelStats]) -> Assessment:
        """Combine the levels into one error budget, with the diagnostics that stand against it."""
        problem, estimand_map = self.problem, self.estimand_map
        terms = {term: stats.read_by(estimand_map.outputs) for term, stats in terms.items()}
        summed = self.summed(terms)
        base = summed[0]
        priors = {term: self._prior(stats, base, terms) for term, stats in terms.items()}
        errors = {term: TermError.of(stats, priors[term], problem.confidence) for term, stats in terms.items()}
        bias, suspicions = self._checked_bias(terms, errors)
        # The finest level has the most steps, and so the most rounding.
        prior = priors[base.term]
        if len(terms) > 1 and self.mode != "probed":
            roundings = (each.relative_rounding for term, each in priors.items() if not _only_checks(term))
            prior = replace(prior, relative_rounding=max(roundings))
        means = summed_means(
            summed,
            [errors[stats.term] for stats in summed],
            prior,
            bias.total + self.residual_bias(base),
            estimand_map.pair_indices,
            problem.confidence,
            is_sequential=problem.samples is None,
        )
        diagnostics = [*self._divergence(terms, bias, means, prior), *self._resolution(terms, errors, bias, means)]
        diagnostics += suspicions
        rounding = means.rounding - sum(stats.summary.rounding for stats in summed)
        # What corrections may hide is read from the base, so it must not excuse any term's shape.
        leaned_on = [errors[base.term].total, *(errors[stats.term].seen for stats in summed[1:])]
        whole = np.hypot.reduce(leaned_on)
        # A base may be too coarse to see what varies, if a correction does.
        varies = np.any([each.summary.deviation > coverage.ROUNDING_FLOOR * means.rounding for each in summed], axis=0)
        for stats, error in zip(summed, leaned_on, strict=True):
            is_judged = len(summed) == 1 or error**2 >= coverage.LEAST_JUDGED_SHARE * whole**2
            known = priors[stats.term]
            reference = known.reference and (known.reference[0], known.reference[1] + means.bias)
            known = changed(known, rounding=rounding, reference=reference, judged=is_judged & known.judged)
            known = changed(known, exact_if_equal=varies | known.exact_if_equal) if self.mode == "multi" else known
            name = estimand_map.name_output
            fewest = self._fewest_of(stats.term, stats.sampler)
            diagnostics += diagnose(stats.summary, stats.tails, known, name, self.advice, stats.term, fewest)
        assessment = Assessment(terms, errors, means, estimand_map.assess(means, diagnostics))
        assessment.budget.diagnostics[:0] = map(estimand_map.located, self.diagnose(assessment))
        return assessment

    def describe(self, assessment: Assessment) -> Details:
        """The finest level of the sum, and a row for each term."""
        summed = [stats.term for stats in self.summed(assessment.terms)]
        details = self.describe_level(max(term.level for term in summed))
        if len(assessment.terms) > 1 and not (self.probe and not self.probe.is_coupled):
            details["levels"] = [
                {
                    "role": term.role if term in summed else "bias pilot",
                    **self.describe_level(term.level),
                    "samples": stats.count,
                    "points": "sobol" if stats.sampler.is_sobol else "random",
                }
                for term, stats in assessment.terms.items()
                if not _only_checks(term)
            ]
        return details

    def allocate(self, assessment: Assessment, room: Array, needs: Counts) -> Counts | Termination:
        """Serve whichever of the bias and the sampling error now passes its share."""
        return Allocation(self, assessment).for_tolerance(room, needs)

    def spend(self, assessment: Assessment, samples: int) -> Counts:
        """The base gets the samples, and the other terms their shares."""
        return Allocation(self, assessment).for_samples(samples)

    def bias(self, terms: Mapping[Term, LevelStats], errors: Mapping[Term, TermError]) -> Bias:
        """What the steps or the smoothing leave in each output. It is 0 while it has not been measured."""
        return self._checked_bias(terms, errors)[0]

    def _checked_bias(
        self, terms: Mapping[Term, LevelStats], errors: Mapping[Term, TermError]
    ) -> tuple[Bias, list[Diagnostic]]:
        """The bias, and a request for more samples if the consistency check suspects a larger one."""
        if self.mode == "exact" or not (last := self._last_corrections(terms, coverage.TREND_LEVELS)):
            return Bias.measured(*[np.zeros(self.estimand_map.outputs)] * 2), []
        bias = self._measured_bias(last, terms, errors)
        bias = bias.widened(*evidence.hidden_doubt(last[-3:], _deep(terms))) if self.has_margins else bias
        if (check := next((stats for term, stats in terms.items() if is_check(term)), None)) is None:
            return bias, []
        summed = self.summed(terms)
        rounding = (self.problem.device == "gpu") * 2.0**-23 + self.prior(check, summed[0]).relative_rounding
        floor = coverage.ROUNDING_FLOOR * (rounding * np.abs(check.summary.mean) + check.summary.rounding)
        gap, is_suspect = evidence.inconsistency(check, summed, bias.total + floor)
        bias = bias.widened(np.maximum(gap - bias.total, 0) * self.is_checked, np.zeros_like(bias.noises))
        is_suspect &= self.is_checked & (check.count < coverage.MOST_CHECK_SAMPLES)
        message = "too few samples show whether far shorter steps give the same answer"
        request = Diagnostic("unresolved", message, 4 * check.count, False, is_suspect, term=check.term)
        return bias, [request] if is_suspect.any() else []

    def _measured_bias(
        self, last: Sequence[LevelStats], terms: Mapping[Term, LevelStats], errors: Mapping[Term, TermError]
    ) -> Bias:
        if self.probe is None:
            means = [stats.summary.mean for stats in last]
            return remaining_bias(means, [errors[stats.term] for stats in last], self.weak_orders)
        gap, noise = terms[PROBE].summary.mean, errors[PROBE].total * critical_value(0.68, terms[PROBE].units - 1)
        if not self.probe.is_coupled:
            base = terms[Term("base", 0)]
            gap, noise = gap - base.summary.mean, np.hypot(noise, base.error)
        return Bias.measured(self.probe.factor * np.abs(gap), self.probe.factor * noise)

    @property
    def _most_probed(self) -> float:
        return max(self.probe.share * self.problem.samples, 2) if self.probe and self.problem.samples else math.inf

    @property
    def _variance_orders(self) -> Array | float:
        if self.variance_orders is None:
            return coverage.VARIANCE_ORDER if self.mode == "multi" else -math.inf
        return self.variance_orders

    def _fewest_of(self, term: Term, sampler: Sampler) -> int:
        """Dear corrections start with fewer samples, since their errors allow for what they may hide."""
        if term.role != "correction":
            return self.fewest
        return tuning.affordable(self.fewest, sampler.cost / 4, coverage.LEAST_CORRECTIONS)

    def _last_corrections(self, terms: Mapping[Term, LevelStats], most: int = 3) -> list[LevelStats]:
        """The terms that the bias is read from. There are none if the first round was cut short before them."""
        rungs = [terms[term] for term in sorted(filter(is_rung, terms))]
        return rungs[-most:] if self.probe or len(rungs) >= 3 else []

    def _prior(self, stats: LevelStats, base: LevelStats, terms: Mapping[Term, LevelStats]) -> PriorBounds:
        """Whatever the method knows, a correction with few hits may hide some."""
        prior = self.prior(stats, base)
        if stats.term.role in ("base", "control") or (self.probe and not self.probe.is_coupled):
            return prior
        # The levels that a base has left behind may have been unstable.
        level, lowest = stats.term.level, base.term.level + 1 if self.mode == "multi" else 0
        coarser = [
            terms[term].summary for term in filter(is_rung, terms) if max(level - 2, lowest) <= term.level < level
        ]
        height = evidence.hidden_height(stats.summary, base.summary, coarser)
        return changed(prior, unseen=np.maximum(prior.unseen, height))

    def _resolution(
        self, terms: Mapping[Term, LevelStats], errors: Mapping[Term, TermError], bias: Bias, means: Means
    ) -> Iterator[Diagnostic]:
        """The bias is believed only on evidence that the step resolves the problem."""
        last, deep = self._last_corrections(terms), _deep(terms)
        if self.mode != "exact" and not last:
            yield Diagnostic("unresolved", "the bias of the step has not been measured yet; raise max_seconds", 0, True)
        if len(last) + bool(deep) < 2 or not np.isfinite(self._variance_orders).any():
            return
        floor = coverage.ROUNDING_FLOOR * (means.rounding + (self.problem.device == "gpu") * 2.0**-23 * means.size)
        spare = max(_SPARE_SHARE * sum(stats.work for stats in terms.values()), _LEAST_SPARE_WORK)
        found = evidence.weigh(last, deep, errors, self._variance_orders, floor, bias.total, spare)
        for term, count in found.needs.items():
            message = "too few samples show whether the corrections fall"
            yield Diagnostic("unresolved", message, count, False, found.is_unclear, term=term)
        if not found.is_lacking.any():
            return
        # A correction with a clear mean shows that finer levels still find something.
        finest = last[-1]
        is_hopeless = np.abs(finest.summary.mean) < coverage.CERTAIN_BIAS_ERRORS * errors[finest.term].total
        is_hopeless &= ~found.is_promising & (2 * self.fewest * finest.sampler.cost > _DEAREST_SEARCH)
        is_hopeless |= self.mode == "probed" or finest.term.level >= self.highest_level
        cause = "they may be chaotic, or a coefficient may change within a step"
        remedy = "give a smaller step, or leave it out" if self.probe else cause
        for samples, outputs in ((math.inf, found.is_lacking & is_hopeless), (0, found.is_lacking & ~is_hopeless)):
            if outputs.any():
                name = self.estimand_map.name_output(int(outputs.argmax()))
                message = f"the bias of {name} is unknown, since paths do not settle as the step shrinks"
                message += f"; {remedy if samples or self.problem.samples else 'raise max_seconds'}"
                yield Diagnostic("unresolved", message, samples, True, outputs, cause=Cause.DIVERGENT_LEVELS)

    def _divergence(
        self, terms: Mapping[Term, LevelStats], bias: Bias, means: Means, prior: PriorBounds
    ) -> Iterator[Diagnostic]:
        if not bias.stalls.any():
            return
        scales = means.error, means.rounding, sum(stats.summary.rounding for stats in terms.values())
        floor = sum(weight * scale for weight, scale in zip(coverage.STALL_FLOOR, scales, strict=True))
        if (stalls := bias.stalls & (bias.shown > floor)).any():
            worst = int(stalls.argmax())
            message = f"{self.estimand_map.name_output(worst)} does not settle as the step shrinks"
            if prior.is_bounded(worst):
                message += "; it is bounded, so the steps may be too long for some feature of the equations"
            else:
                message += ", so it may not exist; paths may reach infinity"
            yield Diagnostic("levels_diverge", message, 0, True, outputs=stalls, cause=Cause.DIVERGENT_LEVELS)


@dataclass(frozen=True, kw_only=True, eq=False)
class SingleLevel(MultilevelEstimator):
    """The common case: one sampler, whose prior bounds are known before it runs."""

    main: Sampler
    bounds: PriorBounds = field(default_factory=PriorBounds)
    probe_sampler: Sampler | None = None
    deterministic: Array | None = None
    """By output, the deterministic solution that the samples add to, if there is one."""

    def sampler(self, term: Term) -> Sampler:
        """The main sampler, or the probe's."""
        return self.probe_sampler if term == PROBE and self.probe_sampler else self.main

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """The same bounds in every round."""
        return self.bounds

    def describe(self, assessment: Assessment) -> Details:
        """Also say how much of the answer came from sampling."""
        details = super().describe(assessment)
        if self.deterministic is not None:
            details["sampled_share"] = sampled_share(assessment.means, self.deterministic)
        return details


def _only_checks(term: Term) -> bool:
    return is_deep(term) or is_check(term)


def _deep(terms: Mapping[Term, LevelStats]) -> LevelStats | None:
    return next((stats for term, stats in terms.items() if is_deep(term)), None)


def sampled_share(means: Means, deterministic: Array) -> float:
    """The most that sampling added to a deterministic solution, relative to the answer. An answer near zero is taken
    to have a tenth of its yardstick."""
    sizes = np.maximum(np.abs(means.mean), 0.1 * means.size)
    return float(stopping.ratios(np.abs(means.mean - deterministic), sizes).max())
