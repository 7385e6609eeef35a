"""The GPU adapters of this machine."""

import os
from typing import NamedTuple

from rmcserve import _core
from rmcserve._problem.errors import USE_CPU, ProblemError
from rmcserve._problem.keys import choice
from rmcserve._result.result import ResultWarning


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
    descriptions = _core.adapters() if hasattr(_core, "adapters") else []
    return [Adapter(number, *description) for number, description in enumerate(descriptions)]


def chosen_adapter() -> Adapter:
    """The best, unless RMCSERVE_ADAPTER gives the number of another."""
    if not (offered := adapters()):
        cause = "install a driver for Vulkan, Metal or DX12" if hasattr(_core, "adapters") else "this build has none"
        raise ProblemError(f"there is no GPU adapter; {cause}, or {USE_CPU}", field="device")
    numbers = [str(adapter.number) for adapter in offered]
    return offered[int(choice(os.environ.get("RMCSERVE_ADAPTER") or "0", "RMCSERVE_ADAPTER", numbers))]


def adapter_warnings() -> list[ResultWarning]:
    if (adapter := chosen_adapter()).kind != "software":
        return []
    return [ResultWarning("software_adapter", f"{adapter.name} only imitates a GPU; the CPU would be far faster")]
