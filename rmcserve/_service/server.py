"""Starts and stops the service."""

import asyncio
import gc
import json
import os
import signal
import socket
import sys
from contextlib import closing, suppress

from rmcserve._access import TOKEN_VARIABLE, is_loopback, read_token
from rmcserve._backends.threads import instruction_set
from rmcserve._problem.errors import ProblemError
from rmcserve._service.database import Database, DirectoryError
from rmcserve._service.logs import log, start_log
from rmcserve._service.processes import start_forking
from rmcserve._service.settings import Settings

_BACKLOG = 2048
_SWITCH_SECONDS = 0.001
"""A query gives up the GIL several times, and each time waits this long for a busy event loop to hand it back."""
_FAREWELL_SECONDS = 1
"""For requests that are under way when the service stops."""


def serve(settings: Settings) -> int:
    """Run the service until a signal stops it, and return the exit code."""
    instruction_set()
    token = read_token(settings.token_file)
    # Workers have no use for it.
    os.environ.pop(TOKEN_VARIABLE, None)
    with _bound(settings, has_token=token is not None) as listener:
        try:
            database = Database(settings.data_dir)
        except DirectoryError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        with closing(database):
            start_log(settings.log_level)
            _allow_many_files()
            sys.setswitchinterval(_SWITCH_SECONDS)
            # That process does its imports while this one does its own.
            start_forking()
            asyncio.run(_serve(listener, database, settings, token))
    return 0


def _is_local(listener: socket.socket) -> bool:
    return is_loopback(listener.getsockname()[0])


def _bound(settings: Settings, has_token: bool) -> socket.socket:
    host, port = settings.host.strip("[]"), settings.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        address = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)[0][4]
        if not (is_loopback(str(address[0])) or has_token or settings.allow_unauthenticated):
            raise ProblemError(
                f"anyone who can reach {host} could run jobs; set {TOKEN_VARIABLE} or --token-file,"
                " or else pass --allow-unauthenticated",
                field="--host",
            )
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", error)
        raise ProblemError(f"cannot listen on {host}:{port}: {reason}; choose another --port or --host") from None
    # Small writes, such as events, must not wait for the acknowledgement of the last one.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _allow_many_files() -> None:
    """Each stream is an open file, and the usual soft limit is 1,024 or less."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))


async def _serve(listener: socket.socket, database: Database, settings: Settings, token: str | None) -> None:
    import uvicorn

    from rmcserve._service.app import create_app
    from rmcserve._service.jobs import Jobs

    jobs = Jobs(database, settings)

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await jobs.start()
            await super().startup(sockets)
            # A full collection of all that was imported would stall the loop for tens of milliseconds.
            gc.freeze()
            print(_greeting(listener, token is not None), flush=True)
            log("started", port=listener.getsockname()[1], data_dir=str(settings.data_dir))

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            jobs.begin_stopping()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        create_app(jobs, token, _is_local(listener)),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        backlog=_BACKLOG,
        timeout_graceful_shutdown=_FAREWELL_SECONDS,
    )
    server = Server(config)
    # uvicorn raises the signal again when it is done, which would end the process before its checkpoints.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    try:
        await server.serve([listener])
    finally:
        await jobs.stop()
        log("stopped")


def _greeting(listener: socket.socket, has_token: bool) -> str:
    from rmcserve._service.schemas import EXAMPLE

    host, port = listener.getsockname()[:2]
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    curl = f'curl -H "Authorization: Bearer ${TOKEN_VARIABLE}"' if has_token else "curl"
    body = json.dumps(EXAMPLE).replace("y'", "dy/dt")
    lines = [
        f"rmcserve is listening on {address} (open it in a browser; the reference is at /docs). Try:",
        f"\n  {curl} {address}/v1/solve -H 'Content-Type: application/json' -d '{body}'\n",
        f"To watch estimates stream in, post to /v1/jobs instead, then: {curl} -N {address}/v1/jobs/ID/events",
    ]
    if not (has_token or _is_local(listener)):
        lines.append("warning: there is no token, so anyone who can reach this address can run jobs")
    return "\n".join(lines)
