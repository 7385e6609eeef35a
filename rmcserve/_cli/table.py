"""A result as CSV."""

import csv
import io

import numpy as np

from rmcserve._problem.errors import printable
from rmcserve._result.fields import STATISTICS
from rmcserve._result.result import Result


def as_csv(result: Result) -> str:
    """Write a row for each value, in full precision, with a column for each grid name."""
    names = list(dict.fromkeys(name for estimate in result.estimates for name in estimate.grid))
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(["estimate", *names, *STATISTICS, "status"])
    for estimate in result.estimates:
        # A spreadsheet would run a text that starts like a formula.
        label = printable(estimate.name).strip()
        label = "'" + label if label.startswith(("=", "+", "-", "@")) else label
        columns = [np.asarray(getattr(estimate, name)) for name in STATISTICS]
        statuses = np.asarray(estimate.status)
        for place in np.ndindex(columns[0].shape):
            where = {name: float(axis[at]) for (name, axis), at in zip(estimate.grid.items(), place, strict=True)}
            numbers = (float(column[place]) if np.isfinite(column[place]) else "" for column in columns)
            writer.writerow([label, *(where.get(name, "") for name in names), *numbers, statuses[place]])
    return out.getvalue()
