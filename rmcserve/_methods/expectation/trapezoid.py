"""The composite Monte Carlo trapezoidal rule (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs", 2.4).

The trapezoidal sum is a control variate: a sample adds to it the integrand less its chord, at a random point of
some intervals. It is unbiased, and its error has order 2.5. With a roulette rate l, the thesis keeps each
interval with probability 1/l. We pick one from each run of l, which has the same rate and idles no lane.
"""

import math
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from rmcserve._analysis.partition import GAP_WEIGHT, partition
from rmcserve._estimation import diagnostics, stopping
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import SampleRequest, Strategy
from rmcserve._estimation.sequential import Estimator
from rmcserve._graph.derivatives import first_nonlinearity
from rmcserve._graph.evaluation import evaluate_all, first_fault
from rmcserve._graph.nodes import Node, find, substitute
from rmcserve._language.expander import Vocabulary
from rmcserve._language.statistics import SAMPLED
from rmcserve._methods import path_sampling
from rmcserve._models import reading
from rmcserve._models.means import Payoff
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span
from rmcserve._problem.keys import Problem, whole_number
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.process import Inputs, Process, Rule, Timeline
from rmcserve._processes.program import Design, PathProgram

_PILOT_SAMPLES = 256
_PILOT_ROUNDS = 6
_ORDER = 2.5
_MOST_VALUES = 2**22
"""Of all integrands together, at the nodes."""


