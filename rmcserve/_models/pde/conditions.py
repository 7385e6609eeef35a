"""Reads the boundary values, and the initial or final ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from rmcserve._geometry.domain import Domain
from rmcserve._geometry.shapes import Box, Shape
from rmcserve._graph.derivatives import gradient
from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._graph.operations import COMPARISONS
from rmcserve._language.parser import parse_statements, split_statements
from rmcserve._language.syntax import Statement
from rmcserve._language.tokens import tokenize
from rmcserve._models.pde.equation import linear_parts
from rmcserve._models.pde.natural import Face
from rmcserve._models.pde.notation import PdeExpander, SpaceTime
from rmcserve._problem.errors import ProblemError, Span


@dataclass(frozen=True)
class DirichletData:
    """The value that a condition prescribes, and the text that it came from."""

    value: Node
    span: Span


@dataclass(frozen=True)
class PdeConditions:
    """The boundary values, and the initial or final values with their time. Every wall absorbs."""

    boundary: DirichletData | None
    initial: DirichletData | None
    time: float
    bare_faces: Sequence[Face] = ()
    """These sides of a box have no condition."""

    def mapped(self, change: Callable[[Node], Node]) -> "PdeConditions":
        """Apply a change to the expressions of both conditions."""
        boundary, initial = (data and replace(data, value=change(data.value)) for data in (self.boundary, self.initial))
        return replace(self, boundary=boundary, initial=initial)


def read_conditions(texts: Sequence[str], space: SpaceTime, shape: Shape) -> PdeConditions:
    """Read all conditions, and merge those on the sides of a box into one boundary value."""
    u, by_place = space.unknown, dict[tuple[Node, Node] | None, DirichletData]()
    faces = [(space.x[axis], place) for axis, _, place in shape.faces()] if isinstance(shape, Box) else None
    spans = [Span.whole(f"conditions[{at}]", text) for at, text in enumerate(texts)]
    for where, given in (condition for span in spans for condition in _conditions(span, space)):
        if where and where[1].is_infinite:
            raise given.span.error("a condition at infinity is not needed; the solution that grows least is taken")
        if where and where[0] is not space.t and where not in (faces or ()):
            hint = "this is not a side of the box" if faces else "the domain is not a box with such a side"
            raise given.span.error(f"{hint}; write {u} = ... on boundary, with if(...) for its parts")
        if where and where[0] is space.t and where[1].value is None:
            raise given.span.error("the time of a condition must be a number")
        if where in by_place or (where and where[0] is space.t and any(key and key[0] is space.t for key in by_place)):
            what = "a time" if where and where[0] is space.t else "this boundary; use if(...) for its parts"
            raise given.span.error(f"there already is a condition at {what}")
        by_place[where] = given

    when = next((key for key in by_place if key and key[0] is space.t), None)
    if space.has_time and when is None:
        raise ProblemError(f'an initial or final condition is needed, as in "{u} = 0 at t = 0"', field="conditions")
    initial, boundary = by_place.pop(when) if when else None, by_place.pop(None, None)
    if faces == [] and boundary:
        raise boundary.span.error("there is no boundary; give a domain")
    if boundary is None and faces is None:
        raise ProblemError(f'a boundary condition is needed; add "{u} = ... on boundary"', field="conditions")
    sides = shape.faces() if isinstance(shape, Box) and boundary is None else ()
    bare = [face for face in sides if (space.x[face[0]], face[2]) not in by_place]
    for face, given in by_place.items():
        assert face is not None
        value = face[0].apply("equal", face[1]).apply("select", given.value, (boundary or given).value)
        boundary = replace(given, value=value)
    return PdeConditions(boundary, initial, when[1].value or 0.0 if when else 0.0, bare)


def with_ties(conditions: PdeConditions, domain: Domain) -> PdeConditions:
    """Make comparisons tolerate the rounding of a point on its wall, as x^2 + y^2 <= 1 must on a circle."""
    if conditions.boundary is None:
        return conditions
    new: dict[Node, Node] = {}
    for node in topological([root := conditions.boundary.value]):
        new[node] = node.graph.rebuilt(node, args := [new[arg] for arg in node.args])
        if node.op in COMPARISONS and (slopes := gradient(node.args[1] - node.args[0], set(domain.x))):
            slope = node.graph.fold("add", map(abs, slopes.values())).apply("finite_or", 0)
            rounding = (domain.precision * (abs(args[0]) + abs(args[1]))).apply("min", 1e-4 * domain.size * slope)
            slack, gap = rounding + domain.resolution * slope, args[1] - args[0]
            if node.op == "less":
                new[node] = slack.apply("less", gap)
            else:
                new[node] = (abs(gap) if node.op == "equal" else -gap).apply("less_equal", slack)
    return replace(conditions, boundary=replace(conditions.boundary, value=new[root]))


def _usage(space: SpaceTime) -> str:
    u = space.unknown
    return f"a condition reads {u} = ... on boundary" + (f", or {u} = ... at t = 0" if space.has_time else "")


def _conditions(text: Span, space: SpaceTime) -> Iterator[tuple[tuple[Node, Node] | None, DirichletData]]:
    """A text may list conditions, and a condition its places, as in `u = 0 at x = 0 and x = 1`."""
    spans: list[Span] = []
    for part in split_statements(text):
        is_place = bool(spans) and tokenize(part)[0].text in space.symbols
        spans[-1:] = [spans[-1].to(part)] if is_place else [*spans[-1:], part]
    for span in spans:
        head, places = _head_and_places(span, space)
        for statement in parse_statements(head, space.symbols):
            yield from (_condition(statement, place, span, space) for place in places)


def _head_and_places(span: Span, space: SpaceTime) -> tuple[Span, Sequence[Statement | str]]:
    """A place is an equality, "boundary", or empty where the unknown's arguments give it."""
    tokens = tokenize(span)
    marks = [
        at
        for at, token in enumerate(tokens)
        if token.text in ("on", "at") and at and (tokens[at - 1].kind != "sign" or tokens[at - 1].text in ")]")
    ]
    if not marks:
        return span, [""]
    mark, words = tokens[marks[0]].span, [token.text for token in tokens[marks[0] + 1 : -1]]
    if words in (["boundary"], ["the", "boundary"]):
        return replace(span, end=mark.start), ["boundary"]
    if "=" not in words:
        raise replace(span, start=mark.start).error(_usage(space))
    return replace(span, end=mark.start), parse_statements(replace(span, start=mark.end))


