"""The compiled sampling core. Plans are its private format, and change between versions."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

__all__ = [
    "Device",
    "DeviceRun",
    "Pool",
    "Run",
    "Tape",
    "__version__",
    "adapters",
    "apply",
    "apply_scalar",
    "build_surface",
    "clashing_edges",
    "clashing_triangles",
    "facings",
    "instruction_sets",
    "probe_surface",
    "reach",
    "row_sums",
    "sobol_point",
    "topological",
    "usable_cores",
]
_Node = TypeVar("_Node")
__version__: str

def instruction_sets() -> list[str]:
    """Those that this CPU has, the fastest first."""

def topological(roots: Iterable[_Node], is_leaf: Callable[[_Node], object] | None = None) -> list[_Node]:
    """Depth first, through the nodes' tuples `args`."""

def usable_cores() -> int:
    """The cores left by this process's affinity and cgroup quota."""

def apply_scalar(name: str, operands: Sequence[float]) -> float:
    """One operation's scalar reference."""

def apply(name: str, operands: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    """One operation's vector kernel, on one-dimensional arrays of equal length."""

def sobol_point(dimension: int, index: int) -> float:
    """A coordinate of an unscrambled Sobol point."""

def row_sums(matrix: Sequence[NDArray[Any]]) -> tuple[NDArray[np.float64], NDArray[np.float64], tuple[bool, bool]]:
    """Of a matrix as row starts, columns and values: its diagonal, the sum of the sizes of each row's other
    entries, and whether any of those is negative and any positive."""

def reach(
    matrix: Sequence[NDArray[Any]], origins: Sequence[int], jumps: int, budget: int
) -> tuple[list[int], bool] | None:
    """The rows within `jumps` of the origins, and whether no walk leaves them. None past `budget` entries."""

def build_surface(
    corners: NDArray[np.float64], is_planar: bool
) -> tuple[NDArray[np.float64], NDArray[np.int32], NDArray[np.float64], NDArray[np.int64]]:
    """From nine coordinates a facet: the three arrays of a surface, and the order in which they hold the facets."""

def probe_surface(surface: Sequence[NDArray[Any]], points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seven numbers for each three coordinates: the depth, the nearest point and the outward normal."""

def clashing_edges(
    surface: Sequence[NDArray[Any]], order: NDArray[np.int64], budget: int
) -> tuple[int, int, str] | None:
    """Two edges of a polygon that "cross", "overlap" or "touch". "tangled" past `budget` pairs of leaves."""

def clashing_triangles(
    surface: Sequence[NDArray[Any]], tolerances: NDArray[np.float64], budget: int
) -> tuple[int, int, str] | None:
    """Two triangles that "cross" or "overlap" by more than their tolerance. "tangled" as for edges."""

def facings(surface: Sequence[NDArray[Any]], tolerances: NDArray[np.float64]) -> NDArray[np.int32]:
    """For each triangle, 1 if its normal points out, -1 if it points in, and 0 if it is too narrow to tell."""

@final
class Tape:
    """A tape (as JSON), for planning."""

    def __new__(cls, text: str) -> Tape: ...
    def run(self, uniforms: Sequence[float], inputs: NDArray[np.float64], count: int) -> NDArray[np.float64]:
        """Inputs and outputs are rows of `count` lanes, flattened."""

@final
class Pool:
    def __new__(cls, threads: int) -> Pool: ...

@disjoint_base
class Run:
    """The samples of one plan (as JSON), seed and stream, drawn in the background."""

    def __new__(
        cls, plan: str, instruction_set: str, seed: int, stream: int, arrays: Sequence[NDArray[Any]] = ...
    ) -> Run:
        """`arrays` are read in place: flat, contiguous, and of float64, int32 or int64."""

    def extend(self, pool: Pool, samples: int) -> None:
        """Start drawing until there are `samples` in all."""

    def extend_here(self, samples: int) -> None:
        """Draw on this thread until there are `samples` in all. Nothing can interrupt it."""
    def delegate(self, samples: int) -> int:
        """In place of `extend`, if other runs are to draw the samples. Returns the first that is missing."""

    def start_at(self, first: int) -> None:
        """Forget all samples, and go on from the start of a block, to draw a part for another run."""

    def part(self) -> bytes:
        """Take out what was drawn since `start_at`."""

    def absorb(self, part: bytes) -> bool:
        """Take in a part, and return whether its samples are finite."""

    def wait(self, seconds: float) -> bool:
        """Whether the drawing has ended, which it does early at a sample that is not finite."""

    def stop(self) -> None:
        """Abandon the blocks under way, for good."""

    def state(self) -> tuple[int, bytes]:
        """The number of samples up to the first block that is unfinished or not finite, and their merge tree."""

    def restore(self, state: bytes) -> None:
        """Replace the samples by those of a state of the same plan, seed and stream."""

    def block(self, block: int, samples: int) -> NDArray[np.float64]:
        """The first samples of a block themselves, flattened by sample and output."""

    def summary(self) -> dict[str, Any]:
        """The moments of all samples up to the first unfinished block."""

def adapters() -> list[tuple[str, str, str, str]]:
    """The name, kind, interface and driver of each GPU, the best first. All from here needs the feature `gpu`."""

@final
class Device:
    """An adapter, by its place. It stays open, with its pipelines, for as long as the process and the GPU last."""

    def __new__(cls, adapter: int) -> Device: ...
    def destroy(self) -> None:
        """As if the driver had reset it."""

@final
class DeviceRun(Run):
    """A run that a GPU draws, in blocks of its own size. Raises `ValueError` if the plan can have no kernel."""

    def __new__(cls, plan: str, device: Device, seed: int, stream: int) -> DeviceRun: ...
    def findings(self) -> list[NDArray[np.float64]]:
        """Of the audit, by output: what rounding may have moved the mean by, and the deviation in double precision."""
