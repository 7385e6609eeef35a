"""Scores how surely a path is on its side of each place where a payoff levels off.

Beyond a threshold, a cap or the foot of an exponential, a payoff says nothing of how far the path got. So all levels
can agree on it while their paths are far apart: they may all gain energy, or all fall short of a barrier. The *margin*
is the gap to that place. A path is *in doubt* if its margin is within the error that its two levels show. Once the step
resolves the problem, the margins have a smooth density on that scale, so a fixed share of those paths have their levels
on opposite sides, and show in the correction. What is in doubt beyond that is hidden from it.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.nodes import Node, dependents
from rmcserve._graph.operations import COMPARISONS, EXPONENTIALS, EXTREMA, SIGMOIDS

_REACH = 2.5
"""The error of a path is taken to be at most this many times the difference of its levels. At the order 1/2, the
differences of all finer levels sum to 1/(sqrt(2) - 1) = 2.41 times it."""
_SLACK = 1.5
"""With a flat density of margins, 2 `_REACH` paths are in doubt for each that shows. This allows for a curved one."""
_SOFT_WIDTH = 8.0
"""A sigmoid or an exponential levels off over about this range of its argument."""


class Margin(NamedTuple):
    """A payoff levels off on a side of the place where `gap` is 0."""

    gap: Node
    is_soft: bool = False


Margins: TypeAlias = tuple[tuple[Margin, ...], ...]
"""The margins of each output."""
Reading: TypeAlias = Callable[[Sequence[Node]], Sequence[Node]]
"""This evaluates expressions on the path of one level."""


def margins_of(roots: Sequence[Node], symbols: Collection[Node]) -> Margins:
    """List each root's margins that move with the symbols. If none has any, the list is empty."""
    below: dict[Node, dict[Margin, None]] = {}
    for node in dependents(roots, symbols.__contains__):
        parts = [below[arg] for arg in node.args if below.get(arg)]
        if (margin := _margin_of(node, below)) is not None:
            parts.append({margin: None})
        below[node] = parts[0] if len(parts) == 1 else {margin: None for part in parts for margin in part}
    margins = tuple(tuple(below.get(root, ())) for root in roots)
    return margins if any(margins) else ()


def _margin_of(node: Node, moving: Collection[Node]) -> Margin | None:
    if node.op in COMPARISONS or node.op in EXTREMA or node.op == "sign":
        return Margin(gap_of(node))
    if node.op == "floor":
        return Margin(node.args[0] - (node.args[0] + 0.5).apply("floor"))
    if node.op in SIGMOIDS or node.op in EXPONENTIALS:
        return Margin(node.args[0], is_soft=True)
    if node.op == "pow" and node.args[1] in moving:
        return Margin(node.args[1] * node.args[0].apply("log"), is_soft=True)
    # A quotient fades as its divisor grows, so that must be known to within its own size.
    if node.op == "div" and node.args[1] in moving:
        return Margin(node.args[1])
    return Margin(node.args[0]) if node.op == "pow" and (node.args[1].value or 0) < 0 else None


def hidden_doubts(margins: Margins, fine: Reading, coarse: Reading) -> list[Node]:
    """Build a score for each output, whose mean is the share of paths in doubt that its correction does not show.

    That mean is below 0 once the step resolves the problem. A margin that is undefined scores 0.
    """
    if not margins:
        return []
    distinct = list(dict.fromkeys(margin for each in margins for margin in each))
    gaps = [margin.gap for margin in distinct]
    scores = dict(zip(distinct, map(_score, distinct, fine(gaps), coarse(gaps)), strict=True))
    return [gaps[0].graph.fold("add", (scores[margin] for margin in each)) for each in margins]


def _score(margin: Margin, fine: Node, coarse: Node) -> Node:
    error = _REACH * abs(fine - coarse)
    if margin.is_soft:
        doubt, shown = _ramp(fine + error) - _ramp(fine - error), abs(_ramp(fine) - _ramp(coarse))
        return ((doubt - 2 * _REACH * _SLACK * shown) * (1 / _SOFT_WIDTH)).apply("finite_or", 0)
    is_parted = abs(fine.apply("sign") - coarse.apply("sign")).apply("min", 1)
    return (abs(fine).apply("less", error) - 2 * _REACH * _SLACK * is_parted).apply("finite_or", 0)


def _ramp(gap: Node) -> Node:
    return gap.apply("max", -_SOFT_WIDTH / 2).apply("min", _SOFT_WIDTH / 2)
