"""Closes in on what a coefficient hides from steps.

A coefficient is *rough* in a step's box if its bounds allow a change that would matter to the step, and *hidden* if
points of the box show little of that change. A jump, a wave or a steep slope is rough but not hidden, and the levels
see it. Around hidden places, the search draws new points and quarters the step, until they are resolved.
A pole never is.
"""

import math
import sys
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._analysis.roughness import Check, changes
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._graph.nodes import Node, topological

_PROBES, _SHOWN = 8, 0.25
"""A box shows a change if so many of its points span this share of the bounds. Half of the boxes do once a layer fills
a twelfth of them."""
_CLEARLY_HIDDEN = 0.8
"""A layer is followed once this share of the rough boxes hide it, and until half show it. Near a root or a kink, the
share is the same at every scale, and lower."""
_SEEN_BY_LEVELS = 2
"""After so many quarterings, a step is still longer than those of a hierarchy's first levels and its probe."""
_DEEPEST = 40
"""The search ends at about 1e-12 of a step's reach."""
_CHILDREN, _MOST_NUMBERS = 256, 2**14
_KEPT_HEIGHT, _FOUND_SHARE = 0.8, 0.03
"""Loose bounds fall to a half or less with each quartering. Of the last boxes that hide a layer, a fifth show it."""
FAINT = 1e-3
"""The search passes over changes below this share of a layer's height, and a step over those below its square."""
_ROUNDING = 8 * sys.float_info.epsilon


class _Boxes(NamedTuple):
    """Some boxes, each with its first corner and its last, and what the bounds say of each check in them."""

    points: Points
    ends: Array
    widths: Array
    limits: Array

    def taken(self, chosen: Flags | Indices) -> "_Boxes":
        return _Boxes(self.points[chosen], self.ends[..., chosen], self.widths[:, chosen], self.limits[:, chosen])


