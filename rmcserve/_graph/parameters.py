"""Parameters as inputs of the tapes.

A parameter that may vary is a constant of the graph, as any other is, so all planning treats it alike. But lowering
leaves its slot in the tape open, to be filled for each run, and the graph notes whoever reads its number:

- While compiling, a plain read *pins* the parameter. The estimator then holds for that value alone.
- `Graph.decided` asks a question that may read parameters, and keeps it. The estimator holds wherever the answer is
  the same, which is how an analysis is checked again at new values.
- In a run, a read gives that run's value. `Graph.memoised` keeps for later runs only what was made without one.

So code that knows nothing of this is never wrong. It only costs a new compilation when the value changes.
"""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from rmcserve._graph.nodes import Graph, Node, Parameter

_SLOT = re.compile(r'"\$\d+"')


class Varied(float):
    """A number of the problem that is to become a parameter of its graph."""


def open_slot(parameter: Parameter) -> str:
    """What stands for the parameter among a tape's constants."""
    return f"${id(parameter)}"


def filled(plan: str, parameters: Iterable[Parameter]) -> str:
    """The plan with this run's values of the parameters in their open slots."""
    numbers = {f'"{open_slot(parameter)}"': f'"{parameter.value!r}"' for parameter in parameters}
    return _SLOT.sub(lambda slot: numbers[slot[0]], plan)


def values_at(graph: Graph, inputs: Mapping[str, float]) -> dict[Parameter, float] | None:
    """The parameters at these values of the inputs, or None if what was compiled does not hold there.

    A constant that becomes 0 or is no longer finite would have given the graph another shape.
    """
    values = {graph.inputs[name]: value for name, value in inputs.items() if name in graph.inputs}
    return values if graph.within(graph.workspace(values), _holds, graph) else None


def _holds(graph: Graph) -> bool:
    for parameter in graph.parameters:
        value, nominal = parameter.value, parameter.nominal
        is_moved = value != nominal and not (math.isnan(value) and math.isnan(nominal))
        if is_moved and (parameter in graph.pinned or value == 0 or not math.isfinite(value)):
            return False
    with np.errstate(all="ignore"):
        return all(question() == answer for question, answer in graph.decisions)


def is_finite_constant(node: Node) -> bool:
    """Whether the node is a finite number. This pins no parameter, since `values_at` keeps those finite."""
    return node.is_constant and math.isfinite(node.nominal if isinstance(node, Parameter) else node.value or 0)
