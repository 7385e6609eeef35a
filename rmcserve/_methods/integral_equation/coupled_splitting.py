"""The method `coupled_splitting`: the equation as a density on its box, for the sampler that boundary value
problems use too."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rmcserve._estimation import sequential
from rmcserve._estimation.protocol import Strategy
from rmcserve._graph.nodes import Node
from rmcserve._methods import coupled_recursion
from rmcserve._methods.integral_equation.options import IntegralEquationOptions
from rmcserve._methods.integral_equation.pilot_analysis import PilotAnalysis
from rmcserve._methods.integral_equation.sis import WalkTrial
from rmcserve._models.integral_equation.kernel_density import kernel_density, query_density
from rmcserve._models.integral_equation.operators import guarded
from rmcserve._problem.keys import Problem

_POINTS = (8, 16, 32, 64)
_ADVICE = "the kernel may be too narrow or too strong for this method; try sis"


def fredholm(analysis: PilotAnalysis) -> coupled_recursion.Fredholm:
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


def enough_points(equation: coupled_recursion.Fredholm, choices: Sequence[int] = _POINTS) -> tuple[int, float]:
    """Return the fewest points with which more would gain little, and the second moment's spectral radius then."""
    radii = {points: coupled_recursion.second_moment_radius(equation, points) for points in choices}
    least = min(radii.values())
    points = next((points for points, radius in radii.items() if 1 - radius >= 0.6 * (1 - least) > 0), choices[0])
    return points, radii[points]


def solve(
    problem: Problem,
    analysis: PilotAnalysis,
    options: IntegralEquationOptions,
    check: WalkTrial | None,
    details: dict[str, Any],
) -> Strategy:
    equation = fredholm(analysis)
    points, radius = enough_points(equation, [options.splitting] if options.splitting else _POINTS)
    roulette = options.roulette or coupled_recursion.default_roulette(radius)
    details.update(roulette=roulette, splitting=points, second_moment_ratio=roulette * radius)
    advice = _ADVICE if analysis.series.converges else "the Neumann series diverges"
    known = replace(analysis.prior_bounds, faults=coupled_recursion.faults(radius, roulette, advice))
    if check and check.is_sound:
        error = check.summary.deviation / check.summary.count**0.5
        known = replace(known, reference=(check.summary.mean, 6 * error + known.rounding))
    sampler = coupled_recursion.sampler(equation, points, roulette, analysis.model.estimand_map, 0)
    return (
        yield from sequential.sample(
            problem, sequential.Estimator(sampler, analysis.model.estimand_map, known, problem.confidence, advice)
        )
    )
