"""RRMC on y' = cos(t)*y with step 1/8 to t = 2 and no control variate, against the same estimator in Numba."""

import math
from collections.abc import Iterator

import numba
import numpy as np

import rmcserve
from benchmarks.harness import Finding, check, median_seconds, ratio

STEP, STEPS, SAMPLES = 1 / 8, 16, 10_000_000
TRUTH = math.exp(math.sin(2))
PROBLEM = {
    "kind": "ode",
    "equations": "y' = cos(t)*y",
    "conditions": "y(0) = 1",
    "estimate": "y(2)",
    "method": {"name": "rrmc", "step": STEP, "control": "none"},
}


@numba.njit(fastmath=True)
def numba_rrmc(generator: np.random.Generator, samples: int) -> tuple[float, float]:
    """Tail recursion with no stack, and one uniform number for both the roulette and the next point."""
    total = squares = 0.0
    for _ in range(samples):
        y = 1.0
        for step in range(STEPS):
            start = step * STEP
            factor = weight = limit = 1.0
            position = generator.random()
            while position < limit:
                weight *= STEP * math.cos(start + STEP * position)
                factor += weight
                limit = position
                position = generator.random()
            y *= factor
        total += y
        squares += y * y
    mean = total / samples
    return mean, squares / samples - mean * mean


def run() -> Iterator[Finding]:
    def theirs(seed: int) -> None:
        mean, variance = numba_rrmc(np.random.Generator(np.random.SFC64(seed)), SAMPLES)
        check("Numba", mean, TRUTH, 5 * math.sqrt(variance / SAMPLES))
        variances.append(variance)

    def ours(seed: int, threads: int) -> None:
        (estimate,) = rmcserve.solve(PROBLEM, samples=SAMPLES, seed=seed, threads=threads).estimates
        check("rmcserve", estimate.mean, TRUTH, 5 * estimate.std_error)
        check("the variance of rmcserve's estimator", estimate.variance, variances[0], 0.01 * variances[0])

    variances: list[float] = []
    numba_rrmc(np.random.Generator(np.random.SFC64(0)), 1)
    peer, one, two = median_seconds(theirs, lambda seed: ours(seed, 1), lambda seed: ours(seed, 2))
    for who, seconds in (("Numba", peer), ("rmcserve, one thread", one), ("rmcserve, two threads", two)):
        yield Finding(f"RRMC, {who}", f"{1e9 * seconds / (SAMPLES * STEPS):.1f} ns a step")
    yield ratio("RRMC, one thread against Numba", peer / one, 3)
    yield ratio("RRMC, two threads against one", one / two, 1.8)
