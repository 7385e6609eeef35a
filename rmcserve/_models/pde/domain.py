"""Reads the key `domain`."""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._geometry.shapes import Ball, Box, Combination, Complement, Faceted, Shape, union
from rmcserve._geometry.surface import polygon_surface
from rmcserve._graph.nodes import Node
from rmcserve._language.parser import parse_expressions
from rmcserve._language.syntax import Syntax
from rmcserve._language.vectors import VectorExpander
from rmcserve._models.pde.equation import refuse_sampled
from rmcserve._models.pde.inequalities import is_inequality, refuse_shared_range, regions
from rmcserve._models.pde.notation import TIME, SpaceTime
from rmcserve._problem import limits
from rmcserve._problem.errors import Span, counted, suggestion
from rmcserve._problem.keys import Problem

_USAGES = {
    "box": "box(low, high)",
    "ball": "ball(centre, radius)",
    "polygon": "polygon([[x1, y1], [x2, y2], ...])",
    "mesh": "mesh(name), with that name in data",
    **{name: f"{name}(first, second, ...)" for name in ("union", "intersection", "difference")},
}
_SYNONYMS = {
    **dict.fromkeys(("disk", "disc", "circle", "sphere"), "ball"),
    **dict.fromkeys(("rectangle", "square", "cube", "strip"), "box"),
    "triangle": "polygon",
}


class DomainReader:
    """Reads the text of the domain into its `shape`. With no text, the shape is all of space."""

    def __init__(self, problem: Problem, space: SpaceTime) -> None:
        self._data, self._space, self._parts = problem.data, space, 0
        self._expander = VectorExpander(space.vocabulary, {TIME: space.t} if space.has_time else {})
        self.used_data: set[str] = set()
        self.span = Span.whole("domain", problem.domain or "")
        ends = ((space.vocabulary.graph.constant(end),) * len(space.x) for end in (-math.inf, math.inf))
        self.shape: Shape = Box(*ends) if problem.domain is None else self._common(parse_expressions(self.span))

    def _common(self, listed: Sequence[Syntax]) -> Shape:
        """Intersect the parts. Their inequalities are read together, so that their sides make one box."""
        refuse_shared_range(listed, self._space.symbols)
        parts = [part for item in listed for part in (item.parts if "and" in item.signs else [item])]
        shapes = [self._shape(part) for part in parts if not is_inequality(part)]
        if inequalities := [part for part in parts if is_inequality(part)]:
            self._count(inequalities[-1].span, sum(len(part.signs) for part in inequalities))
            shapes += regions(inequalities, self._space.x, VectorExpander(self._space.vocabulary, self._space.symbols))
        return shapes[0] if len(shapes) == 1 else Combination(tuple(shapes), is_union=False)

    def _shape(self, syntax: Syntax) -> Shape:
        if is_inequality(syntax) or "and" in syntax.signs:
            return self._common([syntax])
        if "or" in syntax.signs:
            return union([self._shape(part) for part in syntax.parts])
        head, *parts = syntax.parts if syntax.form == "call" else (syntax,)
        if head.text not in _USAGES:
            is_ellipse = head.text.startswith("ellips")
            hint = "; an ellipse is a ball in scaled variables" if is_ellipse else suggestion(head.text, _USAGES)
            hint = f"; a range is {_USAGES['box']}" if syntax.form == "list" else hint
            hint = f"; a {head.text} is {_USAGES[_SYNONYMS[head.text]]}" if head.text in _SYNONYMS else hint
            raise head.span.error(f"expected inequalities, or one of {', '.join(_USAGES)}{hint}")
        name, span = head.text, syntax.span
        if len(parts) != {"box": 2, "ball": 2, "polygon": 1, "mesh": 1}.get(name, max(len(parts), 2)):
            raise span.error(f"this should read {_USAGES[name]}")
        self._count(span, 1)
        if name in ("box", "ball", "polygon", "mesh"):
            primitive: Shape = getattr(self, f"_{name}")(parts, span)
            return primitive
        first, *others = shapes = [self._shape(part) for part in parts]
        if name == "union":
            return union(shapes)
        return Combination((first, *(map(Complement, others) if name == "difference" else others)), is_union=False)

    def _count(self, span: Span, parts: int) -> None:
        self._parts += parts
        if self._parts > limits.DOMAIN_PARTS:
            raise span.error(f"the domain has more parts than the limit of {limits.DOMAIN_PARTS}")

    def _vector(self, syntax: Syntax, size: int) -> tuple[Node, ...]:
        items = self._expander.vector(syntax, {})
        if len(items) not in (1, size):
            raise syntax.span.error(f"this has {counted(len(items), 'item')}, and there must be {size}")
        for item in items:
            refuse_sampled(item, syntax.span)
        return tuple(items * (size // len(items)))

    def _box(self, parts: Sequence[Syntax], span: Span) -> Shape:
        low, high = (self._vector(part, len(self._space.x)) for part in parts)
        for axis, (first, last) in enumerate(zip(low, high, strict=True)):
            if first.value is not None and last.value is not None and not first.value < last.value:
                raise span.error(
                    f"side {axis + 1} runs from {first.value:g} to {last.value:g}, so this box is empty; it reads"
                    " box(lowest corner, highest corner)"
                )
        return Box(low, high)

    def _ball(self, parts: Sequence[Syntax], span: Span) -> Shape:
        centre, (radius,) = self._vector(parts[0], len(self._space.x)), self._vector(parts[1], 1)
        if any(node.is_infinite for node in (*centre, radius)) or (radius.value is not None and radius.value <= 0):
            raise span.error("a ball has a finite centre, and a finite radius above 0")
        return Ball(centre, radius)

    def _check_dimensions(self, what: str, wanted: int, span: Span) -> None:
        if len(self._space.x) != wanted:
            raise span.error(f"{what} has {wanted} dimensions, and the variables have {len(self._space.x)}")

    def _polygon(self, parts: Sequence[Syntax], span: Span) -> Shape:
        self._check_dimensions("a polygon", 2, span)
        if parts[0].form == "name" and parts[0].text in self._data:
            from rmcserve._io import read_array

            self.used_data.add(parts[0].text)
            table = self._data.read(parts[0].text, read_array)
            points = np.zeros(0) if isinstance(table, np.ndarray) or table.shape[1] != 2 else table.toarray()
        else:
            rows = given if isinstance(given := self._expander.expand(parts[0], {}), tuple) else (given,)
            pairs = (row if isinstance(row, tuple) and len(row) == 2 else (None, None) for row in rows)
            points = np.array([[getattr(item, "value", None) for item in pair] for pair in pairs], dtype=np.float64)
        if points.ndim != 2 or not np.isfinite(points).all():
            raise parts[0].span.error("expected a list of corners [x, y] that are finite and do not move")
        try:
            return Faceted(polygon_surface(points))
        except ValueError as error:
            raise span.error(str(error)) from None

    def _mesh(self, parts: Sequence[Syntax], span: Span) -> Shape:
        from rmcserve._io.meshes import read_mesh

        self._check_dimensions("a mesh", 3, span)
        if parts[0].form != "name" or (name := parts[0].text) not in self._data:
            hint = suggestion(parts[0].text, self._data) or '; give its file, as in data = {part = "part.stl"}'
            raise parts[0].span.error(f"this is not a name in data{hint}")
        self.used_data.add(name)
        return Faceted(self._data.read(name, read_mesh))
