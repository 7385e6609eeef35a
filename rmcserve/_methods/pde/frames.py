"""Space and time as linear functions of normal scores, which keep a tilted line or sheet one mode."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.landscape import log_normal
from rmcserve._estimation import coverage
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._models.pde.model import PdeModel


class Frame(NamedTuple):
    """Space, and then time if it is used, are the `centre` plus the `deviations` times normal scores."""

    centre: Array
    deviations: Array

    @classmethod
    def of(cls, model: PdeModel, travel: "Travel", track: Array | float = 0.0) -> "Frame":
        """Cover the domain and its times, as seen from each point of a `track`.

        Along an unbounded axis, cover the query points and the walks from those.
        """
        domain, x, reach = model.domain, model.query_points.locations.x, travel.reach
        size = max(domain.size, model.source_scale if math.isfinite(model.source_scale) else 0) or 1
        margin = coverage.FRAME_SPREADS * np.where(np.isfinite(reach), reach, size)
        is_finite, track = np.isfinite(domain.high - domain.low), np.zeros((len(x), 1)) + track
        low = np.append(np.where(is_finite, domain.low, x.min(axis=1) - margin) - track.max(axis=1), domain.times[0])
        high = np.append(np.where(is_finite, domain.high, x.max(axis=1) + margin) - track.min(axis=1), domain.times[1])
        return cls((low + high) / 2, (high - low) / 2)

    def first(self, count: int) -> "Frame":
        """Keep so many coordinates."""
        return Frame(self.centre[:count], self.deviations[:count])

    def points(self, scores: Array) -> Array:
        """Return the points with these scores. Both are columns."""
        return np.asarray(self.centre[:, None] + self.deviations[:, None] * scores)

    def scores(self, points: Array) -> Array:
        """Undo `points`."""
        return np.asarray((points - self.centre[:, None]) / self.deviations[:, None])


class Travel(NamedTuple):
    """By axis, the typical variance per unit of time and speed of the walks, and the time in which they end or fade."""

    variances: Array
    speeds: Array
    time: float

    @classmethod
    def of(cls, model: PdeModel) -> "Travel":
        """Take medians around the query points."""
        domain, points = model.domain, model.domain.interior[:64]
        decay = -np.median(np.nan_to_num(domain.values([model.equation.potential], points)[0]))
        time = min(np.ptp(domain.times) if model.is_parabolic else math.inf, 2 / decay if decay > 0 else math.inf)
        variances = np.median(np.nan_to_num(model.variances(points), posinf=0), axis=1)
        return cls(variances, np.median(model.speeds(points), axis=1), float(time))

    @property
    def reach(self) -> Array:
        """This is about how far they get. It may be infinite."""
        reach = np.hypot(np.sqrt(self.variances * self.time), self.speeds * self.time)
        return np.where(reach > 0, reach, math.inf)

    def spread(self, room: Array) -> Array:
        """Return how far they part from each other, before they end or the drift has taken them across the room."""
        return np.fmin(np.sqrt(self.variances * min(self.time, (2 * room / self.speeds).min())), room)


@dataclass(frozen=True, eq=False)
class PlacedMode:
    """A component in the scores of a frame that moves along a `path`. Scores that it lacks are standard normal."""

    component: Component
    frame: Frame
    path: tuple[Node, ...]
    mass: float = 0.0

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        count, component, at = len(self.frame.centre), self.component, self.component.coordinates
        mean, root = np.zeros(count), np.eye(count)
        mean[at], root[np.ix_(at, at)] = component.centre, component.turned(np.diag(component.moments[1]))
        if component.chart:
            mean[at] = component.chart.bent(mean[at, None])[0][:, 0]
        return self.frame.points(mean[:, None])[:, 0], root * self.frame.deviations[:, None]

    @property
    def centre(self) -> Array:
        """Its mean in the frame's coordinates, or on a curved ridge the point that stands for that."""
        return self._moments[0]

    def widths(self, units: Array) -> Array:
        """Return its standard deviations along its principal axes in space at any one time, in these `units`."""
        root = self._moments[1]
        for row in root[len(self.path) :]:
            root = root[:-1] - np.outer(root[:-1] @ row, row) / (row @ row)
        return np.asarray(np.linalg.svd(root / units[:, None], compute_uv=False))

    def drawn(self, normals: Array) -> Array:
        """Turn standard normal points into its own."""
        scores, at = normals.copy(), self.component.coordinates
        scores[at] = self.component.drawn(normals[at])
        return self.frame.points(scores)

    def log_density(self, points: Array, halves: Array | float = 0.0) -> Array:
        """Return about the greatest logarithm of its density in boxes of these half-widths around the points."""
        component, at, scores = self.component, self.component.coordinates, self.frame.scores(points)
        room = halves / self.frame.deviations
        own = scores[at]
        if room.any():
            vectors, mean = component.in_frame(own), component.moments[:1].T
            reaches = sum(np.abs(component.in_frame(own + side[:, None]) - vectors) for side in np.diag(room[at]))
            own = component.summit[:, None] + component.turned(vectors - (vectors - mean).clip(-reaches, reaches))
            own = component.chart.bent(own)[0] if component.chart else own
        others = np.delete((np.abs(scores) - room[:, None]).clip(0), at, axis=0)
        return np.asarray(component.log_density(own) + log_normal(others) - np.log(self.frame.deviations).sum())
