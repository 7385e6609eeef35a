"""Independent samples in growing rounds, until the tolerance is met and no doubt is left."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation import diagnostics, stopping
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import ErrorBudget, Means, Sampler, SampleRequest, Strategy, Summary, Termination
from rmcserve._estimation.student import critical_value
from rmcserve._graph.evaluation import Array
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem


@dataclass(frozen=True)
class Probe:
    """The same estimator at another step, on random numbers of its own. The gap between the two shows the bias."""

    sampler: Sampler
    factor: float
    """The bias of the main run, over that gap."""
    share: float
    """Its samples, for each of the main run's."""
    summary: Summary | None = None

    def bias(self, main: Summary) -> Array:
        """What the gap shows, and what its noise could hide."""
        assert self.summary is not None
        noise = np.hypot(*(run.deviation / math.sqrt(run.count) for run in (main, self.summary)))
        bias: Array = self.factor * (np.abs(main.mean - self.summary.mean) + noise)
        return bias


@dataclass(frozen=True)
class Estimator:
    """A sampler, and all that is needed to read its samples as intervals."""

    sampler: Sampler
    estimand_map: EstimandMap
    known: diagnostics.PriorBounds
    confidence: float
    advice: str
    """What to try if the samples cannot be trusted."""
    probe: Probe | None = None
    hidden_bias: float = 0.0
    """In standard deviations of a sample: a bias too irregular for a probe to show."""
    measured_bias: Array | float = 0.0

    def check_finite(self, summary: Summary) -> None:
        if not (finite := np.isfinite(summary.mean)).all():
            name = self.estimand_map.name_output(int(finite.argmin()))
            raise SolveError(f"a sample of {name} overflowed or was undefined; {self.advice}")

    def assess(self, summary: Summary) -> ErrorBudget:
        self.check_finite(summary)
        known, bias = self.known, self.hidden_bias * summary.deviation + self.measured_bias
        if self.probe is not None and self.probe.summary is not None:
            bias += self.probe.bias(summary)
            known = replace(known, reference=known.reference and (known.reference[0], known.reference[1] + bias))
        doubts = diagnostics.doubts(summary, self.sampler.tails, known, self.estimand_map.name_output, self.advice)
        critical = critical_value(self.confidence, summary.count - 1)
        widened = critical * diagnostics.skew_allowance(summary.skewness, summary.count, critical)
        widened *= diagnostics.shape_allowance(summary) if known.has_moments else 1
        # Merging means rounds them too.
        rounding = self.known.rounding + summary.rounding + 4 * np.finfo(float).eps * np.abs(summary.mean)
        # By the rule of three, an event that never came up may still have a chance of 3 in the count.
        unseen = -math.log1p(-self.confidence) / critical * known.unseen / summary.count
        error = summary.deviation / math.sqrt(summary.count) + unseen
        means = Means(
            summary.count,
            summary.mean,
            summary.deviation,
            error,
            widened,
            summary.correlation,
            bias,
            rounding,
            self.known.size,  # type: ignore[arg-type]
        )
        return self.estimand_map.assess(means, list(doubts))


def sample(problem: Problem, estimator: Estimator) -> Strategy:
    sampler, wanted = replace(estimator.sampler, is_main=True), float(estimator.known.fewest)
    while True:
        count = math.ceil(wanted / sampler.block_size) * sampler.block_size
        count = min(count, problem.samples or count)
        if probe := estimator.probe:
            blocks = math.ceil(max(probe.share * count, 2) / probe.sampler.block_size)
            probed = yield SampleRequest(probe.sampler, blocks * probe.sampler.block_size)
            estimator.check_finite(probed)
            estimator = replace(estimator, probe=replace(probe, summary=probed))
        budget = estimator.assess((yield SampleRequest(sampler, count, estimator.assess)))
        if problem.samples is not None:
            if count == problem.samples:
                return Termination("finished")
            wanted = count * stopping.GROWTH[1]
            continue

        allowed = stopping.tolerance(problem, budget)
        factor = stopping.shortfall(budget, allowed)
        is_patient = stopping.is_patient(count, sampler.cost)
        if any(math.isinf(diagnostic.samples) for diagnostic in budget.doubts):
            return Termination("unreliable")
        if factor > 1 and (termination := stopping.outweighed_by_bias(budget, allowed, estimator.estimand_map)):
            return termination
        if factor <= 1 and not (budget.doubts and is_patient):
            return stopping.settled(budget, allowed, estimator.estimand_map)
        if stopping.is_hopeless(budget, factor) and not is_patient:
            return Termination("unreliable")
        wanted = max([1.1 * count * factor**2, *(diagnostic.samples for diagnostic in budget.doubts)])
        wanted = min(max(wanted, count * stopping.GROWTH[0]), count * stopping.GROWTH[1])
