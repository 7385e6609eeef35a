"""Finds the boundaries that the true path of a state cannot cross, though a step can.

A state stays on its side of a level if its noise vanishes there and its drift does not point across. It also does
if its drift has a pole there that pushes it back. If Feller's test lets it arrive all the same, it is reflected.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmcserve._analysis import ends, feller
from rmcserve._analysis.switches import divisors_in
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.nodes import Node, find, substitute, topological
from rmcserve._graph.operations import COMPARISONS, ENTIRE, INEQUALITIES
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import at_nominal
from rmcserve._models.sde.model import SdeModel

_SMOOTH = ENTIRE | {"integral", "centre"}


class StateBoundary(NamedTuple):
    """A level that one state never crosses."""

    state: int
    level: float
    side: int
    """This is 1 if the path stays above the level, and -1 if it stays below."""


def invariant_boundaries(model: SdeModel, vocabulary: Vocabulary, before_poles: bool) -> list[StateBoundary]:
    """Find the levels at which a state's noise vanishes and its drift does not point across.

    Only states under a root are searched, and those without noise, which may sum them up. Levels `before_poles` of a
    state's own drift count too if that is set.
    """
    model = _at_nominal(model, vocabulary)
    roots = [node for node in find(model.coefficients, "sqrt", "pow") if not _is_polynomial(node)]
    divisors = [divisor for at in range(len(model.state)) if before_poles for divisor in _own_divisors(model, at)]
    parts = topological([*(root.args[0] for root in roots), *divisors])
    if (rooted := set(parts)).isdisjoint(model.state):
        return []
    boundaries: list[StateBoundary] = []
    for at, x in enumerate(model.state):
        if x in rooted or not model.diffusion[at]:
            boundaries += _around_start(model, at, {0.0, 1.0, *_zeros(parts, x)})
    # Each may lean on the others, so those that fail are dropped until the rest hold together.
    while True:
        ranges = state_ranges(model, boundaries)
        if (holding := [boundary for boundary in boundaries if _holds(model, boundary, ranges)]) == boundaries:
            return boundaries
        boundaries = holding


def _own_divisors(model: SdeModel, state: int) -> list[Node]:
    """List the divisors of a state's drift that are affine in that state."""
    x, divisors = model.state[state], divisors_in([model.drift[state]])
    return [node for node in divisors if x in topological([node]) and not first_nonlinearity(node, {x})]


def needs_truncation(model: SdeModel, boundary: StateBoundary) -> bool:
    """Tell whether a step across a boundary may run away: past a pole, or under a nonlinear drift that is 0 there."""
    at, level, _ = boundary
    x, drift = model.state[at], model.drift[at]
    is_rooted = any(first_nonlinearity(b, {x}) for b in model.diffusion[at].values())
    absorbs = is_rooted and substitute([drift], {x: x.graph.constant(level)})[0] is x.graph.zero
    return bool(_own_divisors(model, at) or (absorbs and first_nonlinearity(drift, set(model.state))))


def repelling_poles(model: SdeModel, vocabulary: Vocabulary) -> list[StateBoundary]:
    """Find the poles of the drift that push paths back, as in a Bessel process of a dimension above 1."""
    model, poles = _at_nominal(model, vocabulary), []
    for at, (x, drift) in enumerate(zip(model.state, model.drift, strict=True)):
        divisors = divisors_in([drift])
        if x not in (parts := topological(divisors)):
            continue
        variance = x.graph.fold("add", (b * b for b in model.diffusion[at].values()))
        levels, start = set(_zeros(parts, x)), model.initial[at].value
        if start is not None and any(first_nonlinearity(divisor, {x}) for divisor in divisors):
            with np.errstate(all="ignore"):
                found = ends.pole_levels(x, drift, start)
            levels |= {level for level in found if not np.isclose(list(levels), level, 1e-9, 0).any()}
        for pole in _around_start(model, at, levels):
            near = pole.level + pole.side * 1e-12 * max(abs(pole.level), 1e-6)
            distance, ranges = abs(near - pole.level), state_ranges(model, [])
            points = [{x: x.graph.constant(pole.level + pole.side * distance * k)} for k in (1, feller.RATIO)]
            # The test must hold at every time, and whatever the other states are.
            halves = [_bounds(substitute([variance / 2], point)[0], ranges).high for point in points]
            pushes = [_bounds(substitute([drift * pole.side], point)[0], ranges).low for point in points]
            is_infinite = math.isinf(_bounds(drift, {**ranges, x: _between(pole.level, near)}).farthest[0])
            if is_infinite and feller.classify_boundary(distance, np.array(halves), np.array(pushes)).is_reflecting[0]:
                # A path that starts on a pole leaves it upwards, if it may take either side.
                poles += [] if pole._replace(side=1) in poles else [pole]
    return poles


def invariant_near(model: SdeModel, state: int, place: float, slack: float) -> list[StateBoundary]:
    """Find the invariant level, if any, that a numerical search has put within `slack` of a place."""
    levels = {float(f"{place:.9g}"), *_zeros(topological(model.diffusion[state].values()), model.state[state])}
    near = _around_start(model, state, {level for level in levels if abs(level - place) <= slack})
    return [boundary for boundary in near if _holds(model, boundary, state_ranges(model, []))][:1]


def clipped_states(model: SdeModel, boundaries: Sequence[StateBoundary]) -> dict[Node, Node]:
    """Map each state that has a boundary to its nearest value within."""
    clipped: dict[Node, Node] = {}
    for at, level, side in boundaries:
        x = model.state[at]
        clipped[x] = clipped.get(x, x).apply("max" if side > 0 else "min", level)
    return clipped


