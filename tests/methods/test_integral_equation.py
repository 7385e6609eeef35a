"""Integral equations as people write them, by each method that can take them."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rmcserve
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import Graph, substitute
from rmcserve._methods.integral_equation.axis_tables import EDGES, AxisPartition
from rmcserve._methods.integral_equation.transitions import antithetic
from rmcserve._models.integral_equation.operators import IntegrationAxis
from tests.support import TOY, assert_right, codes, comparable, failure, integral_equation, marked, refusal

E = math.e
METHODS = ["auto", "sis", "rjmcmc", "coupled_splitting"]
NORMAL = {"Z": "normal(0, 1)"}


def nystrom(kernel, source, low, high, x):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = (low + high + (high - low) * nodes) / 2, weights * (high - low) / 2
    values = np.linalg.solve(np.eye(200) - kernel(nodes[:, None], nodes) * weights, source(nodes))
    return source(x) + (kernel(x, nodes) * weights) @ values


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("equation", "estimate", "truth"),
    [
        (TOY["equations"], "f(0.5) + integral(f(s), s, 0, 1)", E**0.5 + E - 1),
        (
            "f(x) - integral(cos(4*x*y)*f(y), y, -1, 1)/3 = sin(3*x) + x^2",
            "f(0.3)",
            nystrom(lambda x, y: np.cos(4 * x * y) / 3, lambda x: np.sin(3 * x) + x**2, -1, 1, 0.3),
        ),
        ("psi(u) = 0.8*exp(-u) + 0.8*integral(exp(-z)*psi(u - z), z, 0, u)", "psi(2) + psi(0)", 0.8 * (1 + E**-0.4)),
        ("2*f(x) - integral(f(y), y, 0, x) = 2 - 1.5*x + integral(x*y*f(y), y, 0, 1)", "f(0.7)", 1),
        ("V(x) = x^2 + 0.5*E[V(0.5*x + Z)]", "V(1)", 2 / 0.875),
        ("u(x, y) = 1 + integral(integral(x*q*u(p, q), p, 0, 1), q, 0, 1)", "u(0.5, 0.2)", 4 / 3),
    ],
    ids=["example 42", "signed", "convolution", "two terms", "Bellman", "two dimensions"],
)
def test_each_method_takes_each_form(method, equation, estimate, truth):
    result = rmcserve.solve(integral_equation(equation, estimate, parameters=NORMAL, method=method, rtol=1e-2))
    assert_right(result, truth)
    assert result.method == ("sis" if method == "auto" else method)
    assert result.unbiased == (method != "rjmcmc")


@pytest.mark.parametrize("method", ["auto", "sis"])
@pytest.mark.parametrize(
    ("equation", "estimate", "truth"),
    [
        ("f(t) = 1 - integral(f(s)/sqrt(t - s), s, 0, t)/2", "f(1)", E ** (math.pi / 4) * math.erfc(math.pi**0.5 / 2)),
        ("f(t) = 1 - t^0.2/2 + 0.1*integral(f(s)*(t - s)^-0.8, s, 0, t)", "f(2)", 1),
        ("f(x) = 1 - (sqrt(x) + sqrt(1 - x))/2 + integral(f(y)/sqrt(abs(x - y)), y, 0, 1)/4", "f(0.3)", 1),
        ("f(t) = 1/sqrt(t) - pi/2 + integral(f(s)/sqrt(t - s), s, 0, t)/2", "f(1)", 1),
        (
            "f(x) = cos(1e6*x) + 0.9e6*integral(normal_pdf(1e6*(y - x))*f(y), y, -inf, inf)",
            "f(0)",
            1 / (1 - 0.9 / E**0.5),
        ),
        ("f(x) = 1 + 50*integral(normal_pdf(100*(y - 1000))*f(y), y, -inf, inf)", "f(0)", 2),
        ("f(x) = exp(-abs(x)) + integral(exp(-abs(x - y))*f(y), y, -inf, inf)/4", "f(1)", 2**0.5 * E ** -(0.5**0.5)),
        ("f(x) = exp(-x) + integral(exp(x - y)*f(y), y, x, inf)", "f(1)", 2 / E),
        ("f(x) = 1 + normal_pdf((x - 0.37)/1e-6)/1e-6 + integral(f(y), y, 0, 1)/2", "f(0.9)", 3),
        ("f(t) = 1 - integral((t - s)*f(s), s, 0, t)", "f(-2)", math.cos(2)),
        ("f(t) = 1 + integral(f(s), s, 0, t)", "f(6)", E**6),
        ("u(x) = 1 + integral(if(y < x, exp(y - x), 0)*u(y), y, 0, 2)", "u(2)", 3),
        ("f(x) = integral(x*y, y, 0, 2) + integral(f(y), y, 0, 1)/2", "f(1)", 3),
        ("gamma(x) = x + gamma(x/2)/2", "gamma(1)", 4 / 3),
        ("f(x) = 1 + integral(f(y)/sqrt(1 - y^2), y, -1, 1)/5", "f(0)", 1 / (1 - math.pi / 5)),
        ("f(t) = t + integral(f(s)/sqrt(t^2 - s^2), s, 0, t)/4", "f(1)", 4 / 3),
        ("f(x) = log(x) + 500*integral(normal_pdf(1e3*log(y/x))/y*f(y), y, 0, inf)", "f(100)", 2 * math.log(100)),
        (
            "f(x) = cos(x) + integral(f(y)/(1 - 1.998*cos(x - y) + 0.999^2), y, -pi, pi)*(1 - 0.999^2)/(4*pi)",
            "f(1)",
            math.cos(1) / 0.5005,
        ),
    ],
    ids=[
        *("Abel", "strong pole", "inner pole", "singular source", "narrow", "far off", "Lalesco", "tail", "pulse"),
        *(
            "backwards",
            "growing",
            "cut off",
            "sampled source",
            "no integral",
            "Chebyshev",
            "Abel in squares",
            "lognormal",
            "Poisson",
        ),
    ],
)
def test_proposals_follow_the_kernel(method, equation, estimate, truth):
    assert_right(rmcserve.solve(integral_equation(equation, estimate, method=method, rtol=1e-2)), truth, slack=1e-12)


@pytest.mark.parametrize(
    ("equation", "estimate", "keys", "truth"),
    [
        ("V(x) = dot(x, x) + 0.9*E[V(0.8*x + Z/2)]", "V(1)", {"Z[1..4]": "normal(0, 1)"}, 13 / 0.424),
        (
            "V(x) = sum(x^2) + 0.5*integral(product(normal_pdf(y[i] - x[i]/2), i, 1, 4)*V(y), y, -inf, inf)",
            "V(0)",
            {},
            32 / 7,
        ),
        ("V(x) = 1 + sum(x)/4*integral(V(y), y, 0, 1)", "V([1, 1, 1, 0])", {}, 2.5),
        ("V(x) = x[1] + V(A*x)/2", "V([0, 1, 0, 0])", {"A": np.eye(4, k=1).tolist()}, 0.5),
    ],
)
def test_vector_variables(equation, estimate, keys, truth):
    problem = integral_equation(equation, estimate, parameters=keys, variables="x[1..4]", rtol=1e-2)
    assert_right(rmcserve.solve(problem), truth, slack=1e-12)


@pytest.mark.parametrize(
    ("equation", "estimate", "parameters", "truth"),
    [
        ("T(x) = if(abs(x) < 4, 1 + E[T(x + 2*B - 1)], 0)", "T(0)", {"B": "bernoulli(0.5)"}, 16),
        ("S(d) = 0.9*E[d*G + S(d*G)]", "S(1)", {"G": "lognormal(0.02, 0.1)"}, 1 / (E**-0.025 / 0.9 - 1)),
        ("V(x) = x^2 + E[V(U*x)]", "V(1)", {"U": "uniform(0, 1)"}, 1.5),
        ("V(x) = x^2 + 0.5*E[V(0.5*x + Z)]", "E[V(2*Z)]", NORMAL, 5 / 0.875),
        ("V(x) = 1 + 0.9*E[V(x + Z)]", "V(0)", NORMAL, 10),
        ("V(x) = x^2 + 3e3*(x > 4) + 0.5*E[V(Z)]", "V(0)", NORMAL, 1 + 1500 * math.erfc(4 / 2**0.5)),
    ],
    ids=["exit time", "growing dividends", "undiscounted", "random start", "constant", "rare reward"],
)
def test_bellman_equations(equation, estimate, parameters, truth):
    assert_right(rmcserve.solve(integral_equation(equation, estimate, parameters=parameters, rtol=1e-2)), truth)


def test_a_reward_that_no_walk_meets_is_not_zero_for_certain():
    problem = integral_equation("V(x) = (x > 7) + 0.5*E[V(Z)]", "V(0)", parameters=NORMAL, samples=10_000)
    assert rmcserve.solve(problem).estimates[0].half_width > 1e-4


@pytest.mark.parametrize("method", ["auto", "sis"])
@pytest.mark.parametrize(
    ("equation", "estimate", "truth"),
    [
        ("V(t, s) = if(t >= 250, max(s, 0), E[V(t + 1, s + Z)])", "V(0, 0)", (250 / math.tau) ** 0.5),
        ("V(t) = if(t >= 500, 5, exp(-t/10) + V(t + 1))", "V(0)", 5 + 1 / (1 - E**-0.1)),
    ],
    ids=["payoff", "after a fading source"],
)
def test_walks_reach_a_distant_horizon(method, equation, estimate, truth):
    problem = integral_equation(equation, estimate, parameters=NORMAL, method=method, atol=0.3)
    assert_right(rmcserve.solve(problem), truth, slack=1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1e180])
def test_the_unit_of_the_source_does_not_matter(unit):
    problem = integral_equation(f"f(x) = {unit} + integral(exp(y - x)*f(y), y, 0, x)/2", "f(3)", rtol=1e-2)
    assert_right(rmcserve.solve(problem), unit * (2 - E**-1.5))


@pytest.mark.parametrize("right", ["E[if(u + 3*T - X < 0, 1, psi(u + 3*T - X))]", "if(u < 0, 1, E[psi(u + 3*T - X)])"])
def test_walks_that_never_end_give_the_least_solution(right):
    # Any mixture of the chance of ruin with 1 is a solution too, and a control variate would bring that in.
    equation = f"psi(u) = {right}"
    parameters = {"T": "exponential(1)", "X": "exponential(1)"}
    result = rmcserve.solve(integral_equation(equation, "psi(1)", parameters=parameters, atol=2e-2))
    assert_right(result, E ** (-2 / 3) / 3)
    assert result.details["control"] == "none"


@pytest.mark.parametrize(
    ("equation", "truth"),
    [
        ("V(x) = 1 + E[if(Z > 5, 1e7, V(Z)/2)]", 2 + 1e7 * math.erfc(5 / 2**0.5)),
        ("V(x) = 1 + E[V(Z)/2 - 3e9*B]", -4),
    ],
)
def test_a_rare_reward_inside_a_mean_is_found(equation, truth):
    problem = integral_equation(equation, "V(0)", parameters={**NORMAL, "B": "bernoulli(1e-9)"}, rtol=2e-2)
    assert_right(rmcserve.solve(problem), truth)


def test_a_disaster_too_rare_to_come_up_is_unreliable():
    parameters = {**NORMAL, "B": "bernoulli(1e-9)"}
    problem = integral_equation("V(x) = x + E[V(Z - 1e9*B)]/2", "V(0)", parameters=parameters, samples=10_000)
    result = rmcserve.solve(problem)
    assert result.status == "unreliable"
    assert "rare_paths" in codes(result)


@pytest.mark.parametrize(
    ("equation", "estimate", "truth"),
    [
        # The integral of E1 over the line is 2.
        ("S(t) = 1 + integral(integral(exp(-abs(t - s)/m)/m, m, 0, 1)*S(s), s, -inf, inf)/4", "S(0)", 2),
        ("f(x) = 1 + P[Z > x]*f(1)", "f(0)", 1 + 1 / math.erfc(-(0.5**0.5))),
        ("m(t) = 1 - exp(-t) + integral(m(t - s)*diff(1 - exp(-s), s), s, 0, t)", "m(2)", 2),
    ],
    ids=["integral", "mean", "derivative"],
)
def test_a_kernel_may_hold_calculus_of_known_functions(equation, estimate, truth):
    assert_right(rmcserve.solve(integral_equation(equation, estimate, parameters=NORMAL, rtol=1e-2)), truth)


@pytest.mark.parametrize(("method", "rtol"), [("auto", 2e-2), ("sis", 0.2)])
def test_small_values_on_a_grid_get_their_relative_tolerance(method, rtol):
    equation, reserves = "psi(u) = 0.8*exp(-u) + 0.8*integral(exp(-z)*psi(u - z), z, 0, u)", np.array([1, 30, 90])
    result = rmcserve.solve(integral_equation(equation, "psi(u)", grid={"u": reserves}, method=method, rtol=rtol))
    assert_right(result, 0.8 * np.exp(-0.2 * reserves))


def test_a_remote_point_that_walks_miss_is_not_given_a_narrow_interval():
    equation, reserves = "psi(u) = 0.8*exp(-u) + 0.8*integral(exp(-z)*psi(u - z), z, 0, u)", np.array([1, 90])
    problem = integral_equation(equation, "psi(u)", grid={"u": reserves}, rtol=0.2)
    assert_right(rmcserve.solve(problem, method={"name": "sis", "proposal": "kernel"}), 0.8 * np.exp(-0.2 * reserves))
    assert rmcserve.solve(problem, method={"name": "sis", "survival": 0.7}).status == "unreliable"


def test_survival_outlasts_a_series_that_starts_steeply():
    # Lucas's tree with y' = y^0.9 G and a risk aversion of 8. In the end each term is 0.99 times the last.
    equation = "p(y) = 0.99*E[(y^-0.1*G)^-8*(y^0.9*G + p(y^0.9*G))]"
    result = rmcserve.solve(integral_equation(equation, "p(1.2)", parameters={"G": "lognormal(0, 0.1)"}, samples=1024))
    assert result.details["survival"] > 0.99**2


def test_the_run_length_of_a_control_chart():
    def kernel(x, y):
        return np.exp(-50 * (y - 0.9 * x) ** 2) * 10 / math.tau**0.5

    equation = "L(x) = 1 + integral(L(y)*normal_pdf((y - 0.9*x)/0.1), y, -0.5, 0.5)/0.1"
    result = rmcserve.solve(integral_equation(equation, "L(0)", samples=1024))
    assert_right(result, truth := nystrom(kernel, np.ones_like, -0.5, 0.5, 0), status="finished")
    assert result.estimates[0].half_width < 2e-3 * truth


@pytest.mark.parametrize("method", METHODS)
def test_a_grid_shares_its_paths(method, instruction_set):
    few, many = (
        rmcserve.solve(TOY, estimate="f(x)", grid={"x": np.linspace(0, 1, count)}, method=method, samples=1024)
        for count in (8, 200)
    )
    assert_right(many, np.exp(np.linspace(0, 1, 200)), status="finished")
    assert many.steps < 5 * few.steps


def test_the_control_variate_saves_variance_and_a_poor_one_leaves_no_bias(monkeypatch):
    plain, controlled = (rmcserve.solve(TOY, method={"name": "sis", "control": c}, samples=50_000) for c in ("none", 1))
    assert_right(controlled, E**0.5, status="finished")
    assert controlled.estimates[0].variance < 1e-6 * plain.estimates[0].variance

    # A table of two nodes is 2% off.
    monkeypatch.setattr("rmcserve._methods.integral_equation.collocation._NODES", {1: (2, 2, 2)})
    poor = rmcserve.solve(TOY, method={"name": "sis", "control": 1}, samples=200_000)
    assert_right(poor, E**0.5, status="finished")
    assert 1e3 * controlled.estimates[0].variance < poor.estimates[0].variance
    assert poor.estimates[0].half_width < 1e-3


@pytest.mark.parametrize("method", ["auto", "sis", "rjmcmc"])
@pytest.mark.parametrize(
    "equation",
    [
        "f(x) = x + 6*integral(x*y*f(y), y, 0, 1)",
        "f(x) = x - 3.1*integral(x*y*f(y), y, 0, 1)",
        "f(x) = x^2 + E[f(x/2 + Z)]",
    ],
)
def test_a_divergent_series_is_named(method, equation):
    assert "Neumann series diverges" in failure(integral_equation(equation, "f(0.5)", parameters=NORMAL, method=method))


def test_auto_lets_signs_cancel_where_walks_cannot():
    problem = integral_equation("f(x) = 1 + 2*integral(cos(20*x*y)*f(y), y, 0, 1)", "f(0.3)", atol=2e-2)
    result = rmcserve.solve(problem)
    assert_right(result, nystrom(lambda x, y: 2 * np.cos(20 * x * y), np.ones_like, 0, 1, 0.3))
    assert result.method == "coupled_splitting"
    assert "diverges" in failure(problem, method="sis")


def test_cancellation_past_hope_is_unreliable():
    problem = integral_equation("f(t) = 1 - integral((t - s)*f(s), s, 0, t)", "f(60)", samples=4096)
    assert rmcserve.solve(problem).status == "unreliable"


@pytest.mark.parametrize("method", METHODS)
def test_the_digits_do_not_depend_on_threads(method):
    one, two = (comparable(rmcserve.solve(TOY, method=method, rtol=5e-3, threads=threads)) for threads in (1, 2))
    assert one == two


FAMILIES = {
    "Fredholm": (
        "f(x) = exp(x) + 0.3*a*integral(exp(x - y)*f(y), y, 0, 1)",
        "f(0.5)",
        lambda a: E**0.5 / (1 - 0.3 * a),
    ),
    "Gauss": (
        "f(x) = cos(x) + 0.5*integral(normal_pdf((y - x)/a)/abs(a)*f(y), y, -inf, inf)",
        "f(0)",
        lambda a: 1 / (1 - 0.5 * E ** (-(a**2) / 2)),
    ),
    "Bellman": ("V(x) = x^2 + 0.5*E[V(0.5*x + a*Z)]", "V(1)", lambda a: (1 + a**2) / 0.875),
}


def solver_of(family, method, frozen):
    """A function from the parameter to the result, compiled at 1, and one from the parameter to the truth."""
    equation, estimate, truth = FAMILIES[family]
    problem = integral_equation(equation, estimate, parameters={**NORMAL, "a": 1}, method=method, rtol=1e-2)
    solver = pickle.loads(pickle.dumps(rmcserve.compile(problem, vary=["a"], frozen=frozen)))
    return lambda a: solver.solve(parameters={"a": a}), truth


@pytest.mark.parametrize(
    ("family", "method"),
    [*(("Gauss", method) for method in ("auto", "sis")), ("Fredholm", "auto"), ("Bellman", "coupled_splitting")],
)
def test_a_frozen_solver_is_smooth(family, method):
    solve, truth = solver_of(family, method, frozen=True)
    values = np.linspace(0.8, 1.2, 7)
    errors = np.array([solve(a)[0].mean - truth(a) for a in values])
    # Fresh random numbers would scatter the errors by half a half-width.
    assert np.abs(errors - np.polyval(np.polyfit(values, errors, 3), values)).max() < 0.1 * solve(1)[0].half_width
    ours, true = ((f(1 + 1e-6) - f(1 - 1e-6)) / 2e-6 for f in (lambda a: solve(a)[0].mean, truth))
    assert ours == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_a_solver_is_honest_far_from_its_tuning(method, frozen):
    solve, truth = solver_of("Fredholm", method, frozen)
    assert comparable(solve(1)) == comparable(solve(1))
    trusted = {a: result for a in (2.5, 0.1, 0, -1) if (result := solve(a)).status != "unreliable"}
    assert len(trusted) >= (2 if frozen else 4)
    for a, result in trusted.items():
        assert_right(result, truth(a), status="finished" if frozen and result.status == "finished" else "converged")
    with pytest.raises(rmcserve.SolveError, match="diverges"):
        solve(10)


@pytest.mark.parametrize("method", ["auto", "sis"])
def test_borrowed_tables_give_way_to_a_kernel_that_they_would_miss(method):
    solve, truth = solver_of("Gauss", method, frozen=True)
    assert "retuned" not in codes(solve(1.1))
    for a in (1e-9, 30):
        result = solve(a)
        assert "retuned" in codes(result)
        assert_right(result, truth(a), status="finished" if result.status == "finished" else "converged")


@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_passes_through_a_kernel_of_zero(method):
    equation, estimate, truth = FAMILIES["Fredholm"]
    values = np.array([0, 1, -1])
    assert_right(
        rmcserve.solve(integral_equation(equation, estimate, grid={"a": values}, method=method, rtol=2e-2)),
        truth(values),
    )


def test_the_result_says_how_little_sampling_added_to_a_coarse_solution():
    assert 0 < rmcserve.solve(TOY).details["sampled_share"] < 1e-3
    # An integral of the coarse solution is sampled too.
    assert rmcserve.solve(TOY, estimate="integral(f(s), s, 0, 1)").details["sampled_share"] == pytest.approx(1)
    assert "sampled_share" not in rmcserve.solve(TOY, method="sis", rtol=1e-2).details


@pytest.mark.parametrize(
    ("keys", "under_caret", "says"),
    [
        ({"equations": "integral(exp(x*y)*f(y), y, 0, 1) = x"}, "integral(exp(x*y)*f(y), y, 0, 1) = x", "first kind"),
        ({"equations": "f(x) = f(x) + integral(f(y), y, 0, 1)"}, "f(x) = f(x) + integral(f(y), y, 0, 1)", "first kind"),
        ({"equations": "f(x) = if(x < 0, 0, E[f(x + Z)])"}, "f(x) = if(x < 0, 0, E[f(x + Z)])", "eigenfunction"),
        ({"equations": "f(x) = 1 + integral(f(y)^2, y, 0, x)"}, "f(y)^2", "nonlinear"),
        ({"equations": "f(x) = max(x, E[f(x + Z)]/2)"}, "max(x, E[f(x + Z)]/2)", "nonlinear"),
        ({"equations": "f(x) = integral(x*y, y, 0, 1)"}, "f(x) = integral(x*y, y, 0, 1)", "kind expectation"),
        ({"equations": "f(x) = 1 + f(f(x))/2"}, "f(f(x))", "cannot depend"),
        ({"equations": "f'(x) = 1 + integral(f(y), y, 0, x)"}, "f'", "integro-differential"),
        ({"equations": "f(x) = cso(x) + integral(f(y), y, 0, x)"}, "cso", "did you mean 'cos'"),
        ({"equations": "f(x) = 1 + f(x + Z)/2"}, "f(x) = 1 + f(x + Z)/2", "inside E[...]"),
        ({"equations": "f(x) = 1 + f(x/2)/2", "method": "rjmcmc"}, "f(x) = 1 + f(x/2)/2", "use sis"),
        ({"estimate": "f(1, 2)"}, "f(1, 2)", "1 coordinate"),
        ({"estimate": "f(Z)"}, "f(Z)", "inside E[...]"),
        ({"estimate": "diff(f(1), k)"}, "diff(f(1), k)", "sensitivities"),
        ({"method": {"name": "sis", "proposal": "poisson(2)"}}, "poisson(2)", "continuous"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(keys, under_caret, says):
    error = refusal({**TOY, "parameters": {**NORMAL, "k": 1}}, **keys)
    assert marked(error) == under_caret
    assert says in error.message


@pytest.mark.parametrize(
    ("equation", "says"),
    [
        ("f(x) = 1 + integral(f(y)/(x - y), y, 0, x)/9", "too strong"),
        ("f(x) = 1 + integral(f(y)*(1 - y^2)^-0.8, y, 0, 1)/9", "too strong"),
        ("f(x) = log(x) + integral(f(y), y, -1, 1)/4", "log(x) is undefined"),
    ],
)
def test_what_is_undefined_on_the_way_is_named(equation, says):
    assert says in failure(TOY, equations=equation)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(-2, 2), st.sampled_from([4.0, math.inf]), st.integers(0, 1000))
def test_any_table_integrates_without_bias(centre, low, high, seed):
    graph = Graph()
    y, u = graph.symbols("y", 2)
    integrand = (-abs(y - centre)).apply("exp")
    each = AxisPartition(IntegrationAxis(y, graph.constant(low), graph.constant(high)), [integrand], [])
    masses = np.diff(EDGES) * np.random.default_rng(seed).uniform(0.3, 1, (len(each.segments), len(EDGES) - 1))
    replacements, weight = each.drawn(each.table(masses), u)
    (values,) = evaluate(
        [substitute([integrand], replacements)[0] * weight], {u: (np.arange(2**16) + 0.5) / 2**16}, 2**16
    )

    def primitive(x):
        return math.copysign(-math.expm1(-abs(x - centre)), x - centre)

    assert values.mean() == pytest.approx(primitive(high) - primitive(low), rel=2e-3)


def test_every_candidate_coordinate_is_uniform():
    graph = Graph()
    shift, grid = graph.symbols("u", 3), (np.arange(1000) + 0.5) / 1000
    points = np.array([evaluate(point, dict.fromkeys(shift, grid), 1000) for point in antithetic(shift, 8)])
    for axis in range(3):
        assert np.sort(points[:, axis].ravel()) == pytest.approx((np.arange(8000) + 0.5) / 8000, abs=1e-3)
