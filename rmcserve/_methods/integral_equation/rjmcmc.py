"""The method `rjmcmc`. A sample is one chain, and each value is

    source + constant * (mean of sign * observation) / (share of shortest paths),

with all three means pooled over the chains. So the interval of that formula holds the constant's own error and the
ratio's bias. Half the gap between the chains' two halves is added for what the burn-in has left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rmcserve._estimation import sequential
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import (
    Diagnostic,
    ErrorBudget,
    Sampler,
    SampleRequest,
    Strategy,
    Summary,
    Termination,
)
from rmcserve._estimation.sequential import Estimator
from rmcserve._graph.nodes import Node, substitute
from rmcserve._language.estimates import Estimand
from rmcserve._methods.integral_equation.options import IntegralEquationOptions
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.rare_events import is_empty
from rmcserve._methods.integral_equation.rjmcmc_tapes import ChainTapes
from rmcserve._methods.integral_equation.sis import WalkTrial
from rmcserve._models.integral_equation.operators import coordinates_of, outer_atoms, read_queries
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

# The rows of a chain's sums, as in rust/samplers/chains.rs.
_CONSTANT, _SHORTEST, _LENGTH, _MOVES, _OBSERVED = 0, 1, 3, 9, 47
_ROLES = ("constant", "shortest", "observed")
_FIRST_LENGTH, _LONGEST = 512, 2**17
_PILOT_CHAINS, _FEWEST_CHAINS = 128, 256
_MOST_WATCHED = 16
_SETTLING_SAMPLES = 4
_MIXED, _UNMIXED = 1.04, 1.1
"""R-hat that the pilot aims for, and that makes a result unreliable."""
_ADVICE = "give a greater length, or try the method sis"


@dataclass(frozen=True)
class _ChainEstimator(Estimator):
    """Past the readout's outputs come their gaps between halves, then counts of moves and lengths, then six sums
    for each watched run."""

    burn_in_share: float = 0.0
    shortest: Sequence[int] = ()
    """The outputs that are shares of shortest paths, where there may be any paths."""
    check: ErrorBudget | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def mixing(self, summary: Summary) -> tuple[float, float]:
        """The largest split R-hat, and the least effective sample size, of the length and the first coordinate."""
        first = 2 * self.estimand_map.outputs + _OBSERVED - _MOVES
        means, deviations = (values[first:].reshape(-1, 3) for values in (summary.mean, summary.deviation))
        between = np.square(deviations[:, :2]).mean(axis=1) + np.square(np.diff(means[:, :2])[:, 0]) / 4
        total = np.maximum(means[:, 2] - np.square(means[:, :2].mean(axis=1)), between)
        share = float(np.nan_to_num(between / total)[total > 1e-12 * means[:, 2]].max(initial=1e-9))
        return 1 / math.sqrt(max(1 - share, 1e-6)), 2 * summary.count / share

    def assess(self, summary: Summary) -> ErrorBudget:
        outputs = self.estimand_map.outputs
        self.check_finite(values := _first_outputs(summary, outputs, self.sampler.tails))
        r_hat, effective = self.mixing(summary)
        counts = summary.mean[2 * outputs :][: _OBSERVED - _MOVES]
        rates = np.nan_to_num(counts[1:6:2] / counts[:6:2]).tolist()
        lengths = np.trim_zeros(np.nan_to_num(counts[6:] / counts[6:].sum()), "b").tolist()
        acceptance = dict(zip(("update", "birth", "death"), rates, strict=True))
        self.details.update(acceptance=acceptance, path_lengths=lengths, effective_samples=effective, r_hat=r_hat)

        tails = [tail for tail in self.sampler.tails if tail < outputs]
        plain = Estimator(
            replace(self.sampler, tails=tails), self.estimand_map, self.known, self.confidence, self.advice
        )
        gaps, noises = np.abs(summary.mean[outputs : 2 * outputs]), summary.deviation[outputs : 2 * outputs]
        # After a burn-in of several effective samples, a gap within its noise is only that.
        is_settled = effective / summary.count * self.burn_in_share >= _SETTLING_SAMPLES
        bias = (gaps - is_settled * noises / math.sqrt(summary.count)).clip(0)
        budget = replace(plain, measured_bias=bias).assess(values)
        if not summary.mean[list(self.shortest)].all():
            message = "some chains met no path of one step, which their normalising constant needs; try the method sis"
            budget.doubts.append(Diagnostic("no_shortest_path", message, math.inf, True))
        if r_hat > _UNMIXED:
            budget.doubts.append(
                Diagnostic("unmixed", f"the chains have not mixed (R-hat {r_hat:.3g}); {_ADVICE}", math.inf, True)
            )
        if (
            self.check
            and (apart := np.abs(budget.mean - self.check.mean) > 3 * (budget.half_width + self.check.half_width)).any()
        ):
            message = (
                f"{self.estimand_map.name_value(int(apart.argmax()))} disagrees with independent walks, so the chains"
            )
            budget.doubts.append(
                Diagnostic("cross_check", f"{message} miss some paths; try the method sis", math.inf, True)
            )
        return budget


def _first_outputs(summary: Summary, count: int, tails: Sequence[int]) -> Summary:
    shortened: dict[str, Any] = {
        key: getattr(summary, key)[:count] for key in ("mean", "deviation", "skewness", "kurtosis")
    }
    return replace(summary, extremes=summary.extremes[: sum(tail < count for tail in tails)], **shortened)


def ratio_estimands(analysis: PilotAnalysis, requests: Sequence[Estimand]) -> EstimandMap:
    def ratio(atom: Node) -> Node:
        (query,) = (query for query in analysis.model.queries if query.atom is (None if atom.op == "unknown" else atom))
        constant, shortest, observed = (analysis.graph.opaque("chain", (atom,), role) for role in _ROLES)
        return query.operator.source_at(coordinates_of(atom)) + constant * observed / shortest.apply("max", 1e-150)

    def rewritten(node: Node) -> Node:
        return substitute([node], {atom: ratio(atom) for atom in outer_atoms(node)})[0]

    changed = [
        replace(each, pieces=[replace(piece, node=rewritten(piece.node)) for piece in each.pieces]) for each in requests
    ]
    return EstimandMap(changed, lambda node: node.op == "chain")


def solve(
    problem: Problem,
    analysis: PilotAnalysis,
    estimand_map: EstimandMap,
    options: IntegralEquationOptions,
    check: WalkTrial,
    details: dict[str, Any],
) -> Strategy:
    is_whole = (
        options.target == "function"
        if options.target
        else analysis.model.query_points > 2 and analysis.has_flat_queries
    )
    chains = _Chains(analysis, estimand_map, is_whole, options.proposal != "uniform")
    known = PriorBounds(
        np.zeros(estimand_map.outputs),
        np.zeros(estimand_map.outputs),
        np.ones(estimand_map.outputs, dtype=bool),
        fewest=_FEWEST_CHAINS,
    )
    length, reference = options.length or _FIRST_LENGTH, check.budget if check.is_sound else None
    while True:
        burn_in = length // 4 if options.burn_in is None else options.burn_in
        details.update(target="function" if is_whole else "point", length=length, burn_in=burn_in)
        sampler = chains.sampler(length, burn_in, next(analysis.streams))
        estimator = _ChainEstimator(
            sampler,
            estimand_map,
            known,
            problem.confidence,
            _ADVICE,
            burn_in_share=burn_in / length,
            shortest=chains.shortest_outputs(),
            check=reference,
            details=details,
        )
        pilot = yield SampleRequest(sampler, _PILOT_CHAINS)
        size = np.abs(pilot.mean[: estimand_map.outputs])
        may_grow = options.length is None and length < _LONGEST
        r_hat = estimator.mixing(pilot)[0]
        if may_grow and r_hat > _MIXED:
            length = min(length * (4 if r_hat > _UNMIXED else 2), _LONGEST)
            continue
        known = replace(known, size=0.1 * size, rounding=1e-13 * size)
        main = replace(estimator, known=known, sampler=replace(sampler, stream=next(analysis.streams)))
        termination = yield from sequential.sample(problem, main)
        if not any(warning.code == "step_too_large" for warning in termination.warnings):
            return termination
        if not may_grow:
            message = "the two halves of the chains differ by more than the tolerance; give a longer burn_in"
            return Termination("out_of_budget", [ResultWarning("short_burn_in", message)])
        length *= 2


class _Chains:
    def __init__(
        self, analysis: PilotAnalysis, estimand_map: EstimandMap, is_whole: bool, has_local_proposals: bool
    ) -> None:
        self._analysis, self._estimand_map, self._is_whole = analysis, estimand_map, is_whole
        self._tapes = ChainTapes(analysis, has_local_proposals)
        self._kernels = [None] if is_whole else analysis.query_kernels
        self._proposals = [self._tapes.propose(kernel) for kernel in self._kernels]
        self._observe, self._parameters = self._tapes.observe(is_whole)
        by_role = [read_queries(estimand_map, analysis.model.equation, role) for role in _ROLES]
        # These are the entries (output, weight), by query, role and point.
        self._terms = [
            [next(each for each in queries if each.atom is query.atom).entries_by_point() for queries in by_role]
            for query in analysis.model.queries
        ]

    def shortest_outputs(self) -> list[int]:
        return [
            output
            for query, (_, shortest, _) in zip(self._analysis.model.queries, self._terms, strict=True)
            for at_point in np.flatnonzero(~is_empty(query))
            for output, _ in shortest[at_point]
        ]

    def _runs(self, half: int, thinning: int) -> list[list[dict[str, Any]]]:
        """For each target."""
        outputs, targets = self._estimand_map.outputs, list[list[dict[str, Any]]]()
        whole: dict[str, Any] = {"parameters": [], "observations": [], "terms": []}
        for number, (query, (constants, shortest, observed)) in enumerate(
            zip(self._analysis.model.queries, self._terms, strict=True)
        ):
            targets.append([])
            for at_point, parameters in enumerate(query.points.tolist()):
                run = whole if self._is_whole else {"parameters": parameters, "observations": [], "terms": []}
                row = _OBSERVED + 2 * len(run["observations"])
                run["observations"].append([float(number), *parameters, *[0.0] * self._parameters][: self._parameters])
                run["terms"] += [(output, _CONSTANT, weight) for output, weight in constants[at_point]]
                for terms, first, steps in ((shortest, _SHORTEST, 2 * half), (observed, row, 2 * half // thinning)):
                    run["terms"] += [
                        (output + offset, first + side, weight * sign / steps)
                        for output, weight in terms[at_point]
                        for offset, side, sign in ((0, 0, 1), (0, 1, 1), (outputs, 0, 1), (outputs, 1, -1))
                    ]
                targets[-1].append(run)
        return [[whole]] if self._is_whole else targets

    def sampler(self, length: int, burn_in: int, stream: int) -> Sampler:
        analysis, half = self._analysis, length // 2
        # Observing a large grid at every step would cost more than the chain does.
        thinning = math.gcd(half, 2 ** int(math.log2(max(analysis.model.query_points / 4, 1)))) if self._is_whole else 1
        strata, runs = min(max(length // 16, 16), 1024), self._runs(half, thinning)
        every, outputs = [run for target in runs for run in target], 2 * self._estimand_map.outputs
        for run in every:
            run["terms"] += [(outputs + row - _MOVES, row, 1.0) for row in range(_MOVES, _OBSERVED)]
        outputs += _OBSERVED - _MOVES
        for run in every[:: -(-len(every) // _MOST_WATCHED)]:
            run["terms"] += [(outputs + at, _LENGTH + at, 1 / (half * (1, 1, 2)[at % 3])) for at in range(6)]
            outputs += 6
        targets = [
            {
                "seed": self._tapes.seed(kernel, strata).data,
                "propose": tape.data,
                "observe": self._observe.data,
                "runs": target_runs,
            }
            for kernel, tape, target_runs in zip(self._kernels, self._proposals, runs, strict=True)
        ]
        plan = {"dimensions": analysis.kernel.dimensions, "burn_in": burn_in, "half": half, "thinning": thinning}
        method = {"chains": {**plan, "strata": strata, "appends": True, "targets": targets}}
        cost = len(every) * (length + burn_in) * (self._proposals[0].cost + 100.0)
        cost += analysis.model.query_points * length / thinning * (self._observe.cost + 4)
        layout: dict[str, Any] = {"outputs": outputs, "pairs": self._estimand_map.pairs, "most_lanes": 64}
        return Sampler.of(method, stream=stream, cost=cost, rows=self._proposals[0].rows, **layout)
