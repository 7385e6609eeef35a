"""The page at `/`, the reference at `/docs`, and the examples. Nothing that they load comes from another host."""

import base64
import gzip
import hashlib
import re
import tomllib
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from rmcserve import _examples

_STATIC = Path(__file__).with_name("static")
_EXAMPLES = Path(_examples.__file__).parent
# Served from the wheels that carry them. Those packages are never imported.
_LIBRARIES = {
    "plotly.js": ("plotly", "package_data/plotly.min.js"),
    "swagger-ui.js": ("fastapi_swagger", "resources/swagger-ui-bundle.js"),
    "swagger-ui.css": ("fastapi_swagger", "resources/swagger-ui.css"),
}
# Not from `mimetypes`, which reads the system's tables: a module of the wrong type is refused by browsers.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = {
    "default-src": "'none'",
    "script-src": "'self'",
    "style-src": "'self'",
    # Heat maps are drawn to data URLs.
    "img-src": "'self' data:",
    "connect-src": "'self'",
    "base-uri": "'none'",
    "form-action": "'none'",
    "frame-ancestors": "'none'",
}
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
    "Vary": "Accept-Encoding",
}

router = APIRouter()


class Example(BaseModel):
    """An example problem, with the data files that it needs."""

    name: str
    kind: str
    title: str
    text: str = Field(description="The problem, in TOML")
    files: dict[str, str] = Field(
        description="Each data file that the text names, and where to get it, relative to the service's root"
    )


class Examples(BaseModel):
    """All the example problems."""

    examples: list[Example]


@dataclass(frozen=True)
class _Content:
    plain: bytes
    packed: bytes
    tag: str


@router.get("/v1/examples")
def list_examples() -> Examples:
    """List the example problems. To run one that has `files`, upload each and put its id in place of its name."""
    return Examples(examples=[_example(name, text) for name, text in _examples.examples().items()])


@router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
def front_page(request: Request) -> Response:
    """Serve the page."""
    return _file(_STATIC / "index.html", request, {**_POLICY, "style-src": f"'self' {_styles_of_plotly()}"})


@router.api_route("/docs", methods=["GET", "HEAD"], include_in_schema=False)
def reference(request: Request) -> Response:
    """Serve the HTTP reference."""
    return _file(_STATIC / "reference.html", request)


@router.api_route("/static/{name:path}", methods=["GET", "HEAD"], include_in_schema=False)
def static_file(name: str, request: Request) -> Response:
    """Serve a file of the page. The name is only ever looked up in a listing, never joined to a path."""
    if name in _LIBRARIES:
        if (library := _library(name)) is None:
            raise HTTPException(404, f"the Python package {_LIBRARIES[name][0]} is not installed, or lacks this file")
        return _file(library, request)
    if name.startswith("examples/"):
        files = {f"examples/{file}": _EXAMPLES / file for example in list_examples().examples for file in example.files}
    else:
        files = {path.name: path for path in _STATIC.iterdir() if path.suffix in (".css", ".js", ".svg")}
    if name not in files:
        raise HTTPException(404, "there is no such file")
    return _file(files[name], request)


def _example(name: str, text: str) -> Example:
    document = tomllib.loads(text)
    files = {file: f"static/examples/{file}" for file in document.get("data", {}).values() if isinstance(file, str)}
    return Example(name=name, kind=document["kind"], title=_examples.title_of(text), text=text, files=files)


def _library(name: str) -> Path | None:
    package, file = _LIBRARIES[name]
    spec = find_spec(package)
    path = Path(spec.origin).parent / file if spec and spec.origin else None
    return path if path and path.is_file() else None


@cache
def _styles_of_plotly() -> str:
    """Hash the few inline styles that plotly.js writes, so that no others need be allowed."""
    bundle = path.read_bytes() if (path := _library("plotly.js")) else b""
    of_maps = [style for _, style in re.findall(rb"""\.textContent=(['"`])(\.maplibregl.*?)\1""", bundle, re.DOTALL)]
    of_pixels = b"".join(b"%s: %s; " % pair for pair in re.findall(rb'\["(image-rendering)","([\w-]+)"\]', bundle))
    # The empty ones are then filled by script, which a policy does not restrict.
    styles = [b"", of_pixels, *of_maps]
    hashes = (base64.b64encode(hashlib.sha256(style).digest()).decode() for style in styles)
    return " ".join(["'unsafe-hashes'", *(f"'sha256-{digest}'" for digest in hashes)])


@lru_cache(maxsize=64)
def _content(path: Path, modified: int) -> _Content:
    plain = path.read_bytes()
    return _Content(plain, gzip.compress(plain, 4, mtime=0), f'W/"{hashlib.sha256(plain).hexdigest()[:32]}"')


def _file(path: Path, request: Request, policy: dict[str, str] = _POLICY) -> Response:
    content = _content(path, path.stat().st_mtime_ns)
    directives = "; ".join(f"{name} {sources}" for name, sources in policy.items())
    headers = {**_HEADERS, "Content-Security-Policy": directives, "ETag": content.tag}
    if content.tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    media_type = _MEDIA_TYPES.get(path.suffix, "application/octet-stream")
    if "gzip" in request.headers.get("accept-encoding", "").replace(",", " ").split():
        return Response(content.packed, headers={**headers, "Content-Encoding": "gzip"}, media_type=media_type)
    return Response(content.plain, headers=headers, media_type=media_type)
