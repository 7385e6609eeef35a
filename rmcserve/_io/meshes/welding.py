"""Joins the vertices that are one point, and drops the faces that then add nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rmcserve._graph.evaluation import Array, Indices
from rmcserve._io.meshes.soup import Soup, edge_ends, edge_keys

_GAP_SHARES = (1e-12, 1e-9, 1e-6, 1e-5)
"""While the mesh is open, gaps of these shares of its size are closed in turn."""
_EDGE_SHARE = 0.02
"""A vertex moves by no more than this share of its longest edge, so a missing face stays a hole."""
_NEIGHBOURS = 6
_ROUNDS = 4
_SAMPLE = 3000
_WITNESSES = 6
"""This many distinct coordinates have to use the last digit before it is taken for rounding, and not for design."""


def rounding_of(vertices: Array) -> float:
    """Estimate the step to which the coordinates seem to have been rounded, as single floats or as decimals."""
    values = np.unique(np.abs(vertices[:: len(vertices) // _SAMPLE + 1]))
    values = values[values > 1e-9 * values[-1]]
    if not len(values):
        return 0.0
    is_single = (values.astype(np.float32) == values).all()
    step = float(np.finfo(np.float32 if is_single else float).eps * values[-1])
    leading = 10 ** np.floor(np.log10(values))
    # A fixed number of decimals, then a fixed number of significant digits.
    for units in (np.full(len(values), leading[-1]), leading):
        for digits in range(1, 10):
            multiples = values / units * 10.0**digits
            is_finer = np.abs(multiples - np.round(multiples)) > 1e-5
            if not is_finer.any():
                if np.count_nonzero(np.round(multiples) % 10) >= _WITNESSES:
                    step = max(step, leading[-1] / 10.0**digits)
                break
    return step


def welded(soup: Soup, rounding: float) -> Soup:
    """Join equal vertices everywhere, and near ones on open edges only."""
    soup = _relabelled(soup, _first_equal((soup.vertices + 0.0).view(np.uint64)))
    size, loose = float(np.ptp(soup.vertices, axis=0).max()), _loose_vertices(soup)
    for gap in sorted([share * size for share in _GAP_SHARES] + [min(4 * rounding, 1e-3 * size)]):
        for _ in range(_ROUNDS):
            if not len(loose) or (labels := _first_near(soup, loose, gap)) is None:
                break
            soup = _relabelled(soup, labels)
            loose = _loose_vertices(soup)
    return soup


def _first_equal(rows: NDArray[Any]) -> Indices:
    """For each row of integers, find the first that equals it. Sorting hashes is much faster than sorting rows."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes ^= column.astype(np.uint64)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            hashes = (hashes ^ hashes >> np.uint64(32)) * np.uint64(multiplier)
    order = np.argsort(hashes)
    hashes = hashes[order]
    starts = np.flatnonzero(np.concatenate([[True], hashes[1:] != hashes[:-1]]))
    firsts = np.empty_like(order)
    firsts[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))
    return np.where((rows[firsts] == rows).all(axis=1), firsts, np.arange(len(rows)))


def _relabelled(soup: Soup, labels: Indices) -> Soup:
    soup = Soup(soup.vertices, labels[soup.corners], soup.sizes)
    is_step = soup.corners != soup.successors()
    if not is_step.all():
        soup = Soup(soup.vertices, soup.corners[is_step], np.add.reduceat(is_step, soup.starts, dtype=np.int64))
    is_kept = soup.sizes >= 3
    for faces, corners in soup.by_size():
        is_kept[faces] &= _first_equal(np.sort(corners, axis=1)) == np.arange(len(faces))
    return soup if is_kept.all() else soup.only(is_kept)


def _loose_vertices(soup: Soup) -> Indices:
    keys, counts = np.unique(edge_keys(soup.corners, soup.successors()), return_counts=True)
    return np.flatnonzero(np.bincount(edge_ends(keys[counts % 2 == 1]).ravel()))


def _first_near(soup: Soup, loose: Indices, gap: float) -> Indices | None:
    """For each vertex, find the first of those that it is joined to. Return None if none are joined."""
    points = soup.vertices[loose]
    tree = KDTree(points, balanced_tree=False)
    distances, neighbours = map(np.asarray, tree.query(points, range(2, _NEIGHBOURS + 2), distance_upper_bound=gap))
    is_found = np.isfinite(distances)
    if not is_found.any():
        return None
    first, second = loose[np.nonzero(is_found)[0]], loose[neighbours[is_found]]
    successors, longest = soup.successors(), np.zeros(len(soup.vertices))
    lengths = np.linalg.norm(soup.vertices[soup.corners] - soup.vertices[successors], axis=1)
    for ends in (soup.corners, successors):
        np.maximum.at(longest, ends, lengths)
    is_near = distances[is_found] <= _EDGE_SHARE * np.minimum(longest[first], longest[second])
    if not is_near.any():
        return None
    groups = components(first[is_near], second[is_near], len(soup.vertices))
    return np.unique(groups, return_index=True)[1][groups]


def components(first: Indices, second: Indices, count: int) -> Indices:
    """Label `count` things by connected component, given the pairs that are linked."""
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)
