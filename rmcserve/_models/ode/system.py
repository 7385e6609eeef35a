"""Reads equations of any order as a first-order system, y' = f(t, y)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity, gradient
from rmcserve._graph.guards import with_guarded_parts
from rmcserve._graph.nodes import Node, dot, find, outermost, substitute, topological
from rmcserve._models.ode.elimination import Derivative, LinearEquation, solved, too_dense
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, counted, listed, suggestion

Residual: TypeAlias = tuple[Node, Span]
"""An equation or a condition is kept as left - right, with the place where it was typed."""


@dataclass(frozen=True, eq=False)
class AffineRow:
    """The function sum(coefficients[j] * y[j]) + rest. Only in a nonlinear system does `rest` read the states."""

    coefficients: dict[int, Node]
    rest: Node

    @property
    def entries(self) -> list[Node]:
        """List the coefficients, and then the rest."""
        return [*self.coefficients.values(), self.rest]


@dataclass(frozen=True)
class OdeSystem:
    """The first-order system states' = slopes."""

    time: Node
    states: list[Node]
    """Each state's symbol is labelled as the user would write it."""
    slopes: list[AffineRow]
    derivatives: dict[Derivative, AffineRow]
    """These give each unknown and its derivatives, up to the highest in the equations, in terms of the states."""
    span: Span
    """Errors point here when no more exact place is known."""
    start: float = 0.0
    initial: list[Node] = field(default_factory=list)
    """A boundary value problem has no initial values, and its `start` is its left end."""
    sources: list[Node] = field(default_factory=list)
    """These are the uniform numbers behind the random parameters."""

    @property
    def entries(self) -> list[Node]:
        """List every coefficient and rest of the slopes."""
        return [entry for row in self.slopes for entry in row.entries]

    def rows_at(
        self, rows: Sequence[AffineRow], time: Node, states: Sequence[Node], vector: Sequence[Node] | None = None
    ) -> list[Node]:
        """Evaluate rows at a time and a state. If a `vector` is given, the coefficients multiply that instead."""
        entries = [entry for row in rows for entry in row.entries if entry.value is None]
        place = {self.time: time, **dict(zip(self.states, states, strict=False))}
        moved = dict(zip(entries, substitute(entries, place), strict=True))
        values = []
        for row in rows:
            *coefficients, rest = (moved.get(entry, entry) for entry in row.entries)
            values.append(dot(coefficients, [(vector or states)[state] for state in row.coefficients], rest))
        return values

    def jacobian(self, rows: Sequence[AffineRow]) -> list[AffineRow]:
        """Differentiate rows by the states. An infinite derivative, such as that of a root at 0, counts as 0."""
        numbers, zero = {state: at for at, state in enumerate(self.states)}, self.time.graph.zero
        jacobian = []
        for row in rows:
            coefficients = dict(row.coefficients)
            for state, slope in gradient(row.rest, numbers).items():
                coefficients[numbers[state]] = coefficients.get(numbers[state], zero) + slope.apply("finite_or", 0)
            jacobian.append(AffineRow(coefficients, zero))
        return jacobian

    def nonlinearity(self, rows: Sequence[AffineRow]) -> Span | None:
        """Return the first place where the rows are not linear in the states, if there is one."""
        states = set(self.states)
        culprits = (first_nonlinearity(row.rest, states) for row in rows)
        return next((self.time.graph.origins.get(node, self.span) for node in culprits if node), None)

    def row_of(self, atom: Node, fallback: Span) -> AffineRow:
        """Return the row of an `unknown` node, or raise an error at the place where it was typed."""
        if atom.label not in self.derivatives:
            raise unknown_derivative(atom, self.derivatives, fallback)
        return self.derivatives[atom.label]

    def with_total(self, integrand: Node, symbol: Node, first: float, last: float, span: Span) -> "OdeSystem":
        """Return the system with one more state, the last: the integrand's running total between two times."""
        graph, atoms = symbol.graph, unknowns_in(integrand, span, symbol)
        rows = [self.row_of(atom, span) for atom in atoms]
        values = dict(zip(atoms, self.rows_at(rows, self.time, self.states), strict=True))
        (slope,) = substitute([integrand], {symbol: self.time, **values})
        numbers = {state: at for at, state in enumerate(self.states)}
        coefficients, rest = ({}, slope) if first_nonlinearity(slope, numbers) else affine_parts(slope, numbers)
        # Outside its limits the integrand need not even be defined.
        inside = graph.apply("less", first, self.time) * self.time.apply("less", last)
        masked = {numbers[state]: inside.apply("select", entry, 0) for state, entry in coefficients.items()}
        total, row = graph.symbol(str(span)), AffineRow(masked, inside.apply("select", rest, 0))
        initial = self.initial and [*self.initial, graph.zero]
        return replace(self, states=[*self.states, total], slopes=[*self.slopes, row], initial=initial)

    def size(self) -> int:
        """Count the terms of the right-hand side, as a measure of its cost."""
        return len(self.entries) + sum(bool(node.args) for node in topological(self.entries))


