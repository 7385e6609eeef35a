"""Carries meshes over to other values of the parameters, so that a frozen solver's answer stays smooth in them.

A mesh is stretched between its breakpoints, which may move with the parameters. It is taken only if it still resolves
the problem: its steps are compared with those of the coarsest safe mesh, which is made at the new values.
"""

from collections.abc import Sequence

import numpy as np

from rmcserve._estimation import coverage
from rmcserve._estimation.context import Context
from rmcserve._graph.evaluation import Array
from rmcserve._methods.ode.mesh import IntegrationInterval, MeshedSystem, TimeMesh

Intervals = Sequence[IntegrationInterval]


def lend(context: Context, name: str, intervals: Intervals, meshes: Sequence[TimeMesh]) -> None:
    """Remember a mesh for each interval in the tuning."""
    pairs = zip(intervals, meshes, strict=True)
    context.retune(_key(name, intervals), [(each.breakpoints, each.direction * m.edges, m.steps) for each, m in pairs])


def borrowed(
    context: Context,
    name: str,
    intervals: Intervals,
    safe: Sequence[TimeMesh],
    slack: float = coverage.BORROWED_STEP_SLACK,
) -> list[TimeMesh] | None:
    """Return the remembered meshes, if there are any whose steps are at most `slack` times the `safe` ones."""
    meshes = []
    for interval, needed, lent in zip(intervals, safe, context.tuning.get(_key(name, intervals), ()), strict=False):
        breakpoints, edges, steps = lent
        if not np.array_equal(breakpoints, interval.breakpoints):
            edges = np.interp(edges, breakpoints, interval.breakpoints)
        meshes.append(interval.mesh_on(edges, steps))
        if not _resolves(meshes[-1], needed, interval.direction, slack):
            return None
    return meshes or None


def fixed(context: Context, meshed: MeshedSystem, step: float) -> list[TimeMesh]:
    """Return meshes at the user's step. Borrowed ones are taken only if their steps are no longer."""
    meshes = meshed.fixed(step)
    if lent := borrowed(context, "given", meshed.intervals, meshes, slack=1 + 1e-9):
        return lent
    lend(context, "given", meshed.intervals, meshes)
    return meshes


def _key(name: str, intervals: Intervals) -> tuple[object, ...]:
    return name, *((interval.direction, len(interval.breakpoints)) for interval in intervals)


def _resolves(mesh: TimeMesh, safe: TimeMesh, direction: float, slack: float) -> bool:
    # A lone sliver comes from two edges that happen to lie close. A feature makes several narrow cells in a row.
    sizes = np.pad(safe.step_sizes, 1)
    allowed = slack * np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    starts = np.union1d(direction * mesh.edges, direction * safe.edges)[:-1]

    def at_starts(values: Array, edges: Array) -> Array:
        return values[np.searchsorted(direction * edges, starts, side="right") - 1]

    return bool((at_starts(mesh.step_sizes, mesh.edges) <= at_starts(allowed, safe.edges)).all())
