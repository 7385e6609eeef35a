"""A random ODE as a process whose rules hold slopes, and its payoffs in terms of that process's records."""

from collections.abc import Sequence

import numpy as np

from rmcserve._graph.derivatives import first_jump
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, find, substitute, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import Payoff, at_nominal
from rmcserve._models.ode.system import System
from rmcserve._problem.errors import Span
from rmcserve._processes.process import Process, Rule


def as_process(
    system: System, payoffs: Sequence[Payoff], vocabulary: Vocabulary
) -> tuple[Process, list[Payoff], Array]:
    """Also the time that each edge of the records stands for."""
    graph, roots = system.time.graph, [node for payoff in payoffs for node in payoff.values()]
    bumps = {bump for payoff in payoffs for key in payoff for bump in key}
    nodes = topological(roots, lambda node: node.op == "unknown" or _is_total(node))
    atoms = {node: graph.origins.get(node, system.span) for node in nodes if node.op == "unknown" or _is_total(node)}
    times = {
        atom: [_time(end, span, bumps, vocabulary) for end in (atom.args[2:] or atom.args)]
        for atom, span in atoms.items()
    }
    ranges: dict[tuple[Node, ...], tuple[list[float], Span]] = {}
    for atom in (atom for atom in atoms if atom.op == "integral"):
        ranges.setdefault(atom.args[:2], ([], atoms[atom]))[0].extend(times[atom])
    totals = {key: system.add_total(key[0], key[1], min(ends), max(ends), span) for key, (ends, span) in ranges.items()}

    process, edges = Process.empty(graph), {time: None for ends in times.values() for time in ends}
    places = {time: (at, graph.symbols("record", len(system.states))) for at, time in enumerate(edges)}
    values = {}
    for atom, ends in times.items():
        first, last = (system.initial if time == system.start else places[time][1] for time in (ends[0], ends[-1]))
        if atom.op == "integral":
            values[atom] = last[totals[atom.args[:2]]] - first[totals[atom.args[:2]]]
        else:
            (values[atom],) = system.rows_at([system.row_of(atom, atoms[atom])], graph.constant(ends[0]), first)
    read = set(topological(values.values()))
    for edge, records in places.values():
        process.records |= {r: (state, edge) for r, state in zip(records, system.states, strict=True) if r in read}

    slopes = system.rows_at(system.slopes, system.time, system.states)
    for state, initial, slope in zip(system.states, system.initial, slopes, strict=True):
        if jump := first_jump(slope, bumps):
            raise graph.origins.get(jump, system.span).error(
                "this may jump as a parameter changes; to differentiate it, write it as a steep tanh"
            )
        process.rules[state] = Rule(initial, slope, slope)
    rewritten = iter(substitute(roots, values))
    return process, [{key: next(rewritten) for key in payoff} for payoff in payoffs], np.array(list(edges))


def _is_total(node: Node) -> bool:
    return node.op == "integral" and bool(find([node], "unknown"))


def _time(node: Node, span: Span, bumps: set[Node], vocabulary: Vocabulary) -> float:
    time = at_nominal([node], vocabulary)[0].value
    if time is None or not abs(time) < 1e300:
        raise span.error("the solution can only be taken at a finite time that is not random")
    if not bumps.isdisjoint(topological([node])):
        raise span.error("a mean cannot be differentiated by a time; put the derivative inside, as in E[y'(t)]")
    return time
