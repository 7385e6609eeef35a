"""Nonlinear ODEs, high order, and sensitivities."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rmcserve
from rmcserve._graph.nodes import Graph, substitute
from rmcserve._graph.products import demands, with_independent_factors
from tests.support import GROWTH, assert_right, classical, codes, comparable, failure, ode, slope

SQUARE = ode("y' = y^2", "y(0) = 1", "y(0.5)")
EXAMPLE_3_2_5 = ode("y' = y^2 - t^4 + 2*t", "y(0) = 0", "y(1)")
LORENZ = ode(
    ["x' = 10*(y - x)", "y' = x*(28 - z) - y", "z' = x*y - 8/3*z"], ["x(0) = 1", "y(0) = 1", "z(0) = 1"], "x(5)"
)


@pytest.mark.parametrize("control", [None, 6, 12])
def test_ten_digits(control):
    result = rmcserve.solve(GROWTH, rtol=1e-10, method={"control": control})
    assert_right(result, math.exp(math.sin(10)))
    assert result.unbiased


def test_branching_solves_example_2_5_1():
    result = rmcserve.solve(ode("y' = y^2", "y(1) = -1", "y(2)", method={"name": "rmc", "control": "none"}, atol=1e-3))
    assert_right(result, -0.5)
    assert result.unbiased


@pytest.mark.parametrize("options", [{"control": "none"}, {"control": 0, "splitting": 2}, {}], ids=str)
def test_branching_is_unbiased_for_a_system_of_mixed_degree(options):
    problem = ode(["x' = x - x*y", "y' = t*x^2*y - y"], ["x(0) = 0.5", "y(0) = 1"], ["x(0.6)", "y(0.6)"])
    truth = classical(lambda t, u: [u[0] - u[0] * u[1], t * u[0] ** 2 * u[1] - u[1]], [0.5, 1], 0.6)
    result = rmcserve.solve(problem, method={"name": "rmc", **options}, samples=50_000)
    assert_right(result, *truth, status="finished", slack=1e-11)


def test_branching_names_its_horizon():
    message = failure(SQUARE, estimate="y(0.95)", method="rmc")
    assert "no variance beyond about t = 0." in message
    assert_right(rmcserve.solve(SQUARE, estimate="y(0.95)"), 20)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from(["add", "sub", "mul", "pow"]), st.integers(0, 9), st.integers(0, 9)), max_size=4)
)
def test_independent_factors_keep_a_polynomial_and_use_no_copy_twice(steps):
    graph = Graph()
    variables = graph.symbols("x", 2)
    nodes = [*variables, graph.constant(1.5)]
    for op, left, right in steps:
        nodes.append(nodes[left % len(nodes)].apply(op, 2 if op == "pow" else nodes[right % len(nodes)]))
    count = int(demands(nodes[-1:], variables).get(nodes[-1], 1))
    copies = {variable: graph.symbols("copy", count) for variable in variables}
    (estimate,) = with_independent_factors(nodes[-1:], copies)

    def value(node, bindings):
        return substitute([node], {symbol: graph.constant(x) for symbol, x in bindings.items()})[0].value

    # The estimate is affine in each copy, so errors of opposite sign in one copy cancel.
    means = dict(zip(variables, (0.7, -1.1), strict=True))
    for noisy in range(count):
        sides = [
            value(estimate, {c: means[x] + sign * (at == noisy) for x in variables for at, c in enumerate(copies[x])})
            for sign in (-1, 1)
        ]
        assert np.mean(sides) == pytest.approx(value(nodes[-1], means), rel=1e-9, abs=1e-9)


def test_the_order_of_example_3_2_5():
    steps = [1 / 8, 1 / 16, 1 / 32]
    results = [rmcserve.solve(EXAMPLE_3_2_5, method={"step": h, "control": 1}, samples=20_000) for h in steps]
    for result in results:
        assert_right(result, 1, status="finished")
        assert not result.unbiased
    assert slope(steps, [result.estimates[0].variance for result in results]) / 2 == pytest.approx(2.5, abs=0.15)


def test_the_bias_of_a_coarse_step_is_measured():
    method = {"step": 0.25, "control": "none"}
    (estimate,) = rmcserve.solve(EXAMPLE_3_2_5, method=method, samples=2_000_000).estimates
    assert 6 * estimate.std_error < abs(estimate.mean - 1) < estimate.half_width < 4 * abs(estimate.mean - 1)
    result = rmcserve.solve(EXAMPLE_3_2_5, method=method, atol=1e-4)
    assert (result.status, codes(result)) == ("out_of_budget", {"step_too_large"})


@pytest.mark.parametrize(
    ("equations", "conditions", "estimate", "truth"),
    [
        ("y'' = (1 - y^2)*y' - y", ["y(0) = 2", "y'(0) = 0"], "y(20)", 2.008149762174948),
        ("(1 + y^2)*y' = 1", "y(0) = 0", "y'(4/3)", 0.5),
        ("y' = y*(1 - y)", "y(0) = 0.5", "y(-3)", 1 / (1 + math.exp(3))),
        ("y' = 1 + sqrt(y)", "y(0) = 0", "y(2 - 2*log(2))", 1),
        ("v' = -1 - v*abs(v)", "v(0) = 1", "v(2)", -math.tanh(2 - math.pi / 4)),
        ("x'' = -sign(x)", ["x(0) = 1", "x'(0) = 0"], "x(2*sqrt(2))", -1),
        ("y' = y^2*normal_pdf((t - 1)/1e-6)/1e-6", "y(0) = 0.5", "y(2)", 1),
        ("y' = -y", "y(0) = 1", "integral(y(s)^2, s, 0, 2)", (1 - math.exp(-4)) / 2),
        ("y' = y^2", "y(0) = 1", "y(0.99)", 100),
        ("x'' = -1e3*(x > 0)*(x < 0.001)", ["x(0) = -3", "x'(0) = 2"], "x'(7)", math.sqrt(2)),
        ("x'' = -normal_pdf(x/1e-4)/1e-4", ["x(0) = -3", "x'(0) = 2"], "x'(7)", math.sqrt(2)),
        ("h' = -(h > 0)", "h(0) = 1", "h(3) + 1", 1),
        ("y'' + 2/t*y' + y^5 = 0", ["y(0) = 1", "y'(0) = 0"], "y(3)", 0.5),
        (
            ["x'' = -x/(x^2 + y^2)^1.5", "y'' = -y/(x^2 + y^2)^1.5"],
            ["x(0) = 0.1", "x'(0) = 0", "y(0) = 0", "y'(0) = sqrt(19)"],
            "x(2*pi)",
            0.1,
        ),
    ],
)
def test_nonlinear_rrmc(equations, conditions, estimate, truth):
    result = rmcserve.solve(ode(equations, conditions, estimate, rtol=1e-7))
    assert_right(result, truth, slack=1e-12)
    assert not result.unbiased


def test_chaos_is_followed_while_it_can_be_and_then_named():
    truth = classical(
        lambda t, u: [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]], [1] * 3, 5
    )
    assert_right(rmcserve.solve(LORENZ, atol=1e-6), truth[0], slack=1e-9)
    # By then the samples fill the attractor, and their mean is near 0 at any step.
    result = rmcserve.solve(LORENZ, estimate="x(60)", atol=1, method={"step": 0.02})
    assert result.status == "unreliable"
    assert "sensitive" in codes(result)


@pytest.mark.parametrize(
    ("equations", "conditions", "estimate", "says"),
    [
        ("y' = y^2", "y(0) = 1", "y(2)", "blows up near t = 1,"),
        ("y' = y^2", "y(0) = 1", "y(1)", "blows up near t = 1,"),
        ("y' = 1 + y^2", "y(0) = 0", "y(-2)", "blows up near t = -1.5708"),
        ("y' = -sqrt(y)", "y(0) = 1", "y(3)", "sqrt(y) is undefined near t = 2"),
        ("y'' = 1000*(1 - y^2)*y' - y", ["y(0) = 2", "y'(0) = 0"], "y(3000)", "nonlinear equations are stiff"),
        ("y' = -sign(y)", "y(0) = 1", "y(2)", "switches back and forth near t = 1"),
    ],
)
def test_what_ends_a_solution_is_named(equations, conditions, estimate, says):
    assert says in failure(ode(equations, conditions, estimate))


def test_mild_nonlinear_stiffness_is_solved_and_named():
    result = rmcserve.solve(ode("y' = -2000*(y^3 - (2 + sin(t))^3)/12 + cos(t)", "y(0) = 2", "y(2)"))
    assert_right(result, 2 + math.sin(2))
    assert codes(result) == {"stiff"}


def test_the_digits_do_not_depend_on_threads():
    one, two = (comparable(rmcserve.solve(LORENZ, threads=threads)) for threads in (1, 2))
    assert one == two


@pytest.mark.parametrize("method", [{"name": "rmc", "control": "none"}, "auto"], ids=str)
def test_sensitivities_of_example_2_6_2_come_in_one_pass(method):
    problem = ode(
        "y' = a*y", "y(0) = c", ["diff(y(1), a)", "diff(y(1), c)", "diff(diff(y(1), c), a)", "diff(y(1), a, 2)"]
    )
    result = rmcserve.solve(problem, parameters={"a": 1, "c": 2}, method=method, rtol=3e-3)
    assert_right(result, 2 * math.e, math.e, math.e, 2 * math.e)
    assert result.unbiased


def test_sensitivities_of_a_nonlinear_equation():
    times = np.array([1.0, 3.0])
    decay, keys = np.exp(-times), {"parameters": {"r": 1, "y0": 0.1, "q": "2*r"}, "grid": {"t": times}, "rtol": 1e-8}
    estimates = ["diff(y(t), r)", "diff(log(y(t)), y0)", "diff(y(t), t)"]
    result = rmcserve.solve(ode("y' = q/2*y*(1 - y)", "y(0) = y0", estimates, **keys))
    y = 1 / (1 + 9 * decay)
    assert_right(result, 9 * times * decay * y**2, 100 * decay * y, y * (1 - y), slack=1e-15)


def test_a_sensitivity_to_a_time():
    problem = ode(
        "y' = y", "y(a) = 1", ["diff(y(b), a)", "diff(integral(y(s), s, 0, b), b)"], parameters={"a": 0, "b": 1}
    )
    assert_right(rmcserve.solve(problem), -math.e, math.e)


def test_noise_does_not_take_a_solution_past_the_root_that_it_starts_from():
    problem = ode("y' = 1 + sqrt(y)", "y(0) = 0", "y(2 - 2*log(2))", method={"step": 0.1, "control": 1})
    assert_right(rmcserve.solve(problem, samples=400_000), 1, status="finished")
    with pytest.raises(rmcserve.SolveError, match="undefined near t = 2"):
        rmcserve.solve(ode("y' = -sqrt(y)", "y(0) = 1", "y(3)"))


def test_steps_are_halved_if_the_pilots_left_too_much_bias(monkeypatch):
    def coarsest(*arguments):
        yield None
        return 1.0

    problem = ode("y' = 1 + sin(y)", "y(0) = 0", "y(3)", method={"control": "none"})
    monkeypatch.setattr("rmcserve._estimation.tuning.refined", coarsest)
    loose, tight = (rmcserve.solve(problem, atol=atol) for atol in (0.1, 1e-4))
    assert_right(tight, 2 * math.atan(2) + math.pi / 2)
    assert tight.details["steps_per_sample"] >= 2 * loose.details["steps_per_sample"]
