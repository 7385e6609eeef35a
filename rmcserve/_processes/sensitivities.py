"""Pathwise derivatives of expectations by a parameter, known in finance as Greeks.

Each path is differentiated through the scheme's own steps, which is valid where the payoff is continuous. A jump has
the derivative 0 on every path, so payoff smoothing first replaces it by a normal distribution function. The smoothing
narrows from level to level, and its bias is measured with that of the step.
"""

import math
from collections.abc import Sequence

from rmcserve._analysis.features import analyse
from rmcserve._analysis.inputs import Input
from rmcserve._graph.bounds import enclose
from rmcserve._graph.derivatives import directional, gap_of
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import JUMPS, PLATEAUS
from rmcserve._language.expander import Vocabulary
from rmcserve._language.statistics import is_truth
from rmcserve._models.means import at_nominal
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process, Rule

_FIRST_SMOOTHING = 0.25
"""At level 0, a jump is smoothed over this many standard deviations of what is compared."""
TIED = (
    "the sides of this comparison are equal on some paths, so it cannot be differentiated; compare what moves, as in"
    " S(1) > 100 for max(S(1) - 100, 0) > 0"
)
"""Smoothing would sweep one side of the tie only, and find half of the derivative."""


class Sensitivities:
    """Differentiates payoffs, and adds to the process the tangent states that their derivatives read."""

    def __init__(self, process: Process, uniforms: list[Node], vocabulary: Vocabulary, span: Span) -> None:
        self._process, self._uniforms, self._span = process, set(uniforms), span
        self._vocabulary, self._graph = vocabulary, vocabulary.graph
        self._tangents: dict[tuple[Node, Node], Node] = {}
        self.smoothing = self._graph.symbol("smoothing")
        """This symbol scales the width of the payoff smoothing, and is 1 at level 0."""
        self.is_smoothed = False

    def differentiated(self, payoff: Node, bump: Node) -> Node:
        """Return a payoff whose mean is the derivative of this payoff's mean by `bump`."""
        process = self._process
        records, states = process.needed_by([payoff])
        reached = process.reached_from([bump])
        moving = dict.fromkeys(state for state in states if state in reached)
        new = [state for state in moving if (state, bump) not in self._tangents]
        self._tangents |= {(state, bump): self._graph.symbol("tangent") for state in new}
        direction = {bump: self._graph.one, **{state: self._tangents[state, bump] for state in moving}}
        for state in new:
            rule = process.rules[state]
            for jump in self._jumps([rule.initial, rule.step], direction):
                if not self._nominal_gap(jump):
                    raise self._graph.origins.get(jump, self._span).error(
                        f"the path may jump as {bump.label} changes, or this is a second derivative through a"
                        " maximum or a square root; this version cannot differentiate that. A switch in time must"
                        " be linear in time, and apart from other switches and from the times that are read"
                    )
            self._refuse_hidden_jumps([rule.initial, rule.step], direction)
            process.rules[direction[state]] = Rule(*directional([rule.initial, rule.step, rule.coarse], direction))

        direction = {bump: self._graph.one}
        for record in records:
            state, edge = process.records[record]
            if state in moving:
                if (record, bump) not in self._tangents:
                    self._tangents[record, bump] = self._graph.symbol("tangent")
                    process.records[self._tangents[record, bump]] = (self._tangents[state, bump], edge)
                direction[record] = self._tangents[record, bump]
        for jump in self._jumps([payoff], direction):
            if self._nominal_gap(jump) == 0:
                raise self._graph.origins.get(jump, self._span).error(
                    f"this jumps at the very value that {bump.label} has, so it has no derivative there"
                )
        return directional([self._smoothed(payoff, direction)], direction)[0]

    def _jumps(self, roots: list[Node], direction: dict[Node, Node]) -> list[Node]:
        return [node for node in dependents(roots, direction.__contains__) if node.op in JUMPS]

    def _nominal_gap(self, jump: Node) -> float | None:
        """Return how far the jump is from happening at the nominal parameters, if that is a constant."""
        x = jump.args[0]
        gap = x - jump.args[1] if len(jump.args) == 2 else x - jump if jump.op == "floor" else x
        return at_nominal([gap], self._vocabulary)[0].value

    def _is_random(self, node: Node) -> bool:
        return any(inner in self._uniforms or inner in self._process.records for inner in topological([node]))

    def _refuse_hidden_jumps(self, roots: list[Node], direction: dict[Node, Node]) -> None:
        """Refuse a jump that moves in this direction, and has no condition that could be smoothed."""
        inputs = [*map(Input, direction), *map(Input.quantile, self._uniforms)]
        inputs += [Input.uniform(bump, 0, 0) for bump in self._vocabulary.bumps.values()]

        def first() -> Node | None:
            hidden = [jump for jump in analyse(roots, inputs).jumps if jump.is_hidden]
            return next((jump.node for jump in hidden if dependents([jump.gap], direction.__contains__)), None)

        if cut := self._graph.decided(first):
            span = self._graph.origins.get(cut, self._span)
            raise span.error("this may jump; to differentiate it, write the jump as a condition")

    def _smoothed(self, payoff: Node, direction: dict[Node, Node]) -> Node:
        graph = self._graph
        self._refuse_hidden_jumps([payoff], direction)
        new: dict[Node, Node] = {}
        for node in dependents([payoff], direction.__contains__):
            args = [new.get(arg, arg) for arg in node.args]
            span = graph.origins.get(node, self._span)
            if node.op in ("centre", "spread"):
                continue
            if node.op == "equal" and self._is_random(node) and _may_tie(node.args, direction):
                raise span.error(TIED)
            if node.op in JUMPS and node.op != "equal" and self._is_random(node):
                if node.op == "floor":
                    raise span.error("this version cannot differentiate through floor; write its steps as conditions")
                gap = args[0] if node.op == "sign" else args[1] - args[0]
                (nominal,) = at_nominal([gap_of(node)], self._vocabulary)
                # A comparison that is not typed comes from a kink, whose two slopes agree where its sides tie.
                typed = graph.origins.get(node)
                if (
                    typed
                    and _may_tie(node.args, direction)
                    and any(end[0] == 0 for end in enclose([nominal], {}, 1)[nominal])
                ):
                    raise span.error(TIED)
                width = self.smoothing * graph.opaque("spread", (gap,), typed) * (_FIRST_SMOOTHING * math.sqrt(2))
                step = 0.5 * (-gap / width).apply("erfc")
                new[node], self.is_smoothed = 2 * step - 1 if node.op == "sign" else step, True
            elif node.op == "select" and args[0] is not node.args[0]:
                if not is_truth(node.args[0]):
                    raise span.error("to be differentiated, the condition of this `if` must be a comparison")
                new[node] = args[2] + args[0] * (args[1] - args[2])
            else:
                new[node] = graph.rebuilt(node, args)
        return new.get(payoff, payoff)


def _may_tie(nodes: Sequence[Node], direction: dict[Node, Node]) -> bool:
    """Tell whether the nodes may stand still on some paths while they move on others, so that they tie."""
    return any(node.op in PLATEAUS for node in dependents(nodes, direction.__contains__))
