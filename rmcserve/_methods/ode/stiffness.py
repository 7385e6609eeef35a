"""Decides whether a linear initial value problem is cheaper with its linear part taken exactly."""

import math

import numpy as np

from rmcserve._graph.evaluation import evaluate
from rmcserve._methods.ode.mesh import MeshedSystem, total_steps
from rmcserve._methods.options import Options
from rmcserve._problem import limits

_FEWEST_STIFF_STEPS = 128
_LIFETIME = 25
"""A decaying mode has to be followed for this many e-folds."""
_PROBES = 5


def is_stiff(meshed: MeshedSystem, options: Options) -> bool:
    """Compare the explicit steps that stability needs with the cells that the modes need while they last."""
    system, states = meshed.system, len(meshed.system.states)
    is_open = options.given.isdisjoint(("linear_part", "step", "roulette", "splitting"))
    if not (is_open and meshed.has_known_coefficients) or states > limits.EXACT_STATES:
        return False
    steps = total_steps(meshed.adapted(1))
    if steps < _FEWEST_STIFF_STEPS:
        return False

    places = [(at, state) for at, row in enumerate(system.slopes) for state in row.coefficients]
    entries = [entry for row in system.slopes for entry in row.coefficients.values()]
    cells = 16.0
    for interval in meshed.intervals:
        lows, highs = interval.smooth_cells()
        cells += len(lows)
        if len(lows) and places:
            chosen = np.searchsorted(highs, lows[0] + (highs[-1] - lows[0]) * (np.arange(_PROBES) + 0.5) / _PROBES)
            times = interval.direction * (lows + (highs - lows) / math.e)[chosen]
            matrices = np.zeros((states, states, _PROBES))
            matrices[tuple(np.transpose(places))] = evaluate(entries, {system.time: times}, _PROBES)
            rates = np.linalg.eigvals(interval.direction * matrices.transpose(2, 0, 1))
            if rates.real.max() * interval.length > _LIFETIME:
                # What has died out may grow back, so nothing can be skipped.
                return False
            lives = np.minimum(interval.length, _LIFETIME / np.maximum(-rates.real, 0))
            cells += float((np.abs(rates) * lives).max(axis=1).mean()) / 3
    # A cell's matrices are dense, and a step's are as sparse as the text.
    is_constant = all(entry.value is not None for entry in entries)
    price = max(2.0, states**2 / system.size() * (1 if is_constant else 4))
    return steps > price * cells
