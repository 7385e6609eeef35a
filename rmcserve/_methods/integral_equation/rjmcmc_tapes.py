"""The tapes of the reversible-jump chain (Doucet, Johansen and Tadić, section 2.2), for rust/samplers/chains.rs.

The chain's law is |first(y1) K(y1, y2) ... g(yn)| over paths of any length. For a point, `first` is that point's
kernel. For the whole function it is 1, and each value observes its own kernel at y1: the smooth estimator (44).
"""

import math
from collections.abc import Sequence

from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Node, selected, substitute
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.state_space import student_density, student_quantile
from rmcserve._methods.integral_equation.transitions import TransitionKernel, antithetic
from rmcserve._models.integral_equation.kernel_density import kernel_density, query_density
from rmcserve._models.integral_equation.operators import IntegralOperator, guarded


class ChainTapes:
    """Builds a chain's tapes. Where a `query` is None, the chain's target is the whole function."""

    def __init__(self, analysis: PilotAnalysis, has_local_proposals: bool) -> None:
        self._model, self._graph, self._is_local = analysis.model, analysis.graph, has_local_proposals
        self._box, self._on_box = analysis.box, analysis.box_distribution
        self._point = analysis.graph.symbols("y", analysis.kernel.dimensions)
        self._strides = [stride or 1.0 for stride in analysis.series.stride.tolist()]

    def _kernel(self, operator: IntegralOperator, start: Sequence[Node], end: Sequence[Node]) -> Node:
        bindings = dict(zip([*operator.variables, *self._point], [*start, *end], strict=True))
        return substitute([kernel_density(operator, self._point)], bindings)[0]

    def _first(self, query: TransitionKernel | None, point: Sequence[Node]) -> Node:
        return self._kernel(query.operator, query.operator.variables, point) if query else self._graph.one

    def propose(self, query: TransitionKernel | None) -> Tape:
        """Build the tape that proposes an update, a birth or a death, with its Metropolis-Hastings ratio."""
        graph, equation, on_box, dimensions = self._graph, self._model.equation, self._on_box, len(self._point)
        kind, has_before, has_after = graph.symbols("move", 3)
        before, after, current = (graph.symbols("point", dimensions) for _ in range(3))
        is_birth = kind.apply("equal", 1)

        def into(point: Sequence[Node]) -> Node:
            return has_before.apply("select", self._kernel(equation, before, point), self._first(query, point))

        def through(point: Sequence[Node]) -> Node:
            onwards = has_after.apply("select", self._kernel(equation, point, after), equation.source_at(point))
            return guarded(self._box.holds(point), guarded(into(point), onwards))

        def birth_density(point: Sequence[Node]) -> Node:
            far = on_box.density(point)
            steps = zip(point, before, self._strides, strict=True)
            near = graph.fold("mul", [student_density((y - x) / stride) / stride for y, x, stride in steps])
            return has_before.apply("select", 0.5 * (far + near), far) if self._is_local else far

        uniforms = [graph.draw() for _ in range(dimensions)]
        new, is_near = on_box.drawn(uniforms), graph.zero
        if self._is_local:
            # Half of the proposals are near the point before, or in an update near the point itself.
            is_near = graph.draw().apply("less", 0.5) * is_birth.apply("select", has_before, 1)
            shrink = is_birth.apply("select", 1, 1 / math.sqrt(dimensions))
            centres = (is_birth.apply("select", x, y) for x, y in zip(before, current, strict=True))
            moves = zip(centres, self._strides, uniforms, strict=True)
            new = selected(is_near, (x + shrink * stride * student_quantile(u) for x, stride, u in moves), new)
        past = has_after.apply("select", into(after), equation.source_at(before))
        update = through(new) / through(current)
        update *= is_near.apply("select", 1, on_box.density(current) / on_box.density(new))
        birth, death = through(new) / (past * birth_density(new)), past * birth_density(current) / through(current)
        ratio = is_birth.apply("select", birth, kind.apply("select", death, update))
        inputs = [kind, has_before, has_after, *before, *after, *current]
        return lower([ratio, *new], query.operator.variables if query else (), inputs)

    def seed(self, query: TransitionKernel | None, strata: int) -> Tape:
        """Build the tape that estimates the constant from two mirrored draws of each term in one stratum. The
        heaviest draw is offered as the chain's start."""
        graph, box, stratum = self._graph, self._box, self._graph.symbol("stratum")
        if query:
            shapes = [(proposal.uniforms, *proposal.drawn()) for proposal in query.proposals]
        else:
            point = self._on_box.drawn(self._point)
            shapes = [(self._point, guarded(box.holds(point), 1 / self._on_box.density(point)), point)]
        constant, best = graph.zero, [graph.zero] * (2 + len(self._point))
        for symbols, weight, point in shapes:
            for first, *rest in antithetic([graph.draw() for _ in symbols], 2):
                uniforms = dict(zip(symbols, [(stratum + first) / strata, *rest], strict=True))
                mass, *start = substitute([weight, *point], uniforms)
                source = guarded(mass.apply("sign") ** 2 * box.holds(start), self._model.equation.source_at(start))
                # Terms may overlap with opposite signs, so the sign is that of their sum.
                sign = guarded(source, self._first(query, start).apply("sign")).apply("sign")
                constant += mass * source * sign / (2 * strata)
                offer = [abs(mass * source * sign), sign, *start]
                best = selected(best[0].apply("less", offer[0]), offer, best)
        return lower([constant, *best], [stratum, *(query.operator.variables if query else ())])

    def observe(self, is_whole: bool) -> tuple[Tape, int]:
        """Build the tape that a chain averages at its first point. Also return how many parameters it takes."""
        value, parameters = query_density(self._model.queries, self._point) if is_whole else (self._graph.one, [])
        return lower([value], parameters, self._point), len(parameters)
