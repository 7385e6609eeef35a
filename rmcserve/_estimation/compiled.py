"""What a method makes of a model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from threading import RLock
from typing import Any, Self

import numpy as np

from rmcserve._estimation.context import Context, StaleTuningError
from rmcserve._estimation.intervals import ErrorBudget
from rmcserve._estimation.protocol import Strategy, Termination
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Graph, Parameter
from rmcserve._language.estimates import Estimand
from rmcserve._problem.errors import SolveError
from rmcserve._problem.records import changed
from rmcserve._result.result import ResultWarning


@dataclass(frozen=True)
class CompiledEstimator:
    """A problem that has been read and accepted, with nothing sampled yet.

    It can be run any number of times. All that a run changes or learns belongs to that run's context.
    """

    method: str
    unbiased: bool
    estimands: Sequence[Estimand]
    reading: Sequence[str]
    """How the problem was understood, in words."""
    warnings: Sequence[ResultWarning]
    strategy: Callable[[Context], Strategy]
    takes_parameters: bool = False
    """Whether the strategy follows the values of the graph's parameters, and keeps nothing that depends on them."""
    values: Mapping[Parameter, float] = field(default_factory=dict)
    lock: Any = field(default_factory=RLock)
    """Runs on several threads take turns in the graph."""
    _memos: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def graph(self) -> Graph:
        """The graph that holds the problem's expressions."""
        return next(piece.node.graph for estimand in self.estimands for piece in estimand.pieces)

    @cached_property
    def absent(self) -> list[int]:
        """The values that lie outside the domain, by their places among all."""
        places: list[int] = np.flatnonzero(np.concatenate([each.is_absent for each in self.estimands])).tolist()
        return places

    @cached_property
    def _typed_ranges(self) -> Array:
        def proven() -> Array:
            return np.hstack([estimand.proven_range() for estimand in self.estimands])

        with self.lock, np.errstate(all="ignore"):
            workspace = self.graph.workspace(dict(self.values))
            return self.graph.within(workspace, self.graph.memoised, self._memos, "ranges", proven)

    def ranges(self, budget: ErrorBudget) -> Array:
        """The least and the most that each true value can be, by what its text and the method prove."""
        if budget.ranges is None:
            return self._typed_ranges
        return np.array(
            [np.fmax(budget.ranges[0], self._typed_ranges[0]), np.fmin(budget.ranges[1], self._typed_ranges[1])]
        )

    def at(self, values: Mapping[Parameter, float]) -> Self:
        """This estimator at other values of its parameters."""
        other = changed(self, values=values, graph=self.graph, absent=self.absent)
        vars(other).pop("_typed_ranges", None)
        return other

    def run(self, context: Context) -> Strategy:
        """The strategy. If borrowed tuning fails it and may be changed, it starts again without."""
        if context.is_borrowed and not context.is_frozen:
            with suppress(StaleTuningError, SolveError):
                return (yield from self._in_workspace(context))
            context.restart()
        termination = yield from self._in_workspace(context)
        if context.is_frozen and context.is_retuned:
            message = "the frozen steps or levels do not suit these values, so the answer is not smooth up to them"
            context.warnings.append(ResultWarning("retuned", f"{message}; compile again near them"))
        return termination

    def _in_workspace(self, context: Context) -> Strategy:
        """Whatever the strategy builds goes into a workspace of this run, and leaves the graph as it was."""
        with self.lock:
            workspace = self.graph.workspace(dict(self.values))

        def within(compute: Callable[..., Any], *arguments: Any) -> Any:
            with self.lock:
                return self.graph.within(workspace, compute, *arguments)

        strategy = within(self.strategy, context)
        while True:
            try:
                work = within(next, strategy)
            except StopIteration as finish:
                termination: Termination = finish.value
                return termination
            if work and work.preview:
                work = changed(work, preview=partial(within, work.preview))
            yield work
