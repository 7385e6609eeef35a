"""Sweeps: a grid name that stands in the equations, the conditions, the domain or a distribution.

Each combination of such names' values is a problem of its own, a *member*, with an analysis and a status of its own.
All members draw the same random numbers and borrow the tuning of one of them, so their differences are much more
accurate than their values. They take turns, and share their rounds.
"""

import itertools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context, Tuning
from rmcserve._estimation.protocol import Diagnostic, ErrorBudget, Round, Stage, Strategy, Summary, Termination
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._language.expander import SweepNeeded
from rmcserve._language.tokens import plain_name
from rmcserve._methods.parametric import Compiler, ParametricEstimator
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, SolveError, counted
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

_MEMBERS_A_ROUND = 32
_MOST_LEADERS = 8
"""If the problem is refused at this many of its values, the fault is taken to be its own."""
_STATUSES = ("converged", "finished", "out_of_budget", "unreliable")
_ARRAYS = [each.name for each in fields(ErrorBudget) if each.name not in ("count", "diagnostics")]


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
    context: Context | None = None
    strategy: Strategy | None = None
    termination: Termination | None = None
    failure: ProblemError | SolveError | None = None
    warnings: Sequence[ResultWarning] = ()
    absent: list[int] = field(default_factory=list)


class _SweepRun:
    def __init__(self, sweep: _Sweep, context: Context) -> None:
        self._sweep, self._context = sweep, context
        self._members = [_Member(number) for number in range(len(sweep.members))]
        self._tuning: Tuning = {}

    def solve(self) -> Strategy:
        leader = self._members[self._sweep.leader]
        # The others start once the leader's pilots have made its choices, and it has drawn its first round.
        while (yield from self._turn([leader])) and leader.context and not leader.context.has_counts:
            self._report()
        self._tuning = leader.context.choices() if leader.context and not leader.failure else {}
        waiting = deque(member for member in self._members if not (member.termination or member.failure))
        for turn in itertools.count():
            if not waiting:
                break
            # A report takes time for each member, so a large sweep makes fewer.
            if turn % math.ceil(len(self._members) / (8 * _MEMBERS_A_ROUND)) == 0:
                self._report()
            waiting += yield from self._turn([waiting.popleft() for _ in range(min(len(waiting), _MEMBERS_A_ROUND))])
        if all(member.failure for member in self._members):
            raise SolveError(f"at {self._sweep.name(leader.number)}, {leader.failure}")
        self._report()
        statuses = (member.termination.status if member.termination else "unreliable" for member in self._members)
        return Termination(max(statuses, key=_STATUSES.index))

    def _turn(self, members: Sequence[_Member]) -> Stage[list[_Member]]:
        """Take each member through its next round, all in one. Returns those that go on."""
        rounds = {}
        for member in members:
            if (work := (yield from self._advanced(member))) is not None:
                rounds[member.number] = work
        draws = [draw for work in rounds.values() for draw in work.draws]
        tasks = [task for work in rounds.values() for task in work.tasks]

        def preview(summaries: Sequence[Summary]) -> ErrorBudget | None:
            rest, previews = iter(summaries), {}
            for number, work in rounds.items():
                ours = [next(rest) for _ in work.draws]
                if work.preview and all(np.isfinite(summary.mean).all() for summary in ours):
                    previews[number] = work.preview(ours)
            return self._budget(previews)

        if rounds:
            yield (merged := Round(draws, tasks, preview))
            summaries, results = iter(merged.summaries), iter(merged.results)
            for work in rounds.values():
                work.summaries.extend(next(summaries) for _ in work.draws)
                work.results.extend(next(results) for _ in work.tasks)
        return [member for member in members if member.number in rounds]

    def _advanced(self, member: _Member) -> Stage[Round | None]:
        """Run the member's strategy up to its next round, or to its end."""
        try:
            member.strategy = member.strategy or self._started(member)
            yield None
            while (work := next(member.strategy)) is None:
                yield None
            return work
        except StopIteration as finish:
            member.termination = finish.value
        except (ProblemError, SolveError) as failure:
            member.failure = failure
        except SweepNeeded as needed:
            member.failure = SolveError(
                f"the grid name {needed.name} stands in the problem here, and not at all values"
            )
        member.strategy = None
        return None

    def _started(self, member: _Member) -> Strategy:
        sweep, context = self._sweep, self._context
        compiled = sweep.compiled
        if member.number != sweep.leader:
            _, compiled = sweep.parametric.at(sweep.members[member.number])
        if [each.shape for each in compiled.estimands] != [each.shape for each in sweep.compiled.estimands]:
            raise SolveError("the estimates use other grid names than at the other values")
        member.absent = compiled.absent
        member.warnings = [warning for warning in compiled.warnings if warning not in sweep.compiled.warnings]
        # Under `compile`, each member takes up its own tuning again.
        tuning = context.tuning.get(member.number)
        is_frozen = context.is_frozen and tuning is not None
        member.context = context.for_member(
            member.number, compiled.method, compiled.unbiased, tuning or self._tuning, is_frozen
        )
        return compiled.run(member.context)

    def _budget(self, previews: Mapping[int, ErrorBudget | None]) -> ErrorBudget | None:
        """The members' budgets in their places. A value that has none is distrusted, with the reason."""
        size, counts = self._sweep.places.size, []
        arrays = {name: np.full(size, np.nan) for name in _ARRAYS}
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
                arrays["mean"][self._sweep.places[member.number][member.absent]] = np.nan
                for diagnostic in budget.diagnostics:
                    add(diagnostic, member.number)
        return ErrorBudget(max(counts), **arrays, diagnostics=list(diagnostics.values())) if counts else None

    def _report(self) -> None:
        """Give the sweep's context what its members have so far, since the run may be cut short at any time."""
        context, sweep = self._context, self._sweep
        started = [(member, member.context) for member in self._members if member.context and not member.failure]
        context.budget, context.absent, context.details = self._budget({}), [], {}
        warnings: dict[str, ResultWarning] = {}
        rows: list[dict[str, Any]] = []
        for member, theirs in started:
            context.tuning[member.number] = theirs.tuning
            context.absent += sweep.places[member.number][[*member.absent, *theirs.absent]].tolist()
            for warning in [
                *(member.termination.warnings if member.termination else ()),
                *theirs.warnings,
                *member.warnings,
            ]:
                warnings.setdefault(
                    warning.code, replace(warning, message=f"at {sweep.name(member.number)}, {warning.message}")
                )
            samples = theirs.budget.count if theirs.budget else 0
            rows.append({"at": dict(sweep.members[member.number]), "method": theirs.method, "samples": samples})
            if member.number == sweep.leader or not context.details:
                context.method, context.details = theirs.method, theirs.details.copy()
        context.unbiased = all(theirs.unbiased for _, theirs in started)
        context.warnings = list(warnings.values())
        context.note(sweep=rows)
        if "sampled_share" in context.details:
            context.note(sampled_share=max(theirs.details.get("sampled_share", 1.0) for _, theirs in started))
