"""Finds the thin layers and short pulses of a diffusion's coefficients, which coarse steps pass over on all levels.

`zoom` searches for them, and poles are left to Feller's test and to the levels. The same test of `roughness` then runs
in each lane of a walk, to shorten its steps near what the search has found, and near any `stiff_spots`.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from rmcserve._analysis.diffusion import Diffusion, Survey
from rmcserve._analysis.roughness import Check, candidates, changes, terms
from rmcserve._analysis.stiff_spots import StiffSpots, find_stiff_spots
from rmcserve._analysis.zoom import FAINT, Search
from rmcserve._graph.nodes import Node

_STEPS_NEAR_LAYER = 48
"""Measured on thin barriers and absorbers: the steps that adapt, for each one of the search's at its last depth."""
_PRICE, _RECROSSING_PRICE = 2, 40
"""An adaptive step costs some eight fixed ones, but four times as many of those would not resolve a pulse as well.
Where paths cross a layer again and again, their steps are very unequal in number, and most lanes run empty."""
_GRAIN = 0.5
"""One step at level 0 may add this share to a total."""
_CLOCK_RESOLUTION = 1e-11
"""The finest levels of a step that is a smaller share of the time would be lost in the rounding of a path's clock."""
_MOST_SEARCHES = 24
_STABLE = 3
"""Steps that are this many times as long as a rate asks for are only just stable."""
_STEPS_NEAR_SPOT = 8
"""A path takes about so many steps for each ordinary one, since it slows down long before it gets to a stiff spot."""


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
    favours_adapting: bool
    """This says whether they are cheaper than the uniform step."""
    spots: StiffSpots | None
    rarest: tuple[float, Node] | None
    """The least share of the random parameters' values that bring a layer within reach, and its coefficient."""

    @property
    def causes(self) -> tuple[Sequence[Check], Node | None]:
        """What the steps watch."""
        return self.checks, self.spots.rate if self.spots else None

    @property
    def coefficients(self) -> set[Node]:
        """The steps shrink at each switch of these."""
        return {*(check.node for check in self.checks), *(self.spots.drifts if self.spots else ())}

    def is_rough(self, step: Node) -> Node:
        """Build the condition, on the diffusion's time and state, that a step from there is too long for level 0."""
        diffusion, graph = self.diffusion, step.graph
        widths, limits, _ = changes(diffusion, self.checks, self.fixed, step, {})
        passed = [graph.one]
        for check, width, limit, height in zip(self.checks, widths, limits, self.heights, strict=True):
            # A total may also change by a share of what it has gathered, as under a relative tolerance.
            grain = _GRAIN * abs(diffusion.state[check.state]) / step if _is_total(check, diffusion) else graph.zero
            passed.append(width.apply("less_equal", limit + grain + FAINT**2 * height))
        # No step resolves the edge of a layer, nor a pole, so each test has a floor.
        hides = (1 - graph.fold("min", passed).apply("finite_or", 0)) * graph.apply("less", self.seeing_step / 16, step)
        is_unstable = graph.one.apply("less", step * diffusion.local_rate)
        is_unstable = is_unstable.apply("max", self.spots.is_within(diffusion, step)) if self.spots else is_unstable
        return hides.apply("max", is_unstable * graph.apply("less", self.uniform_step / 16, step))


def _is_total(check: Check, diffusion: Diffusion) -> bool:
    return check.role == "drift" and check.state in diffusion.totals


def find_layers(diffusion: Diffusion, survey: Survey, step: float, fixed: Container[Node] = ()) -> Layers | None:
    """Search around the survey's points for what the levels from this `step` would not see."""
    checks, found, deepest, density = candidates(diffusion, fixed), dict[Check, float](), 0, 1 / step
    groups = ([check for check in checks if _is_total(check, diffusion) == is_total] for is_total in (False, True))
    rate, price, pending = 0.0, _PRICE, [group for group in groups if group]
    rarest, spots = None, find_stiff_spots(diffusion, survey, step)
    if spots:
        rate, density = spots.fastest / _STABLE, _STEPS_NEAR_SPOT / step + spots.share * spots.fastest
    for _ in range(_MOST_SEARCHES):
        if not pending:
            break
        checks = pending.pop(0)
        parts = [checks[::2], checks[1::2]] if len(checks) > 1 else [[term] for term in terms(checks[0], fixed)]
        # A pole would cover up the layers of the coefficients that are searched with it, so they are parted.
        search = Search(diffusion, checks, fixed, survey)
        shares = search.zoom(step, may_give_up=bool(parts))
        if shares is None:
            pending += parts
        elif shares:
            found, deepest = found | dict(zip(checks, search.heights.tolist(), strict=True)), max(deepest, len(shares))
            rate = max(rate, search.inner_rate)
            if search.chance < (rarest[0] if rarest else 1):
                rarest = search.chance, checks[int(search.heights.argmax())].node
            # Once a total has gathered something, its steps shrink only by the root of what its first ones did.
            shares = shares[: len(shares) // 2 + 2] if _is_total(checks[0], diffusion) else shares
            counts = [share * 4.0**depth for depth, share in enumerate(shares)]
            density += (_STEPS_NEAR_LAYER * counts[-1] + 3 * sum(counts)) / step
            # The counts double with each depth if noise takes paths across, and stay level if they pass only once.
            price = _RECROSSING_PRICE if counts[-1] > 2 * counts[0] else price
    seeing = step / 4.0**deepest
    uniform = 1 / max(1 / seeing, rate)
    density = density if uniform > _CLOCK_RESOLUTION * survey.duration else 1 / uniform
    is_cheaper = price * density * uniform < 1
    if not (found or spots):
        return None
    return Layers(diffusion, [*found], fixed, seeing, uniform, [*found.values()], density, is_cheaper, spots, rarest)
