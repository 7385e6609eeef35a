"""Builds what estimates read off a path: values at given times, integrals over time, and continuous extremes.

Each integral or extreme gets a state of its own. An integral follows the trapezoidal rule. Within a step, an
extreme is that of a Brownian bridge between the step's ends, drawn from its known law.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from rmcserve._graph.bounds import enclose
from rmcserve._graph.derivatives import first_nonlinearity, gradient
from rmcserve._graph.nodes import Node, dependents, dot, find, outermost, substitute, topological
from rmcserve._graph.operations import EXTREMA, OPERATIONS
from rmcserve._language.expander import Vocabulary
from rmcserve._models.sde.model import SdeModel, guarded, in_states, value_of
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Inputs


@dataclass
class RunningFunctional:
    """A state that follows an integral (`sign` 0) or the maximum of sign * `value`, from `first` to `last`."""

    state: Node
    value: Node
    """This is an expression in time, the model's state, and earlier running states."""
    sign: int
    first: float
    last: float
    may_overshoot: bool = False
    """This says whether the maximum within a step may pass the top of a value that is not linear."""


class Functionals:
    """Collects the records and the running states that a problem's payoffs need."""

    def __init__(self, model: SdeModel, vocabulary: Vocabulary) -> None:
        self._model, self._vocabulary, self._graph = model, vocabulary, vocabulary.graph
        self.running: dict[tuple[Node, int, float | None], RunningFunctional] = {}
        self.records: dict[tuple[Node, float], Node] = {}
        """This holds the symbol for each state at each time at which it is read."""

    def replaced(self, roots: Sequence[Node]) -> list[Node]:
        """Replace paths and their functionals by records. Integrals that read no path are left for plain sampling."""
        graph, new = self._graph, {}
        over_time = {node for node in find(roots, "integral", "extreme") if node.op == "extreme" or _reads_path(node)}
        for node in topological(roots, lambda node: node in over_time or node.op == "unknown"):
            span = graph.origins.get(node, self._model.span)
            if node.op == "unknown":
                new[node] = self._at(value_of(node, self._model.values, span), self._time(node.args[0], span))
            elif node in over_time:
                first, last = (self._time(limit, span) for limit in node.args[2:])
                low, high = sorted((first, last))
                if node.op == "extreme":
                    new[node] = self._at(self._extreme(node, low, high, span), high)
                else:
                    total = self._total(node, low, high, span)
                    new[node] = self._at(total, last) - self._at(total, first)
            else:
                new[node] = graph.rebuilt(node, [new[arg] for arg in node.args])
        return [new[root] for root in roots]

    def _time(self, node: Node, span: Span) -> float:
        if node.value is None:
            if self._vocabulary.at_nominal(node).value is not None:
                raise span.error("this version cannot differentiate by a time")
            raise span.error("a time must be a constant here")
        # Times that differ by rounding, as 0.2*50/50 and 0.2 may, are one.
        time = self._model.start + float(f"{node.value - self._model.start:.14e}")
        if not self._model.start <= time < 1e300:
            raise span.error(f"a path can be taken at finite times from its start, {self._model.start:g}, on")
        pinned = (condition.time for condition in self._model.bridge_conditions)
        return next((other for other in pinned if math.isclose(other, time, rel_tol=1e-14)), time)

    def _states(self) -> set[Node]:
        return {*self._model.state, *(running.state for running in self.running.values())}

    def _at(self, value: Node, time: float) -> Node:
        states = self._states()
        used = [node for node in topological([value]) if node in states]
        for state in (state for state in used if (state, time) not in self.records):
            self.records[state, time] = self._graph.symbol("record")
        now = {self._model.time: self._graph.constant(time)}
        return substitute([value], {**now, **{state: self.records[state, time] for state in used}})[0]

    def _inside(self, node: Node, last: float, span: Span) -> Node:
        """Return the integrand in terms of the state. It may hold functionals from the start up to its own time."""
        (body, symbol), model, inner = node.args[:2], self._model, {}
        for part in outermost([body], "integral", "extreme"):
            integrand, _, low, high = part.args
            if low.value != model.start or high is not symbol or symbol in topological([integrand]):
                message = f"inside another, this must run from {model.start:g} to {symbol.label}, and not use it"
                raise self._graph.origins.get(part, span).error(message)
            inner[part] = (self._extreme if part.op == "extreme" else self._total)(part, model.start, last, span)
        (value,) = substitute(in_states(substitute([body], inner), model.values, symbol, span), {symbol: model.time})
        allowed = {model.time, *self._states(), *self._vocabulary.bumps.values()}
        if any(part.op == "centre" or (part.op == "symbol" and part not in allowed) for part in topological([value])):
            raise span.error(
                "a functional of a path cannot depend on a mean, or on the variable of an integral around it"
            )
        return value

    def _follow(self, value: Node, sign: int, first: float, last: float) -> Node:
        fresh = RunningFunctional(self._graph.symbol("running"), value, sign, first, last)
        running = self.running.setdefault((value, sign, first if sign else None), fresh)
        running.first, running.last = min(running.first, first), max(running.last, last)
        return running.state

    def _total(self, node: Node, first: float, last: float, span: Span) -> Node:
        return self._follow(self._inside(node, last, span), 0, first, last)

    def _extreme(self, node: Node, first: float, last: float, span: Span) -> Node:
        """Monotone functions are taken outside, so that the bridge is drawn for the plainest process."""
        value, sign = self._inside(node, last, span), int(node.label)
        varying = dependents([value], {self._model.time, *self._states()}.__contains__)
        outer: list[tuple[Node, int]] = []
        while sum(arg in varying for arg in value.args) == 1:
            at = next(at for at, arg in enumerate(value.args) if arg in varying)
            other = self._graph.decided(partial(_sign, self._vocabulary.at_nominal(value.args[-1 - at])))
            slope = _direction(value.op, at, other)
            if not slope:
                break
            outer.append((value, at))
            value, sign = value.args[at], sign * int(math.copysign(1, slope))
        result = sign * self._follow(value, sign, first, last)
        # The bridge of a sum of squares may dip below 0, and so may that of anything under a root.
        result = result.apply("max" if sign < 0 else "min", 0) if _is_distance(value * -sign) else result
        for wrapper, at in reversed(outer):
            if wrapper.op == "sqrt" and enclose(wrapper.args, {}, 1)[wrapper.args[0]].low[0] >= 0:
                result = result.apply("max", 0)
            result = self._graph.rebuilt(wrapper, [*wrapper.args[:at], result, *wrapper.args[at + 1 :]])
        return result


