"""The log: a JSON object on each line of standard error. Escaping keeps users' text from forging a line."""

import json
import logging
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

_WAITING_LINES = 10_000
_logger = logging.getLogger("rmcserve")


def log(event: str, level: int = logging.INFO, has_traceback: bool = False, **fields: object) -> None:
    _logger.log(level, event, exc_info=has_traceback, extra={"fields": fields})


class _Lines(logging.Handler):
    """A thread writes them, so a reader that has stalled costs lines and does not stall the service."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[bytes] = queue.Queue(_WAITING_LINES)
        self._lost = 0
        self._writer = threading.Thread(target=self._write, name="rmcserve-log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        entry |= {key: value for key, value in getattr(record, "fields", {}).items() if value is not None}
        if record.exc_info:
            entry["traceback"] = logging.Formatter().formatException(record.exc_info)
        try:
            self._lines.put_nowait(
                json.dumps(entry | ({"lost_lines": self._lost} if self._lost else {})).encode() + b"\n"
            )
            self._lost = 0
        except queue.Full:
            self._lost += 1

    def _write(self) -> None:
        while line := self._lines.get():
            with suppress(OSError):
                while line:
                    line = line[os.write(2, line) :]

    def finish(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(b"")
        self._writer.join(0.3)


@contextmanager
def logging_at(level: str) -> Iterator[None]:
    """Libraries' warnings and errors take the same form."""
    logging.captureWarnings(True)
    lines = _Lines()
    _logger.setLevel(level.upper())
    logging.root.addHandler(lines)
    try:
        yield
    finally:
        logging.root.removeHandler(lines)
        lines.finish()
