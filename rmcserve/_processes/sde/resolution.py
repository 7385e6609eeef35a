"""Chooses the steps of level 0, so that they resolve an SDE's rates, rotation and thin layers where its paths go."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._analysis.circulation import resolved_survey
from rmcserve._analysis.crossings import opening_step
from rmcserve._analysis.diffusion import SCOUTS, Diffusion
from rmcserve._analysis.features import analyse
from rmcserve._analysis.rates import Rates, rates_at
from rmcserve._analysis.resolution import Resolution, Stepping, excess_of_steps
from rmcserve._analysis.roughness import candidates
from rmcserve._estimation.context import MOST_WASTE
from rmcserve._estimation.coverage import STEP_SLACK
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._graph.nodes import Graph, Node, substitute, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import at_nominal
from rmcserve._problem.errors import ProblemError
from rmcserve._processes.process import Inputs, StepControl
from rmcserve._processes.sde.functionals import RunningFunctional
from rmcserve._processes.sde.probe import CoefficientProbe

_FEWEST_STEPS = 2
_SEEN_HALVINGS, _MOST_HALVINGS = 4, 40
"""Level 3 has halved the time so often at least. An opening step has it halved so often at most."""


def resolution_of(
    diffusion: Diffusion,
    running: Sequence[RunningFunctional],
    payoffs: Sequence[Node],
    probe: CoefficientProbe,
    vocabulary: Vocabulary,
    edges: Array,
    is_gap: Flags,
) -> tuple[Resolution, Array]:
    """Survey the paths. Also return the steps in a unit of time that each cell between the `edges` needs of its own."""
    diffusion = _surveyed(diffusion, running, vocabulary)
    nodes, time, duration = diffusion.coefficients, diffusion.time, probe.duration
    starts = probe.starts([*diffusion.state, *nodes, *diffusion.watched], SCOUTS // 2)[np.arange(SCOUTS) // 2]
    barred = {*topological(nodes), *(item.state for item in running if item.sign)}
    unread = [at for at, x in enumerate(diffusion.state) if x not in barred and not diffusion.noise[at]]
    if totals := [at for at in unread if not starts.values[diffusion.state[at]].any()]:
        diffusion = replace(diffusion, totals=totals)
    least = max(float(np.nan_to_num(starts.evaluate([diffusion.rate]), posinf=0.0).max()), _FEWEST_STEPS / duration)
    # The cells resolve whatever depends on time alone.
    timed, own = set[Node](analyse(nodes, [time]).parts.get(time, ())), np.zeros(len(is_gap))
    is_plain = diffusion.rate.is_constant and not (diffusion.cyclic or diffusion.watched)
    if not len(own) or (is_plain and not candidates(diffusion, timed)):
        return Resolution(1 / least), own
    if parameters := probe.parameters(nodes):
        diffusion = replace(diffusion, parameters=parameters)
    survey = resolved_survey(diffusion, starts, edges)
    if time in topological([diffusion.rate]):
        own = rates_at(diffusion, survey, (edges[:-1] + edges[1:]) / 2)
    return Resolution.of(diffusion, survey, 1 / least, timed, at_nominal(list(payoffs), vocabulary)), own


def _surveyed(diffusion: Diffusion, running: Sequence[RunningFunctional], vocabulary: Vocabulary) -> Diffusion:
    """To the survey, what a functional follows is the drift of one more state."""
    if not (running or vocabulary.bumps):
        return diffusion
    return replace(
        diffusion,
        state=[*diffusion.state, *(item.state for item in running)],
        drift=at_nominal([*diffusion.drift, *(item.value for item in running)], vocabulary),
        noise=[
            *(dict(zip(row, at_nominal([*row.values()], vocabulary), strict=True)) for row in diffusion.noise),
            *({} for _ in running),
        ],
        watched=at_nominal([*diffusion.watched], vocabulary),
    )


def opening_edges(
    diffusion: Diffusion, running: Sequence[RunningFunctional], probe: CoefficientProbe, vocabulary: Vocabulary
) -> tuple[float, ...]:
    """Return times since the start that double from the `opening_step` on, if that is short."""
    diffusion, duration = _surveyed(diffusion, running, vocabulary), probe.duration
    if not candidates(diffusion):
        return ()
    first = opening_step(diffusion, probe.starts([*diffusion.state, *diffusion.coefficients], SCOUTS), duration)
    halvings = math.ceil(math.log2(np.clip(duration / first, 1, 2.0**_MOST_HALVINGS)))
    return tuple(duration * 2.0**-k for k in range(_SEEN_HALVINGS + 1, halvings + 1))


@dataclass(frozen=True)
class StepPlan:
    """The steps in each cell at level 0, and how they are taken."""

    steps: Indices
    stepping: Stepping = Stepping(math.inf)  # noqa: RUF009
    unresolved: str = ""
    rarest: tuple[float, Node] | None = None
    """The chance that a path meets the rarest layer, and its coefficient."""

    @classmethod
    def of(
        cls,
        graph: Graph,
        survey: Callable[[], tuple[Resolution, Array]] | None,
        edges: Array,
        is_gap: Flags,
        step: float | None,
        scheme: str | None,
        is_exact: bool,
        may_adapt: bool,
        is_flat: bool,
    ) -> "StepPlan":
        """Plan by the `survey`, of which there is none if steps have no bias. The user may have given a `step`.

        If the plan `is_flat`, its first levels must do without finer ones.
        """
        widths = np.diff(edges)

        def counts(densities: Array | float) -> Indices:
            return np.where(is_gap, 0, np.ceil(widths * densities - 1e-9).clip(1, 1e15)).astype(np.int64)

        def planned() -> StepPlan:
            if survey is None:
                return cls(counts(1 / step if step else 0))
            resolution, own = survey()
            if is_exact:
                resolution = replace(resolution, rates=Rates(resolution.rates.stable))
            rarest = resolution.layers.rarest if resolution.layers else None
            if step:
                return cls(counts(1 / step), unresolved=resolution.doubt(step), rarest=rarest)
            stepping = resolution.stepping(scheme not in ("euler", "milstein"), may_adapt and not is_exact)
            stepping = stepping.flattened() if is_flat else stepping
            return cls(counts(np.maximum(own, 1 / stepping.step)), stepping, rarest=rarest)

        plan = graph.at_nominal(planned)
        if graph.inputs and survey:
            graph.decided(lambda: plan._serves_for(planned()))
        total = max(plan.steps.sum(dtype=float), plan.stepping.density * widths.sum())
        cause = "this step is too small" if step else plan.stepping.cause or "the equations are too stiff"
        if message := excess_of_steps(cause, total, bool(survey)):
            raise ProblemError(message, field="method.step" if step else "equations")
        return plan

    @property
    def rotates(self) -> bool:
        """Whether the drift takes Runge-Kutta steps."""
        return self.stepping.rotates

    def control(self, inputs: Inputs, duration: float) -> StepControl | None:
        """Say how the paths adapt their steps, if they do."""
        if not (layers := self.stepping.layers):
            return None
        (is_rough,) = substitute([layers.is_rough(inputs.length)], {layers.diffusion.time: inputs.begin})
        return StepControl(is_rough, layers.density * duration + int(self.steps.sum()))

    def _serves_for(self, other: "StepPlan") -> bool:
        """Tell whether this plan may stand in for the one that other values of the parameters would get."""
        is_alike = self.stepping.serves_for(other.stepping, STEP_SLACK) and bool(self.unresolved) == bool(
            other.unresolved
        )
        is_alike &= not other.rarest or bool(self.rarest and self.rarest[0] <= STEP_SLACK * other.rarest[0])
        is_wasteful = self.steps.sum() > MOST_WASTE * other.steps.sum()
        return is_alike and not is_wasteful and bool((other.steps <= STEP_SLACK * self.steps).all())
