"""The error budget of a sum of independent terms: sampling, unseen events, bias and rounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.diagnostics import PriorBounds, shape_allowance, skew_allowance
from rmcserve._estimation.intervals import Means
from rmcserve._estimation.protocol import REPLICATES, Sampler, Summary
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array, Indices

_EPSILON, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)


class Term(NamedTuple):
    """Names one sampler of an estimator."""

    role: str
    level: int

    @property
    def is_difference(self) -> bool:
        """Whether its samples are those of its level less those of the level below, in a method with coupled levels."""
        return self.role in ("correction", "probe")


@dataclass(frozen=True)
class LevelStats:
    """One term's samples so far. With Sobol points, only whole replicates are independent."""

    term: Term
    sampler: Sampler
    whole: Summary
    """All of its outputs. A method may add some of its own after those that the estimates read."""
    outputs: int | None = None
    """The number of outputs that the estimates read, if that is not all of them."""

    def read_by(self, outputs: int) -> "LevelStats":
        """These samples, of which the estimates read the first `outputs`."""
        return self if outputs == len(self.summary.mean) else replace(self, outputs=outputs)

    @property
    def tails(self) -> list[int]:
        """The outputs of `summary` whose extremes are kept."""
        return [tail for tail in self.sampler.tails if tail < len(self.summary.mean)]

    @cached_property
    def summary(self) -> Summary:
        """The outputs that the estimates read."""
        return self.whole if self.outputs is None else self.whole.first(self.outputs, self.sampler.tails)

    @property
    def count(self) -> int:
        """The number of samples."""
        return self.whole.count

    @property
    def work(self) -> float:
        """The cost of the samples, in additions."""
        return self.count * self.sampler.cost

    @property
    def has_replicates(self) -> bool:
        """Whether the error comes from the spread of the replicates' means."""
        return self.sampler.is_sobol and self.count >= REPLICATES

    @property
    def units(self) -> int:
        """The number of independent values."""
        return REPLICATES if self.has_replicates else self.count

    @cached_property
    def offsets(self) -> Array:
        """By replicate and output, the replicate's mean less the overall mean."""
        return self.summary.replicates.reshape(-1, REPLICATES).T * (REPLICATES / self.count)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """The offsets over their root mean square, and that root mean square."""
        spread = np.hypot.reduce(self.offsets) / math.sqrt(REPLICATES)
        return self.offsets / np.maximum(spread, _TINY), spread

    @cached_property
    def error(self) -> Array:
        """The standard error that the samples show."""
        if self.has_replicates:
            return self._scores[1] / math.sqrt(REPLICATES - 1)
        return self.summary.deviation / math.sqrt(self.count)

    def correlation(self, pairs: Indices) -> Array:
        """The correlation of the errors of each pair of outputs."""
        if not self.has_replicates:
            return self.summary.correlation
        scores = self._scores[0]
        correlation: Array = (scores[:, pairs[:, 0]] * scores[:, pairs[:, 1]]).mean(axis=0)
        return correlation

    def critical(self, confidence: float, is_sequential: bool) -> Array:
        """The half-width in standard errors: Student's t, widened for skewness."""
        skewness = np.add.reduce(self._scores[0] ** 3) / REPLICATES if self.has_replicates else self.summary.skewness
        freedom = coverage.SOBOL_SEQUENTIAL_FREEDOM if self.has_replicates and is_sequential else self.units - 1
        critical = critical_value(confidence, freedom)
        return critical * skew_allowance(skewness, self.units, critical)


def unseen_error(height: Array | float, count: Array | float, confidence: float) -> Array | float:
    """The rule of three, as a standard error.

    An event of chance p stays away from n samples with the chance exp(-p n), so at 95% its p may be 3/n. The mean may
    then be off by that times the event's `height`. The number of such events is a Poisson count, independent of what
    was seen, so this joins the standard error in quadrature.
    """
    return -math.log1p(-confidence) / critical_value(confidence) * height / count


class TermError(NamedTuple):
    """The standard error of one term, by output."""

    seen: Array
    total: Array
    """With the allowance for events that never came up."""

    @classmethod
    def of(cls, stats: LevelStats, prior: PriorBounds, confidence: float) -> "TermError":
        """The error of these samples, given what is known without them."""
        seen = stats.error * shape_allowance(stats.summary, prior.is_pooled) if prior.has_moments else stats.error
        return cls(seen, np.hypot(seen, unseen_error(prior.unseen, stats.count, confidence)))


def summed_means(
    terms: Sequence[LevelStats],
    errors: Sequence[TermError],
    prior: PriorBounds,
    bias: Array,
    pairs: Indices,
    confidence: float,
    is_sequential: bool,
) -> Means:
    """What is known of the sum of the terms' means. The first term is the base, and `prior` is its own."""
    base, normal = terms[0].summary, critical_value(confidence)
    error = reduce(np.hypot, (each.total for each in errors))
    mean = reduce(np.add, (stats.summary.mean for stats in terms))
    criticals = [stats.critical(confidence, is_sequential) for stats in terms]
    critical, correlation = criticals[0], np.zeros(len(pairs))
    if len(terms) > 1:
        # Each term's excess over the normal quantile counts by its share of the variance, as Satterthwaite's would.
        shares = np.fmin([each.total for each in errors] / np.maximum(error, _TINY), 1) ** 2
        critical = normal + ((np.array(criticals) - normal) * shares).sum(axis=0)
    for stats, (seen, _) in zip(terms, errors, strict=True) if len(pairs) else ():
        # Only the errors that were seen are known to move together.
        correlation += (seen / np.maximum(error, _TINY))[pairs].prod(axis=1) * stats.correlation(pairs)
    size = prior.size
    if size is None:
        size = np.abs(mean) + np.where(base.kurtosis > 0, base.deviation * np.sqrt(3 / base.kurtosis), 0.0)
    # Merging means rounds them too.
    rounding = prior.rounding + prior.relative_rounding * size + 4 * _EPSILON * np.abs(mean)
    return Means(
        count=base.count,
        mean=mean,
        deviation=base.deviation,
        error=error,
        critical=critical,
        correlation=correlation,
        bias=bias,
        rounding=rounding + sum(stats.summary.rounding for stats in terms),
        size=np.maximum(np.where(size == 0, prior.size_if_zero, size), prior.least_size),
        replicates=sum((stats.offsets for stats in terms), mean) if base.replicates.size else None,
    )
