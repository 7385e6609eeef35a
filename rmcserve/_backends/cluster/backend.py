"""Deals a round out as Dask tasks. Each returns its blocks merged, into the same tree as in a local run."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty
from typing import Any

from distributed import Future

from rmcserve import _core
from rmcserve._backends.cluster.connection import Connection
from rmcserve._backends.cluster.errands import Call, Errand, Span
from rmcserve._backends.cluster.pace import LONGEST_TASK, SHORTEST_TASK, Pace
from rmcserve._backends.threads import ThreadBackend
from rmcserve._estimation.protocol import Round, Sampler
from rmcserve._problem.keys import Problem

LOCAL_SECONDS = 0.03
"""A round that takes less is drawn here, sooner than a worker could answer."""
_TASKS_PER_THREAD = 2
"""One waits while the other runs, which hides the round trip."""


@dataclass
class _Left:
    """The samples of a stream that no task has yet."""

    sampler: Sampler
    first: int
    end: int


class ClusterBackend(ThreadBackend):
    def __init__(self, problem: Problem, seed: int, cluster: Any, is_lazy: bool) -> None:
        super().__init__(problem, seed)
        self._cluster, self._pace = cluster, Pace()
        self._connection = None if is_lazy else Connection(cluster)
        self._goods: dict[int, Any] = {}
        """Plans, arrays and subdomains, by their ids."""
        self._homes: dict[int, str] = {}
        """A worker that has each."""
        self._samplers: dict[int, Sampler] = {}
        self._counts: dict[int, int] = {}
        self._left: deque[_Left] = deque()
        self._out: dict[Future[Any], tuple[Errand, int | None]] = {}
        """With the place of a call among the round's tasks."""
        self._outcomes: dict[int, Any] = {}
        self._local: tuple[Sampler, int, float] | None = None
        self._is_remote = self._has_no_workers = False

    def details(self) -> dict[str, Any]:
        return super().details() | ({"workers": 0} if self._has_no_workers else {})

    def start_round(self, work: Round) -> None:
        new = [max(draw.samples - self._counts.get(draw.sampler.stream, 0), 0) for draw in work.draws]
        self._counts |= {
            draw.sampler.stream: draw.samples for draw, count in zip(work.draws, new, strict=True) if count
        }
        seconds = sum(self._pace.seconds(draw.sampler, count) for draw, count in zip(work.draws, new, strict=True))
        self._is_remote, self._outcomes = bool(work.tasks) or seconds > LOCAL_SECONDS, {}
        if not self._is_remote:
            self._local = (work.draws[0].sampler, new[0], time.perf_counter()) if len(new) == 1 and new[0] else None
            super().start_round(work)
            return
        self._connection = self._connection or Connection(self._cluster)
        for draw in work.draws:
            self._samplers[draw.sampler.stream] = draw.sampler
            if (first := self._kept_run(draw.sampler).delegate(draw.samples)) < draw.samples:
                self._left.append(_Left(draw.sampler, first, draw.samples))
        for place, task in enumerate(work.tasks):
            call = self._call(task)
            self._send([call], place, self._homes.get(call.goods[0]))

    def wait(self, seconds: float) -> bool:
        if not self._is_remote:
            if (is_done := super().wait(seconds)) and self._local:
                (sampler, samples, started), self._local = self._local, None
                self._pace.note(sampler, samples, time.perf_counter() - started)
            return is_done
        assert self._connection is not None
        end = time.monotonic() + seconds
        with suppress(Empty):
            while self._deal():
                self._take(self._connection.finished.get(timeout=max(end - time.monotonic(), 0)))
                if time.monotonic() > end:
                    break
        return not (self._out or self._left)

    def results(self) -> list[Any]:
        return [self._outcomes[place] for place in sorted(self._outcomes)]

    def restore(self, sampler: Sampler, state: bytes) -> None:
        super().restore(sampler, state)
        self._counts[sampler.stream] = self.state(sampler)[0]

    def close(self) -> None:
        if self._connection:
            self._connection.close(list(self._out))
        self._connection, self._out, self._goods, self._is_remote = None, {}, {}, False
        super().close()

    def _named(self, good: Any) -> int:
        self._goods[id(good)] = good
        return id(good)

    def _call(self, task: Callable[[], Any]) -> Call:
        """The object behind a method stays on its worker, with whatever it has factorised."""
        if isinstance(task, partial) and hasattr(task.func, "__self__") and not task.keywords:
            return Call((self._named(task.func.__self__),), task.func.__name__, task.args)
        return Call((self._named(task),), "__call__", ())

    def _deal(self) -> bool:
        """Keeps every thread supplied. Returns whether any task is out."""
        assert self._connection is not None
        threads = self._connection.threads() if self._out or self._left else 1
        self._has_no_workers = not threads
        while self._left and len(self._out) < _TASKS_PER_THREAD * max(threads, 1):
            left = sum(self._pace.seconds(span.sampler, span.end - span.first) for span in self._left)
            share = left / (_TASKS_PER_THREAD * max(threads, 1))
            self._send(self._spans(min(max(share, min(SHORTEST_TASK, 4 * share), LOCAL_SECONDS), LONGEST_TASK)))
        return bool(self._out)

    def _spans(self, seconds: float) -> list[Span]:
        """The next samples, of several streams if each has few."""
        spans: list[Span] = []
        while self._left and (not spans or seconds > 0):
            left, sampler = self._left[0], self._left[0].sampler
            end = min(left.first + self._pace.samples(sampler, seconds), left.end)
            spans.append(
                Span(tuple(map(self._named, (sampler.plan, *sampler.arrays))), sampler.stream, left.first, end)
            )
            seconds, left.first = seconds - self._pace.seconds(sampler, end - left.first), end
            if end < left.end:
                break
            self._left.popleft()
        return spans

    def _send(
        self,
        items: Sequence[Span | Call],
        place: int | None = None,
        worker: str | None = None,
        missing: Sequence[int] = (),
    ) -> None:
        """Goods go along if no worker has them yet, or if this one has said that they are `missing`."""
        assert self._connection is not None
        names = {*missing, *(name for item in items for name in item.goods if name not in self._homes)}
        self._homes |= {name: "" for name in names if name not in self._homes}
        errand = Errand(self._connection.solve, _core.__version__, self._instruction_set, self.seed, items)
        goods = {name: (self._goods[name], _size(self._goods[name])) for name in names}
        self._out[self._connection.submit(errand, goods, worker)] = errand, place

    def _take(self, future: Future[Any]) -> None:
        assert self._connection is not None
        if future not in self._out or (reply := self._connection.reply(future)) is None:
            return
        errand, place = self._out.pop(future)
        future.release()
        if reply.missing:
            self._send(errand.items, place, reply.worker, reply.missing)
            return
        for item, outcome, seconds in zip(errand.items, reply.outcomes, reply.seconds, strict=True):
            if isinstance(item, Call):
                assert place is not None
                self._outcomes[place], self._homes[item.goods[0]] = outcome, reply.worker
                continue
            self._pace.note(self._samplers[item.stream], item.end - item.first, seconds)
            if not self._runs[item.stream].absorb(outcome):
                self._left = deque(span for span in self._left if span.sampler.stream != item.stream)


def _size(good: Any) -> int:
    """Roughly, in bytes."""
    if isinstance(good, str):
        return len(good)
    return (
        int(good.nbytes) if hasattr(good, "nbytes") else sum(getattr(part, "nbytes", 0) for part in vars(good).values())
    )
