"""A field as a control variate: on each cell of a grid, its gradient is affine, so a step reads five numbers."""

import numpy as np

from rmcserve._geometry.outline import distances_at, point_set
from rmcserve._graph.attached import Entry
from rmcserve._graph.evaluation import Array
from rmcserve._graph.interpolation import cell_of
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.decomposition.mesh import TriangleMesh
from rmcserve._models.pde.model import PdeModel

_CELLS = (2**14, 2**17)
"""A table has between these many cells. Small tables stay in the cache."""
_CELLS_PER_FEATURE = 10


class GradientTable:
    """Tabulates fields as control variates. `order` 1 gives the Itô integral of the gradient; with 2, the curvature
    also cancels what Euler's steps leave of the noise."""

    def __init__(self, model: PdeModel, mesh: TriangleMesh, order: int) -> None:
        self._model, self._order, domain = model, order, model.domain
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        area = float(np.prod(high - low))
        side = np.sqrt(area / np.clip(area * (_CELLS_PER_FEATURE / domain.feature_size) ** 2, *_CELLS))
        self._axes = [np.linspace(*ends, int(np.ptp(ends) / side) + 2) for ends in zip(low, high, strict=True)]
        centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in self._axes), indexing="ij"), axis=-1)
        centres, self._origin = centres.reshape(-1, 2), (low + high) / 2
        distances = distances_at(domain, centres)
        self._is_met = distances > -side
        points, is_outside = centres[self._is_met], distances[self._is_met] < 0
        points[is_outside] = domain.closest_points(point_set(points[is_outside])).x.T
        holders, self._arms = mesh.locate(points), (points - self._origin).T
        self._readers = [mesh.reader(points, holders, by) for by in ((0,), (1,), (0, 0), (0, 1), (1, 1))]
        # Next to a singular corner, one triangle's curvature says nothing of the whole cell.
        self._trust = np.minimum(2 * mesh.sizes[holders] / side, 1) ** 2

    def control(self, field: Array) -> MartingaleControl:
        """Return the control variate of a field."""
        x, y, xx, xy, yy = (reader @ field for reader in self._readers)
        xx, xy, yy = self._trust * [xx, xy, yy]
        rows, (dx, dy) = np.zeros((len(self._is_met), 5)), self._arms
        rows[self._is_met] = np.column_stack([x - xx * dx - xy * dy, y - xy * dx - yy * dy, xx, xy, yy])

        point, flat = self._model.space.x, rows.ravel()
        (column, row), _ = cell_of(self._axes, point)
        index = 5 * (len(self._axes[1]) - 1) * column + 5 * row
        a, b, aa, ab, bb = (index.graph.opaque("attached", (index,), Entry(flat[at:])) for at in range(5))
        across, up = (coordinate - origin for coordinate, origin in zip(point, self._origin.tolist(), strict=True))
        gradient = [a + aa * across + ab * up, b + ab * across + bb * up]
        return MartingaleControl(gradient, {(0, 0): aa, (1, 0): ab, (1, 1): bb} if self._order == 2 else {})
