"""How hosts and uploads are named. The client shares this, so it imports nothing heavy."""

import hashlib
import ipaddress
import re
from typing import IO

UPLOAD_ID = re.compile("[0-9a-f]{32}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def upload_id(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.sha256()
    while chunk := file.read(2**20):
        digest.update(chunk)
    return digest.hexdigest()[:32]
