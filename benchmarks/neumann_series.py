"""Doucet, Johansen and Tadić, "On solving integral equations using Markov chain Monte Carlo methods": its table 1 and
figures 1 to 3."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import rmcserve
from benchmarks.harness import Finding, check

PLOT = Path(__file__).parent.parent / "docs" / "guide" / "neumann_series.png"
TOY = {"kind": "integral_equation", "equations": "f(x) = 2/3*exp(x) + integral(exp(x - y)/3*f(y), y, 0, 1)", "seed": 1}
ASSET = {
    **TOY,
    "definitions": [
        "m(s) = 0.05*s + 0.9",
        "p(s, t) = normal_pdf((t - m(s))/10)/10 / (normal_cdf((1 - m(s))/10) - normal_cdf(-m(s)/10))",
    ],
    "equations": "f(s) = exp(s^2) - 1 + 0.85*integral(p(s, t)*f(t), t, 0, 1)",
}
BINS = 40
PRINTED = [
    "1.0026 (6); 1.0002 (0.4)",
    "1.1047 (5); 1.1038 (0.4)",
    "1.2199 (6); 1.2214 (0.7)",
    "1.3483 (8); 1.3508 (0.9)",
    "1.4893 (9); 1.4909 (1.0)",
    "1.6418 (9); 1.6488 (1.0)",
    "1.8164 (19); 1.8206 (1.2)",
    "2.0178 (18); 2.0148 (2.2)",
    "2.2354 (21); 2.2245 (2.0)",
    "2.4634 (34); 2.4623 (2.7)",
    "2.7232 (37); 2.7192 (3.4)",
]
"""Its table 1: the mean, and the variance in units of 1e-4, for N = 1,000 and 10,000."""


def chains(target: str, length: int) -> dict[str, Any]:
    return {"name": "rjmcmc", "target": target, "proposal": "uniform", "length": length}


def table_1() -> Iterator[Finding]:
    """100 chains at each point, as in the paper. Their mean is pooled, and the variance is that of one chain."""
    points, found = np.linspace(0, 1, 11), []
    for length in (1000, 10_000):
        keys = {"estimate": "f(x)", "grid": {"x": points}, "method": chains("point", length), "samples": 100}
        found += rmcserve.solve(TOY, **keys).estimates
    for at, x in enumerate(points):
        check("rjmcmc", found[1].mean[at], math.exp(x), 5 * found[1].std_error[at])
        ours = "; ".join(f"{each.mean[at]:.4f} ({1e4 * each.variance[at]:.2g})" for each in found)
        yield Finding(f"f({x:.1f}) = {math.exp(x):.4f}", "", peer=PRINTED[at], ours=ours)
    for length, each in zip((1000, 10_000), found, strict=True):
        scaled = (length * each.variance / np.exp(2 * points)).mean()
        yield Finding(f"N times the variance over f^2 for N = {length:,} (4/9 in theory)", f"{scaled:.2f}")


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


def run() -> Iterator[Finding]:
    yield from table_1()
    yield from figures()
