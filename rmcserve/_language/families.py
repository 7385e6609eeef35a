"""Distributions that are functions of the basic draws, so that every kind samples them with no code of its own."""

import math
from collections.abc import Callable
from inspect import signature
from typing import TypeAlias

from rmcserve._graph.nodes import Node
from rmcserve._problem.errors import Span

_MOST_TRIALS = 1000
_POSITIVE = ("shape", "scale", "sigma", "degrees", "chance")
BasicDraw: TypeAlias = Callable[..., Node]
"""It makes a variate from a basic family's name and arguments. Those of different families or turns are independent."""


def _triangular(draw: BasicDraw, low: Node, mode: Node, high: Node) -> Node:
    u, width = draw("uniform", 0, 1), high - low
    rising, falling = (u * width * (mode - low)).apply("sqrt"), ((1 - u) * width * (high - mode)).apply("sqrt")
    return (u * width).apply("less", mode - low).apply("select", low + rising, high - falling)


def _laplace(draw: BasicDraw, location: Node, scale: Node) -> Node:
    return location + scale * draw("exponential", 1) * (2 * draw("bernoulli", 0.5) - 1)


def _geometric(draw: BasicDraw, chance: Node) -> Node:
    """Count the trials up to and including the first success."""
    wait = draw("exponential", 1) / -(-chance).apply("log1p")
    return chance if chance.value == 1 else 1 + wait.apply("floor")


def _binomial(draw: BasicDraw, trials: Node, p: Node) -> Node:
    return p.graph.fold("add", [draw("bernoulli", p, turn=at) for at in range(int(trials.value or 0))])


FAMILIES: dict[str, Callable[..., Node]] = {
    "weibull": lambda draw, shape, scale: scale * draw("exponential", 1) ** (1 / shape),
    "rayleigh": lambda draw, sigma: sigma * (2 * draw("exponential", 1)).apply("sqrt"),
    "gumbel": lambda draw, location, scale: location - scale * draw("exponential", 1).apply("log"),
    "pareto": lambda draw, shape, scale: scale * draw("exponential", shape).apply("exp"),
    "chi_squared": lambda draw, degrees: draw("gamma", degrees / 2, 2),
    "student_t": lambda draw, degrees: draw("normal", 0, 1) * (degrees / draw("gamma", degrees / 2, 2)).apply("sqrt"),
    "triangular": _triangular,
    "laplace": _laplace,
    "cauchy": lambda draw, location, scale: location + scale * (math.pi * (draw("uniform", 0, 1) - 0.5)).apply("tan"),
    "geometric": _geometric,
    "discrete_uniform": lambda draw, first, last: first + ((last - first + 1) * draw("uniform", 0, 1)).apply("floor"),
    "binomial": _binomial,
}
"""Each builds its variate from a `BasicDraw` and the user's arguments."""


def argument_names(family: str) -> list[str]:
    """List the names by which messages call a family's arguments."""
    return list(signature(FAMILIES[family]).parameters)[1:]


def check(family: str, nominal: list[Node], span: Span) -> None:
    """Refuse arguments outside the family's range. `nominal` has the arguments without their bumps."""
    values = dict(zip(argument_names(family), (argument.value for argument in nominal), strict=True))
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
