"""The sparse equations for the states at all nodes: the conditions, and for each cell

(P - T Q) y(high) + (Q - T P) y(low) = what its forcing adds to the outflow.
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rmcserve._graph.evaluation import Array
from rmcserve._methods.ode.green.cells import FrozenCells


class SingularSystem(Exception):
    """The equations have no unique solution."""


class ContinuityEquations:
    """These equations, with their sparse LU factors."""

    def __init__(
        self, cells: FrozenCells, transfer: Array, conditions: sparse.csr_array, start: int, pivots: bool
    ) -> None:
        """The conditions stand in the place of node `start`. Initial values need no `pivots`, and are best without."""
        count, states, _ = transfer.shape
        projector, complement = cells.projector, cells.complement
        self.start, self.rows = start, np.arange(count) + (np.arange(count) >= start)
        blocks = np.concatenate([complement - transfer @ projector, projector - transfer @ complement], axis=2)
        cell, row, column = np.nonzero(blocks)
        given = conditions.tocoo()
        rows = np.concatenate([self.rows[cell] * states + row, start * states + given.row])
        columns = np.concatenate([cell * states + column, given.col])
        entries, size = np.concatenate([blocks[cell, row, column], given.data]), (count + 1) * states
        self.matrix = sparse.csc_array((entries, (rows, columns)), shape=(size, size))
        try:
            self._factors: Any = splu(self.matrix, permc_spec="NATURAL", diag_pivot_thresh=float(pivots))
        except RuntimeError:
            raise SingularSystem from None

    def stacked(self, outflows: Array, conditions: Array) -> Array:
        """Make a right-hand side for each column, from arrays by (cell,) state and column."""
        return np.insert(outflows, self.start, conditions, axis=0).reshape(-1, conditions.shape[-1])

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Solve for each column of `right`."""
        solution: Array = self._factors.solve(right, "T" if transposed else "N")
        return solution

    def rounding_gain(self, random: np.random.Generator) -> float:
        """Find the factor by which the solution would change, over and over, if every entry were rounded anew. Unlike a
        condition number, it is not large merely because the solution grows or its states differ in scale."""
        changes = self.matrix.copy()
        changes.data *= sys.float_info.epsilon * random.standard_normal(changes.nnz)
        vectors, growths = random.standard_normal((changes.shape[0], 2)), []
        for _ in range(6):
            vectors = self.solve(changes @ vectors)
            growths.append(np.abs(vectors).max())
            vectors = np.nan_to_num(vectors / growths[-1])
        return float(np.exp(np.log(growths[2:]).mean()))

    def plan(self) -> dict[str, Any]:
        """Write out the factors for the core."""

        def rows(triangle: sparse.csr_array) -> dict[str, Any]:
            triangle.eliminate_zeros()
            parts = {"starts": triangle.indptr, "columns": triangle.indices, "entries": triangle.data}
            return {name: part.tolist() for name, part in parts.items()}

        factors = self._factors
        return {
            "lower": rows(sparse.csr_array(sparse.tril(factors.L, -1))),
            "upper": rows(sparse.csr_array(sparse.triu(factors.U, 1))),
            "diagonal": factors.U.diagonal().tolist(),
            "row_order": factors.perm_r.tolist(),
            "column_order": factors.perm_c.tolist(),
        }
