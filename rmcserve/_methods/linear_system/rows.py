"""What a walk may meet: how fast its weight can grow in each row, and which rows it can reach.

A row's growth is its diagonal plus its outflow, the sum of the sizes of its other entries. With the highest growth
g, no entry of exp(tA) v is larger than exp(g t) times the largest of v.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rmcserve import _core
from rmcserve._estimation import coverage
from rmcserve._graph.evaluation import Array, Indices
from rmcserve._models.linear_system.system import LinearSystem
from rmcserve._problem.errors import SolveError

_SEARCHED_ENTRIES = 50_000


@dataclass(frozen=True)
class UnitVector:
    """The vector that is 1 in this row, and 0 elsewhere."""

    row: int


WalkVector: TypeAlias = UnitVector | Array | float


class RowStatistics:
    """The matrix in one direction, with each row's diagonal and outflow. The stored direction takes no copy."""

    def __init__(self, system: LinearSystem, direction: str) -> None:
        self.direction = direction
        matrix = (system.matrix if direction == "rows" else system.matrix.T).tocsr()
        width = np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
        self.arrays = [*(np.require(part, width, ["C", "A"]) for part in (matrix.indptr, matrix.indices)), matrix.data]
        self.size, self.scale, self.shift = matrix.shape[0], system.scale, system.shift
        self.diagonal, self.outflow, self.signs = _core.row_sums(self.arrays)
        if (self.scale, self.shift) != (1, 0):
            self.diagonal = self.scale * self.diagonal + self.shift
            self.outflow *= abs(self.scale)
        self._everywhere: dict[float, RowRegion] = {}

    def mass_of(self, vector: WalkVector) -> float:
        """Return the sum of the vector's absolute entries."""
        if isinstance(vector, UnitVector):
            return 1.0
        return abs(vector) * self.size if isinstance(vector, float) else float(np.abs(vector).sum())

    def everywhere(self, time_sign: float) -> "RowRegion":
        """Return the region of all rows, forwards or backwards in time."""
        if time_sign not in self._everywhere:
            region = self._everywhere[time_sign] = RowRegion(self, time_sign, None, is_closed=True)
            if not math.isfinite(region.highest - region.lowest):
                raise SolveError("the sums of the matrix's entries overflow; choose a smaller unit of time")
        return self._everywhere[time_sign]

    def region(self, start: WalkVector, time_sign: float, horizon: float) -> "RowRegion":
        """Return the rows that walks reach in time, if a short search finds them all, and otherwise all rows."""
        whole = self.everywhere(time_sign)
        if isinstance(start, float) or (isinstance(start, np.ndarray) and np.count_nonzero(start) > _SEARCHED_ENTRIES):
            return whole
        origins = [start.row] if isinstance(start, UnitVector) else np.flatnonzero(start).tolist()
        # Jumps are no more than a Poisson count, whose tail Bernstein's inequality bounds by exp(-level).
        mean, level = whole.fastest * horizon, max(whole.highest, 0) * horizon - math.log(coverage.BEYOND_REGION)
        jumps = math.ceil(min(mean + level + math.sqrt(2 * mean * level), 2.0**60)) if mean else 0
        reached = _core.reach(self.arrays, origins, jumps, _SEARCHED_ENTRIES)
        return whole if reached is None else RowRegion(self, time_sign, np.sort(reached[0]), reached[1])


class RowRegion:
    """Some rows in order, or with None all. No walk leaves a closed region, and next to none an open one."""

    def __init__(self, statistics: RowStatistics, time_sign: float, rows: Indices | None, is_closed: bool) -> None:
        self.rows, self.is_closed, self._size = rows, is_closed, statistics.size
        diagonal, outflow = (self._of(numbers) for numbers in (statistics.diagonal, statistics.outflow))
        self._diagonal = diagonal if time_sign > 0 else -diagonal
        self._growth = self._diagonal + outflow
        self.lowest, self.highest = float(self._growth.min()), float(self._growth.max())
        self.top_diagonal, self.fastest = float(self._diagonal.max()), float(outflow.max())
        self.has_negatives = statistics.signs[time_sign * statistics.scale < 0] and self.fastest > 0
        """Whether a jump can change the sign of a weight."""
        self._ranges: dict[int, tuple[Array, float, float]] = {}

    def _of(self, numbers: Array) -> Array:
        return numbers if self.rows is None else numbers[self.rows]

    @cached_property
    def _usual_diagonal(self) -> float:
        return float(np.median(self._diagonal[:: 1 + len(self._diagonal) // 1000]))

    def expected_steps(self, tilt: float | None, horizon: float) -> float:
        """Guess the steps of a walk from the median diagonal entry, well enough to size a pilot's blocks."""
        return 2 + min(horizon * (self.fastest if tilt is None else abs(tilt - self._usual_diagonal)), 1e12)

    @cached_property
    def hottest(self) -> list[int]:
        """The rows of highest growth, and of highest diagonal."""
        count = min(coverage.HOTTEST_ROWS, len(self._growth))
        places = np.append(np.argpartition(self._growth, -count)[-count:], self._diagonal.argmax())
        return sorted(set((places if self.rows is None else self.rows[places]).tolist()))

    def range_of(self, vector: WalkVector) -> tuple[float, float]:
        """Return the vector's least and greatest entry in these rows."""
        if isinstance(vector, UnitVector):
            if self.rows is None:
                return float(self._size == 1), 1.0
            is_inside = self.rows[np.searchsorted(self.rows, vector.row) % len(self.rows)] == vector.row
            return float(is_inside and len(self.rows) == 1), float(is_inside)
        if isinstance(vector, float):
            return vector, vector
        if id(vector) not in self._ranges:
            entries = self._of(vector)
            self._ranges[id(vector)] = vector, float(entries.min()), float(entries.max())
        return self._ranges[id(vector)][1:]

    def size_of(self, vector: WalkVector) -> float:
        """Return the vector's largest absolute entry in these rows."""
        return max(map(abs, self.range_of(vector)))


def integrated_exp(rate: float, time: Array) -> Array:
    """Return the integral of exp(rate * s) over s from 0 to `time`."""
    return np.expm1(rate * time) / rate if rate else time.copy()
