"""Functions of means: their intervals, and their unbiased estimates where those exist.

The interval comes from the delta method, with a bound on the remainder. Sums, products and exponentials are
estimated without bias when each factor comes from other replicates than the rest (Pinillo Esquivel, "Recursive
Monte Carlo for linear ODEs", section 2.5). Replicates take each role in turn, so nothing is lost to first order.
"""

import math

import numpy as np

from rmcserve._estimation.intervals import ErrorBudget, Means
from rmcserve._estimation.protocol import REPLICATES
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import first_jump, gradient, rounding_errors
from rmcserve._graph.evaluation import Array, Indices, blame, evaluate, evaluate_all
from rmcserve._graph.nodes import Node, find
from rmcserve._graph.products import demands
from rmcserve._language.estimates import Estimand, Piece
from rmcserve._problem.errors import SolveError

_PIVOT_REPLICATES = 4
_SERIES_TERMS = 12
"""Of exp(m - pivot). The first term left out is below rounding once m is known to 0.05."""


class Formula:
    """A piece of an estimate, in terms of a symbol for the mean of each of its linear parts."""

    def __init__(
        self,
        request: Estimand,
        piece: Piece,
        places: Indices,
        node: Node,
        outputs: dict[Node, Indices],
        first_pair: int,
    ) -> None:
        self.places, self.outputs = places, np.array(list(outputs.values()))
        self._request, self._piece, self._node, self._first_pair = request, piece, node, first_pair
        self._symbols = list(outputs)
        partials = gradient(node, outputs)
        self._slopes = [partials.get(symbol, node.graph.zero) for symbol in outputs]
        (self._rounding,) = rounding_errors([node], {})
        self._demands = demands([node], self._symbols, per_exponential=_PIVOT_REPLICATES + _SERIES_TERMS)
        """How many replicates one unbiased estimate of each node takes."""

    def _at(self, means: Array) -> dict[Node, Array]:
        return {**self._piece.bindings, **dict(zip(self._symbols, means, strict=True))}

    def _value(self, means: Array) -> Array:
        return evaluate([self._node], self._at(means), len(self.places))[0]

    def slopes_at(self, means: Means) -> Array:
        """The gradient, by mean and value."""
        return np.array(evaluate(self._slopes, self._at(means.mean[self.outputs]), len(self.places)))

    def assess(self, means: Means, into: ErrorBudget) -> None:
        """Write the values and their errors into the budget, by the delta method."""
        node, places, outputs = self._node, self.places, self.outputs
        centre, critical = means.mean[outputs], means.critical[outputs]
        radii = critical * means.error[outputs] + means.bias[outputs] + means.rounding[outputs]
        values = evaluate_all([node, self._rounding, *self._slopes], self._at(centre), len(places))
        value, slopes = values[node], np.array([values[slope] for slope in self._slopes])
        nearby = [self._value(centre + sign * 4 * radii) for sign in (-1, 1)]
        if (hopeless := ~np.isfinite([value, *nearby]).any(axis=0)).any():
            span, fault = blame(node, values, int(hopeless.argmax()), self._request.span)
            where = self._request.describe(int(self._piece.positions[hopeless.argmax()]))
            raise SolveError(f"{span} is {fault}" + (f" in the estimate {where}" if str(span) != where else ""))

        def passed_on(errors: Array) -> Array:
            return np.where(errors[outputs] > 0, slopes * errors[outputs], 0.0)

        into.mean[places] = value
        into.deviation[places] = self._combined(passed_on(means.deviation), means)
        into.error[places] = self._combined(passed_on(means.error), means)
        into.sampling[places] = into.error[places] * critical.max(axis=0)
        into.curvature[places] = self._remainder(values, centre, radii)
        into.bias[places] = np.abs(passed_on(means.bias)).sum(axis=0)
        into.rounding[places] = np.abs(passed_on(means.rounding)).sum(axis=0) + values[self._rounding]
        moved = [np.abs(self._value(centre + sign * means.size[outputs]) - value) for sign in (-1, 1)]
        into.size[places] = np.nan_to_num(np.fmin(*moved), posinf=0.0)
        if means.replicates is not None and self.has_unbiased_form:
            into.mean[places] = self._unbiased(means.replicates, values)
            into.curvature[places] += np.abs(into.mean[places] - value)

    def _combined(self, terms: Array, means: Means) -> Array:
        """The standard deviation of a sum of correlated terms."""
        unit = np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)
        terms, count = terms / unit, len(self.places)
        first, second = np.triu_indices(len(terms), 1)
        correlations = means.correlation[self._first_pair :][: len(first) * count].reshape(-1, count)
        squares = np.square(terms).sum(axis=0)
        variance = squares + 2 * (terms[first] * terms[second] * correlations).sum(axis=0)
        # Correlations are good to some 1e-15, and the sum can cancel.
        deviation: Array = unit * np.sqrt(np.maximum(variance, 1e-15 * squares))
        return deviation

    def _remainder(self, values: dict[Node, Array], centre: Array, radii: Array) -> Array:
        """By the mean value theorem, at most the slopes' change over the box of the means' intervals."""
        low, high = self._at(centre - radii), self._at(centre + radii)
        box = {symbol: Bounds(low[symbol], high[symbol]) for symbol in low}
        bounds = enclose([self._node, *self._slopes], box, len(self.places))

        def drift(node: Node) -> Array:
            return np.maximum(bounds[node].high - values[node], values[node] - bounds[node].low)

        remainder = np.where(radii > 0, np.array([drift(slope) for slope in self._slopes]) * radii, 0.0).sum(axis=0)
        # Across a jump or an infinite slope, only the range of the formula itself bounds it.
        is_smooth = np.isfinite(remainder) & (first_jump(self._node, self._symbols) is None)
        for angle in find([self._node], "atan2"):
            is_smooth &= bounds[angle].width < math.tau
        return np.where(is_smooth, remainder, drift(self._node))

    @property
    def has_unbiased_form(self) -> bool:
        """Whether the replicates are enough to give each factor its own."""
        return self._demands[self._node] <= REPLICATES

    def _unbiased(self, replicates: Array, values: dict[Node, Array]) -> Array:
        """Row r of a node's table uses replicates r, r + 1, ..., as many as the node demands."""
        tables = {symbol: replicates[:, outputs] for symbol, outputs in zip(self._symbols, self.outputs, strict=True)}
        for node in (node for node in self._demands if node.args):
            x, y = (tables[arg] if arg in tables else values[arg][None] for arg in (node.args[0], node.args[-1]))
            stride = int(self._demands.get(node.args[0], 0))
            if node.op == "mul":
                tables[node] = x * np.roll(y, -stride, axis=0)
            elif node.op == "select":
                tables[node] = np.where(x, tables.get(node.args[1], values[node.args[1]]), y)
            elif node.op in ("pow", "exp"):
                count = int(self._demands[node]) // stride
                copies = np.array([np.roll(x, -stride * copy, axis=0) for copy in range(count)])
                tables[node] = copies.prod(axis=0) if node.op == "pow" else _exponential(copies)
            else:
                tables[node] = {"add": x + y, "sub": x - y, "neg": -x, "div": x / y}[node.op]
        mean: Array = tables[self._node].mean(axis=0)
        return mean


def _exponential(copies: Array) -> Array:
    """exp(m) = exp(c) (1 + (m - c) (1 + (m - c)/2 (1 + ...))), with an independent copy of m at each place."""
    pivot = copies[:_PIVOT_REPLICATES].mean(axis=0)
    series = np.ones_like(pivot)
    for term in range(_SERIES_TERMS, 0, -1):
        series = 1 + (copies[-term] - pivot) / term * series
    product: Array = np.exp(pivot) * series
    return product
