"""The Dask client of one solve, and what its failures mean."""

import secrets
import time
import warnings
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import count
from queue import SimpleQueue
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker
from distributed.comm.core import CommClosedError

from rmcserve._backends.cluster import errands
from rmcserve._problem.errors import SolveError, shorten

_CENSUS_SECONDS = 0.5
_ANSWER_SECONDS, _FAREWELL_SECONDS = 30, 0.3
_LARGE_BYTES = 100_000
_LOST = (CancelledError, CommClosedError, TimeoutError)


class Connection:
    def __init__(self, cluster: Any) -> None:
        self.solve = secrets.token_hex(8)
        self.finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._is_ours = not hasattr(cluster, "submit")
        self._client: Any = _connected(cluster) if self._is_ours else cluster
        self._address = getattr(self._client.scheduler, "address", "its address")
        self._numbers, self._large = count(), dict[int, Future[Any]]()
        self._threads, self._counted = 0, -_CENSUS_SECONDS
        if self._client.status != "running" or self._client.asynchronous:
            raise SolveError("this Dask client is closed or asynchronous")

    def threads(self) -> int:
        """Of all workers."""
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            try:
                self._threads = sum(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
            except (*_LOST, OSError, AttributeError, RuntimeError) as error:
                raise self._lost() from error
            self._counted = time.monotonic()
        return self._threads

    def submit(self, errand: errands.Errand, goods: dict[int, tuple[Any, int]], worker: str | None) -> Future[Any]:
        """`goods` have their sizes in bytes. A `worker` is only preferred."""
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        try:
            sent = [good if size < _LARGE_BYTES else self._held(name, good) for name, (good, size) in goods.items()]
            future: Future[Any] = self._submitted(errands.run, "work", errand, list(goods), *sent, **place)
        except Exception as error:
            if self._client.status == "running":
                raise
            raise self._lost() from error
        future.add_done_callback(self.finished.put)
        return future

    def _held(self, name: int, good: Any) -> Future[Any]:
        """It passes from worker to worker, once to each."""
        if name not in self._large:
            self._large[name] = self._submitted(errands.held, "data", good)
        return self._large[name]

    def _submitted(self, function: Any, role: str, *arguments: Any, **options: Any) -> Any:
        key = (f"rmcserve-{role}-{self.solve}", next(self._numbers))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=key, pure=False, **options)

    def reply(self, future: Future[Any]) -> errands.Reply | None:
        """None if it has gone with its worker, and Dask is making it again."""
        try:
            reply: errands.Reply = future.result(timeout=_CENSUS_SECONDS)
        except TimeoutError:
            future.add_done_callback(self.finished.put)
            return None
        except KilledWorker as error:
            raise SolveError("worker after worker died on one task; they may have too little memory") from error
        except _LOST as error:
            raise self._lost() from error
        except (ImportError, AttributeError, RuntimeError) as error:
            if isinstance(error, SolveError):
                raise SolveError(str(error)) from None
            raise SolveError(
                f"the cluster cannot run this task ({shorten(str(error), 200)}); the scheduler and every worker need"
                " the same version of rmcserve as this"
            ) from error
        return reply

    def _lost(self) -> SolveError:
        return SolveError(f"the Dask scheduler at {self._address} has stopped answering")

    def close(self, futures: list[Future[Any]]) -> None:
        for future in (*futures, *self._large.values()):
            future.release()
        self._large.clear()
        with suppress(Exception):
            self._client.run(errands.forget, self.solve, on_error="ignore", callback_timeout=_FAREWELL_SECONDS)
        if self._is_ours:
            with suppress(Exception):
                self._client.close(timeout=1)


def _connected(cluster: Any) -> Client:
    """Dask's own settings, such as those for TLS, apply."""
    timeout = dask.config.get("distributed.comm.timeouts.connect")
    try:
        return Client(cluster, timeout=5 if timeout == "30s" else timeout, set_as_default=False, name="rmcserve")
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = shorten(str(error.__cause__ or error).rpartition(">: ")[2], 200)
        raise SolveError(f"cannot reach a Dask scheduler at {cluster}: {reason}") from None
