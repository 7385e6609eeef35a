"""`compile`: read, analyse and tune a problem once, and solve it for many values of its parameters."""

import time
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rmcserve._api import Source, compiled_for, problem_for
from rmcserve._backends import backend_for
from rmcserve._backends.threads import seed_of
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Tuning
from rmcserve._estimation.driver import Driver
from rmcserve._problem.errors import ProblemError, listed, shorten, suggestion
from rmcserve._problem.keys import Problem, named_values
from rmcserve._result.result import Result


def compile(
    problem: Source = None,
    /,
    *,
    vary: Sequence[str] | None = None,
    frozen: bool = False,
    cluster: Any = None,
    **keys: Any,
) -> "Solver":
    """Prepare a problem for many solves, at other values of the parameters named in `vary`, or of any by default.

    It takes what `solve` takes, and solves the problem once to tune it. Every call of the solver uses the same random
    numbers. If it is `frozen`, the steps, the levels and the counts of samples stay the same too, so the answer is as
    smooth in the parameters as the payoff is, and an optimiser can use it.

    >>> solver = compile(kind="expectation", parameters={"Z": "normal(0, 1)", "a": 1}, estimate="E[a*Z^2]", vary=["a"])
    >>> round(solver.solve(parameters={"a": 3})[0].mean, 1)
    3.0
    """
    started = time.perf_counter()
    read = problem_for(problem, keys, cluster)
    read, names = replace(read, seed=seed_of(read)), _checked_names(vary, read)
    compiled = compiled_for(read)
    driver = Driver(read, compiled, backend_for(read, seed_of(read), cluster), time.perf_counter() - started)
    if next(driver.results(snapshots=False)).status == "cancelled":
        raise KeyboardInterrupt
    return Solver(names, bool(frozen), seed_of(read), read, driver.context.tuning, cluster, compiled)


@dataclass(frozen=True, eq=False)
class Solver:
    """A problem that `compile` has prepared. No call changes it, so it can be pickled and shared by threads."""

    vary: tuple[str, ...]
    frozen: bool
    seed: int
    _problem: Problem = field(repr=False)
    _tuning: Tuning = field(repr=False)
    _cluster: Any = field(repr=False)
    _compiled: CompiledEstimator = field(repr=False)

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Result:
        """Solve at these values. A parameter that is left out has the value that it was compiled with."""
        return next(self._driver(parameters).results(snapshots=False))

    def stream(self, parameters: Mapping[str, Any] | None = None) -> Generator[Result, None, None]:
        """Like `solve`, but yield snapshots with status `running` first."""
        return self._driver(parameters).results(snapshots=True)

    def _driver(self, parameters: Mapping[str, Any] | None) -> Driver:
        started = time.perf_counter()
        values = named_values({} if parameters is None else parameters, "parameters")
        for name in values.keys() - self.vary:
            hint = suggestion(name, self.vary) or f"; vary names {listed(self.vary) or 'nothing'}"
            raise ProblemError(f"this solver was not compiled to vary this{hint}", field=f"parameters.{shorten(name)}")
        problem = replace(self._problem, parameters={**self._problem.parameters, **values})
        compiled = self._compiled if problem.parameters == self._problem.parameters else compiled_for(problem)
        backend = backend_for(problem, self.seed, self._cluster)
        return Driver(problem, compiled, backend, time.perf_counter() - started, self._tuning, self.frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        """The tapes are made anew on the other side, and a client of a cluster travels as its address."""
        cluster = self._cluster.scheduler.address if hasattr(self._cluster, "submit") else self._cluster
        return _unpickled, (self.vary, self.frozen, self._problem, self._tuning, cluster)


def _unpickled(vary: tuple[str, ...], frozen: bool, problem: Problem, tuning: Tuning, cluster: Any) -> Solver:
    return Solver(vary, frozen, seed_of(problem), problem, tuning, cluster, compiled_for(problem))


def _checked_names(vary: Sequence[str] | None, problem: Problem) -> tuple[str, ...]:
    if vary is None:
        return tuple(problem.parameters)
    names = [vary] if isinstance(vary, str) else list(vary)
    for name in names:
        if name not in problem.parameters:
            hint = suggestion(str(name), problem.parameters) or "; give it a value in parameters"
            raise ProblemError(f"'{shorten(str(name))}' is not a parameter{hint}", field="vary")
    return tuple(dict.fromkeys(names))
