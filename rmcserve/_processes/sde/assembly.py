"""Chooses a scheme, and puts it together with the functionals and a timeline as a process."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._analysis.partition import partition
from rmcserve._graph.derivatives import first_jump, first_nonlinearity, gradient
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, dependents, substitute, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import Payoff, at_nominal
from rmcserve._models.sde.model import SdeModel, in_logarithms
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError
from rmcserve._processes.process import Inputs, Process, Rule, Timeline
from rmcserve._processes.sde import linear
from rmcserve._processes.sde.boundary_classification import (
    confined,
    decided,
    refuse_touching,
    repelling_poles,
    soft_barriers,
)
from rmcserve._processes.sde.bridge_extrema import BridgeExtrema, find_rivals
from rmcserve._processes.sde.functionals import Functionals, RunningFunctional, advanced
from rmcserve._processes.sde.linear import LinearStepper
from rmcserve._processes.sde.probe import Probe
from rmcserve._processes.sde.schemes import Stepper
from rmcserve._processes.sde.time_change import with_moving_clock

_FEWEST_STEPS = 2


@dataclass(frozen=True)
class Assembly:
    process: Process
    payoffs: list[Payoff]
    scheme: str
    is_tamed: bool
    counts_negative_roots: bool
    """If so, the last payoff is 1 on a path that met one."""


def assemble(
    model: SdeModel,
    payoffs: Sequence[Payoff],
    vocabulary: Vocabulary,
    scheme: str | None,
    step: float | None,
    is_drawn: bool = False,
    has_densities: bool = False,
) -> Assembly:
    """`scheme` is a name, `stepped` for the better of Euler and Milstein, or None for the best of all.

    If the path `is_drawn`, the payoffs are shown one by one, and not averaged.
    """
    graph = vocabulary.graph
    roots = [node for payoff in payoffs for node in payoff.values()]
    poles = repelling_poles(model, vocabulary)
    barriers = [*soft_barriers(model, vocabulary), *poles]
    if barriers and not is_drawn:
        refuse_touching(at_nominal(roots, vocabulary), model, barriers, vocabulary)
    roots = confined(roots, model, barriers, everywhere=is_drawn)
    may_be_exact = scheme in (None, "exact") or (scheme == "stepped" and bool(model.pins))
    model = in_logarithms(model) if may_be_exact else model
    functionals = Functionals(model, vocabulary)
    roots = functionals.replaced(roots)
    nodes = iter(decided(roots) if barriers else roots)
    payoffs = [{bumps: next(nodes) for bumps in payoff} for payoff in payoffs]
    running = list(functionals.running.values())
    dates = {model.start, *(time for _, time in functionals.records), *(pin.time for pin in model.pins)}
    dates |= {time for item in running for time in (item.first, item.last)}
    order = max((len(bumps) for payoff in payoffs for bumps in payoff), default=0)
    model, running = with_moving_clock(model, running, dates, order, vocabulary)

    is_brownian = not dependents(model.coefficients, {model.time, *model.state}.__contains__)
    has_exact_extremes = is_brownian and _has_exact_extremes(model, running, functionals, payoffs)
    exact = None
    if may_be_exact and linear.is_linear(model):
        totals = [item for item in running if not item.sign and linear.is_known_ahead([item.value], model)]
        if totals or model.pins or not is_brownian:
            model, running = _with_totals(model, totals), [item for item in running if item not in totals]
            exact, has_exact_extremes = LinearStepper(model), has_exact_extremes and not totals
    if model.pins and exact is None:
        raise model.pins[0].span.error(_why_not_exact("a second time pins the path, which needs the exact scheme"))
    if scheme == "exact" and exact is None and not is_brownian:
        raise ProblemError(_why_not_exact("this SDE has no exact scheme") + "; try mlmc", field="method")

    stepper = Stepper(model, Probe(model, max(dates), at_nominal(model.initial, vocabulary)), poles)
    model = stepper.model
    name = "exact" if exact or (is_brownian and may_be_exact) else _stepped_scheme(stepper, scheme, has_densities)
    has_bias = not (exact or is_brownian) or any(not item.sign or not has_exact_extremes for item in running)
    timed = [*model.coefficients, *(item.value for item in running)]
    # A noise coefficient must have an integrable square.
    searched = [*timed, *(b * b for row in model.diffusion for b in row.values())]
    edges, is_gap = _edges(model, [*searched, *at_nominal(searched, vocabulary)], sorted(dates))
    if exact and not has_bias and not exact.is_constant:
        exact.follow(edges, is_gap)
        edges, is_gap = np.array(sorted(dates)), np.zeros(len(dates) - 1, dtype=bool)
    widths = np.diff(edges)
    duration = float(widths.sum()) or 1.0
    density = max(stepper.rate(duration), _FEWEST_STEPS / duration) if has_bias else 0
    steps = np.where(is_gap, 0, np.ceil(widths * (1 / step if step else density) - 1e-9).clip(1, 1e15)).astype(np.int64)
    if (total := steps.sum(dtype=float)) * (8 if has_bias else 1) > limits.STEPS:
        cause, field = (
            ("this step is too small", "method.step") if step else ("the equations are too stiff", "equations")
        )
        raise ProblemError(
            f"{cause}: {total:.2g} steps, and finer ones to check them, pass the limit of {limits.STEPS:,}",
            field=field,
        )

    states_of = {record: state for (state, _), record in functionals.records.items()}
    bridges = find_rivals(model, running, states_of, [root for payoff in payoffs for root in payoff.values()])
    sizes = (exact.parameter_count, len(model.state)) if exact else (0, model.noises)
    inputs, second = (Inputs.fresh(graph, *sizes, len(bridges)) for _ in range(2))
    timeline = (
        Timeline(edges, steps, exact.parameters, exact.is_constant and not model.pins)
        if exact
        else Timeline(edges, steps)
    )
    process = Process(inputs, second, timeline, has_bias=has_bias, accuracy=exact.accuracy if exact else 0.0)
    _add_rules(
        process,
        model,
        running,
        BridgeExtrema(bridges, inputs, second, not has_densities),
        exact or stepper,
        name == "milstein",
    )
    numbers = {edge: at for at, edge in enumerate(edges.tolist())}
    process.records = {record: (state, numbers[time]) for (state, time), record in functionals.records.items()}

    states = set(model.state)
    jumps = any(first_jump(node, states) for node in timed)
    nested = dependents([item.value for item in running], {item.state for item in running if item.sign}.__contains__)
    # Extremes of two values may fall in one step at any level, and are then drawn apart by its root.
    tied = any(value is not other for (value, _), rivals in bridges.items() for other, _ in rivals)
    process.least_order = 0.5 if jumps or nested or tied or poles else 0.75 if stepper.clamped or bridges else 1.0
    if stepper.clamped:
        payoffs.append({(): _negative_roots(process, model, stepper.clamped)})
    return Assembly(process, payoffs, name, stepper.is_tamed, bool(stepper.clamped))


def _why_not_exact(what: str) -> str:
    return (
        f"{what}: that is for linear SDEs with additive noise (up to {linear.MOST_STATES} states, with no random or"
        " differentiated parameter if the path is pinned or a state feeds back) and geometric Brownian motion"
    )


def _stepped_scheme(stepper: Stepper, scheme: str | None, prefers_euler: bool) -> str:
    if scheme == "euler" or (prefers_euler and scheme != "milstein"):
        return "euler"
    culprit = stepper.non_commuting()
    if scheme == "milstein" and culprit:
        raise ProblemError(
            f"the noises of {culprit} do not commute, so Milstein's scheme would need Levy areas; use euler or mlmc",
            field="method",
        )
    # Milstein's term is 0/0 where a root vanishes, and gains nothing there.
    is_additive = all(
        not gradient(b, set(stepper.model.state)) for row in stepper.model.diffusion for b in row.values()
    )
    return "milstein" if scheme == "milstein" or not (culprit or stepper.clamped or is_additive) else "euler"


def _with_totals(model: SdeModel, totals: Sequence[RunningFunctional]) -> SdeModel:
    """The integral of what is linear in the state is one more state of a linear SDE."""
    return replace(
        model,
        names=[*model.names, *("an integral" for _ in totals)],
        state=[*model.state, *(item.state for item in totals)],
        initial=[*model.initial, *(model.time.graph.zero for _ in totals)],
        drift=[*model.drift, *(item.value for item in totals)],
        diffusion=[*model.diffusion, *({} for _ in totals)],
    )


def _has_exact_extremes(
    model: SdeModel, running: Sequence[RunningFunctional], functionals: Functionals, payoffs: Sequence[Payoff]
) -> bool:
    """A bridge's law is exact for one Brownian motion with drift. Two extremes of one path are not independent."""
    moving = {model.time, *model.state}
    extremes = {item.state: item for item in running if item.sign}
    for item in extremes.values():
        if first_nonlinearity(item.value, moving) or any(other.state in topological([item.value]) for other in running):
            return False
    owners = {record: extremes[state] for (state, _), record in functionals.records.items() if state in extremes}
    return all(
        len({(owners[node].value, owners[node].sign) for node in topological([root]) if node in owners}) <= 1
        for payoff in payoffs
        for root in payoff.values()
    )


