"""Type an equation, get its Monte Carlo answer with an error bar that can be trusted."""

from rmcserve._api import solve, stream
from rmcserve._core import __version__
from rmcserve._errors import ProblemError, SolveError
from rmcserve._result import Estimate, Result, ResultWarning

__all__ = [
    "Estimate",
    "ProblemError",
    "Result",
    "ResultWarning",
    "SolveError",
    "__version__",
    "solve",
    "stream",
]

for _public in (Estimate, ProblemError, Result, ResultWarning, SolveError):
    _public.__module__ = __name__
