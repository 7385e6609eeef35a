"""The routes. Bodies are passed to a worker unparsed, and stored JSON is passed back unparsed."""

import json
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.types import Receive, Scope, Send

from rmcserve._core import __version__
from rmcserve._problem.keys import Kind
from rmcserve._service import faults, messages, metrics, schemas
from rmcserve._service.jobs import Jobs
from rmcserve._service.store import Job, State

router = APIRouter()

_RETRY_SECONDS = 2
_MEANINGS = {
    404: "There is none with this id",
    409: "It is not in a state that allows this",
    413: "The body is past a limit",
    415: "The body is a form",
    422: "The request is invalid, or past a limit",
    429: "The service is full; try again after `Retry-After` seconds",
    503: "The service is stopping",
    507: "The service's disk is full or failing",
}
# nginx buffers a response unless it is told not to.
_STREAM_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}

IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="The same request with the same key gets the same job"),
]


def _described(meaning: str) -> dict[str, Any]:
    return {"description": meaning, "content": {faults.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Fault"}}}}


def _faults(*statuses: int) -> dict[int | str, dict[str, Any]]:
    # With a default, FastAPI does not describe a 422 of its own form.
    return {**{status: _described(_MEANINGS[status]) for status in statuses}, "default": OTHER_FAULT}


OTHER_FAULT = _described("Any other error, such as 401 without the token")


def _body(schema: str, example: dict[str, Any], required: bool = True) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}, "example": example}}
    return {"requestBody": {"required": required, "description": "JSON or TOML", "content": content}}


_PROBLEM = _body("Problem", schemas.EXAMPLE)
_REFINEMENT = _body("Refinement", {"rtol": 1e-6}, required=False)
_FILE = {"required": True, "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


def _jobs(request: Request) -> Jobs:
    jobs: Jobs = request.app.state.jobs
    return jobs


def json_response(text: str, status: int = 200, location: str | None = None) -> Response:
    """Answer with a text that is JSON already."""
    headers = {"X-Content-Type-Options": "nosniff"}
    if location:
        headers["Location"] = location
    if status in (429, 503, 507):
        headers["Retry-After"] = str(_RETRY_SECONDS)
    return Response(text + "\n", status, headers, faults.MEDIA_TYPE if status >= 400 else "application/json")


def fault_response(fault: str, location: str | None = None) -> Response:
    """Answer with a fault, under its own status."""
    return json_response(fault, json.loads(fault)["status"], location)


async def _chunks(request: Request, limit_name: str) -> AsyncIterator[bytes]:
    limit, size = getattr(_jobs(request).settings, limit_name), 0
    too_large = faults.past_limit(413, "the body has too many bytes", limit_name, limit)
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise faults.refusal(415, "send the file itself as the body and not a form, as curl --data-binary @FILE does")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    async for chunk in request.stream():
        if (size := size + len(chunk)) > limit:
            raise too_large
        yield chunk


async def _content(request: Request) -> bytes:
    return b"".join([chunk async for chunk in _chunks(request, "max_body_bytes")])


def _accepted(job: Job) -> Response:
    return json_response(job.as_json(), 202, f"/v1/jobs/{job.id}")


@router.post(
    "/v1/jobs",
    status_code=202,
    response_model=schemas.Job,
    responses=_faults(413, 422, 429, 507),
    openapi_extra=_PROBLEM,
)
async def submit_job(request: Request, idempotency_key: IdempotencyKey = None) -> Response:
    """Queue a problem. It is checked, and on disk, before the answer."""
    return _accepted(await _jobs(request).submit(await _content(request), idempotency_key))


@router.get("/v1/jobs", response_model=schemas.JobPage, responses=_faults(422))
async def list_jobs(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{0,18}$", description="The last page's `next`")] = None,
    state: State | None = None,
    kind: Kind | None = None,
) -> Response:
    """List a page of jobs, the newest first."""
    return json_response(await _jobs(request).page(limit, int(cursor) if cursor else None, state, kind))


@router.get("/v1/jobs/{id}", response_model=schemas.Job, responses=_faults(404))
async def read_job(request: Request, id: str) -> Response:
    """Get the job, with its latest snapshot or its result."""
    return json_response((await _jobs(request).get(id)).as_json())


@router.delete("/v1/jobs/{id}", status_code=204, responses=_faults(404, 507))
async def delete_job(request: Request, id: str) -> Response:
    """Cancel the job if it is unfinished, and forget it."""
    await _jobs(request).delete(id)
    return Response(status_code=204)


@router.get(
    "/v1/jobs/{id}/events",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/event-stream": {}}},
        204: {"description": "`Last-Event-ID` is that of the job's last event"},
        **_faults(404, 422, 429),
    },
)
async def stream_events(
    request: Request, id: str, last_event_id: Annotated[int, Header(ge=0, le=2**53)] = 0
) -> Response:
    """Stream numbered events: `estimate` (a Result with status `running`), then one `result` or `error` (a Fault)."""
    jobs = _jobs(request)
    jobs.check_room_to_listen()
    feed = await jobs.feed(id)
    if feed.ending and feed.ending.number == last_event_id:
        # This is what stops a browser's EventSource from reconnecting.
        return Response(status_code=204)
    return _Events(feed.as_stream(last_event_id, jobs.settings.keep_alive_seconds), jobs)


