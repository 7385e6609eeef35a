"""The tapes of recursive Monte Carlo (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs").

Over a step of length h, with s from 0 to 1, write y(s) = P(s) + D(s), where P is a polynomial with
P(0) = y(0). Then

    D(u) = integral from 0 to u of  h f(s, P(s) + D(s)) - P'(s)  ds,

which the core samples recursively. For linear f the estimate is unbiased whatever P is. A constant P gives
the plain estimator, and a P close to y is the control variate. With a control of degree p, a step's error has
order p + 2, and since errors add in variance, the whole has order p + 1.5; with none, it has order 1.5.

A polynomial f stays unbiased within a step if each factor gets a D of its own (example 2.5.1). From step to step,
a nonlinear f turns variance into bias, whose order is twice that of the error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._graph.lowering import Tape, lower
from rmcserve._graph.nodes import Graph, Node, dot, substitute
from rmcserve._graph.products import with_independent_factors
from rmcserve._graph.roots import clamped_roots
from rmcserve._methods.options import Options
from rmcserve._result.details import Details
from rmcserve._variance import importance_map

NO_CONTROL = -1
_LATEST_ROULETTE = 2.0**-53
"""What is left of a path by then is below rounding, and ending it there is still unbiased."""
VectorField: TypeAlias = Callable[[Node, Sequence[Node]], list[Node]]
"""A vector field is a function of time and state."""
Terms: TypeAlias = list[tuple[int, int, float]]


@dataclass(frozen=True)
class RecursionScheme:
    """The shape of a recursion tree, and the `degree` of its integrand's control variate.

    A path at u goes on with probability u / `roulette`. Each call averages `splitting` copies, and a polynomial
    right-hand side takes as many independent `factors` as its degree.
    """

    degree: int
    roulette: float = 1.0
    splitting: int = 1
    factors: int = 1

    @classmethod
    def of(cls, options: Options, degree: int) -> "RecursionScheme":
        """Take the user's options, and this `degree` unless one is given."""
        degree = {None: degree, "none": NO_CONTROL}.get(options["control"], options["control"])
        roulette = {None: 1.0, "none": _LATEST_ROULETTE}.get(options["roulette"], options["roulette"])
        return cls(degree, roulette, options["splitting"] or 1)

    def details(self) -> Details:
        """Give the options as the user would write them."""
        control = "none" if self.degree == NO_CONTROL else self.degree
        roulette = "none" if self.roulette == _LATEST_ROULETTE else self.roulette
        return {"control": control, "roulette": roulette, "splitting": self.splitting}

    def slowed(self, factor: float) -> "RecursionScheme":
        """Return the scheme with a roulette that starts this many times later."""
        return replace(self, roulette=self.roulette / factor)

    @property
    def children(self) -> int:
        """Count the recursive calls of one node."""
        return self.splitting * self.factors

    @property
    def order(self) -> float:
        """Return the power of the step by which the standard deviation falls."""
        return self.degree + 1.5 if self.degree > 0 else 1.5

    @property
    def evaluations(self) -> float:
        """Return a tree's mean size N, from (u N)' = 1 + m N above the roulette and N' = 1 + m N below."""
        copies, reach = self.children, 1 / self.roulette
        size = math.expm1(copies * min(reach, 1)) / copies
        if reach <= 1 or copies == 1:
            return size + math.log(max(reach, 1))
        return (size + 1 / (copies - 1)) * math.exp(min((copies - 1) * math.log(reach), 100)) - 1 / (copies - 1)


@dataclass(frozen=True)
class Dynamics:
    """What the recursion solves and observes, as functions that build graph expressions."""

    graph: Graph
    initial: list[Node]
    slopes: VectorField
    """These move the first states. Any others are only changed by `after_step`."""
    observables: VectorField
    after_step: Callable[[Sequence[Node], Sequence[Node]], list[Node]] | None = None
    """It takes the step's ends with its segment's parameter, and the state. It returns the next state."""
    sources: Sequence[Node] = ()
    constants: Mapping[Node, Node] = field(default_factory=dict)
    """These symbols differ from sample to sample and never change. Their values are functions of the sources."""

    def start(self, values: Sequence[Node]) -> Tape:
        """Lower the tape that turns the sources into a first state and the constants."""
        return lower(substitute([*values, *self.constants], self.constants), (), self.sources)


