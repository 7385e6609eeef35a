"""The deterministic half: from nodal values to the field, the errors of that step, and refinement until they fit.

The error of the elements is taken as all that halving the mesh changed. That of the interpolation is measured on a
solve in a band around each interface, which knows nothing of its nodes; subdomain solves then carry its envelope to the
points asked for. No system is ever assembled for the whole domain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from rmcserve._estimation.protocol import Stage, computed
from rmcserve._geometry.outline import cross, point_set
from rmcserve._geometry.triangulation import TooThinError, triangulated
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._methods.pde.decomposition.elements import Subproblem, coefficients_on
from rmcserve._methods.pde.decomposition.interfaces import Interface, Skeleton, first_interfaces
from rmcserve._methods.pde.decomposition.mesh import TriangleMesh
from rmcserve._methods.pde.decomposition.partition import partitioned
from rmcserve._methods.pde.decomposition.resolution import resolved
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem import limits
from rmcserve._problem.errors import SolveError

Layout: TypeAlias = tuple[Sequence[Interface], Array, Indices]
_BAND = 0.3
"""A band reaches this many widths of a subdomain to each side of its interface."""
_MOST_ROUNDS = 24


class UnfitError(SolveError):
    """This domain cannot be decomposed, or not to this tolerance, or not at this cost."""


def _solved(subproblems: Sequence[Subproblem], field: Array, has_data: bool = True) -> Stage[list[Array]]:
    """Solve each subproblem from the field on its rim. Without data, the source is 0."""
    return computed([partial(subproblem.solve, field[subproblem.rim], has_data) for subproblem in subproblems])


class _Subdomains:
    """The subproblems of one mesh."""

    def __init__(self, model: PdeModel, mesh: TriangleMesh, cells: Indices) -> None:
        self.mesh, self.coefficients = mesh, coefficients_on(model, mesh)
        self.members = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
        self.subproblems = [Subproblem(mesh, self.coefficients, triangles) for triangles in self.members]
        self.shared = np.setdiff1d(np.concatenate([subproblem.rim for subproblem in self.subproblems]), mesh.wall_dofs)
        """These are the places of the values on interfaces."""
        self._walls = np.zeros(len(mesh.sites))
        self._walls[mesh.wall_dofs] = model.boundary_values(point_set(mesh.sites[mesh.wall_dofs]))
        # A pole of the boundary values may fall on a vertex.
        np.nan_to_num(self._walls, copy=False, posinf=0, neginf=0)

    def solved(self, shared: Array, has_data: bool = True) -> Stage[Array]:
        """Solve all subdomains from the values on the interfaces. Without data, source and boundary values are 0."""
        field = self._walls * has_data
        field[self.shared] = shared
        parts = yield from _solved(self.subproblems, field, has_data)
        for subproblem, part in zip(self.subproblems, parts, strict=True):
            field[subproblem.dofs] = part
        return field


@dataclass(frozen=True)
class FieldErrors:
    """The errors of the elements and of the interpolation at each query point, and where they arise."""

    elements: Array
    interpolation: Array
    by_triangle: Array
    """This is what each triangle of the coarse mesh adds."""
    by_gap: list[Array]
    """This is the interpolant's error in each gap of each interface."""
    smoothed: Array
    """This field has the bands' values on the interfaces."""


