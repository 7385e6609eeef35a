"""Finds the thin layers and short pulses of a diffusion's coefficients, which coarse steps pass over on all levels.

Take the box that a step could reach. A coefficient is *rough* there if its interval bounds allow a change that would
matter to the step, and *hidden* if points of the box show little of that change. A jump, a wave or a steep slope is
rough but not hidden, and the levels see it. Around hidden places, the search draws new points and quarters the step,
until they are resolved. A pole never is, and is left to Feller's test and to the levels.

The same test of roughness runs in each lane of a walk, to shorten its steps near what the search has found.
"""

import math
import sys
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._graph.enclosures import Enclosure, enclosures
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._graph.nodes import Node, dependents, topological
from rmcserve._graph.operations import ARITHMETIC, WAVES

_DEVIATIONS = 2.0
"""A step at level 0 is taken to reach this many standard deviations of its noise. At level 3, that makes 5.7."""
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
_STEPS_NEAR_LAYER = 48
"""Measured on thin barriers and absorbers: the steps that adapt, for each one of the search's at its last depth."""
_ADAPTIVE_PRICE = 40
"""A step that adapts costs about so many fixed ones: for its bounds, its coupling, and the lanes that run empty."""
_KEPT_HEIGHT, _FOUND_SHARE = 0.8, 0.03
"""Loose bounds fall to a half or less with each quartering. Of the last boxes that hide a layer, a fifth show it."""
_GRAIN = 0.5
"""One step at level 0 may add this share to a total."""
_FAINT = 1e-3
"""The search passes over changes below this share of a layer's height, and a step over those below its square."""
_MOST_SEARCHES = 24
_ROUNDING = 8 * sys.float_info.epsilon


class Check(NamedTuple):
    """A coefficient or a term of one, and what a change in it is compared with."""

    node: Node
    role: str
    """This is `drift`, `noise` or `potential`."""
    state: int = 0


@dataclass(frozen=True)
class Layers:
    """The coefficients that have layers, and the steps that resolve those."""

    diffusion: Diffusion
    checks: Sequence[Check]
    fixed: Container[Node]
    seeing_step: float
    """With this step, the first levels would see the layers."""
    uniform_step: float
    """This one is also stable within them."""
    heights: Sequence[float]
    """For each check, the most that was seen to be hidden."""
    density: float
    """Steps that adapt take about this many for a unit of time."""

    @property
    def favours_adapting(self) -> bool:
        """Whether steps that adapt are cheaper than the uniform one."""
        return _ADAPTIVE_PRICE * self.density * self.uniform_step < 1

    def is_rough(self, step: Node) -> Node:
        """Build the condition, on the diffusion's time and state, that a step from there is too long for level 0."""
        diffusion, graph = self.diffusion, step.graph
        widths, limits, _ = _changes(diffusion, self.checks, self.fixed, step, {})
        passed = []
        for check, width, limit, height in zip(self.checks, widths, limits, self.heights, strict=True):
            # A total may also change by a share of what it has gathered, as under a relative tolerance.
            grain = _GRAIN * abs(diffusion.state[check.state]) / step if _is_total(check, diffusion) else graph.zero
            passed.append(width.apply("less_equal", limit + grain + _FAINT**2 * height))
        # No step resolves the edge of a layer, nor a pole, so each test has a floor.
        hides = (1 - graph.fold("min", passed).apply("finite_or", 0)) * graph.apply("less", self.seeing_step / 16, step)
        is_unstable = graph.one.apply("less", step * diffusion.local_rate)
        return hides.apply("max", is_unstable * graph.apply("less", self.uniform_step / 16, step))


def candidates(diffusion: Diffusion, fixed: Container[Node] = ()) -> list[Check]:
    """List the coefficients whose operations allow a layer. The `fixed` parts are resolved in some other way."""
    checks = [Check(a, "drift", at) for at, a in enumerate(diffusion.drift)] + [Check(diffusion.potential, "potential")]
    checks += [Check(b, "noise", at) for at, row in enumerate(diffusion.noise) for b in row.values()]
    symbols, roots = {diffusion.time, *diffusion.state}, [check.node for check in checks]
    moving, sharp = set[Node](), set[Node]()
    for node in topological(roots, fixed.__contains__):
        if node in symbols or (node not in fixed and not moving.isdisjoint(node.args)):
            moving.add(node)
            sharp |= set() if _is_mild(node, moving) else {node}
    suspects = dependents(roots, sharp.__contains__) if sharp else {}
    return [check for check in checks if check.node in suspects]


def _is_total(check: Check, diffusion: Diffusion) -> bool:
    return check.role == "drift" and check.state in diffusion.totals


def _is_mild(node: Node, moving: Container[Node]) -> bool:
    """Sums and products of waves and low powers change as much between any few points as they can at all."""
    if node.op in ("div", "pow"):
        return node.args[1] not in moving and (node.op == "div" or node.args[1].value in (2, 3, 4))
    return not node.args or node.op in ARITHMETIC | WAVES


