"""From a method's steps to a plan for rust/samplers/stopped_walk."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rmcserve._estimation.protocol import REPLICATES, Sampler
from rmcserve._graph.attached import Attachments
from rmcserve._graph.evaluation import Array
from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._models.pde.model import PdeModel, QueryPoints

State: TypeAlias = dict[str | int, Node]
"""First "margin", which is above 0 while the walk goes on. Coordinates go by their numbers. "clock" counts down."""
CAPPED, ESCAPED, TIMES = range(3)
"""The outputs after those of the estimates. Times are of each launch, or if there are many, their mean."""
TURN = "turn"
"""The name of the two coordinates of a uniform point on the unit circle."""
MOST_TIMED_LAUNCHES = 256
_MOST_OPENING_STEPS = 8
_ENDING_COST = 60
_BATCHES = 16
_BATCH_COST = 2**26
"""In additions. Lanes run empty at the end of a batch, so batches are long."""


class Ending(NamedTuple):
    value: Node
    is_capped: Node
    other: Node | None = None
    """Whether the walk escaped, if it can; or its control variate."""


class StoppedProcess(ABC):
    """Each level has about half the bias of the one before."""

    name: str
    highest_level: int
    least_order: float
    is_timed, is_exact, can_escape = True, False, False
    sobol_dimensions = 0
    """As many first steps as fit into these take Sobol points."""

    def __init__(self, model: PdeModel, query_points: QueryPoints) -> None:
        self.model, self.query_points, self.graph = model, query_points, model.space.vocabulary.graph
        self.dimensions = len(model.space.x)
        self.parameters: dict[Node, Array] = {}
        self.origin = [self.per_launch(row) for row in query_points.places.x]

    def per_launch(self, values: Array) -> Node:
        if len(set(values.tolist())) <= 1:
            return self.graph.constant(values[0] if len(values) else 1.0)
        symbol = self.graph.symbol("parameter")
        self.parameters[symbol] = values
        return symbol

    def point(self, state: State) -> list[Node]:
        return [state[axis] for axis in range(self.dimensions)]

    @abstractmethod
    def start(self, level: int) -> State: ...

    @abstractmethod
    def step(self, state: State, level: int) -> tuple[State, list[Node]]:
        """Also the random numbers that it takes: normal ones, then maybe a pair called `TURN`."""

    @abstractmethod
    def end(self, state: State, level: int) -> Ending: ...

    def coupled(self, fine: State, coarse: State, level: int) -> tuple[State, State, list[Node]] | None:
        """A step of both levels on the same random numbers, if the method has one."""
        return None

    @abstractmethod
    def growth(self, level: int) -> float:
        """Of a walk's steps, from level 0."""

    @abstractmethod
    def most_steps(self, level: int) -> int: ...

    @abstractmethod
    def describe(self, level: int) -> dict[str, Any]: ...

    def splitting(self, level: int) -> int:
        return 1


def after_roulette(state: State, least: float) -> State:
    """A walk's "luck" is one uniform number for all its turns, so that coupled levels end together."""
    chance = (abs(state["weight"]) / least).apply("min", 1)
    survives = state["luck"].apply("less", chance)
    raised, margin = (
        survives.apply("select", state["weight"] / chance, 0),
        survives.apply("select", state["margin"], -1),
    )
    return {**state, "weight": raised, "margin": margin, "luck": survives.apply("select", state["luck"] / chance, 1)}


def drawn(nodes: Sequence[Node], takes: Sequence[Node]) -> list[Node]:
    """With the random numbers of a step made from uniform ones."""
    made = {own: own.graph.draw().apply("normal_quantile") for own in takes if own.label != TURN}
    if turn := [own for own in takes if own.label == TURN]:
        angle = turn[0].graph.draw() * math.tau
        made |= {turn[0]: angle.apply("cos"), turn[1]: angle.apply("sin")}
    return substitute(nodes, made)


