"""The model of an SDE: dX = a dt + B dW in Ito's sense, with independent noises."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity, gradient
from rmcserve._graph.nodes import Node, dependents, find, substitute
from rmcserve._problem.errors import Span, suggestion


class BridgeCondition(NamedTuple):
    """A value that one state must take at a time after the start."""

    time: float
    state: int
    value: float
    span: Span


@dataclass(frozen=True)
class SdeModel:
    """An Ito SDE whose coefficients are expressions in the symbols `time` and `state`."""

    time: Node
    start: float
    names: list[str]
    state: list[Node]
    initial: list[Node]
    drift: list[Node]
    diffusion: list[dict[int, Node]]
    """Each state has a sparse row, which maps a noise's number to its coefficient."""
    noises: int
    bridge_conditions: list[BridgeCondition]
    span: Span
    values: dict[str, Node]
    """This gives each of the user's names in terms of the state, which may hold logarithms."""

    @property
    def coefficients(self) -> list[Node]:
        """List the drift's entries, and then the diffusion's row by row."""
        return [*self.drift, *(entry for row in self.diffusion for entry in row.values())]

    def with_coefficients(self, nodes: Sequence[Node]) -> "SdeModel":
        """Return the model with other coefficients, given in the order of `coefficients`."""
        rest = iter(nodes[len(self.drift) :])
        diffusion = [{k: next(rest) for k in row} for row in self.diffusion]
        return replace(self, drift=list(nodes[: len(self.drift)]), diffusion=diffusion)

    def ito_terms(self) -> list[Node]:
        """Return the Ito-Stratonovich correction of each drift: half the sum over l, k of B[l, k] dB[i, k]/dx[l]."""
        graph, rows = self.time.graph, dict(zip(self.state, self.diffusion, strict=True))
        corrections = []
        for row in self.diffusion:
            slopes = ((k, x, slope) for k, b in row.items() for x, slope in gradient(b, rows).items())
            terms = (guarded(slope * rows[x].get(k, graph.zero)) for k, x, slope in slopes)
            corrections.append(0.5 * graph.fold("add", terms))
        return corrections


def guarded(product: Node) -> Node:
    """Make b db/dx count as 0 where it is 0/0, as it is where a root b vanishes."""
    return product.apply("finite_or", 0) if find([product], "sqrt", "pow") and not product.is_constant else product


def in_states(nodes: Sequence[Node], values: dict[str, Node], point: Node, fallback: Span) -> list[Node]:
    """Replace each path by its expression in the state. A path may only be read at `point`."""
    replacements = {}
    for atom in find(nodes, "unknown"):
        span = atom.graph.origins.get(atom, fallback)
        replacements[atom] = value_of(atom, values, span)
        if atom.args[0] is not point:
            raise span.error(
                f"here a path can only be taken at {point.label}; delays and fixed times are not supported"
            )
    return substitute(nodes, replacements)


def value_of(atom: Node, values: dict[str, Node], span: Span) -> Node:
    """Look up the path that `atom` reads, and refuse a name that has no equation."""
    name, order = atom.label
    if name not in values or order:
        raise span.error(f"'{name}' is no state with an equation of its own{suggestion(name, values)}")
    return values[name]


def in_logarithms(model: SdeModel) -> SdeModel:
    """Write each state that is a factor of its own drift and noise as X(start) exp(L), and step L instead.

    Geometric Brownian motion turns into plain Brownian motion, and a price keeps its sign at any step. The rate of
    growth may be affine in the state's own logarithm, as in Gompertz's law, whose L is an Ornstein-Uhlenbeck process.
    """
    graph, states = model.time.graph, set(model.state)
    drift, diffusion, initial = list(model.drift), list(model.diffusion), list(model.initial)
    pinned, exponentials, logarithms = list(model.bridge_conditions), {}, dict[Node, Node]()
    for at, x in enumerate(model.state):
        level = graph.symbol("logarithm")
        own = _logarithms(drift[at], x, initial[at], level, states)
        entries = [*substitute([drift[at]], own), *diffusion[at].values()]
        if any(first_nonlinearity(entry, {x}) or affine_parts(entry, {x})[1] is not graph.zero for entry in entries):
            continue
        rate, *volatilities = (affine_parts(entry, {x})[0].get(x, graph.zero) for entry in entries)
        if first_nonlinearity(rate, {level}) or not (volatilities or dependents([rate], states.__contains__)):
            continue
        for number, condition in enumerate(pinned):
            if condition.state == at:
                ratio = (condition.value / initial[at]).value
                if ratio is None or not 0 < ratio < math.inf:
                    raise condition.span.error("this path keeps its sign, and can only be pinned from a constant start")
                pinned[number] = condition._replace(value=math.log(ratio))
        exponentials[x] = initial[at] * x.apply("exp")
        logarithms |= {level: x, **dict(zip(own, substitute([*own.values()], {level: x}), strict=True))}
        origin = graph.origins.get(drift[at]) if own else None
        drift[at] = rate - 0.5 * graph.fold("add", (volatility * volatility for volatility in volatilities))
        if origin:
            graph.origins.setdefault(drift[at], origin)
        diffusion[at], initial[at] = dict(zip(diffusion[at], volatilities, strict=True)), graph.zero
    values = {name: exponentials.get(x, x) for name, x in model.values.items()}
    model = replace(model, drift=drift, diffusion=diffusion, initial=initial, bridge_conditions=pinned, values=values)
    return model.with_coefficients(substitute(model.coefficients, exponentials | logarithms))


def _logarithms(drift: Node, x: Node, start: Node, level: Node, states: set[Node]) -> dict[Node, Node]:
    """Write each log(c x) or log(c/x) in the drift, where c reads no state, in terms of `level` = log(x/start)."""
    nodes = find([drift], "log")
    powers: dict[Node, float] = {}
    for node in dependents(nodes, states.__contains__):
        exponents = [powers.get(arg, 0.0) for arg in node.args]
        match node.op:
            case "mul" | "neg":
                powers[node] = sum(exponents)
            case "div":
                powers[node] = exponents[0] - exponents[1]
            case _:
                powers[node] = 1.0 if node is x else math.nan
    return {
        node: substitute([node], {x: start})[0] + power * level
        for node in nodes
        if math.isfinite(power := powers.get(node.args[0], math.nan))
    }
