"""`rmcserve solve`: live progress, the printed result, and its files."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from rmcserve._api import Source, document_of, driver_for
from rmcserve._cli.table import as_csv
from rmcserve._problem import limits
from rmcserve._problem.documents import read_document
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import choice, read_problem
from rmcserve._result.result import Result
from rmcserve._result.text import describe

_EXIT_CODES = {"converged": 0, "finished": 0, "out_of_budget": 3, "unreliable": 3, "cancelled": 130}
_QUIET_SECONDS = 0.15
_PRINTED_ROWS = 101


def source_of(file: str) -> Source:
    """Return the problem that a FILE argument names, where `-` is the standard input."""
    if file != "-":
        return file
    return read_document(sys.stdin.buffer.read(limits.DOCUMENT_BYTES + 1), "the standard input")


def solve_file(arguments: argparse.Namespace) -> int:
    """Solve a problem, print its result, write the files asked for, and return the exit code of its status."""
    overrides = {key: value for key in ("seed", "threads") if (value := getattr(arguments, key)) is not None}
    result = _watched((_local if arguments.server is None else _remote)(arguments, overrides))
    print(json.dumps(result.to_dict(), allow_nan=False) if arguments.json else describe(result, _PRINTED_ROWS))
    try:
        if arguments.csv:
            arguments.csv.write_text(as_csv(result), encoding="utf-8", newline="")
        if arguments.vtu:
            result.save_vtu(arguments.vtu)
        if arguments.plot:
            result.plot().savefig(arguments.plot, dpi=130)
    except OSError as error:
        print(f"error: cannot write {error.filename or 'the output'}: {error.strerror}", file=sys.stderr)
        return 1
    return _EXIT_CODES[result.status]


def _local(arguments: argparse.Namespace, overrides: dict[str, int]) -> Generator[Result, None, None]:
    driver = driver_for(source_of(arguments.file), overrides, arguments.cluster)
    _check_outputs(arguments, driver.problem.data)
    _check_field(arguments, [request.axes for request in driver.compiled.estimands])
    return driver.results(snapshots=sys.stderr.isatty())


def _remote(arguments: argparse.Namespace, overrides: dict[str, int]) -> Generator[Result, None, None]:
    from rmcserve._client import Client

    document = document_of(source_of(arguments.file), overrides)
    _check_outputs(arguments, read_problem(document).data)
    with Client(arguments.server) as client, closing(client.stream(document)) as results:
        try:
            for result in results:
                _check_field(arguments, [estimate.grid for estimate in result.estimates])
                if result.status != "running" or sys.stderr.isatty():
                    yield result
        except KeyboardInterrupt as interrupt:
            yield results.throw(interrupt)


def _check_field(arguments: argparse.Namespace, grids: Sequence[Mapping[str, Sized]]) -> None:
    if arguments.vtu:
        from rmcserve._result import vtu

        if not any(map(vtu.is_field, grids)):
            raise ProblemError(vtu.NEEDS, field="--vtu")


def _check_outputs(arguments: argparse.Namespace, data: Mapping[str, object]) -> None:
    """Check the outputs before the run, so that no work is lost to a mistyped path."""
    taken = {Path(file).resolve() for file in (arguments.file, *data.values()) if isinstance(file, str | os.PathLike)}
    for flag, path in (("--csv", arguments.csv), ("--vtu", arguments.vtu), ("--plot", arguments.plot)):
        if path is None:
            continue
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ProblemError(f"cannot write a file at {path}", field=flag)
        if path.resolve() in taken:
            raise ProblemError(
                f"{path} is the problem file, its data or another output, and would be overwritten", field=flag
            )
        taken.add(path.resolve())
    if arguments.plot:
        from rmcserve._result.plots import pyplot

        choice(arguments.plot.suffix.lower(), "--plot", (".png", ".svg", ".pdf", ".jpg"))
        try:
            pyplot().switch_backend("agg")
        except ImportError as error:
            raise ProblemError(str(error), field="--plot") from None


def _watched(results: Generator[Result, None, None]) -> Result:
    """Return the last of the results. Those before it are shown on the terminal, unless the run is quick."""
    with ExitStack() as stack:
        show = None
        try:
            while (result := next(results)).status == "running":
                if result.seconds > _QUIET_SECONDS:
                    show = show or stack.enter_context(_progress())
                    show(result)
        except KeyboardInterrupt as interrupt:
            return results.throw(interrupt)
    return result


@contextmanager
def _progress() -> Iterator[Callable[[Result], None]]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        yield lambda result: live.update(Text(describe(result, most=6)), refresh=True)
