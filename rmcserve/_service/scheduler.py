"""Shares the cores. Each piece of work has a process, which is paused between its slices, in planning too.

There are three lanes, and each runs a few processes at a time, so none can starve another:

reading  problems that are being checked
short    jobs in their first second; those that have had the least time go first
long     the others, in turn; while short jobs wait for a core, only for a part of each second

A lane holds only so many processes. Further work waits in its queue, with none. The short lane takes from both ends of
its queue in turn, so that a small job need not wait for a whole batch to prove long.
"""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from rmcserve import _core
from rmcserve._service import faults
from rmcserve._service.messages import Message, Order
from rmcserve._service.processes import Pool, Worker
from rmcserve._service.settings import Settings

SHORT_SECONDS = 0.9
_FIRST_SLICE, _SLICE_GROWTH = 0.1, 3
_BUSY_SLOWDOWN = 5
"""How much longer a job may stay short if it gets little of the CPU."""
_LONG_SLICE = 0.5
_LONG_SHARE = 0.2
_LONGEST_WAIT = 3.0
"""After this long, work that newer work keeps passing gets another first slice."""
_TICK_SECONDS = 0.025


class EvictedError(Exception):
    """The job's process was needed for another."""


@dataclass(eq=False)
class Lane:
    """Work of one sort: the turns that have a place, and the queue of those that wait for one."""

    width: int
    """This many processes run at a time."""
    room: int
    """It holds this many processes in all."""
    members: list["Turn"] = field(default_factory=list)
    queue: deque["Turn"] = field(default_factory=deque)


class Turn:
    """One piece of work, from its place in a queue to the end of its process's part in it."""

    def __init__(self, lane: Lane, number: int, time_limit: float, overtime: Exception, pool: Pool) -> None:
        self.lane, self.number, self.time_limit, self.overtime, self._pool = lane, number, time_limit, overtime, pool
        self.seconds = 0.0
        """Its process has run for this long."""
        self.earlier_cpu_seconds = 0.0
        """Its process had used this much before."""
        self.offset = 0.0
        """In the long lane, this puts it level with those that were there before it."""
        self.favoured_until = _FIRST_SLICE
        self.last_ran = time.monotonic()
        self.is_running = False
        self.is_urgent = False
        self.is_reusable = False
        """The owner sets this once the worker has given its last reply and is fit for more."""
        self.worker: Worker | None = None
        self.pid: int | None = None
        """This is its worker's, from the first slice on."""
        self.called = asyncio.Event()
        self.interruption: Exception | None = None

    def send(self, message: Message) -> None:
        """Send a message to its worker."""
        assert self.worker
        self.worker.send(message)

    async def receive(self) -> Message:
        """Wait for its worker's next message. If the worker has ended, raise the reason."""
        assert self.worker
        if (message := await self.worker.receive()) is None:
            raise self.interruption or await self._pool.cause_of_death(self.worker)
        return message

    def order(self, order: Order, grace: float, otherwise: Exception) -> None:
        """The process runs out of turn so that it can obey, and is interrupted if it has not within `grace` seconds."""
        if self.worker is None:
            self.interrupt(otherwise)
            return
        self.worker.order(order)
        self.is_urgent = self.is_running = True
        self.worker.resume()
        asyncio.get_running_loop().call_later(grace, self.interrupt, otherwise)

    def interrupt(self, reason: Exception) -> None:
        """Kill its worker, and have `reason` raised in its owner."""
        self.interruption = self.interruption or reason
        self.called.set()
        if self.worker:
            self.worker.kill()


