"""Finds the kinks and conditions whose other side may be too rare for samples to reach.

Beside other variation, such a side leaves no trace in the variance, however much it holds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmcserve._analysis.gains import Gain, Gains, Side
from rmcserve._analysis.inputs import REACH, Inputs, is_free, ranges_of, values_at
from rmcserve._analysis.switches import Switch, divisors_in, find_switches
from rmcserve._graph.bounds import enclose
from rmcserve._graph.nodes import Node, dependents, find, topological
from rmcserve._graph.operations import COMPARISONS, EXPONENTIALS, EXTREMA, SIGMOIDS, SWITCHES, TWO_SIDED

TAIL = math.erfc(REACH / math.sqrt(2)) / 2
"""A uniform number comes this near its ends within the reach of its normal score."""
STEEP = 2.0
"""A smoothed step counts as a switch if its argument has this standard deviation. Samples see a gentler one's foot:
that of exp(s Z) carries its mean at Z = s, which the fewest samples reach for s up to 2."""
_WIDTHS = (1.5, 2.0, 3.0)
_PROBES = 4096
_ENOUGH_HITS = 16


@dataclass(frozen=True, eq=False)
class RareBranch:
    """A switch with a side that ordinary probes never took, and wider ones did."""

    switch: Switch
    symbols: list[Node]
    """These inputs decide it."""
    width: float
    """The rare side comes up often enough if their normal scores are this many times as large."""
    chance: float
    """This is a rough estimate of the rare side's probability."""
    sign: int
    """The gap has this sign there."""
    roots: Sequence[Node]
    inputs: Inputs

    @cached_property
    def gain(self) -> Gain:
        """Bound what a sample of the roots gains on the rare side, within the reach of the inputs."""
        side = Side(self.switch, self.sign)
        gains = Gains(self.roots, [side], ranges_of(self.inputs))
        return Gain(sum(gain.height for gain in gains.of(gains.sides)), side)


def find_branches(roots: Sequence[Node], watched: Sequence[Node], inputs: Inputs) -> list[Switch]:
    """List the user's switches that can go either way, unless equal samples would give a miss away.

    Those under the `watched` nodes count too, if double precision lets the inputs reach their other side. The sign of
    each gap tells the side, ties included.
    """
    parts = _beside_other_variation(roots, dependents(roots, inputs.__contains__))
    return list(dict.fromkeys([*_two_sided(parts, inputs, 0), *_two_sided(watched, inputs, 2.0**-53)]))


def _two_sided(roots: Sequence[Node], inputs: Inputs, margin: float) -> list[Switch]:
    found = [*find_switches(roots, inputs, SWITCHES), *_soft_steps(roots, inputs)]
    typed = [switch for switch in found if switch.node in switch.node.graph.origins]
    switches = [_by_value(switch) for switch in typed if not _only_counts(switch.node, inputs)]
    bounds = enclose([switch.gap for switch in switches], ranges_of(inputs, margin), 1) if switches else {}
    return [switch for switch in switches if bounds[switch.gap].low[0] < 0 < bounds[switch.gap].high[0]]


def _only_counts(node: Node, inputs: Inputs) -> bool:
    """Tell a staircase of a count, by which a Poisson sum takes its terms. Its far steps are that count's own tail."""
    counting = ("rank", *COMPARISONS)
    return node.op == "floor" and inputs.keys().isdisjoint(topological([node], lambda part: part.op in counting))


def _by_value(switch: Switch) -> Switch:
    """Tell the sides of a comparison by its truth, and those of a staircase by whether its step is odd."""
    if switch.node.op == "floor":
        return switch._replace(gap=(switch.node * math.pi).apply("cos"))
    return switch._replace(gap=switch.node - 0.5) if switch.node.op in COMPARISONS else switch


def _soft_steps(roots: Sequence[Node], inputs: Inputs) -> list[Switch]:
    """List the smoothed steps and kinks, such as tanh(x), 1/(1 + exp(-x)) and log(1 + exp(x)), which turn at x = 0."""
    below = divisors_in(roots)
    below += [node.args[0] for node in find(roots, "log")]
    terms = [term for node in below if node.op == "add" for term in node.args]
    terms += [node.args[0] for node in find(roots, "log1p")]
    steps = [*find(roots, *SIGMOIDS), *(term for term in dict.fromkeys(terms) if term.op == "exp")]
    varying = dependents(steps, inputs.__contains__) if steps else {}
    return [Switch(node, node.args[0], False) for node in steps if node in varying]


def is_soft(switch: Switch) -> bool:
    """Tell whether the switch is a smoothed one, which counts only if it is `STEEP`."""
    return not switch.is_jump and (switch.node.op in SIGMOIDS or switch.node.op in EXPONENTIALS)


def _beside_other_variation(outputs: Sequence[Node], random: dict[Node, None]) -> list[Node]:
    """List the parts below the switches that make an output constant on one side, as in E[max(X - 9, 0)*Y]."""
    parts: list[Node] = []
    pending, seen = [(output, False) for output in outputs], set()
    while pending:
        node, is_factor = item = pending.pop()
        if item in seen or node not in random:
            continue
        seen.add(item)
        moving = list(dict.fromkeys(arg for arg in node.args if arg in random and arg.op != "centre"))
        is_floor = node.op in EXTREMA and len(moving) == 1
        has_zero = any(arg is node.graph.zero for arg in node.args)
        if node.op in COMPARISONS or (is_floor and (has_zero or not is_factor)):
            parts += moving
        elif node.op == "mul" or (node.op == "select" and node.args[2] is node.graph.zero):
            pending += [(arg, is_factor or len(moving) > 1) for arg in moving]
        elif len(moving) == 1 and not is_factor and node.op not in TWO_SIDED:
            pending.append((moving[0], False))
        else:
            parts.append(node)
    return parts


def find_rare_branches(branches: Sequence[Switch], roots: Sequence[Node], inputs: Inputs) -> Iterator[RareBranch]:
    """Probe the branches that inputs of a known law decide."""
    gaps = [branch.gap for branch in branches]
    unknown = dependents(gaps, lambda node: inputs[node].law == "unknown" if node in inputs else is_free(node))
    if not (branches := [branch for branch in branches if branch.gap not in unknown]):
        return
    gaps, generator = [branch.gap for branch in branches], np.random.default_rng(0)
    scores = {node: generator.normal(size=_PROBES) for node in topological(gaps) if node in inputs}
    for branch, values in zip(branches, values_at(gaps, scores, inputs), strict=True):
        if ((values < 0).any() and (values > 0).any()) or (is_soft(branch) and values.std() < STEEP):
            continue
        symbols, rare_sign = [node for node in topological([branch.gap]) if node in inputs], 1 - 2 * (values > 0).any()
        wider = {symbol: np.multiply.outer(_WIDTHS, scores[symbol]) for symbol in symbols}
        hits = rare_sign * values_at([branch.gap], wider, inputs)[0] > 0
        if hits.any():
            at = int(np.minimum(hits.sum(axis=1), _ENOUGH_HITS).argmax())
            width, squares = _WIDTHS[at], sum(scores[symbol] ** 2 for symbol in symbols)
            weights = np.exp(len(symbols) * np.log(width) + 0.5 * (1 - width**2) * squares)
            yield RareBranch(branch, symbols, width, float(np.mean(weights * hits[at])), int(rare_sign), roots, inputs)
