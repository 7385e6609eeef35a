"""Timing, checking and reporting."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

# A child's peak starts from its parent's, so a bare interpreter is the one that measures.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Finding:
    what: str
    value: str
    target: str = ""
    met: bool = True
    peer: str = ""
    ours: str = ""

    def __str__(self) -> str:
        sides = f"{self.peer} against {self.ours}: " if self.peer else ""
        verdict = f"  (target {self.target}: {'met' if self.met else 'MISSED'})" if self.target else ""
        return f"{self.what:70} {sides}{self.value}{verdict}"


def ratio(what: str, value: float, at_least: float | None = None, peer: str = "", ours: str = "") -> Finding:
    shown = f"{value:,.0f}x" if value >= 100 else f"{value:.3g}x"
    target, met = (f"{at_least:g}x", value >= at_least) if at_least else ("", True)
    return Finding(what, shown, target, met, peer, ours)


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(*contestants: Callable[[int], object], rounds: int = 7) -> list[float]:
    """Each is called with the round's number, in turn, so that a busy moment hits all alike."""
    times = [[timed(partial(each, number)) for each in contestants] for number in range(rounds)]
    return [statistics.median(taken) for taken in zip(*times, strict=True)]


@contextmanager
def one_core() -> Iterator[None]:
    """For this thread and those that it starts, since some peers have no setting for their threads. Linux only."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def output_and_megabytes(*command: str) -> tuple[str, float]:
    """What a command prints, and its peak memory."""
    printed = subprocess.check_output([sys.executable, "-S", "-c", _MEASURE, *command], text=True)
    output, _, peak = printed.rstrip().rpartition("\n")
    return output, int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def check(who: str, value: float, truth: float, allowed: float) -> None:
    if not abs(value - truth) <= allowed:
        raise SystemExit(f"{who} is wrong: {value!r}, not {truth!r} within {allowed:.2g}")
