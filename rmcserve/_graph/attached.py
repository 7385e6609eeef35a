"""Graph nodes that read arrays too large to be written into a tape. rust/tape/attached.rs runs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]


class Searchable(Protocol):
    """A surface that the core can search for the point closest to a given one."""

    @property
    def arrays(self) -> Sequence[NDArray[Any]]:
        """The arrays that the core reads."""

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a point."""

    def probe(self, points: _Floats) -> tuple[_Floats, _Floats, _Floats]:
        """Return the signed distance, the closest point and the normal for each point."""


@dataclass(frozen=True, eq=False)
class Entry:
    """The entry of a flat table at the whole part of the node's argument."""

    table: _Floats
    is_search = False
    cost = 6

    @property
    def arrays(self) -> Sequence[NDArray[Any]]:
        """The table, which is all that the core needs."""
        return (self.table,)

    def evaluate(self, arguments: Sequence[_Floats]) -> _Floats:
        """Read the table as the core does, with indices clipped to its ends."""
        return np.take(self.table, np.nan_to_num(arguments[0]).astype(int), mode="clip")


@dataclass(frozen=True)
class Nearest:
    """What a surface says of the point (x, y, z): part 0 is the signed distance, 1 to 3 are the closest point, and
    4 to 6 the normal."""

    surface: Searchable
    part: int
    exact_within: float
    """Further from the surface, the distance may be too small in size."""
    is_search = True

    @property
    def cost(self) -> int:
        """The first part pays for the search, and the others read its result."""
        return 20 if self.part else 1000

    @property
    def arrays(self) -> Sequence[NDArray[Any]]:
        """The arrays of the surface."""
        return self.surface.arrays

    def evaluate(self, arguments: Sequence[_Floats]) -> _Floats:
        """Search the surface from each point."""
        depth, foot, normal = self.surface.probe(np.array(arguments[: self.surface.dimensions]))
        part: _Floats = (foot, normal)[self.part > 3][(self.part - 1) % 3] if self.part else depth
        return part


Reading: TypeAlias = Entry | Nearest


@dataclass
class Attachments:
    """The arrays of one plan."""

    arrays: list[NDArray[Any]] = field(default_factory=list)

    def place(self, reading: Reading) -> int:
        """Return the place of the reading's first array, and attach its arrays if they are new."""
        arrays = reading.arrays
        place = next((at for at, array in enumerate(self.arrays) if array is arrays[0]), len(self.arrays))
        if place == len(self.arrays):
            self.arrays += arrays
        return place
