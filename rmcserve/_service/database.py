"""SQLite, off the event loop: one thread writes and another reads, so a read never waits for the disk's sync."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TypeVar

from rmcserve._service import faults, metrics
from rmcserve._service.logs import log
from rmcserve._service.messages import restated
from rmcserve._service.migrations import migrate

_Outcome = TypeVar("_Outcome")
_LOG_BYTES = 16_000_000
"""To which the write-ahead log is cut back after a large transaction."""


class DirectoryError(Exception):
    """The data directory cannot be used."""


class Database:
    """Reads and writes take a function of a connection, and run it as one transaction."""

    def __init__(self, directory: Path) -> None:
        with ExitStack() as stack:

            def connect(name: str, timeout: float = 5) -> sqlite3.Connection:
                connection = sqlite3.connect(directory / name, timeout, isolation_level=None, check_same_thread=False)
                connection.create_function("restated", 1, restated)
                return stack.enter_context(closing(connection))

            try:
                directory.mkdir(parents=True, exist_ok=True, mode=0o700)
                # The system releases this lock however the process ends.
                connect("service.lock", timeout=1).executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                self._writer = connect("jobs.sqlite3")
                self._writer.executescript(f"PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = {_LOG_BYTES}")
                migrate(self._writer)
                self._writer.execute("PRAGMA foreign_keys = ON")
                self._reader = connect("jobs.sqlite3")
            except (OSError, sqlite3.Error) as error:
                is_taken = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
                reason = "another service is using it" if is_taken else error
                raise DirectoryError(f"cannot keep jobs in {directory}: {reason}") from error
            self._writing = stack.enter_context(ThreadPoolExecutor(1, "rmcserve-write"))
            self._reading = stack.enter_context(ThreadPoolExecutor(1, "rmcserve-read"))
            self._open = stack.pop_all()

    def close(self) -> None:
        """Finish the waiting transactions, and release the directory."""
        self._open.close()

    async def read(self, query: Callable[[sqlite3.Connection], _Outcome]) -> _Outcome:
        """Run a query on the reading thread."""
        return await self._run(self._reading, self._reader, query, "BEGIN")

    async def write(self, change: Callable[[sqlite3.Connection], _Outcome], durable: bool = True) -> _Outcome:
        """Run a change. A durable one survives a power cut; others are for what can be done again."""
        start = f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}; BEGIN IMMEDIATE"
        return await self._run(self._writing, self._writer, change, start)

    async def _run(
        self,
        thread: ThreadPoolExecutor,
        connection: sqlite3.Connection,
        action: Callable[[sqlite3.Connection], _Outcome],
        start: str,
    ) -> _Outcome:
        def transact() -> _Outcome:
            with connection:
                connection.executescript(start)
                return action(connection)

        try:
            return await asyncio.get_running_loop().run_in_executor(thread, transact)
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise
        except (sqlite3.DatabaseError, OSError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_IOERR"):
                reason += "; the disk may be full"
            metrics.STORAGE_FAILURES.inc()
            log("storage_failed", logging.ERROR, reason=reason)
            raise faults.storage_failure(reason) from error
