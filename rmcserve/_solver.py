"""`compile`: read, analyse and tune a problem once, and solve it for many values of its parameters."""

import time
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rmcserve._api import Source, compiled_for, problem_for
from rmcserve._backends import backend_for
from rmcserve._backends.threads import seed_of
from rmcserve._estimation.context import Tuning
from rmcserve._estimation.driver import Driver
from rmcserve._methods.parametric import ParametricEstimator
from rmcserve._problem.errors import ProblemError, listed, shorten, suggestion
from rmcserve._problem.keys import Problem, named_values
from rmcserve._result.result import Result


def compile(
    problem: Source = None,
    /,
    *,
    vary: Iterable[str] | None = None,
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
    parametric = ParametricEstimator.of(read, names, compiled_for)
    # Tapes that take a parameter of 0 as an input cannot see that it switches a noise off, so plain ones may do better.
    for candidate in (parametric, replace(parametric, traced=None))[: 1 + parametric.has_zeros]:
        backend = backend_for(read, seed_of(read), cluster)
        driver = Driver(*candidate.at({}), backend, time.perf_counter() - started)
        status = next(driver.results(snapshots=False)).status
        if status == "cancelled":
            raise KeyboardInterrupt
        if status != "unreliable":
            break
    return Solver(names, bool(frozen), seed_of(read), candidate, driver.context.tuning, cluster)


@dataclass(frozen=True, eq=False)
class Solver:
    """A problem that `compile` has prepared. No call changes it, so it can be pickled and shared by threads."""

    vary: tuple[str, ...]
    frozen: bool
    seed: int
    _parametric: ParametricEstimator = field(repr=False)
    _tuning: Tuning = field(repr=False)
    _cluster: Any = field(repr=False)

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
        problem, compiled = self._parametric.at(values)
        backend = backend_for(problem, self.seed, self._cluster)
        return Driver(problem, compiled, backend, time.perf_counter() - started, self._tuning, self.frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        """The tapes are made anew on the other side, and a client of a cluster travels as its address."""
        cluster = self._cluster.scheduler.address if hasattr(self._cluster, "submit") else self._cluster
        is_traced = self._parametric.traced is not None
        return _unpickled, (self.vary, self.frozen, self._parametric.problem, is_traced, self._tuning, cluster)


def _unpickled(
    vary: tuple[str, ...], frozen: bool, problem: Problem, is_traced: bool, tuning: Tuning, cluster: Any
) -> Solver:
    parametric = (
        ParametricEstimator.of(problem, vary, compiled_for) if is_traced else ParametricEstimator(problem, compiled_for)
    )
    return Solver(vary, frozen, seed_of(problem), parametric, tuning, cluster)


def _checked_names(vary: Iterable[str] | None, problem: Problem) -> tuple[str, ...]:
    if vary is None:
        return tuple(problem.parameters)
    names = [vary] if isinstance(vary, str) else list(vary) if isinstance(vary, Iterable) else [vary]
    if not all(isinstance(name, str) for name in names):
        raise ProblemError("expected a list of names of parameters", field="vary")
    for name in names:
        if name not in problem.parameters:
            hint = suggestion(name, problem.parameters) or "; give it a value in parameters"
            raise ProblemError(f"'{shorten(name)}' is not a parameter{hint}", field="vary")
    return tuple(dict.fromkeys(names))
