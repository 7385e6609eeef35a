"""Estimates built from levels, each with half the step of the one before (Giles, "Multilevel Monte Carlo path
simulation"). A correction is the difference of two neighbouring levels on the same random numbers.

    exact     one level, with no bias
    multi     a coarse level plus all corrections above it; the last three show the bias
    single    the finest level alone; corrections only show its bias
    fixed     the user's level; one small correction above it shows its bias
"""

import math
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rmcserve._estimation import diagnostics, stopping
from rmcserve._estimation.diagnostics import LEAST_SAMPLES
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import (
    Diagnostic,
    ErrorBudget,
    Means,
    Sampler,
    SampleRequest,
    Strategy,
    Summary,
    Termination,
)
from rmcserve._estimation.student import critical_value
from rmcserve._estimation.terms import Bias, LevelStats, remaining_bias
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._problem.errors import SolveError
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning

Mode = Literal["exact", "multi", "single", "fixed"]
Role = Literal["base", "control", "correction"]
MOST_SOBOL_SAMPLES = 2**36
PROBE_SHARE = 64
"""A fixed step's correction takes three steps for each of the run's, so this keeps it below a twentieth."""
_FINER_BASE_PRICE = 0.6
"""Twice the steps cost sqrt(2) - 1 more, and Sobol points gain a little less in more dimensions."""
_MOST_LEVELS_FOR_FIXED_SAMPLES = 10
_MOST_LAG = 6


@dataclass(frozen=True)
class Family:
    """The samplers of one problem at all levels, and what is known of their outputs."""

    mode: Mode
    sampler: Callable[[Role, int], tuple[Sampler, bool]]
    """Also says whether it has Sobol points."""
    has_control: bool
    """Whether the base has a control variate taken off, whose mean is a term of its own."""
    highest_level: int
    least_order: float
    relative_rounding: Callable[[int], float]
    is_constant: Flags
    jumps: Flags
    extent: Array
    """The width of each output's range; infinite if that is not known."""
    explain_failure: Callable[[], str]
    describe: Callable[[int], dict[str, Any]]
    advice: str
    parting: Callable[[int], float] = lambda level: 1.0
    """What a jump can move a correction by, relative to the base."""
    bias_share: float = 0.5
    """Of the tolerance, at most."""
    review: Callable[[Mapping[Hashable, LevelStats], ErrorBudget], Iterable[Diagnostic]] = lambda terms, budget: ()
    """Sees the terms of the sum, with the outputs that a kind has added."""
    most_order: float = 1.0
    unseen: Callable[[LevelStats], Array | float] = lambda term: 0.0
    """What one sample could add to an output that is 0 outside a narrow window."""
    is_sparse: Callable[[LevelStats], Flags | bool] = lambda term: False
    """Where that stands in for the shape of the samples."""
    least_size: Array | float = 0.0


