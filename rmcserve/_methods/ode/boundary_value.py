"""The methods `rmc` and `coupled_splitting` for boundary value problems (Pinillo Esquivel, "Recursive Monte Carlo
for linear ODEs", section 3.1): through the Green's function of the highest derivatives alone. Both are unbiased
for linear problems on short intervals, and a half-width δ costs δ^-2.

With y' = F y for those, its fundamental matrix Y, and conditions C y = c at the times t_k,

    y(t) = Y(t) (C Y)^-1 c + integral of G(t, s) ((A(s) - F) y(s) + b(s)) ds,
    G(t, s) = Y(t) (H(t - s) - (C Y)^-1 sum of C_k Y(t_k) H(t_k - s)) Y(s)^-1.

Where the conditions leave that operator singular, as two of Neumann's do, F is the mean of A instead.
"""

import math
import sys
from collections.abc import Sequence

import numpy as np

from rmcserve._estimation import coverage, loop
from rmcserve._estimation.blas import on_one_thread
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.diagnostics import PriorBounds
from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Strategy
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dot, substitute, topological
from rmcserve._methods import coupled_recursion
from rmcserve._methods.ode import compiled, meshed_model
from rmcserve._methods.ode.green.balanced import BalancedSystem
from rmcserve._methods.ode.green.refinement import CellRefinement, balanced, default_degree
from rmcserve._methods.ode.mesh import MeshedSystem
from rmcserve._methods.options import Options
from rmcserve._models.ode import DeterministicOde, RandomOde
from rmcserve._problem.errors import ProblemError, SolveError
from rmcserve._problem.keys import Problem
from rmcserve._variance import importance_map

_MOST_STATES = 16
_DEFAULT_POINTS = 8
_MOST_GROWTH = 20
_MOST_CONDITION = 1e8
_ADVICE = "this recursion suits short intervals only, so try the method rrmc"


def compile_coupled_splitting(
    problem: Problem, model: DeterministicOde | RandomOde, options: Options
) -> CompiledEstimator:
    """Compile the recursion with a row of points at each level."""
    if isinstance(model, RandomOde) or not model.boundary:
        raise ProblemError("coupled_splitting is for boundary value problems; use rrmc or rmc", field="method")
    return compile_recursion(problem, *meshed_model(model, options), options, options["splitting"] or _DEFAULT_POINTS)


def compile_recursion(
    problem: Problem, model: DeterministicOde, meshed: MeshedSystem, options: Options, points: int
) -> CompiledEstimator:
    """Compile the recursion with so many points at each level."""
    equations, estimand_map, given = balanced(problem, model, meshed), model.estimand_map, options["roulette"]
    if given == "none" or (given and given < 1.001):
        raise ProblemError("for a boundary value problem this rate must be 1.001 or more", field="method.roulette")
    if equations.states > _MOST_STATES:
        raise ProblemError(f"{options.method} takes up to {_MOST_STATES} states here; use rrmc", field="method")

    def solve(context: Context) -> Strategy:
        # The pilot of rrmc names a problem with no unique solution, and gives the cross-check.
        pilot = yield from CellRefinement(context, equations, estimand_map, default_degree(equations)).adapted()
        green, exact = _GreensFunction(equations), pilot.solution.exact_part
        fredholm = green.equation(estimand_map)
        radius = coupled_recursion.second_moment_radius(fredholm, points)
        roulette = given or coupled_recursion.tuned_roulette(context, radius)
        context.note(roulette=roulette, splitting=points, second_moment_ratio=roulette * radius)
        bounds = PriorBounds(
            exact.rounding + coverage.GREEN_ROUNDING * sys.float_info.epsilon * green.amplification * exact.size,
            exact.size,
            reference=(exact.mean, pilot.error + exact.rounding),
            faults=coupled_recursion.faults(radius, roulette, _ADVICE),
        )
        main = coupled_recursion.sampler(fredholm, points, roulette, estimand_map)
        estimator = SingleLevel(
            problem=context.problem, estimand_map=estimand_map, advice=_ADVICE, main=main, bounds=bounds
        )
        return (yield from loop.solve(context, estimator))

    lines = meshed.describe()
    return compiled(options.method, model, lines, estimand_map.is_linear, lambda context: on_one_thread(solve(context)))


