"""Heston by Euler against Numba, and an arithmetic Asian call against QMCPy. One thread each."""

import math
import warnings
from collections.abc import Iterator

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import rmcserve
from benchmarks.harness import Finding, check, median_seconds, ratio

STEPS, PATHS = 256, 2**18
HESTON = {
    "kind": "sde",
    "equations": ["dS = mu*S*dt + sqrt(v)*S*dW1", "dv = kappa*(theta - v)*dt + xi*sqrt(v)*dW2", "dW1*dW2 = rho*dt"],
    "conditions": ["S(0) = 100", "v(0) = 0.04"],
    "parameters": {"mu": -0.01, "kappa": 4, "theta": 0.25, "xi": 1, "rho": -0.5},
    "estimate": "exp(-0.01)*E[max(S(1) - 100, 0)]",
    "method": {"name": "euler", "step": 1 / STEPS, "points": "random"},
    "samples": PATHS,
}
HESTON_PRICE = 16.0702
ASIAN = {
    "kind": "sde",
    "equations": "dS = 0.05*S*dt + 0.2*S*dW",
    "conditions": "S(0) = 100",
    "estimate": "exp(-0.05)*E[max(sum(S(i/64), i, 1, 64)/64 - 100, 0)]",
    "atol": 1e-3,
}


@numba.njit(fastmath=True)
def numba_heston(generator: np.random.Generator, paths: int) -> tuple[float, float]:
    step = 1 / STEPS
    root, other = math.sqrt(step), math.sqrt(1 - 0.5**2)
    total = squares = 0.0
    for _ in range(paths):
        price, variance = 100.0, 0.04
        for _ in range(STEPS):
            first, second = generator.standard_normal(), generator.standard_normal()
            volatility = root * math.sqrt(max(variance, 0.0))
            price *= 1 - 0.01 * step + volatility * first
            variance += 4 * step * (0.25 - variance) + volatility * (-0.5 * first + other * second)
        payoff = math.exp(-0.01) * max(price - 100, 0.0)
        total += payoff
        squares += payoff * payoff
    mean = total / paths
    return mean, math.sqrt((squares / paths - mean * mean) / paths)


def heston() -> Iterator[Finding]:
    def theirs(seed: int) -> None:
        mean, error = numba_heston(np.random.Generator(np.random.SFC64(seed)), PATHS)
        check("Numba", mean, HESTON_PRICE, 5 * error)

    def ours(seed: int) -> None:
        (estimate,) = rmcserve.solve(HESTON, seed=seed, threads=1).estimates
        check("rmcserve", estimate.mean, HESTON_PRICE, 5 * estimate.std_error)

    numba_heston(np.random.Generator(np.random.SFC64(0)), 1)
    peer, own = median_seconds(theirs, ours)
    for who, seconds in (("Numba", peer), ("rmcserve", own)):
        yield Finding(f"Heston by Euler, {who}", f"{1e9 * seconds / (PATHS * STEPS):.1f} ns a step")
    yield ratio("Heston by Euler, against Numba", peer / own, 3)


def asian() -> Iterator[Finding]:
    import qmcpy

    price = rmcserve.solve(ASIAN, atol=3e-5, seed=0).estimates[0].mean

    def theirs(rule: type, replications: int | None, seed: int) -> None:
        points = qmcpy.DigitalNetB2(64, seed=seed, replications=replications)
        keys = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05, "t_final": 1}
        option = qmcpy.FinancialOption(points, "ASIAN", asian_mean_quadrature_rule="RIGHT", **keys)
        stop = rule(option, abs_tol=1e-3, **({"alpha": 0.05} if replications else {}))
        check("QMCPy", float(stop.integrate()[0]), price, 2.5e-3)

    def ours(seed: int) -> None:
        check("rmcserve", rmcserve.solve(ASIAN, seed=seed, threads=1).estimates[0].mean, price, 2.5e-3)

    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        *peers, own = median_seconds(
            lambda seed: theirs(qmcpy.CubQMCNetG, None, seed),
            lambda seed: theirs(qmcpy.CubQMCRepStudentT, 16, seed),
            ours,
        )
    for who, seconds in zip(("QMCPy, CubQMCNetG", "QMCPy, CubQMCRepStudentT", "rmcserve"), (*peers, own), strict=True):
        yield Finding(f"Asian call to 1e-3, {who}", f"{seconds:.3f} s")
    yield ratio("Asian call to 1e-3, against the faster QMCPy rule", min(peers) / own, 5)


def run() -> Iterator[Finding]:
    yield from heston()
    yield from asian()
