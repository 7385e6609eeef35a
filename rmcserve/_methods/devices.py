"""Which problems a GPU can take."""

from rmcserve._problem.errors import USE_CPU, ProblemError
from rmcserve._problem.keys import Problem

_METHODS = {
    "expectation": ("plain", "direct", "shifted_kernel"),
    "ode": ("rmc", "rrmc"),
    "sde": ("euler", "milstein", "exact", "mlmc", "direct", "shifted_kernel"),
    "integral_equation": ("sis",),
    "pde": ("spheres", "gobet_menozzi", "lattice"),
}
KERNELS = "there are kernels for " + "; ".join(f"{', '.join(names)} ({kind})" for kind, names in _METHODS.items())


def refuse_on_gpu(problem: Problem, subject: str) -> None:
    if problem.device == "gpu":
        raise ProblemError(f"{subject} has no GPU kernel, so {USE_CPU}; {KERNELS}", field="device")


def admit(problem: Problem, method: str) -> None:
    """For a problem that asks for a GPU."""
    if method not in _METHODS.get(problem.kind, ()):
        refuse_on_gpu(problem, f"the method {method}")
    if not problem.atol and problem.rtol is not None and problem.rtol < 1e-6:
        raise ProblemError(f"a GPU's single precision cannot hold an rtol below 1e-6; {USE_CPU}", field="rtol")
