"""The routes."""

import json
import sqlite3
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Depends, FastAPI, Header, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from fastapi.sse import EventSourceResponse, ServerSentEvent
from starlette.exceptions import HTTPException

from rmcserve import ProblemError, __version__, _limits
from rmcserve._service import faults, schemas
from rmcserve._service.jobs import Jobs
from rmcserve._service.store import Job, Store

router = APIRouter()


def _faults(**meanings: str) -> dict[int | str, dict[str, Any]]:
    content = {faults.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Fault"}}}
    return {code.lstrip("_"): {"description": meaning, "content": content} for code, meaning in meanings.items()}


_PROBLEM_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"$ref": "#/components/schemas/Problem"},
                "example": schemas.EXAMPLE,
            },
            "application/toml": {"schema": {"type": "string"}},
        },
    }
}
_REFUSALS = _faults(_413="The body is too large", _422="The problem is invalid", default="Any other error")
_NO_JOB = _faults(_404="There is no such job", default="Any other error")


async def _jobs(request: Request) -> Jobs:
    jobs: Jobs = request.app.state.jobs
    return jobs


TheJobs = Annotated[Jobs, Depends(_jobs)]


async def _job(id: str, jobs: TheJobs) -> Job:
    if (job := await jobs.get(id)) is None:
        raise HTTPException(404, "there is no job with this id")
    return job


async def _submitted(request: Request, jobs: TheJobs) -> Job:
    # Any content type is read, so a page on another site could post a form here.
    if (origin := request.headers.get("origin")) and urlsplit(origin).netloc != request.headers.get("host"):
        raise HTTPException(403, "requests from web pages of another origin are refused")
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > _limits.DOCUMENT_BYTES:
            raise HTTPException(413, f"the body is larger than the limit of {_limits.DOCUMENT_BYTES:,} bytes")
    return await jobs.submit(bytes(body))


TheJob = Annotated[Job, Depends(_job)]
NewJob = Annotated[Job, Depends(_submitted)]


def _json(text: str, status: int = 200, job: Job | None = None) -> Response:
    media_type = faults.MEDIA_TYPE if status >= 400 else "application/json"
    return Response(text + "\n", status, {"Location": f"/v1/jobs/{job.id}"} if job else None, media_type)


@router.post("/v1/jobs", status_code=202, response_model=schemas.Job, responses=_REFUSALS, openapi_extra=_PROBLEM_BODY)
async def submit_job(job: NewJob) -> Response:
    """Queue a problem. It is checked, and on disk, before the answer."""
    return _json(job.as_json(), 202, job)


@router.get("/v1/jobs/{id}", response_model=schemas.Job, responses=_NO_JOB)
async def read_job(job: TheJob) -> Response:
    """The job, with its latest snapshot or its result."""
    return _json(job.as_json())


@router.get("/v1/jobs/{id}/events", response_class=EventSourceResponse, responses=_NO_JOB)
async def stream_events(
    job: TheJob, jobs: TheJobs, last_event_id: Annotated[int, Header(ge=0, le=2**62)] = 0
) -> AsyncIterable[ServerSentEvent]:
    """Numbered events: `estimate` (a Result with status `running`), then one `result` or `error` (a Fault)."""
    async for event in jobs.events(job.id, last_event_id):
        yield ServerSentEvent(raw_data=event.data, event=event.name, id=str(event.number))


@router.post("/v1/jobs/{id}/cancel", response_model=schemas.Job, responses=_NO_JOB)
async def cancel_job(job: TheJob, jobs: TheJobs) -> Response:
    """Stop the job, and keep its estimate so far. A job that has already ended stays as it is."""
    await jobs.cancel(job.id)
    return _json((await _job(job.id, jobs)).as_json())


@router.post("/v1/solve", response_model=schemas.Result, responses=_REFUSALS, openapi_extra=_PROBLEM_BODY)
async def solve(job: NewJob, jobs: TheJobs) -> Response:
    """Queue a problem and wait for its result. `Location` names the job, which goes on if the caller leaves."""
    if (event := await jobs.outcome(job.id)) is None:
        return _json(faults.fault(503, "the service is stopping; the job will run when it starts again"), 503, job)
    return _json(event.data, 200 if event.name == "result" else json.loads(event.data)["status"], job)


@router.get("/healthz", responses=_faults(_503="Jobs are not being run"))
async def health(jobs: TheJobs) -> schemas.Health:
    if not jobs.runner.is_healthy():
        raise HTTPException(503, "a job runner has stopped; see the service's log")
    return schemas.Health(status="ok", version=__version__)


@router.get("/", include_in_schema=False)
async def front_page() -> Response:
    return RedirectResponse("/docs")


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, ProblemError):
        return _json(faults.fault_of(error), 422)
    if isinstance(error, HTTPException):
        response = _json(faults.fault(error.status_code, error.detail), error.status_code)
        response.headers.update(error.headers or {})
        return response
    if isinstance(error, RequestValidationError):
        return _json(faults.fault(422, "; ".join(f"{item['loc'][-1]}: {item['msg']}" for item in error.errors())), 422)
    if isinstance(error, sqlite3.Error):
        return _json(faults.fault(503, f"the job database cannot be used: {error}"), 503)
    return _json(faults.fault(500, "rmcserve has a bug; see the service's log", code="internal"), 500)


def create_app(store: Store, workers: int) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.jobs = Jobs(store, workers)
        try:
            yield
        finally:
            app.state.jobs.runner.stop()

    summary = "Type an equation, get its Monte Carlo answer with an error bar that can be trusted."
    app = FastAPI(title="rmcserve", summary=summary, version=__version__, lifespan=lifespan, redoc_url=None)
    app.include_router(router)
    for kind in (ProblemError, HTTPException, RequestValidationError, sqlite3.Error, Exception):
        app.add_exception_handler(kind, _refuse)
    return app
