"""Draws a result: each estimate with its interval, and the convergence."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rmcserve._graph.evaluation import Array
from rmcserve._methods.registry import methods_of
from rmcserve._problem.errors import printable, shorten
from rmcserve._result.text import best_status, headline, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rmcserve._result.result import Estimate, Result

_MOST_PANELS = 8
_MOST_CURVES = 10
_MOST_CURVES_IN_SPACE = 3
_DANGER, _CAUTION = "#c0262d", "#975a00"
_WORK = "work (steps)"


def pyplot() -> Any:
    """Import pyplot, or say how to install it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'rmcserve[plot]'") from error
    return matplotlib.pyplot


def draw(result: "Result") -> "Figure":
    """Draw a panel for each curve or number, two for each field, and one for the convergence."""
    shown = result.estimates[:_MOST_PANELS]
    is_field = [_is_field(estimate, result) for estimate in shown]
    figure, panels = _panels(len(shown) + sum(is_field) + 1)
    left_out = len(result.estimates) - len(shown)
    figure.suptitle(headline(result) + (f" ({left_out} more estimates not drawn)" if left_out else ""), fontsize=10)
    history = result.details.get("convergence", [])
    free, best = iter(panels), best_status(result)
    for at, estimate in enumerate(shown):
        if is_field[at]:
            _draw_field(next(free), next(free), estimate, result.details, best)
        elif estimate.grid:
            _draw_curves(next(free), estimate, f"C{at}", best)
        else:
            _draw_number(next(free), estimate, history, at, best)
    _draw_convergence(panels[-1], shown, history)
    return figure


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure: Figure = pyplot().figure(figsize=(4.6 * columns, 3.6 * rows + 0.3), layout="constrained")
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
        # On a short logarithmic axis, the labels of minor ticks run into each other.
        axes.tick_params(axis="x", which="minor", labelrotation=40, labelsize=8)
    return figure, panels


def _label(estimate: "Estimate") -> str:
    return printable(shorten(estimate.name, 32))


def _series(history: list[dict[str, Any]], key: str, at: int) -> Array:
    return np.array([check[key][at] for check in history], dtype=float)


def _mark(axes: "Axes", x: Array, y: Array, statuses: NDArray[np.str_], best: str, size: float = 7) -> None:
    """Cross out each unreliable value, and ring each other one that fell short of the `best` status."""
    for status in np.unique(statuses):
        if status == "unreliable" or status != best:
            marker, colour = ("x", _DANGER) if status == "unreliable" else ("o", _CAUTION)
            chosen = statuses == status
            axes.plot(x[chosen], y[chosen], marker, color=colour, markersize=size, fillstyle="none", label=status)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8)


def _trusted_range(values: Array, statuses: NDArray[np.str_]) -> tuple[float, float]:
    """Return the range of the values that are not unreliable, or else of all. One wild value would hide the rest."""
    is_known = np.isfinite(values)
    is_trusted = is_known & (statuses != "unreliable")
    chosen = values[is_trusted if is_trusted.any() else is_known]
    return (chosen.min(), chosen.max()) if chosen.size else (0.0, 1.0)


