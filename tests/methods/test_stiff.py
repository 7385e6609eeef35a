"""Stiff linear systems, with their linear part taken exactly."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import rmcserve
from tests.support import assert_right, classical, codes, comparable, ode, refusal

COUPLED = ode(["a' = -k*a + (1 + sin(t))*b", "b' = 0.99*k*a - 2*b"], ["a(0) = 1", "b(0) = 0"], ["a(3)", "b(3)"])


@pytest.mark.parametrize("rate", ["k", "k*(2 + sin(3*t))"])
def test_the_work_does_not_grow_with_the_stiffness(rate):
    problem = ode(f"y' = -{rate}*(y - cos(t)) - sin(t)", "y(0) = 0", "y(2)", atol=1e-8)
    results = [rmcserve.solve(problem, parameters={"k": k}) for k in (1e2, 1e4, 1e6)]
    for result in results:
        assert_right(result, math.cos(2))
        assert result.unbiased
        assert result.details["linear_part"] == "exact"
        assert result.details["sampled_share"] < 1e-6
        assert result.steps < 1.5 * results[0].steps


@cache
def coupled_truth(k):
    def slopes(t, u):
        return [-k * u[0] + (1 + np.sin(t)) * u[1], 0.99 * k * u[0] - 2 * u[1]]

    return classical(slopes, [1, 0], 3, "Radau" if k > 1e3 else "DOP853")


@pytest.mark.parametrize("k", [1e2, 1e6])
def test_a_system_with_a_fast_and_a_slow_mode(k, instruction_set):
    result = rmcserve.solve(COUPLED, parameters={"k": k}, rtol=1e-6)
    assert_right(result, *coupled_truth(k), slack=1e-11)
    assert result.details["steps_per_sample"] < 64


@pytest.mark.parametrize(
    ("equations", "conditions", "estimate", "truth"),
    [
        ("x'' + 2e5*x' + 1e10*x = 1e10", ["x(0) = 0", "x'(0) = 0"], "x(1e-5) + x(1)", 2 - 2 / math.e),
        ("y' = -1000*y", "y(0) = 1", "y(0.1)", math.exp(-100)),
        ("y' = 1e5*(y - sin(t)) + cos(t)", "y(0) = 1", "y(-3)", math.sin(-3)),
        ("y' = -1e5*(y - if(t > 1, 2, 0))", "y(0) = 1", "y(1 + 1e-5) + y(3)", 4 - 2 / math.e),
        ("y' = -1e5*y + normal_pdf((t - 2)/1e-7)/1e-7", "y(0) = 0", "integral(y(s), s, 0, 3)", 1e-5),
        (
            ["x' = -1e3*cos(t)*(cos(t)*x + sin(t)*y)", "y' = -1e3*sin(t)*(cos(t)*x + sin(t)*y)"],
            ["x(0) = 1", "y(0) = 1"],
            "x(2)",
            [math.cos(2), -math.sin(2)] @ expm(np.array([[-2e3, 2], [-2, 0]])) @ [1, 1],
        ),
    ],
    ids=["defective", "tiny answer", "backwards", "jump", "pulse", "turning modes"],
)
def test_hard_stiff_problems(equations, conditions, estimate, truth):
    result = rmcserve.solve(ode(equations, conditions, estimate, rtol=1e-6))
    assert_right(result, truth, slack=1e-12 * abs(truth))
    assert result.details["linear_part"] == "exact"


def test_the_heat_equation_by_lines():
    equations = "u[i]' = 441*(if(i > 1, u[i-1], 0) - 2*u[i] + if(i < 20, u[i+1], 0)) for i in 1..20"
    times, matrix = [0.001, 0.5], 441 * (np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20))
    result = rmcserve.solve(ode(equations, "u[i](0) = 1 for i in 1..20", "u[3](t)", grid={"t": times}, rtol=1e-7))
    assert_right(result, np.array([expm(time * matrix)[2].sum() for time in times]), slack=1e-14)


@pytest.mark.parametrize("k", [3, 1e4])
def test_the_sampled_remainder_does_real_work(k):
    # With no polynomial and no forcing, all but the remainder is the solution for coefficients frozen at midpoints.
    problem = ode(["x' = -k*(1 + t)*(x - y)", "y' = -t^2*x"], ["x(0) = 0", "y(0) = 1"], "y(2)", parameters={"k": k})
    method = {"linear_part": "exact", "step": 0.5, "control": "none"}
    result = rmcserve.solve(problem, method=method, samples=200_000)

    def matrix(t):
        return np.array([[-k * (1 + t), k * (1 + t)], [-(t**2), 0]])

    truth = classical(lambda t, u: matrix(t) @ u, [0, 1], 2, "Radau")[1]
    frozen = np.linalg.multi_dot([expm(matrix(t) / 2) for t in (1.75, 1.25, 0.75, 0.25)])[1, 1]
    assert_right(result, truth, status="finished")
    assert result.estimates[0].half_width < abs(frozen - truth) / 4


def test_a_step_too_coarse_for_a_variance_is_named():
    result = rmcserve.solve(ode("y' = 30*sin(9*t)*y", "y(0) = 1", "y(6)", method={"linear_part": "exact", "step": 0.7}))
    assert result.status == "unreliable"
    assert "no_variance" in codes(result)


def test_the_digits_do_not_depend_on_threads():
    one, two = (comparable(rmcserve.solve(COUPLED, parameters={"k": 1e4}, threads=threads)) for threads in (1, 2))
    assert one == two


def test_the_linear_part_can_be_declined_and_needs_linearity():
    problem = ode("y' = -200*(y - t)", "y(0) = 0", "y(1)")
    result = rmcserve.solve(problem, method={"linear_part": "none"})
    assert_right(result, 1 - 1 / 200)
    assert result.details["steps_per_sample"] >= 400
    assert "not linear" in refusal(problem, equations="y' = -y^2", method={"linear_part": "exact"}).message
