"""The canonical form of an equation, and of each value that the estimates read: a source, plus a sum of terms.

f(x) = source(x) + sum of the integrals, over each term's axes and random parameters, of coefficient * f(point)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, Indices, evaluate
from rmcserve._graph.nodes import Node, find, substitute, topological
from rmcserve._models.integral_equation.notation import first_kind
from rmcserve._problem.errors import Span

_MOST_TERMS = 64


@dataclass(frozen=True)
class Axis:
    symbol: Node
    low: Node
    high: Node


@dataclass(frozen=True)
class Term:
    axes: tuple[Axis, ...]
    """The outermost first."""
    coefficient: Node
    point: tuple[Node, ...]
    """Empty in a part of the source that has to be sampled."""
    span: Span


@dataclass(frozen=True)
class Operator:
    variables: list[Node]
    source: Node
    terms: list[Term]

    def source_at(self, point: Sequence[Node]) -> Node:
        return substitute([self.source], dict(zip(self.variables, point, strict=True)))[0]


@dataclass(frozen=True)
class Head:
    """Values of one operator that the estimates read. Term k adds weight[k] times that of launch[k] to output[k]."""

    atom: Node | None
    """The integral or the mean in an estimate; None for the solution at points."""
    operator: Operator
    parameters: Array
    """By launch, the values of the operator's variables."""
    launch: Indices
    output: Indices
    weight: Array

    def terms_by_launch(self) -> list[list[tuple[int, float]]]:
        terms: list[list[tuple[int, float]]] = [[] for _ in self.parameters]
        for launch, output, weight in zip(
            self.launch.tolist(), self.output.tolist(), self.weight.tolist(), strict=True
        ):
            terms[launch].append((output, weight))
        return terms

    def bindings(self) -> dict[Node, Array]:
        return dict(zip(self.operator.variables, self.parameters.T, strict=True))


def is_atom(node: Node) -> bool:
    return node.op in ("unknown", "integral", "expectation")


def check_averaged(root: Node, span: Span) -> None:
    for node in topological([root], lambda node: node.op == "expectation"):
        if node.op == "random":
            raise span.error(f"{node.label[1][0]} is random, so it must be inside E[...]")


def guarded(weight: Node, value: Node) -> Node:
    """weight * value, where the value need not be defined if the weight is 0."""
    return weight.apply("select", weight * value, 0)


def undone(node: Node, at: int, value: Node) -> Node | None:
    """What the argument in that place is if the node has this value, where the node is affine in it."""
    other = node.args[-1 - at]
    match node.op, at:
        case "add", _:
            return value - other
        case "sub", _:
            return other - value if at else value + other
        case "mul", _:
            return value / other
        case "div", 0:
            return value * other
        case "neg", _:
            return -value
    return None


def read_equation(node: Node, variables: list[Node], name: str, span: Span) -> Operator:
    """`node` is the left side less the right."""
    rest, terms = _flattened(node, span)
    own = [
        term
        for term in terms
        if not term.axes and term.point == tuple(variables) and not find([term.coefficient], "random")
    ]
    factor = -node.graph.fold("add", [term.coefficient for term in own])
    if factor is node.graph.zero:
        raise first_kind(name, span)
    others = [replace(term, coefficient=term.coefficient / factor) for term in terms if term not in own]
    if not any(term.point for term in others):
        raise span.error(f"{name} stands in no integral or mean; for a plain integral, use the kind expectation")
    if rest.value == 0 and all(term.point for term in others):
        raise span.error(
            f"every term holds {name}, so 0 solves this, and any other solution is an eigenfunction, which is not"
            f" sought; if {name} tends to 1 far away, write the equation for 1 - {name}"
        )
    return Operator(variables, rest / factor, others)


