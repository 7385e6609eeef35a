"""Samples the extremum within a step from the law of a Brownian bridge, on the fine path and on the coarse path.

A level draws each extremum independently, given the step's ends. Corrections telescope only if the coarse path has that
same joint law. In Giles's coupling it goes through the fine path's midpoint, which would tie together extrema that
share a noise. So of such correlated extrema, only the one nearest its record takes the midpoint.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from rmcserve._graph.nodes import Node, dot, substitute, topological
from rmcserve._models.sde.model import SdeModel
from rmcserve._processes.process import Inputs
from rmcserve._processes.sde.functionals import RunningFunctional, volatilities

Extremum: TypeAlias = tuple[Node, int]
"""An extremum is named by a value, and 1 for its maximum or -1 for its minimum."""


def bridge_maximum(begin: Node, end: Node, variance: Node, uniform: Node) -> Node:
    """Solve P(maximum > m) = exp(-2 (m - begin)(m - end) / variance) = uniform."""
    return 0.5 * (begin + end + ((end - begin) ** 2 - 2 * variance * uniform.apply("log")).apply("sqrt"))


def correlated_extrema(
    model: SdeModel, running: Sequence[RunningFunctional], states_of: dict[Node, Node], payoffs: Sequence[Node]
) -> dict[Extremum, set[Extremum]]:
    """For each extremum, find those that share a noise and a payoff with it. `states_of` gives each record's state."""
    noises = {(item.value, item.sign): volatilities(item.value, model).keys() for item in running if item.sign}
    correlated: dict[Extremum, set[Extremum]] = {extremum: set() for extremum in noises}
    if len(correlated) < 2:
        return correlated
    behind: dict[Node, frozenset[Extremum]] = {}

    def extrema_behind(root: Node) -> frozenset[Extremum]:
        return frozenset().union(*(behind.get(states_of.get(node, node), ()) for node in topological([root])))

    for item in running:
        behind[item.state] = extrema_behind(item.value) | ({(item.value, item.sign)} if item.sign else set())
    for met in set(map(extrema_behind, payoffs)):
        for extremum in met:
            correlated[extremum] |= {other for other in met - {extremum} if noises[extremum] & noises[other]}
    return correlated


class BridgeExtrema:
    """Builds the maximum within a step, coupled between the fine and the coarse path."""

    def __init__(
        self, correlated: dict[Extremum, set[Extremum]], inputs: Inputs, second: Inputs, takes_midpoint: bool
    ) -> None:
        """A density turns `takes_midpoint` off, since the midpoint changes the coarse path's noise derivatives."""
        self._takes_midpoint = takes_midpoint
        self._correlated, self._inputs, self._second = correlated, inputs, second
        self._numbers = {extremum: at for at, extremum in enumerate(correlated)}
        self._step, self._graph = inputs.length, inputs.begin.graph
        self._distances: dict[Extremum, Node] = {}

    def _variance(self, noise: dict[int, Node]) -> Node:
        return self._step * self._graph.fold("add", (b * b for b in noise.values()))

    def fine(self, item: RunningFunctional, before: Node, after: Node, noise: dict[int, Node]) -> Node:
        """Return the maximum within a fine step from `before` to `after`."""
        uniform = self._inputs.uniforms[self._numbers[item.value, item.sign]]
        return bridge_maximum(before, after, self._variance(noise), uniform)

    def rank(self, running: Sequence[RunningFunctional], model: SdeModel, moved: Sequence[Node]) -> None:
        """Note how far each correlated extremum is from a new record. Reading only the coarse ends keeps their law."""
        begin, end = self._inputs.begin, self._inputs.end
        middle, before = (begin + end) * 0.5, {model.time: begin}
        after = {model.time: end, **dict(zip(model.state, moved, strict=True))}
        for item in running:
            if self._correlated.get(extremum := (item.value, item.sign)):
                value = item.value * item.sign
                gaps = [(item.state - substitute([value], at)[0]).apply("max", 0) for at in (before, after)]
                (variance,) = substitute([self._variance(volatilities(value, model))], before)
                is_live = middle.apply("less", item.last) - middle.apply("less", item.first)
                distance = is_live.apply("select", (gaps[0] * gaps[1] / variance).apply("finite_or", 1e300), math.inf)
                self._distances[extremum] = distance.apply("min", self._distances.get(extremum, math.inf))

    def coarse(self, item: RunningFunctional, before: Node, after: Node, noise: dict[int, Node]) -> Node:
        """Return the maximum within a coarse step, on the random numbers of its two fine steps."""
        extremum, graph, variance = (item.value, item.sign), self._graph, self._variance(noise)
        number = self._numbers[extremum]
        first, last = self._inputs.uniforms[number], self._second.uniforms[number]
        deviations = [self._inputs.normals[k] - self._second.normals[k] for k in noise]
        middle = 0.5 * (before + after + dot(noise.values(), deviations, graph.zero) * (0.5 * self._step).apply("sqrt"))
        half = 0.5 * variance
        shared = bridge_maximum(before, middle, half, first).apply("max", bridge_maximum(middle, after, half, last))
        if self._takes_midpoint and not self._correlated[extremum]:
            return shared
        # The lesser m of two uniform numbers makes m (2 - m) uniform.
        least = first.apply("min", last)
        apart = bridge_maximum(before, after, variance, least * (2 - least))
        if not self._takes_midpoint:
            return apart
        wins, distance = [], self._distances[extremum]
        for other in sorted(self._correlated[extremum], key=self._numbers.__getitem__):
            comparison = "less" if self._numbers[other] < number else "less_equal"
            wins.append(distance.apply(comparison, self._distances[other]))
        return graph.fold("mul", wins).apply("select", shared, apart)
