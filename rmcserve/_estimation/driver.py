"""Serves a strategy's requests for samples, and watches the clock for it."""

import copy
import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from rmcserve._core import __version__
from rmcserve._estimation.protocol import (
    Backend,
    CompiledEstimator,
    ErrorBudget,
    MethodChanged,
    Notice,
    Report,
    Round,
    SampleRequest,
    Summary,
    Termination,
)
from rmcserve._estimation.stopping import check_single_precision
from rmcserve._problem.keys import Problem
from rmcserve._result.result import Estimate, Result, ResultWarning

_POLL_SECONDS = 0.02
_SNAPSHOT_SECONDS = 0.1


class Driver:
    def __init__(self, problem: Problem, setup: CompiledEstimator, backend: Backend, spent: float = 0.0) -> None:
        """`spent` is the time that reading the problem took."""
        self.problem, self.setup = problem, setup
        self._backend, self._spent = backend, spent
        self._details: dict[str, Any] = self._backend.details()
        self._history: list[dict[str, Any]] = []
        self._steps: dict[int, int] = {}
        self._absent: list[int] = []
        self._latest: ErrorBudget | None = None

    def results(
        self, snapshots: bool, cancelled: Callable[[], bool] = bool, clock: Callable[[], float] | None = None
    ) -> Generator[Result, None, None]:
        """Snapshots if they are wanted, then the result. Ctrl-C cancels. `clock` tells how much budget is spent."""
        started = time.perf_counter() - self._spent
        self._seconds = clock or (lambda: time.perf_counter() - started)
        with closing(self._backend):
            try:
                termination = yield from self._serve(snapshots, cancelled)
            except KeyboardInterrupt:
                termination = Termination("cancelled")
        yield self._result(termination)

    def _serve(self, snapshots: bool, cancelled: Callable[[], bool]) -> Generator[Result, None, Termination]:
        strategy = self.setup.strategy(self._details)
        summary: Summary | None = None
        last_look = self._seconds()
        while True:
            try:
                # Planning meets infinities on purpose, and says so in its own words.
                with np.errstate(all="ignore"):
                    draw = next(strategy) if summary is None else strategy.send(summary)
            except StopIteration as finish:
                termination: Termination = finish.value
                return termination
            if isinstance(draw, MethodChanged):
                self.setup = replace(self.setup, method=draw.method, unbiased=draw.unbiased)
                continue
            if isinstance(draw, Notice):
                self.setup = replace(self.setup, warnings=[*draw.warnings, *self.setup.warnings])
                self._absent += draw.absent
                continue
            if isinstance(draw, Report):
                self._latest = draw.budget
                self._note_convergence()
                if snapshots:
                    yield self._result(Termination("running"))
                continue
            if isinstance(draw, Round):
                yield from self._work(draw, snapshots, cancelled)
            if draw is None or isinstance(draw, Round):
                if cancelled() or self._seconds() > self.problem.max_seconds:
                    return Termination("cancelled") if cancelled() else self._out_of_time()
                continue
            if summary is not None and self._latest is not None and snapshots:
                yield self._result(Termination("running"))
            self._backend.start_round(Round([draw]))
            done = False
            while not done:
                if cancelled() or self._seconds() > self.problem.max_seconds:
                    self._look(draw, final=True)
                    return Termination("cancelled") if cancelled() else self._out_of_time()
                done = self._backend.wait(min(_POLL_SECONDS, self.problem.max_seconds - self._seconds()))
                is_due = self._seconds() - last_look >= _SNAPSHOT_SECONDS
                # The first estimate is shown as soon as there is one.
                if not done and (is_due or (snapshots and self._latest is None and draw.assess is not None)):
                    self._look(draw, final=False)
                    if is_due or self._latest is not None:
                        last_look = self._seconds()
                        if snapshots:
                            yield self._result(Termination("running"))
            summary = self._look(draw, final=True)

    def _work(self, work: Round, snapshots: bool, cancelled: Callable[[], bool]) -> Iterator[Result]:
        """Ends early if the run has to."""
        backend, last_look = self._backend, self._seconds()
        backend.start_round(work)
        while not (backend.wait(_POLL_SECONDS) or cancelled() or self._seconds() > self.problem.max_seconds):
            if snapshots and self._seconds() - last_look >= _SNAPSHOT_SECONDS:
                last_look = self._seconds()
                yield self._result(Termination("running"))
        work.summaries.extend(backend.summary(draw.sampler) for draw in work.draws)
        self._steps |= {draw.sampler.stream: own.steps for draw, own in zip(work.draws, work.summaries, strict=True)}
        work.results.extend(backend.results())

    def _look(self, draw: SampleRequest, final: bool) -> Summary:
        """Takes in the samples so far. A pilot's answer stands until a later run has as many, or is complete."""
        summary = self._backend.summary(draw.sampler)
        self._steps[draw.sampler.stream] = summary.steps
        with np.errstate(all="ignore"):
            found = draw.assess(summary) if draw.assess is not None and summary.count >= 2 else None
        if found and self.problem.device == "gpu" and draw.sampler.is_main:
            check_single_precision(self.problem, found)
        if found and (self._latest is None or found.count >= self._latest.count or summary.count == draw.samples):
            self._latest = found
            if final:
                self._note_convergence()
        return summary

    def _note_convergence(self) -> None:
        def known(value: float) -> float | None:
            return value if math.isfinite(value) else None

        estimates = list(self._estimates())
        self._history.append(
            {
                "steps": sum(self._steps.values()),
                "mean": [None if estimate.grid else known(float(estimate.mean)) for estimate in estimates],
                "half_width": [known(float(np.fmax.reduce(np.ravel(estimate.half_width)))) for estimate in estimates],
            }
        )

    def _out_of_time(self) -> Termination:
        message = f"the budget of {self.problem.max_seconds:g} s ran out"
        message += ", with no worker in the cluster," if self._backend.details().get("workers") == 0 else ""
        if self._latest is None:
            note = ResultWarning("no_samples", f"{message} before any sample was complete; raise max_seconds")
            return Termination("unreliable", [note])
        goal = "the tolerance was met" if self.problem.samples is None else "all samples were drawn"
        return Termination(
            "out_of_budget", [ResultWarning("out_of_time", f"{message} before {goal}; raise max_seconds")]
        )

    def _result(self, termination: Termination) -> Result:
        doubts = [diagnostic for diagnostic in self._latest.doubts if diagnostic.is_severe] if self._latest else []
        distrusted = doubts and termination.status not in ("running", "cancelled")
        return Result(
            status="unreliable" if distrusted else termination.status,
            method=self.setup.method,
            unbiased=self.setup.unbiased,
            confidence=self.problem.confidence,
            samples=self._latest.count if self._latest else 0,
            steps=sum(self._steps.values()),
            seconds=self._seconds(),
            seed=self._backend.seed,
            device=self.problem.device,
            version=__version__,
            estimates=list(self._estimates()),
            warnings=[
                *(ResultWarning(d.code, d.message) for d in doubts),
                *termination.warnings,
                *self.setup.warnings,
            ],
            details={**copy.deepcopy(self._details), "convergence": list(self._history)},
        )

    def _estimates(self) -> Iterator[Estimate]:
        requests, latest = self.setup.requests, self._latest
        ends = np.cumsum([request.size for request in requests])
        table = np.full((6, ends[-1]), np.nan)
        if latest is not None:
            with np.errstate(all="ignore"):
                table[:4] = latest.mean, latest.deviation**2, latest.error, latest.bias + latest.curvature
                table[4:] = latest.mean - latest.half_width, latest.mean + latest.half_width
            table[np.isinf(table)] = table[:, self._absent] = np.nan
        for request, part in zip(requests, np.split(table, ends[:-1], axis=1), strict=True):
            part[:, request.is_absent] = np.nan
            mean, variance, error, bias, low, high = (
                row.reshape(request.shape) if request.axes else float(row[0]) for row in part
            )
            yield Estimate(
                name=request.span.text,
                mean=mean,
                variance=variance,
                std_error=error,
                bias=bias,
                low=low,
                high=high,
                grid={name: axis.copy() for name, axis in request.axes.items()},
            )
