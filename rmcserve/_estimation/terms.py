"""Sums of independent samplers, and the bias that coupled levels show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import diagnostics
from rmcserve._estimation.protocol import REPLICATES, Sampler, Summary
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array, Flags, Indices

_SLOWEST_ORDER = 0.25
_SEQUENTIAL_FREEDOM = 18
"""A run to a tolerance tends to stop when its 32 replicates happen to agree. Simulated with normal means, the t of 31
degrees of freedom then covers 94.3%, and that of 18 restores 95%."""
_SMALL_WORK = 2**27
"""In additions: some tens of milliseconds."""


@dataclass(frozen=True)
class LevelStats:
    """One sampler's samples so far. With Sobol points, only whole replicates are independent."""

    sampler: Sampler
    is_sobol: bool
    level: int
    summary: Summary

    @property
    def count(self) -> int:
        return self.summary.count

    @property
    def units(self) -> int:
        return min(REPLICATES, self.count) if self.is_sobol else self.count

    @cached_property
    def offsets(self) -> Array:
        """By replicate and output: the replicate's mean less the overall mean."""
        return self.summary.replicates.reshape(-1, REPLICATES).T * (REPLICATES / self.count)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """The offsets over their root mean square, and that."""
        unit = np.maximum(np.abs(self.offsets).max(axis=0), np.finfo(float).tiny)
        spread = unit * np.sqrt(np.square(self.offsets / unit).mean(axis=0))
        return np.nan_to_num(self.offsets / spread), spread

    @cached_property
    def error(self) -> Array:
        if self.is_sobol and self.count >= REPLICATES:
            return self._scores[1] / math.sqrt(REPLICATES - 1)
        return self.summary.deviation / math.sqrt(self.count)

    def correlation(self, pairs: Indices) -> Array:
        if not self.is_sobol:
            return self.summary.correlation
        scores = self._scores[0]
        correlation: Array = (scores[:, pairs[:, 0]] * scores[:, pairs[:, 1]]).mean(axis=0)
        return correlation

    def critical(self, confidence: float, is_sequential: bool) -> Array:
        skewness = (self._scores[0] ** 3).mean(axis=0) if self.is_sobol else self.summary.skewness
        freedom = _SEQUENTIAL_FREEDOM if self.is_sobol and is_sequential else self.units - 1
        critical = critical_value(confidence, freedom)
        return critical * diagnostics.skew_allowance(skewness, self.units, critical)


class Bias(NamedTuple):
    shown: Array
    """What the corrections show."""
    noises: Array
    """A row for each correction: what its noise could hide."""
    stalls: Flags
    """Where the corrections do not shrink."""

    @property
    def total(self) -> Array:
        total: Array = self.shown + self.noises.max(axis=0)
        return total


def remaining_bias(means: Sequence[Array], errors: Sequence[Array], orders: tuple[float, float], work: float) -> Bias:
    """The sum of the corrections after these three, were each 2^-order times the one before.

    The order stays within the `orders`, unless the corrections insist on a lower one. Each correction
    then predicts the sum. The finer two have the last word while their `work` is small. As it grows, they only have
    to confirm the coarsest, which is the cheapest to measure.
    """
    sizes, noises = np.abs(means), np.array(errors)
    at_least = np.log2(np.maximum(sizes[0] - noises[0], 0) / (sizes[2] + noises[2])) / 2
    at_most = np.log2((sizes[0] + 2 * noises[0]) / np.maximum(sizes[2] - 2 * noises[2], 0)) / 2
    order = np.fmin(np.fmax(np.fmin(at_least, orders[1]), orders[0]), at_most)
    ratio = 2 ** np.maximum(order, _SLOWEST_ORDER)
    factors = ratio ** np.array([[-2], [-1], [0]]) / (ratio - 1)
    sizes, noises = sizes * factors, noises * factors
    least = noises.min(axis=0)
    weights = np.nan_to_num(np.square(least / noises), nan=1.0)
    average = np.abs((weights * sizes * np.sign(means)).sum(axis=0)) / weights.sum(axis=0)
    # One small correction may be a change of sign, so any that is clearly larger overrules the average.
    thrift = min(max(math.log2(work / _SMALL_WORK) / 4, 0), 1)
    shown = np.maximum(average, (sizes - 3 * thrift * noises)[1:].max(axis=0))
    unseen = np.array([least / np.sqrt(weights.sum(axis=0)), noises[1] / 1.7**thrift, noises[2] / 3**thrift])
    return Bias(shown, unseen, order < _SLOWEST_ORDER)
