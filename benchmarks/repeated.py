"""Solving many times: a call of a frozen solver, against a fresh solve of the same problem."""

import math
from collections.abc import Iterator

import rmcserve
from benchmarks.harness import Finding, check, median_seconds, ratio

ASIAN = {
    "kind": "sde",
    "equations": "dS = r*S*dt + sigma*S*dW",
    "conditions": "S(0) = S0",
    "estimate": "exp(-r)*E[max(sum(S(i/12), i, 1, 12)/12 - K, 0)]",
    "parameters": {"r": 0.05, "sigma": 0.2, "S0": 100, "K": 100},
    "samples": 1024,
}
GROWTH = {"kind": "ode", "equations": "y' = k*cos(t)*y", "conditions": "y(0) = 1", "estimate": "y(10)"}
_CALLS = 50


def run() -> Iterator[Finding]:
    yield _race("12-date Asian call, 1,024 samples", ASIAN, "sigma")
    yield _race("Linear ODE, whose tapes are made anew", GROWTH | {"parameters": {"k": 1}, "rtol": 1e-6}, "k")


def _race(what: str, problem: dict, name: str) -> Finding:
    solver, given = rmcserve.compile(problem, frozen=True, seed=1), problem["parameters"]
    points = [{name: given[name] * (1 + at / 500)} for at in range(_CALLS)]
    ours, fresh = solver.solve(points[-1])[0], rmcserve.solve(problem, parameters=given | points[-1], seed=2)[0]
    check("the frozen solver", ours.mean, fresh.mean, 2.5 * math.hypot(ours.half_width, fresh.half_width))
    slow, fast = median_seconds(
        lambda _: [rmcserve.solve(problem, parameters=given | point, seed=1) for point in points],
        lambda _: [solver.solve(point) for point in points],
    )
    return ratio(
        what, slow / fast, peer=f"`solve`, {1e3 * slow / _CALLS:.2g} ms", ours=f"frozen, {1e3 * fast / _CALLS:.2g} ms"
    )
