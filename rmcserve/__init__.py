"""Type an equation, get its Monte Carlo answer with an error bar that can be trusted."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rmcserve._api import solve, stream
from rmcserve._core import __version__
from rmcserve._problem.errors import ProblemError, ServiceError, SolveError
from rmcserve._result.result import Estimate, Result, ResultWarning
from rmcserve._sample_paths import SamplePaths, sample_paths
from rmcserve._solver import Solver, compile

if TYPE_CHECKING:
    from rmcserve._client import Client

__all__ = [
    "Client",
    "Estimate",
    "ProblemError",
    "Result",
    "ResultWarning",
    "SamplePaths",
    "ServiceError",
    "SolveError",
    "Solver",
    "__version__",
    "compile",
    "sample_paths",
    "solve",
    "stream",
]

for _public in (Estimate, ProblemError, Result, ResultWarning, SamplePaths, ServiceError, SolveError, Solver):
    _public.__module__ = __name__


def __getattr__(name: str) -> Any:
    """`gaussian` brings SciPy and `Client` brings httpx, so each is imported at its first use."""
    if name == "Client":
        client = import_module(f"{__name__}._client").Client
        client.__module__ = __name__
        return client
    if name != "gaussian":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
