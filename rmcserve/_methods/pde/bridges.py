"""The narrow parts of the data for Euler's steps, as bridges from the query point to a target.

A part adds the integral of its value times the density of the walks that are still inside. A bridge estimates that
density for Euler's scheme. It takes the scheme's own steps at first, and then steps that are pulled to the target, each
weighted by the ratio of its two densities (Durham and Gallant, "Numerical techniques for maximum likelihood estimation
of continuous-time diffusion processes"). The pull lasts as long on all levels, so the weight has a limit as the step
shrinks, however narrow the data are. Each step is also weighted by the chance that it met no wall (Gobet, "Weak
approximation of killed diffusion using Euler schemes").

With constant coefficients the whole bridge is pulled. Without walls too, it is one exact step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._analysis.resolution import Stepping
from rmcserve._geometry.shapes import DistanceQuery, Point
from rmcserve._graph.bounds import enclose
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, dot, substitute
from rmcserve._graph.runge_kutta import mean_drift
from rmcserve._methods.pde.narrow_data import NarrowData, NarrowPart
from rmcserve._methods.pde.pull import pull_halvings
from rmcserve._methods.pde.step_size import affordable_stepping, resolution_of
from rmcserve._methods.pde.targets import Lags, Scale, draw_target, probes
from rmcserve._methods.pde.walk import PdeWalk
from rmcserve._processes.stopped import State

_Noise: TypeAlias = dict[tuple[int, int], Node]
"""The entries of a lower triangular factor of the covariance per unit of time."""
_PULLED_STEPS = 2
"""The pull lasts for at most so many steps of level 0."""
MOST_BRIDGE_STEPS = 2**12
"""A longer bridge, which only the tail of an elliptic equation's lags gives, takes longer steps."""
_MOST_HALVINGS, _LOG_2 = 24, math.log(2)
_TARGETS, _FEWEST_TARGETS, _SCAN, _ZOOMS = 64, 8, 25, 5


class _Stride(NamedTuple):
    """How bridges step at level 0."""

    step: float
    rotates: bool
    """This says whether the drift takes Runge-Kutta steps."""
    pull: float
    """The pull lasts about so long."""
    is_curved: bool
    """This says whether the pull follows the flow, as it must around a vortex. Otherwise it goes straight."""


class _Grid(NamedTuple):
    """The times of a bridge, by the steps of level 0 that are left. Steps double until `opened` are left, then take one
    `unit` each, and halve over the last `closing`. All levels share these times."""

    unit: Node
    closing: Node
    opened: Node

    def time(self, left: Node) -> Node:
        """Return the time that so many steps take."""
        ending = (left.apply("min", self.closing) * _LOG_2).apply("expm1") * (self.closing * -_LOG_2).apply("exp")
        middle = (left.apply("min", self.opened) - self.closing).apply("max", 0)
        opening = -((left - self.opened).apply("max", 0) * -_LOG_2).apply("expm1")
        return self.unit * (middle + (ending + opening) / _LOG_2)


def can_bridge(narrow: NarrowData) -> bool:
    """A step must have a density, which must not jump with its start, nor in time while a source pulls.

    Walks may rest on a natural side, with no density there. So the narrow parts must vanish on it.
    """
    model = narrow.rest
    equation, domain = model.equation, model.domain
    pivots = [equation.noise().get((at, at), equation.rate.graph.zero) for at in range(len(domain.x))]
    if not (np.array(domain.values(pivots, domain.interior + model.query_points.locations)) > 0).all():
        return False
    values = [part.value for part in narrow.parts]
    on_sides = [node for axis, _, place in model.natural.faces for node in substitute(values, {domain.x[axis]: place})]
    bounds = enclose(on_sides, {}, 1)
    is_clear = not (model.natural.poles or any(bounds[node].farthest[0] != 0 for node in on_sides))
    has_source = not all(part.is_initial for part in narrow.parts)
    return is_clear and not equation.has_jumps([*domain.x, *[domain.t] * has_source])


