"""Reads equations in differentials, and their conditions, as a model."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from rmcserve._analysis.continuity import with_kinks
from rmcserve._analysis.features import analyse
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.guards import with_guarded_parts
from rmcserve._graph.nodes import Node, find, substitute, topological
from rmcserve._graph.parameters import is_finite_constant
from rmcserve._language.declarations import free_names
from rmcserve._language.expander import Expander, Vocabulary, split_subscript
from rmcserve._language.syntax import Statement, Syntax
from rmcserve._models.sde.correlations import cholesky
from rmcserve._models.sde.model import BridgeCondition, SdeModel, in_states, value_of
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, listed

_FUNCTIONALS = ("integral", "extreme", "expectation", "sensitivity")


class SdeNames(NamedTuple):
    """The names to which a system of SDEs gives a meaning."""

    unknowns: list[str]
    """These are `dt`, the noises, the motions, and both `dX` and `X` for each other `dX` on a left side."""
    noises: list[str]
    motions: list[str]
    """These are the Brownian motions `W` whose values are read, besides their increments `dW`."""


def find_names(equations: Sequence[Statement], readers: Sequence[Syntax], vocabulary: Vocabulary) -> SdeNames:
    """Tell states from noises by how the equations spell them. The `readers` are the estimates and conditions."""
    variable, declared = vocabulary.variables[0], vocabulary.declarations

    def undeclared(*texts: Syntax) -> list[str]:
        names = (name.text for text in texts for name in free_names(text) if name.text not in declared)
        return [split_subscript(name, [variable])[0] for name in names]

    changed: list[str] = []
    for equation in equations:
        left = undeclared(equation.left)
        differentials = [name for name in left if re.fullmatch("d.+", name) and name not in ("dot", "diff")]
        if not differentials:
            raise equation.left.span.error("the left side needs a differential, as in dX = a*dt + b*dW")
        # Alone on the left, dW is the change of a state W, such as a wealth.
        is_alone = len(differentials) == 1
        is_correlation = all(map(_may_be_noise, differentials)) and (not is_alone or equation.left.signs == ("^",))
        others = [name for name in differentials if name != f"d{variable}" and (is_alone or not name.startswith("dW"))]
        changed += [] if is_correlation else others
    definitions = [declaration.body for declaration in declared.values() if not declaration.is_parameter]
    typed = undeclared(*(side for equation in equations for side in (equation.left, equation.right)), *definitions)
    noises = [name for name in dict.fromkeys(typed) if _may_be_noise(name) and name not in changed]
    read = {*typed, *undeclared(*readers)}
    # The subscript of W_T is a time.
    read |= {name.rpartition("_")[0] for name in read if f"d{name}" not in noises}
    motions = [name[1:] for name in noises if name[1:] in read and name[1:] not in declared]
    names = dict.fromkeys([f"d{variable}", *noises, *(part for name in changed for part in (name, name[1:])), *motions])
    for name in names.keys() & declared.keys():
        raise declared[name].span.error(f"'{name}' is part of the equations, so it cannot be declared too")
    return SdeNames(list(names), noises, motions)


def _may_be_finite(node: Node) -> bool:
    return not node.is_constant or is_finite_constant(node)


def _may_be_noise(name: str) -> bool:
    return bool(re.fullmatch(r"dW.*|d[BZ](_?[0-9]+)?", name))


def read_model(
    equations: Sequence[Statement], conditions: Sequence[Statement], names: SdeNames, vocabulary: Vocabulary
) -> SdeModel:
    """Read the equations as an SDE with independent noises."""
    graph, unknowns = vocabulary.graph, vocabulary.unknowns
    time = graph.symbol(vocabulary.variables[0])
    expander = Expander(vocabulary, {time.label: time}, point=time)
    expander.measure_unknowns(equations)
    unknowns |= {name[1:]: length for name, length in unknowns.items() if name.startswith("d") and name[1:] in unknowns}
    unknowns |= dict.fromkeys([*names.noises, *names.motions], 0)
    reader = _DifferentialReader(time, {name for name in unknowns if f"d{name}" in unknowns}, names.noises)
    for equation in equations:
        for node in expander.equalities(equation):
            reader.read(node, equation.span)
    motions = reader.add_motions(names.motions)
    if not 0 < len(reader.rows) <= limits.STATES or len(reader.noises) > limits.STATES:
        raise ProblemError(f"there must be from 1 to {limits.STATES:,} states, and no more noises", field="equations")

    symbols = {name: graph.symbol(name) for name in reader.rows}
    start, initial, pinned = _conditions(conditions, Expander(vocabulary, {}), list(symbols), motions)
    factor = cholesky(reader.correlations, len(reader.noises), vocabulary)
    diffusion = []
    for _, row in reader.rows.values():
        mixed: dict[int, Node] = {}
        for noise, coefficient in row.items():
            for source, weight in factor[noise].items():
                mixed[source] = mixed.get(source, graph.zero) + coefficient * weight
        diffusion.append({source: entry for source, entry in mixed.items() if entry is not graph.zero})
    used = {source: at for at, source in enumerate(sorted({source for row in diffusion for source in row}))}
    diffusion = [{used[source]: entry for source, entry in row.items()} for row in diffusion]
    drift, state, span = [drift for drift, _ in reader.rows.values()], list(symbols.values()), equations[0].span
    model = SdeModel(time, start, list(symbols), state, initial, drift, diffusion, len(used), pinned, span, symbols)
    if len(model.coefficients) > limits.COEFFICIENT_TERMS:
        raise ProblemError(f"the coefficients pass the limit of {limits.COEFFICIENT_TERMS:,} terms", field="equations")
    coefficients = with_guarded_parts(in_states(model.coefficients, symbols, time, span), time)
    return model.with_coefficients(with_kinks(coefficients, state, vocabulary.bumps.values()))


def from_stratonovich(model: SdeModel) -> SdeModel:
    """Return the Ito form of an SDE that was meant in Stratonovich's sense."""
    graph, noises = model.time.graph, [b for row in model.diffusion for b in row.values()]
    for jump in graph.decided(lambda: [switch.node for switch in analyse(noises, model.state).jumps]):
        raise graph.origins.get(jump, model.span).error("a noise coefficient that jumps has no Stratonovich meaning")
    return replace(model, drift=[a + term for a, term in zip(model.drift, model.ito_terms(), strict=True)])


