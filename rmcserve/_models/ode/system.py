"""Reads equations of any order as a first-order system, y' = f(t, y)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity, gradient
from rmcserve._graph.nodes import Node, dependents, dot, find, substitute, topological
from rmcserve._models.ode.elimination import Derivative, Equation, solved, too_dense
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, counted, listed, suggestion

Typed: TypeAlias = tuple[Node, Span]
"""An equation or a condition, as left - right."""


@dataclass(frozen=True, eq=False)
class Row:
    """sum(coefficients[j] * y[j]) + rest. In a linear system, all are functions of time."""

    coefficients: dict[int, Node]
    rest: Node

    @property
    def entries(self) -> list[Node]:
        return [*self.coefficients.values(), self.rest]


@dataclass
class System:
    time: Node
    states: list[Node]
    """A symbol for each, labelled as the user would write it."""
    slopes: list[Row]
    """The derivative of each state."""
    derivatives: dict[Derivative, Row]
    """Each unknown and its derivatives, up to the highest in the equations, in terms of the states."""
    span: Span
    """What to blame when nothing more exact is known."""
    start: float = 0.0
    initial: list[Node] = field(default_factory=list)
    """Empty in a boundary value problem, whose `start` is its left end."""
    sources: list[Node] = field(default_factory=list)
    """The uniform numbers behind random parameters."""

    @property
    def entries(self) -> list[Node]:
        return [entry for row in self.slopes for entry in row.entries]

    def rows_at(
        self, rows: Sequence[Row], time: Node, states: Sequence[Node], vector: Sequence[Node] | None = None
    ) -> list[Node]:
        """If a `vector` is given, the coefficients multiply that, and not the states."""
        entries = [entry for row in rows for entry in row.entries if entry.value is None]
        place = {self.time: time, **dict(zip(self.states, states, strict=False))}
        moved = dict(zip(entries, substitute(entries, place), strict=True))
        return [
            dot(
                [moved.get(entry, entry) for entry in row.coefficients.values()],
                [(vector or states)[state] for state in row.coefficients],
                moved.get(row.rest, row.rest),
            )
            for row in rows
        ]

    def jacobian(self, rows: Sequence[Row]) -> list[Row]:
        """A slope that is infinite, as that of a root at 0, counts as 0."""
        numbers, zero = {state: at for at, state in enumerate(self.states)}, self.time.graph.zero
        jacobian = []
        for row in rows:
            coefficients = dict(row.coefficients)
            for state, slope in gradient(row.rest, numbers).items():
                coefficients[numbers[state]] = coefficients.get(numbers[state], zero) + slope.apply("finite_or", 0)
            jacobian.append(Row(coefficients, zero))
        return jacobian

    def nonlinearity(self, rows: Sequence[Row]) -> Span | None:
        states = set(self.states)
        culprits = (first_nonlinearity(row.rest, states) for row in rows)
        return next((self.time.graph.origins.get(node, self.span) for node in culprits if node), None)

    def row_of(self, atom: Node, fallback: Span) -> Row:
        """The row of an `unknown` node, or an error at the place where it was typed."""
        if atom.label not in self.derivatives:
            raise out_of_reach(atom, self.derivatives, fallback)
        return self.derivatives[atom.label]

    def add_total(self, integrand: Node, symbol: Node, first: float, last: float, span: Span) -> int:
        """Adds a state: the integrand's running total between two times. Returns its number."""
        graph, atoms = symbol.graph, unknowns_in(integrand, span, symbol)
        rows = [self.row_of(atom, span) for atom in atoms]
        (slope,) = substitute(
            [integrand],
            {symbol: self.time, **dict(zip(atoms, self.rows_at(rows, self.time, self.states), strict=True))},
        )
        row = self.row_for(slope)
        # Outside its limits the integrand need not even be defined.
        inside = graph.apply("less", first, self.time) * self.time.apply("less", last)
        masked = {state: inside.apply("select", coefficient, 0) for state, coefficient in row.coefficients.items()}
        self.slopes.append(Row(masked, inside.apply("select", row.rest, 0)))
        self.states.append(graph.symbol(str(span)))
        self.initial += [graph.zero] * bool(self.initial)
        return len(self.states) - 1

    def row_for(self, node: Node) -> Row:
        numbers = {state: at for at, state in enumerate(self.states)}
        if first_nonlinearity(node, numbers):
            return Row({}, node)
        coefficients, rest = affine_parts(node, numbers)
        return Row({numbers[state]: coefficient for state, coefficient in coefficients.items()}, rest)

    def size(self) -> int:
        return len(self.entries) + sum(bool(node.args) for node in topological(self.entries))


