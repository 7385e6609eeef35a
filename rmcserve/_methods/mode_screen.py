"""Picks the terms of a program's payoffs that are worth a search for their modes.

A pilot measures each term that could be narrow or rare. One that it has seen needs no search, unless rays find more of
it far away. Nor does one that the interval can allow for at little cost. So a problem with nothing to find pays for the
pilot and the rays alone.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.features import thinned
from rmcserve._analysis.modes.terms import Term
from rmcserve._estimation import coverage, stopping, tuning
from rmcserve._estimation.context import Context
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Stage, Summary
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import topological
from rmcserve._methods.mode_rays import FarMass, find_far_mass
from rmcserve._methods.payoffs import Payoffs
from rmcserve._methods.rare_sides import RareSides
from rmcserve._problem.keys import Problem
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design
from rmcserve._processes.scored_paths import ScoredPaths
from rmcserve._processes.state_switches import with_strengths

MOST_SEARCHED = 64
_PILOT_SAMPLES, _FEWEST_SAMPLES, _MOST_SAMPLES = 1024, 256, 2**18
_FEW_TERMS, _MANY_INPUTS = 4, 16
"""For more terms than this, or for one of so many inputs, a longer pilot is far cheaper than the search."""
_CONCENTRATED = 1 / 32
"""A term that was seen is still searched if so small a share of the samples is effective, and that would pay."""
_UNEVEN = 1 / 4
"""A term with a larger effective share of the samples has no heavy tail."""
_SEARCH_WORK, _PATH_SEARCH_WORK = 2**26, 2**31
"""The search of one term takes about the time of so many additions, without and with steps that have a bias."""
_MOST_SEARCH_WORK = 2**33


class Screening(NamedTuple):
    """What the pilots showed."""

    suspects: Sequence[Term]
    floors: Array
    """By output, the mean and the standard deviation of ordinary samples. They are 0 if rare ones carry those."""
    glimpsed: Sequence[tuple[Term, float, float]]
    """Only the longer pilot has seen these terms. With each go its mass, and the effective share of the samples."""
    far: Mapping[Term, FarMass]
    """Rays have found more of these suspects."""
    only_far: Collection[Term]
    """The pilot has seen the rest of those."""
    rare_sides: RareSides | None


def screen_terms(
    context: Context,
    payoffs: Payoffs,
    estimand_map: EstimandMap,
    paths: ScoredPaths,
    level: int,
    rare_sides: RareSides | None,
) -> Stage[Screening | None]:
    """Run the pilots at this level, or at level 0 if paths are dear. They are never borrowed."""
    outputs, is_linear = estimand_map.outputs, estimand_map.is_linear
    # A map of one input may show one mode of a term so well that the term passes for seen.
    program, terms = payoffs.unmapped, [term for term in payoffs.terms if min(term.roots) < outputs]
    terms = [term for term in terms if not _is_mapped(term, payoffs)] if payoffs.program.maps else terms
    if not terms:
        return None
    nodes = [*payoffs.outputs[:outputs], *(payoffs.terms[term] for term in terms)]
    sampler = program.sampler(nodes, Variant(level), Design())
    if _PILOT_SAMPLES * sampler.cost > tuning.PILOT_WORK / 16:
        level, sampler = 0, program.sampler(nodes, Variant(), Design())
    pilot = yield from context.pilot("terms", sampler, tuning.affordable(_PILOT_SAMPLES, sampler.cost, _FEWEST_SAMPLES))
    if not np.isfinite(pilot.mean[:outputs]).all():
        return None
    means, deviations = pilot.mean[:outputs], pilot.deviation[:outputs]
    per_search = (_PATH_SEARCH_WORK if program.process.has_bias else _SEARCH_WORK) / sampler.cost
    prices = {term: max(per_search, _search_work(payoffs, term) / sampler.cost) for term in terms}
    allowed = stopping.rough_tolerance(context.problem, means, deviations, is_linear)
    samples, firsts = np.nan_to_num(2 * deviations / allowed) ** 2, [min(term.roots) for term in terms]
    carries = (pilot.effective_share[outputs:] < _CONCENTRATED) & (3 * pilot.deviation[outputs:] > deviations[firsts])
    carries &= [term.without is None for term in terms]
    # No mixture saves the samples that the other outputs need.
    others = np.delete(samples, np.compress(carries, firsts)).max(initial=0)
    holds_up = (samples > per_search) & (samples > 4 * others)
    is_dear = carries & holds_up[firsts] & (samples[firsts] > [*prices.values()])
    is_unseen = pilot.effective_share[outputs:] * pilot.count < coverage.SEEN_HITS
    far = _far_mass(payoffs, paths, terms, pilot, allowed[firsts])
    if not (far or (is_unseen | is_dear).any()):
        return None

    floors = np.array([means, deviations]) * ~(pilot.kurtosis[:outputs] >= tuning.LOPSIDED)
    # An allowance of three samples of this height fits the tolerance sooner than the searches would end.
    heights = (
        allowed * (context.problem.samples or max(per_search * (is_unseen | is_dear).sum(), samples.max() / 16)) / 3
    )
    is_bounded = (payoffs.extent[:outputs] < heights) & bool(context.problem.atol and is_linear) & ~holds_up
    gains = np.array([gain.height for gain in rare_sides.at_most()][:outputs]) if rare_sides else np.zeros(outputs)
    is_light = (gains < heights) & (floors[1] > 0)

    def is_allowed_for(term: Term) -> bool:
        flags: Flags = is_bounded | (is_light & bool(rare_sides and rare_sides.covers(term)))
        return all(flags[output] for output in term.roots if output < outputs)

    suspects = [term for term in compress(terms, is_unseen | is_dear) if not is_allowed_for(term)]
    suspects = yield from _without_gentle_sides(context, payoffs, _without_crowds(suspects))
    minor = dict[Term, tuple[float, float]]()
    counted = {
        term: prices[term] for term in suspects if (term.without is None or term.product.gaps) and term not in far
    }
    is_crowd = len(suspects) > _FEW_TERMS
    if counted and (is_crowd or any(len(payoffs.term_inputs[term]) >= _MANY_INPUTS for term in counted)):
        sampler = program.sampler([payoffs.terms[term] for term in counted], Variant(level), Design())
        count = max(tuning.affordable(_MOST_SAMPLES, sampler.cost, pilot.count) * is_crowd, max(counted.values()) / 32)
        longer = yield from context.pilot("terms", sampler, int(min(count, _MOST_SAMPLES)))
        minor = _minor(context.problem, counted, longer, floors, is_linear)
    # A run counts its own visits to the side of a switch.
    glimpsed = [(term, *measured) for term, measured in minor.items() if term.without is None]
    suspects = [term for term in suspects if term not in minor]
    if not (suspects or glimpsed or far):
        return None
    return Screening([*dict.fromkeys([*suspects, *far])], floors, glimpsed, far, far.keys() - suspects, rare_sides)


def _far_mass(
    payoffs: Payoffs, paths: ScoredPaths, terms: Sequence[Term], pilot: Summary, allowed: Array
) -> dict[Term, FarMass]:
    """Send rays through the summands that a pilot has met, if they are uneven or read a record of unknown law."""
    sizes, shares, records = pilot.mean[-len(terms) :], pilot.effective_share[-len(terms) :], paths.process.records
    is_tried = (sizes > 0) & [term.without is None and not term.log_size.is_constant for term in terms]
    # A place in a range has no tail to follow.
    places = {source.uniform for source in payoffs.program.named if source.is_coordinate}
    for at in np.flatnonzero(is_tried).tolist():
        inputs = payoffs.term_inputs[terms[at]]
        is_tried[at] = shares[at] < _UNEVEN or not inputs.isdisjoint(payoffs.wild)
        is_tried[at] &= (paths.has_paths or inputs.isdisjoint(records)) and not inputs <= places
    if not len(tried := thinned(np.flatnonzero(is_tried).tolist(), MOST_SEARCHED)):
        return {}
    return find_far_mass(payoffs, paths, [terms[at] for at in tried], (sizes / shares)[tried], allowed[tried])


def _search_work(payoffs: Payoffs, term: Term) -> float:
    """Each input may bring a mode of its own, as in a sum of claims, and makes every other mode dearer."""
    return min(_SEARCH_WORK * (len(payoffs.term_inputs[term]) / 5) ** 2, _MOST_SEARCH_WORK)


def _is_mapped(term: Term, payoffs: Payoffs) -> bool:
    inputs = payoffs.term_inputs[term]
    return len(inputs) == 1 and inputs <= payoffs.program.maps.keys() and not (term.product.gaps and term.without)


def _without_crowds(suspects: list[Term]) -> list[Term]:
    """Many peaks within a term that is searched itself, as in a likelihood of many data, are left to that search."""
    within = [term for term in suspects if term.without is not None and not term.product.gaps]
    if len(within) <= _FEW_TERMS:
        return suspects
    searched = set(topological(node for term in suspects if term.without is None for node, _ in term.product.factors))
    return [term for term in suspects if not (term in within and term.node in searched)]


def _without_gentle_sides(context: Context, payoffs: Payoffs, suspects: list[Term]) -> Stage[list[Term]]:
    """Leave out the sides of a switch in the steps that would move a path about as its ordinary steps do."""
    program, by_record = payoffs.unmapped, {(side.record,): side for side in payoffs.program.state_sides}
    if not (sides := {term: by_record[term.product.gaps] for term in suspects if term.product.gaps in by_record}):
        return suspects
    process, strengths = with_strengths(program.process, list(sides.values()))
    nodes = [node for pairs in strengths for pair in pairs for node in pair]
    pilot = yield from context.pilot(
        "sides", program.under(program.proposal, process).sampler(nodes, Variant(), Design()), _FEWEST_SAMPLES
    )
    is_gentle = iter(pilot.mean[::2] <= coverage.GENTLE_SIDE**2 * pilot.mean[1::2])
    gentle = {term for term, pairs in zip(sides, strengths, strict=True) if all([next(is_gentle) for _ in pairs])}  # noqa: C419
    return [term for term in suspects if term not in gentle]


def _minor(
    problem: Problem, prices: Mapping[Term, float], pilot: Summary, floors: Array, is_linear: bool
) -> dict[Term, tuple[float, float]]:
    """Pick the terms that a long pilot has seen, unless they carry an output's variance and would repay a search.

    The `prices` of their searches are in samples. A search is only a part of what a mixture costs.
    """
    (centres, spreads), minor = floors, dict[Term, tuple[float, float]]()
    sizes = np.abs(centres[[min(term.roots) for term in prices]]) + pilot.mean
    needs = (2 * pilot.deviation / stopping.rough_tolerance(problem, sizes, 0 * sizes, is_linear)) ** 2
    for term, mass, share, need in zip(prices, pilot.mean.tolist(), pilot.effective_share.tolist(), needs, strict=True):
        if share * pilot.count >= 2 * coverage.SEEN_HITS:
            is_small = all(mass**2 / share < spreads[output] ** 2 for output in term.roots if output < len(spreads))
            if is_small or need < 4 * prices[term] or term.without or len(prices) > MOST_SEARCHED:
                minor[term] = mass, share
    return minor
