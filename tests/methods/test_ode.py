"""Linear initial value problems against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import rmcserve
from tests.support import GROWTH, assert_right, marked, ode, refusal

E = math.e
HARMONIC = ("y'' = -y", ["y(0) = 0", "y'(0) = 1"])
METHODS = ["auto", "rmc", {"name": "rrmc", "step": 0.25, "control": "none"}, {"name": "rrmc", "control": 1}]


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_forced_system_on_a_grid_in_both_directions(method, instruction_set):
    def slopes(t, y):
        return [y[1], math.cos(1.5 * t) - 0.3 * y[1] - (1 + t / 4) * y[0]]

    times = [2.0, 0.25, 1.0, 1.5, 0.5]
    truth = np.array([solve_ivp(slopes, (1, t), [1, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] for t in times])
    equation, conditions = "x'' + c*x' + (1 + t/4)*x = cos(1.5*t)", ["x(1) = 1", "x'(1) = 0"]
    problem = ode(equation, conditions, ["x(t)", "x'(t)", "x''(t)"], parameters={"c": 0.3}, grid={"t": times})
    result = rmcserve.solve(problem, method=method, atol=2e-3)
    assert_right(result, *truth.T, [slopes(t, y)[1] for t, y in zip(times, truth, strict=True)], slack=1e-12)
    assert result.unbiased
    assert result.details["instruction_set"] == instruction_set


@pytest.mark.parametrize(
    ("equations", "conditions", "estimate", "truth"),
    [
        ("dy/dt = −t**1 × y/2", "y(0)=1", "y(2)", 1 / E),
        ("d²y/dt² + y = 0", ["y(0) + y'(0) = 1", "y(0) - dy/dt(0) = 1"], "y(1)", math.cos(1)),
        ("d2y/dt2 = -y", ["y(0) = 1", "y′(0) = 0"], "y″(1)", -math.cos(1)),
        ("y_tt = -y", ["y(0) = 1", "y_t(0) = 0"], "y_t(1)", -math.sin(1)),
        ("y'(t) = -y(t)", "2*y(0) = 2", "y(1)", 1 / E),
        ("diff(y, t, 3) = y", ["y(0) = 1", "y'(0) = 1", "y''(0) = 1"], "y(-2)", E**-2),
        ("((1 + t)*y')' = 0", ["y(0) = 0", "y'(0) = 1"], "y(1)", math.log(2)),
        ("d/dt(t*y) = 1", "y(1) = 3", "y(2)", 2),
        ("e' = -e", "e(0) = 1", "e(1)", 1 / E),
        (["x' + y' = 2*x", "x' - y' = 0"], ["x(0) = 1", "y(0) = 0"], "y(1)", E - 1),
        ("dy[i]/dt = -i*y[i] for i in 1..2", "y(0) = [1, 2]", "dot([1, 1], y(1))", 1 / E + 2 / E**2),
        ("u[i, j]' = i*j for i in 1..2, j in 1..2", "u[i, j](0) = 0 for i in 1..2, j in 1..2", "u[2, 2](1)", 4),
        ("y'' = t*y", ["y(0) = 0.3550280538878172", "y'(0) = -0.2588194037928068"], "y(-5)", special.airy(-5)[0]),
        ("y' = y", "y(0) = 1", "y(700)/1e304", E**700 / 1e304),
        ("y' = y", "y(0) = 3", "y(0)", 3),
        (*HARMONIC, "y(2) - 3*y(1) + 1", math.sin(2) - 3 * math.sin(1) + 1),
        (*HARMONIC, "integral(s*y(s), s, 1, 2)", math.sin(2) - 2 * math.cos(2) - math.sin(1) + math.cos(1)),
    ],
)
def test_equations_as_people_write_them(equations, conditions, estimate, truth):
    result = rmcserve.solve(ode(equations, conditions, estimate, rtol=1e-7))
    assert_right(result, truth, slack=1e-13)
    assert result.estimates[0].half_width <= 1e-7 * abs(truth) * 1.001


@pytest.mark.parametrize("seed", range(5))
def test_random_systems_match_the_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    matrix, start = random.normal(size=(4, 4)), random.normal(size=4)
    equations, parameters = "y[i]' = dot(A[i], y) for i in 1..4", {"A": matrix, "v": start}
    grid = {"t": [-1, 2], "k": [1, 2, 3, 4]}
    result = rmcserve.solve(ode(equations, "y(0) = v", "y[k](t)", parameters=parameters, grid=grid, atol=1e-6))
    assert_right(result, [expm(t * matrix) @ start for t in grid["t"]], slack=1e-12)


def test_the_far_end_of_a_chain_is_not_taken_for_zero():
    equations, conditions = "y[i]' = if(i > 1, y[i-1], 0) - y[i] for i in 1..40", "y[i](0) = (i == 1) for i in 1..40"
    result = rmcserve.solve(ode(equations, conditions, "y[40](0.1)", rtol=1e-3))
    assert_right(result, math.exp(-0.1) * 0.1**39 / math.factorial(39))


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("forcing", "truth"),
    [
        ("if(t > 0.0625, 1, 0)", 1 - E**-0.9375),
        ("if(abs(t - 0.3) < 1e-7, 5e6, 0)", E**-0.7),
        ("normal_pdf((t - 0.7)/1e-8)/1e-8", E**-0.3),
        ("max(0, 1 - abs(t - 0.4)/1e-6)*1e6", E**-0.6),
        ("sech((t - 0.3)/1e-6)^2/2e-6", E**-0.7),
        ("(tanh((t - 0.3)/1e-8) - tanh((t - 0.3000001)/1e-8))*5e6", E**-0.7),
        ("1e-9/pi/((t - 0.3)^2 + 1e-18)", E**-0.7),
        ("exp(-t)/sqrt(t)", 2 / E),
    ],
)
def test_no_pulse_is_missed(forcing, truth, method):
    result = rmcserve.solve(ode(f"y' = {forcing} - y", "y(0) = 0", "y(1)", method=method, atol=3e-3))
    assert_right(result, truth, slack=1e-7)


@pytest.mark.parametrize(
    ("slope", "end", "truth"),
    [
        ("t - floor(t)", 10, 5),
        ("sign(sin(100*t))", 2 * math.pi, 0),
        ("abs(t - sin(t))", 1, math.cos(1) - 0.5),
        ("abs(t - 0.999999)", 1, (0.999999**2 + 1e-12) / 2),
        ("sin(t)/t", 10, special.sici(10)[0]),
        ("if(t > 1, log(t - 1), 0)", 2, -1),
        ("sqrt(1 - t^2)", 1, math.pi / 4),
        (
            "atan2(0.3 - t, -1)",
            1,
            -0.4 * math.pi + 0.7 * math.atan(0.7) - 0.3 * math.atan(0.3) + math.log(1.09 / 1.49) / 2,
        ),
        ("sqrt(2 - 2*cos(t)) + asin(sin(t))", 1, 4.5 - 4 * math.cos(0.5)),
        ("t^1000", 1, 1 / 1001),
    ],
)
def test_rough_coefficients_keep_a_tight_tolerance(slope, end, truth):
    assert_right(rmcserve.solve(ode(f"y' = {slope}", "y(0) = 0", f"y({end!r})", atol=1e-9)), truth, slack=1e-13)


@pytest.mark.parametrize(
    ("keys", "under_caret", "says"),
    [
        ({"equations": "y'^2 = t + y"}, "y'^2", "solve for them"),
        ({"equations": "y' = t + sin(y)", "method": "rmc"}, "sin(y)", "polynomial"),
        ({"equations": "y' = y(t - 1)"}, "y(t - 1)", "delays"),
        ({"equations": "y' = integral(y(s), s, 0, 1)"}, "integral(y(s), s, 0, 1)", "integral"),
        ({"equations": ["y' = z", "z = 2*y"]}, "z", "definitions"),
        ({"equations": "y[i]' = y[i+1] for i in 1..2"}, "y[i+1]", "no equation gives"),
        ({"equations": "y' = y + sqrt(3 - t)"}, "sqrt(3 - t)", "undefined at t"),
        ({"equations": "y' = y + 1/(t - 0.5)"}, "1/(t - 0.5)", "singular at t = 0.5"),
        ({"equations": "y' = 1e10*(t < 1) + 1e-3/abs(t - 9)"}, "1e10*(t < 1) + 1e-3/abs(t - 9)", "singular at t = 9"),
        ({"equations": "y' = g(t - 1)", "definitions": ["q = t", "g(t) = q"]}, "q", "means something else"),
        ({"equations": "y' = g(t - 1)", "definitions": "g(t) = y"}, "g(t - 1)", "delays"),
        ({"equations": "y' + y^(1) = 0"}, "y^(1)", "diff(y, t, 1)"),
        ({"equations": "y' = diff(atan(1/(t - 1)), t)"}, "diff(atan(1/(t - 1)), t)", "may jump"),
        ({"equations": "y' = y*tan(t)"}, "tan(t)", "singular at t = 1.5707"),
        ({"equations": "y' = exp(-((t - 1)/1e-18)^2)/1e-18"}, "exp(-((t - 1)/1e-18)^2)/1e-18", "too narrow"),
        ({"conditions": ["y(0) = 1", "y(0) = 2"]}, "y(0) = 2", "contradicts"),
        ({"conditions": ["y(0) = 1", "y'(0) = 1"]}, "y'(0)", "highest derivative"),
        ({"conditions": "y(0)^2 = 1"}, "y(0)^2", "linear"),
        ({"equations": "y'' = exp(y)", "conditions": ["y(0) = 1", "y(1) = 2"]}, "exp(y)", "boundary value"),
        ({"estimate": "y"}, "y", "y(1)"),
        ({"estimate": "y(t)"}, "t", "grid"),
        ({"estimate": "y(inf)"}, "y(inf)", "finite"),
        ({"estimate": "y(t)/t", "grid": {"t": [1, 0]}}, "y(t)/t", "at t = 0"),
        ({"equations": "y' = (t > k)", "estimate": "diff(y(1), k)", "parameters": {"k": 0.5}}, "t > k", "may jump"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(keys, under_caret, says):
    error = refusal(GROWTH, **keys)
    assert marked(error) == under_caret
    assert says in error.message


@pytest.mark.parametrize(
    ("definitions", "equation", "truth"),
    [
        (["f(t) = t^2", "g(t) = df(t)/dt"], "y' = g(3*t)", 4),
        (["q = t^2", "g(t) = 3*q"], "y' = g(t)", 2),
        (["g(t) = -y"], "y' = g(t)", 1 / E),
    ],
)
def test_the_variable_as_a_definitions_argument(definitions, equation, truth):
    assert_right(rmcserve.solve(ode(equation, "y(0) = 1", "y(1)", definitions=definitions)), truth)


def test_an_ill_conditioned_system_loses_no_digits_in_elimination():
    conditions = ["1000001*x(0) + 1000000*y(0) = 1", "1000000*x(0) + 999999*y(0) = 1"]
    equations = ["10001*x' + 10000*y' = x", "10000*x' + 9999*y' = x"]
    assert_right(rmcserve.solve(ode(equations, conditions, "x(1)", rtol=1e-10)), E)


def test_an_integrand_need_only_be_defined_between_its_limits():
    problem = ode("y' = 0", "y(0) = 1", "integral(y(s)/s, s, 1, t)", grid={"t": [2, 3]})
    assert_right(rmcserve.solve(problem), np.log([2, 3]))


def test_a_missing_condition_is_named():
    assert "give a condition for y'(0)" in refusal(GROWTH, equations="y'' = -y").message


def test_overflow_is_an_error():
    with pytest.raises(rmcserve.SolveError, match="overflows"):
        rmcserve.solve(ode("y' = 800*y", "y(0) = 1", "y(1)"))


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("y(1)/y(2)", math.sin(1) / math.sin(2)),
        ("y(2)^2 + y'(2)^2", 1),
        ("y(pi)^2", 0),
        ("abs(y(pi))", 0),
        ("max(y(1), y(2)) + (y(1) > 0.5)", math.sin(2) + 1),
    ],
)
def test_other_functions_of_the_solution_are_right_but_not_called_unbiased(estimate, truth):
    result = rmcserve.solve(ode(*HARMONIC, estimate, atol=1e-4, method={"step": 0.1, "control": "none"}))
    assert_right(result, truth)
    assert not result.unbiased


def test_an_undefined_function_of_the_solution_is_named():
    with pytest.raises(rmcserve.SolveError, match=r"log\(y\(4\)\) is undefined"):
        rmcserve.solve(ode(*HARMONIC, "1 + log(y(4))"))
