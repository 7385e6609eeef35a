"""`solve` and `stream`: the Python door to the driver."""

import os
import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from rmcserve._backends import backend_for
from rmcserve._backends.adapters import adapter_warnings
from rmcserve._backends.threads import seed_of
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.driver import Driver
from rmcserve._methods.compiler import compile_estimator
from rmcserve._problem.documents import anchored, read_file
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import Problem, read_problem
from rmcserve._result.result import Result

Source: TypeAlias = Mapping[str, Any] | str | os.PathLike[str] | None


def solve(problem: Source = None, /, *, cluster: Any = None, **keys: Any) -> Result:
    """Solve a problem, given as a mapping or as the path of a TOML or JSON file.

    Keywords override its keys, or stand alone. Ctrl-C returns the estimate so far, with status `cancelled`.
    Raises `ProblemError` if the problem cannot be accepted, and `SolveError` if sampling fails.
    `cluster` is the address of a Dask scheduler, or a `dask.distributed.Client`, whose workers then do the work.

    >>> solve(kind="ode", equations="y' = cos(t)*y", conditions="y(0) = 1", estimate="y(10)").status
    'converged'
    """
    return next(driver_for(problem, keys, cluster).results(snapshots=False))


def stream(problem: Source = None, /, *, cluster: Any = None, **keys: Any) -> Generator[Result, None, None]:
    """Like `solve`, but yield snapshots with status `running` first. The last item is the result.

    The problem is checked at once. Sampling starts with the first item, and stops when the iterator is closed.
    """
    return driver_for(problem, keys, cluster).results(snapshots=True)


def document_of(source: Source, keys: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(source, str | os.PathLike):
        source = anchored(read_file(source), source)
    if not isinstance(source, Mapping | None):
        raise ProblemError(f"a problem is a mapping or the path of a file, not a {type(source).__name__}")
    return {**(source or {}), **keys}


def compiled_for(problem: Problem) -> CompiledEstimator:
    """Compile the problem, and check that this machine has its device."""
    compiled = compile_estimator(problem)
    return (
        replace(compiled, warnings=[*compiled.warnings, *adapter_warnings()]) if problem.device == "gpu" else compiled
    )


def problem_for(source: Source, keys: Mapping[str, Any], cluster: Any = None) -> Problem:
    """Read a problem as a caller gives it."""
    problem = read_problem(document_of(source, keys))
    if cluster is not None and problem.device == "gpu":
        raise ProblemError("a cluster samples on its CPUs; leave out one of the two", field="device")
    return problem


def driver_for(source: Source, keys: Mapping[str, Any], cluster: Any = None) -> Driver:
    """Compile a problem for one run."""
    started = time.perf_counter()
    problem = problem_for(source, keys, cluster)
    compiled = compiled_for(problem)
    spent = time.perf_counter() - started
    return Driver(problem, compiled, backend_for(problem, seed_of(problem), cluster), spent)
