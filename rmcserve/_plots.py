"""Draws a result: each estimate with its interval, and the convergence."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rmcserve._display import headline, rounded
from rmcserve._errors import printable, shorten
from rmcserve._language.numeric import Array
from rmcserve._result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 8
_MOST_CURVES = 10
_WORK = "work (steps)"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'rmcserve[plot]'") from error
    return matplotlib.pyplot


def draw(result: Result) -> "Figure":
    shown = result.estimates[:_MOST_PANELS]
    figure, panels = _panels(len(shown) + 1)
    left_out = len(result.estimates) - len(shown)
    figure.suptitle(headline(result) + (f" ({left_out} more estimates not drawn)" if left_out else ""), fontsize=10)
    history = result.details.get("convergence", [])
    for at, (axes, estimate) in enumerate(zip(panels, shown, strict=False)):
        if estimate.grid:
            _draw_curves(axes, estimate, f"C{at}")
        else:
            _draw_number(axes, estimate, history, at)
    _draw_convergence(panels[-1], shown, history)
    return figure


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure: Figure = pyplot().figure(figsize=(4.6 * columns, 3.6 * rows + 0.3), layout="constrained")
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def _label(estimate: Estimate) -> str:
    return printable(shorten(estimate.name, 32))


def _series(history: list[dict[str, Any]], key: str, at: int) -> Array:
    return np.array([check[key][at] for check in history], dtype=float)


def _draw_curves(axes: "Axes", estimate: Estimate, colour: str) -> None:
    """Along the longest axis, with a curve for each value of the others."""
    along = max(estimate.grid, key=lambda name: len(estimate.grid[name]))
    others = {name: axis for name, axis in estimate.grid.items() if name != along}
    order = np.argsort(estimate.grid[along])
    points = estimate.grid[along][order]
    mean, low, high = (
        np.moveaxis(np.asarray(values), list(estimate.grid).index(along), -1)[..., order]
        for values in (estimate.mean, estimate.low, estimate.high)
    )
    places = list(np.ndindex(mean.shape[:-1]))
    for place in places[:: -(-len(places) // _MOST_CURVES)]:
        label = ", ".join(f"{name} = {axis[at]:g}" for (name, axis), at in zip(others.items(), place, strict=True))
        style = {"marker": "." if len(points) <= 40 else "", "color": None if others else colour}
        (line,) = axes.plot(points, mean[place], label=label, **style)  # type: ignore[arg-type]
        axes.fill_between(points, low[place], high[place], color=line.get_color(), alpha=0.25, linewidth=0)
    if others:
        axes.legend(fontsize=8)
    widest = np.nan_to_num(estimate.half_width).max()
    axes.set(title=f"{_label(estimate)}, band up to ± {widest:.2g}", xlabel=along)


def _draw_number(axes: "Axes", estimate: Estimate, history: list[dict[str, Any]], at: int) -> None:
    steps = [max(check["steps"], 1) for check in history]
    axes.errorbar(
        steps,
        _series(history, "mean", at),
        _series(history, "half_width", at),
        fmt="o-",
        capsize=3,
        color=f"C{at}",
    )
    title = f"{_label(estimate)} = {rounded(float(estimate.mean), float(estimate.half_width))}"
    axes.set(title=title, xlabel=_WORK, xscale="log" if history else "linear")


def _draw_convergence(axes: "Axes", estimates: list[Estimate], history: list[dict[str, Any]]) -> None:
    axes.set(title="convergence", xlabel=_WORK, ylabel="widest half-width")
    steps = np.array([max(check["steps"], 1) for check in history])
    for at, estimate in enumerate(estimates):
        widths = _series(history, "half_width", at)
        if (positive := widths > 0).any():
            axes.loglog(steps[positive], widths[positive], "o-", color=f"C{at}", label=_label(estimate))
    if axes.lines:
        axes.legend(fontsize=8)


def draw_fans(times: Array, states: Mapping[str, Array]) -> "Figure":
    """`states` has each state's values by path and time."""
    shown, order = list(states.items())[:_MOST_PANELS], np.argsort(times)
    figure, panels = _panels(len(shown))
    for at, (axes, (name, values)) in enumerate(zip(panels, shown, strict=True)):
        x, paths, colour = times[order], values[:, order], f"C{at}"
        for share, alpha in ((98, 0.12), (80, 0.2), (50, 0.3)):
            low, high = np.percentile(paths, [50 - share / 2, 50 + share / 2], axis=0)
            axes.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, label=f"{share}% of paths")
        axes.plot(x, paths[: _MOST_CURVES // 2].T, color="0.25", linewidth=0.6)
        axes.plot(x, np.median(paths, axis=0), color=colour, linewidth=2, label="median")
        axes.set(title=name, xlabel="time")
    panels[0].legend(fontsize=8)
    return figure
