"""Reads equations in differentials as dX = a dt + B dW in Ito's sense, with independent noises."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rmcserve import _limits
from rmcserve._errors import ProblemError, Span, listed, suggestion
from rmcserve._kinds.sampling.means import at_rest
from rmcserve._language.declarations import free_names
from rmcserve._language.derivatives import affine_parts, first_jump, first_nonlinearity, gradient
from rmcserve._language.expander import Expander, Vocabulary, split_subscript
from rmcserve._language.graph import Node, dependents, find, substitute
from rmcserve._language.syntax import Statement

_SINGULAR = 1e-12


class Pin(NamedTuple):
    time: float
    state: int
    value: float
    span: Span


@dataclass(frozen=True)
class Model:
    time: Node
    start: float
    names: list[str]
    state: list[Node]
    initial: list[Node]
    drift: list[Node]
    diffusion: list[dict[int, Node]]
    """For each state, its coefficient of each noise."""
    noises: int
    pins: list[Pin]
    span: Span
    values: dict[str, Node]
    """Each of the user's names in terms of the state, which may hold logarithms."""

    @property
    def coefficients(self) -> list[Node]:
        return [*self.drift, *(entry for row in self.diffusion for entry in row.values())]

    def with_coefficients(self, nodes: Sequence[Node]) -> "Model":
        rest = iter(nodes[len(self.drift) :])
        return replace(
            self,
            drift=list(nodes[: len(self.drift)]),
            diffusion=[{k: next(rest) for k in row} for row in self.diffusion],
        )

    def ito_terms(self) -> list[Node]:
        """Half the sum over l and k of B[l, k] dB[i, k]/dx[l]: what Stratonovich adds, and Milstein takes off."""
        graph, rows = self.time.graph, dict(zip(self.state, self.diffusion, strict=True))
        return [
            0.5
            * graph.fold(
                "add",
                (
                    guarded(slope * rows[x].get(k, graph.zero))
                    for k, b in row.items()
                    for x, slope in gradient(b, rows).items()
                ),
            )
            for row in self.diffusion
        ]


def guarded(product: Node) -> Node:
    """b db/dx for a root b is 0/0 where the root is zero, and counts as 0 there."""
    return product.apply("finite_or", 0) if find([product], "sqrt", "pow") and product.value is None else product


def find_differentials(equations: Sequence[Statement], vocabulary: Vocabulary) -> list[str]:
    """`dt`, each `dW...`, and for each `dX` on a left side, `dX` and `X`."""
    variable, declared = vocabulary.variables[0], vocabulary.declarations
    names = {f"d{variable}": None}
    bodies = [side for equation in equations for side in (equation.left, equation.right)]
    bodies += [declaration.body for declaration in declared.values() if not declaration.is_parameter]
    for body in bodies:
        typed = (split_subscript(name.text, [variable])[0] for name in free_names(body) if name.text not in declared)
        names |= dict.fromkeys(name for name in typed if name.startswith("dW"))
    for equation in equations:
        typed = (split_subscript(name.text, [variable])[0] for name in free_names(equation.left))
        found = [name for name in typed if name.startswith("d") and name[1:] and name not in {*declared, "dot", "diff"}]
        if not found:
            raise equation.left.span.error("the left side needs a differential, as in dX = a*dt + b*dW")
        for name in (name for name in found if name != f"d{variable}" and not name.startswith("dW")):
            names |= {name: None, name[1:]: None}
    for name in names.keys() & declared.keys():
        raise declared[name].span.error(f"'{name}' is part of the equations, so it cannot be declared too")
    return list(names)


