"""Errors as problem details (RFC 9457): the body of an error response, and of an `error` event."""

import json
from http import HTTPStatus
from typing import Literal, TypeAlias

from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._service.settings import flag

MEDIA_TYPE = "application/problem+json"
Code: TypeAlias = Literal[
    "invalid_problem", "solve_failed", "past_limit", "cancelled", "worker_died", "storage", "stopping", "internal"
]


def fault(status: int, detail: str, code: Code | None = None, **extensions: object) -> str:
    """Write a fault as JSON."""
    members = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return json.dumps(members | ({"code": code} if code else {}) | extensions)


def fault_of(error: ProblemError | SolveError) -> str:
    """Write the fault of a refused problem or a failed solve, with the place of any mistake."""
    if isinstance(error, SolveError):
        return fault(422, str(error), "solve_failed")
    place = {key: getattr(error, key) for key in ("message", "field", "text", "position", "length")}
    return fault(422, str(error), "invalid_problem", **place)


class FaultError(Exception):
    """This ends a request or a job with the fault `text`."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.text = text


def refusal(status: int, detail: str, code: Code | None = None) -> FaultError:
    """Make the exception that answers a request with this fault."""
    return FaultError(fault(status, detail, code))


def past_limit(status: int, what: str, name: str, value: float) -> FaultError:
    """Make the fault of passing a limit, whose field of `Settings` is `name`."""
    detail = f"{what}; the service's limit is {value:,.15g} ({flag(name)})"
    return FaultError(fault(status, detail, "past_limit", limit=name))


def storage_failure(reason: object) -> FaultError:
    """Make the fault of a full or failing disk."""
    return refusal(507, f"the service cannot use its data directory ({reason})", "storage")


def held(failure: FaultError) -> str:
    """Write the fault of a job whose end met a `storage_failure`."""
    detail = json.loads(failure.text)["detail"]
    return fault(507, f"{detail}; the job has ended, and its result will appear once it can be stored", "storage")


def no_job() -> FaultError:
    """Make the fault of an unknown id."""
    return refusal(404, "there is no job with this id")


def stopping() -> FaultError:
    """Make the fault of a request that the service's stop cuts short."""
    return refusal(503, "the service is stopping; accepted jobs go on when it starts again", "stopping")


BUG = fault(500, "rmcserve has a bug; see the service's log", "internal")
