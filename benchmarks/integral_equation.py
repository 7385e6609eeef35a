"""Doucet, Johansen and Tadić, "On solving integral equations using Markov chain Monte Carlo methods": its table 1 and
figures 1 to 3, and `sis` on its value function against the same estimator in Numba."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

import rmcserve
from benchmarks.harness import Finding, check, median_seconds, ratio

PLOT = Path(__file__).parent.parent / "docs" / "neumann_series.png"
TOY = {"kind": "integral_equation", "equations": "f(x) = 2/3*exp(x) + integral(exp(x - y)/3*f(y), y, 0, 1)", "seed": 1}
ASSET = {
    **TOY,
    "definitions": [
        "m(s) = 0.05*s + 0.9",
        "p(s, t) = normal_pdf((t - m(s))/10)/10 / (normal_cdf((1 - m(s))/10) - normal_cdf(-m(s)/10))",
    ],
    "equations": "f(s) = exp(s^2) - 1 + 0.85*integral(p(s, t)*f(t), t, 0, 1)",
}
VALUE = {
    "kind": "integral_equation",
    "equations": "V(x) = normal_pdf(x) + 0.9*E[V(0.8*x + 0.5*Z)]",
    "parameters": {"Z": "normal(0, 1)"},
    "estimate": "V(0.5)",
    "threads": 1,
}
TRUTH, SURVIVAL, WALKS, BINS = 3.168553171807185, 0.98, 2_000_000, 40
"""That survival is the best constant one."""


def chains(target: str, length: int) -> dict[str, Any]:
    return {"name": "rjmcmc", "target": target, "proposal": "uniform", "length": length}


def table_1() -> Iterator[Finding]:
    """100 chains at each point, as in the paper. Their mean is pooled, and the variance is that of one chain."""
    points, found = np.linspace(0, 1, 11), []
    for length in (1000, 10_000):
        keys = {"estimate": "f(x)", "grid": {"x": points}, "method": chains("point", length), "samples": 100}
        found += rmcserve.solve(TOY, **keys).estimates
    for at, x in enumerate(points):
        columns = [f"{each.mean[at]:.4f} {each.variance[at]:.5f}" for each in found]
        check("rjmcmc", found[1].mean[at], math.exp(x), 5 * found[1].std_error[at])
        yield Finding(f"Table 1 at x = {x:.1f}: mean and variance for N = 1,000, and for 10,000", "  ".join(columns))
    for length, each in zip((1000, 10_000), found, strict=True):
        scaled = (length * each.variance / np.exp(2 * points)).mean()
        yield Finding(f"Table 1, N times the variance over f^2 for N = {length:,} (4/9 in theory)", f"{scaled:.2f}")


def figures() -> Iterator[Finding]:
    from matplotlib.figure import Figure

    figure, edges, points = (
        Figure(figsize=(11, 3.6), layout="constrained"),
        np.linspace(0, 1, BINS + 1),
        np.linspace(0, 1, 51),
    )
    first, second, third = figure.subplots(1, 3)
    keys = {"estimate": [f"{BINS}*integral(f(y), y, a, a + 1/{BINS})", "f(x)"], "grid": {"a": edges[:-1], "x": points}}
    for axes, problem, title, count in ((first, TOY, "1: example (42)", 50), (second, ASSET, "2: the asset price", 20)):
        histogram, smooth = rmcserve.solve(problem, method=chains("function", 5000), samples=count, **keys).estimates
        reference = rmcserve.solve(problem, estimate="f(x)", grid={"x": points}, atol=1e-4).estimates[0].mean
        axes.stairs(histogram.mean, edges, fill=True, color="0.85", label="histogram (29)")
        axes.plot(points, smooth.mean, label="smooth estimate (44)")
        axes.fill_between(points, smooth.low, smooth.high, alpha=0.25, linewidth=0, label="its 95% band")
        axes.plot(points, reference, "k:", label="solution")
        axes.set(title=f"{title}, {5000 * count:,} states", xlabel="x")
        axes.legend(loc="lower right")
        yield Finding(
            f"Figure {title}: the smooth estimate's largest error", f"{np.abs(smooth.mean - reference).max():.4f}"
        )
    for x, shift in ((0.05, -0.2), (0.95, 0.2)):
        # Given its start, a path stops there with the chance g/f, and else goes on as a point's chain does.
        result = rmcserve.solve(ASSET, estimate=f"f({x})", method=chains("point", 20_000), samples=256)
        stops = math.expm1(x**2) / result.estimates[0].mean
        law = [stops, *((1 - stops) * np.array(result.details["path_lengths"][:20]))]
        third.bar(np.arange(len(law)) + shift, law, width=0.4, label=f"start at {x}")
    third.set(title="3: path lengths of the asset price", xlabel="steps")
    third.legend()
    figure.savefig(PLOT, dpi=90)


@numba.njit(fastmath=True)
def numba_sis(generator: np.random.Generator, walks: int) -> tuple[float, float]:
    """With both variance reductions, and one geometric draw for each walk's length."""
    total = squares = 0.0
    scale, rate = 1 / math.sqrt(math.tau), -1 / math.log(SURVIVAL)
    for _ in range(walks):
        x, weight = 0.5, SURVIVAL
        value = math.exp(-0.125)
        for _ in range(1 + int(rate * generator.standard_exponential())):
            x = 0.8 * x + 0.5 * generator.standard_normal()
            weight *= 0.9 / SURVIVAL
            value += weight * math.exp(-0.5 * x * x)
        total += scale * value
        squares += (scale * value) ** 2
    return total / walks, squares / walks - (total / walks) ** 2


def efficiency() -> Iterator[Finding]:
    methods = {"the same survival": {"name": "sis", "survival": SURVIVAL}, "its defaults": "sis", "auto": "auto"}
    errors: dict[str, float] = {}

    def theirs(seed: int) -> None:
        mean, variance = numba_sis(np.random.Generator(np.random.SFC64(seed)), WALKS)
        errors["Numba"] = math.sqrt(variance / WALKS)
        check("Numba", mean, TRUTH, 5 * errors["Numba"])

    def ours(name: str, seed: int) -> None:
        (estimate,) = rmcserve.solve(
            VALUE, method=methods[name], samples=WALKS // (1 + 9 * (name == "auto")), seed=seed
        ).estimates
        errors[name] = estimate.std_error
        check("rmcserve", estimate.mean, TRUTH, 5 * estimate.std_error)

    numba_sis(np.random.Generator(np.random.SFC64(0)), 1)
    peer, *own = median_seconds(theirs, *(lambda seed, name=name: ours(name, seed) for name in methods), rounds=5)
    yield Finding("Value function, Numba: variance of the mean times seconds", f"{errors['Numba'] ** 2 * peer:.2e}")
    for name, seconds in zip(methods, own, strict=True):
        gain = errors["Numba"] ** 2 * peer / (errors[name] ** 2 * seconds)
        what = f"Value function, efficiency of {'' if name == 'auto' else 'sis with '}{name} against Numba"
        yield ratio(what, gain, 3) if name == "its defaults" else Finding(what, f"{gain:.2f}x")


def run() -> Iterator[Finding]:
    yield from table_1()
    yield from figures()
    yield from efficiency()
