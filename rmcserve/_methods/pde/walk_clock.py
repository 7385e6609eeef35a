"""The clock of a walk that shortens its own steps near small holes and layers."""

from collections.abc import Callable, Sequence

from rmcserve._analysis.layers import Layers
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods.pde.holes import SmallHoles
from rmcserve._models.pde.model import PdeModel
from rmcserve._processes.local_clock import LocalClock
from rmcserve._processes.stopped import State

Advance = Callable[[State, Sequence[Node], Node, int, Node], State]
"""A walk's step, given its state, its noise, a factor on that noise, the level and the length."""


class WalkClock(LocalClock):
    """The last step is cut to end at the initial time. The state also keeps the length of the "last" one taken."""

    def __init__(
        self, model: PdeModel, noises: int, holes: SmallHoles | None, layers: Layers | None, advance: Advance
    ) -> None:
        super().__init__(model.space.t.graph, noises)
        self._model, self._holes, self._layers, self._advance = model, holes, layers, advance

    def started(self, state: State, full: Node) -> State:
        """No step has been taken yet."""
        return super().started(state | {"last": self.graph.zero}, full)

    def longest(self, state: State, level: int) -> Node:
        """Return the grid's step, made shorter near a hole."""
        clock, step = state["clock"], state["sqrt_step"] * state["sqrt_step"]
        if self._holes:
            near_hole = self._holes.longest_sqrt_step(self._point(state), self._model.time(clock)) * 2 ** (-level / 2)
            step = step * (near_hole / state["sqrt_full"]).apply("min", 1) ** 2
        return step.apply("min", clock) if self._model.is_parabolic else step

    def is_rough(self, state: State, step: Node) -> Node:
        """Ask the layers. Their diffusion's time is minus the clock."""
        if not self._layers:
            return self.graph.zero
        symbol, here = self.graph.symbol("step"), dict(zip(self._model.space.x, self._point(state), strict=True))
        here |= {self._layers.diffusion.time: -state["clock"], symbol: step}
        return substitute([self._layers.is_rough(symbol)], here)[0]

    def moved(self, state: State, increments: Sequence[Node], step: Node, level: int) -> State:
        """Take the walk's own step."""
        return self._advance(state, increments, self.graph.one, level, step) | {"last": step}

    def _point(self, state: State) -> list[Node]:
        return [state[axis] for axis in range(len(self._model.space.x))]
