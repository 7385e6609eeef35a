"""Gives each draw an error structure: gamma[f] = w f'^2, and the generator w f''/2 + b f'.

Each law is its generator's stationary one, so b = (w p)'/(2 p) for the density p, and w p vanishes at the ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._graph.derivatives import gradient
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models import distributions
from rmcserve._models.means import at_nominal
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Inputs, Process

_PROBES = 16


def standardised(roots: Sequence[Node], vocabulary: Vocabulary, fallback: Span) -> list[Node]:
    """Write each random parameter in terms of a standard draw, since those are independent."""
    graph, new = vocabulary.graph, dict[Node, Node]()
    for node in topological(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "random":
            span = graph.origins.get(node, fallback)
            new[node] = distributions.standardised(node, args, at_nominal(args, vocabulary), span)
            graph.origins.setdefault(new[node], span)
        else:
            new[node] = graph.rebuilt(node, args)
    return [new[root] for root in roots]


def is_continuous(node: Node) -> bool:
    """Tell whether the node is a standard draw with a density."""
    return node.op == "random" and node.label[0] != "poisson"


def structure(y: Node) -> tuple[Node, Node]:
    """Return w and b of a standard draw: Bouleau's for a uniform one, and Ornstein-Uhlenbeck's for a normal one."""
    match y.label[0]:
        case "normal":
            return y.graph.one, -0.5 * y
        case "exponential" | "gamma":
            return y * y, 0.5 * y * (y.args[0] + 1 - y)
    return bounded_structure(y, *(y.args if y.label[0] == "beta" else ()))


def bounded_structure(y: Node, a: Node | float = 1, b: Node | float = 1) -> tuple[Node, Node]:
    """Return w and b of a beta(a, b) draw, which is uniform by default."""
    spread = y * (1 - y)
    return spread * spread, 0.5 * spread * ((1 + a) - (2 + a + b) * y)


@dataclass(frozen=True)
class IrregularDraws:
    """The draws and states that are held still, because a kink or a jump depends on them."""

    nodes: frozenset[Node] = frozenset()
    projection: Array | None = None
    """This projects onto the directions of a step's noise that still move. If it is None, all do."""
    switch: Node | None = None
    """This is one of those kinks and jumps, for a message to point at."""


def find_irregular(roots: Sequence[Node], process: Process) -> IrregularDraws:
    """Find all that lies behind a kink or a jump of the roots, where integration by parts would not hold."""
    normals, (_, states) = process.inputs.normals, process.needed_by(roots)
    rules = [node for state in states for node in (process.rules[state].initial, process.rules[state].step)]
    draws = {*normals, *(node for node in topological([*roots, *rules]) if is_continuous(node))}
    noisy = process.reached_from(draws)
    moving = {*draws, *noisy, *(record for record, (state, _) in process.records.items() if state in noisy)}
    switches = [switch.node for switch in analyse([*roots, *rules], moving).switches if switch.node.op != "equal"]
    if not switches:
        return IrregularDraws()
    gaps = [arg for switch in switches for arg in (switch.args[:1] if switch.op == "select" else switch.args)]
    held, front = set[Node](), gaps
    while reached := [node for node in topological(front) if node in moving and node not in held]:
        held.update(reached)
        rules_behind = [process.rules[node] for node in reached if node in process.rules]
        front = [process.records[node][0] for node in reached if node in process.records]
        front += [node for rule in rules_behind for node in (rule.initial, rule.step)]
    steps = [process.rules[state].step for state in states if state in held]
    projection = _still_directions([*gaps, *steps], process.inputs)
    return IrregularDraws(frozenset(held - set(normals)), projection, switches[0])


def _still_directions(functions: Sequence[Node], inputs: Inputs) -> Array | None:
    """Project onto the noise that moves none of the functions, as a price's that its variance does not share."""
    zero, normals = functions[0].graph.zero, inputs.normals
    gradients = [gradient(function, set(normals), guards_roots=True) for function in functions]
    slopes = [[partials.get(z, zero) for z in normals] for partials in gradients]
    entries = [entry for row in slopes for entry in row]
    if not entries:
        return None
    random = np.random.default_rng(0)
    leaves = topological(entries, lambda node: node.op == "random")
    probes = {node: random.uniform(0.1, 0.2, _PROBES) for node in leaves if node.op in ("symbol", "random")}
    probes[inputs.end] = probes[inputs.length] = np.full(_PROBES, 0.25)
    values = np.reshape(evaluate(entries, probes, _PROBES), (len(functions), len(normals), _PROBES))
    rows = values.transpose(0, 2, 1).reshape(-1, len(normals))
    is_touched, sizes = np.array([[entry is not zero for entry in row] for row in slopes]), np.abs(rows).max(axis=1)
    # The probes say nothing of a function that is undefined or flat where they fell.
    if not np.isfinite(sizes).all() or not sizes.reshape(len(functions), -1)[is_touched.any(axis=1)].all():
        return np.diag(1.0 - is_touched.any(axis=0))
    _, strengths, directions = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1)[:, None], full_matrices=False)
    moving = directions[strengths > 1e-10]
    projection: Array = np.eye(len(normals)) - moving.T @ moving
    return np.where(np.abs(projection) < 1e-12, 0.0, projection)
