"""Asks whether the central limit theorem can be believed yet. docs/guide/intervals.md explains the thresholds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.protocol import Diagnostic, Summary
from rmcserve._graph.evaluation import Array, Flags

LEAST_SAMPLES = 1024
FEWEST_TRUSTED_SAMPLES = 30
# Samples per unit of squared skewness and of kurtosis: to stop, and to be believed at all (Cochran's rule).
_TO_STOP = (200, 25)
_TO_TRUST = (25, 4)
_SHORTEST_TAIL = 16
_LEAST_TAIL_SHARE = 0.05


@dataclass(frozen=True)
class PriorBounds:
    """What a method knows of each output before it samples."""

    rounding: Array
    size: Array
    exact_if_equal: Flags
    """Whether equal samples prove that nothing could have gone otherwise."""
    reference: tuple[Array, Array] | None = None
    """An independent estimate, and a generous bound on its error."""
    least_samples: float = 0
    """For the rarest event that matters to have come up often."""
    rare_advice: str = ""
    judged: Flags | bool = True
    """Whether the interval leans on the shape of these samples."""
    fewest: int = LEAST_SAMPLES
    """To stop on. Samples that are long averages themselves can be fewer."""
    unseen: Array | float = 0.0
    """What one sample would gain from an event that may be too rare to come up."""
    has_moments: bool = False
    """Whether four moments are known to be finite. A poor shape then widens the interval, and raises no doubt."""
    faults: tuple[Diagnostic, ...] = ()
    """What is known to be wrong with the estimator itself."""


def doubts(
    summary: Summary, tails: Sequence[int], known: PriorBounds, name: Callable[[int], str], advice: str
) -> Iterator[Diagnostic]:
    """`name` describes an output, and `advice` says what to try instead."""
    count = summary.count
    yield from known.faults
    if count < known.fewest:
        message = f"{count:,} samples are too few to judge an interval by; draw at least {known.fewest:,}"
        yield Diagnostic("few_samples", message, known.fewest, is_severe=count < FEWEST_TRUSTED_SAMPLES)
        if count < FEWEST_TRUSTED_SAMPLES:
            return

    if count < known.least_samples:
        message = f"paths that matter are too rare to show in {count:,} samples; {known.rare_advice or advice}"
        yield Diagnostic("rare_paths", message, known.least_samples, is_severe=True)

    # Variation that rounding alone explains has no shape worth judging.
    varies = summary.deviation > known.rounding + summary.rounding
    is_equal = np.maximum(summary.deviation, summary.unrounded_deviation) <= known.rounding
    if (stuck := is_equal & ~known.exact_if_equal).any():
        message = f"all samples of {name(int(stuck.argmax()))} are equal, so what matters may be too rare to see"
        yield Diagnostic("no_variation", f"{message}; {advice}", 8 * count, is_severe=True)

    varies &= known.judged & (not known.has_moments)
    to_stop, to_trust = (np.where(varies, _samples_for_shape(summary, rates), 0.0) for rates in (_TO_STOP, _TO_TRUST))
    if to_stop.max() > count:
        worst = int(to_trust.argmax())
        shape = f"skewness {summary.skewness[worst]:.3g}, kurtosis {summary.kurtosis[worst]:.3g}"
        message = f"a few of the {count:,} samples of {name(worst)} carry its variance ({shape}); {advice}"
        yield Diagnostic("skewed", message, float(to_stop.max()), is_severe=bool(to_trust[worst] > count))

    fits = [
        (*tail_index((end - summary.mean[output]) * sign / summary.deviation[output], count), output)
        for output, ends in zip(tails, summary.extremes, strict=True)
        if varies[output]
        for sign, end in zip((-1, 1), ends, strict=True)
    ]
    index, error, output = min(fits, default=(math.inf, 0.0, 0))
    if index < 2:
        message = f"the samples of {name(output)} have a tail of index {index:.2f}; below 2 there is no variance"
        yield Diagnostic("heavy_tail", f"{message}; {advice}", 4 * count, is_severe=index + error < 2)

    if known.reference is not None:
        expected, slack = known.reference
        allowed = slack + known.rounding + summary.rounding
        allowed += (5 + math.log10(len(expected)) / 2) * summary.deviation / math.sqrt(count)
        if (apart := np.abs(summary.mean - expected) > allowed).any():
            worst = int(apart.argmax())
            found = f"{name(worst)} is {summary.mean[worst] - expected[worst]:.2g} off what a safer pilot run gave"
            yield Diagnostic(
                "cross_check", f"{found}, so rare samples are being missed; {advice}", 8 * count, is_severe=True
            )


def _samples_for_shape(summary: Summary, rates: tuple[int, int]) -> Array:
    return np.fmax(rates[0] * summary.skewness**2, rates[1] * summary.kurtosis)


def shape_allowance(summary: Summary, is_pooled: bool = False) -> Array:
    """With a k-th of the samples that its shape asks for, an interval is sqrt(k) times wider. Means that are pooled
    with others only have to be believed."""
    return np.sqrt(np.fmax(_samples_for_shape(summary, _TO_TRUST if is_pooled else _TO_STOP) / summary.count, 1))


def tail_index(scores: Array, count: int) -> tuple[float, float]:
    """Hill's estimate of a in P(X > x) ~ x^-a, with its standard error.

    `scores` are the most extreme values, in standard deviations from the mean. A tail that is too short to
    fit, or that holds next to none of the variance, counts as light.
    """
    tail = scores[: count // 32]
    tail = tail[tail > 1]
    is_light = len(tail) < _SHORTEST_TAIL or np.square(tail).sum() < _LEAST_TAIL_SHARE * count
    return (math.inf, 0.0) if is_light else hill(tail)


def hill(tail: Array) -> tuple[float, float]:
    """The index and its standard error, from positive values that descend.

    Discrete values tie, and the lowest group of them is cut off at an arbitrary count. The steps of the others above
    the next level are geometric, and that law's estimate is Hill's where the steps are small.
    """
    above = tail[tail > tail[-1] * (1 + 1e-9)]
    if not len(above):
        return math.inf, 0.0
    if len(above) < _SHORTEST_TAIL:
        index = 1 / float(np.log(tail[:-1] / tail[-1]).mean())
        return index, index / math.sqrt(len(tail) - 1)
    step, excess = math.log(above[-1] / tail[-1]), float(np.log(above / above[-1]).mean())
    index = math.log1p(step / excess) / step if excess else math.inf
    return index, index / math.sqrt(len(above)) if excess else 0.0


def skew_allowance(skewness: Array, count: int, critical: float) -> Array:
    """The factor that restores a two-sided interval's coverage to order 1/n.

    It is the skewness term of the Edgeworth expansion of Student's statistic.
    """
    return 1 + max(critical**4 + 2 * critical**2 - 3, 0) / 18 * skewness**2 / count
