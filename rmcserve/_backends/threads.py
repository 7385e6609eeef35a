"""Draws samples and runs tasks on this machine's threads."""

import math
import os
import secrets
import time
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rmcserve import _core
from rmcserve._estimation.protocol import Round, Sampler, Summary, random_stream
from rmcserve._graph.evaluation import Array
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem, choice

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

_STOP_SECONDS = 1.0
_SMALL_ROUND = 2**21
"""In additions, about a fifth of a millisecond. Starting and waking threads takes longer than such a round does."""


def instruction_set() -> str:
    """The best that this CPU has, unless RMCSERVE_SIMD names another."""
    available = _core.instruction_sets()
    return choice(os.environ.get("RMCSERVE_SIMD") or available[0], "RMCSERVE_SIMD", available)


def seed_of(problem: Problem) -> int:
    return secrets.randbits(32) if problem.seed is None else problem.seed


class ThreadBackend:
    """The back end of this machine's CPU. `Backend` says what its methods do."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.seed = seed
        self._asked_threads = problem.threads
        self._instruction_set = instruction_set()
        self._pool: _core.Pool | None = None
        self._runs: dict[int, _core.Run] = {}
        self._busy: list[_core.Run] = []
        self._workers: ThreadPoolExecutor | None = None
        self._tasks: list[Future[Any]] = []
        self._cleanup = ExitStack()

    @cached_property
    def _threads(self) -> int:
        return self._asked_threads or _core.usable_cores()

    def details(self) -> dict[str, Any]:
        return {"instruction_set": self._instruction_set}

    def _run(self, sampler: Sampler) -> _core.Run:
        return _core.Run(sampler.plan, self._instruction_set, self.seed, random_stream(sampler.stream), sampler.arrays)

    def _kept_run(self, sampler: Sampler) -> _core.Run:
        if sampler.stream not in self._runs:
            self._runs[sampler.stream] = self._run(sampler)
        return self._runs[sampler.stream]

    def start_round(self, work: Round) -> None:
        self._tasks = []
        if not work.tasks and self._is_small(work):
            for draw in work.draws:
                self._kept_run(draw.sampler).extend_here(draw.samples)
            return
        try:
            self._pool = self._pool or _core.Pool(self._threads)
        except RuntimeError as error:
            raise SolveError(f"cannot start {self._threads} threads: {error}") from error
        for draw in work.draws:
            self._busy.append(self._kept_run(draw.sampler))
            self._busy[-1].extend(self._pool, draw.samples)
        if work.tasks:
            self._workers = self._workers or self._hired()
            self._tasks = [self._workers.submit(task) for task in work.tasks]

    def _is_small(self, work: Round) -> bool:
        """A walk may take far longer than foreseen, and must stay on threads that can be stopped."""
        costs = (draw.samples * draw.sampler.cost if draw.sampler.has_fixed_cost else math.inf for draw in work.draws)
        return sum(costs) <= _SMALL_ROUND

    def _hired(self) -> "ThreadPoolExecutor":
        from concurrent.futures import ThreadPoolExecutor

        from threadpoolctl import threadpool_limits

        # Tasks already fill the cores, and the number of a BLAS's threads can change its digits.
        self._cleanup.enter_context(threadpool_limits(1, "blas"))
        workers = ThreadPoolExecutor(self._threads, "rmcserve-task")
        self._cleanup.callback(workers.shutdown, wait=False, cancel_futures=True)
        return workers

    def wait(self, seconds: float) -> bool:
        end = time.monotonic() + seconds
        while self._busy and self._busy[-1].wait(end - time.monotonic()):
            self._busy.pop()
        with suppress(TimeoutError):
            for task in self._tasks:
                task.exception(end - time.monotonic())
        return not self._busy and all(task.done() for task in self._tasks)

    def summary(self, sampler: Sampler) -> Summary:
        return Summary(**self._runs[sampler.stream].summary())

    def results(self) -> list[Any]:
        return [task.result() for task in self._tasks if task.done()]

    def state(self, sampler: Sampler) -> tuple[int, bytes]:
        return self._runs[sampler.stream].state()

    def restore(self, sampler: Sampler, state: bytes) -> None:
        self._kept_run(sampler).restore(state)

    def samples(self, sampler: Sampler, count: int) -> Array:
        """The first samples themselves, flattened. A block at a time, so that Ctrl-C gets through."""
        run, size = self._run(sampler), sampler.block_size
        return np.concatenate([run.block(first // size, min(size, count - first)) for first in range(0, count, size)])

    def close(self) -> None:
        for run in self._runs.values():
            run.stop()
        self._cleanup.close()
        self._tasks = []
        # Threads take the GIL to hand attached arrays back, which they must do before Python can exit.
        with suppress(RuntimeError):
            self.wait(_STOP_SECONDS)
        self._runs, self._busy, self._pool, self._workers = {}, [], None, None
