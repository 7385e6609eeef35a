"""Turns the estimates' atoms into weighted observations of the state at given times."""

from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.estimands import EstimandMap, LinearPart
from rmcserve._graph.evaluation import Array, Indices, evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._models.ode.system import AffineRow, OdeSystem
from rmcserve._problem.errors import Span

OBSERVED = ("unknown", "integral")


@dataclass(frozen=True)
class Observations:
    """Linear functionals of the solution: term k adds weight[k] * rows[row[k]] at time[k] to output[k]."""

    rows: list[AffineRow]
    output: Indices
    row: Indices
    time: Array
    weight: Array


def is_observation(node: Node) -> bool:
    """Say whether the node reads the solution, at a point or through an integral."""
    return node.op in OBSERVED


def observe(system: OdeSystem, estimand_map: EstimandMap) -> tuple[OdeSystem, Observations]:
    """Find the observations behind the outputs. The system that is returned has a running total for each integral."""
    rows: dict[AffineRow, int] = {}
    totals: dict[tuple[Node, float, float], AffineRow] = {}
    terms = [np.empty((4, 0))]
    for part in estimand_map.parts:
        for atom, weights in part.weights.items():
            span = atom.graph.origins.get(atom, part.request.span)
            if atom.op == "integral":
                low, high = (_times(limit, part, weights, span) for limit in atom.args[2:])
                ends = np.concatenate([low, high])[np.tile(weights != 0, 2)]
                key = (atom, float(ends.min(initial=np.inf)), float(ends.max(initial=-np.inf)))
                if key not in totals:
                    integrand, symbol = atom.args[:2]
                    if any(node.op == "symbol" and node is not symbol for node in topological([integrand])):
                        raise span.error("grid names can be in the limits of this integral, but not in its integrand")
                    system = system.with_total(integrand, symbol, *key[1:], span)
                    totals[key] = AffineRow({len(system.states) - 1: atom.graph.one}, atom.graph.zero)
                row, readings = totals[key], [(high, weights), (low, -weights)]
            else:
                row, readings = system.row_of(atom, span), [(_times(atom.args[0], part, weights, span), weights)]
            number = np.full(len(weights), rows.setdefault(row, len(rows)))
            terms += [np.array([part.outputs, number, times, signed])[:, weights != 0] for times, signed in readings]
    output, number, time, weight = np.concatenate(terms, axis=1)
    return system, Observations(list(rows), output.astype(np.int64), number.astype(np.int64), time, weight)


def _times(node: Node, part: LinearPart, weights: Array, span: Span) -> Array:
    if any(map(is_observation, topological([node]))):
        raise span.error("where the solution is taken cannot depend on the solution")
    (times,) = evaluate([node], part.piece.bindings, len(weights))
    if not (np.abs(times[weights != 0]) < 1e300).all():
        raise span.error("the solution can only be taken at finite points")
    return times
