"""The expression graph. Equal expressions are one node, and constants are folded as it is built."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from rmcserve import _core
from rmcserve._graph.operations import COMMUTATIVE, COMPARISONS
from rmcserve._problem.errors import Span

_OPAQUE = frozenset(
    {"lookup", "rank", "attached", "unknown", "integral", "extreme", "random"}
    | {"expectation", "sensitivity", "centre", "spread", "delta"}
)
_MOST_MEMOS = 256
_Answer = TypeVar("_Answer")


class Node:
    """An operation of the core's table, or one of these:

    constant    `value` is its number; on all other nodes it is None
    parameter   a constant whose number may differ from run to run; see `parameters`
    symbol      stands for something given later; `label` is its name
    draw        a uniform random number
    lookup      the entry of the table `label` at its argument
    rank        how many entries of the table `label` are below its argument
    attached    what `label`, a `Reading`, finds in large arrays at its arguments
    unknown     (name, order of derivative) in `label`, at the point in its arguments. For partial derivatives,
                the order is a tuple of the arguments' places
    integral    arguments: integrand, its symbol, lower limit, upper limit
    extreme     likewise; `label` is 1 for the maximum and -1 for the minimum
    random      a parameter's draw; `label` starts with the name of its distribution
    expectation of its argument, differentiated by each symbol in `label`
    sensitivity the derivative of its first argument by its second
    delta       Dirac's, of quantities and then the point for each; `label` is true if it states a condition
    centre      a constant near the mean of its argument, from a pilot run
    spread      a constant near its standard deviation; for the gap of a typed comparison, `label` is its text
    """

    __slots__ = ("args", "graph", "is_constant", "label", "number", "op", "value")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], label: Any, value: float | None) -> None:
        self.graph, self.op, self.args, self.label, self.value = graph, op, args, label, value
        self.is_constant, self.number = value is not None, graph.size
        graph.size += 1

    @property
    def is_infinite(self) -> bool:
        """Whether this is the constant infinity, of either sign."""
        return math.isinf(self.value or 0)

    def apply(self, op: str, *others: "Node | float") -> "Node":
        """Apply an operation with this node as its first argument."""
        return self.graph.apply(op, self, *others)

    def __add__(self, other: "Node | float") -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("div", other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.graph.apply("pow", self, other)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    __radd__ = __add__
    __rmul__ = __mul__


class Parameter(Node):
    """A constant that a run may give another value: an input of the problem, or the operation `label` on such."""

    __slots__ = ("nominal", "operands")

    def __init__(self, graph: "Graph", label: str, operands: tuple[Node, ...], nominal: float) -> None:
        self.graph, self.op, self.args, self.label = graph, "parameter", (), label
        self.operands, self.nominal, self.is_constant, self.number = operands, nominal, True, graph.size
        graph.size += 1

    @property
    def value(self) -> float:  # type: ignore[override]
        """Its number in the present run. The graph notes that it was read."""
        graph = self.graph
        graph.reads += 1
        if (values := graph.values) is None:
            graph.pinned.add(self)
            return self.nominal
        if self not in values:
            numbers: list[Any] = [operand.value for operand in self.operands]
            values[self] = _core.apply_scalar(self.label, numbers) if numbers else self.nominal
        return values[self]


@dataclass
class Workspace:
    """What a run adds to a compiled graph, and the values that it gives the parameters."""

    size: int
    nodes: dict[Hashable, Node]
    origins: dict[Node, Span]
    parameters: list[Parameter]
    values: dict[Parameter, float] | None


class Graph:
    """The nodes of one problem. It builds each distinct expression once, so nodes are compared by identity."""

    def __init__(self) -> None:
        self.size = 0
        self.operations: set[str] = set()
        self._nodes: dict[Hashable, Node] = {}
        self.origins: dict[Node, Span] = {}
        """Where each node was first typed."""
        self.inputs: dict[str, Parameter] = {}
        self.parameters: list[Parameter] = []
        """The inputs and all that is folded from them, each after its operands."""
        self.values: dict[Parameter, float] | None = None
        self.pinned: set[Parameter] = set()
        self.decisions: list[tuple[Callable[[], Any], Any]] = []
        self.reads = 0
        self.zero, self.one, self._minus_one = self.constant(0.0), self.constant(1.0), self.constant(-1.0)

    def workspace(self, values: dict[Parameter, float] | None = None) -> Workspace:
        """A copy of the graph as it stands, to build in without a trace. It keeps the present values by default."""
        values = self.values if values is None else values
        return Workspace(self.size, self._nodes.copy(), self.origins.copy(), self.parameters.copy(), values)

    def within(self, workspace: Workspace, compute: Callable[..., _Answer], *arguments: Any) -> _Answer:
        """Compute something that builds in a workspace.

        The order of operands follows the order in which nodes were built, so this is also what keeps the last digits
        of a run from depending on the runs before it.
        """
        outer = self.size, self._nodes, self.origins, self.parameters, self.values
        self.size, self._nodes, self.origins, self.parameters, self.values = vars(workspace).values()
        try:
            return compute(*arguments)
        finally:
            workspace.size = self.size
            self.size, self._nodes, self.origins, self.parameters, self.values = outer

    def decided(self, question: Callable[[], _Answer]) -> _Answer:
        """Answer a question that may read parameters. What is compiled then holds wherever the answer stays equal."""
        if not self.inputs or self.values is not None:
            return question()
        reads, answer = self.reads, self.at_nominal(question)
        if self.reads != reads:
            self.decisions.append((question, answer))
        return answer

    def at_nominal(self, compute: Callable[[], _Answer]) -> _Answer:
        """Compute what may read parameters, but bears only on cost or is checked in another way."""
        outer, self.values = self.values, {} if self.values is None else self.values
        try:
            return compute()
        finally:
            self.values = outer

    def memoised(self, memos: dict[Hashable, Any], key: Hashable, compute: Callable[[], _Answer]) -> _Answer:
        """Compute in a workspace, and keep the answer for all later runs unless it depends on this run's values."""
        if key in memos:
            kept: _Answer = memos[key]
            return kept
        reads = self.reads
        answer = self.within(self.workspace(), compute)
        if self.reads == reads and len(memos) < _MOST_MEMOS:
            memos[key] = answer
        return answer

    def input(self, name: str, nominal: float) -> Node:
        """Return the parameter that stands for a number of the problem."""
        if name not in self.inputs:
            self.inputs[name] = Parameter(self, name, (), nominal)
            self.parameters.append(self.inputs[name])
        return self.inputs[name]

    def constant(self, value: float) -> Node:
        """Return the node of a number."""
        value = float(value)
        node = self._nodes.get(value)
        if node is None:
            node = self._nodes[value] = Node(self, "constant", (), None, value)
        return node

    def symbol(self, name: str) -> Node:
        """Make a new symbol, distinct from any other of that name."""
        return Node(self, "symbol", (), name, None)

    def symbols(self, name: str, count: int) -> list[Node]:
        """Make several new symbols of one name."""
        return [self.symbol(name) for _ in range(count)]

    def draw(self) -> Node:
        """Make a uniform random number that is drawn anew each time its tape runs."""
        return Node(self, "draw", (), None, None)

    def opaque(self, op: str, args: tuple[Node, ...], label: Hashable = None) -> Node:
        """Return a node that is deduplicated but not simplified."""
        key = (op, label, args)
        node = self._nodes.get(key)
        if node is None:
            node = self._nodes[key] = Node(self, op, args, label, None)
            self.operations.add(op)
        return node

    def typed(self, node: Node, span: Span) -> Node:
        """Note where a compound node was typed, unless an earlier place is known, and return it."""
        if node.args:
            self.origins.setdefault(node, span)
        return node

    def apply(self, op: str, *operands: Node | float) -> Node:
        """Apply an operation of the core, folding constants and dropping neutral operands."""
        # Most of planning is spent here, and one loop takes half the time of two comprehensions.
        args, is_constant = [], True
        for operand in operands:
            arg = operand if isinstance(operand, Node) else self.constant(operand)
            args.append(arg)
            is_constant = is_constant and arg.is_constant
        if is_constant and not (self.inputs and any(arg.op == "parameter" for arg in args)):
            return self.constant(_core.apply_scalar(op, [arg.value for arg in args]))  # type: ignore[misc]
        if op in COMMUTATIVE and args[0].number > args[1].number:
            args.reverse()
        return self._simplified(op, args) or (self._derived if is_constant else self.opaque)(op, tuple(args))

    def _derived(self, op: str, operands: tuple[Node, ...]) -> Node:
        node = self._nodes.get(key := (op, operands))
        if node is None:
            numbers: list[Any] = [each.nominal if isinstance(each, Parameter) else each.value for each in operands]
            node = self._nodes[key] = Parameter(self, op, operands, _core.apply_scalar(op, numbers))
            self.parameters.append(node)
        return node

    def _simplified(self, op: str, args: list[Node]) -> Node | None:
        zero, one = self.zero, self.one
        x, y = args[0], args[-1]
        if op in ("add", "mul"):
            # Zero, one and minus one are the first nodes, so the ordering of operands puts them in front.
            if x is zero:
                return y if op == "add" else zero
            if op == "mul" and x is one:
                return y
            if op == "mul" and x is self._minus_one:
                return -y
            if op == "add" and "neg" in (x.op, y.op):
                return x - y.args[0] if y.op == "neg" else y - x.args[0]
        elif op == "sub":
            if y is zero or y.op == "neg":
                return x if y is zero else x + y.args[0]
            return -y if x is zero else zero if x is y else None
        elif op == "div":
            return x if x is zero or y is one else -x if y is self._minus_one else None
        elif op == "pow":
            return x if y is one else one if y is zero else None
        elif op in COMPARISONS and x is y:
            return zero if op == "less" else one
        elif op == "neg" and x.op == "neg":
            return x.args[0]
        elif op == "select" and args[1] is y:
            return y
        elif op == "select" and x.is_constant:
            is_nan, holds = self.decided(lambda: (math.isnan(x.value or 0), bool(x.value)))
            return None if is_nan else args[1] if holds else y
        return None

    def fold(self, op: str, terms: Iterable[Node]) -> Node:
        """Build a sum, product, minimum or maximum as a balanced tree, which is shallow and rounds less."""
        level = list(terms) or [self.one if op == "mul" else self.zero]
        while len(level) > 1:
            pairs = [self.apply(op, x, y) for x, y in zip(level[::2], level[1::2], strict=False)]
            level = pairs + level[2 * len(pairs) :]
        return level[0]

    def rebuilt(self, node: Node, args: Sequence[Node]) -> Node:
        """Return the node with other arguments. The copy keeps the place where the node was typed."""
        if tuple(args) == node.args:
            return node
        copy = self.opaque(node.op, tuple(args), node.label) if node.op in _OPAQUE else self.apply(node.op, *args)
        if node in self.origins and not copy.is_constant:
            self.origins.setdefault(copy, self.origins[node])
        return copy


