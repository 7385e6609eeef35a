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
from calibration.reference import Suite, misses
from calibration.scores import Errors, Runs, Score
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
    parser.add_argument("--seeds", type=_positive, help="for each problem; by default each method has its own number")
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
                partial(misses, own, suite.method), numbers[at :: len(problems)].tolist(), chunksize=_SEEDS_PER_TASK
            )
            for at, own in enumerate(suite.references)
        ]
        for runs, more in zip(problems, started, strict=True):
            runs.extend(more)
        if Score.of(problems).is_clearly_covered:
            break
    return problems


def main() -> int:
    arguments = _arguments()
    suites = [suite for suite in SUITES if suite.method in arguments.methods or not arguments.methods]
    rows, missed = [], 0
    print(table.HEAD)
    # The processes fill the cores, and would inherit NumPy's threads from a fork.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for suite in suites:
            doublings = 0 if arguments.seeds else _MOST_DOUBLINGS
            problems = _measured(pool, suite, arguments.first_seed, arguments.seeds or suite.seeds, doublings)
            rows.append(table.row(suite, problems))
            missed += bool(Score.of(problems).missed)
            print(rows[-1], flush=True)
    times = os.times()
    note = (
        f"{len(rows) - missed} of {len(rows)} rows meet all targets. Measured with rmcserve {rmcserve.__version__} on"
        f" {_core.instruction_sets()[0]}, in {(times.children_user + times.children_system) / 60:.0f} minutes of"
        " processor time."
    )
    print(note)
    if not (arguments.methods or arguments.seeds or arguments.first_seed > 1):
        table.write(table.PAGE, rows, note)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
