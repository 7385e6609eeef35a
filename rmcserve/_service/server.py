"""Starts and stops the service."""

import ipaddress
import json
import socket
import sys
from contextlib import closing, suppress
from pathlib import Path

import uvicorn

from rmcserve._backends import instruction_set
from rmcserve._errors import ProblemError
from rmcserve._problem import whole_number
from rmcserve._service.app import create_app
from rmcserve._service.schemas import EXAMPLE
from rmcserve._service.store import Store, StoreError


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and sockets:
            print(_greeting(*sockets[0].getsockname()[:2]), flush=True)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Open streams would otherwise hold the shutdown up.
        self.config.app.state.jobs.end_streams()  # type: ignore[union-attr]
        await super().shutdown(sockets)


def _greeting(host: str, port: int) -> str:
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    body = json.dumps(EXAMPLE).replace("y'", "dy/dt")
    lines = [
        f"rmcserve is listening on {address} (reference at {address}/docs). Try:",
        f"\n  curl {address}/v1/solve -H 'Content-Type: application/json' -d '{body}'\n",
        f"To watch estimates stream in, post to /v1/jobs instead, then: curl -N {address}/v1/jobs/ID/events",
    ]
    if not ipaddress.ip_address(host).is_loopback:
        lines.append("warning: there is no authentication, so anyone who can reach this address can run jobs")
    return "\n".join(lines)


def serve(host: str, port: int, directory: Path, workers: int) -> int:
    whole_number(port, "--port", 0, 65535)
    whole_number(workers, "--workers", 1, 256)
    instruction_set()
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ProblemError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --port or --host"
        ) from None
    with listener:
        # Small writes, such as events, must not wait for the acknowledgement of the last one.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            store = Store(directory)
        except StoreError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        config = uvicorn.Config(create_app(store, workers), log_level="warning", timeout_graceful_shutdown=2)
        with closing(store), suppress(KeyboardInterrupt):
            _Server(config).run([listener])
    return 0
