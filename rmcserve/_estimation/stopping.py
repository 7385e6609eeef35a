"""When a run may stop, and when it should give up."""

from dataclasses import replace

import numpy as np

from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import ErrorBudget, Termination
from rmcserve._graph.evaluation import Array
from rmcserve._problem.errors import USE_CPU, SolveError
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

GROWTH = (1.25, 8.0)
"""The least and the greatest factor from one round to the next."""
_DEFAULT_RTOL = 1e-3
_PATIENCE_COST = 2**32
"""In additions: about a second's work. Doubts get this long to clear once nothing else can be gained."""
_HOPELESS_FACTOR = 300


def tolerance(problem: Problem, budget: ErrorBudget, small: float = 0.1) -> Array:
    """With none given: three digits of the answer, or of `small` times its yardstick if that is more.

    An answer that cannot be told from zero gets ten times that room.
    """
    magnitude = np.abs(budget.mean)
    if problem.atol is None and problem.rtol is None:
        least = np.where(magnitude <= 2 * budget.half_width, 10 * small, small) * budget.size
        return _DEFAULT_RTOL * np.maximum(magnitude, least)
    return np.maximum(problem.atol or 0.0, (problem.rtol or 0.0) * magnitude)


def room(budget: ErrorBudget, allowed: Array) -> Array:
    """What rounding leaves of the tolerance. Where it leaves nothing, the aim is the size of the rounding."""
    return np.where(allowed > budget.rounding, allowed - budget.rounding, budget.rounding)


def check_single_precision(problem: Problem, budget: ErrorBudget) -> None:
    """Refuses to go on where a GPU's rounding leaves little of any tolerance that the answer could have."""
    allowed = tolerance(problem, replace(budget, mean=np.abs(budget.mean) + budget.half_width))
    # A fixed count of samples asks for two digits.
    allowed *= 10 if problem.samples else 1
    excess = np.nan_to_num(budget.rounding / allowed)
    if excess.max() > 0.8:
        worst = int(excess.argmax())
        raise SolveError(
            f"a GPU's single precision can move a value by {budget.rounding[worst]:.1e}, which leaves too little"
            f" of its tolerance of {allowed[worst]:.1e}; {USE_CPU}, loosen the tolerance, or bring the scales nearer 1"
        )


def ratios(errors: Array, limits: Array) -> Array:
    """errors / limits, where no error always fits and an unknown one never does."""
    return np.nan_to_num(np.where(errors == 0, 0.0, errors / limits), nan=1e100).clip(max=1e100)


def shortfall(budget: ErrorBudget, allowed: Array) -> float:
    """The factor by which the error must still shrink; at most 1 when more samples are of no use."""
    return float(ratios(budget.sampling + budget.curvature + budget.bias, room(budget, allowed)).max())


def is_patient(count: int, cost: float) -> bool:
    return count * cost <= _PATIENCE_COST or count < 8 * LEAST_SAMPLES


def is_hopeless(budget: ErrorBudget, factor: float) -> bool:
    return factor > _HOPELESS_FACTOR and any(diagnostic.is_severe for diagnostic in budget.doubts)


def outweighed_by_bias(budget: ErrorBudget, allowed: Array, estimand_map: EstimandMap) -> Termination | None:
    """A bias of several half-widths is no noise, and more samples cannot shrink it."""
    excess = ratios(budget.bias - 3 * budget.sampling, room(budget, allowed))
    return step_too_large(budget, int(excess.argmax()), estimand_map) if excess.max() > 1 else None


def step_too_large(budget: ErrorBudget, place: int, estimand_map: EstimandMap) -> Termination:
    message = (
        f"at this step, {estimand_map.name_value(place)} has a bias of about {budget.bias[place]:.2g}, which"
        " passes its tolerance; give a smaller step, or leave it out"
    )
    return Termination("out_of_budget", [ResultWarning("step_too_large", message)])


def settled(budget: ErrorBudget, allowed: Array, estimand_map: EstimandMap) -> Termination:
    too_wide = (budget.half_width > allowed) & (budget.rounding >= allowed)
    if not too_wide.any():
        return Termination("converged")
    worst = int(too_wide.argmax())
    message = (
        f"rounding errors of up to {budget.rounding[worst]:.1e} in {estimand_map.name_value(worst)} pass its"
        f" tolerance of {allowed[worst]:.1e}, so more time would not help; give an atol above that"
    )
    return Termination("out_of_budget", [ResultWarning("below_rounding", message)])
