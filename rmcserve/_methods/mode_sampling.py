"""Decides which modes a run samples, and accounts for the others.

A mode that is not sampled widens the interval by its mass, until the run has had enough samples to meet it unaided. So
the choice bears on the cost alone.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from rmcserve._analysis.features import analyse, beyond_cap
from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.terms import Term
from rmcserve._estimation import coverage, tuning
from rmcserve._estimation.context import Context
from rmcserve._estimation.findings import Findings, UnfinishedTerm, UnsampledMass
from rmcserve._estimation.protocol import Stage, Summary
from rmcserve._graph.derivatives import polynomial_degrees
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, dependents, substitute, topological
from rmcserve._methods.mode_race import MixtureChoice, ModeRace
from rmcserve._methods.mode_screen import MOST_SEARCHED, Screening
from rmcserve._methods.mode_search import FoundMode, ModeSurvey, survey_modes
from rmcserve._methods.path_splitting import split_towards
from rmcserve._methods.payoffs import Payoffs
from rmcserve._problem.errors import Span
from rmcserve._problem.records import changed
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.process import Process
from rmcserve._processes.program import Design, Program
from rmcserve._processes.scored_paths import ScoredPaths
from rmcserve._processes.split_paths import can_split
from rmcserve._result.details import Details
from rmcserve._variance.mixture import Mixture
from rmcserve._variance.proposal import Proposal

_MOST_DRIFTS = 3
"""An event that needs more drifts than this can happen at many times, and splitting is tried on it."""
_MOST_LADDERS, _MOST_SHIFTS, _FAR_SHIFT = 4, 8, 2
_CHECK_SAMPLES = 2**14
_LISTED_PATHS = 4


@dataclass(frozen=True, eq=False)
class ModeSampling:
    """The program under its mixture or its splitting, if it needs one, and what that leaves unsampled."""

    program: Program
    masses: Array | float = 0.0
    """By output, the mass of the modes that are sampled."""
    unsampled: Sequence[UnsampledMass] = ()
    unfinished: Sequence[UnfinishedTerm] = ()
    skipped: Sequence[str] = ()
    details: Details = field(default_factory=Details)
    explained: Collection[Node] = ()
    """These are the nodes of the terms whose modes are sampled."""

    def added_to(self, findings: Findings) -> Findings:
        """Add what it leaves open, and take out the peaks in one input that it samples."""
        peaks, skipped = (
            [peak for peak in findings.peaks if peak.node not in self.explained],
            [*findings.skipped, *self.skipped],
        )
        return changed(findings, peaks=peaks, skipped=skipped, unsampled=self.unsampled, unfinished=self.unfinished)


def sample_modes(
    context: Context, payoffs: Payoffs, screening: Screening, paths: ScoredPaths, is_linear: bool, may_split: bool
) -> Stage[ModeSampling]:
    """Take a mixture at the modes or split the paths, unless the problem's own law would reach the tolerance sooner."""
    may_split = may_split and can_split(payoffs.program.process)
    survey = yield from survey_modes(payoffs, screening, paths, _MOST_DRIFTS if may_split else math.inf)
    race = ModeRace(context, payoffs, survey, is_linear)
    if may_split and (split := (yield from _split(context, payoffs, survey, race))):
        return split
    if may_split and any(len(found.modes) > _MOST_DRIFTS for found in survey.searched.values()):
        survey = yield from survey_modes(payoffs, screening, paths, math.inf)
        race = ModeRace(context, payoffs, survey, is_linear)
    return (yield from _mix(context, payoffs, survey, race))


def allow_for_modes(
    context: Context, payoffs: Payoffs, screening: Screening, paths: ScoredPaths, is_linear: bool
) -> Stage[ModeSampling]:
    """Keep the problem's own law, and account for all that it leaves unsampled."""
    survey = yield from survey_modes(payoffs, screening, paths, math.inf)
    race = ModeRace(context, payoffs, survey, is_linear)
    return _left_open(payoffs, survey, race, race.chances(Mixture()), ())


