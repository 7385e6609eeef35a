"""The Ornstein-Uhlenbeck process."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rmcserve._processes.linear_laws import constant_transition
from rmcserve.gaussian._arrays import (
    Array,
    RealOrComplex,
    duration,
    read_only,
    real_array,
    square_matrix,
    vector,
    whole_number,
)
from rmcserve.gaussian._hermite import DensityExpansion, HermiteBasis, Spectrum
from rmcserve.gaussian._normal import Normal
from rmcserve.gaussian._structure import balancing_units, has_detailed_balance, kalman_rank, slowest_rate


class OrnsteinUhlenbeck:
    """dX = -mu X dt + sigma dW, with mu n x n and sigma n x m. A scalar stands for that multiple of the identity.

    With D = sigma sigma^T, the generator is L f = D : grad grad f / 2 - (mu x) . grad f.
    """

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        noise = real_array(sigma, "sigma")
        self._mu = read_only(square_matrix(mu, "mu", default_size=max(len(noise), 1) if noise.ndim else 1))
        size = len(self._mu)
        if noise.ndim == 0:
            noise = noise * np.eye(size)
        if noise.ndim != 2 or len(noise) != size:
            raise ValueError(f"sigma must be a scalar or have shape ({size}, m), but has shape {noise.shape}")
        self._sigma = read_only(noise)

    @property
    def mu(self) -> Array:
        """The drift matrix, which is read-only."""
        return self._mu

    @property
    def sigma(self) -> Array:
        """The noise matrix, which is read-only."""
        return self._sigma

    @property
    def dimension(self) -> int:
        """The number of states."""
        return len(self._mu)

    def is_stable(self) -> bool:
        """Tell whether every eigenvalue of mu has a positive real part, beyond rounding."""
        return self._slowest_rate > 0

    def is_reversible(self) -> bool:
        """Tell whether the stationary process satisfies detailed balance, which it does if mu D is symmetric."""
        self._require_stable()
        return has_detailed_balance(self.mu, self.sigma)

    def kalman_rank(self) -> int:
        """Return the dimension of the subspace that the noise reaches. If it is n, X(t) has a density for t > 0."""
        return kalman_rank(self.mu, self.sigma)

    def transition_law(self, initial: ArrayLike | Normal, time: float) -> Normal:
        """Return the law of X(time), where X(0) is a point or has a normal law."""
        start, time = self._initial_law(initial), duration(time)
        with np.errstate(over="ignore", invalid="ignore"):
            decay, spread = self._propagate(self.sigma @ self.sigma.T, time)
            mean, covariance = decay @ start.mean, decay @ start.covariance @ decay.T + spread
        return _finite_law(mean, covariance, f"the law at time {time:g}")

    def stationary_law(self) -> Normal:
        """Return N(0, rho), where mu rho + rho mu^T = D."""
        return self._stationary_law

    def decay_rates(self) -> RealOrComplex:
        """Return mu's eigenvalues, by real and then imaginary part. Entry k of a multi-index goes with rate k."""
        return self._modes.rates

    def spectrum(self, count: int) -> Spectrum:
        """Return the `count` slowest eigenvalues of L, from 0 on, with repeats."""
        return self._modes.spectrum(whole_number(count, "count"))

    def eigenfunction(self, multi_index: ArrayLike, points: ArrayLike) -> RealOrComplex:
        """Evaluate the Hermite polynomial h_p, with L h_p = -(p . decay_rates) h_p."""
        return self._modes.eigenfunction(multi_index, points, adjoint=False)

    def adjoint_eigenfunction(self, multi_index: ArrayLike, points: ArrayLike) -> RealOrComplex:
        """Evaluate u_p, with L* u_p = -(p . decay_rates) u_p. Then h_p u_q integrates to 1 if p = q, else to 0."""
        return self._modes.eigenfunction(multi_index, points, adjoint=True)

    def expand_density(self, initial: ArrayLike | Normal, degree: int) -> DensityExpansion:
        """Expand the density of X(t) in the u_p of at most this degree, where X(0) is a point or has a normal law."""
        return self._modes.expand(self._initial_law(initial), whole_number(degree, "degree"))

    @cached_property
    def _slowest_rate(self) -> float:
        return slowest_rate(self.mu)

    @cached_property
    def _modes(self) -> HermiteBasis:
        return HermiteBasis(self.mu, self._stationary_law, self.is_reversible())

    @cached_property
    def _stationary_law(self) -> Normal:
        self._require_stable()
        # The transition adds up semi-definite terms, so small variances keep digits that a Schur method would lose.
        # By this time, even t^n exp(-rate t) is far below rounding.
        horizon = (800 + 10 * self.dimension) / self._slowest_rate
        covariance = np.zeros_like(self.mu)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(3):  # Iterative refinement wins back the digits that a stiff mu costs.
                flux = self.mu @ covariance
                covariance = covariance + self._propagate(self.sigma @ self.sigma.T - (flux + flux.T), horizon)[1]
        return _finite_law(np.zeros(self.dimension), covariance, "the stationary law")

    def _propagate(self, diffusion: Array, time: float) -> tuple[Array, Array]:
        """Return exp(-mu t), and the integral of exp(-mu s) diffusion exp(-mu^T s) over 0 < s < t."""
        units = balancing_units(self.mu)
        ratios, products = units / units[:, None], np.outer(units, units)
        drift = -self.mu * ratios
        if not np.isfinite(2 * np.abs(drift).sum() * time):
            raise ValueError(f"mu times the time {time:g} overflows")
        step = constant_transition(drift, np.zeros(self.dimension), diffusion / products, time)
        return step.matrix / ratios, step.covariance * products

    def _require_stable(self) -> None:
        if not self.is_stable():
            raise ValueError(
                f"there is no stationary law to settle to: mu has an eigenvalue with real part {self._slowest_rate:g}, "
                "and all must be positive"
            )

    def _initial_law(self, initial: ArrayLike | Normal) -> Normal:
        if not isinstance(initial, Normal):
            return Normal(vector(initial, "initial", self.dimension), 0)
        if initial.dimension != self.dimension:
            raise ValueError(f"initial has dimension {initial.dimension}, but the process has {self.dimension}")
        return initial

    def __repr__(self) -> str:
        return f"OrnsteinUhlenbeck(mu={self.mu!r}, sigma={self.sigma!r})"


def _finite_law(mean: Array, covariance: Array, name: str) -> Normal:
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise ValueError(f"{name} overflows")
    return Normal._computed(mean, covariance)
