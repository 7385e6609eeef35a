"""Estimates built from levels, each with half the step of the one before (Giles, "Multilevel Monte Carlo path
simulation"). A correction is the difference of two neighbouring levels on the same random numbers.

A single level is a hierarchy of one, so this is the estimator of nearly every method. Its modes are:

    exact     one level, with no bias from a step
    probed    one level, and a probe at another step that shows its bias
    single    the finest level alone; corrections only show its bias
    multi     a coarse level plus all corrections above it; the last three show the bias
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from rmcserve._estimation import coverage, stopping
from rmcserve._estimation.bias import Bias, Probe, remaining_bias
from rmcserve._estimation.budget import LevelStats, Term, TermError, summed_means
from rmcserve._estimation.diagnostics import PriorBounds, diagnose
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Cause, Diagnostic, Means
from rmcserve._estimation.loop import MOST_SOBOL_SAMPLES, Assessment, Counts, Estimator
from rmcserve._estimation.protocol import Sampler, Termination
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array
from rmcserve._problem.keys import Problem
from rmcserve._problem.records import changed
from rmcserve._result.details import Details
from rmcserve._result.result import ResultWarning

Mode = Literal["exact", "probed", "single", "multi"]
PROBE = Term("probe", 1)

_FINER_BASE_PRICE = 0.6
"""Twice the steps cost sqrt(2) - 1 more, and Sobol points gain a little less in more dimensions."""
_MOST_LEVELS_FOR_FIXED_SAMPLES = 10
_MOST_LAG = 6
"""The sampling error stays within this many times the bias, so that a run that is cut short has a useful interval."""


@dataclass(frozen=True, kw_only=True, eq=False)
class MultilevelEstimator(Estimator):
    """A method gives the sampler of each term, and what it knows of the outputs beforehand.

    The roles of the terms are `base`, `correction`, `probe`, and `control` for the mean of a control variate that the
    base has taken off.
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
        return type(self).__name__, self.mode, self.has_control

    def first_counts(self) -> Counts:
        """A hierarchy starts with the three corrections that its bias is extrapolated from."""
        levels = (1, 2, 3) if self.mode in ("single", "multi") else ()
        counts: Counts = {Term("correction", level): self.fewest for level in levels}
        return self._with_probe(counts | self._base_counts(3 if self.mode == "single" else 0))

    def most_samples(self, term: Term) -> float:
        """A probe stays within its share of a fixed number of samples."""
        most = super().most_samples(term)
        return max(self.probe.share * most, 2) if self.probe and term == PROBE else most

    def summed(self, terms: Mapping[Term, LevelStats]) -> list[LevelStats]:
        """The terms that make up the estimate, the base first. Any others only show its bias."""
        base = next(stats for term, stats in terms.items() if term.role == "base")
        lowest = base.term.level if self.mode == "multi" else math.inf
        return [base, *(stats for term, stats in terms.items() if term.role == "control" or term.level > lowest)]

    def assess(self, terms: Mapping[Term, LevelStats]) -> Assessment:
        """Combine the levels into one error budget, with the diagnostics that stand against it."""
        problem, estimand_map = self.problem, self.estimand_map
        terms = {term: stats.read_by(estimand_map.outputs) for term, stats in terms.items()}
        summed = self.summed(terms)
        base = summed[0]
        priors = {term: self.prior(stats, base) for term, stats in terms.items()}
        errors = {term: TermError.of(stats, priors[term], problem.confidence) for term, stats in terms.items()}
        bias = self._bias(terms, errors)
        # The finest level has the most steps, and so the most rounding.
        prior = priors[base.term]
        if len(terms) > 1 and self.mode != "probed":
            prior = replace(prior, relative_rounding=max(each.relative_rounding for each in priors.values()))
        means = summed_means(
            summed,
            [errors[stats.term] for stats in summed],
            prior,
            bias.total + self.residual_bias(base),
            estimand_map.pair_indices,
            problem.confidence,
            is_sequential=problem.samples is None,
        )
        diagnostics = list(self._divergence(terms, bias, means))
        rounding = means.rounding - sum(stats.summary.rounding for stats in summed)
        for stats in summed:
            is_judged = (
                len(summed) == 1 or errors[stats.term].total ** 2 >= coverage.LEAST_JUDGED_SHARE * means.error**2
            )
            known = priors[stats.term]
            reference = known.reference and (known.reference[0], known.reference[1] + means.bias)
            known = changed(known, rounding=rounding, reference=reference, judged=is_judged & known.judged)
            name = estimand_map.name_output
            diagnostics += diagnose(stats.summary, stats.tails, known, name, self.advice, stats.term, self.fewest)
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
            ]
        return details

    def allocate(self, assessment: Assessment, room: Array, needs: Counts) -> Counts | Termination:
        """First bring the bias within its share of the tolerance, and then the sampling error within the rest."""
        budget, counts = assessment.budget, assessment.counts
        is_short = stopping.ratios(budget.sampling + budget.curvature + budget.bias, room).max() > 1
        excess = stopping.ratios(budget.bias, room)
        worst = int(excess.argmax())
        if self.mode in ("single", "multi"):
            diverges = any(
                diagnostic.cause is Cause.DIVERGENT_LEVELS and np.isfinite(room[diagnostic.values]).any()
                for diagnostic in budget.diagnostics
            )
            lags = budget.sampling[worst] > _MOST_LAG * budget.bias[worst]
            if diverges or (excess[worst] > self.bias_share and is_short and not lags):
                if not diverges and (noisy := self._noisy_term(assessment, worst, self.bias_share * room[worst])):
                    growth = max(excess[worst] / self.bias_share, 1.2) ** 2
                    return stopping.grown(counts, {noisy: counts[noisy] * growth})
                if _top(counts) < self.highest_level:
                    return self._with_next_level(counts)
                message = "the bias is still above the tolerance at the smallest step allowed"
                return Termination("out_of_budget", [ResultWarning("step_limit", message)])
        elif self._is_step_too_large(assessment, worst, room[worst]):
            return stopping.step_too_large(budget, worst, self)
        if is_short:
            if raised := self._with_finer_base(assessment, int(stopping.ratios(budget.sampling, room).argmax())):
                return raised
            optimal = self._optimal_counts(assessment, room)
            needs = needs | {term: max(count, needs.get(term, 0)) for term, count in optimal.items()}
        return self._with_probe(stopping.grown(counts, needs))

    def spend(self, assessment: Assessment, samples: int) -> Counts:
        """The base gets the samples. Levels are added until their bias is below the error that those will leave."""
        budget, counts, base = assessment.budget, assessment.counts, assessment.base
        if self.mode in ("single", "multi") and base.count <= max(self.fewest, base.sampler.block_size):
            allowed = budget.deviation / math.sqrt(samples) + budget.rounding
            excess = stopping.ratios(budget.bias, allowed)
            worst = int(excess.argmax())
            if excess[worst] > 1 and _top(counts) < min(self.highest_level, _MOST_LEVELS_FOR_FIXED_SAMPLES):
                noisy = self._noisy_term(assessment, worst, allowed[worst])
                if noisy and counts[noisy] < samples:
                    return counts | {noisy: 4 * counts[noisy]}
                return self._with_next_level(counts)
            if raised := self._with_finer_base(assessment, worst):
                return raised
        for stats in self.summed(assessment.terms):
            spread = np.nan_to_num(stats.summary.deviation / base.summary.deviation, posinf=1.0).max()
            share = 1 if stats is base else min(spread * math.sqrt(base.sampler.cost / stats.sampler.cost), 1)
            counts[stats.term] = max(min(share * samples, stopping.GROWTH[1] * stats.count), stats.count)
        return self._with_probe(counts)

    def _base_counts(self, level: int) -> Counts:
        return {Term(role, level): self.fewest for role in ("control", "base")[not self.has_control :]}

    def _with_base_at(self, counts: Counts, level: int) -> Counts:
        return {term: count for term, count in counts.items() if term.role == "correction"} | self._base_counts(level)

    def _with_next_level(self, counts: Counts) -> Counts:
        level = _top(counts) + 1
        # A summed level will need about half the samples of the last. With far fewer, its noise would pass for bias.
        inherited = counts[Term("correction", level - 1)] / 4 if self.mode == "multi" else 0
        counts = counts | {Term("correction", level): max(self.fewest, inherited)}
        return self._with_base_at(counts, level) if self.mode == "single" else counts

    def _with_probe(self, counts: Counts) -> Counts:
        if self.probe is None:
            return counts
        wanted = min(self.probe.share * counts[Term("base", 0)], self.most_samples(PROBE))
        return {PROBE: 0} | counts | {PROBE: max(counts.get(PROBE, 0), math.floor(wanted), 2)}

    def _with_finer_base(self, assessment: Assessment, place: int) -> Counts | None:
        """The cost of a sum goes as the square of the sum of its terms' error times root of work. So where a level is
        too coarse to resemble the next, that one is better drawn by itself."""
        base = assessment.base
        finer = assessment.terms.get(Term("correction", base.term.level + 1))
        if self.mode != "multi" or finer is None:
            return None
        gradient = self.estimand_map.gradient_of(place, assessment.means)
        ours, next_up = (gradient @ each.error * math.sqrt(each.count * each.sampler.cost) for each in (base, finer))
        return self._with_base_at(assessment.counts, finer.term.level) if next_up > _FINER_BASE_PRICE * ours else None

    def _optimal_counts(self, assessment: Assessment, room: Array) -> Counts:
        """Counts in proportion to sqrt(variance / cost), for the value that is furthest from its tolerance."""
        budget, summed = assessment.budget, self.summed(assessment.terms)
        if self.mode in ("single", "multi"):
            factors = stopping.ratios(budget.sampling + budget.curvature, np.fmax(room - budget.bias, 0.2 * room))
        else:
            # What a probe shows is mostly its noise, which shrinks with the samples too.
            factors = stopping.ratios(budget.sampling + budget.curvature + budget.bias, room)
        gradient = self.estimand_map.gradient_of(int(factors.argmax()), assessment.means)
        errors = np.array([gradient @ assessment.errors[stats.term].total for stats in summed])
        shares = np.nan_to_num(np.square(errors / errors.max()), nan=1.0)
        work = np.array([stats.count * stats.sampler.cost for stats in summed])
        growths = _cheapest_growths(shares, work, 1.1 * factors.max() ** 2)
        # Sobol points usually converge faster than the square root, and their counts can only double.
        return {
            stats.term: stats.count * (growth**0.5 if stats.sampler.is_sobol else growth)
            for stats, growth in zip(summed, growths, strict=True)
            if growth > (1.4 if stats.sampler.is_sobol else 1) or growth == growths.max()
        }

    def _bias(self, terms: Mapping[Term, LevelStats], errors: Mapping[Term, TermError]) -> Bias:
        if self.mode in ("single", "multi"):
            last = sorted(term for term in terms if term.role == "correction")[-3:]
            means = [terms[term].summary.mean for term in last]
            return remaining_bias(means, [errors[term].total for term in last], self.weak_orders)
        if self.probe is None:
            return Bias.measured(*[np.zeros(self.estimand_map.outputs)] * 2)
        gap, noise = terms[PROBE].summary.mean, errors[PROBE].total * critical_value(0.68, terms[PROBE].units - 1)
        if not self.probe.is_coupled:
            base = terms[Term("base", 0)]
            gap, noise = gap - base.summary.mean, np.hypot(noise, base.error)
        return Bias.measured(self.probe.factor * np.abs(gap), self.probe.factor * noise)

    def _divergence(self, terms: Mapping[Term, LevelStats], bias: Bias, means: Means) -> Iterator[Diagnostic]:
        if not bias.stalls.any():
            return
        scales = means.error, means.rounding, sum(stats.summary.rounding for stats in terms.values())
        floor = sum(weight * scale for weight, scale in zip(coverage.STALL_FLOOR, scales, strict=True))
        if (stalls := bias.stalls & (bias.shown > floor)).any():
            name = self.estimand_map.name_output(int(stalls.argmax()))
            message = f"{name} does not settle as the step shrinks, so it may not exist; paths may reach infinity"
            yield Diagnostic("levels_diverge", message, 0, True, outputs=stalls, cause=Cause.DIVERGENT_LEVELS)

    def _noisy_term(self, assessment: Assessment, place: int, allowed: float) -> Term | None:
        """The correction to sample further, unless one value's bias is clearly more than is `allowed`.

        A level added on account of noise would make that noise dearer still to measure.
        """
        bias = self._bias(assessment.terms, assessment.errors)
        gradient = self.estimand_map.gradient_of(place, assessment.means)
        noises, shown = bias.noises @ gradient, gradient @ bias.shown
        term = Term("correction", _top(assessment.counts) - 2 + int(noises.argmax()))
        # This value is the worst of n, which noise alone puts about sqrt(2 log n) standard errors high.
        margin = max(1.5, math.sqrt(2 * math.log(len(assessment.budget.bias))))
        is_clear = shown - margin * noises.max() > 0.7 * allowed or noises.max() < 0.25 * allowed
        return None if is_clear or assessment.terms[term].count >= MOST_SOBOL_SAMPLES else term

    def _is_step_too_large(self, assessment: Assessment, place: int, room: float) -> bool:
        """Whether a bias that more samples cannot shrink passes the room of this value for certain."""
        budget, base, errors = assessment.budget, assessment.base, coverage.CERTAIN_BIAS_ERRORS
        if budget.bias[place] <= max(room, budget.sampling[place]):
            return False
        bias = self._bias(assessment.terms, assessment.errors)
        certain = np.maximum(bias.shown - errors * bias.noises[0], 0)
        certain += np.maximum(self.residual_bias(base) - errors * base.error, 0)
        return bool(self.estimand_map.gradient_of(place, assessment.means) @ certain > room)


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


def sampled_share(means: Means, deterministic: Array) -> float:
    """The most that sampling added to a deterministic solution, relative to the answer. An answer near zero is taken
    to have a tenth of its yardstick."""
    sizes = np.maximum(np.abs(means.mean), 0.1 * means.size)
    return float(stopping.ratios(np.abs(means.mean - deterministic), sizes).max())


def _cheapest_growths(variances: Array, work: Array, reduction: float) -> Array:
    """The factors on the counts that cut the sum of the terms' variances by the `reduction` for the least work.

    A term that already has more samples than its share keeps them, which leaves more of the variance to the others.
    """
    goal, growths = variances.sum() / reduction, np.full(len(work), math.inf)
    for _ in work:
        grows = growths >= min(1, growths.max())
        left = goal - variances[~grows].sum()
        growths = np.where(grows, np.sqrt(variances / work) * np.sqrt(variances * work)[grows].sum() / left, 0.0)
    return growths


def _top(counts: Counts) -> int:
    return max(term.level for term in counts if term.role == "correction")
