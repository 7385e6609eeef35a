"""Expands the grid and the estimates over it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from rmcserve._graph.bounds import Bounds
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._graph.nodes import Node
from rmcserve._language.declarations import checked_name, literal
from rmcserve._language.expander import Expander, GridValueNeeded, Vocabulary
from rmcserve._language.parser import parse_expression
from rmcserve._language.statistics import range_of
from rmcserve._language.syntax import Syntax
from rmcserve._language.values import Scope
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, shorten

ExpanderFactory: TypeAlias = Callable[[Scope], Expander]


@dataclass(frozen=True)
class Piece:
    """Some values of an estimate that share one expression."""

    node: Node
    bindings: dict[Node, Array]
    """Each grid symbol has one number for each value."""
    positions: Indices
    """These are the values' places in the flattened estimate."""


@dataclass(frozen=True)
class Estimand:
    """One estimate that the user asked for."""

    span: Span
    axes: dict[str, Array]
    pieces: list[Piece]
    typed: Sequence[Piece] = ()
    """These are the pieces as they were read, before any kind rewrote them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the length of each grid axis that the estimate uses."""
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def size(self) -> int:
        """Count the estimate's values."""
        return math.prod(self.shape)

    @property
    def is_absent(self) -> Flags:
        """Flag the values that no piece holds, which are those outside a domain."""
        flags = np.ones(self.size, dtype=bool)
        flags[np.concatenate([piece.positions for piece in self.pieces])] = False
        return flags

    def proven_range(self) -> Array:
        """Return the least and the most that each true value can be, as two rows."""
        ends = np.repeat([[-math.inf], [math.inf]], self.size, axis=1)
        for piece in self.typed:
            cells = {symbol: Bounds(numbers, numbers) for symbol, numbers in piece.bindings.items()}
            ends[:, piece.positions] = range_of(piece.node, cells, len(piece.positions))
        return ends

    def describe(self, position: int) -> str:
        """Name one value for a message, as in `y(t) at t = 2`."""
        place = zip(self.axes.items(), np.unravel_index(position, self.shape), strict=True)
        where = ", ".join(f"{name} = {axis[at]:g}" for (name, axis), at in place)
        return f"{self.span}{' at ' if where else ''}{where}"


def read_grid(grid: Mapping[str, Any], vocabulary: Vocabulary) -> dict[str, Array]:
    """Evaluate each axis of the grid, and give its name a symbol in the vocabulary."""
    axes = {}
    for key, value in grid.items():
        field = f"grid.{shorten(key)}"
        name = checked_name(key, field)
        if name in vocabulary.declarations or name in vocabulary.unknowns or name in axes:
            raise ProblemError(f"'{name}' already names something else", field=field)
        axes[name] = _axis(literal(value, field), Expander(vocabulary, {}))
        vocabulary.grid_symbols[name] = vocabulary.graph.symbol(name)
    vocabulary.grid_axes = axes
    return axes


def _too_many(span: Span, count: int) -> ProblemError:
    return span.error(f"{count:,} values would pass the grid limit of {limits.GRID_VALUES:,}")


def _axis(syntax: Syntax, expander: Expander) -> Array:
    is_linspace = syntax.form == "call" and syntax.parts[0].text == "linspace"
    if is_linspace and len(syntax.parts) != 4:
        raise syntax.span.error("this should read linspace(first, last, count)")
    nodes = [expander.scalar(part, {}) for part in syntax.parts[1:3]] if is_linspace else expander.vector(syntax, {})
    count = expander.whole_number(syntax.parts[3], {}) if is_linspace else len(nodes)
    if count > limits.GRID_VALUES:
        raise _too_many(syntax.span, count)
    numbers = np.array([node.value for node in nodes], dtype=float)
    if count < 1 or not (np.abs(numbers) < 1e300).all():
        raise syntax.span.error("a grid needs at least one value, and finite numbers only")
    return np.linspace(numbers[0], numbers[1], count) if is_linspace else numbers


def parsed(span: Span, vocabulary: Vocabulary) -> Syntax:
    """The syntax of an estimate, which is parsed only once."""
    if span not in vocabulary.parsed:
        vocabulary.parsed[span] = parse_expression(span)
    return vocabulary.parsed[span]


def spans_of(texts: Sequence[str]) -> list[Span]:
    """The texts of the key `estimate`, each with its field."""
    return [Span.whole(f"estimate[{at}]", text) for at, text in enumerate(texts)]


def read_estimates(
    texts: Sequence[str], grid: Mapping[str, Array], vocabulary: Vocabulary, expander: ExpanderFactory | None = None
) -> list[Estimand]:
    """Expand the estimates. A kind with notation of its own gives the `expander` for a scope of grid names."""
    expander = expander or partial(Expander, vocabulary)
    estimands, total = [], 0
    for span in spans_of(texts):
        estimands.append(_estimand(span, grid, vocabulary, expander, total))
        total += estimands[-1].size
    return estimands


def _estimand(
    span: Span, grid: Mapping[str, Array], vocabulary: Vocabulary, expander: ExpanderFactory, earlier_values: int
) -> Estimand:
    syntax = parse_expression(span, vocabulary.variables) if vocabulary.has_derivatives else parsed(span, vocabulary)
    symbols = vocabulary.grid_symbols
    used_earlier, vocabulary.used = vocabulary.used, set()
    # Grid names stay symbols, except those used as indices, whose values are taken in turn.
    counted: list[str] = []
    while True:
        vocabulary.repeats = math.prod(len(grid[name]) for name in counted)
        if vocabulary.repeats > limits.GRID_VALUES:
            raise _too_many(span, vocabulary.repeats)
        nodes = []
        try:
            for numbers in product(*(grid[name] for name in counted)):
                fixed = dict(zip(counted, map(vocabulary.graph.constant, numbers), strict=True))
                nodes.append(expander({**symbols, **fixed}).scalar(syntax, {}))
            break
        except GridValueNeeded as needed:
            counted.append(needed.symbol.label)
    axes = {name: axis for name, axis in grid.items() if name in vocabulary.used}
    vocabulary.used |= used_earlier
    vocabulary.repeats = 1

    estimand = Estimand(span, axes, [])
    if earlier_values + estimand.size > limits.GRID_VALUES:
        raise _too_many(span, earlier_values + estimand.size)
    places = np.arange(estimand.size).reshape(estimand.shape)
    moved = np.moveaxis(places, [list(axes).index(name) for name in counted], range(len(counted)))
    numbers_by_name = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    for node, positions in zip(nodes, moved.reshape(len(nodes), -1), strict=True):
        bindings = {symbols[name]: numbers.ravel()[positions] for name, numbers in numbers_by_name.items()}
        estimand.pieces.append(Piece(node, bindings, positions))
    return replace(estimand, typed=tuple(estimand.pieces))
