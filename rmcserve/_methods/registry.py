"""Every method, with its options, its orders, its devices and its source.

All lists of methods come from here: what a problem may name, the HTTP schema, what a GPU takes, and what is drawn as a
field. No method is imported until it is used, since start-up time counts.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from rmcserve._methods.options import Option, Options, flag, one_of, real, text, whole
from rmcserve._problem import limits
from rmcserve._problem.errors import USE_CPU, ProblemError, shorten, suggestion
from rmcserve._problem.keys import Problem, choice


@dataclass(frozen=True)
class Method:
    """One way to solve one kind of problem."""

    kind: str
    name: str
    compiler: str
    """`module:function` under `rmcserve._methods`. It takes the problem, its model and the options, and returns a
    compiled estimator."""
    options: tuple[Option, ...]
    bias: str = ""
    """Its order in the step h, or its cause."""
    work: str = ""
    """How the cost of a half-width δ grows in theory, for smooth data."""
    source: str = ""
    """Its paper, by author and title. A textbook method has none."""
    _: KW_ONLY
    has_gpu_kernel: bool = False
    takes_parameters: bool = False
    """Whether its tapes can take parameters as inputs. Any other is compiled anew for each set of values."""


_THESIS = "Pinillo Esquivel, Recursive Monte Carlo for linear ODEs"
_DOUCET = "Doucet, Johansen and Tadić, On solving integral equations using Markov chain Monte Carlo methods"
_BERNAL = "Bernal and Acebrón, A multigrid-like algorithm for probabilistic domain decomposition"
_BOULEAU = "Bouleau, Improving Monte Carlo simulations by Dirichlet forms"
_GILES = "Giles, Multilevel Monte Carlo path simulation"
_MULLER = "Muller, Some continuous Monte Carlo methods for the Dirichlet problem"
_GOBET = "Gobet and Menozzi, Stopped diffusion processes: boundary corrections and overshoot"

_STEP = real("step", "A fixed step size", wanted="a step size above 0")
_POINTS = one_of("points", "Randomised quasi-Monte Carlo, or pseudo-random numbers", "sobol", "random")
_COUPLED_POINTS = whole("splitting", "The number of coupled points", 1, 64)

_DEGREE = whole("control", "The degree of the control variate", 0, 12).or_none()
_ROULETTE = real(
    "roulette", "The rate of the Russian roulette", 1e-17, 1e6, "'none' or a rate above 1e-17 and below 1e6"
).or_none()
_RECURSION = (_DEGREE, _ROULETTE, whole("splitting", "The copies of each recursive call", 1, 16))
_RRMC = (_STEP, *_RECURSION, one_of("linear_part", "Whether it is taken exactly", "exact", "none"), _POINTS)

_WALK = (one_of("direction", "Which way a walk follows the matrix", "rows", "columns"),)

_PATHS = one_of("paths", "Step by step, by Brownian bridge, or by principal components", "increments", "bridge", "pca")
_SCHEME = one_of("scheme", "The scheme of each level", "exact", "euler", "milstein")
_SDE = (_STEP, _POINTS, _PATHS, whole("control", "1 for the path's leading principal component", 0, 1).or_none())
_KERNEL = (real("epsilon", "The regulariser of form a, or the variance of a kernel"), _POINTS)
_DIRECT = (one_of("form", "The form of the direct formula for a density", "a", "b"), *_KERNEL)
_STEPPING = (_STEP, _PATHS, _SCHEME)
_TRAPEZOID = (_STEP, whole("roulette", "One interval in this many is sampled", 1, 2**16, default=1))

_SIS = (
    real("survival", "The chance that a walk goes on", 0, 0.99999),
    text("proposal", "The law of the next point", '"kernel", "uniform", or a distribution such as "normal(x, 1)"'),
    whole("control", "1 for a coarse solution", 1, 1).or_none(),
    flag("partial_sums", "Whether a walk scores at every point"),
    flag("exact_source", "Whether the first step is certain"),
)
_RJMCMC = (
    whole("length", "The length of each chain", 2, 10**7),
    whole("burn_in", "The moves of each chain that are not counted", 0, 10**7),
    one_of("target", "Whether a chain serves one point or all", "point", "function"),
    one_of("proposal", "The law of the next point", "kernel", "uniform"),
)
_COUPLED = (real("roulette", "The rate of the Russian roulette", 1.0001, 1e6), _COUPLED_POINTS)

_SOLUTION = Option("control", "An approximate solution", {"type": ["string", "object"]}, lambda value, field: value)
_SPHERES = (real("shell", "Where a walk stops, relative to the domain", 0, 1), _POINTS)
_EULER_WALKS = (
    _STEP,
    _SOLUTION,
    flag("shift", "Whether the boundary is moved inward"),
    flag("levels", "Whether coupled levels are summed"),
    _POINTS,
)
_SUBDOMAINS = whole("subdomains", "The number of subdomains", 2, limits.SUBDOMAINS, default=4)
_PDD = (_SUBDOMAINS, real("nodal_tolerance", "The tolerance of the nodes, in place of one from atol"))
_ITERPDD = (*_PDD, whole("control", "The order of the control variate", 1, 2))


_BY_RRMC = "ode.rrmc:compile_rrmc"
_BY_WALKS = "linear_system.ulam_von_neumann:compile_walk"
_BY_PATHS, _BY_MEANS = "sde:compile_sde", "expectation:compile_expectation"
_BY_PDD = "pde.decomposition:compile_decomposition"
_PDD_BIAS = "from steps, interpolation and elements"
_ON_PATHS: dict[str, Any] = {"has_gpu_kernel": True, "takes_parameters": True}

METHODS = (
    Method("ode", "auto", _BY_RRMC, _RRMC),
    Method("ode", "rrmc", _BY_RRMC, _RRMC, "none if linear", "δ^(-1/(p + 1.5))", _THESIS, has_gpu_kernel=True),
    Method("ode", "rmc", "ode.rmc:compile_rmc", (*_RECURSION, _POINTS), "none", "δ^-2", _THESIS, has_gpu_kernel=True),
    Method(
        "ode",
        "coupled_splitting",
        "ode.boundary_value:compile_coupled_splitting",
        (_ROULETTE, _COUPLED_POINTS),
        "none",
        "δ^-2",
        _THESIS,
    ),
    Method("linear_system", "auto", _BY_WALKS, _WALK),
    Method("linear_system", "walk", _BY_WALKS, _WALK, "none", "δ^-2"),
    Method("sde", "auto", _BY_PATHS, _SDE, takes_parameters=True),
    Method("sde", "exact", _BY_PATHS, _SDE, "none for values at given times", "δ^-2", **_ON_PATHS),
    Method("sde", "euler", _BY_PATHS, _SDE, "h", "δ^-3", **_ON_PATHS),
    Method("sde", "milstein", _BY_PATHS, _SDE, "h", "δ^-3", **_ON_PATHS),
    Method("sde", "mlmc", _BY_PATHS, (*_SDE, _SCHEME), "h at the finest level", "δ^-2", _GILES, **_ON_PATHS),
    Method("sde", "direct", _BY_PATHS, (*_STEPPING, *_DIRECT), "h", "δ^-2", _BOULEAU, has_gpu_kernel=True),
    Method(
        "sde",
        "shifted_kernel",
        _BY_PATHS,
        (*_STEPPING, *_KERNEL),
        "ε^2 + h",
        "δ^(-2 - d/4)",
        _BOULEAU,
        has_gpu_kernel=True,
    ),
    Method("expectation", "auto", _BY_MEANS, (_POINTS,), takes_parameters=True),
    Method("expectation", "plain", _BY_MEANS, (_POINTS,), "none", "δ^-2", **_ON_PATHS),
    Method(
        "expectation", "trapezoid", "expectation.trapezoid:compile_trapezoid", _TRAPEZOID, "none", "δ^-0.4", _THESIS
    ),
    Method("expectation", "direct", _BY_MEANS, _DIRECT, "none in form b", "δ^-2", _BOULEAU, has_gpu_kernel=True),
    Method("expectation", "shifted_kernel", _BY_MEANS, _KERNEL, "ε^2", "δ^(-2 - d/4)", _BOULEAU, has_gpu_kernel=True),
    Method("integral_equation", "auto", "integral_equation:compile_integral_equation", _SIS),
    Method(
        "integral_equation",
        "sis",
        "integral_equation.sis:compile_sis",
        _SIS,
        "none",
        "δ^-2",
        _DOUCET,
        has_gpu_kernel=True,
    ),
    Method(
        "integral_equation",
        "rjmcmc",
        "integral_equation.rjmcmc:compile_rjmcmc",
        _RJMCMC,
        "from the burn-in and a ratio",
        "δ^-2",
        _DOUCET,
    ),
    Method(
        "integral_equation",
        "coupled_splitting",
        "integral_equation.coupled_splitting:compile_coupled_splitting",
        _COUPLED,
        "none",
        "δ^-2",
        _THESIS,
    ),
    Method("pde", "auto", "pde:compile_pde", (_STEP, _SOLUTION, _POINTS, _SUBDOMAINS)),
    Method(
        "pde",
        "spheres",
        "pde.spheres:compile_spheres",
        _SPHERES,
        "the shell's width",
        "δ^-2 log(1/δ)",
        _MULLER,
        has_gpu_kernel=True,
    ),
    Method("pde", "gobet_menozzi", "pde:compile_gobet_menozzi", _EULER_WALKS, "h", "δ^-2", _GOBET, has_gpu_kernel=True),
    Method("pde", "lattice", "pde.lattice:compile_lattice", (_STEP,), "h", "δ^-3", _THESIS, has_gpu_kernel=True),
    Method("pde", "pdd", _BY_PDD, _PDD, _PDD_BIAS, "δ^-3", _BERNAL),
    Method("pde", "iterpdd", _BY_PDD, _ITERPDD, _PDD_BIAS, "δ^-2", _BERNAL),
)


def methods_of(kind: str) -> dict[str, Method]:
    """The kind's methods by name."""
    return {method.name: method for method in METHODS if method.kind == kind}


