"""The methods of the kind `integral_equation`, and their options."""

from dataclasses import dataclass

from rmcserve._models import reading
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import MethodChoice, number, whole_number

_SIS = ("survival", "proposal", "control", "partial_sums", "exact_source")
_OPTIONS = {
    "auto": _SIS,
    "sis": _SIS,
    "rjmcmc": ("length", "burn_in", "target", "proposal"),
    "coupled_splitting": ("roulette", "splitting"),
}


@dataclass(frozen=True)
class IntegralEquationOptions:
    """None leaves a choice to the pilots."""

    method: str
    may_switch: bool
    survival: float | None
    proposal: str | None
    has_control: bool | None
    partial_sums: bool
    exact_source: bool
    length: int | None
    burn_in: int | None
    target: str | None
    roulette: float | None
    splitting: int | None


def read_options(method: MethodChoice) -> IntegralEquationOptions:
    name, given = reading.method_name(method, _OPTIONS), method.options

    def whole(key: str, low: int, high: int) -> int | None:
        return whole_number(given[key], f"method.{key}", low, high) if key in given else None

    def between(key: str, low: float, high: float) -> float | None:
        wanted = f"a number between {low:g} and {high:g}"
        return number(given[key], f"method.{key}", wanted, low, high) if key in given else None

    if name == "rjmcmc":
        reading.option(method, "proposal", ("kernel", "uniform"))
    if not isinstance(proposal := given.get("proposal", "kernel"), str):
        raise ProblemError(
            'expected "kernel", "uniform", or a distribution such as "normal(x, 1)"', field="method.proposal"
        )
    degree = 0 if given.get("control") == "none" else whole("control", 1, 1)
    partial_sums, exact_source = reading.flag(method, "partial_sums"), reading.flag(method, "exact_source")
    is_plain = not (partial_sums and exact_source)
    if degree and is_plain:
        raise ProblemError("the control variate needs partial_sums and exact_source", field="method.control")
    return IntegralEquationOptions(
        method="sis" if name == "auto" else name,
        may_switch=name == "auto" and not given,
        survival=between("survival", 0, 0.99999),
        proposal=None if proposal == "kernel" else proposal,
        has_control=bool(degree) if degree is not None or is_plain or name != "auto" else None,
        partial_sums=partial_sums,
        exact_source=exact_source,
        length=whole("length", 2, 10**7),
        burn_in=whole("burn_in", 0, 10**7),
        target=reading.option(method, "target", ("point", "function")),
        roulette=between("roulette", 1.0001, 1e6),
        splitting=whole("splitting", 1, 64),
    )
