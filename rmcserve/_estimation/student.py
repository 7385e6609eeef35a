"""Student's t quantile. Importing SciPy for it would double the start-up time."""

import math
from functools import lru_cache
from statistics import NormalDist


@lru_cache(maxsize=256)
def critical_value(confidence: float, freedom: float = math.inf) -> float:
    """The t for which P(|T| <= t) = confidence."""
    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    if freedom >= 100:
        # Fisher's expansion in 1/freedom (Abramowitz and Stegun, 26.7.5).
        terms = (
            (z**3 + z) / 4,
            (5 * z**5 + 16 * z**3 + 3 * z) / 96,
            (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        )
        return z + sum(term / freedom ** (power + 1) for power, term in enumerate(terms))
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        low, high = (angle, high) if _central_mass(angle, int(freedom)) < confidence else (low, angle)
    return math.sqrt(freedom) * math.tan(high)


def _central_mass(angle: float, freedom: int) -> float:
    """P(|T| <= sqrt(freedom) tan(angle)), by the finite series 26.7.3 and 26.7.4."""
    odd = freedom % 2
    term, series = math.cos(angle) ** odd, 0.0
    for power in range(odd, freedom - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    return (angle + math.sin(angle) * series) * 2 / math.pi if odd else math.sin(angle) * series
