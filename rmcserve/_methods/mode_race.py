"""Chooses between a mixture at the modes and the problem's own law, by the work that each would take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rmcserve._analysis.modes.component import Component
from rmcserve._analysis.modes.terms import Term
from rmcserve._estimation import coverage, stopping, tuning
from rmcserve._estimation.context import Context
from rmcserve._estimation.protocol import Summary
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._methods.mode_search import FoundMode, ModeSurvey
from rmcserve._methods.payoffs import Payoffs
from rmcserve._processes.coupled_paths import Variant
from rmcserve._processes.program import Design
from rmcserve._variance.mixture import Mixture

_MOST_COMPONENTS = 128
_UNFINISHED = 1e-6
"""A search that did not end may have found as little as this share of the mass."""
_DEFENCE = (0.2, 0.75)
_MINOR = 0.01
"""A mode with less than this share of the tolerance is sampled only if it would upset the diagnostics."""
_HITS_TO_STOP = 100
"""The samples of a rare mode have a shape that a run may stop on once they are about so many."""
_RELATIVE_VARIANCE = 4
"""This is about that of a component's samples."""
_HEAD_START, _BUILDING = 2, 2**24
"""Sobol points gain more without a mixture, and building one takes about so many additions' time."""
_OPTIMISM = 128
"""Where modes overlap, a mixture may gain so many times less than their masses foretell."""
_MARGIN = 8
"""A pilot misses the heaviest weights, and a long tape runs slower for each addition. So it must win by this factor."""
_COVERED = 0.15
"""A component that gives another this chance serves for both. It gives itself a half."""
_SURE_SCORE = 7.5
"""Beyond this, only a normal or an exponential quantile still has its digits."""


@dataclass(frozen=True)
class MixtureChoice:
    """A mixture, with all else that a run must keep to stay smooth in its parameters."""

    mixture: Mixture = field(default_factory=Mixture)
    centres: Sequence[float] = ()
    least_weight: float = 0.0