@dataclass(frozen=True)
class RecursionTapes:
    """The tapes that rust/samplers/recursion runs. They suit any mesh."""

    by_name: dict[str, Tape]
    carried: int
    nested: bool
    scheme: RecursionScheme

    @property
    def step_cost(self) -> float:
        """Return the mean cost of one step, in additions."""
        freeze, integrand, advance = (self.by_name[name].cost for name in ("freeze", "integrand", "advance"))
        return freeze + advance + (integrand + 2 * self.carried + 8) * max(self.scheme.evaluations, 0.1)

    @property
    def rows(self) -> int:
        """Count the registers in use at a time."""
        return max(tape.rows for tape in self.by_name.values())

    def plan(
        self, edges: Array, steps: Sequence[int], parameters: Sequence[float], terms: Sequence[Terms]
    ) -> dict[str, Any]:
        """Put the tapes on a mesh, with `terms` and a parameter for each edge. An empty segment observes the start."""
        ends = edges.tolist()
        segments = zip([ends[0], *ends[:-1]], ends, [0, *steps], parameters, terms, strict=True)
        return {
            **{name: tape.data for name, tape in self.by_name.items()},
            "carried": self.carried,
            "children": self.scheme.children,
            "roulette": self.scheme.roulette,
            "nested": self.nested,
            "segments": list(segments),
        }


def stepped_tapes(dynamics: Dynamics, scheme: RecursionScheme) -> RecursionTapes:
    """Build recursion in recursion (section 3.2), where each step starts from the last one's estimate."""
    graph = dynamics.graph
    shared = graph.symbols("step", 3)
    begin, end = shared[:2]
    state = graph.symbols("state", len(dynamics.initial))
    paths = _control_paths(dynamics.slopes, begin, end - begin, state, scheme.degree)
    carry = [graph.symbols("path", len(path)) for path in paths]
    position = graph.symbol("s")
    children, residuals = _residuals(dynamics.slopes, scheme, begin, end - begin, carry, position, position)

    # P(1) = P(0) + twice the odd coefficients, which leaves a state that stands still exactly as it was.
    ends = [dot([2] * len(path[1::2]), path[1::2], value) for path, value in zip(paths, state, strict=False)]
    kept, integrals = graph.symbols("kept", len(state)), graph.symbols("integral", len(paths))
    advanced = [value + max(scheme.roulette, 1) * integral for value, integral in zip(kept, integrals, strict=False)]
    advanced += kept[len(paths) :]
    advanced = dynamics.after_step(shared, advanced) if dynamics.after_step else advanced
    held = list(dynamics.constants)
    tapes = {
        "start": dynamics.start(dynamics.initial),
        "freeze": lower([*_flat(paths), *held, *ends, *state[len(paths) :], *held], shared, [*state, *held]),
        "integrand": lower(residuals, shared, [position, *_flat(carry), *held, *children]),
        "advance": lower([*advanced, *held], shared, [*kept, *held, *integrals]),
        "observe": lower(dynamics.observables(end, state), shared, [*state, *held]),
    }
    return RecursionTapes(tapes, len(_flat(carry)) + len(held), nested=True, scheme=scheme)


def plain_tapes(
    dynamics: Dynamics, scheme: RecursionScheme, start: float, length: float, cells: tuple[Array, Array]
) -> RecursionTapes:
    """Build plain recursion (sections 2.3 and 2.6): one step over the whole range, in which the state is D.

    The `cells` (starts and widths) are sampled equally often. A segment's parameter is the time at its end.
    """
    graph = dynamics.graph
    shared = graph.symbols("part", 3)
    begin, span = graph.constant(start), graph.constant(length)
    paths = _control_paths(dynamics.slopes, begin, span, dynamics.initial, scheme.degree)
    share = position = graph.symbol("s")
    stretch, time = graph.one, None
    if (count := len(cells[0])) > 1:
        time, width = importance_map.mapped(position, *cells)
        share, stretch = (time - start) / length, width * (count / length)
    children, residuals = _residuals(dynamics.slopes, scheme, begin, span, paths, position, share, time)

    state, integrals = graph.symbols("correction", len(paths)), graph.symbols("integral", len(paths))
    weight = (shared[1] - shared[0]) * max(scheme.roulette, 1)
    centred = (shared[2] - start) * (2 / length if length else 0) - 1
    solution = [
        value + (_horner(path, centred) - _horner(path, -1)) + correction
        for value, path, correction in zip(dynamics.initial, paths, state, strict=True)
    ]
    advanced, held = [d + weight * part for d, part in zip(state, integrals, strict=True)], list(dynamics.constants)
    tapes = {
        "start": dynamics.start([graph.zero] * len(state)),
        "freeze": lower([*held, *state, *held], shared, [*state, *held]),
        "integrand": lower([residual * stretch for residual in residuals], shared, [position, *held, *children]),
        "advance": lower([*advanced, *held], shared, [*state, *held, *integrals]),
        "observe": lower(dynamics.observables(shared[2], solution), shared, [*state, *held]),
    }
    return RecursionTapes(tapes, len(held), nested=False, scheme=scheme)


