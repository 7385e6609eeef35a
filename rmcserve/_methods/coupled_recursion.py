"""Coupled splitting for a system of Fredholm equations of the second kind (Pinillo Esquivel, "Recursive Monte Carlo
for linear ODEs", example 3.1.7). With one point it is the plain recursion (58).

A generation's second moments are a linear function of those of the generation before. The variance exists if that
map's spectral radius, times the roulette's weight, is below 1. It is computed before anything is sampled.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.derivatives import gradient
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, parts_of, substitute
from rmcserve._variance.stratification import stratified

_GRID = 128
_ITERATIONS = 24
_LARGEST_DEFAULT_ROULETTE = 1.5


@dataclass(frozen=True)
class Fredholm:
    """The equation x(t) = source(t) + integral of kernel(t, s, x(s)) ds. Each output is its offset, plus the integral
    of observed(parameters, s, x(s)) for each of its terms."""

    target: list[Node]
    origin: list[Node]
    values: list[Node]
    source: list[Node]
    kernel: list[Node]
    place: Callable[[Sequence[Node]], tuple[list[Node], Node]]
    """It maps uniform numbers to a point and its weight."""
    parameters: list[Node]
    observed: Node
    terms: list[tuple[int, list[float]]]
    offsets: Array


def _placed(equation: Fredholm, points: int) -> tuple[Node, list[Node], list[Node], Node]:
    """Return symbols for the stratum and the shift of a lattice, and the point and weight that they give."""
    graph = equation.observed.graph
    stratum, shift = graph.symbol("stratum"), graph.symbols("shift", len(equation.target))
    point, weight = equation.place(stratified(shift, stratum, points))
    return stratum, shift, point, weight / points


def second_moment_radius(equation: Fredholm, points: int) -> float:
    """Find the spectral radius of the map of second moments, by power iteration with the shift on a grid."""
    stratum, shift, point, weight = _placed(equation, points)
    width, shifts = len(equation.values), max(_GRID // (points * math.ceil(len(equation.values) / 2)), 2)
    grid = np.random.default_rng(0).permuted(np.tile((np.arange(shifts) + 0.5) / shifts, (len(shift), 1)), axis=1)
    count = shifts * points
    bindings = dict(zip(shift, grid.repeat(points, axis=1), strict=True))
    bindings[stratum] = np.tile(np.arange(points), shifts)
    *places, weights = evaluate([*point, weight], bindings, count)
    pairs = {t: np.repeat(x, count) for t, x in zip(equation.target, places, strict=True)}
    pairs |= {s: np.tile(x, count) for s, x in zip(equation.origin, places, strict=True)}
    slopes = [gradient(row, equation.values) for row in equation.kernel]
    entries = [row.get(value, weight.graph.zero) for row in slopes for value in equation.values]
    kernel = np.reshape(evaluate(entries, pairs, count**2), (width, width, count, count)) * weights
    # A point never meets itself in the true recursion, and the kernel may be singular there.
    kernel = np.nan_to_num(kernel, posinf=0.0, neginf=0.0).reshape(width, width, shifts, points, shifts, points)
    blocks = kernel.transpose(2, 4, 3, 0, 5, 1).reshape(shifts, shifts, points * width, points * width)
    moments, growths = np.tile(np.eye(points * width), (shifts, 1, 1)), []
    for _ in range(_ITERATIONS):
        moments = (blocks @ moments @ blocks.swapaxes(2, 3)).mean(axis=1)
        growths.append(np.abs(moments).max())
        moments = np.nan_to_num(moments / growths[-1])
    return float(np.exp(np.log(growths[_ITERATIONS // 2 :]).mean()))


def default_roulette(radius: float) -> float:
    """Choose a roulette that leaves the variance finite, if any does."""
    return min(_LARGEST_DEFAULT_ROULETTE, max(radius, 1e-9) ** (-1 / 3)) if radius < 0.97 else 1.01


def tuned_roulette(context: Context, radius: float) -> float:
    """Keep a borrowed roulette while it leaves at least half of the default's margin to an infinite variance."""
    default = default_roulette(radius)
    return context.kept("roulette", default, lambda rate: 2 * (1 - rate * radius) >= 1 - default * radius)


def faults(radius: float, roulette: float, advice: str) -> tuple[Diagnostic, ...]:
    """Return a diagnostic if the recursion has no variance."""
    if roulette * radius < 1:
        return ()
    message = f"each level of the recursion multiplies the second moment by {roulette * radius:.3g}"
    advice = f"lower the roulette below {1 / radius:.3g}" if radius < 0.99 else advice
    return (Diagnostic("no_variance", f"{message}, so there is no variance; {advice}", math.inf, is_severe=True),)


def sampler(equation: Fredholm, points: int, roulette: float, estimand_map: EstimandMap) -> Sampler:
    """Make the sampler. What depends on one point alone is computed once for that point, and not for each pair."""
    stratum, shift, point, weight = _placed(equation, points)
    graph, roots = weight.graph, [*equation.kernel, equation.observed]
    targets = {part: graph.symbol("part") for part in parts_of(roots, set(equation.target))}
    origins = {part: graph.symbol("part") for part in parts_of(roots, set(equation.origin))}
    factor = graph.symbol("weight")
    *kernel, observed = (factor * node for node in substitute(roots, targets | origins))
    here = dict(zip([*equation.target, *equation.origin], point * 2, strict=True))
    needs = [*equation.values, *origins.values(), factor]
    at_point = substitute([*targets, *equation.source, *origins], here)
    tapes = {
        "place": lower([*at_point, roulette * weight], [stratum], shift),
        "kernel": lower(kernel, (), [*targets.values(), *needs]),
        "observe": lower([observed], equation.parameters, needs),
    }
    plan = {
        **{name: tape.data for name, tape in tapes.items()},
        "points": points,
        "dimensions": len(shift),
        "survival": 1 / roulette,
        "targets": len(targets),
        "terms": equation.terms,
        "offsets": equation.offsets.tolist(),
    }
    generation = points * (tapes["place"].cost + points * (tapes["kernel"].cost + len(targets) + len(kernel)))
    cost = generation / (roulette - 1) + points * len(equation.terms) * (tapes["observe"].cost + 1)
    rows = 2 * max(tape.rows for tape in tapes.values())
    return Sampler.of({"splitting": plan}, cost=cost, rows=rows, outputs=estimand_map.outputs, pairs=estimand_map.pairs)
