"""Says where the next round of a multilevel estimator should go: to more samples, a finer level or a finer base.

Each round of a hierarchy aims at an error that is a fixed factor below the present one, and serves every part of the
error that passes its share of that (Collier et al., "A continuation multilevel Monte Carlo algorithm"). So the answer
is balanced whenever the run is cut short, and a run to a tighter tolerance passes through the same rounds.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from rmcserve._estimation import coverage, stopping
from rmcserve._estimation.budget import Term
from rmcserve._estimation.intervals import Cause
from rmcserve._estimation.loop import MOST_SOBOL_SAMPLES, Assessment, Counts
from rmcserve._estimation.protocol import Termination
from rmcserve._graph.evaluation import Array
from rmcserve._result.result import ResultWarning

if TYPE_CHECKING:
    from rmcserve._estimation.multilevel import MultilevelEstimator

PROBE = Term("probe", 1)
"""The probe of the mode `probed`. A probe at any finer level is the deep one."""

_FINER_BASE_PRICE = 0.6
"""Twice the steps cost sqrt(2) - 1 more, and Sobol points gain a little less in more dimensions."""
_MOST_LEVELS_FOR_FIXED_SAMPLES = 10
_STRIDES, _LONG_RUN = (2.8, 1.6), 2**29
"""A round aims to shrink the error by the first factor. After so many additions it takes the second, since rounds then
cost next to nothing, and one that is cut short is partly lost."""
_DEEP_SHARE, _LEAST_DEEP_WORK = 0.03, 2**21
"""The deep probe goes as deep as this share of the work pays for, or so many additions."""


class Allocation:
    """The choice of one round's counts."""

    def __init__(self, estimator: "MultilevelEstimator", assessment: Assessment) -> None:
        self._estimator, self._assessment = estimator, assessment
        self._budget, self._counts = assessment.budget, assessment.counts

    def for_tolerance(self, room: Array, needs: Counts) -> Counts | Termination:
        """Bring each value's error towards its `room`, and give the diagnostics their `needs`."""
        estimator, budget = self._estimator, self._budget
        errors = budget.sampling + budget.curvature + budget.bias
        factors = stopping.ratios(errors, room)
        if estimator.is_hierarchy:
            stride = _STRIDES[self._assessment.work > _LONG_RUN]
            # Diagnostics wait for the last rounds, since more samples may clear them, or their levels be left behind.
            if factors.max() > stride:
                return self._for_goal(room * (factors.max() / stride), {}, is_short=True)
            return self._for_goal(room, needs, is_short=factors.max() > 1)
        worst = int(stopping.ratios(budget.bias, room).argmax())
        if self._is_step_too_large(worst, room[worst]):
            return stopping.step_too_large(budget, worst, estimator)
        # What a probe shows is mostly its noise, which shrinks with the samples too.
        needs = _larger(needs, self._optimal_counts(factors)) if factors.max() > 1 else needs
        return self._with_probes(stopping.grown(self._counts, needs))

    def for_samples(self, samples: int) -> Counts:
        """The base gets the samples. Levels are added until their bias is below the error that those will leave."""
        estimator, budget, counts, base = self._estimator, self._budget, self._counts, self._assessment.base
        finest = min(estimator.highest_level, _MOST_LEVELS_FOR_FIXED_SAMPLES)
        may_refine = estimator.is_hierarchy and top(counts) < finest
        if may_refine and self._is_unsettled(np.ones(len(budget.mean))):
            return self._with_probes(self._with_next_level(counts))
        if estimator.is_hierarchy and base.count <= max(estimator.fewest, base.sampler.block_size):
            allowed = budget.deviation / math.sqrt(samples) + budget.rounding
            excess = stopping.ratios(budget.bias, allowed)
            worst = int(excess.argmax())
            if excess[worst] > 1 and may_refine:
                noisy = self._noisy_term(worst, allowed[worst])
                if noisy and counts[noisy] < samples:
                    return counts | {noisy: 4 * counts[noisy]}
                return self._with_probes(self._with_next_level(counts))
            if self._share_for_finer_base(worst):
                return self._with_base_at(counts, base.term.level + 1)
        for stats in estimator.summed(self._assessment.terms):
            spread = np.nan_to_num(stats.summary.deviation / base.summary.deviation, posinf=1.0).max()
            share = 1 if stats is base else min(spread * math.sqrt(base.sampler.cost / stats.sampler.cost), 1)
            counts[stats.term] = max(min(share * samples, stopping.GROWTH[1] * stats.count), stats.count)
        return self._with_probes(counts)

    def _for_goal(self, goal: Array, needs: Counts, is_short: bool) -> Counts | Termination:
        """The bias gets its share of the goal, by a finer level or less noise, and the sampling error gets the rest."""
        estimator, budget, counts = self._estimator, self._budget, self._counts
        allowed = estimator.bias_share * goal
        excess = stopping.ratios(budget.bias, allowed)
        worst, must_refine = int(excess.argmax()), self._is_unsettled(goal)
        wanted: Counts = {}
        if is_short and excess[worst] > 1 and not must_refine:
            noisy = self._noisy_term(worst, allowed[worst])
            wanted = {noisy: counts[noisy] * max(excess[worst], 1.2) ** 2} if noisy else {}
            must_refine = not noisy
        # Much of a bias is noise, which shrinks with the samples. If it does not, the next round makes up for that.
        sampling = budget.sampling + budget.curvature
        shrinking = np.maximum(stopping.ratios(sampling + budget.bias, goal), 1)
        factors = stopping.ratios(sampling, goal - np.fmin(budget.bias / shrinking, allowed))
        base = self._assessment.base.term
        base_share = 0.0
        # More samples of levels that have not settled may be wasted.
        if is_short and factors.max() > 1 and not self._is_unsettled(goal):
            base_share = self._share_for_finer_base(int(factors.argmax()))
            if not base_share:
                wanted = _larger(wanted, self._optimal_counts(factors))
                wanted = wanted if must_refine else _larger(wanted, self._quieter(worst, goal[worst], wanted))
        if must_refine and top(counts) >= estimator.highest_level:
            if budget.bias[worst] >= budget.sampling[worst] or self._is_unsettled(goal):
                message = "the bias is still above the tolerance at the smallest step allowed"
                return Termination("out_of_budget", [ResultWarning("step_limit", message)])
            must_refine = False
            wanted = _larger(wanted, self._optimal_counts(np.maximum(factors, 1.2 * (excess == excess[worst]))))
        counts = stopping.grown(counts, wanted if must_refine or base_share else _larger(wanted, needs))
        counts = self._with_base_at(counts, base.level + 1, base_share) if base_share else counts
        return self._with_probes(self._with_next_level(counts) if must_refine else counts)

    def _is_unsettled(self, room: Array) -> bool:
        """Whether only finer levels can clear a diagnostic of a value that has not been given up."""
        return any(
            diagnostic.cause is Cause.DIVERGENT_LEVELS
            and math.isfinite(diagnostic.samples)
            and np.isfinite(room[diagnostic.values]).any()
            for diagnostic in self._budget.diagnostics
        )

    def _with_base_at(self, counts: Counts, level: int, share: float = 1.0) -> Counts:
        """The new base starts with this share of the old one's samples, so that the answer does not start again."""
        old = {term: count for term, count in counts.items() if term.role in ("base", "control")}
        new = {Term(term.role, level): max(share * count, self._estimator.fewest) for term, count in old.items()}
        return {term: count for term, count in counts.items() if term not in old} | new

    def _with_next_level(self, counts: Counts) -> Counts:
        level, estimator = top(counts) + 1, self._estimator
        # A summed level will need about half the samples of the last. With far fewer, its noise would pass for bias.
        inherited = counts[Term("correction", level - 1)] / 2 if estimator.mode == "multi" else 0
        counts = {term: count for term, count in counts.items() if not (is_check(term) and term.level <= level)}
        counts[Term("correction", level)] = max(coverage.LEAST_CORRECTIONS, inherited)
        return self._with_base_at(counts, level) if estimator.mode == "single" else counts

    def _with_probes(self, counts: Counts) -> Counts:
        """The probes keep pace with the run. The deep one moves on when it is too near, or can go much deeper."""
        estimator, terms = self._estimator, self._assessment.terms
        counts = estimator.with_probe(counts)
        if (deep := next(filter(is_deep, counts), None)) is None:
            return counts
        finest = top(counts)
        cost = terms[max(term for term in terms if is_rung(term))].sampler.cost * 2 ** (finest - top(self._counts))
        affordable = max(_DEEP_SHARE * self._work(counts), _LEAST_DEEP_WORK) / (coverage.DEEP_SAMPLES * cost)
        least, most = coverage.DEEP_LEVELS
        level = min(finest + int(np.clip(np.log2(affordable), least + 1, most)), estimator.highest_level)
        if deep.level >= min(max(finest + least, level - 1), level) and deep.level > finest:
            return counts
        counts = {term: count for term, count in counts.items() if term != deep}
        return counts | {Term("probe", level): coverage.DEEP_SAMPLES} if level > finest else counts

    def _share_for_finer_base(self, place: int) -> float:
        """The share of the base's samples with which the next level is as accurate as both now are, or 0 to stay.

        The cost of a sum goes as the square of the sum of its terms' error times root of work. So where a level is too
        coarse to resemble the next, that one is better drawn by itself.
        """
        assessment, base = self._assessment, self._assessment.base
        finer = assessment.terms.get(Term("correction", base.term.level + 1))
        if self._estimator.mode != "multi" or finer is None:
            return 0.0
        gradient = self._estimator.estimand_map.gradient_of(place, assessment.means)
        ours, next_up = (float(gradient @ each.error) for each in (base, finer))
        if not next_up * math.sqrt(finer.work) > _FINER_BASE_PRICE * ours * math.sqrt(base.work):
            return 0.0
        # Sobol points lose more than the square root from fewer samples.
        return max(ours / math.hypot(ours, next_up), 1 / base.count) ** (1 if base.sampler.is_sobol else 2)

    def _optimal_counts(self, factors: Array) -> Counts:
        """Counts in proportion to sqrt(variance / cost), for the value whose error must shrink by the most."""
        assessment, summed = self._assessment, self._estimator.summed(self._assessment.terms)
        gradient = self._estimator.estimand_map.gradient_of(int(factors.argmax()), assessment.means)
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

    def _quieter(self, place: int, goal: float, wanted: Counts) -> Counts:
        """More samples for corrections whose noise takes a larger share of the goal than they take of the work.

        The sum's work goes as one over the square of what the bias leaves, so those samples save more than they cost.
        """
        assessment, finest = self._assessment, top(self._counts)
        planned = self._work(stopping.grown(self._counts, wanted))
        gradient = self._estimator.estimand_map.gradient_of(place, assessment.means)
        noises = self._estimator.bias(assessment.terms, assessment.errors).noises[1:] @ gradient
        last = [assessment.terms[Term("correction", level)] for level in (finest - 1, finest)]
        growths = (stopping.ratios(noises, 2 * goal * np.ones(2)) * planned / [stats.work for stats in last]) ** (2 / 3)
        return {stats.term: stats.count * growth for stats, growth in zip(last, growths, strict=True) if growth > 2}

    def _work(self, counts: Counts) -> float:
        """The cost of these counts, but for the terms that have no sampler yet."""
        terms = self._assessment.terms
        return sum(count * terms[term].sampler.cost for term, count in counts.items() if term in terms)

    def _noisy_term(self, place: int, allowed: float) -> Term | None:
        """The correction to sample further, unless one value's bias is clearly more than is `allowed`.

        A level added on account of noise would make that noise dearer still to measure.
        """
        assessment = self._assessment
        bias = self._estimator.bias(assessment.terms, assessment.errors)
        gradient = self._estimator.estimand_map.gradient_of(place, assessment.means)
        noises, shown = bias.noises @ gradient, gradient @ bias.shown
        term = Term("correction", top(self._counts) - 2 + int(noises.argmax()))
        # This value is the worst of n, which noise alone puts about sqrt(2 log n) standard errors high.
        margin = max(1.5, math.sqrt(2 * math.log(len(self._budget.bias))))
        is_clear = shown - margin * noises.max() > 0.7 * allowed or noises.max() < 0.25 * allowed
        stats, finest = assessment.terms[term], assessment.terms[Term("correction", top(self._counts))]
        # A coarse level that is far noisier than the finest is better left behind.
        is_spent = stats.count >= MOST_SOBOL_SAMPLES or (stats.work > 2 * finest.work and noises.argmax() == 0)
        return None if is_clear or is_spent else term

    def _is_step_too_large(self, place: int, room: float) -> bool:
        """Whether a bias that more samples cannot shrink passes the room of this value for certain."""
        estimator, assessment, errors = self._estimator, self._assessment, coverage.CERTAIN_BIAS_ERRORS
        if self._budget.bias[place] <= max(room, self._budget.sampling[place]):
            return False
        bias = estimator.bias(assessment.terms, assessment.errors)
        certain = np.maximum(bias.shown - errors * bias.noises[0], 0)
        certain += np.maximum(estimator.residual_bias(assessment.base) - errors * assessment.base.error, 0)
        return bool(estimator.estimand_map.gradient_of(place, assessment.means) @ certain > room)


def is_rung(term: Term) -> bool:
    """Whether a term is one of the corrections that the bias is read from."""
    return term.role == "correction" or term == PROBE


def is_deep(term: Term) -> bool:
    """Whether a term is the deep probe, which only checks the others."""
    return term.role == "probe" and term != PROBE


def is_check(term: Term) -> bool:
    """Whether a term is the consistency check: the plain value on a far finer level."""
    return term.role == "check"


def top(counts: Counts) -> int:
    """The finest level that the bias is read from."""
    return max(term.level for term in counts if is_rung(term))


def _larger(needs: Counts, others: Counts) -> Counts:
    return needs | {term: max(count, needs.get(term, 0)) for term, count in others.items()}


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
