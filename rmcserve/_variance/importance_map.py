"""Importance sampling by a piecewise linear map: cells that are narrow get sampled as often as wide ones."""

import numpy as np

from rmcserve._graph.evaluation import Array, Indices
from rmcserve._graph.nodes import Node


def equally_likely_cells(starts: Array, widths: Array, importance: Array) -> tuple[Array, Array]:
    """Cuts cells so that samples go in part by width and in part by importance, and at least some to each.

    There are a power of two of them, so that each is a stratum of Sobol points.
    """
    shares = widths / widths.sum() + importance / max(importance.sum(), np.finfo(float).tiny)
    total = 2 ** int(np.ceil(np.log2(4 * len(widths))))
    return apportioned(starts, widths, shares / shares.sum(), total)[1:]


def apportioned(starts: Array, widths: Array, shares: Array, total: int) -> tuple[Indices, Array, Array]:
    """Cuts cells into `total` parts: one each, and the rest by their `shares`. Each part's cell, start and width."""
    parts = 1 + np.floor((total - len(widths)) * shares).astype(np.int64)
    parts[shares.argmax()] += total - parts.sum()
    cell = np.repeat(np.arange(len(parts)), parts)
    ranks, widths = np.arange(total) - (np.cumsum(parts) - parts)[cell], (widths / parts)[cell]
    return cell, starts[cell] + ranks * widths, widths


def mapped(uniform: Node, starts: Array, widths: Array) -> tuple[Node, Node]:
    """The point that a uniform number stands for, and the width of its cell."""
    place = uniform * len(starts)
    first, width = (uniform.graph.opaque("lookup", (place,), tuple(table.tolist())) for table in (starts, widths))
    return first + (place - place.apply("floor").apply("min", len(starts) - 1)) * width, width