class Trapezoid:
    def __init__(
        self, problem: Problem, payoffs: Sequence[Payoff], estimand_map: EstimandMap, vocabulary: Vocabulary, span: Span
    ) -> None:
        self._problem, self._estimand_map, self._vocabulary, self._span = problem, estimand_map, vocabulary, span
        self._rate = whole_number(problem.method.options.get("roulette", 1), "method.roulette", 1, 2**16)
        self._share = vocabulary.graph.symbol("the share of the range")
        self._payoffs = [payoff[()] for payoff in payoffs]
        self._integrands = {integral: self._integrand(integral) for integral in find(self._payoffs, "integral")}
        is_plain = all(len(payoff) == 1 and not first_nonlinearity(payoff[()], self._integrands) for payoff in payoffs)
        if not is_plain or find(self._payoffs, "random", "centre") or not self._integrands:
            raise ProblemError(
                "trapezoid takes integrals only, with nothing random and no diff; use plain", field="method"
            )

        # Jumps and kinks are put between intervals, and peaks get intervals of their own size.
        found = partition(list(self._integrands.values()), self._share, 0.0, 1.0, span)
        widths = np.diff(found.edges)
        is_needed = found.is_gap | (widths < 1 / 256)
        self._edges = np.unique([0.0, *found.edges[:-1][is_needed], *found.edges[1:][is_needed], 1.0])
        self._is_gap = found.is_gap[np.searchsorted(found.edges, self._edges[:-1], side="right") - 1]
        self._most = min(limits.STEPS, _MOST_VALUES // len(self._integrands)) / len(self._edges)
        self._intervals: float | None = None
        if step := reading.step_of(problem.method):
            self._intervals = max(abs((node.args[3] - node.args[2]).value or 0) for node in self._integrands) / step
            if self._intervals > self._most:
                raise ProblemError(
                    f"this step needs more than the limit of {self._most:,.0f} intervals", field="method.step"
                )
        self._program(self._intervals or 1, adapt=False)

    def _integrand(self, integral: Node) -> Node:
        """As a function of the share of its range, so that all integrals have the range from 0 to 1."""
        integrand, symbol, low, high = integral.args
        if find([integrand], *SAMPLED) or not math.isfinite(
            math.inf if (high - low).value is None else (high - low).value or 0
        ):
            message = "trapezoid needs one variable, finite constant limits and nothing random; use plain"
            raise integral.graph.origins.get(integral, self._span).error(message)
        return substitute([integrand], {symbol: low + (high - low) * self._share})[0] * (high - low)

    def _program(self, intervals: float, adapt: bool) -> tuple[PathProgram, int]:
        graph, rate, widths = self._vocabulary.graph, self._rate, np.diff(self._edges)
        wanted = intervals * (np.maximum(widths, 1 / 8) if adapt else widths)
        runs = np.where(self._is_gap, 0, np.ceil(wanted / rate - 1e-9).clip(1)).astype(np.int64)
        inputs = Inputs.fresh(graph, uniforms=1)
        process = Process(inputs, Inputs.fresh(graph, uniforms=1), Timeline(self._edges, runs))

        width, place = (inputs.end - inputs.begin) / rate, inputs.uniforms[0] * rate
        whole = place.apply("floor") if rate > 1 else graph.zero
        left, within = inputs.begin + width * whole, place - whole
        # Rounding must not carry a node past the end, where the integrand may jump.
        right = (left + width).apply("min", inputs.end)
        pieces = [
            np.linspace(a, b, n * rate + 1) for a, b, n in zip(self._edges, self._edges[1:], runs, strict=False) if n
        ]
        nodes = np.concatenate(pieces)
        weights = np.concatenate([np.convolve(np.diff(piece), [0.5, 0.5]) for piece in pieces])
        totals = {}
        for integral, integrand in self._integrands.items():
            values = evaluate_all([integrand], {self._share: nodes}, len(nodes))
            if fault := first_fault([integrand], values, self._span):
                raise fault.span.error(f"{fault} at a node of the trapezoidal rule; use the method plain")
            f = [substitute([integrand], {self._share: at})[0] for at in (left, left + width * within, right)]
            state, record = graph.symbols("correction", 2)
            step = state + (f[1] - f[0] - within * (f[2] - f[0])) * (width * rate)
            process.rules[state] = Rule(graph.zero, step, step)
            process.records[record] = (state, len(runs))
            totals[integral] = record + math.fsum(values[integrand] * weights)
            mass = np.abs(values[integrand]) @ weights
            lost = (
                GAP_WEIGHT * np.abs(values[integrand]).max() * widths[self._is_gap].sum()
                + np.finfo(float).eps * 4 * mass
            )
            process.accuracy = max(process.accuracy, float(np.nan_to_num(lost / mass)))
        payoffs: list[Payoff] = [{(): node} for node in substitute(self._payoffs, totals)]
        return PathProgram(payoffs, process, self._vocabulary, self._span), int(runs.sum()) * rate

    def solve(self, details: dict[str, Any]) -> Strategy:
        """Unless the step is given, pilots add intervals until the least number of samples should do."""
        intervals, streams = self._intervals or 8.0 * self._rate, count(path_sampling.FIRST_FREE_STREAM)
        program, total = self._program(intervals, adapt=self._intervals is None)
        for _ in range(0 if self._intervals else _PILOT_ROUNDS):
            sampler = program.sampler(
                program.outputs, Variant(), Design(), next(streams), pairs=self._estimand_map.pairs
            )
            summary = yield SampleRequest(sampler, _PILOT_SAMPLES)
            size = np.abs(summary.mean)
            known = diagnostics.PriorBounds(1e-15 * total * size, size, np.ones(len(size), dtype=bool))
            trial = Estimator(sampler, self._estimand_map, known, self._problem.confidence, "use plain").assess(summary)
            factor = stopping.shortfall(trial, stopping.tolerance(self._problem, trial)) * math.sqrt(
                _PILOT_SAMPLES / LEAST_SAMPLES
            )
            if factor <= 0.8 or intervals >= self._most:
                break
            intervals = min(intervals * min(max((2 * factor) ** (1 / _ORDER), 1.3), 64), self._most)
            program, total = self._program(intervals, adapt=True)
        details.update(intervals=total, roulette=self._rate)
        choices = path_sampling.Choices("exact", "random", equal_is_exact=True)
        return (yield from path_sampling.solve(self._problem, program, self._estimand_map, choices, details))
