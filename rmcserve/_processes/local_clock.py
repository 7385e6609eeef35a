"""Steps whose lengths differ from lane to lane, with levels that stay coupled (Giles, Lester and Whittle, "Non-nested
adaptive timesteps in multilevel Monte Carlo computations").

A path chooses the length of its next step from its own state. Two coupled paths follow one Brownian motion to whichever
step ends first, while each sums up the increments of its own. So each has the law that it would have alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from rmcserve._graph.nodes import Graph, Node
from rmcserve._processes.stopped import State

_TOGETHER = 1e-9
"""Steps that end within this share of their length end together. The root of a rounding error would pass for noise."""


class LocalClock(ABC):
    """The clock of one path. It adds these entries to the path's state:

    trial       the length that the next step tries, as it would be at level 0
    length      that of the step under way, or 0 after a trial that failed
    left        the time until that step ends
    noise k     the Brownian increments since it began
    """

    def __init__(self, graph: Graph, noises: int) -> None:
        self.graph, self._keys = graph, [f"noise {k}" for k in range(noises)]

    @abstractmethod
    def longest(self, state: State, level: int) -> Node:
        """Return the longest step that may follow, whatever the coefficients are."""

    @abstractmethod
    def is_rough(self, state: State, step: Node) -> Node:
        """Build the condition that a step of this length would not resolve the coefficients. Some length must."""

    @abstractmethod
    def moved(self, state: State, increments: Sequence[Node], step: Node, level: int) -> State:
        """Return the path's own entries after a step."""

    def started(self, state: State, full: Node) -> State:
        """Add the clock's entries. `full` is the step at level 0 where nothing shortens it."""
        return {**state, "full": full, "trial": full, **dict.fromkeys(["length", "left", *self._keys], self.graph.zero)}

    def alone(self, state: State, level: int) -> tuple[State, list[Node]]:
        """Finish the step under way, and choose the next. Also return the normal variates that this takes."""
        normals = self.graph.symbols("normal", len(self._keys))
        return self._advanced(state, state["left"], normals, level), normals

    def together(self, fine: State, coarse: State, level: int) -> tuple[State, State, list[Node]]:
        """Go on until the step of either path ends."""
        time = fine["left"].apply("min", coarse["left"])
        normals = self.graph.symbols("normal", len(self._keys))
        return self._advanced(fine, time, normals, level), self._advanced(coarse, time, normals, level - 1), normals

    def _advanced(self, state: State, time: Node, normals: Sequence[Node], level: int) -> State:
        graph, is_due = self.graph, state["left"].apply("less_equal", time + _TOGETHER * state["length"])
        increments = [state[key] + time.apply("sqrt") * z for key, z in zip(self._keys, normals, strict=True)]
        moves = is_due * graph.zero.apply("less", state["length"])
        moved = self.moved(state, increments, state["length"], level)
        new = {key: moves.apply("select", moved.get(key, old), old) for key, old in state.items()}
        waiting: State = {"left": state["left"] - time, **dict(zip(self._keys, increments, strict=True))}
        opened = self._opened(new, level)
        return new | {key: is_due.apply("select", opened[key], waiting.get(key, state[key])) for key in opened}

    def _opened(self, state: State, level: int) -> State:
        """A trial that fails is halved. Otherwise it doubles in the course of one step of level 0."""
        trial, share, zero = state["trial"], 2.0**-level, self.graph.zero
        fails = self.is_rough(state, trial)
        length = fails.apply("select", 0, self.longest(state, level).apply("min", trial * share))
        trial = fails.apply("select", trial / 2, (trial * 2**share).apply("min", state["full"]))
        return {"trial": trial, "length": length, "left": length, **dict.fromkeys(self._keys, zero)}