class SubdomainSolver:
    """Turns nodal values into a field on `count` subdomains, and refines for the solution at the query points."""

    def __init__(self, model: PdeModel, count: int) -> None:
        self._model, self._points, self.partition = model, model.query_points.locations.x.T, partitioned(model, count)
        outline, size = self.partition.outline, model.domain.size
        if outline.is_wall.all():
            cause = "falls into pieces that no cut meets, which leaves no node; ask for more subdomains"
            raise UnfitError(f"this domain {cause}")
        try:
            vertices, triangles = triangulated(model.domain, outline, size / (4 * math.sqrt(count) + 2))
        except TooThinError:
            cause = "has a cusp or a long narrow gap, and cannot be meshed; use spheres or gobet_menozzi"
            raise UnfitError(f"this domain {cause}") from None
        area = np.abs(cross(*(vertices[triangles[:, at]] - vertices[triangles[:, 0]] for at in (1, 2)))).sum() / 2
        self._width = math.sqrt(area / count)
        self._set_interfaces(first_interfaces(model, self.partition, self._width / 4))
        self._circles = np.unique(outline.circles[outline.circles[:, 2] > 0], axis=0)
        self._set_mesh(TriangleMesh(vertices, triangles, model.domain, self._circles))
        self._outputs, self._watched = KDTree(self._points), KDTree(np.vstack([self._points, self.skeleton.samples]))

    @property
    def layout(self) -> Layout:
        """This is what refinement has made, as plain data."""
        return self.skeleton.interfaces, self._mesh.points, self._mesh.triangles

    def restore(self, layout: Layout) -> None:
        """Take up the layout of another run on the same outline."""
        self._set_interfaces(layout[0])
        self._set_mesh(TriangleMesh(*layout[1:], self._model.domain, self._circles))

    def _set_interfaces(self, interfaces: Sequence[Interface]) -> None:
        self.skeleton = Skeleton(self._model, interfaces)
        vars(self).pop("_traces", None)

    def _set_mesh(self, mesh: TriangleMesh) -> None:
        self._mesh, cells = mesh, self.partition.cell_of(mesh.centres)
        self._coarse = _Subdomains(self._model, mesh, cells)
        self._fine = _Subdomains(self._model, mesh.halved(), np.repeat(cells, 4))
        self._holders = self.mesh.locate(self._points)
        self.reader = self.mesh.reader(self._points, self._holders)
        """This matrix takes a field to its values at the query points."""
        for name in ("_traces", "_bands", "_prolongation"):
            vars(self).pop(name, None)

    @property
    def mesh(self) -> TriangleMesh:
        """This is the fine mesh, on which fields live."""
        return self._fine.mesh

    @cached_property
    def _traces(self) -> list[csr_array]:
        return [self.skeleton.trace(solver.mesh.sites[solver.shared]) for solver in (self._coarse, self._fine)]

    @cached_property
    def _bands(self) -> list[Subproblem]:
        mesh, reach = self._mesh, _BAND * self._width + self._mesh.sizes
        members = (np.repeat(interface.distances(mesh.centres) < reach, 4) for interface in self.skeleton.interfaces)
        return [Subproblem(self.mesh, self._fine.coefficients, np.flatnonzero(flags)) for flags in members]

    @cached_property
    def _prolongation(self) -> csr_array:
        """This matrix takes a coarse field to its values at the 24 sites of each triangle's children."""
        return self._mesh.reader(self.mesh.sites[self.mesh.dofs.ravel()], np.repeat(np.arange(len(self._mesh)), 24))

    def field(self, nodal: Array, has_data: bool = True) -> Stage[Array]:
        """Interpolate the nodal values along the interfaces, and solve the subdomains."""
        return (yield from self._fine.solved(self._traces[1] @ np.append(has_data, nodal), has_data))

    def smoothed(self, field: Array, has_data: bool = True) -> Stage[Array]:
        """Damp the nodes' noise, which makes gradients rough, by one pass over the bands. This is linear in the
        field."""
        shared, smoothed = self._fine.shared, field.copy()
        solutions = yield from _solved(self._bands, field, has_data)
        for interface, band, solution in zip(self.skeleton.interfaces, self._bands, solutions, strict=True):
            ours = shared[self.skeleton.holds(interface, self.mesh.sites[shared])]
            smoothed[ours] = solution[np.searchsorted(band.dofs, ours)]
        return (yield from self._fine.solved(smoothed[shared], has_data))

    def values(self, field: Array, points: Array) -> Array:
        """Evaluate a field at points."""
        return np.asarray(self.mesh.reader(points, self.mesh.locate(points)) @ field)

    def responses(self) -> Stage[csr_array]:
        """Return how far the solution at each query point moves with each nodal value."""
        fine, tasks, places = self._fine, [], []
        for subproblem, members in zip(fine.subproblems, fine.members, strict=True):
            rows, is_shared = np.flatnonzero(np.isin(self._holders, members)), np.isin(subproblem.rim, fine.shared)
            trace = self._traces[1][np.searchsorted(fine.shared, subproblem.rim[is_shared])][:, 1:]
            nodes = np.unique(trace.indices)
            rim = np.zeros((len(subproblem.rim), len(nodes)))
            rim[is_shared] = trace[:, nodes].toarray()
            tasks.append(partial(subproblem.read, self.reader[rows][:, subproblem.dofs], rim))
            places.append(np.reshape(np.meshgrid(rows, nodes, indexing="ij"), (2, -1)))
        entries = np.concatenate([block.ravel() for block in (yield from computed(tasks))])
        return csr_array(coo_array((entries, tuple(np.hstack(places))), (len(self._points), len(self.skeleton.nodes))))

    def errors(self, nodal: Array) -> Stage[FieldErrors]:
        """Measure the errors of the elements and of the interpolation, for these nodal values."""
        field, shared = (yield from self.field(nodal)), self._fine.shared
        coarse = yield from self._coarse.solved(self._traces[0] @ np.append(1, nodal))
        changes = (field[self.mesh.dofs.ravel()] - self._prolongation @ coarse).reshape(-1, 24)

        solutions = yield from _solved(self._bands, field)
        smoothed, envelope, by_gap = field.copy(), np.zeros(len(shared)), []
        for interface, band, solution in zip(self.skeleton.interfaces, self._bands, solutions, strict=True):
            local, ours = field.copy(), np.flatnonzero(self.skeleton.holds(interface, self.mesh.sites[shared]))
            local[band.dofs], along = solution, self.mesh.sites[shared[ours], interface.axis]
            smoothed[shared[ours]] = local[shared[ours]]
            at_knots = self.values(local, interface.points(interface.knots))
            misses = local[shared[ours]] - interface.cardinals(along) @ at_knots
            by_gap.append(np.zeros(len(interface.knots) - 1))
            np.maximum.at(by_gap[-1], interface.gap_of(along), np.abs(misses))
            envelope[ours] = np.maximum(envelope[ours], by_gap[-1][interface.gap_of(along)])
        carried = np.abs(self.reader @ (yield from self._fine.solved(envelope, has_data=False)))
        elements = np.abs(changes).max(axis=1)[self._holders // 4]
        return FieldErrors(elements, carried, np.ptp(changes, axis=1), by_gap, smoothed)

    def _distance_to_watched(self, points: Array) -> Array:
        return np.asarray(self._watched.query(points)[0])

    def resolve(self, nodal: Array, target: float) -> Stage[bool]:
        """Refine where the two meshes could miss the same feature of this size. Return whether there was any."""
        mesh, size, corners = self._mesh, float(np.ptp((yield from self.field(nodal)))), self.partition.reentrant
        for mesh in resolved(self._model, self._mesh, corners, self._distance_to_watched, target, size):
            yield None
            if 16 * len(mesh) > limits.TRIANGLES:
                break
        if is_refined := mesh is not self._mesh:
            self._set_mesh(mesh)
        return is_refined

    def refine(self, nodal: Array, allowed: Array) -> Stage[tuple[Array, FieldErrors]]:
        """Refine until both errors are `allowed` or a limit is met. Return smooth nodal values, and the errors."""
        target = float(allowed.min())
        # Noise in the nodal values would pass for detail, and the bands smooth it away.
        nodal = self.values((yield from self.errors(nodal)).smoothed, self.skeleton.nodes)
        for turn in range(_MOST_ROUNDS + 1):
            errors, before, is_last = (yield from self.errors(nodal)), self.skeleton, turn == _MOST_ROUNDS
            if (errors.interpolation > allowed).any() and not is_last:
                self._respace(errors, target)
            nodal = self.values(errors.smoothed, self.skeleton.nodes)
            if (errors.elements > allowed).any() and not is_last and (chosen := self._worst(errors, target)).any():
                self._set_mesh(self._mesh.refined(chosen))
            elif self.skeleton is before:
                break
        return nodal, errors

    def _worst(self, errors: FieldErrors, target: float) -> Flags:
        """Choose the triangles to split. Those on a jump never get better, but they matter less as they shrink."""
        mesh = self._mesh
        nearness = np.minimum(10 * mesh.sizes / (self._distance_to_watched(mesh.centres) + 1e-300), 1)
        shares = errors.by_triangle * nearness
        # Each that is split makes about six, counting its neighbours.
        room = (limits.TRIANGLES / 4 - len(mesh)) / 6 / len(mesh)
        least = max(min(0.7 * target, np.quantile(shares, 0.9)), np.quantile(shares, np.clip(1 - room, 0, 1)))
        return np.asarray((shares >= least) & (mesh.sizes > 1e-7 * self._model.domain.size) & (room > 0.02))

    def _respace(self, errors: FieldErrors, target: float) -> None:
        """The error goes as the fourth power of a gap. Gaps below the size of the triangles would gain nothing."""
        interfaces = []
        for interface, misses in zip(self.skeleton.interfaces, errors.by_gap, strict=True):
            gaps, middles = np.diff(interface.knots), interface.points((interface.knots[1:] + interface.knots[:-1]) / 2)
            misses = misses * np.minimum(8 * gaps / (self._outputs.query(middles)[0] + 1e-300), 1)
            least = np.clip(self.mesh.sizes[self.mesh.locate(middles)] / 4 / gaps, 0.5, 1)
            factors = np.clip((0.5 * target / (misses + 1e-300)) ** 0.25, least, 1)
            interfaces.append(interface.respaced(factors) if factors.min() < 0.95 else interface)
        count = sum(len(interface.knots) - 2 for interface in interfaces)
        if len(self.skeleton.nodes) < count <= limits.NODES:
            self._set_interfaces(interfaces)
