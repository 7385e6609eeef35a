"""Sample paths of an SDE, as an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rmcserve._api import Source, document_of
from rmcserve._backends.threads import ThreadBackend, seed_of
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import read_problem, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VALUES = 10**8


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplePaths:
    values: NDArray[np.float64]
    """By path, time and state. `numpy.asarray` of this object gives it too."""
    times: NDArray[np.float64]
    names: Sequence[str]
    seed: int
    scheme: str
    step: float | None
    """The largest step; None where the paths are exact."""

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        """One state, by path and time."""
        if name not in self.names:
            raise KeyError(name)
        return self.values[..., self.names.index(name)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype=dtype, copy=copy)

    def plot(self) -> "Figure":
        """For each state, a fan of quantiles and a few paths. Needs the extra `plot`."""
        from rmcserve._result.plots import draw_fans

        return draw_fans(self.times, {name: self[name] for name in self.names})

    def __repr__(self) -> str:
        return f"<{len(self.values):,} paths of {', '.join(self.names)} at {len(self.times):,} times, by {self.scheme}>"


def sample_paths(problem: Source = None, /, *, times: ArrayLike, count: int = 100, **keys: Any) -> SamplePaths:
    """Independent paths of a problem of kind `sde`, at the given times. Its estimates are not used.

    Where there is no exact scheme, the step is the method's `step`, or else a thousandth of the range or less.
    Unlike an estimate, paths come with no measure of the step's bias.
    """
    from rmcserve._methods.sde.drawing import draw_paths

    read = read_problem({**document_of(problem, keys), "estimate": "0"})
    if read.kind != "sde":
        raise ProblemError("sample paths are for the kind sde", field="kind")
    try:
        points = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise ProblemError("expected a list of finite numbers", field="times")
    count, backend = whole_number(count, "count", 1, _MOST_VALUES), ThreadBackend(read, seed_of(read))
    with np.errstate(all="ignore"):
        values, about = draw_paths(read, points, count, _MOST_VALUES, backend.samples)
    return SamplePaths(values=values, times=points, seed=backend.seed, **about)
