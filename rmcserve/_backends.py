"""Where samples are drawn: on this machine's threads."""

import os
import secrets
from contextlib import suppress
from typing import Any

import numpy as np

from rmcserve import _core
from rmcserve._errors import ProblemError, SolveError
from rmcserve._estimation.protocol import Sampler, Summary
from rmcserve._language.numeric import Array
from rmcserve._problem import Problem, choice

_STOP_SECONDS = 1.0


def instruction_set() -> str:
    """The best that this CPU has, unless RMCSERVE_SIMD names another."""
    available = _core.instruction_sets()
    return choice(os.environ.get("RMCSERVE_SIMD") or available[0], "RMCSERVE_SIMD", available)


def seed_of(problem: Problem) -> int:
    return secrets.randbits(32) if problem.seed is None else problem.seed


class ThreadBackend:
    def __init__(self, problem: Problem, seed: int) -> None:
        if problem.device != "cpu":
            raise ProblemError("this version samples on the CPU only", field="device")
        self._seed = seed
        self._threads = problem.threads or _core.usable_cores()
        self._instruction_set = instruction_set()
        self._pool: _core.Pool | None = None
        self._runs: dict[int, _core.Run] = {}
        self._current = 0

    def details(self) -> dict[str, Any]:
        return {"instruction_set": self._instruction_set}

    def _run(self, sampler: Sampler) -> _core.Run:
        return _core.Run(sampler.plan, self._instruction_set, self._seed, sampler.stream, sampler.arrays)

    def start(self, sampler: Sampler, samples: int) -> None:
        """Starts bringing the sampler to `samples` in all."""
        try:
            self._pool = self._pool or _core.Pool(self._threads)
        except RuntimeError as error:
            raise SolveError(f"cannot start {self._threads} threads: {error}") from error
        if sampler.stream not in self._runs:
            self._runs[sampler.stream] = self._run(sampler)
        self._current = sampler.stream
        self._runs[self._current].extend(self._pool, samples)

    def wait(self, seconds: float) -> bool:
        return self._runs[self._current].wait(seconds)

    def summary(self) -> Summary:
        return Summary(**self._runs[self._current].summary())

    def samples(self, sampler: Sampler, count: int) -> Array:
        """The first samples themselves, flattened. A block at a time, so that Ctrl-C gets through."""
        run, size = self._run(sampler), sampler.block_size
        return np.concatenate([run.block(first // size, min(size, count - first)) for first in range(0, count, size)])

    def close(self) -> None:
        for run in self._runs.values():
            run.stop()
        if self._current in self._runs:
            # Threads take the GIL to hand attached arrays back, which they must do before Python can exit.
            with suppress(RuntimeError):
                self.wait(_STOP_SECONDS)
        self._runs.clear()
        self._pool = None
