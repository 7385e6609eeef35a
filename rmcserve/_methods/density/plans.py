"""Builds the payoffs of one form of the estimator, and what the error budget must know of them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from rmcserve._estimation.ladder import Family
from rmcserve._estimation.protocol import Stage
from rmcserve._estimation.terms import LevelStats
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.bandwidth import Bandwidth, select_bandwidths
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.pilots import DensityPilots
from rmcserve._methods.density.singularities import Singularities
from rmcserve._methods.density.targets import DensityTargets

EstimatorForm = Literal["b", "a", "kernel"]
_REGULARISER = 0.1
"""Form (a) adds this share of the typical Gamma to it."""
_ENOUGH_HITS = 2048
_TELLING_HITS = 32
"""From so many on, the height that samples are seen to have takes over from the generous one foreseen."""
_MOST_CHECKS = 15
_ORDINARY = 4
"""Samples within so many times their foreseen height have no tail to judge."""


@dataclass
class DensityPlan:
    """The payoffs of one form, and for each output what is known of its window or kernel."""

    form: EstimatorForm
    payoffs: list[Node]
    hits: Array
    heights: Array
    kernel_heights: Array
    """These are at level 0. They grow as the kernels narrow."""
    dimensions: Array
    factors: Array
    """This is the size of Q, in the units of a density."""
    sizes: Array
    checks: dict[int, int] = field(default_factory=dict)
    """This maps each output whose mean should be 0 to the one that it vouches for."""
    epsilon: float = 0.0
    """This is the widest kernel's, at level 0."""
    notes: dict[str, Any] = field(default_factory=dict)

    def fails_check(self, base: LevelStats) -> bool:
        """Tell whether the integration by parts clearly fails on a smooth test function."""
        at, vouched = list(self.checks), list(self.checks.values())
        summary = base.summary
        heights = np.fmax(self.heights[vouched], (summary.deviation * np.sqrt(summary.kurtosis))[at])
        return bool((np.abs(summary.mean[at]) > 6 * base.error[at] + 10 * heights / base.count).any())

    def adjusted(self, family: Family, targets: DensityTargets) -> Family:
        is_density = np.isfinite(self.hits)
        is_smooth, has_kernel = not (targets.irregular.switch or targets.is_steep), self.form != "b"
        # All scrambles can fall on one side of a jump, however many hits they have. The direct formula has one.
        may_jump = self.form != "kernel" or not is_smooth or bool(targets.branches)
        may_jump |= any(node.value is None for remainder in targets.remainders for node in remainder.values())

        def narrowing(term: LevelStats) -> Array:
            return 2 ** (term.level * self.dimensions / 2)

        def heights(term: LevelStats) -> tuple[Array, Array]:
            """Return the height of one sample: as foreseen, and as those that carry the variance have it."""
            seen = np.nan_to_num(term.summary.deviation * np.sqrt(term.summary.kurtosis)) * is_density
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
            return np.asarray((hits < _ENOUGH_HITS) | (is_density & (seen <= _ORDINARY * foreseen)))

        def describe(level: int) -> dict[str, Any]:
            return family.describe(level) | ({"epsilon": self.epsilon / 2**level} if self.epsilon else {})

        return replace(
            family,
            jumps=family.jumps & ~is_density,
            least_order=min(targets.process.least_order, 1.0 if is_smooth or not has_kernel else 0.5),
            most_order=2.0 if has_kernel and is_smooth and not targets.process.has_bias else 1.0,
            unseen=unseen,
            is_sparse=is_sparse,
            least_size=self.sizes,
            describe=describe,
            advice="the density may have a pole nearby, or what is averaged may have no variance",
        )


