"""Errors as problem details (RFC 9457): the body of an error response, and of an `error` event."""

import json
from http import HTTPStatus

from rmcserve._errors import ProblemError, SolveError

MEDIA_TYPE = "application/problem+json"


def fault(status: int, detail: str, **extensions: object) -> str:
    return json.dumps(
        {
            "type": "about:blank",
            "title": HTTPStatus(status).phrase,
            "status": status,
            "detail": detail,
            **extensions,
        }
    )


def fault_of(error: ProblemError | SolveError) -> str:
    if isinstance(error, SolveError):
        return fault(422, str(error), code="solve_failed")
    place = {key: getattr(error, key) for key in ("message", "field", "text", "position", "length")}
    return fault(422, str(error), code="invalid_problem", **place)
