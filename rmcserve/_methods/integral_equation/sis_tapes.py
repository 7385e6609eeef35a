"""The tapes of sequential importance sampling (Doucet, Johansen and Tadić, section 2.1).

A walk has a weight W and a total. With `partial_sums` it scores W g(x) at each point, as in (14); without, W g(x) / Pd
at its last, as in (9). With `exact_source` its first step is certain, as in (15). With a control variate c it scores
the residual g + K c - c instead, whose K c comes from the step's own candidates.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Node, parts_of, substitute
from rmcserve._methods.integral_equation.collocation import Importance
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel, antithetic
from rmcserve._models.integral_equation.kernel_density import kernel_density, term_without_density
from rmcserve._models.integral_equation.operators import SolutionQuery, guarded

_Start: TypeAlias = tuple[Tape, Tape, list[tuple[list[float], list[tuple[int, list[float]]]]]]
"""The tapes that start and finish a query's walks, and each walk's parameters and outputs."""


class WalkDesign(NamedTuple):
    """The choices that make a walk. Each leaves it unbiased, and they differ only in variance and cost."""

    survival: float
    certain: int
    """The number of steps after the first that play no roulette."""
    candidates: int
    fineness: int | None
    """The fineness of the coarse solution that is the control variate, if there is one."""
    importance: Importance
    partial_sums: bool = True
    exact_source: bool = True


def is_shared(analysis: PilotAnalysis, design: WalkDesign) -> bool:
    """Tell whether one walk serves all points of a query. Their kernels must be flat on the whole box for that."""
    operators = [query.operator for query in analysis.model.queries]
    if not (design.partial_sums and design.exact_source and analysis.model.query_points >= 4):
        return False
    sides = list(zip(analysis.box.low.tolist(), analysis.box.high.tolist(), strict=True))
    for term in (term for operator in operators for term in operator.terms):
        limits = {axis.symbol: (axis.low.value, axis.high.value) for axis in term.axes}
        if [limits.get(x) for x in term.point] != sides:
            return False
    return analysis.has_flat_queries and not term_without_density(operators, len(sides))


def sampler(analysis: PilotAnalysis, design: WalkDesign, control: PointFunction | None) -> Sampler:
    """Build the plan for rust/samplers/neumann_series."""
    tapes, model = _WalkTapes(analysis, design, control, analysis.importance(design.importance)), analysis.model
    step, started = tapes.step(), tapes.shared if is_shared(analysis, design) else tapes.separate
    length, heads, cost, rows = design.certain + design.survival / (1 - design.survival), [], 0.0, step.rows
    for query, kernel in zip(model.queries, analysis.query_kernels, strict=True):
        start, finish, launches = started(query, kernel)
        heads.append({"start": start.data, "finish": finish.data, "launches": launches})
        cost += len(launches) * (start.cost + length * (step.cost + 8)) + len(query.output) * (finish.cost + 2)
        rows = max(rows, start.rows)
    plan = {"step": step.data, "certain": design.certain, "survival": design.survival, "heads": heads}
    layout: dict[str, Any] = {"outputs": model.estimand_map.outputs, "pairs": model.estimand_map.pairs}
    # The longest paths of a batch end nearly alone, so cheap samples come in long batches.
    if rows <= 64 and cost <= 2**14:
        layout["lanes"] = int(min(2**24 / cost, 8192))
    return Sampler.of({"absorption": plan}, cost=cost, rows=rows, **layout)


@dataclass(frozen=True)
class _WalkTapes:
    analysis: PilotAnalysis
    design: WalkDesign
    control: PointFunction | None
    importance: PointFunction | None

    def step(self) -> Tape:
        """Build the tape of one step, given the odds against its having been taken."""
        graph, kernel, count = self.analysis.graph, self.analysis.kernel, self.design.candidates
        odds, (weight, total), place = graph.symbol("odds"), graph.symbols("walk", 2), kernel.operator.variables
        step = kernel.step(place, graph.draw, count, self.control, self.importance)
        moved = guarded(weight, odds * step.factor) if self._may_die() else weight * odds * step.factor
        if self.control:
            residual = kernel.source(place, graph.draw, count) + step.applied - self.control(place)
            score = total + guarded(weight, odds * residual)
        else:
            score = self._scored(moved, step.point) + (total if self.design.partial_sums else 0)
        return lower([moved, score, *step.point], [odds], [weight, total, *place], feeds_back=True)

    def _may_die(self) -> bool:
        """Tell whether a walk's weight can become 0, after which it may be at a point where nothing is defined."""
        weights = (proposal.drawn().weight for proposal in self.analysis.kernel.proposals if proposal.term.point)
        return any(query.atom for query in self.analysis.model.queries) or not all(weight.value for weight in weights)

    def _scored(self, weight: Node, point: list[Node]) -> Node:
        source = self.analysis.kernel.source(point, weight.graph.draw)
        source /= 1 if self.design.partial_sums else 1 - self.design.survival
        return guarded(weight, source) if self._may_die() else weight * source

    def separate(self, query: SolutionQuery, kernel: TransitionKernel) -> _Start:
        """Start a walk from each point."""
        graph, design, place = kernel.graph, self.design, query.operator.variables
        step = kernel.step(place, graph.draw, design.candidates, self.control, self.importance)
        first_score, weight = kernel.source(place, graph.draw, design.candidates) + step.applied, step.factor
        if not design.exact_source:
            survives = graph.draw().apply("less", design.survival)
            weight = weight * survives / design.survival
            first_score = first_score if design.partial_sums else first_score * (1 - survives) / (1 - design.survival)
        total = graph.zero if self.control else self._scored(weight, step.point)
        factor, walked, kept = graph.symbols("finish", 3)
        launches = [
            (point, [(output, [share]) for output, share in entries])
            for point, entries in zip(query.points.tolist(), query.entries_by_point(), strict=True)
        ]
        start = lower([weight, total, *step.point, first_score], place)
        return start, lower([factor * (walked + kept)], [factor], [walked, kept]), launches

    def shared(self, query: SolutionQuery, kernel: TransitionKernel) -> _Start:
        """Build the smooth estimator: each value is its source, plus its kernel at the start times the walk's total."""
        graph, on_box, count = kernel.graph, self.analysis.box_distribution, self.design.candidates
        point, kept = graph.symbols("y", kernel.dimensions), dict[Node, Node]()
        density = kernel_density(query.operator, point) / on_box.density(point)
        parts = parts_of([density], set(point))

        def held(node: Node) -> Node:
            kept[symbol := graph.symbol("kept")] = node
            return symbol

        def kernel_at(start: list[Node]) -> Node:
            values = substitute(parts, dict(zip(point, start, strict=True)))
            return substitute([density], {part: held(value) for part, value in zip(parts, values, strict=True)})[0]

        first, (factor, walked) = on_box.drawn([graph.draw() for _ in point]), graph.symbols("finish", 2)
        value = query.operator.source + kernel_at(first) * walked
        if self.control:
            for uniforms in antithetic([graph.draw() for _ in point], count):
                value += kernel_at(start := on_box.drawn(uniforms)) * held(self.control(start) / count)
        total = graph.zero if self.control else self.analysis.kernel.source(first, graph.draw)
        finish = lower([factor * value], [factor, *query.operator.variables], [walked, *kept])
        entries = [(output, [weight, *place]) for output, weight, place in query.entries()]
        return lower([graph.one, total, *first, *kept.values()]), finish, [([], entries)]
