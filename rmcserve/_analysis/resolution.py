"""What a diffusion's rates and layers ask of the first level's steps, for each way in which a method can take them."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rmcserve._analysis.crossings import finest_step
from rmcserve._analysis.diffusion import Diffusion, Survey
from rmcserve._analysis.layers import Layers, find_layers
from rmcserve._analysis.rates import Rates, rates_of, worst_spiral
from rmcserve._analysis.sliding import sliding_step
from rmcserve._graph.nodes import Node
from rmcserve._problem import limits

_PROBED = 4
"""A step that is this many times too long for a layer still shows its bias against half of itself."""
_LEVEL_THREE = 8
"""The finest of a hierarchy's first levels has this many steps for each one of level 0."""


class Stepping(NamedTuple):
    """How to take the steps of level 0."""

    step: float
    """No step may be longer."""
    rotates: bool = False
    """This says whether the drift takes Runge-Kutta steps."""
    layers: Layers | None = None
    """Each path shortens its own steps near these."""
    cause: str = ""
    """This names the feature, if any, that makes the steps many."""
    finest: float = math.inf
    """The levels must get down to this step."""

    @property
    def density(self) -> float:
        """The steps in a unit of time."""
        return max(self.layers.density if self.layers else 0, 1 / self.step)

    def flattened(self) -> "Stepping":
        """Shorten the first step instead, for a method whose levels cannot go deep at little cost."""
        return self._replace(step=min(self.step, _LEVEL_THREE * self.finest), finest=math.inf)

    def serves_for(self, other: "Stepping", slack: float) -> bool:
        """Tell whether these steps are taken in a way that also resolves what the other ones do."""
        ours, theirs = self.layers, other.layers
        if theirs and not (ours and ours.causes == theirs.causes):
            return False
        # The search ends on a power of four.
        is_deep = not (ours and theirs) or ours.uniform_step <= 4 * slack * theirs.uniform_step
        return is_deep and self.rotates >= other.rotates and self.finest <= slack * other.finest


def level_of(step: float, finest: float) -> int:
    """Return the first level at which a first `step` has come down to the `finest`."""
    return math.ceil(math.log2(max(step / finest, 1)))


def excess_of_steps(cause: str, steps: float, is_checked: bool = True) -> str:
    """Say why so many steps are refused, if they are. If their bias `is_checked`, three finer levels must fit too."""
    if steps * (_LEVEL_THREE if is_checked else 1) <= limits.STEPS:
        return ""
    return f"{cause}: {steps:.2g} steps, and finer ones to check them, pass the limit of {limits.STEPS:,}"


@dataclass(frozen=True)
class Resolution:
    """The findings of a survey."""

    step: float
    """This resolves the rates, but maybe not the layers, nor a rotation under Euler's steps."""
    rates: Rates = Rates(0.0)  # noqa: RUF009
    layers: Layers | None = None
    duration: float = 0.0
    """A long path takes about this time."""
    finest: float = math.inf
    """With this step, the noise spreads the crossings of each switch and wall over several steps."""
    sliding: float = math.inf
    """This step resolves the narrow bands in which the drift holds paths."""

    @classmethod
    def of(
        cls,
        diffusion: Diffusion,
        survey: Survey,
        step: float,
        fixed: Container[Node] = (),
        payoffs: Sequence[Node] = (),
    ) -> "Resolution":
        """Shorten a `step` that suits all else. The `fixed` parts of the coefficients are resolved in another way.

        The `payoffs` are what is read off the states in the end.
        """
        rates = rates_of(diffusion, survey)
        step = min(step, 1 / rates.stable) if rates.stable else step
        sliding = sliding_step(diffusion, survey, payoffs)
        layers, worst = find_layers(diffusion, survey, min(step, sliding), fixed), worst_spiral(diffusion, survey)
        # Quantiles of the paths' time pass over a stiff spot, however much it turns them.
        spiral = max(rates.spiral, worst) if layers and layers.spots else rates.spiral
        # A rotation that spirals outwards on all of the first levels takes Runge-Kutta steps, however rare it is.
        rates = Rates(rates.stable, spiral, rates.rotates or worst * step > _LEVEL_THREE)
        layered = layers.coefficients if layers else ()
        plain = [a for a in (*diffusion.coefficients, diffusion.potential, *diffusion.source) if a not in layered]
        return cls(step, rates, layers, survey.duration, finest_step(diffusion, survey, plain), sliding)

    def stepping(self, may_rotate: bool = False, may_adapt: bool = False) -> Stepping:
        """Choose the cheapest steps for a method that may or may not take Runge-Kutta steps, and steps that adapt."""
        rotates, step, cause = may_rotate and self.rates.rotates, self.step, ""
        if not rotates and self.rates.spiral * step > 1:
            step, cause = 1 / self.rates.spiral, "the rotation is too fast for Euler's steps"
        if self.sliding < step:
            step, cause = self.sliding, "the drift holds paths in too narrow a band"
        if not self.layers or self.layers.uniform_step >= step:
            return Stepping(step, rotates, None, cause, self.finest)
        cause = "a coefficient has too thin a layer or too short a pulse"
        cause = cause if self.layers.checks else "the drift is too stiff in some places"
        if may_adapt and self.layers.favours_adapting:
            return Stepping(step, rotates, self.layers, cause, self.finest)
        return Stepping(self.layers.uniform_step, rotates, None, cause, self.finest)

    def doubt(self, step: float) -> str:
        """Say why a fixed Euler step is too long for a finer one to show its bias, if it is."""
        needed = self.stepping().step
        is_layer = self.layers and needed == self.layers.uniform_step
        is_layer = is_layer or needed == self.sliding
        if needed >= self.step or step <= (_PROBED if is_layer else 1) * needed:
            return ""
        fault = "passes over a thin layer, a short pulse or a stiff spot"
        fault = fault if is_layer else "makes a rotation spiral outwards"
        return f"a step of {step:g} {fault}, which no probe of its bias would show; leave it out"