def read_model(
    equations: Sequence[Statement], conditions: Sequence[Statement], vocabulary: Vocabulary, stratonovich: bool
) -> Model:
    graph, unknowns = vocabulary.graph, vocabulary.unknowns
    time = graph.symbol(vocabulary.variables[0])
    expander = Expander(vocabulary, {time.label: time}, point=time)
    expander.measure_unknowns(equations)
    unknowns |= {name[1:]: length for name, length in unknowns.items() if name.startswith("d") and name[1:] in unknowns}
    unknowns |= {name: 0 for name in unknowns if name.startswith("dW")}
    reader = _Reader(time, {name for name in unknowns if f"d{name}" in unknowns})
    for equation in equations:
        for node in expander.equalities(equation):
            reader.read(node, equation.span)
    if not 0 < len(reader.rows) <= _limits.STATES or len(reader.noises) > _limits.STATES:
        raise ProblemError(f"there must be from 1 to {_limits.STATES:,} states, and no more noises", field="equations")

    symbols = {name: graph.symbol(name) for name in reader.rows}
    start, initial, pins = _conditions(conditions, Expander(vocabulary, {}), list(symbols), vocabulary)
    factor = _cholesky(reader.correlations, len(reader.noises), vocabulary)
    diffusion = []
    for _, row in reader.rows.values():
        mixed: dict[int, Node] = {}
        for noise, coefficient in row.items():
            for source, weight in factor[noise].items():
                mixed[source] = mixed.get(source, graph.zero) + coefficient * weight
        diffusion.append({source: entry for source, entry in mixed.items() if entry is not graph.zero})
    used = {source: at for at, source in enumerate(sorted({source for row in diffusion for source in row}))}
    diffusion = [{used[source]: entry for source, entry in row.items()} for row in diffusion]
    drift = [drift for drift, _ in reader.rows.values()]
    model = Model(
        time,
        start,
        list(symbols),
        list(symbols.values()),
        initial,
        drift,
        diffusion,
        len(used),
        pins,
        equations[0].span,
        symbols,
    )
    if len(model.coefficients) > _limits.COEFFICIENT_TERMS:
        raise ProblemError(f"the coefficients pass the limit of {_limits.COEFFICIENT_TERMS:,} terms", field="equations")
    model = model.with_coefficients(in_states(model.coefficients, symbols, time, model.span))
    if not stratonovich:
        return model
    if jump := next(
        filter(None, (first_jump(b, set(model.state)) for row in model.diffusion for b in row.values())), None
    ):
        raise graph.origins.get(jump, model.span).error("a noise coefficient that jumps has no Stratonovich meaning")
    return replace(model, drift=[a + term for a, term in zip(model.drift, model.ito_terms(), strict=True)])


def in_states(nodes: Sequence[Node], values: dict[str, Node], point: Node, fallback: Span) -> list[Node]:
    """With the paths at `point` replaced by their values."""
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
    if atom.label[0] not in values or atom.label[1]:
        raise span.error(
            f"'{atom.label[0]}' is no state with an equation of its own{suggestion(atom.label[0], values)}"
        )
    return values[atom.label[0]]


