"""The context of one run: its random streams, its pilots, its tuning, and what it has to say in the result."""

import hashlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar, Unpack

import numpy as np

from rmcserve._estimation.coverage import STEP_SLACK
from rmcserve._estimation.intervals import ErrorBudget
from rmcserve._estimation.protocol import STREAM_BITS, Sampler, SampleRequest, Stage, Summary, drawn_together
from rmcserve._graph.evaluation import Indices
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem
from rmcserve._problem.records import changed
from rmcserve._result.details import Details
from rmcserve._result.result import ResultWarning

Tuning: TypeAlias = dict[Hashable, Any]
"""The choices of a run by their names, as plain data. They bear on its cost, and never on whether it is right."""
Explanation: TypeAlias = Callable[[int], str]
"""Says why a sample was not finite, given the first output that shows it."""

_Choice = TypeVar("_Choice")
MOST_WASTE = 16
"""A run that is not frozen takes its own steps, if the borrowed ones are this many times as many."""


@dataclass(frozen=True)
class CountsOf:
    """Names the counts of one stopping loop in the tuning."""

    loop: Hashable


class StaleTuningError(Exception):
    """The tuning was made for other parameters, and suits these so badly that the run should start again without it."""


class Context:
    """All the state of one run of a compiled estimator.

    A run may borrow the `tuning` of another, made at other values of the parameters. If it `is_frozen`, it keeps even
    the counts of samples, so that its answer is as smooth in the parameters as each sample is.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        unbiased: bool,
        tuning: Mapping[Hashable, Any] | None = None,
        is_frozen: bool = False,
    ) -> None:
        self.problem, self.is_frozen = problem, is_frozen
        self._compiled_as, self._run = (method, unbiased), 0
        self.budget: ErrorBudget | None = None
        """The answer as it stands."""
        self._begin(tuning or {})

    def _begin(self, tuning: Mapping[Hashable, Any]) -> None:
        self.method, self.unbiased = self._compiled_as
        self.tuning: Tuning = dict(tuning)
        self.is_borrowed, self.is_retuned = bool(tuning), False
        self.details: Details = {}
        self.warnings: list[ResultWarning] = []
        self.absent: list[int] = []
        """The values that do not exist, by their places among all."""
        self._uses: Counter[Hashable] = Counter()
        self._streams: set[int] = set()

    def for_member(self, member: int, method: str, unbiased: bool, tuning: Tuning, is_frozen: bool) -> "Context":
        """The context of one member of a sweep. It draws the same numbers, under streams that no other member has."""
        context = Context(self.problem, method, unbiased, tuning, is_frozen)
        context._run = 2 * (self._run * limits.SWEEP_VALUES + member)
        return context

    def restart(self) -> None:
        """Forget the borrowed tuning and all that followed from it. The random numbers stay the same."""
        self._run += 1
        self._begin({})

    @property
    def has_counts(self) -> bool:
        """Whether the stopping loop has begun, so that the pilots have made their choices."""
        return any(isinstance(name, CountsOf) for name in self.tuning)

    def choices(self) -> Tuning:
        """The tuning without the counts of samples, for a run that is to find its own."""
        return {name: choice for name, choice in self.tuning.items() if not isinstance(name, CountsOf)}

    def note(self, **details: Unpack[Details]) -> None:
        """Add to the result's details."""
        self.details.update(details)

    def attempt(self) -> Callable[[], None]:
        """For a method that may give way to another. The function that this gives takes back what it has noted."""
        before = self.method, self.unbiased, self.details.copy()

        def take_back() -> None:
            self.method, self.unbiased, self.details = before

        return take_back

    def on_stream(self, name: Hashable, sampler: Sampler) -> Sampler:
        """The sampler on a new stream of random numbers.

        The stream follows from the name and from how often that has been used. So runs that skip different pilots,
        or take different values of the parameters, still draw the same numbers for the same purpose.
        """
        self._uses[name] += 1
        stream = _hashed(name, self._uses[name])
        while stream in self._streams:
            stream = (stream + 1) % 2**STREAM_BITS
        self._streams.add(stream)
        return changed(sampler, stream=self._run << STREAM_BITS | stream)

    def pilots(
        self, name: str, samplers: Sequence[Sampler], samples: int, explain: Explanation | None = None
    ) -> Stage[list[Summary]]:
        """Short runs in one round, each on a stream of its own.

        A sample that is not finite ends the solve with the explanation. Without one, that is for the caller to judge.
        """
        summaries = yield from drawn_together([SampleRequest(self.on_stream(name, each), samples) for each in samplers])
        if explain:
            for summary in summaries:
                check_finite(summary, explain)
        return summaries

    def pilot(self, name: str, sampler: Sampler, samples: int, explain: Explanation | None = None) -> Stage[Summary]:
        """One short run, as for `pilots`."""
        return (yield from self.pilots(name, [sampler], samples, explain))[0]

    def tuned(self, name: Hashable, choose: Callable[[], Stage[_Choice]]) -> Stage[_Choice]:
        """A choice that pilots make once, and that later runs borrow. The name holds all that must match for that."""
        if name not in self.tuning:
            self.is_retuned = True
            self.tuning[name] = yield from choose()
        choice: _Choice = self.tuning[name]
        return choice

    def kept(self, name: Hashable, choice: _Choice, suits: Callable[[_Choice], bool] | None = None) -> _Choice:
        """A choice that needs no pilot: the borrowed one if there is one that `suits` this run, and else this."""
        if suits and name in self.tuning and not suits(self.tuning[name]):
            self.retune(name, choice)
        kept: _Choice = self.tuning.setdefault(name, choice)
        return kept

    def retune(self, name: Hashable, choice: object) -> None:
        """Make a choice anew, for a method that learns only from its samples that the last one will not do."""
        self.is_retuned, self.tuning[name] = True, choice

    def step_counts(self, name: Hashable, needed: Indices) -> Indices:
        """The steps in each cell of a mesh: the borrowed counts while they resolve the problem, or those `needed`.

        A cell that needs no step is a gap, and must stay one.
        """

        def resolves(borrowed: Indices) -> bool:
            is_wasteful = not self.is_frozen and borrowed.sum() > MOST_WASTE * needed.sum()
            is_alike = np.array_equal(borrowed > 0, needed > 0)
            return is_alike and bool((needed <= STEP_SLACK * borrowed).all()) and not is_wasteful

        return self.kept(name, needed, resolves)


@lru_cache(maxsize=256)
def _hashed(name: Hashable, use: int) -> int:
    return int.from_bytes(hashlib.blake2b(repr((name, use)).encode(), digest_size=STREAM_BITS // 8).digest())


def check_finite(summary: Summary, explain: Explanation) -> None:
    """End the solve if a sample overflowed or was undefined."""
    if not (is_finite := np.isfinite(summary.mean)).all():
        raise SolveError(explain(int(is_finite.argmin())))