def read_options(problem: Problem) -> Options:
    """Check the problem's method and its options."""
    methods = methods_of(problem.kind)
    method = methods[choice(problem.method.name, "method", methods)]
    taken = {option.name: option for option in method.options}
    values = {option.name: option.default for other in methods.values() for option in other.options}
    for name, value in problem.method.options.items():
        if name not in taken:
            hint = suggestion(name, taken) or f"; it takes {', '.join(taken)}"
            raise ProblemError(f"{method.name} has no such option{hint}", field=f"method.{shorten(name)}")
        values[name] = taken[name].read(value, f"method.{name}")
    return Options(method.name, frozenset(problem.method.options), values)


def describe_methods() -> str:
    """A line for each method, with its orders and its source."""
    return "\n".join(
        f"- {each.name} ({each.kind}): bias {each.bias}; work {each.work}"
        + (f"; after {each.source}" if each.source else "")
        for each in METHODS
        if each.name != "auto"
    )


def gpu_kernels() -> str:
    """A sentence that lists the methods that a GPU can run."""
    names: dict[str, list[str]] = {}
    for method in METHODS:
        if method.has_gpu_kernel:
            names.setdefault(method.kind, []).append(method.name)
    return "there are kernels for " + "; ".join(f"{', '.join(listed)} ({kind})" for kind, listed in names.items())


def refuse_on_gpu(problem: Problem, subject: str) -> None:
    """Refuse the problem if it asks for a GPU, since its `subject` has no kernel."""
    if problem.device == "gpu":
        raise ProblemError(f"{subject} has no GPU kernel, so {USE_CPU}; {gpu_kernels()}", field="device")
