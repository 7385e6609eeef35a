"""Turns the estimates' atoms into weighted observations of the state at given times."""

from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.estimands import EstimandMap, LinearPart
from rmcserve._graph.evaluation import Array, Indices, evaluate
from rmcserve._graph.nodes import Node, topological
from rmcserve._models.ode.system import Row, System
from rmcserve._problem.errors import Span


@dataclass(frozen=True)
class Observations:
    """Term k adds weight[k] * rows[row[k]] at time[k] to output[k]."""

    rows: list[Row]
    output: Indices
    row: Indices
    time: Array
    weight: Array


def is_reading(node: Node) -> bool:
    return node.op in ("unknown", "integral")


def observe(system: System, estimand_map: EstimandMap) -> Observations:
    """Each integral in an estimate adds a state to the system: its running total."""
    rows: dict[Row, int] = {}
    totals: dict[tuple[Node, float, float], Row] = {}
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
                    state = system.add_total(integrand, symbol, *key[1:], span)
                    totals[key] = Row({state: atom.graph.one}, atom.graph.zero)
                row, readings = totals[key], [(high, weights), (low, -weights)]
            else:
                row, readings = (
                    system.row_of(atom, span),
                    [(_times(atom.args[0], part, weights, span), weights)],
                )
            number = np.full(len(weights), rows.setdefault(row, len(rows)))
            terms += [np.array([part.outputs, number, times, signed])[:, weights != 0] for times, signed in readings]
    output, number, time, weight = np.concatenate(terms, axis=1)
    return Observations(list(rows), output.astype(np.int64), number.astype(np.int64), time, weight)


def _times(node: Node, part: LinearPart, weights: Array, span: Span) -> Array:
    if any(map(is_reading, topological([node]))):
        raise span.error("where the solution is taken cannot depend on the solution")
    (times,) = evaluate([node], part.piece.bindings, len(weights))
    if not (np.abs(times[weights != 0]) < 1e300).all():
        raise span.error("the solution can only be taken at finite points")
    return times
