"""Sensitivities to the time at which a coefficient or an integrand switches, as in (t > tau).

On fixed steps such a switch has the derivative 0 on every path. So the clock moves instead: with t = psi(s), which
is piecewise linear and takes each nominal switch to where the bumps put it, dX = a psi' ds + B sqrt(psi') dW. The
switches then stay put in s, and all else is smooth in the bumps.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from rmcserve._graph.derivatives import affine_parts, first_nonlinearity, gap_of
from rmcserve._graph.nodes import Node, find, topological
from rmcserve._graph.operations import JUMPS, KINKS, TWO_SIDED
from rmcserve._language.expander import Vocabulary
from rmcserve._models.sde.model import SdeModel
from rmcserve._processes.sde.functionals import RunningFunctional

_JUMPS = JUMPS & TWO_SIDED - {"equal"}


def with_time_change(
    model: SdeModel, running: Sequence[RunningFunctional], dates: Collection[float], order: int, vocabulary: Vocabulary
) -> tuple[SdeModel, list[RunningFunctional]]:
    """Change time for derivatives up to `order`. A switch that cannot move is refused when it is differentiated."""
    roots = [*model.coefficients, *(item.value for item in running)]
    graph, time = vocabulary.graph, model.time
    # The shifts say how far the bumps move each knot of the clock.
    shifts, held = dict.fromkeys(dates, graph.zero), {}
    switches = find(roots, *_JUMPS, *(KINKS if order > 1 else ())) if order else []
    moments = {node: moment for node in switches if (moment := _moment(node, time, vocabulary))}
    for node, (nominal, shift) in sorted(moments.items(), key=lambda item: item[1][1] is not graph.zero):
        knot = next((knot for knot in shifts if math.isclose(knot, nominal, rel_tol=1e-12)), nominal)
        if not min(dates) <= knot <= max(dates) or shifts.setdefault(knot, shift) is shift:
            held[node] = vocabulary.at_nominal(gap_of(node))
    if all(moments[node][1] is graph.zero for node in held):
        return model, list(running)

    clock, pace = time, graph.one
    for begin, end in pairwise(sorted(shifts)):
        slope = (shifts[end] - shifts[begin]) / (end - begin)
        clock += slope * (time.apply("max", begin).apply("min", end) - begin)
        pace += slope * (time.apply("less", end) - time.apply("less", begin))
    new = {time: clock}
    for node in topological(roots):
        if node is not time:
            args = [new[arg] for arg in node.args]
            new[node] = _held(node, held[node], args) if node in held else graph.rebuilt(node, args)
    drift = [new[a] * pace for a in model.drift]
    diffusion = [{k: new[b] * pace.apply("sqrt") for k, b in row.items()} for row in model.diffusion]
    retimed = [replace(item, value=new[item.value] * (1 if item.sign else pace)) for item in running]
    return replace(model, drift=drift, diffusion=diffusion), retimed


def _moment(switch: Node, time: Node, vocabulary: Vocabulary) -> tuple[float, Node] | None:
    """Return the nominal time of a switch that is affine in time, and what the bumps add to it."""
    if first_nonlinearity(gap := gap_of(switch), {time}):
        return None
    slopes, rest = affine_parts(gap, {time})
    moment = -rest / slopes.get(time, time.graph.zero)
    nominal = vocabulary.at_nominal(moment)
    if time not in slopes or nominal.value is None or not math.isfinite(nominal.value):
        return None
    return nominal.value, moment - nominal


def _held(switch: Node, gap: Node, args: Sequence[Node]) -> Node:
    """Rebuild the switch with these arguments, but on the side that `gap` says."""
    if switch.op in _JUMPS:
        return gap.apply("sign") if switch.op == "sign" else gap.apply(switch.op, 0)
    below, above = {"abs": (-args[0], args[0]), "min": (args[0], args[-1]), "max": (args[-1], args[0])}[switch.op]
    return gap.apply("less", 0).apply("select", below, above)
