"""A state that is stepped through time, and recorded on the way."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rmcserve._graph.evaluation import Array, Indices
from rmcserve._graph.nodes import Graph, Node, dependents, substitute, topological


@dataclass(frozen=True)
class Inputs:
    """The symbols that one step reads, besides the state."""

    begin: Node
    end: Node
    length: Node
    """end - begin but for rounding. It is the same throughout a segment, so what follows from it is computed once."""
    parameters: list[Node]
    normals: list[Node]
    uniforms: list[Node]

    @classmethod
    def fresh(cls, graph: Graph, parameters: int = 0, normals: int = 0, uniforms: int = 0) -> "Inputs":
        begin, end, length = graph.symbols("time", 3)
        lists = graph.symbols("p", parameters), graph.symbols("z", normals), graph.symbols("u", uniforms)
        return cls(begin, end, length, *lists)

    def halves(self, second: "Inputs") -> tuple["Inputs", "Inputs"]:
        """This step as two, the second with the other's random numbers and parameters."""
        middle, half = (self.begin + self.end) * 0.5, self.length * 0.5
        return replace(self, end=middle, length=half), replace(second, begin=middle, end=self.end, length=half)

    def at(self, begin: float, end: float) -> dict[Node, float]:
        """The values of its times."""
        return {self.begin: begin, self.end: end, self.length: end - begin}

    def mapped_to(self, other: "Inputs") -> dict[Node, Node]:
        return dict(zip(self._all(), other._all(), strict=True))

    def _all(self) -> list[Node]:
        return [self.begin, self.end, self.length, *self.parameters, *self.normals, *self.uniforms]


@dataclass(frozen=True)
class Rule:
    """How one state starts and moves."""

    initial: Node
    step: Node
    coarse: Node
    """One step of twice the length, on the random numbers of two: `inputs` and `second`."""


@dataclass(frozen=True)
class Timeline:
    edges: Array
    steps: Indices
    """For each segment at level 0. Each level doubles them."""
    parameters: Callable[[Array, Array], Array] | None = None
    """A row for each step, given the starts and the ends of all steps."""
    is_homogeneous: bool = True
    """Whether the steps of a segment share their parameters."""


@dataclass
class Process:
    inputs: Inputs
    second: Inputs
    timeline: Timeline
    rules: dict[Node, Rule] = field(default_factory=dict)
    records: dict[Node, tuple[Node, int]] = field(default_factory=dict)
    """A symbol for the value of a state at an edge."""
    has_bias: bool = False
    least_order: float = 1.0
    """The power of the step that the bias is taken to shrink by, until measurement says otherwise."""
    accuracy: float = 0.0
    """Relative, of what was computed ahead."""

    @classmethod
    def empty(cls, graph: Graph) -> "Process":
        return cls(Inputs.fresh(graph), Inputs.fresh(graph), Timeline(np.zeros(1), np.zeros(0, dtype=np.int64)))

    def copy(self) -> "Process":
        return replace(self, rules=dict(self.rules), records=dict(self.records))

    def nodes(self) -> list[Node]:
        return [node for rule in self.rules.values() for node in (rule.initial, rule.step, rule.coarse)]

    def rewrite(self, change: Callable[[list[Node]], list[Node]]) -> None:
        nodes = change(self.nodes())
        self.rules = {state: Rule(*nodes[3 * at : 3 * at + 3]) for at, state in enumerate(self.rules)}

    def replace_symbols(self, replacements: Mapping[Node, Node]) -> None:
        self.rewrite(lambda nodes: substitute(nodes, replacements))

    def reached_from(self, symbols: Iterable[Node]) -> dict[Node, None]:
        """The states that depend on the symbols, at once or through other states."""
        leaves: set[Node] = set(symbols)
        states: dict[Node, None] = {}
        while True:
            rules = {state: rule for state, rule in self.rules.items() if state not in states}
            reached = dependents(
                [node for rule in rules.values() for node in (rule.initial, rule.step)], leaves.__contains__
            )
            if not (
                more := [state for state, rule in rules.items() if rule.initial in reached or rule.step in reached]
            ):
                return states
            states |= dict.fromkeys(more)
            leaves.update(more)

    def needed_by(self, roots: Iterable[Node]) -> tuple[list[Node], list[Node]]:
        """The records under the roots, and the states that those depend on."""
        records = [node for node in topological(roots) if node in self.records]
        seen: set[Node] = set()
        front = {self.records[record][0] for record in records}
        while front:
            rules = [self.rules[state] for state in front]
            below = topological([node for rule in rules for node in (rule.step, rule.coarse)], seen.__contains__)
            seen |= front
            front = {node for node in below if node in self.rules} - seen
            seen.update(node for node in below if node not in front)
        return records, [state for state in self.rules if state in seen]