def written(derivative: Derivative) -> str:
    """Spell a derivative with primes."""
    return derivative[0] + "'" * derivative[1]


def states_of(orders: Mapping[str, int]) -> dict[Derivative, int]:
    """Number the states: each unknown, and its derivatives below the highest."""
    return {state: at for at, state in enumerate((name, order) for name in orders for order in range(orders[name]))}


def read_orders(equations: Sequence[Residual], time: Node) -> dict[str, int]:
    """Find the highest derivative of each unknown, and check that each has an equation."""
    by_equation = [(unknowns_in(node, span, time), span) for node, span in equations]
    orders: dict[str, int] = {}
    for atoms, _ in by_equation:
        for name, order in (atom.label for atom in atoms if atom.label[1]):
            orders[name] = max(orders.get(name, 0), order)
    for atoms, span in by_equation:
        if not any(atom.label[1] for atom in atoms):
            raise span.error("no derivative is left in this equation; a plain formula belongs in definitions")
        for atom in atoms:
            if atom.label[0] not in orders:
                raise unknown_derivative(atom, [(name, 0) for name in orders], span)
    if len(orders) != len(equations):
        given = f"{counted(len(equations), 'equation')} for {counted(len(orders), 'unknown')} ({listed(orders)})"
        raise ProblemError(f"there must be one equation for each unknown, not {given}", field="equations")
    if (states := sum(orders.values())) > limits.STATES:
        raise ProblemError(f"the system has {states:,} states; the limit is {limits.STATES:,}", field="equations")
    return orders


def read_system(equations: Sequence[Residual], orders: Mapping[str, int], time: Node, start: float) -> OdeSystem:
    """Solve the equations for their highest derivatives, and write them as a first-order system."""
    graph, states = time.graph, states_of(orders)
    symbols = [graph.symbol(written(state)) for state in states]
    atoms = [unknowns_in(node, span, time) for node, span in equations]
    is_linear = not any(first_nonlinearity(node, set(each)) for (node, _), each in zip(equations, atoms, strict=True))
    keyed = []
    for (node, span), present in zip(equations, atoms, strict=True):
        lower = {} if is_linear else {atom: symbols[states[atom.label]] for atom in present if atom.label in states}
        (node,) = with_guarded_parts(substitute([node], lower), time)
        if culprit := first_nonlinearity(node, set(present)):
            raise graph.origins.get(culprit, span).error("the highest derivatives must enter linearly; solve for them")
        keyed.append((linear_terms(node, set(present), span), span))

    highest = solved(keyed, list(orders.items()), {time: start + 0.01 * math.sqrt(2)}, "equation")
    derivatives = {state: AffineRow({at: graph.one}, graph.zero) for state, at in states.items()}
    for derivative, terms in zip(orders.items(), highest, strict=True):
        coefficients = {states[key]: value for key, value in terms.items() if key is not None}
        derivatives[derivative] = AffineRow(coefficients, terms.get(None, graph.zero))
    slopes = [derivatives[name, order + 1] for name, order in states]
    system = OdeSystem(time, symbols, slopes, derivatives, equations[0][1], start)
    if system.size() > limits.COEFFICIENT_TERMS:
        raise too_dense()
    return system


def unknowns_in(node: Node, span: Span, point: Node) -> list[Node]:
    """List the `unknown` nodes, and check that they are all taken at `point`."""
    origins = node.graph.origins
    for part in reversed(find([node], "integral", "expectation", "sensitivity")):
        noun = {"integral": "an integral", "expectation": "a mean", "sensitivity": "a sensitivity"}[part.op]
        message = f"{noun} cannot stand in an equation, or inside an integral of the solution"
        raise origins.get(part, span).error(message)
    atoms = outermost([node], "unknown")
    for atom in (atom for atom in atoms if atom.args[0] is not point):
        message = f"the unknown must be taken at {point.label} here; delays and fixed points are not supported"
        raise origins.get(atom, span).error(message)
    return atoms


def linear_terms(node: Node, atoms: set[Node], span: Span) -> LinearEquation:
    """Split a node that is affine in the atoms into finite coefficients and a constant."""
    coefficients, constant = affine_parts(node, atoms)
    if any(not math.isfinite(entry.value or 0) for entry in [*coefficients.values(), constant]):
        raise span.error("a coefficient here is infinite or undefined")
    return {**{atom.label: coefficient for atom, coefficient in coefficients.items()}, None: constant}


def unknown_derivative(atom: Node, known: Iterable[Derivative], fallback: Span) -> ProblemError:
    """Return the error for an unknown, or a derivative of one, that the equations do not give."""
    name, span = atom.label[0], atom.graph.origins.get(atom, fallback)
    orders = dict(sorted(known))
    if name in orders:
        highest = written((name, orders[name]))
        return span.error(f"{written(atom.label)} is past the highest derivative allowed here, {highest}")
    hint = "; check the index" if "[" in name else suggestion(name, orders)
    return span.error(f"no equation gives the derivative of {name}{hint}")
