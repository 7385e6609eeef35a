"""Asks whether the levels have resolved the problem, so that their corrections may be extrapolated.

Two levels that resolve a problem take nearly the same path from the same random numbers, so the corrections' mean
square falls with the step. Levels that step over a feature may agree in their means, but their paths part wherever
they meet it, and the mean square stays or grows.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.budget import LevelStats, Term, TermError
from rmcserve._estimation.protocol import Summary
from rmcserve._graph.evaluation import Array, Flags


def hidden_height(correction: Summary, base: Summary, coarser: Sequence[Summary]) -> Array:
    """What one sample of a correction would gain from an event that it has had too few samples to meet.

    That is as much as the samples that carry the base's variance. It fades as the hits grow many: the correction's own,
    and those that the base and the next `coarser` corrections would have had in as many samples.
    """
    own = np.where(correction.deviation > 0, correction.kurtosis, math.inf)
    kurtosis = np.fmax.reduce([own, base.kurtosis, *(summary.kurtosis for summary in coarser)])
    fading = np.maximum(1 - correction.count / kurtosis / coverage.TELLING_HITS, 0)
    return np.asarray(np.nan_to_num(base.height * fading))


def hidden_doubt(corrections: Sequence[LevelStats], deep: LevelStats | None) -> tuple[Array, Array]:
    """By output, what paths that may belong on the other side of a switch could add, though no correction shows it.

    Paths that fall into different wells are in doubt too, but grow rarer from level to level. So the doubt of the last
    two `corrections` counts only if the last three are not seen to fall. Two levels that are far from the truth may
    agree by chance, so the fall must be steady, and what the `deep` probe finds always counts. The one correction of a
    fixed step shows no fall, so its doubt counts beyond what wells could explain.

    Return the doubt that stays, and in a row for each correction, that which more samples of it could clear.
    """
    doubt = _certain(*_doubts([deep])[:2])[0] if deep else np.zeros(len(corrections[0].summary.mean))
    means, errors, heights = _doubts(corrections)
    if len(corrections) < 3 or not (means > 0).any():
        return np.maximum(doubt, _certain(means - coverage.PARTED_SHARE * heights, errors)[-1]), np.zeros_like(means)
    # The coarsest may have missed a path such as the finer ones met.
    errors[0] = np.hypot(errors[0], heights[1:].max(axis=0) / corrections[0].count)
    falls = 2 ** (-coverage.DOUBT_ORDER * np.arange(3)[:, None])
    excess, noise = means - falls * means[0], _doubt_errors(means) * np.hypot(errors, falls * errors[0])
    is_steady, latest = (excess <= noise).all(axis=0), _certain(means, errors)[1:].max(axis=0)
    is_open = is_steady & (excess[2] > -noise[2])
    noisiest = np.arange(3)[:, None] == (errors / falls).argmax(axis=0)
    return np.maximum(doubt, latest * ~is_steady), latest * is_open * noisiest


def _doubts(terms: Sequence[LevelStats]) -> tuple[Array, Array, Array]:
    """The mean, the standard error and the height of each term's last outputs."""
    at, counts = slice(-len(terms[0].summary.mean), None), np.array([[stats.count] for stats in terms])
    rows = [[stats.whole.mean[at], stats.whole.deviation[at], np.nan_to_num(stats.whole.height[at])] for stats in terms]
    means, deviations, heights = np.array(rows).swapaxes(0, 1)
    return means, np.hypot(deviations / np.sqrt(counts), heights / counts), heights


def _certain(means: Array, errors: Array) -> Array:
    return np.where(means > _doubt_errors(means) * errors, means, 0.0)


def _doubt_errors(means: Array) -> float:
    return math.hypot(coverage.DOUBT_ERRORS, _highest_by_chance(means.shape[-1]))


def _highest_by_chance(outputs: int) -> float:
    """The worst of so many outputs is about this many standard errors high."""
    return math.sqrt(2 * math.log(outputs))


