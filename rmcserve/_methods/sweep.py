"""Sweeps: a grid name that stands in the equations, the conditions, the domain or a distribution.

Each combination of such names' values is a problem of its own, a *member*, with an analysis and a status of its own.
All members draw the same random numbers and borrow the tuning of one of them, so their differences are much more
accurate than their values. They share their rounds.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context, Tuning
from rmcserve._estimation.intervals import Diagnostic, ErrorBudget
from rmcserve._estimation.protocol import Round, Stage, Strategy, Summary, Termination
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._language.expander import SweepNeeded
from rmcserve._language.tokens import plain_name
from rmcserve._methods.parametric import Compiler, ParametricEstimator
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError, counted
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

_BATCH = 32
"""At most so many members share a round, or wait for their first answer."""
_SMALL_ROUND, _HEAD_START = 2**24, 2**29
"""In additions: a round that takes no longer than planning a member does, and the dearest pilot that all wait for."""
_MOST_LEADERS = 8
"""If the problem is refused at this many of its values, the fault is taken to be its own."""
_STATUSES = ("converged", "finished", "out_of_budget", "unreliable")
_ARRAYS = [each.name for each in fields(ErrorBudget) if each.name not in ("count", "diagnostics", "ranges")]


def without_axes(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with these grid names as parameters."""
    grid = {key: axis for key, axis in problem.grid.items() if plain_name(key.strip()) not in values}
    return replace(problem, grid=grid, parameters={**problem.parameters, **values})