def written(derivative: Derivative) -> str:
    return derivative[0] + "'" * derivative[1]


def states_of(orders: Mapping[str, int]) -> dict[Derivative, int]:
    return {state: at for at, state in enumerate((name, order) for name in orders for order in range(orders[name]))}


def read_orders(equations: Sequence[Typed], time: Node) -> dict[str, int]:
    """The highest derivative of each unknown."""
    found = [(unknowns_in(node, span, time), span) for node, span in equations]
    orders: dict[str, int] = {}
    for atoms, _ in found:
        for name, order in (atom.label for atom in atoms if atom.label[1]):
            orders[name] = max(orders.get(name, 0), order)
    for atoms, span in found:
        if not any(atom.label[1] for atom in atoms):
            raise span.error("no derivative is left in this equation; a plain formula belongs in definitions")
        for atom in atoms:
            if atom.label[0] not in orders:
                raise out_of_reach(atom, [(name, 0) for name in orders], span)
    if len(orders) != len(equations):
        given = f"{counted(len(equations), 'equation')} for {counted(len(orders), 'unknown')} ({listed(orders)})"
        raise ProblemError(f"there must be one equation for each unknown, not {given}", field="equations")
    if (states := sum(orders.values())) > limits.STATES:
        raise ProblemError(f"the system has {states:,} states; the limit is {limits.STATES:,}", field="equations")
    return orders


def read_system(equations: Sequence[Typed], orders: Mapping[str, int], time: Node, start: float) -> System:
    graph, states = time.graph, states_of(orders)
    symbols = [graph.symbol(written(state)) for state in states]
    atoms = [unknowns_in(node, span, time) for node, span in equations]
    is_linear = not any(first_nonlinearity(node, set(found)) for (node, _), found in zip(equations, atoms, strict=True))
    keyed = []
    for (node, span), found in zip(equations, atoms, strict=True):
        lower = {} if is_linear else {atom: symbols[states[atom.label]] for atom in found if atom.label in states}
        (node,) = substitute([node], lower)
        if culprit := first_nonlinearity(node, set(found)):
            raise graph.origins.get(culprit, span).error("the highest derivatives must enter linearly; solve for them")
        keyed.append((linear_terms(node, set(found), span), span))

    highest = solved(keyed, list(orders.items()), {time: start + 0.01 * math.sqrt(2)}, "equation")
    derivatives = {state: Row({at: graph.one}, graph.zero) for state, at in states.items()}
    for derivative, terms in zip(orders.items(), highest, strict=True):
        coefficients = {states[key]: value for key, value in terms.items() if key is not None}
        derivatives[derivative] = Row(coefficients, terms.get(None, graph.zero))
    slopes = [derivatives[name, order + 1] for name, order in states]
    system = System(time, symbols, slopes, derivatives, equations[0][1], start)
    if system.size() > limits.COEFFICIENT_TERMS:
        raise too_dense()
    return system


def unknowns_in(node: Node, span: Span, point: Node) -> list[Node]:
    """The `unknown` nodes, which must all be at `point`."""
    origins = node.graph.origins
    for part in reversed(find([node], "integral", "expectation", "sensitivity")):
        noun = {"integral": "an integral", "expectation": "a mean", "sensitivity": "a sensitivity"}[part.op]
        raise origins.get(part, span).error(
            f"{noun} cannot stand in an equation, or inside an integral of the solution"
        )
    atoms = list(dependents([node], lambda part: part.op == "unknown"))
    for atom in (atom for atom in atoms if atom.op == "unknown" and atom.args[0] is not point):
        message = f"the unknown must be taken at {point.label} here; delays and fixed points are not supported"
        raise origins.get(atom, span).error(message)
    return [atom for atom in atoms if atom.op == "unknown"]


def linear_terms(node: Node, atoms: set[Node], span: Span) -> Equation:
    coefficients, constant = affine_parts(node, atoms)
    if any(not math.isfinite(entry.value or 0) for entry in [*coefficients.values(), constant]):
        raise span.error("a coefficient here is infinite or undefined")
    return {**{atom.label: coefficient for atom, coefficient in coefficients.items()}, None: constant}


def out_of_reach(atom: Node, known: Iterable[Derivative], fallback: Span) -> ProblemError:
    name, span = atom.label[0], atom.graph.origins.get(atom, fallback)
    orders = dict(sorted(known))
    if name in orders:
        return span.error(
            f"{written(atom.label)} is past the highest derivative allowed here, {written((name, orders[name]))}"
        )
    hint = "; check the index" if "[" in name else suggestion(name, orders)
    return span.error(f"no equation gives the derivative of {name}{hint}")
