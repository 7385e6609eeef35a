"""The canonical form of an equation, and of each value that the estimates read: a source, plus a sum of terms.

f(x) = source(x) + sum of the integrals, over each term's axes and random parameters, of coefficient * f(point)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, Indices, evaluate
from rmcserve._graph.nodes import Node, find, substitute, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models.integral_equation.notation import first_kind
from rmcserve._models.sources import Sources
from rmcserve._problem.errors import Span

_MOST_TERMS = 64


@dataclass(frozen=True)
class IntegrationAxis:
    """A variable of integration, with its limits."""

    symbol: Node
    low: Node
    high: Node


@dataclass(frozen=True)
class IntegralTerm:
    """The integral of coefficient * f(point) over the axes, of which the outermost is first, and random parameters.

    A term with no point is a part of the source that has to be sampled.
    """

    axes: tuple[IntegrationAxis, ...]
    coefficient: Node
    point: tuple[Node, ...]
    span: Span
    uniforms: tuple[Node, ...] = ()

    @property
    def limits(self) -> list[Node]:
        """The lower and the upper limit of each axis in turn."""
        return [limit for axis in self.axes for limit in (axis.low, axis.high)]

    def in_uniforms(self, vocabulary: Vocabulary) -> "IntegralTerm":
        """Return the term with its random parameters written as functions of its `uniforms`."""
        sources, count = Sources(vocabulary, self.span), len(self.point)
        coefficient, *rest = sources.replaced([self.coefficient, *self.point, *self.limits])
        axes = map(IntegrationAxis, [axis.symbol for axis in self.axes], rest[count::2], rest[count + 1 :: 2])
        return IntegralTerm(tuple(axes), coefficient, tuple(rest[:count]), self.span, tuple(sources.uniforms))


@dataclass(frozen=True)
class IntegralOperator:
    """The map from f to a source plus a sum of terms, as a function of the variables."""

    variables: list[Node]
    source: Node
    terms: list[IntegralTerm]

    def source_at(self, point: Sequence[Node]) -> Node:
        """Return the source with the point in place of the variables."""
        return substitute([self.source], dict(zip(self.variables, point, strict=True)))[0]


@dataclass(frozen=True)
class SolutionQuery:
    """The values of one operator that the estimates read. Entry k adds weight[k] times the value at
    points[row[k]] to output[k]."""

    atom: Node | None
    """The integral or the mean in an estimate; None for the solution itself."""
    operator: IntegralOperator
    points: Array
    row: Indices
    output: Indices
    weight: Array

    def entries(self) -> list[tuple[int, float, list[float]]]:
        """Return each entry's output, weight and point."""
        return list(zip(self.output.tolist(), self.weight.tolist(), self.points[self.row].tolist(), strict=True))

    def entries_by_point(self) -> list[list[tuple[int, float]]]:
        """Return, for each point, the outputs and weights of the entries that read it."""
        groups: list[list[tuple[int, float]]] = [[] for _ in self.points]
        for row, output, weight in zip(self.row.tolist(), self.output.tolist(), self.weight.tolist(), strict=True):
            groups[row].append((output, weight))
        return groups

    def bindings(self) -> dict[Node, Array]:
        """Return the values of the operator's variables at the points."""
        return dict(zip(self.operator.variables, self.points.T, strict=True))


def is_atom(node: Node) -> bool:
    """Tell whether the node is a value of the unknown, an integral or a mean."""
    return node.op in ("unknown", "integral", "expectation")


def check_averaged(root: Node, span: Span) -> None:
    """Refuse a random parameter that stands outside every mean."""
    for node in topological([root], lambda node: node.op == "expectation"):
        if node.op == "random":
            raise span.error(f"{node.label[1][0]} is random, so it must be inside E[...]")


def guarded(weight: Node, value: Node) -> Node:
    """Return weight * value, where the value need not be defined if the weight is 0."""
    return weight.apply("select", weight * value, 0)


def read_equation(node: Node, variables: list[Node], name: str, span: Span) -> IntegralOperator:
    """Solve node = 0 for the unknown at the variables. The node is the left side less the right."""
    rest, terms = _flattened(node, span)
    at_variables = (term for term in terms if (term.axes, term.point) == ((), tuple(variables)))
    plain = [term for term in at_variables if not find([term.coefficient], "random")]
    factor = -node.graph.fold("add", [term.coefficient for term in plain])
    if factor is node.graph.zero:
        raise first_kind(name, span)
    others = [replace(term, coefficient=term.coefficient / factor) for term in terms if term not in plain]
    if others and rest.value == 0 and all(term.point for term in others):
        raise span.error(
            f"every term holds {name}, so 0 solves this, and any other solution is an eigenfunction, which is not"
            f" sought; if {name} tends to 1 far away, write the equation for 1 - {name}"
        )
    return IntegralOperator(variables, rest / factor, others)


