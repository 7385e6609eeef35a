"""Refines a first mesh where two meshes could agree by missing the same thing: at reentrant corners, at jumps of the
boundary values, and at peaks that fall between sample points but show in interval bounds."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from rmcserve._analysis.peaks import is_featureless
from rmcserve._geometry.outline import point_set
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.decomposition.mesh import TriangleMesh
from rmcserve._models.pde.model import PdeModel

_MOST_ROUNDS = 24
_MOST_SUSPECTS = 512
"""More than these are no peak, but bounds that are too loose."""
_ALONG = np.linspace(0, 1, 17)
_WITHIN = np.array([[i + 1 / 3, j + 1 / 3, 3 - i - j + 1 / 3] for i in range(4) for j in range(4 - i)]) / 4
_PARABOLA = np.array([2 * (_ALONG - 0.5) * (_ALONG - 1), 4 * _ALONG * (1 - _ALONG), 2 * _ALONG * (_ALONG - 0.5)])


def resolved(
    model: PdeModel,
    mesh: TriangleMesh,
    reentrant: Array,
    remoteness: Callable[[Array], Array],
    target: float,
    size: float,
) -> Iterator[TriangleMesh]:
    """Yield ever finer meshes. `target` is the error allowed where `remoteness` is 0, and `size` is the solution's."""
    yield mesh
    for _ in range(_MOST_ROUNDS):
        reach = np.minimum(mesh.sizes / np.maximum(remoteness(mesh.centres), 1e-300), 1)
        chosen = _at_rough_walls(model, mesh, target / reach) | _at_peaks(model, mesh, target, size)
        if len(reentrant):
            # The error there is like (size of the triangle)^(2/3), and it spreads with that power again.
            touches = KDTree(reentrant).query(mesh.centres)[0] < mesh.sizes
            chosen |= touches & (size * (reach * mesh.sizes / model.domain.size) ** (2 / 3) > 10 * target)
        chosen &= mesh.sizes > 1e-7 * model.domain.size
        if not chosen.any():
            return
        yield (mesh := mesh.refined(chosen))


def _hidden(model: PdeModel, node: Node, corners: Array, seen: Array) -> Array:
    """Return how far the bounds over each cell pass the values `seen` in it, where that is out of all proportion."""
    if is_featureless(node):
        return np.zeros(len(corners))
    ends = zip(model.space.x, corners.min(axis=1).T, corners.max(axis=1).T, strict=True)
    bounds = enclose([node], {symbol: Bounds(low, high) for symbol, low, high in ends}, len(corners))[node]
    excess = np.nan_to_num(bounds.high - bounds.low, nan=np.inf) - np.ptp(seen, axis=1)
    return np.where(excess > 8 * np.ptp(seen, axis=1), excess, 0.0)


def _few(suspects: Flags) -> Flags:
    return suspects if suspects.sum() <= _MOST_SUSPECTS else np.zeros_like(suspects)


def _at_rough_walls(model: PdeModel, mesh: TriangleMesh, allowed: Array) -> Flags:
    owners, sides = np.nonzero(np.isin(mesh.dofs[:, 3:], len(mesh.points) + mesh.wall_edges))
    start, end = mesh.points[mesh.edges[mesh.dofs[owners, 3 + sides] - len(mesh.points)].T]
    closest_points = model.domain.closest_points(point_set(start[:, None] + (end - start)[:, None] * _ALONG[:, None]))
    values = np.nan_to_num(model.boundary_values(closest_points).reshape(len(owners), -1), posinf=0, neginf=0)
    is_rough = np.abs(values - values[:, ::8] @ _PARABOLA).max(axis=1) > 2 * allowed[owners]
    assert model.conditions.boundary is not None
    hidden = _hidden(model, model.conditions.boundary.value, closest_points.x.T.reshape(len(owners), -1, 2), values)
    return np.isin(np.arange(len(mesh)), owners[is_rough | _few(hidden > 16 * allowed[owners])])


def _at_peaks(model: PdeModel, mesh: TriangleMesh, target: float, size: float) -> Flags:
    equation, chosen = model.equation, np.zeros(len(mesh), dtype=bool)
    # What a unit of each, over one triangle, does to the solution.
    effects = {equation.source: mesh.sizes**2, equation.potential: size * mesh.sizes**2}
    effects |= dict.fromkeys(equation.drift, size * mesh.sizes**2 / model.domain.inradius)
    effects |= dict.fromkeys(equation.diffusion.values(), size * (mesh.sizes / model.domain.inradius) ** 2)
    wild = [node for node in effects if not is_featureless(node)]
    places = point_set(np.einsum("sk,tkj->tsj", _WITHIN, mesh.corners))
    traces, *values = (flat.reshape(len(mesh), -1) for flat in model.domain.values([equation.trace, *wild], places))
    for node, seen in zip(wild, values, strict=True):
        hidden = _hidden(model, node, mesh.corners, np.nan_to_num(seen, posinf=0, neginf=0))
        chosen |= _few(hidden * effects[node] > 16 * target * traces.min(axis=1))
    return chosen
