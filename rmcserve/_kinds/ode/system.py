"""Reads equations of any order, and their conditions, as y' = A(t) y + b(t) with y(start) given."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rmcserve import _limits
from rmcserve._errors import ProblemError, Span, counted, listed, suggestion
from rmcserve._kinds.ode.elimination import Derivative, Equation, solved, too_dense
from rmcserve._language.derivatives import affine_parts, first_nonlinearity
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.graph import Node, dot, substitute, topological
from rmcserve._language.syntax import Statement


@dataclass(frozen=True, eq=False)
class Row:
    """sum(coefficients[j] * y[j]) + forcing, all functions of time."""

    coefficients: dict[int, Node]
    forcing: Node

    @property
    def entries(self) -> list[Node]:
        return [*self.coefficients.values(), self.forcing]


@dataclass
class System:
    time: Node
    start: float
    names: list[str]
    initial: list[float]
    slopes: list[Row]
    """The derivative of each state."""
    derivatives: dict[Derivative, Row]
    """Each unknown and its derivatives, up to the highest in the equations, in terms of the states."""
    span: Span
    """What to blame when nothing more exact is known."""

    def rows_at(self, rows: Sequence[Row], time: Node, states: Sequence[Node], forced: bool = True) -> list[Node]:
        entries = [entry for row in rows for entry in row.entries if entry.value is None]
        moved = dict(zip(entries, substitute(entries, {self.time: time}), strict=True))
        return [
            dot(
                [moved.get(entry, entry) for entry in row.coefficients.values()],
                [states[state] for state in row.coefficients],
                moved.get(row.forcing, row.forcing) if forced else time.graph.zero,
            )
            for row in rows
        ]

    def row_of(self, atom: Node, fallback: Span) -> Row:
        """The row of an `unknown` node, or an error at the place where it was typed."""
        if atom.label not in self.derivatives:
            raise _out_of_reach(atom, self.derivatives, fallback)
        return self.derivatives[atom.label]

    def size(self) -> int:
        entries = [entry for row in self.slopes for entry in row.entries]
        return len(entries) + sum(bool(node.args) for node in topological(entries))


def written(derivative: Derivative) -> str:
    return derivative[0] + "'" * derivative[1]


def read_system(equations: Sequence[Statement], conditions: Sequence[Statement], vocabulary: Vocabulary) -> System:
    graph, variable = vocabulary.graph, vocabulary.variables[0]
    time = graph.symbol(variable)
    expander = Expander(vocabulary, {variable: time}, point=time)
    expander.measure_unknowns(equations)
    read = [
        (*linear_terms(node, equation.span, time), equation.span)
        for equation in equations
        for node in expander.equalities(equation)
    ]
    orders = _orders([(atoms, span) for atoms, _, span in read])

    states = {state: at for at, state in enumerate((name, order) for name in orders for order in range(orders[name]))}
    if len(states) > _limits.STATES:
        raise ProblemError(f"the system has {len(states):,} states; the limit is {_limits.STATES:,}", field="equations")
    start, initial = _initial_values(conditions, Expander(vocabulary, {}), states)

    keyed = [(_keyed(atoms, constant), span) for atoms, constant, span in read]
    highest = solved(keyed, list(orders.items()), {time: start + 0.01 * math.sqrt(2)}, "equation")
    derivatives = {state: Row({at: graph.one}, graph.zero) for state, at in states.items()}
    for derivative, terms in zip(orders.items(), highest, strict=True):
        coefficients = {states[key]: value for key, value in terms.items() if key is not None}
        derivatives[derivative] = Row(coefficients, terms.get(None, graph.zero))
    slopes = [derivatives[name, order + 1] for name, order in states]
    system = System(time, start, list(map(written, states)), initial, slopes, derivatives, equations[0].span)
    if system.size() > _limits.COEFFICIENT_TERMS:
        raise too_dense()
    return system


def linear_terms(node: Node, span: Span, point: Node | None) -> tuple[dict[Node, Node], Node]:
    """The coefficient of each `unknown` node and the constant term. Unknowns must be at `point`, if given."""
    origins, atoms = node.graph.origins, set()
    for part in reversed(topological([node])):
        if part.op == "integral":
            raise origins.get(part, span).error("this version takes an integral in an estimate only, and not nested")
        if part.op == "unknown":
            atoms.add(part)
            if point is not None and part.args[0] is not point:
                message = f"the unknown must be taken at {point.label} here; delays and fixed points are not supported"
                raise origins.get(part, span).error(message)
    if culprit := first_nonlinearity(node, atoms):
        raise origins.get(culprit, span).error("this is not linear in the unknowns, and this version needs it to be")
    coefficients, constant = affine_parts(node, atoms)
    if any(not math.isfinite(entry.value or 0) for entry in [*coefficients.values(), constant]):
        raise span.error("a coefficient here is infinite or undefined")
    return coefficients, constant


def _keyed(atoms: dict[Node, Node], constant: Node) -> Equation:
    return {**{atom.label: coefficient for atom, coefficient in atoms.items()}, None: constant}


def _orders(equations: Sequence[tuple[Iterable[Node], Span]]) -> dict[str, int]:
    orders: dict[str, int] = {}
    for atoms, _ in equations:
        for name, order in (atom.label for atom in atoms if atom.label[1]):
            orders[name] = max(orders.get(name, 0), order)
    for atoms, span in equations:
        if not any(atom.label[1] for atom in atoms):
            raise span.error("no derivative is left in this equation; a plain formula belongs in definitions")
        for atom in atoms:
            if atom.label[0] not in orders:
                raise _out_of_reach(atom, [(name, 0) for name in orders], span)
    if len(orders) != len(equations):
        found = f"{counted(len(equations), 'equation')} for {counted(len(orders), 'unknown')} ({listed(orders)})"
        raise ProblemError(f"there must be one equation for each unknown, not {found}", field="equations")
    return orders


def _out_of_reach(atom: Node, known: Iterable[Derivative], fallback: Span) -> ProblemError:
    name, span = atom.label[0], atom.graph.origins.get(atom, fallback)
    orders = dict(sorted(known))
    if name in orders:
        return span.error(
            f"{written(atom.label)} is past the highest derivative allowed here, {written((name, orders[name]))}"
        )
    hint = "; check the index" if "[" in name else suggestion(name, orders)
    return span.error(f"no equation gives the derivative of {name}{hint}")


def _initial_values(
    conditions: Sequence[Statement], expander: Expander, states: dict[Derivative, int]
) -> tuple[float, list[float]]:
    start, equations = None, []
    for condition in conditions:
        for node in expander.equalities(condition):
            atoms, constant = linear_terms(node, condition.span, None)
            if not atoms:
                raise condition.span.error("this condition says nothing about an unknown")
            for atom in atoms:
                span, point = node.graph.origins.get(atom, condition.span), atom.args[0].value
                if atom.label not in states:
                    raise _out_of_reach(atom, states, span)
                if point is None or not math.isfinite(point):
                    raise span.error("a condition must be at a finite, constant point")
                start = point if start is None else start
                if point != start:
                    raise span.error(
                        f"conditions at {start!r} and at {point!r} make a boundary value problem;"
                        " this version needs all conditions at one point"
                    )
            equations.append((_keyed(atoms, constant), condition.span))
    if start is None or len(equations) < len(states):
        mentioned = {key for equation, _ in equations for key in equation}
        missing = listed(f"{written(state)}({start or 0:g})" for state in states if state not in mentioned)
        found = f"the equations need {counted(len(states), 'condition')}, not {len(equations)}"
        raise ProblemError(found + (f"; give a condition for {missing}" if missing else ""), field="conditions")
    values = [terms.get(None, expander.graph.zero).value for terms in solved(equations, list(states), {}, "condition")]
    if not all(value is not None and math.isfinite(value) for value in values):
        raise ProblemError("the conditions give no finite initial values", field="conditions")
    return start, [value or 0.0 for value in values]