def _mix(context: Context, payoffs: Payoffs, survey: ModeSurvey, race: ModeRace) -> Stage[ModeSampling]:
    program, choice = payoffs.program, (fresh := (yield from _tried_winner(context, payoffs, survey.paths, race)))

    def suits(kept: MixtureChoice) -> bool:
        return race.work(kept.mixture) <= 16 * race.work(fresh.mixture)

    # A chart is made of this run's nodes, so no other run can borrow it.
    if not any(component.chart for component in fresh.mixture.components):
        choice = context.kept(("modes", len(survey.paths.scores)), fresh, suits)
    chances = race.chances(choice.mixture)
    if not choice.mixture.components:
        return _left_open(payoffs, survey, race, chances, ())
    is_sampled = (chances * coverage.LEAST_SAMPLES > 1) & race.has_component
    sampled = list(compress(race.modes, is_sampled))
    covered = {mode.term for mode in sampled}
    mixed, seen = _mixed(payoffs, survey.paths, choice, covered), {}
    # The terms of a fine grid are too many to search, but lie between those that were.
    if survey.unsearched and program.outline is program.process:
        sampler = mixed.sampler(
            [payoffs.terms[term] for term in survey.unsearched], Variant(survey.paths.level), Design()
        )
        pilot = yield from context.pilot(
            "terms", sampler, tuning.affordable(_CHECK_SAMPLES, sampler.cost, coverage.LEAST_SAMPLES)
        )
        seen = _seen(survey.unsearched, pilot)
    left = _left_open(payoffs, survey, race, chances, seen)
    # The search took other steps than the run does, so the run must see for itself that it meets what was found.
    heaviest = {
        max(compress(race.modes, is_sampled & flags), key=lambda mode: mode.mass).term
        for flags in race.masses.T > 0
        if (is_sampled & flags).any()
    }
    is_exact = survey.paths.is_free or not program.process.records
    confirmed = [_watched(term, payoffs) for term in survey.suspects if term in heaviest and not is_exact]
    return replace(
        left,
        unfinished=[*left.unfinished, *confirmed],
        program=mixed,
        masses=race.masses[is_sampled].sum(axis=0) + _by_output(seen, race),
        details={"modes": _listed(sampled, survey.paths, program)},
        explained=dependents(
            payoffs.outputs, {node for term in covered for node, _ in term.product.factors}.__contains__
        ),
    )


def _tried_winner(context: Context, payoffs: Payoffs, paths: ScoredPaths, race: ModeRace) -> Stage[MixtureChoice]:
    """Put a close race to a pilot, unless the program would have to be solved anew for that."""
    choice, program = race.winner(), payoffs.program
    if program.outline is not program.process or not race.is_close(choice.mixture):
        return choice
    outputs = payoffs.outputs[: len(choice.centres)]
    sampler = _mixed(payoffs, paths, choice, ()).sampler(outputs, Variant(), Design())
    pilot = yield from context.pilot(
        "mixture", sampler, tuning.affordable(_CHECK_SAMPLES, sampler.cost, coverage.LEAST_SAMPLES)
    )
    return choice if race.holds_up(pilot, sampler.cost) else MixtureChoice()


def _seen(terms: Sequence[Term], pilot: Summary) -> dict[Term, float]:
    """Give the mean size of each term that a pilot has met often enough."""
    is_seen = pilot.effective_share * pilot.count >= coverage.SEEN_HITS
    return dict(compress(zip(terms, pilot.mean.tolist(), strict=True), is_seen))


def _by_output(sizes: Mapping[Term, float], race: ModeRace) -> Array:
    """The size of a term that acts from within is not its mass, so that is taken from its modes."""
    masses = np.zeros(race.masses.shape[1])
    for term, size in sizes.items():
        mass = size if term.without is None else sum(mode.mass for mode in race.modes if mode.term is term)
        masses[[output for output in term.roots if output < len(masses)]] += mass
    return masses


