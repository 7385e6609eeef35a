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
from rmcserve._methods.integral_equation.kernel import Field, Kernel, antithetic
from rmcserve._methods.integral_equation.study import Study
from rmcserve._models.integral_equation.kernel_density import density_of
from rmcserve._models.integral_equation.operators import Head, guarded


@dataclass(frozen=True)
class Design:
    survival: float
    certain: int = 0
    """Steps after the first that play no roulette."""
    candidates: int = 1
    control: Field | None = None
    tilt: Field | None = None
    partial_sums: bool = True
    exact_source: bool = True
    is_shared: bool = False
    """Whether one walk serves all points of a head, from a start that is uniform on the box."""


def sampler(study: Study, design: Design, stream: int) -> Sampler:
    step, heads, cost = _step(study, design), [], 0.0
    length = design.certain + design.survival / (1 - design.survival)
    rows = step.rows
    for head, kernel in zip(study.heads, study.head_kernels, strict=True):
        start, finish, query_points = (_shared if design.is_shared else _separate)(study, design, head, kernel)
        heads.append({"start": start.data, "finish": finish.data, "launches": query_points})
        cost += len(query_points) * (start.cost + length * (step.cost + 8)) + len(head.output) * (finish.cost + 2)
        rows = max(rows, start.rows)
    plan = {"step": step.data, "certain": design.certain, "survival": design.survival, "heads": heads}
    layout: dict[str, Any] = {"outputs": study.estimand_map.outputs, "pairs": study.estimand_map.pairs}
    # The longest paths of a batch end nearly alone, so cheap samples come in long batches.
    if rows <= 64 and cost <= 2**14:
        layout["lanes"] = int(min(2**24 / cost, 8192))
    return Sampler.of({"absorption": plan}, stream=stream, cost=cost, rows=rows, **layout)


def _step(study: Study, design: Design) -> Tape:
    graph, kernel = study.graph, study.kernel
    odds, (weight, total), place = graph.symbol("odds"), graph.symbols("walk", 2), study.equation.variables
    step = kernel.step(place, graph.draw, design.candidates, design.control, design.tilt)
    moved = guarded(weight, odds * step.factor) if _may_die(study) else weight * odds * step.factor
    if design.control:
        residual = kernel.source(place, graph.draw, design.candidates) + step.applied - design.control(place)
        score = total + guarded(weight, odds * residual)
    else:
        score = _scored(study, design, moved, step.point) + (total if design.partial_sums else 0)
    return lower([moved, score, *step.point], [odds], [weight, total, *place], feeds_back=True)


def _may_die(study: Study) -> bool:
    """A walk whose weight is 0 may be at a point where nothing is defined."""
    moves = [move for kernel in [study.kernel, *study.head_kernels] for move in kernel.moves if move.term.point]
    return not all(move.drawn().weight.value for move in moves) or any(head.atom for head in study.heads)


def _scored(study: Study, design: Design, weight: Node, point: list[Node]) -> Node:
    source = study.kernel.source(point, study.graph.draw) / (1 if design.partial_sums else 1 - design.survival)
    return guarded(weight, source) if _may_die(study) else weight * source


_Launches = list[tuple[list[float], list[tuple[int, list[float]]]]]


def _separate(study: Study, design: Design, head: Head, kernel: Kernel) -> tuple[Tape, Tape, _Launches]:
    graph, place = study.graph, head.operator.variables
    step = kernel.step(place, graph.draw, design.candidates, design.control, design.tilt)
    own, weight = kernel.source(place, graph.draw, design.candidates) + step.applied, step.factor
    if not design.exact_source:
        survives = graph.draw().apply("less", design.survival)
        weight = weight * survives / design.survival
        own = own if design.partial_sums else own * (1 - survives) / (1 - design.survival)
    total = graph.zero if design.control else _scored(study, design, weight, step.point)
    factor, walked, kept = graph.symbols("finish", 3)
    query_points: _Launches = [
        (parameters, [(output, [share]) for output, share in terms])
        for parameters, terms in zip(head.parameters.tolist(), head.terms_by_launch(), strict=True)
    ]
    return (
        lower([weight, total, *step.point, own], place),
        lower([factor * (walked + kept)], [factor], [walked, kept]),
        query_points,
    )


def _shared(study: Study, design: Design, head: Head, kernel: Kernel) -> tuple[Tape, Tape, _Launches]:
    """The smooth estimator: each value is its source, plus its kernel at the start times the walk's total."""
    graph, place, spread = study.graph, head.operator.variables, study.spread
    point = graph.symbols("y", kernel.dimensions)
    density = density_of(head.operator, point)
    assert isinstance(density, Node)
    density = density / spread.density(point)
    parts = parts_of([density], set(point))
    kept: dict[Node, Node] = {}

    def held(node: Node) -> Node:
        symbol = graph.symbol("kept")
        kept[symbol] = node
        return symbol

    def kernel_at(start: list[Node]) -> Node:
        values = substitute(parts, dict(zip(point, start, strict=True)))
        return substitute([density], {part: held(value) for part, value in zip(parts, values, strict=True)})[0]

    first, (factor, walked) = spread.drawn([graph.draw() for _ in point]), graph.symbols("finish", 2)
    value = head.operator.source + kernel_at(first) * walked
    if design.control:
        for uniforms in antithetic([graph.draw() for _ in point], design.candidates):
            value += kernel_at(start := spread.drawn(uniforms)) * held(design.control(start) / design.candidates)
    total = graph.zero if design.control else study.kernel.source(first, graph.draw)
    given = zip(head.output.tolist(), head.weight.tolist(), head.parameters[head.launch].tolist(), strict=True)
    query_points: _Launches = [([], [(output, [weight, *parameters]) for output, weight, parameters in given])]
    start_tape = lower([graph.one, total, *first, *kept.values()])
    return start_tape, lower([factor * value], [factor, *place], [walked, *kept]), query_points
