"""The eigenvalues and eigenfunctions of the generator L, and of its adjoint L*.

With V mu = diag(alpha) V, the modes y = V x decay separately, and have stationary covariance C = V rho V^T. Let
He_p(y; C) be the derivative of order p at s = 0 of exp(s.y - s.C s / 2), divided by sqrt(p!). Then

    h_p(x) = He_p(y; C)                     L h_p = -(p.alpha) h_p
    u_p(x) = He_p(C^-1 y; C^-1) u_0(x)      L* u_p = -(p.alpha) u_p

and h_p u_q integrates to 1 if p = q, and otherwise to 0. Nothing is conjugated, even where alpha is complex.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmcserve.gaussian._arrays import (
    Array,
    RealOrComplex,
    duration,
    leading_phases,
    point_rows,
    read_only,
    shaped,
    whole_number,
)
from rmcserve.gaussian._normal import Normal
from rmcserve.gaussian._structure import balancing_units

# A multi-index as the sorted list of its modes, with repeats: p = (2, 0, 1) is (0, 0, 2).
_Term: TypeAlias = tuple[int, ...]

_MAX_TERMS = 100_000
_MAX_DEGREE = 1_000
_MAX_TABLE_ENTRIES = 4_000_000
# Rounding splits a Jordan block into eigenvectors with a condition number of about 1e8 or more.
_MAX_CONDITION = 1e6


class Spectrum(NamedTuple):
    """Eigenvalues -(p . decay_rates) of the generator, slowest first, and in each row the multi-index p of one."""

    eigenvalues: RealOrComplex
    multi_indices: NDArray[np.int64]


class HermiteBasis:
    """The eigenvectors of a stable mu, and all that is built from them."""

    def __init__(self, mu: Array, stationary: Normal, reversible: bool) -> None:
        self.stationary = stationary
        has_density = stationary.rank == len(mu)
        self._units = np.sqrt(np.diag(stationary.covariance)) if has_density else balancing_units(mu)
        rates: RealOrComplex
        rows: RealOrComplex
        if reversible and has_density:
            # Whitening makes mu symmetric, which keeps the modes of a repeated eigenvalue uncorrelated.
            whitening = stationary._whitening() * self._units
            whitened = whitening @ (mu * self._units / self._units[:, None]) @ np.linalg.inv(whitening)
            rates, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
            rows = vectors.T @ whitening
        else:
            rates, vectors = np.linalg.eig((mu * self._units / self._units[:, None]).T)
            rows = vectors.T
        order = np.lexsort((rates.imag, rates.real))
        self.rates = read_only(rates[order])
        self._unit_rows = (rows / (leading_phases(rows) * np.linalg.norm(rows, axis=1))[:, None])[order]

    @cached_property
    def _left(self) -> RealOrComplex:
        """Return V, scaled so that E|y_i|^2 = 1 for each mode that the noise reaches."""
        if np.linalg.cond(self._unit_rows) > _MAX_CONDITION:
            raise ValueError("mu is defective, or too nearly so: its eigenvectors do not form a usable basis")
        rows = self._unit_rows / self._units
        variances = (np.abs(rows @ self.stationary._loadings) ** 2).sum(axis=1)
        reached = variances > 1e-24 * (np.abs(rows) @ self.stationary._deviations) ** 2
        left: RealOrComplex = rows / np.sqrt(np.where(reached, variances, 1))[:, None]
        return left

    def spectrum(self, count: int) -> Spectrum:
        """List the `count` slowest eigenvalues, by a best-first search over the multi-indices."""
        speeds = self.rates.real.tolist()
        steps = np.eye(len(speeds), dtype=np.int64)
        # Entries are (decay rate, row of the parent, mode added to it); the mode is the last that p uses.
        frontier = [(speeds[0], 0, 0)]
        decays = [0.0]
        visited = [np.zeros(len(speeds), dtype=np.int64)]
        while len(visited) < count:
            decay, parent, mode = heapq.heappop(frontier)
            # Repeating or advancing the last mode reaches every p once, and never from a faster one.
            heapq.heappush(frontier, (decay + speeds[mode], len(visited), mode))
            if mode + 1 < len(speeds):
                heapq.heappush(frontier, (decays[parent] + speeds[mode + 1], parent, mode + 1))
            visited.append(visited[parent] + steps[mode])
            decays.append(decay)
        indices = np.array(visited)[:count]
        return Spectrum(0 - indices @ self.rates, indices)

    def eigenfunction(self, multi_index: ArrayLike, points: ArrayLike, *, adjoint: bool) -> RealOrComplex:
        """Evaluate h_p, or u_p if `adjoint`, at the points."""
        terms = _terms_below(multi_index, len(self.rates))
        weights = np.zeros(len(terms))
        weights[-1] = 1
        return self.series(terms, weights, points, adjoint=adjoint)

    def series(
        self, terms: Sequence[_Term], weights: RealOrComplex, points: ArrayLike, *, adjoint: bool
    ) -> RealOrComplex:
        """Evaluate the weighted sum of the h_p, or of the u_p."""
        rows, shape = point_rows(points, len(self.rates))
        if adjoint:
            whitening = self.stationary._whitening()
            right = whitening @ (self._units[:, None] * np.linalg.inv(self._left * self._units))
            # C^-1 y = V^-T rho^-1 x. Starting the recurrence from u_0 keeps the far tails from overflowing.
            forms, covariance, first = right.T @ whitening, right.T @ right, self.stationary.density(rows)
        else:
            forms, first = self._left, np.ones(len(rows))
            covariance = forms @ self.stationary.covariance @ forms.T
        batch = _MAX_TABLE_ENTRIES // len(terms)
        parts = [
            weights @ _hermite_table(terms, forms @ rows[at : at + batch].T, covariance, first[at : at + batch])
            for at in range(0, max(len(rows), 1), batch)
        ]
        return shaped(np.concatenate(parts), shape)

    def expand(self, initial: Normal, degree: int) -> "DensityExpansion":
        """Project a normal law onto the u_p of at most this degree."""
        self.stationary._whitening()  # Refuses now, not at the first evaluation, if there is no density.
        size = len(self.rates)
        if degree > _MAX_DEGREE:
            raise ValueError(f"degree must be at most {_MAX_DEGREE:,}, not {degree:,}")
        if math.comb(size + degree, size) > _MAX_TERMS:
            raise ValueError(f"degree {degree} in {size} dimensions needs over {_MAX_TERMS:,} terms")
        terms = [
            term for order in range(degree + 1) for term in itertools.combinations_with_replacement(range(size), order)
        ]
        # For X ~ N(m, S), E h_p(X) = He_p(V m; V (rho - S) V^T).
        deficit = self._left @ (self.stationary.covariance - initial.covariance) @ self._left.T
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = _hermite_table(terms, self._left @ initial.mean[:, None], deficit, np.ones(1))[:, 0]
        if not np.isfinite(coefficients).all():
            raise ValueError(f"the coefficients overflow at degree {degree}: initial is too far from stationary")
        indices = np.array([np.bincount(np.array(term, dtype=np.int64), minlength=size) for term in terms])
        eigenvalues = 0 - indices @ self.rates
        order = np.argsort(-eigenvalues.real, kind="stable")
        return DensityExpansion(
            eigenvalues=read_only(eigenvalues[order]),
            multi_indices=read_only(indices[order]),
            coefficients=read_only(coefficients[order]),
            _modes=self,
            _terms=[terms[position] for position in order],
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DensityExpansion:
    """u(x, t) = sum_p coefficient_p exp(eigenvalue_p t) u_p(x), slowest first. From `expand_density`."""

    eigenvalues: RealOrComplex
    multi_indices: NDArray[np.int64]
    coefficients: RealOrComplex
    _modes: HermiteBasis
    _terms: list[_Term]

    def density(self, points: ArrayLike, time: float) -> Array:
        """Evaluate the truncated sum. It integrates to 1, but may dip below 0."""
        weights = self.coefficients * np.exp(self.eigenvalues * duration(time))
        # Complex terms come in conjugate pairs.
        return self._modes.series(self._terms, weights, points, adjoint=True).real

    def __repr__(self) -> str:
        return f"<DensityExpansion of degree {max(map(len, self._terms))}, {len(self._terms)} terms>"


def _terms_below(multi_index: ArrayLike, size: int) -> list[_Term]:
    """List every q <= p, ending with p."""
    entries = np.atleast_1d(np.asarray(multi_index, dtype=object))
    if entries.shape != (size,):
        raise ValueError(f"multi_index must have shape ({size},), but has shape {entries.shape}")
    powers = [whole_number(entry, "each entry of multi_index") for entry in entries]
    if sum(powers) > _MAX_DEGREE:
        raise ValueError(f"the degree of multi_index must be at most {_MAX_DEGREE:,}, not {sum(powers):,}")
    if math.prod(power + 1 for power in powers) > _MAX_TERMS:
        raise ValueError(f"multi_index is too large: its recurrence needs over {_MAX_TERMS:,} terms")
    terms: list[_Term] = [()]
    for mode, power in enumerate(powers):
        terms = [term + (mode,) * repeats for term in terms for repeats in range(power + 1)]
    return terms


def _hermite_table(terms: Sequence[_Term], y: RealOrComplex, covariance: RealOrComplex, first: Array) -> RealOrComplex:
    """`first` times He_p(y; C): a row for each term, a column for each column of y. With p, `terms` has every q <= p.

    For p = q + e_i: sqrt(p_i) He_p = y_i He_q - sum_j C_ij sqrt(q_j) He_(q - e_j).
    """
    table = np.empty((len(terms), len(first)), dtype=y.dtype)
    row_of = {term: row for row, term in enumerate(terms)}
    table[row_of[()]] = first
    for term in sorted(terms, key=len)[1:]:
        lower, mode = term[:-1], term[-1]
        value = y[mode] * table[row_of[lower]]
        for other, power, without in _removals(lower):
            value -= covariance[mode, other] * math.sqrt(power) * table[row_of[without]]
        table[row_of[term]] = value / math.sqrt(term.count(mode))
    return table


def _removals(term: _Term) -> Iterable[tuple[int, int, _Term]]:
    """Yield (j, q_j, q - e_j) for each mode j of q."""
    for mode in set(term):
        position = term.index(mode)
        yield mode, term.count(mode), term[:position] + term[position + 1 :]
