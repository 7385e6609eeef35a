"""What a method makes of a model."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._estimation.context import Context, StaleTuningError
from rmcserve._estimation.protocol import Strategy
from rmcserve._language.estimates import Estimand
from rmcserve._problem.errors import SolveError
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

    @cached_property
    def absent(self) -> list[int]:
        """The values that lie outside the domain, by their places among all."""
        places: list[int] = np.flatnonzero(np.concatenate([each.is_absent for each in self.estimands])).tolist()
        return places

    def run(self, context: Context) -> Strategy:
        """The strategy. If borrowed tuning fails it and may be changed, it starts again without."""
        if context.is_borrowed and not context.is_frozen:
            with suppress(StaleTuningError, SolveError):
                return (yield from self.strategy(context))
            context.restart()
        termination = yield from self.strategy(context)
        if context.is_frozen and context.is_retuned:
            message = "the frozen steps or levels do not suit these values, so the answer is not smooth up to them"
            context.warnings.append(ResultWarning("retuned", f"{message}; compile again near them"))
        return termination
