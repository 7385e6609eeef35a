"""What all methods learn of a problem before they sample: proposals, the series, and where its points lie."""

import math
import sys
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array, Compiled, evaluate, evaluate_all, first_fault
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.integral_equation import population
from rmcserve._methods.integral_equation.kernel import Field, Kernel
from rmcserve._methods.integral_equation.moves import Law
from rmcserve._methods.integral_equation.population import Series, Stepper
from rmcserve._methods.integral_equation.rare_events import is_empty, may_hide_events, unseen_reward
from rmcserve._models.integral_equation.box import Box, Spread, reach
from rmcserve._models.integral_equation.operators import Operator, guarded, read_heads
from rmcserve._problem.errors import SolveError, Span

_SCOUTING_STEPS = 12
_RARE_HITS = 10
_REMOTE = 1e3
"""How many times smaller than the others a value is, if it needs a say of its own."""
_LONG_SERIES, _FLAT_CANDIDATES = 30, 32


class Study:
    def __init__(self, equation: Operator, estimand_map: EstimandMap, vocabulary: Vocabulary, span: Span) -> None:
        self.equation, self.estimand_map, self.span, self.graph = equation, estimand_map, span, vocabulary.graph
        self.kernel, self.heads = Kernel(equation, equation, vocabulary), read_heads(estimand_map, equation)
        self.head_kernels = [
            self.kernel if head.operator is equation else Kernel(head.operator, equation, vocabulary)
            for head in self.heads
        ]
        self.streams = count(1)
        self.series: Series
        self.least_candidates = 1
        self._remote: Array | None = None
        self.boost = 1.0
        """Of the weights of the walks from the remote point, in every series."""
        self._random = np.random.default_rng(0)
        self.offsets = np.zeros(estimand_map.outputs)
        """Each output's part that is a source."""
        for head in self.heads:
            values = evaluate_all([head.operator.source], head.bindings(), len(head.parameters))
            if fault := first_fault([head.operator.source], values, span):
                raise fault.span.error(f"{fault} at ({', '.join(f'{x:g}' for x in head.parameters[fault.at][:6])})")
            np.add.at(self.offsets, head.output, head.weight * values[head.operator.source][head.launch])

    def learn(self) -> Stage[None]:
        """Proposals from the points asked for, then from those that walks reach with them."""
        own = [head.parameters.T for head in self.heads if head.operator is self.equation]
        for head, kernel in zip(self.heads, self.head_kernels, strict=True):
            for move in kernel.moves:
                move.learn(head.parameters.T, self._random)
                yield None
        factors, _, points = self._first_steps()
        places = np.hstack([*own, points[:, factors != 0][:, :64]])
        for is_last in (False, True):
            if not places.size or not any(move.ranges for move in self.kernel.moves):
                break
            if is_last or not own:
                for move in self.kernel.moves:
                    move.learn(places, self._random)
                    yield None
            if not is_last:
                scouted = (yield from self.measure(1, most_steps=_SCOUTING_STEPS)).visited
                places = np.hstack([places, scouted[:, :: max(scouted.shape[1] // (4 * places.shape[1]), 1)]])
        self.series = yield from self.measure(1)
        for head, kernel in zip(self.heads, self.head_kernels, strict=True):
            for move in kernel.moves if kernel is not self.kernel else ():
                move.learn_tails(head.parameters.T, self._random)
        for move in self.kernel.moves:
            move.learn_tails(np.hstack([*own, self.series.visited]), self._random)
            yield None
        if any(move.stretched for move in self.kernel.moves):
            self.series = yield from self.measure(1)
        yield from self._favour_remote_point()

    def flatten(self) -> Stage[None]:
        """In a long series the noise of each step's mass compounds. Evenly spaced candidates integrate a smooth
        kernel far better than a table's do, so they take over where they are seen to."""
        if self.series.log_sum() - max(self.series.logs) < math.log(_LONG_SERIES):
            return
        for move in self.kernel.moves:
            tables = move.tables
            if len(tables) != 1 or move.is_uniform or not move.ranges[0].is_finite or not move.term.point:
                continue
            means, noises = self._quadrature()
            move.tables = [None]
            flat_means, flat_noises = self._quadrature()
            if (flat_noises < noises / 2).all() and (np.abs(flat_means - means) < noises).all():
                self.least_candidates = _FLAT_CANDIDATES
            else:
                move.tables = tables
            yield None
        if self.least_candidates > 1 and (finer := (yield from self.measure(1, self.least_candidates))).converges:
            self.series = finer

    def _quadrature(self) -> tuple[Array, Array]:
        """The mean and the noise of a step's |K| 1 and |K| |g|, at points that walks reach."""
        uniforms = list[Node]()

        def fresh() -> Node:
            uniforms.append(self.graph.symbol("u"))
            return uniforms[-1]

        place, random = self.equation.variables, np.random.default_rng(0)
        drawn = self.kernel.candidates(place, fresh, _FLAT_CANDIDATES)
        sums = [
            self.graph.fold("add", [abs(guarded(each.weight, field(each.point))) for each in drawn])
            for field in (lambda _: self.graph.one, self.equation.source_at)
        ]
        places = np.repeat(random.choice(self.series.visited, 128, axis=1), 16, axis=1)
        inputs = np.vstack([places, random.random((len(uniforms), places.shape[1]))])
        found = Compiled(lower(sums, (), [*place, *uniforms]))([], inputs).reshape(2, -1, 16)
        return found.mean(axis=(1, 2)), found.std(axis=2).mean(axis=1)

    def impose(self, law: Law | None) -> None:
        """The user's proposal; None is the uniform one. It must reach wherever the kernel does."""
        places = np.hstack([self.series.visited, *(head.parameters.T for head in self.heads if head.atom is None)])
        for move in (move for move in self.kernel.moves if move.ranges and move.term.point and places.size):
            if law is None:
                move.tables = [None] * len(move.tables)
            elif move.is_missed_by(law, places, self._random):
                raise SolveError("the proposal is 0 where the kernel is not, so it would miss a part of the integral")
            move.law = law

    def _first_steps(
        self, count: int = 1, tilt: Field | None = None, unit: Field | None = None
    ) -> tuple[Array, Array, Array]:
        steppers = [Stepper(kernel, self.kernel, self.span, count, tilt, unit) for kernel in self.head_kernels]
        places = [head.parameters.T for head in self.heads]
        return population.launched(list(zip(steppers, places, strict=True)), np.random.default_rng(0))

    def _favour_remote_point(self) -> Stage[None]:
        """A point far from the source has a small value and long walks. So that the larger values of a grid do not
        decide alone how long walks are, it gets particles of its own, scaled up to their size."""
        head = next((head for head in self.heads if head.operator is self.equation), None)
        if head is None or self.query_points == 1 or not (self.series.converges and self.series.visited.size):
            return
        total, visited = self.series.log_sum(), self.series.visited
        (sources,) = evaluate([self.equation.source], head.bindings(), len(head.parameters))
        small = head.parameters[(_REMOTE * np.abs(sources) < math.exp(min(total, 700))) & ~is_empty(head)]
        if not len(small):
            return
        distances = np.abs(small - np.median(visited, axis=1)) / np.ptp(head.parameters, axis=0).clip(1e-300)
        remote, step = small[[distances.max(axis=1).argmax()]].T, Stepper(self.kernel, self.kernel, self.span)
        own = yield from population.measure(step, population.launched([(step, remote)], self._random), 1)
        if own.converges and math.log(_REMOTE) < (gap := total - own.log_sum()) < 230:
            self._remote, self.boost = remote, math.exp(gap)
            self.series = yield from self.measure(1)

    def measure(
        self,
        power: int,
        count: int = 1,
        tilt: Field | None = None,
        floor: float = 0.0,
        most_steps: int | None = None,
        is_relative: bool = False,
    ) -> Stage[Series]:
        """If `is_relative`, each walk is measured in units of the tilt at its start."""
        step = Stepper(self.kernel, self.kernel, self.span, count, tilt)
        first = self._first_steps(count, tilt, tilt if is_relative else None)
        found = yield from population.measure(step, first, power, floor, most_steps)
        if self._remote is not None:
            # In one population with the others, its walks would be given up before they had met the source.
            start = Stepper(self.kernel, self.kernel, self.span, count, tilt, tilt if is_relative else None)
            first = population.launched([(start, self._remote)], np.random.default_rng(0))
            own = yield from population.measure(step, first, power, floor, most_steps)
            found = found.joined(own, 0.0 if is_relative else math.log(self.boost))
        # By Jensen's inequality, the root of a second moment cannot fall faster than the series.
        return replace(found, slope=max(found.slope, self.series.slope)) if power > 1 else found

    def divergence(self) -> SolveError:
        ratio = math.exp(min(self.series.slope, 700))
        return SolveError(
            f"the Neumann series diverges, or falls too slowly to sum: in absolute value each term is {ratio:.4g} times"
            " the last. The equation may still have a solution, which a quadrature method would find"
        )

    @cached_property
    def box(self) -> Box:
        return reach(self.equation, self.heads, self.series.visited)

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.box, self.series.visited)

    @property
    def query_points(self) -> int:
        return sum(len(head.parameters) for head in self.heads)

    @cached_property
    def known(self) -> PriorBounds:
        mass = math.exp(min(self.series.log_sum() if self.series.converges else self.series.logs[0], 700))
        size, is_exact = np.abs(self.offsets), np.ones(self.estimand_map.outputs, dtype=bool)
        unseen, reward = np.zeros(len(size)), unseen_reward(self.equation, self.series.visited, self.box)
        for head in self.heads:
            is_full = ~is_empty(head)[head.launch]
            np.add.at(size, head.output, np.abs(head.weight) * mass * is_full)
            np.add.at(unseen, head.output, np.abs(head.weight) * reward * is_full)
            is_exact[head.output[is_full]] &= not (may_hide_events(head.operator) or may_hide_events(self.equation))
        chance = min(move.least_chance for kernel in [self.kernel, *self.head_kernels] for move in kernel.moves)
        return PriorBounds(
            64 * sys.float_info.epsilon * size,
            size,
            is_exact | (unseen > 0),
            unseen=unseen,
            least_samples=_RARE_HITS / chance,
        )