class Search:
    """Zooms in on what some checks hide."""

    def __init__(self, diffusion: Diffusion, checks: Sequence[Check], fixed: Container[Node], survey: Survey) -> None:
        self._diffusion, self._survey, self._random = diffusion, survey, np.random.default_rng(0)
        self._nodes, graph = [check.node for check in checks], diffusion.graph
        read = set(topological(self._nodes, fixed.__contains__))
        self._margins = {x: graph.symbol("margin") for x in (diffusion.time, *diffusion.state) if x in read}
        self._step = graph.symbol("step")
        widths, limits, box = changes(diffusion, checks, fixed, self._step, self._margins)
        self._measures = [*widths, *limits, *(end for x in self._margins for end in box[x])]
        self._fixed = [node for node in read if node in fixed]
        self._drawn = survey.with_parameters(diffusion, read)
        self.chance = 1.0
        """About this share of the random parameters' values bring anything hidden within reach."""
        self.heights = np.zeros(len(checks))
        """For each check, the largest change that the last boxes hid."""
        self.inner_rate = 0.0
        """This is about the fastest rate in those boxes."""

    def zoom(self, step: float, may_give_up: bool) -> list[float] | None:
        """For each quartering of the step at which something is hidden, return the share of the time that paths spend
        near it. None says that there is no end to it."""
        survey, points = self._survey, self._survey.points
        most = int(np.clip(_MOST_NUMBERS // len(points.values), 32, _CHILDREN))
        # The first boxes are wider than a step, so that they leave no gaps between the survey's points.
        wide = max(math.ceil(math.log2(survey.duration / step) / 2), 1)
        spreads = {x: 2 * float(np.std(points.values[x])) / math.sqrt(survey.progress or 1) for x in self._margins}
        points, share, shares, needed, hiding = points[: 2 * most], 1.0, list[float](), 0, list[_Boxes]()
        is_random = self._drawn is not survey.points
        points = points + self._drawn if is_random else points
        for depth in range(-wide, _DEEPEST):
            margins = {x: 2.0 ** -(depth + wide) * spread * (depth < 0) for x, spread in spreads.items()}
            boxes = self._boxes(points, step / 4.0 ** max(depth, 0), margins)
            is_rough, is_hidden = self._judged(boxes)
            is_unbounded = not np.isfinite(boxes.widths[is_hidden]).all()
            if may_give_up and depth > 2 * _SEEN_BY_LEVELS and is_unbounded:
                return None
            parents = boxes._replace(widths=np.where(is_hidden, boxes.widths, 0)).taken(
                np.asarray(is_hidden.any(axis=0))
            )
            share *= len(parents.points) / len(points)
            self.chance = share if is_random and depth == -wide else self.chance
            shares, hiding = shares + [share] * (depth >= 0), hiding + [parents] * (depth >= 0)
            hidden_share = (is_hidden.sum(axis=1) / np.maximum(is_rough.sum(axis=1), 1)).max()
            if is_unbounded or hidden_share > (0.5 if needed == depth > 0 else _CLEARLY_HIDDEN):
                needed = len(shares)
            # A few boxes hide the edge of any jump. If they hold a layer instead, their children show that.
            if len(parents.points) and len(shares) <= needed + _SEEN_BY_LEVELS:
                points = self._children(parents, most)
                if len(points := points[self._is_reachable(points)]):
                    continue
            return shares[:needed] if needed > _SEEN_BY_LEVELS and self._is_real(*hiding[needed - 2 : needed]) else []
        return None

    def _children(self, parents: _Boxes, count: int) -> Points:
        """Boxes without a bound get half of the points at least. A pole that was lost would seem to be resolved."""
        is_unbounded = ~np.isfinite(parents.widths.sum(axis=0))
        chances = 1 / len(is_unbounded) + is_unbounded / max(is_unbounded.sum(), 1)
        return self._within(parents.taken(self._random.choice(len(chances), count, p=chances / chances.sum())))

    def _boxes(self, points: Points, step: float, margins: Mapping[Node, float]) -> _Boxes:
        # No box is narrower than rounding, in which a pole would seem to be resolved.
        sizes = {symbol: margins[x] + _ROUNDING * np.abs(points.values[x]) for x, symbol in self._margins.items()}
        values, count = points.where({self._step: np.full(len(points), step), **sizes}), len(self._nodes)
        widths, limits, ends = np.split(values.evaluate(self._measures), [count, 2 * count])
        return _Boxes(points, ends.reshape(-1, 2, len(points)), widths, limits)

    def _judged(self, boxes: _Boxes) -> tuple[Flags, Flags]:
        """By check and box, flag what is rough, and what is hidden too."""
        _, ends, widths, limits = boxes
        is_rough = ~(widths <= limits) & np.isfinite(limits) & np.isfinite(ends).all(axis=(0, 1))
        is_hidden, chosen = is_rough.copy(), np.flatnonzero(is_rough.any(axis=0))
        if len(chosen):
            low, high = self._seen(boxes.taken(chosen))
            is_hidden[:, chosen] &= ~(high - low >= _SHOWN * widths[:, chosen])
        # The far tails of a peak are steep and plain to see, and would outnumber the boxes that hide it.
        is_rough &= ~(widths < FAINT * _highest(np.where(is_hidden, widths, 0))[:, None])
        return is_rough, is_hidden & is_rough

    def _seen(self, boxes: _Boxes) -> tuple[Array, Array]:
        """By check and box, return the least and the greatest value at a few points."""
        count = len(boxes.points)
        shares = self._random.random((len(boxes.ends), count, _PROBES))
        # A monotone coefficient has its extremes at the corners, so two probes lie at opposite ones.
        shares[..., 0] = shares[..., 0].round()
        shares[..., 1] = 1 - shares[..., 0]
        held = boxes.points.where(dict(zip(self._fixed, boxes.points.evaluate(self._fixed), strict=True)))
        probes = boxes._replace(points=held).taken(np.repeat(np.arange(count), _PROBES))
        values = self._within(probes, shares.reshape(len(shares), -1)).evaluate(self._nodes).reshape(-1, count, _PROBES)
        return np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)

    def _is_real(self, before: _Boxes, last: _Boxes) -> bool:
        """Tell a layer from loose bounds, as those of a table of ramps are, by the last boxes that hid something.

        Loose bounds shrink with their box. A layer keeps its height, or else points have begun to find it.
        """
        self.heights, count = _highest(last.widths), len(last.points)
        probes = self._within(last.taken(np.repeat(np.arange(count), _PROBES)))
        rates = probes[self._is_reachable(probes)].evaluate([self._diffusion.local_rate])[0]
        self.inner_rate = float(np.quantile(np.append(rates[np.isfinite(rates)], 0), 0.98, method="lower"))
        middles = last.ends.mean(axis=1, keepdims=True)
        low, high = self._seen(last)
        lowest, highest = self._seen(last._replace(ends=middles + _PROBES * (last.ends - middles)))
        is_found = np.fmax(high - highest, lowest - low) > last.limits / 2
        has_kept = self.heights > _KEPT_HEIGHT * _highest(before.widths)
        return bool(has_kept.any() or is_found.mean(axis=1).max() > _FOUND_SHARE)

    def _within(self, boxes: _Boxes, shares: Array | None = None) -> Points:
        """Take a point in each box, at random or at these shares of its sides."""
        first, last = boxes.ends[:, 0], boxes.ends[:, 1]
        shares = self._random.random(first.shape) if shares is None else shares
        return boxes.points.where(dict(zip(self._margins, first + shares * (last - first), strict=True)))

    def _is_reachable(self, points: Points) -> Flags:
        times, (first, last) = points.values[self._diffusion.time], self._survey.span
        return np.asarray((points.evaluate([self._diffusion.inside])[0] > 0) & (first <= times) & (times <= last))


def _highest(widths: Array) -> Array:
    return np.asarray(np.where(np.isfinite(widths), widths, 0).max(axis=1, initial=0))
