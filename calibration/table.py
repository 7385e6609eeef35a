"""The table in the manual, and the one that the reduced calibration prints."""

from collections.abc import Sequence
from pathlib import Path

from calibration.reference import Reference, Suite
from calibration.scores import Runs, Score
from calibration.sequential import covers

PAGE = Path(__file__).parent.parent / "docs" / "internals" / "calibration.md"
_START, _END = "<!-- calibration:start -->", "<!-- calibration:end -->"
HEAD = (
    "| Method | On | Runs | Coverage | Width | Unreliable | Worst error | Least covered problem | Widest problem |"
    " Targets |\n|---|---|---|---|---|---|---|---|---|---|"
)
REDUCED_HEAD = (
    "| Method | On | Problem | Runs | Coverage | Width | Unreliable | Test |\n|---|---|---|---|---|---|---|---|"
)


def row(suite: Suite, problems: Sequence[Runs]) -> str:
    """Format one row of the manual's table."""
    whole = Score.of(problems)
    each = {reference.name: Score.of([runs]) for reference, runs in zip(suite.references, problems, strict=True)}
    least, widest = min(each, key=lambda name: each[name].coverage), max(each, key=lambda name: each[name].width)
    cells = (
        f"`{suite.method}`",
        suite.use,
        f"{len(problems)} × {len(problems[0])}",
        f"{100 * whole.coverage:.1f} ± {whole.coverage_error:.1%}",
        f"{whole.width:.2f}",
        f"{whole.unreliable:.1%}",
        f"{whole.worst:.1f}",
        f"{least}: {each[least].coverage:.1%}",
        f"{widest}: {each[widest].width:.2f}",
        f"**missed: {', '.join(whole.missed)}**" if whole.missed else "met",
    )
    return f"| {' | '.join(cells)} |"


def reduced_row(suite: Suite, reference: Reference, runs: Runs) -> str:
    """Format the outcome of one problem's sequential test."""
    score = Score.of([runs])
    return (
        f"| `{suite.method}` | {suite.use} | {reference.name} | {score.runs} | {score.coverage:.1%} | {score.width:.2f}"
        f" | {score.unreliable:.1%} | {'passed' if covers(runs) else '**failed**'} |"
    )


def write(page: Path, rows: Sequence[str], note: str) -> None:
    """Replace what stands between the page's markers."""
    before, _, rest = page.read_text(encoding="utf-8").partition(_START)
    _, marker, after = rest.partition(_END)
    if not marker:
        raise ValueError(f"{page} needs the lines {_START} and {_END}")
    page.write_text("\n".join([before + _START, "", HEAD, *rows, "", note, "", _END + after]), encoding="utf-8")
