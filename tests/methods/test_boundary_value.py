"""Linear boundary value problems."""

import math

import numpy as np
import pytest
from scipy.special import airy, erf

import rmcserve
from tests.support import assert_right, codes, comparable, failure, ode, refusal

METHODS = ["rmc", "coupled_splitting", "rrmc"]
POINTS = np.linspace(0, 1, 5)


def dirichlet(k, **keys):
    """Example 3.1.6."""
    return ode("y'' = y", ["y(-k) = exp(-k)", "y(k) = exp(k)"], "y(0)", parameters={"k": k}, **keys)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("equation", "conditions", "truth"),
    [
        ("y' = y", "integral(y(s), s, 0, 1) = e - 1", np.exp(POINTS)),
        ("y'' = y'/2 + t*y + (0.5 - t)*exp(t)", ["y(0) = 1", "y'(1) + 2*y(1) = 3*e"], np.exp(POINTS)),
        ("y'' = (3 + t)*(y - t^2) + 2", ["y'(0) = 0", "y'(1) = 2"], POINTS**2),
        (
            "y'' = normal_pdf((t - 0.3)/1e-6)/1e-6",
            ["y(0) = 0", "y(1) = 0"],
            np.maximum(-0.7 * POINTS, 0.3 * POINTS - 0.3),
        ),
        ("y''' = y'", ["y(0) = 1", "y(1) = e", "y'(0) + integral(s*y(s), s, 0, 1) = 2"], np.exp(POINTS)),
    ],
    ids=["example 3.1.4", "Robin", "Neumann", "point load", "three conditions"],
)
def test_each_method_takes_each_condition(method, equation, conditions, truth):
    result = rmcserve.solve(ode(equation, conditions, "y(t)", grid={"t": POINTS}, method=method, atol=5e-3))
    assert_right(result, truth)
    assert (result.method, result.unbiased) == (method, True)


def test_example_3_1_6_has_the_variance_of_its_second_moment_equation(instruction_set):
    k, rate, points = 1.1, 1.2, 400
    s = k * ((2 * np.arange(points) + 1) / points - 1)
    t = np.append(s, 0)[:, None]
    green, line = -(k - np.maximum(t, s)) * (np.minimum(t, s) + k) / (2 * k), np.cosh(k) + t[:, 0] / k * np.sinh(k)
    kernel, source = rate * (2 * k) ** 2 / points * green**2, 2 * line * np.exp(t[:, 0]) - line**2
    second = source[-1] + kernel[-1] @ np.linalg.solve(np.eye(points) - kernel[:-1], source[:-1])
    result = rmcserve.solve(dirichlet(k, method={"name": "rmc", "roulette": rate}, samples=2_000_000))
    assert_right(result, 1, status="finished")
    assert result.estimates[0].variance == pytest.approx(second - 1, rel=0.02)


def test_example_3_1_6_loses_its_variance_where_theory_says():
    # The squared kernel on (0, 1) has the top eigenvalue 0.016435, so the limit is k = 1.334 at this rate.
    method = {"name": "rmc", "roulette": 1.2}
    before, after = (rmcserve.solve(dirichlet(k, method=method, samples=2000)) for k in (1.32, 1.35))
    assert before.details["second_moment_ratio"] == pytest.approx(0.016435 * 1.2 * 2.64**4, rel=2e-3)
    assert "no_variance" not in codes(before)
    assert "no_variance" in codes(after)
    assert after.status == "unreliable"


def test_coupled_splitting_of_example_3_1_7_saves_variance_and_reaches_further():
    def run(k, points, samples=1000):
        method = {"name": "coupled_splitting", "roulette": 1.2, "splitting": points}
        return rmcserve.solve(dirichlet(k, method=method, samples=samples))

    one, twenty = run(1.2, 1, 100_000), run(1.2, 20, 30_000)
    assert_right(twenty, 1, status="finished")
    assert twenty.estimates[0].variance < 0.6 * one.estimates[0].variance
    assert run(1.4, 20).details["second_moment_ratio"] < 1 < run(1.4, 1).details["second_moment_ratio"]
    assert run(2, 20).status == "unreliable"