def _flattened(root: Node, span: Span) -> tuple[Node, list[Term]]:
    graph, terms = root.graph, []
    check_averaged(root, span)
    source, pending = graph.zero, [(root, graph.one, tuple[Axis, ...](), span)]
    while pending:
        written, factor, axes, place = pending.pop()
        atoms = _outer_atoms(node := _nested(written))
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
            terms.append(Term(axes, _product(factor, rest), (), place))
        for atom, coefficient in coefficients.items():
            where, scaled = graph.origins.get(atom, place), _product(factor, coefficient)
            if any(
                map(
                    is_atom, topological(atom.args[2:] if atom.op == "integral" else atom.args * (atom.op == "unknown"))
                )
            ):
                raise where.error("a point or a limit cannot depend on the unknown, an integral or a mean")
            if atom.op == "unknown":
                terms.append(Term(axes, scaled, atom.args, place))
            elif atom.op == "expectation" and not set(find([scaled], "random")).isdisjoint(find(atom.args, "random")):
                raise where.error("this mean and what multiplies it share a random parameter; give each its own")
            else:
                pending.append(
                    (atom.args[0], scaled, (*axes, Axis(*atom.args[1:])) if atom.op == "integral" else axes, where)
                )
        if len(terms) + len(pending) > _MOST_TERMS:
            raise span.error(f"this has more than the limit of {_MOST_TERMS} integrals and means")
    return source, terms


def _outer_atoms(node: Node) -> list[Node]:
    return [part for part in topological([node], is_atom) if is_atom(part)]


def _nested(node: Node) -> Node:
    """Moves the unknown into a known integral or mean that multiplies it, as in the kernel E1(|x - y|)."""
    graph, atoms = node.graph, _outer_atoms(node)
    unknowns = [atom for atom in atoms if find([atom], "unknown")]
    if not first_nonlinearity(node, atoms) or first_nonlinearity(node, unknowns):
        return node
    coefficients, total = affine_parts(node, unknowns)
    for unknown, coefficient in coefficients.items():
        knowns = _outer_atoms(coefficient)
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


def read_heads(
    estimand_map: EstimandMap, equation: Operator, unwrapped: Callable[[Node], Node | None] = lambda atom: atom
) -> list[Head]:
    """`unwrapped` gives the atom behind each of the readout's, or None to pass it over."""
    found: dict[Node | None, tuple[Operator, list[Array]]] = {}
    for atom, key, parameters, outputs, weights, span in _readings(estimand_map, unwrapped):
        if key not in found:
            found[key] = (equation if key is None else Operator(_grid_symbols(atom), *_flattened(atom, span)), [])
        found[key][1].append(np.column_stack([outputs, weights, parameters]))
    heads = []
    for key, (operator, blocks) in found.items():
        table = np.concatenate(blocks)
        parameters, launch = np.unique(table[:, 2:], axis=0, return_inverse=True)
        heads.append(Head(key, operator, parameters, launch.ravel(), table[:, 0].astype(np.int64), table[:, 1]))
    return heads


def _grid_symbols(atom: Node) -> list[Node]:
    bound = {integral.args[1] for integral in find([atom], "integral")}
    return [node for node in topological([atom]) if node.op == "symbol" and node not in bound]


def coordinates_of(atom: Node) -> Sequence[Node]:
    """What the variables of the atom's operator stand for."""
    return atom.args if atom.op == "unknown" else _grid_symbols(atom)


def _readings(
    estimand_map: EstimandMap, unwrapped: Callable[[Node], Node | None]
) -> Iterator[tuple[Node, Node | None, Array, Indices, Array, Span]]:
    for part in estimand_map.parts:
        for wrapped, weights in part.weights.items():
            atom, count = unwrapped(wrapped), len(weights)
            if atom is None:
                continue
            span, coordinates = atom.graph.origins.get(atom, part.request.span), coordinates_of(atom)
            if find(coordinates, "unknown", "integral", "expectation", "random"):
                raise span.error("this point must be a number; put a random one inside E[...]")
            parameters = np.reshape(evaluate(coordinates, part.piece.bindings, count), (len(coordinates), count)).T
            if not np.isfinite(parameters).all():
                raise span.error("the solution can only be taken at finite points")
            yield atom, None if atom.op == "unknown" else atom, parameters, part.outputs, weights, span
