"""The tapes of sequential importance sampling (Doucet, Johansen and Tadić, section 2.1).

A walk has a weight W and a total. With `partial_sums` it scores W g(x) at each point, as in (14); without, W g(x) / Pd
at its last, as in (9). With `exact_source` its first step is certain, as in (15). With a control variate c it scores
the residual g + K c - c instead, whose K c comes from the step's own candidates.
"""

from dataclasses import dataclass
from typing import Any

from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Node, parts_of, substitute
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel, antithetic
from rmcserve._models.integral_equation.kernel_density import kernel_density
from rmcserve._models.integral_equation.operators import SolutionQuery, guarded


@dataclass(frozen=True)
class WalkDesign:
    """The choices that make a walk. Each leaves it unbiased, and they differ only in variance and cost."""

    survival: float
    certain: int = 0
    """The number of steps after the first that play no roulette."""
    candidates: int = 1
    control: PointFunction | None = None
    importance: PointFunction | None = None
    partial_sums: bool = True
    exact_source: bool = True
    is_shared: bool = False
    """Whether one walk serves all points of a query, from a start that is uniform on the box."""


def sampler(analysis: PilotAnalysis, design: WalkDesign, stream: int) -> Sampler:
    """Build the plan for rust/samplers/neumann_series."""
    step, heads, cost = _step(analysis, design), [], 0.0
    length = design.certain + design.survival / (1 - design.survival)
    rows = step.rows
    for query, kernel in zip(analysis.model.queries, analysis.query_kernels, strict=True):
        start, finish, launches = (_shared if design.is_shared else _separate)(analysis, design, query, kernel)
        heads.append({"start": start.data, "finish": finish.data, "launches": launches})
        cost += len(launches) * (start.cost + length * (step.cost + 8)) + len(query.output) * (finish.cost + 2)
        rows = max(rows, start.rows)
    plan = {"step": step.data, "certain": design.certain, "survival": design.survival, "heads": heads}
    layout: dict[str, Any] = {
        "outputs": analysis.model.estimand_map.outputs,
        "pairs": analysis.model.estimand_map.pairs,
    }
    # The longest paths of a batch end nearly alone, so cheap samples come in long batches.
    if rows <= 64 and cost <= 2**14:
        layout["lanes"] = int(min(2**24 / cost, 8192))
    return Sampler.of({"absorption": plan}, stream=stream, cost=cost, rows=rows, **layout)


def _step(analysis: PilotAnalysis, design: WalkDesign) -> Tape:
    graph, kernel = analysis.graph, analysis.kernel
    odds, (weight, total), place = graph.symbol("odds"), graph.symbols("walk", 2), analysis.model.equation.variables
    step = kernel.step(place, graph.draw, design.candidates, design.control, design.importance)
    moved = guarded(weight, odds * step.factor) if _may_die(analysis) else weight * odds * step.factor
    if design.control:
        residual = kernel.source(place, graph.draw, design.candidates) + step.applied - design.control(place)
        score = total + guarded(weight, odds * residual)
    else:
        score = _scored(analysis, design, moved, step.point) + (total if design.partial_sums else 0)
    return lower([moved, score, *step.point], [odds], [weight, total, *place], feeds_back=True)


def _may_die(analysis: PilotAnalysis) -> bool:
    """Tell whether a walk's weight can become 0, after which it may be at a point where nothing is defined."""
    weights = (proposal.drawn().weight for proposal in analysis.kernel.proposals if proposal.term.point)
    return any(query.atom for query in analysis.model.queries) or not all(weight.value for weight in weights)


def _scored(analysis: PilotAnalysis, design: WalkDesign, weight: Node, point: list[Node]) -> Node:
    source = analysis.kernel.source(point, analysis.graph.draw) / (1 if design.partial_sums else 1 - design.survival)
    return guarded(weight, source) if _may_die(analysis) else weight * source


_Launches = list[tuple[list[float], list[tuple[int, list[float]]]]]


def _separate(
    analysis: PilotAnalysis, design: WalkDesign, query: SolutionQuery, kernel: TransitionKernel
) -> tuple[Tape, Tape, _Launches]:
    graph, place = analysis.graph, query.operator.variables
    step = kernel.step(place, graph.draw, design.candidates, design.control, design.importance)
    first_score, weight = kernel.source(place, graph.draw, design.candidates) + step.applied, step.factor
    if not design.exact_source:
        survives = graph.draw().apply("less", design.survival)
        weight = weight * survives / design.survival
        first_score = first_score if design.partial_sums else first_score * (1 - survives) / (1 - design.survival)
    total = graph.zero if design.control else _scored(analysis, design, weight, step.point)
    factor, walked, kept = graph.symbols("finish", 3)
    launches: _Launches = [
        (parameters, [(output, [share]) for output, share in terms])
        for parameters, terms in zip(query.points.tolist(), query.entries_by_point(), strict=True)
    ]
    start_tape = lower([weight, total, *step.point, first_score], place)
    return start_tape, lower([factor * (walked + kept)], [factor], [walked, kept]), launches


def _shared(
    analysis: PilotAnalysis, design: WalkDesign, query: SolutionQuery, kernel: TransitionKernel
) -> tuple[Tape, Tape, _Launches]:
    """Build the smooth estimator: each value is its source, plus its kernel at the start times the walk's total."""
    graph, place, starts = analysis.graph, query.operator.variables, analysis.box_distribution
    point = graph.symbols("y", kernel.dimensions)
    density = kernel_density(query.operator, point) / starts.density(point)
    parts = parts_of([density], set(point))
    kept: dict[Node, Node] = {}

    def held(node: Node) -> Node:
        symbol = graph.symbol("kept")
        kept[symbol] = node
        return symbol

    def kernel_at(start: list[Node]) -> Node:
        values = substitute(parts, dict(zip(point, start, strict=True)))
        return substitute([density], {part: held(value) for part, value in zip(parts, values, strict=True)})[0]

    first, (factor, walked) = starts.drawn([graph.draw() for _ in point]), graph.symbols("finish", 2)
    value = query.operator.source + kernel_at(first) * walked
    if design.control:
        for uniforms in antithetic([graph.draw() for _ in point], design.candidates):
            value += kernel_at(start := starts.drawn(uniforms)) * held(design.control(start) / design.candidates)
    total = graph.zero if design.control else analysis.kernel.source(first, graph.draw)
    launches: _Launches = [([], [(output, [weight, *parameters]) for output, weight, parameters in query.entries()])]
    start_tape = lower([graph.one, total, *first, *kept.values()])
    return start_tape, lower([factor * value], [factor, *place], [walked, *kept]), launches
