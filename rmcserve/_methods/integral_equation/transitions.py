"""One step of a walk on an operator, by resampled importance sampling.

Each term gives some stratified candidates, and one of all is drawn in proportion to its weight. So with more of them
the step follows the kernel more closely, whatever the proposals are. They also integrate the control variate.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Graph, Node, selected, substitute
from rmcserve._methods.integral_equation.proposals import TermProposal, WeightedPoint
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._models.integral_equation.operators import IntegralOperator, guarded
from rmcserve._variance.stratification import stratified

PointFunction: TypeAlias = Callable[[Sequence[Node]], Node]
UniformSource: TypeAlias = Callable[[], Node]
"""It gives a new uniform number at each call."""


class KernelStep(NamedTuple):
    """One step of a walk: the factor of its weight, and its next point, which means nothing where the factor is 0."""

    factor: Node
    point: list[Node]
    applied: Node
    """An estimate of the terms applied to the control variate."""


class UniformSymbols(list[Node]):
    """A `UniformSource` that lists its symbols, so that NumPy can give their values."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def __call__(self) -> Node:
        self.append(self._graph.symbol("u"))
        return self[-1]


def antithetic(uniforms: Sequence[Node], count: int) -> list[list[Node]]:
    """Return `count` points, which is 1 or even. Each stratum has two that mirror one another."""
    if count == 1:
        return [list(uniforms)]
    pairs = []
    for stratum in range(count // 2):
        first = stratified(uniforms, stratum, count // 2)
        pairs += [first, [(2 * stratum + 1) / (count // 2) - x if axis == 0 else 1 - x for axis, x in enumerate(first)]]
    return pairs


class TransitionKernel:
    """The proposals for all terms of one operator. After a query's first step, the `later` kernel takes over."""

    def __init__(self, operator: IntegralOperator, model: IntegralEquationModel, later: Self | None = None) -> None:
        self.later, self.span = later or self, model.span
        self.operator, self.graph, self.dimensions = operator, operator.source.graph, len(model.equation.variables)
        terms = [model.in_uniforms[term] for term in operator.terms]
        self.proposals = [TermProposal(term, operator.variables, model.equation) for term in terms]

    def learn(self, places: Array, random: np.random.Generator) -> Stage[None]:
        """Fit each term's proposal to the kernel at the places, and yield after each so that the run can be stopped."""
        for proposal in self.proposals:
            proposal.learn(places, random)
            yield None

    def candidates(
        self, place: Sequence[Node], fresh: UniformSource, count: int, of_source: bool = False
    ) -> list[WeightedPoint]:
        """Draw `count` points of each term. Their weights add up to an estimate of the terms' mass."""
        candidates = []
        for proposal in (proposal for proposal in self.proposals if bool(proposal.term.point) != of_source):
            drawn, number = proposal.drawn(), count if proposal.uniforms else 1
            here = dict(zip(self.operator.variables, place, strict=True))
            for uniforms in antithetic([fresh() for _ in proposal.uniforms], number):
                bindings = here | dict(zip(proposal.uniforms, uniforms, strict=True))
                weight, *point = substitute([drawn.weight, *drawn.point], bindings)
                candidates.append(WeightedPoint(weight / number, point))
        return candidates

    def source(self, place: Sequence[Node], fresh: UniformSource, count: int = 1) -> Node:
        """Return an unbiased estimate of the source, with its sampled parts."""
        parts = [drawn.weight for drawn in self.candidates(place, fresh, count, of_source=True)]
        return self.graph.fold("add", [self.operator.source_at(place), *parts])

    def step(
        self,
        place: Sequence[Node],
        fresh: UniformSource,
        count: int = 1,
        control: PointFunction | None = None,
        importance: PointFunction | None = None,
    ) -> KernelStep:
        """Keep one candidate, drawn by the size of its weight times any `importance` function, which is positive."""
        graph, candidates = self.graph, self.candidates(place, fresh, count)
        applied = graph.fold("add", [guarded(weight, control(point)) for weight, point in candidates if control])
        if len(candidates) <= 1:
            only = candidates[0] if candidates else WeightedPoint(graph.zero, [graph.zero] * self.dimensions)
            return KernelStep(only.weight, only.point, applied)
        sizes = [guarded(abs(weight), importance(point)) if importance else abs(weight) for weight, point in candidates]
        totals = list(accumulate(sizes))
        threshold, kept = fresh() * totals[-1], [candidates[0].weight, *candidates[0].point]
        for before, (weight, point) in zip(totals, candidates[1:], strict=False):
            kept = selected(threshold.apply("less", before), kept, [weight, *point])
        factor = totals[-1] * kept[0].apply("sign")
        return KernelStep(guarded(factor, 1 / importance(kept[1:])) if importance else factor, kept[1:], applied)
