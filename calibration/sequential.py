"""Wald's sequential probability ratio test of whether intervals cover 95%, or only 85%.

Each run multiplies the binomial likelihood ratio of the two. Where intervals cover 85% or less, that ratio is a
supermartingale, so it ever reaches 1/a with a chance of at most a (Ville's inequality). The same holds for its inverse
where they cover 95% or more. An exact interval passes after about 90 runs, and none in fewer than 42. A test with a
fixed number of runs would need 295.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from calibration.scores import CONFIDENCE, Errors

POOR_COVERAGE = 0.85
FALSE_PASS, FALSE_ALARM = 0.01, 1e-4
"""These bound the chances that poor intervals pass, and that honest ones fail."""
_MOST_RUNS = 2000
_HIT, _MISS = CONFIDENCE / POOR_COVERAGE, (1 - CONFIDENCE) / (1 - POOR_COVERAGE)


def covers(runs: Iterable[Errors | None]) -> bool:
    """Take independent runs until their coverage is decided. An unreliable run is a miss, and no decision is a failure.

    A run is one trial, however many values it has. Its factor is linear in the share that it covers, so both bounds
    hold whether or not its values miss together.
    """
    ratio = 1.0
    for errors in islice(runs, _MOST_RUNS):
        share = 0.0 if errors is None else float(np.mean(errors <= 1))
        ratio *= share * _HIT + (1 - share) * _MISS
        if not FALSE_ALARM < ratio < 1 / FALSE_PASS:
            break
    return ratio >= 1 / FALSE_PASS
