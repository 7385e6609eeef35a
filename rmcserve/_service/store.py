"""The queries on jobs. Each takes a connection, inside a transaction of `Database`.

Whether an unfinished job is running is known only in memory: here it stays `queued` until it ends.
"""

import json
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from sqlite3 import Connection
from typing import Literal, NamedTuple, TypeAlias

from rmcserve._estimation.checkpoints import Checkpoint, SavedState
from rmcserve._service import faults
from rmcserve._service.feeds import Event
from rmcserve._service.messages import EndState, Progress, Reading, Solve

State: TypeAlias = Literal["queued", "running", "done", "failed", "cancelled"]
_JSON_MEMBERS = ("problem", "result", "error")
_DATA = "iif(name = 'error' OR json_type(data, '$.estimates[0].status') NOT NULL, data, restated(data))"
"""This selects an event's data. Results from before values had statuses get them here, and stay as they are on disk."""


class Job(NamedTuple):
    """A job as the routes give it. Its problem, result and error are JSON texts."""

    id: str
    state: State
    refines: str | None
    created: str
    started: str | None
    finished: str | None
    reused_samples: int
    problem: str
    result: str | None
    error: str | None

    def as_json(self) -> str:
        """Write the job without parsing those texts."""
        members = (
            f'"{key}":{value if key in _JSON_MEMBERS and value else json.dumps(value)}'
            for key, value in self._asdict().items()
        )
        return "{" + ",".join(members) + "}"


class Unfinished(NamedTuple):
    """What the service keeps in memory of a job that has not ended."""

    number: int
    id: str
    created: str
    started: str | None = None
    seconds: float = 0.0
    reused_samples: int = 0
    deaths: int = 0


class Receipt(NamedTuple):
    """A request's Idempotency-Key, and a digest of what it asked."""

    key: str
    digest: str


def timestamp(days_ago: float = 0.0) -> str:
    """Return the time in UTC, as a text that sorts in order."""
    return (datetime.now(UTC) - timedelta(min(days_ago, 365_000))).isoformat(timespec="milliseconds")


def job_with(db: Connection, receipt: Receipt | None) -> str | None:
    """Return the id of the job that the same request has already made, if any."""
    if receipt is None:
        return None
    row = db.execute("SELECT id, request_digest FROM jobs WHERE idempotency_key = ?", (receipt.key,)).fetchone()
    if row and row[1] != receipt.digest:
        raise faults.refusal(422, "this Idempotency-Key was used for a different request")
    return str(row[0]) if row else None


def add(db: Connection, job: Job, reading: Reading, receipt: Receipt | None) -> Unfinished | str:
    """Store a job, or return an id if the request came twice at once. A refinement gets its job's seed and states."""
    if earlier := job_with(db, receipt):
        return earlier
    origin = db.execute("SELECT number, seed FROM jobs WHERE id = ?", (job.refines,)).fetchone()
    if job.refines and not origin:
        raise faults.no_job()
    seed = origin[1] if origin else str(reading.seed)
    number = db.execute(
        "INSERT INTO jobs (id, state, kind, estimate, seed, refines, created, idempotency_key, request_digest)"
        " VALUES (?, 'queued', ?, ?, ?, ?, ?, ?, ?)",
        (job.id, reading.kind, reading.estimate, seed, job.refines, job.created, *(receipt or (None, None))),
    ).lastrowid
    assert number is not None
    db.execute("INSERT INTO problems VALUES (?, ?)", (number, job.problem))
    for upload in reading.uploads:
        if not db.execute("INSERT INTO uses SELECT ?, id FROM uploads WHERE id = ?", (number, upload)).rowcount:
            raise faults.refusal(422, f"the upload {upload} has been deleted; upload the file again")
    if origin:
        columns = ", ".join(SavedState._fields)
        db.execute(f"INSERT INTO states SELECT ?, {columns} FROM states WHERE job = ?", (number, origin[0]))
    return Unfinished(number, job.id, job.created)


def get(db: Connection, job: str) -> Job | None:
    """Return a job, with the last of its stored snapshots or its result."""
    last = f"SELECT {_DATA} FROM events WHERE job = jobs.number AND name {{}} 'error' ORDER BY number DESC LIMIT 1"
    row = db.execute(
        "SELECT id, state, refines, created, started, finished, reused_samples, document,"
        f" ({last.format('!=')}), ({last.format('=')}) FROM jobs JOIN problems ON problems.job = number WHERE id = ?",
        (job,),
    ).fetchone()
    return Job(*row) if row else None


