"""The quantities whose densities are asked for, and the payoffs that estimate those."""

from collections.abc import Sequence
from dataclasses import replace

from rmcserve._graph.derivatives import first_jump
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dot, find, topological
from rmcserve._graph.operations import TWO_SIDED
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.density import estimators
from rmcserve._methods.density.calculus import Calculus
from rmcserve._methods.density.coordinates import Irregular, find_irregular, is_continuous, none_irregular, standardised
from rmcserve._methods.density.dates import Dates
from rmcserve._methods.density.deltas import Delta, Place, Terms
from rmcserve._methods.density.estimators import Weights, Window
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process


class Laws:
    def __init__(self, terms: Terms, process: Process, vocabulary: Vocabulary, span: Span) -> None:
        self.process, self.vocabulary, self.span, self.graph = process, vocabulary, span, vocabulary.graph
        rests = [node for payoff in terms.rests for node in payoff.values()]
        nodes = iter(standardised([*rests, *terms.nodes], vocabulary, span))
        process.rewrite(lambda own: standardised(own, vocabulary, span))
        self.rests = [{bumps: next(nodes) for bumps in payoff} for payoff in terms.rests]
        deltas, dates = terms.with_nodes(list(nodes)).deltas, Dates(process)

        together = {key: dates.together(key) for key in {(own.factor, *own.quantities): None for own in deltas}}
        self._dates = dates
        self.smooth = self.regular = self.calculus(self.graph.one)
        """The first takes kinks for smooth, as a kernel may. The second holds the draws behind them still."""
        self.deltas: list[Delta] = []
        self._weights: dict[tuple[Node, float], Weights] = {}
        for delta in deltas:
            factor, *quantities = together[delta.factor, *delta.quantities]
            self._add(replace(delta, factor=factor, quantities=tuple(quantities)))
        self.luck = self.graph.opaque("random", (self.graph.zero, self.graph.one), ("uniform", ("luck", 0), span, None))
        """A uniform draw that nothing else uses."""
        self.is_steep = False
        """Whether sampling has shown a step or a kink that the text smooths."""
        self.irregular = find_irregular(Terms(self.deltas, []).nodes, process)
        if self.irregular.switch:
            self.regular = self.calculus(self.graph.one, self.irregular)

    def calculus(self, weight: Node, irregular: Irregular | None = None) -> Calculus:
        return Calculus(self.process, self._dates, irregular or none_irregular(self.process), self.span, weight)

    def fade(self, weight: Node) -> None:
        """From here on, each step's noise has this weight."""
        self.smooth, self._weights = self.calculus(weight), {}
        self.regular = self.calculus(weight, self.irregular) if self.irregular.switch else self.smooth

    @property
    def places(self) -> list[Place]:
        return list({own.place: None for own in self.deltas})

    @property
    def quantities(self) -> list[Node]:
        return list({own: None for delta in self.deltas for own in delta.quantities})

    def span_of(self, quantity: Node) -> Span:
        return next(own.span for own in self.deltas if quantity in own.quantities)

    def _add(self, delta: Delta) -> None:
        if find(delta.quantities, "integral"):
            raise delta.span.error("one random point cannot stand for an integral here; write the integral out")
        is_discrete = [not self.smooth.moves(own) for own in delta.quantities]
        if any(is_discrete) and not delta.is_condition:
            raise delta.span.error("this quantity has only atoms and no density; their masses are P[X == x]")
        self.deltas.append(delta)
        if any(is_discrete):
            self.condition_on_atoms(delta, is_discrete)

    def condition_on_atoms(self, delta: Delta, is_atom: Sequence[bool]) -> None:
        """A value that has a chance of its own is an event like any other."""
        factor, kept = delta.factor, [at for at, flag in enumerate(is_atom) if not flag]
        for at in (at for at, flag in enumerate(is_atom) if flag):
            factor = is_at(delta.quantities[at], delta.point[at]).apply("select", factor, 0)
        self.deltas.remove(delta)
        if kept:
            quantities, point = tuple(delta.quantities[at] for at in kept), tuple(delta.point[at] for at in kept)
            self.deltas.append(replace(delta, factor=factor, quantities=quantities, point=point))
        else:
            self.rests[delta.output][()] += factor

    def shear(self, group: tuple[Node, ...], matrix: Array) -> None:
        """The same deltas, of the group's product with a matrix of determinant 1."""
        sheared = tuple(dot(row, group, self.graph.zero) for row in matrix.tolist())
        self.deltas = [
            replace(own, quantities=sheared, point=tuple((matrix @ own.point).tolist()))
            if own.quantities == group
            else own
            for own in self.deltas
        ]

    def counts_steps(self, quantity: Node) -> bool:
        """Whether it reads a state whose steps jump with the path, as the time spent above a level does."""
        steps = [self.process.rules[state].step for state in self.process.needed_by([quantity])[1]]
        return self.process.has_bias and any(first_jump(own, self.process.rules) for own in steps)

    @property
    def branches(self) -> list[Node]:
        """The user's switches and the counts. A rare side of one may be narrow enough to hold much of a density."""
        nodes = topological([*Terms(self.deltas, []).nodes, *self.process.nodes()])
        counts = [own for own in nodes if own.op == "random" and not is_continuous(own)]
        return [*counts, *(own for own in nodes if own.op in TWO_SIDED and own in self.graph.origins)]

    def obstacle(self) -> tuple[Span, str] | None:
        """What keeps the direct formula from applying."""
        for delta in self.deltas:
            if len(delta.quantities) > 1:
                return delta.span, "is for one quantity at a time"
            if not self.regular.moves(delta.quantities[0]):
                assert self.irregular.switch is not None
                span = self.graph.origins.get(self.irregular.switch, delta.span)
                return span, "needs some draw that passes through no kink or jump, and all pass through one like this"
        return None

    @property
    def may_lose_mass(self) -> bool:
        """Whether a discrete or irregular draw could leave one bounded draw alone to move a quantity."""
        roots = [*Terms(self.deltas, []).nodes, *self.process.nodes()]
        draws = [node for node in topological(roots) if node.op == "random"]
        has_cases = bool(self.irregular.switch) or not all(map(is_continuous, draws))
        return has_cases and any(own in self.regular and own.label[0] != "normal" for own in draws)

    def matrix(self, quantities: Sequence[Node]) -> list[list[Node]]:
        """The lower triangle of Gamma."""
        return [[self.smooth.gamma(a, b) for b in quantities[: at + 1]] for at, a in enumerate(quantities)]

    def weights(self, quantity: Node, epsilon: float) -> Weights:
        if (quantity, epsilon) not in self._weights:
            gamma = self.regular.gamma(quantity, quantity)
            third = self.regular.gamma(quantity, gamma)
            self._weights[quantity, epsilon] = Weights.of(gamma, self.regular.generator(quantity), third, epsilon)
        return self._weights[quantity, epsilon]

    def direct(self, delta: Delta, epsilon: float, window: Window, is_check: bool = False) -> Node:
        (quantity,), (point,) = delta.place
        coupling = self.regular.gamma(quantity, delta.factor)
        formula = estimators.residual if is_check else estimators.direct
        return formula(quantity, point, delta.factor, coupling, self.weights(quantity, epsilon), window)

    def kernel(self, delta: Delta, epsilon: Node, share: Node, floors: Sequence[Node]) -> Node:
        """For a `share` of each sample."""
        quantities, factor = delta.quantities, delta.factor * share
        generators, couplings = (
            map(self.smooth.generator, quantities),
            (self.graph.zero if self.is_steep else self.smooth.gamma(own, factor) for own in quantities),
        )
        gamma = self.matrix(quantities)
        return estimators.shifted_kernel(
            quantities, delta.point, gamma, [*generators], factor, [*couplings], epsilon, floors
        )


def is_at(quantity: Node, point: float) -> Node:
    """But for rounding."""
    return abs(quantity - point).apply("less_equal", 1e-13 * abs(point))
