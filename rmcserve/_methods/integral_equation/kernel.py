"""One step of a walk on an operator: candidates from all its terms, of which one is kept.

Each term gives some stratified candidates, and one of all is drawn in proportion to its weight. So with more of them
the step follows the kernel more closely, whatever the proposals are. They also integrate the control variate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from rmcserve._graph.nodes import Node, substitute
from rmcserve._language.expander import Vocabulary
from rmcserve._methods.integral_equation.moves import Drawn, Move
from rmcserve._models.integral_equation.operators import Operator, guarded
from rmcserve._variance.stratification import stratified

Field: TypeAlias = Callable[[Sequence[Node]], Node]
Fresh: TypeAlias = Callable[[], Node]
"""Gives a new uniform number at each call."""


@dataclass(frozen=True)
class Step:
    factor: Node
    point: list[Node]
    """Where the factor is 0, it is of no meaning."""
    applied: Node
    """An estimate of the terms applied to the control variate."""


def antithetic(uniforms: Sequence[Node], count: int) -> list[list[Node]]:
    """`count` points, which is 1 or even. Each stratum has two that mirror one another."""
    if count == 1:
        return [list(uniforms)]
    pairs = []
    for number in range(count // 2):
        first = stratified(uniforms, number, count // 2)
        pairs += [first, [(2 * number + 1) / (count // 2) - x if axis == 0 else 1 - x for axis, x in enumerate(first)]]
    return pairs


class Kernel:
    def __init__(self, operator: Operator, equation: Operator, vocabulary: Vocabulary) -> None:
        self.operator, self.graph, self.dimensions = operator, vocabulary.graph, len(equation.variables)
        self.moves = [Move(term, operator.variables, equation, vocabulary) for term in operator.terms]

    def candidates(self, place: Sequence[Node], fresh: Fresh, count: int, of_source: bool = False) -> list[Drawn]:
        """Their weights add up to an estimate of the terms' mass."""
        found = []
        for move in (move for move in self.moves if bool(move.term.point) != of_source):
            drawn, own = move.drawn(), count if move.uniforms else 1
            here = dict(zip(self.operator.variables, place, strict=True))
            for uniforms in antithetic([fresh() for _ in move.uniforms], own):
                weight, *point = substitute(
                    [drawn.weight, *drawn.point], here | dict(zip(move.uniforms, uniforms, strict=True))
                )
                found.append(Drawn(weight / own, point))
        return found

    def source(self, place: Sequence[Node], fresh: Fresh, count: int = 1) -> Node:
        """An unbiased estimate."""
        parts = [drawn.weight for drawn in self.candidates(place, fresh, count, of_source=True)]
        return self.graph.fold("add", [self.operator.source_at(place), *parts])

    def step(
        self,
        place: Sequence[Node],
        fresh: Fresh,
        count: int = 1,
        control: Field | None = None,
        tilt: Field | None = None,
    ) -> Step:
        """With a positive `tilt`, candidates are drawn by their weight times that."""
        graph, candidates = self.graph, self.candidates(place, fresh, count)
        applied = graph.fold(
            "add", [guarded(each.weight, control(each.point)) for each in candidates] if control else []
        )
        if len(candidates) <= 1:
            only = candidates[0] if candidates else Drawn(graph.zero, [graph.zero] * self.dimensions)
            return Step(only.weight, only.point, applied)
        sizes = [guarded(abs(each.weight), tilt(each.point)) if tilt else abs(each.weight) for each in candidates]
        totals = [graph.zero]
        for size in sizes:
            totals.append(totals[-1] + size)
        threshold, kept = fresh() * totals[-1], [candidates[0].weight, *candidates[0].point]
        for before, each in zip(totals[1:], candidates[1:], strict=False):
            is_earlier = threshold.apply("less", before)
            kept = [
                is_earlier.apply("select", old, new) for old, new in zip(kept, [each.weight, *each.point], strict=True)
            ]
        factor = totals[-1] * kept[0].apply("sign")
        return Step(guarded(factor, 1 / tilt(kept[1:])) if tilt else factor, kept[1:], applied)
