"""Results as text and HTML."""

import html
import math
from collections import Counter
from collections.abc import Collection, Iterator
from decimal import ROUND_CEILING, Context, Decimal
from typing import TYPE_CHECKING

import numpy as np

from rmcserve._problem.errors import printable, shorten
from rmcserve._result.fields import STATUSES

if TYPE_CHECKING:
    from rmcserve._result.result import Estimate, Result

_MOST_ROWS = 24
_SMALL_SHARE = 1e-3
"""Below this `sampled_share`, the first three digits are those of the deterministic solution."""
_UNREMARKABLE = ("converged", "finished", "running")


def rounded(mean: float, half_width: float) -> str:
    """Write `mean ± half_width` with two digits of the error, and the mean to the same place.

    The error is rounded up, so that the interval shown holds the one computed.
    """
    if not math.isfinite(mean):
        return "not known"
    if not 0 < half_width < math.inf:
        return f"{mean:.17g} ± 0" if half_width == 0 else f"{mean:.3g} ± unknown"
    exact = Context(prec=1000)
    unit = Decimal(1).scaleb(Decimal(half_width).adjusted() - 1)
    value = exact.plus(exact.quantize(Decimal(mean), unit))
    error = (Decimal(half_width) + abs(exact.subtract(value, Decimal(mean)))).quantize(unit, ROUND_CEILING)
    exponent = max(abs(value), error).adjusted()
    if exponent >= -4 and unit <= 1 and exponent < 9:
        short = Context(prec=2, rounding=ROUND_CEILING).plus(error)
        return f"{value:f} ± {error:f}" if error >= Decimal("1e-5") else f"{value:f} ± {short:.1e}"
    return f"({exact.scaleb(value, -exponent):f} ± {error.scaleb(-exponent):f})e{exponent}"


def _statuses(estimate: "Estimate") -> list[str]:
    """List the values' statuses. One that does not exist, as outside a domain, is no success and gets an empty one."""
    is_absent = np.isnan(estimate.mean) & np.isin(estimate.status, ("converged", "finished"))
    statuses: list[str] = np.where(is_absent, "", estimate.status).ravel().tolist()
    return statuses


def status_counts(*estimates: "Estimate") -> dict[str, int]:
    """Count the values that have each status, with the best status first."""
    counts = Counter(status for estimate in estimates for status in _statuses(estimate))
    return {status: counts[status] for status in STATUSES if status in counts}


def best_status(result: "Result") -> str:
    """Return the status that goes without saying. Values with any other are marked."""
    return next(iter(status_counts(*result.estimates)), result.status)


def _rows(estimate: "Estimate", most: int, unmarked: Collection[str]) -> Iterator[tuple[str, str, str]]:
    """Yield each value's place, digits and mark. The middle of a long grid is left out, but its marks are counted."""
    mean, half_width = np.asarray(estimate.mean), np.asarray(estimate.half_width)
    statuses = _statuses(estimate)
    head, tail = (mean.size, 0) if mean.size <= most else ((most + 1) // 2, most // 2)
    for position in [*range(head), *range(mean.size - tail, mean.size)]:
        if tail and position == mean.size - tail:
            hidden = Counter(status for status in statuses[head:position] if status and status not in unmarked)
            yield "...", f"{mean.size - most:,} more", _tally(hidden)
        place = np.unravel_index(position, mean.shape)
        where = ", ".join(
            f"{name} = {axis[at]:.10g}" for (name, axis), at in zip(estimate.grid.items(), place, strict=True)
        )
        mark = "" if statuses[position] in unmarked else statuses[position]
        yield where, rounded(float(mean[place]), float(half_width[place])), mark


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def describe_estimate(estimate: "Estimate", most: int = _MOST_ROWS, unmarked: Collection[str] = _UNREMARKABLE) -> str:
    """Write an estimate in at most `most` rows. Where it stands alone, each value that fell short is marked."""
    name = printable(shorten(estimate.name, 100))
    rows = [(where, f"{value}  ({mark})" if mark else value) for where, value, mark in _rows(estimate, most, unmarked)]
    if not estimate.grid:
        return f"{name} = {rows[0][1]}"
    width = max(len(where) for where, _ in rows)
    lines = (f"  {where:{width}}  {'' if value.startswith('-') else ' '}{value}" for where, value in rows)
    return "\n".join([name, *lines])


def percent(share: float) -> str:
    """Write a share with enough digits that a high confidence does not read as 100%."""
    return f"{100 * share:.12g}%"


def headline(result: "Result") -> str:
    """Say in one line how the run ended, by what method, and at what cost."""
    return (
        f"{result.status}: {percent(result.confidence)} intervals by {result.method}"
        f"{', unbiased' if result.unbiased else ''}; {result.samples:,} samples"
        f" in {result.seconds:.3g} s, seed {result.seed}"
    )


def _remarks(result: "Result") -> Iterator[str]:
    """Yield what the headline alone would hide."""
    counts = status_counts(*result.estimates)
    if counts.keys() - {result.status}:
        yield f"values: {_tally(counts)}"
    share = result.details.get("sampled_share")
    if share is not None and share < _SMALL_SHARE:
        added = f"{share:.0e} of the answer".replace("e-0", "e-") if share else "nothing"
        yield f"a deterministic solution did nearly all the work: sampling added {added}"


def describe(result: "Result", most: int = _MOST_ROWS) -> str:
    """Write a result as it is printed, with at most `most` rows for each estimate."""
    unmarked = [best_status(result)]
    estimates = (describe_estimate(estimate, most, unmarked) for estimate in result.estimates)
    warnings = (f"warning ({warning.code}): {printable(warning.message)}" for warning in result.warnings)
    return "\n".join([*estimates, headline(result), *_remarks(result), *warnings])


def as_html(result: "Result") -> str:
    """Write a result as a table for a notebook. It has a column of statuses only if they differ."""
    width = 4 if len(status_counts(*result.estimates)) > 1 else 3

    def row(tag: str, *cells: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[:width]) + "</tr>"

    unmarked = [best_status(result)]
    rows = (
        row("td", estimate.name, *cells)
        for estimate in result.estimates
        for cells in _rows(estimate, _MOST_ROWS, unmarked)
    )
    remarks = (f"<p>{html.escape(remark)}</p>" for remark in _remarks(result))
    warnings = (f"<p><b>{warning.code}</b>: {html.escape(warning.message)}</p>" for warning in result.warnings)
    return (
        f"<table><caption>{html.escape(headline(result))}</caption>"
        f"<thead>{row('th', 'estimate', 'at', 'value', 'status')}</thead><tbody>{''.join(rows)}</tbody></table>"
        + "".join([*remarks, *warnings])
    )
