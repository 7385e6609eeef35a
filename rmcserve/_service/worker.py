"""A worker process. All parsing, planning and sampling happen here, where they can be paused and killed."""

import json
import os
import pickle
import signal
import socket
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil

from rmcserve._api import compiled_for
from rmcserve._backends import backend_for
from rmcserve._backends.threads import seed_of
from rmcserve._estimation.checkpoints import Recorder
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.driver import Driver
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem
from rmcserve._result.result import Result
from rmcserve._service import faults, intake, messages
from rmcserve._service.logs import format_all_records
from rmcserve._service.messages import Control, Message, Order
from rmcserve._service.settings import Settings

_SNAPSHOT_SECONDS = 0.005
_WORK_PER_REPORT = 10
"""A large snapshot or checkpoint is followed by this many times its own cost in work."""
_NICENESS = 5


class _Prepared(NamedTuple):
    text: str
    problem: Problem
    compiled: CompiledEstimator
    seconds: float


def work(channel: socket.socket, control: Control, settings: Settings) -> None:
    """Serve requests until the service closes the channel. This is the whole life of a worker's process."""
    format_all_records()
    _stand_apart()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    intake.apply_limits(settings)
    channel.setblocking(True)
    # A closed socket means that the service has gone.
    with suppress(ConnectionError), channel.makefile("rb") as incoming:
        worker = _Worker(channel, control, settings)
        while header := incoming.read(messages.LENGTH.size):
            worker.serve(pickle.loads(incoming.read(*messages.LENGTH.unpack(header))))


def keep_watch(connection: Connection) -> None:
    """Be the warden. A paused worker cannot notice that the service was killed, so this process ends it."""
    format_all_records()
    _stand_apart()
    workers: list[psutil.Process] = []
    with suppress(EOFError, OSError):
        while True:
            with suppress(psutil.Error):
                workers = [psutil.Process(connection.recv()), *filter(psutil.Process.is_running, workers)]
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()


def _stand_apart() -> None:
    """Terminals and init systems signal whole groups, and it is for the service to end its workers."""
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)


class _Worker:
    def __init__(self, channel: socket.socket, control: Control, settings: Settings) -> None:
        self._channel, self._control, self._settings = channel, control, settings
        self._last_read: _Prepared | None = None
        self._time = 0.0

    def serve(self, request: messages.Read | messages.Solve) -> None:
        try:
            reply = self._read(request) if isinstance(request, messages.Read) else self._solve(request)
        except (ProblemError, SolveError) as error:
            reply = messages.Failure(faults.fault_of(error))
        except faults.FaultError as error:
            reply = messages.Failure(error.text)
        except ConnectionError:
            raise
        except MemoryError:
            reply = messages.Failure(faults.fault(422, "the problem does not fit in memory", "solve_failed"))
        except BaseException:  # A panic in the core is no Exception.
            reply = messages.Failure(faults.BUG, traceback.format_exc())
        self._send(reply)

    def _send(self, message: Message) -> None:
        self._channel.sendall(messages.packed(message))

    def _clock(self) -> float:
        """It stands still while the process is paused. A pause between the two readings makes it lag for a moment."""
        self._time = max(self._time, time.monotonic() - self._control.paused_seconds)
        return self._time

    def _prepared(self, text: str) -> _Prepared:
        started = self._clock()
        problem = intake.problem_of(json.loads(text), self._settings)
        with intake.without_paths(problem):
            return _Prepared(text, problem, compiled_for(problem), self._clock() - started)

    def _read(self, request: messages.Read) -> Message:
        self._last_read = None
        text = intake.document_text(request, self._settings)
        # The job often comes straight back to this worker.
        self._last_read = prepared = self._prepared(text)
        return intake.reading_of(text, prepared.problem, prepared.compiled, seed_of(prepared.problem))

    def _solve(self, request: messages.Solve) -> Message:
        prepared, self._last_read = self._last_read, None
        if prepared is None or prepared.text != request.problem:
            del prepared
            prepared = self._prepared(request.problem)
        problem, started = replace(prepared.problem, seed=request.seed), self._clock() - prepared.seconds
        backend = backend_for(problem, request.seed, self._settings.cluster, is_lazy=True)
        recorder = Recorder(backend, request.checkpoint, lambda: self._clock() - started)
        interval = self._settings.checkpoint_seconds
        next_checkpoint, next_snapshot = self._clock() + interval, 0.0

        def progress() -> messages.Progress:
            return messages.Progress(recorder.checkpoint(), recorder.reused_samples)

        def must_stop() -> bool:
            nonlocal next_checkpoint
            if (now := self._clock()) >= next_checkpoint and not recorder.is_behind:
                self._send(progress())
                next_checkpoint = self._next_time(now, interval)
            return bool(self._control.order != Order.GO_ON)

        # Snapshots run ahead of checkpoints, so an earlier worker may have shown more than it saved.
        shown_steps = json.loads(request.snapshot)["steps"] if request.snapshot else 0
        for result in Driver(problem, prepared.compiled, recorder).results(True, must_stop, recorder.seconds):
            is_news = not recorder.is_behind and result.steps >= shown_steps
            if result.status == "running" and is_news and (now := self._clock()) >= next_snapshot:
                self._send(messages.Snapshot(_as_json(result)))
                next_snapshot = self._next_time(now, _SNAPSHOT_SECONDS)
        if result.status == "cancelled" and (self._control.order == Order.SAVE_AND_STOP or not is_news):
            if not recorder.is_behind:
                self._send(progress())
            return messages.Stopped()
        return messages.Answer(result.status, _as_json(result), progress(), threading.active_count() == 1)

    def _next_time(self, started: float, interval: float) -> float:
        return started + max(interval, _WORK_PER_REPORT * (self._clock() - started))


def _as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), allow_nan=False, separators=(",", ":"))
