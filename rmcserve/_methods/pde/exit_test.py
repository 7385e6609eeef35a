"""What a test at the end of each Euler step gets wrong on all coarse levels alike, so that no correction shows it."""

from collections.abc import Callable

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._geometry.domain import Domain
from rmcserve._geometry.shapes import DistanceQuery, Point
from rmcserve._graph.nodes import Node, dot, selected, substitute
from rmcserve._models.pde.model import PdeModel, QueryPoints


class ExitTest:
    """Tests Euler steps for exits. The longest is `step`, and the `domain` has the walls that such a step meets."""

    def __init__(self, model: PdeModel, query_points: QueryPoints, step: float, domain: Domain) -> None:
        self._model = model
        points = query_points.locations.thinned(64) + domain.boundary[:256]
        noise, drift = np.sqrt(model.variances(points) * step), model.speeds(points) * step
        self.is_swept = model.domain.has_walls and bool((drift > 2 * noise).any())
        """This says whether the drift outruns the noise."""
        reach = np.nan_to_num(np.linalg.norm(coverage.FAR_NOISE * noise + drift, axis=0), posinf=0).max(initial=0)
        self.has_thin_walls = domain.has_walls and domain.thinnest_wall < reach

    def checked(
        self, x: Point, moved: Point, drift: Callable[[Node], Point], clock: Node, step: Node, query: DistanceQuery
    ) -> tuple[Point, Node, Node]:
        """Test the step from x to `moved` and `clock`. Return its end, its distance from an exit, and the time left.

        `drift` gives the mean drift over a further stretch of time.
        """
        model, graph, time = self._model, step.graph, self._model.time(clock)
        to_exit = model.signed_distance(moved, time, query)
        if self.is_swept:
            # Without noise, exit times would be rounded up to whole steps. A look ahead rounds them at random.
            lead = step * graph.draw()
            lead = lead.apply("min", clock.apply("max", 0)) if model.is_parabolic else lead
            ahead = [coordinate + slope * lead for coordinate, slope in zip(moved, drift(lead), strict=True)]
            further = model.signed_distance(ahead, time, query)
            ends = graph.zero.apply("less", to_exit) * further.apply("less_equal", 0)
            moved, to_exit = selected(ends, ahead, moved), to_exit.apply("min", further)
        if self.has_thin_walls:
            is_met, back = self._thin_wall(x, moved, time, query)
            moved, to_exit = selected(is_met, back, moved), is_met.apply("select", -1, to_exit)
            # Its point is inside, so the clock has to say that the wall came first.
            clock = is_met.apply("select", clock.apply("max", 0.75 * step), clock) if model.is_parabolic else clock
        return moved, to_exit, clock

    def _thin_wall(self, x: Point, moved: Point, time: Node, query: DistanceQuery) -> tuple[Node, Point]:
        """Test a step where it comes closest to the tangent plane nearest to x, since it may land beyond a plate or a
        slit, or nearer to its far side. Also return its end, put back on this side of that plane."""
        model, graph, wall = self._model, time.graph, self._model.domain.shape.wall(x)
        distance, *normal = substitute([wall.distance, *wall.normal], {model.space.t: time})
        stride = [new - old for new, old in zip(moved, x, strict=True)]
        advance = dot(normal, stride, graph.zero)
        nears = (distance / 2).apply("less", advance) * graph.zero.apply("less", distance)
        share = nears.apply("select", (distance / advance).apply("min", 1), 0)
        to_exit = model.signed_distance([old + share * part for old, part in zip(x, stride, strict=True)], time, query)
        back = [coordinate - (advance - distance / 2) * part for coordinate, part in zip(moved, normal, strict=True)]
        return nears * to_exit.apply("less", model.domain.resolution if query.shift is None else 0), back
