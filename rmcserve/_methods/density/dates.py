"""Gamma couples what is read at different times, so earlier values are carried along as states to the last one.

A sum over many dates, as in an average of prices, takes one state.
"""

from collections.abc import Sequence

import numpy as np

from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._processes.process import Process, Rule

_SEVERAL = -1
Sum = dict[Node, float]


class DateAligner:
    """Rewrites expressions to read the path at one date only, by adding states that carry earlier values."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._carriers: dict[frozenset[tuple[Node, float]], Node] = {}
        self._records = {place: record for record, place in process.records.items()}

    def record(self, state: Node, edge: int) -> Node:
        """Return the symbol for a state's value at an edge, and have it recorded if it is new."""
        if (state, edge) not in self._records:
            self._records[state, edge] = record = state.graph.symbol("record")
            self._process.records[record] = (state, edge)
        return self._records[state, edge]

    def together(self, roots: Sequence[Node]) -> list[Node]:
        """Return the same values, in terms of records of the last date that they read."""
        records, order = self._process.records, topological(roots, lambda node: node.op == "centre")
        edges = {node: records[node][1] for node in order if node in records}
        if len(set(edges.values())) < 2:
            return list(roots)
        last, sums = max(edges.values()), dict[Node, Sum]()

        def value(node: Node) -> Node:
            terms = sums.get(node, {node: 1.0})
            early = {term: weight for term, weight in terms.items() if _SEVERAL < edges.get(term, last) < last}
            parts = [term * weight for term, weight in terms.items() if term not in early]
            parts += [self.record(self._carrier(early, edges), last)] if early else []
            return node.graph.fold("add", parts)

        for node in (node for node in order if node.args and node.op != "centre"):
            below = {edges[arg] for arg in node.args if arg in edges}
            has_centre = any(arg.op == "centre" for arg in node.args)
            if below or has_centre:
                edges[node] = below.pop() if len(below) == 1 and not has_centre else _SEVERAL
            if node in edges and edges[node] != last:
                if weights := _weights(node):
                    sums[node] = _combined([(sums.get(arg, {arg: 1.0}), weight) for arg, weight in weights])
                elif edges[node] == _SEVERAL:
                    sums[node] = {(new := node.graph.rebuilt(node, [value(arg) for arg in node.args])): 1.0}
                    edges[new] = _SEVERAL
        return [value(root) for root in roots]

    def _carrier(self, terms: Sum, edges: dict[Node, int]) -> Node:
        """Return a state that gains each term at its time."""
        if (key := frozenset(terms.items())) in self._carriers:
            return self._carriers[key]
        process, timeline, graph = self._process, self._process.timeline, next(iter(terms)).graph
        # A segment without steps changes nothing, so its end reads what the one before it left.
        reached = np.maximum.accumulate(np.arange(len(timeline.edges)) * np.append(0, timeline.steps > 0))
        states = {record: state for record, (state, _) in process.records.items()}
        start, gains = graph.zero, dict[Node, Node]()
        for (term, weight), shape in zip(terms.items(), substitute(list(terms), states), strict=True):
            if edge := int(reached[edges[term]]):
                is_due = process.inputs.end.apply("equal", float(timeline.edges[edge]))
                gains[shape] = gains.get(shape, graph.zero) + weight * is_due
            else:
                start += weight * self._after("initial", shape)
        self._carriers[key] = state = graph.symbol("carried")
        steps = []
        for part in ("step", "coarse"):
            gained = [due.apply("select", due * self._after(part, shape), 0) for shape, due in gains.items()]
            steps.append(graph.fold("add", [state, *gained]))
        process.rules[state] = Rule(start, *steps)
        return state

    def _after(self, part: str, shape: Node) -> Node:
        return substitute([shape], {state: getattr(rule, part) for state, rule in self._process.rules.items()})[0]


def _weights(node: Node) -> list[tuple[Node, float]]:
    """Write the node as a sum of its arguments with constant weights, if it is one."""
    x, y = node.args[0], node.args[-1]
    if node.op in ("add", "sub", "neg"):
        return {"add": [(x, 1.0), (y, 1.0)], "sub": [(x, 1.0), (y, -1.0)], "neg": [(x, -1.0)]}[node.op]
    if node.op == "mul" and x.value:
        return [(y, x.value)]
    if node.op in ("mul", "div") and y.value:
        return [(x, y.value if node.op == "mul" else 1 / y.value)]
    return []


def _combined(parts: Sequence[tuple[Sum, float]]) -> Sum:
    total: Sum = {}
    for terms, factor in parts:
        for node, weight in terms.items():
            total[node] = total.get(node, 0.0) + factor * weight
    return total