def _residuals(
    slopes: VectorField,
    scheme: RecursionScheme,
    begin: Node,
    step: Node,
    paths: Sequence[Sequence[Node]],
    position: Node,
    share: Node,
    time: Node | None = None,
) -> tuple[list[Node], list[Node]]:
    """Return symbols for the children's estimates, and h f(P + D) - P' at `share` of the step."""
    graph = step.graph
    children = [graph.symbols("child", len(paths)) for _ in range(scheme.children)]
    reach = graph.constant(scheme.roulette) if scheme.roulette >= 1 else position.apply("max", scheme.roulette)
    weight, centred = reach / scheme.splitting, 2 * share - 1
    values = []
    for path, *copies in zip(paths, *children, strict=True):
        control, by_factor = _horner(path, centred), (copies[at :: scheme.factors] for at in range(scheme.factors))
        values.append([control + weight * graph.fold("add", each) for each in by_factor])
    basis = [-2 * power * centred ** (power - 1) for power in range(1, len(paths[0]))]
    time = time or begin + step * share
    if scheme.factors == 1:
        rates = slopes(time, [copies[0] for copies in values])
        # Next to a root's zero, D alone may pass it. A solution that really goes there is still undefined in P.
        rates = substitute(rates, clamped_roots(rates, set(_flat(children))))
    else:
        state = graph.symbols("state", len(paths))
        rates = with_independent_factors(slopes(time, state), dict(zip(state, values, strict=True)))
    return _flat(children), [dot(basis, path[1:], step * rate) for path, rate in zip(paths, rates, strict=True)]


def _control_paths(
    slopes: VectorField, begin: Node, step: Node, state: Sequence[Node], degree: int
) -> list[list[Node]]:
    """Return each state's P, as coefficients of powers of 2s - 1.

    Each Picard iteration interpolates f along the last P at one more Gauss point, and gains an order. For y' = y
    and degree 1 this is the control variate of example 3.2.3. Unlike a Taylor series it needs no derivative
    of a coefficient, and nothing at the ends of a step, where a coefficient may jump.
    """
    paths = [[value] for value in state]
    for points in range(1, degree + 2):
        nodes, integration = _gauss_integration(points)
        rates = [slopes(begin + step * ((x + 1) / 2), [_horner(path, x) for path in paths]) for x in nodes]
        weights = [[step * weight for weight in row] for row in integration]
        paths = [
            [dot(row, samples, step.graph.zero if power else value) for power, row in enumerate(weights)]
            for value, *samples in zip(state, *rates, strict=False)
        ]
    return paths


@cache
def _gauss_integration(points: int) -> tuple[list[float], list[list[float]]]:
    """Return Gauss nodes on (-1, 1), and the matrix from values there to half their interpolant's integral."""
    # The nodes are the eigenvalues of the Jacobi matrix. Rounding them keeps the last bit of LAPACK out of plans.
    ranks = np.arange(1, points)
    nodes = np.linalg.eigvalsh(np.diag(ranks / np.sqrt(4.0 * ranks**2 - 1), -1)).round(8).tolist()
    columns = []
    for node in nodes:
        lagrange = [1.0]
        for other in (other for other in nodes if other != node):
            lagrange = [(high - other * low) / (node - other) for high, low in pairwise([0, *lagrange, 0])]
        integral = [coefficient / (2 * power) for power, coefficient in enumerate(lagrange, 1)]
        columns.append([math.fsum(c * (-1) ** power for power, c in enumerate(integral)), *integral])
    return nodes, [list(row) for row in zip(*columns, strict=True)]


def _horner(coefficients: Sequence[Node], x: Node | float) -> Node:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _flat(lists: Sequence[Sequence[Node]]) -> list[Node]:
    return [node for nodes in lists for node in nodes]
