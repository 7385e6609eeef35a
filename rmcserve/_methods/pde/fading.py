"""Bounds how much less a far place counts than a near one, along the axes on which that is known.

It is known where the axis has a constant drift and diffusion, and walks end or fade at a constant rate. Anywhere else,
a drift may carry them to any place, or the Green's function may not fall at all. There, all places count alike.
"""

from typing import NamedTuple

import numpy as np

from rmcserve._graph.evaluation import Array, Flags
from rmcserve._methods.pde.frames import Travel
from rmcserve._models.pde.model import PdeModel


class Fading(NamedTuple):
    """By axis, the logarithm is -(rate gap)^power, for the gap to the range from `low` to `high`."""

    low: Array
    high: Array
    rates: Array
    power: int

    @classmethod
    def of(cls, model: PdeModel, travel: Travel, track: Array) -> "Fading":
        """Bound it as seen from each point of a `track`: by a normal tail up to a horizon, or else by the decay."""
        equation, domain, x = model.equation, model.domain, model.query_points.locations.x
        variances, speeds, _ = travel
        is_known = np.array(
            [a.is_constant and b.is_constant for a, b in zip(equation.variances, equation.drift, strict=True)]
        )
        is_known &= equation.potential.is_constant & np.isinf(domain.high - domain.low) & (variances > 0)
        low, high = x.min(axis=1) - track.max(axis=1), x.max(axis=1) - track.min(axis=1)
        if model.is_parabolic:
            time = float(np.ptp(domain.times))
            rates = np.where(is_known, (2 * variances * time) ** -0.5, 0)
            return cls(low - speeds * time, high + speeds * time, rates, 2)
        decay = -float(domain.values([equation.potential], model.query_points.locations[:1])[0][0])
        rates = 2 * decay / (np.sqrt(speeds**2 + 2 * variances * decay) + speeds) if decay > 0 else 0 * speeds
        return cls(low, high, np.where(is_known, rates, 0), 1)

    @property
    def is_known(self) -> Flags:
        """By axis, this says whether far places count for less."""
        return self.rates > 0

    def logarithms(self, points: Array, halves: Array | float = 0.0) -> Array:
        """Return the bound in boxes of these half-widths around the points. The noise may tie the axes together, so
        only the one that fades most counts."""
        count = len(self.rates)
        x, room = points[:count], np.resize(halves, count)[:, None]
        gaps = (np.maximum(self.low[:, None] - x, x - self.high[:, None]) - room).clip(0)
        return np.asarray(-((self.rates[:, None] * gaps).max(axis=0) ** self.power))
