"""Finds where a nonlinear or random system needs small steps, on a deterministic reference path.

The path comes from the embedded Runge-Kutta pair of Dormand and Prince, with a lane for each of some values of the
parameters. Only its steps and the Jacobian's size along it are kept: no value of it enters an estimate. It also
tells blow-up, stiffness and an undefined right-hand side from one another.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._analysis.features import analyse
from rmcserve._analysis.resolution import Resolution
from rmcserve._analysis.roughness import candidates
from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.derivatives import directional
from rmcserve._graph.evaluation import Array, Compiled, blame, evaluate, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Node, dependents, dot, find, parts_of, substitute
from rmcserve._graph.operations import EVEN, SIGMOIDS, SWITCHES
from rmcserve._methods.ode.mesh import IntegrationInterval, MeshedSystem, spectral_radius
from rmcserve._models.ode.system import OdeSystem
from rmcserve._problem.errors import SolveError
from rmcserve._result.result import ResultWarning

_STAGES = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_TIMES = [0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1]
_ERRORS = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_TOLERANCE = 1e-6
_TOLERANCE_AT_SWITCHES = 1e-12
"""Steps must close in on the very place where the sampled paths will switch."""
_CROSSING = 1e-12
"""A step across a switch may take this share of the range."""
_SMALL_ARGUMENT = 4
_LANES = 128
_CHUNK = 256
_MOST_STEPS = 200_000
_STEPS_IN_LAYER = 4
"""At the step that the search gives, a layer fills at least a sixth of one."""
_FELT_BAND = 5e-4
"""The pair's error control closes in on a band that holds the paths, if crossing it takes this share of the range. It
passed over one of 2e-5, and still found one of 2e-4."""
_STIFF_STEP = 2.5
"""The pair is stable up to a step times rate of 3.3, and accurate only far below that."""
_STIFF_ADVICE = "an implicit classical solver, such as Radau or BDF, is the better tool"


def with_reference_path(context: Context, meshed: MeshedSystem) -> Stage[MeshedSystem]:
    """Refine the cells along the reference path, unless the coefficients were known without one."""
    if meshed.has_known_coefficients:
        return meshed
    path, intervals = _ReferencePath(meshed.system, bool(meshed.switches)), []
    for interval in meshed.intervals:
        if meshed.system.sources:
            interval = replace(interval, density=np.maximum(interval.density, _density_for_layers(meshed, interval)))
        intervals.append((yield from path.follow(interval)))
    if path.stiff_steps > 4 * _CHUNK:
        message = f"the equations are stiff, so stability and not accuracy sets the steps; {_STIFF_ADVICE}"
        context.warnings.append(ResultWarning("stiff", message))
    return replace(meshed, intervals=intervals)


def _density_for_layers(meshed: MeshedSystem, interval: IntegrationInterval) -> float:
    """Each sample of a random ODE crosses a thin layer at a time of its own, so all steps must be as short as that."""
    system, graph, direction = meshed.system, meshed.system.time.graph, interval.direction
    time = graph.symbol("elapsed")
    slopes = [slope * direction for slope in system.rows_at(system.slopes, time * direction, system.states)]
    flow = Diffusion(time, system.states, slopes, [{} for _ in slopes], graph.zero, graph.one)
    timed = set(parts_of(slopes, {time, *system.sources}))
    if not candidates(flow, timed):
        return 0.0
    sources = dict(zip(system.sources, _parameter_values(len(system.sources)), strict=True))
    initial = dict(zip(system.states, evaluate(system.initial, sources, _LANES), strict=True))
    survey = Survey.of(flow, Points({time: np.full(_LANES, interval.edges[0]), **initial, **sources}), interval.edges)
    resolution = Resolution.of(flow, survey, interval.length / 4, timed)
    density = _STEPS_IN_LAYER / resolution.layers.uniform_step if resolution.layers else 0.0
    if resolution.sliding < _FELT_BAND * interval.length:
        density = max(density, 1 / resolution.sliding)
    if density * interval.length > _MOST_STEPS:
        raise SolveError(
            f"the right-hand side has a layer so thin that it needs {density * interval.length:.2g} steps, which passes"
            f" the limit of {_MOST_STEPS:,} for a random ODE; make it wider, or use the kind sde, whose steps adapt"
        )
    return density


def _watched(system: OdeSystem, step: Node) -> list[tuple[Node, Node | None]]:
    """List functions of the states near whose zeros the right-hand side switches or may peak.

    A narrow window between two switches, or a peak, leaves no trace in a step's error. A peak's function comes with
    the argument that must stay small as the zero is crossed.
    """
    moving = dependents(system.entries, set(system.states).__contains__)
    slopes = system.rows_at(system.slopes, system.time, system.states)
    flow = {system.time: step.graph.one, **dict(zip(system.states, slopes, strict=True))}
    watched: list[tuple[Node, Node | None]] = []
    for node, gap, _ in analyse(system.entries, system.states).switches:
        watched += [(gap, None)] * (node.op != "equal")
        if node.op not in ("equal", "floor"):
            # A window lies around a turn of its gap. That matters while the gap could reach 0 within a step.
            (rate,) = directional([gap], flow)
            watched.append((rate, _SMALL_ARGUMENT * step * rate / gap))
    for node in moving:
        if node.op in SIGMOIDS or node.op in EVEN - SWITCHES:
            watched.append((node.args[0], node.args[0]))
        elif node.op == "exp" or (node.op == "pow" and (node.args[0].value or 0) > 0):
            exponent = node.args[-1] * (1 if node.op == "exp" else node.args[0].apply("log"))
            powers = find([exponent], "pow", "mul", "abs")
            bases = [part.args[0] for part in powers if part in moving and _is_even(part)]
            watched += [(base, exponent) for base in [*bases, exponent]]
    return watched


def _is_even(node: Node) -> bool:
    """Say whether a power, a product or an absolute value loses the sign of its first argument."""
    return node.args[0] is node.args[-1] or (node.op == "pow" and (node.args[1].value or 1) % 2 == 0)


def _parameter_values(sources: int) -> Array:
    """Return a Latin hypercube, whose outermost values lie far in the tails."""
    levels = np.linspace(0, 1, _LANES).clip(coverage.REFERENCE_TAIL, 1 - coverage.REFERENCE_TAIL)
    return np.random.default_rng(0).permuted(np.tile(levels, (sources, 1)), axis=1) if sources else np.zeros((0, 1))


def _crossed(watched: Sequence[tuple[Node, Node | None]], places: Sequence[dict[Node, Node]]) -> Node:
    """Return 1 if a watched function changes its sign within a step while its argument is not small, and else 0."""
    graph, flags = next(iter(places[0])).graph, []
    for gap, argument in watched:
        first, *others = (substitute([gap], place)[0] for place in places)
        flag = graph.fold("max", [(first.apply("sign") * other).apply("less", 0) for other in others])
        if argument is not None:
            sizes = [abs(substitute([argument], place)[0]) for place in (places[0], places[-1])]
            flag *= graph.apply("less", _SMALL_ARGUMENT, sizes[0].apply("max", sizes[1]))
        flags.append(flag)
    return graph.fold("max", flags).apply("finite_or", 0)


class _ReferencePath:
    def __init__(self, system: OdeSystem, is_rough: bool) -> None:
        self._system, self._is_rough, self.stiff_steps = system, is_rough, 0
        self._sources = _parameter_values(len(system.sources))
        self._is_at_peak = False
        self._jacobian = system.jacobian(system.slopes)
        self._entries = list(dict.fromkeys(e for row in self._jacobian for e in row.entries if e.value is None))
        self._tolerance = _TOLERANCE_AT_SWITCHES if is_rough and not system.sources else _TOLERANCE
        graph, states = system.time.graph, system.states
        begin, step = graph.symbols("step", 2)
        largest = graph.symbols("largest", len(states))
        slopes: list[list[Node]] = []
        self._stages: list[Node] = []
        watched = _watched(system, step) if self._sources.shape[1] == 1 else []
        places = []
        for share, weights in zip(_TIMES, _STAGES, strict=True):
            ends = [y + step * dot(weights, [k[at] for k in slopes], graph.zero) for at, y in enumerate(states)]
            slopes.append(system.rows_at(system.slopes, begin + step * share, ends))
            self._stages += slopes[-1]
            places.append({system.time: begin + step * share, **dict(zip(states, ends, strict=True))})
        sizes = [size.apply("max", abs(end)) for size, end in zip(largest, ends, strict=True)]
        # A state that has always been 0 has no scale to judge its error by, but it must stay finite.
        errors = [
            abs(step * dot(_ERRORS, [k[at] for k in slopes], graph.zero)) / old.apply("select", new, math.inf)
            for at, (old, new) in enumerate(zip(largest, sizes, strict=True))
        ]
        rates = substitute(self._entries, places[-1])
        error = graph.fold("max", errors)
        outputs = [*ends, *sizes, *system.sources, error, _crossed(watched, places), *map(abs, rates)]
        self._inputs = [*states, *largest, *system.sources]
        self._clock = (begin, step)
        self._step = Compiled(lower(outputs, self._clock, self._inputs))

    def follow(self, interval: IntegrationInterval) -> Stage[IntegrationInterval]:
        """Integrate over an interval, and return it with the path's steps and rates."""
        ends: list[float] = [interval.edges[0]]
        rates, sizes, slow_chunks = [np.zeros(0)], [], 0
        for end, entries in self._steps(interval):
            ends.append(end)
            sizes.append(entries)
            if len(sizes) < _CHUNK:
                continue
            rates.append(self._rates(sizes))
            sizes, widths = [], np.diff(ends[-2 * _CHUNK - 1 :])
            is_stiff = np.median(rates[-1] * widths[-_CHUNK:]) > _STIFF_STEP
            self.stiff_steps += _CHUNK * int(is_stiff)
            # Steps that keep shrinking are on their way to a singular point, and will soon be there.
            is_steady = widths[-_CHUNK:].sum() > widths[:_CHUNK].sum() / 2
            is_slow = is_steady and interval.edges[-1] - end > 2 * _MOST_STEPS * widths.mean()
            slow_chunks = slow_chunks + 1 if is_slow else 0
            if slow_chunks > 16 or len(ends) > _MOST_STEPS:
                raise self._too_slow(interval.direction * end, float(np.median(rates[-1])) if is_stiff else None)
            yield None
        every = np.concatenate([*rates, self._rates(sizes)])
        if len(every) and self._is_at_peak and every[-1] > max(1 / (_TOLERANCE * interval.length), 1e3 * every.min()):
            where = self._where(interval.direction * ends[-1])
            raise SolveError(f"the solution blows up {where}, or so soon after it that no estimate can be trusted")
        return interval.along(np.array(ends), every)

    def _rates(self, sizes: Sequence[Array]) -> Array:
        columns = np.nan_to_num(np.reshape(sizes, (len(sizes), len(self._entries))), posinf=0.0).T
        return spectral_radius(self._jacobian, dict(zip(self._entries, columns, strict=True)), len(sizes))

    def _steps(self, interval: IntegrationInterval) -> Iterator[tuple[float, Array]]:
        """Yield each step's end, and the size there of each entry of the Jacobian."""
        system, lanes = self._system, self._sources.shape[1]
        initial = np.array(evaluate(system.initial, dict(zip(system.sources, self._sources, strict=True)), lanes))
        values, rows = np.concatenate([initial, np.abs(initial), self._sources]), len(self._inputs)
        step = 1e-4 * interval.length
        # Every lane switches at a time of its own, and no mesh can suit them all.
        worst = np.median if self._is_rough else np.max
        for now, last in np.array([interval.edges[:-1], interval.edges[1:]]).T[~interval.is_gap].tolist():
            while now < last:
                end = min(now + step, last)
                clock = [interval.direction * now, interval.direction * (end - now)]
                stepped = self._step(clock, values)
                is_finite = np.isfinite(stepped[: rows + 1]).all()
                error = float(worst(stepped[rows])) / self._tolerance if is_finite else math.inf
                if stepped[rows + 1, 0] > 0 and end - now > max(_CROSSING * interval.length, 64 * math.ulp(now)):
                    step = (end - now) / 3
                    continue
                proposed = (end - now) * min(max(0.9 * (error + 1e-9) ** -0.2, 0.2), 5)
                if error <= 1:
                    step = max(proposed, step if end == last else 16 * math.ulp(end))
                    now, values = end, stepped[:rows]
                    yield end, stepped[rows + 2 :].max(axis=1)
                elif (step := proposed) < max(16 * math.ulp(now), 1e-100 * interval.length):
                    if not self._is_rough or error * self._tolerance > 1e-3:
                        raise self._stuck(clock, values, stepped)
                    now, values, step = end, stepped[:rows], 4 * (end - now)
                    yield end, stepped[rows + 2 :].max(axis=1)
        last_sizes, largest = np.abs(values[: 2 * len(initial)]).reshape(2, -1)
        self._is_at_peak = bool(((last_sizes == largest) & (largest > 1e4 * np.abs(initial).ravel())).any())

    def _where(self, time: float) -> str:
        lanes = " for some values of the parameters" if self._system.sources else ""
        return f"near {self._system.time.label} = {time:.6g}{lanes}"

    def _stuck(self, clock: Sequence[float], values: Array, stepped: Array) -> SolveError:
        system, where = self._system, self._where(clock[0])
        lane = int(np.nan_to_num(stepped[len(self._inputs)], nan=np.inf).argmax())
        bindings = dict(zip([*self._clock, *self._inputs], [*clock, *values[:, lane]], strict=True))
        nodes = evaluate_all([*system.initial, *self._stages], bindings, 1)
        sizes = np.abs(values[: len(system.states), lane])
        if sizes.max() > 1e100:
            return SolveError(f"the solution overflows double precision (1.8e308) {where}")
        for node in (node for node in [*system.initial, *self._stages] if np.isnan(nodes[node][0])):
            span, fault = blame(node, nodes, 0, system.span)
            return SolveError(f"{span} is {fault} {where}")
        moves = np.nan_to_num(np.abs([nodes[slope][0] for slope in self._stages[: len(sizes)]]), posinf=1e300)
        fastest = int((moves / values[len(sizes) : 2 * len(sizes), lane].clip(1e-300)).argmax())
        name, is_growing = system.states[fastest].label, sizes[fastest] == values[len(sizes) + fastest, lane]
        cause = name if is_growing else f"the slope of {name}"
        return SolveError(f"the solution blows up {where}, where {cause} grows without bound; it ends there")

    def _too_slow(self, time: float, stiff_rate: float | None) -> SolveError:
        limit = f"{self._where(time)}, and would need more than the limit of {_MOST_STEPS:,} pilot steps"
        if stiff_rate is not None:
            kind = "random" if self._system.sources else "nonlinear"
            cause = f"these {kind} equations are stiff, with a rate of {stiff_rate:.2g}"
            return SolveError(f"{cause} {limit}; {_STIFF_ADVICE}")
        if self._is_rough:
            return SolveError(f"the right-hand side switches back and forth {limit}; write the switch as a steep tanh")
        return SolveError(f"the solution changes fast {limit}; the range is too long, or the slope is singular there")
