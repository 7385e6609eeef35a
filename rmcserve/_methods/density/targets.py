"""Holds the quantities whose densities are asked for, with their Gamma, A and weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

from rmcserve._graph.derivatives import first_jump
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dot, find, topological
from rmcserve._graph.operations import TWO_SIDED
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.density.calculus import ErrorCalculus
from rmcserve._methods.density.dates import DateAligner
from rmcserve._methods.density.deltas import DensityTerms, DiracTerm, Place
from rmcserve._methods.density.error_structures import IrregularDraws, find_irregular, is_continuous, standardised
from rmcserve._methods.density.estimators import MalliavinWeights
from rmcserve._models.means import Payoff
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process
from rmcserve._processes.program import PathProgram


class DensityTargets:
    """One run's Dirac terms with their error calculus. Pilots reshape them, so each run makes its own."""

    def __init__(self, terms: DensityTerms, process: Process, vocabulary: Vocabulary, span: Span) -> None:
        process = process.copy()
        self.process, self.vocabulary, self.span, self.graph = process, vocabulary, span, vocabulary.graph
        remainders = [node for payoff in terms.remainders for node in payoff.values()]
        nodes = iter(standardised([*remainders, *terms.nodes], vocabulary, span))
        process.rewrite(lambda rules: standardised(rules, vocabulary, span))
        self.remainders = [{bumps: next(nodes) for bumps in payoff} for payoff in terms.remainders]
        deltas, self._dates = terms.with_nodes(list(nodes)).deltas, DateAligner(process)

        groups = dict.fromkeys((delta.factor, *delta.quantities) for delta in deltas)
        together = {group: self._dates.together(group) for group in groups}
        self.smooth = self.calculus(self.graph.one)
        self.deltas: list[DiracTerm] = []
        for delta in deltas:
            factor, *quantities = together[delta.factor, *delta.quantities]
            self._add(replace(delta, factor=factor, quantities=tuple(quantities)))
        label = "uniform", ("spare_uniform", 0), span, None
        self.spare_uniform = self.graph.opaque("random", (self.graph.zero, self.graph.one), label)
        """Nothing else uses this draw."""
        self.irregular = find_irregular(DensityTerms(self.deltas, []).nodes, process)
        self.weigh_noise(self.graph.one)

    def calculus(self, weight: Node, irregular: IrregularDraws | None = None) -> ErrorCalculus:
        """Make an error calculus in which each step's noise has this weight."""
        return ErrorCalculus(self.process, self._dates, irregular or IrregularDraws(), self.span, weight)

    def weigh_noise(self, weight: Node) -> None:
        """Give each step's noise this weight from here on.

        The `smooth` calculus takes kinks for smooth, as a kernel may. The `regular` one holds the draws behind them
        still, and gives the Malliavin `weights` of a quantity and an epsilon.
        """
        self.smooth = self.calculus(weight)
        self.regular = self.calculus(weight, self.irregular) if self.irregular.switch else self.smooth
        self.weights = cache(partial(MalliavinWeights.of, self.regular))

    @property
    def places(self) -> list[Place]:
        """List the distinct places of the terms."""
        return list({delta.place: None for delta in self.deltas})

    @property
    def quantities(self) -> list[Node]:
        """List the distinct quantities of the terms."""
        return list({quantity: None for delta in self.deltas for quantity in delta.quantities})

    def span_of(self, quantity: Node) -> Span:
        """Return the text of the first term that has this quantity."""
        return next(delta.span for delta in self.deltas if quantity in delta.quantities)

    def _add(self, delta: DiracTerm) -> None:
        if find(delta.quantities, "integral"):
            raise delta.span.error("one random point cannot stand for an integral here; write the integral out")
        is_discrete = [not self.smooth.moves(quantity) for quantity in delta.quantities]
        if any(is_discrete) and not delta.is_condition:
            raise delta.span.error("this quantity has only atoms and no density; their masses are P[X == x]")
        self.deltas.append(delta)
        if any(is_discrete):
            self.condition_on_atoms(delta, is_discrete)

    def condition_on_atoms(self, delta: DiracTerm, is_atom: Sequence[bool]) -> None:
        """Turn the flagged coordinates of a condition into ordinary events, as each has a chance of its own."""
        factor, kept = delta.factor, [at for at, flag in enumerate(is_atom) if not flag]
        for at in (at for at, flag in enumerate(is_atom) if flag):
            factor = is_at(delta.quantities[at], delta.point[at]).apply("select", factor, 0)
        self.deltas.remove(delta)
        if kept:
            quantities, point = tuple(delta.quantities[at] for at in kept), tuple(delta.point[at] for at in kept)
            self.deltas.append(replace(delta, factor=factor, quantities=quantities, point=point))
        else:
            self.remainders[delta.output][()] += factor

    def shear(self, group: tuple[Node, ...], matrix: Array) -> None:
        """Replace a group of quantities by its product with a matrix of determinant 1, which keeps the density."""
        sheared = tuple(dot(row, group, self.graph.zero) for row in matrix.tolist())
        for at, delta in enumerate(self.deltas):
            if delta.quantities == group:
                self.deltas[at] = replace(delta, quantities=sheared, point=tuple((matrix @ delta.point).tolist()))

    def counts_steps(self, quantity: Node) -> bool:
        """Tell whether the quantity reads a state whose steps jump with the path, as a time above a level does."""
        steps = [self.process.rules[state].step for state in self.process.needed_by([quantity])[1]]
        return self.process.has_bias and any(first_jump(step, self.process.rules) for step in steps)

    @property
    def branches(self) -> list[Node]:
        """List the user's switches and the counts. A rare side of one may be so narrow as to hold much density."""
        nodes = topological([*DensityTerms(self.deltas, []).nodes, *self.process.nodes()])
        counts = [node for node in nodes if node.op == "random" and not is_continuous(node)]
        return [*counts, *(node for node in nodes if node.op in TWO_SIDED and node in self.graph.origins)]

    @cached_property
    def obstacle(self) -> tuple[Span, str] | None:
        """Say what keeps the direct formula from applying, and where, if anything does."""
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
        """Tell whether a discrete or irregular draw could leave one bounded draw alone to move a quantity."""
        roots = [*DensityTerms(self.deltas, []).nodes, *self.process.nodes()]
        draws = [node for node in topological(roots) if node.op == "random"]
        has_cases = bool(self.irregular.switch) or not all(map(is_continuous, draws))
        return has_cases and any(draw in self.regular and draw.label[0] != "normal" for draw in draws)

    def program(self, payoffs: Sequence[Payoff], **options: Any) -> PathProgram:
        """Make the program that samples these payoffs."""
        return PathProgram(payoffs, self.process.copy(), self.vocabulary, self.span, **options)

    def gamma(self, quantity: Node) -> Node:
        """Return the quantity's Gamma, with kinks taken for smooth."""
        return self.smooth.gamma(quantity, quantity)

    def is_live(self, quantity: Node) -> Node:
        """Return the indicator that a perturbation moves the quantity, which it does not on an atom."""
        return self.graph.zero.apply("less", self.gamma(quantity))


def is_at(quantity: Node, point: float) -> Node:
    """Return the indicator that the quantity equals the point, but for rounding."""
    return abs(quantity - point).apply("less_equal", 1e-13 * abs(point))