class DensityPlanner:
    """Turns a run's pilots into the plan of each form that is tried."""

    def __init__(self, pilots: DensityPilots, singularities: Singularities, epsilon: float | None) -> None:
        """`epsilon` is the user's, if any."""
        self._pilots, self._targets, self._singularities, self._epsilon = pilots, pilots.targets, singularities, epsilon
        self.width = pilots.targets.graph.symbol("width")

    def cancelled(self) -> Node:
        """Return the largest size of what cancels in the weights, over all quantities and in the units of each.

        A sample that only irregular draws move is lost whole, and counts like one uniform draw.
        """
        targets, parts = self._targets, []
        for quantity in targets.quantities:
            weights = targets.weights(quantity, 0)
            parts.append(weights.cancelled * self._pilots.scales[quantity].length)
            if targets.irregular.switch:
                is_lost = targets.graph.zero.apply("less", targets.smooth.gamma(quantity, quantity)) - weights.share
                parts.append(is_lost.apply("select", 2 / targets.spare_uniform, 0))
        return targets.graph.fold("max", [targets.graph.zero, *parts])

    def planned(self, form: EstimatorForm) -> Stage[DensityPlan]:
        """Size the windows and kernels that this form needs, and build its payoffs."""
        targets, scales, graph = self._targets, self._pilots.scales, self._targets.graph
        kernels = (yield from self._kernels(form)) if form != "b" else {}
        epsilons = {
            quantity: (self._epsilon or _REGULARISER * scales[quantity].gamma) * (form == "a")
            for quantity in targets.quantities
        }
        windows = (
            (yield from self._pilots.windows(targets.places, epsilons)) if form != "kernel" and targets.deltas else {}
        )
        checked = targets.deltas[:: -(-len(targets.deltas) // _MOST_CHECKS)] if windows else []
        outputs = len(targets.remainders) + len(checked) + (form == "b")
        payoffs = [
            graph.one if at in self._singularities.dropped else graph.zero for at in range(len(targets.remainders))
        ]
        heights, kernel_heights, dimensions, factors, sizes = np.zeros((5, outputs))
        plan = DensityPlan(form, payoffs, np.full(outputs, np.inf), heights, kernel_heights, dimensions, factors, sizes)
        for delta in targets.deltas:
            at, share, (often, factor) = delta.output, graph.one, self._pilots.factors[delta.factor]
            lengths = math.prod(scales[quantity].length for quantity in delta.quantities)
            if form != "kernel":
                (window, footprint), epsilon = windows[delta.place], epsilons[delta.quantities[0]]
                payoffs[at] += targets.direct(delta, epsilon, window)
                plan.heights[at] += factor * footprint.height
                share = 1 - targets.weights(delta.quantities[0], epsilon).share
            if form != "b":
                (epsilon, footprint, floors), square = kernels[delta.place], self.width**2
                payoffs[at] += targets.kernel(delta, square * epsilon, share, [square * floor for floor in floors])
                plan.kernel_heights[at] += factor * footprint.height
                plan.dimensions[at] = len(delta.point)
            plan.hits[at] = min(plan.hits[at], often * footprint.hits)
            plan.factors[at] += factor / lengths
            # With no tolerance given, a tail gets the same digits as the peak.
            plan.sizes[at] += 10 * factor / lengths / math.sqrt(math.tau) ** len(delta.point)
            yield None
        for delta in checked:
            plan.checks[len(payoffs)] = delta.output
            payoffs.append(targets.direct(delta, epsilons[delta.quantities[0]], windows[delta.place][0], is_check=True))
        payoffs += [self.cancelled()] if form == "b" else []
        if not targets.deltas:
            return plan
        plan.notes = {"estimator": "shifted_kernel"} if form == "kernel" else {"estimator": "direct", "form": form}
        plan.notes |= {"regulariser": max(epsilons.values(), default=0)} if form == "a" else {}
        plan.epsilon = max((kernel.epsilon for kernel in kernels.values()), default=0)
        return plan

    def _kernels(self, form: EstimatorForm) -> Stage[dict[Place, Bandwidth]]:
        targets = self._targets
        bandwidths = yield from select_bandwidths(self._pilots, targets.places)
        singular = [place for place in targets.places if place not in bandwidths]
        yield from self._singularities.drop(
            singular, "is on a jump or a pole of the density, or too close to one to tell"
        )
        if form != "kernel" or not self._epsilon:
            return bandwidths
        return {place: bandwidth.with_epsilon(self._epsilon) for place, bandwidth in bandwidths.items()}