class _DifferentialReader:
    """Collects each state's drift and diffusion row, and the correlations, one equation at a time."""

    def __init__(self, time: Node, states: set[str], noises: Sequence[str]) -> None:
        self._noise_names = set(noises)
        self._time, self._states, self._dt = time, states, f"d{time.label}"
        self.rows: dict[str, tuple[Node, dict[int, Node]]] = {}
        self.noises: dict[str, int] = {}
        self.correlations: dict[tuple[int, int], tuple[Node, Span]] = {}

    def read(self, node: Node, span: Span) -> None:
        """Take in the equation `node` = 0, which gives either a state's differential or a correlation."""
        graph = node.graph
        for part in find([node], *_FUNCTIONALS)[-1:]:
            raise graph.origins.get(part, span).error("an equation cannot hold this; give it a state of its own")
        names = {atom: atom.label[0] for atom in find([node], "unknown")}
        atoms = {atom: name for atom, name in names.items() if name.partition("[")[0] not in self._states}
        noises = [atom for atom, name in atoms.items() if name.partition("[")[0] in self._noise_names]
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
        if not all(map(_may_be_finite, terms.values())):
            raise span.error("a coefficient here is infinite or undefined")
        drift = terms.pop(self._dt, graph.zero)
        row = {self._number(noise): graph.typed(term, span) for noise, term in terms.items()}
        self.rows[name] = (graph.typed(drift, span), row)

    def add_motions(self, names: Sequence[str]) -> list[str]:
        """Add a state for each of these Brownian motions, or for each of its components, and return their names."""
        graph = self._time.graph
        motions = {noise[1:]: at for noise, at in self.noises.items() if noise[1:].partition("[")[0] in names}
        self.rows |= {name: (graph.zero, {at: graph.one}) for name, at in motions.items()}
        return list(motions)

    def _number(self, noise: str) -> int:
        return self.noises.setdefault(noise, len(self.noises))

    def _read_correlation(self, node: Node, noises: list[Node], atoms: dict[Node, str], span: Span) -> None:
        graph = node.graph
        product = noises[0] * noises[-1]
        (plain,) = substitute([node], {noises[0] ** 2: product} if len(noises) == 1 else {})
        terms = [product, *(atom for atom in atoms if atom not in noises)]
        coefficients, rest = ({}, plain) if first_nonlinearity(plain, terms) else affine_parts(plain, terms)
        is_alone = set(noises).isdisjoint(topological(coefficients.values()))
        if product not in coefficients or rest is not graph.zero or not is_alone:
            raise span.error(f"a correlation reads dW1*dW2 = rho*{self._dt}")
        scale = coefficients.pop(product)
        value = -graph.fold("add", coefficients.values()) / scale
        if find([value], "unknown"):
            raise span.error("a correlation cannot depend on a state; mix the noises in the equations instead")
        low, high = sorted(self._number(atoms[noise]) for noise in (noises[0], noises[-1]))
        earlier = graph.one if low == high else self.correlations.setdefault((high, low), (value, span))[0]
        if earlier is not value:
            raise span.error("this correlation contradicts another, or gives a noise a variance other than 1")


