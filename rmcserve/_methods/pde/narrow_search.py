"""Finds all modes of one term of a PDE's data, or says that it cannot.

The shared search climbs from a few starts, and may miss one spot among several. In so few dimensions, interval bounds
can check it: cells are refined where the term may be large, and each must be within reach of a mode. The search starts
again, in a frame of its size, at the heaviest cell that is not. The cells cover all of the domain in which the term may
have mass. The frame is only a guess at where walks go, and discounts nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.fit import effective_samples, log_sum
from rmcserve._analysis.modes.landscape import Landscape, log_normal
from rmcserve._analysis.modes.search import ModeSearch
from rmcserve._analysis.modes.terms import Product, Term
from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._geometry.domain import PointSet
from rmcserve._geometry.shapes import Box, DistanceQuery, Faceted, primitives
from rmcserve._graph.evaluation import Array, Flags, evaluate
from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._methods.pde.cells import MOST_CELLS, Cells, log_bounds, shells
from rmcserve._methods.pde.fading import Fading
from rmcserve._methods.pde.frames import Frame, PlacedMode, Travel
from rmcserve._methods.pde.motion import Motion
from rmcserve._models.pde.model import PdeModel

_SCREEN, _SEEN = 4096, 1 / 16
"""A term is evaluated at so many points, and is searched only if a smaller share of them than this carries it."""
_NARROW = 1 / 32
"""A mode is narrow if it fills less than this share of the room that a walk from next to it spreads over."""
_DRAWS, _FEWEST_HITS = 512, 8
_LEAST_WIDTH = 2.0**-36
"""A mode that is narrower, against the size of its coordinates, is lost in their rounding."""
MOST_MODES, _MOST_ROUNDS = 128, 64
_OPEN_REACH, _SHELLS = 1024, 100
"""Along an unbounded axis, cells cover so many of the frame's deviations, which any known fading makes nothing of.
Without one, bounds look at so many doublings of that."""


class Found(NamedTuple):
    """The modes of a narrow term, and the chance that a walk meets it. Any other term has no modes here."""

    modes: Sequence[PlacedMode] = ()
    chance: float = 1.0
    is_complete: bool = True
    """This says that walks meet the term often, or that bounds leave no mass beyond these modes."""
    unreached: float = 0.0
    """Bounds leave at most this share of its mass there."""


class TermSearch:
    """The search of a term of a `motion`'s value. Points are in the moving coordinates, with a time if the term has."""

    def __init__(self, model: PdeModel, motion: Motion, term: Term) -> None:
        self._model, self._motion, self._term, domain = model, motion, term, model.domain
        self._has_time, self._moves = domain.t in topological([term.effect, term.size]), bool(motion.track.any())
        self._symbols = [*domain.x, *[domain.t] * self._has_time]
        self._travel, self._random = Travel.of(model), np.random.default_rng(0)
        self._frame = Frame.of(model, self._travel, motion.track).first(len(self._symbols))
        self._is_open = np.append(np.isinf(domain.high - domain.low), [False] * self._has_time).astype(bool)
        self._fading = Fading.of(model, self._travel, motion.track)
        self._is_endless = self._is_open & ~np.append(self._fading.is_known, [True] * self._has_time).astype(bool)
        # Bounds cannot see through the guard against undefined values.
        self._size = term.size.args[0] if term.size.op == "finite_or" else term.size

    def run(self) -> Stage[Found]:
        """Search the term, if a screen shows that it may be narrow."""
        share, highest = self._screened()
        if share <= _SEEN:
            modes = yield from self._searched(self._frame)
        elif (share := self._chance(modes := (yield from self._overlooked(highest)))) >= _NARROW:
            return Found()
        unreached = 0.0
        if not modes or self._chance(modes) < _NARROW:
            # Each mode adds to the cost of a sample, so a ridge that takes many must be that much rarer.
            modes, unreached = yield from self._completed(modes, min(_SEEN / max(share, 1e-9), MOST_MODES))
        is_complete = unreached <= coverage.MOST_UNREACHED_SHARE
        chance = min(self._chance(modes), 1.0 if is_complete else self._chance_of_core())
        if chance < _NARROW:
            return Found(modes, chance, is_complete, max(unreached, coverage.UNREACHED_SHARE))
        return Found(is_complete=is_complete and not modes)

    @cached_property
    def _room(self) -> Array:
        """By axis, a walk spreads over about this far to either side."""
        return self._travel.spread(Frame.of(self._model, self._travel).deviations[:-1]).clip(1e-150)

    def _chance(self, modes: Sequence[PlacedMode]) -> float:
        """Return the least share of the room that a mode fills at one time. The steps follow a pulse in time alone."""
        widths = (mode.widths(self._room_at(mode.centre)) for mode in modes)
        return min((float((2 * each).clip(max=1).prod()) for each in widths), default=1.0)

    def _room_at(self, point: Array) -> Array:
        """Walks that nothing keeps from a place far outside the frame spread over as far as that on their way."""
        count, frame = len(self._room), self._frame
        distance = (np.abs(point - frame.centre) - frame.deviations)[self._is_endless].max(initial=0)
        return np.asarray(np.maximum(self._room, distance * self._is_endless[:count]))

    def _chance_of_core(self) -> float:
        """Return the share of the room in which the term is at its highest, or 1 if only its bounds are high."""
        core = self._refined(None, 0.0, is_core=True)
        volume = effective_samples(np.log(self._values(self._term.size, core.centres))) * core.volume
        room = self._room_at(core.centres[:, 0]) if volume else self._room
        return float(volume / np.prod(2 * np.append(room, self._frame.deviations[len(room) :]))) or 1.0

    def at_time(self, time: float) -> Stage[list[PlacedMode]]:
        """Return some modes in space of a term that varies in time."""
        if not self._has_time:
            return []
        term, frozen = self._term, {self._model.space.t: self._term.node.graph.constant(time)}
        factors = tuple((substitute([node], frozen)[0], power) for node, power in term.product.factors)
        steady = Term(Product(factors, tuple(substitute(term.product.gaps, frozen))), term.node)
        search = TermSearch(self._model, self._motion, steady)
        return (yield from search._searched(search._frame))

    def _in_space(self, points: Array) -> PointSet:
        """A term without a time is taken at any."""
        domain, count = self._model.domain, points.shape[1]
        times = points[-1] if self._has_time else domain.times[0] + np.ptp(domain.times) * self._random.random(count)
        moving = PointSet(points[: len(domain.x)], times)
        return PointSet(moving.x + np.array(domain.values(list(self._motion.path), moving)), moving.t)

    def _is_inside(self, points: Array) -> Flags:
        domain, placed = self._model.domain, self._in_space(points)
        return (domain.distances(placed) > 0) & (domain.times[0] <= placed.t) & (placed.t <= domain.times[1])

    def _values(self, node: Node, points: Array) -> Array:
        return evaluate([node], dict(zip(self._symbols, points, strict=True)), points.shape[1])[0]

    def _screened(self) -> tuple[float, float]:
        """Return the share of the points in the frame that carry the term, and its greatest size at those."""
        points = self._frame.points(self._random.uniform(-1, 1, (len(self._symbols), _SCREEN)))
        points = points[:, self._is_inside(points)]
        effects = np.fmax(self._values(self._term.effect, points), -math.inf)
        return effective_samples(effects) / max(len(effects), 1), self._values(self._term.size, points).max(initial=0)

    def _overlooked(self, highest: float) -> Stage[list[PlacedMode]]:
        """Return the modes where bounds lead to far more than the `highest` of a screen, which may see only a tail."""
        core = self._refined(None, 0.0, is_core=True)
        sizes = self._values(self._term.size, core.centres) * np.exp(self._fading.logarithms(core.centres))
        if not sizes.max(initial=0) > highest / _SEEN:
            return []
        frame = core.around(int(sizes.argmax()))
        return (yield from self._searched(frame, self._walls_in(frame)))

    def _searched(self, frame: Frame, gaps: Sequence[Node] = ()) -> Stage[list[PlacedMode]]:
        term, scores = self._term, self._term.node.graph.symbols("score", len(self._symbols))
        inputs = {old: z * b + a for old, z, a, b in zip(self._symbols, scores, *frame, strict=True)}
        within = replace(term, product=term.product.times(Product((), tuple(gaps))))
        found = yield from ModeSearch(Landscape(within, scores, lambda nodes: substitute(nodes, inputs)), None).steps()
        modes = [PlacedMode(mode.component, frame, self._motion.path) for mode in found.modes]
        return self._weighed([mode for mode in modes if self._is_resolved(mode)])

    def _is_resolved(self, mode: PlacedMode) -> bool:
        sizes = np.maximum(np.abs(self._frame.centre) + self._frame.deviations, np.abs(mode.centre))
        return bool(mode.widths(sizes[: len(mode.path)]).min() > _LEAST_WIDTH)

    def _weighed(self, modes: Sequence[PlacedMode]) -> list[PlacedMode]:
        """Keep the modes whose own draws meet the term inside the domain, and share its mass among them."""
        if not modes:
            return []
        points = np.hstack([mode.drawn(self._random.normal(size=(len(self._symbols), _DRAWS))) for mode in modes])
        logarithms = np.log(np.where(self._is_inside(points), self._values(self._term.size, points), 0))
        is_met = (logarithms > -math.inf).reshape(len(modes), _DRAWS).sum(axis=1) >= _FEWEST_HITS
        if not is_met.all():
            return self._weighed(list(compress(modes, is_met)))
        densities = log_sum(np.array([mode.log_density(points) for mode in modes]))
        ratios = logarithms + self._fading.logarithms(points) - densities
        pairs = zip(modes, ratios.reshape(len(modes), _DRAWS), strict=True)
        modes = [
            replace(mode, mass=float(np.exp(own).mean()))
            for mode, own in pairs
            if effective_samples(own) >= _FEWEST_HITS
        ]
        return [mode for mode in modes if mode.mass > 0]

    def _completed(self, modes: list[PlacedMode], most: float) -> Stage[tuple[list[PlacedMode], float]]:
        """Add modes until all cells are within reach, up to the `most`. Also bound the share of the mass beyond."""
        cells, unreached = self._refined(None, first_mass := _mass(modes)), math.inf
        for _ in range(_MOST_ROUNDS):
            if len(modes) > most:
                break
            yield None
            cells = cells.beyond(modes)
            beyond = np.exp(cells.sizes).sum() * cells.volume
            if (unreached := float(beyond / _mass(modes)) if beyond else 0.0) <= coverage.UNREACHED_SHARE:
                break
            if (finer := self._refined(cells, _mass(modes))) is not cells:
                cells = finer
                continue
            core = self._refined(cells.highest(), 0.0, is_core=True)
            if not len(core.sizes):
                # Finer bounds have cleared these cells.
                cells = cells.where(cells.sizes < cells.highest().sizes.min())
                continue
            frame = core.around(int(np.lexsort((core.sizes, self._values(self._term.size, core.centres)))[-1]))
            found = yield from self._searched(frame, self._walls_in(frame))
            new = [mode for mode in found if not _is_known(mode, modes)]
            # A long tail has no summit of its own, so the frame's law stands in for a mode there.
            count = len(self._symbols)
            new = new or [PlacedMode(Component.shifted(np.arange(count), np.zeros(count)), frame, self._motion.path)]
            if len(more := self._weighed(modes + new)) <= len(modes):
                break
            cells, modes = cells if modes else self._refined(None, first_mass := _mass(more)), more
        return modes, unreached if self._doublings(first_mass) < _SHELLS else math.inf

    def _refined(self, cells: Cells | None, mass: float, is_core: bool = False) -> Cells:
        """Refine the cells in which the term may matter beside this mass, while they are few. None stands for all.

        A core keeps only its highest cells, and so comes down to the scale of a peak. It is not divided along a line or
        a sheet that follows the axes.
        """
        frame, domain = self._frame, self._model.domain
        if cells is None:
            # A term that has mass without end is in doubt anyway, and is only looked at nearby.
            growth = np.where(self._is_endless, 2.0 ** (self._doublings(mass) % _SHELLS), 1)
            cells = Cells(frame.centre[:, None], self._reach * growth, np.full(1, math.inf))
        axes = np.ones(len(self._symbols), dtype=bool)
        if is_core and (is_used := np.array([symbol in topological([self._size]) for symbol in self._symbols])).any():
            axes, cells = is_used, cells.projected(is_used, frame)
        while (cells.halves > _LEAST_WIDTH * (np.abs(frame.centre) + frame.deviations)).all() and (
            finer := cells.divided(self._size, self._symbols, axes)
        ):
            centres, halves, sizes = finer
            sizes = sizes + self._fading.logarithms(centres, halves)
            # The frame's own law meets a low enough value often enough.
            met = np.exp(log_normal(np.abs(frame.scores(centres)) + (halves / frame.deviations)[:, None]))
            least = np.maximum(met / frame.deviations.prod(), coverage.UNREACHED_SHARE / MOST_CELLS / finer.volume)
            matters = sizes > np.log(mass * least)
            if self._has_still_walls:
                matters &= domain.distances(self._in_space(centres)) > -np.linalg.norm(halves[: len(domain.x)])
            cells = Cells(centres, halves, sizes).where(matters)
            cells = cells.highest() if is_core else cells
        return cells

    @cached_property
    def _reach(self) -> Array:
        return self._frame.deviations * np.where(self._is_open, _OPEN_REACH, 1)

    def _doublings(self, mass: float) -> int:
        """Return how often the reach must double for the term to be negligible beyond it, beside this mass."""
        return int((self._masses_beyond > coverage.UNREACHED_SHARE * mass).sum())

    @cached_property
    def _masses_beyond(self) -> Array:
        """Bound the term's mass in each shell around the reach, with those further out."""
        if not self._is_endless.any():
            return np.zeros(_SHELLS)
        domain, count = self._model.domain, len(self._room)
        boxes = shells(self._frame.centre, self._reach, self._is_endless, _SHELLS)
        centres, halves = (each.reshape(len(self._symbols), -1) for each in boxes)
        masses = np.exp(log_bounds(self._size, self._symbols, centres, halves) + np.log(2 * halves).sum(axis=0))
        if self._has_still_walls:
            gaps = np.maximum(domain.low[:, None] - centres[:count], centres[:count] - domain.high[:, None])
            masses = np.where((gaps < halves[:count]).all(axis=0), masses, 0)
        return np.cumsum(masses.reshape(_SHELLS, -1).sum(axis=1)[::-1])[::-1]

    @cached_property
    def _has_still_walls(self) -> bool:
        domain = self._model.domain
        return domain.has_walls and not self._moves and domain.t not in topological([domain.wall.distance])

    def _walls_in(self, frame: Frame) -> list[Node]:
        """List the gaps to the walls and to the ends of time that cut a small frame, since a term may grow beyond."""
        domain, shape = self._model.domain, self._model.domain.shape
        gaps = [domain.t - domain.times[0], domain.times[1] - domain.t] * self._has_time
        if self._has_still_walls:
            if any(isinstance(part, Faceted) for part in primitives(shape)):
                # The search's tapes read no mesh.
                shape = Box(*(tuple(map(domain.t.graph.constant, ends)) for ends in (domain.low, domain.high)))
            gaps.append(shape.signed_distance(domain.x, DistanceQuery()))
        points = frame.points(self._random.normal(size=(len(self._symbols), _DRAWS)))
        return [gap for gap in gaps if (self._values(gap, points) < 0).any()]


def _mass(modes: Sequence[PlacedMode]) -> float:
    return sum(mode.mass for mode in modes)


def _is_known(mode: PlacedMode, others: Sequence[PlacedMode]) -> bool:
    """Tell whether another mode draws points near its centre about as often as its mass asks."""
    centre = mode.centre[:, None]
    own = mode.log_density(centre) + math.log(mode.mass)
    return any(other.log_density(centre) + math.log(other.mass) > own - 2 for other in others)