def within_boundaries(
    roots: Sequence[Node], model: SdeModel, boundaries: Sequence[StateBoundary], everywhere: bool
) -> list[Node]:
    """Clip the paths that the roots read to their boundaries. Smooth terms have less bias unclipped, and stay so."""
    if not boundaries:
        return list(roots)
    clipped, states = clipped_states(model, boundaries), dict(zip(model.names, model.state, strict=True))
    paths = {atom: x for atom in find(roots, "unknown") if (x := states.get(atom.label[0])) in clipped}
    inside = {atom: substitute([clipped[x]], {x: atom})[0] for atom, x in paths.items()}
    new = dict(zip(nodes := topological(roots), substitute(nodes, inside), strict=True))
    for node in () if everywhere else nodes:
        is_scaled = node.op == "div" and not find(node.args[1:], "unknown")
        if node.op in _SMOOTH or node.op == "unknown" or is_scaled or _is_polynomial(node):
            new[node] = node.graph.rebuilt(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def refuse_touching(
    roots: Sequence[Node], model: SdeModel, boundaries: Sequence[StateBoundary], vocabulary: Vocabulary
) -> None:
    """Refuse an event that amounts to resting on a boundary, unless the boundary absorbs or the event is a guard.

    Steps rest on a level that the true path leaves at once or never meets, and the share of them that does may fall as
    slowly as h^0.04.
    """
    model, atoms = _at_nominal(model, vocabulary), find(roots, "unknown")
    guards = {node.args[0] for node in find(roots, "select") if any(not arg.is_constant for arg in node.args[1:])}
    tests = [test for test in find(roots, *COMPARISONS) if test not in guards and not find([test], "integral")]
    for at, level, side in boundaries:
        if substitute([model.drift[at]], {model.state[at]: model.time.graph.constant(level)})[0].value == 0:
            continue
        free = dict.fromkeys(atoms, _between(-math.inf, math.inf))
        held = free | {atom: _between(level, side * math.inf) for atom in atoms if atom.label[0] == model.names[at]}
        for test in tests:
            gap = test.args[0] - test.args[1]
            while extremes := find([gap], "extreme"):
                (gap,) = substitute([gap], {extremes[0]: extremes[0].args[0]})
            ends = {"less_equal": (0,), "less": (1,), "equal": (0, 1)}[test.op]
            if any(_bounds(gap, held)[end][0] == 0 != _bounds(gap, free)[end][0] for end in ends):
                raise test.graph.origins.get(test, model.span).error(
                    f"the true path of {model.names[at]} spends no time at {level:g}, though steps do, so they cannot"
                    " tell how likely this is; compare with a level well inside"
                )


def with_settled_comparisons(roots: Sequence[Node]) -> list[Node]:
    """Put a constant for each comparison that the boundaries settle, since equal samples could not prove it."""
    tests = [node for node in find(roots, *INEQUALITIES) if not find([node], "integral")]
    bounds, known = enclose(tests, {}, 1), {}
    for test in tests:
        left, right = (bounds[arg] for arg in test.args)
        if test.op == "less_equal" and left.high[0] <= right.low[0]:
            known[test] = test.graph.one
        elif test.op == "less" and left.low[0] >= right.high[0]:
            known[test] = test.graph.zero
    return substitute(roots, known)


def _is_polynomial(node: Node) -> bool:
    exponent = node.args[1].value if node.op == "pow" else None
    return exponent is not None and exponent > 0 and exponent.is_integer()


def _at_nominal(model: SdeModel, vocabulary: Vocabulary) -> SdeModel:
    nominal = model.with_coefficients(at_nominal(model.coefficients, vocabulary))
    return replace(nominal, initial=at_nominal(model.initial, vocabulary))


def _zeros(parts: Sequence[Node], x: Node) -> Iterator[float]:
    for part in (
        part for part in parts if part is x or (part.op in ("add", "sub") and not first_nonlinearity(part, {x}))
    ):
        slopes, rest = affine_parts(part, {x})
        if x in slopes and (zero := (-rest / slopes[x]).value) is not None and math.isfinite(zero):
            yield zero + 0.0


def _around_start(model: SdeModel, state: int, levels: set[float]) -> Iterator[StateBoundary]:
    start = _bounds(model.initial[state], {})
    for level in sorted(levels):
        if start.low[0] >= level:
            yield StateBoundary(state, level, 1)
        if start.high[0] <= level:
            yield StateBoundary(state, level, -1)


def _holds(model: SdeModel, boundary: StateBoundary, ranges: dict[Node, Bounds]) -> bool:
    at, level, side = boundary
    there = {model.state[at]: model.time.graph.constant(level)}
    drift, *noises = substitute([model.drift[at] * side, *model.diffusion[at].values()], there)
    return bool(_bounds(drift, ranges).low[0] >= 0) and all(_bounds(b, ranges).farthest[0] == 0 for b in noises)


def state_ranges(model: SdeModel, boundaries: Sequence[StateBoundary]) -> dict[Node, Bounds]:
    """Return the range of the time, and of each state that has a boundary."""
    ranges = {model.time: _between(model.start, math.inf)}
    for at, level, side in boundaries:
        low, high = ranges.get(x := model.state[at], _between(-math.inf, math.inf))
        ranges[x] = Bounds(np.maximum(low, level), high) if side > 0 else Bounds(low, np.minimum(high, level))
    return ranges


def _between(one: float, other: float) -> Bounds:
    return Bounds(np.array([min(one, other)]), np.array([max(one, other)]))


def _bounds(node: Node, ranges: dict[Node, Bounds]) -> Bounds:
    return enclose([node], ranges, 1)[node]