def _edges(model: SdeModel, roots: Sequence[Node], dates: list[float]) -> tuple[Array, Flags]:
    """The dates, and the edges that the jumps and peaks of whatever depends on time alone call for."""
    timed = dependents(roots, lambda node: node is model.time)
    mixed = dependents(roots, lambda node: node.op in ("symbol", "random", "finite_or") and node is not model.time)
    parts = [*roots, *(arg for node in mixed for arg in node.args)]
    entries = [part for part in dict.fromkeys(parts) if part in timed and part not in mixed and part.args]
    if not entries or len(dates) == 1:
        return np.array(dates), np.zeros(len(dates) - 1, dtype=bool)
    found = partition(entries, model.time, dates[0], dates[-1], model.span)
    edges = np.union1d(found.edges, dates)
    return edges, found.is_gap[np.searchsorted(found.edges, edges[:-1], side="right") - 1]


def _add_rules(
    process: Process,
    model: SdeModel,
    running: Sequence[RunningFunctional],
    peaks: BridgeExtrema,
    stepper: Stepper | LinearStepper,
    milstein: bool,
) -> None:
    inputs, second, graph = process.inputs, process.second, model.time.graph
    if isinstance(stepper, LinearStepper):
        fine = stepper.step(model.state, inputs.parameters, inputs.normals)
        coarse = stepper.step(fine, second.parameters, second.normals)
    else:
        summed = [(a + b) * math.sqrt(0.5) for a, b in zip(inputs.normals, second.normals, strict=True)]
        fine, coarse = (
            stepper.step(inputs.begin, inputs.length, normals, milstein) for normals in (inputs.normals, summed)
        )
        peaks.rank(running, model, coarse)
    fine += advanced(running, model, inputs, fine, peaks.fine)
    coarse += advanced(
        running, model, inputs, coarse, peaks.fine if isinstance(stepper, LinearStepper) else peaks.coarse
    )
    start = {model.time: graph.constant(model.start), **dict(zip(model.state, model.initial, strict=True))}
    for item in running:
        start[item.state] = substitute([item.value * item.sign], start)[0]
    for state, *steps in zip([*model.state, *(item.state for item in running)], fine, coarse, strict=True):
        process.rules[state] = Rule(start[state], *steps)


def _negative_roots(process: Process, model: SdeModel, clamped: Sequence[Node]) -> Node:
    graph = model.time.graph
    state, record = graph.symbols("lowest", 2)
    lowest = graph.fold("min", [state, *substitute(clamped, {model.time: process.inputs.begin})])
    # It goes first, so that the states it reads can then be overwritten in place.
    process.rules = {state: Rule(graph.zero, lowest, lowest), **process.rules}
    process.records[record] = (state, len(process.timeline.steps))
    return record.apply("less", 0)
