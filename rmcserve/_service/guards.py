"""Who may use the service. These checks come before any body is read."""

import hashlib
import hmac
import logging
import re

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from rmcserve._access import is_loopback
from rmcserve._service import faults
from rmcserve._service.logs import log
from rmcserve._service.settings import Settings

_PUBLIC = re.compile(r"/|/docs|/openapi\.json|/healthz|/static/.*")


async def _refuse(scope: Scope, receive: Receive, send: Send, status: int, detail: str) -> None:
    log("request_refused", logging.WARNING, status=status, reason=detail, client=(scope.get("client") or [None])[0])
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    await Response(faults.fault(status, detail) + "\n", status, headers, faults.MEDIA_TYPE)(scope, receive, send)


class CheckSite:
    """This guards against web pages elsewhere. One can post a form here, which Origin gives away. Or it can point its
    own name at this address (DNS rebinding), which Host gives away."""

    def __init__(self, app: ASGIApp, settings: Settings, is_local: bool) -> None:
        self._app, self._settings = app, settings
        self._checks_host = is_local or bool(settings.allowed_hosts)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        name = re.sub(r":\d*$", "", host)
        if self._checks_host and not (is_loopback(name) or name in self._settings.allowed_hosts):
            detail = "the service does not go by this Host; behind a proxy, name it in --allowed-hosts"
            await _refuse(scope, receive, send, 403, detail)
        elif origin is not None and origin.lower() not in (
            f"http://{host}",
            f"https://{host}",
            *self._settings.cors_origins,
        ):
            detail = "requests from web pages of another origin are refused, unless --cors-origins names it"
            await _refuse(scope, receive, send, 403, detail)
        else:
            await self._app(scope, receive, send)


class CheckToken:
    """This middleware demands the token. It compares digests, so that the time taken hides even the token's length."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._digest = app, hashlib.sha256(token.encode()).digest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
        is_right = hmac.compare_digest(hashlib.sha256(given.strip().encode()).digest(), self._digest)
        if (is_right and scheme.lower() == "bearer") or _PUBLIC.fullmatch(scope["path"]):
            await self._app(scope, receive, send)
        else:
            detail = (
                "the token is wrong"
                if scheme.lower() == "bearer"
                else "send the token as 'Authorization: Bearer TOKEN'"
            )
            await _refuse(scope, receive, send, 401, detail)
