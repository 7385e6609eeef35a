"""Finds the narrow peaks and pulses that one input locates.

Three tests follow one another, each dearer than the last: the shape of the expression, one pass of interval bounds
over equal cells, and the partition.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.inputs import Input
from rmcserve._analysis.partition import NARROW, partition
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._graph.operations import COMPUTED, FEATURELESS, OPERATIONS, QUOTIENTS, SIGMOIDS, SWITCHES, WAVES
from rmcserve._problem.errors import ProblemError, Span

_CELLS = 509
"""A prime, so that no edge of a cell is a round number."""
_LEAST_SHARE = 0.1
"""A peak counts if it holds this share of its expression's variance. Otherwise the samples' own spread covers it."""
_STEEP = SWITCHES | SIGMOIDS | {"atan2", "select"}


class Peak(NamedTuple):
    """A narrow stretch of one input on which `node` leaves the values that it has on both sides."""

    node: Node
    span: Span
    place: float
    chance: float
    """One sample hits it with this probability: (mean of the excess)^2 / (mean of its square)."""


def univariate_parts(roots: Sequence[Node], symbols: Collection[Node]) -> dict[Node, list[Node]]:
    """For each symbol, list the largest expressions that depend on nothing else.

    The reciprocal of a divisor that never vanishes is one too, since x/(c^2 + t^2) peaks where no part of it does.
    """
    mixed = object()
    support: dict[Node, object] = {}
    parts: dict[Node, None] = {}
    divisors = []
    for node in topological(roots):
        below = node if node in symbols else None if node.is_constant or node.op in COMPUTED else mixed
        for arg in node.args:
            if arg in support and below is not node:
                below = support[arg] if below is None or below is support[arg] else mixed
        if below is not None:
            support[node] = below
        if below is mixed:
            parts |= dict.fromkeys(node.args)
            if node.op == "div" and node in node.graph.origins and isinstance(support.get(node.args[1]), Node):
                divisors.append(node)
    for quotient in divisors:
        if enclose(quotient.args[1:], {}, 1)[quotient.args[1]].nearest[0] > 0:
            reciprocal = quotient.graph.rebuilt(quotient, [quotient.graph.one, quotient.args[1]])
            parts[reciprocal], support[reciprocal] = None, support[quotient.args[1]]
    by_symbol: dict[Node, list[Node]] = {}
    for node in {**parts, **dict.fromkeys(roots)}:
        if isinstance(symbol := support.get(node), Node) and node is not symbol:
            by_symbol.setdefault(symbol, []).append(node)
    return by_symbol


def is_featureless(root: Node) -> bool:
    """Tell whether the expression has no narrow features, so that samples show its range better than bounds do."""
    return all(map(_is_plain, topological([root])))


def _is_plain(node: Node) -> bool:
    if node.op in ("div", "pow"):
        return node.args[1].is_constant if node.op == "div" else node.args[1].value in (2, 3, 4)
    return not node.args or node.op in FEATURELESS


def may_peak(part: Node, variable: Input) -> bool:
    """Tell from the shape of a univariate expression whether it could have a narrow peak.

    A monotone one can only have it at an end of the range, which for a random input is a tail and no peak.
    """
    if variable.law == "uniform":
        return not is_featureless(part)
    turns = is_steep = False
    for node in topological([part]):
        if node.args:
            if turns and not _is_plain(node):
                return True
            is_steep |= node.op in _STEEP or (node.op in QUOTIENTS and not _is_plain(node))
            is_joint = len(node.args) > 1 and not (node.args[0].is_constant or node.args[-1].is_constant)
            turns |= (
                is_joint or node.op == "select" or OPERATIONS[node.op].is_even or node.op in WAVES or node.op == "pow"
            )
    return turns and is_steep


def find_peaks(parts: Sequence[Node], variable: Input, span: Span) -> Iterator[Peak]:
    """Find the finite peaks of univariate expressions. An infinite one shows in the tails of the samples."""
    for part in _with_excursions(parts, variable):
        try:
            cells = partition([part], variable.symbol, variable.low, variable.high, span, follow_waves=False)
        except ProblemError:
            # The range may be wider than where the expression is used, or another input may guard it.
            continue
        values, chances = cells.values[0], variable.chances(cells.edges) * ~cells.is_gap
        variance = _variance(values, chances)
        is_narrow = np.diff(cells.edges) < NARROW * (variable.high - variable.low)
        for first, end in np.flatnonzero(np.diff(is_narrow, prepend=False, append=False)).reshape(-1, 2):
            sides = [*values[-1, max(first - 1, 0) : first], *values[0, end : end + 1]]
            if len(sides) < (1 if variable.law == "uniform" else 2):
                continue
            excess = np.abs(values[:, first:end] - values[:, first:end].clip(min(sides), max(sides)))
            mass, square = ((excess**power).mean(axis=0) * chances[first:end] for power in (1, 2))
            if square.sum() > _LEAST_SHARE * variance > 0:
                place = float(cells.edges[first + square.argmax()])
                yield Peak(part, part.graph.origins.get(part, span), place, float(mass.sum() ** 2 / square.sum()))


def _with_excursions(parts: Sequence[Node], variable: Input) -> Iterator[Node]:
    """Keep the parts whose bounds in some cell lie well outside their values two cells away on both sides."""
    edges = np.linspace(variable.low, variable.high, _CELLS + 1)
    bounds = enclose(parts, {variable.symbol: Bounds(edges[:-1], edges[1:])}, _CELLS)
    chances = variable.chances(edges)
    inner = slice(None) if variable.law == "uniform" else slice(2, -2)
    for part, values in zip(
        parts, evaluate(parts, {variable.symbol: (edges[:-1] + edges[1:]) / 2}, _CELLS), strict=True
    ):
        padded = np.pad(values, 2, mode="reflect")
        lowest, highest = np.minimum(padded[:-4], padded[4:]), np.maximum(padded[:-4], padded[4:])
        excess = np.maximum(np.maximum(bounds[part].high - highest, lowest - bounds[part].low), 0)[inner]
        squares = np.nan_to_num(excess**2 * chances[inner], posinf=0)
        if squares.max() > _LEAST_SHARE / 4 * _variance(values[None], chances * np.isfinite(values)):
            yield part


def _variance(values: Array, chances: Array) -> float:
    values = np.where(chances > 0, values, 0)
    return float(((values - values.mean(axis=0) @ chances / chances.sum()) ** 2).mean(axis=0) @ chances)