def _conditions(
    conditions: Sequence[Statement], expander: Expander, names: list[str], motions: Sequence[str]
) -> tuple[float, list[Node], list[BridgeCondition]]:
    """Return the start time, the initial state, and the conditions at later times, which make the path a bridge."""
    given: dict[tuple[float, str], tuple[Node, Span]] = {}
    for time, name, value, span in _values(conditions, expander, names):
        if given.setdefault((time, name), (value, span))[1] is not span or given[time, name][0] is not value:
            raise span.error(f"{name}({time:g}) is given twice")
    start = min((time for time, _ in given), default=0.0)
    if start == 0:
        given = {(start, name): (expander.graph.zero, conditions[0].span) for name in motions if conditions} | given
    if missing := listed(f"{name}({start:g})" for name in names if (start, name) not in given):
        raise ProblemError(f"each state needs a condition at the start; give one for {missing}", field="conditions")
    pinned = []
    for (time, name), (value, span) in given.items():
        if time > start:
            if value.value is None:
                raise span.error("a path can only be pinned to a constant")
            pinned.append(BridgeCondition(time, names.index(name), value.value or 0.0, span))
    return start, [given[start, name][0] for name in names], sorted(pinned, key=lambda condition: condition.time)


def _values(
    conditions: Sequence[Statement], expander: Expander, names: list[str]
) -> Iterator[tuple[float, str, Node, Span]]:
    known = dict.fromkeys(names, expander.graph.zero)
    for condition in conditions:
        for node in expander.equalities(condition):
            atoms = find([node], "unknown")
            if len(atoms) != 1 or first_nonlinearity(node, atoms) or find([node], *_FUNCTIONALS):
                raise condition.span.error("a condition gives the value of one state, as in X(0) = 1")
            value_of(atoms[0], known, condition.span)
            coefficients, rest = affine_parts(node, atoms)
            time, value = atoms[0].args[0].value, -rest / coefficients.get(atoms[0], node.graph.zero)
            if time is None or not math.isfinite(time) or not _may_be_finite(value):
                raise condition.span.error("a condition needs a finite, constant time and a finite value")
            yield time, atoms[0].label[0], value, condition.span
