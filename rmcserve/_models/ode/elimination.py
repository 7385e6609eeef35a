"""Sparse Gaussian elimination on expressions: for the highest derivatives, and for the initial values.

Constants are combined as exact fractions. Otherwise an ill-conditioned system would lose digits here, where no
later estimate of the rounding error could see it.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import Graph, Node, topological
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span

Derivative: TypeAlias = tuple[str, int]
"""A derivative is a component and an order: ("y[2]", 1) is y[2]'."""

LinearEquation: TypeAlias = dict[Derivative | None, Node]
"""It says that sum(coefficient * key) = 0, where the key None stands for 1."""

_Entry: TypeAlias = Node | Fraction
_Terms: TypeAlias = dict[Derivative | None, _Entry]
_KEPT_BITS = 512


def too_dense() -> ProblemError:
    """Return the error for a system with too many coefficients."""
    return ProblemError(f"the coefficients pass the limit of {limits.COEFFICIENT_TERMS:,} terms", field="equations")


def solved(
    equations: Sequence[tuple[LinearEquation, Span]], wanted: Sequence[Derivative], probe: dict[Node, float], noun: str
) -> list[LinearEquation]:
    """Express each wanted key in terms of the other keys. Pivots are compared by their size at `probe`."""
    graph = equations[0][0][None].graph
    known: dict[Derivative | None, _Terms] = {}
    unsolved: set[Derivative | None] = set(wanted)
    work = 0

    def eliminate(terms: _Terms) -> None:
        nonlocal work
        while keys := [key for key in terms if key in known]:
            for key in keys:
                factor = terms.pop(key)
                work += len(known[key])
                for other, entry in known[key].items():
                    terms[other] = _plus_product(terms.get(other, Fraction()), factor, entry, graph)
            if work > 4 * limits.COEFFICIENT_TERMS:
                raise too_dense()

    for equation, span in equations:
        terms: _Terms = {key: node if node.value is None else Fraction(node.value) for key, node in equation.items()}
        eliminate(terms)
        candidates = [key for key in terms if key in unsolved and terms[key] != 0]
        if not candidates:
            raise span.error(f"this {noun} repeats or contradicts the other {noun}s")
        # A constant pivot cannot vanish later on.
        sizes = _sizes([_node(terms[key], graph) for key in candidates], probe)
        merits = [(isinstance(terms[key], Fraction), size) for key, size in zip(candidates, sizes, strict=True)]
        pivot = candidates[merits.index(max(merits))]
        divisor = terms.pop(pivot)
        known[pivot] = {key: _negated_ratio(entry, divisor, graph) for key, entry in terms.items() if entry != 0}
        for entry in known[pivot].values():
            if isinstance(entry, Node):
                graph.origins.setdefault(entry, span)
        unsolved.remove(pivot)
    for terms in reversed(known.values()):
        eliminate(terms)
    return [{key: _node(entry, graph) for key, entry in known[goal].items() if entry != 0} for goal in wanted]


def _sizes(nodes: Sequence[Node], probe: dict[Node, float]) -> list[float]:
    """Evaluate the nodes' sizes, with an arbitrary value for each state and random parameter."""
    free = {node: 0.618 for node in topological(nodes) if node.op in ("symbol", "random")}
    return [abs(value[0]) for value in evaluate(nodes, {**free, **probe}, 1)]


def _node(entry: _Entry, graph: Graph) -> Node:
    if isinstance(entry, Node):
        return entry
    try:
        return graph.constant(float(entry))
    except OverflowError:
        message = "solving for the unknowns overflows double precision; rescale them"
        raise ProblemError(message, field="equations") from None


def _negated_ratio(top: _Entry, bottom: _Entry, graph: Graph) -> _Entry:
    if isinstance(top, Fraction) and isinstance(bottom, Fraction):
        return -top / bottom
    return -_node(top, graph) / _node(bottom, graph)


def _plus_product(start: _Entry, x: _Entry, y: _Entry, graph: Graph) -> _Entry:
    if not (isinstance(start, Fraction) and isinstance(x, Fraction) and isinstance(y, Fraction)):
        node = _node(start, graph) + _node(x, graph) * _node(y, graph)
        return Fraction() if node is graph.zero else node
    total = start + x * y
    # What cancels to within the rounding of the inputs cancels exactly, so that a singular system is seen as one.
    if abs(total) * 10**15 < abs(start):
        return Fraction()
    excess = min(total.numerator.bit_length(), total.denominator.bit_length()) - _KEPT_BITS
    return Fraction(total.numerator >> excess, total.denominator >> excess) if excess > 0 else total
