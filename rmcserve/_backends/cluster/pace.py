"""How long samples take, as far as that is known. It sizes tasks, and never touches a digit."""

import math

from rmcserve._estimation.protocol import Sampler

SHORTEST_TASK, LONGEST_TASK = 0.2, 1.0
"""In seconds. A task costs about a hundredth, and the last ones of a round should end together."""
_FIRST_TASK = 0.02
_GROWTH = 16
"""A rate is trusted for this many times the samples that it was measured on."""


class Pace:
    def __init__(self) -> None:
        self._measured: dict[int, tuple[float, int]] = {}
        """By stream: seconds for each sample, and the most samples measured at once."""
        self._per_addition, self._per_walk = 3e-10, math.inf

    def note(self, sampler: Sampler, samples: int, seconds: float) -> None:
        rate, most = self._measured.get(sampler.stream, (0.0, 0))
        # A small span is mostly its setting up.
        rate = seconds / samples if 4 * samples >= most else rate
        self._measured[sampler.stream] = rate, max(most, samples)
        if math.isinf(sampler.cost):
            self._per_walk = rate

    def seconds(self, sampler: Sampler, samples: int) -> float:
        """Infinite if nothing is known."""
        guess = self._per_walk if math.isinf(sampler.cost) else self._per_addition * sampler.cost
        return self._measured.get(sampler.stream, (guess, 0))[0] * samples if samples else 0.0

    def samples(self, sampler: Sampler, seconds: float) -> int:
        """Whole blocks, and at least one."""
        is_known, each = sampler.stream in self._measured, max(self.seconds(sampler, 1), 1e-12)
        most = max(_GROWTH * self._measured[sampler.stream][1] if is_known else 0, _FIRST_TASK / each)
        return max(int(min(seconds / each, most) / sampler.block_size), 1) * sampler.block_size
