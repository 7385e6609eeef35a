"""Distributions that are functions of the basic draws, so that every kind samples them with no code of its own."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from rmcserve._graph.nodes import Node
from rmcserve._problem.errors import Span

_MOST_TRIALS = 1000
_POSITIVE = ("shape", "scale", "sigma", "degrees", "chance")


class BasicDraw(Protocol):
    """A function that makes a variate of one of the basic distributions."""

    def __call__(self, family: str, *arguments: Node | float, turn: int = 0) -> Node:
        """Return a variate. Those of different families or turns are independent."""


class DerivedDistribution(NamedTuple):
    """A distribution's argument names, and the function that builds its variate from basic ones."""

    arguments: tuple[str, ...]
    build: Callable[..., Node]


def _weibull(draw: BasicDraw, shape: Node, scale: Node) -> Node:
    return scale * draw("exponential", 1) ** (1 / shape)


def _rayleigh(draw: BasicDraw, sigma: Node) -> Node:
    return sigma * (2 * draw("exponential", 1)).apply("sqrt")


def _gumbel(draw: BasicDraw, location: Node, scale: Node) -> Node:
    return location - scale * draw("exponential", 1).apply("log")


def _pareto(draw: BasicDraw, shape: Node, scale: Node) -> Node:
    return scale * draw("exponential", shape).apply("exp")


def _chi_squared(draw: BasicDraw, degrees: Node) -> Node:
    return draw("gamma", degrees / 2, 2)


def _student_t(draw: BasicDraw, degrees: Node) -> Node:
    return draw("normal", 0, 1) * (degrees / _chi_squared(draw, degrees)).apply("sqrt")


def _triangular(draw: BasicDraw, low: Node, mode: Node, high: Node) -> Node:
    u, width = draw("uniform", 0, 1), high - low
    rising, falling = (u * width * (mode - low)).apply("sqrt"), ((1 - u) * width * (high - mode)).apply("sqrt")
    return (u * width).apply("less", mode - low).apply("select", low + rising, high - falling)


def _laplace(draw: BasicDraw, location: Node, scale: Node) -> Node:
    return location + scale * draw("exponential", 1) * (2 * draw("bernoulli", 0.5) - 1)


def _cauchy(draw: BasicDraw, location: Node, scale: Node) -> Node:
    return location + scale * (math.pi * (draw("uniform", 0, 1) - 0.5)).apply("tan")


def _geometric(draw: BasicDraw, chance: Node) -> Node:
    """Count the trials up to and including the first success."""
    wait = draw("exponential", 1) / -(-chance).apply("log1p")
    return chance if chance.value == 1 else 1 + wait.apply("floor")


def _discrete_uniform(draw: BasicDraw, first: Node, last: Node) -> Node:
    return first + ((last - first + 1) * draw("uniform", 0, 1)).apply("floor")


def _binomial(draw: BasicDraw, trials: Node, p: Node) -> Node:
    return p.graph.fold("add", [draw("bernoulli", p, turn=at) for at in range(int(trials.value or 0))])


FAMILIES = {
    "weibull": DerivedDistribution(("shape", "scale"), _weibull),
    "rayleigh": DerivedDistribution(("sigma",), _rayleigh),
    "gumbel": DerivedDistribution(("location", "scale"), _gumbel),
    "pareto": DerivedDistribution(("shape", "scale"), _pareto),
    "chi_squared": DerivedDistribution(("degrees",), _chi_squared),
    "student_t": DerivedDistribution(("degrees",), _student_t),
    "triangular": DerivedDistribution(("low", "mode", "high"), _triangular),
    "laplace": DerivedDistribution(("location", "scale"), _laplace),
    "cauchy": DerivedDistribution(("location", "scale"), _cauchy),
    "geometric": DerivedDistribution(("chance",), _geometric),
    "discrete_uniform": DerivedDistribution(("first", "last"), _discrete_uniform),
    "binomial": DerivedDistribution(("trials", "p"), _binomial),
}


def check(family: str, nominal: list[Node], span: Span) -> None:
    """Refuse arguments outside the family's range. `nominal` has the arguments without their bumps."""
    values = dict(zip(FAMILIES[family].arguments, (argument.value for argument in nominal), strict=True))
    for name, value in values.items():
        if value is None and name != "p":
            raise span.error(f"the {name} of {family} must be a constant")
        if value is not None and (not math.isfinite(value) or (name in _POSITIVE and value <= 0)):
            raise span.error(f"the {name} of {family} cannot be {value:g}")
    if family == "binomial" and values["trials"] not in range(1, _MOST_TRIALS + 1):
        raise span.error(f"the trials of binomial are a whole number from 1 to {_MOST_TRIALS:,}")
    ordered = [value or 0.0 for value in values.values()]
    if family == "geometric" and ordered[0] > 1:
        raise span.error("the chance of geometric is at most 1")
    if family == "discrete_uniform" and (ordered != sorted(ordered) or any(value % 1 for value in ordered)):
        raise span.error("discrete_uniform(first, last) needs whole numbers, and first <= last")
    if family == "triangular" and (ordered != sorted(ordered) or ordered[0] == ordered[-1]):
        raise span.error("triangular(low, mode, high) needs low <= mode <= high, and low < high")
