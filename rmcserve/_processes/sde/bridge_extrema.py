"""The extremes within a step, on a path and on its coarse twin.

A level draws each bridge's extreme independently, given the step's ends. Corrections telescope only if the twin
has that same joint law. Giles's twin goes through the fine path's midpoint, which would tie together extremes
that share a noise. So of such rivals, only the one nearest its record takes the midpoint.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from rmcserve._graph.nodes import Node, dot, substitute, topological
from rmcserve._models.sde.model import SdeModel
from rmcserve._processes.process import Inputs
from rmcserve._processes.sde.functionals import RunningFunctional, volatilities

Bridge: TypeAlias = tuple[Node, int]
"""A value, and 1 for its maximum or -1 for its minimum."""


def bridge_maximum(begin: Node, end: Node, variance: Node, uniform: Node) -> Node:
    """Solves P(maximum > m) = exp(-2 (m - begin)(m - end) / variance) = uniform."""
    return 0.5 * (begin + end + ((end - begin) ** 2 - 2 * variance * uniform.apply("log")).apply("sqrt"))


def find_rivals(
    model: SdeModel, running: Sequence[RunningFunctional], states_of: dict[Node, Node], payoffs: Sequence[Node]
) -> dict[Bridge, set[Bridge]]:
    """For each bridge, those that share a noise and a payoff with it. `states_of` gives each record's state."""
    noises = {(item.value, item.sign): volatilities(item.value, model).keys() for item in running if item.sign}
    rivals: dict[Bridge, set[Bridge]] = {bridge: set() for bridge in noises}
    if len(rivals) < 2:
        return rivals
    behind: dict[Node, frozenset[Bridge]] = {}

    def bridges_behind(root: Node) -> frozenset[Bridge]:
        return frozenset().union(*(behind.get(states_of.get(node, node), ()) for node in topological([root])))

    for item in running:
        behind[item.state] = bridges_behind(item.value) | ({(item.value, item.sign)} if item.sign else set())
    for met in set(map(bridges_behind, payoffs)):
        for bridge in met:
            rivals[bridge] |= {other for other in met - {bridge} if noises[bridge] & noises[other]}
    return rivals


class BridgeExtrema:
    def __init__(self, rivals: dict[Bridge, set[Bridge]], inputs: Inputs, second: Inputs, takes_midpoint: bool) -> None:
        """Only a twin without the midpoint has a level's derivatives by the noise, which a density reads."""
        self._takes_midpoint = takes_midpoint
        self._rivals, self._inputs, self._second = rivals, inputs, second
        self._numbers = {bridge: at for at, bridge in enumerate(rivals)}
        self._step, self._graph = inputs.length, inputs.begin.graph
        self._distances: dict[Bridge, Node] = {}

    def _variance(self, noise: dict[int, Node]) -> Node:
        return self._step * self._graph.fold("add", (b * b for b in noise.values()))

    def fine(self, item: RunningFunctional, before: Node, after: Node, noise: dict[int, Node]) -> Node:
        uniform = self._inputs.uniforms[self._numbers[item.value, item.sign]]
        return bridge_maximum(before, after, self._variance(noise), uniform)

    def rank(self, running: Sequence[RunningFunctional], model: SdeModel, moved: Sequence[Node]) -> None:
        """How far each rival is from a new record. This reads the twin's ends only, so it leaves their law alone."""
        begin, end = self._inputs.begin, self._inputs.end
        middle, after = (begin + end) * 0.5, {model.time: end, **dict(zip(model.state, moved, strict=True))}
        for item in running:
            if self._rivals.get(bridge := (item.value, item.sign)):
                value = item.value * item.sign
                gaps = [
                    (item.state - substitute([value], at)[0]).apply("max", 0) for at in ({model.time: begin}, after)
                ]
                (variance,) = substitute([self._variance(volatilities(value, model))], {model.time: begin})
                is_live = middle.apply("less", item.last) - middle.apply("less", item.first)
                distance = is_live.apply("select", (gaps[0] * gaps[1] / variance).apply("finite_or", 1e300), math.inf)
                self._distances[bridge] = distance.apply("min", self._distances.get(bridge, math.inf))

    def coarse(self, item: RunningFunctional, before: Node, after: Node, noise: dict[int, Node]) -> Node:
        bridge, graph, variance = (item.value, item.sign), self._graph, self._variance(noise)
        number = self._numbers[bridge]
        first, last = self._inputs.uniforms[number], self._second.uniforms[number]
        wiggles = [self._inputs.normals[k] - self._second.normals[k] for k in noise]
        middle = 0.5 * (before + after + dot(noise.values(), wiggles, graph.zero) * (0.5 * self._step).apply("sqrt"))
        half = 0.5 * variance
        shared = bridge_maximum(before, middle, half, first).apply("max", bridge_maximum(middle, after, half, last))
        if self._takes_midpoint and not self._rivals[bridge]:
            return shared
        # The lesser m of two uniform numbers makes m (2 - m) uniform.
        least = first.apply("min", last)
        apart = bridge_maximum(before, after, variance, least * (2 - least))
        if not self._takes_midpoint:
            return apart
        wins = (
            self._distances[bridge].apply(
                "less" if self._numbers[rival] < number else "less_equal", self._distances[rival]
            )
            for rival in sorted(self._rivals[bridge], key=self._numbers.__getitem__)
        )
        return graph.fold("mul", wins).apply("select", shared, apart)
