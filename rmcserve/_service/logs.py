"""The log: a JSON object on each line of standard error. Escaping keeps users' text from forging a line.

Every process of the service formats its records alike, and writes them to one pipe, which it has as standard error.
The server relays that pipe to the real standard error. It wraps what is not yet JSON, such as a driver's complaint.
"""

import atexit
import json
import logging
import os
import queue
import sys
import threading
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

_WAITING_LINES = 10_000
_STANDARD_ERROR = 2
_END = b"\0\n"
_logger = logging.getLogger("rmcserve")


def log(event: str, level: int = logging.INFO, has_traceback: bool = False, **fields: object) -> None:
    """Log one of the service's events. Fields that are None are left out."""
    _logger.log(level, event, exc_info=has_traceback, extra={"fields": fields})


def start_log(level: str) -> None:
    """Take over the server's standard error for the rest of its life. The processes that it starts inherit that."""
    _logger.setLevel(level.upper())
    if sys.stderr is not None:
        atexit.register(_Relay().finish)
    format_all_records()


def format_all_records() -> None:
    """Log this process's warnings, uncaught exceptions and libraries' records as JSON."""
    handler = logging.StreamHandler(sys.__stderr__)
    handler.setFormatter(_JsonFormatter())
    handler.addFilter(lambda record: record.name == _logger.name or record.levelno >= logging.WARNING)
    # A library may add handlers or stop propagation at any time, so records go past the tree of loggers.
    logging.Logger.callHandlers = lambda _, record: handler.handle(record)  # type: ignore[assignment]
    logging.captureWarnings(True)
    sys.excepthook = _log_uncaught
    threading.excepthook = lambda hook: _log_uncaught(hook.exc_type, hook.exc_value, hook.exc_traceback)
    sys.unraisablehook = lambda hook: _log_uncaught(hook.exc_type, hook.exc_value, hook.exc_traceback)


def _log_uncaught(*exception: Any) -> None:
    if exception[0] is not SystemExit:
        _logger.error("uncaught_exception", exc_info=exception, extra={"fields": {"pid": os.getpid()}})


def _entry(level: str, event: str, **fields: object) -> dict[str, object]:
    return {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "level": level, "event": event, **fields}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = _entry(record.levelname.lower(), record.getMessage())
        if record.name == _logger.name:
            entry |= {key: value for key, value in getattr(record, "fields", {}).items() if value is not None}
        else:
            entry |= {"logger": record.name, "pid": record.process}
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        # Another writer may have left its line unfinished.
        return "\n" + json.dumps(entry)


class _Relay:
    """One thread empties the pipe and another writes, so a reader that stalls costs lines and stalls no process."""

    def __init__(self) -> None:
        self._lines: queue.Queue[bytes] = queue.Queue(_WAITING_LINES)
        self._output = os.dup(_STANDARD_ERROR)
        self._input, inlet = os.pipe()
        os.dup2(inlet, _STANDARD_ERROR)
        os.close(inlet)
        self._writer = threading.Thread(target=self._write, name="rmcserve-log-writer", daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, name="rmcserve-log-reader", daemon=True).start()

    def _read(self) -> None:
        lost = 0
        with os.fdopen(self._input, "rb", closefd=False) as pipe:
            while (line := pipe.readline()) not in (_END, b""):
                if line.strip():
                    entry = _parsed(line) | ({"lost_lines": lost} if lost else {})
                    try:
                        self._lines.put_nowait(json.dumps(entry).encode() + b"\n")
                        lost = 0
                    except queue.Full:
                        lost += 1
        self._lines.put(b"")

    def _write(self) -> None:
        while line := self._lines.get():
            with suppress(OSError):
                while line:
                    line = line[os.write(self._output, line) :]

    def finish(self) -> None:
        os.write(_STANDARD_ERROR, b"\n" + _END)
        self._writer.join(0.3)


def _parsed(line: bytes) -> dict[str, object]:
    with suppress(ValueError, RecursionError):
        if isinstance(entry := json.loads(line), dict) and {"time", "level", "event"} <= entry.keys():
            return entry
    return _entry("warning", "standard_error", text=line.decode(errors="replace").rstrip())
