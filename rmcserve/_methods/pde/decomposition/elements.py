"""Quadratic finite elements on a piece of a mesh, with the values on its rim given.

The equation is divided by its trace, so that an isotropic diffusion may jump, and then put in divergence form.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP2, LinearForm
from skfem.quadrature import get_quadrature_tri

from rmcserve._geometry.outline import point_set
from rmcserve._graph.derivatives import derivative
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.decomposition.mesh import TriangleMesh, library_mesh
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem.errors import SolveError

_QUADRATURE = get_quadrature_tri(4)


def weak_form(model: PdeModel) -> list[Node]:
    """Return a_xx, a_xy, a_yy, b_x, b_y, c and f of div(a grad u) + b . grad u + c u + f = 0."""
    equation, (x, y) = model.equation, model.space.x
    unit = equation.isotropic or equation.trace
    xx, xy, yy = (equation.diffusion.get(place, x.graph.zero) for place in ((0, 0), (1, 0), (1, 1)))
    xx, xy, yy = (x.graph.one, xy, x.graph.one) if equation.isotropic else (xx / unit, xy / unit, yy / unit)
    rows = zip(equation.drift, (xx, xy), (xy, yy), strict=True)
    drift = [b / unit - derivative(first, x) - derivative(second, y) for b, first, second in rows]
    return [xx, xy, yy, *drift, equation.potential / unit, equation.source / unit]


def coefficients_on(model: PdeModel, mesh: TriangleMesh) -> Array:
    """Evaluate the weak form by term, triangle and quadrature point. What is undefined just inside a hole is 0."""
    shares = np.vstack([1 - _QUADRATURE[0].sum(axis=0), _QUADRATURE[0]])
    values = model.domain.values(weak_form(model), point_set(np.einsum("ks,tkj->tsj", shares, mesh.corners)))
    return np.nan_to_num(np.reshape(values, (len(values), len(mesh), -1)), posinf=0, neginf=0)


def _operator(u: Any, v: Any, given: Any) -> Any:
    (xx, xy, yy, bx, by, c), (ux, uy), (vx, vy) = (given[f"term{at}"] for at in range(6)), u.grad, v.grad
    return (xx * ux + xy * uy) * vx + (xy * ux + yy * uy) * vy - (bx * ux + by * uy + c * u) * v


class Subproblem:
    """The Dirichlet problem on a subdomain or a band. It holds only arrays, so a back end can solve it anywhere."""

    def __init__(self, mesh: TriangleMesh, coefficients: Array, triangles: Indices) -> None:
        self._coefficients, dofs = coefficients[:, triangles], mesh.dofs[triangles]
        self.dofs, numbers, counts = np.unique(dofs, return_inverse=True, return_counts=True)
        """These are the places of its values in a whole field."""
        self._numbers = numbers.reshape(-1, 6)
        self._points = mesh.points[self.dofs[self.dofs < len(mesh.points)]]
        edges = self.dofs[(counts == 1) & (self.dofs >= len(mesh.points))]
        self.rim = np.union1d(edges, mesh.edges[edges - len(mesh.points)])
        self._is_rim = np.isin(self.dofs, self.rim)

    def __getstate__(self) -> dict[str, Any]:
        """The system is larger than what it is made from, and is made again."""
        return {name: value for name, value in vars(self).items() if name != "_system"}

    @cached_property
    def _system(self) -> tuple[Any, Any, Array]:
        """Assemble the inner block, the coupling to the rim, and the load."""
        basis = Basis(library_mesh(self._points, self._numbers[:, :3]), ElementTriP2(), quadrature=_QUADRATURE)
        order = np.empty(len(self.dofs), dtype=np.int64)
        order[self._numbers] = basis.element_dofs.T
        terms = {f"term{at}": values for at, values in enumerate(self._coefficients)}
        rows = BilinearForm(_operator).assemble(basis, **terms)[order[~self._is_rim]]
        load = LinearForm(lambda v, given: given["term6"] * v).assemble(basis, term6=terms["term6"])
        return rows[:, order[~self._is_rim]].tocsc(), rows[:, order[self._is_rim]], load[order[~self._is_rim]]

    def _factors(self) -> Any:
        """Factorise the inner block. SciPy never frees factors dropped on another thread, so none outlives its task."""
        if self._is_rim.all():
            return None
        try:
            options = {"SymmetricMode": True}
            return splu(self._system[0], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
        except RuntimeError:
            raise SolveError(
                "a subdomain has no unique solution; the potential may be one of its eigenvalues"
            ) from None

    def solve(self, rim: Array, has_source: bool) -> Array:
        """Solve from the values on the rim."""
        return self._solved(self._factors(), rim[:, None], has_source)[:, 0]

    def _solved(self, factors: Any, rim: Array, has_source: bool) -> Array:
        values = np.zeros((len(self.dofs), rim.shape[1]))
        values[self._is_rim] = rim
        if factors is not None:
            _, coupling, load = self._system
            values[~self._is_rim] = factors.solve(load[:, None] * has_source - coupling @ rim)
        return values

    def read(self, reader: Any, rim: Array) -> Array:
        """Return the `reader`'s rows of the solutions without the source, a few columns at a time."""
        columns = (rim[:, first : first + 16] for first in range(0, rim.shape[1], 16))
        factors, nothing = self._factors(), np.zeros((reader.shape[0], 0))
        return np.hstack([nothing, *(reader @ self._solved(factors, block, False) for block in columns)])