def _opened(method: StoppedProcess, state: State, level: int) -> tuple[State, list[Node], int]:
    """After its first steps. Also the Sobol coordinates that these take, and how many steps they are."""
    draws, steps = _draws(state), 0
    while steps < (1 if method.is_exact else _MOST_OPENING_STEPS):
        stepped, takes = method.step(state, level)
        goes_on = method.graph.zero.apply("less", state["margin"])
        rows = drawn([goes_on.apply("select", stepped[key], own) for key, own in state.items()], takes)
        new = dict(zip(state, rows, strict=True))
        if len(_draws(new)) > method.sobol_dimensions:
            break
        # Within a step, the direction is drawn last and matters most.
        state, draws, steps = new, draws + [own for own in _draws(new)[::-1] if own not in draws], steps + 1
    coordinates = {own: method.graph.symbol("coordinate") for own in draws[: method.sobol_dimensions]}
    return dict(zip(state, substitute(list(state.values()), coordinates), strict=True)), [*coordinates.values()], steps


def _draws(state: State) -> list[Node]:
    return sorted((node for node in topological(state.values()) if node.op == "draw"), key=lambda node: node.number)


def _symbols(method: StoppedProcess, start: State, level: int) -> State:
    """What starts alike in all walks and never changes needs no row."""
    state: State = {key: method.graph.symbol(str(key)) for key in start}
    stepped = method.step(state, level)[0]
    return {
        key: start[key] if stepped[key] is own and start[key].value is not None else own for key, own in state.items()
    }


def _rows(state: State, symbols: State) -> list[Node]:
    return [state[key] for key, own in symbols.items() if own.value is None]


class Tapes:
    """Of one level, or of the first of two less the second. The scores are the value, whether the walk was capped, its
    time, and maybe one more."""

    def __init__(self, method: StoppedProcess, levels: Sequence[int]) -> None:
        self._method, self._level, self.attachments = method, levels[0], Attachments()
        self._starts = starts = [method.start(level) for level in levels]
        self._states = states = [_symbols(method, start, level) for start, level in zip(starts, levels, strict=True)]
        inputs = [_rows(state, state) for state in states]
        self._legs, self.rows, self.step_costs, self._ending_cost = list[dict[str, Any]](), 1, list[int](), 0
        for sign, level, state, own in zip((1, -1), levels, states, inputs, strict=False):
            (stepped, normals), ending = method.step(state, level), method.end(state, level)
            data, tape = self._stride(_rows(stepped, state), own, normals, 1)
            scores = [ending.value * sign, ending.is_capped, state["clock"] * -sign]
            scores += [ending.other * sign] if ending.other else []
            finish = lower(scores, (), own, attachments=self.attachments)
            self._legs.append({"stride": data, "finish": finish.data})
            self.step_costs.append(tape.cost + 12 * len(normals))
            self._ending_cost += finish.cost + _ENDING_COST + 10 * len(own)
            self.rows = max(self.rows, tape.rows)

        self.first = [node for start, state in zip(starts, states, strict=True) for node in _rows(start, state)]
        self._coupled = None
        if len(levels) == 2 and (found := method.coupled(states[0], states[1], levels[0])):
            fine, coarse, normals = found
            both = [fine["margin"].apply("min", coarse["margin"]), *_rows(fine, states[0]), *_rows(coarse, states[1])]
            work = 3 if len(normals) > len(method.step(states[0], levels[0])[1]) else 1
            self._coupled = self._stride(both, [method.graph.symbol("margin"), *inputs[0], *inputs[1]], normals, work)[
                0
            ]
            self.first.insert(0, starts[0]["margin"].apply("min", starts[1]["margin"]))

    def _stride(self, new: list[Node], old: list[Node], normals: list[Node], work: int) -> tuple[dict[str, Any], Tape]:
        tape = lower(new, (), [*old, *normals], feeds_back=True, attachments=self.attachments, last_first=True)
        turns = any(symbol.label == TURN for symbol in normals)
        return {"tape": tape.data, "normals": len(normals) - 2 * turns, "turns": turns, "work": work}, tape

    def cost(self, steps: float) -> float:
        """Of a walk that has about so many `steps` at level 0."""
        growths = (self._method.growth(self._level - at) for at in range(len(self._legs)))
        cost = self._ending_cost + steps * sum(map(math.prod, zip(growths, self.step_costs, strict=True)))
        return cost * (1.5 if self._coupled and self._method.splitting(self._level) > 1 else 1)

    def plan(self, has_sobol: bool = False) -> dict[str, Any]:
        """All but the launches and the offsets."""
        method, first, coordinates, steps = self._method, self.first, list[Node](), 0
        if has_sobol:
            opened, coordinates, steps = _opened(method, self._starts[0], self._level)
            first = _rows(opened, self._states[0])
        return {
            "start": lower(first, list(method.parameters), coordinates, attachments=self.attachments).data,
            "start_work": steps,
            "legs": self._legs,
            "coupled": self._coupled,
            "copies": method.splitting(self._level),
            "width": 2 ** min(max(int(math.log2(2**14 / self.rows)), 6), 9),
            "most_steps": method.most_steps(self._level),
        }


