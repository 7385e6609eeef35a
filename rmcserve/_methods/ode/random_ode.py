"""Random ODEs (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs", example 4.0.1): each sample draws the
parameters, and estimates the solution for them by recursion.

Polynomials and exponentials of a linear equation's solution are unbiased, from copies that are independent given
the parameters. For anything else, coupled levels measure what the inner error leaves.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rmcserve._analysis.branches import widened
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Sampler, SampleRequest, Stage, Strategy
from rmcserve._estimation.terms import LevelStats
from rmcserve._graph.bounds import DISCRETE, Bounds, enclose
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, dependents, find, parts_of, substitute
from rmcserve._graph.operations import SINGULAR, SWITCHES
from rmcserve._graph.products import demands, with_independent_factors
from rmcserve._language.expander import Vocabulary
from rmcserve._methods import path_sampling
from rmcserve._methods.ode import initial_value, recursion, samplers, shooting
from rmcserve._methods.ode.mesh import TimeMesh, mesh_system
from rmcserve._methods.ode.options import OdeOptions, described
from rmcserve._methods.ode.records import as_process, as_system
from rmcserve._methods.ode.reference_path import with_reference_path
from rmcserve._models.means import Payoff
from rmcserve._models.ode.system import OdeSystem
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design, PathProgram

_MOST_WIDENED = 3
_WIDTH = 1.5
_MOST_COPIES = 16
_SERIES_ROULETTE = 1e-3
"""A term of an exponential's series that is smaller than this plays the roulette."""
_SOBOL_DIMENSIONS = 1000
_PILOT_SAMPLES = 256
_PILOT_ROUNDS = 4


