"""What the routes do with jobs, without blocking the event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from weakref import WeakValueDictionary

from rmcserve._api import driver_for
from rmcserve._documents import read_document
from rmcserve._errors import ProblemError, shorten
from rmcserve._service.runner import Runner, cancelled_unsampled
from rmcserve._service.store import Event, Job, Store


class Jobs:
    """Made on the event loop."""

    def __init__(self, store: Store, workers: int) -> None:
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._news: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._closing = False
        self.runner = Runner(store, workers, self._announce)

    def _announce(self, job: str) -> None:
        def tell() -> None:
            if news := self._news.pop(job, None):
                news.set()

        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(tell)

    def end_streams(self) -> None:
        self._closing = True
        for job in list(self._news):
            self._announce(job)

    async def submit(self, body: bytes) -> Job:
        job = await asyncio.to_thread(self._accept, body)
        await asyncio.to_thread(self.runner.wake)
        return job

    def _accept(self, body: bytes) -> Job:
        document = read_document(body, "the request's body")
        data = document.get("data")
        for name, value in data.items() if isinstance(data, dict) else ():
            if not isinstance(value, list | dict):
                message = "the service reads no file paths; give the numbers as a list"
                raise ProblemError(message, field=f"data.{shorten(name)}")
        return self._store.add(document, driver_for(document, {}).seed)

    async def get(self, job: str) -> Job | None:
        return await asyncio.to_thread(self._store.get, job)

    async def cancel(self, job: str) -> None:
        """Returns when the job has ended."""
        await asyncio.to_thread(self._store.request_cancel, job, cancelled_unsampled())
        self._announce(job)
        await self.outcome(job)

    async def events(self, job: str, after: int = 0) -> AsyncIterator[Event]:
        """The kept events past number `after`, then new ones as they come, up to the result or error."""
        while not self._closing:
            # Listening starts before reading, so that nothing can slip in between.
            news = self._news.setdefault(job, asyncio.Event())
            for event in await asyncio.to_thread(self._store.events, job, after):
                yield event
                if event.name != "estimate":
                    return
                after = event.number
            await news.wait()

    async def outcome(self, job: str) -> Event | None:
        """The last event, or None if the service stops first."""
        async for event in self.events(job, after=2**62):
            return event
        return None
