"""What is known of the answer: the outputs' means, the values' error budget, and the diagnostics against it."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from rmcserve._graph.evaluation import Array, Flags

_RANGE_ROUNDING = 1e-12


@dataclass(frozen=True)
class Means:
    """What is known of the expectation of each output, from one sampler or from a sum of them."""

    count: int
    mean: Array
    deviation: Array
    """The standard deviation of one sample."""
    error: Array
    """The standard error."""
    critical: Array
    """The half-width, in standard errors."""
    correlation: Array
    """The correlation of the errors of each pair."""
    bias: Array
    rounding: Array
    size: Array
    replicates: Array | None = None
    """By replicate and output: independent unbiased estimates, whose mean is `mean`."""

    @classmethod
    def without_error(cls, mean: Array, rounding: Array, size: Array, pairs: int) -> "Means":
        """Means that are taken as exact, to read an estimate's size and tolerance from."""
        zero = np.zeros(len(mean))
        return cls(1, mean, zero, zero, zero, np.zeros(pairs), zero, rounding, size)


class Cause(Enum):
    """What a diagnostic rests on, for code that acts on it. Its `code` is for the user alone."""

    SHAPE = auto()
    """The samples are too skewed, or their tail is too heavy."""
    DIVERGENT_LEVELS = auto()
    ALLOWANCE = auto()
    """The interval allows for it. It is only named, as the reason why a run ends with a wide interval."""
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class Diagnostic:
    """A reason not to stop yet."""

    code: str
    message: str
    samples: float
    """How many samples might dispel it; infinite if none can."""
    is_severe: bool
    """Whether the interval is unreliable while it stands."""
    outputs: Flags | None = None
    """The outputs that it is about, if not all."""
    values: Flags | slice = field(default_factory=lambda: slice(None))
    """The values that it is about. The estimand map finds them from the outputs."""
    term: Any = None
    """The term that should get the samples, if not the base."""
    cause: Cause = Cause.OTHER


@dataclass(frozen=True)
class ErrorBudget:
    """All values of all estimates, flattened, as they stand after `count` samples."""

    count: int
    mean: Array
    deviation: Array
    error: Array
    sampling: Array
    """The part of the half-width that shrinks with the root of the count."""
    curvature: Array
    """The error of taking a function of means for linear. It shrinks with the count too."""
    bias: Array
    """The bias of steps or of smoothing."""
    rounding: Array
    size: Array
    """The size of what a value is made from: the yardstick for an answer near zero."""
    diagnostics: list[Diagnostic]
    ranges: Array | None = None
    """The least and the most that each true value can be, as two rows, if the method knows more than the texts show."""

    @property
    def is_distrusted(self) -> Flags:
        """The values that a severe diagnostic stands against."""
        flags = np.zeros(len(self.mean), dtype=bool)
        for diagnostic in self.diagnostics:
            flags[diagnostic.values] |= diagnostic.is_severe
        return flags

    @property
    def half_width(self) -> Array:
        """The sum of all parts of the error."""
        return self.sampling + self.curvature + self.bias + self.rounding


def within(mean: Array, half_width: Array, ranges: Array) -> tuple[Array, Array, Array]:
    """Return the means and the ends of their intervals, within the ranges that are proven for the true values.

    A mean outside its range moves to the nearest end, which is nearer the truth, and takes its interval along. So an
    interval never loses a value that is possible, and never shrinks to a point.
    """
    # Bounds are not rounded outwards. Whole ends, such as those of a probability, are exact.
    slack = np.where(ranges == np.round(ranges), 0.0, _RANGE_ROUNDING * np.abs(ranges))
    least, most = ranges[0] - slack[0], ranges[1] + slack[1]
    mean = np.where(np.isfinite(mean), mean.clip(least, most), mean)
    width = np.where(np.isfinite(half_width), half_width, np.nan)
    return mean, np.maximum(mean - width, least), np.minimum(mean + width, most)
