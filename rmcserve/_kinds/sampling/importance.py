"""Finds the peaks, poles and rare events that depend on one source alone, and sends samples to them.

A narrow peak on a smooth background would otherwise be missed with no sign in the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._errors import ProblemError
from rmcserve._kinds import warping
from rmcserve._kinds.features import GAP_WEIGHT, Partition, partition
from rmcserve._kinds.sampling.overflow import rescued
from rmcserve._kinds.sampling.sources import Source, Sources
from rmcserve._language.graph import Node, find, substitute, topological
from rmcserve._language.numeric import Array, evaluate

_NARROW = 1 / 512
_MOST_SOURCES = 16
_MOST_ENTRIES = 256
_MOST_SOURCES_FOR_TAILS = 3
"""Each warp may double the variance, so with many sources only hidden peaks get one."""


@dataclass(frozen=True)
class Warps:
    points: dict[Node, Node]
    """What to put in place of each warped source."""
    weight: Node
    lost: float
    """The share of a mean that may lie in gaps."""


def find_warps(roots: Sequence[Node], sources: Sources) -> Warps:
    graph = sources.log_likelihood_ratio.graph
    points, weight, lost = {}, graph.one, 0.0
    # A centre has no value yet, and would hide the square in a variance from the search.
    roots = substitute(roots, dict.fromkeys(find(roots, "centre"), graph.zero))
    by_source = _single_source_parts(roots, set(sources.uniforms)) if sources.all else {}
    for source in [source for source in sources.all.values() if not source.is_tabulated][:_MOST_SOURCES]:
        entries = by_source.get(source.uniform, [])
        entries = entries[:: -(-len(entries) // _MOST_ENTRIES) or 1]
        try:
            found = _partition(entries, source, sources) if entries else None
        except ProblemError:
            # A factor that is singular or undefined may be tamed or guarded by another source.
            if set(roots) >= set(entries):
                raise
            continue
        if found is None:
            continue
        widths, kept = np.diff(found.edges), ~found.is_gap
        sizes = _departures(found)
        masses = sizes * widths
        totals = np.maximum(masses.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        is_narrow = kept & (widths < _NARROW)
        is_inner = (found.edges[:-1] > 2 * _NARROW) & (found.edges[1:] < 1 - 2 * _NARROW)
        stands_out = (sizes > 8 * totals).any(axis=0) & (len(sources.all) <= _MOST_SOURCES_FOR_TAILS)
        if not (is_narrow & (is_inner | stands_out)).any():
            continue
        cells = warping.equally_likely_cells(found.edges[:-1][kept], widths[kept], (masses / totals).max(axis=0)[kept])
        point, width = warping.warped(source.uniform, *cells)
        points[source.uniform] = point.apply("min", np.nextafter(1.0, 0.0))
        weight = weight * width * len(cells[0])
        padded = np.pad(sizes, ((0, 0), (1, 1)))
        beside = np.maximum(padded[:, :-2], padded[:, 2:])
        lost += GAP_WEIGHT * float(((beside * widths)[:, found.is_gap].sum(axis=1) / totals[:, 0]).max())
    return Warps(points, weight, lost)


def _partition(entries: Sequence[Node], source: Source, sources: Sources) -> Partition:
    is_alone = [node for node in topological([source.value]) if node.op == "symbol"] == [source.uniform]

    def place(at: float) -> str:
        if not is_alone:
            return f"the share {at:.6g} of the range of {source.name}"
        (value,) = evaluate([source.value], {source.uniform: at}, 1)[0]
        return f"{source.name} = {round(value, 12) if abs(value) < 1e15 else value * np.inf:.6g}"

    point = source.value if is_alone and source.is_coordinate else None
    return partition(entries, source.uniform, 0.0, 1.0, sources.span, place, False, rescued(entries), point)


def _departures(found: Partition) -> Array:
    """By entry and cell: how far the entry gets from its median."""
    widths, middles = np.diff(found.edges), found.values[:, len(found.values[0]) // 2]
    order = middles.argsort(axis=1)
    at = (widths[order].cumsum(axis=1) >= 0.5).argmax(axis=1)
    medians = middles[np.arange(len(middles)), order[np.arange(len(middles)), at]]
    return np.where(found.is_gap, 0.0, np.abs(found.values - medians[:, None, None]).max(axis=1))


def _single_source_parts(roots: Sequence[Node], uniforms: set[Node]) -> dict[Node, list[Node]]:
    """For each source, the largest expressions that depend on nothing else."""
    mixed = object()
    support: dict[Node, object] = {}
    parts: dict[Node, None] = {}
    for node in topological(roots):
        below = {support[arg] for arg in node.args if arg in support}
        if node in uniforms:
            support[node] = node
        elif (
            node.op in ("symbol", "lookup", "rank", "finite_or", "centre", "spread") or len(below) > 1 or mixed in below
        ):
            support[node] = mixed
            parts |= dict.fromkeys(node.args)
        elif below:
            support[node] = below.pop()
    by_source: dict[Node, list[Node]] = {}
    for node in {**parts, **dict.fromkeys(roots)}:
        if isinstance(source := support.get(node), Node) and node.args:
            by_source.setdefault(source, []).append(node)
    return by_source
