"""Parts each payoff into terms Q delta(X - x) and an ordinary rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.nodes import Node, find
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import Payoff, at_nominal
from rmcserve._problem.errors import ProblemError, Span

Place = tuple[tuple[Node, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Delta:
    output: int
    factor: Node
    """Q"""
    quantities: tuple[Node, ...]
    point: tuple[float, ...]
    is_condition: bool
    span: Span

    @property
    def place(self) -> Place:
        """The deltas of one place share their pilots."""
        return self.quantities, self.point


@dataclass(frozen=True)
class Terms:
    deltas: list[Delta]
    rests: list[Payoff]
    """For each output, and for any that the kind has added."""

    @property
    def nodes(self) -> list[Node]:
        """Of the deltas."""
        return list(dict.fromkeys(node for delta in self.deltas for node in (delta.factor, *delta.quantities)))

    def with_nodes(self, new: Sequence[Node]) -> "Terms":
        mapped = dict(zip(self.nodes, new, strict=True))
        deltas = [
            replace(own, factor=mapped[own.factor], quantities=tuple(map(mapped.__getitem__, own.quantities)))
            for own in self.deltas
        ]
        return Terms(deltas, self.rests)


class Split:
    """Lends the parts to a kind as payoffs, so that it can put its own symbols in them."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self.has_deltas = terms, bool(terms.deltas)
        # A product tells the kind what is read jointly.
        joint = dict.fromkeys(own.factor.graph.fold("mul", [own.factor, *own.quantities]) for own in terms.deltas)
        self.carried: list[Payoff] = [{(): node} for node in (*terms.nodes, *joint)]
        self.carried[:0] = terms.rests

    def restored(self, payoffs: Sequence[Payoff]) -> Terms:
        count, nodes = len(self._terms.rests), len(self._terms.nodes)
        terms = Terms(self._terms.deltas, [*payoffs[:count], *payoffs[len(self.carried) :]])
        return terms.with_nodes([payoff[()] for payoff in payoffs[count : count + nodes]])


def split(payoffs: Sequence[Payoff], vocabulary: Vocabulary, method: str) -> Split:
    deltas, rests, origins = [], [], vocabulary.graph.origins
    for output, payoff in enumerate(payoffs):
        rests.append(dict(payoff))
        for bumps, root in payoff.items():
            if not (found := find([root], "delta")):
                continue
            if bumps or first_nonlinearity(root, found) or _is_integrated(root):
                raise origins[found[0]].error("this cannot be differentiated, integrated, or put inside another mean")
            factors, rests[-1][()] = affine_parts(root, found)
            for node, factor in factors.items():
                factor, *args = at_nominal([factor, *node.args], vocabulary)
                quantities, point = args[: len(args) // 2], [own.value or 0.0 for own in args[len(args) // 2 :]]
                if not all(abs(own) < 1e300 for own in point):
                    raise origins[node].error("this point is not finite")
                deltas.append(Delta(output, factor, tuple(quantities), tuple(point), node.label, origins[node]))
    if method in (("trapezoid",) if deltas else ("direct", "shifted_kernel")):
        cause = "cannot estimate" if deltas else "is only for"
        raise ProblemError(f"{method} {cause} densities and conditions on a value", field="method")
    return Split(Terms(deltas, rests))


def _is_integrated(root: Node) -> bool:
    return any(find([own], "delta") for own in find([root], "integral", "centre"))
