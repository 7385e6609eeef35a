"""The interfaces between subdomains, their nodes, and interpolation along them with multiquadrics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from rmcserve._geometry.outline import distances_at, point_set, tolerance
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._methods.pde.decomposition.partition import DomainPartition
from rmcserve._models.pde.model import PdeModel

_STENCIL, _POWERS = 6, 4
_WIDTH = 3.0
"""This is the width of a multiquadric, over half that of its stencil."""
_END_GAP = 0.7
"""An end's gap is at most this share of its neighbour, since an interpolant overshoots most at the ends."""
_GRADING = 0.3
"""By this share of itself, a spacing may pass its neighbour."""


@dataclass(frozen=True)
class Interface:
    """A segment along an `axis`, whose other coordinate is `level`. Its `knots` are its ends and its nodes."""

    axis: int
    level: float
    knots: Array

    def points(self, along: Array) -> Array:
        """Return the points at these positions along it."""
        return np.column_stack([along, np.full(len(along), self.level)])[:, :: 1 - 2 * self.axis]

    def distances(self, points: Array) -> Array:
        """Return the distance from each point to the segment."""
        along = points[:, self.axis]
        return np.hypot(along - np.clip(along, self.knots[0], self.knots[-1]), points[:, 1 - self.axis] - self.level)

    def gap_of(self, along: Array) -> Indices:
        """Return the number of the gap between knots that holds each position."""
        return np.searchsorted(self.knots[1:-1], along)

    def cardinals(self, along: Array) -> csr_array:
        """Return the interpolation weights, by position and knot.

        Each gap has its own multiquadrics, at the nearest knots, and a cubic. One set for all knots would be of second
        order only, for its error at the ends.
        """
        size, gaps = min(_STENCIL, len(self.knots)), self.gap_of(along)
        firsts = np.clip(np.arange(len(self.knots) - 1) + 1 - size // 2, 0, len(self.knots) - size)
        stencils = firsts[:, None] + np.arange(size)
        knots = self.knots[stencils]
        middle, half = (knots[:, -1:] + knots[:, :1]) / 2, (knots[:, -1:] - knots[:, :1]) / 2
        knots = (knots - middle) / half

        def basis(places: Array, centres: Array) -> Array:
            bumps = np.hypot(places[..., None] - centres[:, None], _WIDTH)
            return np.concatenate([bumps, places[..., None] ** np.arange(_POWERS)], axis=2)

        rows = basis(knots, knots)
        moments = np.pad(rows[..., size:].transpose(0, 2, 1), ((0, 0), (0, 0), (0, _POWERS)))
        inverses = np.linalg.inv(np.concatenate([rows, moments], axis=1))[..., :size]
        weights = basis((along[:, None] - middle[gaps]) / half[gaps], knots[gaps]) @ inverses[gaps]
        starts = np.arange(0, weights.size + 1, size)
        return csr_array((weights.ravel(), stencils[gaps].ravel(), starts), (len(along), len(self.knots)))

    def respaced(self, factors: Array) -> "Interface":
        """Move the knots so that each gap is about so many times as long."""
        gaps, places = np.diff(self.knots), self.places
        beyond = np.maximum(np.maximum(self.knots[:-1] - places[:, None], places[:, None] - self.knots[1:]), 0)
        wanted = gaps * factors
        wanted[[0, -1]] = np.minimum(wanted[[0, -1]], _END_GAP * wanted[[1, -2]])
        density = 1 / (wanted + _GRADING * beyond).min(axis=1)
        counts = np.concatenate([[0], np.cumsum(np.diff(places) * (density[1:] + density[:-1]) / 2)])
        return replace(self, knots=np.interp(np.linspace(0, counts[-1], int(counts[-1] + 0.9) + 1), counts, places))

    @property
    def places(self) -> Array:
        """These are positions along it, eight to a gap."""
        return np.interp(np.arange(8 * len(self.knots) - 7) / 8, np.arange(len(self.knots)), self.knots)


def first_interfaces(model: PdeModel, partition: DomainPartition, spacing: float) -> list[Interface]:
    """Make an interface of each run of a cut inside the domain, with nodes at about this spacing."""
    outline, near, interfaces = partition.outline, 4 * tolerance(model.domain), []
    pieces = outline.points[outline.edges[~outline.is_wall]]
    for cut in partition.cuts:
        axis = int(cut[0, 0] == cut[1, 0])
        is_ours = ((pieces >= cut[0] - near) & (pieces <= cut[1] + near)).all(axis=(1, 2))
        if not len(spans := np.sort(np.sort(pieces[is_ours, :, axis], axis=1), axis=0)):
            continue
        for run in np.split(spans, np.flatnonzero(spans[1:, 0] > spans[:-1, 1] + near) + 1):
            gaps = max(round((run[-1, 1] - run[0, 0]) / spacing), _POWERS - 1)
            shares = np.linspace(0, 1, gaps + 1)
            shares -= 0.05 * np.sin(2 * np.pi * shares)
            interfaces.append(Interface(axis, float(cut[0, 1 - axis]), run[0, 0] + shares * (run[-1, 1] - run[0, 0])))
    return interfaces


class Skeleton:
    """All interfaces. An end has its boundary value, or that of the earlier interface that it lies on. So the values
    along them are linear in the data: 1 for the walls, and then the value at each node."""

    def __init__(self, model: PdeModel, interfaces: Sequence[Interface]) -> None:
        self.interfaces, self._near = interfaces, 4 * tolerance(model.domain)
        self.nodes = np.vstack([interface.points(interface.knots[1:-1]) for interface in interfaces])
        self._at_knots: list[csr_array] = []
        first = 1
        for interface in interfaces:
            count, ends = len(interface.knots), interface.points(interface.knots[[0, -1]])
            rows = np.eye(count, 1 + len(self.nodes), first - 1)
            is_on_wall = distances_at(model.domain, ends) <= self._near
            rows[[0, -1]] = self.trace(ends).toarray() * ~is_on_wall[:, None]
            rows[[0, -1], 0] += np.where(is_on_wall, model.boundary_values(point_set(ends)), 0)
            self._at_knots.append(csr_array(rows))
            first += count - 2

    def holds(self, interface: Interface, points: Array) -> Flags:
        """Say which points lie on the interface."""
        return interface.distances(points) <= self._near

    def trace(self, points: Array) -> csr_array:
        """Return the matrix from the data to the values at the points. A point on no interface gets 0."""
        is_left, blocks, rows = np.ones(len(points), dtype=bool), [], []
        for interface, at_knots in zip(self.interfaces, self._at_knots, strict=False):
            ours = np.flatnonzero(is_left & self.holds(interface, points))
            blocks.append(interface.cardinals(points[ours, interface.axis]) @ at_knots)
            rows.append(ours)
            is_left[ours] = False
        blocks.append(csr_array((int(is_left.sum()), 1 + len(self.nodes))))
        return csr_array(vstack(blocks, format="csr")[np.argsort(np.concatenate([*rows, np.flatnonzero(is_left)]))])

    @cached_property
    def samples(self) -> Array:
        """These are points along all interfaces, closer together than the nodes."""
        return np.vstack([interface.points(interface.places) for interface in self.interfaces])

    @cached_property
    def overshoot(self) -> float:
        """This is the Lebesgue constant: the most that errors of 1 at the nodes make between them."""
        return float(abs(self.trace(self.samples)[:, 1:]).sum(axis=1).max())
