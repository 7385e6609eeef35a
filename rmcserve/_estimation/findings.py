"""What a result says of the features that the analysis found and the method has no remedy for.

Every kind goes through here, so one feature has one outcome however the problem was spelled.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._analysis.branches import RareBranch
from rmcserve._analysis.peaks import Peak
from rmcserve._analysis.poles import Divisor
from rmcserve._analysis.switches import Switch
from rmcserve._estimation import coverage
from rmcserve._estimation.intervals import Diagnostic
from rmcserve._result.result import ResultWarning


@dataclass(frozen=True)
class Findings:
    """The features that stand against a run, and the searches for them that were cut short."""

    poles: Sequence[Divisor] = ()
    peaks: Sequence[Peak] = ()
    branches: Sequence[RareBranch] = ()
    """A method that cannot count its branches gives those that are rare, with their chances."""
    skipped: Sequence[str] = ()
    spoiled: Collection[int] | None = None
    """The poles stand only against these outputs, if that is known."""

    def diagnostics(self, samples: int, outputs: int) -> Iterator[Diagnostic]:
        """Give the reasons to distrust so many samples. Enough of them will have hit a peak, but none cure a pole."""
        for pole in self.poles[:1]:
            flags = None if self.spoiled is None else np.isin(np.arange(outputs), list(self.spoiled))
            yield Diagnostic("no_mean", no_mean(pole), math.inf, is_severe=True, outputs=flags)
        if self.peaks:
            peak = min(self.peaks, key=lambda peak: peak.chance)
            if samples < (needed := coverage.PEAK_HITS / peak.chance):
                message = (
                    f"{peak.span} has a narrow peak that only one sample in {1 / peak.chance:.2g} hits, too few to show"
                    f" in {samples:,} samples; widen the peak, or draw {needed:.2g} samples"
                )
                yield Diagnostic("rare_paths", message, needed, is_severe=True)

    def warnings(self, samples: int = 0) -> list[ResultWarning]:
        """Name a branch that so many samples may have missed, and the searches that were cut short."""
        unseen = [branch for branch in self.branches if branch.chance * samples < coverage.FEWEST_BRANCH_HITS]
        warnings = [unseen_branch(branch.switch, samples) for branch in unseen[:1]]
        message = f"{'; '.join(dict.fromkeys(self.skipped))}. What the others hide may be left out of the interval"
        return [*warnings, ResultWarning("check_skipped", message)] if self.skipped else warnings


def no_mean(pole: Divisor) -> str:
    """Say what is wrong with a pole, and how to mend it."""
    cause = "divides by what" if pole.quotient in pole.quotient.graph.origins else "is a divisor that"
    return (
        f"{pole.span} {cause} can be zero, so its mean or integral does not exist; guard it with if(...), or"
        " keep the divisor away from zero, as a lognormal distribution does"
    )


def unseen_branch(switch: Switch, samples: int) -> ResultWarning:
    """Warn of a switch that so many samples may never have seen go its other way."""
    message = (
        f"{switch.node.graph.origins[switch.node]} went the same way in all or nearly all of {samples:,} samples; the"
        " interval may leave out what its other side adds, so estimate that part by itself"
    )
    return ResultWarning("unseen_branch", message)
