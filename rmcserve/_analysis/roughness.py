"""Says whether a step resolves a coefficient, by interval bounds on that over the box that the step could reach."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from rmcserve._analysis.diffusion import Diffusion
from rmcserve._graph.enclosures import Enclosure, enclosures
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import ARITHMETIC, WAVES

_DEVIATIONS = 2.0
"""A step at level 0 is taken to reach this many standard deviations of its noise. At level 3, that makes 5.7."""


class Check(NamedTuple):
    """A coefficient or a term of one, and what a change in it is compared with."""

    node: Node
    role: str
    """This is `drift`, `noise` or `potential`."""
    state: int = 0


def candidates(diffusion: Diffusion, fixed: Container[Node] = ()) -> list[Check]:
    """List the coefficients whose operations allow a layer. The `fixed` parts are resolved in some other way."""
    checks = [Check(a, "drift", at) for at, a in enumerate(diffusion.drift)] + [Check(diffusion.potential, "potential")]
    checks += [Check(b, "noise", at) for at, row in enumerate(diffusion.noise) for b in row.values()]
    symbols, roots = {diffusion.time, *diffusion.state}, [check.node for check in checks]
    moving, sharp = set[Node](), set[Node]()
    for node in topological(roots, fixed.__contains__):
        if node in symbols or (node not in fixed and not moving.isdisjoint(node.args)):
            moving.add(node)
            sharp |= set() if _is_mild(node, moving) else {node}
    suspects = dependents(roots, sharp.__contains__) if sharp else {}
    return [check for check in checks if check.node in suspects]


def _is_mild(node: Node, moving: Container[Node]) -> bool:
    """Sums and products of waves and low powers change as much between any few points as they can at all."""
    if node.op in ("div", "pow"):
        return node.args[1] not in moving and (node.op == "div" or node.args[1].value in (2, 3, 4))
    return not node.args or node.op in ARITHMETIC | WAVES


def terms(check: Check, fixed: Container[Node]) -> list[Check]:
    """Split a sum in two, also under constant factors."""
    node, graph = check.node, check.node.graph
    if node in fixed or node.op not in ("add", "sub", "neg", "mul", "div"):
        return []
    moving = [at for at, arg in enumerate(node.args) if not arg.is_constant]
    if len(moving) == 2:
        return [check._replace(node=arg) for arg in node.args] if node.op in ("add", "sub") else []
    if node.op == "div" and moving == [1]:
        return []
    at, is_scaled = moving[0], node.op in ("mul", "div")
    return [
        term._replace(node=graph.rebuilt(node, [*node.args[:at], term.node, *node.args[at + 1 :]]))
        if is_scaled
        else term
        for term in terms(check._replace(node=node.args[at]), fixed)
    ]


def changes(
    diffusion: Diffusion, checks: Sequence[Check], fixed: Container[Node], step: Node, margins: dict[Node, Node]
) -> tuple[list[Node], list[Node], dict[Node, Enclosure]]:
    """Return how much each coefficient may change within a step's box, how much would not matter, and that box.

    A drift may change by a half, and by as much as the noise moves the state. A potential may change the weight by a
    factor exp(1/2), and a noise may change by a quarter.
    """
    box = diffusion.box(step, _DEVIATIONS, margins)
    widths = [high - low for low, high in enclosures([check.node for check in checks], box, fixed)]

    def limit(role: str, state: int) -> Node:
        if role == "drift":
            return 0.5 * abs(diffusion.drift[state]) + diffusion.noise_sizes[state] * _DEVIATIONS / step.apply("sqrt")
        return 0.25 * diffusion.noise_sizes[state] if role == "noise" else 0.5 / step

    return widths, [limit(role, state) for _, role, state in checks], box
