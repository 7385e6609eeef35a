"""From the errors of many solves to coverage, width and the targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

CONFIDENCE = 0.95
LEAST_COVERAGE, MOST_WIDTH, MOST_UNRELIABLE = 0.93, 2.0, 0.01
Errors = NDArray[np.float64]
"""The error of each value of one solve, in half-widths of its interval."""
Runs = Sequence[Errors | None]
"""The errors of one problem, by seed. None stands for a run that was called unreliable."""


@dataclass(frozen=True)
class Score:
    """The coverage and width of the intervals of many runs."""

    runs: int
    unreliable: float
    """The share of runs that gave no answer to be trusted."""
    coverage: float = math.nan
    coverage_error: float = math.nan
    """Its standard error. The values of one run miss together, so this comes from the spread between runs."""
    width: float = math.nan
    """The factor by which every interval could shrink, and still cover 95%."""
    worst: float = math.nan
    """The largest error, in half-widths."""

    @classmethod
    def of(cls, problems: Sequence[Runs]) -> "Score":
        """Pool the runs. Problems count alike, however many values they have."""
        runs = [run for problem in problems for run in problem]
        unreliable = sum(run is None for run in runs) / len(runs)
        trusted = ([run for run in problem if run is not None] for problem in problems)
        if not (errors := [np.array(problem) for problem in trusted if problem]):
            return cls(len(runs), unreliable)
        shares = [(table <= 1).mean(axis=1) for table in errors]
        pooled = np.concatenate([table.ravel() for table in errors])
        weights = np.concatenate([np.full(table.size, 1 / table.size) for table in errors])
        needed = float(np.quantile(pooled, CONFIDENCE, weights=weights, method="inverted_cdf"))
        return cls(
            runs=len(runs),
            unreliable=unreliable,
            coverage=float(np.mean([share.mean() for share in shares])),
            coverage_error=math.sqrt(sum(share.var() / len(share) for share in shares)) / len(shares),
            width=1 / needed if needed else math.inf,
            worst=float(pooled.max()),
        )

    @property
    def is_clearly_covered(self) -> bool:
        """Whether the coverage is at least a standard error above its target."""
        return self.coverage - self.coverage_error >= LEAST_COVERAGE

    @property
    def missed(self) -> list[str]:
        """The names of the targets that are not met."""
        met = {
            "coverage": self.coverage >= LEAST_COVERAGE,
            "width": self.width <= MOST_WIDTH,
            "unreliable": self.unreliable < MOST_UNRELIABLE,
        }
        return [target for target, is_met in met.items() if not is_met]
