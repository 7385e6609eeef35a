"""The methods of the kind `ode`, and their options."""

from dataclasses import dataclass

from rmcserve._methods.ode.recursion import NO_CONTROL, RecursionScheme
from rmcserve._models import reading
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import MethodChoice, choice, number, whole_number

_RRMC = ("step", "control", "roulette", "splitting", "linear_part", "points")
_OPTIONS = {
    "auto": _RRMC,
    "rrmc": _RRMC,
    "rmc": ("control", "roulette", "splitting", "points"),
    "coupled_splitting": ("roulette", "splitting"),
}
_HIGHEST_DEGREE = 12
LATEST_ROULETTE = 2.0**-53
"""What is left of a path by then is below rounding, and ending it there is still unbiased."""


@dataclass(frozen=True)
class OdeOptions:
    """None leaves a choice to the method."""

    method: str
    step: float | None
    degree: int | None
    roulette: float | None
    splitting: int | None
    linear_part: str | None
    points: str | None

    def scheme(self, degree: int) -> RecursionScheme:
        return RecursionScheme(
            degree if self.degree is None else self.degree, self.roulette or 1.0, self.splitting or 1
        )

    def refuse(self, reason: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, "degree" if key == "control" else key) is not None:
                raise ProblemError(f"this option does not apply {reason}", field=f"method.{key}")


def read_options(method: MethodChoice) -> OdeOptions:
    name, given = reading.method_name(method, _OPTIONS), method.options

    def is_none(key: str) -> bool:
        return isinstance(given.get(key), str) and choice(given[key], f"method.{key}", ("none",)) == "none"

    degree = NO_CONTROL if is_none("control") else None
    if degree is None and "control" in given:
        degree = whole_number(given["control"], "method.control", 0, _HIGHEST_DEGREE)
    roulette = LATEST_ROULETTE if is_none("roulette") else None
    if roulette is None and "roulette" in given:
        roulette = number(
            given["roulette"], "method.roulette", "'none' or a rate above 1e-17 and below 1e6", 1e-17, 1e6
        )
    most = 64 if name == "coupled_splitting" else 16
    return OdeOptions(
        method="rrmc" if name == "auto" else name,
        step=reading.step_of(method),
        degree=degree,
        roulette=roulette,
        splitting=whole_number(given["splitting"], "method.splitting", 1, most) if "splitting" in given else None,
        linear_part=reading.option(method, "linear_part", ("exact", "none")),
        points=reading.option(method, "points", ("sobol", "random")),
    )


def described(scheme: RecursionScheme) -> dict[str, object]:
    """For a result's details."""
    return {
        "control": "none" if scheme.degree == NO_CONTROL else scheme.degree,
        "roulette": "none" if scheme.roulette == LATEST_ROULETTE else scheme.roulette,
        "splitting": scheme.splitting,
    }
