"""Finds the peaks, poles and rare events that depend on one source alone, and sends samples to them.

A narrow peak on a smooth background would otherwise be missed with no sign in the variance.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmcserve._analysis.partition import GAP_WEIGHT, Partition, partition
from rmcserve._analysis.poles import keeps_its_mass
from rmcserve._graph.evaluation import Array, Flags, evaluate
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._graph.overflow import rescued
from rmcserve._models.sources import Source, Sources
from rmcserve._problem.errors import ProblemError
from rmcserve._variance import importance_map

_NARROW = 1 / 512
_FIRST, _LAST = 2.0**-128, 1 - 2.0**-53
_DISTANCES = 2.0 ** np.array([4, 10, 16])
"""From a gap, in its widths."""
_MOST_SOURCES = 16
_MOST_ENTRIES = 256
_MOST_SOURCES_FOR_TAILS = 3
"""Each warp may double the variance, so with many sources only hidden peaks get one."""


@dataclass(frozen=True)
class ImportanceMaps:
    points: dict[Node, Node]
    """What to put in place of each warped source."""
    replacements: dict[Node, Node]
    """Those, and the functions of them that keep their digits near 1."""
    weight: Node
    lost: float
    """The share of a mean that may lie in gaps."""


@dataclass(frozen=True)
class _Cells:
    """A partition of a source's range. Cells that start below 0 are counted back from 1."""

    starts: Array
    widths: Array
    is_gap: Flags
    values: Array


