"""Graph nodes that read arrays too large to be written into a tape. rust/tape/attached.rs runs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]


class Searchable(Protocol):
    @property
    def arrays(self) -> Sequence[NDArray[Any]]: ...

    @property
    def dimensions(self) -> int: ...

    def probe(self, points: _Floats) -> tuple[_Floats, _Floats, _Floats]: ...


@dataclass(frozen=True, eq=False)
class Entry:
    """Of a flat table, at the whole part of the node's argument."""

    table: _Floats
    is_search = False
    cost = 6

    @property
    def arrays(self) -> Sequence[NDArray[Any]]:
        return (self.table,)

    def evaluate(self, arguments: Sequence[_Floats]) -> _Floats:
        return np.take(self.table, np.nan_to_num(arguments[0]).astype(int), mode="clip")


@dataclass(frozen=True)
class Nearest:
    """What a surface says of the point (x, y, z): part 0 is its depth, 1 to 3 the foot, and 4 to 6 the normal."""

    surface: Searchable
    part: int
    exact_within: float
    """Further from the surface, the depth may be too small in size."""
    is_search = True

    @property
    def cost(self) -> int:
        return 20 if self.part else 1000

    @property
    def arrays(self) -> Sequence[NDArray[Any]]:
        return self.surface.arrays

    def evaluate(self, arguments: Sequence[_Floats]) -> _Floats:
        depth, foot, normal = self.surface.probe(np.array(arguments[: self.surface.dimensions]))
        found: _Floats = (foot, normal)[self.part > 3][(self.part - 1) % 3] if self.part else depth
        return found


Reading: TypeAlias = Entry | Nearest


@dataclass
class Attachments:
    """The arrays of one plan."""

    arrays: list[NDArray[Any]] = field(default_factory=list)

    def place(self, reading: Reading) -> int:
        """Of its first array."""
        own = reading.arrays
        place = next((at for at, array in enumerate(self.arrays) if array is own[0]), len(self.arrays))
        if place == len(self.arrays):
            self.arrays += own
        return place
