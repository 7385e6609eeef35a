"""What a worker does. It keeps each solve's plans, arrays and subdomains, so that a task only has to name them."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rmcserve import _core
from rmcserve._estimation.protocol import random_stream
from rmcserve._problem.errors import SolveError

_IDLE_SECONDS = 600
"""What a solve that was killed has left behind goes after this long, with the next task."""
_LOOK_SECONDS = 0.1


class Span(NamedTuple):
    """Samples of one stream. `goods` name its plan, and then its arrays."""

    goods: tuple[int, ...]
    stream: int
    first: int
    end: int


class Call(NamedTuple):
    """A method of the one object in `goods`."""

    goods: tuple[int, ...]
    method: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Errand:
    """A class of its own, so that Dask takes it whole and does not search it for keys."""

    solve: str
    version: str
    instruction_set: str
    seed: int
    items: Sequence[Span | Call]


@dataclass(frozen=True)
class Reply:
    worker: str
    missing: Sequence[int] = ()
    """If there are any, nothing was done."""
    outcomes: Sequence[Any] = ()
    seconds: Sequence[float] = ()


@dataclass
class _Store:
    goods: dict[int, Any] = field(default_factory=dict)
    idle_runs: dict[int, list[_core.Run]] = field(default_factory=dict)
    used: float = 0.0
    is_over: bool = False


_stores: dict[str, _Store] = {}
_threads = threading.local()


def run(errand: Errand, names: Sequence[int], *goods: Any) -> Reply:
    """On one thread: Dask runs as many at a time as the worker has."""
    from distributed import get_worker

    worker = get_worker().address
    if errand.version != _core.__version__:
        raise SolveError(
            f"the worker at {worker} has rmcserve {_core.__version__}, and this is {errand.version};"
            " install the same version everywhere"
        )
    store = _store_of(errand.solve)
    for name, good in zip(names, goods, strict=True):
        # An array that is read in place from a message can start at any byte.
        store.goods.setdefault(
            name, np.require(good, requirements=["C", "A"]) if isinstance(good, np.ndarray) else good
        )
    if missing := sorted({name for item in errand.items for name in item.goods} - store.goods.keys()):
        return Reply(worker, missing)
    outcomes, seconds = [], []
    for item in errand.items:
        started = time.perf_counter()
        outcomes.append(_drawn(item, errand, store, worker) if isinstance(item, Span) else _called(item, store))
        seconds.append(time.perf_counter() - started)
    return Reply(worker, (), outcomes, seconds)


def forget(solve: str) -> None:
    """Also ends its tasks that are running."""
    if store := _stores.pop(solve, None):
        store.is_over = True


def held(good: Any) -> Any:
    """As a task, a large good stays with the scheduler, which can make it again if its workers die."""
    return good


def _store_of(solve: str) -> _Store:
    store = _stores.setdefault(solve, _Store(used=time.monotonic()))
    store.used = time.monotonic()
    for other, old in list(_stores.items()):
        if store.used - old.used > _IDLE_SECONDS:
            _stores.pop(other, None)
    return store


def _instruction_set(wanted: str, worker: str) -> str:
    """All vector sets give the same bits."""
    best = _core.instruction_sets()[0]
    if wanted != "portable" and best == "portable":
        raise SolveError(f"the worker at {worker} has no vector instructions; set RMCSERVE_SIMD=portable here")
    return wanted if wanted == "portable" else best


def _drawn(span: Span, errand: Errand, store: _Store, worker: str) -> bytes:
    idle = store.idle_runs.setdefault(span.stream, [])
    try:
        drawing = idle.pop()
    except IndexError:
        plan, *arrays = (store.goods[name] for name in span.goods)
        instruction_set = _instruction_set(errand.instruction_set, worker)
        drawing = _core.Run(plan, instruction_set, errand.seed, random_stream(span.stream), arrays)
    if not hasattr(_threads, "pool"):
        _threads.pool = _core.Pool(1)
    drawing.start_at(span.first)
    drawing.extend(_threads.pool, span.end)
    while not drawing.wait(_LOOK_SECONDS):
        store.used = time.monotonic()
        if store.is_over:
            drawing.stop()
    if store.is_over:
        raise SolveError("this solve has ended")
    part = drawing.part()
    idle.append(drawing)
    return part


def _called(call: Call, store: _Store) -> Any:
    _limit_blas()
    return getattr(store.goods[call.goods[0]], call.method)(*call.arguments)


@cache
def _limit_blas() -> None:
    """The number of its threads can change digits. Dask's own launchers set it to 1 too."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
