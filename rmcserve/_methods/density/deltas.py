"""Splits each payoff into terms Q delta(X - x) and an ordinary remainder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.nodes import Node, find
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import Payoff, at_nominal
from rmcserve._problem.errors import ProblemError, Span

Place = tuple[tuple[Node, ...], tuple[float, ...]]
"""A place pairs the quantities X with the point x at which their density is taken."""


@dataclass(frozen=True)
class DiracTerm:
    """One term Q delta(X - x) of an output: Q is its `factor`, X its `quantities` and x its `point`."""

    output: int
    factor: Node
    quantities: tuple[Node, ...]
    point: tuple[float, ...]
    is_condition: bool
    span: Span

    @property
    def place(self) -> Place:
        """Return the quantities and the point. The terms of one place share their pilots."""
        return self.quantities, self.point


@dataclass(frozen=True)
class DensityTerms:
    """All payoffs of a problem, split into Dirac terms and what remains."""

    deltas: list[DiracTerm]
    remainders: list[Payoff]
    """There is one for each output, and for any that the kind has added."""

    @property
    def nodes(self) -> list[Node]:
        """List the distinct factors and quantities of the Dirac terms."""
        return list(dict.fromkeys(node for delta in self.deltas for node in (delta.factor, *delta.quantities)))

    def with_nodes(self, new: Sequence[Node]) -> "DensityTerms":
        """Return the terms with other expressions, given in the order of `nodes`."""
        mapped = dict(zip(self.nodes, new, strict=True))
        deltas = [
            replace(delta, factor=mapped[delta.factor], quantities=tuple(map(mapped.__getitem__, delta.quantities)))
            for delta in self.deltas
        ]
        return DensityTerms(deltas, self.remainders)

    @cached_property
    def carried(self) -> list[Payoff]:
        """Lend the parts to a kind as ordinary payoffs, so that it can put its records in them."""
        # A product tells the kind what is read jointly.
        joint = dict.fromkeys(term.factor.graph.fold("mul", [term.factor, *term.quantities]) for term in self.deltas)
        return self.remainders + [{(): node} for node in (*self.nodes, *joint)]

    def restored(self, payoffs: Sequence[Payoff]) -> "DensityTerms":
        """Put the terms together again from the `carried` payoffs, as the kind has rewritten them."""
        count = len(self.remainders)
        terms = DensityTerms(self.deltas, [*payoffs[:count], *payoffs[len(self.carried) :]])
        return terms.with_nodes([payoff[()] for payoff in payoffs[count : count + len(self.nodes)]])


def split(payoffs: Sequence[Payoff], vocabulary: Vocabulary, method: str) -> DensityTerms:
    """Take the Dirac deltas out of the payoffs, and refuse a method that does not go with what is there."""
    deltas, remainders, origins = [], [], vocabulary.graph.origins
    for output, payoff in enumerate(payoffs):
        remainders.append(dict(payoff))
        for bumps, root in payoff.items():
            if not (diracs := find([root], "delta")):
                continue
            if bumps or first_nonlinearity(root, diracs) or _is_integrated(root):
                raise origins[diracs[0]].error("this cannot be differentiated, integrated, or put inside another mean")
            factors, remainders[-1][()] = affine_parts(root, diracs)
            for node, factor in factors.items():
                factor, *args = at_nominal([factor, *node.args], vocabulary)
                quantities, point = args[: len(args) // 2], [arg.value or 0.0 for arg in args[len(args) // 2 :]]
                if not all(abs(x) < 1e300 for x in point):
                    raise origins[node].error("this point is not finite")
                deltas.append(DiracTerm(output, factor, tuple(quantities), tuple(point), node.label, origins[node]))
    if method in (("trapezoid",) if deltas else ("direct", "shifted_kernel")):
        cause = "cannot estimate" if deltas else "is only for"
        raise ProblemError(f"{method} {cause} densities and conditions on a value", field="method")
    return DensityTerms(deltas, remainders)


def _is_integrated(root: Node) -> bool:
    return any(find([node], "delta") for node in find([root], "integral", "centre"))
