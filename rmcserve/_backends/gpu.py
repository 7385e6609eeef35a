"""Draws the answer's samples on a GPU. Pilots are small, need double precision, and stay on threads."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmcserve import _core
from rmcserve._backends.adapters import chosen_adapter
from rmcserve._backends.threads import ThreadBackend
from rmcserve._estimation.protocol import Round, Sampler, Summary, random_stream
from rmcserve._methods.registry import gpu_kernels
from rmcserve._problem.errors import USE_CPU, SolveError
from rmcserve._problem.keys import Problem

_LAST_PLACES = 4 * float(np.finfo(np.float32).eps)
"""For the workgroups' sums, and for the last rounding of samples that the audit did not meet."""


class GpuBackend(ThreadBackend):
    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self._adapter = chosen_adapter()

    def details(self) -> dict[str, Any]:
        return super().details() | {"adapter": str(self._adapter)}

    def _run(self, sampler: Sampler) -> _core.Run:
        if not sampler.is_main:
            return super()._run(sampler)
        try:
            return _core.DeviceRun(
                sampler.plan, _core.Device(self._adapter.number), self.seed, random_stream(sampler.stream)
            )
        except ValueError as error:
            raise SolveError(f"a GPU cannot take this problem: {error}, so {USE_CPU}; {gpu_kernels()}") from None
        except RuntimeError as error:
            raise self._failure(error) from None

    def _is_small(self, work: Round) -> bool:
        return not any(draw.sampler.is_main for draw in work.draws) and super()._is_small(work)

    def wait(self, seconds: float) -> bool:
        try:
            return super().wait(seconds)
        except RuntimeError as error:
            raise self._failure(error) from None

    def _failure(self, error: RuntimeError) -> SolveError:
        return SolveError(f"on {self._adapter.name}, {error}; {USE_CPU}")

    def summary(self, sampler: Sampler) -> Summary:
        summary, run = super().summary(sampler), self._runs[sampler.stream]
        if not isinstance(run, _core.DeviceRun):
            return summary
        audited, deviation = run.findings()
        rounding = audited + _LAST_PLACES * (np.abs(summary.mean) + summary.deviation)
        return replace(summary, rounding=rounding, unrounded_deviation=deviation)
