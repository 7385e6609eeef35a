"""Searches the terms that a screening has picked, each as a function of the scores of a program's inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rmcserve._analysis.features import thinned
from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.landscape import Landscape
from rmcserve._analysis.modes.search import Modes, ModeSearch
from rmcserve._analysis.modes.terms import Product, Term
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, substitute, topological
from rmcserve._methods.mode_screen import MOST_SEARCHED, Screening
from rmcserve._methods.payoffs import Payoffs
from rmcserve._methods.rare_sides import RareSides
from rmcserve._processes.program import Program
from rmcserve._processes.scored_paths import ScoredPaths
from rmcserve._variance.mixture import Mixture

_MOST_INPUTS = 1024
_FEWEST_EVENTS = 4
_HEAVY_CHANCE = 1e-9
"""A heavy tail is no better met than a mode of this chance, however often samples hit its bulk."""


class FoundMode(NamedTuple):
    """A mode of a term. If only a pilot has seen it, it has no component."""

    term: Term
    mass: float
    chance: float
    """One sample of the problem's own law meets it with about this probability."""
    component: Component | None = None


@dataclass(frozen=True, eq=False)
class ModeSurvey:
    """The modes of the payoffs, and what the pilots showed of the rest."""

    paths: ScoredPaths
    modes: Sequence[FoundMode]
    floors: Array
    """By output, the mean and the standard deviation of ordinary samples."""
    suspects: Sequence[Term]
    """These are all the terms that the screening picked, whether or not they could be searched."""
    searched: dict[Term, Modes]
    unsearched: Sequence[Term]
    """These were too many to search, or have too many inputs."""
    unguarded: Sequence[Term]
    """Those of them are peaks in several inputs, which no other check would notice."""
    unreached: Sequence[Term]
    """These summands are such peaks too, on a path that cannot be written out."""
    rare_sides: RareSides | None


def survey_modes(payoffs: Payoffs, screening: Screening, paths: ScoredPaths, few: float) -> Stage[ModeSurvey]:
    """Search the suspects, and give up on an event on a path once it has more than a `few` modes.

    A path that cannot be written out is left to the pilots of its values.
    """
    program, inputs = payoffs.program, {term: len(payoffs.term_inputs[term]) for term in screening.suspects}
    reached = [term for term in screening.suspects if paths.has_paths or not _reads_path(term, payoffs)]
    peaks = [term for term in reached if not term.product.gaps and inputs[term] > 1]
    chosen = thinned(peaks, MOST_SEARCHED)
    chosen += thinned([term for term in reached if term not in peaks], max(MOST_SEARCHED - len(chosen), _FEWEST_EVENTS))
    searched, edges, modes = dict[Term, Modes](), dict[Term, Array](), [FoundMode(*each) for each in screening.glimpsed]
    chosen = [term for term in chosen if inputs[term] <= _MOST_INPUTS]
    # The design point of a switch is a start for the terms that hold it, so the switches go first.
    for term in sorted(chosen, key=lambda term: term.without is None):
        found = Modes([])
        if term not in screening.only_far:
            under = set(topological([payoffs.terms[term]])) if edges else set()
            seeds = [points for side, points in edges.items() if side.node in under]
            found, summits = yield from _searched(term, program, paths, seeds, few)
            edges |= {term: summits} if term.without is not None and term.product.gaps else {}
            modes += _found_modes(term, found, 1.0)
        # Cut off from the floor, the far part keeps its components to itself.
        if far := screening.far.get(term):
            part = replace(term, product=term.product.times(Product((), (term.log_size - math.log(far.least),))))
            more, _ = yield from _searched(part, program, paths, [far.starts], few)
            beyond = _found_modes(term, more, _HEAVY_CHANCE if far.is_heavy else 1.0)
            modes += beyond or [FoundMode(term, far.mass, far.chance)]
            found = found.joined(more)
        searched[term] = found
    modes += [FoundMode(term, far.mass, far.chance) for term, far in screening.far.items() if term not in searched]
    unsearched, unguarded = ([term for term in terms if term not in searched] for terms in (reached, peaks))
    summands = (term for term in screening.suspects if term.without is None and not term.product.gaps)
    unreached = [term for term in summands if inputs[term] > 1 and term not in reached]
    floors, suspects, sides = screening.floors, screening.suspects, screening.rare_sides
    return ModeSurvey(paths, modes, floors, suspects, searched, unsearched, unguarded, unreached, sides)


def _searched(
    term: Term, program: Program, paths: ScoredPaths, seeds: Sequence[Array], few: float
) -> Stage[tuple[Modes, Array]]:
    """Search a term, and also return its two highest summits. Those and the `seeds` are rows of all the scores."""
    term = replace(term, altered=partial(paths.altered, term.frozen)) if term.frozen else term
    # A peak in the parameters is too narrow to fit beside the noise, which can only be shifted.
    pinned = paths.typical_noise() if term.frozen and not term.product.gaps else {}

    def in_scores(nodes: list[Node]) -> list[Node]:
        return substitute(paths.in_scores(program.smoothed(nodes, paths.level)), pinned)

    landscape = Landscape(term, paths.scores, in_scores)
    own = landscape.coordinates
    delays = partial(paths.delays, own) if (own >= len(paths.uniforms)).any() else None
    search = ModeSearch(landscape, delays, [points[:, own] for points in seeds], few)
    found = yield from search.steps()
    summits = np.zeros((len(search.summits[:2]), len(paths.scores)))
    summits[:, own] = search.summits[:2]
    return found, summits


def _found_modes(term: Term, found: Modes, most: float) -> list[FoundMode]:
    return [FoundMode(term, mass, min(Mixture().chance_at(part), most), part) for part, mass in found.modes if mass]


def _reads_path(term: Term, payoffs: Payoffs) -> bool:
    roots = [payoffs.terms[term]] if term.without is None else term.roots.values()
    return not payoffs.program.process.records.keys().isdisjoint(topological(roots))
