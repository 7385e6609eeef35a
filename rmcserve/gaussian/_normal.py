"""The multivariate normal law."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rmcserve.gaussian._arrays import (
    EPSILON,
    Array,
    leading_phases,
    point_rows,
    read_only,
    real_array,
    shaped,
    square_matrix,
    vector,
    whole_number,
)

_CORRELATION_TOLERANCE = 1e-9


class Normal:
    """A normal law in n dimensions. The covariance may be singular."""

    mean: Array
    covariance: Array
    principal_variances: Array
    """The eigenvalues of the covariance, largest first."""
    principal_directions: Array
    """Column k is the unit eigenvector of `principal_variances[k]`."""
    rank: int

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        matrix = square_matrix(covariance, "covariance", default_size=max(real_array(mean, "mean").size, 1))
        _check_covariance(matrix)
        self._decompose(vector(mean, "mean", len(matrix)), matrix)

    @classmethod
    def _computed(cls, mean: Array, covariance: Array) -> Self:
        """Skip the checks, for a covariance that is positive semi-definite by construction but for rounding."""
        law = cls.__new__(cls)
        law._decompose(mean, covariance)
        return law

    def _decompose(self, mean: Array, covariance: Array) -> None:
        self.mean = read_only(mean)
        self.covariance = read_only(covariance / 2 + covariance.T / 2)
        # The correlation has no units, so a variance that is merely small does not lower the rank.
        self._deviations, correlation = _standardized(self.covariance)
        weights, self._axes = np.linalg.eigh(np.clip(correlation, -1, 1))
        weights[weights <= 4 * self.dimension * EPSILON * weights[-1]] = 0
        self._spreads = np.sqrt(weights)
        self.rank = int(np.count_nonzero(weights))

        factor = (self._deviations[:, None] * self._axes * self._spreads)[:, weights > 0]
        # With the largest rows first, the SVD keeps the small singular values accurate.
        order = np.argsort(-self._deviations)
        directions, singular_values, rotation = np.linalg.svd(factor[order])
        directions = directions[np.argsort(order)]
        signs = leading_phases(directions.T)
        self.principal_directions = read_only(directions * signs)
        self.principal_variances = read_only(np.pad(singular_values**2, (0, self.dimension - self.rank)))
        # Column k is sqrt(lambda_k) v_k.
        self._loadings: Array = factor @ rotation.T * signs[: self.rank]

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.mean)

    def sample(
        self, count: int, *, seed: int | np.random.Generator | None = None, components: int | None = None
    ) -> Array:
        """Draw rows mean + sum_k sqrt(lambda_k) Z_k v_k, over all principal components or the leading `components`.

        A seed gives the same Z_k whatever `components` is, so a truncated sample is a control variate for the full one.
        """
        count = whole_number(count, "count")
        kept = self.dimension if components is None else whole_number(components, "components")
        if kept > self.dimension:
            raise ValueError(f"components must be at most the dimension, {self.dimension}, not {kept}")
        if seed is not None and not isinstance(seed, np.random.Generator):
            seed = whole_number(seed, "seed")
        loadings = self._loadings[:, :kept]
        normals = np.random.default_rng(seed).standard_normal((loadings.shape[1], count))
        return self.mean + (loadings @ normals).T

    def log_density(self, points: ArrayLike) -> Array:
        """Evaluate the logarithm of the density at each point. A singular law has none."""
        rows, shape = point_rows(points, self.dimension)
        standard = (rows - self.mean) @ self._whitening().T
        half_log_determinant = np.log(self._deviations).sum() + np.log(self._spreads).sum()
        with np.errstate(over="ignore"):
            exponent = (standard**2).sum(axis=1) + self.dimension * math.log(2 * math.pi)
        return shaped(-exponent / 2 - half_log_determinant, shape)

    def density(self, points: ArrayLike) -> Array:
        """Evaluate the density at each point. A singular law has none."""
        return np.exp(self.log_density(points))

    def _whitening(self) -> Array:
        """Return M with M covariance M^T = I."""
        if self.rank < self.dimension:
            raise ValueError(
                f"the law has no density: its covariance is singular to working precision "
                f"(rank {self.rank} of {self.dimension})"
            )
        whitening: Array = (self._axes / self._spreads).T / self._deviations
        return whitening

    def __repr__(self) -> str:
        return f"Normal(mean={self.mean!r}, covariance={self.covariance!r})"


def _standardized(covariance: Array) -> tuple[Array, Array]:
    """Return the standard deviations and correlations. A constant entry has correlation 0, with itself too."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisors = np.where(deviations > 0, deviations, np.inf)
    return deviations, covariance / divisors / divisors[:, None]


def _check_covariance(covariance: Array) -> None:
    deviations, correlation = _standardized(covariance)
    # A constant entry has no scale of its own to judge rounding by, so it borrows the largest.
    rounding = 4 * len(covariance) * EPSILON * deviations.max() ** 2
    constant = deviations == 0
    varies_with_constant = (constant | constant[:, None]) & (np.abs(covariance) > rounding)
    if np.abs(correlation - correlation.T).max() > _CORRELATION_TOLERANCE:
        raise ValueError("covariance must be symmetric")
    if varies_with_constant.any() or np.linalg.eigvalsh(correlation)[0] < -_CORRELATION_TOLERANCE:
        raise ValueError("covariance must be positive semi-definite, but gives some direction a negative variance")
