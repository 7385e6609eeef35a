"""Roots whose arguments a method's own noise may take below zero."""

from collections.abc import Collection, Iterable, Sequence

from rmcserve._graph.bounds import enclose
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological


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


def where_used(roots: Sequence[Node], parts: Iterable[Node]) -> dict[Node, Node]:
    """Map each part to a condition that is 0 wherever it stands only in branches of an `if` that are not taken."""
    parts = list(parts)
    if not (parts and find(roots, "select")):
        return {part: part.graph.one for part in parts}
    one, nodes, holding = parts[0].graph.one, topological(roots), set(parts)
    for node in nodes:
        if not holding.isdisjoint(node.args):
            holding.add(node)
    used = dict.fromkeys(roots, one)
    for node in reversed(nodes):
        for at, arg in enumerate(node.args):
            if arg in holding and node in used:
                flag = used[node]
                if node.op == "select" and at:
                    flag = node.args[0].apply("select", *((flag, 0) if at == 1 else (0, flag)))
                used[arg] = one if one in (flag, used.get(arg)) else flag.apply("max", used.get(arg, flag))
    return {part: used.get(part, one) for part in parts}
