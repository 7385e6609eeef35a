"""A coarse deterministic solution in up to three dimensions, as a control variate.

It is the source plus a multilinear table, found by collocation. Walks then sample the equation of its error, whose
source is the residual. Any table leaves the estimate unbiased if the kernel's own mass fades; a good one leaves little
variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from rmcserve._graph.evaluation import Array, Compiled
from rmcserve._graph.interpolation import blended, cell_of
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel
from rmcserve._models.integral_equation.operators import guarded
from rmcserve._variance.stratification import stratified

MOST_DIMENSIONS = 3
_NODES = {1: (129, 513, 1537), 2: (17, 29, 41), 3: (6, 9, 12)}
_POINTS = (128, 512, 1024)
"""The quadrature points at each node, by fineness."""
_WIDE, _DEEPEST = 30, 1e-30
"""A solution spans decades if its largest value is this many times its least, which is clipped at this share."""


@dataclass(frozen=True)
class CoarseSolution:
    """The control variate, and two importance functions from the same matrix."""

    control: PointFunction
    flattening: PointFunction
    """The solution of h = 1 + |K| h. Candidates drawn by it give walks a variance wherever the series converges."""
    importance: PointFunction | None
    """The solution of h = |g| + |K| h, if that spans decades. It leads walks to where a small solution comes from."""


def approximate(kernel: TransitionKernel, low: Array, high: Array, fineness: int) -> CoarseSolution | None:
    """Solve on a box, outside of which the table is held constant. Return None if the coarse series diverges."""
    dimensions, equation = len(low), kernel.operator
    count, points = _NODES[dimensions][fineness], _POINTS[fineness]
    spacing = np.where(high > low, high - low, 1.0) / (count - 1)
    nodes = low[:, None] + spacing[:, None] * np.indices([count] * dimensions).reshape(dimensions, -1)
    # At the very ends, a kernel or a source may be singular.
    nodes = nodes.clip((low + 1e-6 * spacing)[:, None], (low + (count - 1 - 1e-6) * spacing)[:, None])
    size, number = nodes.shape[1], kernel.graph.symbol("number")
    inputs = np.vstack([np.repeat(nodes, points, axis=1), np.tile(np.arange(points), size)])
    rows, (signed, absolute), right = np.repeat(np.arange(size), points), np.zeros((2, size * size)), np.zeros(size)
    sources = np.zeros(size)
    for proposal in kernel.proposals:
        drawn = proposal.drawn()
        lattice = stratified([kernel.graph.constant(0.5)] * len(proposal.uniforms), number, points)
        source = guarded(drawn.weight, equation.source_at(drawn.point)) if drawn.point else drawn.weight
        outputs = substitute([drawn.weight, source, *drawn.point], dict(zip(proposal.uniforms, lattice, strict=True)))
        evaluated = Compiled(lower(outputs, (), [*equation.variables, number]))([], inputs)
        weights, scores, *images = np.nan_to_num(evaluated, posinf=0, neginf=0)
        right += np.bincount(rows, scores, size) / points
        sources += np.bincount(rows, np.abs(scores), size) / points
        if not drawn.point:
            continue
        places = ((np.array(images) - low[:, None]) / spacing[:, None]).clip(0, count - 1 - 1e-9)
        cells = places.astype(np.int64)
        for corner in product((0, 1), repeat=dimensions):
            shares = np.abs(1 - np.array(corner)[:, None] - (places - cells)).prod(axis=0) * weights / points
            entries = rows * size + np.ravel_multi_index(tuple(cells + np.array(corner)[:, None]), [count] * dimensions)
            signed += np.bincount(entries, shares, size * size)
            absolute += np.bincount(entries, np.abs(shares), size * size)
    try:
        values = np.linalg.solve(np.eye(size) - signed.reshape(size, size), right)
        heights, sizes = np.linalg.solve(
            np.eye(size) - absolute.reshape(size, size), np.column_stack([np.ones(size), sources])
        ).T
    except np.linalg.LinAlgError:
        return None
    if not (np.isfinite(values).all() and heights.min() > 0.5):
        return None
    table, flattening = (_interpolant(each, low, spacing, count) for each in (values, heights))

    def control(point: Sequence[Node]) -> Node:
        return equation.source_at(point) + table(point)

    sizes = sizes.clip(_DEEPEST * sizes.max())
    if not 0 < _WIDE * sizes.min() < sizes.max():
        return CoarseSolution(control, flattening, None)
    logarithm = _interpolant(np.log(sizes), low, spacing, count)
    return CoarseSolution(
        control, flattening, lambda point: abs(equation.source_at(point)) + logarithm(point).apply("exp")
    )


def _interpolant(values: Array, low: Array, spacing: Array, count: int) -> PointFunction:
    # Shifted copies of the table give each corner from one index.
    dimensions, strides = len(low), [count**power for power in reversed(range(len(low)))]
    tables = [tuple(values[np.dot(corner, strides) :].tolist()) for corner in product((0, 1), repeat=dimensions)]
    axes = [first + step * np.arange(count) for first, step in zip(low, spacing, strict=True)]

    def at(point: Sequence[Node]) -> Node:
        graph, (cells, shares) = point[0].graph, cell_of(axes, point)
        index = graph.fold("add", [cell * stride for cell, stride in zip(cells, strides, strict=True)])
        return blended([graph.opaque("lookup", (index,), table) for table in tables], shares)

    return at
