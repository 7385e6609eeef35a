"""Prometheus metrics. No label holds users' text."""

import logging
import time

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rmcserve._service.logs import log

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)
JOBS_ACCEPTED = Counter("rmcserve_jobs_accepted", "Jobs accepted", ["kind"], registry=REGISTRY)
JOBS_ENDED = Counter("rmcserve_jobs_ended", "Jobs ended", ["state"], registry=REGISTRY)
JOBS = Gauge("rmcserve_jobs", "Unfinished jobs", ["state"], registry=REGISTRY)
CHECKPOINTS = Counter("rmcserve_checkpoints", "Checkpoints written", registry=REGISTRY)
WORKERS = Gauge("rmcserve_workers", "Worker processes: running, paused or idle", registry=REGISTRY)
WORKER_DEATHS = Counter("rmcserve_worker_deaths", "Workers that died during a job", registry=REGISTRY)
STREAMS = Gauge("rmcserve_streams", "Open event streams and waiting calls of /v1/solve", registry=REGISTRY)
STORAGE_FAILURES = Counter("rmcserve_storage_failures", "Failed reads and writes of the database", registry=REGISTRY)
_REQUESTS = Counter("rmcserve_requests", "Requests answered", ["method", "route", "status"], registry=REGISTRY)
_DELAYS = Histogram("rmcserve_response_seconds", "Until a response starts", ["method", "route"], registry=REGISTRY)
_METHODS = ("GET", "HEAD", "POST", "DELETE", "OPTIONS")


class CountRequests:
    """This middleware names a request by its route's pattern, so a token put in a URL by mistake is never logged."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()

        async def counting(message: Message) -> None:
            if message["type"] == "http.response.start":
                method = scope["method"] if scope["method"] in _METHODS else "other"
                route, seconds = getattr(scope.get("route"), "path", "none"), time.perf_counter() - started
                _REQUESTS.labels(method, route, message["status"]).inc()
                _DELAYS.labels(method, route).observe(seconds)
                log("request", logging.DEBUG, method=method, route=route, status=message["status"], seconds=seconds)
            await send(message)

        await self._app(scope, receive, counting)
