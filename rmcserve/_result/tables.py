"""A result as a pandas table and as an xarray dataset. Each library is imported when it is needed."""

from collections.abc import Hashable, Iterator
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from rmcserve._result.fields import STATISTICS

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from rmcserve._result.result import Estimate, Result

_FIELDS = (*STATISTICS, "status")


def as_frame(result: "Result") -> "DataFrame":
    """Give each value a row, and each grid name a column, which is NaN for estimates that lack the axis."""
    pandas, names = _library("pandas", "to_frame"), _grid_names(result)
    columns: dict[str, list[Any]] = {}
    for label, estimate in _labelled(result, taken=set()):
        size = np.size(estimate.mean)
        meshes = dict(zip(estimate.grid, np.meshgrid(*estimate.grid.values(), indexing="ij"), strict=True))
        block = {"estimate": np.full(size, label, dtype=object)}
        for name in names:
            heading = f"grid.{name}" if name in ("estimate", *_FIELDS) else name
            block[heading] = meshes.get(name, np.full(size, np.nan))
        for heading, values in (block | {field: getattr(estimate, field) for field in _FIELDS}).items():
            columns.setdefault(heading, []).append(np.ravel(values))
    frame: DataFrame = pandas.DataFrame({heading: np.concatenate(parts) for heading, parts in columns.items()})
    frame.attrs = _attributes(result)
    return frame


def as_dataset(result: "Result") -> "Dataset":
    """Give each estimate a variable for its mean, as `y(t)`, and one for each other field, as `y(t).low`."""
    xarray = _library("xarray", "to_xarray")
    variables = {
        label if field == "mean" else f"{label}.{field}": (list(estimate.grid), np.array(getattr(estimate, field)))
        for label, estimate in _labelled(result, taken=set(_grid_names(result)))
        for field in _FIELDS
    }
    axes = {name: axis.copy() for estimate in result.estimates for name, axis in estimate.grid.items()}
    dataset: Dataset = xarray.Dataset(variables, axes, _attributes(result))
    return dataset


def _library(name: str, caller: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"{caller} needs {name}: pip install 'rmcserve[{name}]'") from error


def _grid_names(result: "Result") -> list[str]:
    return list(dict.fromkeys(name for estimate in result.estimates for name in estimate.grid))


def _labelled(result: "Result", taken: set[str]) -> Iterator[tuple[str, "Estimate"]]:
    """Label each estimate with its text, and number a text that is taken, as in `y(1) #2`."""
    for estimate in result.estimates:
        label, number = estimate.name, 1
        while label in taken:
            number += 1
            label = f"{estimate.name} #{number}"
        taken.add(label)
        yield label, estimate


def _attributes(result: "Result") -> dict[Hashable, Any]:
    """They are all texts and numbers, so that a netCDF file can hold them."""
    names = ("status", "method", "confidence", "samples", "seed", "version")
    warnings = "\n".join(f"{warning.code}: {warning.message}" for warning in result.warnings)
    return {**{name: getattr(result, name) for name in names}, "warnings": warnings}
