"""The tapes of the reversible-jump chain (Doucet, Johansen and Tadić, section 2.2), for rust/samplers/chains.rs.

The chain's law is |first(y1) K(y1, y2) ... g(yn)| over paths of any length. For a point, `first` is that point's
kernel. For the whole function it is 1, and each value observes its own kernel at y1: the smooth estimator (44).
"""

import math
from collections.abc import Sequence

from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods.integral_equation.kernel import Kernel, antithetic
from rmcserve._methods.integral_equation.study import Study
from rmcserve._models.integral_equation.box import student_density, student_quantile
from rmcserve._models.integral_equation.kernel_density import density_of
from rmcserve._models.integral_equation.operators import Operator, guarded


class Jumps:
    def __init__(self, study: Study, has_local_proposals: bool) -> None:
        self._study, self._graph, self._is_local = study, study.graph, has_local_proposals
        self._point = study.graph.symbols("y", study.kernel.dimensions)
        self._strides = [stride or 1.0 for stride in study.series.stride.tolist()]

    def _kernel(self, operator: Operator, start: Sequence[Node], end: Sequence[Node]) -> Node:
        density = density_of(operator, self._point)
        assert isinstance(density, Node)
        return substitute([density], dict(zip([*operator.variables, *self._point], [*start, *end], strict=True)))[0]

    def _first(self, head: Operator | None, point: Sequence[Node]) -> Node:
        return self._kernel(head, head.variables, point) if head else self._graph.one

    def propose(self, head: Operator | None) -> Tape:
        """`head` is None for the whole function."""
        graph, equation, spread, dimensions = self._graph, self._study.equation, self._study.spread, len(self._point)
        kind, has_before, has_after = graph.symbols("move", 3)
        before, after, current = (graph.symbols("point", dimensions) for _ in range(3))
        is_birth = kind.apply("equal", 1)

        def into(point: Sequence[Node]) -> Node:
            return has_before.apply("select", self._kernel(equation, before, point), self._first(head, point))

        def through(point: Sequence[Node]) -> Node:
            onwards = has_after.apply("select", self._kernel(equation, point, after), equation.source_at(point))
            return guarded(spread.box.holds(point), guarded(into(point), onwards))

        def birth_density(point: Sequence[Node]) -> Node:
            far = spread.density(point)
            steps = zip(point, before, self._strides, strict=True)
            near = graph.fold("mul", [student_density((y - x) / stride) / stride for y, x, stride in steps])
            return has_before.apply("select", 0.5 * (far + near), far) if self._is_local else far

        uniforms = [graph.draw() for _ in range(dimensions)]
        new, is_near = spread.drawn(uniforms), graph.zero
        if self._is_local:
            # Half of the proposals are near the point before, or in an update near the point itself.
            is_near = graph.draw().apply("less", 0.5) * is_birth.apply("select", has_before, 1)
            shrink = is_birth.apply("select", 1, 1 / math.sqrt(dimensions))
            new = [
                is_near.apply("select", is_birth.apply("select", x, y) + shrink * stride * student_quantile(u), far)
                for far, x, y, stride, u in zip(new, before, current, self._strides, uniforms, strict=True)
            ]
        past = has_after.apply("select", into(after), equation.source_at(before))
        update = (
            through(new) / through(current) * is_near.apply("select", 1, spread.density(current) / spread.density(new))
        )
        birth, death = through(new) / (past * birth_density(new)), past * birth_density(current) / through(current)
        ratio = is_birth.apply("select", birth, kind.apply("select", death, update))
        return lower(
            [ratio, *new], head.variables if head else (), [kind, has_before, has_after, *before, *after, *current]
        )

    def seed(self, head: Kernel | None, strata: int) -> Tape:
        """Two mirrored draws of each term in one stratum. The heavier one is offered as the chain's start."""
        graph, study, stratum = self._graph, self._study, self._graph.symbol("stratum")
        shapes = [(move.uniforms, (drawn := move.drawn()).weight, drawn.point) for move in head.moves] if head else []
        if not head:
            point = study.spread.drawn(self._point)
            shapes = [(self._point, guarded(study.box.holds(point), 1 / study.spread.density(point)), point)]
        constant, best = graph.zero, [graph.zero] * (2 + len(self._point))
        for symbols, weight, point in shapes:
            for first, *rest in antithetic([graph.draw() for _ in symbols], 2):
                mass, *start = substitute(
                    [weight, *point], dict(zip(symbols, [(stratum + first) / strata, *rest], strict=True))
                )
                source = guarded(mass.apply("sign") ** 2 * study.box.holds(start), study.equation.source_at(start))
                # Terms may overlap with opposite signs, so the sign is that of their sum.
                sign = guarded(source, self._first(head.operator if head else None, start).apply("sign")).apply("sign")
                constant += mass * source * sign / (2 * strata)
                offer = [abs(mass * source * sign), sign, *start]
                is_heavier = best[0].apply("less", offer[0])
                best = [is_heavier.apply("select", new, old) for new, old in zip(offer, best, strict=True)]
        return lower([constant, *best], [stratum, *(head.operator.variables if head else ())])

    def observe(self, is_whole: bool) -> tuple[Tape, int]:
        """Also how many parameters it takes: for the whole function, a head's number and its variables."""
        graph, heads = self._graph, self._study.heads
        if not is_whole:
            return lower([graph.one], (), self._point), 0
        number, *given = graph.symbols("parameter", 1 + max(len(head.operator.variables) for head in heads))
        value = graph.zero
        for at, head in enumerate(heads):
            own = self._kernel(head.operator, given[: len(head.operator.variables)], self._point)
            value = number.apply("equal", at).apply("select", own, value) if at else own
        return lower([value], [number, *given], self._point), 1 + len(given)
