"""A problem whose answer is known, and how its solves fare."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import rmcserve
from calibration.scores import Errors, Runs
from calibration.sequential import covers


@dataclass(frozen=True)
class Reference:
    """A problem with the true value of each estimate, from a closed form or SciPy."""

    name: str
    problem: Mapping[str, Any]
    truths: Sequence[ArrayLike]


@dataclass(frozen=True)
class Suite:
    """The problems of one row of the table."""

    method: str
    """The method that every result must report."""
    use: str
    seeds: int
    """The full calibration starts each problem with this many seeds."""
    references: Sequence[Reference]


def misses(reference: Reference, method: str, seed: int) -> Errors | None:
    """Solve once, and return each value's error in half-widths, or None if the solve gave no answer to be trusted."""
    try:
        result = rmcserve.solve(reference.problem, seed=seed, threads=1, max_seconds=3600)
    except rmcserve.SolveError:
        return None
    if result.status == "unreliable":
        return None
    if result.method != method:
        raise ValueError(f"{reference.name} was solved by {result.method}, and is listed under {method}")
    errors = []
    for estimate, truth in zip(result.estimates, map(np.asarray, reference.truths), strict=True):
        if truth.shape != np.shape(estimate.mean):
            raise ValueError(f"the truth of {estimate.name} in {reference.name} has the wrong shape")
        error = np.abs(estimate.mean - truth)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(error == 0, 0.0, error / estimate.half_width)
        # A value that is missing holds no truth.
        errors.append(np.where(np.isnan(ratios), np.inf, ratios).ravel())
    return np.concatenate(errors)


def runs_until_decided(reference: Reference, method: str, seeds: Iterable[int]) -> Runs:
    """Solve with one seed after another, and return the runs that the sequential test needed."""
    runs: list[Errors | None] = []

    def run(seed: int) -> Errors | None:
        runs.append(misses(reference, method, seed))
        return runs[-1]

    covers(map(run, seeds))
    return runs
