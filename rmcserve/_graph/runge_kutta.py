"""The classical Runge-Kutta step, for the drift of a diffusion.

Euler's step multiplies the radius of a rotation by sqrt(1 + (w h)^2), so paths spiral outwards unless h is far below
1/(w^2 T). This one loses (w h)^6/144 of the radius and (w h)^5/120 of a radian, so h only has to be below 1/w.
"""

from collections.abc import Callable, Sequence

from rmcserve._graph.nodes import Node


def mean_drift(
    drift: Callable[[Sequence[Node], float], Sequence[Node]], start: Sequence[Node], step: Node, noise: Sequence[Node]
) -> list[Node]:
    """Return the drift to take in place of Euler's. `drift` is given a point, and the share of the step so far.

    The step's `noise` is spread evenly over it, as a constant force. Its size is fixed at the start, so the sense stays
    Ito's.
    """
    stages = [drift(start, 0.0)]
    for share in (0.5, 0.5, 1.0):
        stages.append(
            drift([x + (b * step + w) * share for x, b, w in zip(start, stages[-1], noise, strict=True)], share)
        )
    return [a if a is b else (a + d + 2 * (b + c)) * (1 / 6) for a, b, c, d in zip(*stages, strict=True)]
