"""ODEs against SciPy's solve_ivp: a random epidemic, stiffness, and work against precision."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import rmcserve
from benchmarks.harness import Finding, check, median_seconds, ratio

PLOT = Path(__file__).parent.parent / "docs" / "internals" / "work_precision.png"
EPIDEMIC = {
    "kind": "ode",
    "equations": ["S' = -beta*S*I", "I' = beta*S*I - 0.1*I"],
    "conditions": ["S(0) = 0.99", "I(0) = 0.01"],
    "parameters": {"beta": "uniform(0.2, 0.4)"},
    "estimate": "E[I(40)]",
    "atol": 1e-4,
}
STIFF = "y' = -k*(2 + sin(3*t))*(y - cos(t)) - sin(t)"
# The problem as text, SciPy's method, and the same problem for SciPy: slopes, start and end.
PLAIN: dict[str, tuple[dict[str, Any], str, Callable[..., Any], list[float], float]] = {
    "y' = cos(t) y": (
        {"equations": "y' = cos(t)*y", "conditions": "y(0) = 1", "estimate": "y(10)"},
        "DOP853",
        lambda t, y: math.cos(t) * y,
        [1.0],
        10,
    ),
    "Van der Pol": (
        {"equations": "y'' = (1 - y^2)*y' - y", "conditions": ["y(0) = 2", "y'(0) = 0"], "estimate": "y(20)"},
        "DOP853",
        lambda t, y: [y[1], (1 - y[0] ** 2) * y[1] - y[0]],
        [2.0, 0.0],
        20,
    ),
    "Stiff linear, rate 1e6": (
        {
            "equations": ["a' = -1e6*a + (1 + sin(t))*b", "b' = 0.99e6*a - 2*b"],
            "conditions": ["a(0) = 1", "b(0) = 0"],
            "estimate": "b(3)",
        },
        "Radau",
        lambda t, y: [0.99e6 * y[1] - 2 * y[0], -1e6 * y[1] + (1 + math.sin(t)) * y[0]],
        [0.0, 1.0],
        3,
    ),
}


def infected(beta: float, rtol: float = 1e-4) -> float:
    def slopes(t: float, y: np.ndarray) -> list[float]:
        return [-beta * y[0] * y[1], (beta * y[0] - 0.1) * y[1]]

    return float(solve_ivp(slopes, (0, 40), [0.99, 0.01], rtol=rtol, atol=rtol / 100).y[1, -1])


def epidemic() -> Iterator[Finding]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    truth = weights @ [infected(0.3 + 0.1 * x, 1e-11) for x in nodes] / 2

    def ours(seed: int) -> None:
        check("rmcserve", rmcserve.solve(EPIDEMIC, seed=seed, threads=1).estimates[0].mean, truth, 2.5e-4)

    def sobol_loop(seed: int) -> None:
        engines = [qmc.Sobol(1, seed=8 * seed + scramble) for scramble in range(8)]
        values: list[list[float]] = [[] for _ in engines]
        while not values[0] or 2.365 * np.mean(values, axis=1).std(ddof=1) / math.sqrt(8) > 1e-4:
            for engine, found in zip(engines, values, strict=True):
                found += [infected(0.2 + 0.2 * u) for u in engine.random(len(found) or 8)[:, 0]]
        check("the loop over Sobol points", float(np.mean(values)), truth, 3e-4)

    sobol, own = median_seconds(sobol_loop, ours)
    # The plain loop would take minutes. Its time is that of 5,000 solves, times what their variance asks for.
    start, betas = time.perf_counter(), np.random.default_rng(0).uniform(0.2, 0.4, 5000)
    values = [infected(beta) for beta in betas]
    needed = (1.96 * np.std(values) / 1e-4) ** 2
    plain = (time.perf_counter() - start) * needed / len(betas)
    check("the plain loop", float(np.mean(values)), truth, 5 * np.std(values) / math.sqrt(len(betas)))
    what = f"The mean of a random SIR model to 1e-4: a loop over `solve_ivp`, scaled up to {needed:,.0f} solves"
    yield ratio(what, plain / own, 100, f"{plain:.0f} s", f"{own:.3f} s")
    yield ratio("The same loop on 8 scrambles of Sobol points", sobol / own, None, f"{sobol:.2f} s", f"{own:.3f} s")


def stiffness() -> Iterator[Finding]:
    def at(k: float) -> Callable[[int], None]:
        def solve(seed: int) -> None:
            keys = {"conditions": "y(0) = 0", "estimate": "y(2)", "atol": 1e-8, "seed": seed, "threads": 1}
            result = rmcserve.solve(kind="ode", equations=STIFF, parameters={"k": k}, **keys)
            check("rmcserve", result.estimates[0].mean, math.cos(2), 2.5e-8)

        return solve

    times = median_seconds(at(1e2), at(1e4), at(1e6))
    shown = ", ".join(f"{seconds:.3f}" for seconds in times) + " s"
    yield Finding("A varying stiff rate of 1e2, 1e4 and 1e6, to 1e-8", shown, "within 2x", max(times) < 2 * times[0])


def measured(solve: Callable[[int], float], truth: float) -> tuple[float, float]:
    """The root mean square of the relative error, and the median time."""
    errors: list[float] = []
    (seconds,) = median_seconds(lambda seed: errors.append(solve(seed) / truth - 1), rounds=5)
    return max(math.sqrt(np.mean(np.square(errors))), 1e-16), seconds


def work_and_precision() -> Iterator[Finding]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, (name, (problem, method, slopes, start, end)) in zip(figure.subplots(1, 3), PLAIN.items(), strict=True):

        def theirs(rtol: float, method=method, slopes=slopes, start=start, end=end) -> float:
            return float(solve_ivp(slopes, (0, end), start, method=method, rtol=rtol, atol=rtol / 100).y[0, -1])

        def ours(rtol: float, seed: int, problem=problem) -> float:
            return float(rmcserve.solve(problem, kind="ode", rtol=rtol, seed=seed, threads=1).estimates[0].mean)

        truth, tolerances = theirs(3e-14), [1e-3, 1e-5, 1e-7, 1e-8, 1e-10]
        peer = [measured(lambda _, rtol=rtol: theirs(rtol), truth) for rtol in tolerances]
        own = [measured(lambda seed, rtol=rtol: ours(rtol, seed), truth) for rtol in tolerances]
        axes.loglog(*zip(*own, strict=True), "o-", label="rmcserve, with an interval")
        axes.loglog(*zip(*peer, strict=True), "s-", label=f"solve_ivp, {method}")
        axes.set(title=name, xlabel="relative error", ylabel="seconds")
        axes.grid(alpha=0.3)
        axes.set_ylim(2e-4, 10)  # With room for the legend.
        axes.legend(loc="upper right")
        seconds = peer[-1][1], own[-1][1]
        yield ratio(f"{name} at rtol 1e-10: {method}", seconds[0] / seconds[1], None, *(f"{x:.3f} s" for x in seconds))
    figure.savefig(PLOT, dpi=90)


def run() -> Iterator[Finding]:
    yield from epidemic()
    yield from stiffness()
    yield from work_and_precision()
