"""`Client`: the Python door to a service.

connection  requests that outlast a restart, and faults as exceptions
payloads    a problem as JSON, and its data as files
"""

import json
import os
import re
import secrets
from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self, cast
from urllib.parse import quote

from rmcserve._access import upload_id
from rmcserve._api import Source, document_of
from rmcserve._client import payloads
from rmcserve._client.connection import Connection, error_of
from rmcserve._problem.errors import ServiceError, SolveError
from rmcserve._problem.keys import read_problem
from rmcserve._result.result import Result

_JOB_ID = re.compile("[0-9a-f]{16}")


class Client:
    """Solves problems on the service at `url`, to the same digits as `rmcserve.solve`.

    The token is RMCSERVE_TOKEN unless one is given. Once the service has answered, a lost connection or a full queue
    is tried again for `patience` seconds. What the service itself refuses or fails at raises `ServiceError`.
    """

    def __init__(self, url: str, *, token: str | None = None, patience: float = 60.0) -> None:
        self._connection = Connection(url, token, patience)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Jobs go on."""
        self._connection.close()

    def solve(self, problem: Source = None, /, **keys: Any) -> Result:
        """Solve a problem as `rmcserve.solve` does. The data that it names is uploaded. Ctrl-C cancels the job."""
        return _last(self.stream(problem, **keys))

    def stream(self, problem: Source = None, /, **keys: Any) -> Generator[Result, None, None]:
        """Stream as `rmcserve.stream` does, so closing cancels the job. Given a job's id, only watch that job."""
        if isinstance(problem, str) and _JOB_ID.fullmatch(problem) and not keys and not Path(problem).exists():
            return self._results(problem)
        results = self._owned(self.submit(problem, **keys))
        next(results)
        return cast("Generator[Result, None, None]", results)

    def submit(self, problem: Source = None, /, **keys: Any) -> str:
        """Start a job, and return its id."""
        document = document_of(problem, keys)
        if data := read_problem(document).data:
            document["data"] = {name: self._placed(name, value) for name, value in data.items()}
        return self._started("v1/jobs", document)

    def wait(self, job: str) -> Result:
        """Return the job's result, when it has one. Ctrl-C leaves the job running."""
        return _last(self._results(job))

    def refine(
        self,
        job: str,
        *,
        atol: float | None = None,
        rtol: float | None = None,
        samples: int | None = None,
        max_seconds: float | None = None,
    ) -> str:
        """Start a job that takes this one's samples on to a new goal, and return its id."""
        goal = {"atol": atol, "rtol": rtol, "samples": samples, "max_seconds": max_seconds}
        return self._started(f"{_path(job)}/refine", goal)

    def cancel(self, job: str) -> Result | None:
        """Stop the job, and return its estimate so far if it has one."""
        result = self._connection.request("POST", f"{_path(job)}/cancel")["result"]
        # The last snapshot of a job that has failed is no answer.
        return Result.from_dict(result) if result and result["status"] != "running" else None

    def job(self, job: str) -> dict[str, Any]:
        """Return the job as the service describes it: `state`, `problem`, `result`, `error` and the rest."""
        return self._connection.request("GET", _path(job))

    def delete(self, job: str) -> None:
        """Cancel the job if it is unfinished, and have the service forget it."""
        self._connection.request("DELETE", _path(job))

    def _started(self, path: str, document: Mapping[str, Any]) -> str:
        # With the key, a request whose answer was lost can be sent again.
        headers = {"Idempotency-Key": secrets.token_hex(16), "Content-Type": "application/json"}
        return str(self._connection.request("POST", path, payloads.as_json(document), headers)["id"])

    def _placed(self, name: str, value: Any) -> Any:
        """Return what stands for an entry of `data` in the posted problem."""
        if (kept := payloads.as_it_stands(value)) is not None:
            return kept
        label = Path(value).name if isinstance(value, str | os.PathLike) else name
        with payloads.as_file(name, value) as file:
            upload = upload_id(file)
            try:
                self._connection.request("GET", f"v1/data/{upload}")
            except ServiceError as error:
                if error.status != 404:
                    raise
                path = f"v1/data?name={quote(label[:255], safe='', errors='replace')}"
                upload = self._connection.request("POST", path, file)["id"]
        return upload

    def _owned(self, job: str) -> Generator[Result | None, None, None]:
        """Yield None first, since a generator that has not started would not hear that it is closed."""
        is_over = False
        try:
            yield None
            for result in self._results(job):
                is_over = result.status != "running"
                yield result
        except KeyboardInterrupt:
            if is_over or (so_far := self.cancel(job)) is None:
                raise
            yield so_far
        except GeneratorExit:
            if not is_over:
                # The service may be away, or the client closed.
                with suppress(RuntimeError):
                    self._connection.request("POST", f"{_path(job)}/cancel", is_patient=False)
            raise

    def _results(self, job: str) -> Generator[Result, None, None]:
        with closing(self._connection.events(f"{_path(job)}/events")) as events:
            for name, data in events:
                if name != "error":
                    yield Result.from_dict(json.loads(data))
                elif (fault := json.loads(data)).get("code") in ("past_limit", "worker_died"):
                    raise SolveError(fault["detail"])
                else:
                    raise error_of(fault)


def _path(job: str) -> str:
    if not (isinstance(job, str) and _JOB_ID.fullmatch(job)):
        raise ValueError("a job's id is the 16 hexadecimal digits that `submit` returns")
    return f"v1/jobs/{job}"


def _last(results: Generator[Result, None, None]) -> Result:
    with closing(results):
        try:
            while (result := next(results)).status == "running":
                pass
        except KeyboardInterrupt as interrupt:
            return results.throw(interrupt)
    return result
