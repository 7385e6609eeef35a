"""Finds the modes of one term, and fits a mixture to its mass.

    climb from fresh starts  ->  add a component at each summit that the mixture misses  ->  refit by cross-entropy

Rounds go on while they add components. The heaviest samples of a round are starts of the next, so components spread
along a ridge, as in incremental mixture importance sampling. The random numbers are fixed, so the outcome does not
depend on a run's seed.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.modes.ascent import REACH, climb, climb_by_samples, is_terraced
from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.fit import FEWEST_HITS, SAMPLES, MixtureFit
from rmcserve._analysis.modes.landscape import Landscape
from rmcserve._analysis.modes.scan import MOST_PLACES, places_on_axes
from rmcserve._analysis.modes.shape import fitted_along_ridge, fitted_at, pooled
from rmcserve._analysis.modes.steps import Steps
from rmcserve._graph.evaluation import Array, Flags

_COMPONENTS, _MOST_COMPONENTS = 40, 128
"""A mixture has room for the first count, or up to the second for a term with as many cases."""
_STARTS, _STARTS_EACH, _MOST_STARTS, _STARTS_WORK = 16, 6, 256, 2**26
"""A round has so many starts, or so many for each component, unless one step of them would cost too many additions.
Among modes of like basins, one is then missed in a round with the chance exp(-6)."""
_MOST_WORK = 2**32
"""In additions, about a second. A search that has done so much starts no further round."""
_ITERATIONS, _POLISHING, _MOST_UNPOLISHED = 100, 3, 8
_ROUNDS = 10
_SAME_SUMMIT = 4.0
"""Two summits are one if their squared distance is less, in the standard deviations of the first one's component."""
_NEGLIGIBLE, _FRINGE = 1e-12, 1e-5
"""A summit, or a heavy sample, with a smaller share of the mass gets no component."""
_LATE_SHARES = (1e-4, 0.02)
"""A search is incomplete if its last fresh starts, or its last heavy samples, still found such a share of the mass."""
_THIN, _MANY_SUMMITS = 0.02, 6
_REMOTE = 40
"""The side of a switch is not followed if it is so many e-folds rare, which is nine standard deviations."""
_WIDEST = 6
"""No mass that fades has a standard deviation of so many scores."""


class Mode(NamedTuple):
    """A component, and the mass of the term that it stands for."""

    component: Component
    mass: float


class Modes(NamedTuple):
    """What a search found, with the heaviest mode first."""

    modes: list[Mode]
    is_complete: bool = True
    """This says that no more modes are to be expected, and that the masses were measured."""
    is_unbounded: bool = False
    """This says that the mass does not fade where the scores end."""

    def joined(self, other: "Modes") -> "Modes":
        """Add what was found in another part of the term."""
        flags = self.is_complete and other.is_complete, self.is_unbounded or other.is_unbounded
        return Modes(self.modes + other.modes, *flags)


