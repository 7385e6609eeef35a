"""How far each output's samples could spread, whether or not any walk has shown it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._methods.linear_system.pilots import WalkGroup
from rmcserve._methods.linear_system.rows import RowStatistics, UnitVector, integrated_exp
from rmcserve._methods.linear_system.walks import ROULETTE_WEIGHT, WalkSpec

_HUGE = 1e290
_MOST_SAMPLES = 2.0**53


@dataclass(frozen=True)
class SampleEnvelope:
    """What is known of the range of each output's samples."""

    spread: Array
    """How far a walk that was never seen could lie from the others. At 0, nothing is left to chance."""
    is_bound: Flags
    """Whether `spread` bounds the samples. Otherwise that is the mean of walks from the hottest rows."""
    magnitude: Array
    """What rounding errors are a share of."""
    beyond: Array
    """The most that lies outside the regions."""
    plain: Array
    """The size of the output if the matrix neither amplified nor damped."""


def envelope_of(statistics: RowStatistics, groups: Sequence[WalkGroup], outputs: int) -> SampleEnvelope:
    """Add up, for each output, the ranges of the walks that it reads."""
    totals, is_bound = np.zeros((4, outputs)), np.ones(outputs, dtype=bool)
    for group in groups:
        for walk in group.walks:
            ranges = np.array([group.region.range_of(score.vector) for score in walk.scores])[walk.score].T
            whole = statistics.everywhere(walk.time_sign)
            sizes = np.array([whole.size_of(score.vector) for score in walk.scores])[walk.score]
            plain = sizes * np.where(walk.integrates, walk.time, 1.0)
            spread, gain, is_firm = (_untilted if group.tilt is None else _tilted)(statistics, group, walk, ranges)
            # An exponential turns its argument's rounding into a relative error.
            roundings = 1 + np.abs(np.log(np.clip(gain, 1e-320, _HUGE))) + math.sqrt(len(gain))
            magnitude = _product(np.abs(ranges).max(axis=0), gain) * roundings
            terms = np.array([spread, magnitude, plain * coverage.BEYOND_REGION * (not group.region.is_closed), plain])
            scale = np.abs(walk.coefficient) * statistics.mass_of(walk.start)
            np.add.at(totals.T, walk.output, (np.nan_to_num(terms, nan=_HUGE) * scale).T)
            is_bound[walk.output[~is_firm]] = False
    spread, magnitude, beyond, plain = np.minimum(totals, _HUGE)
    return SampleEnvelope(spread, is_bound, magnitude, beyond, plain)


def _product(size: Array, gain: Array) -> Array:
    return np.where(size == 0, 0.0, size * gain)


def _gain(rate: float, walk: WalkSpec) -> Array:
    """Return each term's weight at a steady rate of growth."""
    return np.where(walk.integrates, integrated_exp(rate, walk.time), np.exp(rate * walk.time))


def _untilted(statistics: RowStatistics, group: WalkGroup, walk: WalkSpec, ranges: Array) -> tuple[Array, Array, Flags]:
    """Return the spread, the gain, and where they are bounds. Weights lie between those of the extreme growths."""
    region, (least, greatest) = group.region, statistics.everywhere(walk.time_sign).range_of(walk.start)
    high = _gain(region.highest, walk)
    low = -high if region.has_negatives or least < 0 < greatest else _gain(region.lowest, walk)
    corners = np.array([_product(end, gain) for end in ranges for gain in (low, high)])
    is_settled = (walk.time == 0) & isinstance(walk.start, UnitVector)
    return np.where(is_settled, 0.0, np.ptp(corners, axis=0)), high, np.ones(len(high), dtype=bool)


def _tilted(statistics: RowStatistics, group: WalkGroup, walk: WalkSpec, ranges: Array) -> tuple[Array, Array, Flags]:
    region, tilt, time, horizon = group.region, group.tilt or 0.0, walk.time, walk.time.max()
    ceiling = gain = _gain(max(region.highest, tilt), walk)
    if (gains := group.gains) is not None:
        logarithms = np.log(np.clip([1.0, *gains.end], 1e-320, _HUGE))
        end = np.exp(np.interp(time, [0.0, *gains.time], logarithms))
        gain = np.fmin(np.where(walk.integrates, gains.integral[np.searchsorted(gains.time, time)], end), ceiling)
    # However small the mean is, a walk has this weight if its jumps cost it nothing, or if it survives the roulette.
    survivor = ROULETTE_WEIGHT * walk.integrates.any()
    # But however many samples are drawn, what they miss is no more than the whole.
    unscathed = np.fmin(np.maximum(np.exp(tilt * time), survivor), _MOST_SAMPLES * np.exp(region.highest * time))
    unscathed[walk.integrates] = 0

    if isinstance(walk.start, UnitVector):
        diagonal, outflow = walk.time_sign * statistics.diagonal[walk.start.row], statistics.outflow[walk.start.row]
        rate = max(tilt - diagonal, min(outflow, 1 / horizon))
        # All that is left to chance carries the factor of the forced first jump.
        share = outflow / rate * -np.expm1(-rate * horizon) if outflow > 0 and horizon > 0 else 0.0
        chancy, exact = _product(np.where(time > 0, share, 0.0), np.maximum(gain, unscathed)), _gain(diagonal, walk)
    else:
        share, exact = 1.0, np.zeros(len(time))
        factor = min(region.fastest / (tilt - region.top_diagonal), 1.0) if tilt > region.top_diagonal else 1.0
        chancy = np.maximum(gain, max(factor, survivor) * unscathed)
    bound = _product(np.full(len(time), share, dtype=float), ceiling)
    # Below the highest growth, a jump can multiply the weight by 1 + excess. Early on, a walk makes one such at most.
    excess = max(region.highest - tilt, 0) * horizon
    is_gentle = (excess * time <= horizon) & (excess <= coverage.MOST_JUMP_GAIN)
    is_firm = (time == 0) | ((bound <= coverage.LOOSEST_BOUND * chancy) & is_gentle)
    chancy = np.where(is_firm & (time > 0), np.maximum(bound * (1 + excess), chancy), chancy)
    return _product(np.abs(ranges).max(axis=0), chancy), chancy + exact, is_firm
