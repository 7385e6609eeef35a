"""Evaluates a graph on arrays, with the core's own kernels. For planning, not for sampling."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmcserve import _core
from rmcserve._graph.lowering import Tape
from rmcserve._graph.nodes import Node, topological
from rmcserve._problem.errors import Span

Array: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]


def filled(value: ArrayLike, count: int) -> Array:
    """Spread a number, or copy an array, over `count` points."""
    return np.full(count, value, dtype=float)


def evaluate_all(roots: Iterable[Node], bindings: Mapping[Node, ArrayLike], count: int) -> dict[Node, Array]:
    """Return the value of every node under the roots, at `count` points."""
    values: dict[Node, Array] = {}
    for node in topological(roots, bindings.__contains__):
        if node.value is not None or node in bindings:
            values[node] = filled(bindings[node] if node.value is None else node.value, count)
        elif node.op == "lookup":
            values[node] = np.take(node.label, np.nan_to_num(values[node.args[0]]).astype(int), mode="clip")
        elif node.op == "rank":
            values[node] = np.searchsorted(node.label, values[node.args[0]]).astype(float)
        elif node.op == "attached":
            values[node] = node.label.evaluate([values[arg] for arg in node.args])
        else:
            values[node] = _core.apply(node.op, [values[arg] for arg in node.args])
    return values


def evaluate(roots: Sequence[Node], bindings: Mapping[Node, ArrayLike], count: int) -> list[Array]:
    """Return the value of each root at `count` points."""
    values = evaluate_all(roots, bindings, count)
    return [values[root] for root in roots]


class Compiled:
    """A tape for expressions that planning evaluates many times. A call costs a few microseconds."""

    def __init__(self, tape: Tape) -> None:
        self._tape = _core.Tape(json.dumps(tape.data))

    def __call__(self, uniforms: Sequence[float], inputs: Array) -> Array:
        """Inputs and outputs have a row for each node, and a column for each lane."""
        return self._tape.run(uniforms, inputs.ravel(), inputs.shape[1]).reshape(-1, inputs.shape[1])


class Fault(NamedTuple):
    """The typed text that is undefined or infinite, and the number of the point at which it is."""

    span: Span
    cause: str
    at: int

    def __str__(self) -> str:
        return f"{self.span} is {self.cause}"


def first_fault(roots: Iterable[Node], values: Mapping[Node, Array], fallback: Span) -> Fault | None:
    """Find the fault of the first root that is not finite at some point."""
    for root in roots:
        if (bad := ~np.isfinite(values[root])).any():
            return Fault(*blame(root, values, int(bad.argmax()), fallback), int(bad.argmax()))
    return None


def blame(root: Node, values: Mapping[Node, Array], at: int, fallback: Span) -> tuple[Span, str]:
    """Find the innermost text that keeps `root` from being finite at point `at`, and what is wrong with it."""
    node, span = root, root.graph.origins.get(root, fallback)
    while True:
        args = node.args
        if node.op == "select" and np.isfinite(values[args[0]][at]):
            args = (args[1] if values[args[0]][at] else args[2],)
        culprit = next((arg for arg in args if not np.isfinite(values[arg][at])), None)
        if culprit is None:
            return span, "undefined" if np.isnan(values[node][at]) else "infinite"
        node, span = culprit, root.graph.origins.get(culprit, span)
