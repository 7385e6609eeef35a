"""Several evenly spread points from one uniform point."""

import math
from collections.abc import Sequence

from rmcserve._graph.nodes import Node


def stratified(uniforms: Sequence[Node], number: Node | int, count: int) -> list[Node]:
    """Point `number` of a shifted lattice. Each coordinate is uniform, and the first is in its own stratum."""
    turns = [u + number * (math.sqrt(_prime(axis)) % 1) for axis, u in enumerate(uniforms[1:])]
    return [*((u + number) / count for u in uniforms[:1]), *(x - x.apply("floor") if count > 1 else x for x in turns)]


def _prime(index: int) -> int:
    primes, candidate = 0, 2
    while True:
        if all(candidate % factor for factor in range(2, math.isqrt(candidate) + 1)) and (primes := primes + 1) > index:
            return candidate
        candidate += 1
