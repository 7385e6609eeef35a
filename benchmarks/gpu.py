"""Each kernel on the chosen adapter, against all of the CPU's cores. It has no targets."""

import math
from collections.abc import Iterator
from typing import Any

import rmcserve
from benchmarks import cluster, rrmc
from benchmarks.harness import Finding, check
from rmcserve import _devices

SECONDS = 2
DISC = {"kind": "pde", "equations": "Δu = -4", "domain": "ball([0, 0], 1)", "conditions": "u = x on boundary"}
DISC |= {"variables": ["x", "y"], "estimate": "u(0.3, 0.4)"}
PROBLEMS: dict[str, dict[str, Any]] = {
    "an integral": {"kind": "expectation", "estimate": "integral(integral(exp(x*y), x, 0, 1), y, 0, 1)"},
    "RRMC": rrmc.PROBLEM,
    "Heston by Euler": cluster.PROBLEM,
    "sis": {
        "kind": "integral_equation",
        "equations": "V(x) = normal_pdf(x) + 0.9*E[V(0.8*x + 0.5*Z)]",
        "parameters": {"Z": "normal(0, 1)"},
        "estimate": "V(0)",
        "method": "sis",
    },
    "spheres": DISC | {"method": {"name": "spheres", "shell": 1e-4}},
    "gobet_menozzi": DISC | {"method": {"name": "gobet_menozzi", "step": 1e-3}},
}


def _timed(problem: dict[str, Any], device: str) -> rmcserve.Result:
    """The first run compiles the kernel. The last is long enough for planning not to count."""
    samples = 2**14
    rmcserve.solve(problem, samples=samples, device=device)
    while (result := rmcserve.solve(problem, samples=samples, device=device)).seconds < SECONDS:
        samples *= 4
    return result


def run() -> Iterator[Finding]:
    if not _devices.adapters():
        yield Finding("GPU", "no adapter")
        return
    yield Finding("GPU", str(_devices.chosen_adapter()))
    for name, problem in PROBLEMS.items():
        results = [_timed(problem, device) for device in ("gpu", "cpu")]
        (ours,), (theirs,) = (result.estimates for result in results)
        check(f"the GPU on {name}", ours.mean, theirs.mean, 2.5 * math.hypot(ours.half_width, theirs.half_width))
        gpu, cpu = (result.samples / result.seconds for result in results)
        yield Finding(f"GPU, {name}", f"{gpu:.3g} samples a second, {gpu / cpu:.3g}x the CPU's")
