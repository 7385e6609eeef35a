"""Jobs and their events, in SQLite. Results stay JSON text: the service passes them on unread."""

import json
import secrets
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

State: TypeAlias = Literal["queued", "running", "done", "failed", "cancelled"]
EventName: TypeAlias = Literal["estimate", "result", "error"]

# Script k takes the schema from version k to k + 1. Released scripts never change.
_MIGRATIONS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        problem TEXT NOT NULL,
        seed TEXT NOT NULL,
        cancel_requested INTEGER NOT NULL DEFAULT 0,
        created TEXT NOT NULL,
        started TEXT,
        finished TEXT
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE TABLE events (
        job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        number INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, number)
    );
    """,
)
_KEPT_SNAPSHOTS = 32
_KEPT_BYTES = 500_000


class StoreError(Exception):
    """The data directory cannot be used."""


class Event(NamedTuple):
    number: int
    name: EventName
    data: str


class Job(NamedTuple):
    id: str
    state: State
    problem: str
    created: str
    started: str | None
    finished: str | None
    result: str | None
    error: str | None

    def as_json(self) -> str:
        texts = {"problem": self.problem, "result": self.result or "null", "error": self.error or "null"}
        return (
            "{"
            + ",".join(f'"{key}":{texts.get(key) or json.dumps(value)}' for key, value in self._asdict().items())
            + "}"
        )


class Assignment(NamedTuple):
    id: str
    problem: str
    seed: int


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Store:
    """Safe to use from any thread."""

    def __init__(self, directory: Path) -> None:
        self._lock = threading.RLock()
        try:
            directory.mkdir(parents=True, exist_ok=True)
            # The system releases this lock however the process ends.
            self._owner = sqlite3.connect(directory / "service.lock", timeout=1, check_same_thread=False)
            self._owner.execute("BEGIN EXCLUSIVE")
            self._db = sqlite3.connect(directory / "jobs.sqlite3", check_same_thread=False)
            self._migrate()
        except (OSError, sqlite3.Error) as error:
            is_taken = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
            reason = "another service is using it" if is_taken else error
            raise StoreError(f"cannot keep jobs in {directory}: {reason}") from error
        with self._transaction() as db:
            # These start again, and their seeds lead them to the same digits.
            db.execute("UPDATE jobs SET state = 'queued', started = NULL WHERE state = 'running'")

    def _migrate(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            raise sqlite3.DatabaseError(f"its schema version {version} is from a later rmcserve")
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON")
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT")

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self._owner.close()

    @contextmanager
    def _transaction(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """A durable one survives a power cut. Others only survive the process, as they can be done again."""
        with self._lock:
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._db:
                yield self._db

    def add(self, problem: Mapping[str, Any], seed: int) -> Job:
        job = Job(secrets.token_hex(8), "queued", json.dumps(problem), _now(), None, None, None, None)
        with self._transaction(durable=True) as db:
            row = (job.id, job.state, job.problem, str(seed), job.created)
            db.execute("INSERT INTO jobs (id, state, problem, seed, created) VALUES (?, ?, ?, ?, ?)", row)
        return job

    def get(self, job: str) -> Job | None:
        last = "SELECT data FROM events WHERE job = jobs.id AND name {} 'error' ORDER BY number DESC LIMIT 1"
        columns = f"id, state, problem, created, started, finished, ({last.format('!=')}), ({last.format('=')})"
        with self._lock:
            row = self._db.execute(f"SELECT {columns} FROM jobs WHERE id = ?", (job,)).fetchone()
        return row and Job(*row)

    def events(self, job: str, after: int) -> list[Event]:
        query = "SELECT number, name, data FROM events WHERE job = ? AND (number > ? OR name != 'estimate') ORDER BY 1"
        with self._lock:
            return [Event(*row) for row in self._db.execute(query, (job, after))]

    def take(self) -> Assignment | None:
        """The oldest queued job, now marked as running."""
        with self._transaction() as db:
            row = db.execute(
                "SELECT id, problem, seed FROM jobs WHERE state = 'queued' ORDER BY number LIMIT 1"
            ).fetchone()
            if row is None:
                return None
            db.execute("UPDATE jobs SET state = 'running', started = ? WHERE id = ?", (_now(), row[0]))
        return Assignment(row[0], row[1], int(row[2]))

    def request_cancel(self, job: str, queued_event: str) -> None:
        """A queued job ends here and now, with that error. A running one is marked for its runner."""
        with self._lock:
            with self._transaction(durable=True) as db:
                db.execute("UPDATE jobs SET cancel_requested = 1 WHERE id = ? AND state = 'running'", (job,))
                is_queued = db.execute("SELECT 1 FROM jobs WHERE id = ? AND state = 'queued'", (job,)).fetchone()
            if is_queued:
                self.record(job, "error", queued_event, "cancelled")

    def is_cancel_requested(self, job: str) -> bool:
        with self._lock:
            return bool(self._db.execute("SELECT cancel_requested FROM jobs WHERE id = ?", (job,)).fetchone()[0])

    def record(self, job: str, name: EventName, data: str, state: State) -> None:
        """Adds an event, and drops old snapshots."""
        kept = max(1, min(_KEPT_SNAPSHOTS, _KEPT_BYTES // len(data)))
        with self._transaction(durable=state != "running") as db:
            (number,) = db.execute("SELECT 1 + coalesce(max(number), 0) FROM events WHERE job = ?", (job,)).fetchone()
            db.execute("INSERT INTO events VALUES (?, ?, ?, ?)", (job, number, name, data))
            db.execute("DELETE FROM events WHERE job = ? AND number < ?", (job, number - kept))
            if state != "running":
                db.execute("UPDATE jobs SET state = ?, finished = ? WHERE id = ?", (state, _now(), job))