def batch_for(walks: float, least: int, most: int = 16384) -> int:
    """A power of two. A run of many `walks` can afford longer batches."""
    return 1 << int(math.log2(min(max(walks / _BATCHES, least), most)))


def sampler(
    method: StoppedProcess,
    levels: Sequence[int],
    stream: int,
    steps: float,
    pairs: Sequence[tuple[int, int]] = (),
    most_lanes: int = 8192,
    wants_sobol: bool = False,
) -> tuple[Sampler, bool]:
    """For all launches; and whether it has Sobol points. `steps` is about the mean of a walk at level 0."""
    query_points, tapes = method.query_points, Tapes(method, levels)
    used, timed = len(query_points.offsets), len(query_points) if len(query_points) <= MOST_TIMED_LAUNCHES else 1
    offsets = np.zeros(used + TIMES + timed)
    if len(levels) == 1:
        offsets[:used] = query_points.offsets
        offsets[used + TIMES :] = query_points.horizons if timed == len(query_points) else query_points.horizons.mean()
    count = max(len(query_points), 1)
    cost = tapes.cost(steps) * count
    plan = tapes.plan(wants_sobol and len(levels) == 1 and cost * REPLICATES <= 8 * _BATCH_COST)
    plan |= {"launches": _query_points(method, timed), "offsets": offsets.tolist()}
    is_sobol = plan["start"]["inputs"] > 0
    lanes = int(min(_BATCH_COST / cost, most_lanes / math.sqrt(count), 2**18 / len(tapes.first)))
    layout: dict[str, Any] = {"outputs": len(offsets), "pairs": pairs, "replicates": True, "rows": tapes.rows}
    layout |= {"lanes": max(lanes, REPLICATES if is_sobol else 1), "arrays": tapes.attachments.arrays}
    return Sampler.of({"exits": plan}, stream=stream, cost=cost, **layout), is_sobol


def _query_points(method: StoppedProcess, timed: int) -> list[dict[str, Any]]:
    query_points, used = method.query_points, len(method.query_points.offsets)
    table = np.array(list(method.parameters.values())).reshape(len(method.parameters), len(query_points)).T.tolist()
    terms = [
        [(1, used + CAPPED, 1.0), (2, used + TIMES + at % timed, timed / len(query_points))]
        + [(3, used + ESCAPED, 1.0)] * method.can_escape
        for at in range(len(query_points))
    ]
    for launch, output, weight in zip(
        query_points.launch, query_points.output.tolist(), query_points.weight.tolist(), strict=True
    ):
        terms[launch].append((0, output, weight))
    return [{"parameters": parameters, "terms": own} for parameters, own in zip(table, terms, strict=True)]
