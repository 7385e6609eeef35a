"""The one analysis that every kind calls: what some expressions hide from samples, as their inputs vary.

Each part of the record is computed when it is first read, and starts with a look at the operations alone. So a caller
pays only for what it asks, and next to nothing where no operation could make such a feature.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from rmcserve._analysis.branches import RareBranch, find_branches, find_rare_branches
from rmcserve._analysis.inputs import Input, Inputs, is_free, ranges_of
from rmcserve._analysis.peaks import Peak, find_peaks, may_peak, univariate_parts
from rmcserve._analysis.poles import Divisor, find_divisors, has_pole
from rmcserve._analysis.switches import Switch, find_switches
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.nodes import Node, dependents
from rmcserve._graph.operations import JUMPS, SWITCHES
from rmcserve._problem.errors import Span

_Item = TypeVar("_Item")
MOST_DIVISORS = 32
MOST_BRANCHES = 2048
MOST_INPUTS = 16
"""Peaks are sought in this many of the inputs that could have one."""
MOST_PARTS = 256
"""They are sought in this many expressions of each input."""
_MOST_SCREENED = 1024


@dataclass(frozen=True)
class Features:
    """The jumps, kinks, poles, peaks, rare branches and ranges of some expressions."""

    roots: tuple[Node, ...]
    inputs: Inputs
    watched: tuple[Node, ...] = ()
    """These act on the result in some other way than by being averaged, as the coefficients of an equation do."""

    @cached_property
    def switches(self) -> list[Switch]:
        """The jumps and kinks that move with the inputs, with those that the user typed first."""
        switches = find_switches([*self.roots, *self.watched], self.inputs, SWITCHES)
        return sorted(switches, key=lambda switch: switch.node not in switch.node.graph.origins)

    @cached_property
    def jumps(self) -> list[Switch]:
        """The switches at which an expression may be discontinuous."""
        return find_switches([*self.roots, *self.watched], self.inputs, JUMPS)

    @cached_property
    def divisors(self) -> list[Divisor]:
        """The divisors in the roots that may pass through zero, as far as bounds can tell."""
        return find_divisors(self.roots, self.inputs)

    @cached_property
    def poles(self) -> list[Divisor]:
        """The `divisors` across which some root has no mean or integral. Only roots of the inputs alone are judged."""
        if not self.divisors:
            return []
        unknown = dependents(self.roots, lambda node: is_free(node) and node not in self.inputs)
        roots = [root for root in self.roots if root not in unknown]
        divisors = [divisor for divisor in self.divisors[:MOST_DIVISORS] if divisor.factor not in unknown]
        return [divisor for divisor in divisors if has_pole(divisor, roots, self.inputs)]

    @cached_property
    def parts(self) -> dict[Node, list[Node]]:
        """For each input, the largest expressions that depend on it alone."""
        return univariate_parts([*self.roots, *self.watched], self.inputs)

    @cached_property
    def peak_candidates(self) -> dict[Node, list[Node]]:
        """Those of the `parts` whose shape allows a narrow peak. Of too many inputs, those with a peak are kept."""
        candidates = {
            symbol: [part for part in parts if may_peak(part, self.inputs[symbol])]
            for symbol, parts in self.parts.items()
        }
        candidates = {symbol: parts for symbol, parts in candidates.items() if parts}
        if not MOST_INPUTS < len(candidates) <= _MOST_SCREENED:
            return candidates
        return {symbol: parts for symbol, parts in candidates.items() if _may_have_peak(parts, self.inputs[symbol])}

    def peaks(self, span: Span) -> list[Peak]:
        """Find the narrow peaks in the inputs of a known law. The `span` stands for an expression that has none."""
        return [
            peak
            for symbol, parts in list(self.peak_candidates.items())[:MOST_INPUTS]
            if (variable := self.inputs[symbol]).law != "unknown" and variable.low < variable.high
            for peak in find_peaks(thinned(parts, MOST_PARTS), variable, span)
        ]

    @cached_property
    def _all_branches(self) -> list[Switch]:
        return find_branches(self.roots, self.watched, self.inputs)

    @property
    def branches(self) -> list[Switch]:
        """The typed switches of which samples could miss a side, with no sign of it in their variance."""
        return thinned(self._all_branches, MOST_BRANCHES)

    @cached_property
    def rare_branches(self) -> list[RareBranch]:
        """Those `branches` with a side that only the inputs' tails reach."""
        return list(find_rare_branches(self.branches, self.roots, self.inputs))

    @cached_property
    def ranges(self) -> list[Bounds]:
        """Bounds on each root over all values of the inputs."""
        bounds = enclose(self.roots, ranges_of(self.inputs), 1)
        return [bounds[root] for root in self.roots]

    @property
    def skipped_poles(self) -> list[str]:
        """Say so if there were too many divisors to follow them all."""
        return beyond_cap(len(self.divisors), MOST_DIVISORS, "divisors were followed to their zeros")

    @property
    def skipped_peaks(self) -> list[str]:
        """Say so if there were too many inputs or expressions that could have a peak."""
        if len(self.parts) <= MOST_INPUTS and all(len(parts) <= MOST_PARTS for parts in self.parts.values()):
            return []
        most_parts = max(map(len, self.peak_candidates.values()), default=0)
        return [
            *beyond_cap(len(self.peak_candidates), MOST_INPUTS, "variables were searched for narrow peaks"),
            *beyond_cap(most_parts, MOST_PARTS, "terms were searched for narrow peaks"),
        ]

    @property
    def skipped_branches(self) -> list[str]:
        """Say so if there were too many branches to check them all."""
        return beyond_cap(len(self._all_branches), MOST_BRANCHES, "kinks and conditions were checked for a rare side")


def _may_have_peak(parts: list[Node], variable: Input) -> bool:
    if variable.law == "unknown" or len(parts) > MOST_PARTS:
        return True
    return variable.low < variable.high and any(True for _ in find_peaks(parts, variable, Span.whole("", "")))


def beyond_cap(count: int, most: int, what: str) -> list[str]:
    """Word what a search has left out, if there were more items than it takes."""
    return [f"at most {most} of {count:,} {what}"] if count > most else []


def analyse(roots: Iterable[Node], inputs: Iterable[Input | Node], watched: Iterable[Node] = ()) -> Features:
    """Analyse expressions as functions of the inputs. A bare symbol is an input of which nothing is known."""
    known = (Input(variable) if isinstance(variable, Node) else variable for variable in inputs)
    return Features(tuple(roots), {variable.symbol: variable for variable in known}, tuple(watched))


def thinned(items: Sequence[_Item], most: int) -> list[_Item]:
    """Return at most so many of the items, evenly spread among them."""
    return list(items[:: -(-len(items) // most) or 1])
