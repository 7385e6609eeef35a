"""Roots whose arguments a method's own noise may take below zero."""

from collections.abc import Collection, Sequence

from rmcserve._graph.bounds import enclose
from rmcserve._graph.nodes import Node, dependents, find, substitute


def clamped_roots(nodes: Sequence[Node], noisy: Collection[Node]) -> dict[Node, Node]:
    """Map each root of the `noisy` symbols under the nodes to one that reads a negative argument as zero."""
    powers = {node: 0.5 if node.op == "sqrt" else node.args[1].value or 0 for node in find(nodes, "sqrt", "pow")}
    varying = dependents(powers, noisy.__contains__)
    roots = [node for node, power in powers.items() if node in varying and power > 0 and power % 1]
    bounds = enclose([root.args[0] for root in roots], {}, 1)
    clamps: dict[Node, Node] = {}
    for root in (root for root in roots if bounds[root.args[0]].low[0] < 0):
        (base,) = substitute(root.args[:1], clamps)
        clamps[root] = root.graph.rebuilt(root, [base.apply("max", 0), *root.args[1:]])
    return clamps
