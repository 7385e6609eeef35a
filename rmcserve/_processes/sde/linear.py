"""Exact steps of dX = (A X + b) dt + B dW, where A, b and B depend on time at most.

A step is X' = M X + c + L z, whose numbers come from the Gaussian transition law. For a bridge, each step's law is
conditioned on the conditions still ahead, which a backward information filter sums up as one noisy observation.
"""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, topological
from rmcserve._models.sde.model import SdeModel
from rmcserve._problem.errors import SolveError
from rmcserve._processes.linear_laws import Transition, constant_transition
from rmcserve._processes.sde.varying import TOLERANCE, VaryingLaws

MOST_STATES = 200


def is_known_ahead(nodes: Sequence[Node], model: SdeModel) -> bool:
    """Tell whether the nodes are affine in the state, and depend on nothing else but time."""
    states = set(model.state)
    is_plain = {node for node in topological(nodes) if node.op in ("random", "symbol")} <= {model.time, *states}
    return is_plain and not any(first_nonlinearity(node, states) for node in nodes)


def is_linear(model: SdeModel) -> bool:
    """Tell whether the SDE is linear with additive noise, and small enough for its transition law to be computed."""
    noise = [entry for row in model.diffusion for entry in row.values()]
    is_additive = not set(model.state) & set(topological(noise))
    return is_additive and len(model.state) <= MOST_STATES and is_known_ahead(model.coefficients, model)