class _GreensFunction:
    """The Green's function G of y' = F y, in the balanced states."""

    def __init__(self, equations: BalancedSystem) -> None:
        self._equations, system, states = equations, equations.meshed.system, equations.states
        self._nodes = np.append(equations.lows, equations.highs[-1])
        self._middle, self._length = self._nodes[[0, -1]].mean(), float(np.ptp(self._nodes))
        widths = equations.highs - equations.lows
        mean = np.average(equations.at(equations.lows + widths / 2)[0], axis=0, weights=widths)
        is_constant = np.ptp(equations.at(equations.probe_times)[0], axis=0) == 0
        mean = np.where(is_constant, equations.at(self._middle[None])[0][0], mean)
        orders = dict(sorted(system.derivatives))
        highest = [system.derivatives[derivative] for derivative in orders.items()]
        bare = mean * np.array([all(row is not other for other in highest) for row in system.slopes])[:, None]
        weights, self._values = equations.conditions(equations.highs)
        self._conditions = weights.toarray().reshape(states, -1, states).transpose(1, 0, 2)
        for frozen in (bare, mean, mean + np.diag(np.arange(1, states + 1) / (states * self._length))):
            self._frozen, growth = frozen, np.abs(np.linalg.eigvals(frozen)).max() * self._length
            if growth > _MOST_GROWTH:
                break
            self._series = self._taylor_series()
            self._matched = self._conditions @ self._fundamental(self._nodes)
            total, sizes = self._matched.sum(axis=0), np.abs(self._matched).sum(axis=0)
            if np.linalg.det(total) != 0:
                self._inverse = np.linalg.inv(total)
                condition = np.abs(np.linalg.eigvals(np.abs(self._inverse) @ sizes)).max()
                if condition < _MOST_CONDITION:
                    self.amplification = condition * math.exp(growth)
                    return
        raise SolveError(f"these conditions leave no simple Green's function; {_ADVICE}")

    def _taylor_series(self) -> Array:
        """Expand Y in powers of the distance from the middle, over half the length."""
        step, terms = self._frozen * (self._length / 2), [np.eye(len(self._frozen))]
        while (np.abs(terms[-1]) > 1e-18 * np.abs(terms).max(axis=0)).any():
            terms.append(terms[-1] @ step / len(terms))
        return np.array(terms)

    def _fundamental(self, times: Array) -> Array:
        powers = ((times - self._middle) * (2 / self._length))[:, None] ** np.arange(len(self._series))
        return np.tensordot(powers, self._series, 1)

    def _moved(self, time: Node, sign: float, vector: Sequence[Node]) -> list[Node]:
        """Multiply a vector by Y(time), or with a sign of -1 by its inverse."""
        x, zero = (time - float(self._middle)) * (2 * sign / self._length), time.graph.zero
        powers = [x**power for power in range(len(self._series))]
        entries = [[dot(entry, powers, zero) for entry in row] for row in self._series.transpose(1, 2, 0).tolist()]
        return [dot(row, vector, zero) for row in entries]

    def equation(self, estimand_map: EstimandMap) -> coupled_recursion.Fredholm:
        """Write the integral equation for the states that A - F reads, and for a constant 1 that carries b."""
        equations, system = self._equations, self._equations.meshed.system
        graph, scales, zero = system.time.graph, equations.scales.tolist(), system.time.graph.zero
        (t, s), (one, *state) = graph.symbols("time", 2), graph.symbols("value", 1 + equations.states)
        remainder = []
        for row, frozen, scale in zip(system.slopes, self._frozen.tolist(), scales, strict=True):
            entries = [row.coefficients.get(at, zero) * (scales[at] / scale) - frozen[at] for at in range(len(state))]
            remainder.append(dot(entries, state, one * row.rest / scale))
        origin = self._moved(s, -1, substitute(remainder, {system.time: s}))
        later = [zero] * len(state)
        for time, matched in zip(self._nodes.tolist(), self._inverse @ self._matched, strict=True):
            if matched.any() and time > self._nodes[0]:
                gate = s.apply("less", time) if time < self._nodes[-1] else graph.one
                for at, row in enumerate(matched.tolist()):
                    later[at] += gate * dot(row, origin, zero)
        amplitudes = [s.apply("less", t) * local - taken for local, taken in zip(origin, later, strict=True)]
        free = self._inverse @ self._values
        used = set(topological(remainder))
        sources = [graph.one, *self._moved(t, 1, list(map(graph.constant, free)))]
        unknowns = zip([one, *state], sources, [zero, *self._moved(t, 1, amplitudes)], strict=True)
        needed = [each for each in unknowns if each[0] in used] or [(one, graph.one, zero)]
        values, source, kernel = map(list, zip(*needed, strict=True))

        weights, constants = equations.functionals(equations.meshed.observations, estimand_map.outputs, equations.highs)
        sparse, fundamental = weights.tocoo(), self._fundamental(self._nodes)
        terms: dict[tuple[int, int], Array] = {}
        for output, place, weight in zip(sparse.row.tolist(), sparse.col.tolist(), sparse.data.tolist(), strict=True):
            node, at = divmod(place, len(state))
            terms[output, node] = terms.get((output, node), 0) + weight * fundamental[node, at]
            constants[output] += weight * fundamental[node, at] @ free
        covector = graph.symbols("weight", len(state))
        when = graph.symbol("time")
        (observed,) = substitute([dot(covector, amplitudes, zero)], {t: when})
        listed = [(output, [float(self._nodes[node]), *row.tolist()]) for (output, node), row in terms.items()]
        return coupled_recursion.Fredholm(
            [t], [s], values, source, kernel, self._place, [when, *covector], observed, listed, constants
        )

    def _place(self, uniforms: Sequence[Node]) -> tuple[list[Node], Node]:
        starts, widths = self._equations.meshed.intervals[0].importance_cells()
        if len(starts) == 1:
            return [float(starts[0]) + float(widths[0]) * uniforms[0]], uniforms[0].graph.constant(widths[0])
        point, width = importance_map.mapped(uniforms[0], starts, widths)
        return [point], width * len(starts)
