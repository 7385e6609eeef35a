"""The constants, functions and operators that users can name, in terms of the core's operations."""

import math
from collections.abc import Callable
from typing import NamedTuple

from rmcserve._graph.nodes import Node

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "inf": math.inf, "∞": math.inf}

DISTRIBUTIONS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mu", "sigma"),
    "exponential": ("rate",),
    "gamma": ("shape", "scale"),
    "beta": ("a", "b"),
    "poisson": ("rate",),
    "bernoulli": ("p",),
}
STATISTICS = {"E": 1, "P": 1, "Var": 1, "Std": 1, "Cov": 2, "Corr": 2}


class Builtin(NamedTuple):
    """A built-in function: its number of arguments, and how to build its node."""

    arity: int | None
    """None stands for any number of arguments."""
    build: Callable[..., Node]


def _operation(op: str, arity: int = 1) -> Builtin:
    return Builtin(arity, lambda first, *rest: first.apply(op, *rest))


def _extreme(op: str) -> Builtin:
    return Builtin(None, lambda *args: args[0].graph.fold(op, args))


def _reciprocal(op: str) -> Builtin:
    return Builtin(1, lambda x: 1 / x.apply(op))


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan", "csch": "sinh", "sech": "cosh", "coth": "tanh"}

FUNCTIONS = {
    **{op: _operation(op) for op in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sign", "floor", "erf", "erfc")},
    **{op: _operation(op) for op in _TRIGONOMETRIC},
    **{prefix + op: _operation("a" + op) for op in _TRIGONOMETRIC for prefix in ("a", "arc")},
    **{name: _reciprocal(op) for name, op in _RECIPROCALS.items()},
    **dict.fromkeys(["atan2", "arctan2"], _operation("atan2", 2)),
    "ln": _operation("log"),
    "sgn": _operation("sign"),
    "pow": _operation("pow", 2),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "log2": Builtin(1, lambda x: x.apply("log") / math.log(2)),
    "log10": Builtin(1, lambda x: x.apply("log") / math.log(10)),
    "heaviside": Builtin(1, lambda x: x.graph.zero.apply("less_equal", x)),
    "mod": Builtin(2, lambda x, period: x - period * (x / period).apply("floor")),
    "ceil": Builtin(1, lambda x: -(-x).apply("floor")),
    "normal_pdf": Builtin(1, lambda x: (-0.5 * x**2).apply("exp") / math.sqrt(math.tau)),
    "normal_cdf": Builtin(1, lambda x: 0.5 * (x * -math.sqrt(0.5)).apply("erfc")),
}

OPERATORS: dict[str, Callable[[Node, Node], Node]] = {
    "+": lambda x, y: x + y,
    "-": lambda x, y: x - y,
    "*": lambda x, y: x * y,
    "/": lambda x, y: x / y,
    "^": lambda x, y: x**y,
    "<": lambda x, y: x.apply("less", y),
    "<=": lambda x, y: x.apply("less_equal", y),
    ">": lambda x, y: y.apply("less", x),
    ">=": lambda x, y: y.apply("less_equal", x),
    "==": lambda x, y: x.apply("equal", y),
    "!=": lambda x, y: 1 - x.apply("equal", y),
    # These are written as selections, so that the left side guards the right.
    "and": lambda x, y: x.apply("select", y.apply("select", 1, 0), 0),
    "or": lambda x, y: x.apply("select", 1, y.apply("select", 1, 0)),
}
