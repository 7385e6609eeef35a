"""The one symbolic derivative, and what is read off with it: coefficients, linearity, rounding error."""

import math
import sys
from collections.abc import Callable, Collection, Container, Mapping, Sequence

from rmcserve._graph.nodes import Node, dependents, substitute, topological

COMPARISONS = ("less", "less_equal", "equal")
JUMPS = frozenset({*COMPARISONS, "floor", "sign"})
"""Piecewise constant operations. Their derivative is 0, which says nothing of the jump."""

_ERF_SLOPE = 2 / math.sqrt(math.pi)

# The slope of f at x, given f = f(x).
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sqrt": lambda x, f: 0.5 / f,
    "exp": lambda x, f: f,
    "expm1": lambda x, f: x.apply("exp"),
    "log": lambda x, f: 1 / x,
    "log1p": lambda x, f: 1 / (1 + x),
    "sin": lambda x, f: x.apply("cos"),
    "cos": lambda x, f: -x.apply("sin"),
    "tan": lambda x, f: 1 + f**2,
    "asin": lambda x, f: 1 / (1 - x**2).apply("sqrt"),
    "acos": lambda x, f: -1 / (1 - x**2).apply("sqrt"),
    "atan": lambda x, f: 1 / (1 + x**2),
    "sinh": lambda x, f: x.apply("cosh"),
    "cosh": lambda x, f: x.apply("sinh"),
    "tanh": lambda x, f: 1 / x.apply("cosh") ** 2,
    "asinh": lambda x, f: 1 / (x**2 + 1).apply("sqrt"),
    "acosh": lambda x, f: 1 / (x**2 - 1).apply("sqrt"),
    "atanh": lambda x, f: 1 / (1 - x**2),
    "erf": lambda x, f: _ERF_SLOPE * (-(x**2)).apply("exp"),
    "erfc": lambda x, f: -_ERF_SLOPE * (-(x**2)).apply("exp"),
    "normal_quantile": lambda x, f: math.sqrt(math.tau) * (0.5 * f**2).apply("exp"),
    "abs": lambda x, f: x.apply("sign"),
}


def _tangent(node: Node, changes: Sequence[Node]) -> Node:
    """The change of `node`, to first order, when its arguments change by `changes`."""
    graph = node.graph
    x, y, dx, dy = node.args[0], node.args[-1], changes[0], changes[-1]
    if node.op in JUMPS or node.op in ("centre", "spread"):
        return graph.zero
    match node.op:
        case "add" | "sub" | "neg":
            return graph.apply(node.op, *changes)
        case "mul":
            return dx * y + x * dy
        case "div":
            return (dx - node * dy) / y
        case "pow":
            by_base = y * x ** (y - 1) * dx
            return by_base if dy is graph.zero else by_base + node.apply("select", node * x.apply("log"), 0) * dy
        case "atan2":
            return (y * dx - x * dy) / (x**2 + y**2)
        case "min":
            return x.apply("less", y).apply("select", dx, dy)
        case "max":
            return x.apply("less", y).apply("select", dy, dx)
        case "select":
            return x.apply("select", changes[1], dy)
        case "finite_or":
            return dx.apply("finite_or", dy)
        case "unknown":
            name, order = node.label
            if isinstance(order, tuple):
                moving = [(at, change) for at, change in enumerate(changes) if change is not graph.zero]
                labels = [((name, tuple(sorted((*order, at)))), change) for at, change in moving]
                return graph.fold("add", [graph.opaque("unknown", node.args, new) * change for new, change in labels])
            return graph.opaque("unknown", node.args, (name, order + 1)) * dx
        case "integral":
            _, symbol, low, high = node.args
            inside = graph.zero if dx is graph.zero else graph.opaque("integral", (dx, symbol, low, high))
            at_low, at_high = (substitute([x], {symbol: limit})[0] for limit in (low, high))
            return inside + at_high * dy - at_low * changes[2]
    return _SLOPES[node.op](x, node) * dx


def _guarded_tangent(node: Node, changes: Sequence[Node]) -> Node:
    """A root's slope is infinite at 0, where its argument may well be held still. Where a denominator overflows, as
    a sigmoid's does, the slope is 0."""
    if node.op == "div" and _may_overflow(node.args[1]):
        return change if (change := _tangent(node, changes)).value is not None else change.apply("finite_or", 0)
    is_root = node.op == "sqrt" or (node.op == "pow" and changes[1] is node.graph.zero)
    return changes[0].apply("select", _tangent(node, changes), 0) if is_root else _tangent(node, changes)