def _left_open(
    payoffs: Payoffs, survey: ModeSurvey, race: ModeRace, chances: Array, seen: Collection[Term]
) -> ModeSampling:
    """Account for the modes that samples meet with these chances, and for the terms that are not `seen`."""
    program, sides = payoffs.program, survey.rare_sides
    unsampled = [
        UnsampledMass(_span(mode.term.node, program), mass, chance)
        for mode, mass, chance in zip(race.modes, race.masses, chances.tolist(), strict=True)
        if chance * coverage.LEAST_SAMPLES < coverage.PEAK_HITS
    ]
    # A run already counts its visits to the side of a switch.
    unfinished = [
        _watched(term, payoffs, survey.searched[term].is_unbounded)
        for term in race.unfinished
        if survey.searched[term].is_unbounded or not (term in seen or (sides and sides.covers(term)))
    ]
    unfinished += [_watched(term, payoffs) for term in survey.unreached]
    left = sum(term not in seen for term in survey.unguarded)
    skipped = beyond_cap(
        left and len(survey.unguarded) + MOST_SEARCHED, MOST_SEARCHED, "narrow terms were searched for modes"
    )
    return ModeSampling(program, 0.0, unsampled, unfinished, skipped)


def _mixed(payoffs: Payoffs, paths: ScoredPaths, choice: MixtureChoice, covered: Collection[Term]) -> Program:
    program, selector = payoffs.program, payoffs.program.graph.symbol("part")
    process, log_ratios = paths.with_drifts(choice.mixture, selector) or (program.process, [])
    maps = _needed_maps(payoffs, covered)
    proposal = choice.mixture.proposal(selector, paths.uniforms, maps, log_ratios)
    replacements = dict(proposal.replacements)
    if paths.is_free:
        process = Process.empty(program.graph)
        replacements |= dict(zip(paths.records, substitute([*paths.records.values()], replacements), strict=True))
    centres = dict(zip(payoffs.outputs, choice.centres, strict=False))
    return program.under(
        replace(proposal, replacements=replacements, centres=centres, least_weight=choice.least_weight), process
    )


def _needed_maps(payoffs: Payoffs, covered: Collection[Term]) -> dict[Node, Proposal]:
    """Keep the map of an input, unless all that could be narrow in it lies in the terms that components cover."""
    if not (program := payoffs.program).maps:
        return {}
    shared = {
        node for term in payoffs.terms if term not in covered and not term.without for node, _ in term.product.factors
    }
    sampled = {node for term in covered for node, _ in term.product.factors if node.args and node not in shared}
    rest = substitute([*payoffs.outputs, *program.watched], dict.fromkeys(sampled, program.graph.symbol("sampled")))
    parts, needed = analyse(rest, list(program.maps)).parts, dict[Node, Proposal]()
    for uniform, proposal in program.maps.items():
        degrees = polynomial_degrees(own := parts.get(uniform, []), {uniform, uniform.apply("normal_quantile")})
        needed |= {uniform: proposal} if any(degrees[part] > 2 for part in own) else {}
    return needed


