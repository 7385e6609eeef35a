"""Steps that shrink towards small round holes, so that the rest of the domain is crossed in long ones.

At a distance d from a hole's centre, a step at level 0 moves by about d/2. So the steps of a walk grow with the
logarithm of the hole's smallness, and not with its square.
"""

from dataclasses import dataclass, replace

from rmcserve._geometry.shapes import Ball, Combination, Complement, Point, Shape, length
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.steps import coarsest_step
from rmcserve._models.pde.model import PdeModel, QueryPoints

_LEAST_GAIN = 16
"""In the length of a step. Paths that keep their own times part sooner, which eats up a small gain."""


@dataclass(frozen=True)
class Pace:
    filled: PdeModel
    """Without the holes."""
    holes: list[Ball]

    def longest_root(self, x: Point, time: Node) -> Node:
        """Of a step at level 0."""
        model, graph = self.filled, time.graph
        trace, *drift = model.at([model.equation.trace, *model.regular_drift], x, time)
        arms = ([own - centre for own, centre in zip(x, hole.centre, strict=True)] for hole in self.holes)
        distance = graph.fold("min", [length(arm) for arm in arms])
        return distance / (4 * trace).apply("max", 4 * length(drift) * distance).apply("sqrt")


def pace_of(model: PdeModel, query_points: QueryPoints) -> Pace | None:
    filled, holes = _filled(model.survey.shape)
    if not (holes and len(query_points)) or len(model.space.x) == 1:
        return None
    pace = Pace(replace(model, survey=model.survey.of(filled)), holes)
    return pace if coarsest_step(pace.filled, query_points) > _LEAST_GAIN * coarsest_step(model, query_points) else None


def _filled(shape: Shape) -> tuple[Shape, list[Ball]]:
    """Without the balls that are taken out of all of it and stand still; and those."""
    if not isinstance(shape, Combination) or shape.is_union:
        return shape, []
    first, holes = _filled(shape.parts[0])
    kept = [first]
    for part in shape.parts[1:]:
        inner = part.inner if isinstance(part, Complement) else None
        balls = inner.parts if isinstance(inner, Combination) and inner.is_union else (inner,)
        still = [own for own in balls if isinstance(own, Ball) and _is_still(own)]
        if len(still) == len(balls):
            holes += still
        else:
            kept.append(part)
    return Combination(tuple(kept), is_union=False) if len(kept) > 1 else first, holes


def _is_still(ball: Ball) -> bool:
    return all(node.value is not None for node in (*ball.centre, ball.radius))
