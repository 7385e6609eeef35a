"""Steps that shrink towards small round holes, so that the rest of the domain is crossed in long ones.

At a distance d from a hole's centre, a step at level 0 moves by about d/2. So the steps of a walk grow with the
logarithm of the hole's smallness, and not with its square.
"""

from dataclasses import dataclass, replace

from rmcserve._geometry.shapes import Ball, Combination, Complement, Point, Shape, length
from rmcserve._graph.nodes import Node
from rmcserve._methods.pde.step_size import step_for_domain
from rmcserve._models.pde.model import PdeModel, QueryPoints

_LEAST_GAIN = 16
"""Steps must grow by this factor. Paths that keep their own times decouple sooner, which eats up a small gain."""


@dataclass(frozen=True)
class SmallHoles:
    """The small holes of a domain, and the model with those holes filled."""

    filled: PdeModel
    holes: list[Ball]

    def longest_sqrt_step(self, x: Point, time: Node) -> Node:
        """Return the square root of the longest step from x at level 0."""
        model, graph = self.filled, time.graph
        trace, *drift = model.at([model.equation.trace, *model.regular_drift], x, time)
        arms = ([coordinate - centre for coordinate, centre in zip(x, hole.centre, strict=True)] for hole in self.holes)
        distance = graph.fold("min", [length(arm) for arm in arms])
        return distance / (4 * trace).apply("max", 4 * length(drift) * distance).apply("sqrt")


def small_holes(model: PdeModel, query_points: QueryPoints) -> SmallHoles | None:
    """Find the holes, if they are small enough for steps that adapt to pay."""
    filled, holes = _filled(model.domain.shape)
    if not (holes and len(query_points)) or len(model.space.x) == 1:
        return None
    adaptive = SmallHoles(replace(model, domain=model.domain.with_shape(filled)), holes)
    gain = step_for_domain(adaptive.filled, query_points) / step_for_domain(model, query_points)
    return adaptive if gain > _LEAST_GAIN else None


def _filled(shape: Shape) -> tuple[Shape, list[Ball]]:
    """Return the shape without the fixed balls that are taken out of all of it, and those balls."""
    if not isinstance(shape, Combination) or shape.is_union:
        return shape, []
    first, holes = _filled(shape.parts[0])
    kept = [first]
    for part in shape.parts[1:]:
        inner = part.inner if isinstance(part, Complement) else None
        balls = inner.parts if isinstance(inner, Combination) and inner.is_union else (inner,)
        still = [ball for ball in balls if isinstance(ball, Ball) and _is_still(ball)]
        if len(still) == len(balls):
            holes += still
        else:
            kept.append(part)
    return Combination(tuple(kept), is_union=False) if len(kept) > 1 else first, holes


def _is_still(ball: Ball) -> bool:
    return all(node.value is not None for node in (*ball.centre, ball.radius))
