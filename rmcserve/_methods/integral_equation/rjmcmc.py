"""The method `rjmcmc`, reversible-jump Markov chains on paths (Doucet, Johansen and Tadić, section 2.2), for a kernel
that is a function K(x, y). A half-width δ costs δ^-2. A sample is one chain, and each value is

    source + constant * (mean of sign * observation) / (share of shortest paths),

with all three means pooled over the chains. So the interval of that formula holds the constant's own error and the
ratio's bias. Half the gap between the chains' two halves is added for what the burn-in has left.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmcserve._estimation import coverage, loop
from rmcserve._estimation.budget import LevelStats
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.loop import Assessment
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Sampler, Stage, Strategy, Summary, Termination
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, substitute
from rmcserve._language.estimates import Piece
from rmcserve._methods.integral_equation import sis
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis, after_analysis
from rmcserve._methods.integral_equation.rare_events import is_empty
from rmcserve._methods.integral_equation.rjmcmc_tapes import ChainTapes
from rmcserve._methods.options import Options
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._models.integral_equation.operators import coordinates_of, outer_atoms, read_queries
from rmcserve._problem.keys import Problem
from rmcserve._result.details import Details
from rmcserve._result.result import ResultWarning

# These are the rows of a chain's sums, as in rust/samplers/chains.rs.
_CONSTANT, _SHORTEST, _LENGTH, _MOVES, _OBSERVED = 0, 1, 3, 9, 47
_ROLES = ("constant", "shortest", "observed")
_FIRST_LENGTH, _LONGEST, _PILOT_CHAINS, _MOST_WATCHED = 512, 2**17, 128, 16
_MIXED_R_HAT = 1.04
"""The pilots aim for this, so that the main run stays well below the limit."""
_ADVICE = "give a greater length, or try the method sis"


def compile_rjmcmc(problem: Problem, model: IntegralEquationModel, options: Options) -> CompiledEstimator:
    """Check that the kernel has a density. Each run is checked against plain walks."""
    model.require_density(options.method)

    def strategy(analysis: PilotAnalysis) -> Strategy:
        analysis.check_convergence()
        return (yield from solve(analysis, options, (yield from sis.cross_check(analysis))))

    return after_analysis(model, options.method, False, strategy)


def solve(analysis: PilotAnalysis, options: Options, check: Assessment | None) -> Strategy:
    """Unless their length is given, lengthen the chains until they mix and their halves agree."""
    context, is_flat = analysis.context, analysis.model.query_points > 2 and analysis.has_flat_queries
    target = options["target"] or ("function" if is_flat else "point")
    chains, name = _Chains(analysis, target == "function", options["proposal"] != "uniform"), ("chain length", target)

    def burn_in(length: int) -> int:
        return length // 4 if options["burn_in"] is None else int(options["burn_in"])

    def mixing_length() -> Stage[int]:
        length = _FIRST_LENGTH
        while length < _LONGEST:
            pilot = yield from context.pilot("chain length", chains.sampler(length, burn_in(length)), _PILOT_CHAINS)
            if (r_hat := _mixing(pilot, chains.estimand_map.outputs)[0]) <= _MIXED_R_HAT:
                return length
            length *= 4 if r_hat > coverage.UNMIXED_R_HAT else 2
        return _LONGEST

    length = options["length"] or (yield from context.tuned(name, mixing_length))
    while True:
        context.note(target=target, length=length, burn_in=burn_in(length))
        estimator = _ChainEstimator(
            problem=context.problem,
            estimand_map=chains.estimand_map,
            advice=_ADVICE,
            fewest=coverage.FEWEST_CHAINS,
            main=chains.sampler(length, burn_in(length)),
            burn_in_share=burn_in(length) / length,
            is_shortest=chains.shortest_outputs(),
            check=check,
            bounds=PriorBounds(relative_rounding=coverage.CHAIN_ROUNDING, skipped=analysis.prior_bounds.skipped),
        )
        termination, _ = yield from loop.run(context, estimator, (name, length))
        if not termination.is_biased:
            return termination
        if options["length"] or length >= _LONGEST:
            message = "the two halves of the chains differ by more than the tolerance; give a longer burn_in"
            return Termination("out_of_budget", [ResultWarning("short_burn_in", message)])
        length = context.tuning[name] = 2 * length


@dataclass(frozen=True, kw_only=True, eq=False)
class _ChainEstimator(SingleLevel):
    """After the estimates' outputs come their gaps between halves, then counts of moves and lengths, then six sums
    for each watched run."""

    burn_in_share: float
    is_shortest: Flags
    """The outputs that are shares of shortest paths, where there may be any paths."""
    check: Assessment | None

    def prior(self, stats: LevelStats, base: LevelStats) -> PriorBounds:
        """A factor of a ratio is its own yardstick."""
        return replace(self.bounds, size=0.1 * np.abs(stats.summary.mean))

    def residual_bias(self, base: LevelStats) -> Array:
        """After a burn-in of several effective samples, a gap between the halves within its noise is only that."""
        outputs, whole = self.estimand_map.outputs, base.whole
        gaps, noises = np.abs(whole.mean[outputs : 2 * outputs]), whole.deviation[outputs : 2 * outputs]
        is_settled = _mixing(whole, outputs)[1] / whole.count * self.burn_in_share >= coverage.SETTLING_SAMPLES
        return np.maximum(gaps - is_settled * noises / math.sqrt(whole.count), 0)

    def diagnose(self, assessment: Assessment) -> Iterator[Diagnostic]:
        """Chains may lack their constant, fail to mix, or miss paths that walks find."""
        if (is_unmet := self.is_shortest & (assessment.means.mean == 0)).any():
            message = "some chains met no path of one step, which their normalising constant needs; try the method sis"
            yield Diagnostic("no_shortest_path", message, math.inf, True, is_unmet)
        if (r_hat := _mixing(assessment.base.whole, self.estimand_map.outputs)[0]) > coverage.UNMIXED_R_HAT:
            yield Diagnostic("unmixed", f"the chains have not mixed (R-hat {r_hat:.3g}); {_ADVICE}", math.inf, True)
        if self.check:
            chains, walks = assessment.budget, self.check.budget
            allowed = coverage.CHAIN_CHECK_WIDTHS * (chains.half_width + walks.half_width)
            if (apart := np.abs(chains.mean - walks.mean) > allowed).any():
                message = f"{self.name_value(int(apart.argmax()))} disagrees with independent walks, so the chains"
                yield Diagnostic("cross_check", f"{message} miss some paths; try the method sis", math.inf, True)

    def describe(self, assessment: Assessment) -> Details:
        """Say how the chains moved and mixed."""
        outputs, whole = self.estimand_map.outputs, assessment.base.whole
        counts, (r_hat, effective) = whole.mean[2 * outputs :][: _OBSERVED - _MOVES], _mixing(whole, outputs)
        rates = np.nan_to_num(counts[1:6:2] / counts[:6:2]).tolist()
        lengths = np.trim_zeros(np.nan_to_num(counts[6:] / counts[6:].sum()), "b").tolist()
        acceptance = dict(zip(("update", "birth", "death"), rates, strict=True))
        return Details(acceptance=acceptance, path_lengths=lengths, effective_samples=effective, r_hat=r_hat)


def _mixing(summary: Summary, outputs: int) -> tuple[float, float]:
    """Return the largest split R-hat, and the least effective sample size, of the length and the first coordinate."""
    first = 2 * outputs + _OBSERVED - _MOVES
    means, deviations = (values[first:].reshape(-1, 3) for values in (summary.mean, summary.deviation))
    between = np.square(deviations[:, :2]).mean(axis=1) + np.square(np.diff(means[:, :2])[:, 0]) / 4
    total = np.maximum(means[:, 2] - np.square(means[:, :2].mean(axis=1)), between)
    share = float(np.nan_to_num(between / total)[total > 1e-12 * means[:, 2]].max(initial=1e-9))
    return 1 / math.sqrt(max(1 - share, 1e-6)), 2 * summary.count / share


def _ratio_estimands(model: IntegralEquationModel) -> EstimandMap:
    """Write each value of the solution in the estimates as the ratio that chains give."""

    def ratio(atom: Node) -> Node:
        (query,) = (query for query in model.queries if query.atom is (None if atom.op == "unknown" else atom))
        constant, shortest, observed = (atom.graph.opaque("chain", (atom,), role) for role in _ROLES)
        return query.operator.source_at(coordinates_of(atom)) + constant * observed / shortest.apply("max", 1e-150)

    def rewritten(piece: Piece) -> Piece:
        (node,) = substitute([piece.node], {atom: ratio(atom) for atom in outer_atoms(piece.node)})
        return replace(piece, node=node)

    estimands = [replace(estimand, pieces=[*map(rewritten, estimand.pieces)]) for estimand in model.estimands]
    return EstimandMap(estimands, lambda node: node.op == "chain")


class _Chains:
    """Lays out the chains' plan: one run of chains for each point, or one for the whole function."""

    def __init__(self, analysis: PilotAnalysis, is_whole: bool, has_local_proposals: bool) -> None:
        self._model, self._is_whole, self.estimand_map = analysis.model, is_whole, _ratio_estimands(analysis.model)
        self._tapes = ChainTapes(analysis, has_local_proposals)
        self._kernels = [None] if is_whole else analysis.query_kernels
        self._proposals = [self._tapes.propose(kernel) for kernel in self._kernels]
        self._observe, self._parameters = self._tapes.observe(is_whole)
        by_role = [read_queries(self.estimand_map, self._model.equation, role) for role in _ROLES]
        # These are the entries (output, weight), by query, role and point.
        self._entries = [
            [next(each for each in queries if each.atom is query.atom).entries_by_point() for queries in by_role]
            for query in self._model.queries
        ]

    def shortest_outputs(self) -> Flags:
        """Flag the outputs that are shares of shortest paths, at points that may have any paths."""
        flags = np.zeros(self.estimand_map.outputs, dtype=bool)
        for query, (_, shortest, _) in zip(self._model.queries, self._entries, strict=True):
            flags[[output for row in np.flatnonzero(~is_empty(query)) for output, _ in shortest[row]]] = True
        return flags

    def _runs(self, half: int, thinning: int) -> list[list[dict[str, Any]]]:
        """List each target's runs, with the terms that add their rows of sums to the outputs."""
        outputs, targets = self.estimand_map.outputs, list[list[dict[str, Any]]]()
        whole: dict[str, Any] = {"parameters": [], "observations": [], "terms": []}
        for number, (constants, shortest, observed) in enumerate(self._entries):
            targets.append([])
            for at_point, parameters in enumerate(self._model.queries[number].points.tolist()):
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

    def sampler(self, length: int, burn_in: int) -> Sampler:
        """Build the plan for rust/samplers/chains.rs."""
        points, half = self._model.query_points, length // 2
        # Observing a large grid at every step would cost more than the chain does.
        thinning = math.gcd(half, 2 ** int(math.log2(max(points / 4, 1)))) if self._is_whole else 1
        strata, runs = min(max(length // 16, 16), 1024), self._runs(half, thinning)
        every, outputs = [run for target in runs for run in target], 2 * self.estimand_map.outputs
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
        plan = {"burn_in": burn_in, "half": half, "thinning": thinning, "strata": strata, "appends": True}
        method = {"chains": {"dimensions": len(self._model.equation.variables), **plan, "targets": targets}}
        cost = len(every) * (length + burn_in) * (self._proposals[0].cost + 100.0)
        cost += points * length / thinning * (self._observe.cost + 4)
        layout: dict[str, Any] = {"outputs": outputs, "pairs": self.estimand_map.pairs, "most_lanes": 64}
        return Sampler.of(method, cost=cost, rows=self._proposals[0].rows, **layout)
