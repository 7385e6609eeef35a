"""Finds what each cell does to the state that flows into it: exactly for the frozen operator, and as a polynomial.

A projector P takes the modes that are followed forwards, and Q = I - P those that grow too fast for that and are
followed backwards. The inflow is P y(low) + Q y(high), and the outflow is P y(high) + Q y(low).

The polynomial is the upwind discontinuous Galerkin solution. It damps fast modes however wide the cell is, so a
layer that no output depends on need not be resolved.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial import legendre

from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._methods.ode.green.balanced import BalancedSystem

_SMALL_NORM = 1 / 32
"""Below this norm, seven terms of the exponential's series are enough. The core uses the same one."""
_THRESHOLDS = np.linspace(1, 3, 9)
"""A mode is followed backwards if it grows by more e-folds over a cell than one of these."""
_MOST_GROWTH = 4.0
_MOST_LOCAL_GAIN = 0.2
_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class FrozenCells:
    """The cells of a mesh, with A frozen in the middle of each. Each array has an item for each cell.

    rate      the frozen matrix's spectral radius
    transfer  the frozen operator's map from inflow to outflow
    response  by power and state, the polynomial's coefficient for each unit of inflow, and last for the forcing
    parts     into how many the cell must be cut before its samples mean anything
    """

    lows: Array
    highs: Array
    frozen: Array
    projector: Array
    backward_modes: Indices
    rate: Array
    transfer: Array
    response: Array
    parts: Indices

    @property
    def widths(self) -> Array:
        """Measure each cell."""
        return self.highs - self.lows

    @property
    def complement(self) -> Array:
        """Return Q = I - P."""
        return np.eye(self.frozen.shape[1]) - self.projector

    @property
    def generator(self) -> Array:
        """Return A (P - Q), which moves each mode in the direction in which it is followed."""
        return self.frozen @ (self.projector - self.complement)

    def outflow(self, low: Array, high: Array) -> Array:
        """Return what flows out of each cell, given the states at its ends. With those swapped, it is the inflow."""
        return self.projector @ high + self.complement @ low


def ends_of(polynomials: Array) -> tuple[Array, Array]:
    """Evaluate each cell's polynomials at its two ends."""
    even, odd = polynomials[:, ::2].sum(axis=1), polynomials[:, 1::2].sum(axis=1)
    return even - odd, even + odd


def small_steps(generators: Array, widths: Array) -> tuple[Array, Indices]:
    """Return a distance over which each generator is small, and how often it must be doubled to pass the width."""
    norms = np.abs(generators).sum(axis=2).max(axis=1)
    units = np.minimum(_SMALL_NORM / norms, 2 * widths)
    return units, np.floor(np.log2(widths / units) + 1 + 1e-9).clip(0).astype(np.int64)


def divided(lows: Array, highs: Array, parts: Indices) -> tuple[Array, Array]:
    """Cut each cell into so many equal parts."""
    cell = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(cell)) - np.repeat(np.cumsum(parts) - parts, parts)
    starts, ends = (lows[cell] + (highs - lows)[cell] * (at / parts[cell]) for at in (rank, rank + 1))
    ends = np.where(rank + 1 == parts[cell], highs[cell], ends)
    return starts[starts < ends], ends[starts < ends]


