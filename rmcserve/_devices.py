"""The GPU adapters of this machine, and which problems they can take."""

import os
from typing import NamedTuple

from rmcserve import _core
from rmcserve._errors import ProblemError
from rmcserve._problem import Problem, choice
from rmcserve._result import ResultWarning

_METHODS = {
    "expectation": ("plain", "direct", "shifted_kernel"),
    "ode": ("rmc", "rrmc"),
    "sde": ("euler", "milstein", "exact", "mlmc", "direct", "shifted_kernel"),
    "integral_equation": ("sis",),
    "pde": ("spheres", "gobet_menozzi", "lattice"),
}
KERNELS = "there are kernels for " + "; ".join(f"{', '.join(names)} ({kind})" for kind, names in _METHODS.items())
USE_CPU = 'use device = "cpu"'


class Adapter(NamedTuple):
    number: int
    name: str
    kind: str
    interface: str
    driver: str

    def __str__(self) -> str:
        return f"{self.name} ({', '.join(filter(None, (self.kind, self.interface, self.driver)))})"


def adapters() -> list[Adapter]:
    """The best first. A core that was built without its feature `gpu` has none."""
    # Mesa's layer for choosing among them looks for a display, and complains if there is none.
    os.environ.setdefault("NODEVICE_SELECT", "1")
    found = _core.adapters() if hasattr(_core, "adapters") else []
    return [Adapter(number, *description) for number, description in enumerate(found)]


def chosen_adapter() -> Adapter:
    """The best, unless RMCSERVE_ADAPTER gives the number of another."""
    if not (found := adapters()):
        cause = "install a driver for Vulkan, Metal or DX12" if hasattr(_core, "adapters") else "this build has none"
        raise ProblemError(f"there is no GPU adapter; {cause}, or {USE_CPU}", field="device")
    numbers = [str(adapter.number) for adapter in found]
    return found[int(choice(os.environ.get("RMCSERVE_ADAPTER") or "0", "RMCSERVE_ADAPTER", numbers))]


def refuse_on_gpu(problem: Problem, subject: str) -> None:
    if problem.device == "gpu":
        raise ProblemError(f"{subject} has no GPU kernel, so {USE_CPU}; {KERNELS}", field="device")


def admit(problem: Problem, method: str) -> list[ResultWarning]:
    """For a problem that asks for a GPU."""
    if method not in _METHODS.get(problem.kind, ()):
        refuse_on_gpu(problem, f"the method {method}")
    if not problem.atol and problem.rtol is not None and problem.rtol < 1e-6:
        raise ProblemError(f"a GPU's single precision cannot hold an rtol below 1e-6; {USE_CPU}", field="rtol")
    if (adapter := chosen_adapter()).kind != "software":
        return []
    return [ResultWarning("software_adapter", f"{adapter.name} only imitates a GPU; the CPU would be far faster")]
