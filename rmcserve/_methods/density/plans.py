"""The payoffs of a route, and what the ladder of levels must know of them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from rmcserve._estimation.ladder import Family
from rmcserve._estimation.protocol import Stage
from rmcserve._estimation.terms import LevelStats
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.gaps import Gaps
from rmcserve._methods.density.laws import Laws
from rmcserve._methods.density.pilots import Pilots
from rmcserve._methods.density.survey import Kernel, surveyed

Route = Literal["b", "a", "kernel"]
_REGULARISER = 0.1
"""Of the typical Gamma."""
_ENOUGH_HITS = 2048
_TELLING_HITS = 32
"""From so many on, the height that samples are seen to have takes over from the generous one foreseen."""
_MOST_CHECKS = 15
_ORDINARY = 4
"""Samples within so many times their foreseen height have no tail to judge."""


@dataclass
class Plan:
    """The payoffs of one route, and by output what is known of their windows."""

    route: Route
    payoffs: list[Node]
    hits: Array
    heights: Array
    kernel_heights: Array
    """At level 0."""
    dimensions: Array
    factors: Array
    """The size of Q."""
    sizes: Array
    checks: dict[int, int] = field(default_factory=dict)
    """For each output whose mean should be 0: the one that it vouches for."""
    epsilon: float = 0.0
    """The largest of the kernels, at level 0."""
    notes: dict[str, Any] = field(default_factory=dict)

    def fails_check(self, base: LevelStats) -> bool:
        at, vouched = list(self.checks), list(self.checks.values())
        summary = base.summary
        heights = np.fmax(self.heights[vouched], (summary.deviation * np.sqrt(summary.kurtosis))[at])
        return bool((np.abs(summary.mean[at]) > 6 * base.error[at] + 10 * heights / base.count).any())

    def adjusted(self, family: Family, laws: Laws) -> Family:
        is_ours = np.isfinite(self.hits)
        is_smooth, has_kernel = not (laws.irregular.switch or laws.is_steep), self.route != "b"
        # All scrambles can fall on one side of a jump, however many hits they have. The direct formula has one.
        may_jump = self.route != "kernel" or not is_smooth or bool(laws.branches)
        may_jump |= any(node.value is None for rest in laws.rests for node in rest.values())

        def narrowing(term: LevelStats) -> Array:
            return 2 ** (term.level * self.dimensions / 2)

        def heights(term: LevelStats) -> tuple[Array, Array]:
            """Of one sample: as foreseen, and as those that carry the variance have it."""
            seen = np.nan_to_num(term.summary.deviation * np.sqrt(term.summary.kurtosis)) * is_ours
            return self.heights + self.kernel_heights * narrowing(term), seen

        def unseen(term: LevelStats) -> Array:
            # Form (b) loses at most the density f at an edge, where what cancels passes t with a chance of 4 f / t.
            lost = 0.0 if has_kernel else max(abs(end[0]) for end in term.summary.extremes[-1]) / 4
            (foreseen, seen), carriers = heights(term), np.nan_to_num(1 / term.summary.kurtosis, posinf=0.0)
            hits = np.minimum(self.hits / narrowing(term), carriers) * term.count
            diagnostic = np.sqrt(_TELLING_HITS / np.maximum(hits, _TELLING_HITS))
            return np.asarray(
                np.maximum(foreseen * diagnostic, seen * (1 if may_jump else diagnostic)) + lost * self.factors
            )

        def is_sparse(term: LevelStats) -> Flags:
            (foreseen, seen), hits = heights(term), self.hits / narrowing(term) * term.count
            return np.asarray((hits < _ENOUGH_HITS) | (is_ours & (seen <= _ORDINARY * foreseen)))

        def describe(level: int) -> dict[str, Any]:
            return family.describe(level) | ({"epsilon": self.epsilon / 2**level} if self.epsilon else {})

        return replace(
            family,
            jumps=family.jumps & ~is_ours,
            least_order=min(laws.process.least_order, 1.0 if is_smooth or not has_kernel else 0.5),
            most_order=2.0 if has_kernel and is_smooth and not laws.process.has_bias else 1.0,
            unseen=unseen,
            is_sparse=is_sparse,
            least_size=self.sizes,
            describe=describe,
            advice="the density may have a pole nearby, or what is averaged may have no variance",
        )


class Planner:
    def __init__(self, pilots: Pilots, gaps: Gaps, epsilon: float | None) -> None:
        """`epsilon` is the user's."""
        self._pilots, self._laws, self._gaps, self._epsilon = pilots, pilots.laws, gaps, epsilon
        self.width = pilots.laws.graph.symbol("width")

    def cancelled(self) -> Node:
        """Over all quantities, in the units of each. A sample that only irregular draws move is lost whole, and
        counts like one uniform."""
        laws, parts = self._laws, []
        for own in laws.quantities:
            weights = laws.weights(own, 0)
            parts.append(weights.cancelled * self._pilots.scales[own].length)
            if laws.irregular.switch:
                is_lost = laws.graph.zero.apply("less", laws.smooth.gamma(own, own)) - weights.share
                parts.append(is_lost.apply("select", 2 / laws.luck, 0))
        return laws.graph.fold("max", [laws.graph.zero, *parts])

    def planned(self, route: Route) -> Stage[Plan]:
        laws, scales, graph = self._laws, self._pilots.scales, self._laws.graph
        kernels = (yield from self._kernels(route)) if route != "b" else {}
        epsilons = {
            own: (self._epsilon or _REGULARISER * scales[own].gamma) * (route == "a") for own in laws.quantities
        }
        windows = (yield from self._pilots.windows(laws.places, epsilons)) if route != "kernel" and laws.deltas else {}
        checked = laws.deltas[:: -(-len(laws.deltas) // _MOST_CHECKS)] if windows else []
        outputs = len(laws.rests) + len(checked) + (route == "b")
        payoffs = [graph.one if at in self._gaps.dropped else graph.zero for at in range(len(laws.rests))]
        heights, kernel_heights, dimensions, factors, sizes = np.zeros((5, outputs))
        plan = Plan(route, payoffs, np.full(outputs, np.inf), heights, kernel_heights, dimensions, factors, sizes)
        for delta in laws.deltas:
            at, share, (often, factor) = delta.output, graph.one, self._pilots.factors[delta.factor]
            lengths = math.prod(scales[own].length for own in delta.quantities)
            if route != "kernel":
                (window, reach), epsilon = windows[delta.place], epsilons[delta.quantities[0]]
                payoffs[at] += laws.direct(delta, epsilon, window)
                plan.heights[at] += factor * reach.height
                share = 1 - laws.weights(delta.quantities[0], epsilon).share
            if route != "b":
                (epsilon, reach, floors), square = kernels[delta.place], self.width**2
                payoffs[at] += laws.kernel(delta, square * epsilon, share, [square * own for own in floors])
                plan.kernel_heights[at] += factor * reach.height
                plan.dimensions[at] = len(delta.point)
            plan.hits[at] = min(plan.hits[at], often * reach.hits)
            plan.factors[at] += factor / lengths
            # With no tolerance given, a tail gets the same digits as the peak.
            plan.sizes[at] += 10 * factor / lengths / math.sqrt(math.tau) ** len(delta.point)
            yield None
        for delta in checked:
            plan.checks[len(payoffs)] = delta.output
            payoffs.append(laws.direct(delta, epsilons[delta.quantities[0]], windows[delta.place][0], is_check=True))
        payoffs += [self.cancelled()] if route == "b" else []
        if not laws.deltas:
            return plan
        plan.notes = {"estimator": "shifted_kernel"} if route == "kernel" else {"estimator": "direct", "form": route}
        plan.notes |= {"regulariser": max(epsilons.values(), default=0)} if route == "a" else {}
        plan.epsilon = max((own.epsilon for own in kernels.values()), default=0)
        return plan

    def _kernels(self, route: Route) -> Stage[dict[Place, Kernel]]:
        laws = self._laws
        found = yield from surveyed(self._pilots, laws.places)
        singular = [place for place in laws.places if place not in found]
        yield from self._gaps.drop(singular, "is on a jump or a pole of the density, or too close to one to tell")
        if route != "kernel" or not self._epsilon:
            return found
        return {place: own.with_epsilon(self._epsilon) for place, own in found.items()}