def _may_overflow(node: Node, depth: int = 3) -> bool:
    return node.op in ("exp", "cosh") or (depth > 0 and any(_may_overflow(arg, depth - 1) for arg in node.args))


def gradient(root: Node, atoms: Container[Node], guards_roots: bool = False) -> dict[Node, Node]:
    """The non-zero partial derivatives. Forward mode, so that an `if` still guards its branches."""
    zero, tangent = root.graph.zero, _guarded_tangent if guards_roots else _tangent
    partials: dict[Node, dict[Node, Node]] = {}
    for node in dependents([root], atoms.__contains__):
        if node in atoms:
            partials[node] = {node: root.graph.one}
            continue
        below = [partials.get(arg, {}) for arg in node.args]
        reached = dict.fromkeys(atom for partial in below for atom in partial)
        changes = ((atom, tangent(node, [partial.get(atom, zero) for partial in below])) for atom in reached)
        partials[node] = {atom: change for atom, change in changes if change is not zero}
    return partials.get(root, {})


def derivative(root: Node, symbol: Node) -> Node:
    return gradient(root, {symbol}).get(symbol, root.graph.zero)


def directional(roots: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The change of each root when each symbol changes as `direction` says."""
    changes = dict(direction)
    for node in dependents(roots, direction.__contains__):
        if node not in changes:
            changes[node] = _guarded_tangent(node, [changes.get(arg, node.graph.zero) for arg in node.args])
    return [changes.get(root, root.graph.zero) for root in roots]


def gap_of(switch: Node) -> Node:
    """Of a comparison, min, max, abs or sign: its sign tells the side."""
    return switch.args[0] - switch.args[1] if len(switch.args) == 2 else switch.args[0]


def first_jump(root: Node, atoms: Collection[Node]) -> Node | None:
    """A place where `root` may jump as the atoms move."""
    moving = dependents([root], atoms.__contains__)
    return next((node for node in moving if node.op in JUMPS and node not in atoms), None)


def first_cut(root: Node, atoms: Collection[Node]) -> Node | None:
    """A place where `root` may jump with no condition to show it: atan2, or a bounded function across a pole."""
    moving = dependents([root], atoms.__contains__)
    poles = dependents(
        [root], lambda node: node in moving and (node.op == "tan" or (node.op == "div" and node.args[1] in moving))
    )
    bounded = ("atan", "tanh", "erf", "erfc")
    return next((node for node in moving if node.op == "atan2" or (node.op in bounded and node in poles)), None)


def keeps_linearity(node: Node, varying: Collection[Node]) -> bool:
    """Whether `node` is affine in those of its arguments that are `varying`."""
    match node.op:
        case "add" | "sub" | "neg":
            return True
        case "mul":
            return node.args[0] not in varying or node.args[1] not in varying
        case "div":
            return node.args[1] not in varying
    return node.op == "select" and node.args[0] not in varying


def first_nonlinearity(root: Node, atoms: Collection[Node]) -> Node | None:
    varying = dependents([root], atoms.__contains__)
    return next((node for node in varying if node not in atoms and not keeps_linearity(node, varying)), None)


def affine_parts(root: Node, atoms: Collection[Node]) -> tuple[dict[Node, Node], Node]:
    """The coefficient of each atom and the constant term, of a root that is affine in the atoms."""
    return gradient(root, atoms), substitute([root], dict.fromkeys(atoms, root.graph.zero))[0]


def rounding_errors(roots: Sequence[Node], known: Mapping[Node, Node]) -> list[Node]:
    """Running error bounds: each operation adds a unit of rounding and passes on its arguments' errors.

    `known` gives the errors of symbols. Whole numbers are exact; other constants were rounded.
    """
    errors: dict[Node, Node] = {}
    for node in topological(roots):
        graph = node.graph
        own = abs(node) * sys.float_info.epsilon
        if not node.args or node.op in JUMPS:
            inexact = node.value is not None and math.isfinite(node.value) and not node.value.is_integer()
            errors[node] = known.get(node, own if inexact else graph.zero)
        elif node.op == "select":
            errors[node] = _tangent(node, [errors[arg] for arg in node.args])
        else:
            for at, arg in enumerate(node.args):
                changes = [errors[arg] if other == at else graph.zero for other in range(len(node.args))]
                # An infinite slope times no error, or an overflow that a division undoes, is no error.
                own = own + abs(_tangent(node, changes)).apply("finite_or", 0)
            errors[node] = own
    return [errors[root] for root in roots]