def find_layers(diffusion: Diffusion, survey: Survey, step: float, fixed: Container[Node] = ()) -> Layers | None:
    """Search around the survey's points for what the levels from this `step` would not see."""
    checks, found, deepest, density = candidates(diffusion, fixed), dict[Check, float](), 0, 1 / step
    groups = ([check for check in checks if _is_total(check, diffusion) == is_total] for is_total in (False, True))
    rate, pending = 0.0, [group for group in groups if group]
    for _ in range(_MOST_SEARCHES):
        if not pending:
            break
        checks = pending.pop(0)
        parts = [checks[::2], checks[1::2]] if len(checks) > 1 else [[term] for term in _terms(checks[0], fixed)]
        # A pole would cover up the layers of the coefficients that are searched with it, so they are parted.
        search = _Search(diffusion, checks, fixed, survey)
        shares = search.zoom(step, may_give_up=bool(parts))
        if shares is None:
            pending += parts
        elif shares:
            found, deepest = found | dict(zip(checks, search.heights.tolist(), strict=True)), max(deepest, len(shares))
            rate = max(rate, search.inner_rate)
            # Once a total has gathered something, its steps shrink only by the root of what its first ones did.
            shares = shares[: len(shares) // 2 + 2] if _is_total(checks[0], diffusion) else shares
            counts = [share * 4.0**depth for depth, share in enumerate(shares)]
            density += (_STEPS_NEAR_LAYER * counts[-1] + 3 * sum(counts)) / step
    seeing = step / 4.0**deepest
    uniform = 1 / max(1 / seeing, rate)
    return Layers(diffusion, [*found], fixed, seeing, uniform, [*found.values()], density) if found else None


def _terms(check: Check, fixed: Container[Node]) -> list[Check]:
    """Split a sum in two, also under constant factors."""
    node, graph = check.node, check.node.graph
    if node in fixed or node.op not in ("add", "sub", "neg", "mul", "div"):
        return []
    moving = [at for at, arg in enumerate(node.args) if not arg.is_constant]
    if len(moving) == 2:
        return [check._replace(node=arg) for arg in node.args] if node.op in ("add", "sub") else []
    if node.op == "div" and moving == [1]:
        return []
    at, is_scaled = moving[0], node.op in ("mul", "div")
    return [
        term._replace(node=graph.rebuilt(node, [*node.args[:at], term.node, *node.args[at + 1 :]]))
        if is_scaled
        else term
        for term in _terms(check._replace(node=node.args[at]), fixed)
    ]


def _changes(
    diffusion: Diffusion, checks: Sequence[Check], fixed: Container[Node], step: Node, margins: dict[Node, Node]
) -> tuple[list[Node], list[Node], dict[Node, Enclosure]]:
    """Return how much each coefficient may change within a step's box, how much would not matter, and that box.

    A drift may change by a half, and by as much as the noise moves the state. A potential may change the weight by a
    factor exp(1/2), and a noise may change by a quarter.
    """
    zero, time, reach = step.graph.zero, diffusion.time, diffusion.reach(step, _DEVIATIONS)
    box = {time: Enclosure(time - margins.get(time, zero), time + step + margins.get(time, zero))}
    for x, distance in zip(diffusion.state, reach, strict=True):
        box[x] = Enclosure(x - (radius := distance + margins.get(x, zero)), x + radius)
    widths = [high - low for low, high in enclosures([check.node for check in checks], box, fixed)]

    def limit(role: str, state: int) -> Node:
        if role == "drift":
            return 0.5 * abs(diffusion.drift[state]) + diffusion.noise_sizes[state] * _DEVIATIONS / step.apply("sqrt")
        return 0.25 * diffusion.noise_sizes[state] if role == "noise" else 0.5 / step

    return widths, [limit(role, state) for _, role, state in checks], box


class _Boxes(NamedTuple):
    """Some boxes, each with its first corner and its last, and what the bounds say of each check in them."""

    points: Points
    ends: Array
    widths: Array
    limits: Array

    def taken(self, chosen: Flags | Indices) -> "_Boxes":
        return _Boxes(self.points[chosen], self.ends[..., chosen], self.widths[:, chosen], self.limits[:, chosen])


class _Search:
    """Zooms in on what some checks hide."""

    def __init__(self, diffusion: Diffusion, checks: Sequence[Check], fixed: Container[Node], survey: Survey) -> None:
        self._diffusion, self._survey, self._random = diffusion, survey, np.random.default_rng(0)
        self._nodes, graph = [check.node for check in checks], diffusion.graph
        read = set(topological(self._nodes, fixed.__contains__))
        self._margins = {x: graph.symbol("margin") for x in (diffusion.time, *diffusion.state) if x in read}
        self._step = graph.symbol("step")
        widths, limits, box = _changes(diffusion, checks, fixed, self._step, self._margins)
        self._measures = [*widths, *limits, *(end for x in self._margins for end in box[x])]
        self._fixed = [node for node in read if node in fixed]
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
        for depth in range(-wide, _DEEPEST):
            margins = {x: 2.0 ** -(depth + wide) * spread * (depth < 0) for x, spread in spreads.items()}
            boxes = self._boxes(points, step / 4.0 ** max(depth, 0), margins)
            is_rough, is_hidden = self._judged(boxes)
            if may_give_up and depth > 2 * _SEEN_BY_LEVELS and not np.isfinite(boxes.widths[is_hidden]).all():
                return None
            parents = boxes._replace(widths=np.where(is_hidden, boxes.widths, 0)).taken(
                np.asarray(is_hidden.any(axis=0))
            )
            share *= len(parents.points) / len(points)
            shares, hiding = shares + [share] * (depth >= 0), hiding + [parents] * (depth >= 0)
            hidden_share = (is_hidden.sum(axis=1) / np.maximum(is_rough.sum(axis=1), 1)).max()
            if hidden_share > (0.5 if needed == depth > 0 else _CLEARLY_HIDDEN):
                needed = len(shares)
            # A few boxes hide the edge of any jump. If they hold a layer instead, their children show that.
            if len(parents.points) and len(shares) <= needed + _SEEN_BY_LEVELS:
                points = self._within(parents.taken(self._random.integers(len(parents.points), size=most)))
                if len(points := points[self._is_reachable(points)]):
                    continue
            return shares[:needed] if needed > _SEEN_BY_LEVELS and self._is_real(*hiding[needed - 2 : needed]) else []
        return None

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
        is_rough &= ~(widths < _FAINT * _highest(np.where(is_hidden, widths, 0))[:, None])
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