class RandomOdeProgram(PathProgram):
    """The payoffs of a random ODE, ready to be lowered to the sampler `ensemble` at any level."""

    def __init__(
        self, system: OdeSystem, payoffs: Sequence[Payoff], vocabulary: Vocabulary, options: OdeOptions
    ) -> None:
        process, payoffs, times = as_process(system, payoffs, vocabulary)
        # Importance sampling reaches far into the tails, whose rates would then set every sample's steps. So it is
        # kept for conditions on the parameters alone, which may be rare.
        roots = [*process.nodes(), *(node for payoff in payoffs for node in payoff.values())]
        conditions = find(roots, *SWITCHES) + [node for node in find(roots, "random") if node.label[0] in DISCRETE]
        moving = dependents(conditions, {system.time, *process.rules, *process.records}.__contains__)
        may_warp = any(condition not in moving for condition in conditions)
        self._may_widen = system.nonlinearity(system.slopes) is None and options.points != "random"
        super().__init__(payoffs, process, vocabulary, system.span, may_warp)
        # A symbol marks the system as random even if only the payoffs are.
        self.sources = self.sources or [self.graph.symbol("unused")]
        self.meshed = mesh_system(*as_system(process, system, self.sources, times))
        self.options = options
        self.scheme = options.scheme(initial_value.default_degree(self.meshed))
        self.meshes: list[TimeMesh] = []
        settled = substitute(self.outputs, dict.fromkeys(find(self.outputs, "centre", "spread"), self.graph.one))
        process.has_bias = self.meshed.nonlinearity is not None or self._copies_for(settled) > _MOST_COPIES

    def _widening(self, outputs: Sequence[Node], watched: Sequence[Node]) -> tuple[dict[Node, Node], list[Node]]:
        """Inflate the variance of unbounded parameters, unless far tails could end a solution or meet a pole. A
        solution is exponential in its rates, so tails weigh more than their share."""
        points, weights = super()._widening(outputs, watched)
        if points or self.warps.points or not self._may_widen or len(self.sources) > _MOST_WIDENED:
            return points, weights
        parts, ends = parts_of(self.process.nodes(), set(self.sources)), np.array([2.0**-53, 1 - 2.0**-53])
        risky = find(parts, *SINGULAR)
        bounds = enclose(risky, dict.fromkeys(self.sources, Bounds(ends[:1], ends[1:])), 1)
        values = evaluate(parts, dict.fromkeys(self.sources, ends), 2)
        if not (np.isfinite(values).all() and np.isfinite([bounds[node] for node in risky]).all()):
            return points, weights
        maps = {source: widened(source, _WIDTH) for source in self.sources if self._is_unbounded(source, parts)}
        return {source: point for source, (point, _) in maps.items()}, [weight for _, weight in maps.values()]

    def _is_unbounded(self, source: Node, parts: Sequence[Node]) -> bool:
        places = {**dict.fromkeys(self.sources, np.full(4, 0.5)), source: np.array([1e-15, 1e-6, 1 - 1e-6, 1 - 1e-15])}
        low, middle, high = np.abs(np.diff(np.reshape(evaluate(parts, places, 4), (-1, 4)))).T
        return bool((low + high > 0.01 * middle).any())

    def _hoist(self) -> None:
        """The recursion does that."""

    def _copies_for(self, outputs: Sequence[Node]) -> float:
        needed = demands(outputs, self.process.records, per_exponential=1)
        return max(needed.get(output, 1) for output in outputs)

    def _meshes_at(self, level: int) -> list[TimeMesh]:
        return [mesh.doubled(level if self.process.has_bias else 0) for mesh in self.meshes]

    def steps_at(self, level: int) -> int:
        """Count the steps of one solution at a level."""
        return sum(mesh.total for mesh in self._meshes_at(level))

    def largest_step(self, level: int) -> float:
        """Return the largest step at a level."""
        return max((mesh.step_range()[1] for mesh in self._meshes_at(level)), default=0.0)

    def explain_failure(self, outputs: Sequence[Node], level: int) -> str:
        """Say why a sample may not have been finite."""
        return (
            "a sample overflowed or was undefined; for rare values of the parameters, the solution may blow up,"
            " or leave the domain of a log, root or division"
        )

    @cached_property
    def _tapes(self) -> recursion.RecursionTapes:
        return recursion.stepped_tapes(samplers.dynamics_of(self.meshed), self.scheme)

    def _solver(self, level: int) -> samplers.RecursionPlan:
        if self.options.method == "rmc":
            return samplers.plain_plan(self.meshed, self.scheme)
        return samplers.stepped_plan(self.meshed, self._tapes, self._meshes_at(level))

    def sampler(
        self, outputs: Sequence[Node], variant: Variant, design: Design, stream: int = 0, **layout: Any
    ) -> Sampler:
        """Make a sampler of the outputs. A correction at level 0 is the difference of two estimates alike."""
        graph, records = self.graph, list(self.process.records)
        levels = [variant.level, max(variant.level - 1, 0)][: 1 + variant.is_correction]
        count = self._copies_for(outputs)
        count = 1 if self.process.has_bias or count > _MOST_COPIES else int(count)
        series, readings, estimates = _ExponentialSeries(graph.symbol("round")), [], []
        for level in levels:
            copies = [graph.symbols("reading", len(records)) for _ in range(count)]
            readings += [reading for copy in copies for reading in copy]
            payoffs = self.smoothed(outputs, level)
            if self.process.has_bias or self._copies_for(outputs) > _MOST_COPIES:
                estimates.append(substitute(payoffs, dict(zip(records, copies[0], strict=True))))
            else:
                by_record = {record: [copy[at] for copy in copies] for at, record in enumerate(records)}
                estimates.append(with_independent_factors(payoffs, by_record, series.exponential))
        values = [fine - coarse[0] if coarse else fine for fine, *coarse in zip(*estimates, strict=True)]
        memory = series.memory()
        finish = lower([*memory.values(), *values], [series.round], [*memory, *self.sources, *readings])
        solvers = [self._solver(level) for level in levels]
        plan = {
            "sources": len(self.sources),
            "sobol_dimensions": min(len(self.sources), _SOBOL_DIMENSIONS) if design.points == "sobol" else 0,
            "solvers": [solver.plans for solver in solvers],
            "readings": len(records),
            "copies": [at for at in range(len(solvers)) for _ in range(count)],
            "memory": len(memory),
            "finish": finish.data,
        }
        cost = (count * sum(solver.cost for solver in solvers) + finish.cost) * (3 if memory else 1)
        rows = max(*(solver.rows for solver in solvers), finish.rows)
        return Sampler.of({"ensemble": plan}, stream=stream, cost=cost, rows=rows, outputs=len(outputs), **layout)


