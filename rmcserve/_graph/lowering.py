"""Lowers a graph to a tape: cheap powers, fused multiply-adds, and few registers.

rust/tape/mod.rs describes the slots.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from rmcserve._graph.attached import Attachments
from rmcserve._graph.nodes import Node, Parameter, topological
from rmcserve._graph.operations import COSTS, MULTIPLY_ADDS
from rmcserve._graph.parameters import open_slot

_Steps: TypeAlias = dict[Node, tuple[str, Sequence[Node]]]
_LARGEST_MULTIPLIED_POWER = 16


@dataclass(frozen=True)
class Tape:
    """A program for the core, as the JSON data that it reads."""

    data: dict[str, Any]
    cost: int
    """The work for each lane, in additions."""
    parameters: Sequence[Parameter] = ()
    """Those whose slots are open."""

    @property
    def rows(self) -> int:
        """The number of registers that hold a value for each lane."""
        return int(self.data["rows"])


def lower(
    outputs: Sequence[Node],
    uniforms: Sequence[Node] = (),
    inputs: Sequence[Node] = (),
    feeds_back: bool = False,
    attachments: Attachments | None = None,
    last_first: bool = False,
    leaves_slots_open: bool = False,
) -> Tape:
    """Lower the outputs to a tape. `uniforms` are the symbols that all lanes share, and `inputs` those that differ.

    If the tape `feeds_back`, each output overwrites the input in its place where it can, which is once nothing
    else needs that input. So it may pay to compute the outputs `last_first`. If it `leaves_slots_open`,
    each run fills in the parameters.
    """

    outputs = _reduce_strength(outputs)
    sources = set(inputs)
    order, varying = topological(reversed(outputs) if last_first else outputs), set(sources)
    for node in order:
        if node.op == "draw" or (node.op == "attached" and node.label.is_search) or not varying.isdisjoint(node.args):
            varying.add(node)
    steps = _fuse([node for node in order if node.op not in ("constant", "parameter", "symbol")], outputs, varying)
    readers = Counter([arg for _, args in steps.values() for arg in args])
    readers.update([*outputs, *inputs])
    _pair_up(steps, readers, varying)

    constants = [node for node in order if node.is_constant]
    slots_left_open = [node for node in constants if isinstance(node, Parameter) and leaves_slots_open]
    # What all lanes share goes first, since it would part instructions that the core can run as one loop.
    prologue = {node: step for node, step in steps.items() if node not in varying}
    steps, shared = prologue | steps, [*uniforms, *constants, *prologue]
    slots = {node: slot for slot, node in enumerate([*shared, *inputs])}
    end = len(shared) + len(inputs)
    free: list[int] = []
    uses = Counter(outputs)
    homes = {new: old for new, old in zip(outputs, inputs, strict=False) if feeds_back and uses[new] == 1}
    tables: dict[Any, int] = {}
    sites: dict[Any, int] = {}
    code, cost = [], 0
    for node, (op, args) in steps.items():
        for arg in args:
            readers[arg] -= 1
            if readers[arg] == 0 and arg in varying:
                free.append(slots[arg])
        if node in varying:
            if node in homes and readers[homes[node]] == 1:
                slots[node] = slots[homes[node]]
            else:
                slots[node], end = (free.pop(), end) if free else (end, end + 1)
            cost += node.label.cost if op == "attached" else COSTS[op]
        action: Any = {op: tables.setdefault(node.label, len(tables))} if op in ("lookup", "rank") else op
        if op == "attached":
            assert attachments is not None
            place = attachments.place(node.label)
            if node.label.is_search:
                site = sites.setdefault((place, node.label.exact_within, node.args), len(sites))
            action = {"nearest": [site, node.label.part]} if node.label.is_search else {"gather": place}
        code.append([action, slots[node], ([slots[arg] for arg in args] * 3 or [0] * 3)[:3]])
    # An input that moves to another's place must not be overwritten on its way.
    moved = {new for at, new in enumerate(outputs) if feeds_back and new in sources and new is not inputs[at]}
    for node in dict.fromkeys(node for node in outputs if node not in varying or node in moved):
        code.append(["copy", end, [slots[node]] * 3])
        slots[node], end = end, end + 1
    data = {
        "uniform_inputs": len(uniforms),
        "constants": [
            open_slot(node) if isinstance(node, Parameter) and leaves_slots_open else repr(node.value)
            for node in constants
        ],
        "uniform_slots": len(shared),
        "inputs": len(inputs),
        "rows": end - len(shared),
        "tables": list(tables),
        "sites": [{"first_array": place, "exact_within": within} for place, within, _ in sites],
        "code": code,
        "outputs": [slots[node] for node in outputs],
    }
    return Tape(data, cost, slots_left_open)


def _reduce_strength(roots: Sequence[Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    for node in topological(roots):
        args = [new[arg] for arg in node.args]
        number = args[-1].value if node.op == "pow" or (node.op == "div" and args[-1].op == "constant") else None
        if node.op == "pow" and number is not None and abs(number) <= _LARGEST_MULTIPLIED_POWER and 2 * number % 1 == 0:
            power = _multiplied(args[0], abs(number))
            new[node] = power if number > 0 else 1 / power
        elif node.op == "div" and number is not None and 1e-300 < abs(number) < 1e300:
            new[node] = _product(args[0], node.graph.constant(1 / number))
        elif node.op == "div" and isinstance(args[1], Parameter):
            new[node] = _product(args[0], 1 / args[1])
        elif node.op == "mul":
            new[node] = _product(*args)
        else:
            new[node] = node.graph.rebuilt(node, args)
    return [new[root] for root in roots]


def _product(x: Node, y: Node) -> Node:
    """Minus signs move into a constant, or out to where a sum can absorb them."""
    x, y = (y, x) if y.op == "neg" else (x, y)
    if x.op != "neg":
        return x * y
    return x.args[0] * -y if y.op in ("neg", "constant", "parameter") else -(x.args[0] * y)


def _multiplied(base: Node, exponent: float) -> Node:
    """A whole or half-whole power, by squaring."""
    power = base.apply("sqrt") if exponent % 1 else base.graph.one
    for bit in reversed(f"{int(exponent):b}"):
        power = power * base if bit == "1" else power
        base = base * base
    return power


def _pair_up(steps: _Steps, readers: Counter[Node], varying: set[Node]) -> None:
    """Puts off a multiply-add until just before the only one that reads it. The core runs such a pair as one loop."""
    single: set[Node] = set()
    for node, (op, args) in list(steps.items()):
        if op in MULTIPLY_ADDS and node in varying:
            links = [arg for arg in args if arg in single and readers[arg] == 1]
            if links:
                steps[links[-1]] = steps.pop(links[-1])
            else:
                single.add(node)
        steps[node] = steps.pop(node)


def _fuse(nodes: list[Node], outputs: Sequence[Node], varying: set[Node]) -> _Steps:
    """Each node's instruction. A product that only one sum reads becomes part of that sum; likewise a root's clamp,
    and the distance in a - |x - y|."""
    readers = Counter([arg for node in nodes for arg in node.args])
    readers.update(outputs)
    steps: _Steps = {}
    for node in nodes:
        steps[node] = (node.op, node.args)
        clamp = node.args[0] if node.op == "sqrt" else node
        if node.op == "sqrt" and clamp.op == "max" and clamp.args[0] is node.graph.zero and readers[clamp] == 1:
            steps[node] = ("sqrt_or_zero", clamp.args[1:])
            del steps[clamp]
        if node.op == "normal_quantile" and node.args[0].op == "draw" and readers[node.args[0]] == 1:
            steps[node] = ("draw_normal", ())
            del steps[node.args[0]]
        size = node.args[1] if node.op == "sub" else node
        if size.op == "abs" and size is not node and size.args[0].op == "sub" and size in varying:
            offset = size.args[0]
            if readers[size] == readers[offset] == 1 and steps[offset][0] == "sub":
                steps[node] = ("gap", (node.args[0], *offset.args))
                del steps[size], steps[offset]
                continue
        for side in {"add": (1, 0), "sub": (1, 0)}.get(node.op, ()):
            product = node.args[side]
            if product.op == "mul" and product in varying and readers[product] == 1:
                fused = "mul_add" if node.op == "add" else ("mul_sub", "neg_mul_add")[side]
                steps[node] = (fused, (*product.args, node.args[1 - side]))
                del steps[product]
                break
    return steps
