"""Exits with 0 if the service in this container is healthy, or else the URL that is given."""

import os
import sys
from urllib.request import ProxyHandler, build_opener


def url_of_service() -> str:
    host = os.environ.get("RMCSERVE_HOST", "").strip("[]")
    host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    port = os.environ.get("RMCSERVE_PORT") or 8000
    return f"http://[{host}]:{port}/healthz" if ":" in host else f"http://{host}:{port}/healthz"


url = sys.argv[1] if sys.argv[1:] else url_of_service()
try:
    # Docker hands its client's proxy settings to every container.
    build_opener(ProxyHandler({})).open(url, timeout=8).close()
except OSError as error:
    sys.exit(f"{url}: {error}")