def inconsistency(check: LevelStats, summed: Sequence[LevelStats], bias: Array) -> tuple[Array, Flags]:
    """Compare the `summed` terms with the plain value on a far finer level, which must be within their `bias`.

    Levels may agree above some step and again below it, so that neither the corrections nor the deep probe show the
    change between. Return the gap where it is certain, and flag where it is only suspected.
    """
    gap = np.abs(check.summary.mean - sum(stats.summary.mean for stats in summed))
    # So few samples may have missed the rare ones that the other terms have met.
    deviation = np.maximum(check.summary.deviation, np.hypot.reduce([stats.summary.deviation for stats in summed]))
    error = np.hypot.reduce([deviation / math.sqrt(check.count), *(stats.error for stats in summed)])
    excess = gap - bias - _highest_by_chance(len(gap)) * error
    is_certain = excess > coverage.CERTAIN_BIAS_ERRORS * error
    return np.where(is_certain, gap + error, 0.0), ~is_certain & (excess > coverage.SUSPECT_ERRORS * error)


class Evidence(NamedTuple):
    """What the corrections say of each output."""

    is_lacking: Flags
    """Where finer levels are needed."""
    is_promising: Flags
    """Where the deep probe shows that finer levels would resolve the problem."""
    is_unclear: Flags
    """Where more samples could tell."""
    needs: dict[Term, float]
    """The counts that would do that."""


def weigh(
    corrections: Sequence[LevelStats],
    deep: LevelStats | None,
    errors: Mapping[Term, TermError],
    orders: Array | float,
    floor: Array,
    bias: Array,
    spare_work: float,
) -> Evidence:
    """Test the last `corrections`, and a `deep` probe several levels below them.

    Mean squares must fall at least as the step to the power of the `orders`, unless their roots are below the `floor`
    that rounding sets. The probe's mean must be a small part of the `bias`, which stands for all further corrections.
    A term may be sampled up to the `spare_work` to decide.
    """
    chance, top = _highest_by_chance(len(floor)), corrections[-1]
    clearly = chance + coverage.EVIDENCE_ERRORS
    ladder = [*corrections, *([deep] if deep else [])]
    shown = corrections[0], top if len(corrections) > 1 else ladder[-1]
    pairs = [shown, *pairwise(ladder[1:])]
    is_lacking, is_promising, is_unclear = np.zeros((3, len(floor)), dtype=bool)
    needs: dict[Term, float] = {}
    for coarse, fine in pairs:
        (before, coarse_noise), (after, fine_noise) = _size(coarse), _size(fine)
        noise, fall = np.hypot(coarse_noise, fine_noise), math.log(2) * orders * (fine.term.level - coarse.term.level)
        # These are logarithms of the ratio of mean squares, over the most that is allowed.
        excess, least = (
            np.where(after > floor, 2 * np.log(after / size) + fall, -math.inf)
            for size in (before, np.hypot(before, _missed(coarse, errors[coarse.term])))
        )
        is_against, is_telling = least > clearly * noise, noise**2 * coverage.TELLING_HITS < 2
        # The fall must be seen across all the last corrections. The other pairs must only not contradict it.
        is_required = coarse is shown[0]
        is_open = np.where(is_against, ~is_telling, is_required & (excess > -noise) & (noise > coverage.FINEST_NOISE))
        is_against |= is_required & is_telling & (least > chance * noise)
        if is_open.any():
            noisier = coarse if coarse_noise[is_open].max() > fine_noise[is_open].max() else fine
            # Rare hits may be too dear to count, but ordinary samples tell within a few hundred.
            if 4 * noisier.work <= spare_work or (is_required and noisier.count < coverage.LEAST_CORRECTIONS):
                needs[noisier.term] = 4 * noisier.count
                is_unclear |= is_open
                is_against &= ~is_open
        is_lacking |= is_against
        is_promising |= (fine is deep) & (excess < -clearly * noise)
    if deep:
        certain = np.abs(deep.summary.mean) - (chance + coverage.CERTAIN_BIAS_ERRORS) * errors[deep.term].seen
        is_lacking |= np.isfinite(orders) & (certain > bias / 2 + floor)
    return Evidence(is_lacking, is_promising, is_unclear, needs)


def _size(stats: LevelStats) -> tuple[Array, Array]:
    """The root mean square of a term's samples, and the relative error of its square."""
    summary = stats.summary
    size = np.hypot(summary.mean, summary.deviation)
    return size, np.nan_to_num(np.sqrt(summary.kurtosis / stats.count) * summary.deviation / size, nan=1.0)


def _missed(stats: LevelStats, error: TermError) -> Array:
    """What events that never came up may add to that root mean square."""
    missed: Array = error.total * np.sqrt(np.nan_to_num(1 - (error.seen / error.total) ** 2) * stats.count)
    return missed
