"""Timing, checking and reporting."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    what: str
    value: str
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = "" if self.met is None else f"  (target {self.target}: {'met' if self.met else 'MISSED'})"
        return f"{self.what:70} {self.value}{verdict}"


def ratio(what: str, value: float, at_least: float) -> Finding:
    return Finding(what, f"{value:.2f}x", f"{at_least:g}x", value >= at_least)


def median_seconds(*contestants: Callable[[int], object], rounds: int = 7) -> list[float]:
    """Each is called with the round's number, in turn, so that a busy moment hits all alike."""
    times: list[list[float]] = [[] for _ in contestants]
    for number in range(rounds):
        for contestant, taken in zip(contestants, times, strict=True):
            start = time.perf_counter()
            contestant(number)
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def check(who: str, value: float, truth: float, allowed: float) -> None:
    if not abs(value - truth) <= allowed:
        raise SystemExit(f"{who} is wrong: {value!r}, not {truth!r} within {allowed:.2g}")
