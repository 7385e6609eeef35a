"""One level: a balanced simulation at every node."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rmcserve._estimation import diagnostics, stopping
from rmcserve._estimation.protocol import Diagnostic, Stage, Summary
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.decomposition.fitting import FIT_STEP, NodalConstants
from rmcserve._methods.pde.decomposition.nodes import BLOCK, CAPPED, VALUE, InterfaceNodes, NodalBatch, NodalMoments
from rmcserve._methods.pde.decomposition.propagation import NodalValues
from rmcserve._methods.pde.decomposition.schedule import PROBE_SHARE, PddLevel
from rmcserve._methods.pde.score_bounds import range_of
from rmcserve._models.pde.model import PdeModel

_PATIENCE = 16
"""Doubts may raise a node's count to so many times what its variance asks for."""
_HOPELESS = 2**18
"""A grave doubt that outlasts so many walks from its node is final."""
_SPIKY = 50
"""The range of the data, over their mean size."""
_ADVICE = "a positive potential may be too large, or the data may have a pole"


def unseen(model: PdeModel, q: float, extent: float) -> float:
    """Over the count, what three walks that never came up would add to a standard error. Where the data fill their
    range, the scores' own shape tells."""
    domain, boundary = model.domain, model.conditions.boundary
    assert boundary is not None
    (source,) = domain.values([model.equation.source], domain.scattered_points)
    (values,) = domain.values([boundary.value], domain.boundary)
    is_spiky = not (
        np.abs(range_of(model.equation.source, domain, False)).max() <= _SPIKY * np.abs(source).mean()
        and np.ptp(range_of(boundary.value, domain, True)) <= _SPIKY * np.abs(values - values.mean()).mean()
    )
    return 3 / q * extent if is_spiky and math.isfinite(extent) else 0.0


class LevelSimulation:
    def __init__(
        self,
        nodes: InterfaceNodes,
        constants: NodalConstants,
        level: PddLevel,
        control: MartingaleControl | None,
        extent: float,
        size: float,
    ) -> None:
        """`extent` bounds the range of the plain scores, and `size` is the field's."""
        self._nodes, self._constants, self._level, self._control = nodes, constants, level, control
        # A control variate holds the narrow features that the mesh has found.
        self._unseen, self._size = 0.0 if control else unseen(nodes.model, constants.q, extent), size
        self._has_moments = math.isfinite(extent)
        self.steps = constants.steps(level.tolerance)
        self._expected = constants.counts(level.tolerance, level.variance)
        self._batch, self._bias = (
            NodalBatch(nodes, self.steps, control, expected=self._expected),
            constants.bias(self.steps),
        )
        self.work, self.is_hopeless = 0.0, False
        self.scores: NodalMoments

    def run(self, samples: int | None, report: Callable[[NodalValues], Stage[None]]) -> Stage[NodalValues]:
        """With `samples` at each node, or else to the tolerance. A long run reports on its way."""
        level, constants = self._level, self._constants
        least = diagnostics.LEAST_SAMPLES if level.is_last else BLOCK
        wanted = np.clip(self._expected / 2, least, 8 * least)
        while True:
            is_all = samples is not None and self._batch.whole(wanted).max() >= samples
            self.scores = scores = yield from self._batch.draw(samples if samples and is_all else wanted, is_all)
            nodal, needs = self._judged(scores)
            # n solves deviation / sqrt(n) + unseen / n = a / (2 q).
            goal = level.tolerance / (2 * constants.q)
            variance = scores.variance * self._allowances()
            asked = ((np.sqrt(variance) + np.sqrt(variance + 4 * goal * self._unseen)) / (2 * goal)) ** 2
            needs = np.minimum(needs, _PATIENCE * np.maximum(asked, 8 * least)) * level.is_last
            needs = np.maximum(asked, needs) if samples is None else np.full(len(asked), samples)
            self.is_hopeless = any(math.isinf(diagnostic.samples) for diagnostic in nodal.doubts)
            if is_all or (needs <= scores.counts).all() or self.is_hopeless:
                break
            if (needs > 2 * scores.counts).any():
                yield from report(nodal)
            wanted = np.where(needs > scores.counts, np.minimum(1.03 * needs, stopping.GROWTH[1] * scores.counts), 0)
        self.work = self._batch.work
        if level.is_last and (2 * self.steps < FIT_STEP * constants.coarsest).any():
            yield from self._check_bias(scores.counts)
        return self._judged(scores)[0]

    def _check_bias(self, counts: Array) -> Stage[None]:
        """The fit was made at longer steps. Where this step's own pairs clearly show more, they overrule it."""
        probe, series = (
            NodalBatch(self._nodes, 2 * self.steps, self._control, paired=True),
            2**self._constants.delta - 1,
        )
        change = yield from probe.draw(counts / PROBE_SHARE)
        self._bias = self._bias.overruled(-change.mean / series, change.error / series)
        self.work += probe.work

    def _allowances(self) -> Array:
        """For a poor shape. Each falls as the root of the count."""
        return np.array(
            [diagnostics.shape_allowance(summary, is_pooled=True)[VALUE] for summary in self._batch.summaries]
        )

    def _judged(self, scores: NodalMoments) -> tuple[NodalValues, Array]:
        """Also the count that each node needs to dispel its doubts."""
        by_node = [self._doubts(at, summary) for at, summary in enumerate(self._batch.summaries)]
        by_need = sorted(
            (diagnostic for at_node in by_node for diagnostic in at_node), key=lambda diagnostic: diagnostic.samples
        )
        doubts = {(diagnostic.code, diagnostic.is_severe): diagnostic for diagnostic in by_need}
        nodal = NodalValues(
            scores.mean,
            scores.error * self._allowances() + self._unseen / scores.counts,
            self._bias,
            scores.counts,
            [*doubts.values()],
        )
        return nodal, np.array([max((diagnostic.samples for diagnostic in at_node), default=0) for at_node in by_node])

    def _doubts(self, at: int, summary: Summary) -> list[Diagnostic]:
        name, outputs = f"the node at {self._nodes.model.space.describe(self._nodes.points[at], 0)}", len(summary.mean)
        if summary.mean[CAPPED]:
            return [
                Diagnostic("capped_walks", f"walks from {name} passed the limit on steps", math.inf, is_severe=True)
            ]
        # What varies by far less than the tolerance has no shape that matters.
        floor, size = np.full(outputs, 1e-6 * self._level.tolerance), np.full(outputs, self._size)
        every, judged = np.ones(outputs, dtype=bool), np.arange(outputs) == VALUE
        known = diagnostics.PriorBounds(floor, size, every, judged=judged, has_moments=self._has_moments)
        checks = diagnostics.doubts(summary, self._batch.samplers[at].tails, known, lambda _: name, _ADVICE)
        return [
            replace(check, samples=math.inf) if check.is_severe and summary.count >= _HOPELESS else check
            for check in checks
        ]
