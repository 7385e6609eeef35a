"""Lists the steps of the axes along which a landscape has no slope, as for a count.

No climb leaves the step that it starts on, and each step may have a narrow summit of its own.
"""

import numpy as np

from rmcserve._analysis.modes.landscape import Landscape
from rmcserve._graph.evaluation import Array

_PLACES = np.arange(-520, 521) / 64
_COARSE, _NUDGE, _MOST_AXES = 16, 1e-6, 64


class Steps:
    """The steps along the axes through a summit. It remembers the cells of their lattice that it has given out."""

    def __init__(self, landscape: Landscape, summit: Array) -> None:
        self._edges: dict[int, Array] = {}
        self._seen: set[tuple[int, ...]] = set()
        # A summit lies at the edge of its step, so it is flat on one side only.
        near = landscape.along_axes(summit, np.arange(len(summit)), summit[:, None] + [-_NUDGE, 0, _NUDGE])
        if not len(flat := np.flatnonzero((near[..., 1:] == near[..., :-1]).all(axis=0).any(axis=1))[:_MOST_AXES]):
            return
        here, beside = (landscape.along_axes(summit, flat, _PLACES[::_COARSE] + each) for each in (_NUDGE, 2 * _NUDGE))
        for axis in flat[(here == beside).all(axis=(0, 2))].tolist():
            values = landscape.along_axes(summit, np.array([axis]), _PLACES)[:, 0]
            if len(edges := np.flatnonzero((values[:, 1:] != values[:, :-1]).any(axis=0))):
                self._edges[axis] = _PLACES[edges + 1]

    @property
    def axes(self) -> list[int]:
        """The axes that have steps."""
        return list(self._edges)

    def beside(self, summit: Array) -> Array:
        """Move a summit along each axis to every cell that is new, one in each row."""
        cell, starts = [int(edges.searchsorted(summit[axis])) for axis, edges in self._edges.items()], []
        for at, (axis, edges) in enumerate(self._edges.items()):
            # The top of a step is at its end that is nearer the median.
            tops = np.clip(0, [_PLACES[0], *edges], [*(edges - _PLACES[1] + _PLACES[0]), _PLACES[-1]])
            for step, top in enumerate(tops):
                if (other := (*cell[:at], step, *cell[at + 1 :])) not in self._seen:
                    self._seen.add(other)
                    starts.append(np.where(np.arange(len(summit)) == axis, top, summit))
        return np.reshape(starts, (-1, len(summit)))
