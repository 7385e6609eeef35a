"""Reads the samples of walks as intervals, which allow for three walks unlike any that were seen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation import diagnostics, stopping
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, Means, Sampler, Summary
from rmcserve._estimation.sequential import Estimator
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array
from rmcserve._methods.linear_system.envelope import SampleEnvelope
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem

_ADVICE = (
    "try a shorter time or an atol; or take the kind ode, with a small matrix in parameters, or"
    " scipy.sparse.linalg.expm_multiply"
)
_ROUNDINGS_PER_STEP = 16
_EXPLODED = 100
"""Samples this many times the size of both the data and the answer are cancelling."""
_OUT_OF_REACH = 300


@dataclass(frozen=True, kw_only=True)
class WalkEstimator(Estimator):
    problem: Problem
    envelope: SampleEnvelope

    @classmethod
    def of(
        cls, problem: Problem, sampler: Sampler, estimand_map: EstimandMap, envelope: SampleEnvelope
    ) -> "WalkEstimator":
        # Where samples are bounded, the allowance covers equal and skewed ones.
        everywhere = np.ones(estimand_map.outputs, dtype=bool)
        rounding = np.finfo(float).eps * _ROUNDINGS_PER_STEP * envelope.magnitude
        known = diagnostics.PriorBounds(rounding, envelope.plain, everywhere, judged=~envelope.is_bound)
        return cls(sampler, estimand_map, known, problem.confidence, _ADVICE, problem=problem, envelope=envelope)

    def assess(self, summary: Summary) -> ErrorBudget:
        count, envelope, name = summary.count, self.envelope, self.estimand_map.name_output
        if not (finite := np.isfinite(summary.mean)).all():
            raise SolveError(f"the weight of a walk for {name(int(finite.argmin()))} overflowed; {self.advice}")
        critical = critical_value(self.confidence, count - 1)
        widened = critical * diagnostics.skew_allowance(summary.skewness, count, critical)
        # An event of chance p is missed with chance exp(-p count): at 95%, p can be 3/count.
        unseen = -math.log1p(-self.confidence) * envelope.spread / count
        seen = widened * summary.deviation / math.sqrt(count)
        typical = np.hypot(summary.mean, summary.deviation)
        means = Means(
            count=count,
            mean=summary.mean,
            deviation=summary.deviation,
            error=np.hypot(seen, unseen) / widened,
            critical=widened,
            correlation=self._diluted(summary.correlation, np.nan_to_num(seen / np.hypot(seen, unseen))),
            bias=np.zeros(len(seen)),
            rounding=self.known.rounding * (1 + summary.steps / count) + envelope.beyond,
            size=np.minimum(np.maximum(typical, 1e-3 * np.minimum(envelope.spread, envelope.plain)), envelope.plain),
        )
        doubts = diagnostics.doubts(summary, self.sampler.tails, self.known, name, self.advice)
        budget = self.estimand_map.assess(means, list(doubts))
        budget.doubts[:0] = self._obstacles(budget, means, seen, unseen)
        return budget

    def _diluted(self, correlation: Array, share: Array) -> Array:
        """Only the errors that were seen are known to move together."""
        first, second = np.array(self.estimand_map.pairs, dtype=np.int64).reshape(-1, 2).T
        return correlation * share[first] * share[second]

    def _obstacles(self, budget: ErrorBudget, means: Means, seen: Array, unseen: Array) -> Iterator[Diagnostic]:
        """Names what keeps the widest value from its tolerance, if more time is unlikely to help."""
        allowed = stopping.room(budget, stopping.tolerance(self.problem, budget))
        excess = stopping.ratios(budget.sampling, allowed)
        if excess.max() <= 1:
            return
        output = int((self.estimand_map.gradient_of(int(excess.argmax()), means) * means.error).argmax())
        name, deviation, later = self.estimand_map.name_output(output), means.deviation[output], 8 * means.count
        answer = abs(means.mean[output]) - 2 * seen[output]
        if deviation > _EXPLODED * max(means.size[output], answer):
            message = f"the weights of the walks for {name} explode: samples of size {deviation:.1e} have to cancel"
            yield Diagnostic("exploding_weights", f"{message}; {self.advice}", later, is_severe=True)
        elif unseen[output] > seen[output] and excess.max() > _OUT_OF_REACH and self.problem.samples is None:
            worth = self.envelope.spread[output]
            message = f"walks too rare to show in {means.count:,} samples could be worth {worth:.1e} each to {name}"
            yield Diagnostic("rare_walks", f"{message}; {self.advice}", later, is_severe=True)