class ModeRace:
    """Foretells the work of a run from the masses of the modes and their chances. Arrays are by mode and output."""

    def __init__(self, context: Context, payoffs: Payoffs, survey: ModeSurvey, is_linear: bool) -> None:
        self._survey, self._program = survey, payoffs.program
        self.modes = modes = survey.modes
        self._centres, self._spreads = survey.floors
        self.masses = np.zeros((len(modes), outputs := len(self._centres)))
        for at, mode in enumerate(modes):
            self.masses[at, [output for output in mode.term.roots if output < outputs]] = mode.mass
        self.has_component: Flags = np.array([self._can_sample(mode) for mode in modes], dtype=bool)
        sizes = np.abs(self._centres) + self.masses.sum(axis=0)
        self._allowed = stopping.rough_tolerance(context.problem, sizes, self._spreads, is_linear).clip(1e-300)
        self._plain = np.array([mode.chance for mode in modes])
        self._is_switch = np.array([bool(mode.term.product.gaps) for mode in modes], dtype=bool)
        self._cost = self._program.sampler(payoffs.outputs, Variant(), Design()).cost
        self.is_wanted = self._needs(self._plain) > coverage.LEAST_SAMPLES
        """This flags the modes that would hold a plain run up."""

    @property
    def is_quick(self) -> bool:
        """Whether a plain run would end before the pilots of a splitting did."""
        spread = np.hypot.reduce(self.masses / np.sqrt(self._plain)[:, None], initial=0) / self._allowed
        return bool(max(4 * spread.max() ** 2, *self._needs(self._plain)) * self._cost < 16 * tuning.PILOT_WORK)

    def has_no_floor(self, term: Term) -> bool:
        """Tell whether some output of the term has no ordinary samples that vary, so that rare ones are all of it."""
        return any(not self._spreads[output] for output in term.roots if output < len(self._spreads))

    def _can_sample(self, mode: FoundMode) -> bool:
        """Samples at the modes of a search that did not end would hide from the run what else it has not met."""
        if (component := mode.component) is None or not self._survey.searched[mode.term].is_complete:
            return False
        limited = [at for at, source in enumerate(self._program.named) if source.is_tabulated or source.is_coordinate]
        return not (np.abs(component.summit[np.isin(component.coordinates, limited)]) > _SURE_SCORE).any()

    def chances(self, mixture: Mixture) -> Array:
        """By mode, the probability that a sample of the mixture meets it."""
        shares = dict(zip(mixture.components, mixture.shares[1:], strict=True))
        return np.array(
            [
                shares[part] / 2
                if (part := mode.component) in shares
                else mixture.chance_at(part)
                if part and shares
                else mode.chance * mixture.shares[0]
                for mode in self.modes
            ]
        )

    def matters(self, term: Term) -> bool:
        """Tell whether a term could bear on the answer, even if its search has found only a little of it."""
        allowed = min(self._allowed[output] for output in term.roots if output < len(self._allowed))
        masses = [mode.mass for mode in self.modes if mode.term is term]
        return not masses or bool(sum(masses) > _UNFINISHED * allowed)

    @cached_property
    def unfinished(self) -> list[Term]:
        """The terms whose search did not end, unless what it found of them is too little to matter."""
        return [
            term
            for term, found in self._survey.searched.items()
            if (found.is_unbounded and term.without is None) or (not found.is_complete and self.matters(term))
        ]

    def _needs(self, chances: Array) -> Array:
        """By mode, the samples that it takes if they meet it with this chance."""
        reach, hits = (self.masses / self._allowed).max(axis=1), _HITS_TO_STOP / chances
        carries = (self.masses / np.sqrt(chances)[:, None] > self._spreads / 3).any(axis=1)
        # The side of a switch has an allowance of three times its height over the samples.
        return np.where(carries | (reach > _MINOR), hits, np.minimum(hits, 3 * reach / chances) * self._is_switch)

    def work(self, mixture: Mixture) -> float:
        """The additions that a run would take."""
        # The pieces of an unfinished search hold either run up alike.
        chances = np.where(self.has_component, self.chances(mixture), np.maximum(self._plain, 0.01))
        spread = np.hypot(
            self._spreads / math.sqrt(mixture.shares[0]),
            np.hypot.reduce(self.masses / np.sqrt(chances)[:, None], initial=0),
        )
        samples = max(
            min((2 * spread / self._allowed).max(), 1e150) ** 2,
            *self._needs(chances),
            coverage.LEAST_SAMPLES,
        )
        if not mixture.components:
            return float(samples * self._cost / _HEAD_START)
        sizes = sum(len(part.summit) * (40 + 4 * len(part.reflections)) for part in mixture.components)
        return float(
            samples
            * (self._cost + sizes / (10 if len(self._survey.paths.scores) > len(self._survey.paths.uniforms) else 1))
            + _BUILDING
        )

    def is_close(self, mixture: Mixture) -> bool:
        """Tell whether a mixture is dear enough, and gains so little, that its real variance could undo the gain."""
        work = self.work(mixture)
        return bool(mixture.components) and work > tuning.PILOT_WORK / 4 and self.work(Mixture()) < _OPTIMISM * work

    def holds_up(self, pilot: Summary, cost: float) -> bool:
        """Tell whether samples like those of a pilot, at this cost for each, would beat the problem's own law."""
        return bool(((2 * pilot.deviation / self._allowed) ** 2).max() * cost * _MARGIN < self.work(Mixture()))

    def winner(self) -> MixtureChoice:
        """Return the mixture of the modes that would hold a run up, if it is the cheaper."""
        if not self.modes:
            return MixtureChoice()
        priorities = (self.masses / self._allowed).max(axis=1)
        is_wanted = self.is_wanted & self.has_component
        chosen: dict[Component, float] = {}
        for at in np.argsort(-priorities, kind="stable"):
            if is_wanted[at] and (part := self._sampled_as(self.modes[at].component)):
                term = self.modes[at].term
                rivals = (other for other in chosen if np.array_equal(other.coordinates, part.coordinates))
                own = {mode.component for mode in self.modes if mode.term is term}
                twin = next(
                    (each for each in rivals if each not in own and Mixture.only(each).chance_at(part) > _COVERED),
                    part,
                )
                if twin in chosen or len(chosen) < _MOST_COMPONENTS:
                    chosen[twin] = max(chosen.get(twin, 0), priorities[at], _MINOR * 1e-3)
        if not chosen:
            return MixtureChoice()
        weights, floor = np.array([*chosen.values()]), (self._spreads / self._allowed).max()
        defence = float(np.clip(floor / (floor + math.sqrt(_RELATIVE_VARIANCE) * weights.sum()), *_DEFENCE))
        mixture = Mixture.shared(list(chosen), weights, defence)
        if self.work(mixture) >= self.work(Mixture()):
            return MixtureChoice()
        return MixtureChoice(
            mixture, self._centres.tolist(), coverage.UNDEFINED_SHARE * float(self._plain[is_wanted].min())
        )

    def _sampled_as(self, component: Component | None) -> Component | None:
        """The noise of a stepped path can only be shifted."""
        if component is None or component.coordinates.max() < len(self._survey.paths.uniforms):
            return component
        return (
            Component.shifted(component.coordinates, component.centre)
            if component.shapes[2].any() or len(component.reflections)
            else component
        )
