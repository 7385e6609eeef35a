"""Evaluates expressions in the state at a few points, to learn what kind of equation this is."""

import numpy as np

from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._models.distributions import draw
from rmcserve._models.sde.model import SdeModel

_PROBES = 16


class CoefficientProbe:
    """Evaluates expressions in the state at fixed pseudo-random times, states and parameters."""

    def __init__(self, model: SdeModel, end: float, typical: list[Node]) -> None:
        """`typical` has the initial values, with nothing symbolic left in them but random parameters."""
        self._model, self._random = model, np.random.default_rng(0)
        self._times = np.linspace(model.start, end, _PROBES + 2)[1:-1]
        self._parameters: dict[Node, Array] = {}
        self._start = dict(zip(model.state, self._evaluate(typical, {}), strict=True))

    def _evaluate(self, nodes: list[Node], state: dict[Node, Array]) -> Array:
        bindings = {**state, self._model.time: self._times}
        for node in topological(nodes):
            if node.op == "symbol" and node not in bindings:
                bindings[node] = np.zeros(_PROBES)
            elif node.op == "random":
                if node not in self._parameters:
                    uniform, graph = node.graph.symbol("uniform"), node.graph
                    middle = [graph.constant(np.median(value)) for value in evaluate(node.args, bindings, _PROBES)]
                    value, _ = draw(node.label[0], middle, middle, uniform, node.label[2])
                    self._parameters[node] = evaluate([value], {uniform: self._random.random(_PROBES)}, _PROBES)[0]
                bindings[node] = self._parameters[node]
        return np.array(evaluate(nodes, bindings, _PROBES)).reshape(len(nodes), _PROBES)

    def at_start(self, nodes: list[Node]) -> Array:
        """Evaluate the nodes at the initial state, with a row for each node."""
        return self._evaluate(nodes, self._start)

    def nearby(self, nodes: list[Node]) -> Array:
        """Evaluate the nodes at states spread around the start, which are the same in every call."""
        shifts = np.random.default_rng(1).normal(size=(len(self._start), _PROBES)) * np.geomspace(0.1, 10, _PROBES)
        return self._evaluate(
            nodes,
            {
                x: start + (np.abs(start) + (start == 0)) * shift
                for (x, start), shift in zip(self._start.items(), shifts, strict=True)
            },
        )

    def grows(self, node: Node, states: list[Node]) -> bool:
        """Tell whether the node is unbounded as these states go to infinity together."""
        if node.value is not None:
            return False
        ways = np.random.default_rng(2).normal(size=(len(states), _PROBES))
        near, far = (
            self._evaluate([node], {**self._start, **dict(zip(states, ways * scale, strict=True))})[0]
            for scale in (1e10, 1e30)
        )
        return bool(((far > 1e3 * near) | np.isinf(far)).any())
