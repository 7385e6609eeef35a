import importlib
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from rmcserve import _core

NAMES = (
    "rrmc",
    "sde",
    "ode",
    "linear_system",
    "integral_equation",
    "pde",
    "meshes",
    "pdd",
    "density",
    "process",
    "service",
    "cluster",
    "gpu",
)


def main() -> int:
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(NAMES)}")
    cpu = Path("/proc/cpuinfo")
    models = [line for line in cpu.read_text().splitlines() if "model name" in line] if cpu.exists() else []
    model = models[0].split(": ")[1] if models else platform.processor()
    print(f"{model}, {_core.usable_cores()} cores, {_core.instruction_sets()[0]}; Python {platform.python_version()}")
    print(", ".join(f"{package} {version(package)}" for package in ("rmcserve", "numpy", "numba", "qmcpy")))
    missed = 0
    for name in names:
        for finding in importlib.import_module(f"benchmarks.{name}").run():
            print(finding, flush=True)
            missed += finding.met is False
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
