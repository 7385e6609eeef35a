"""Results as text and HTML."""

import html
import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, Context, Decimal
from typing import TYPE_CHECKING

import numpy as np

from rmcserve._problem.errors import printable, shorten

if TYPE_CHECKING:
    from rmcserve._result.result import Estimate, Result

_MOST_ROWS = 24


def rounded(mean: float, half_width: float) -> str:
    """`mean ± half_width` with two digits of the error, and the mean to the same place.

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


def _rows(estimate: "Estimate", most: int) -> Iterator[tuple[str, str]]:
    """(where, value), with the middle of a long grid left out."""
    mean, half_width = np.asarray(estimate.mean), np.asarray(estimate.half_width)
    head, tail = (mean.size, 0) if mean.size <= most else ((most + 1) // 2, most // 2)
    for position in [*range(head), *range(mean.size - tail, mean.size)]:
        if tail and position == mean.size - tail:
            yield "...", f"{mean.size - most:,} more"
        place = np.unravel_index(position, mean.shape)
        where = ", ".join(
            f"{name} = {axis[at]:.10g}" for (name, axis), at in zip(estimate.grid.items(), place, strict=True)
        )
        yield where, rounded(float(mean[place]), float(half_width[place]))


def describe_estimate(estimate: "Estimate", most: int = _MOST_ROWS) -> str:
    name, rows = printable(shorten(estimate.name, 100)), list(_rows(estimate, most))
    if not estimate.grid:
        return f"{name} = {rows[0][1]}"
    width = max(len(where) for where, _ in rows)
    lines = (f"  {where:{width}}  {'' if value.startswith('-') else ' '}{value}" for where, value in rows)
    return "\n".join([name, *lines])


def percent(share: float) -> str:
    return f"{100 * share:.12g}%"


def headline(result: "Result") -> str:
    return (
        f"{result.status}: {percent(result.confidence)} intervals by {result.method}"
        f"{', unbiased' if result.unbiased else ''}; {result.samples:,} samples"
        f" in {result.seconds:.3g} s, seed {result.seed}"
    )


def describe(result: "Result", most: int = _MOST_ROWS) -> str:
    estimates = (describe_estimate(estimate, most) for estimate in result.estimates)
    warnings = (f"warning ({warning.code}): {printable(warning.message)}" for warning in result.warnings)
    return "\n".join([*estimates, headline(result), *warnings])


def as_html(result: "Result") -> str:
    def row(tag: str, *cells: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = (row("td", estimate.name, *cells) for estimate in result.estimates for cells in _rows(estimate, _MOST_ROWS))
    warnings = (f"<p><b>{warning.code}</b>: {html.escape(warning.message)}</p>" for warning in result.warnings)
    return (
        f"<table><caption>{html.escape(headline(result))}</caption>"
        f"<thead>{row('th', 'estimate', 'at', 'value')}</thead><tbody>{''.join(rows)}</tbody></table>"
        + "".join(warnings)
    )
