"""Evaluates expressions in the state at a few points, to learn what kind of equation this is."""

from collections.abc import Sequence

import numpy as np

from rmcserve._analysis.diffusion import DRAWS, Points
from rmcserve._analysis.inputs import Input
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._models.distributions import draw
from rmcserve._models.sde.model import SdeModel

_PROBES = 16
_MOST_DRAWN = 2**18
_TAIL_SCORES = (1.3, 5.0, 8.0)
"""The survey's steps resolve a rate at the first of these normal scores. Samples may be sent beyond the last."""
_STABLE_RATIO = 3
"""Those steps stay stable at rates up to this many times as high."""


class CoefficientProbe:
    """Evaluates expressions in the state at fixed pseudo-random times, states and parameters."""

    def __init__(self, model: SdeModel, end: float, typical: list[Node]) -> None:
        """`typical` has the initial values, with nothing symbolic left in them but random parameters."""
        self._model, self._typical = model, typical
        self.duration = end - model.start or 1.0
        self._times = np.linspace(model.start, end, _PROBES + 2)[1:-1]

    @property
    def _start(self) -> dict[Node, Array]:
        return dict(zip(self._model.state, self._evaluate(self._typical, {}), strict=True))

    def _evaluate(self, nodes: list[Node], state: dict[Node, Array]) -> Array:
        return _with_parameters(Points({**state, self._model.time: self._times}), nodes).evaluate(nodes)

    def starts(self, nodes: list[Node], count: int) -> Points:
        """Draw so many initial states, with values for the random parameters in them and under the nodes."""
        model = self._model
        points = _with_parameters(Points({model.time: np.full(count, model.start)}), self._typical)
        points = points.where(dict(zip(model.state, points.evaluate(self._typical), strict=True)))
        return _with_parameters(points, nodes)

    def parameters(self, nodes: list[Node]) -> dict[Node, Array]:
        """Draw many values of each random parameter under the nodes."""
        if not (random := find(nodes, "random")):
            return {}
        points = _with_parameters(
            Points({self._model.time: np.zeros(min(DRAWS, _MOST_DRAWN // len(random) + 1))}), random
        )
        return {node: points.values[node] for node in random}

    def nearby(self, nodes: list[Node]) -> Array:
        """Evaluate the nodes at states spread around the start, which are the same in every call."""
        shifts = np.random.default_rng(1).normal(size=(len(self._typical), _PROBES)) * np.geomspace(0.1, 10, _PROBES)
        start = self._evaluate(self._typical, {})
        states = start + (np.abs(start) + (start == 0)) * shifts
        return self._evaluate(nodes, dict(zip(self._model.state, states, strict=True)))

    def growing(self, candidates: Sequence[tuple[Node, list[Node]]]) -> list[bool]:
        """Tell for each node whether it is unbounded as its states go to infinity together."""
        if all(node.is_constant for node, _ in candidates):
            return [False] * len(candidates)
        start = self._start
        return [not node.is_constant and self._grows(node, states, start) for node, states in candidates]

    def outgrows_steps(self, rates: list[Node]) -> list[bool]:
        """Tell for each rate whether it keeps rising in the tails of the random parameters, beyond any stable step."""
        if not find(rates, "random"):
            return [False] * len(rates)
        points = Points({**self._start, self._model.time: self._times})
        usual, far, furthest = (
            np.fmax.reduce(_with_parameters(points, rates, score).evaluate(rates), axis=1) for score in _TAIL_SCORES
        )
        return [*map(bool, (furthest > 1.01 * far) & (furthest > _STABLE_RATIO * np.fmax(usual, 1 / self.duration)))]

    def _grows(self, node: Node, states: list[Node], start: dict[Node, Array]) -> bool:
        ways = np.random.default_rng(2).normal(size=(len(states), _PROBES))
        places = (start | dict(zip(states, ways * scale, strict=True)) for scale in (1e10, 1e30))
        near, far = (self._evaluate([node], place)[0] for place in places)
        return bool(((far > 1e3 * near) | np.isinf(far)).any())


def _with_parameters(points: Points, nodes: list[Node], score: float = 0.0) -> Points:
    """Draw each random parameter under the nodes, and put 0 for any other symbol that has no value.

    If a normal `score` is given, each draw lies that far out in one tail or the other.
    """
    bindings, count = dict(points.values), len(points)
    for node in topological(nodes):
        if node.op == "symbol" and node not in bindings:
            bindings[node] = np.zeros(count)
        elif node.op == "random" and node not in bindings:
            uniform, graph = node.graph.symbol("uniform"), node.graph
            middle = [graph.constant(np.median(value)) for value in evaluate(node.args, bindings, count)]
            value, _ = draw(node.label[0], middle, middle, uniform, node.label[2])
            shares = np.random.default_rng(node.number).random(count)
            if score:
                shares = Input.quantile(uniform).at(np.where(shares < np.median(shares), -score, score))
            (bindings[node],) = evaluate([value], {uniform: shares}, count)
    return Points(bindings)
