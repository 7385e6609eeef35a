"""Domains as textbooks give them: 0 < x < 1 and y > 0, or 1 < x^2 + y^2 < 4."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from rmcserve._geometry.shapes import Ball, Box, Complement, Shape
from rmcserve._graph.bounds import enclose
from rmcserve._graph.derivatives import first_jump, gradient
from rmcserve._graph.nodes import Node, substitute
from rmcserve._language.expander import Expander
from rmcserve._language.syntax import Syntax
from rmcserve._models.pde.equation import refuse_sampled
from rmcserve._problem.errors import Span

_SIGNS = {"<", "<=", ">", ">="}
_ONLY = (
    "an inequality can give a side of a box, or a ball; for slanted sides write polygon(...), and for an ellipse, a"
    " ball in scaled variables"
)


def is_inequality(syntax: Syntax) -> bool:
    """Say whether the text is an inequality, or a chain of them."""
    return bool(syntax.signs) and _SIGNS.issuperset(syntax.signs)


def refuse_shared_range(listed: Sequence[Syntax], variables: Collection[str]) -> None:
    """Refuse 0 < x, y < 1, which is a square in textbooks and a quadrant to the letter."""
    for first, second in pairwise(listed):
        if is_inequality(first) and is_inequality(second) and first.signs[-1][0] == second.signs[0][0]:
            x, y = first.parts[-1], second.parts[0]
            if x.head().text in variables and y.head().text in variables:
                low, high = first.parts[-2].span, second.parts[1].span
                both = ", ".join(f"{low} {first.signs[-1]} {name.span} {second.signs[0]} {high}" for name in (x, y))
                raise first.span.to(second.span).error(
                    f"this can be read in two ways; write {both}, or put 'and' between the two"
                )


def regions(inequalities: Sequence[Syntax], x: Sequence[Node], expander: Expander) -> list[Shape]:
    """Return a box and the insides or outsides of balls, in whose intersection the inequalities hold."""
    graph = expander.graph
    low, high = ([graph.constant(end)] * len(x) for end in (-math.inf, math.inf))
    balls: list[Shape] = []
    for gap, span in ((gap, item.span) for item in inequalities for gap in _gaps(item, expander)):
        refuse_sampled(gap, span)
        slopes, (at_origin,) = gradient(gap, set(x)), substitute([gap], dict.fromkeys(x, graph.zero))
        if any(first_jump(node, set(x)) for node in (gap, *slopes.values())):
            raise span.error(_ONLY)
        if not slopes:
            raise span.error("this bounds no variable in space; times are set by the conditions and the estimates")
        (variable, slope), *others = slopes.items()
        if others or not slope.value:
            balls.append(_ball(gap, slopes, x, span))
            continue
        axis, (sides, tighter) = x.index(variable), (low, "max") if slope.value > 0 else (high, "min")
        side = -at_origin / slope.value
        sides[axis] = side if sides[axis].is_infinite else side.apply(tighter, sides[axis])
        if (width := (high[axis] - low[axis]).value) is not None and not width > 0:
            raise span.error("no point meets this and what is before it")
    has_sides = not all(side.is_infinite for side in low + high)
    is_needed = has_sides or not any(isinstance(ball, Ball) for ball in balls)
    return [Box(tuple(low), tuple(high)), *balls] if is_needed else balls


def _gaps(inequality: Syntax, expander: Expander) -> Iterator[Node]:
    """Yield expressions that are all above 0 where the inequality holds."""
    sides = [expander.scalar(part, {}) for part in inequality.parts]
    for sign, pair in zip(inequality.signs, pairwise(sides), strict=True):
        less, more = pair if sign[0] == "<" else pair[::-1]
        if less.op == "abs":
            yield from (more - less.args[0], more + less.args[0])
        elif less.op == "sqrt" and (more.value or 0) > 0 and enclose(less.args, {}, 1)[less.args[0]].low[0] >= 0:
            yield more * more - less.args[0]
        elif more.op == "sqrt" and (less.value or 0) > 0:
            yield more.args[0] - less * less
        else:
            yield more - less


def _ball(gap: Node, slopes: dict[Node, Node], x: Sequence[Node], span: Span) -> Shape:
    """The gap must be k (r^2 - |x - c|^2), and so have the slopes 2 k (c - x)."""
    zero, moving = gap.graph.zero, set(x)
    bends = [gradient(slopes.get(symbol, zero), moving) for symbol in x]
    curvature = bends[0].get(x[0], zero)
    is_round = all(bend == {symbol: curvature} for symbol, bend in zip(x, bends, strict=True))
    if not (is_round and curvature.value):
        raise span.error(_ONLY)
    centre = [-slope / curvature for slope in substitute([slopes[symbol] for symbol in x], dict.fromkeys(x, zero))]
    square = -2 * substitute([gap], dict(zip(x, centre, strict=True)))[0] / curvature
    if square.value is not None and not 0 < square.value < math.inf:
        raise span.error("a ball has a finite radius above 0")
    ball = Ball(tuple(centre), square.apply("sqrt"))
    return ball if curvature.value < 0 else Complement(ball)
