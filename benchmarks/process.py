"""The whole `rmcserve solve` process: its time from start to exit, and its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Finding, median_seconds
from rmcserve._examples import examples

COMMAND = str(Path(sys.executable).with_name("rmcserve"))
# A child's peak starts from its parent's, so a bare interpreter is the one that measures.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def peak_megabytes(path: Path) -> float:
    peak = int(subprocess.check_output([sys.executable, "-S", "-c", _MEASURE, COMMAND, "solve", os.fspath(path)]))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def run() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem")
        path.write_text(examples()["growth"])
        (seconds,) = median_seconds(lambda _: subprocess.check_output([COMMAND, "solve", path]), rounds=21)
        yield Finding("rmcserve solve growth.toml, start to exit", f"{seconds:.2f} s", "0.6 s", seconds < 0.6)

        problem = {"kind": "ode", "equations": "y' = cos(t)*y", "conditions": "y(0) = 1", "estimate": "y(2)"}
        problem |= {"method": {"step": 1 / 8, "control": "none"}, "max_seconds": 3600}
        peaks = []
        for samples in (10**6, 10**9):
            path.write_text(json.dumps({**problem, "samples": samples}))
            peaks.append(peak_megabytes(path))
        found = f"{peaks[0]:.1f} MB and {peaks[1]:.1f} MB"
        yield Finding("peak memory at 1e6 and at 1e9 samples", found, "within 3%", peaks[1] < 1.03 * peaks[0])