def _split(context: Context, payoffs: Payoffs, survey: ModeSurvey, race: ModeRace) -> Stage[ModeSampling | None]:
    """Split towards the rarest event that no few drifts lead to, and then towards any that this does not bring up."""
    program, modes = payoffs.program, list(compress(race.modes, race.is_wanted))
    wanted = Counter(mode.term for mode in modes if not race.is_quick and race.matters(mode.term))

    def is_spread(term: Term) -> bool:
        is_lost = not (term in survey.searched and survey.searched[term].modes)
        is_needed = term in race.unfinished or (term.without is None and race.has_no_floor(term))
        on_path = not program.process.records.keys().isdisjoint(topological(term.product.gaps))
        return on_path and (wanted[term] > _MOST_DRIFTS or (is_lost and is_needed))

    events = [term for term in reversed(survey.suspects) if term not in survey.unsearched and is_spread(term)]
    events.sort(key=lambda term: sum(mode.chance for mode in race.modes if mode.term is term))
    sizes, aims = [payoffs.terms[term] for term in survey.suspects], list[Term]()
    # Splitting moves a path's noise, so its random parameters are shifted apart from that.
    shifts = [_on_parameters(mode, len(program.sources)) for mode in race.modes]
    mixture = _mixture_of(
        [shift for shift, mode in zip(shifts, race.modes, strict=True) if shift and mode.term in wanted]
    )
    program = _mixed(payoffs, survey.paths, MixtureChoice(mixture), ()) if events and mixture.components else program
    split, seen = program, dict[Term, float]()
    while unmet := [term for term in (*events, *(wanted if aims else ())) if term not in seen]:
        if unmet[0] in aims or not unmet[0].product.gaps or len(aims) == _MOST_LADDERS:
            return None
        aims.append(unmet[0])
        towards = [term.product.gaps for term in aims]
        if not (found := (yield from split_towards(context, program, towards, sizes, survey.paths.may_refine))):
            return None
        split, seen = found[0], _seen(survey.suspects, found[1])
    if split.splitting is None:
        return None

    chances = [
        mode.chance * mixture.shares[0] if mode.term not in seen else mixture.chance_at(shift) if shift else 0.5
        for mode, shift in zip(race.modes, shifts, strict=True)
    ]
    left = _left_open(payoffs, survey, race, np.array(chances), seen)
    listed = _listed([mode for mode in race.modes if mode.term in seen and mode.component], survey.paths, program)
    details: Details = {"modes": listed, "branching": split.splitting.branching}
    return replace(left, program=split, masses=_by_output(seen, race), details=details)


def _on_parameters(mode: FoundMode, count: int) -> Component | None:
    """Return the shift of the first so many scores that a mode has, unless samples get there anyway."""
    if (part := mode.component) is None:
        return None
    is_kept = part.coordinates < count
    shift = Component.shifted(part.coordinates[is_kept], part.summit[is_kept])
    return shift if shift.summit @ shift.summit > _FAR_SHIFT**2 else None


def _mixture_of(shifts: Sequence[Component]) -> Mixture:
    """Keep the shifts that no earlier one serves."""
    kept: list[Component] = []
    for shift in shifts:
        if len(kept) < _MOST_SHIFTS and all(Mixture.only(other).chance_at(shift) < 0.05 for other in kept):
            kept.append(shift)
    return Mixture.shared(kept, np.ones(len(kept)), 0.5) if kept else Mixture()


def _watched(term: Term, payoffs: Payoffs, is_unbounded: bool = False) -> UnfinishedTerm:
    return UnfinishedTerm(_span(term.node, payoffs.program), payoffs.terms[term], list(term.roots), is_unbounded)


def _listed(modes: Sequence[FoundMode], paths: ScoredPaths, program: Program) -> list[dict[str, Any]]:
    ordered = sorted(modes, key=lambda mode: -mode.mass)
    return [_described(mode, paths, program, at < _LISTED_PATHS) for at, mode in enumerate(ordered)]


def _span(node: Node, program: Program) -> Span:
    return node.graph.origins.get(node, program.span)


def _described(mode: FoundMode, paths: ScoredPaths, program: Program, with_path: bool) -> dict[str, Any]:
    """Give the parameters at a mode, and for a path the noises on the way there."""
    assert mode.component is not None
    coordinates, summit = mode.component.coordinates, mode.component.summit
    scores = dict.fromkeys(paths.scores, 0.0) | {paths.scores[at]: z for at, z in zip(coordinates, summit, strict=True)}
    named = [program.named[at] for at in coordinates if at < len(program.named)]
    values = evaluate(paths.in_scores([source.value for source in named]), scores, 1)
    entry: dict[str, Any] = {
        "term": str(_span(mode.term.node, program)),
        "mass": mode.mass,
        "distance": float(np.linalg.norm(summit)),
        "at": {source.name: float(value[0]) for source, value in zip(named, values, strict=True)},
    }
    if with_path and (increments := paths.increments(coordinates, summit)).any():
        entry |= {"times": paths.cell_ends.tolist(), "noises": increments.cumsum(axis=1).tolist()}
    return entry