@pytest.mark.parametrize(
    ("equation", "conditions", "estimate", "truth"),
    [
        ("y'' = y", ["y(0) = 1", "y(300) = 2"], "y(150)", 3 * math.exp(-150)),
        ("1e-7*y'' + y' = 1", ["y(0) = 0", "y(1) = 0"], "y(1e-7)", 1e-7 - 1 + 1 / math.e),
        ("1e-5*y'' + t*y' = 0", ["y(-1) = -1", "y(1) = 1"], "y(sqrt(1e-5))", erf(math.sqrt(0.5))),
        ("y'' = t*y", [f"y(-30) = {airy(-30)[0]}", f"y(20) = {airy(20)[0]}"], "y(10)", airy(10)[0]),
        ("y'' + 1e5*y = 0", ["y(0) = 0", "y(1) = 1"], "y(0.3)", math.sin(0.3 * 1e5**0.5) / math.sin(1e5**0.5)),
        ("y'''' = 1", ["y(0) = 0", "y'(0) = 0", "y''(1) = 0", "y'''(1) = 0"], "y(1)", 1 / 8),
        ("y'' - y = cos(t)", ["y(0) = y(2*pi)", "y'(0) = y'(2*pi)"], "y(8)", -math.cos(8) / 2),
        (
            "y'' = if(t > 0.4, 4, 1)*y",
            ["y(0) = 1", "y(1) = 0"],
            "y(0.4)",
            1 / (np.cosh(0.4) + 2 * np.sinh(0.4) / np.tanh(1.2)),
        ),
        (
            "y'' + 4*3.14^2/(1 + t)^4*y = 0",
            ["y(0) = 0", "y(1) = 1"],
            "y(0.2)",
            0.6 * math.sin(3.14 / 3) / math.sin(3.14),
        ),
        ("y'' = t*y", ["y(0) = 0", "y(1) = 0"], "y(0.2)", 0),
        ("y'' + 2*y'/t = 9*y", ["y'(0) = 0", "y(1) = 1"], "y(0)", 3 / math.sinh(3)),
    ],
    ids=[
        "long",
        "layer",
        "shock",
        "turning point",
        "waves",
        "beam",
        "periodic",
        "jump",
        "near resonance",
        "zero",
        "radial",
    ],
)
def test_auto_converges_where_plain_recursion_cannot(equation, conditions, estimate, truth):
    result = rmcserve.solve(ode(equation, conditions, estimate, rtol=1e-7))
    assert_right(result, truth, slack=1e-12 * abs(truth))
    assert result.unbiased


def test_the_sampled_remainder_does_real_work():
    left, right = airy(-1.5)[0], airy(1.5)[0]
    problem = ode("y'' = t*y", [f"y(-1.5) = {left}", f"y(1.5) = {right}"], "y(0)", samples=2**20)
    result = rmcserve.solve(problem, method={"step": 0.75, "control": "none"})

    def transfer(t):
        root = np.emath.sqrt(t)
        return np.real(
            [[np.cosh(0.75 * root), np.sinh(0.75 * root) / root], [root * np.sinh(0.75 * root), np.cosh(0.75 * root)]]
        )

    half = transfer(-0.375) @ transfer(-1.125)
    whole = transfer(1.125) @ transfer(0.375) @ half
    frozen = half[0] @ [left, (right - whole[0, 0] * left) / whole[0, 1]]
    assert_right(result, airy(0)[0], status="finished")
    assert result.estimates[0].half_width < abs(frozen - airy(0)[0]) / 3


