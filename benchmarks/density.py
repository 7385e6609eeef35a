"""The density of a lognormal at five points, against sampling in NumPy followed by `scipy.stats.gaussian_kde`.

The error is the root mean square over the points and the seeds. The peer has its default bandwidth, Scott's.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import rmcserve
from benchmarks.harness import Finding, ratio

POINTS, SIGMA, TARGET = np.array([0.6, 0.8, 1.0, 1.3, 1.8]), 0.3, 1e-3
TRUTH = stats.lognorm.pdf(POINTS, SIGMA)
PROBLEM = {
    "kind": "expectation",
    "parameters": {"X": f"lognormal(0, {SIGMA})"},
    "estimate": "density(X, x)",
    "grid": {"x": POINTS},
    "threads": 1,
}
PLOT = Path(__file__).parent.parent / "docs" / "guide" / "density.png"
Contestant = Callable[[int, int], np.ndarray]


def ours(name: str, points: str) -> Contestant:
    def estimate(samples: int, seed: int) -> np.ndarray:
        result = rmcserve.solve(PROBLEM, method={"name": name, "points": points}, samples=samples, seed=seed)
        return np.asarray(result.estimates[0].mean)

    return estimate


def peer(samples: int, seed: int) -> np.ndarray:
    return stats.gaussian_kde(np.random.default_rng(seed).lognormal(0, SIGMA, samples))(POINTS)


def curve(contestant: Contestant, counts: list[int], seeds: int) -> np.ndarray:
    """Rows of the count, the error and the median seconds."""
    rows = []
    for count in counts:
        squares, seconds = [], []
        for seed in range(seeds):
            start = time.perf_counter()
            squares.append((contestant(count, seed) - TRUTH) ** 2)
            seconds.append(time.perf_counter() - start)
        rows.append([count, math.sqrt(np.mean(squares)), np.median(seconds)])
    return np.array(rows)


def slope(rows: np.ndarray) -> float:
    return float(np.polyfit(*np.log(rows[:, :2].T), 1)[0])


def seconds_to_target(rows: np.ndarray) -> float:
    """Read off between the measured counts."""
    if not rows[-1, 1] <= TARGET:
        raise SystemExit(f"the largest count leaves an error of {rows[-1, 1]:.2g}")
    errors = np.minimum.accumulate(rows[:, 1])
    return math.exp(np.interp(-math.log(TARGET), -np.log(errors), np.log(rows[:, 2])))


def draw(curves: dict[str, np.ndarray]) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained", sharey=True)
    for name, rows in curves.items():
        panels[0].loglog(rows[:, 0], rows[:, 1], "o-", label=f"{name}: slope {slope(rows):.2f}")
        panels[1].loglog(rows[:, 2], rows[:, 1], "o-")
    for axes, label in zip(panels, ("samples", "seconds"), strict=True):
        axes.axhline(TARGET, color="0.5", linewidth=0.8, linestyle="--")
        axes.set(xlabel=label)
        axes.grid(alpha=0.25)
    panels[0].set(ylabel="root mean square error")
    figure.legend(loc="outside lower center", ncols=2, fontsize=9, frameon=False)
    figure.savefig(PLOT, dpi=100)


def run() -> Iterator[Finding]:
    counts = [4**power for power in range(6, 12)]
    curves = {
        "direct, random points": curve(ours("direct", "random"), counts, 24),
        "direct, Sobol points": curve(ours("direct", "sobol"), counts, 24),
        "shifted_kernel, random points": curve(ours("shifted_kernel", "random"), counts, 12),
        "gaussian_kde": curve(peer, [*counts, 4**12, 4**13], 4),
    }
    draw(curves)
    found = slope(curves["direct, random points"])
    yield Finding("direct with random points, slope", f"{found:.2f}", "-0.5 within 0.05", abs(found + 0.5) <= 0.05)
    for name in ("shifted_kernel, random points", "gaussian_kde"):
        yield Finding(f"{name}, slope", f"{slope(curves[name]):.2f}")
    theirs = seconds_to_target(curves["gaussian_kde"])
    for name in ("direct, random points", "direct, Sobol points"):
        seconds = seconds_to_target(curves[name])
        yield ratio(f"{name}, to an error of {TARGET:g}", theirs / seconds, 10, f"{theirs:.2f} s", f"{seconds:.3f} s")
