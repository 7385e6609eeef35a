"""Walks on spheres and Gobet-Menozzi paths against the same estimators in Numba, at the same shell or step."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from numba import njit

import rmcserve
from benchmarks.harness import Finding, check, ratio

SHELL, STEP, OVERSHOOT = 1e-4, 1e-3, 0.5826
TORSION = {
    "kind": "pde",
    "variables": ["x", "y"],
    "equations": "laplacian(u) = -1",
    "domain": "box(0, 1)",
    "conditions": "u = 0 on boundary",
    "estimate": "u(0.5, 0.5)",
}
TORSION_TRUTH = 0.07367135328151381
POISSON = {
    "kind": "pde",
    "variables": ["x", "y", "z"],
    "equations": "laplacian(u) = exp(x)*y",
    "domain": "ball(0, 1)",
    "conditions": "u = exp(x)*y on boundary",
    "estimate": "u(0.3, 0.4, 0)",
}
DRIFTING = {
    **POISSON,
    "variables": ["x", "y"],
    "equations": "laplacian(u) + cos(x + y)*u_y - (1 + y^2)*u = exp(x)*(cos(x + y) - y^3)",
    "estimate": "u(0.3, 0.4)",
}
SMOOTH_TRUTH = math.exp(0.3) * 0.4


@njit(fastmath=True)
def spheres_torsion(generator, walks):
    first = second = 0.0
    for _ in range(walks):
        x, y, radius, total = 0.5, 0.5, 0.5, 0.0
        while radius > SHELL * 0.5:
            total += 0.25 * radius * radius
            # Twice the angle of a point in the disc: faster than a sine and a cosine.
            a = b = square = 2.0
            while square > 1:
                a, b = 2 * generator.random() - 1, generator.random()
                square = a * a + b * b
            scale = radius / square
            x, y = x + scale * (a * a - b * b), y + scale * 2 * a * b
            radius = 0.5 - max(abs(x - 0.5), abs(y - 0.5))
        first, second = first + total, second + total * total
    return first / walks, second / walks


@njit(fastmath=True)
def spheres_poisson(generator, walks):
    first = second = 0.0
    for _ in range(walks):
        x, y, z, radius, total = 0.3, 0.4, 0.0, 0.5, 0.0
        while radius > SHELL * 0.5:
            a = b = square = 2.0
            while square > 1:
                a, b = 2 * generator.random() - 1, 2 * generator.random() - 1
                square = a * a + b * b
            ring = 2 * math.sqrt(1 - square)
            dx, dy, dz = a * ring, b * ring, 1 - 2 * square
            # Green's function in a ball has the radial law of the median of three uniform numbers.
            p, q, r = generator.random(), generator.random(), generator.random()
            inner = radius * max(min(p, q), min(max(p, q), r))
            total -= radius * radius / 6 * math.exp(x - inner * dx) * (y - inner * dy)
            x, y, z = x + radius * dx, y + radius * dy, z + radius * dz
            radius = 1 - math.sqrt(x * x + y * y + z * z)
        total += math.exp(x / (1 - radius)) * y / (1 - radius)
        first, second = first + total, second + total * total
    return first / walks, second / walks


@njit(fastmath=True)
def euler_torsion(generator, walks):
    first = second = 0.0
    kick = math.sqrt(2 * STEP)
    wall = 0.5 - OVERSHOOT * kick
    for _ in range(walks):
        x = y = total = 0.0
        while max(abs(x), abs(y)) < wall:
            x, y = x + kick * generator.standard_normal(), y + kick * generator.standard_normal()
            total += STEP
        first, second = first + total, second + total * total
    return first / walks, second / walks


@njit(fastmath=True)
def euler_drifting(generator, walks):
    first = second = 0.0
    kick = math.sqrt(2 * STEP)
    wall = (1 - OVERSHOOT * kick) ** 2
    for _ in range(walks):
        x, y, weight, total = 0.3, 0.4, 1.0, 0.0
        while x * x + y * y < wall:
            drift = math.cos(x + y)
            total -= weight * math.exp(x) * (drift - y**3) * STEP
            weight *= math.exp(-(1 + y * y) * STEP)
            x, y = x + kick * generator.standard_normal(), y + drift * STEP + kick * generator.standard_normal()
        radius = math.sqrt(x * x + y * y)
        total += weight * math.exp(x / radius) * y / radius
        first, second = first + total, second + total * total
    return first / walks, second / walks


def race(what: str, problem: dict, method: dict, peer: Callable, truth: float, walks: int) -> tuple[Finding, float]:
    """Also our efficiency over the peer's. That is 1 / (squared error x time), and our time includes planning."""
    peer(np.random.Generator(np.random.SFC64(0)), 1)
    ours, theirs = [], []
    for seed in range(7):
        start = time.perf_counter()
        (found,) = rmcserve.solve(problem, method=method, samples=walks, seed=seed, threads=1).estimates
        middle = time.perf_counter()
        mean, square = peer(np.random.Generator(np.random.SFC64(seed)), walks)
        ours.append((middle - start, found.std_error**2))
        theirs.append((time.perf_counter() - middle, (square - mean**2) / walks))
        check("rmcserve", found.mean, truth, 2.5 * found.half_width)
        check("Numba", mean, found.mean, 7 * math.sqrt(theirs[-1][1]))
    (our_time, our_error), (their_time, their_error) = (
        (np.median(runs, axis=0)[0], np.mean(runs, axis=0)[1]) for runs in (ours, theirs)
    )
    times = Finding(
        f"{what}, Numba and rmcserve", f"{1e9 * their_time / walks:.0f} and {1e9 * our_time / walks:.0f} ns a walk"
    )
    return times, their_time * their_error / (our_time * our_error)


def run() -> Iterator[Finding]:
    spheres, euler = {"name": "spheres", "shell": SHELL}, {"name": "gobet_menozzi", "step": STEP}
    random = {**spheres, "points": "random"}
    for what, *contest in [
        ("spheres, torsion of a square", TORSION, spheres, spheres_torsion, TORSION_TRUTH, 2**23),
        ("spheres, the same with random points", TORSION, random, spheres_torsion, TORSION_TRUTH, 2**23),
        ("spheres, a source in a ball", POISSON, spheres, spheres_poisson, SMOOTH_TRUTH, 2**21),
        ("spheres, the same with random points", POISSON, random, spheres_poisson, SMOOTH_TRUTH, 2**21),
        ("gobet_menozzi, torsion of a square", TORSION, euler, euler_torsion, TORSION_TRUTH, 2**21),
        ("gobet_menozzi, drift and potential", DRIFTING, euler, euler_drifting, SMOOTH_TRUTH, 2**19),
    ]:
        times, gain = race(what, *contest)
        yield times
        what += ", efficiency"
        yield Finding(what, f"{gain:.2f}x") if "random" in what else ratio(what, gain, 3)
