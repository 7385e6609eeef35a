"""Solves at points or by decomposition, and for `auto` takes the cheaper."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import MethodChanged, Strategy, Summary
from rmcserve._methods.pde import decomposable
from rmcserve._methods.pde.options import PdeOptions
from rmcserve._methods.pde.points import PointSolver
from rmcserve._methods.pde.step_size import coarsest_step
from rmcserve._methods.pde.unbounded import source_scale
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem.keys import Problem
from rmcserve._processes.stopped import TIMES

_FIELD_COST = 1.5e10
"""In additions: imports, meshes and solves, which take about a second."""
_FIELD_STEPS, _STEP_COST = 2e6, 200
"""The walks of a decomposition take about so many times the steps of one at the coarsest."""
_FIELD_STREAMS = 2**20


class Router:
    def __init__(
        self,
        problem: Problem,
        model: PdeModel,
        query_points: QueryPoints,
        estimand_map: EstimandMap,
        options: PdeOptions,
    ) -> None:
        self._problem, self._model, self._query_points, self._estimand_map, self._options = (
            problem,
            model,
            query_points,
            estimand_map,
            options,
        )
        self.points = PointSolver(problem, model, query_points, estimand_map, options, source_scale(model))

    def solve(self, details: dict[str, Any]) -> Strategy:
        options = self._options
        if options.method in decomposable.METHODS and len(self._query_points):
            return (yield from self._decompose(options, details))
        pilot = yield from self.points.pilot()
        is_free = options.may_decompose and not self._problem.samples and self._problem.device == "cpu"
        rival = self.points.cost(pilot) if is_free else 0.0
        if rival and rival > self._field_cost(pilot):
            from rmcserve._methods.pde.decomposition.solver import UnfitError

            before = dict(details)
            yield MethodChanged("iterpdd", unbiased=False)
            with suppress(UnfitError):
                return (yield from self._decompose(replace(options, method="iterpdd"), details, rival))
            details.clear()
            details |= before
            yield MethodChanged(options.method, unbiased=False)
        return (yield from self.points.solve(details, pilot))

    def _decompose(self, options: PdeOptions, details: dict[str, Any], rival: float = math.inf) -> Strategy:
        from rmcserve._methods.pde.decomposition.solver import PddSolver

        solver = PddSolver(
            self._problem, self._model, self._query_points, self._estimand_map, options, count(_FIELD_STREAMS)
        )
        return (yield from solver.solve(details, rival))

    def _field_cost(self, pilot: Summary) -> float:
        """The least. Euler's steps resolve the smallest hole, which can make them far dearer than spheres."""
        model, time = self._model, float(pilot.mean[self._estimand_map.outputs + TIMES :].mean())
        if not self.points.method.is_timed:
            time = model.domain.inradius**2 / float(
                model.domain.values([model.equation.trace], model.domain.scattered_points)[0].mean()
            )
        return _FIELD_COST + _FIELD_STEPS * _STEP_COST * time / coarsest_step(model, self._query_points)
