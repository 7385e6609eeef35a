"""Builds the payoffs of one form of the estimator, with what the pilots foresee of their samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node
from rmcserve._methods.density.bandwidth import Bandwidth, select_bandwidths
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.estimators import direct, residual, shifted_kernel
from rmcserve._methods.density.pilots import DensityPilots
from rmcserve._methods.density.singularities import Singularities
from rmcserve._models.means import Payoff
from rmcserve._processes.program import PathProgram
from rmcserve._result.details import Details

EstimatorForm = Literal["b", "a", "kernel"]
_REGULARISER = 0.1
"""Form (a) adds this share of the typical Gamma to it."""


@dataclass(frozen=True, eq=False)
class DensityPlan:
    """The program of one form. Each array has an entry for each output that the estimates read."""

    form: EstimatorForm
    program: PathProgram
    hits: Array
    """This share of the samples hits the narrowest window or kernel. It is infinite where there is none."""
    heights: Array
    kernel_heights: Array
    """These are at level 0. They grow as the kernels narrow."""
    dimensions: Array
    factors: Array
    """This is the size of Q, in the units of a density."""
    sizes: Array
    checks: dict[int, int]
    """This maps each output whose mean should be 0 to the one that it vouches for."""
    epsilon: float
    """This is the widest kernel's, at level 0."""
    has_rough_kernel: bool
    """A kernel loses its second order at a kink or a jump."""
    may_jump: bool
    """All scrambles can fall on one side of a jump, however many hits they have. The direct formula has one."""
    details: Details


def cancelled(pilots: DensityPilots) -> Node:
    """Return the largest size of what cancels in the weights, over all quantities and in the units of each.

    A sample that only irregular draws move is lost whole, and counts like one uniform draw.
    """
    targets, parts = pilots.targets, []
    for quantity in targets.quantities:
        weights = targets.weights(quantity, 0.0)
        parts.append(weights.cancelled * pilots.scales[quantity].length)
        if targets.irregular.switch:
            is_lost = targets.is_live(quantity) - weights.share
            parts.append(is_lost.apply("select", 2 / targets.spare_uniform, 0))
    return targets.graph.fold("max", [targets.graph.zero, *parts])


def planned(
    form: EstimatorForm, pilots: DensityPilots, singularities: Singularities, given: float | None, is_steep: bool
) -> Stage[DensityPlan]:
    """Size the windows and kernels that this form needs, and build its program.

    The user may have `given` an epsilon. If the problem `is_steep`, it has a step or a kink that its text smooths.
    """
    targets, scales, graph = pilots.targets, pilots.scales, pilots.targets.graph
    kernels = (yield from _kernels(pilots, singularities, given if form == "kernel" else None)) if form != "b" else {}
    regularisers = {x: (given or _REGULARISER * scales[x].gamma) * (form == "a") for x in targets.quantities}
    windows = (yield from pilots.windows(targets.places, regularisers)) if form != "kernel" and targets.deltas else {}

    outputs, width = singularities.estimand_map.outputs, graph.symbol("width")
    payoffs: list[Payoff] = [
        {(): graph.one} if at in singularities.dropped else dict(remainder)
        for at, remainder in enumerate(targets.remainders)
    ]
    hits, (heights, kernel_heights, dimensions, factors, sizes) = np.full(outputs, np.inf), np.zeros((5, outputs))
    weights = {x: targets.weights(x, epsilon) for x, epsilon in regularisers.items()} if windows else {}
    for delta in targets.deltas:
        at, share, (often, factor) = delta.output, graph.one, pilots.factors[delta.factor]
        if form != "kernel":
            (window, footprint), weighted = windows[delta.place], weights[delta.quantities[0]]
            payoffs[at][()] += direct(delta, targets.regular, weighted, window)
            heights[at] += factor * footprint.height
            share = 1 - weighted.share
        if form != "b":
            (epsilon, footprint, floors), square = kernels[delta.place], width**2
            narrowed, ridges = square * epsilon, [square * floor for floor in floors]
            payoffs[at][()] += shifted_kernel(delta, targets.smooth, narrowed, share, ridges, is_steep)
            kernel_heights[at] += factor * footprint.height
            dimensions[at] = len(delta.point)
        hits[at] = min(hits[at], often * footprint.hits)
        size = factor / math.prod(scales[quantity].length for quantity in delta.quantities)
        factors[at] += size
        # With no tolerance given, a tail gets the same digits as the peak.
        sizes[at] += 10 * size / math.sqrt(math.tau) ** len(delta.point)
        yield None

    checks = {}
    for delta in targets.deltas[:: math.ceil(len(targets.deltas) / coverage.MOST_PARTS_CHECKS)] if windows else ():
        checks[len(payoffs)], window = delta.output, windows[delta.place][0]
        payoffs.append({(): residual(delta, targets.regular, weights[delta.quantities[0]], window)})
    payoffs += [{(): cancelled(pilots)}] if form == "b" else []
    windowed, branches = {*(delta.output for delta in targets.deltas), *range(outputs, len(payoffs))}, targets.branches
    conditioned = [(delta.factor, delta.quantities) for delta in targets.deltas]
    program = targets.program(
        payoffs, windowed=windowed, width=width if kernels else None, watched=branches, conditioned=conditioned
    )

    is_rough = form != "b" and bool(targets.irregular.switch or is_steep)
    has_remainder = any(node.value is None for remainder in targets.remainders for node in remainder.values())
    return DensityPlan(
        form,
        program,
        hits,
        heights,
        kernel_heights,
        dimensions,
        factors,
        sizes,
        checks,
        epsilon=max((kernel.epsilon for kernel in kernels.values()), default=0),
        has_rough_kernel=is_rough,
        may_jump=form != "kernel" or is_rough or bool(branches) or has_remainder,
        details=_details(form, list(regularisers.values())) if targets.deltas else {},
    )


def _kernels(pilots: DensityPilots, singularities: Singularities, given: float | None) -> Stage[dict[Place, Bandwidth]]:
    bandwidths = yield from select_bandwidths(pilots, pilots.targets.places)
    singular = [place for place in pilots.targets.places if place not in bandwidths]
    singularities.drop(singular, "is on a jump or a pole of the density, or too close to one to tell")
    if given:
        return {place: bandwidth.with_epsilon(given) for place, bandwidth in bandwidths.items()}
    # Epsilons are the steps of a density, so those of the tuning are kept while they still resolve each point.
    counts = pilots.context.step_counts("bandwidths", np.array([1 / each.epsilon for each in bandwidths.values()]))
    return {place: bandwidths[place].with_epsilon(1 / float(n)) for place, n in zip(bandwidths, counts, strict=True)}


def _details(form: EstimatorForm, regularisers: Sequence[float]) -> Details:
    if form == "a":
        return {"estimator": "direct", "form": form, "regulariser": max(regularisers)}
    return {"estimator": "direct", "form": form} if form == "b" else {"estimator": "shifted_kernel"}
