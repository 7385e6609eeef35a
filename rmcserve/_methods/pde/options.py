"""The methods of the kind `pde`, their options, and the choice of `auto`."""

from dataclasses import dataclass

from rmcserve._methods.pde import decomposable, lattice, spheres
from rmcserve._methods.pde.control import MartingaleControl, read_control
from rmcserve._models import reading
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import MethodChoice, choice, number, whole_number

OPTIONS = {
    "auto": ("step", "control", "points", "subdomains"),
    "spheres": ("shell", "points"),
    "gobet_menozzi": ("step", "control", "shift", "levels", "points"),
    "lattice": ("step",),
    "pdd": ("subdomains", "nodal_tolerance"),
    "iterpdd": ("subdomains", "nodal_tolerance", "control"),
}
_MOST_ELONGATION = 100
"""Flatter ellipsoids take more steps than Euler's scheme does."""
_FEWEST_FIELD_POINTS = 32


@dataclass(frozen=True)
class PdeOptions:
    method: str
    step: float | None = None
    shell: float | None = None
    control: MartingaleControl | None = None
    has_shift: bool = True
    has_levels: bool = True
    points: str | None = None
    subdomains: int = 4
    nodal_tolerance: float | None = None
    order: int = 2
    """Of the control variate of iterpdd."""
    may_decompose: bool = False
    """Whether `auto` is free to, if a pilot shows that to be cheaper."""


def read_options(method: MethodChoice, model: PdeModel, query_points: QueryPoints) -> PdeOptions:
    name, given = method.name, method.options
    if name in decomposable.METHODS or "subdomains" in given:
        return _decomposed(method, model, query_points)
    step, control = reading.step_of(method), read_control(given.get("control"), model.space)
    has_slopes, cause = bool((query_points.axes >= 0).any()), spheres.unsupported(model)
    is_dense = name == "auto" and not given and len(query_points) >= _FEWEST_FIELD_POINTS
    if name == "auto":
        is_fast = not cause and (has_slopes or spheres.elongation(model) <= _MOST_ELONGATION)
        name = "spheres" if is_fast and not (step or control) else "gobet_menozzi"
    if unsupported := {"spheres": cause, "lattice": lattice.unsupported(model)}.get(name):
        raise ProblemError(f"{name} cannot take an equation with {unsupported}; use gobet_menozzi", field="method")
    if has_slopes and name != "spheres":
        remedy = f", and that cannot take {cause}; estimate a difference quotient instead" if cause else ""
        raise ProblemError(f"a derivative of the solution needs the method spheres{remedy}", field="estimate")
    shell = number(given["shell"], "method.shell", "a number between 0 and 1", 0, 1) if "shell" in given else None
    points = choice(given["points"], "method.points", ("sobol", "random")) if "points" in given else None
    flags = reading.flag(method, "shift"), reading.flag(method, "levels")
    return PdeOptions(
        name,
        step,
        shell,
        control,
        *flags,
        points,
        may_decompose=is_dense and not decomposable.unsupported(model, query_points),
    )


def _decomposed(method: MethodChoice, model: PdeModel, query_points: QueryPoints) -> PdeOptions:
    name, given = "iterpdd" if method.name == "auto" else method.name, method.options
    if unsupported := decomposable.unsupported(model, query_points):
        raise ProblemError(
            f"{name} cannot take a problem with {unsupported}; use spheres or gobet_menozzi", field="method"
        )
    for key in given.keys() - OPTIONS[name]:
        raise ProblemError("this does not go with subdomains", field=f"method.{key}")
    tolerance = given.get("nodal_tolerance")
    return PdeOptions(
        name,
        subdomains=whole_number(
            given.get("subdomains", PdeOptions.subdomains), "method.subdomains", 2, limits.SUBDOMAINS
        ),
        nodal_tolerance=None
        if tolerance is None
        else number(tolerance, "method.nodal_tolerance", "a number above 0", 0),
        order=whole_number(given.get("control", PdeOptions.order), "method.control", 1, 2),
    )