def topological(roots: Iterable[Node], is_leaf: Callable[[Node], bool] | None = None) -> list[Node]:
    """List every node under the roots, each after its arguments. The order is depth first, to keep few values live."""
    return _core.topological(roots, is_leaf)


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Rebuild the roots with some nodes replaced. The replacements themselves are left as they are."""
    if not replacements:
        return list(roots)
    new: dict[Node, Node] = {}
    for node in topological(roots, replacements.__contains__):
        new[node] = replacements.get(node) or node.graph.rebuilt(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def dependents(roots: Iterable[Node], is_source: Callable[[Node], bool]) -> dict[Node, None]:
    """Return the sources under the roots and all that depends on them, as an ordered set."""
    reached: dict[Node, None] = {}
    for node in topological(roots, is_source):
        if is_source(node) or not reached.keys().isdisjoint(node.args):
            reached[node] = None
    return reached


def parts_of(roots: Sequence[Node], symbols: Collection[Node]) -> list[Node]:
    """Return the largest expressions under the roots that depend on these symbols and on no other."""
    mixed = dependents(roots, lambda node: node.op in ("symbol", "draw") and node not in symbols)
    moving = dependents(roots, symbols.__contains__)
    candidates = [*roots, *(arg for node in mixed for arg in node.args)]
    return [node for node in dict.fromkeys(candidates) if node in moving and node not in mixed]


def find(roots: Iterable[Node], *ops: str) -> list[Node]:
    """List the nodes with these operations, inner ones first."""
    roots = list(roots)
    if not roots or roots[0].graph.operations.isdisjoint(ops):
        return []
    return [node for node in topological(roots) if node.op in ops]


def selected(condition: Node, first: Iterable[Node], second: Iterable[Node]) -> list[Node]:
    """Build the items of `first` where the condition holds, and else those of `second`."""
    return [condition.apply("select", *pair) for pair in zip(first, second, strict=True)]


def outermost(roots: Iterable[Node], *ops: str) -> list[Node]:
    """List the nodes with these operations that stand inside no other such node."""
    return [node for node in topological(roots, lambda node: node.op in ops) if node.op in ops]


def dot(weights: Iterable[Node | float], nodes: Sequence[Node], start: Node) -> Node:
    """Build start + weights . nodes, as a chain that lowers to fused multiply-adds."""
    for weight, node in zip(weights, nodes, strict=True):
        start = start + node * weight
    return start
