"""The job database's schema. Script k takes it from version k to k + 1.

A released script never changes, and tests/service/databases/ holds a database of each released version.
"""

import sqlite3
from collections.abc import Sequence

SCRIPTS = (
    """
    -- Large texts have tables of their own, since SQLite rewrites a whole row to change one column.
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL CHECK (state IN ('queued', 'done', 'failed', 'cancelled')),
        status TEXT,
        kind TEXT NOT NULL,
        estimate TEXT NOT NULL,
        seed TEXT NOT NULL,
        refines TEXT,
        idempotency_key TEXT UNIQUE,
        request_digest TEXT,
        created TEXT NOT NULL,
        started TEXT,
        finished TEXT,
        rounds INTEGER NOT NULL DEFAULT 0,
        seconds REAL NOT NULL DEFAULT 0,
        reused_samples INTEGER NOT NULL DEFAULT 0,
        deaths INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE INDEX jobs_by_kind ON jobs (kind, number);
    CREATE INDEX jobs_by_end ON jobs (finished);
    CREATE TABLE problems (
        job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        document TEXT NOT NULL
    );
    CREATE TABLE events (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        number INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, number)
    );
    CREATE TABLE states (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        stream INTEGER NOT NULL,
        samples INTEGER NOT NULL,
        digest TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        content BLOB NOT NULL,
        PRIMARY KEY (job, stream, samples)
    );
    CREATE TABLE uploads (
        id TEXT PRIMARY KEY,
        name TEXT NOT NULL,
        bytes INTEGER NOT NULL,
        created TEXT NOT NULL
    );
    CREATE TABLE uses (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        upload TEXT NOT NULL REFERENCES uploads ON DELETE CASCADE,
        PRIMARY KEY (job, upload)
    );
    CREATE INDEX uses_by_upload ON uses (upload);
    """,
)


def migrate(database: sqlite3.Connection, scripts: Sequence[str] = SCRIPTS) -> None:
    """Bring a database up to date. Each script is one transaction, so a failure leaves the last whole version."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > len(scripts):
        raise sqlite3.DatabaseError(f"its schema version {version} is from a later rmcserve")
    for number, script in enumerate(scripts[version:], version + 1):
        with database:
            database.executescript(f"BEGIN IMMEDIATE; {script}; PRAGMA user_version = {number}")
