"""Sensitivities by coupled recursion (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs", example 2.6.2).

The derivative of an unknown by a parameter is one more unknown. Its equations and conditions are those of the
first, differentiated. So all sensitivities come from one pass, by whichever method solves the problem.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from rmcserve._analysis.features import analyse
from rmcserve._graph.derivatives import directional
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._language.estimates import Estimand
from rmcserve._language.expander import Vocabulary
from rmcserve._models.ode.system import Residual
from rmcserve._problem.errors import Span


class TangentEquations:
    """The forward sensitivity equations of the derivatives that the estimates ask for."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._made: dict[str, tuple[str, tuple[str, ...]]] = {}
        """It maps a tangent's name to the unknown, and to the parameters that this is differentiated by."""

    def rewritten(self, estimand: Estimand) -> Estimand:
        """Replace each sensitivity in an estimand by an unknown of its own."""
        pieces = []
        for piece in estimand.pieces:
            node = piece.node
            if find([node], "sensitivity"):
                new: dict[Node, Node] = {}
                for part in topological([node]):
                    args, span = [new[arg] for arg in part.args], node.graph.origins.get(part, estimand.span)
                    is_tangent = part.op == "sensitivity"
                    new[part] = self._tangent(args[0], args[1], span) if is_tangent else node.graph.rebuilt(part, args)
                node = new[node]
            pieces.append(replace(piece, node=self._vocabulary.at_nominal(node)))
        return replace(estimand, pieces=pieces)

    def extended(self, statements: Sequence[Residual]) -> list[Residual]:
        """Return the statements, and their derivatives for every sensitivity that `rewritten` has met."""
        asked = [names for _, names in self._made.values()]
        wanted = {part for names in asked for size in range(len(names)) for part in combinations(names, size + 1)}
        levels: dict[tuple[str, ...], list[Residual]] = {(): list(statements)}
        for names in sorted(wanted):
            bump = self._vocabulary.bumps[names[-1]]
            levels[names] = [(self._tangent(node, bump, span), span) for node, span in levels[names[:-1]]]
        return [(self._vocabulary.at_nominal(node), span) for level in levels.values() for node, span in level]

    def _tangent(self, root: Node, bump: Node, span: Span) -> Node:
        graph = root.graph
        direction = {bump: graph.one}
        for atom in find([root], "unknown"):
            name, order = atom.label
            (shift,) = directional(atom.args, {bump: graph.one})
            direction[atom] = graph.opaque("unknown", atom.args, (name, order + 1)) * shift
            # A grid name moves the point, and not the solution.
            if bump.label in self._vocabulary.declarations:
                direction[atom] += graph.opaque("unknown", atom.args, (self._name(name, bump.label), order))
        for jump in analyse([root], direction).jumps:
            raise graph.origins.get(jump.node, span).error(
                f"this may jump as {bump.label} changes; to differentiate it, write it as a steep tanh"
            )
        return directional([root], direction)[0]

    def _name(self, unknown: str, parameter: str) -> str:
        base, earlier = self._made.get(unknown, (unknown, ()))
        names = tuple(sorted((*earlier, parameter)))
        name = f"diff({base}, {', '.join(names)})"
        self._made[name] = (base, names)
        return name
