"""Uploaded data files. An id comes from the content, so a file is kept once and never changes under a job."""

import asyncio
import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import AsyncIterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import IO, NamedTuple

from rmcserve._access import UPLOAD_ID, upload_id
from rmcserve._problem.errors import printable
from rmcserve._service import faults
from rmcserve._service.database import Database
from rmcserve._service.intake import uploads_folder
from rmcserve._service.logs import log
from rmcserve._service.settings import Settings
from rmcserve._service.store import timestamp

_CHUNK_BYTES = 2**20
_PARTIAL = "partial-"


class Upload(NamedTuple):
    """What is known of an uploaded file."""

    id: str
    name: str
    bytes: int
    created: str


class Uploads:
    """Files come and go only on the database's writing thread, so that they stay in step with their rows."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings, self._folder = database, settings, uploads_folder(settings)

    async def tidy(self) -> None:
        """Remove what a crash has left."""
        known = {
            row[0] for row in await self._database.read(lambda db: db.execute("SELECT id FROM uploads").fetchall())
        }
        for path in self._folder.glob("*"):
            if path.name.startswith(_PARTIAL) or (UPLOAD_ID.fullmatch(path.name) and path.name not in known):
                with suppress(OSError):
                    path.unlink()

    async def add(self, name: str, chunks: AsyncIterable[bytes]) -> Upload:
        """Receive a file, and return once it is safely on disk."""
        path = None
        try:
            self._folder.mkdir(exist_ok=True)
            descriptor, made = tempfile.mkstemp(prefix=_PARTIAL, dir=self._folder)
            path = Path(made)
            with os.fdopen(descriptor, "w+b") as file:
                async for chunk in chunks:
                    await asyncio.to_thread(file.write, chunk)
                size = file.tell()
                if not size:
                    raise faults.refusal(422, "the upload is empty; send the file's bytes as the body")
                upload = Upload(await asyncio.to_thread(self._checked_id, file), printable(name), size, timestamp())
            await self._database.write(partial(self._keep, path=path, upload=upload))
        except OSError as error:
            raise faults.storage_failure(error.strerror) from error
        finally:
            if path:
                path.unlink(missing_ok=True)
        log("upload_accepted", upload=upload.id, bytes=size)
        return upload

    def _checked_id(self, file: IO[bytes]) -> str:
        file.flush()
        limit = self._settings.max_unpacked_bytes
        if max(file.tell(), _unpacked_size(file, limit)) > limit:
            raise faults.past_limit(413, "the upload has too many bytes once unpacked", "max_unpacked_bytes", limit)
        os.fsync(file.fileno())
        return upload_id(file)

    def _keep(self, db: Connection, path: Path, upload: Upload) -> None:
        update = "ON CONFLICT (id) DO UPDATE SET name = excluded.name, created = excluded.created"
        db.execute(f"INSERT INTO uploads VALUES (?, ?, ?, ?) {update}", upload)
        path.replace(self._folder / upload.id)
        if hasattr(os, "O_DIRECTORY"):
            folder = os.open(self._folder, os.O_DIRECTORY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    async def get(self, upload: str) -> Upload:
        """Return an upload, or refuse an unknown id."""
        return await self._database.read(partial(_find, upload=upload))

    async def delete(self, upload: str) -> None:
        """Delete an upload, unless an unfinished job uses it."""

        def change(db: Connection) -> None:
            stored = _find(db, upload)
            users = "SELECT id FROM uses JOIN jobs ON job = number WHERE upload = ? AND state = 'queued'"
            if user := db.execute(users, (stored.id,)).fetchone():
                raise faults.refusal(409, f"the unfinished job {user[0]} uses this upload")
            self._remove(db, stored.id)

        await self._database.write(change)
        log("upload_deleted", upload=upload)

    async def expire(self, before: str) -> int:
        """Delete the uploads from before that time that no job names, and return their number."""

        def change(db: Connection) -> int:
            unused = "SELECT id FROM uploads WHERE created < ? AND id NOT IN (SELECT upload FROM uses)"
            rows = db.execute(unused, (before,)).fetchall()
            for (upload,) in rows:
                self._remove(db, upload)
            return len(rows)

        return await self._database.write(change, durable=False)

    def _remove(self, db: Connection, upload: str) -> None:
        """The file goes before the commit, which on a full disk needs its room."""
        db.execute("DELETE FROM uploads WHERE id = ?", (upload,))
        (self._folder / upload).unlink(missing_ok=True)


def _find(db: Connection, upload: str) -> Upload:
    if (row := db.execute("SELECT * FROM uploads WHERE id = ?", (upload,)).fetchone()) is None:
        raise faults.refusal(404, "there is no upload with this id")
    return Upload(*row)


def _unpacked_size(file: IO[bytes], limit: int) -> int:
    """Count bytes until they pass `limit`. A damaged archive is left to its reader, which says what is wrong."""
    file.seek(0)
    start, size = file.read(2), 0
    file.seek(0)
    with suppress(gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError):
        if start == b"PK":
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
        elif start == b"\x1f\x8b":
            with gzip.GzipFile(fileobj=file, mode="rb") as unpacked:
                while size <= limit and (chunk := unpacked.read(_CHUNK_BYTES)):
                    size += len(chunk)
    return size