class _Reader:
    def __init__(self, time: Node, states: set[str]) -> None:
        self._time, self._states, self._dt = time, states, f"d{time.label}"
        self.rows: dict[str, tuple[Node, dict[int, Node]]] = {}
        self.noises: dict[str, int] = {}
        self.correlations: dict[tuple[int, int], tuple[Node, Span]] = {}

    def read(self, node: Node, span: Span) -> None:
        graph = node.graph
        for part in find([node], "integral", "extreme", "expectation", "sensitivity")[-1:]:
            raise graph.origins.get(part, span).error("an equation cannot hold this; give it a state of its own")
        atoms = {
            atom: atom.label[0]
            for atom in find([node], "unknown")
            if atom.label[0].partition("[")[0] not in self._states
        }
        noises = [atom for atom, name in atoms.items() if name.startswith("dW")]
        changed = [atom for atom, name in atoms.items() if atom not in noises and name != self._dt]
        if not changed and noises:
            self._read_correlation(node, noises, atoms, span)
            return
        if culprit := first_nonlinearity(node, atoms):
            raise graph.origins.get(culprit, span).error(f"each term needs exactly one of {self._dt} or dW as a factor")
        coefficients, rest = affine_parts(node, atoms)
        if rest is not graph.zero:
            raise span.error(
                f"a term here has neither {self._dt} nor dW as a factor; a drift is multiplied by {self._dt}"
            )
        if len(changed) != 1 or changed[0] not in coefficients:
            raise span.error("each equation gives the differential of one state")
        name, scale = atoms[changed[0]][1:], coefficients.pop(changed[0])
        if name in self.rows:
            raise span.error(f"{name} already has an equation")
        # dS/S = ... is a multiple of S, not a division by 1/S.
        inverse = scale.args[1] / scale.args[0] if scale.op == "div" else 1 / scale
        terms = {atoms[atom]: -coefficient * inverse for atom, coefficient in coefficients.items()}
        if not all(math.isfinite(term.value or 0) for term in terms.values()):
            raise span.error("a coefficient here is infinite or undefined")
        drift = terms.pop(self._dt, graph.zero)
        for term in (term for term in (drift, *terms.values()) if term.args):
            graph.origins.setdefault(term, span)
        self.rows[name] = (drift, {self._number(noise): term for noise, term in terms.items()})

    def _number(self, noise: str) -> int:
        return self.noises.setdefault(noise, len(self.noises))

    def _read_correlation(self, node: Node, noises: list[Node], atoms: dict[Node, str], span: Span) -> None:
        graph = node.graph
        (rest,) = substitute([node], dict.fromkeys(noises, graph.zero))
        steps = [atom for atom in atoms if atom not in noises]
        left = node.args[0] if node.op == "sub" else node
        is_product = left.op in ("mul", "pow") and set(left.args) - {graph.constant(2)} == set(noises)
        if not is_product or first_nonlinearity(rest, steps) or affine_parts(rest, steps)[1] is not graph.zero:
            raise span.error(f"a correlation reads dW1*dW2 = rho*{self._dt}")
        value = -graph.fold("add", affine_parts(rest, steps)[0].values())
        if find([value], "unknown"):
            raise span.error("a correlation cannot depend on a state; mix the noises in the equations instead")
        low, high = sorted(self._number(atoms[noise]) for noise in (noises[0], noises[-1]))
        earlier = graph.one if low == high else self.correlations.setdefault((high, low), (value, span))[0]
        if earlier is not value:
            raise span.error("this correlation contradicts another, or gives a noise a variance other than 1")


def _cholesky(
    given: dict[tuple[int, int], tuple[Node, Span]], size: int, vocabulary: Vocabulary
) -> list[dict[int, Node]]:
    """Each noise in terms of independent ones. It stays symbolic, for sensitivities and random correlations."""
    graph = vocabulary.graph
    rows: list[dict[int, Node]] = []
    partners: dict[int, list[int]] = {}
    for high, low in given:
        partners.setdefault(high, []).append(low)
    for i in range(size):
        row: dict[int, Node] = {}
        span = given[i, partners[i][-1]][1] if i in partners else None
        for j in range(min(partners.get(i, [i])), i):
            shared = graph.fold("add", (row[k] * entry for k, entry in rows[j].items() if k in row))
            left = (given[i, j][0] if (i, j) in given else graph.zero) - shared
            vocabulary.terms += len(row)
            if vocabulary.terms > 4 * _limits.EXPANDED_TERMS:
                raise ProblemError("too many noises are correlated; write them with common factors", field="equations")
            if j in rows[j] and left is not graph.zero:
                row[j] = left / rows[j][j]
            elif span and abs(at_rest([left], vocabulary)[0].value or 0) > math.sqrt(_SINGULAR):
                raise _impossible(span)
        variance = 1 - graph.fold("add", (entry * entry for entry in row.values()))
        resting = at_rest([variance], vocabulary)[0].value
        if span and resting is not None and resting < -_SINGULAR:
            raise _impossible(span)
        if resting is None or resting > _SINGULAR:
            row[i] = variance.apply("sqrt")
        elif span and variance.value is None:
            raise span.error("a correlation cannot be differentiated at the edge of its range")
        rows.append(row)
    return rows


