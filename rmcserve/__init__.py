"""Type an equation, get its Monte Carlo answer with an error bar that can be trusted."""

from importlib import import_module
from types import ModuleType

from rmcserve._api import solve, stream
from rmcserve._core import __version__
from rmcserve._errors import ProblemError, SolveError
from rmcserve._result import Estimate, Result, ResultWarning
from rmcserve._sample_paths import SamplePaths, sample_paths

__all__ = [
    "Estimate",
    "ProblemError",
    "Result",
    "ResultWarning",
    "SamplePaths",
    "SolveError",
    "__version__",
    "sample_paths",
    "solve",
    "stream",
]

for _public in (Estimate, ProblemError, Result, ResultWarning, SamplePaths, SolveError):
    _public.__module__ = __name__


def __getattr__(name: str) -> ModuleType:
    """`rmcserve.gaussian` brings SciPy, so it is imported at its first use."""
    if name != "gaussian":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
