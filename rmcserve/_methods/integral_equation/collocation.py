"""A coarse deterministic solution in up to three dimensions, as a control variate.

It is the source plus a multilinear table, found by collocation. Walks then sample the equation of its error, whose
source is the residual. Any table leaves the estimate unbiased if the kernel's own mass fades; a good one leaves little
variance.
"""

from collections.abc import Sequence
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from rmcserve._graph.evaluation import Array, Compiled
from rmcserve._graph.interpolation import blended, cell_of
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods.integral_equation.transitions import PointFunction, TransitionKernel
from rmcserve._models.integral_equation.operators import guarded
from rmcserve._variance.stratification import stratified

Importance: TypeAlias = Literal["flattening", "solution"] | None
"""Which importance function a walk follows. "flattening" solves h = 1 + |K| h, and gives walks a variance wherever the
series converges. "solution" solves h = |g| + |K| h, and leads walks to where a solution that spans decades comes from.
"""
MOST_DIMENSIONS = 3
_NODES = {1: (129, 513, 1537), 2: (17, 29, 41), 3: (6, 9, 12)}
_POINTS = (128, 512, 1024)
"""The quadrature points at each node, by fineness."""
_WIDE, _DEEPEST = 30, 1e-30
"""A solution spans decades if its largest value is this many times its least, which is clipped at this share."""


class CoarseSolution(NamedTuple):
    """The control variate, and the importance functions from the same matrix."""

    control: PointFunction
    importances: dict[Importance, PointFunction]


def approximate(kernel: TransitionKernel, low: Array, high: Array, fineness: int) -> CoarseSolution | None:
    """Solve on a box, outside of which the table is held constant. Return None if the coarse series diverges."""
    dimensions, equation = len(low), kernel.operator
    count, points = _NODES[dimensions][fineness], _POINTS[fineness]
    spacing = np.where(high > low, high - low, 1.0) / (count - 1)
    axes = [first + step * np.arange(count) for first, step in zip(low, spacing, strict=True)]
    nodes = np.reshape(np.meshgrid(*axes, indexing="ij"), (dimensions, -1))
    # At the very ends, a kernel or a source may be singular.
    nodes = nodes.clip((low + 1e-6 * spacing)[:, None], (low + (count - 1 - 1e-6) * spacing)[:, None])
    size, number = nodes.shape[1], kernel.graph.symbol("number")
    inputs = np.vstack([np.repeat(nodes, points, axis=1), np.tile(np.arange(points), size)])
    rows, matrices, (right, sources) = np.repeat(np.arange(size), points), np.zeros((2, size**2)), np.zeros((2, size))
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
            matrices[0] += np.bincount(entries, shares, size * size)
            matrices[1] += np.bincount(entries, np.abs(shares), size * size)
    identity, (signed, absolute) = np.eye(size), matrices.reshape(2, size, size)
    try:
        values = np.linalg.solve(identity - signed, right).astype(float)
        heights, sizes = np.linalg.solve(identity - absolute, np.column_stack([np.ones(size), sources])).T
    except np.linalg.LinAlgError:
        return None
    if not (np.isfinite(values).all() and heights.min() > 0.5):
        return None
    table, sizes = _interpolant(values, axes), sizes.clip(_DEEPEST * sizes.max())
    importances: dict[Importance, PointFunction] = {"flattening": _interpolant(heights, axes)}
    if 0 < _WIDE * sizes.min() < sizes.max():
        logarithm = _interpolant(np.log(sizes), axes)
        importances["solution"] = lambda point: abs(equation.source_at(point)) + logarithm(point).apply("exp")
    return CoarseSolution(lambda point: equation.source_at(point) + table(point), importances)


def _interpolant(values: Array, axes: Sequence[Array]) -> PointFunction:
    # Shifted copies of the table give each corner from one index.
    strides = [len(axes[0]) ** power for power in reversed(range(len(axes)))]
    tables = [tuple(values[np.dot(corner, strides) :].tolist()) for corner in product((0, 1), repeat=len(axes))]

    def at(point: Sequence[Node]) -> Node:
        graph, (cells, shares) = point[0].graph, cell_of(axes, point)
        index = graph.fold("add", [cell * stride for cell, stride in zip(cells, strides, strict=True)])
        return blended([graph.opaque("lookup", (index,), table) for table in tables], shares)

    return at
