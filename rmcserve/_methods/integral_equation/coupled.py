"""The method `coupled_splitting`: the equation as a density on its box, for the sampler that boundary value
problems use too."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rmcserve._estimation import sequential
from rmcserve._estimation.protocol import Strategy
from rmcserve._graph.nodes import Node, substitute
from rmcserve._methods import coupled_recursion
from rmcserve._methods.integral_equation.options import Options
from rmcserve._methods.integral_equation.sis import Trial
from rmcserve._methods.integral_equation.study import Study
from rmcserve._models.integral_equation.kernel_density import density_of
from rmcserve._models.integral_equation.operators import Operator, guarded
from rmcserve._problem.keys import Problem

_POINTS = (8, 16, 32, 64)
_ADVICE = "the kernel may be too narrow or too strong for this method; try sis"


def fredholm(study: Study) -> coupled_recursion.Fredholm:
    graph, box, spread, target = study.graph, study.box, study.spread, study.equation.variables
    origin, value = graph.symbols("y", len(target)), graph.symbol("value")

    def applied(operator: Operator) -> Node:
        density = density_of(operator, origin)
        assert isinstance(density, Node)
        return density * value if box.is_finite else guarded(box.holds(origin), density * value)

    def inside(node: Node) -> Node:
        return node if box.is_finite else guarded(box.holds(target), node)

    def place(uniforms: Sequence[Node]) -> tuple[list[Node], Node]:
        point = spread.drawn(uniforms)
        return point, 1 / spread.density(point)

    number, weight, *given = graph.symbols("parameter", 2 + max(len(head.operator.variables) for head in study.heads))
    observed, terms = graph.zero, []
    for at, head in enumerate(study.heads):
        (own,) = substitute([applied(head.operator)], dict(zip(head.operator.variables, given, strict=False)))
        observed = number.apply("equal", at).apply("select", weight * own, observed) if at else weight * own
        padding = [0.0] * (len(given) - len(head.operator.variables))
        columns = (head.output.tolist(), head.weight.tolist(), head.parameters[head.launch].tolist())
        terms += [
            (output, [float(at), share, *values, *padding]) for output, share, values in zip(*columns, strict=True)
        ]
    source, kernel = inside(study.equation.source), inside(applied(study.equation))
    parameters = [number, weight, *given]
    return coupled_recursion.Fredholm(
        target, origin, [value], [source], [kernel], place, parameters, observed, terms, study.offsets
    )


def enough_points(equation: coupled_recursion.Fredholm, choices: Sequence[int] = _POINTS) -> tuple[int, float]:
    """The fewest with which more would gain little, and the second moment's spectral radius with them."""
    radii = {points: coupled_recursion.second_moment_radius(equation, points) for points in choices}
    least = min(radii.values())
    points = next((points for points, radius in radii.items() if 1 - radius >= 0.6 * (1 - least) > 0), choices[0])
    return points, radii[points]


def solve(problem: Problem, study: Study, options: Options, check: Trial | None, details: dict[str, Any]) -> Strategy:
    equation = fredholm(study)
    points, radius = enough_points(equation, [options.splitting] if options.splitting else _POINTS)
    roulette = options.roulette or coupled_recursion.default_roulette(radius)
    details.update(roulette=roulette, splitting=points, second_moment_ratio=roulette * radius)
    advice = _ADVICE if study.series.converges else "the Neumann series diverges"
    known = replace(study.known, faults=coupled_recursion.faults(radius, roulette, advice))
    if check and check.is_sound:
        error = check.summary.deviation / check.summary.count**0.5
        known = replace(known, reference=(check.summary.mean, 6 * error + known.rounding))
    sampler = coupled_recursion.sampler(equation, points, roulette, study.estimand_map, 0)
    return (
        yield from sequential.sample(
            problem, sequential.Estimator(sampler, study.estimand_map, known, problem.confidence, advice)
        )
    )