@pytest.mark.parametrize("method", ["auto", "rmc"])
@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        ("y'' = -pi^2*y", ["y(0) = 0", "y(1) = 1"]),
        ("y'' = -pi^2*y", ["y(0) = 0", "y(1) = 0"]),
        ("y'' = cos(pi*t)", ["y'(0) = 0", "y'(1) = 0"]),
        ("y'' + 4*pi^2/(1 + t)^4*y = 0", ["y(0) = 0", "y(1) = 0"]),
        ("y' = cos(t)*y + 1", ["y(0) = y(2*pi)"]),
        ("y'' = y", ["y(0) + y(1) = 1", "2*y(0) + 2*y(1) = 2"]),
    ],
)
def test_a_problem_with_no_unique_solution_is_named(equation, conditions, method):
    assert "no unique solution" in failure(ode(equation, conditions, "y(0.3)", method=method))


def test_sensitivities_to_a_coefficient_and_to_the_length():
    problem = ode("y'' = a*y", ["y(0) = 0", "y(L) = 1"], ["diff(y(0.5), a)", "diff(y(0.5), L)"], atol=1e-9)
    by_length = -math.sinh(0.5) * math.cosh(1) / math.sinh(1) ** 2
    result = rmcserve.solve(problem, parameters={"a": 1, "L": 1})
    assert_right(result, (0.5 * math.cosh(0.5) / math.sinh(1) + by_length) / 2, by_length)


@pytest.mark.parametrize("method", METHODS)
def test_the_digits_do_not_depend_on_threads(method):
    one, two = (comparable(rmcserve.solve(dirichlet(1, method=method, atol=3e-3, threads=n))) for n in (1, 2))
    assert one == two


@pytest.mark.parametrize(
    ("keys", "field", "says"),
    [
        ({"conditions": ["y(0) = 1", "y(1) = 1", "y(2) = 1"]}, "conditions", "need 2 conditions, not 3"),
        ({"equations": "y'' + 2*y'/t = y", "conditions": ["y(0) = 2", "y(1) = 1"]}, "equations[0]", "singular"),
        ({"conditions": ["y(0) = 1", "y(inf) = 0"]}, "conditions[1]", "finite"),
        ({"conditions": ["y(0) = 1", "y'(0) = 1"], "method": "coupled_splitting"}, "method", "boundary value"),
        ({"method": {"name": "rmc", "roulette": 0.5}}, "method.roulette", "1.001"),
        ({"method": {"name": "rmc", "control": 2}}, "method.control", "does not apply"),
        ({"method": {"splitting": 2}}, "method.splitting", "does not apply"),
        ({"parameters": {"k": 1, "a": "uniform(0, 1)"}, "equations": "y'' = a*y^2"}, "equations[0]", "linear"),
    ],
)
def test_what_does_not_fit_is_refused(keys, field, says):
    error = refusal(dirichlet(1), **keys)
    assert error.field == field
    assert says in error.message


def test_the_result_says_how_much_of_it_was_sampled():
    fine = rmcserve.solve(dirichlet(1))
    assert fine.details["sampled_share"] < 1e-10
    assert "deterministic" in str(fine)
    assert "sampled_share" not in rmcserve.solve(dirichlet(0.5), method="rmc").details

    # On one cell with no polynomial, the deterministic part solves y'' = A(1/2) y, and sampling adds the rest.
    problem = ode("y'' = t*y", [f"y(0) = {airy(0)[0]}", f"y(1) = {airy(1)[0]}"], "y'(0)", atol=1e-4)
    coarse = rmcserve.solve(problem, method={"control": "none", "step": 1})
    rate = math.sqrt(0.5)
    frozen = rate * (airy(1)[0] - airy(0)[0] * math.cosh(rate)) / math.sinh(rate)
    assert_right(coarse, airy(0)[1])
    assert coarse.details["sampled_share"] == pytest.approx(abs(1 - frozen / coarse[0].mean))
    assert "deterministic" not in str(coarse)