class _ExponentialSeries:
    """exp(m) = exp(c) (1 + sum of (m - c)^k / k!), with the pivot c from the first round and a factor from each
    later one (example 2.5.3). Russian roulette ends the sum."""

    def __init__(self, round_number: Node) -> None:
        self.round = round_number
        self._updates: dict[Node, Node] = {}
        self._terms: list[Node] = []

    def exponential(self, estimate: Node) -> Node:
        """Return the series so far, given one more estimate of its argument."""
        graph = self.round.graph
        old_pivot, old_term, old_total = graph.symbols("series", 3)
        pivot = self.round.apply("select", old_pivot, estimate)
        term = self.round.apply("select", old_term * (estimate - pivot) / self.round, 1)
        chance = (abs(term) / _SERIES_ROULETTE).apply("min", 1)
        self._terms.append(graph.draw().apply("less", chance).apply("select", term / chance, 0))
        self._updates |= {old_pivot: pivot, old_term: self._terms[-1], old_total: old_total + term}
        return pivot.apply("exp") * (old_total + term)

    def memory(self) -> dict[Node, Node]:
        """Return each symbol's next value. The first says whether any series goes on."""
        graph = self.round.graph
        sizes = [abs(term).apply("finite_or", 0) for term in self._terms]
        return {graph.symbol("more"): graph.fold("max", sizes), **self._updates} if sizes else {}


def solve(
    problem: Problem, program: RandomOdeProgram, estimand_map: EstimandMap, is_shot: bool, details: dict[str, Any]
) -> Strategy:
    options = program.options
    program.meshed = yield from with_reference_path(program.meshed)
    if is_shot:
        shooting.check_growth(program.meshed)
    details.update(described(program.scheme))
    if options.step is not None:
        program.meshes = [interval.fixed(options.step) for interval in program.meshed.intervals]
    elif options.method == "rrmc":
        yield from _refine(problem, program)
    is_fixed = options.step is not None and program.process.has_bias
    choices = path_sampling.Choices("fixed" if is_fixed else "multi" if program.has_bias else "exact", options.points)
    return (yield from path_sampling.solve(problem, program, estimand_map, choices, details))


def _refine(problem: Problem, program: RandomOdeProgram) -> Stage[None]:
    """Until the inner error is small for as many samples as the parameters need, or stops falling."""
    readings = [record * program.warps.weight for record in program.process.records]
    streams = itertools.count(path_sampling.FIRST_FREE_STREAM)
    refinement, last, order = 1.0, math.inf, program.scheme.order
    for _ in range(_PILOT_ROUNDS):
        coarser, program.meshes = (
            program.meshes,
            [interval.adapted(refinement) for interval in program.meshed.intervals],
        )
        if not readings or 16 * program.steps_at(0) > limits.STEPS:
            return
        sampler = program.sampler(readings, Variant(), Design("sobol"), next(streams), replicates=True)
        values = yield SampleRequest(sampler, _PILOT_SAMPLES)
        gaps = yield SampleRequest(program.sampler(readings, Variant(0, True), Design(), next(streams)), _PILOT_SAMPLES)
        if not np.isfinite([values.mean, gaps.mean]).all():
            raise SolveError(program.explain_failure(readings, 0))
        size = np.hypot(values.mean, values.deviation)
        allowed = np.maximum(problem.atol or 0.0, (problem.rtol or (0.0 if problem.atol else 1e-3)) * size)
        # Sobol points gain at best with the power 3/2 of their number.
        growths = np.nan_to_num(2 * LevelStats(sampler, True, 0, values).error / allowed, posinf=0.0) ** (2 / 3)
        allowed *= math.sqrt(max(_PILOT_SAMPLES * growths.max(), LEAST_SAMPLES)) / 16
        excess = float(np.nan_to_num(gaps.deviation / allowed.clip(1e-11 * size, 1e-2 * size)).max())
        if excess > last:
            program.meshes = coarser
        if not 1 < excess <= last:
            return
        growth = min(max((1.5 * excess) ** (1 / order), 1.5), 4)
        refinement, last = refinement * growth, excess / growth ** (order / 2)