class Bridges:
    """The bridges of one walk, to its source and its initial data. They go first, while the walk waits at its start."""

    def __init__(self, walk: PdeWalk, parts: Sequence[NarrowPart], step: float | None) -> None:
        """Steps do not adapt, so they resolve layers and holes everywhere, unless the user has fixed the `step`."""
        resolution = resolution_of(walk.model, walk.query_points)
        stepping = Stepping(step) if step else affordable_stepping(walk.model, resolution, True, False).flattened()
        pull = _PULLED_STEPS * max(stepping.step, resolution.stepping(True, True).step)
        stride = _Stride(stepping.step, stepping.rotates, pull, resolution.rates.spiral > 0)
        self._graph, self._all = walk.graph, [_Bridge(walk, part, stride) for part in parts]
        self._stepping = [bridge for bridge in self._all if not bridge.is_exact]
        self._dimensions, self.are_exact = walk.dimensions, not self._stepping

    def heights(self) -> Array:
        """By query point, return what a rare walk could gain."""
        return np.asarray(np.sum([bridge.heights() for bridge in self._all], axis=0))

    def started(self, state: State) -> State:
        """Add their entries to a walk's first state. An exact bridge is scored at once."""
        for bridge in self._all:
            state = state | ({"score": state["score"] + bridge.exact()} if bridge.is_exact else bridge.start())
        return state

    def stepped(self, old: State, new: State, normals: Sequence[Node], level: int) -> State:
        """Step the bridges, and take the walk's step to `new` only if they were over."""
        new = self._waited([old], old, new)
        for bridge in self._stepping:
            new |= bridge.stepped(old, normals, level)
        return new

    def coupled(
        self, fine: State, coarse: State, step: tuple[State, State, list[Node]], level: int
    ) -> tuple[State, State, list[Node]]:
        """The same for the coupled `step` of two walks, which both wait for the bridges of both."""
        new_fine, new_coarse = (
            self._waited([fine, coarse], fine, step[0]),
            self._waited([fine, coarse], coarse, step[1]),
        )
        count, normals = self._dimensions, step[2]
        if self._stepping:
            normals = normals + self._graph.symbols("normal", 2 * count - len(normals))
        for bridge in self._stepping:
            finer, coarser = bridge.coupled(fine, coarse, [normals[:count], normals[count:]], level)
            new_fine, new_coarse = new_fine | finer, new_coarse | coarser
        return new_fine, new_coarse, normals

    def _waited(self, states: Sequence[State], old: State, new: State) -> State:
        waits = self._graph.fold("add", [bridge.is_under_way(state) for bridge in self._stepping for state in states])
        return {key: waits.apply("select", node, new[key]) for key, node in old.items()}

    def score(self, state: State) -> Node:
        """Return what the bridges that took steps are worth."""
        return self._graph.fold("add", [bridge.entry(state, "weight") for bridge in self._stepping])


