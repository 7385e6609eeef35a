"""From a request's body to a problem that keeps within the service's limits. This runs in a worker."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rmcserve import _core
from rmcserve._access import UPLOAD_ID
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._problem import limits
from rmcserve._problem.documents import read_document
from rmcserve._problem.errors import ProblemError, shorten, suggestion
from rmcserve._problem.keys import Data, Problem, read_problem
from rmcserve._service import faults, messages
from rmcserve._service.settings import Settings

_GOAL_KEYS = ("atol", "rtol", "samples")
_REFINEMENT_KEYS = (*_GOAL_KEYS, "max_seconds")
_LISTED_ESTIMATES, _LISTED_CHARACTERS = 20, 200


def uploads_folder(settings: Settings) -> Path:
    """Return the folder in which each upload is a file, named by its id."""
    return settings.data_dir / "uploads"


def apply_limits(settings: Settings) -> None:
    """Lower the limits on problems to the service's, for the whole process."""
    limits.TEXT_CHARACTERS = settings.max_text_characters
    limits.EXPANDED_TERMS = settings.max_terms
    limits.GRID_VALUES = settings.max_grid_values
    limits.DIMENSIONS = settings.max_dimensions
    limits.STATES = settings.max_states
    limits.DATA_BYTES = settings.max_unpacked_bytes


def document_text(request: messages.Read, settings: Settings) -> str:
    """Return the problem as JSON, which is how it is stored, whatever it was posted as."""
    document = read_document(request.body, "the request's body")
    if request.refinement is not None:
        document = _refined(document, request.refinement)
    # A misplaced value is best explained by the checks of its key.
    problem_of(document, settings)
    for key, value in document.items():
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError, RecursionError):
            raise ProblemError(
                "this holds a date, a number that is not finite, or too many levels", field=key
            ) from None
    return json.dumps(document)


def _refined(document: dict[str, Any], body: bytes) -> dict[str, Any]:
    """A new goal replaces all of the old one, since the looser of two tolerances decides."""
    changes = read_document(body, "the request's body") if body.strip() else {}
    for key in changes:
        if key not in _REFINEMENT_KEYS:
            hint = suggestion(key, _REFINEMENT_KEYS)
            raise ProblemError(f"a refinement can change only {', '.join(_REFINEMENT_KEYS)}{hint}", field=shorten(key))
    changes = {key: value for key, value in changes.items() if value is not None}
    replaced = _GOAL_KEYS if any(key in changes for key in _GOAL_KEYS) else ()
    return {key: value for key, value in document.items() if key not in replaced} | changes


def problem_of(document: dict[str, Any], settings: Settings) -> Problem:
    """Check a document, hold it to the service's time and cores, and turn its uploads' ids into paths."""
    problem = read_problem(document)
    if problem.max_seconds > settings.max_job_seconds and document.get("max_seconds") is not None:
        what = f"max_seconds is {problem.max_seconds:,.15g}"
        raise faults.past_limit(422, what, "max_job_seconds", settings.max_job_seconds)
    return replace(
        problem,
        data=Data({name: _resolved(name, value, settings) for name, value in problem.data.items()}),
        max_seconds=min(problem.max_seconds, settings.max_job_seconds),
        threads=min(problem.threads or limits.THREADS, _core.usable_cores()),
    )


def _resolved(name: str, value: Any, settings: Settings) -> Any:
    """Readers take any text for a path, so none gets past here."""
    if not isinstance(value, str):
        return value
    if not UPLOAD_ID.fullmatch(value):
        message = "the service reads no file paths or URLs; upload the file to /v1/data, and give its id here"
    elif not (path := uploads_folder(settings) / value).is_file():
        message = "there is no upload with this id; upload the file to /v1/data"
    else:
        return path
    raise ProblemError(message, field=f"data.{shorten(name)}")


@contextmanager
def without_paths(problem: Problem) -> Iterator[None]:
    """A reader starts its message with the file's path, which is not for the service's users."""
    try:
        yield
    except ProblemError as error:
        for path in problem.data.values():
            if isinstance(path, Path) and error.message.startswith(prefix := f"{shorten(str(path), 200)}: "):
                raise ProblemError(error.message.removeprefix(prefix), field=error.field) from None
        raise


def reading_of(text: str, problem: Problem, compiled: CompiledEstimator, seed: int) -> messages.Reading:
    """Collect what the service stores of a problem, and what it answers to a check."""
    estimate = [shorten(asked, _LISTED_CHARACTERS) for asked in problem.estimate[:_LISTED_ESTIMATES]]
    uploads = sorted({value.name for value in problem.data.values() if isinstance(value, Path)})
    warnings = [asdict(warning) for warning in compiled.warnings]
    description = {
        "method": compiled.method,
        "unbiased": compiled.unbiased,
        "reading": compiled.reading,
        "warnings": warnings,
    }
    return messages.Reading(text, problem.kind, json.dumps(estimate), seed, uploads, json.dumps(description))