def _direction(op: str, at: int, other: float) -> float:
    """Tell by its sign whether an operation rises or falls with its argument `at`, if the `other` is constant."""
    # A bridge may overshoot the end of a bounded domain.
    if (row := OPERATIONS.get(op)) and row.direction and row.domain[0] <= 0 and math.isinf(row.domain[1]):
        return row.direction
    return {"add": 1, "sub": 1 - 2 * at, "mul": other, "div": other * (1 - at)}.get(op, op in EXTREMA)


def _sign(node: Node) -> int:
    """The sign of a constant, or 0 for anything else."""
    value = node.value or 0
    return (value > 0) - (value < 0)


def _reads_path(integral: Node) -> bool:
    """Tell whether an integral reads a path at its own variable, or up to it."""
    inner = [node for node in find(integral.args[:1], "integral", "extreme") if find([node], "unknown")]
    times = [*(node.args[0] for node in find(integral.args[:1], "unknown")), *(node.args[3] for node in inner)]
    return integral.args[1] in topological(times)


def volatilities(value: Node, model: SdeModel) -> dict[int, Node]:
    """Return the value's coefficient of each noise, by Ito's formula."""
    rows = dict(zip(model.state, model.diffusion, strict=True))
    coefficients: dict[int, Node] = {}
    for state, slope in gradient(value, rows).items():
        for noise, coefficient in rows[state].items():
            coefficients[noise] = coefficients.get(noise, value.graph.zero) + guarded(slope * coefficient)
    return coefficients


def _is_distance(value: Node) -> bool:
    """Tell whether the least that a value can be is 0, as for a sum of squares."""
    return bool(enclose([value], {}, 1)[value].low[0] == 0)


def _value_at_rise(value: Node, noise: dict[int, Node], model: SdeModel, begin: Node, rise: Node) -> Node:
    """Return the value where the noise must take the state, to first order, to raise it by so much. `noise` holds the
    value's volatilities at the time `begin`.

    A bridge takes the value for linear within a step. Near a peak, it would claim heights that the value never has.
    The least of a distance is only held at 0 instead, since a straight move misses most visits to a small target.
    """
    zero = value.graph.zero
    scale = rise / dot(noise.values(), list(noise.values()), zero)
    rows = zip(model.state, model.diffusion, strict=True)
    moved = {x: x + scale * dot(row.values(), [noise.get(k, zero) for k in row], zero) for x, row in rows}
    return substitute(substitute([value], moved), {model.time: begin})[0]


def advanced(
    running: Sequence[RunningFunctional],
    model: SdeModel,
    inputs: Inputs,
    moved: Sequence[Node],
    step_maximum: Callable[[RunningFunctional, Node, Node, dict[int, Node]], Node],
) -> list[Node]:
    """Return the running states after a step that takes the model's state to `moved`.

    `step_maximum` gives the maximum within the step, from the values at its ends and the volatilities at its start.
    """
    begin, end = inputs.begin, inputs.end
    after = {model.time: end, **dict(zip(model.state, moved, strict=True))}
    for item in running:
        value = item.value * (item.sign or 1)
        before, later = substitute([value], {model.time: begin})[0], substitute([value], after)[0]
        if item.sign:
            noise = volatilities(value, model)
            noise = dict(zip(noise, substitute(list(noise.values()), {model.time: begin}), strict=True))
            # Until its range starts, the state simply follows the value.
            highest = step_maximum(item, before, later, noise)
            is_capped = not (item.may_overshoot or _is_distance(-value))
            if is_capped and noise and first_nonlinearity(value, set(model.state)):
                taken = _value_at_rise(value, noise, model, begin, highest - before).apply("finite_or", highest)
                highest = model.time.graph.fold("max", [highest.apply("min", taken), before, later])
            inside, outside = item.state.apply("max", highest), later
        else:
            inside, outside = item.state + (before + later) * (0.5 * inputs.length), item.state
        middle = (begin + end) * 0.5
        after[item.state] = middle.apply("less", item.last).apply("select", inside, item.state)
        if item.first > model.start:
            after[item.state] = middle.apply("less", item.first).apply("select", outside, after[item.state])
    return [after[item.state] for item in running]
