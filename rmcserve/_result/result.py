"""What a solve returns."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rmcserve._problem.errors import shorten
from rmcserve._result.fields import STATISTICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

Status: TypeAlias = Literal["running", "converged", "finished", "out_of_budget", "unreliable", "cancelled"]
Values: TypeAlias = float | NDArray[np.float64]
Statuses: TypeAlias = str | NDArray[np.str_]
_LISTED_NAMES = 20


@dataclass(frozen=True)
class ResultWarning:
    """A warning tells something that one should know about a result. Programs can rely on its `code`."""

    code: str
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The answer to one text of a problem's `estimate`.

    Its fields are single values, or arrays with one axis for each name in `grid`. What is not known is NaN.
    """

    name: str
    mean: Values
    variance: Values
    """This is the variance of one sample, not of the mean."""
    std_error: Values
    bias: Values
    """This estimates the size of the bias, without its sign."""
    low: Values
    """The interval from `low` to `high` covers sampling error, bias and rounding together."""
    high: Values
    grid: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    status: Statuses = ""
    """Each value has a status of its own. If none is given, it takes that of the result which it is put in."""

    @property
    def half_width(self) -> Values:
        """How far the interval reaches from the mean, which is what tolerances are compared with.

        Where the value's own range cuts one side short, as 0 does for a probability, this is the longer side.
        """
        reach = np.maximum(self.high - self.mean, self.mean - self.low)
        return reach if np.ndim(reach) else float(reach)

    def to_dict(self) -> dict[str, Any]:
        """Return the estimate as plain data, as it stands in `Result.to_dict`."""
        statistics = {name: _plain(getattr(self, name)) for name in STATISTICS}
        grid = {"grid": {name: axis.tolist() for name, axis in self.grid.items()}} if self.grid else {}
        return {"name": self.name, **statistics, **grid, "status": np.asarray(self.status).tolist()}

    def __repr__(self) -> str:
        from rmcserve._result.text import describe_estimate

        return describe_estimate(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a solve, or a snapshot of one. `result["y(1)"]` and `result[0]` give an estimate."""

    status: Status
    """This is the worst status of any value."""
    method: str
    unbiased: bool
    confidence: float
    samples: int
    steps: int
    """This counts the work done, pilot runs included."""
    seconds: float
    seed: int
    device: str
    version: str
    estimates: list[Estimate]
    warnings: list[ResultWarning]
    details: dict[str, Any]
    """These say what was chosen, and why."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimates", [_with_status(estimate, self.status) for estimate in self.estimates])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than the statuses of estimates."""
        vars(self).update(state)
        self.__post_init__()

    def __getitem__(self, key: str | int) -> Estimate:
        """Return the first estimate with this text, or the one at this position."""
        if not isinstance(key, str):
            return self.estimates[key]
        names = [estimate.name for estimate in self.estimates]
        if key not in names:
            listed = ", ".join(repr(shorten(name, 100)) for name in names[:_LISTED_NAMES])
            more = f" and {len(names) - _LISTED_NAMES:,} more" if len(names) > _LISTED_NAMES else ""
            raise KeyError(f"no estimate is named {shorten(key, 100)!r}; there are {listed}{more}")
        return self.estimates[names.index(key)]

    def __contains__(self, name: object) -> bool:
        return any(estimate.name == name for estimate in self.estimates)

    # Python would otherwise iterate by `__getitem__`, and libraries would take a result for a list.
    __iter__ = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, fit for JSON: arrays are nested lists, and what is not known is None."""
        return {
            **vars(self),
            "estimates": [estimate.to_dict() for estimate in self.estimates],
            "warnings": [dict(vars(warning)) for warning in self.warnings],
            "details": copy.deepcopy(self.details),
        }

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> Self:
        """Reverse `to_dict`, for a result that was saved or sent as JSON."""
        parts = {
            "estimates": [_estimate_of(estimate) for estimate in plain["estimates"]],
            "warnings": [ResultWarning(warning["code"], warning["message"]) for warning in plain["warnings"]],
            "details": copy.deepcopy(plain["details"]),
        }
        return cls(**{key.name: plain[key.name] for key in fields(cls)} | parts)

    def to_frame(self) -> "DataFrame":
        """Return a pandas table with a row for each value. This needs the extra `pandas`."""
        from rmcserve._result.tables import as_frame

        return as_frame(self)

    def to_xarray(self) -> "Dataset":
        """Return an xarray dataset whose coordinates are the grid. This needs the extra `xarray`."""
        from rmcserve._result.tables import as_dataset

        return as_dataset(self)

    def plot(self) -> "Figure":
        """Draw each estimate with its interval, and how the intervals narrowed. This needs the extra `plot`."""
        from rmcserve._result.plots import draw

        return draw(self)

    def save_vtu(self, path: "str | os.PathLike[str]") -> None:
        """Write the estimates on a grid of two or three axes, with their half-widths, for ParaView."""
        from rmcserve._result.vtu import as_vtu

        Path(path).write_bytes(as_vtu(self))

    def __repr__(self) -> str:
        from rmcserve._result.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from rmcserve._result.text import as_html

        return as_html(self)


def _estimate_of(plain: Mapping[str, Any]) -> Estimate:
    grid = {name: np.array(axis, dtype=float) for name, axis in plain.get("grid", {}).items()}
    # NumPy reads None as NaN.
    arrays = {name: np.array(plain[name], dtype=float) for name in STATISTICS}
    values: dict[str, Values] = {name: array if grid else float(array) for name, array in arrays.items()}
    status = plain.get("status", "")
    return Estimate(
        name=plain["name"], grid=grid, status=status if isinstance(status, str) else np.array(status), **values
    )


def _with_status(estimate: Estimate, fallback: Status) -> Estimate:
    """Give the estimate one status for each of its values."""
    status = estimate.status
    if not isinstance(status, str) or (status and not estimate.grid):
        return estimate
    status = status or fallback
    return replace(estimate, status=np.full(np.shape(estimate.mean), status) if estimate.grid else status)


def _plain(values: Values) -> Any:
    if isinstance(values, float):
        return values if math.isfinite(values) else None
    known = np.isfinite(values)
    return values.tolist() if known.all() else np.where(known, values, np.array(None)).tolist()
