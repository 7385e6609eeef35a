"""Linear shooting turns a boundary value problem with random parameters into an initial value problem.

The solution is p + sum of c[j] h[j]. Here p solves the equations from zero, each h[j] solves their homogeneous form
from a unit vector, and Cramer's rule gives the c[j] from the conditions, sample by sample.
"""

from collections.abc import Sequence
from dataclasses import replace

from rmcserve._estimation import coverage
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.nodes import Node, dot, find, substitute
from rmcserve._language.estimates import Estimand
from rmcserve._methods.ode.mesh import MeshedSystem
from rmcserve._models.ode import RandomOde
from rmcserve._models.ode.conditions import system_with_conditions
from rmcserve._models.ode.system import read_orders, states_of
from rmcserve._problem.errors import ProblemError, SolveError

_MOST_STATES = 4


def as_initial_value_problem(model: RandomOde) -> RandomOde:
    """Return a model that solves for p and the h[j] together, and whose estimates read their sum."""
    equations, conditions, time = model.equations, model.conditions, model.system.time
    states = states_of(read_orders(equations, time))
    if len(states) > _MOST_STATES:
        message = f"with random parameters, a boundary value problem has at most {_MOST_STATES} states"
        raise ProblemError(message, field="conditions")
    for node, span in (*equations, *conditions):
        if find([node], "integral") or first_nonlinearity(node, set(find([node], "unknown"))):
            raise span.error("a random boundary value problem must be linear, with conditions at points")
    copies = range(len(states) + 1)
    ends = [atom.args[0] for node, _ in conditions for atom in find([node], "unknown")]
    start = min(ends, key=lambda end: end.value or 0.0)
    equations = [(_of_copy(node, copy), span) for copy in copies for node, span in equations]
    initial = [
        (_copied(time.graph.opaque("unknown", (start,), state), copy) - float(copy == at + 1), conditions[0][1])
        for copy in copies
        for state, at in states.items()
    ]
    misses, *columns = ([_of_copy(node, copy) for node, _ in conditions] for copy in copies)
    whole = _determinant(columns)
    factors = [-_determinant([*columns[:at], misses, *columns[at + 1 :]]) / whole for at in states.values()]
    system = system_with_conditions(time, equations, initial)
    estimands = [_superposed(estimand, factors) for estimand in model.estimands]
    return RandomOde(model.vocabulary, system, estimands, equations, initial)


def _superposed(estimand: Estimand, factors: Sequence[Node]) -> Estimand:
    pieces = []
    for piece in estimand.pieces:
        if any(find([integral], "unknown") for integral in find([piece.node], "integral")):
            raise estimand.span.error("a random boundary value problem is read at points; write a sum(...) of values")
        atoms, homogeneous = find([piece.node], "unknown"), range(1, len(factors) + 1)
        solutions = {atom: dot(factors, [_copied(atom, copy) for copy in homogeneous], atom) for atom in atoms}
        pieces.append(replace(piece, node=substitute([piece.node], solutions)[0]))
    return replace(estimand, pieces=pieces)


def check_growth(meshed: MeshedSystem) -> None:
    """Refuse a problem in which shooting would lose its digits, given the rates along the reference path."""
    growth, most = sum(interval.growth for interval in meshed.intervals), coverage.MOST_SHOOTING_GROWTH
    if growth > most:
        raise SolveError(
            f"a random boundary value problem is solved by shooting, up to a rate times length of {most};"
            f" here it reaches {growth:.3g}. Shorten the range, or solve for fixed values of the parameters"
        )


def _copied(atom: Node, copy: int) -> Node:
    """Copy 0 is p, and keeps the unknown's name."""
    name, order = atom.label
    return atom.graph.opaque("unknown", atom.args, (f"{name} (homogeneous {copy})", order)) if copy else atom


def _of_copy(node: Node, copy: int) -> Node:
    coefficients, _ = affine_parts(node, set(find([node], "unknown")))
    copied = [_copied(atom, copy) for atom in coefficients]
    return dot(list(coefficients.values()), copied, node.graph.zero) if copy else node


def _determinant(columns: Sequence[Sequence[Node]]) -> Node:
    first, *others = columns
    if not others:
        return first[0]
    minors = (_determinant([[*column[:at], *column[at + 1 :]] for column in others]) for at in range(len(first)))
    return dot([entry * (-1) ** at for at, entry in enumerate(first)], list(minors), first[0].graph.zero)
