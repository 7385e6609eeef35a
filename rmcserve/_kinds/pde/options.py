"""The methods of the kind `pde`, their options, and the choice of `auto`."""

from dataclasses import dataclass

from rmcserve._errors import ProblemError
from rmcserve._kinds import reading
from rmcserve._kinds.pde import lattice, spheres
from rmcserve._kinds.pde.control import read_control
from rmcserve._kinds.pde.model import Launches, Model
from rmcserve._language.graph import Node
from rmcserve._problem import Method, choice, number

OPTIONS = {
    "auto": ("step", "control", "points"),
    "spheres": ("shell", "points"),
    "gobet_menozzi": ("step", "control", "shift", "levels", "points"),
    "lattice": ("step",),
}
_MOST_ELONGATION = 100
"""Flatter ellipsoids take more steps than Euler's scheme does."""


@dataclass(frozen=True)
class Options:
    method: str
    step: float | None
    shell: float | None
    control: list[Node] | None
    has_shift: bool
    has_levels: bool
    points: str | None


def read_options(method: Method, model: Model, launches: Launches) -> Options:
    name, given = method.name, method.options
    step, control = reading.step_of(method), read_control(given.get("control"), model.space)
    has_slopes, in_the_way = bool((launches.axes >= 0).any()), spheres.obstacle(model)
    if name == "auto":
        is_fast = not in_the_way and (has_slopes or spheres.elongation(model) <= _MOST_ELONGATION)
        name = "spheres" if is_fast and not (step or control) else "gobet_menozzi"
    if obstacle := {"spheres": in_the_way, "lattice": lattice.obstacle(model)}.get(name):
        raise ProblemError(f"{name} cannot take an equation with {obstacle}; use gobet_menozzi", field="method")
    if has_slopes and name != "spheres":
        cause = f", and that cannot take {in_the_way}; estimate a difference quotient instead" if in_the_way else ""
        raise ProblemError(f"a derivative of the solution needs the method spheres{cause}", field="estimate")
    shell = number(given["shell"], "method.shell", "a number between 0 and 1", 0, 1) if "shell" in given else None
    points = choice(given["points"], "method.points", ("sobol", "random")) if "points" in given else None
    return Options(name, step, shell, control, reading.flag(method, "shift"), reading.flag(method, "levels"), points)