class _Events(StreamingResponse):
    def __init__(self, events: AsyncIterator[str], jobs: Jobs) -> None:
        super().__init__(events, headers=_STREAM_HEADERS, media_type="text/event-stream")
        self._jobs = jobs

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._jobs.listening():
            await super().__call__(scope, receive, send)


@router.post("/v1/jobs/{id}/cancel", response_model=schemas.Job, responses=_faults(404, 507))
async def cancel_job(request: Request, id: str) -> Response:
    """Stop the job, and keep its estimate so far. A job that has already ended stays as it is."""
    await _jobs(request).cancel(id)
    return json_response((await _jobs(request).get(id)).as_json())


@router.post(
    "/v1/jobs/{id}/refine",
    status_code=202,
    response_model=schemas.Job,
    responses=_faults(404, 409, 413, 422, 429, 507),
    openapi_extra=_REFINEMENT,
)
async def refine_job(request: Request, id: str, idempotency_key: IdempotencyKey = None) -> Response:
    """Queue a new job with this one's problem and seed and a new goal. It starts from this one's samples."""
    return _accepted(await _jobs(request).submit(await _content(request), idempotency_key, refines=id))


@router.post(
    "/v1/solve", response_model=schemas.Result, responses=_faults(409, 413, 422, 429, 503, 507), openapi_extra=_PROBLEM
)
async def solve(request: Request, idempotency_key: IdempotencyKey = None) -> Response:
    """Queue a problem and wait for its result. `Location` names the job, which goes on if the caller leaves."""
    jobs = _jobs(request)
    jobs.check_room_to_listen()
    with jobs.listening():
        job = await jobs.submit(await _content(request), idempotency_key)
        location = f"/v1/jobs/{job.id}"
        try:
            ending = await jobs.outcome(job.id)
        except faults.FaultError as error:
            return fault_response(error.text, location)
    return (
        json_response(ending.data, 200, location) if ending.name == "result" else fault_response(ending.data, location)
    )


@router.post("/v1/check", response_model=schemas.Check, responses=_faults(413, 422, 429), openapi_extra=_PROBLEM)
async def check_problem(request: Request) -> Response:
    """Show how a problem is read, and the method that it would get. Nothing is sampled or stored."""
    reading = await _jobs(request).read(messages.Read(await _content(request)))
    return json_response(f'{{"problem":{reading.problem},{reading.description.removeprefix("{")}')


@router.post(
    "/v1/data",
    status_code=201,
    response_model=schemas.Upload,
    responses=_faults(413, 415, 422, 507),
    openapi_extra={"requestBody": _FILE},
)
async def upload_data(
    request: Request, name: Annotated[str, Query(max_length=255, description="Only a label")] = ""
) -> Response:
    """Keep a matrix, a vector or a mesh. A problem names it by its id, as in `data = {part = "ID"}`."""
    upload = await _jobs(request).uploads.add(name, _chunks(request, "max_upload_bytes"))
    return json_response(json.dumps(upload._asdict()), 201, f"/v1/data/{upload.id}")


@router.get("/v1/data/{id}", response_model=schemas.Upload, responses=_faults(404))
async def read_upload(request: Request, id: str) -> Response:
    """Get what is known of an upload. Its content is not served."""
    return json_response(json.dumps((await _jobs(request).uploads.get(id))._asdict()))


@router.delete("/v1/data/{id}", status_code=204, responses=_faults(404, 409, 507))
async def delete_upload(request: Request, id: str) -> Response:
    """Forget an upload, unless an unfinished job uses it."""
    await _jobs(request).uploads.delete(id)
    return Response(status_code=204)


@router.get("/healthz", responses=_faults(507), openapi_extra={"security": []})
async def health(request: Request) -> schemas.Health:
    """Answer 200, unless results are waiting for room on the disk."""
    if obstacle := _jobs(request).obstacle():
        raise faults.FaultError(obstacle)
    return schemas.Health(status="ok", version=__version__)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}, **_faults()})
async def read_metrics() -> Response:
    """Get the metrics, in Prometheus's text format."""
    return Response(generate_latest(metrics.REGISTRY), media_type=CONTENT_TYPE_PLAIN_0_0_4)
