"""A problem that is compiled once for many values of some parameters."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._graph.parameters import Varied, values_at
from rmcserve._methods.registry import methods_of
from rmcserve._problem.errors import ProblemError, shorten
from rmcserve._problem.keys import Problem
from rmcserve._problem.records import changed

Compiler: TypeAlias = Callable[[Problem], CompiledEstimator]


@dataclass(frozen=True)
class ParametricEstimator:
    """Gives the estimator of a problem at any values of its parameters.

    Where the method's tapes take parameters as inputs, they are lowered once, and serve every value at which the
    analysis comes out the same. At any other value the problem is compiled anew, so a change of structure, such as a
    rate of 0, gets what a fresh solve would.
    """

    problem: Problem
    compile: Compiler
    traced: CompiledEstimator | None = None
    """The estimator whose tapes take the parameters as inputs."""

    @classmethod
    def of(cls, problem: Problem, names: Collection[str], compile: Compiler) -> Self:
        """Compile the problem with the parameters in `names` as inputs, if its method can take them so."""
        method = methods_of(problem.kind).get(problem.method.name)
        # An input is known by its field, which tells long names apart no better than a message does.
        if method and method.takes_parameters and len({shorten(name) for name in names}) == len(names):
            marked = {name: _marked(problem.parameters[name]) for name in names}
            # A fault of the problem is named when it is compiled plainly.
            with suppress(ProblemError):
                if (traced := compile(replace(problem, parameters={**problem.parameters, **marked}))).takes_parameters:
                    return cls(problem, compile, traced)
        return cls(problem, compile)

    @property
    def has_zeros(self) -> bool:
        """Whether an input, or a constant that follows from those, is 0 where the tapes were made."""
        return self.traced is not None and any(each.nominal == 0 for each in self.traced.graph.parameters)

    def at(self, parameters: Mapping[str, Any]) -> tuple[Problem, CompiledEstimator]:
        """The problem with these values, and its estimator."""
        problem = changed(self.problem, parameters={**self.problem.parameters, **parameters})
        if (traced := self.traced) is not None and (inputs := self._inputs(parameters)) is not None:
            with suppress(ProblemError), traced.lock:
                if (values := values_at(traced.graph, inputs)) is not None:
                    return problem, traced.at(values)
        return problem, self.compile(problem)

    def _inputs(self, parameters: Mapping[str, Any]) -> dict[str, float] | None:
        """The numbers by their fields, unless a list has another shape or a text is new."""
        inputs: dict[str, float] = {}
        for name, value in parameters.items():
            field = f"parameters.{shorten(name)}"
            old, new = dict(_items(self.problem.parameters[name], field)), dict(_items(value, field))
            if old.keys() != new.keys() or any(
                str in (type(old[at]), type(new[at])) for at in old if old[at] != new[at]
            ):
                return None
            inputs |= new
        return inputs


def _marked(value: Any) -> Any:
    return [*map(_marked, value)] if isinstance(value, list) else value if isinstance(value, str) else Varied(value)


def _items(value: Any, field: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, list):
        yield field, value
        return
    for at, item in enumerate(value):
        yield from _items(item, f"{field}[{at}]")
