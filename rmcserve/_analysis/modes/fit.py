"""Fits a mixture to a term's mass by cross-entropy: each component moves to the samples that it answers for."""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.landscape import Landscape
from rmcserve._graph.evaluation import Array

FEWEST_HITS = 16
"""A fit with fewer effective samples has not measured the mass."""
_GOOD_SHARE = 0.4
"""A fit is left alone once this share of its samples is effective."""
_REFITS = 8
SAMPLES, _SAMPLES_EACH = 1024, 128
_HEAVIEST, _HEAVY = 6, 30
"""So many probes are offered as starts, if they are this many times the mean."""
_MISSED = 0.5
"""A component is taken if its surroundings would add this much to the mixture's relative variance."""
_UNMET = 100
"""A run would not meet a mass whose samples have so many times the mean weight."""


class MixtureFit:
    """Components, and the logarithms of their masses. If it `is_rigid`, they are only shifted."""

    def __init__(self, landscape: Landscape, first: Component, random: np.random.Generator, is_rigid: bool) -> None:
        self._landscape, self._random, self._is_rigid = landscape, random, is_rigid
        self.components, self.masses, self.hits = [first], np.zeros(1), 0.0
        self.spare: list[tuple[Component, float]] = []
        """These found no room in the mixture."""
        self.tolerated = 1.0
        """This is the unit of relative variance in which a component's surroundings are judged."""
        self.refit()

    def offer(self, component: Component, least: float, room: int) -> float:
        """Take a component if the mixture misses its mass, and if that is the `least` share.

        Return that share. One that a run would have met anyway is a reason to search on, but hardly counts otherwise.
        """
        points = component.drawn(self._random.normal(size=(len(component.summit), _SAMPLES_EACH)))
        total, target = float(log_sum(self.masses)), self._landscape.log_mass(points)
        mixture = log_sum(_densities(self.components, self.masses - total, points))
        ratios = target - np.logaddexp(component.log_density(points), mixture) - math.log(_SAMPLES_EACH)
        mass, square = float(log_sum(ratios)), float(log_sum(ratios + target - mixture))
        if not (mass - total > math.log(least) and square - 2 * total > math.log(_MISSED * self.tolerated)):
            return 0.0
        if len(self.components) < room:
            self.components.append(component)
            self.masses = np.append(self.masses, mass)
        else:
            self.spare.append((component, mass))
        return math.exp(mass - np.logaddexp(mass, total)) * (1 if square - mass - total > math.log(_UNMET) else 1e-6)

    def heaviest(self) -> Array:
        """Probe beyond the mixture, and return the points that would add most to its variance, one in each row."""
        dimensions, total = self._landscape.dimensions, log_sum(self.masses)
        width, normals = 1 + 1 / math.sqrt(dimensions), self._normals()
        points = self._drawn(width * normals)
        weights = self._landscape.log_mass(points) - total
        weights -= log_sum(_densities(self.components, self.masses - total, points))
        # This is the chance of such a point under the mixture, over that under the probe.
        rarity = 0.5 * (1 - width**2) * (normals**2).sum(axis=1).ravel() + dimensions * math.log(width)
        order = np.argsort(-np.nan_to_num(2 * weights + rarity, nan=-math.inf))
        return np.asarray(points.T[order[weights[order] > math.log(_HEAVY)][:_HEAVIEST]])

    def refit(self) -> None:
        """Draw as many samples from each component, measure the masses, and move on while that gains."""
        best = 0.0
        for refits_left in reversed(range(_REFITS)):
            points = self._drawn(normals := self._normals())
            each = normals.shape[2]
            densities = _densities(self.components, np.full(len(normals), math.log(each)), points)
            mixture = log_sum(densities)
            ratios = self._landscape.log_mass(points) - mixture
            self.masses, self.hits = log_sum((ratios + densities - mixture).T), effective_samples(ratios)
            # The shares that a run takes follow the masses.
            weights = ratios + mixture - log_sum(densities + (self.masses - log_sum(self.masses))[:, None])
            share = (
                math.exp(min(float(2 * log_sum(ratios) - log_sum(ratios + weights)), 700)) / each if self.hits else 0
            )
            is_settled = self.hits >= 4 * FEWEST_HITS and (share < 1.2 * best or self._is_rigid)
            if share > _GOOD_SHARE or is_settled or not (refits_left and self.hits):
                break
            best, pairs = max(best, share), zip(self.components, densities, strict=True)
            self.components = [self._moved(part, points, ratios + density - mixture) for part, density in pairs]

    def _normals(self) -> Array:
        count = len(self.components)
        each = max(SAMPLES // count, _SAMPLES_EACH if count <= _SAMPLES_EACH // 4 else _SAMPLES_EACH // 4)
        return self._random.normal(size=(count, self._landscape.dimensions, each))

    def _drawn(self, normals: Array) -> Array:
        return np.hstack([part.drawn(rows) for part, rows in zip(self.components, normals, strict=True)])

    def _moved(self, component: Component, points: Array, ratios: Array) -> Component:
        """Weights that rest on a few samples are tempered, so that the fit moves part of the way."""
        is_used = ratios > ratios.max() - 200
        if is_used.sum() < FEWEST_HITS:
            return component
        points, ratios = points[:, is_used], ratios[is_used] - ratios.max()
        while effective_samples(ratios) < min(4 * FEWEST_HITS, len(ratios) / 2):
            ratios *= 0.7
        moved = component.refitted(points, np.exp(ratios))
        return moved.with_moments(np.vstack([moved.moments[:1], component.moments[1:]])) if self._is_rigid else moved


def log_sum(logarithms: Array) -> Array:
    """Return the logarithm of the sum over the first axis."""
    top = np.fmin(np.fmax(logarithms.max(axis=0), -1e300), 1e300)
    return np.asarray(top + np.log(np.exp(logarithms - top).sum(axis=0)))


def _densities(components: Sequence[Component], log_shares: Array, points: Array) -> Array:
    return np.array([component.log_density(points) for component in components]) + log_shares[:, None]


def effective_samples(logarithms: Array) -> float:
    """Return the effective number of samples with these logarithms of weights."""
    weights = np.exp(logarithms - logarithms.max(initial=-math.inf))
    return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights)))
