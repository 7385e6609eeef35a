"""Puts the payoffs of a process, and the coefficients that drive it, to the shared analysis.

The inputs are the random parameters, the time, and the path's recorded values. Only a pilot can tell the range of a
recorded value, and one is asked for only if a divisor or a peak depends on it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._analysis.diffusion import DRAWS, SCOUTS
from rmcserve._analysis.features import Features, analyse
from rmcserve._analysis.inputs import Input
from rmcserve._analysis.peaks import Peak, is_featureless
from rmcserve._analysis.poles import Divisor
from rmcserve._estimation import coverage
from rmcserve._estimation.findings import Findings
from rmcserve._estimation.protocol import Summary
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import derivative, first_nonlinearity
from rmcserve._graph.evaluation import filled
from rmcserve._graph.nodes import Node, dependents, find, parts_of, substitute, topological
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process

_MOST_PILOTED = 64
"""The core keeps the extremes of this many outputs."""
_TYPICAL = (0.382, 0.618)


@dataclass(frozen=True, eq=False)
class PathFeatures:
    """Payoffs and their process, as they are before any importance map. It holds for one set of parameters."""

    payoffs: Sequence[Node]
    process: Process
    sources: Sequence[Node]
    span: Span
    conditions: Mapping[Node, Sequence[Node]]
    """Each of these symbols stands in a payoff for a Dirac delta of some quantities."""

    @cached_property
    def parameter_peaks(self) -> list[Peak]:
        """The narrow peaks in one random parameter."""
        roots = [*self.payoffs, *self.process.nodes()]
        return analyse(roots, map(Input.quantile, self.sources)).peaks(self.span)

    @cached_property
    def piloted(self) -> list[Node]:
        """The records whose range must be known, to tell whether a pole or a peak lies within it."""
        if not self.process.records:
            return []
        under = topological(
            [*(divisor.factor for divisor in self._unpiloted.divisors), *self._unpiloted.peak_candidates]
        )
        return [node for node in under if node in self.process.records][:_MOST_PILOTED]

    def findings(
        self, pilot: Summary | None = None, is_weighted: bool = False, is_bounded: Iterable[bool] = ()
    ) -> Findings:
        """Judge the payoffs, given a pilot of the `piloted` records, which `is_weighted` under importance sampling.

        A payoff that `is_bounded` has an allowance for all that its samples miss, so its peaks do not count.
        """
        features, peaks = self._unpiloted, [*self._moving_pulses(), *self.process.peaks]
        if pilot or features.divisors:
            records = {record: _law(record, pilot, at, is_weighted) for at, record in enumerate(self.piloted) if pilot}
            features = analyse(self.payoffs, self._inputs(self.payoffs, records))
            unbounded = [payoff for payoff, bounded in zip(self.payoffs, is_bounded, strict=False) if not bounded]
            peaks += analyse(unbounded, records.values()).peaks(self.span)
        skipped = [*features.skipped_poles, *(self._unpiloted.skipped_peaks if pilot else ()), *self.process.skipped]
        driving = self._driving_poles()
        spoiled = None if driving or self.conditions else _spoiled(features)
        return Findings([*features.poles, *driving], peaks, skipped=skipped, spoiled=spoiled)

    @cached_property
    def _unpiloted(self) -> Features:
        return analyse(self.payoffs, [*map(Input.quantile, self.sources), *self.process.records])

    def _inputs(self, roots: Sequence[Node], known: Mapping[Node, Input]) -> Iterator[Input]:
        """Describe each symbol of the process under the roots, with the random numbers behind it."""
        process, step = self.process, self.process.inputs
        moving = {*process.records, *process.rules, *self.conditions}
        plain = {*step.normals, *step.uniforms, *step.parameters, *known}
        for symbol in topological(roots):
            if symbol in moving:
                yield known.get(symbol, Input(symbol))._replace(
                    causes=self._causes(self.conditions.get(symbol, [symbol]))
                )
            elif symbol in plain or symbol in self.sources:
                yield known.get(symbol, Input(symbol)) if symbol in plain else Input.quantile(symbol)

    def _causes(self, roots: Iterable[Node]) -> frozenset[Node]:
        process, reached, front = self.process, set[Node](), list(roots)
        while symbols := [node for node in topological(front) if node.op == "symbol" and node not in reached]:
            reached.update(symbols)
            rules = [process.rules[symbol] for symbol in symbols if symbol in process.rules]
            front = [node for rule in rules for node in (rule.initial, rule.step)]
            front += [process.records[symbol][0] for symbol in symbols if symbol in process.records]
        # The exact scheme of a linear SDE mixes all noises into each state, so its states count as dependent.
        return frozenset(reached & {*self.sources, *process.inputs.normals, *process.inputs.uniforms})

    @cached_property
    def _time(self) -> Input:
        edges = self.process.timeline.edges
        return Input.uniform(self.process.inputs.begin, edges[0], edges[-1])

    def _whole_steps(self) -> dict[Node, Node]:
        """Return each state after one step over all the time, with its coefficients taken at a single time."""
        step, graph = self.process.inputs, self._time.symbol.graph
        times = {step.end: step.begin, step.length: graph.constant(self._time.high - self._time.low or 1)}
        rules = self.process.rules
        return dict(zip(rules, substitute([rule.step for rule in rules.values()], times), strict=True))

    def _driving_poles(self) -> list[Divisor]:
        """Find the poles in a coefficient or an initial value that reach the payoffs.

        One in time leaves the path undefined. One in a parameter may be harmless, as in y' = -y/a^2. It is judged on
        the solution for frozen coefficients, x + (a x + b) (exp(a) - 1)/a, of each state that is linear in itself.
        """
        process, time = self.process, self._time
        sources, clock = list(map(Input.quantile, self.sources)), [time.symbol, process.inputs.end]
        if not analyse(process.nodes(), [*sources, *(Input.uniform(t, time.low, time.high) for t in clock)]).divisors:
            return []
        steps = self._whole_steps()
        timed = analyse(steps.values(), self._inputs(list(steps.values()), {time.symbol: time})).poles
        if timed := [pole for pole in timed if time.symbol in topological([pole.factor])]:
            return timed
        solutions = {}
        for state, step in steps.items():
            if not first_nonlinearity(step, {state}):
                start, rate = process.rules[state].initial, derivative(step, state) - 1
                growth = rate.apply("select", rate.apply("expm1") / rate, 1)
                solutions[state] = start + (substitute([step], {state: start})[0] - start) * growth
        records = {record: solutions[state] for record, (state, _) in process.records.items() if state in solutions}
        middle = time.symbol.graph.constant(time.low + _TYPICAL[1] * (time.high - time.low or 1))
        payoffs = substitute(substitute(self.payoffs, records), {time.symbol: middle})
        typed = {divisor.factor for divisor in analyse(process.nodes(), sources).divisors}
        return [pole for pole in analyse(payoffs, self._inputs(payoffs, {})).poles if pole.factor in typed]

    def _moving_pulses(self) -> Iterator[Peak]:
        """Find the pulses whose time is random. The others have steps of their own, as all do in an SDE."""
        time, sources = self._time, set(self.sources)
        if not sources or time.low == time.high or self.process.follows_pulses:
            return
        parts = parts_of(list(self._whole_steps().values()), {time.symbol, *sources})
        timed, random = (dependents(parts, symbols.__contains__) for symbols in ({time.symbol}, sources))
        if not (parts := [part for part in parts if part in timed and part in random and not is_featureless(part)]):
            return
        if peaks := self._moved_peaks(parts, [dict.fromkeys(sources, share) for share in _TYPICAL]):
            yield from peaks
            return
        # A pulse may fall within the range for rare values only. The bounds are then far wider for those.
        read, generator = [node for node in topological(parts) if node in sources], np.random.default_rng(0)
        count = max(DRAWS // len(parts), SCOUTS)
        cells = {source: Bounds(*[generator.random(count)] * 2) for source in read}
        bounds = enclose(
            parts, {**cells, time.symbol: Bounds(filled(time.low, count), filled(time.high, count))}, count
        )
        for part in parts:
            widths = np.nan_to_num(bounds[part].width, posinf=0.0)
            if 1 < len(wide := np.flatnonzero(widths > widths.max() / 4)) < count / 2:
                pins = [{source: cell.low[at] for source, cell in cells.items()} for at in wide[:2]]
                for peak in self._moved_peaks([part], pins):
                    yield peak._replace(chance=peak.chance * len(wide) / count)

    def _moved_peaks(self, parts: Sequence[Node], pins: Sequence[Mapping[Node, float]]) -> list[Peak]:
        """List the peaks in time that lie elsewhere under the second values of the sources than under the first."""
        time = self._time
        pinned = ({source: time.symbol.graph.constant(share) for source, share in pin.items()} for pin in pins)
        first, second = (analyse(substitute(parts, values), [time]).peaks(self.span) for values in pinned)
        length = time.high - time.low
        return [peak for peak in first if all(abs(peak.place - other.place) > peak.chance * length for other in second)]


def without_centres(nodes: Sequence[Node]) -> list[Node]:
    """Put 0 for each centre. It has no value yet, and would hide the square in a variance from the analysis."""
    return substitute(nodes, {centre: centre.graph.zero for centre in find(nodes, "centre")})


def _spoiled(features: Features) -> list[int]:
    """List the roots that divide by a factor at whose zeros any of them has a pole."""
    factors = {pole.factor for pole in features.poles}
    quotients = {divisor.quotient for divisor in features.divisors if divisor.factor in factors}
    affected = dependents(features.roots, quotients.__contains__) if quotients else {}
    return [at for at, root in enumerate(features.roots) if root in affected]


def _law(record: Node, pilot: Summary, at: int, is_weighted: bool) -> Input:
    """Follow a value that looks normal into its tails. Of any other, only what the pilot reached is certain."""
    most_skewness, most_excess = coverage.NORMAL_SHAPE
    if not is_weighted and abs(pilot.skewness[at]) < most_skewness and abs(pilot.kurtosis[at] - 3) < most_excess:
        return Input.normal(record, pilot.mean[at], pilot.deviation[at])
    lowest, highest = pilot.extremes[at]
    return Input.uniform(record, lowest[0], highest[0])._replace(law="quantile")
