"""The options of `rmcserve serve`. Each field is a flag and a variable: `data_dir`, --data-dir, RMCSERVE_DATA_DIR."""

import argparse
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

from rmcserve._access import TOKEN_VARIABLE
from rmcserve._backends.cluster import checked_address
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, shorten
from rmcserve._problem.keys import choice, number, whole_number

_YES, _NO = ("1", "true", "yes"), ("0", "false", "no")


def _numeric(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _whole(text: str, source: str, low: int = 1, high: int = 2**53) -> int:
    return whole_number(_numeric(text), source, low, high)


def _positive(text: str, source: str) -> float:
    return number(_numeric(text), source, "a number above 0 and below 1e9", low=0, high=1e9)


def _path(text: str, source: str) -> Path:
    return Path(text).absolute()


def _switch(text: str, source: str) -> bool:
    return choice(text.lower(), source, _YES + _NO) in _YES


def _items(text: str, source: str, pattern: str, example: str) -> tuple[str, ...]:
    items = tuple(text.lower().replace(",", " ").split())
    for item in items:
        if not re.fullmatch(pattern, item):
            raise ProblemError(f"expected items like {example}, not '{shorten(item)}'", field=source)
    return items


_HOST = r"(?:[\w.-]+|\[[\da-f:.]+\])"
_hosts = partial(_items, pattern=_HOST, example="solver.example.org, with no scheme or port")
_origins = partial(_items, pattern=rf"https?://{_HOST}(?::\d+)?", example="https://app.example.org, with no path")


def _option(default: object, read: Callable[[str, str], object], meaning: str) -> Any:
    return field(default=default, metadata={"read": read, "meaning": meaning})


def _lowered(built_in: int, meaning: str) -> Any:
    """Declare a limit that every problem has, and that a service may lower."""
    return _option(built_in, partial(_whole, high=built_in), meaning)


@dataclass(frozen=True)
class Settings:
    """The options and limits of a service."""

    host: str = _option("127.0.0.1", lambda text, _: text, "the address to listen on")
    port: int = _option(8000, partial(_whole, low=0, high=65535), "the port; 0 takes a free one")
    data_dir: Path = _option(Path("rmcserve-data"), _path, "where jobs and uploads are kept")
    retention_days: float | None = _option(None, _positive, "delete jobs that ended, and uploads unused, this long ago")
    workers: int = _option(2, partial(_whole, high=256), "long jobs that run at a time")
    paused_workers: int = _option(
        14, partial(_whole, low=0, high=256), "processes in each lane that may wait in memory for their next slice"
    )
    cluster: str | None = _option(None, checked_address, "a Dask scheduler, whose workers then do the work")
    checkpoint_seconds: float = _option(1.0, _positive, "a job's running time between checkpoints")
    keep_alive_seconds: float = _option(15.0, _positive, "the longest silence on an event stream")
    log_level: str = _option("info", partial(choice, choices=("debug", "info", "warning")), "debug logs each request")

    token_file: Path | None = _option(None, _path, f"a file that holds the bearer token, in place of {TOKEN_VARIABLE}")
    allow_unauthenticated: bool = _option(False, _switch, "listen beyond loopback without a token")
    allowed_hosts: tuple[str, ...] = _option((), _hosts, "names that Host may have, besides loopback's")
    cors_origins: tuple[str, ...] = _option((), _origins, "origins of other web pages that may use the service")

    max_body_bytes: int = _lowered(limits.DOCUMENT_BYTES, "a posted problem")
    max_upload_bytes: int = _option(250_000_000, partial(_whole, high=limits.DATA_BYTES), "an upload")
    max_unpacked_bytes: int = _option(500_000_000, partial(_whole, high=limits.DATA_BYTES), "an upload, once unpacked")
    max_text_characters: int = _lowered(limits.TEXT_CHARACTERS, "all texts of a problem together")
    max_terms: int = _lowered(limits.EXPANDED_TERMS, "terms, once sums and definitions are written out")
    max_grid_values: int = _lowered(limits.GRID_VALUES, "values of all estimates together")
    max_dimensions: int = _lowered(limits.DIMENSIONS, "dimensions of an integral equation or a PDE")
    max_states: int = _lowered(limits.STATES, "states of an ODE or SDE system")
    max_job_seconds: float = _option(3600.0, _positive, "the largest max_seconds")
    max_reading_seconds: float = _option(60.0, _positive, "reading a problem and its data")
    max_worker_megabytes: int = _option(4000, _whole, "resident memory of one worker process")
    max_queue: int = _option(1000, _whole, "unfinished jobs")
    max_streams: int = _option(2000, _whole, "open event streams and waiting calls of /v1/solve")


def flag(name: str) -> str:
    """Return the command line's name for a field of `Settings`."""
    return "--" + name.replace("_", "-")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Give the parser a flag for each field of `Settings`."""
    parser.epilog = (
        f"Each option can also be a variable: --data-dir is RMCSERVE_DATA_DIR. {TOKEN_VARIABLE} is the token."
    )
    limits = parser.add_argument_group("limits")
    for option in fields(Settings):
        meaning = option.metadata["meaning"] + (f" (default: {option.default})" if option.default else "")
        if option.default is False:
            parser.add_argument(flag(option.name), action="store_const", const="true", help=meaning)
        elif option.name.startswith("max_"):
            limits.add_argument(flag(option.name), metavar="N", help=meaning)
        else:
            parser.add_argument(flag(option.name), metavar=option.name.split("_")[-1].upper(), help=meaning)


def settings_of(arguments: argparse.Namespace) -> Settings:
    """Read the settings from the flags, or else from the environment."""
    values: dict[str, Any] = {"data_dir": Settings.data_dir.absolute()}
    for option in fields(Settings):
        variable = f"RMCSERVE_{option.name.upper()}"
        if text := getattr(arguments, option.name):
            values[option.name] = option.metadata["read"](text, flag(option.name))
        elif text := os.environ.get(variable):
            values[option.name] = option.metadata["read"](text, variable)
    return Settings(**values)
