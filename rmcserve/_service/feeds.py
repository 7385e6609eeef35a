"""A job's latest events, shared by all its readers. Each snapshot is whole, so a slow reader simply misses some."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

EventName: TypeAlias = Literal["estimate", "result", "error"]
_KEPT_EVENTS = 32
_KEPT_BYTES = 500_000
_PIECE_BYTES = 65_536


class Event(NamedTuple):
    """One server-sent event of a job."""

    number: int
    name: EventName
    data: str
    """JSON, on one line."""


def _pieces(event: Event) -> Iterator[str]:
    """A reader that stalls then holds a copy of one piece, and not of a whole large event."""
    for start in range(0, len(event.data), _PIECE_BYTES):
        head = "" if start else f"id: {event.number}\nevent: {event.name}\ndata: "
        tail = "" if start + _PIECE_BYTES < len(event.data) else "\n\n"
        yield head + event.data[start : start + _PIECE_BYTES] + tail


class Feed:
    """The latest events of one job, for which readers can wait."""

    def __init__(self, events: Iterable[Event] = (), first_number: int = 1) -> None:
        self.events = deque(events)
        self.obstacle: str | None = None
        """A fault that keeps the job from ending for now."""
        self._next = max(first_number, self.events[-1].number + 1 if self.events else 1)
        self._news = asyncio.Event()
        self._is_closed = False

    @property
    def snapshot(self) -> Event | None:
        """The latest `estimate` event, if there is one."""
        return next((event for event in reversed(self.events) if event.name == "estimate"), None)

    @property
    def ending(self) -> Event | None:
        """The `result` or `error` event, once the job has ended."""
        return self.events[-1] if self.events and self.events[-1].name != "estimate" else None

    def numbered(self, name: EventName, data: str) -> Event:
        """Make the next event, which no reader sees until it is published."""
        self._next += 1
        return Event(self._next - 1, name, data)

    def publish(self, event: Event) -> None:
        """Show an event to the readers, and forget old ones if there are too many."""
        self.events.append(event)
        self.obstacle = None
        while len(self.events) > 2 and (
            len(self.events) > _KEPT_EVENTS or sum(len(kept.data) for kept in self.events) > _KEPT_BYTES
        ):
            self.events.popleft()
        self._wake()

    def obstruct(self, fault: str) -> None:
        """Tell the readers of a fault that keeps the job from ending for now."""
        self.obstacle = fault
        self._wake()

    def close(self) -> None:
        """Let the readers go, though the job has not ended."""
        self._is_closed = True
        self._wake()

    def _wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    async def outcome(self) -> Event | None:
        """Wait for the last event. Return None if the feed is obstructed or closed first."""
        while not (self.ending or self.obstacle or self._is_closed):
            await self._news.wait()
        return self.ending

    async def as_stream(self, after: int, silence: float) -> AsyncIterator[str]:
        """Yield the server-sent events past number `after`. The last event is sent whatever its number."""
        while True:
            event = next((event for event in self.events if event.number > after), self.ending)
            if event:
                for piece in _pieces(event):
                    yield piece
                if event.name != "estimate":
                    return
                after = event.number
            elif self.obstacle:
                yield f"event: error\ndata: {self.obstacle}\n\n"
                return
            elif self._is_closed:
                return
            else:
                try:
                    async with asyncio.timeout(silence):
                        await self._news.wait()
                except TimeoutError:
                    yield ": keep-alive\n\n"
