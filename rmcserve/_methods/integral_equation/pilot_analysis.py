"""What all methods learn of an equation before they sample: proposals, the series, and where its points lie."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.blas import on_one_thread
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.findings import cut_short, no_mean
from rmcserve._estimation.protocol import Stage, Strategy
from rmcserve._graph.evaluation import Array, Compiled, evaluate
from rmcserve._graph.lowering import lower
from rmcserve._methods.integral_equation import particle_filter
from rmcserve._methods.integral_equation.collocation import MOST_DIMENSIONS, CoarseSolution, Importance, approximate
from rmcserve._methods.integral_equation.particle_filter import NeumannSeries, ParticleStep, capped_exp, started
from rmcserve._methods.integral_equation.proposals import UserProposal
from rmcserve._methods.integral_equation.rare_events import (
    findings_of,
    is_empty,
    may_hide_events,
    source_features,
    unseen_reward,
)
from rmcserve._methods.integral_equation.state_space import BoxDistribution, StateBox, reachable_box
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel, UniformSymbols
from rmcserve._models import reading
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._models.integral_equation.operators import guarded
from rmcserve._problem.errors import SolveError

_SCOUTING_STEPS = 12
_LONG_SERIES, _FLAT_CANDIDATES = 30, 32
"""A series is long if its sum is this many times its largest term. Its steps may then take this many candidates."""


class PilotAnalysis:
    """What one run learns of a model. It changes as it learns, and the model does not."""

    def __init__(self, model: IntegralEquationModel, context: Context) -> None:
        self.model, self.context, self.graph = model, context, model.equation.source.graph
        self.kernel = TransitionKernel(model.equation, model)
        self.query_kernels = [
            TransitionKernel(each.operator, model, self.kernel) if each.atom else self.kernel for each in model.queries
        ]
        self._first_steps = [(k, query.points.T) for k, query in zip(self.query_kernels, model.queries, strict=True)]
        self._asked = [query.points.T for query in model.queries if not query.atom]
        self._coarse_solutions: dict[int, CoarseSolution | None] = {}
        self.series: NeumannSeries
        self.least_candidates = 1
        self._peak_chances: list[float] = []
        self._skipped: list[str] = []
        self._remote: Array | None = None
        self.remote_factor = 1.0
        """The factor by which walks from the remote point are scaled up, in every series."""
        self._random = np.random.default_rng(0)

    def learn(self) -> Stage[None]:
        """Learn proposals at the points asked for, and then at those that walks reach. Then measure the series."""
        for kernel, places in self._first_steps:
            yield from kernel.learn(places, self._random)
        firsts = [(ParticleStep(kernel), places) for kernel, places in self._first_steps]
        factors, _, points = started(firsts, np.random.default_rng(0))
        places = np.hstack([*self._asked, points[:, factors != 0][:, :64]])
        if places.size and any(proposal.partitions for proposal in self.kernel.proposals):
            if not self._asked:
                yield from self.kernel.learn(places, self._random)
            scouted = (yield from self.measure(1, steps=_SCOUTING_STEPS)).visited
            places = np.hstack([places, scouted[:, :: max(scouted.shape[1] // (4 * places.shape[1]), 1)]])
            yield from self.kernel.learn(places, self._random)
        self.series = yield from self.measure(1)
        others = [(kernel, places) for kernel, places in self._first_steps if kernel is not self.kernel]
        for kernel, places in [*others, (self.kernel, np.hstack([*self._asked, self.series.visited]))]:
            findings = findings_of(kernel.proposals, places, self.model.span)
            for pole in findings.poles:
                raise SolveError(no_mean(pole))
            self._peak_chances += [peak.chance for peak in findings.peaks]
            self._skipped += findings.skipped
            for proposal in kernel.proposals:
                proposal.learn_tails(places, self._random)
                yield None
        if any(proposal.stretched for proposal in self.kernel.proposals):
            self.series = yield from self.measure(1)
        yield from self._favour_remote_point()
        for number, kernel in enumerate(dict.fromkeys([self.kernel, *self.query_kernels])):
            for at, proposal in enumerate(kernel.proposals):
                proposal.borrow_tables(self.context, (number, at))

    def check_convergence(self) -> None:
        """End the solve unless the series converges absolutely."""
        if not self.series.converges:
            ratio = capped_exp(self.series.slope)
            raise SolveError(
                f"the Neumann series diverges, or falls too slowly to sum: in absolute value each term is {ratio:.4g}"
                " times the last. The equation may still have a solution, which a quadrature method would find"
            )

    def flatten(self) -> Stage[None]:
        """Put evenly spaced candidates in the place of tables, where they are seen to integrate the kernel better.
        That pays in a long series, in which the noise of each step's mass compounds."""
        if self.series.log_sum() - max(self.series.logs) < math.log(_LONG_SERIES):
            return
        for proposal in self.kernel.proposals:
            tables = proposal.tables
            is_one_finite_axis = len(tables) == 1 and proposal.partitions[0].is_finite
            if proposal.is_uniform or not (is_one_finite_axis and proposal.term.point):
                continue
            means, noises = self._quadrature()
            proposal.tables = [None]
            flat_means, flat_noises = self._quadrature()
            if (flat_noises < noises / 2).all() and (np.abs(flat_means - means) < noises).all():
                self.least_candidates = _FLAT_CANDIDATES
            else:
                proposal.tables = tables
            yield None
        if self.least_candidates > 1 and (finer := (yield from self.measure(1, self.least_candidates))).converges:
            self.series = finer

    def _quadrature(self) -> tuple[Array, Array]:
        """Return the mean and the noise of a step's |K| 1 and |K| |g|, at points that walks reach."""
        equation, uniforms, random = self.model.equation, UniformSymbols(self.graph), np.random.default_rng(0)
        candidates = self.kernel.candidates(equation.variables, uniforms, _FLAT_CANDIDATES)
        sums = [
            self.graph.fold("add", [abs(guarded(weight, function(point))) for weight, point in candidates])
            for function in (lambda _: self.graph.one, equation.source_at)
        ]
        places = np.repeat(random.choice(self.series.visited, 128, axis=1), 16, axis=1)
        inputs = np.vstack([places, random.random((len(uniforms), places.shape[1]))])
        values = Compiled(lower(sums, (), [*equation.variables, *uniforms]))([], inputs).reshape(2, -1, 16)
        return values.mean(axis=(1, 2)), values.std(axis=2).mean(axis=1)

    def impose(self, law: UserProposal | None) -> None:
        """Use the user's proposal, or with None the uniform one. It must reach wherever the kernel does."""
        places = np.hstack([self.series.visited, *self._asked])
        for proposal in (each for each in self.kernel.proposals if each.partitions and each.term.point and places.size):
            if law is None:
                proposal.tables = [None] * len(proposal.tables)
            elif proposal.is_missed_by(law, places, self._random):
                raise SolveError("the proposal is 0 where the kernel is not, so it would miss a part of the integral")
            proposal.law = law

    def _favour_remote_point(self) -> Stage[None]:
        """Give the point farthest from the source particles of its own, scaled up to the others' size. Its value is
        small and its walks are long, so the larger values of a grid must not decide alone how long walks are."""
        query = next((query for query in self.model.queries if not query.atom), None)
        if query is None or self.model.query_points == 1 or not (self.series.converges and self.series.visited.size):
            return
        total, (least, most) = self.series.log_sum(), coverage.REMOTE_RATIOS
        (sources,) = evaluate([query.operator.source], query.bindings(), len(query.points))
        small = query.points[(least * np.abs(sources) < capped_exp(total)) & ~is_empty(query)]
        if not len(small):
            return
        distances = np.abs(small - np.median(self.series.visited, axis=1)) / np.ptp(query.points, axis=0).clip(1e-300)
        remote, step = small[[distances.max(axis=1).argmax()]].T, ParticleStep(self.kernel)
        series = yield from particle_filter.measure(step, started([(step, remote)], self._random), 1)
        if series.converges and least < (factor := capped_exp(total - series.log_sum())) < most:
            self._remote, self.remote_factor = remote, factor
            self.series = yield from self.measure(1)

    def measure(
        self, power: int, candidates: int = 1, kind: Importance = None, floor: float = 0.0, steps: int | None = None
    ) -> Stage[NeumannSeries]:
        """Run the particle filter on this moment of the series' terms, for at most so many `steps` of this design."""
        # Relative to the solution, a grid's smallest values have as much say as its largest.
        importance, is_relative = self.importance(kind), kind == "solution"
        step = ParticleStep(self.kernel, candidates, importance)

        def filtered(starts: list[tuple[TransitionKernel, Array]]) -> Stage[NeumannSeries]:
            firsts = [(ParticleStep(kernel, candidates, importance, is_relative), places) for kernel, places in starts]
            return particle_filter.measure(step, started(firsts, np.random.default_rng(0)), power, floor, steps)

        series = yield from filtered(self._first_steps)
        if self._remote is not None:
            # In one population with the others, its walks would be given up before they had met the source.
            remote_series = yield from filtered([(self.kernel, self._remote)])
            series = series.joined(remote_series, 0.0 if is_relative else math.log(self.remote_factor))
        # By Jensen's inequality, the root of a second moment cannot fall faster than the series.
        return replace(series, slope=max(series.slope, self.series.slope)) if power > 1 else series

    @cached_property
    def box(self) -> StateBox:
        """The box that walks stay in."""
        return reachable_box(self.model.equation, self.model.queries, self.series.visited)

    @cached_property
    def box_distribution(self) -> BoxDistribution:
        """A distribution that covers the box."""
        if self.box.is_finite or not self.series.visited.size:
            return BoxDistribution(self.box, np.zeros((3, self.kernel.dimensions)))
        return BoxDistribution(self.box, self._quantiles((0.16, 0.5, 0.84)))

    def _quantiles(self, levels: tuple[float, ...]) -> Array:
        """Return quantiles of the visited points, or another run's while those lie within half their range of these."""
        quantiles = np.quantile(self.series.visited, levels, axis=1)

        def is_near(borrowed: Array) -> bool:
            reach = np.ptp(quantiles, axis=0) / 2
            return borrowed.shape == quantiles.shape and bool((np.abs(borrowed - quantiles) <= reach).all())

        return self.context.kept(("quantiles", levels), quantiles, is_near)

    def coarse_solution(self, fineness: int | None) -> CoarseSolution | None:
        """Solve by collocation on a little more than the range of the walks, in low dimensions."""
        if fineness is None or self.kernel.dimensions > MOST_DIMENSIONS or not self.series.visited.size:
            return None
        if fineness not in self._coarse_solutions:
            least, most = self._quantiles((0, 1))
            low, high = np.clip([least - (most - least) / 4, most + (most - least) / 4], self.box.low, self.box.high)
            self._coarse_solutions[fineness] = approximate(self.kernel, low, high, fineness)
        return self._coarse_solutions[fineness]

    def importance(self, kind: Importance) -> PointFunction | None:
        """Return the coarsest solution's importance function of this kind, if it has one."""
        coarse = self.coarse_solution(0) if kind else None
        return coarse.importances.get(kind) if coarse else None

    @property
    def has_flat_queries(self) -> bool:
        """Whether every first step is uniform on a finite box, so that one start could serve all points."""
        proposals = [proposal for kernel in self.query_kernels for proposal in kernel.proposals]
        return all(proposal.is_uniform and proposal.partitions for proposal in proposals) and self.box.is_finite

    @cached_property
    def prior_bounds(self) -> PriorBounds:
        """What is known of each output before it is sampled: its size, and the rare events that walks may miss."""
        equation, mass = self.model.equation, self.series.log_sum() if self.series.converges else self.series.logs[0]
        size, is_exact = np.abs(self.model.offsets), np.ones(self.model.estimand_map.outputs, dtype=bool)
        features = source_features(equation)
        skipped = cut_short([*self._skipped, *features.skipped_branches])
        unseen, reward = np.zeros(len(size)), unseen_reward(equation, features, self.series.visited, self.box)
        for query in self.model.queries:
            is_full = ~is_empty(query)[query.row]
            np.add.at(size, query.output, np.abs(query.weight) * capped_exp(mass) * is_full)
            np.add.at(unseen, query.output, np.abs(query.weight) * reward * is_full)
            is_exact[query.output[is_full]] &= not (may_hide_events(query.operator) or may_hide_events(equation))
        chances = [each.least_chance for kernel in [self.kernel, *self.query_kernels] for each in kernel.proposals]
        rounding = coverage.SERIES_ROUNDINGS * sys.float_info.epsilon * size
        least_samples = coverage.RARE_MOVE_HITS / min([*chances, *self._peak_chances], default=1.0)
        return PriorBounds(
            rounding, size, is_exact | (unseen > 0), unseen=unseen, least_samples=least_samples, skipped=skipped
        )


def after_analysis(
    model: IntegralEquationModel, method: str, unbiased: bool, solve: Callable[[PilotAnalysis], Strategy]
) -> CompiledEstimator:
    """Compile a method whose every run begins with a pilot analysis of its own."""

    def start(context: Context) -> Strategy:
        analysis = PilotAnalysis(model, context)
        yield from analysis.learn()
        context.note(series_ratio=capped_exp(analysis.series.slope))
        return (yield from solve(analysis))

    lines, warnings = [model.description], reading.unused(model.expander.vocabulary)
    return CompiledEstimator(method, unbiased, model.estimands, lines, warnings, lambda run: on_one_thread(start(run)))
