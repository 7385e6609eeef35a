"""Sees one accepted job through to its end, on as many workers as that takes."""

import asyncio
import json
import logging
import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from rmcserve._service import faults, messages, metrics, store
from rmcserve._service.database import Database
from rmcserve._service.feeds import EventName, Feed
from rmcserve._service.logs import log
from rmcserve._service.messages import EndState, Order, Progress
from rmcserve._service.processes import NoWorkerError, WorkerDiedError
from rmcserve._service.scheduler import SHORT_SECONDS, EvictedError, Scheduler, Turn
from rmcserve._service.settings import Settings

MOST_DEATHS = 5
_FORGIVING_SECONDS = 60.0
"""A worker that lasts this long clears the job's count of deaths."""
_GRACE_SECONDS = {Order.CANCEL: 0.4, Order.SAVE_AND_STOP: 1.5}
"""Only a worker that is deep in planning takes longer to obey."""
_OVERTIME_SECONDS = 5.0
_STAY_PER_START = 5
"""A long job gives up its process to one that waits after this many times the time to its first checkpoint."""
_RETRY_SECONDS = 1.0


class _StoppedError(Exception):
    """The job's worker has stopped on an order."""


class _Ending(NamedTuple):
    state: EndState
    name: EventName
    data: str
    status: str | None = None
    progress: Progress | None = None


