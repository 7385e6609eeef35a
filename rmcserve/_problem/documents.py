"""Reads a problem document from bytes, as people really save them. Files and HTTP bodies both come here."""

import codecs
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, shorten

# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SUSPECTS = {
    "[“”„«»‘’]": 'a typographic quote; put plain quotes (") around texts',
    "[\u00a0\u202f\u2009\u200b]": "a no-break or invisible space; retype it as a plain space",
    "[−–]": "a typographic minus; outside quotes, write -",
}


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(limits.DOCUMENT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ProblemError(f"cannot read {shorten(str(path), 200)}: {getattr(error, 'strerror', error)}") from None
    return read_document(content, path.name)


def anchored(document: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document of the file at `path`, with the paths in its `data` taken from that file's directory."""
    if not isinstance(data := document.get("data"), dict):
        return document
    folder = Path(path).parent
    paths = {name: str(folder / item) for name, item in data.items() if isinstance(item, str)}
    return {**document, "data": data | paths}


def read_document(content: bytes, name: str) -> dict[str, Any]:
    """JSON if it starts with a brace, and TOML otherwise."""
    if len(content) > limits.DOCUMENT_BYTES:
        raise ProblemError(f"{name} is larger than the limit of {limits.DOCUMENT_BYTES:,} bytes")
    text = re.sub(r"\r+\n|\r", "\n", _decoded(content, name)).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise ProblemError(f"{name} is empty")
    if text.startswith("{\\rtf"):
        raise ProblemError(f"{name} is rich text (RTF); save it as plain text")
    if text.lstrip().startswith(("```", "//", "/*")):
        found = "a Markdown fence" if text.lstrip()[0] == "`" else "a comment that neither JSON nor TOML allows"
        raise ProblemError(f"{name} starts with {found}; remove it")
    is_json = re.match(r'\s*(\{|"[^"\n]*"\s*$|\[\s*[\[{\]\d])', text) is not None
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except ProblemError:
        raise
    except RecursionError:
        raise ProblemError(f"{name} is nested deeper than the limit of {limits.NESTING} levels") from None
    except ValueError as error:
        raise _syntax_error(str(error), text, f"{name} is not valid {'JSON' if is_json else 'TOML'}") from None
    if not isinstance(document, dict):
        raise ProblemError(f"{name} must hold one problem, with keys such as 'kind'; not a list or a file path")
    return document


def encoding_of(content: bytes) -> str:
    encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero byte of its first character, which is always ASCII.
    return encoding or {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(b"\0", 0, 2), "utf-8")


def _decoded(content: bytes, name: str) -> str:
    if content.startswith(b"PK\x03\x04"):
        raise ProblemError(f"{name} is a zip archive or an office document; save the problem as plain text")
    encoding = encoding_of(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        found = f"byte 0x{content[error.start]:02X} on line {line}"
        raise ProblemError(f"{name} is not {encoding.upper()} text ({found}); save it in the UTF-8 encoding") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ProblemError("this key is given twice", field=shorten(key))
        table[key] = value
    return table


def _syntax_error(reason: str, text: str, title: str) -> ProblemError:
    place = re.search(r"line (\d+),? column (\d+)", reason)
    if place is None:
        return ProblemError(f"{title}: {reason}")
    line, column = [*text.split("\n"), ""][int(place[1]) - 1], int(place[2]) - 1
    for pattern, cause in _SUSPECTS.items():
        if suspect := re.compile(pattern).search(line, max(column - 1, 0)):
            reason, column = f"line {place[1]} has {cause}", suspect.start()
            break
    return ProblemError(f"{title}: {reason}", text=line, position=min(column, len(line)))
