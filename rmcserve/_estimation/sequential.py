"""Independent samples in growing rounds, until the tolerance is met and no doubt is left."""

import math
from dataclasses import dataclass

import numpy as np

from rmcserve._errors import SolveError
from rmcserve._estimation import diagnostics
from rmcserve._estimation.protocol import Assessment, Draw, Sampler, Strategy, Summary, Verdict
from rmcserve._estimation.readout import Readout
from rmcserve._estimation.student import critical_value
from rmcserve._language.numeric import Array
from rmcserve._problem import Problem
from rmcserve._result import ResultWarning

_DEFAULT_RTOL = 1e-3
_GROWTH = (1.25, 8.0)
_PATIENCE_COST = 2**32
"""In additions: about a second's work. Doubts get this long to clear once nothing else can be gained."""
_HOPELESS_FACTOR = 1e5


@dataclass(frozen=True)
class Estimator:
    """A sampler, and all that is needed to read its samples as intervals."""

    sampler: Sampler
    readout: Readout
    known: diagnostics.Foreknowledge
    confidence: float
    advice: str
    """What to try if the samples cannot be trusted."""

    def assess(self, summary: Summary) -> Assessment:
        if not (finite := np.isfinite(summary.mean)).all():
            name = self.readout.name_output(int(finite.argmin()))
            raise SolveError(f"a sample of {name} overflowed or was undefined; {self.advice}")
        doubts = diagnostics.doubts(summary, self.sampler.tails, self.known, self.readout.name_output, self.advice)
        critical = critical_value(self.confidence, summary.count - 1)
        widened = critical * diagnostics.skew_allowance(summary, critical)
        # Merging means rounds them too.
        rounding = self.known.rounding + 4 * np.finfo(float).eps * np.abs(summary.mean)
        return self.readout.assess(summary, widened, rounding, self.known.size, list(doubts))


def tolerance(problem: Problem, assessment: Assessment, small: float = 0.1) -> Array:
    """With none given: three digits of the answer, or of `small` times its yardstick if that is more.

    An answer that cannot be told from zero gets ten times that room.
    """
    magnitude = np.abs(assessment.mean)
    if problem.atol is None and problem.rtol is None:
        least = np.where(magnitude <= 2 * assessment.half_width, 10 * small, small) * assessment.size
        return _DEFAULT_RTOL * np.maximum(magnitude, least)
    return np.maximum(problem.atol or 0.0, (problem.rtol or 0.0) * magnitude)


def shortfall(assessment: Assessment, allowed: Array) -> float:
    """The factor by which the error must still shrink; at most 1 when more samples are of no use.

    Where rounding alone passes the tolerance, the aim is the size of the rounding.
    """
    error = assessment.sampling + assessment.bias
    room = np.where(allowed > assessment.rounding, allowed - assessment.rounding, assessment.rounding)
    return float(
        np.nan_to_num(np.where(error == 0, 0.0, error / room), nan=1e100, posinf=1e100).max(initial=0).clip(max=1e100)
    )


def sample(problem: Problem, estimator: Estimator) -> Strategy:
    sampler, wanted = estimator.sampler, float(diagnostics.LEAST_SAMPLES)
    while True:
        count = math.ceil(wanted / sampler.block_size) * sampler.block_size
        count = min(count, problem.samples or count)
        assessment = estimator.assess((yield Draw(sampler, count, estimator.assess)))
        if problem.samples is not None:
            if count == problem.samples:
                return Verdict("finished")
            wanted = count * _GROWTH[1]
            continue

        allowed = tolerance(problem, assessment)
        factor = shortfall(assessment, allowed)
        hopeless = factor**2 > _HOPELESS_FACTOR and any(doubt.grave for doubt in assessment.doubts)
        exhausted = count * sampler.cost > _PATIENCE_COST and count >= 8 * diagnostics.LEAST_SAMPLES
        if factor <= 1 and (not assessment.doubts or exhausted):
            return _settled(assessment, allowed, estimator.readout)
        if hopeless and exhausted:
            return Verdict("unreliable")
        wanted = max([1.1 * count * factor**2, *(doubt.samples for doubt in assessment.doubts)])
        wanted = min(max(wanted, count * _GROWTH[0]), count * _GROWTH[1])


def _settled(assessment: Assessment, allowed: Array, readout: Readout) -> Verdict:
    too_wide = (assessment.half_width > allowed) & (assessment.rounding >= allowed)
    if not too_wide.any():
        return Verdict("converged")
    worst = int(too_wide.argmax())
    message = (
        f"rounding errors of up to {assessment.rounding[worst]:.1e} in {readout.name_value(worst)} pass its"
        f" tolerance of {allowed[worst]:.1e}, so more time would not help; give an atol above that"
    )
    return Verdict("out_of_budget", [ResultWarning("below_rounding", message)])