def _condition(
    statement: Statement, place: Statement | str, span: Span, space: SpaceTime
) -> tuple[tuple[Node, Node] | None, DirichletData]:
    """Read one condition and where it holds: on the boundary (None), or where a variable has a value."""
    reader, usage = PdeExpander(space, space.symbols), _usage(space)
    if statement.loops:
        raise span.error(usage)
    coefficients, rest = linear_parts(reader.scalar(statement.left, {}) - reader.scalar(statement.right, {}), span)
    if any(atom.label[1] for atom in coefficients):
        raise span.error(
            "a condition on a derivative (Neumann, Robin, or an initial velocity) is not solved; only values are."
            " For an insulated side, mirror the whole problem in it. An axis such as r = 0 needs no condition"
        )
    if len(coefficients) != 1:
        raise span.error("periodic and other linked conditions are not solved" if coefficients else usage)
    ((atom, factor),) = coefficients.items()
    fixed = [pair for pair in zip(space.coordinates, atom.args, strict=True) if pair[0] is not pair[1]]
    if isinstance(place, Statement):
        fixed.append((reader.scalar(place.left, {}), reader.scalar(place.right, {})))
    if len(fixed) != (place != "boundary") or any(variable not in space.coordinates for variable, _ in fixed):
        raise span.error(usage)
    return fixed[0] if fixed else None, DirichletData(substitute([-rest / factor], dict(fixed))[0], span)
