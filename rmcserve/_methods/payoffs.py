"""The outputs of a program, and what the analysis finds in them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Generic, TypeVar

import numpy as np

from rmcserve._analysis.branches import is_soft
from rmcserve._analysis.features import analyse
from rmcserve._analysis.gains import Gains, Side
from rmcserve._analysis.inputs import Input, ranges_of
from rmcserve._analysis.modes.terms import Product, Term, find_peaks_in_steps, find_tails, find_terms
from rmcserve._analysis.ranges import proven_ranges
from rmcserve._analysis.switches import Switch
from rmcserve._estimation.findings import Findings
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.margins import Margins, margins_of
from rmcserve._graph.nodes import Node, dependents, find, parts_of, topological
from rmcserve._graph.operations import JUMPS, TWO_SIDED
from rmcserve._processes.program import Program

_Finding = TypeVar("_Finding")
_SMALL_JUMP = 0.25
"""An output whose jumps are below this share of its range is judged as a smooth one, with an allowance for those."""
_MOST_JUMPS = 64


class _shared(Generic[_Finding]):
    """A property that later runs take over, unless it depends on the values of the parameters."""

    def __init__(self, find_out: Callable[["Payoffs"], _Finding]) -> None:
        self._find_out, self._name = find_out, find_out.__name__

    def __get__(self, payoffs: "Payoffs", _: type) -> _Finding:
        graph, name = payoffs.program.graph, self._name
        if name not in payoffs.found:
            payoffs.found[name] = graph.memoised(payoffs.memos, name, lambda: self._find_out(payoffs))
        # What is made of a finding for these values alone must not be taken over either.
        graph.reads += name not in payoffs.memos
        finding: _Finding = payoffs.found[name]
        return finding


@dataclass(frozen=True, eq=False)
class Payoffs:
    """A program's outputs once the pilots' constants are in them, and what the analysis finds there."""

    program: Program
    outputs: Sequence[Node]
    quantised: float
    """The relative error of a variance, from the rounding of what it is the variance of."""
    memos: dict[Hashable, Any]
    found: dict[str, Any] = field(default_factory=dict)
    """These are the findings of this run."""

    @_shared
    def inputs(self) -> list[Input]:
        """The sources and the records that differ from sample to sample."""
        process, sources = self.program.process, self.program.sources
        noisy = process.reached_from({*sources, *process.inputs.normals, *process.inputs.uniforms})
        records = [Input(record) for record, (state, _) in process.records.items() if state in noisy]
        return [*map(Input.quantile, sources), *records]

    @_shared
    def random(self) -> dict[Node, None]:
        """The nodes of the outputs that differ from sample to sample."""
        return dependents(self.outputs, {variable.symbol for variable in self.inputs}.__contains__)

    @_shared
    def is_random(self) -> Flags:
        """The outputs that differ from sample to sample."""
        return np.array([output in self.random for output in self.outputs])

    @_shared
    def jumps(self) -> Flags:
        """The outputs that jump as the random numbers change."""
        steps = {jump.node for jump in analyse(self.outputs, self.inputs).jumps}
        steps.update(node for node in find(self.outputs, "rank") if node in self.random)
        jumpy = dependents(self.outputs, steps.__contains__) if steps else {}
        jumpy |= self.random if self.program.has_cells else {}
        return np.array([output in jumpy for output in self.outputs])

    @_shared
    def extent(self) -> Array:
        """The width of the range of each output that jumps across most of it. It is infinite for the others."""
        extent, roots = np.full(len(self.outputs), math.inf), list(compress(self.outputs, self.jumps))
        if not roots or self.program.has_cells:
            return extent
        # Bounds take a path for continuous, though it may be equal to a number.
        extent[self.jumps] = [bounds.width[0] or math.inf for bounds in analyse(roots, self.inputs).ranges]
        return np.where(self.jump_heights < _SMALL_JUMP * extent, math.inf, extent)

    @_shared
    def jump_heights(self) -> Array:
        """The most that each output changes where its jumps do. It is infinite where that is not known."""
        roots, heights = list(compress(self.outputs, self.jumps)), np.full(len(self.outputs), math.inf)
        # An output that is itself a jump has no smaller one.
        if self.program.has_cells or all(root.op in JUMPS for root in roots) or find(roots, "rank"):
            return heights
        features = analyse(roots, self.inputs)
        if 0 < len(features.jumps) <= _MOST_JUMPS:
            gains = Gains(roots, [Side(jump, 1) for jump in features.jumps], ranges_of(features.inputs))
            if len(gains.sides) == len(features.jumps):
                heights[self.jumps] = [gain.height or math.inf for gain in gains.of(gains.sides)]
        return heights

    @_shared
    def margins(self) -> Margins:
        """The gaps to where each output levels off.

        What is smoothed has none, since each level smooths it anew. Nor do paths that explode, which no two levels
        take equally far.
        """
        program = self.program
        if program.windowed or program.process.may_explode or not program.process.has_bias:
            return ()
        pairs = zip(self.outputs, program.smoothed(self.outputs, 0), strict=True)
        roots, process = [node if node is same else program.graph.zero for node, same in pairs], program.process
        traps = [gap_of(switch) for switch in find(process.nodes(), *TWO_SIDED)]
        return margins_of(roots, {*process.records, *process.rules}, traps)

    @_shared
    def branches(self) -> tuple[list[Switch], list[str]]:
        """The kinks and conditions whose rare side would leave no trace, and a note if they were too many to list."""
        plain = [output for at, output in enumerate(self.outputs) if at not in self.program.windowed]
        features = analyse(plain, self.inputs, self.program.watched)
        return features.branches, features.skipped_branches

    @_shared
    def sides(self) -> dict[Side, Node]:
        """Both sides of each of the `branches`, with their indicators."""
        sides = (Side(switch, sign) for switch in self.branches[0] for sign in (-1, 1))
        return {side: side.is_taken for side in sides}

    @_shared
    def terms(self) -> dict[Term, Node]:
        """The terms whose mass samples could miss, with their sizes."""
        if not self.program.may_mix:
            return {}
        inputs, process = {variable.symbol for variable in self.inputs}, self.program.process
        sides = [side for side in self.sides if not is_soft(side.switch)]
        terms = find_terms(self.outputs, inputs, sides, self.wild)
        summands = {node for term in terms if term.without is None for node, _ in term.product.factors}
        terms += [tail for tail in find_tails(self.outputs, inputs) if tail.product.factors[0][0] not in summands]
        on_paths = dependents(self.outputs, process.records.__contains__) if process.records else {}
        if roots := {at: output for at, output in enumerate(self.outputs) if output in on_paths}:
            for side in self.program.state_sides:
                terms.append(Term(Product((), (side.record,)), side.node, side.node, roots, frozen=side.frozen))
            if sources := set(self.program.sources):
                terms += find_peaks_in_steps(parts_of(process.nodes(), sources), sources, roots)
        return {term: term.size for term in terms}

    @_shared
    def wild(self) -> set[Node]:
        """The records whose law is not known. Those of an exact scheme are normal, unless a source moves them."""
        process, sources = self.program.process, self.program.sources
        if process.has_bias or not process.timeline.total_steps:
            return {variable.symbol for variable in self.inputs} & process.records.keys()
        moved = process.reached_from(sources) if sources else {}
        return {record for record, (state, _) in process.records.items() if state in moved}

    @_shared
    def term_inputs(self) -> dict[Term, set[Node]]:
        """The sources and the records that each of the `terms` reads."""
        inputs = {variable.symbol for variable in self.inputs}
        return {term: inputs.intersection(topological([size])) for term, size in self.terms.items()}

    @property
    def unmapped(self) -> Program:
        """The program under the problem's own law, unless that would have to be solved anew."""
        program = self.program
        return program.unweighted(program.process) if program.maps and program.outline is program.process else program

    def width(self, output: int) -> float:
        """The width of a payoff's range before any weight. It is infinite unless the payoff is known to be bounded."""
        return math.inf if output in self.program.windowed else float(self._widths[output])

    @_shared
    def _widths(self) -> Array:
        cells = ranges_of({source: Input.quantile(source) for source in self.program.sources})
        return np.array([bounds.width[0] for bounds in proven_ranges(self.program.features().payoffs, cells, 1)])

    @_shared
    def findings(self) -> Findings | list[Node]:
        """The poles and peaks that stand against the samples, or else the records that a pilot must measure first."""
        features = self.program.features()
        return features.piloted or features.findings()
