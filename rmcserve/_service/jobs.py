"""What the routes do with jobs."""

import asyncio
import hashlib
import logging
import secrets
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from rmcserve._service import faults, messages, metrics, store
from rmcserve._service.database import Database
from rmcserve._service.feeds import Event, Feed
from rmcserve._service.logs import log
from rmcserve._service.messages import Order
from rmcserve._service.processes import NoWorkerError, WorkerDiedError
from rmcserve._service.runs import Run
from rmcserve._service.scheduler import Scheduler, Turn
from rmcserve._service.settings import Settings
from rmcserve._service.store import Job
from rmcserve._service.uploads import Uploads

_Outcome = TypeVar("_Outcome")
_UNREAD_BYTES = 256_000_000
"""Bodies that wait to be read."""
_COPIED_BYTES = 50_000
_EXPIRED_AT_ONCE = 100


class Jobs:
    """All jobs of a service. Unfinished ones are live in memory, and the others only in the database."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self.uploads = Uploads(database, settings)
        self.settings, self._database = settings, database
        self._scheduler = Scheduler(settings)
        self._runs: dict[str, Run] = {}
        self._readings: set[Turn] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._arriving = self._unread_bytes = self._listeners = 0
        self._is_stopping = asyncio.Event()
        metrics.JOBS.labels("running").set_function(lambda: len(self._running()))
        metrics.JOBS.labels("queued").set_function(lambda: len(self._runs) - len(self._running()))
        metrics.WORKERS.set_function(lambda: len(self._scheduler.pool))
        metrics.STREAMS.set_function(lambda: self._listeners)

    async def start(self) -> None:
        """Start the first workers, and resume the jobs that the last service left unfinished."""
        await self.uploads.tidy()
        await self._scheduler.pool.warm_up()
        for job, events in await self._database.read(store.unfinished):
            # Readers may have seen events that were never stored. A job makes fewer than one a millisecond.
            age = datetime.now(UTC) - datetime.fromisoformat(job.created)
            self._begin(job, Feed(events, first_number=int(age.total_seconds() * 1000)))
        if self.settings.retention_days:
            self._spawn(self._expire(self.settings.retention_days))

    def begin_stopping(self) -> None:
        """Order all jobs to save and stop, and end the streams, so that no request holds up the stop."""
        self._is_stopping.set()
        for turn in self._readings:
            turn.interrupt(faults.stopping())
        for run in self._runs.values():
            run.stop(Order.SAVE_AND_STOP)
            run.feed.close()

    async def stop(self) -> None:
        """Stop, and return when the running jobs have saved their checkpoints."""
        self.begin_stopping()
        try:
            while self._tasks:
                await asyncio.wait(self._tasks)
        finally:
            self._scheduler.pool.close()

    def obstacle(self) -> str | None:
        """Return a fault that keeps jobs from ending, if there is one."""
        return next((run.feed.obstacle for run in self._runs.values() if run.feed.obstacle), None)

    async def read(self, request: messages.Read) -> messages.Reading:
        """Have a worker check a problem. One that dies of it gets a single successor."""
        limit = self.settings.max_queue
        if len(self._readings) >= limit or self._unread_bytes > _UNREAD_BYTES:
            raise faults.past_limit(429, "too many problems are waiting to be read", "max_queue", limit)
        self._unread_bytes += len(request.body)
        try:
            with suppress(WorkerDiedError):
                return await self._read_once(request)
            return await self._read_once(request)
        except NoWorkerError as error:
            raise faults.refusal(503, f"the service cannot start a worker process: {error}") from None
        except WorkerDiedError as death:
            log("worker_died", logging.WARNING, how=str(death))
            raise faults.refusal(500, f"the worker that read this problem {death}", "worker_died") from None
        finally:
            self._unread_bytes -= len(request.body)

    async def _read_once(self, request: messages.Read) -> messages.Reading:
        if self._is_stopping.is_set():
            raise faults.stopping()
        limit = self.settings.max_reading_seconds
        overtime = faults.past_limit(422, "reading this problem takes too many seconds", "max_reading_seconds", limit)
        turn = self._scheduler.turn(self._scheduler.reading, limit, overtime)
        self._readings.add(turn)
        try:
            async with self._scheduler.taking(turn):
                turn.send(request)
                reply = await turn.receive()
                turn.is_reusable = True
        finally:
            self._readings.remove(turn)
        if isinstance(reply, messages.Reading):
            return reply
        assert isinstance(reply, messages.Failure)
        if reply.traceback:
            log("bug", logging.ERROR, traceback=reply.traceback)
        raise faults.FaultError(reply.fault)

    async def submit(self, body: bytes, key: str | None, refines: str | None = None) -> Job:
        """Check, store and queue a job. With `refines`, the body holds the changes to that job's goal."""
        digest = hashlib.sha256(f"{refines}:".encode() + body).hexdigest() if key else ""
        receipt = store.Receipt(key, digest) if key else None
        if receipt and (earlier := await self._database.read(partial(store.job_with, receipt=receipt))):
            return await self.get(earlier)
        request = messages.Read(body) if refines is None else messages.Read(await self._refinable(refines), body)
        if (count := len(self._runs) + self._arriving) >= self.settings.max_queue:
            raise faults.past_limit(429, f"{count:,} jobs are unfinished", "max_queue", self.settings.max_queue)
        self._arriving += 1
        try:
            reading = await self.read(request)
            # Once stored, a job must be run, whatever becomes of its request.
            return await asyncio.shield(self._spawn(self._accept(reading, receipt, refines)))
        finally:
            self._arriving -= 1

    async def _refinable(self, job: str) -> bytes:
        stored = await self.get(job)
        if stored.state not in ("done", "cancelled"):
            raise faults.refusal(
                409, f"only a job that is done or cancelled can be refined; this one is {stored.state}"
            )
        return stored.problem.encode()

    async def _accept(self, reading: messages.Reading, receipt: store.Receipt | None, refines: str | None) -> Job:
        job = Job(
            secrets.token_hex(8), "queued", refines, store.timestamp(), None, None, 0, reading.problem, None, None
        )
        added = await self._database.write(lambda db: store.add(db, job, reading, receipt))
        if isinstance(added, str):
            return await self.get(added)
        metrics.JOBS_ACCEPTED.labels(reading.kind).inc()
        log("job_accepted", job=job.id, kind=reading.kind, refines=refines)
        self._begin(added, Feed())
        return job

    def _begin(self, job: store.Unfinished, feed: Feed) -> None:
        run = self._runs[job.id] = Run(job, feed, self._database, self._scheduler, self.settings)
        if self._is_stopping.is_set():
            self.begin_stopping()
        self._spawn(self._see_through(run))

    async def _see_through(self, run: Run) -> None:
        await run.see_through()
        if run.feed.ending:
            del self._runs[run.job.id]

    def _spawn(self, work: Coroutine[Any, Any, _Outcome]) -> asyncio.Task[_Outcome]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _running(self) -> set[str]:
        return {job for job, run in self._runs.items() if run.is_running}

    async def get(self, job: str) -> Job:
        """Return a job, with its live state and snapshot if it is unfinished."""
        run = self._runs.get(job)
        if (stored := (run and run.stored) or await self._database.read(partial(store.get, job=job))) is None:
            raise faults.no_job()
        if run is None or stored.finished:
            return stored
        if len(stored.problem) <= _COPIED_BYTES:
            run.stored = stored._replace(result=None)
        snapshot = run.feed.snapshot
        return stored._replace(
            state="running" if run.is_running else "queued",
            started=run.job.started,
            reused_samples=run.job.reused_samples,
            result=snapshot.data if snapshot else None,
            error=run.feed.obstacle,
        )

    async def page(self, limit: int, before: int | None, state: store.State | None, kind: str | None) -> str:
        """Return a page of the list of jobs, as JSON."""
        running = self._running()
        return await self._database.read(lambda db: store.page(db, limit, before, state, kind, running))

    async def feed(self, job: str) -> Feed:
        """Return a job's live feed, or one of its stored events if it has ended."""
        if run := self._runs.get(job):
            return run.feed
        feed = Feed(await self._database.read(partial(store.events, job=job)))
        # A job is on disk a moment before it is here.
        if run := self._runs.get(job):
            return run.feed
        if not feed.ending:
            raise faults.no_job()
        return feed

    def check_room_to_listen(self) -> None:
        """Refuse a request that would pass the limit on streams."""
        if self._listeners >= self.settings.max_streams:
            what = f"{self._listeners:,} streams and calls are waiting for jobs"
            raise faults.past_limit(429, what, "max_streams", self.settings.max_streams)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Count a stream or a waiting call for as long as it is open."""
        self._listeners += 1
        try:
            yield
        finally:
            self._listeners -= 1

    async def outcome(self, job: str) -> Event:
        """Wait for a job's last event."""
        feed = await self.feed(job)
        if ending := await feed.outcome():
            return ending
        raise faults.FaultError(feed.obstacle) if feed.obstacle else faults.stopping()

    async def cancel(self, job: str) -> None:
        """Cancel a job, and return when its end is on disk."""
        if run := self._runs.get(job):
            run.stop(Order.CANCEL)
            await self.outcome(job)

    async def delete(self, job: str) -> None:
        """Cancel a job if need be, and forget it."""
        await self.cancel(job)
        if not await self._database.write(partial(store.delete, job=job)):
            raise faults.no_job()
        log("job_deleted", job=job)

    async def _expire(self, days: float) -> None:
        while not self._is_stopping.is_set():
            before, jobs = store.timestamp(days), 0
            with suppress(faults.FaultError):
                jobs = await self._database.write(partial(store.expire, before=before, most=_EXPIRED_AT_ONCE), False)
                if (uploads := await self.uploads.expire(before)) or jobs:
                    log("expired", jobs=jobs, uploads=uploads)
            if jobs < _EXPIRED_AT_ONCE:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._is_stopping.wait(), min(max(days * 86_400 / 4, 0.1), 60))
