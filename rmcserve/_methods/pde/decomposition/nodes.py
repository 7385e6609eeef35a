"""Gobet-Menozzi walks from the nodes. Each node is a sampler of its own, with its own step and count."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._estimation.protocol import Sampler, SampleRequest, Stage, Summary, drawn_together
from rmcserve._geometry.outline import point_set
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.gobet_menozzi import GobetMenozzi
from rmcserve._methods.pde.points import explain_failure
from rmcserve._methods.pde.step_size import coarsest_step, crossing_rates
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError
from rmcserve._processes.stopped import State, WalkTapes, batch_for

BLOCK, _LONGEST_BLOCK = 512, 4096
VALUE, CAPPED, TIME, CONTROL = range(4)
_COPIES = 4
_LEAST_RESIDUAL = 0.25
"""A regression that seems to explain more of the variance may have fitted a single rare walk."""


class _Walk(GobetMenozzi):
    """Its place and its step are a plan's parameters, and its control variate is a score of its own too."""

    def __init__(
        self, model: PdeModel, query_points: QueryPoints, longest: float, control: MartingaleControl | None
    ) -> None:
        super().__init__(model, query_points, longest, control=control)
        self.parameters = dict.fromkeys(self.graph.symbols("parameter", 3), np.zeros(0))
        *self.origin, self._sqrt_step = self.parameters

    def start(self, level: int) -> State:
        return super().start(level) | ({"control": self.graph.zero} if self._control else {})

    def splitting(self, level: int) -> int:
        return _COPIES

    def most_steps(self, level: int) -> int:
        return limits.STEPS


class InterfaceNodes:
    """The points on the interfaces from which walks start."""

    def __init__(self, model: PdeModel, points: Array, streams: Iterator[int]) -> None:
        self.model, self.points, self.streams = model, points, streams
        self._query_points = QueryPoints.at(model, point_set(points))
        self.coarsest = np.minimum(
            coarsest_step(model, self._query_points), 0.25 / crossing_rates(model, self._query_points)
        )
        """Each node's coarsest step resolves the domain, the coefficients and its distance from a wall."""

    def __len__(self) -> int:
        return len(self.points)

    def tapes(self, control: MartingaleControl | None, levels: Sequence[int], steps: Array) -> WalkTapes:
        """Lower the walks. Short `steps` cannot cross a thin wall, which saves the test for that."""
        return WalkTapes(_Walk(self.model, self._query_points, float(steps.max()), control), levels)

    @cached_property
    def step_cost(self) -> int:
        """This is the cost of a step without a control variate, in additions."""
        return self.tapes(None, [0], self.coarsest / 2).step_costs[0]


@dataclass(frozen=True)
class NodalMoments:
    """The moments of each node's scores."""

    mean: Array
    variance: Array
    plain_variance: Array
    """This is the variance without the control variate."""
    control_variance: Array
    covariance: Array
    """This is the covariance of the plain score and the control variate."""
    time: Array
    counts: Array

    @property
    def error(self) -> Array:
        """This is the standard error."""
        return np.sqrt(self.variance / self.counts)


class NodalBatch:
    """Walks from all nodes. If they are `paired`, a score is that of half the step less that of the whole."""

    def __init__(
        self,
        nodes: InterfaceNodes,
        steps: Array,
        control: MartingaleControl | None = None,
        paired: bool = False,
        expected: Array | float = 0,
    ) -> None:
        """`expected` is about each node's count in the end."""
        self._blocks = np.array(
            [batch_for(walks, BLOCK, _LONGEST_BLOCK) for walks in np.broadcast_to(expected, len(nodes))]
        )
        tapes = nodes.tapes(control, [1, 0] if paired else [0], steps)
        plan, outputs, self._model = tapes.plan(), 4 if control else 3, nodes.model
        self.kappa = tapes.step_costs[0] / nodes.step_cost
        """This is the cost of a step, over that of one without a control variate."""
        terms = [(at, at, 1.0) for at in range(outputs)]
        query_points = np.column_stack([nodes.points, np.sqrt(steps)]).tolist()
        self.samplers = [
            Sampler.of(
                {"exits": plan | {"launches": [{"parameters": given, "terms": terms}], "offsets": [0.0] * outputs}},
                stream=next(nodes.streams),
                cost=math.inf,
                rows=tapes.rows,
                outputs=outputs,
                pairs=[(VALUE, CONTROL)] if control else [],
                lanes=block,
                arrays=tapes.attachments.arrays,
            )
            for given, block in zip(query_points, self._blocks.tolist(), strict=True)
        ]
        self.summaries: list[Summary] = []

    @property
    def work(self) -> float:
        """This counts the steps so far, weighted by their cost."""
        return self.kappa * sum(summary.steps for summary in self.summaries)

    def whole(self, counts: Array | float) -> Array:
        """Round the counts up to whole blocks."""
        return np.asarray(np.ceil(counts / self._blocks) * self._blocks)

    def draw(self, counts: Array | float, is_last: bool = False) -> Stage[NodalMoments]:
        """Bring each node to its count, in whole blocks unless this `is_last`."""
        wanted = np.broadcast_to(counts if is_last else self.whole(counts), len(self.samplers))
        wanted = np.maximum(wanted, [summary.count for summary in self.summaries] or 0)
        draws = [SampleRequest(sampler, int(count)) for sampler, count in zip(self.samplers, wanted, strict=True)]
        self.summaries = yield from drawn_together(draws)
        means, deviations = (
            np.array([getattr(summary, name) for summary in self.summaries]).T for name in ("mean", "deviation")
        )
        if not np.isfinite(means).all():
            raise SolveError(explain_failure(self._model))
        mean, variance, zeros = means[VALUE], deviations[VALUE] ** 2, np.zeros(len(wanted))
        if len(means) <= CONTROL:
            return NodalMoments(mean, variance, variance, zeros, zeros, means[TIME], wanted)
        # The score is phi + xi. The best coefficient of xi, whose mean is 0, is seldom quite 1.
        rho, spread = np.nan_to_num([summary.correlation[0] for summary in self.summaries]), deviations[CONTROL]
        shared = rho * deviations[VALUE] * spread
        best = mean - np.nan_to_num(shared / spread**2) * means[CONTROL]
        plain = np.maximum(variance - 2 * shared + spread**2, 0)
        left = variance * np.maximum(1 - rho**2, _LEAST_RESIDUAL)
        return NodalMoments(best, left, plain, spread**2, shared - spread**2, means[TIME], wanted)
