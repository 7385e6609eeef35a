"""A defensive mixture: the problem's own law, and a component at each mode.

A sample picks its part by its first coordinate, which Sobol points stratify. Its weight is 1/(a_0 + sum of a_k r_k),
where the a are the shares and r_k is a component's density over the problem's. So no weight exceeds 1/a_0.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._analysis.modes.component import WIDE_SHARE, Component
from rmcserve._analysis.modes.fit import log_sum
from rmcserve._analysis.modes.landscape import log_normal
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dot, substitute
from rmcserve._variance.proposal import Proposal, from_score

STRATA = 256
"""Shares are whole multiples of one over this, so that each is a stratum of Sobol points."""
_PROBES = 128


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components on some of a problem's normal scores. It is plain data, which another run may borrow."""

    components: Sequence[Component] = ()
    strata: Sequence[int] = (STRATA,)
    """These are the shares times `STRATA`, with the problem's own law first."""

    @classmethod
    def shared(cls, components: Sequence[Component], priorities: Array, defence: float) -> "Mixture":
        """Give the problem's own law the share `defence`. The rest goes by the priorities, and by their roots."""
        shares = 0.5 * (priorities / priorities.sum() + np.sqrt(priorities) / np.sqrt(priorities).sum())
        strata = 1 + np.floor(shares * max(STRATA * (1 - defence) - len(components), 0)).astype(int)
        return cls(components, (STRATA - int(strata.sum()), *strata.tolist()))

    @classmethod
    def only(cls, component: Component) -> "Mixture":
        """Give one component all but the least share."""
        return cls([component], (1, STRATA - 1))

    @cached_property
    def shares(self) -> Array:
        """The share of each part."""
        return np.divide(self.strata, STRATA)

    def chance_at(self, component: Component) -> float:
        """Estimate the probability that a sample lands in the denser half of a component."""
        count = 1 + max(int(part.coordinates.max()) for part in (component, *self.components))
        points = np.random.default_rng(0).normal(size=(count, _PROBES))
        points[component.coordinates] = component.drawn(points[component.coordinates])
        ratios = np.array([np.zeros(_PROBES), *(_log_ratio(part, points) for part in self.components)])
        odds = np.sort(log_sum(ratios + np.log(self.shares)[:, None]) - _log_ratio(component, points))
        return min(float(np.exp(odds[: _PROBES // 2].clip(-690, 0)).sum()) / _PROBES, 0.5)

    def picked(self, selector: Node, options: Sequence[Node]) -> Node:
        """Return the option of the part that a uniform number picks."""
        value = options[-1]
        for option, end in reversed(list(zip(options, np.cumsum(self.shares[:-1]).tolist(), strict=False))):
            value = selector.apply("less", end).apply("select", option, value)
        return value

    def proposal(
        self, selector: Node, uniforms: Sequence[Node], maps: Mapping[Node, Proposal], log_ratios: Sequence[Node] = ()
    ) -> Proposal:
        """Build the proposal for the first scores, which are those of the `uniforms`.

        The `log_ratios` are the components' on all further scores. The `maps` of single inputs act on the defensive
        part alone, which estimates the integral of f a_0 w whatever law it has.
        """
        graph, count = selector.graph, len(uniforms)
        normals = [uniform.apply("normal_quantile") for uniform in uniforms]
        parts = [_restricted(component, count).pruned() for component in self.components]
        drawn = []
        for part, end, share in zip(parts, np.cumsum(self.shares)[1:], self.shares[1:], strict=True):
            point = drawn_from(part, normals, graph.apply("less", end - share * WIDE_SHARE, selector))
            drawn.append(dict(zip(part.coordinates.tolist(), point, strict=True)))
        moved = sorted({at for each in drawn for at in each})
        is_defence, scores, replacements = selector.apply("less", self.shares[0]), list(normals), dict[Node, Node]()
        for at in moved:
            uniform, mapped = uniforms[at], maps[uniforms[at]].replacements if uniforms[at] in maps else {}
            options = [*substitute([normals[at]], mapped), *(each.get(at, normals[at]) for each in drawn)]
            scores[at] = self.picked(selector, options)
            new = from_score(uniform, scores[at])
            # A map may go nearer to a pole than a score can tell.
            pairs = zip(new.items(), substitute(list(new), mapped), strict=True)
            replacements |= {old: is_defence.apply("select", b, a) for (old, a), b in pairs} if mapped else new
        density = graph.constant(self.shares[0])
        for at, (part, share) in enumerate(zip(parts, self.shares[1:].tolist(), strict=True)):
            exponent = log_ratio_of(part, scores, graph.zero) + (log_ratios[at] if log_ratios else 0)
            density = density + (exponent + math.log(share)).apply("exp")
        inner = Proposal.of_parts(graph, (), [maps[uniforms[at]] for at in moved if uniforms[at] in maps])
        weight = is_defence.apply("select", inner.weight, 1) / density
        mixed = Proposal((), replacements, weight, inner.most_weight / self.shares[0], inner.lost)
        others = [each for uniform, each in maps.items() if uniform not in replacements]
        return Proposal.of_parts(graph, [selector, *uniforms], [mixed, *others])


def _log_ratio(component: Component, points: Array) -> Array:
    own = points[component.coordinates]
    return component.log_density(own) - log_normal(own)


def _restricted(component: Component, count: int) -> Component:
    """Keep the first so many coordinates. A component that has others is only shifted."""
    is_kept = component.coordinates < count
    return component if is_kept.all() else Component.shifted(component.coordinates[is_kept], component.centre[is_kept])


def _reflected(vector: list[Node], reflections: Array) -> list[Node]:
    for normal in reflections.tolist():
        height = dot(normal, vector, vector[0].graph.zero)
        vector = [part + height * (-2 * slope) for part, slope in zip(vector, normal, strict=True)]
    return vector


def drawn_from(component: Component, normals: Sequence[Node], is_wide: Node) -> list[Node]:
    """Turn standard normal variates, one for each score, into a component's point on its own coordinates.

    The flag `is_wide` must hold with the probability `WIDE_SHARE`, independently of them, as the density assumes.
    """
    axes, factor = component.widened
    width = is_wide.apply("select", factor, 1)
    own = [normals[at] * width if flag else normals[at] for at, flag in zip(component.coordinates, axes, strict=True)]
    vector = [
        offset + (scale * (tail * normal + skew).apply("sinh") if tail else normal)
        for normal, (offset, scale, tail, skew) in zip(own, component.shapes.T.tolist(), strict=True)
    ]
    turned = _reflected(vector, component.reflections[::-1])
    point = [part + start for part, start in zip(turned, component.summit.tolist(), strict=True)]
    if chart := component.chart:
        place, stretch = chart.at(point)
        point[chart.pivot] = place + stretch * (point[chart.pivot] - chart.origin)
    return point


def log_ratio_of(component: Component, scores: Sequence[Node], total: Node) -> Node:
    """Build the logarithm of a component's density over the standard normal one, plus half the `total`."""
    own = [scores[at] for at in component.coordinates]
    straight = own.copy()
    if chart := component.chart:
        place, stretch = chart.at(own)
        straight[chart.pivot] = chart.origin + (own[chart.pivot] - place) / stretch
        total = total - 2 * stretch.apply("log")
    vector = [z - start for z, start in zip(straight, component.summit.tolist(), strict=True)]
    vector = _reflected(vector, component.reflections)
    (axes, factor), constant, squares = component.widened, 0.0, total.graph.zero
    rows = zip(own, vector, axes, component.shapes.T.tolist(), strict=True)
    for score, part, is_widened, (offset, scale, tail, skew) in rows:
        normal = part - offset
        if tail:
            scaled = normal * (1 / scale)
            normal = scaled.apply("asinh") * (1 / tail) - skew / tail
            total, constant = total - (scaled * scaled + 1).apply("log"), constant - math.log(scale * tail)
        total = total + score * score
        total, squares = (total, squares + normal * normal) if is_widened else (total - normal * normal, squares)
    if not axes.any():
        return 0.5 * total
    # The wide part is taken out as a factor, so that nothing overflows far away.
    odds = math.log((1 - WIDE_SHARE) / WIDE_SHARE) + int(axes.sum()) * math.log(factor)
    rest = (odds - squares * (0.5 * (1 - factor**-2))).apply("exp").apply("log1p")
    return 0.5 * (total - squares * factor**-2) + rest + (constant + math.log(1 - WIDE_SHARE) - odds)
