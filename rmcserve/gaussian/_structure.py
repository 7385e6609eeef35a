"""Questions about (mu, sigma) whose answers must not depend on the units of time or of the states."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance

from rmcserve.gaussian._arrays import EPSILON, Array

_SYMMETRY_TOLERANCE = 1e-10
_PERTURBATION = 256 * EPSILON
_AGREEMENT = 0.01


def balancing_units(mu: Array) -> Array:
    """Return powers of two s for which the rows and columns of mu_ij s_j / s_i have like sizes."""
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, for a permutation that we do not use.
        _, (units, _) = matrix_balance(mu, permute=False, separate=True)
    return np.asarray(units, dtype=np.float64)


def slowest_rate(mu: Array) -> float:
    """Return the least real part of an eigenvalue, or 0 if rounding could account for it."""
    rate = float(np.linalg.eigvals(mu).real.min())
    return rate if abs(rate) > 4 * len(mu) * EPSILON * _rate_scale(mu) else 0.0


def has_detailed_balance(mu: Array, sigma: Array) -> bool:
    """Tell whether mu D is symmetric. Each entry is judged against a bound that has its units."""
    flux = mu @ sigma @ sigma.T
    noise = np.linalg.norm(sigma, axis=1)
    bound = np.outer(np.abs(mu) @ noise, noise)
    return bool((np.abs(flux - flux.T) <= _SYMMETRY_TOLERANCE * (bound + bound.T)).all())


def kalman_rank(mu: Array, sigma: Array) -> int:
    """Return the rank of (sigma, mu sigma, ..., mu^(n-1) sigma).

    Poor units can only hide directions, so we try two: one suits weak couplings, the other diffusion.
    """
    mu, sigma = _in_noise_units(mu, sigma)
    rank = _krylov_dimension(mu, sigma)
    return rank if rank == len(mu) else max(rank, _krylov_dimension(*_in_even_units(mu, sigma)))


def _krylov_dimension(mu: Array, sigma: Array) -> int:
    """Find the Krylov space's dimension by Arnoldi's process, as the powers of mu soon become parallel.

    Rounding can grow from step to step, so no fixed threshold tells it from a new direction. A copy with slightly
    perturbed entries runs alongside instead, and a direction counts if the two agree on it.
    """
    size = len(mu)
    generator = np.random.default_rng(0)
    drifts, noises = (
        np.stack([matrix, matrix * (1 + _PERTURBATION * generator.standard_normal(matrix.shape))])
        for matrix in (mu, sigma)
    )
    bases = np.zeros((2, size, size))
    candidates = [noises[:, :, [column]] for column in range(sigma.shape[1])]
    rank = 0
    while candidates and rank < size:
        residuals = candidate = candidates.pop(0)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            residuals = residuals - bases @ (bases.mT @ residuals)
        lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
        rounding = size * EPSILON * np.linalg.norm(candidate[0])
        if lengths.min() > max(rounding, np.linalg.norm(residuals[0] - residuals[1]) / _AGREEMENT):
            directions = residuals / lengths
            bases[:, :, [rank]] = directions
            candidates.append(drifts @ directions)
            rank += 1
    return rank


def _rate_scale(mu: Array) -> float:
    """Return the spectral radius of |mu|: the infimum of the norm of mu over all units of the states."""
    return float(np.abs(np.linalg.eigvals(np.abs(mu))).max())


def _in_noise_units(mu: Array, sigma: Array) -> tuple[Array, Array]:
    """Measures each state by the strongest path from the noise to it, and drops the states with no such path."""
    mu = np.ldexp(mu, -np.frexp(_rate_scale(mu))[1])
    with np.errstate(divide="ignore"):
        log_gains = np.log2(np.abs(mu))
        log_units = np.log2(np.abs(sigma).max(axis=1, initial=0))
    for _ in range(len(mu)):
        log_units = np.maximum(log_units, (log_gains + log_units).max(axis=1))
    reached = np.isfinite(log_units)
    return _rescaled(mu[np.ix_(reached, reached)], sigma[reached], log_units[reached])


def _in_even_units(mu: Array, sigma: Array) -> tuple[Array, Array]:
    """Minimizes the sum of (log |mu_ij|)^2 over the couplings. If any units make mu symmetric, these do."""
    coupled = mu != 0
    log_gains = np.log2(np.abs(np.where(coupled, mu, 1)))
    links = coupled.astype(np.float64) + coupled.T
    laplacian = np.diag(links.sum(axis=1)) - links
    log_units = np.linalg.lstsq(laplacian, log_gains.sum(axis=1) - log_gains.sum(axis=0), rcond=1e-10)[0]
    return _rescaled(mu, sigma, log_units)


def _rescaled(mu: Array, sigma: Array, log_units: NDArray[np.floating]) -> tuple[Array, Array]:
    """Change units by powers of two, which adds no rounding."""
    powers = np.round(log_units).astype(np.int32)
    return np.ldexp(mu, powers - powers[:, None]), np.ldexp(sigma, -powers[:, None])
