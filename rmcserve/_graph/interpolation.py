"""Multilinear interpolation on evenly spaced axes, as expressions."""

from collections.abc import Sequence

from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node


def cell_of(axes: Sequence[Array], point: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Return the number of the cell's lowest corner along each axis, and the share of the way to the next."""
    places = [
        ((x - axis[0]) * ((len(axis) - 1) / (axis[-1] - axis[0]))).apply("max", 0).apply("min", len(axis) - 1 - 1e-9)
        for x, axis in zip(point, axes, strict=True)
    ]
    corner = [place.apply("floor") for place in places]
    return corner, [place - low for place, low in zip(places, corner, strict=True)]


def blended(corners: Sequence[Node], shares: Sequence[Node]) -> Node:
    """Interpolate between the values at a cell's corners, along which the last axis changes fastest."""
    for share in reversed(shares):
        corners = [low + share * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)]
    return corners[0]
