"""Some parts of an equation become unknowns of their own: running integrals, and fluxes whose coefficient jumps."""

import math

from rmcserve._graph.nodes import Node, find, outermost, substitute, topological
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.forms import may_jump
from rmcserve._language.vectors import VectorExpander
from rmcserve._models.ode.system import Residual
from rmcserve._problem.errors import Span


class EquationExpander(Expander):
    """An expander that gathers the `equations` and `conditions` of such auxiliary unknowns as it meets them."""

    def __init__(self, vocabulary: Vocabulary, time: Node) -> None:
        super().__init__(vocabulary, {time.label: time}, point=time)
        self._time, self._names = time, dict[Node, str]()
        self.equations: list[Residual] = []
        self.conditions: list[Residual] = []

    def differentiated(self, node: Node, symbol: Node, span: Span) -> Node:
        """Differentiate a node. In (k*y')' with a k that jumps, the flux k*y' is continuous, so it becomes an
        unknown."""
        is_flux = symbol is self._time and any(atom.label[1] for atom in find([node], "unknown"))
        constant_draws = [draw for draw in find([node], "random") if symbol not in topological([draw])]
        draws = {draw: self.graph.symbol("draw") for draw in constant_draws}
        (plain,) = substitute([node], draws)
        if not (is_flux and may_jump(plain, symbol)):
            slope = super().differentiated(plain, symbol, span)
            return substitute([slope], {stand_in: draw for draw, stand_in in draws.items()})[0]
        if node not in self._names:
            self._names[node] = f"flux {len(self._names) + 1}"
            self.equations.append((self._unknown(node, 0, symbol) - node, span))
        return self._unknown(node, 1, symbol)

    def without_integrals(self, root: Node, fallback: Span) -> Node:
        """Replace each q = integral(f(s), s, a, t) by an unknown with q' = f(t) and q(a) = 0."""
        graph, time, totals = self.graph, self._time, {}
        for integral in outermost([root], "integral"):
            (integrand, symbol, *ends), span = integral.args, graph.origins.get(integral, fallback)
            start, sign = (ends[0], 1) if ends[1] is time else (ends[1], -1)
            if time not in ends or start.value is None or math.isinf(start.value) or time in topological([integrand]):
                raise span.error(
                    f"an integral in an equation must run from a number to {time.label}, with no {time.label} in its"
                    " integrand; take such a factor outside, or use the kind integral_equation"
                )
            if integral not in self._names:
                self._names[integral] = f"integral {len(self._names) + 1}"
                slope = self.without_integrals(substitute([integrand], {symbol: time})[0], span)
                self.equations.append((self._unknown(integral, 1, time) - sign * slope, span))
                self.conditions.append((self._unknown(integral, 0, start), span))
            totals[integral] = self._unknown(integral, 0, time)
        return substitute([root], totals)[0] if totals else root

    def _unknown(self, part: Node, order: int, point: Node) -> Node:
        return self.graph.opaque("unknown", (point,), (self._names[part], order))


class MatrixExpander(EquationExpander, VectorExpander):
    """The expander of equations in whole vectors, such as M*x'' + K*x = 0."""