def _flattened(root: Node, span: Span) -> tuple[Node, list[IntegralTerm]]:
    graph, terms = root.graph, []
    check_averaged(root, span)
    source, pending = graph.zero, [(root, graph.one, tuple[IntegrationAxis, ...](), span)]
    while pending:
        written, factor, axes, place = pending.pop()
        atoms = outer_atoms(node := _nested(written))
        if culprit := first_nonlinearity(node, atoms) or next(iter(find([node], "centre")), None):
            is_unknown = find([culprit], "unknown")
            raise graph.origins.get(culprit, place).error(
                "this is nonlinear in the unknown; only linear equations are solved"
                if is_unknown
                and all(find([arg], "unknown") or not find([arg], "integral", "expectation") for arg in culprit.args)
                else "an integral or a mean can only be added and scaled here; give its value as a parameter"
            )
        coefficients, rest = affine_parts(node, atoms)
        if written is root:
            source = rest
        elif rest is not graph.zero:
            terms.append(IntegralTerm(axes, _product(factor, rest), (), place))
        for atom, coefficient in coefficients.items():
            where, scaled = graph.origins.get(atom, place), _product(factor, coefficient)
            if outer_atoms(*{"integral": atom.args[2:], "unknown": atom.args}.get(atom.op, ())):
                raise where.error("a point or a limit cannot depend on the unknown, an integral or a mean")
            if atom.op == "unknown":
                terms.append(IntegralTerm(axes, scaled, atom.args, place))
            elif atom.op == "expectation" and not set(find([scaled], "random")).isdisjoint(find(atom.args, "random")):
                raise where.error("this mean and what multiplies it share a random parameter; give each its own")
            else:
                inner_axes = (*axes, IntegrationAxis(*atom.args[1:])) if atom.op == "integral" else axes
                pending.append((atom.args[0], scaled, inner_axes, where))
        if len(terms) + len(pending) > _MOST_TERMS:
            raise span.error(f"this has more than the limit of {_MOST_TERMS} integrals and means")
    return source, terms


def outer_atoms(*roots: Node) -> list[Node]:
    """Return the atoms under the roots that lie in no other atom."""
    return [part for part in topological(roots, is_atom) if is_atom(part)]


def _nested(node: Node) -> Node:
    """Move the unknown into a known integral or mean that multiplies it, as in the kernel E1(|x - y|)."""
    graph, atoms = node.graph, outer_atoms(node)
    unknowns = [atom for atom in atoms if find([atom], "unknown")]
    if not first_nonlinearity(node, atoms) or first_nonlinearity(node, unknowns):
        return node
    coefficients, total = affine_parts(node, unknowns)
    for unknown, coefficient in coefficients.items():
        knowns = outer_atoms(coefficient)
        if first_nonlinearity(coefficient, knowns) or _drawn([unknown]) & _drawn(knowns):
            return node
        factors, rest = affine_parts(coefficient, knowns)
        total += rest * unknown
        for known, factor in factors.items():
            moved = graph.rebuilt(known, [known.args[0] * unknown, *known.args[1:]])
            graph.origins.update({moved: graph.origins[known]} if known in graph.origins else {})
            total += factor * moved
    return total


def _drawn(roots: Sequence[Node]) -> set[Node]:
    return {*find(roots, "random"), *(integral.args[1] for integral in find(roots, "integral"))}


def _product(outer: Node, inner: Node) -> Node:
    """An `if` around an integral must go on guarding what is inside it."""
    return guarded(outer, inner) if find([outer], "select") else outer * inner


def read_queries(estimand_map: EstimandMap, equation: IntegralOperator, label: str = "") -> list[SolutionQuery]:
    """Group the estimates' atoms by operator. With a `label`, take only the atoms inside wrappers that bear it."""
    groups: dict[Node | None, tuple[IntegralOperator, list[Array]]] = {}
    for part in estimand_map.parts:
        for wrapped, weights in part.weights.items():
            if label and wrapped.label != label:
                continue
            atom = wrapped.args[0] if label else wrapped
            span, coordinates = atom.graph.origins.get(atom, part.request.span), coordinates_of(atom)
            if find(coordinates, "unknown", "integral", "expectation", "random"):
                raise span.error("this point must be a number; put a random one inside E[...]")
            places = evaluate(coordinates, part.piece.bindings, len(weights))
            entries = np.column_stack([part.outputs, weights, *places])
            if not np.isfinite(entries).all():
                raise span.error("the solution can only be taken at finite points")
            if (key := None if atom.op == "unknown" else atom) not in groups:
                groups[key] = (IntegralOperator(coordinates, *_flattened(atom, span)) if key else equation, [])
            groups[key][1].append(entries)
    queries = []
    for key, (operator, blocks) in groups.items():
        table = np.concatenate(blocks)
        points, row = np.unique(table[:, 2:], axis=0, return_inverse=True)
        queries.append(SolutionQuery(key, operator, points, row.ravel(), table[:, 0].astype(np.int64), table[:, 1]))
    return queries


def coordinates_of(atom: Node) -> list[Node]:
    """Return what the variables of the atom's operator stand for: the unknown's point, or else names of the grid."""
    if atom.op == "unknown":
        return list(atom.args)
    bound = {integral.args[1] for integral in find([atom], "integral")}
    return [node for node in topological([atom]) if node.op == "symbol" and node not in bound]
