"""The constants of each node, from small batches of walks, and what they predict.

A balanced simulation gives half of its tolerance a to the bias beta h^delta, and half to q standard errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array
from rmcserve._methods.pde.control import MartingaleControl
from rmcserve._methods.pde.decomposition.nodes import BLOCK, InterfaceNodes, NodalBatch, NodalMoments
from rmcserve._methods.pde.decomposition.step_bias import StepBias

FIT_STEP = 0.25
"""The fit walks at this share of each node's coarsest step."""
_PAIRED_STEPS = (1, 0.5, 0.25)
_FLOOR_STEP = 1 / 16
_BIAS_NOISE, _BIAS_WORK = 0.15, 0.1
"""The bias is measured to the first share of itself, unless that takes the second share of the run's work."""


@dataclass(frozen=True)
class NodalConstants:
    """The constants that predict each node's bias, variance and cost, in the notation of the paper."""

    q: float
    delta: float
    coarsest: Array
    rough: NodalMoments
    """These walks, at the fit's step and without a control variate, give V and the mean exit time."""
    beta: StepBias
    work: float
    """This is the fit's own work, in weighted steps."""
    kappa: float = 1.0
    sensitivity: Array | float = 0.0
    """This is Var(psi) (1 - corr(phi, psi)^2) / 4."""
    floor: Array | float = 0.0
    """An exact control variate leaves this variance, times the step."""

    def steps(self, tolerance: float) -> Array:
        """Return the steps whose bias takes half the tolerance."""
        return np.minimum((tolerance / (2 * self.beta.bound)) ** (1 / self.delta), self.coarsest / 2)

    def counts(self, tolerance: float, variance: Array) -> Array:
        """Return the walks at which q standard errors take half the tolerance."""
        return (2 * self.q / tolerance) ** 2 * variance

    def variance(self, tolerance: float, earlier: float | None) -> Array:
        """Predict the variance with a control variate from the `earlier` tolerance, by the sensitivity formula."""
        if earlier is None:
            return self.rough.variance
        return np.minimum(earlier**2 * self.sensitivity + self.floor * self.steps(tolerance), self.rough.variance)

    def cost(self, tolerance: float, counts: Array) -> float:
        """Predict the steps of so many walks from each node."""
        return float((counts * (self.rough.time / self.steps(tolerance) + 1)).sum())

    def bias(self, steps: Array) -> StepBias:
        """Predict the bias at these steps."""
        return self.beta.scaled(steps**self.delta)

    @property
    def rough_bias(self) -> StepBias:
        """This is the bias of the fit's own walks."""
        return self.bias(FIT_STEP * self.coarsest)

    @property
    def rough_tolerance(self) -> float:
        """This is the tolerance that the fit's own walks meet."""
        return 2 * max(_typical(self.rough_bias.bound), self.q * _typical(self.rough.error))


def _typical(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def fitted(
    nodes: InterfaceNodes, q: float, delta: float, tolerance: float, control: MartingaleControl | None
) -> Stage[NodalConstants]:
    """Regress the differences of coupled steps on h^delta. A `control` only makes those less noisy."""
    batch = NodalBatch(nodes, FIT_STEP * nodes.coarsest)
    rough = yield from batch.draw(2 * BLOCK)
    pairs = [NodalBatch(nodes, share * nodes.coarsest, control, paired=True) for share in _PAIRED_STEPS]
    slopes = np.array([(share * nodes.coarsest) ** delta * (2**-delta - 1) for share in _PAIRED_STEPS])
    counts = np.full(len(nodes), 1.0 * BLOCK if control else 2.0 * BLOCK)
    while True:
        changes = []
        for pair in pairs:
            changes.append((yield from pair.draw(counts)))
        betas = np.array([change.mean for change in changes]) / slopes
        noises = np.abs([change.error for change in changes] / slopes)
        # Terms of higher order count against the longer steps.
        higher_orders = 0.1 * _typical(betas[0]) * (np.array(_PAIRED_STEPS)[:, None] / _PAIRED_STEPS[-1] - 1)
        weights = 1 / (noises**2 + higher_orders**2 + 1e-300)
        beta, noise = np.average(betas, axis=0, weights=weights / weights.max(axis=0)), weights.sum(axis=0) ** -0.5
        bound = np.maximum(np.abs(beta) + noise, coverage.LEAST_NODAL_BIAS * _typical(beta))
        work = batch.work + sum(pair.work for pair in pairs)
        constants = NodalConstants(q, delta, nodes.coarsest, rough, StepBias(beta, noise, bound), work, pairs[-1].kappa)
        is_noisy = noise > _BIAS_NOISE * bound
        run = constants.cost(tolerance, constants.counts(tolerance, rough.variance))
        if control or not is_noisy.any() or 4 * work > _BIAS_WORK * run:
            return constants
        counts[is_noisy] *= 4


def with_sensitivities(
    constants: NodalConstants, nodes: InterfaceNodes, near_exact: MartingaleControl, propagation: MartingaleControl
) -> Stage[NodalConstants]:
    """Fit the variance formula. `propagation` is w, where (a/2) w is the error at tolerance a; its variate is psi."""
    auxiliary = NodalBatch(nodes, FIT_STEP * nodes.coarsest, propagation)
    floor = NodalBatch(nodes, _FLOOR_STEP * nodes.coarsest, near_exact)
    psi, left = (yield from auxiliary.draw(BLOCK)), (yield from floor.draw(BLOCK))
    unexplained = np.maximum(psi.control_variance - np.nan_to_num(psi.covariance**2 / psi.plain_variance, posinf=0), 0)
    per_step, work = left.variance / (_FLOOR_STEP * nodes.coarsest), constants.work + auxiliary.work + floor.work
    return replace(constants, sensitivity=unexplained / 4, floor=per_step, work=work)
