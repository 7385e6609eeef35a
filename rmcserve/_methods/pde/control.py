"""The gradient of an approximate solution, from an expression or a table. Along a path, its integral against the noise
has mean zero and cancels the path's own noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from rmcserve._graph.attached import Entry
from rmcserve._graph.derivatives import gradient
from rmcserve._graph.evaluation import Array
from rmcserve._graph.interpolation import blended, cell_of
from rmcserve._graph.nodes import Node, dot, find
from rmcserve._language.parser import parse_expression
from rmcserve._models.pde.equation import refuse_sampled
from rmcserve._models.pde.model import PdeModel
from rmcserve._models.pde.notation import PdeExpander, SpaceTime
from rmcserve._problem.errors import ProblemError, Span

_FIELD = "method.control"
_MOST_AXES = 4
_USAGE = 'expected "none", an approximate solution as text, or a table with "grid" and "mean", as an estimate has'


@dataclass(frozen=True)
class MartingaleControl:
    """The derivatives of an approximate solution, whose Itô integral is the control variate."""

    gradient: Sequence[Node]
    curvature: Mapping[tuple[int, int], Node] = field(default_factory=dict)
    """These are the second derivatives with i >= j."""

    def change(self, model: PdeModel, x: Sequence[Node], t: Node, increments: Sequence[Node], step: Node) -> Node:
        """Return what the noise of one step does to the approximate solution, less the mean of that."""
        zero = step.graph.zero
        diffusion = [model.equation.diffusion.get(place, zero) for place in self.curvature]
        values = model.at([*self.gradient, *self.curvature.values(), *diffusion], x, t)
        change, rest = dot(values[: len(x)], increments, zero), values[len(x) :]
        for (i, j), curvature, entry in zip(self.curvature, rest, rest[len(diffusion) :], strict=False):
            change = change + curvature * (increments[i] * increments[j] - 2 * entry * step) * (0.5 if i == j else 1)
        return change.apply("finite_or", 0)


def read_control(given: Any, space: SpaceTime) -> MartingaleControl | None:
    """Read the option `control`, which is an expression or an estimate's table."""
    if given is None or (isinstance(given, str) and given == "none"):
        return None
    if not isinstance(given, str):
        return MartingaleControl(_from_table(given.to_dict() if hasattr(given, "to_dict") else given, space))
    span = Span.whole(_FIELD, given)
    node = PdeExpander(space, space.symbols).scalar(parse_expression(span), {})
    refuse_sampled(node, span)
    if find([node], "unknown"):
        raise span.error(f"an approximate solution cannot use {space.unknown} itself")
    slopes = gradient(node, set(space.x))
    return MartingaleControl([slopes.get(symbol, node.graph.zero) for symbol in space.x])


def _from_table(table: Any, space: SpaceTime) -> list[Node]:
    try:
        grid = table["grid"] if isinstance(table, Mapping) else None
        axes = {name: np.array(axis, dtype=float) for name, axis in grid.items()}  # type: ignore[union-attr]
        values = np.array(table["mean"], dtype=float)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ProblemError(_USAGE, field=_FIELD) from None
    symbols = [symbol for name in axes if isinstance(symbol := space.symbols.get(name), Node)]
    if not len(symbols) == len(axes) <= _MOST_AXES or not set(space.x) <= set(symbols):
        raise ProblemError(f"the grid needs an axis for each variable in space, and {_MOST_AXES} at most", field=_FIELD)
    if values.shape != tuple(axis.size for axis in axes.values()) or not np.isfinite(values).any():
        raise ProblemError("the mean needs a value for each point of the grid, in the order of its axes", field=_FIELD)
    for name, axis in axes.items():
        rises = axis.ndim == 1 and len(axis) > 1 and axis[0] != axis[-1]
        if not (rises and np.allclose(np.diff(axis), np.ptp(axis) / (len(axis) - 1), 1e-6, 0)):
            raise ProblemError(f"the values of {name} must rise in equal steps", field=_FIELD)
    lines = list(axes.values())
    slopes = [filled(np.gradient(values, lines[axis], axis=axis)) for axis in map(symbols.index, space.x)]
    return interpolated(slopes, lines, symbols)


def filled(values: Array) -> Array:
    """Replace each unknown entry by the nearest known one."""
    from scipy.ndimage import distance_transform_edt

    is_unknown = ~np.isfinite(values)
    if is_unknown.all() or not is_unknown.any():
        return np.nan_to_num(values)
    nearest = distance_transform_edt(is_unknown, return_distances=False, return_indices=True)
    result: Array = values[tuple(nearest)]
    return result


def interpolated(tables: Sequence[Array], axes: Sequence[Array], point: Sequence[Node]) -> list[Node]:
    """Interpolate the tables multilinearly. They are interleaved, so that they share cache lines."""
    graph, (corner, shares) = point[0].graph, cell_of(axes, point)
    stacked = np.stack(tables, axis=-1)
    flat, strides = stacked.ravel(), [math.prod(stacked.shape[at + 1 :]) for at in range(len(axes))]
    index, blends = dot(strides, corner, graph.zero), []
    for at in range(len(tables)):
        offsets = (at + int(np.dot(bits, strides)) for bits in product((0, 1), repeat=len(axes)))
        values = [graph.opaque("attached", (index,), Entry(flat[offset:])) for offset in offsets]
        blends.append(blended(values, shares))
    return blends