class LinearStepper:
    """Steps a linear SDE exactly, on a table of M, c and L that is computed ahead for each step."""

    def __init__(self, model: SdeModel) -> None:
        self._model, size, zero = model, len(model.state), model.time.graph.zero
        parts = [affine_parts(a, set(model.state)) for a in model.drift]
        self._entries = [row.get(x, zero) for row, _ in parts for x in model.state] + [rest for _, rest in parts]
        self._entries += [row.get(noise, zero) for row in model.diffusion for noise in range(model.noises)]
        self.is_constant = all(entry.is_constant for entry in self._entries)
        self.accuracy = 1e-13 if self.is_constant else 100 * TOLERANCE
        self._cells: tuple[Array, Flags] = (np.zeros(0), np.zeros(0, dtype=bool))
        self._tables: dict[Hashable, Array] = {}

        # States that share neither drift nor noise stay apart, which keeps the step sparse.
        drift, _, noise = self._split(np.array([entry is not zero for entry in self._entries], dtype=float))
        linked = (drift + drift.T + noise @ noise.T + np.eye(size)) > 0
        self._together = _closure(linked)
        self._reaches = self._together if model.bridge_conditions else _closure((drift + np.eye(size)) > 0)
        self._noisy = self._together & (self._together @ noise.any(axis=1))
        self.parameter_count = int(self._reaches.sum() + size + self._noisy.sum())

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        size = len(self._model.state)
        drift, forcing, noise = np.split(values, [size * size, size * size + size])
        return drift.reshape(size, size), forcing, noise.reshape(size, self._model.noises)

    def step(self, state: Sequence[Node], parameters: Sequence[Node], normals: Sequence[Node]) -> list[Node]:
        """Return M X + c + L z, whose nonzero entries are the `parameters`."""
        numbers = iter(parameters)
        matrix = [[(next(numbers), x) for x in compress(state, row)] for row in self._reaches]
        shift = [next(numbers) for _ in state]
        factor = [[(next(numbers), z) for z in compress(normals, row)] for row in self._noisy]
        rows = zip(matrix, factor, shift, strict=True)
        return [sum((number * x for number, x in moves + noise), start) for moves, noise, start in rows]

    def follow(self, edges: Array, is_gap: Flags) -> None:
        """Have laws computed within these cells and then joined, so that a step may span any jumps and peaks."""
        self._cells = edges, is_gap

    def parameters(self, starts: Array, ends: Array) -> Array:
        """Return a row of the entries of M, c and L for each of these steps."""
        key = starts.tobytes() + ends.tobytes()
        return self._model.time.graph.memoised(self._tables, key, lambda: self._table(starts, ends))

    def _constant_laws(self, starts: Array, ends: Array) -> list[Transition]:
        drift, forcing, noise = self._split(np.array([entry.value or 0.0 for entry in self._entries]))
        # Equal steps differ in their last bits.
        widths = {float(f"{width:.13e}"): width for width in (ends - starts).tolist()[::-1]}
        known = {key: constant_transition(drift, forcing, noise @ noise.T, width) for key, width in widths.items()}
        return [known[float(f"{width:.13e}")] for width in (ends - starts).tolist()]

    def _varying_laws(self, starts: Array, ends: Array) -> list[Transition]:
        size, (edges, is_gap) = len(self._model.state), self._cells
        cuts = np.unique(np.concatenate([edges, starts, ends]))
        begins = cuts[:-1]
        steps = np.searchsorted(starts, begins, side="right") - 1
        is_used = (steps >= 0) & (begins < ends[steps])
        is_used &= ~np.append(is_gap, False)[np.searchsorted(edges, begins, side="right") - 1]
        laws = [Transition(np.eye(size), np.zeros(size), np.zeros((size, size)))] * len(starts)
        pieces = VaryingLaws(self._entries, self._model.time, size).between(begins[is_used], cuts[1:][is_used])
        for step, piece in zip(steps[is_used], pieces, strict=True):
            laws[step] = laws[step].then(piece)
        return laws

    def _table(self, starts: Array, ends: Array) -> Array:
        laws = (self._constant_laws if self.is_constant or not len(starts) else self._varying_laws)(starts, ends)
        if not all(np.isfinite(part).all() for law in laws for part in law):
            raise SolveError("the paths overflow double precision")
        scales = [np.sqrt(np.maximum(law.covariance.diagonal(), 0)) for law in laws]
        if self._model.bridge_conditions:
            laws = self._conditioned(laws, ends)
        rows = [
            [*law.matrix[self._reaches], *law.shift, *self._factor(law.covariance, scale)[self._noisy]]
            for law, scale in zip(laws, scales, strict=True)
        ]
        return np.array(rows).reshape(len(starts), self.parameter_count)

    def _conditioned(self, laws: list[Transition], ends: Array) -> list[Transition]:
        """Condition each step on what lies ahead, which says that target = observed X + N(0, variance)."""
        size, conditions = len(self._model.state), self._model.bridge_conditions
        steps = [int(np.abs(ends - condition.time).argmin()) for condition in conditions]
        count = len(conditions)
        observed, target, variance = np.zeros((count, size)), np.zeros(count), np.zeros((count, count))
        conditioned = []
        for number, (matrix, shift, covariance) in reversed(list(enumerate(laws))):
            for row in (row for row, step in enumerate(steps) if step == number):
                observed[row, conditions[row].state], target[row] = 1.0, conditions[row].value
            variance = observed @ covariance @ observed.T + variance
            unit = np.sqrt(np.where(variance.diagonal() > 0, variance.diagonal(), 1.0))
            units = np.outer(unit, unit)
            gain = covariance @ observed.T @ (np.linalg.pinv(variance / units, rcond=1e-13, hermitian=True) / units)
            target = target - observed @ shift
            pull = gain @ observed
            law = Transition(matrix - pull @ matrix, shift + gain @ target, covariance - pull @ covariance)
            conditioned.append(law)
            observed = observed @ matrix
        if np.linalg.matrix_rank(variance / units, tol=1e-12) < count:
            raise conditions[-1].span.error("the noise cannot steer the path to all of its pinned values")
        return conditioned[::-1]

    def _factor(self, covariance: Array, scale: Array) -> Array:
        """Return L with L L^T = covariance, by principal components of each group of states, the largest first."""
        factor, scale = np.zeros_like(covariance), np.where(scale > 0, scale, 1.0)
        for group in map(np.flatnonzero, np.unique(self._together, axis=0)):
            block = np.ix_(group, group)
            variances, vectors = np.linalg.eigh(covariance[block] / np.outer(scale[group], scale[group]))
            deviations = np.sqrt(np.where(variances > 1e-14, variances, 0.0))
            factor[block] = (scale[group, None] * vectors * deviations)[:, ::-1]
        return factor


def _closure(linked: Flags) -> Flags:
    while not ((wider := linked.astype(float) @ linked > 0) == linked).all():
        linked = wider
    return linked