def build(equations: BalancedSystem, lows: Array, highs: Array, degree: int) -> Stage[FrozenCells]:
    """Freeze the system on each cell. `degree` is that of the polynomial; at 0 there is none."""
    size, chunks = max(_CHUNK_ENTRIES // ((degree + 2) * equations.states) ** 2, 1), []
    for first in range(0, len(lows), size):
        chunks.append(_cells(equations, lows[first : first + size], highs[first : first + size], degree))
        yield None
    return _joined(chunks, slice(None))


def refined(equations: BalancedSystem, cells: FrozenCells, parts: Indices, degree: int) -> Stage[FrozenCells]:
    """Cut cells into their `parts`, and keep what is known of those that stay whole."""
    cut: Flags = parts > 1
    new = yield from build(equations, *divided(cells.lows[cut], cells.highs[cut], parts[cut]), degree)
    kept = np.flatnonzero(np.concatenate([~cut, np.ones(len(new.lows), dtype=bool)]))
    return _joined([cells, new], kept[np.concatenate([cells.lows, new.lows])[kept].argsort()])


def _joined(chunks: list[FrozenCells], order: Indices | slice) -> FrozenCells:
    arrays = (np.concatenate([getattr(chunk, key.name) for chunk in chunks]) for key in fields(FrozenCells))
    return FrozenCells(*(array[order] for array in arrays))


def _cells(equations: BalancedSystem, lows: Array, highs: Array, degree: int) -> FrozenCells:
    count, states, widths = len(lows), equations.states, highs - lows
    # An odd number of points has one in the middle.
    nodes, weights = legendre.leggauss(degree + 3 - degree % 2)
    matrices, forcings = equations.at((lows[:, None] + widths[:, None] * (nodes + 1) / 2).ravel())
    matrices, forcings = matrices.reshape(count, -1, states, states), forcings.reshape(count, -1, states)
    frozen = matrices[:, len(nodes) // 2]
    exponents = np.linalg.eigvals(frozen[:1] if equations.is_constant else frozen) * widths[:, None]

    if equations.boundary is None:
        backward = np.where(highs <= equations.meshed.system.start, states, 0)
        projector = np.eye(states) * (backward == 0)[:, None, None]
        needs = (exponents.real * np.where(backward, -1, 1)[:, None]).max(axis=1) / _MOST_GROWTH
        is_lasting = np.abs(exponents.real) * ((equations.highs[-1] - equations.lows[0]) / widths[:, None]) < 8
    else:
        projector, backward = _dichotomy(frozen * widths[:, None, None], exponents.real)
        needs, is_lasting = np.zeros(count), np.abs(exponents.real) < 8
    # The polynomial must not damp a wave that lasts. Between boundaries, that would look like a loss of uniqueness.
    needs = np.maximum(needs, (np.abs(exponents.imag) * is_lasting).max(axis=1) / max(degree / 2, 1))
    generator = frozen @ (2 * projector - np.eye(states)) * widths[:, None, None]
    if not equations.is_constant:
        # What one more point of a walk multiplies its weight by; (5 - B h)^-1 stands in for the Green's function.
        remainders = (matrices[:, [0, -1]] - frozen[:, None]) * widths[:, None, None, None]
        gains = 5 * np.linalg.solve((5 * np.eye(states) - generator)[:, None], remainders)
        gain = np.abs(np.linalg.eigvals(np.nan_to_num(gains))).max(axis=(1, 2))
        needs = np.maximum(needs, np.sqrt(gain / _MOST_LOCAL_GAIN).clip(max=4))

    response = np.zeros((count, 1, states, states + 1))
    if degree:
        scaled = weights * widths[:, None] / 2
        response = _galerkin(nodes, scaled[..., None, None] * matrices, scaled[..., None] * forcings, projector, degree)
    rate, parts = np.abs(exponents).max(axis=1) / widths, np.ceil(needs.clip(1, 1e9)).astype(np.int64)
    return FrozenCells(lows, highs, frozen, projector, backward, rate, _exponential(generator), response, parts)


def _dichotomy(matrices: Array, growths: Array) -> tuple[Array, Indices]:
    """Find P = (I - sign(M - threshold))/2 by Newton's iteration, with a threshold that is far from every mode."""
    states = matrices.shape[1]
    thresholds = _THRESHOLDS[np.abs(growths[..., None] - _THRESHOLDS).min(axis=1).argmax(axis=1)]
    backward = (growths > thresholds[:, None]).sum(axis=1)
    projector, mixed = np.eye(states) * (backward == 0)[:, None, None], backward % states != 0
    if mixed.any():
        sign = matrices[mixed] - thresholds[mixed, None, None] * np.eye(states)
        for _ in range(int(np.log2(np.abs(sign).max() + 1)) * 2 + 12):
            sign = (sign + np.linalg.inv(sign)) / 2
        projector[mixed] = (np.eye(states) - sign) / 2
    return projector, backward


def _exponential(matrices: Array) -> Array:
    """Square exp(M) - I, as the core does, so that slow modes keep their digits beside fast ones."""
    doublings = small_steps(matrices, np.ones(len(matrices)))[1]
    small, excess = matrices / 2.0 ** doublings[:, None, None], np.zeros_like(matrices)
    for term in range(8, 0, -1):
        excess = (small + small @ excess) / term
    for done in range(doublings.max()):
        part = excess[doublings > done]
        excess[doublings > done] = 2 * part + part @ part
    return excess + np.eye(matrices.shape[1])


def _galerkin(nodes: Array, matrices: Array, forcings: Array, projector: Array, degree: int) -> Array:
    """Solve this for each Legendre polynomial L and inflow w. A and b come times their quadrature weights.

    integral of L (z' - A z - b)  +  L(-1) P (z(-1) - w)  -  L(1) Q (z(1) - w)  =  0
    """
    count, _, states, _ = matrices.shape
    basis, powers, identity = legendre.legvander(nodes, degree), np.arange(degree + 1), np.eye(states)
    at_low, complement = (-1.0) ** powers, identity - projector
    slopes = 2.0 * ((powers > powers[:, None]) & ((powers + powers[:, None]) % 2 == 1))
    terms = np.concatenate([-matrices, np.broadcast_to(identity, (count, 1, states, states))], axis=1)
    terms = np.concatenate([terms, projector[:, None], -complement[:, None]], axis=1)
    shapes = np.array([*(np.outer(row, row) for row in basis), slopes, np.outer(at_low, at_low), np.ones_like(slopes)])
    system = np.tensordot(terms, shapes, (1, 0)).transpose(0, 3, 1, 4, 2).reshape(count, -1, len(powers) * states)
    inflows = at_low[:, None, None] * projector[:, None] - complement[:, None]
    right = np.concatenate([inflows, (basis.T @ forcings)[..., None]], axis=3).reshape(count, -1, states + 1)
    # Rows of fast states are far larger than the others, and would mislead the pivoting.
    sizes = np.abs(system).max(axis=2, keepdims=True)
    solved = np.linalg.solve(system / sizes, right / sizes).reshape(count, len(powers), -1)
    monomials = np.array([np.pad(legendre.leg2poly([0] * k + [1]), (0, degree - k)) for k in range(degree + 1)])
    response: Array = (monomials.T @ solved).reshape(count, len(powers), states, states + 1)
    return response
