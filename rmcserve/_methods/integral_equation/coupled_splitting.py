"""The method `coupled_splitting` (Pinillo Esquivel, example 3.1.7), for a kernel that is a function K(x, y) on a box.
Many points move together, so the kernel's signs can cancel. It is unbiased, and a half-width δ costs δ^-2.
"""

from collections.abc import Sequence
from dataclasses import replace

from rmcserve._estimation import coverage, loop
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.multilevel import SingleLevel
from rmcserve._estimation.protocol import Strategy
from rmcserve._graph.nodes import Node
from rmcserve._methods import coupled_recursion
from rmcserve._methods.integral_equation import sis
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis, after_analysis
from rmcserve._methods.options import Options
from rmcserve._models.integral_equation import IntegralEquationModel
from rmcserve._models.integral_equation.kernel_density import kernel_density, query_density
from rmcserve._models.integral_equation.operators import guarded
from rmcserve._problem.keys import Problem

_POINTS = (8, 16, 32, 64)
_ADVICE = "the kernel may be too narrow or too strong for this method; try sis"


def compile_coupled_splitting(problem: Problem, model: IntegralEquationModel, options: Options) -> CompiledEstimator:
    """Check that the kernel has a density."""
    model.require_density(options.method)
    return after_analysis(model, options.method, model.estimand_map.is_linear, lambda run: solve(run, options))


def _fredholm(analysis: PilotAnalysis) -> coupled_recursion.Fredholm:
    """Write the equation as a density on its box."""
    graph, box, model, target = analysis.graph, analysis.box, analysis.model, analysis.model.equation.variables
    origin, value, weight = graph.symbols("y", len(target)), graph.symbol("value"), graph.symbol("weight")

    def inside(point: Sequence[Node], node: Node) -> Node:
        return node if box.is_finite else guarded(box.holds(point), node)

    def place(uniforms: Sequence[Node]) -> tuple[list[Node], Node]:
        point = analysis.box_distribution.drawn(uniforms)
        return point, 1 / analysis.box_distribution.density(point)

    density, parameters = query_density(model.queries, origin)
    observed = weight * inside(origin, density * value)
    terms = [
        (output, [share, float(at), *point, *[0.0] * (len(parameters) - 1 - len(point))])
        for at, query in enumerate(model.queries)
        for output, share, point in query.entries()
    ]
    source = inside(target, model.equation.source)
    kernel = inside(target, inside(origin, kernel_density(model.equation, origin) * value))
    return coupled_recursion.Fredholm(
        target, origin, [value], [source], [kernel], place, [weight, *parameters], observed, terms, model.offsets
    )


def has_variance(analysis: PilotAnalysis) -> bool:
    """Tell whether the box is finite, and the second moment falls clearly with enough points."""
    return analysis.box.is_finite and _enough_points(_fredholm(analysis), _POINTS)[1] < 0.95


def _enough_points(equation: coupled_recursion.Fredholm, choices: Sequence[int]) -> tuple[int, float]:
    """Return the fewest points with which more would gain little, and the second moment's spectral radius then."""
    radii = {points: coupled_recursion.second_moment_radius(equation, points) for points in choices}
    least = min(radii.values())
    points = next((points for points, radius in radii.items() if 1 - radius >= 0.6 * (1 - least) > 0), choices[0])
    return points, radii[points]


def solve(analysis: PilotAnalysis, options: Options) -> Strategy:
    """Choose the points and the roulette, and run. Where the series converges, plain walks check the answer."""
    context, estimand_map, equation = analysis.context, analysis.model.estimand_map, _fredholm(analysis)
    check = (yield from sis.cross_check(analysis)) if analysis.series.converges else None
    points, radius = _enough_points(equation, [options["splitting"]] if options["splitting"] else _POINTS)

    def radius_with(count: int) -> float:
        return radius if count == points else coupled_recursion.second_moment_radius(equation, count)

    choice = points, options["roulette"] or coupled_recursion.default_roulette(radius)
    splitting, roulette = context.kept("coupled points", choice, lambda kept: kept[1] * radius_with(kept[0]) < 1)
    radius = radius_with(splitting)
    context.note(roulette=roulette, splitting=splitting, second_moment_ratio=roulette * radius)
    advice = _ADVICE if analysis.series.converges else "the Neumann series diverges"
    bounds = replace(analysis.prior_bounds, faults=coupled_recursion.faults(radius, roulette, advice))
    if check:
        slack = coverage.CROSS_CHECK_ERRORS * check.means.error + check.means.rounding
        bounds = replace(bounds, reference=(check.means.mean, slack))
    main = coupled_recursion.sampler(equation, splitting, roulette, estimand_map)
    estimator = SingleLevel(problem=context.problem, estimand_map=estimand_map, advice=advice, main=main, bounds=bounds)
    return (yield from loop.run(context, estimator, "coupled points")).termination