def compile_sweep(problem: Problem, swept: Mapping[str, Array], compile: Compiler) -> CompiledEstimator:
    """Compile one member, the leader, as near the middle of the sweep as can be. The others wait for the run."""
    shape = tuple(map(len, swept.values()))
    if (count := math.prod(shape)) > limits.SWEEP_VALUES:
        message = f"{count:,} values of {', '.join(swept)} would pass the limit of {limits.SWEEP_VALUES:,} for a sweep"
        raise ProblemError(message, field="grid")
    members = [
        {name: float(swept[name][at]) for name, at in zip(swept, place, strict=True)} for place in np.ndindex(shape)
    ]
    middle = int(np.ravel_multi_index([length // 2 for length in shape], shape))
    refusals = []
    for leader in dict.fromkeys([middle, *np.linspace(count - 1, 0, _MOST_LEADERS).astype(int).tolist()]):
        parametric = ParametricEstimator.of(without_axes(problem, members[leader]), swept, compile)
        try:
            parametric = replace(parametric, traced=None) if parametric.has_zeros else parametric
            _, compiled = parametric.at({})
            break
        except ProblemError as refusal:
            refusals.append(refusal)
    else:
        raise refusals[0]

    order = [plain_name(key.strip()) for key in problem.grid]
    estimands, places, start = [], [], 0
    for estimand in compiled.estimands:
        axes = {name: axis for name in order if (axis := swept.get(name, estimand.axes.get(name))) is not None}
        if (end := start + count * estimand.size) > limits.GRID_VALUES:
            raise estimand.span.error(f"{end:,} values would pass the grid limit of {limits.GRID_VALUES:,}")
        estimands.append(Estimand(estimand.span, axes, [Piece(compiled.graph.zero, {}, np.arange(end - start))]))
        numbers = np.arange(start, end).reshape(estimands[-1].shape)
        places.append(np.moveaxis(numbers, [list(axes).index(name) for name in swept], range(len(swept))))
        start = end
    sweep = _Sweep(parametric, members, np.hstack([each.reshape(count, -1) for each in places]), leader, compiled)
    lines = [
        f"a sweep over {counted(count, 'value')} of {', '.join(swept)}; at {sweep.name(leader)}:",
        *compiled.reading,
    ]
    return CompiledEstimator(compiled.method, compiled.unbiased, estimands, lines, compiled.warnings, sweep.solve)


@dataclass(frozen=True)
class _Sweep:
    parametric: ParametricEstimator
    members: Sequence[Mapping[str, float]]
    places: Indices
    """For each member, the places of its values among all."""
    leader: int
    compiled: CompiledEstimator
    """The leader's."""

    def name(self, member: int) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.members[member].items())

    def solve(self, context: Context) -> Strategy:
        return _SweepRun(self, context).solve()


@dataclass
class _Member:
    """One member's run. It has a termination once it has ended, or a failure."""

    number: int
    compiled: CompiledEstimator | None = None
    context: Context | None = None
    strategy: Strategy | None = None
    termination: Termination | None = None
    failure: ProblemError | SolveError | None = None


class _SweepRun:
    """The cheapest rounds go first, so a hard value cannot starve the easy ones."""

    def __init__(self, sweep: _Sweep, context: Context) -> None:
        self._sweep, self._context = sweep, context
        self._members = [_Member(number) for number in range(len(sweep.members))]
        self._tuning: Tuning = {}
        self._waiting: list[tuple[float, int, Round]] = []
        """A heap of the members' next rounds, by their cost."""
        self._unanswered: set[int] = set()
        """The members that have started, and have no answer yet."""

    def solve(self) -> Strategy:
        leader, waiting = self._members[self._sweep.leader], self._waiting
        # The others start once the leader's pilots have made its choices, unless those take long.
        yield from self._advance(leader)
        while waiting and waiting[0][0] <= _HEAD_START and leader.context and not leader.context.has_counts:
            yield from self._turn()
        self._tuning = leader.context.choices() if leader.context and not leader.failure else {}
        unstarted, served = deque(member for member in self._members if member is not leader), 0
        while waiting or unstarted:
            if unstarted and not (waiting and (waiting[0][0] <= _SMALL_ROUND or len(self._unanswered) >= _BATCH)):
                yield from self._advance(unstarted.popleft())
            # A report takes time for each member, so a large sweep makes fewer.
            elif (served := served + (yield from self._turn())) >= len(self._members) / 4:
                self._report()
                served = 0
        if all(member.failure for member in self._members):
            raise SolveError(f"at {self._sweep.name(leader.number)}, {leader.failure}")
        self._report()
        statuses = (member.termination.status if member.termination else "unreliable" for member in self._members)
        return Termination(max(statuses, key=_STATUSES.index))

    def _turn(self) -> Stage[int]:
        """Have the cheapest rounds done as one, and take their members on. Returns how many those were."""
        waiting, rounds = self._waiting, dict[int, Round]()
        dearest = max(4 * waiting[0][0], _SMALL_ROUND)
        while waiting and waiting[0][0] <= dearest and len(rounds) < _BATCH:
            _, number, work = heapq.heappop(waiting)
            rounds[number] = work
        yield (merged := self._merged(rounds))
        summaries, results = iter(merged.summaries), iter(merged.results)
        for number, work in rounds.items():
            work.summaries.extend(next(summaries) for _ in work.draws)
            work.results.extend(next(results) for _ in work.tasks)
            yield from self._advance(self._members[number])
        return len(rounds)

    def _merged(self, rounds: Mapping[int, Round]) -> Round:
        def preview(summaries: Sequence[Summary]) -> ErrorBudget | None:
            rest, previews = iter(summaries), {}
            for number, work in rounds.items():
                theirs = [next(rest) for _ in work.draws]
                if work.preview and all(np.isfinite(summary.mean).all() for summary in theirs):
                    previews[number] = work.preview(theirs)
            return self._budget(previews)

        draws = [draw for work in rounds.values() for draw in work.draws]
        return Round(draws, [task for work in rounds.values() for task in work.tasks], preview)

    def _advance(self, member: _Member) -> Stage[None]:
        """Run the member's strategy up to its next round, or to its end."""
        self._unanswered.discard(member.number)
        try:
            member.strategy = member.strategy or self._started(member)
            work = None
            while work is None:
                # An empty round lets the driver look at the clock, and take the answer as it stands.
                yield self._merged({})
                work = next(member.strategy)
        except StopIteration as finish:
            member.termination, member.strategy = finish.value, None
            self._warn(member, [*finish.value.warnings, *(member.context.warnings if member.context else ())])
        except (ProblemError, SolveError) as failure:
            member.failure, member.strategy = failure, None
        except SweepNeeded as needed:
            member.failure = SolveError(
                f"the grid name {needed.name} stands in the problem here, and not at all values"
            )
        else:
            cost = sum(min(draw.samples * draw.sampler.cost, 1e30) for draw in work.draws) + _HEAD_START * len(
                work.tasks
            )
            heapq.heappush(self._waiting, (cost, member.number, work))
            if member.context and member.context.budget is None:
                self._unanswered.add(member.number)

    def _warn(self, member: _Member, warnings: Iterable[ResultWarning]) -> None:
        """Pass a member's warnings on. Each code is given once."""
        for warning in warnings:
            if all(warning.code != given.code for given in self._context.warnings):
                message = f"at {self._sweep.name(member.number)}, {warning.message}"
                self._context.warnings.append(ResultWarning(warning.code, message))

    def _started(self, member: _Member) -> Strategy:
        sweep, context = self._sweep, self._context
        compiled = sweep.compiled
        if member.number != sweep.leader:
            _, compiled = sweep.parametric.at(sweep.members[member.number])
        if [each.shape for each in compiled.estimands] != [each.shape for each in sweep.compiled.estimands]:
            raise SolveError("the estimates use other grid names than at the other values")
        context.absent += sweep.places[member.number][compiled.absent].tolist()
        self._warn(member, (warning for warning in compiled.warnings if warning not in sweep.compiled.warnings))
        # Under `compile`, each member takes up its own tuning again.
        tuning = context.tuning.get(member.number)
        is_frozen = context.is_frozen and tuning is not None
        member.context = context.for_member(
            member.number, compiled.method, compiled.unbiased, tuning or self._tuning, is_frozen
        )
        member.compiled = compiled
        return compiled.run(member.context)

    def _budget(self, previews: Mapping[int, ErrorBudget | None]) -> ErrorBudget | None:
        """The members' budgets in their places. A value that has none is distrusted, with the reason."""
        size, counts = self._sweep.places.size, []
        arrays = {name: np.full(size, np.nan) for name in _ARRAYS}
        ranges = np.full((2, size), np.nan)
        diagnostics: dict[tuple[str, bool], Diagnostic] = {}

        def add(diagnostic: Diagnostic, number: int) -> None:
            if (key := (diagnostic.code, diagnostic.is_severe)) not in diagnostics:
                message = f"at {self._sweep.name(number)}, {diagnostic.message}"
                diagnostics[key] = replace(diagnostic, message=message, values=np.zeros(size, dtype=bool))
            diagnostics[key].values[self._sweep.places[number][diagnostic.values]] = True  # type: ignore[index]

        for member in self._members:
            budget = member.context.budget if member.context and not member.failure else None
            if (preview := previews.get(member.number)) and (budget is None or preview.count >= budget.count):
                budget = preview
            if member.failure:
                add(Diagnostic("failed_value", str(member.failure).partition("\n")[0], math.inf, True), member.number)
            elif budget is None:
                add(Diagnostic("no_samples", "no sample is complete; raise max_seconds", 0, True), member.number)
            else:
                counts.append(budget.count)
                for name in _ARRAYS:
                    arrays[name][self._sweep.places[member.number]] = getattr(budget, name)
                if member.compiled:
                    ranges[:, self._sweep.places[member.number]] = member.compiled.ranges(budget)
                if member.context and member.context.absent:
                    arrays["mean"][self._sweep.places[member.number][member.context.absent]] = np.nan
                for diagnostic in budget.diagnostics:
                    add(diagnostic, member.number)
        return (
            ErrorBudget(max(counts), **arrays, diagnostics=list(diagnostics.values()), ranges=ranges)
            if counts
            else None
        )

    def _report(self) -> None:
        """Give the sweep's context what its members have so far."""
        context, sweep = self._context, self._sweep
        started = {member.number: member.context for member in self._members if member.context and not member.failure}
        if not started:
            return
        shown = started.get(sweep.leader) or next(iter(started.values()))
        context.budget, context.method, context.details = self._budget({}), shown.method, shown.details.copy()
        context.unbiased = all(theirs.unbiased for theirs in started.values())
        rows: list[dict[str, Any]] = []
        for number, theirs in started.items():
            context.tuning[number] = theirs.tuning
            context.absent = (
                list({*context.absent, *sweep.places[number][theirs.absent].tolist()})
                if theirs.absent
                else context.absent
            )
            samples = theirs.budget.count if theirs.budget else 0
            rows.append({"at": dict(sweep.members[number]), "method": theirs.method, "samples": samples})
        context.note(sweep=rows)
        if "sampled_share" in context.details:
            context.note(sampled_share=max(theirs.details.get("sampled_share", 1.0) for theirs in started.values()))