def find_importance_maps(roots: Sequence[Node], sources: Sources) -> ImportanceMaps:
    graph = sources.log_likelihood_ratio.graph
    points, weight, lost = {}, graph.one, 0.0
    replacements: dict[Node, Node] = {}
    # A centre has no value yet, and would hide the square in a variance from the search.
    roots = substitute(roots, dict.fromkeys(find(roots, "centre"), graph.zero))
    by_source = _single_source_parts(roots, set(sources.uniforms)) if sources.all else {}
    for source in [source for source in sources.all.values() if not source.is_tabulated][:_MOST_SOURCES]:
        entries = by_source.get(source.uniform, [])
        entries = entries[:: -(-len(entries) // _MOST_ENTRIES) or 1]
        try:
            found = _search(entries, source, sources) if entries else None
        except ProblemError:
            # A factor that is singular or undefined may be tamed or guarded by another source.
            if set(roots) >= set(entries):
                raise
            continue
        if found is None:
            continue
        widths, kept = found.widths, ~found.is_gap
        sizes = _departures(found)
        masses = sizes * widths
        totals = np.maximum(masses.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        is_narrow = kept & (widths < _NARROW)
        is_inner = (found.starts % 1 > 2 * _NARROW) & (found.starts % 1 + widths < 1 - 2 * _NARROW)
        stands_out = (sizes > 8 * totals).any(axis=0) & (len(sources.all) <= _MOST_SOURCES_FOR_TAILS)
        if not (is_narrow & (is_inner | stands_out)).any():
            continue
        _check_whole(roots, found, source, sources)
        cells = importance_map.equally_likely_cells(
            found.starts[kept], widths[kept], (masses / totals).max(axis=0)[kept]
        )
        point, width = importance_map.mapped(source.uniform, *cells)
        replacements |= _placed(source.uniform, point, is_folded=bool(found.starts[-1] < 0))
        points[source.uniform] = replacements[source.uniform]
        weight = weight * width * len(cells[0])
        padded = np.pad(sizes, ((0, 0), (1, 1)))
        beside = np.maximum(padded[:, :-2], padded[:, 2:])
        lost += GAP_WEIGHT * float(((beside * widths)[:, found.is_gap].sum(axis=1) / totals[:, 0]).max())
    return ImportanceMaps(points, replacements, weight, lost)


def _mirror(u: Node) -> dict[Node, Node]:
    """Each function of u at 1 - u. All but the last are written so that they lose no digits where u is small."""
    score = u.apply("normal_quantile")
    return {score: -score, u.apply("log"): (-u).apply("log1p"), 1 - u: u, u: 1 - u}


def _placed(u: Node, point: Node, is_folded: bool) -> dict[Node, Node]:
    """What to put in place of u and its functions. If the range `is_folded`, a point below 0 stands for 1 + point."""
    if not is_folded:
        return {u: point.apply("min", _LAST)}
    mirror, is_upper = _mirror(u), point.apply("less", 0)
    lower, upper = (
        substitute(list(nodes), {u: abs(point).apply("max", _FIRST)}) for nodes in (mirror, mirror.values())
    )
    placed = {node: is_upper.apply("select", *sides) for node, *sides in zip(mirror, upper, lower, strict=True)}
    return {**placed, u: placed[u].apply("min", _LAST)}


def _search(entries: Sequence[Node], source: Source, sources: Sources) -> _Cells:
    """Doubles are sparse near 1, so where that helps, the upper half is searched by its distance from 1."""
    u, mirror = source.uniform, _mirror(source.uniform)
    if not (mirror.keys() - {u}).isdisjoint(topological([source.value])):
        lower = _partition(entries, source, sources, 0.5)
        *mirrored, value = substitute([*entries, source.value], mirror)
        # What cannot be computed that far out, as log(1 - normal_cdf(Z)), may still do for the plain range.
        with suppress(ProblemError):
            upper = _partition(mirrored, replace(source, value=value), sources, 0.5)
            return _Cells(
                np.concatenate([lower.edges[:-1], -upper.edges[:0:-1]]),
                np.concatenate([np.diff(lower.edges), np.diff(upper.edges)[::-1]]),
                np.concatenate([lower.is_gap, upper.is_gap[::-1]]),
                np.concatenate([lower.values, upper.values[..., ::-1]], axis=-1),
            )
    whole = _partition(entries, source, sources, 1.0)
    return _Cells(whole.edges[:-1], np.diff(whole.edges), whole.is_gap, whole.values)


def _partition(entries: Sequence[Node], source: Source, sources: Sources, end: float) -> Partition:
    point = source.value if source.is_coordinate and _is_alone(source) else None
    place = partial(_describe, source)
    return partition(entries, source.uniform, 0.0, end, sources.span, place, False, rescued(entries), point)


def _is_alone(source: Source) -> bool:
    return [node for node in topological([source.value]) if node.op == "symbol"] == [source.uniform]


def _describe(source: Source, at: float) -> str:
    if not _is_alone(source):
        return f"the share {at:.6g} of the range of {source.name}"
    (value,) = evaluate([source.value], {source.uniform: at}, 1)[0]
    return f"{source.name} = {round(value, 12) if abs(value) < 1e15 else value * np.inf:.6g}"


def _check_whole(roots: Sequence[Node], found: _Cells, source: Source, sources: Sources) -> None:
    """A part may be integrable where the whole is not, as in (U^-0.6 + Z)^2. Its warp would hide the heavy tail."""
    uniforms, u = set(sources.uniforms), source.uniform
    unknown = dependents(roots, lambda node: node.op in ("symbol", "spread") and node not in uniforms)
    roots = [root for root in roots if root not in unknown][:_MOST_ENTRIES]
    starts, widths = (part[found.is_gap][:_MOST_ENTRIES] for part in (found.starts, found.widths))
    # By distance, side and gap.
    distances = _DISTANCES[:, None, None] * widths
    places = starts + widths / 2 + np.array([[-1], [1]]) * distances
    is_inside = (distances[-1] < _NARROW) & (places[-1] * (starts + widths / 2) > 0) & (places[-1] < 1)
    random, point = np.random.default_rng(0), u.graph.symbol("point")
    roots = substitute(roots, _placed(u, point, is_folded=bool(found.starts[-1] < 0)))
    others = {other: np.resize(random.random(places[0].size), places.size) for other in sources.uniforms}
    for root, values in zip(roots, evaluate(roots, {**others, point: places.ravel()}, places.size), strict=True):
        grows = keeps_its_mass(np.abs(values).reshape(places.shape) * distances) & is_inside
        for _, gap in np.argwhere(grows)[:1]:
            where = _describe(source, (starts[gap] + widths[gap] / 2) % 1)
            span = u.graph.origins.get(root, sources.span)
            raise span.error(f"this is singular at {where}, too strongly to be integrated")


def _departures(found: _Cells) -> Array:
    """By entry and cell: how far the entry gets from its median."""
    widths, middles = found.widths, found.values[:, len(found.values[0]) // 2]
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
