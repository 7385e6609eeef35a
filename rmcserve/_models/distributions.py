"""Writes each distribution as a function of one uniform number, so that quasi-Monte Carlo serves them all."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dot
from rmcserve._language.builtins import DISTRIBUTIONS
from rmcserve._problem.errors import Span

_TABLE_CELLS = 2048
_TABLE_REACH = 8.3
"""This many standard deviations reach past the most extreme uniform number."""
_POSITIVE = ("rate", "shape", "scale", "a", "b")
TABULATED = ("gamma", "beta", "poisson")
_LARGEST_TABULATED = 1e8
_RARE = 0.01


def draw(
    family: str, arguments: Sequence[Node], nominal: Sequence[Node], uniform: Node, span: Span
) -> tuple[Node, Node]:
    """Return a variate by inversion, and its log likelihood ratio. `nominal` has the arguments without their bumps.

    A tabulated value stays put when a shape is bumped, and the ratio carries the change instead.
    """
    zero, first, last = uniform.graph.zero, arguments[0], arguments[-1]
    first.graph.decided(lambda: _check_all(family, nominal, span))
    match family:
        case "uniform":
            return first + (last - first) * uniform, zero
        case "normal" | "lognormal":
            value = first + _at_least_zero(last) * uniform.apply("normal_quantile")
            return (value if family == "normal" else value.apply("exp")), zero
        case "exponential":
            return -uniform.apply("log") / _at_least_zero(first), zero
        case "bernoulli":
            return uniform.apply("less", first), zero

    from scipy import special

    def log_gamma_change(shape: float, change: Node) -> Node:
        """Expand log Gamma(shape + change) - log Gamma(shape) to third order, the highest of any sensitivity."""
        terms = [float(special.polygamma(power, shape)) / math.factorial(power + 1) for power in range(3)]
        return dot(terms, [change, change**2, change**3], zero)

    a, b = nominal[0].value or 0.0, nominal[-1].value or 0.0
    if family == "poisson":
        least = max(math.floor(a - 9 * math.sqrt(a) - 5), 0)
        table = special.pdtr(np.arange(least, a + 9 * math.sqrt(a) + 30), a)
        count = least + uniform.graph.opaque("rank", (uniform,), tuple(table.tolist()))
        if a < _RARE:
            # As conditions, rare events are found by the search for narrow features.
            chances = [float(chance) for chance in special.pdtrc(np.arange(9), a) if chance > 1e-18 * a]
            count = uniform.graph.fold("add", [uniform.apply("less", chance) for chance in chances])
        return count, count * (first / a).apply("log") - (first - a)
    if family == "gamma":

        def log_quantile(below: Array, above: Array) -> Array:
            x = np.where(below < 0.5, special.gammaincinv(a, below), special.gammainccinv(a, above))
            return np.where(x > 1e-200, np.log(x), (np.log(below) + special.gammaln(a + 1)) / a)

        logarithm = _tabulated(log_quantile, uniform)
        return _at_least_zero(last) * logarithm.apply("exp"), (first - a) * logarithm - log_gamma_change(a, first - a)

    def log_share(a: float, b: float, below: Array, above: Array) -> Array:
        x = np.where(below < 0.5, special.betaincinv(a, b, below), special.betainccinv(a, b, above))
        return np.where(x > 1e-200, np.log(x), (np.log(below) + math.log(a) + special.betaln(a, b)) / a)

    odds = _tabulated(lambda below, above: log_share(a, b, below, above) - log_share(b, a, above, below), uniform)
    log_x, log_rest = (x.apply("min", 0) - (-abs(odds)).apply("exp").apply("log1p") for x in (odds, -odds))
    normaliser = log_gamma_change(a, first - a) + log_gamma_change(b, last - b)
    ratio = (first - a) * log_x + (last - b) * log_rest - normaliser + log_gamma_change(a + b, first - a + (last - b))
    return log_x.apply("exp"), ratio


def standardised(draw: Node, arguments: Sequence[Node], nominal: Sequence[Node], span: Span) -> Node:
    """Write a random parameter in terms of a standard variate, whose arguments are not random."""
    graph, (family, *identity), first, last = draw.graph, draw.label, arguments[0], arguments[-1]
    first.graph.decided(lambda: _check_all(family, nominal, span))

    def standard(name: str, *parameters: Node) -> Node:
        node = graph.opaque("random", parameters, (name, *identity))
        graph.origins.setdefault(node, span)
        return node

    match family:
        case "uniform":
            return first + (last - first) * standard(family, graph.zero, graph.one)
        case "normal" | "lognormal":
            value = first + _at_least_zero(last) * standard("normal", graph.zero, graph.one)
            return value if family == "normal" else value.apply("exp")
        case "exponential":
            return standard(family, graph.one) / _at_least_zero(first)
        case "bernoulli":
            return standard("uniform", graph.zero, graph.one).apply("less", first)
        case "gamma":
            return _at_least_zero(last) * standard(family, first, graph.one)
    return standard(family, *arguments)


def _check_all(family: str, nominal: Sequence[Node], span: Span) -> None:
    for name, argument in zip(DISTRIBUTIONS[family], nominal, strict=True):
        _check(family, name, argument.value, span)
    if family == "uniform" and ((nominal[1] - nominal[0]).value or 0) < 0:
        raise span.error("uniform(low, high) needs low <= high")


def _at_least_zero(scale: Node) -> Node:
    """A random scale that turns out negative is an error, not a reflection."""
    is_random = not scale.is_constant
    return scale.apply("less", 0).apply("select", scale.apply("sqrt"), scale) if is_random else scale


def _check(family: str, name: str, value: float | None, span: Span) -> None:
    is_tabulated = family in TABULATED and name != "scale"
    if value is None:
        if is_tabulated:
            raise span.error(f"the {name} of {family} must be a constant")
        return
    low, high = (0, 1) if name == "p" else (0 if name in ("sd", "sigma", *_POSITIVE) else -math.inf, math.inf)
    high = _LARGEST_TABULATED if is_tabulated else high
    if not (math.isfinite(value) and low <= value <= high) or (name in _POSITIVE and value == 0):
        raise span.error(f"the {name} of {family} cannot be {value:g}")


def _tabulated(function: Callable[[Array, Array], Array], uniform: Node) -> Node:
    """Fit a piecewise cubic to a smooth function of the normal score z, which is given P(Z < z) and P(Z > z)."""
    from scipy import special

    nodes = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    scores = (np.arange(_TABLE_CELLS) + nodes[:, None]) * (2 * _TABLE_REACH / _TABLE_CELLS) - _TABLE_REACH
    coefficients = np.linalg.solve(np.vander(nodes), function(special.ndtr(scores), special.ndtr(-scores)))
    place = (uniform.apply("normal_quantile") + _TABLE_REACH) * (_TABLE_CELLS / (2 * _TABLE_REACH))
    within, value = place - place.apply("floor"), uniform.graph.zero
    for row in coefficients:
        value = value * within + uniform.graph.opaque("lookup", (place,), tuple(row.tolist()))
    return value