class Run:
    """One unfinished job, which outlives any worker that runs it."""

    def __init__(
        self, job: store.Unfinished, feed: Feed, database: Database, scheduler: Scheduler, settings: Settings
    ) -> None:
        self.job, self.feed = job, feed
        self.stored: store.Job | None = None
        """A copy of what does not change, to answer from without the database."""
        self._database, self._scheduler, self._settings = database, scheduler, settings
        self._is_long = job.seconds > SHORT_SECONDS
        self._turn: Turn | None = None
        self._order = Order.GO_ON
        self._is_stopping = asyncio.Event()

    @property
    def is_running(self) -> bool:
        """Whether it has started. That holds between its slices too, and until its end is stored."""
        return self._turn is not None and self._turn.pid is not None

    def stop(self, order: Order) -> None:
        """Order the job to cancel, or to save and stop. The first order stands."""
        if order == Order.SAVE_AND_STOP:
            self._is_stopping.set()
        if self._order != Order.GO_ON:
            return
        self._order = order
        if self._turn:
            self._turn.order(order, _GRACE_SECONDS[order], _StoppedError())

    async def see_through(self) -> None:
        """Run the job, and return when its end is stored or the service stops."""
        try:
            ending = await self._ending()
        except Exception:
            log("bug", logging.ERROR, job=self.job.id, has_traceback=True)
            ending = _Ending("failed", "error", faults.BUG)
        if ending:
            await self._finish(ending)

    async def _ending(self) -> _Ending | None:
        while self._order == Order.GO_ON:
            try:
                if ending := await self._attempt():
                    return ending
            except _StoppedError:
                break
            except EvictedError:
                self._is_long = True
                log("job_requeued", job=self.job.id)
            except NoWorkerError:
                await asyncio.sleep(_RETRY_SECONDS)
            except faults.FaultError as error:
                return _Ending("failed", "error", error.text)
            except WorkerDiedError as death:
                if not self._is_stopping.is_set() and (ending := await self._note_death(death)):
                    return ending
        if self._order == Order.SAVE_AND_STOP:
            return None
        if snapshot := self.feed.snapshot:
            result = await asyncio.to_thread(messages.restated, snapshot.data, "cancelled")
            return _Ending("cancelled", "result", result, "cancelled")
        fault = faults.fault(409, "the job was cancelled before it had a result", "cancelled")
        return _Ending("cancelled", "error", fault)

    async def _attempt(self) -> _Ending | None:
        scheduler, limit = self._scheduler, self._settings.max_job_seconds
        overtime = faults.past_limit(422, "planning ran past the job's time", "max_job_seconds", limit)
        lane = scheduler.long if self._is_long else scheduler.short
        turn = self._turn = scheduler.turn(lane, limit + _OVERTIME_SECONDS, overtime)
        async with scheduler.taking(turn):
            try:
                read = partial(store.assignment, number=self.job.number, snapshot=self.feed.snapshot)
                assignment = await self._database.read(read)
            except faults.FaultError:
                await asyncio.sleep(_RETRY_SECONDS)
                return None
            self.job = self.job._replace(started=self.job.started or store.timestamp())
            log("job_started", job=self.job.id, worker=turn.pid, checkpoint_seconds=assignment.checkpoint.seconds)
            turn.send(assignment)
            del assignment
            return await self._follow(turn)

    async def _follow(self, turn: Turn) -> _Ending:
        stay = math.inf
        while True:
            match await turn.receive():
                case messages.Snapshot(result):
                    self.feed.publish(self.feed.numbered("estimate", result))
                case Progress() as progress:
                    deaths = 0 if turn.seconds > _FORGIVING_SECONDS else self.job.deaths
                    self.job = self.job._replace(reused_samples=progress.reused_samples, deaths=deaths)
                    self._is_long = turn.lane is self._scheduler.long
                    # Only a job that has just saved new samples can make way, and lose nothing by it.
                    if await self._save(progress) and progress.checkpoint.states:
                        stay = min(stay, _STAY_PER_START * turn.seconds)
                        if self._is_long and turn.lane.queue and turn.seconds >= stay:
                            raise EvictedError
                case messages.Answer(status, result, progress, is_idle):
                    turn.is_reusable = is_idle
                    self.job = self.job._replace(reused_samples=progress.reused_samples)
                    return _Ending("cancelled" if status == "cancelled" else "done", "result", result, status, progress)
                case messages.Failure(fault, traceback):
                    if traceback:
                        log("bug", logging.ERROR, job=self.job.id, traceback=traceback)
                    return _Ending("failed", "error", fault)
                case _:
                    raise _StoppedError

    async def _note_death(self, death: WorkerDiedError) -> _Ending | None:
        self.job = self.job._replace(deaths=self.job.deaths + 1)
        metrics.WORKER_DEATHS.inc()
        log("worker_died", logging.WARNING, job=self.job.id, how=str(death), deaths=self.job.deaths)
        if self.job.deaths >= MOST_DEATHS:
            detail = f"the job's worker died {MOST_DEATHS} times, perhaps for lack of memory; the last one {death}"
            return _Ending("failed", "error", faults.fault(500, detail, "worker_died"))
        await self._save(None)
        return None

    async def _save(self, progress: Progress | None) -> bool:
        """A checkpoint that cannot be written is only work to do again, so the job goes on."""
        job, kept = self.job, [snapshot] if (snapshot := self.feed.snapshot) else []
        try:
            await self._database.write(lambda db: store.save(db, job, progress, kept), durable=False)
        except faults.FaultError:
            return False
        if progress:
            metrics.CHECKPOINTS.inc()
            log("checkpoint", logging.DEBUG, job=job.id, seconds=progress.checkpoint.seconds)
        return True

    async def _finish(self, ending: _Ending) -> None:
        """Nobody sees an end that is not on disk, so no job can have two."""
        last = self.feed.numbered(ending.name, ending.data)
        kept, progress = [*self.feed.events, last], ending.progress
        while True:
            try:
                await self._database.write(
                    partial(
                        store.finish,
                        job=self.job,
                        progress=progress,
                        kept=kept,
                        state=ending.state,
                        status=ending.status,
                    )
                )
                break
            except faults.FaultError as error:
                # The end alone may still fit.
                if len(kept) > 1 or progress:
                    kept, progress = [last], None
                    continue
                self.feed.obstruct(faults.held(error))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_stopping.wait(), _RETRY_SECONDS)
                return
        self.feed.publish(last)
        metrics.JOBS_ENDED.labels(ending.state).inc()
        cause = {"error": json.loads(ending.data)["detail"]} if ending.state == "failed" else {"status": ending.status}
        log("job_ended", job=self.job.id, state=ending.state, **cause)
