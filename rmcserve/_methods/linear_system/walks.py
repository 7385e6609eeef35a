"""The walks that give the estimates, and their plan for the core.

w . y(t) = w . exp(tA) v + the integral of w . exp(sA) b over s from 0 to t.

Along rows, a walk starts from w, reads v where it stops, and b on its way. Along columns it is a walk on the
transpose: one starts from v and reads w where it stops, another starts from b and reads w on its way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.evaluation import Array, Flags, Indices
from rmcserve._methods.linear_system.rows import RowStatistics, UnitVector, WalkVector
from rmcserve._models.linear_system.functionals import LinearFunctionals
from rmcserve._models.linear_system.system import LinearSystem

STEP_COST = 48
"""The cost of a wait and a jump, in additions."""
ROULETTE_WEIGHT = 2.0**-24
"""The weight below which a walk that integrates plays Russian roulette, so that a steady state ends it."""


class Score(NamedTuple):
    """A vector that a walk reads: where it stops, or integrated along its way."""

    vector: WalkVector
    integrates: bool


@dataclass(frozen=True)
class WalkSpec:
    """One walk. Term k adds coefficient[k] times scores[score[k]] after time[k] to output[k]."""

    start: WalkVector
    time_sign: float
    """This is -1 for times before the start, which are times after it for -A and -b."""
    scores: list[Score]
    output: Indices
    score: Indices
    time: Array
    coefficient: Array

    @cached_property
    def integrates(self) -> Flags:
        """Whether each term is integrated along the way."""
        return np.array([score.integrates for score in self.scores])[self.score]


def walks_of(system: LinearSystem, functionals: LinearFunctionals, direction: str) -> list[WalkSpec]:
    """List the walks that give all functionals, along "rows" or "columns"."""
    given = ((system.initial, False), (system.source, True))
    parts = [Score(vector, integrates) for vector, integrates in given if np.any(vector)]
    if not parts:
        return []

    def vector_of(functional: int) -> WalkVector:
        return UnitVector(functional) if functional >= 0 else functionals.vectors[-1 - functional]

    walks, elapsed = [], functionals.time - system.start
    for time_sign, is_taken in ((1.0, elapsed >= 0), (-1.0, elapsed < 0)):
        output, time, weight = functionals.output[is_taken], np.abs(elapsed[is_taken]), functionals.weight[is_taken]
        distinct, numbers = np.unique(functionals.functional[is_taken], return_inverse=True)
        vectors = [vector_of(functional) for functional in distinct.tolist()]
        signs = [time_sign if part.integrates else 1.0 for part in parts]
        if direction == "rows":
            for start, at in zip(vectors, _groups(numbers), strict=True):
                score, twice = np.repeat(np.arange(len(parts)), len(at)), np.tile(at, len(parts))
                coefficient = np.outer(signs, weight[at]).ravel()
                walks.append(WalkSpec(start, time_sign, parts, output[twice], score, time[twice], coefficient))
        elif vectors:
            for part, sign in zip(parts, signs, strict=True):
                scores = [Score(vector, part.integrates) for vector in vectors]
                walks.append(WalkSpec(part.vector, time_sign, scores, output, numbers, time, sign * weight))
    return [walk for walk in walks if isinstance(walk.start, UnitVector) or np.any(walk.start)]


def _groups(keys: NDArray[Any]) -> Iterator[Indices]:
    """Yield the places of equal keys, the smallest key first."""
    if len(keys):
        order = np.argsort(keys, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def sampler_of(
    statistics: RowStatistics,
    walks: Sequence[tuple[WalkSpec, float | None]],
    steps: float,
    outputs: int,
    pairs: Sequence[tuple[int, int]] = (),
    unsigned: bool = False,
) -> Sampler:
    """Build the plan for walks with their tilts. `steps` is the expected work of one of each."""
    arrays, places = list(statistics.arrays), dict[int, int]()

    def encoded(vector: WalkVector) -> dict[str, Any]:
        if not isinstance(vector, np.ndarray):
            return {"unit": vector.row} if isinstance(vector, UnitVector) else {"filled": vector}
        if id(vector) not in places:
            places[id(vector)] = len(arrays)
            arrays.append(vector)
        return {"attached": places[id(vector)]}

    def entry(walk: WalkSpec, tilt: float | None) -> dict[str, Any]:
        terms = list(zip(walk.output.tolist(), walk.score.tolist(), walk.coefficient.tolist(), strict=True))
        return {
            "start": encoded(walk.start),
            "scale": walk.time_sign * statistics.scale,
            "shift": walk.time_sign * statistics.shift,
            "tilt": tilt,
            "unsigned": unsigned,
            "faint": ROULETTE_WEIGHT,
            "gauges": [{"vector": encoded(score.vector), "along": score.integrates} for score in walk.scores],
            "stops": [(walk.time[at[0]], [terms[k] for k in at]) for at in _groups(walk.time)],
        }

    method = {"walk": {"walks": [entry(walk, tilt) for walk, tilt in walks]}}
    cost = STEP_COST * steps + 8 * sum(len(walk.output) for walk, _ in walks)
    # Walks run one after another, so only cheap ones gain from large batches.
    lanes = 512 if cost < 2**13 else 32
    return Sampler.of(method, cost=cost, rows=1, outputs=outputs, pairs=pairs, most_lanes=lanes, arrays=arrays)
