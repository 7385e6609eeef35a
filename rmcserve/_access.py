"""What a service and its client agree on: loopback, the token, and the ids of uploads."""

import hashlib
import ipaddress
import os
import re
from io import BufferedIOBase
from pathlib import Path
from typing import IO, cast

from rmcserve._problem.errors import ProblemError

TOKEN_VARIABLE = "RMCSERVE_TOKEN"
UPLOAD_ID = re.compile("[0-9a-f]{32}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def read_token(file: Path | None = None) -> str | None:
    """From the file, or else from the variable. No message repeats it."""
    if file is None:
        text = os.environ.get(TOKEN_VARIABLE, "")
        return checked_token(text, TOKEN_VARIABLE) if text else None
    try:
        return checked_token(file.read_text(encoding="utf-8-sig", errors="replace"), "--token-file")
    except OSError as error:
        raise ProblemError(f"cannot read it: {error.strerror}", field="--token-file") from None


def checked_token(text: str, source: str) -> str:
    if not re.fullmatch(r"[!-~]{1,1000}", text.strip()):
        raise ProblemError("a token is one word of 1 to 1,000 printable ASCII characters", field=source)
    return text.strip()


def upload_id(file: IO[bytes]) -> str:
    file.seek(0)
    return hashlib.file_digest(cast("BufferedIOBase", file), "sha256").hexdigest()[:32]
