"""What a test at the end of each Euler step gets wrong on all coarse levels alike, so that no correction shows it."""

from typing import NamedTuple

import numpy as np

from rmcserve._geometry.shapes import Point, Query
from rmcserve._geometry.survey import Survey
from rmcserve._graph.nodes import Node, dot, substitute
from rmcserve._methods.pde.steps import speeds_at, spreads_at
from rmcserve._models.pde.model import PdeModel, QueryPoints

_FAR_NOISE = 4
"""In standard deviations of a step."""


class Landing(NamedTuple):
    point: Point
    margin: Node
    clock: Node


class Crossings:
    def __init__(self, model: PdeModel, query_points: QueryPoints, step: float, survey: Survey) -> None:
        """`step` is the longest. The `survey` has the walls that are met at that length."""
        self._model = model
        places = query_points.places[:: -(-len(query_points) // 64) or 1] + survey.boundary[:256]
        noise, drift = np.sqrt(spreads_at(model, places) * step), speeds_at(model, places) * step
        self.is_swept = model.survey.has_walls and bool((drift > 2 * noise).any())
        """Whether the drift outruns the noise."""
        reach = np.nan_to_num(np.linalg.norm(_FAR_NOISE * noise + drift, axis=0), posinf=0).max(initial=0)
        self.has_thin_walls = survey.has_walls and survey.thinnest_wall < reach

    def checked(self, x: Point, moved: Point, drift: Point, clock: Node, step: Node, query: Query) -> Landing:
        """Of a step from x. `clock` is that after it."""
        model, graph, time = self._model, step.graph, self._model.time(clock)
        margin = model.depth(moved, time, query)
        if self.is_swept:
            # Without noise, exit times would be rounded up to whole steps. A look ahead rounds them at random.
            lead = step * graph.draw()
            lead = lead.apply("min", clock.apply("max", 0)) if model.is_parabolic else lead
            ahead = [own + slope * lead for own, slope in zip(moved, drift, strict=True)]
            further = model.depth(ahead, time, query)
            ends = graph.zero.apply("less", margin) * further.apply("less_equal", 0)
            moved, margin = _chosen(ends, ahead, moved), margin.apply("min", further)
        if self.has_thin_walls:
            is_met, back = self._thin_wall(x, moved, time, query)
            moved, margin = _chosen(is_met, back, moved), is_met.apply("select", -1, margin)
            # Its point is inside, so the clock has to say that the wall came first.
            clock = is_met.apply("select", clock.apply("max", 0.75 * step), clock) if model.is_parabolic else clock
        return Landing(moved, margin, clock)

    def _thin_wall(self, x: Point, moved: Point, time: Node, query: Query) -> tuple[Node, Point]:
        """A step may land beyond a plate or a slit, or nearer to its far side. So it is tested where it comes closest
        to the tangent plane that is nearest to x. Also its end, put back on this side of that plane."""
        model, graph, wall = self._model, time.graph, self._model.wall(x)
        depth, *normal = substitute([wall.depth, *wall.normal], {model.space.t: time})
        stride = [new - old for new, old in zip(moved, x, strict=True)]
        advance = dot(normal, stride, graph.zero)
        nears = (depth / 2).apply("less", advance) * graph.zero.apply("less", depth)
        share = nears.apply("select", (depth / advance).apply("min", 1), 0)
        margin = model.depth([old + share * part for old, part in zip(x, stride, strict=True)], time, query)
        back = [own - (advance - depth / 2) * part for own, part in zip(moved, normal, strict=True)]
        return nears * margin.apply("less", model.survey.resolution if query.shift is None else 0), back


def _chosen(condition: Node, first: Point, second: Point) -> Point:
    return [condition.apply("select", *pair) for pair in zip(first, second, strict=True)]
