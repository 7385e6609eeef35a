"""Chooses the steps of level 0, so that they resolve an SDE's rates, rotation and thin layers where its paths go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._analysis.features import analyse
from rmcserve._analysis.layers import Layers, candidates, find_layers
from rmcserve._analysis.rates import Rates, rates_at, rates_of
from rmcserve._estimation.context import MOST_WASTE
from rmcserve._estimation.coverage import STEP_SLACK
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, topological

_FEWEST_STEPS = 2


@dataclass(frozen=True)
class Resolution:
    """What the coefficients ask of the steps."""

    densities: Array
    """For each cell of the timeline, the steps in a unit of time that keep an explicit scheme stable."""
    rates: Rates
    layers: Layers | None

    @classmethod
    def of(cls, diffusion: Diffusion, starts: Points, edges: Array, is_gap: Flags) -> "Resolution":
        """Survey the paths from the starts. The cells between the `edges` resolve whatever depends on time alone."""
        duration, time = float(edges[-1] - edges[0]), diffusion.time
        least = max(np.nan_to_num(starts.evaluate([diffusion.rate]), posinf=0.0).max(), _FEWEST_STEPS / (duration or 1))
        nodes = [*diffusion.drift, *(entry for row in diffusion.noise for entry in row.values())]
        timed: set[Node] = set(analyse(nodes, [time]).parts.get(time, ()))
        if not duration or (diffusion.rate.is_constant and not diffusion.cyclic and not candidates(diffusion, timed)):
            return cls(np.full(len(is_gap), least), Rates(least), None)
        survey = Survey.of(diffusion, starts, edges)
        rates = rates_of(diffusion, survey)
        densities = np.full(len(is_gap), density := max(least, rates.stable))
        if time in topological([diffusion.rate]):
            densities = np.maximum(densities, rates_at(diffusion, survey, (edges[:-1] + edges[1:]) / 2) * ~is_gap)
        return cls(densities, rates, find_layers(diffusion, survey, 1 / density, timed))

    def uniform(self, is_euler: bool) -> Array:
        """Return the densities with which steps of fixed lengths resolve everything."""
        return np.maximum(self.adapting(is_euler), 1 / self.layers.uniform_step if self.layers else 0)

    def adapting(self, is_euler: bool) -> Array:
        """Return the densities that resolve all but the layers."""
        return np.maximum(self.densities, self.rates.spiral * is_euler)

    def serves_for(self, other: "Resolution", is_euler: bool) -> bool:
        """Tell whether steps that were made for this also suit the other, at other values of the parameters."""
        ratios = [other.adapting(is_euler) / self.adapting(is_euler), other.uniform(is_euler) / self.uniform(is_euler)]
        checks: Sequence[object] = [each.layers and each.layers.checks for each in (self, other)]
        is_alike = checks[0] == checks[1] and self.rates.rotates >= other.rates.rotates
        return is_alike and bool(np.min(ratios) >= 1 / MOST_WASTE and np.max(ratios) <= STEP_SLACK)
