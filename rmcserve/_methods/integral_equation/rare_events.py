"""Finds what walks may never meet, so that their interval can allow for it."""

from collections.abc import Sequence

import numpy as np

from rmcserve._analysis.features import Features, analyse
from rmcserve._analysis.inputs import Input
from rmcserve._estimation.findings import Findings
from rmcserve._graph.bounds import DISCRETE, Bounds, enclose
from rmcserve._graph.derivatives import gap_of
from rmcserve._graph.evaluation import Array, Flags, evaluate
from rmcserve._graph.nodes import find, substitute
from rmcserve._graph.operations import EXTREMA, INEQUALITIES
from rmcserve._methods.integral_equation.proposals import TermProposal
from rmcserve._methods.integral_equation.state_space import StateBox
from rmcserve._models.integral_equation.operators import IntegralOperator, SolutionQuery
from rmcserve._problem.errors import Span

_STRETCHES = (1.25, 1.5, 2.0, 3.0)
_FEWEST_HITS = 8


def findings_of(terms: Sequence[TermProposal], places: Array, span: Span) -> Findings:
    """Find the poles and the narrow peaks in the terms' random parameters, which are drawn as they are.

    The terms are read at two of the `places`, since a walk may keep to a lattice between whose points anything goes.
    """
    roots, uniforms = [], [uniform for proposal in terms for uniform in proposal.term.uniforms]
    for proposal in (proposal for proposal in terms if proposal.term.uniforms and places.shape[1]):
        for place in (places[:, 0], places[:, -1]):
            point = dict(zip(proposal.variables, map(proposal.reward.graph.constant, place), strict=True))
            roots += substitute([proposal.reward], point)
    axes = [axis.symbol for proposal in terms for axis in proposal.term.axes]
    features = analyse(roots, [*map(Input.quantile, uniforms), *axes])
    return Findings(features.poles, features.peaks(span), skipped=features.skipped_poles + features.skipped_peaks)


def source_features(equation: IntegralOperator) -> Features:
    """Analyse the source, if walks reach it by random parameters. Along an integral's axis, proposals seek out its
    switches, but a random parameter is drawn as it is."""
    is_drawn = bool(find([x for term in equation.terms for x in term.point], "random"))
    return analyse((), equation.variables, [equation.source] * is_drawn)


def unseen_reward(equation: IntegralOperator, features: Features, visited: Array, box: StateBox) -> float:
    """Return the most that the source gains just across a switch which the pilot's walks hardly ever crossed."""
    if not (visited.size and features.watched):
        return 0.0
    source, count, middle, most = equation.source, visited.shape[1], np.median(visited, axis=1)[:, None], 0.0
    for switch in (branch.node for branch in features.branches if branch.node.op in INEQUALITIES | EXTREMA):
        first, second = switch.args
        (gaps,) = evaluate([first - second], dict(zip(equation.variables, visited, strict=True)), count)
        is_below = bool((gaps < 0).sum() > count / 2)
        if ((gaps < 0) != is_below).sum() >= _FEWEST_HITS:
            continue
        usual = {"min": (second, first), "max": (first, second)}.get(switch.op, (source.graph.zero, source.graph.one))
        gain = source - substitute([source], {switch: usual[is_below]})[0]
        for stretch in _STRETCHES:
            places = (middle + stretch * (visited - middle)).clip(box.low[:, None], box.high[:, None])
            (gains,) = np.nan_to_num(
                np.abs(evaluate([gain], dict(zip(equation.variables, places, strict=True)), count))
            )
            if gains.any():
                most = max(most, float(gains[gains > 0].mean()))
                break
    return max(most, _unseen_point(equation, visited, middle))


def _unseen_point(equation: IntegralOperator, visited: Array, middle: Array) -> float:
    """Return the same for an equality, which walks on a lattice can meet."""
    source, count, most = equation.source, visited.shape[1], 0.0
    if np.unique(visited, axis=1).shape[1] > count / 4:
        return most
    seen, beyond = (
        dict(zip(equation.variables, places, strict=True))
        for places in (visited, middle + _STRETCHES[-1] * (visited - middle))
    )
    for switch in find([source], "equal"):
        met, missed = (substitute([source], {switch: source.graph.constant(holds)})[0] for holds in (1, 0))
        gaps, gains = evaluate([gap_of(switch), met - missed], beyond, count)
        if evaluate([switch], seen, count)[0].sum() < _FEWEST_HITS and gaps.min() <= 0 <= gaps.max():
            most = max(most, float(np.nan_to_num(np.abs(gains[np.abs(gaps).argmin()]))))
    return most


def may_hide_events(operator: IntegralOperator) -> bool:
    """Tell whether a rare event could be hidden from equal samples."""
    roots = [operator.source, *(term.coefficient for term in operator.terms)]
    roots += [x for term in operator.terms for x in term.point] if any(root.value is None for root in roots) else []
    symbols = [
        *operator.variables,
        *(axis.symbol for term in operator.terms for axis in term.axes),
        *find(roots, "random"),
    ]
    is_discrete = any(draw.label[0] in DISCRETE for draw in find(roots, "random"))
    return is_discrete or any(
        switch.is_jump or switch.node.op in EXTREMA for switch in analyse(roots, symbols).switches
    )


def is_empty(query: SolutionQuery) -> Flags:
    """Flag the points of a query at which all terms are 0 for certain."""
    count, bindings = len(query.points), query.bindings()
    is_zero = np.ones(count, dtype=bool)
    for term in query.operator.terms:
        cells = {symbol: Bounds(values, values) for symbol, values in bindings.items()}
        cells |= {
            draw: Bounds(*np.full((2, count), [[-np.inf], [np.inf]])) for draw in find([term.coefficient], "random")
        }
        vanishes = np.zeros(count, dtype=bool)
        for axis in (axis for axis in term.axes[:1] if not find([axis.low, axis.high], "random")):
            cells[axis.symbol] = Bounds(*np.sort(evaluate([axis.low, axis.high], bindings, count), axis=0))
            vanishes = cells[axis.symbol].width == 0
        is_zero &= vanishes | (enclose([term.coefficient], cells, count)[term.coefficient].farthest == 0)
    return is_zero
