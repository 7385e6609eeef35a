"""Estimates of the bias of a step: from the corrections of coupled levels, or from one probe at another step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmcserve._estimation.budget import TermError
from rmcserve._estimation.coverage import SLOWEST_ORDER
from rmcserve._graph.evaluation import Array, Flags


class Bias(NamedTuple):
    """A bound on the bias of each output."""

    total: Array
    """What goes into the interval."""
    shown: Array
    """What the measurements show."""
    noises: Array
    """What the noise of each measurement could hide, in a row of its own."""
    stalls: Flags
    """Where the corrections do not shrink."""

    @classmethod
    def measured(cls, shown: Array, noise: Array) -> "Bias":
        """The bias from a single measurement."""
        return cls(shown + noise, shown, noise[None], np.zeros(len(shown), dtype=bool))

    def widened(self, shown: Array, noises: Array) -> "Bias":
        """Add a bias of another cause."""
        return Bias(self.total + shown + noises.sum(axis=0), self.shown + shown, self.noises + noises, self.stalls)


@dataclass(frozen=True)
class Probe:
    """A second, smaller run at another step, whose gap to the main run shows the bias."""

    factor: float
    """The bias of the main run, over that gap."""
    share: float
    """Its samples, for each of the main run's."""
    is_coupled: bool
    """Whether each of its samples is a gap on shared random numbers. Otherwise it is an independent estimate."""

    @classmethod
    def correction(cls, order: float) -> "Probe":
        """The correction to half the step. At three steps for each of the run's, it is a twentieth of the work."""
        return cls(1 / (1 - 2**-order), 1 / 64, is_coupled=True)


def remaining_bias(means: Sequence[Array], errors: Sequence[TermError], orders: tuple[float, float]) -> Bias:
    """The sum of the corrections after the last three, were each 2^-order times the one before.

    The order stays within the `orders`, unless the corrections insist on a lower one. No theory then says that it will
    not sink further, so its shortfall counts twice. Each correction then predicts the
    sum. The bound is their weighted average plus its standard error. It is never less than the root mean square that
    either of the finer two leaves possible, so a correction that is too noisy to confirm the average widens it.
    """
    # What a correction may hide is no reason to believe in a faster order.
    slow = _slow_order(np.array(means), np.array([error.seen for error in errors]), orders[0])
    means = means[-3:]
    sizes, noises = np.abs(means), np.array([error.total for error in errors[-3:]])
    at_least = np.log2(np.maximum(sizes[0] - noises[0], 0) / (sizes[2] + noises[2])) / 2
    at_most = np.log2((sizes[0] + 2 * noises[0]) / np.maximum(sizes[2] - 2 * noises[2], 0)) / 2
    order = np.fmin(np.fmax(np.fmin(at_least, orders[1]), orders[0]), at_most)
    observed = np.where(order < orders[0], np.log2(sizes[0] / sizes[2]) / 2, np.fmax(slow, at_least))
    ratio = 2 ** np.maximum(np.where(observed < orders[0], 2 * observed - orders[0], order), SLOWEST_ORDER)
    factors = ratio ** np.array([[-2], [-1], [0]]) / (ratio - 1)
    sizes, noises = sizes * factors, noises * factors
    least = noises.min(axis=0)
    weights = np.nan_to_num(np.square(least / noises), nan=1.0)
    average = np.abs((weights * sizes * np.sign(means)).sum(axis=0)) / weights.sum(axis=0)
    noises = np.array([least / np.sqrt(weights.sum(axis=0)), *noises[1:]])
    # A coarse correction may be small by a change of sign, so either of the finer two can overrule the average.
    total = np.maximum(average + noises[0], np.hypot(sizes[1:], noises[1:]).max(axis=0))
    return Bias(total, np.maximum(average, sizes[1:].max(axis=0)), noises, order < SLOWEST_ORDER)


def _slow_order(means: Array, errors: Array, least: float) -> Array:
    """The order across all these corrections where they fall steadily, but clearly more slowly than the `least`.

    It is infinite elsewhere. More levels tell this where the last three are too noisy to.
    """
    sizes, span = np.abs(means), len(means) - 1
    is_steady = (np.diff(means * np.sign(means[0]), axis=0) < 2 * errors[1:]).all(axis=0) & (means[0] * means[-1] > 0)
    at_most = np.log2((sizes[0] + 2 * errors[0]) / np.maximum(sizes[-1] - 2 * errors[-1], 0)) / span
    return np.where(is_steady & (at_most < least), np.log2(sizes[0] / sizes[-1]) / span, np.inf)
