"""The table of operations: all that Python knows of each one, and the sets that follow from it.

rust/tape/operations.rs says how an operation is computed. A new function of one argument needs a row there and a row
here, from which its derivative, its bounds, its cost and the search for its features follow. An operation of several
arguments also needs a case in `derivatives.py` and in `bounds.py`.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from rmcserve._graph.nodes import Node

Family = Literal[
    "arithmetic",  # A sum or a product.
    "quotient",  # It has poles whose places no list can give.
    "comparison",  # It is 1 or 0, by the sign of the difference of its arguments.
    "step",  # It is constant between its jumps.
    "extremum",  # It is one of its arguments, and has a kink where they tie.
    "kink",  # It is continuous, and its slope jumps at 0.
    "choice",  # It is one of its arguments, as a condition says.
    "exponential",  # It overflows at moderate arguments.
    "sigmoid",  # It has a finite limit at each infinity, so it turns a pole of its argument into a jump.
    "wave",  # It is bounded and has the period 2 pi.
    "fused",  # Only lowering makes it.
    "action",  # It is an instruction of a tape, but no operation of the core.
    "other",
]


class Operation(NamedTuple):
    """The properties of one operation. Those from `slope` on describe a function of one argument."""

    family: Family = "other"
    cost: int = 12
    """Roughly, in additions. It sizes blocks and compares plans without a clock."""
    is_commutative: bool = False
    is_multiply_add: bool = False
    """Whether the core can run it in one loop with another such operation."""
    is_entire: bool = False
    """Whether it is analytic everywhere."""
    keeps_zeros: bool = False
    """Whether it is 0 where its first argument is. A product also keeps the zeros of its second."""
    slope: "Callable[[Node, Node], Node] | None" = None
    """The derivative at x, given x and the value f there."""
    direction: int = 0
    """1 if it rises on all of its domain, and -1 if it falls."""
    is_even: bool = False
    """Whether it depends on |x| alone, and rises with that."""
    domain: tuple[float, float] = (-math.inf, math.inf)
    reach: float = 0
    """If not 0, it varies on a scale of 1 near 0, and is constant or overflows where |x| is greater than this."""
    infinite_at: tuple[float, ...] = ()
    folds_at: tuple[float, ...] = ()
    """Where only its slope is infinite. An argument that touches such a point and turns back makes a kink."""


def _exponential(slope: "Callable[[Node, Node], Node]", direction: int = 1) -> Operation:
    return Operation("exponential", is_entire=True, slope=slope, direction=direction, is_even=not direction, reach=750)


def _error_function(sign: int) -> Operation:
    def slope(x: "Node", f: "Node") -> "Node":
        return (-(x**2)).apply("exp") * (sign * 2 / math.sqrt(math.pi))

    return Operation("sigmoid", 40, is_entire=True, slope=slope, direction=sign, reach=28)


def _inverse_wave(sign: int) -> Operation:
    return Operation(
        slope=lambda x, f: sign / (1 - x**2).apply("sqrt"), direction=sign, domain=(-1, 1), folds_at=(-1, 1)
    )


OPERATIONS = {
    "add": Operation("arithmetic", 1, is_commutative=True, is_multiply_add=True, is_entire=True),
    "sub": Operation("arithmetic", 1, is_multiply_add=True, is_entire=True),
    "mul": Operation("arithmetic", 1, is_commutative=True, is_multiply_add=True, is_entire=True, keeps_zeros=True),
    "neg": Operation("arithmetic", 1, is_entire=True, keeps_zeros=True, direction=-1),
    "div": Operation("quotient", 4, keeps_zeros=True),
    "pow": Operation("quotient", 40, keeps_zeros=True),
    "less": Operation("comparison", 2),
    "less_equal": Operation("comparison", 2),
    "equal": Operation("comparison", 2, is_commutative=True),
    "sign": Operation("step", 2),
    "floor": Operation("step", 2, direction=1),
    "min": Operation("extremum", 2, is_commutative=True),
    "max": Operation("extremum", 2, is_commutative=True),
    "abs": Operation("kink", 1, keeps_zeros=True, slope=lambda x, f: x.apply("sign"), is_even=True),
    "select": Operation("choice", 2),
    "finite_or": Operation(cost=2),
    "sqrt": Operation(
        cost=4, keeps_zeros=True, slope=lambda x, f: 0.5 / f, direction=1, domain=(0, math.inf), folds_at=(0,)
    ),
    "exp": _exponential(lambda x, f: f),
    "expm1": _exponential(lambda x, f: x.apply("exp")),
    "sinh": _exponential(lambda x, f: x.apply("cosh")),
    "cosh": _exponential(lambda x, f: x.apply("sinh"), direction=0),
    "log": Operation(slope=lambda x, f: 1 / x, direction=1, domain=(0, math.inf), infinite_at=(0,)),
    "log1p": Operation(slope=lambda x, f: 1 / (x + 1), direction=1, domain=(-1, math.inf), infinite_at=(-1,)),
    "sin": Operation("wave", is_entire=True, slope=lambda x, f: x.apply("cos")),
    "cos": Operation("wave", is_entire=True, slope=lambda x, f: -x.apply("sin")),
    "tan": Operation("quotient", slope=lambda x, f: f**2 + 1),
    "asin": _inverse_wave(1),
    "acos": _inverse_wave(-1),
    "atan": Operation("sigmoid", slope=lambda x, f: 1 / (x**2 + 1), direction=1, reach=math.inf),
    "atan2": Operation(),
    "tanh": Operation("sigmoid", slope=lambda x, f: 1 / x.apply("cosh") ** 2, direction=1, reach=28),
    "asinh": Operation(slope=lambda x, f: 1 / (x**2 + 1).apply("sqrt"), direction=1, reach=math.inf),
    "acosh": Operation(
        slope=lambda x, f: 1 / (x**2 - 1).apply("sqrt"), direction=1, domain=(1, math.inf), folds_at=(1,)
    ),
    "atanh": Operation(slope=lambda x, f: 1 / (1 - x**2), direction=1, domain=(-1, 1), infinite_at=(-1, 1)),
    "erf": _error_function(1),
    "erfc": _error_function(-1),
    # Its infinite ends are a distribution's own tails. Only what is made of them can be a feature.
    "normal_quantile": Operation(
        slope=lambda x, f: (f**2 * 0.5).apply("exp") * math.sqrt(math.tau), direction=1, domain=(0, 1)
    ),
    "mul_add": Operation("fused", 1, is_multiply_add=True),
    "mul_sub": Operation("fused", 1, is_multiply_add=True),
    "neg_mul_add": Operation("fused", 1, is_multiply_add=True),
    "gap": Operation("fused", 1),
    "copy": Operation("fused", 1),
    "sqrt_or_zero": Operation("fused", 4),
    "draw": Operation("action", 4),
    "draw_normal": Operation("action", 4),
    "lookup": Operation("action", 4),
    "rank": Operation("action", 80),
}


def _where(test: Callable[[Operation], object]) -> frozenset[str]:
    return frozenset(name for name, row in OPERATIONS.items() if test(row))


def _family(*families: Family) -> frozenset[str]:
    return _where(lambda row: row.family in families)


COSTS = {name: row.cost for name, row in OPERATIONS.items()}
COMPUTED = _where(lambda row: row.family != "action") - {"finite_or"}
"""The values of these follow from their arguments' values, and so do their bounds."""
COMMUTATIVE = _where(lambda row: row.is_commutative)
MULTIPLY_ADDS = _where(lambda row: row.is_multiply_add)
ENTIRE = _where(lambda row: row.is_entire)
KEEPING_ZEROS = _where(lambda row: row.keeps_zeros)
EVEN = _where(lambda row: row.is_even)
ARITHMETIC, QUOTIENTS, EXTREMA = _family("arithmetic"), _family("quotient"), _family("extremum")
EXPONENTIALS, SIGMOIDS, WAVES = _family("exponential"), _family("sigmoid"), _family("wave")
COMPARISONS = _family("comparison")
INEQUALITIES = COMPARISONS - COMMUTATIVE
JUMPS = _family("comparison", "step")
"""These are piecewise constant. Their derivative is 0, which says nothing of the jump."""
KINKS = _family("extremum", "kink")
SWITCHES = JUMPS | KINKS
TWO_SIDED = SWITCHES - {"floor"}
"""These switch in one place only, where their gap changes sign."""
PLATEAUS = JUMPS | _family("extremum", "choice")
"""These can hold one value while their arguments move."""
SINGULAR = QUOTIENTS | _where(lambda row: row.infinite_at or row.folds_at)
FOLDING = _where(lambda row: row.folds_at) | {"pow"}
SHARP_AT_ZERO = SIGMOIDS | EVEN | {"sign"} | _where(lambda row: 0 in row.infinite_at + row.folds_at)
"""These functions of one argument have their peak, step or singularity where that is 0."""
FEATURELESS = ARITHMETIC | WAVES | _family("kink")
"""Of these alone, nothing narrow can be built that samples would miss."""
