"""What the walks of all methods for PDEs share."""

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._processes.stopped import StartPoints, State, StoppedProcess


class PdeWalk(StoppedProcess):
    """A walk from the query points. Its state holds the coordinates under their numbers, a "weight" and a "score"."""

    cost_factor = 4.0
    """The cost of a run, over that of plain sampling at level 0. Levels raise it, and Sobol points lower it."""
    has_finite_time, may_be_constant = True, False
    """Whether the mean exit time is worth reporting, and whether all walks from a point may score the same."""

    def __init__(self, model: PdeModel, query_points: QueryPoints) -> None:
        sums = query_points.point, query_points.output, query_points.weight, query_points.offsets
        super().__init__(model.space.vocabulary.graph, StartPoints(query_points.horizons, *sums))
        self.model, self.query_points, self.dimensions = model, query_points, len(model.space.x)
        self.origin = [self.per_start(row) for row in query_points.locations.x]

    @property
    def gains(self) -> Array:
        """About the size of the first weight, for each query point."""
        return np.ones(len(self.query_points))

    def point(self, state: State) -> list[Node]:
        """Return the coordinates of a state."""
        return [state[axis] for axis in range(self.dimensions)]

    def tuned(self, relative_tolerance: float) -> "PdeWalk":
        """Return the walk whose level 0 suits a tolerance, given in standard deviations of one sample."""
        return self
