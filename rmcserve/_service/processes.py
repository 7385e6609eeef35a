"""The service's end of its worker processes."""

import asyncio
import logging
import multiprocessing
import os
import pickle
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from multiprocessing.sharedctypes import RawValue
from typing import Any

import psutil

from rmcserve._service import messages
from rmcserve._service.logs import log
from rmcserve._service.messages import Control, Message, Order
from rmcserve._service.settings import Settings
from rmcserve._service.worker import keep_watch, work

_REUSED_GROWTH_BYTES = 200_000_000
"""A worker that a job has left this much larger is not used again."""


class WorkerDiedError(Exception):
    """A worker's process has ended. The message says how."""


class NoWorkerError(Exception):
    """The system will not start another process just now."""


@cache
def start_forking() -> Any:
    """Start the fork server, and return its context. Forking the service itself is not safe, as it has threads."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    # Or else that process would import from the working directory first.
    os.environ["PYTHONSAFEPATH"] = "1"
    forkserver.set_forkserver_preload(["rmcserve._service.preload"])
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class Worker:
    """One worker's process, and the socket to it."""

    def __init__(
        self, process: BaseProcess, control: Control, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.process, self._control, self._reader, self._writer = process, control, reader, writer
        self._paused_at: float | None = None
        self._handle: psutil.Process | None = None
        with suppress(psutil.Error):
            self._handle = psutil.Process(process.pid)

    @property
    def is_alive(self) -> bool:
        """Whether its socket is still open."""
        return not self._reader.at_eof() and self._reader.exception() is None

    def send(self, message: Message) -> None:
        """Send a message without waiting for it to be read."""
        self._writer.write(messages.packed(message))

    async def receive(self) -> Message | None:
        """Wait for the next message. Return None if the process has ended."""
        try:
            header = await self._reader.readexactly(messages.LENGTH.size)
            message: Message = pickle.loads(await self._reader.readexactly(*messages.LENGTH.unpack(header)))
        except (asyncio.IncompleteReadError, OSError):
            return None
        return message

    def order(self, order: Order) -> None:
        """Leave an order in shared memory, where even a busy worker sees it."""
        self._control.order = order

    def pause(self) -> None:
        """Suspend the process, which works in the midst of planning too."""
        if self._paused_at is None and self._handle:
            with suppress(psutil.Error):
                self._handle.suspend()
            self._paused_at = time.monotonic()

    def resume(self) -> None:
        """Let the process go on, and tell it how long it stood still, so that its budget is not charged."""
        if self._paused_at is not None and self._handle:
            self._control.paused_seconds += time.monotonic() - self._paused_at
            self._paused_at = None
            with suppress(psutil.Error):
                self._handle.resume()

    def resident_bytes(self) -> int:
        """Return its memory in use, or 0 if it has ended."""
        with suppress(psutil.Error):
            return self._handle.memory_info().rss if self._handle else 0
        return 0

    def cpu_seconds(self) -> float:
        """Return the CPU time that it has used, or 0 if it has ended."""
        with suppress(psutil.Error):
            return sum(self._handle.cpu_times()[:2]) if self._handle else 0.0
        return 0.0

    def kill(self) -> None:
        """Kill the process. What it has already sent can still be received."""
        if self._handle:
            with suppress(psutil.Error):
                self._handle.kill()

    def close(self) -> None:
        """Kill the process, and drop its socket."""
        self.kill()
        self._writer.transport.abort()


class Pool:
    """All workers of a service. It keeps a few idle ones, so that a small job need not wait for a fork."""

    def __init__(self, settings: Settings, spares: int) -> None:
        self._settings, self._spares = settings, spares
        # multiprocessing blocks, and is not safe on several threads at once.
        self._thread = ThreadPoolExecutor(1, "rmcserve-fork")
        self._idle: list[Worker] = []
        self._all: set[Worker] = set()
        self._warden: Connection | None = None
        self._fresh_bytes = 0

    def __len__(self) -> int:
        return len(self._all)

    async def warm_up(self) -> None:
        """Start the first workers, and note how large a fresh one is."""
        self._idle = [await self._new() for _ in range(2)]
        self._fresh_bytes = self._idle[0].resident_bytes()

    async def take(self) -> Worker:
        """Return a new worker or, better, the last one in use, as it may still hold the problem that it read."""
        while self._idle:
            if (worker := self._idle.pop()).is_alive:
                return worker
            self.retire(worker)
        try:
            return await self._new()
        except (OSError, EOFError) as error:
            log("no_worker", logging.ERROR, reason=str(error))
            raise NoWorkerError(error) from error

    def give_back(self, worker: Worker) -> None:
        """Keep a worker as a spare, unless there are enough or it has grown large."""
        largest = min(self._fresh_bytes + _REUSED_GROWTH_BYTES, self._settings.max_worker_megabytes * 10**6)
        if len(self._idle) < self._spares and worker.resident_bytes() < largest:
            worker.order(Order.GO_ON)
            worker.resume()
            self._idle.append(worker)
        else:
            self.retire(worker)

    def retire(self, worker: Worker) -> None:
        """End a worker and forget it."""
        worker.close()
        self._all.discard(worker)

    async def cause_of_death(self, worker: Worker) -> WorkerDiedError:
        """Find out how a worker's process ended."""
        await asyncio.get_running_loop().run_in_executor(self._thread, worker.process.join, 0.2)
        code = worker.process.exitcode
        if code is not None and code < 0:
            return WorkerDiedError(f"was killed by signal {-code}")
        return WorkerDiedError(f"ended with exit code {code}")

    def close(self) -> None:
        """End all workers, and let the warden go."""
        self._thread.shutdown(cancel_futures=True)
        for worker in list(self._all):
            self.retire(worker)
        if self._warden:
            self._warden.close()

    async def _new(self) -> Worker:
        ours, theirs = socket.socketpair()
        control = RawValue(Control)
        try:
            with theirs:
                process = await asyncio.get_running_loop().run_in_executor(self._thread, self._fork, theirs, control)
            worker = Worker(process, control, *await asyncio.open_connection(sock=ours, limit=2**20))
        except BaseException:
            ours.close()
            raise
        self._all.add(worker)
        return worker

    def _fork(self, channel: socket.socket, control: Control) -> BaseProcess:
        process: BaseProcess = start_forking().Process(target=work, args=(channel, control, self._settings))
        process.start()
        if self._warden:
            with suppress(OSError):
                self._warden.send(process.pid)
                return process
        workers = multiprocessing.active_children()
        theirs, self._warden = start_forking().Pipe(duplex=False)
        with theirs:
            start_forking().Process(target=keep_watch, args=(theirs,)).start()
        for worker in workers:
            self._warden.send(worker.pid)
        return process
