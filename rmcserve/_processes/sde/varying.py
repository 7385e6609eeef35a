"""Transition laws of dX = (A X + b) dt + B dW with coefficients that vary in time, for many intervals at once.

With N(s) the flow from s to the end, M = N(start), c = integral of N b and Q = integral of N B B^T N^T. N solves
N(s) = I + integral from s of N A, which is iterated on Gauss's nodes. An interval is halved until its halves agree.
"""

import sys
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from rmcserve._graph.derivatives import rounding_errors
from rmcserve._graph.evaluation import Array, Flags, Indices, evaluate
from rmcserve._graph.nodes import Node
from rmcserve._problem.errors import SolveError
from rmcserve._processes.linear_laws import Transition

TOLERANCE = 1e-12
_TINY = 1e-280
_NODES = 12
_MOST_ITERATIONS = 40
_MOST_NUMBERS = 2**18
"""One array holds at most this many numbers."""
_MOST_WORK = 2**28
"""Work is counted in numbers iterated. For a small system, this much takes a few seconds."""
_MOST_STIFFNESS = 1e6
"""Rates that add up to more than this are sure to need more work than that, and are refused before any is done."""


class VaryingLaws:
    """Computes transition laws by adaptive Gauss collocation, to the relative `TOLERANCE`."""

    def __init__(self, entries: Sequence[Node], time: Node, size: int) -> None:
        """`entries` are A, b and B, row by row."""
        self._time, self._size, self._work = time, size, 0
        self._constants = np.array([entry.value or 0.0 for entry in entries])
        self._moving = [at for at, entry in enumerate(entries) if entry.value is None]
        nodes = [entries[at] for at in self._moving]
        self._nodes = [*nodes, *rounding_errors(nodes, {time: abs(time) * sys.float_info.epsilon})]
        points, weights = legendre.leggauss(_NODES)
        self._points, self._weights = (points + 1) / 2, weights / 2
        # Row i integrates the polynomial through the nodes from node i to the end.
        basis = np.linalg.inv(legendre.legvander(points, _NODES - 1))
        self._to_end = -legendre.legval(points, legendre.legint(basis, lbnd=1)).T / 2

    def between(self, starts: Array, ends: Array) -> list[Transition]:
        """Return the transition law of each interval."""
        self._work = 0
        square = np.full((len(starts), self._size, self._size), _TINY)
        with np.errstate(all="ignore"):
            if len(starts) and (stiffness := self._stiffness(starts, ends)).sum() > _MOST_STIFFNESS:
                raise _too_stiff(starts[stiffness.argmax()])
            laws = self._refined(starts, ends, Transition(square, square[..., 0], square))
        return [Transition(*law) for law in zip(*laws, strict=True)]

    def _stiffness(self, starts: Array, ends: Array) -> Array:
        """Return each width times the largest rate sqrt|A[i, j] A[j, i]|, which no choice of units changes."""
        parts = np.array_split((starts + ends) / 2, -(-len(starts) * len(self._constants) // _MOST_NUMBERS))
        drifts = (self._coefficients(times[:, None])[0][0] for times in parts if len(times))
        rates = [np.abs(drift * drift.swapaxes(2, 3)).max(axis=(1, 2, 3)) for drift in drifts]
        return np.asarray(np.sqrt(np.concatenate(rates)) * (ends - starts))

    def _refined(self, starts: Array, ends: Array, floors: Transition) -> Transition:
        """Halve the intervals until their laws settle. Errors below the `floors` are lost in a longer interval."""
        count = len(starts)
        if count > 1 and count * 3 * _NODES * len(self._constants) > _MOST_NUMBERS:
            parts = np.array_split(np.arange(count), 2)
            halves = [self._refined(starts[part], ends[part], _taken(floors, part)) for part in parts]
            return Transition(*map(np.concatenate, zip(*halves, strict=True)))
        middles = (starts + ends) / 2
        laws, allowed, is_lost = self._rule(np.hstack([starts, starts, middles]), np.hstack([ends, middles, ends]))
        joined, is_lost = _joined(_taken(laws, np.arange(count, 3 * count))), is_lost[:count]
        is_rough, handed = is_lost.copy(), []
        for whole, halved, limit, floor in zip(laws, joined, allowed, floors, strict=True):
            is_rough |= ~(np.abs(whole[:count] - halved) <= limit[:count] + floor).reshape(count, -1).all(axis=1)
            size = np.abs(halved)
            size[is_lost] = 0
            handed.append(np.fmax(floor, TOLERANCE * size) / 2)
        if is_rough.any():
            starts, middles, ends = starts[is_rough], middles[is_rough], ends[is_rough]
            if self._work > _MOST_WORK or ((middles <= starts) | (ends <= middles)).any():
                raise _too_stiff(starts[0])
            floors = _taken(Transition(*handed), np.tile(np.flatnonzero(is_rough), 2))
            finer = _joined(self._refined(np.concatenate([starts, middles]), np.concatenate([middles, ends]), floors))
            for part, better in zip(joined, finer, strict=True):
                part[is_rough] = better
        return joined

    def _coefficients(self, times: Array) -> list[list[Array]]:
        """Return A, b and B by interval and node, and then the error that each may have, with its rounding."""
        size, count = self._size, len(self._moving)
        evaluated = np.array(evaluate(self._nodes, {self._time: times.ravel()}, times.size)).T
        values = np.tile(self._constants, (times.size, 1))
        values[:, self._moving] = evaluated[:, :count]
        errors = TOLERANCE * np.abs(values)
        errors[:, self._moving] += 8 * evaluated[:, count:]
        split = (np.hsplit(array, [size**2, size**2 + size]) for array in (values, errors))
        return [[part.reshape(*times.shape, size, part.shape[1] // size) for part in parts] for parts in split]

    def _flow(self, scaled: Array) -> tuple[Array, Flags]:
        """Iterate N by interval and node, from A times the width. Also flag where the iteration found no limit."""
        identity = np.eye(self._size)
        flow = np.broadcast_to(identity, scaled.shape)
        for _ in range(_MOST_ITERATIONS):
            self._work += scaled.size // self._size + 2048
            slopes = (flow * scaled if self._size == 1 else flow @ scaled).reshape(len(scaled), _NODES, -1)
            flow, last = identity + (self._to_end @ slopes).reshape(scaled.shape), flow
            changes = np.abs(flow - last)
            if (is_settled := (changes <= 0.01 * TOLERANCE * np.abs(flow)).all(axis=(1, 2, 3))).all():
                break
        return flow, ~is_settled & ~(changes.max(axis=(1, 2, 3)) <= TOLERANCE)

    def _rule(self, starts: Array, ends: Array) -> tuple[Transition, Transition, Flags]:
        """Return the laws, how far each entry may be off, and where the iteration found no limit."""
        widths, identity = (ends - starts)[:, None], np.eye(self._size)
        (drift, forcing, noise), errors = self._coefficients(starts[:, None] + widths * self._points)
        # Where A is constant, intervals of one width share their flow.
        is_constant = min(self._moving, default=identity.size) >= identity.size
        keys = ends - starts if is_constant else np.arange(len(starts), dtype=float)
        _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
        flow, is_lost = self._flow(drift[firsts] * widths[firsts, :, None, None])
        flow, is_lost = flow[copies], is_lost[copies]
        self._work += 8 * drift.size // self._size

        def integral(values: Array) -> Array:
            total: Array = np.einsum("kn,knij->kij", widths * self._weights, values)
            return total

        spread, sizes = flow @ noise, np.abs(flow)
        covariance = integral(spread @ spread.swapaxes(2, 3))
        laws = Transition(identity + integral(flow @ drift), integral(flow @ forcing)[..., 0], covariance)
        cross = integral(sizes @ np.abs(noise) @ (sizes @ errors[2]).swapaxes(2, 3))
        moved = TOLERANCE * identity + integral(sizes @ errors[0])
        # An error in A is one in N, and so in c and Q. Beside a pole, the time's rounding makes it the largest.
        slip = integral(errors[0])
        pushed = integral(sizes @ errors[1]) + slip @ integral(sizes @ np.abs(forcing))
        cross += slip @ np.abs(covariance)
        return laws, Transition(moved, pushed[..., 0], cross + cross.swapaxes(1, 2)), is_lost


def _too_stiff(time: float) -> SolveError:
    return SolveError(
        f"near time {time:g}, the coefficients are too stiff or too rough for the law of a step to be computed;"
        " try the method mlmc"
    )


def _taken(laws: Transition, which: Indices) -> Transition:
    return Transition(*(part[which] for part in laws))


def _joined(laws: Transition) -> Transition:
    """Compose each law in the first half of a stack with its partner in the second."""
    (matrix, later), (shift, more), (covariance, added) = (np.split(part, 2) for part in laws)
    moved = (later @ shift[..., None])[..., 0] + more
    return Transition(later @ matrix, moved, later @ covariance @ later.swapaxes(1, 2) + added)
