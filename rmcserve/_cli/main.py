"""Parses the command line and runs one command. Heavy imports wait until a command needs them."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from rmcserve._api import driver_for
from rmcserve._backends.adapters import adapters
from rmcserve._backends.threads import instruction_set
from rmcserve._cli.solve import solve_file, source_of
from rmcserve._core import __version__, usable_cores
from rmcserve._examples import examples, title_of
from rmcserve._problem.errors import ProblemError, ServiceError, SolveError, counted, printable
from rmcserve._problem.keys import choice
from rmcserve._result.text import percent
from rmcserve._service.settings import add_options, settings_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        code: int = arguments.command(arguments)
        sys.stdout.flush()
    except (ProblemError, ServiceError, SolveError) as error:
        is_refusal = isinstance(error, ProblemError)
        print(f"error: {error if is_refusal else printable(str(error))}", file=sys.stderr)
        return 2 if is_refusal else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rmcserve",
        description="Type an equation, get its Monte Carlo answer with an error bar that can be trusted.",
        epilog="To start: rmcserve examples growth > growth.toml && rmcserve solve growth.toml",
    )
    parser.add_argument("--version", action="version", version=f"rmcserve {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    file_help = "a problem in TOML or JSON; - for standard input"

    solve = commands.add_parser("solve", help="solve a problem file")
    solve.add_argument("file", metavar="FILE", help=file_help)
    solve.add_argument("--json", action="store_true", help="print the whole result as JSON")
    solve.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same digits")
    solve.add_argument("--threads", type=int, metavar="N", help="all usable cores by default")
    place = solve.add_mutually_exclusive_group()
    place.add_argument("--cluster", metavar="ADDRESS", help="let the workers of this Dask scheduler do the work")
    place.add_argument("--server", metavar="URL", help="solve it on this service, with the token in RMCSERVE_TOKEN")
    solve.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the result; also .svg or .pdf")
    solve.add_argument("--vtu", type=Path, metavar="OUT.vtu", help="write a field for ParaView")
    solve.add_argument("--csv", type=Path, metavar="OUT.csv", help="write every value in full precision")
    solve.set_defaults(command=solve_file)

    check = commands.add_parser("check", help="show how a problem is read, without solving it")
    check.add_argument("file", metavar="FILE", help=file_help)
    check.set_defaults(command=_check)

    listing = commands.add_parser("examples", help="list the examples, or print one")
    listing.add_argument("name", metavar="NAME", nargs="?")
    listing.set_defaults(command=_examples)

    devices = commands.add_parser("devices", help="list the CPU's instruction set and the GPU adapters")
    devices.set_defaults(command=_devices)

    serve = commands.add_parser("serve", help="run the HTTP service")
    add_options(serve)
    serve.set_defaults(command=_serve)
    return parser


def _check(arguments: argparse.Namespace) -> int:
    driver = driver_for(source_of(arguments.file), {})
    compiled, problem = driver.compiled, driver.problem
    lines = [f"kind: {problem.kind}", *(f"  {line}" for line in compiled.reading)]
    for request in compiled.estimands:
        axes = " by ".join(f"{len(axis)} values of {name}" for name, axis in request.axes.items())
        lines.append(f"estimate: {request.span}" + (f", at {axes}" if axes else ""))
    chosen = " (chosen automatically)" if problem.method.name == "auto" else ""
    lines.append(f"method: {compiled.method}{chosen}, {'unbiased' if compiled.unbiased else 'with its bias estimated'}")
    tolerances = " and ".join(f"{key} = {value:g}" for key in ("atol", "rtol") if (value := getattr(problem, key)))
    goal = f"{problem.samples:,} samples" if problem.samples else tolerances or "about three digits"
    lines.append(f"goal: {goal}, at {percent(problem.confidence)} confidence, within {problem.max_seconds:g} s")
    lines += [f"warning ({warning.code}): {warning.message}" for warning in compiled.warnings]
    print("\n".join(map(printable, lines)))
    return 0


def _examples(arguments: argparse.Namespace) -> int:
    texts = examples()
    if arguments.name is not None:
        print(texts[choice(arguments.name.removesuffix(".toml"), "example", texts)], end="")
        return 0
    width = max(map(len, texts))
    for name, text in texts.items():
        print(f"{name:{width}}  {title_of(text)}")
    print("\nPrint one with `rmcserve examples NAME`; solve it with `rmcserve examples NAME | rmcserve solve -`.")
    return 0


def _devices(_: argparse.Namespace) -> int:
    print(f"cpu    {counted(usable_cores(), 'core')}, {instruction_set()}")
    lines = [f"gpu {adapter.number}  {adapter}" for adapter in adapters()]
    print("\n".join(lines) or "gpu    none: no driver for Vulkan, Metal or DX12 offers an adapter")
    return 0


def _serve(arguments: argparse.Namespace) -> int:
    from rmcserve._service.server import serve

    return serve(settings_of(arguments))
