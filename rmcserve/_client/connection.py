"""Requests to one service. Each is safe to repeat, and is repeated if the service is away or full."""

import time
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from typing import IO, Any

import httpx

from rmcserve._access import TOKEN_VARIABLE, checked_token, is_loopback, read_token
from rmcserve._problem.errors import ProblemError, ServiceError, SolveError, shorten

_PASSING = (429, 502, 503, 504)
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 1.0
_TIMEOUT = httpx.Timeout(120, connect=10)


def error_of(fault: Mapping[str, Any]) -> Exception:
    """Turn a service's fault into the exception that a local solve would raise, or else a `ServiceError`."""
    status, detail = fault["status"], fault["detail"]
    if fault.get("code") == "invalid_problem":
        return ProblemError(fault["message"], **{key: fault[key] for key in ("field", "text", "position", "length")})
    if fault.get("code") == "solve_failed":
        return SolveError(detail)
    if fault.get("code") == "past_limit" and status != 429:
        return ProblemError(detail)
    if status == 401:
        detail = f"the service needs its token, and got none or a wrong one; set {TOKEN_VARIABLE}"
    return ServiceError(detail, status)


class _Retries:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.reset()

    def reset(self) -> None:
        self._end: float | None = None
        self._delay = _FIRST_DELAY

    def pause(self, error: Exception, asked: str = "") -> None:
        """Raises `error` once the time is up. `asked` is the service's Retry-After."""
        self._end = self._end or time.monotonic() + self._seconds
        if (left := self._end - time.monotonic()) <= 0:
            raise error from None
        time.sleep(min(int(asked) if asked.isdecimal() else self._delay, left))
        self._delay = min(2 * self._delay, _LONGEST_DELAY)


class Connection:
    """A connection to one service, which outlasts the service's restarts."""

    def __init__(self, url: str, token: str | None, patience: float) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise ServiceError(f"a service's address looks like http://127.0.0.1:8000, not '{shorten(url)}'")
        token = read_token() if token is None else checked_token(token, "token")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        # A proxy from the environment cannot reach this machine's loopback.
        is_remote = not is_loopback(address.host)
        self._http = httpx.Client(base_url=address, headers=headers, timeout=_TIMEOUT, trust_env=is_remote)
        self._name = f"{address.scheme}://{address.netloc.decode()}"
        self._patience, self._has_answered = patience, False
        self.close = weakref.finalize(self, self._http.close)

    def request(
        self,
        method: str,
        path: str,
        body: bytes | IO[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
        is_patient: bool = True,
    ) -> dict[str, Any]:
        """Send a request, and return the JSON of its answer."""
        response = self._response(method, path, body, headers, _Retries(self._patience * is_patient))
        with suppress(ValueError):
            if isinstance(answer := {} if response.status_code == 204 else response.json(), dict):
                return answer
        raise self._stranger(response)

    def events(self, path: str) -> Generator[tuple[str, str], None, None]:
        """Yield each event's name and data, up to the result or the error, and reconnect as often as needed."""
        retries = _Retries(self._patience)
        headers: dict[str, str] = {}
        while True:
            response = self._response("GET", path, None, headers, retries, is_stream=True)
            with closing(response), suppress(httpx.TransportError):
                if not response.headers.get("content-type", "").startswith("text/event-stream"):
                    raise self._stranger(response)
                for event in _events(response.iter_lines()):
                    retries.reset()
                    if "id" in event:
                        headers["Last-Event-ID"] = event["id"]
                    if "data" in event:
                        yield event["event"], event["data"]
                        if event["event"] != "estimate":
                            return
            retries.pause(ServiceError(f"the event stream from {self._name} keeps breaking; its job goes on"))

    def _response(
        self,
        method: str,
        path: str,
        body: bytes | IO[bytes] | None,
        headers: Mapping[str, str] | None,
        retries: _Retries,
        is_stream: bool = False,
    ) -> httpx.Response:
        while True:
            if body is not None and not isinstance(body, bytes):
                body.seek(0)
            try:
                request = self._http.build_request(method, path, content=body, headers=headers)
                response = self._http.send(request, stream=is_stream)
                if not response.is_success:
                    response.read()
            except httpx.TransportError as error:
                failure = ServiceError(f"cannot reach the service at {self._name}: {error or type(error).__name__}")
                # A mistyped address should not cost a minute.
                if not self._has_answered and isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
                    raise failure from None
                retries.pause(failure)
                continue
            self._has_answered = True
            if response.is_success:
                return response
            try:
                refusal = error_of(response.json())
            except (ValueError, LookupError, TypeError):
                refusal = self._stranger(response)
            if response.status_code not in _PASSING:
                raise refusal
            retries.pause(refusal, response.headers.get("retry-after", ""))

    def _stranger(self, response: httpx.Response) -> ServiceError:
        answer = f"{response.status_code} {response.reason_phrase}"
        return ServiceError(f"{self._name} answered {answer}, and not as rmcserve does", response.status_code)


def _events(lines: Iterable[str]) -> Iterator[dict[str, str]]:
    """Yield each event's fields. One that a broken connection cuts short never gets its blank line."""
    event: dict[str, str] = {}
    for line in lines:
        if line:
            key, _, value = line.partition(":")
            event[key] = value.removeprefix(" ")
        else:
            yield event
            event = {}
