"""Connects the user's estimates with a sampler's outputs.

An estimate is arithmetic on atoms, such as `y(1)`, that can be sampled without bias. Each of its largest
linear parts becomes an output, computed sample by sample. What is left is a function of the outputs' means,
and gets its interval by the delta method, with a bound on the remainder as its bias.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rmcserve._errors import SolveError
from rmcserve._estimation.protocol import Assessment, Doubt, Summary
from rmcserve._language import intervals
from rmcserve._language.derivatives import (
    affine_parts,
    first_jump,
    gradient,
    keeps_linearity,
    rounding_errors,
)
from rmcserve._language.estimates import Piece, Request
from rmcserve._language.graph import Node, dependents, substitute
from rmcserve._language.numeric import Array, Indices, blame, evaluate, evaluate_all

_MOST_PAIRS = 200_000


@dataclass(frozen=True)
class LinearPart:
    """Outputs that are each a weighted sum of atoms: one for each value of a piece."""

    request: Request
    piece: Piece
    outputs: Indices
    weights: dict[Node, Array]


@dataclass(frozen=True)
class _Formula:
    """A piece that is not linear, in terms of a symbol for the mean of each linear part."""

    request: Request
    piece: Piece
    places: Indices
    node: Node
    outputs: dict[Node, Indices]
    slopes: list[Node]
    rounding: Node
    first_pair: int


class Readout:
    def __init__(self, requests: list[Request], is_atom: Callable[[Node], bool]) -> None:
        self.parts: list[LinearPart] = []
        self.pairs: list[tuple[int, int]] = []
        self.outputs = 0
        self._requests = requests
        self._formulas: list[_Formula] = []
        self._starts = np.cumsum([0, *(request.size for request in requests)])
        # Where a value is linear, it is one output plus an offset.
        self._output_of = np.zeros(self._starts[-1], dtype=np.int64)
        self._offsets = np.zeros(self._starts[-1])
        for request, start in zip(requests, self._starts, strict=False):
            for piece in request.pieces:
                self._add(request, piece, start + piece.positions, is_atom)

    @property
    def is_linear(self) -> bool:
        return not self._formulas

    def name_output(self, output: int) -> str:
        part = next(part for part in self.parts if output <= part.outputs[-1])
        return part.request.describe(int(part.piece.positions[output - part.outputs[0]]))

    def name_value(self, place: int) -> str:
        at = int(np.searchsorted(self._starts, place, side="right")) - 1
        return self._requests[at].describe(place - int(self._starts[at]))

    def _add(self, request: Request, piece: Piece, places: Indices, is_atom: Callable[[Node], bool]) -> None:
        varying = dependents([piece.node], is_atom)
        atoms = {node for node in varying if is_atom(node)}
        curved: dict[Node, None] = {}
        for node in varying:
            if node not in atoms and (not keeps_linearity(node, varying) or any(arg in curved for arg in node.args)):
                curved[node] = None
        if not curved:
            self._output_of[places], offset = self._add_linear(request, piece, piece.node, atoms)
            self._offsets[places] = _finite([offset], request, piece)[0]
            return

        outputs, replacements = {}, {}
        for part in dict.fromkeys(arg for node in curved for arg in node.args if arg in varying and arg not in curved):
            symbol = part.graph.symbol("mean")
            outputs[symbol], offset = self._add_linear(request, piece, part, atoms)
            replacements[part] = symbol + offset
        if len(self.pairs) + math.comb(len(outputs), 2) * len(places) > _MOST_PAIRS:
            raise request.span.error(f"this needs more than the limit of {_MOST_PAIRS:,} covariances")
        (node,) = substitute([piece.node], replacements)
        partials = gradient(node, outputs)
        slopes = [partials.get(symbol, node.graph.zero) for symbol in outputs]
        (rounding,) = rounding_errors([node], {})
        self._formulas.append(_Formula(request, piece, places, node, outputs, slopes, rounding, len(self.pairs)))
        for first, second in combinations(outputs.values(), 2):
            self.pairs += zip(first.tolist(), second.tolist(), strict=True)

    def _add_linear(self, request: Request, piece: Piece, node: Node, atoms: Collection[Node]) -> tuple[Indices, Node]:
        coefficients, offset = affine_parts(node, atoms)
        weights = dict(zip(coefficients, _finite(list(coefficients.values()), request, piece), strict=True))
        outputs = np.arange(self.outputs, self.outputs + len(piece.positions))
        self.parts.append(LinearPart(request, piece, outputs, weights))
        self.outputs += len(outputs)
        return outputs, offset

    def assess(
        self, summary: Summary, critical: Array, rounding: Array, size: Array, doubts: list[Doubt]
    ) -> Assessment:
        """For each output: `critical` is its half-width in standard errors."""
        at = self._output_of
        reach = critical / math.sqrt(summary.count)
        assessment = Assessment(
            count=summary.count,
            mean=summary.mean[at] + self._offsets,
            deviation=summary.deviation[at],
            sampling=(reach * summary.deviation)[at],
            bias=np.zeros(len(at)),
            rounding=rounding[at] + np.finfo(float).eps * np.abs(self._offsets),
            size=size[at],
            doubts=doubts,
        )
        for formula in self._formulas:
            _apply_formula(formula, assessment, summary, reach, rounding, size)
        if (unknown := ~np.isfinite(assessment.mean + assessment.half_width)).any():
            message = f"{self.name_value(int(unknown.argmax()))} is undefined or unbounded within its error bar"
            doubts.append(Doubt("singular_estimate", message, 8 * summary.count, grave=True))
        return assessment


def _finite(nodes: list[Node], request: Request, piece: Piece) -> list[Array]:
    values = evaluate_all(nodes, piece.bindings, len(piece.positions))
    for node in nodes:
        if (bad := ~np.isfinite(values[node])).any():
            span, fault = blame(node, values, int(bad.argmax()), request.span)
            raise span.error(f"{request.describe(int(piece.positions[bad.argmax()]))} is {fault}")
    return [values[node] for node in nodes]


def _apply_formula(
    formula: _Formula, into: Assessment, summary: Summary, reach: Array, rounding: Array, size: Array
) -> None:
    node, places, count = formula.node, formula.places, len(formula.places)
    outputs = np.array(list(formula.outputs.values()))
    means, deviations = summary.mean[outputs], summary.deviation[outputs]
    radii = reach[outputs] * deviations + rounding[outputs]

    def at(shift: Array | float) -> dict[Node, Array]:
        return {**formula.piece.bindings, **dict(zip(formula.outputs, means + shift, strict=True))}

    values = evaluate_all([node, formula.rounding, *formula.slopes], at(0.0), count)
    mean, slopes = values[node], np.array([values[slope] for slope in formula.slopes])
    nearby = [evaluate([node], at(shift), count)[0] for shift in (-4 * radii, 4 * radii)]
    if (hopeless := ~np.isfinite([mean, *nearby]).any(axis=0)).any():
        span, fault = blame(node, values, int(hopeless.argmax()), formula.request.span)
        where = formula.request.describe(int(formula.piece.positions[hopeless.argmax()]))
        raise SolveError(f"{span} is {fault}" + (f" in the estimate {where}" if str(span) != where else ""))

    spreads = np.where(deviations > 0, slopes * deviations, 0.0)
    unit = np.maximum(np.abs(spreads).max(axis=0), np.finfo(float).tiny)
    spreads /= unit
    first, second = np.triu_indices(len(outputs), 1)
    correlations = summary.correlation[formula.first_pair :][: len(first) * count].reshape(-1, count)
    variance = np.square(spreads).sum(axis=0) + 2 * (spreads[first] * spreads[second] * correlations).sum(axis=0)

    # By the mean value theorem, the remainder is at most the slopes' change over the box of the intervals.
    box = {symbol: intervals.Bounds(low, at(radii)[symbol]) for symbol, low in at(-radii).items()}
    bounds = intervals.enclose([node, *formula.slopes], box, count)
    drift = np.array([np.maximum(bounds[s].high - values[s], values[s] - bounds[s].low) for s in formula.slopes])
    remainder = np.where(radii > 0, drift * radii, 0.0).sum(axis=0)
    # Across a jump or an infinite slope, only the range of the formula itself bounds it.
    extent = np.maximum(bounds[node].high - mean, mean - bounds[node].low)
    smooth = np.isfinite(remainder) & (first_jump(node, formula.outputs) is None)

    into.mean[places] = mean
    # Correlations are good to some 1e-15, and their sum can cancel.
    into.deviation[places] = unit * np.sqrt(np.maximum(variance, 1e-15 * np.square(spreads).sum(axis=0)))
    into.sampling[places] = into.deviation[places] * reach[outputs].max(axis=0)
    into.bias[places] = np.where(smooth, remainder, extent)
    passed_on = np.where(rounding[outputs] > 0, np.abs(slopes) * rounding[outputs], 0.0).sum(axis=0)
    into.rounding[places] = passed_on + values[formula.rounding]
    moved = [np.abs(evaluate([node], at(sign * size[outputs]), count)[0] - mean) for sign in (-1, 1)]
    into.size[places] = np.nan_to_num(np.fmin(*moved), posinf=0.0)
