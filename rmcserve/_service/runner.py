"""Runs queued jobs. Each thread here owns one worker process, and writes what it reports to the store."""

import logging
import multiprocessing
import sqlite3
import threading
import time
from collections.abc import Callable

from rmcserve._service import worker
from rmcserve._service.faults import fault
from rmcserve._service.store import Assignment, EventName, State, Store

_POLL_SECONDS = 0.02
_CANCEL_GRACE_SECONDS = 0.75
_log = logging.getLogger("rmcserve")


def cancelled_unsampled() -> str:
    return fault(409, "the job was cancelled before it had a result", code="cancelled")


class _Worker:
    def __init__(self) -> None:
        # Forking a process that has threads is not safe.
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=worker.work, args=(theirs,), daemon=True, name="rmcserve-worker")
        self.process.start()
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


class Runner:
    def __init__(self, store: Store, workers: int, announce: Callable[[str], None]) -> None:
        """`announce` is called, on any thread, with the id of a job that has a new event."""
        self._store, self._announce = store, announce
        self._stopping = threading.Event()
        self._work = threading.Condition()
        self._threads = [threading.Thread(target=self._serve, name="rmcserve-runner") for _ in range(workers)]
        for thread in self._threads:
            thread.start()

    def wake(self) -> None:
        with self._work:
            self._work.notify()

    def is_healthy(self) -> bool:
        return all(thread.is_alive() for thread in self._threads)

    def stop(self) -> None:
        """Running jobs stay marked so, and are queued again at the next start."""
        self._stopping.set()
        with self._work:
            self._work.notify_all()
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        current = _Worker()
        try:
            while job := self._next_job():
                if not current.process.is_alive():
                    current.end()
                    current = _Worker()
                self._run(job, current)
        finally:
            current.end()

    def _next_job(self) -> Assignment | None:
        with self._work:
            while not self._stopping.is_set():
                try:
                    if job := self._store.take():
                        return job
                except sqlite3.Error:
                    _log.exception("cannot take a job from the store")
                self._work.wait(1)
        return None

    def _run(self, job: Assignment, current: _Worker) -> None:
        cancelled_at = None
        try:
            current.connection.send(job)
            while not self._stopping.is_set():
                if current.connection.poll(_POLL_SECONDS):
                    name, data, state = current.connection.recv()
                    self._record(job, name, data, state)
                    if state != "running":
                        return
                if cancelled_at is None and self._store.is_cancel_requested(job.id):
                    cancelled_at = time.monotonic()
                    current.connection.send(worker.CANCEL)
                elif cancelled_at is not None and time.monotonic() - cancelled_at > _CANCEL_GRACE_SECONDS:
                    # Only a worker that is still planning takes this long to answer.
                    current.process.kill()
                    current.process.join()
                    self._record(job, "error", cancelled_unsampled(), "cancelled")
                    return
        except (EOFError, OSError):
            current.process.join(1)
            # A signal to the whole process group ends workers a moment before the service stops.
            if not self._stopping.wait(0.5):
                detail = f"the worker died with exit code {current.process.exitcode}, perhaps for lack of memory"
                self._record(job, "error", fault(500, detail, code="worker_died"), "failed")

    def _record(self, job: Assignment, name: EventName, data: str, state: State) -> None:
        """A snapshot that cannot be stored is skipped. An outcome is tried until it can be."""
        while not self._stopping.is_set():
            try:
                self._store.record(job.id, name, data, state)
            except sqlite3.Error as error:
                _log.error("cannot store an event of job %s: %s", job.id, error)
                if state != "running":
                    self._stopping.wait(1)
                    continue
            self._announce(job.id)
            return