class _Bridge:
    """The bridge to one narrow part."""

    def __init__(self, walk: PdeWalk, part: NarrowPart, stride: _Stride) -> None:
        self._walk, self._model, self._graph = walk, walk.model, walk.graph
        self._stride = stride
        self._name, self._noise = "initial" if part.is_initial else "source", walk.model.equation.noise()
        model, graph, points = walk.model, walk.graph, walk.query_points
        self._is_constant = all(node.value is not None for node in model.equation.nodes[:-1])
        self.is_exact = self._is_constant and not model.domain.has_walls
        self._horizon, now = walk.per_start(points.horizons), walk.per_start(points.locations.t)

        def value(y: Point, lag: Node) -> Node:
            time = now + model.equation.rate * lag
            counts = graph.zero.apply("less", model.signed_distance(y, time, DistanceQuery()).apply("min", lag))
            counts *= lag.apply("less_equal", self._horizon) if model.is_parabolic else graph.one
            return counts.apply("select", model.at([part.value], y, time)[0], 0)

        def nearby(lag: Node, normals: list[Node]) -> Point:
            drift, noise, _ = self._coefficients(walk.origin, now)
            return _stepped(walk.origin, drift, noise, lag, normals)

        def nearby_density(lag: Node, y: Point) -> Node:
            return self._log_density(walk.origin, y, now, lag)[0].apply("exp")

        self._law = self._horizon if part.is_initial else self._lags(part)
        y, lag, mass, self._timing = draw_target(
            part, value, nearby, nearby_density, Lags(now, model.equation.rate, self._law)
        )
        # A lag that is out of range has no density, and no mass.
        mass = graph.zero.apply("less", lag).apply("select", mass, 0)
        self._target, self._lag, self._mass, self._now = y, mass.apply("select", lag, stride.step), mass, now
        longest = min(stride.pull, float(np.ptp(model.domain.times)) if model.is_parabolic else math.inf)
        halvings = 0 if self._is_constant else pull_halvings(part, longest, stride.is_curved)
        self._lay_steps(stride.step, longest / 2**halvings if halvings else stride.pull)
        self._jumps_in_time = bool(analyse(model.equation.nodes[:-1], [model.space.t]).jumps)

    def _lay_steps(self, step: float, pull: float) -> None:
        """Near a wall, the steps at either end are as short as the time to reach it, so that level 0 resolves that.

        The last steps also halve until they fit into the pull.
        """
        model, graph, points, lag = self._model, self._graph, self._walk.query_points, self._lag
        opening = closing = self._first_gap = graph.zero
        if model.domain.has_walls:
            time = self._now + model.equation.rate * lag
            self._first_gap = self._walk.per_start(points.distances)
            last_gap = model.signed_distance(self._target, time, DistanceQuery())
            ends = (self._walk.origin, self._now, self._first_gap), (self._target, time, last_gap)
            ratios = (model.at([model.equation.trace], x, t)[0] * lag.apply("min", step) / gap**2 for x, t, gap in ends)
            halvings = ((ratio / len(self._target)).apply("log") / _LOG_2 for ratio in ratios)
            opening, closing = (
                each.apply("finite_or", 0).apply("max", 0).apply("min", _MOST_HALVINGS) for each in halvings
            )
        if pull < _PULLED_STEPS * step:
            # The last k of c closing steps take (2^k - 1) / 2^c / log 2 full ones.
            fewest = (lag.apply("min", step) * ((2**_PULLED_STEPS - 1) / _LOG_2 / pull)).apply("log") / _LOG_2
            closing, pulled = closing.apply("max", fewest), (closing - fewest).apply("max", 0) + _PULLED_STEPS
        else:
            pulled = closing + pull / step
        self._count = ((lag / step + opening + closing).apply("floor") + 1).apply("min", MOST_BRIDGE_STEPS)
        grid = _Grid(graph.one, closing, self._count - opening)
        self._grid = grid._replace(unit=lag / grid.time(self._count))
        self._pulled = graph.constant(math.inf) if self._is_constant else (pulled + 0.5).apply("floor")

    def _lags(self, part: NarrowPart) -> Scale:
        """Cover the times from that to reach the nearest mode, up to that in which walks end or fade."""
        walk, model, points, gaps = self._walk, self._model, self._walk.query_points, part.distances
        traces = model.variances(points.locations).sum(axis=0)
        speeds = np.linalg.norm(model.speeds(points.locations), axis=0)
        room = np.minimum(model.domain.inradius, np.maximum(gaps.max(axis=1), part.frame.deviations.max()))
        least, most = (1 / (traces / size**2 + speeds / size) for size in (gaps.min(axis=1) / 2, 2 * room))
        end = self._horizon if model.is_parabolic else None
        return Scale(walk.per_start(np.minimum(least, most / 4)), walk.per_start(most), end)

    def _coefficients(self, x: Point, time: Node) -> tuple[list[Node], _Noise, Node]:
        equation = self._model.equation
        potential, *rest = self._model.at([equation.potential, *equation.drift, *self._noise.values()], x, time)
        return rest[: len(x)], dict(zip(self._noise, rest[len(x) :], strict=True)), potential

    def _log_density(self, x: Point, y: Point, time: Node, step: Node) -> tuple[Node, Node]:
        """Return the logarithm of the density of one step from x to y, and of its greatest density anywhere."""
        drift, noise, _ = self._coefficients(x, time)
        needed = _needed_noise(x, y, drift, noise, step)
        peak = _log_peak(noise, step, len(x))
        return peak - dot(needed, needed, self._graph.zero) / (2 * step), peak

    def _log_direct(self) -> Node:
        """Return the logarithm of the weight of one step all the way, with the coefficients at its start."""
        potential = self._coefficients(self._walk.origin, self._now)[2]
        return self._log_density(self._walk.origin, self._target, self._now, self._lag)[0] + potential * self._lag

    def exact(self) -> Node:
        """Return the score if one step is exact."""
        return self._mass * self._log_direct().apply("exp")

    def heights(self) -> Array:
        """By query point, return the mean size over the targets of the score with the luckiest lag and path.

        That path meets no wall, and is at the target when the pull begins. The lag matters where a drift or a moving
        source passes quickly, and finer and finer scans find it.
        """
        walk, lag, luckiest = self._walk, self._lag, self._log_direct()
        if not self._is_constant:
            time, pulled = self._now + self._model.equation.rate * lag, self._grid.time(self._pulled)
            peak = self._log_density(self._target, self._target, time, pulled)[1]
            luckiest = self._pulled.apply("less", self._count).apply("select", peak, luckiest)
        if isinstance(self._law, Scale):
            # Few walks last longer, though the lags have a long tail.
            luckiest = lag.apply("less", self._law.most).apply("select", luckiest, -math.inf)
        luckiest, starts = luckiest + abs(self._mass).apply("log"), len(walk.query_points)
        each = max(_TARGETS // starts, _FEWEST_TARGETS)
        bindings = {node: row.repeat(_SCAN) for node, row in probes([luckiest], walk.parameters, starts, each).items()}
        best, offsets = np.full((starts * each, 1), 0.5), (np.arange(_SCAN) - _SCAN // 2) / _SCAN
        for zoom in range(_ZOOMS):
            uniforms = (best + offsets * (2 / _SCAN) ** zoom).clip(1e-12, 1 - 1e-12)
            (values,) = evaluate([luckiest], bindings | {self._timing: uniforms.ravel()}, uniforms.size)
            values = np.where(values < math.inf, values, -math.inf).reshape(uniforms.shape)
            best = np.take_along_axis(uniforms, values.argmax(axis=1, keepdims=True), axis=1)
        return np.asarray(np.exp(values.max(axis=1)).reshape(starts, each).mean(axis=1))

    def start(self) -> State:
        """The entry "left" counts the steps of level 0 to go, "time" is their length, and "gap" is to the walls."""
        own: State = dict(zip(_Grid._fields, self._grid, strict=True))
        own |= {"left": self._mass.apply("select", self._count, 0), "time": self._lag, "weight": self._mass}
        own |= {"arrival": self._horizon - self._lag, "gap": self._first_gap, "pulled": self._pulled}
        own |= {f"x {at}": node for at, node in enumerate(self._walk.origin)}
        return self._named(own | {f"y {at}": node for at, node in enumerate(self._target)})

    def _grid_of(self, state: State) -> _Grid:
        return _Grid(*(self.entry(state, key) for key in _Grid._fields))

    def _named(self, own: State) -> State:
        return {f"{self._name} {key}": node for key, node in own.items()}

    def entry(self, state: State, key: str) -> Node:
        """Return one of its entries in a state."""
        return state[f"{self._name} {key}"]

    def is_under_way(self, state: State) -> Node:
        """Build the condition that it has steps to go and is still inside."""
        return self._graph.zero.apply("less", self.entry(state, "left") * abs(self.entry(state, "weight")))

    def _is_pulled(self, state: State) -> Node:
        left = self.entry(state, "left")
        return self._graph.one if self._is_constant else left.apply("less_equal", self.entry(state, "pulled"))

    def stepped(self, state: State, normals: Sequence[Node], level: int) -> State:
        """Return its entries after one step."""
        graph, count = self._graph, self._walk.dimensions
        left, time, weight = (self.entry(state, key) for key in ("left", "time", "weight"))
        later = self._grid_of(state).time(left - 2.0**-level)
        step = time - later
        x, y = ([self.entry(state, f"{key} {at}") for at in range(count)] for key in "xy")
        clock, is_pulled = self.entry(state, "arrival") + time, self._is_pulled(state)
        # Midpoints could lie on the same side of a jump on all levels, which would then agree on a wrong value.
        now = self._model.time(clock - step * (graph.draw() if self._jumps_in_time else 0.5))
        drift, noise, potential = self._coefficients(x, now)
        if self._stride.rotates:
            # The noise is added after the flow, so that the step stays normal.
            drift = self._mean_drift(x, now, step)
        # From here, the drift alone would lead to the target.
        backward = self._mean_drift(y, now, is_pulled.apply("select", -later, 0)) if self._stride.is_curved else drift
        aim = [end - slope * later for end, slope in zip(y, backward, strict=True)]

        # The step's own normal variates become pull + z sqrt(shrink), so the last one lands on the target.
        shrink, scale = later / time, step.apply("sqrt") / time
        pulls = [needed * scale for needed in _needed_noise(x, aim, drift, noise, step)]
        pulled = [pull + shrink.apply("sqrt") * z for pull, z in zip(pulls, normals, strict=True)]
        drawn = 0.5 * (dot(normals, normals, graph.zero) + count * shrink.apply("log"))
        ratio = shrink.apply("select", drawn, _log_peak(noise, step, count)) - 0.5 * dot(pulled, pulled, graph.zero)
        used = [is_pulled.apply("select", *pair) for pair in zip(pulled, normals, strict=True)]
        moved = _stepped(x, drift, noise, step, used)

        weight = weight * (is_pulled.apply("select", ratio, 0) + potential * step).apply("exp")
        if self._model.natural.faces:
            # No pull can move a path that rests on a natural side.
            weight = (is_pulled * (1 - _determinant(noise, count).apply("sign"))).apply("select", 0, weight)
        new: State = {"left": left - 2.0**-level, "time": later, **{f"x {at}": node for at, node in enumerate(moved)}}
        if self._model.domain.has_walls:
            new["gap"], survival = self._survival(x, moved, self.entry(state, "gap"), noise, clock, step)
            weight = weight * survival
        goes_on = self.is_under_way(state)
        new = self._named(new | {"weight": weight})
        return {key: goes_on.apply("select", node, state[key]) for key, node in new.items()}

    def _mean_drift(self, x: Point, time: Node, step: Node) -> list[Node]:
        model = self._model
        return mean_drift(lambda point, _: model.at(model.equation.drift, point, time), x, step, [step * 0] * len(x))

    def _survival(self, x: Point, moved: Point, gap: Node, noise: _Noise, clock: Node, step: Node) -> tuple[Node, Node]:
        """Return the new distance from the walls, and the chance that a Brownian bridge stays off a flat wall."""
        model, zero = self._model, self._graph.zero
        new_gap = ahead = model.signed_distance(moved, model.time(clock - step), DistanceQuery())
        normal = substitute(model.domain.shape.wall(x).normal, {model.space.t: model.time(clock)})
        if math.isfinite(model.domain.thinnest_wall):
            # The step may land beyond a plate, so the nearest tangent plane counts as a wall.
            ahead = ahead.apply("min", gap - dot(normal, [b - a for a, b in zip(x, moved, strict=True)], zero))
        across = [dot([noise.get((i, j), zero) for i in range(len(x))], normal, zero) for j in range(len(x))]
        variance = noise[0, 0] ** 2 if model.equation.isotropic else dot(across, across, zero)
        return new_gap, -(-2 * gap * ahead.apply("max", 0) / (variance * step)).apply("expm1")

    def coupled(self, fine: State, coarse: State, normals: Sequence[Sequence[Node]], level: int) -> tuple[State, State]:
        """Take two fine steps and one coarse step. The second pull undoes some of the first step's noise."""
        half = fine | self.stepped(fine, normals[0], level)
        grid, left, time = self._grid_of(coarse), self.entry(coarse, "left"), self.entry(coarse, "time")
        middle, later = (grid.time(left - steps * 2.0**-level) for steps in (1, 2))
        share = (time - middle) / (middle - later) * self._is_pulled(coarse).apply("select", later / time, 1)
        sums = [(a * share.apply("sqrt") + b) / (share + 1).apply("sqrt") for a, b in zip(*normals, strict=True)]
        return self.stepped(half, normals[1], level), self.stepped(coarse, sums, level - 1)


def _stepped(x: Point, drift: Point, noise: _Noise, step: Node, normals: Point) -> list[Node]:
    moved = [start + slope * step for start, slope in zip(x, drift, strict=True)]
    for (i, j), entry in noise.items():
        moved[i] = moved[i] + entry * step.apply("sqrt") * normals[j]
    return moved


def _needed_noise(x: Point, y: Point, drift: Point, noise: _Noise, time: Node) -> list[Node]:
    """Solve for the Brownian increments with which one step goes from x to y."""
    needed: list[Node] = []
    for i, (start, end, slope) in enumerate(zip(x, y, drift, strict=True)):
        earlier = dot([noise.get((i, j), time.graph.zero) for j in range(i)], needed, time.graph.zero)
        needed.append((end - start - slope * time - earlier) / noise[i, i])
    return needed


def _log_peak(noise: _Noise, step: Node, count: int) -> Node:
    """Return the logarithm of a step's density at its mean."""
    return (step * math.tau).apply("log") * (-count / 2) - _determinant(noise, count).apply("log")


def _determinant(noise: _Noise, count: int) -> Node:
    return noise[0, 0].graph.fold("mul", [noise[at, at] for at in range(count)])