def _draw_curves(axes: "Axes", estimate: "Estimate", colour: str, best: str) -> None:
    """Draw along the longest axis, with a curve for each value of the others. Unreliable values get no band."""
    along = max(estimate.grid, key=lambda name: len(estimate.grid[name]))
    others = {name: axis for name, axis in estimate.grid.items() if name != along}
    order = np.argsort(estimate.grid[along])
    points = estimate.grid[along][order]
    mean, low, high, statuses = (
        np.moveaxis(np.asarray(values), list(estimate.grid).index(along), -1)[..., order]
        for values in (estimate.mean, estimate.low, estimate.high, estimate.status)
    )
    least, most = _trusted_range(mean, statuses)
    reach = most - least or abs(most)
    mean = np.where((least - reach <= mean) & (mean <= most + reach), mean, np.nan)
    places = list(np.ndindex(mean.shape[:-1]))
    places = places[:: -(-len(places) // _MOST_CURVES)]
    for place in places:
        is_trusted = statuses[place] != "unreliable"
        label = ", ".join(f"{name} = {axis[at]:g}" for (name, axis), at in zip(others.items(), place, strict=True))
        style = {"marker": "." if len(points) <= 40 else "", "color": None if others else colour}
        (line,) = axes.plot(points, np.where(is_trusted, mean[place], np.nan), label=label, **style)  # type: ignore[arg-type]
        axes.fill_between(points, low[place], high[place], is_trusted, color=line.get_color(), alpha=0.25, linewidth=0)
        if not is_trusted.all():
            axes.plot(points, mean[place], ":", color=line.get_color(), linewidth=1)
    drawn_mean, drawn_statuses = (np.concatenate([values[place] for place in places]) for values in (mean, statuses))
    x, is_drawn = np.tile(points, len(places)), np.isfinite(drawn_mean)
    if (missing := x[~is_drawn & (drawn_statuses == "unreliable")]).size:
        edge = {"transform": axes.get_xaxis_transform(), "label": "unreliable, not drawn"}
        axes.plot(missing, np.zeros(missing.size), "X", color=_DANGER, clip_on=False, **edge)  # type: ignore[arg-type]
    _mark(axes, x[is_drawn], drawn_mean[is_drawn], drawn_statuses[is_drawn], best)
    widths = np.nan_to_num(estimate.half_width)[np.asarray(estimate.status) != "unreliable"]
    axes.set(title=_label(estimate) + (f", band up to ± {widths.max():.2g}" if widths.size else ""), xlabel=along)


def _swept(details: Mapping[str, Any]) -> set[str]:
    """Return the grid names that stand for parameters, and so are no coordinates."""
    return {name for member in details.get("sweep", ()) for name in member["at"]}


def _is_field(estimate: "Estimate", result: "Result") -> bool:
    """Tell whether curves would be too many to tell apart, or would hide the shape of a PDE's domain."""
    coordinates = estimate.grid.keys() - _swept(result.details) if result.method in methods_of("pde") else set()
    in_space = sum(len(estimate.grid[name]) > _MOST_CURVES_IN_SPACE for name in coordinates)
    return in_space >= 2 or sum(len(axis) > _MOST_CURVES for axis in estimate.grid.values()) >= 2


def _draw_field(left: "Axes", right: "Axes", estimate: "Estimate", details: Mapping[str, Any], best: str) -> None:
    """Draw heat maps over the two longest axes, coordinates first, at the middle of any others."""
    grid, swept = estimate.grid, _swept(details)
    axes_by_length = sorted(grid, key=lambda name: -len(grid[name]))
    coordinates = [name for name in axes_by_length if name not in swept and len(grid[name]) > _MOST_CURVES_IN_SPACE]
    longest = (coordinates if len(coordinates) >= 2 else axes_by_length)[:2]
    across, up = (name for name in grid if name in longest)
    cut = tuple(slice(None) if name in longest else len(axis) // 2 for name, axis in grid.items())
    held = "".join(f", {name} = {axis[len(axis) // 2]:g}" for name, axis in grid.items() if name not in longest)
    order = np.ix_(np.argsort(grid[across]), np.argsort(grid[up]))
    x, y = np.sort(grid[across]), np.sort(grid[up])
    is_spatial = {"t", *swept}.isdisjoint(longest) and 0.2 * np.ptp(x) <= np.ptp(y) <= 5 * np.ptp(x)
    statuses = np.asarray(estimate.status)[cut][order]
    is_doubtful = statuses == "unreliable"
    is_marked = is_doubtful | np.isfinite(np.asarray(estimate.mean)[cut][order])
    centres = [mesh[is_marked] for mesh in np.meshgrid(x, y, indexing="ij")]
    maps = (
        (left, estimate.mean, "viridis", _label(estimate) + held),
        (right, estimate.half_width, "magma", "half-width"),
    )
    for axes, values, colours, title in maps:
        shown = np.asarray(values)[cut][order]
        least, most = _trusted_range(shown, statuses)
        image = axes.pcolormesh(
            x, y, shown.T, cmap=colours, shading="nearest", vmin=least if axes is left else 0, vmax=most
        )
        axes.figure.colorbar(image, ax=axes)
        if is_doubtful.any():
            veil = np.where(is_doubtful, 0.0, np.nan).T
            axes.pcolormesh(x, y, veil, cmap="binary", shading="nearest", vmin=0, vmax=1, alpha=0.75)
        _mark(axes, centres[0], centres[1], statuses[is_marked], best, size=min(7, 120 / max(len(x), len(y))))
        axes.grid(False)
        axes.set(title=title, xlabel=across, ylabel=up, aspect="equal" if is_spatial else "auto")
        if "nodes" in details and {across, up} == set(details["variables"]):
            _draw_skeleton(axes, details, 1 if across == details["variables"][0] else -1)


def _draw_skeleton(axes: "Axes", details: Mapping[str, Any], direction: int) -> None:
    """Draw the interfaces between subdomains, and their nodes."""
    for ends in details["interfaces"]:
        axes.plot(*np.transpose(ends)[::direction], color="white", linewidth=0.8)
    axes.plot(*np.transpose(details["nodes"])[::direction], "o", markersize=3, color="white", mec="black", mew=0.5)


def _draw_number(axes: "Axes", estimate: "Estimate", history: list[dict[str, Any]], at: int, best: str) -> None:
    is_trusted = estimate.status != "unreliable"
    steps = [max(check["steps"], 1) for check in history]
    axes.errorbar(
        steps,
        _series(history, "mean", at),
        _series(history, "half_width", at),
        fmt="o-" if is_trusted else "x:",
        capsize=3,
        color=f"C{at}" if is_trusted else _DANGER,
    )
    title = f"{_label(estimate)} = {rounded(float(estimate.mean), float(estimate.half_width))}"
    if is_trusted and estimate.status == best:
        axes.set_title(title)
    else:
        axes.set_title(f"{title}\n({estimate.status})", color=_CAUTION if is_trusted else _DANGER)
    axes.set(xlabel=_WORK, xscale="log" if history else "linear")


def _draw_convergence(axes: "Axes", estimates: list["Estimate"], history: list[dict[str, Any]]) -> None:
    axes.set(title="convergence", xlabel=_WORK, ylabel="widest half-width")
    steps = np.array([max(check["steps"], 1) for check in history])
    for at, estimate in enumerate(estimates):
        widths = _series(history, "half_width", at)
        if (positive := widths > 0).any():
            axes.loglog(steps[positive], widths[positive], "o-", color=f"C{at}", label=_label(estimate))
    if axes.lines:
        axes.legend(fontsize=8)


def draw_fans(times: Array, states: Mapping[str, Array]) -> "Figure":
    """Draw a fan of quantiles for each state. `states` has each state's values by path and time."""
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