def _impossible(span: Span) -> ProblemError:
    return span.error(
        "no noises can have this correlation and the others too: their matrix is not positive semi-definite"
    )


def _conditions(
    conditions: Sequence[Statement], expander: Expander, names: list[str], vocabulary: Vocabulary
) -> tuple[float, list[Node], list[Pin]]:
    given: dict[tuple[float, str], tuple[Node, Span]] = {}
    for time, name, value, span in _values(conditions, expander, names):
        if given.setdefault((time, name), (value, span))[1] is not span or given[time, name][0] is not value:
            raise span.error(f"{name}({time:g}) is given twice")
    start = min((time for time, _ in given), default=0.0)
    if missing := [f"{name}({start:g})" for name in names if (start, name) not in given]:
        raise ProblemError(
            f"each state needs a condition at the start; give one for {listed(missing)}", field="conditions"
        )
    pins = []
    for (time, name), (value, span) in given.items():
        if time > start and value.value is None:
            raise span.error("a path can only be pinned to a constant")
        if time > start:
            pins.append(Pin(time, names.index(name), value.value or 0.0, span))
    return start, [given[start, name][0] for name in names], sorted(pins, key=lambda pin: pin.time)


def _values(
    conditions: Sequence[Statement], expander: Expander, names: list[str]
) -> Iterator[tuple[float, str, Node, Span]]:
    known = dict.fromkeys(names, expander.graph.zero)
    for condition in conditions:
        for node in expander.equalities(condition):
            atoms = find([node], "unknown")
            if (
                len(atoms) != 1
                or first_nonlinearity(node, atoms)
                or find([node], "integral", "extreme", "expectation", "sensitivity")
            ):
                raise condition.span.error("a condition gives the value of one state, as in X(0) = 1")
            value_of(atoms[0], known, condition.span)
            coefficients, rest = affine_parts(node, atoms)
            time, value = atoms[0].args[0].value, -rest / coefficients.get(atoms[0], node.graph.zero)
            if time is None or not math.isfinite(time) or not math.isfinite(value.value or 0):
                raise condition.span.error("a condition needs a finite, constant time and a finite value")
            yield time, atoms[0].label[0], value, condition.span


def in_logarithms(model: Model) -> Model:
    """A state that is a factor of its own drift and noise becomes X(start) exp(L), with L in its place.

    Geometric Brownian motion turns into plain Brownian motion, and a price keeps its sign at any step.
    """
    graph, states = model.time.graph, set(model.state)
    drift, diffusion, initial, pins = list(model.drift), list(model.diffusion), list(model.initial), list(model.pins)
    exponentials = {}
    for at, x in enumerate(model.state):
        entries = [drift[at], *diffusion[at].values()]
        if any(first_nonlinearity(entry, {x}) or affine_parts(entry, {x})[1] is not graph.zero for entry in entries):
            continue
        rate, *volatilities = (affine_parts(entry, {x})[0].get(x, graph.zero) for entry in entries)
        if not volatilities and not dependents([rate], states.__contains__):
            continue
        for number, pin in enumerate(pins):
            if pin.state == at:
                ratio = (pin.value / initial[at]).value
                if ratio is None or not 0 < ratio < math.inf:
                    raise pin.span.error("this path keeps its sign, and can only be pinned from a constant start")
                pins[number] = pin._replace(value=math.log(ratio))
        exponentials[x] = initial[at] * x.apply("exp")
        drift[at] = rate - 0.5 * graph.fold("add", (volatility * volatility for volatility in volatilities))
        diffusion[at], initial[at] = dict(zip(diffusion[at], volatilities, strict=True)), graph.zero
    values = {name: exponentials.get(x, x) for name, x in model.values.items()}
    model = replace(model, drift=drift, diffusion=diffusion, initial=initial, pins=pins, values=values)
    return model.with_coefficients(substitute(model.coefficients, exponentials))
