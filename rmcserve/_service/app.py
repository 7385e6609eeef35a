"""Puts the routes behind the guards, and turns every error into a fault."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.routing import Route

from rmcserve._core import __version__
from rmcserve._service import faults, page, schemas
from rmcserve._service.guards import CheckSite, CheckToken
from rmcserve._service.jobs import Jobs
from rmcserve._service.metrics import CountRequests
from rmcserve._service.routes import OTHER_FAULT, fault_response, router


def _methods_of(path: str) -> list[str]:
    """Starlette names only those of the first route that matches."""
    routes = [route for route in router.routes if isinstance(route, Route) and route.path_regex.match(path)]
    return sorted(method for route in routes for method in route.methods or ())


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, faults.FaultError):
        return fault_response(error.text)
    if isinstance(error, HTTPException):
        response = fault_response(faults.fault(error.status_code, error.detail))
        response.headers.update(error.headers or {})
        if error.status_code == 405 and (methods := _methods_of(request.scope["path"])):
            response.headers["Allow"] = ", ".join(methods)
        return response
    if isinstance(error, RequestValidationError):
        detail = "; ".join(f"{item['loc'][-1]}: {item['msg']}" for item in error.errors())
        return fault_response(faults.fault(422, detail))
    if isinstance(error, ClientDisconnect):
        return fault_response(faults.fault(400, "the body ended early"))
    return fault_response(faults.BUG)


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Add what FastAPI cannot see: the bodies that workers read, and the token."""
        document = super().openapi()
        document["components"]["schemas"] |= schemas.unseen()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}] if self.state.has_token else []
        for operations in document["paths"].values():
            for operation in operations.values():
                operation["responses"].setdefault("default", OTHER_FAULT)
        return document


def create_app(jobs: Jobs, token: str | None, is_local: bool) -> FastAPI:
    """Put the routes and the page behind their guards."""
    summary = "Type an equation, get its Monte Carlo answer with an error bar that can be trusted."
    # FastAPI's own reference loads from a CDN, so `page` has another.
    app = _App(title="rmcserve", summary=summary, version=__version__, docs_url=None, redoc_url=None)
    app.state.jobs, app.state.has_token = jobs, token is not None
    app.include_router(router)
    app.include_router(page.router)
    for kind in (faults.FaultError, HTTPException, RequestValidationError, ClientDisconnect, Exception):
        app.add_exception_handler(kind, _refuse)
    # The last to be added is the first to see a request. A browser's preflight carries no token.
    if token is not None:
        app.add_middleware(CheckToken, token=token)
    if jobs.settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=jobs.settings.cors_origins,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["Authorization", "Content-Type", "Idempotency-Key", "Last-Event-ID"],
            expose_headers=["Location", "Retry-After"],
        )
    app.add_middleware(CheckSite, settings=jobs.settings, is_local=is_local)
    app.add_middleware(CountRequests)
    return app
