"""Serves a strategy's rounds, watches the clock for it, and makes the snapshots and the result."""

import copy
import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmcserve._core import __version__
from rmcserve._estimation import stopping
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context, Tuning
from rmcserve._estimation.intervals import Cause, ErrorBudget, within
from rmcserve._estimation.protocol import Backend, Round, Termination
from rmcserve._graph.evaluation import Array
from rmcserve._problem.keys import Problem
from rmcserve._result.result import Estimate, Result, ResultWarning, Status

_POLL_SECONDS = 0.02
_SNAPSHOT_SECONDS = 0.1


class Driver:
    """One run of a compiled estimator on a back end."""

    def __init__(
        self,
        problem: Problem,
        compiled: CompiledEstimator,
        backend: Backend,
        spent: float = 0.0,
        tuning: Tuning | None = None,
        is_frozen: bool = False,
    ) -> None:
        """`spent` is the time that compiling took. The run borrows the `tuning` of another, if it is given."""
        self.problem, self.compiled = problem, compiled
        self.context = Context(problem, compiled.method, compiled.unbiased, tuning, is_frozen)
        self._backend, self._spent = backend, spent
        self._machine = backend.details()
        self._history: list[dict[str, Any]] = []
        self._steps: dict[int, int] = {}
        self._noted: ErrorBudget | None = None
        self._tabled: tuple[ErrorBudget, Array] | None = None
        self._ends = list(accumulate(estimand.size for estimand in compiled.estimands))

    def results(
        self, snapshots: bool, cancelled: Callable[[], bool] = bool, clock: Callable[[], float] | None = None
    ) -> Generator[Result, None, None]:
        """Yield snapshots if they are wanted, then the result. Ctrl-C cancels. `clock` tells how much time is spent."""
        started = time.perf_counter() - self._spent
        self._seconds = clock or (lambda: time.perf_counter() - started)
        self._cancelled, self._last_look = cancelled, self._seconds()
        with closing(self._backend):
            try:
                termination = yield from self._serve(snapshots)
            except KeyboardInterrupt:
                termination = Termination("cancelled")
        self._note_convergence()
        yield self._result(termination)

    def _must_stop(self) -> bool:
        return self._cancelled() or self._seconds() > self.problem.max_seconds

    def _serve(self, snapshots: bool) -> Generator[Result, None, Termination]:
        strategy = self.compiled.run(self.context)
        while True:
            try:
                # Planning meets infinities on purpose, and says so in its own words.
                with np.errstate(all="ignore"):
                    work = next(strategy)
            except StopIteration as finish:
                termination: Termination = finish.value
                return termination
            if self._note_convergence() and snapshots:
                yield self._result(Termination("running"))
            is_done = (yield from self._work(work, snapshots)) if work else not self._must_stop()
            if not is_done:
                return Termination("cancelled") if self._cancelled() else self._out_of_time()

    def _work(self, work: Round, snapshots: bool) -> Generator[Result, None, bool]:
        """Have a round done, and return whether it was finished in time."""
        backend = self._backend
        backend.start_round(work)
        while not self._must_stop():
            if backend.wait(min(_POLL_SECONDS, self.problem.max_seconds - self._seconds())):
                work.summaries.extend(self._summaries(work))
                work.results.extend(backend.results())
                return True
            is_due = self._seconds() - self._last_look >= _SNAPSHOT_SECONDS
            # The first estimate is shown as soon as there is one.
            if snapshots and (is_due or (self.context.budget is None and work.preview)):
                self._preview(work)
                if is_due or self.context.budget is not None:
                    self._last_look, self._noted = self._seconds(), self.context.budget
                    yield self._result(Termination("running"))
        self._preview(work)
        return False

    def _summaries(self, work: Round) -> list[Any]:
        summaries = [self._backend.summary(draw.sampler) for draw in work.draws]
        self._steps |= {draw.sampler.stream: each.steps for draw, each in zip(work.draws, summaries, strict=True)}
        return summaries

    def _preview(self, work: Round) -> None:
        """Take in the samples so far. A pilot's answer stands until a later run has as many."""
        summaries, latest = self._summaries(work), self.context.budget
        with np.errstate(all="ignore"):
            budget = work.preview(summaries) if work.preview else None
        if budget and (latest is None or budget.count >= latest.count):
            self.context.budget = budget

    def _note_convergence(self) -> bool:
        """Add the answer to the history if it is new, and return whether it was."""
        if (budget := self.context.budget) is None or budget is self._noted:
            return False
        self._noted, means, widths = budget, [], []
        table = self._table()
        half_widths = np.maximum(table[5] - table[0], table[0] - table[4])
        for estimand, end in zip(self.compiled.estimands, self._ends, strict=True):
            means.append(None if estimand.axes else _known(table[0, end - 1]))
            widths.append(_known(np.fmax.reduce(half_widths[end - estimand.size : end])))
        self._history.append({"steps": sum(self._steps.values()), "mean": means, "half_width": widths})
        return True

    def _out_of_time(self) -> Termination:
        message = f"the budget of {self.problem.max_seconds:g} s ran out"
        message += ", with no worker in the cluster," if self._backend.details().get("workers") == 0 else ""
        if self.context.budget is None:
            warning = ResultWarning("no_samples", f"{message} before any sample was complete; raise max_seconds")
            return Termination("unreliable", [warning])
        goal = "the tolerance was met" if self.problem.samples is None else "all samples were drawn"
        warning = ResultWarning("out_of_time", f"{message} before {goal}; {self._remedy(self.context.budget)}")
        return Termination("out_of_budget", [warning])

    def _remedy(self, budget: ErrorBudget) -> str:
        """No time is enough for a relative tolerance, if the answer is zero."""
        is_relative = self.problem.rtol and not self.problem.atol and self.problem.samples is None
        if is_relative and (np.abs(budget.mean) < 2 * budget.half_width).any():
            return "raise max_seconds, or add an atol if a value may be zero, since rtol alone is then never met"
        return "raise max_seconds"

    def _result(self, termination: Termination) -> Result:
        context, budget, status = self.context, self.context.budget, termination.status
        diagnostics = budget.diagnostics if budget else []
        severe = [each for each in diagnostics if each.is_severe]
        allowances = [each for each in diagnostics if each.cause is Cause.ALLOWANCE and status != "converged"]
        named: dict[str, ResultWarning] = {}
        for diagnostic in [*severe, *(allowances if status != "running" else ())]:
            named.setdefault(diagnostic.code, ResultWarning(diagnostic.code, diagnostic.message))
        warnings = [*named.values(), *termination.warnings, *context.warnings, *self.compiled.warnings]
        details = {
            key: copy.deepcopy(value) if isinstance(value, list | dict) else value
            for key, value in context.details.items()
        }
        return Result(
            status="unreliable" if severe and status not in ("running", "cancelled") else status,
            method=context.method,
            unbiased=context.unbiased and not self._is_moved(),
            confidence=self.problem.confidence,
            samples=budget.count if budget else 0,
            steps=sum(self._steps.values()),
            seconds=self._seconds(),
            seed=self._backend.seed,
            device=self.problem.device,
            version=__version__,
            estimates=list(self._estimates(status)),
            warnings=warnings,
            details={**self._machine, **details, "convergence": list(self._history)},
        )

    def _table(self) -> Array:
        """By value: the mean, the variance, the standard error, the bias, and the ends of the interval."""
        if (budget := self.context.budget) is None:
            return np.full((6, self._ends[-1]), np.nan)
        if self._tabled is None or self._tabled[0] is not budget:
            with np.errstate(all="ignore"):
                mean, low, high = within(budget.mean, budget.half_width, self.compiled.ranges(budget))
                table = np.array([mean, budget.deviation**2, budget.error, budget.bias + budget.curvature, low, high])
            table[np.isinf(table)] = np.nan
            self._tabled = budget, table
        table = self._tabled[1].copy()
        if absent := [*self.compiled.absent, *self.context.absent]:
            table[:, absent] = np.nan
        return table

    def _is_moved(self) -> bool:
        """Whether a mean was moved into its range by more than rounding, which an unbiased estimate never is."""
        budget = self.context.budget
        return budget is not None and bool((np.abs(self._table()[0] - budget.mean) > budget.rounding).any())

    def _statuses(self, status: Status) -> NDArray[np.str_]:
        """The status of each value, given that of the run. The worst of them is the result's."""
        budget, problem = self.context.budget, self.problem
        statuses = np.full(self._ends[-1], status, dtype="U13")
        is_whole = status == "converged" or (status == "finished" and problem.samples is not None)
        if budget is None or status in ("running", "cancelled") or (is_whole and not budget.diagnostics):
            return statuses
        with np.errstate(all="ignore"):
            is_met = (budget.half_width <= stopping.tolerance(problem, budget)) & (problem.samples is None)
        # A value is not settled while a diagnostic still asks for samples that the time did not allow.
        for diagnostic in budget.diagnostics if status == "out_of_budget" else ():
            is_met[diagnostic.values] = False
        is_met[[*self.compiled.absent, *self.context.absent]] = problem.samples is None
        is_distrusted = budget.is_distrusted
        if status == "unreliable" and is_distrusted.any():
            is_drawn = self.context.is_frozen or budget.count >= (problem.samples or math.inf)
            statuses[:] = np.where(is_met, "converged", "finished" if is_drawn else "out_of_budget")
        elif status != "unreliable" and not is_whole and (is_distrusted.any() or not is_met.all()):
            statuses[is_met] = "converged"
        statuses[is_distrusted] = "unreliable"
        return statuses

    def _estimates(self, status: Status) -> Iterator[Estimate]:
        table, statuses = self._table(), self._statuses(status)
        for estimand, end in zip(self.compiled.estimands, self._ends, strict=True):
            part = slice(end - estimand.size, end)
            mean, variance, error, bias, low, high = (
                table[:, part].reshape(6, *estimand.shape) if estimand.axes else table[:, end - 1].tolist()
            )
            yield Estimate(
                name=estimand.span.text,
                mean=mean,
                variance=variance,
                std_error=error,
                bias=bias,
                low=low,
                high=high,
                grid={name: axis.copy() for name, axis in estimand.axes.items()},
                status=statuses[part].reshape(estimand.shape) if estimand.axes else str(statuses[end - 1]),
            )


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