def page(
    db: Connection, limit: int, before: int | None, state: State | None, kind: str | None, running: Collection[str]
) -> str:
    """List jobs as JSON, newest first. A cursor is a job's number, so jobs that come and go do not shift the pages."""
    is_running = "state = 'queued' AND id IN (SELECT value FROM json_each(:running))"
    tests = [
        "number < :before",
        {None: "1", "running": is_running, "queued": f"state = 'queued' AND NOT ({is_running})"}.get(
            state, "state = :state"
        ),
        "kind = :kind" if kind else "1",
    ]
    names = ("id", "state", "kind", "estimate", "status", "refines", "created", "finished")
    values = {"before": 2**63 - 1 if before is None else before, "state": state, "kind": kind, "limit": limit + 1}
    rows = db.execute(
        f"SELECT number, {', '.join(names)} FROM jobs WHERE {' AND '.join(tests)} ORDER BY number DESC LIMIT :limit",
        values | {"running": json.dumps(list(running))},
    ).fetchall()
    jobs = [dict(zip(names, row[1:], strict=True)) for row in rows[:limit]]
    for job in jobs:
        job["estimate"] = json.loads(job["estimate"])
        if job["state"] == "queued" and job["id"] in running:
            job["state"] = job["status"] = "running"
    return json.dumps({"jobs": jobs, "next": str(rows[limit - 1][0]) if len(rows) > limit else None})


def events(db: Connection, job: str) -> list[Event]:
    """Return a job's stored events, in order."""
    query = f"SELECT events.number, name, {_DATA} FROM events JOIN jobs ON job = jobs.number WHERE id = ? ORDER BY 1"
    return [Event(*row) for row in db.execute(query, (job,))]


def unfinished(db: Connection) -> list[tuple[Unfinished, list[Event]]]:
    """Return the jobs to resume, the oldest first, each with its stored events."""
    rows = db.execute(f"SELECT {', '.join(Unfinished._fields)} FROM jobs WHERE state = 'queued' ORDER BY number")
    return [(Unfinished(*row), events(db, row[1])) for row in rows.fetchall()]


def assignment(db: Connection, number: int, snapshot: Event | None) -> Solve:
    """Return what a worker needs to go on with a job."""
    query = "SELECT document, seed, rounds, seconds FROM jobs JOIN problems ON job = number WHERE number = ?"
    document, seed, rounds, seconds = db.execute(query, (number,)).fetchone()
    rows = db.execute(f"SELECT {', '.join(SavedState._fields)} FROM states WHERE job = ?", (number,))
    checkpoint = Checkpoint(rounds, seconds, [SavedState(*row) for row in rows])
    return Solve(document, int(seed), checkpoint, snapshot.data if snapshot else None)


def save(db: Connection, job: Unfinished, progress: Progress | None, kept: Sequence[Event]) -> None:
    """Store a job's progress. `kept` replaces its events."""
    db.execute(
        "UPDATE jobs SET started = ?, reused_samples = ?, deaths = ?, status = ? WHERE number = ?",
        (job.started, job.reused_samples, job.deaths, "running" if kept else None, job.number),
    )
    db.execute("DELETE FROM events WHERE job = ?", (job.number,))
    db.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", [(job.number, *event) for event in kept])
    if progress:
        point = progress.checkpoint
        db.execute(
            "UPDATE jobs SET rounds = ?, seconds = ? WHERE number = ?", (point.rounds, point.seconds, job.number)
        )
        dropped = [(job.number, *place) for place in point.dropped]
        db.executemany("DELETE FROM states WHERE job = ? AND stream = ? AND samples = ?", dropped)
        added = [(job.number, *state) for state in point.states]
        db.executemany("INSERT OR REPLACE INTO states VALUES (?, ?, ?, ?, ?, ?)", added)


def finish(
    db: Connection,
    job: Unfinished,
    progress: Progress | None,
    kept: Sequence[Event],
    state: EndState,
    status: str | None,
) -> None:
    """Store a job's end. Its states are kept for refinements, unless it failed."""
    save(db, job, progress, kept)
    ending = (state, status, timestamp(), job.number)
    db.execute("UPDATE jobs SET state = ?, status = ?, finished = ? WHERE number = ?", ending)
    if state == "failed":
        db.execute("DELETE FROM states WHERE job = ?", (job.number,))


def delete(db: Connection, job: str) -> bool:
    """Delete a job that has ended, and tell whether there was one."""
    return db.execute("DELETE FROM jobs WHERE id = ? AND state != 'queued'", (job,)).rowcount > 0


def expire(db: Connection, before: str, most: int) -> int:
    """Delete up to `most` jobs that ended before that time, and return their number."""
    query = "DELETE FROM jobs WHERE number IN (SELECT number FROM jobs WHERE finished < ? LIMIT ?)"
    return db.execute(query, (before, most)).rowcount