class Ladder:
    def __init__(self, problem: Problem, estimand_map: EstimandMap, family: Family, details: dict[str, Any]) -> None:
        self._problem, self._estimand_map, self._family, self._details = problem, estimand_map, family, details
        self._pairs = np.array(estimand_map.pairs, dtype=np.int64).reshape(-1, 2)
        self.terms: dict[Hashable, LevelStats] = {}
        """By "base", "control", or the level of a correction."""
        self._assessed: tuple[Summary, ErrorBudget, Means, dict[Hashable, float]] | None = None

    def run(self) -> Strategy:
        family = self._family
        yield from self._start()
        if self._problem.samples is not None:
            return (yield from self._spend(self._problem.samples))
        while True:
            budget, means, needs = self._current()
            allowed = stopping.tolerance(self._problem, budget)
            room, factor = stopping.room(budget, allowed), stopping.shortfall(budget, allowed)
            if any(math.isinf(diagnostic.samples) for diagnostic in budget.doubts):
                return Termination("unreliable")
            needs = {key: need for key, need in needs.items() if self._is_patient(key)}
            diverges = any(diagnostic.code == "levels_diverge" for diagnostic in budget.doubts)
            if factor <= 1 and not needs and not diverges:
                return stopping.settled(budget, allowed, self._estimand_map)
            if stopping.is_hopeless(budget, factor) and not all(map(self._is_patient, self.terms)):
                return Termination("unreliable")

            excess, share = stopping.ratios(budget.bias, room), family.bias_share
            worst = int(excess.argmax())
            # The sampling error keeps pace with the bias, so that a run that is cut short has a useful interval.
            lags = budget.sampling[worst] > _MOST_LAG * budget.bias[worst]
            if family.mode == "fixed":
                if termination := self._step_too_large(budget, means, room):
                    return termination
            elif diverges or (excess[worst] > share and factor > 1 and not lags):
                if not diverges and (level := self._noisy_level(worst, means, share * room[worst])):
                    yield from self._grow({level: self.terms[level].count * max(excess.max() / share, 1.2) ** 2})
                elif self._top < family.highest_level:
                    yield from self._add_level()
                else:
                    message = "the bias is still above the tolerance at the smallest step allowed"
                    return Termination("out_of_budget", [ResultWarning("step_limit", message)])
                continue
            if factor > 1:
                if (yield from self._raise_base(int(stopping.ratios(budget.sampling, room).argmax()), means)):
                    continue
                for key, count in self._allocation(budget, means, room).items():
                    needs[key] = max(needs.get(key, 0), count)
            if not (yield from self._grow(needs)):
                message = f"a Sobol sequence ends after {MOST_SOBOL_SAMPLES:,} samples; try random points"
                return Termination("out_of_budget", [ResultWarning("out_of_points", message)])

    @property
    def _top(self) -> int:
        return max((key for key in self.terms if isinstance(key, int)), default=0)

    def _is_patient(self, key: Hashable) -> bool:
        return stopping.is_patient(self.terms[key].count, self.terms[key].sampler.cost)

    def _open(
        self, key: Hashable, role: Role, level: int, count: float = LEAST_SAMPLES
    ) -> Generator[SampleRequest, Summary, None]:
        sampler, is_sobol = self._family.sampler(role, level)
        yield from self._draw(key, count, (replace(sampler, is_main=True), is_sobol, level))

    def _draw(
        self, key: Hashable, wanted: float, new: tuple[Sampler, bool, int] | None = None
    ) -> Generator[SampleRequest, Summary, None]:
        sampler, is_sobol, level = new or (self.terms[key].sampler, self.terms[key].is_sobol, self.terms[key].level)
        count = math.ceil(wanted / sampler.block_size) * sampler.block_size
        if is_sobol:
            count = min(2 ** math.ceil(math.log2(count)), MOST_SOBOL_SAMPLES)
        if (samples := self._problem.samples) is not None:
            count = min(count, max(samples // PROBE_SHARE, 2) if self._family.mode == "fixed" and key == 1 else samples)

        def assess(summary: Summary) -> ErrorBudget | None:
            if not np.isfinite(summary.mean).all():
                raise SolveError(self._family.explain_failure())
            if new and summary.count < count:
                return None
            terms = {**self.terms, key: LevelStats(sampler, is_sobol, level, summary)}
            if summary.count == count:
                self.terms = terms
            if not self._is_complete(terms):
                return None
            self._assessed = (summary, *self._assess(terms))
            return self._assessed[1]

        if new or count > self.terms[key].count:
            yield SampleRequest(sampler, count, assess)

    def _is_complete(self, terms: Mapping[Hashable, LevelStats]) -> bool:
        mode, levels = self._family.mode, [key for key in terms if isinstance(key, int)]
        if "base" not in terms or (self._family.has_control and "control" not in terms):
            return False
        if self._family.has_control and terms["control"].level != terms["base"].level:
            return False
        if mode == "single":
            return terms["base"].level == max(levels)
        return len(levels) >= {"exact": 0, "fixed": 1, "multi": 3}[mode]

    def _current(self) -> tuple[ErrorBudget, Means, dict[Hashable, float]]:
        assert self._assessed is not None
        return self._assessed[1:]

    def _open_base(self, level: int, count: float = LEAST_SAMPLES) -> Generator[SampleRequest, Summary, None]:
        if self._family.has_control:
            yield from self._open("control", "control", level)
        yield from self._open("base", "base", level, count)

    def _start(self) -> Generator[SampleRequest, Summary, None]:
        mode, samples = self._family.mode, self._problem.samples
        if mode == "fixed":
            yield from self._open(1, "correction", 1, (samples or 0) // PROBE_SHARE or 1)
            yield from self._open_base(0, LEAST_SAMPLES if samples else PROBE_SHARE * self.terms[1].count)
            return
        for level in () if mode == "exact" else (1, 2, 3):
            yield from self._open(level, "correction", level)
        yield from self._open_base(3 if mode == "single" else 0)

    def _raise_base(self, place: int, means: Means) -> Generator[SampleRequest, Summary, bool]:
        """The cost of a sum goes as the square of the sum of its terms' error times root of work. So where a
        level is too coarse to resemble the next, that one is better drawn by itself."""
        base = self.terms["base"]
        if self._family.mode != "multi" or base.level >= self._top:
            return False
        gradient_of = self._estimand_map.gradient_of(place, means)
        ours, next_up = (
            gradient_of @ term.error * math.sqrt(term.count * term.sampler.cost)
            for term in (base, self.terms[base.level + 1])
        )
        if next_up <= _FINER_BASE_PRICE * ours:
            return False
        yield from self._open_base(base.level + 1)
        return True

    def _add_level(self) -> Generator[SampleRequest, Summary, None]:
        level = self._top + 1
        yield from self._open(level, "correction", level)
        if self._family.mode == "single":
            yield from self._open_base(level)

    def _spend(self, samples: int) -> Strategy:
        """The base gets the samples. Levels are added until their bias is below the error that those will leave."""
        while self._family.mode in ("multi", "single"):
            budget, means, _ = self._current()
            allowed = budget.deviation / math.sqrt(samples) + budget.rounding
            excess = stopping.ratios(budget.bias, allowed)
            worst = int(excess.argmax())
            last = min(self._family.highest_level, _MOST_LEVELS_FOR_FIXED_SAMPLES)
            if excess.max() <= 1 or self._top >= last:
                if not (yield from self._raise_base(worst, means)):
                    break
            elif (level := self._noisy_level(worst, means, allowed[worst])) and self.terms[level].count < samples:
                yield from self._draw(level, 4 * self.terms[level].count)
            else:
                yield from self._add_level()
        base = self.terms["base"]
        for key, term in self.summed(self.terms).items():
            spread = np.nan_to_num(term.summary.deviation / base.summary.deviation, posinf=1.0)[
                : self._estimand_map.outputs
            ].max()
            share = 1 if key == "base" else min(spread * math.sqrt(base.sampler.cost / term.sampler.cost), 1)
            while self.terms[key].count < share * samples:
                yield from self._draw(key, min(share * samples, stopping.GROWTH[1] * self.terms[key].count))
        return Termination("finished")

    def _grow(self, needs: Mapping[Hashable, float]) -> Generator[SampleRequest, Summary, bool]:
        before = sum(term.count for term in self.terms.values())
        for key, need in needs.items():
            count = self.terms[key].count
            yield from self._draw(key, min(max(need, count * stopping.GROWTH[0]), count * stopping.GROWTH[1]))
        if self._family.mode == "fixed":
            block = self.terms[1].sampler.block_size
            yield from self._draw(1, self.terms["base"].count // PROBE_SHARE // block * block)
        return sum(term.count for term in self.terms.values()) > before

    def summed(self, terms: Mapping[Hashable, LevelStats]) -> dict[Hashable, LevelStats]:
        """The terms that make up the estimate. Any others only show its bias."""
        lowest = terms["base"].level if self._family.mode == "multi" else math.inf
        return {key: term for key, term in terms.items() if isinstance(key, str) or term.level > lowest}

    def _allocation(self, budget: ErrorBudget, means: Means, room: Array) -> dict[Hashable, float]:
        """Counts in proportion to sqrt(variance / cost), for the value that is furthest from its tolerance."""
        left = np.maximum(room - budget.bias, 0.2 * room)
        factors = stopping.ratios(budget.sampling + budget.curvature, left)
        gradient_of, terms = self._estimand_map.gradient_of(int(factors.argmax()), means), self.summed(self.terms)
        errors = np.array([gradient_of @ self._error(term, self.terms["base"]) for term in terms.values()])
        shares = np.nan_to_num(np.square(errors / errors.max()), nan=1.0)
        work = np.array([term.count * term.sampler.cost for term in terms.values()])
        growths = np.sqrt(shares / work) * np.sqrt(shares * work).sum() / shares.sum() * 1.1 * factors.max() ** 2
        # Sobol points usually converge faster than the square root, and their counts can only double.
        return {
            key: term.count * (growth**0.5 if term.is_sobol else growth)
            for (key, term), growth in zip(terms.items(), growths, strict=True)
            if growth > (1.4 if term.is_sobol else 1) or growth == growths.max()
        }

    def _error(self, term: LevelStats, base: LevelStats) -> Array:
        """Where an output jumps, rare samples may differ by its whole range: the rule of three allows for them."""
        family, summary = self._family, base.summary
        reach = np.where(np.isfinite(family.extent), family.extent, summary.deviation * np.sqrt(summary.kurtosis))
        unseen = -math.log1p(-self._problem.confidence) / critical_value(self._problem.confidence)
        unseen *= 1 if term is base else family.parting(term.level)
        height = np.where(family.jumps, reach, 0.0) + family.unseen(term)
        return np.asarray(np.hypot(term.error, unseen * height / term.count))

    def _bias(self, terms: Mapping[Hashable, LevelStats]) -> Bias:
        family, base = self._family, terms["base"]
        if family.mode in ("multi", "single"):
            last = [terms[level] for level in sorted(key for key in terms if isinstance(key, int))[-3:]]
            errors = [self._error(term, base) for term in last]
            work = max(term.count * term.sampler.cost for term in last)
            return remaining_bias(
                [term.summary.mean for term in last], errors, (family.least_order, family.most_order), work
            )
        shown = noise = np.zeros(len(family.jumps))
        if family.mode == "fixed":
            probe, series = terms[1], 1 / (1 - 2**-family.least_order)
            shown = series * np.abs(probe.summary.mean)
            noise = series * self._error(probe, base) * critical_value(0.68, probe.units - 1)
        return Bias(shown, noise[None], np.zeros(len(shown), dtype=bool))

    def _noisy_level(self, place: int, means: Means, allowed: float) -> int | None:
        """The correction to sample further, unless one value's bias is clearly more than is `allowed`.

        A level added on account of noise would make that noise dearer still to measure.
        """
        bias, gradient_of = self._bias(self.terms), self._estimand_map.gradient_of(place, means)
        noises, shown = bias.noises @ gradient_of, gradient_of @ bias.shown
        level = self._top - 2 + int(noises.argmax())
        is_clear = shown - 1.5 * noises.max() > 0.7 * allowed or noises.max() < 0.25 * allowed
        return None if is_clear or self.terms[level].count >= MOST_SOBOL_SAMPLES else level

    def _step_too_large(self, budget: ErrorBudget, means: Means, room: Array) -> Termination | None:
        worst, bias = int(stopping.ratios(budget.bias, room).argmax()), self._bias(self.terms)
        certain = self._estimand_map.gradient_of(worst, means) @ np.maximum(bias.shown - 2 * bias.noises[0], 0)
        if certain <= room[worst] or budget.sampling[worst] > budget.bias[worst] or budget.doubts:
            return None
        return stopping.step_too_large(budget, worst, self._estimand_map)

    def _assess(self, terms: Mapping[Hashable, LevelStats]) -> tuple[ErrorBudget, Means, dict[Hashable, float]]:
        """Also the samples that each term needs to dispel its doubts."""
        family, base, summed = self._family, terms["base"], self.summed(terms)
        errors = np.array([self._error(term, base) for term in summed.values()])
        error = np.hypot.reduce(errors)
        parts = np.nan_to_num(errors / error)
        is_sequential = self._problem.samples is None
        criticals = np.array([term.critical(self._problem.confidence, is_sequential) for term in summed.values()])
        # Each term's excess over the normal quantile counts by its share of the variance, as Satterthwaite's would.
        normal = critical_value(self._problem.confidence)
        critical = normal + ((criticals - normal) * parts**2).sum(axis=0)
        first, second = self._pairs.T
        correlations = [term.correlation(self._pairs) for term in summed.values()]
        mean = np.sum([term.summary.mean for term in summed.values()], axis=0)
        size = np.abs(mean) + np.nan_to_num(base.summary.deviation * np.sqrt(3 / base.summary.kurtosis))
        rounding = family.relative_rounding(max(term.level for term in terms.values())) * size
        is_bounded = family.jumps & np.isfinite(family.extent)
        bias = self._bias(terms)
        means = Means(
            count=base.count,
            mean=mean,
            deviation=base.summary.deviation,
            error=error,
            critical=critical,
            correlation=(parts[:, first] * parts[:, second] * np.array(correlations)).sum(axis=0),
            bias=bias.total,
            rounding=rounding + sum(term.summary.rounding for term in summed.values()),
            size=np.maximum(np.where(is_bounded & (size == 0), 0.01 * family.extent, size), family.least_size),
            replicates=mean + sum(term.offsets for term in summed.values()),
        )

        # A kind may add outputs of its own, which no estimate reads.
        is_read = np.arange(len(mean)) < self._estimand_map.outputs
        doubts: list[Diagnostic] = []
        needs: dict[Hashable, float] = {}
        for (key, term), part in zip(summed.items(), parts, strict=True):
            is_covered = is_bounded | family.is_sparse(term)
            may_be_equal = ~is_read | family.is_constant | is_covered | (key != "base") | family.has_control
            known = diagnostics.PriorBounds(
                rounding, size, may_be_equal, judged=is_read & ~is_covered & (part**2 > 0.1)
            )
            found = list(
                diagnostics.doubts(
                    term.summary, term.sampler.tails, known, self._estimand_map.name_output, family.advice
                )
            )
            doubts += [
                diagnostic for diagnostic in found if diagnostic.code not in {earlier.code for earlier in doubts}
            ]
            if found:
                needs[key] = max(diagnostic.samples for diagnostic in found)
        coarseness = sum(term.summary.rounding for term in terms.values())
        if (stalls := bias.stalls & is_read & (bias.shown > 0.05 * error + 100 * rounding + 4 * coarseness)).any():
            name = self._estimand_map.name_output(int(stalls.argmax()))
            message = f"{name} does not settle as the step shrinks, so it may not exist; paths may reach infinity"
            doubts.append(Diagnostic("levels_diverge", message, 0, is_severe=True))
        budget = self._estimand_map.assess(means, doubts)
        if any(diagnostic.code == "singular_estimate" for diagnostic in doubts):
            needs["base"] = 8 * base.count
        doubts += family.review(summed, budget)
        self._note(terms)
        return budget, means, needs

    def _note(self, terms: Mapping[Hashable, LevelStats]) -> None:
        finest = max(term.level for term in self.summed(terms).values())
        self._details.update(self._family.describe(finest))
        if len(terms) > 1:
            self._details["levels"] = [
                {
                    "role": key
                    if isinstance(key, str)
                    else "correction"
                    if key in self.summed(terms)
                    else "bias pilot",
                    **self._family.describe(term.level),
                    "samples": term.count,
                    "points": "sobol" if term.is_sobol else "random",
                }
                for key, term in terms.items()
            ]
