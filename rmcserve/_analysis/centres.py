"""Locates poles, peaks and jumps along one variable in closed form, so that the places may move with other symbols.

A kernel K(x, y) has them where an affine function of y is zero, as x - y is.
"""

import math
from collections.abc import Container, Sequence
from itertools import product

from rmcserve._graph.derivatives import affine_parts, keeps_linearity
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import EXTREMA, INEQUALITIES, KINKS, SHARP_AT_ZERO, WAVES

_MOST_PIECES = 4


def affine_gaps(roots: Sequence[Node], symbol: Node, inner: set[Node]) -> dict[Node, tuple[Node, Node]]:
    """Find the affine functions of the variable at whose zero something happens, with their slope and that zero.

    A kink makes a function affine in pieces, and each piece counts: |y - x| < c switches at both x - c and x + c.
    """
    moving, barred = dependents(roots, lambda node: node is symbol), dependents(roots, inner.__contains__)
    pieces = {symbol: [symbol]}
    candidates: list[Node] = []
    for node in moving:
        if not node.args:
            continue
        choices = [pieces.get(arg, []) if arg in moving else [arg] for arg in node.args]
        if keeps_linearity(node, moving) and node.op != "select":
            pieces[node] = [node.graph.rebuilt(node, args) for args in product(*choices)][:_MOST_PIECES]
        elif node.op in INEQUALITIES | EXTREMA:
            candidates += [first - second for first, second in product(*choices)]
        elif node.op in {*SHARP_AT_ZERO, "pow", "div"} or (node.op == "mul" and node.args[0] is node.args[1]):
            candidates += choices[-1 if node.op == "div" else 0][:1]
        if node.op in KINKS and all(choices):
            pieces[node] = [*choices[0], *(choices[1] if node.op in EXTREMA else [-piece for piece in choices[0]])]
    gaps = {}
    for gap in candidates:
        if gap.args or gap is symbol:
            slopes, rest = affine_parts(gap, {symbol})
            if symbol in slopes and barred.keys().isdisjoint(topological([gap])):
                gaps[gap] = (slopes[symbol], -rest / slopes[symbol])
    return gaps


def curved_centres(roots: Sequence[Node], symbol: Node, inner: set[Node]) -> list[Node]:
    """Find centres behind a logarithm or a power, as in a lognormal density, or in cos(x - y)."""
    moving, barred = dependents(roots, lambda node: node is symbol), dependents(roots, inner.__contains__)
    centres = []
    for node in moving:
        is_square = node.op == "mul" and node.args[0] is node.args[1]
        if node not in barred and (is_square or node.op in {*WAVES, "pow", "abs"}):
            centre, is_curved = _zero(node.args[0], symbol, moving)
            if centre is None or (centre.value is not None and not math.isfinite(centre.value)):
                continue
            if is_curved or (node.op in WAVES and centre.value is None):
                centres.append(centre)
    return centres


def _zero(node: Node, symbol: Node, moving: Container[Node]) -> tuple[Node | None, bool]:
    """Solve node = 0 for a symbol that it holds once. Also tell whether the node is not affine in it."""
    value, is_curved = node.graph.zero, False
    while node is not symbol:
        sides = [at for at, arg in enumerate(node.args) if arg in moving]
        if node.op == "mul" and node.args == (symbol, symbol):
            return value.apply("sqrt"), True
        if len(sides) != 1:
            return None, False
        if inner := undone(node, sides[0], value):
            value = inner
        elif node.op == "div":
            value, is_curved = node.args[0] / value, True
        elif node.op == "log":
            value, is_curved = value.apply("exp"), True
        elif node.op in ("sqrt", "pow") and node.args[0] is symbol and value.value != 0:
            value, is_curved = value ** (2 if node.op == "sqrt" else 1 / node.args[1]), True
        else:
            return None, False
        node = node.args[sides[0]]
    return value, is_curved


def undone(node: Node, at: int, value: Node) -> Node | None:
    """Solve node = value for the argument in place `at`, if the node is affine in it."""
    other = node.args[-1 - at]
    match node.op, at:
        case "add", _:
            return value - other
        case "sub", _:
            return other - value if at else value + other
        case "mul", _:
            return value / other
        case "div", 0:
            return value * other
        case "neg", _:
            return -value
    return None