class ModeSearch:
    """The search of one term. The `seeds` are rows of further starts.

    For the noise of a stepped path, `delays` gives the points that do the same earlier or later, as further starts. Its
    components are only shifted. A search that is to be brief ends unfinished once it has more than the `few` of those.
    """

    def __init__(
        self,
        landscape: Landscape,
        delays: Callable[[Array], Array] | None,
        seeds: Sequence[Array] = (),
        few: float = math.inf,
    ) -> None:
        self._few = few if delays and landscape.gaps else math.inf
        self._seeds = np.vstack([np.zeros((0, landscape.dimensions)), *seeds])
        self.summits = self._seeds[:0]
        """These are those of the first starts, the highest first."""
        self._landscape, self._delays, self._random = landscape, delays, np.random.default_rng(0)
        self._is_rigid, self._has_slopes, self._bends = delays is not None, True, False
        self._room = min(max(landscape.cases, _COMPONENTS), _MOST_COMPONENTS)
        self._tried: list[Component] = []
        self._is_crowded = False

    def steps(self) -> Generator[None, None, Modes]:
        """Search, with pauses at which a run may be cut short."""
        if not (landscape := self._landscape).dimensions:
            return Modes([])
        summits, heights = self._fresh_summits(0)
        self.summits = summits
        yield
        if len(summits) and np.abs(summits[0]).max() >= REACH:
            return Modes([], True, is_unbounded=bool(heights[0] > -REACH))
        if landscape.acts_within and landscape.is_level and len(summits) and heights[0] < -_REMOTE:
            return Modes([])
        aside = self._aside(summits, heights)
        summits = summits if len(summits) else aside
        fit = self._first_fit(summits) if len(summits) else None
        yield
        # A summit may be far from all typical points, as the origin is in many dimensions.
        if landscape.gaps and (not self._has_slopes or (fit and fit.hits < FEWEST_HITS / 4)):
            self._has_slopes, summits = False, self._shifts()
            fit = self._started(self._fitted(summits[0])) if len(summits) else None
        if fit is None or (not fit.hits and landscape.acts_within):
            return Modes([])
        if fit.components[0].moments[1].max() > _WIDEST:
            return Modes([], True, is_unbounded=True)
        if not fit.hits or (self._is_rigid and fit.hits < FEWEST_HITS and not landscape.gaps):
            return Modes([], False)
        if len(heights) and not (self._is_rigid or self._bends):
            starts = landscape.bounded_starts(heights[0], fit.components[0].moments[1].min())
            starts = starts[~_is_at(fit.components[0], starts)]
            aside = np.vstack([aside, self._climbed(starts)[0]])
        is_complete = yield from self._spread(fit, np.vstack([summits, aside]))
        pairs = sorted([*zip(fit.components, fit.masses.tolist(), strict=True), *fit.spare], key=lambda pair: -pair[1])
        modes = [Mode(component, math.exp(min(mass, 700))) for component, mass in pairs]
        # The axes may show more modes than were followed.
        is_complete &= not (self._is_crowded and len(modes) > 0.9 * MOST_PLACES)
        return Modes(modes, is_complete) if fit.hits >= FEWEST_HITS else Modes([], False)

    def _aside(self, summits: Array, heights: Array) -> Array:
        """Find summits from the seeds and from far along the axes. A start may lie on a ledge that a climb would leave,
        so it also counts as it is, once it has been moved onto the gaps."""
        landscape, best = self._landscape, (summits[0], heights[0]) if len(summits) else None
        scanned = places_on_axes(landscape, *(best or (np.zeros(landscape.dimensions), -REACH)))
        self._is_crowded = len(scanned) == MOST_PLACES
        if not (self._has_slopes and len(starts := np.vstack([scanned, 1.02 * self._seeds]))):
            return summits[:0]
        return np.vstack([self._climbed(starts, iterations)[0] for iterations in (_ITERATIONS, 0)])

    def _first_fit(self, summits: Array) -> MixtureFit:
        """Fit the highest summit. One component may catch more if it follows a ridge, or spans all the summits."""
        fit = self._started(first := self._fitted(summits[0]))
        if self._is_rigid:
            return fit
        rivals = []
        if first.moments[1].min() < _THIN:
            rivals.append(fitted_along_ridge(self._landscape, summits[0]))
        places = {tuple(summit) for summit in summits[~_is_at(first, summits)].round(1).tolist()}
        if len(places) >= _MANY_SUMMITS and not self._landscape.cases > 1:
            rivals.append(pooled(self._landscape, summits))
        for rival in filter(None, rivals):
            other = MixtureFit(self._landscape, rival, self._random, False)
            # A fit of few hits has not measured its mass, so a rival need only have more of them.
            is_better = other.masses[0] > fit.masses[0] + math.log(1.3) or fit.hits < 2 * FEWEST_HITS
            if other.hits >= 2 * FEWEST_HITS and is_better and other.masses[0] > fit.masses[0] - math.log(1.3):
                fit, self._tried, self._bends = other, [], bool(rival.chart)
                # One component that spans all summits meets each thinly, and misses none.
                fit.tolerated = 1.0 if rival.chart else SAMPLES / fit.hits
        return fit

    def _started(self, component: Component) -> MixtureFit:
        self._tried = [component]
        return MixtureFit(self._landscape, component, self._random, self._is_rigid)

    def _spread(self, fit: MixtureFit, summits: Array) -> Generator[None, None, bool]:
        """Add components until a round finds nothing, and tell whether it came to that."""
        count, late, fringe = 1, self._add(fit, summits, _NEGLIGIBLE), 0.0
        if self._delays:
            self._add(fit, self._polished(self._delays(fit.components[0].summit)), _NEGLIGIBLE)
        if self._has_slopes and not self._is_rigid and not (yield from self._cover_steps(fit)):
            return False
        for _ in range(_ROUNDS):
            yield
            if len(fit.components) > self._few:
                return False
            if self._landscape.work > _MOST_WORK:
                break
            found = len(fit.components) + len(fit.spare)
            late = self._add(fit, self._fresh_summits(found)[0], _NEGLIGIBLE) if late and self._has_slopes else 0.0
            if len(fit.components) == count:
                fringe = self._add(fit, self._polished(fit.heaviest()), _FRINGE)
            if len(fit.components) == count and (not late or len(fit.spare) > self._room):
                break
            count = len(fit.components)
            fit.refit()
        return late < _LATE_SHARES[0] and fringe < _LATE_SHARES[1]

    def _cover_steps(self, fit: MixtureFit) -> Generator[None, None, bool]:
        """Climb from the steps beside every component until none is left, and tell whether it came to that."""
        if self._landscape.has_slanted_steps:
            return False
        steps = Steps(self._landscape, fit.components[0].summit)
        # The list grows on the way.
        for component in fit.components:
            if len(starts := steps.beside(component.summit)):
                summits, _ = self._climbed(starts, held=steps.axes)
                self._add(fit, summits, _NEGLIGIBLE)
                if self._landscape.work > _MOST_WORK or fit.spare:
                    return False
                yield
        return True

    def _add(self, fit: MixtureFit, summits: Array, least: float) -> float:
        """Offer the mixture a component at each new summit, and return the share of the mass that those add."""
        is_new, added = np.abs(summits).max(axis=1, initial=0) < REACH, 0.0
        for component in self._tried if len(summits) and least < _FRINGE else ():
            is_new &= ~_is_at(component, summits)
        while is_new.any():
            if self._landscape.work > 2 * _MOST_WORK:
                return 1.0
            self._tried.append(component := self._fitted(summits[at := int(is_new.argmax())]))
            is_new &= ~_is_at(component, summits)
            is_new[at] = False
            added += fit.offer(component, least, self._room)
        return added

    def _fitted(self, summit: Array) -> Component:
        landscape = self._landscape
        if self._is_rigid or not self._has_slopes:
            return Component.shifted(landscape.coordinates, summit)
        return (fitted_along_ridge(landscape, summit) if self._bends else None) or fitted_at(landscape, summit)

    def _shifts(self) -> Array:
        count = min(self._landscape.cases, _STARTS)
        shifts = [climb_by_samples(self._landscape, (at + 0.5) / count, self._random) for at in range(count)]
        shifts += [*self._seeds[np.isfinite(self._landscape.log_mass(self._seeds.T))]] if len(self._seeds) else []
        return np.reshape([shift for shift in shifts if shift is not None], (-1, self._landscape.dimensions))

    def _polished(self, points: Array) -> Array:
        """In many dimensions, a few steps take the noise off a point and leave its place along a ridge."""
        if self._landscape.dimensions <= _MOST_UNPOLISHED and not self._is_rigid:
            return points
        return self._climbed(points, _POLISHING)[0] if self._has_slopes else points[:0]

    def _fresh_summits(self, found: int) -> tuple[Array, Array]:
        """Some starts are twice as wide as the normal law. They come in opposite pairs."""
        landscape, random = self._landscape, self._random
        wanted = max(_STARTS, _STARTS_EACH * found * (not self._is_rigid), 2 * landscape.cases)
        pairs = max(min(wanted, _MOST_STARTS, _STARTS_WORK // (2 * landscape.dimensions * landscape.cost)) // 2, 2)
        # A path that starts calm reaches its design point in fewer steps.
        widths = np.resize([0.25, 0.25, 1.0] if self._is_rigid else [1.0, 2.0, 1.0], (pairs, 1))
        starts = random.normal(size=(pairs, landscape.dimensions)) * widths
        starts = np.stack([starts, -starts], axis=1).reshape(2 * pairs, -1)
        cases = (np.arange(2 * pairs) + random.random()) / (2 * pairs)
        if landscape.gaps and not found and is_terraced(landscape, starts[:_STARTS], cases[:_STARTS]):
            self._has_slopes, starts, cases = False, starts[:0], cases[:0]
        summits, heights = self._climbed(starts, cases=cases)
        return self._climbed(summits) if landscape.has_rival_heights else (summits, heights)

    def _climbed(
        self, starts: Array, iterations: int = _ITERATIONS, cases: Array | None = None, held: Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """Return the summits and their heights, the highest first. Without `cases`, starts climb the whole term."""
        cases = np.full(len(starts), -1.0) if cases is None else cases
        if not len(starts):
            return starts, cases
        summits, heights = climb(self._landscape, starts, cases, iterations, held)
        order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        return summits[order], heights[order]


def _is_at(component: Component, summits: Array) -> Flags:
    offsets = component.in_frame(summits.T) / component.moments[1, :, None]
    return np.asarray((offsets**2).sum(axis=0) < _SAME_SUMMIT)
