"""The functional calculus of the carre du champ Gamma (the Malliavin covariance) and of the generator A:

    Gamma[F, G] = sum of F_a G_b Gamma[a, b]          A[F] = sum of F_a A[a] + Gamma[a, F_a]/2

over the variables a and b: draws, a step's normal numbers, states and their records. Gamma[a, b] and A[a] of states are
states themselves, whose steps come from the same two formulas. So they are those of the scheme, and not a scheme for
those of the SDE, which can turn Gamma negative. Gamma[X, Gamma[X]] needs nothing more, as Gamma[X] is an expression.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from rmcserve._graph.derivatives import directional, gradient
from rmcserve._graph.nodes import Node, topological
from rmcserve._methods.density.dates import DateAligner
from rmcserve._methods.density.error_structures import IrregularDraws, bounded_structure, is_continuous, structure
from rmcserve._problem import limits
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process, Rule


class ErrorCalculus:
    """Derives Gamma and A of any expression, and adds to the process the states that those need."""

    def __init__(
        self, process: Process, dates: DateAligner, irregular: IrregularDraws, span: Span, weight: Node
    ) -> None:
        """The `weight` is a factor on the structure of a step's noise."""
        self._process, self._dates, self._irregular, self._span = process, dates, irregular, span
        self._weight, self._zero = weight, weight.graph.zero
        self._projection = np.eye(len(process.inputs.normals)) if irregular.projection is None else irregular.projection
        halves = (process.inputs.normals, process.second.normals)
        self._normals = {z: (half, at) for half in halves for at, z in enumerate(half) if self._projection[at, at]}
        # These draw a bridge's extreme. They stay still if steps are refined, as a coarse path has another Gamma.
        self._uniforms = set(() if irregular.switch or process.has_bias else process.inputs.uniforms)
        self._derived: dict[tuple[Node, ...], Node] = {}
        self._pending: deque[tuple[Node, Callable[..., Node], tuple[Node, ...]]] = deque()
        self._roots: dict[Node, frozenset[Node | int]] = {}
        self._slopes = cache(lambda node: gradient(node, self, guards_roots=True))
        self._known_gamma, self._known_generator = cache(self._gamma), cache(self._generator)

    def __contains__(self, node: object) -> bool:
        """Tell whether the node is a variable: a draw, state or record that the error structure perturbs."""
        assert isinstance(node, Node)
        return node.op in ("symbol", "random") and bool(self._roots_of(node))

    def gamma(self, first: Node, second: Node) -> Node:
        """Return Gamma[first, second], the covariance of their changes when every draw is perturbed a little."""
        return self._completed(self._known_gamma(first, second))

    def matrix(self, quantities: Sequence[Node]) -> list[list[Node]]:
        """Return the lower triangle of the quantities' matrix Gamma."""
        return [[self.gamma(a, b) for b in quantities[: at + 1]] for at, a in enumerate(quantities)]

    def generator(self, node: Node) -> Node:
        """Return A[node], the mean of its change when every draw is perturbed a little."""
        return self._completed(self._known_generator(node))

    def moves(self, node: Node) -> bool:
        """Tell whether any perturbed draw moves the node."""
        return bool(self._slopes(node))

    def _gamma(self, first: Node, second: Node) -> Node:
        slopes = self._slopes(first)
        linked = [a for a in slopes if a.op != "random"]
        direction: dict[Node, Node] = {}
        for b in (node for node in topological([second], self.__contains__) if node in self):
            partners = slopes if b.op != "random" else [*linked, *([b] if b in slopes else [])]
            change = self._zero.graph.fold("add", (slopes[a] * self._pair(a, b) for a in partners))
            direction |= {} if change is self._zero else {b: change}
        return directional([second], direction)[0]

    def _generator(self, node: Node) -> Node:
        terms = (slope * self._drift(a) + 0.5 * self._gamma(a, slope) for a, slope in self._slopes(node).items())
        return self._zero.graph.fold("add", terms)

    def _pair(self, a: Node, b: Node) -> Node:
        if a in self._uniforms or b in self._uniforms:
            return bounded_structure(a)[0] if a is b else self._zero
        if a in self._normals or b in self._normals:
            (half, i), (other_half, j) = (self._normals.get(variable, (None, 0)) for variable in (a, b))
            return self._weight * float(self._projection[i, j]) if half is other_half else self._zero
        if self._roots_of(a).isdisjoint(self._roots_of(b)):
            return self._zero
        return structure(a)[0] if a.op == b.op == "random" else self._state(self._gamma, a, b)

    def _drift(self, a: Node) -> Node:
        if a in self._uniforms:
            return bounded_structure(a)[1]
        if a in self._normals:
            half, at = self._normals[a]
            pulls = (z * (-0.5 * entry) for z, entry in zip(half, self._projection[at], strict=True))
            return self._weight * a.graph.fold("add", pulls)
        return structure(a)[1] if a.op == "random" else self._state(self._generator, a)

    def _state(self, formula: Callable[..., Node], *variables: Node) -> Node:
        """Return the state or the record that follows a formula of the variables."""
        places = [self._process.records.get(variable, (variable, None)) for variable in variables]
        key = tuple(sorted((state for state, _ in places), key=lambda node: node.number))
        if key not in self._derived:
            if len(self._derived) >= limits.DERIVED_STATES:
                raise self._span.error(f"this would add more than the limit of {limits.DERIVED_STATES:,} states")
            self._derived[key] = state = self._zero.graph.symbol("derived")
            self._roots[state] = frozenset().union(*map(self._roots_of, key))
            self._pending.append((state, formula, key))
        edges = [edge for _, edge in places if edge is not None]
        return self._dates.record(self._derived[key], edges[0]) if edges else self._derived[key]

    def _completed(self, node: Node) -> Node:
        """Write the rules of the new states, oldest first, since a state's rule needs those of its variables."""
        rules = self._process.rules
        while self._pending:
            state, formula, variables = self._pending.popleft()
            given = [rules.get(variable) or Rule(variable, variable, variable) for variable in variables]
            parts = ([getattr(rule, part) for rule in given] for part in ("initial", "step", "coarse"))
            rules[state] = Rule(*(formula(*nodes) for nodes in parts))
        return node

    def _roots_of(self, node: Node) -> frozenset[Node | int]:
        """Return the regular draws, and the numbers of the noises, that the node depends on."""
        process = self._process
        if node in self._irregular.nodes:
            return frozenset()
        if node in self._normals:
            return frozenset(np.flatnonzero(self._projection[self._normals[node][1]]).tolist())
        if node in process.records:
            return self._roots_of(process.records[node][0])
        if node in process.rules and node not in self._roots:
            seen, front = {node}, [node]
            while rules := [process.rules[other] for other in front if other in process.rules]:
                below = topological([other for rule in rules for other in (rule.initial, rule.step)])
                front = [other for other in below if other not in seen and other not in self._irregular.nodes]
                seen.update(front)
            leaves = (each for each in seen if each.op == "random" or each in self._normals or each in self._uniforms)
            self._roots[node] = frozenset().union(*map(self._roots_of, leaves))
        return self._roots.get(node, frozenset([node] if is_continuous(node) or node in self._uniforms else []))