class Scheduler:
    """This decides which workers run and which are paused, and holds each to its time and memory."""

    def __init__(self, settings: Settings) -> None:
        cores = max(_core.usable_cores(), 2)
        self.reading, self.short, self.long = (
            Lane(width, width + settings.paused_workers) for width in (cores, cores, settings.workers)
        )
        self.pool = Pool(settings, spares=2 * cores + 2)
        self._settings = settings
        self._numbers = itertools.count()
        self._alternation = itertools.cycle((False, True))
        self._counted = time.monotonic()
        self._timer: asyncio.TimerHandle | None = None

    def turn(self, lane: Lane, time_limit: float, overtime: Exception) -> Turn:
        """Make a turn, which is interrupted with `overtime` once it has run for `time_limit` seconds."""
        return Turn(lane, next(self._numbers), time_limit, overtime, self.pool)

    @asynccontextmanager
    async def taking(self, turn: Turn) -> AsyncIterator[None]:
        """Wait for the turn's first slice. Inside the context, the turn has a worker."""
        turn.lane.queue.append(turn)
        try:
            self._plan()
            await turn.called.wait()
            if not turn.interruption:
                worker = await self.pool.take()
                self._count_time()
                turn.worker, turn.pid = worker, worker.process.pid
                turn.earlier_cpu_seconds = worker.cpu_seconds()
            if turn.interruption:
                raise turn.interruption
            yield
        finally:
            (turn.lane.members if turn in turn.lane.members else turn.lane.queue).remove(turn)
            if turn.worker:
                (self.pool.give_back if turn.is_reusable and not turn.interruption else self.pool.retire)(turn.worker)
                turn.worker = None
            self._plan()

    def _count_time(self) -> None:
        now = time.monotonic()
        for turn in (*self.reading.members, *self.short.members, *self.long.members):
            if turn.is_running and turn.worker:
                turn.seconds += now - self._counted
            if turn.is_running or not turn.worker:
                turn.last_ran = now
            elif now - turn.last_ran > _LONGEST_WAIT:
                turn.favoured_until = turn.seconds + _FIRST_SLICE
        self._counted = now

    def _tick(self) -> None:
        self._timer = None
        self._plan()
        megabytes = self._settings.max_worker_megabytes
        for turn in (*self.reading.members, *self.short.members, *self.long.members):
            if not (turn.is_running and turn.worker):
                continue
            if turn.seconds > turn.time_limit:
                turn.interrupt(turn.overtime)
            elif (used := turn.worker.resident_bytes() / 1e6) > megabytes:
                what = f"this problem took a worker to {used:,.0f} MB of memory"
                turn.interrupt(faults.past_limit(422, what, "max_worker_megabytes", megabytes))

    def _plan(self) -> None:
        self._count_time()
        self._promote()
        for lane in (self.reading, self.short, self.long):
            while lane.queue and len(lane.members) < lane.room:
                takes_newest = lane is self.short and next(self._alternation)
                self._admit(lane.queue.pop() if takes_newest else lane.queue.popleft(), lane)
            self._share(lane)
        if self._timer is None and (self.reading.members or self.short.members or self.long.members):
            self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    def _has_proved_long(self, turn: Turn) -> bool:
        """A job proves long sooner if a newer one waits. On a busy machine, the clock alone proves nothing."""
        is_in_the_way = self.short.queue and self.short.queue[-1].number > turn.number
        limit = SHORT_SECONDS / (_SLICE_GROWTH if is_in_the_way else 1)
        if turn.is_urgent or turn.worker is None or turn.seconds < limit:
            return False
        return turn.seconds >= _BUSY_SLOWDOWN * limit or turn.worker.cpu_seconds() - turn.earlier_cpu_seconds >= limit

    def _promote(self) -> None:
        for turn in list(filter(self._has_proved_long, self.short.members)):
            if not self.long.queue and len(self.long.members) < self.long.room:
                self.short.members.remove(turn)
                self._admit(turn, self.long)
            else:
                turn.interrupt(EvictedError())

    def _admit(self, turn: Turn, lane: Lane) -> None:
        if lane is self.long:
            turn.offset = min((other.seconds + other.offset for other in lane.members), default=0.0) - turn.seconds
        turn.lane = lane
        lane.members.append(turn)

    def _rank(self, turn: Turn) -> tuple[float, int]:
        if turn.is_running and not turn.worker:
            return -1, turn.number
        if turn.lane is self.long:
            return (turn.seconds + turn.offset) // _LONG_SLICE, turn.number
        if turn.seconds < turn.favoured_until:
            return 0, turn.number
        # Among equals the newest goes first: a small job behind a batch of long ones need not wait for them again.
        return 1 + math.log(turn.seconds / _FIRST_SLICE, _SLICE_GROWTH) // 1, -turn.number

    def _share(self, lane: Lane) -> None:
        gives_way = lane is self.long and len(self.short.members) > self.short.width and self._counted % 1 > _LONG_SHARE
        for place, turn in enumerate(sorted((turn for turn in lane.members if not turn.is_urgent), key=self._rank)):
            turn.is_running = place < lane.width and not gives_way
            if turn.worker:
                (turn.worker.resume if turn.is_running else turn.worker.pause)()
            elif turn.is_running:
                turn.called.set()
