import argparse
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np

import rmcserve
from calibration import table
from calibration.problems import SUITES
from calibration.reference import Suite, misses, runs_until_decided
from calibration.scores import Errors, Runs, Score
from calibration.sequential import covers
from rmcserve import _core

_SEEDS_PER_TASK = 4
_MOST_DOUBLINGS = 3


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number above 0")
    return int(text)


def _arguments() -> argparse.Namespace:
    methods = list(dict.fromkeys(suite.method for suite in SUITES))
    parser = argparse.ArgumentParser(
        prog="python -m calibration",
        description="Measures the intervals, and exits with 1 if a target is missed. A run of all methods with their"
        " own seeds rewrites the table in docs/internals/calibration.md.",
    )
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=f"of {', '.join(methods)}; all by default")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--seeds", type=_positive, help="for each problem; by default each method has its own number")
    size.add_argument(
        "--reduced",
        action="store_true",
        help="only test that each problem covers 95%% and not 85%%, with as few seeds as that takes",
    )
    parser.add_argument("--first-seed", type=_positive, default=1, help="to repeat a measurement on other seeds")
    parser.add_argument(
        "--processes", type=_positive, default=_core.usable_cores(), help="one for each core by default"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.methods if name not in methods]:
        parser.error(f"no method {', '.join(unknown)}; there are {', '.join(methods)}")
    return arguments


def _measured(pool: Executor, suite: Suite, first_seed: int, seeds: int, doublings: int) -> Sequence[Runs]:
    """The seeds double while the coverage is not clearly above its target."""
    problems: list[list[Errors | None]] = [[] for _ in suite.references]
    for turn in range(doublings + 1):
        # With the same seeds, like problems would have like errors.
        numbers = first_seed + np.arange(len(problems[0]) * len(problems), seeds * 2**turn * len(problems))
        started = [
            pool.map(
                partial(misses, reference, suite.method),
                numbers[at :: len(problems)].tolist(),
                chunksize=_SEEDS_PER_TASK,
            )
            for at, reference in enumerate(suite.references)
        ]
        for runs, more in zip(problems, started, strict=True):
            runs.extend(more)
        if Score.of(problems).is_clearly_covered:
            break
    return problems


def _full(pool: Executor, suites: Sequence[Suite], arguments: argparse.Namespace) -> bool:
    """Measure each row against all targets, and return whether they are met."""
    rows, missed = [], 0
    print(table.HEAD)
    for suite in suites:
        doublings = 0 if arguments.seeds else _MOST_DOUBLINGS
        problems = _measured(pool, suite, arguments.first_seed, arguments.seeds or suite.seeds, doublings)
        rows.append(table.row(suite, problems))
        missed += bool(Score.of(problems).missed)
        print(rows[-1], flush=True)
    note = f"{len(rows) - missed} of {len(rows)} rows meet all targets. {_conditions(pool)}"
    print(note)
    if not (arguments.methods or arguments.seeds or arguments.first_seed > 1):
        table.write(table.PAGE, rows, note)
    return not missed


def _reduced(pool: Executor, suites: Sequence[Suite], first_seed: int) -> bool:
    """Put each problem to the sequential test of coverage, and return whether all pass."""
    problems = [(suite, reference) for suite in suites for reference in suite.references]
    counts = [len(suite.references) for suite in suites]
    outcomes = pool.map(
        runs_until_decided,
        [reference for _, reference in problems],
        [suite.method for suite, _ in problems],
        # With the same seeds, like problems would have like errors.
        [range(first_seed + at, sys.maxsize, count) for count in counts for at in range(count)],
    )
    passed = 0
    print(table.REDUCED_HEAD)
    for (suite, reference), runs in zip(problems, outcomes, strict=True):
        print(table.reduced_row(suite, reference, runs), flush=True)
        passed += covers(runs)
    print(f"{passed} of {len(problems)} problems are covered. {_conditions(pool)}")
    return passed == len(problems)


def _conditions(pool: Executor) -> str:
    """End the pool, since only ended processes report their time, and say what the measurement took."""
    pool.shutdown()
    times = os.times()
    return (
        f"Measured with rmcserve {rmcserve.__version__} on {_core.instruction_sets()[0]}, in"
        f" {(times.children_user + times.children_system) / 60:.0f} minutes of processor time."
    )


def main() -> int:
    """Run the calibration that the command line asks for, and return the exit code."""
    arguments = _arguments()
    suites = [suite for suite in SUITES if suite.method in arguments.methods or not arguments.methods]
    # The processes fill the cores, and would inherit NumPy's threads from a fork.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        is_met = _reduced(pool, suites, arguments.first_seed) if arguments.reduced else _full(pool, suites, arguments)
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
