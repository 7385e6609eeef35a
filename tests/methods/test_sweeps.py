"""Sweeps: a grid name wherever a parameter may stand, and a status for each value."""

import math
from contextlib import closing

import numpy as np
import pytest
from scipy import special

import rmcserve
from tests.support import (
    REACH,
    assert_right,
    codes,
    comparable,
    expectation,
    failure,
    integral_equation,
    ode,
    pde,
    refusal,
    sde,
)

K = np.array([0.0, 0.5, 1.0, 2.0])
SWEEPS = {
    "a rate": (ode("y' = -k*y", "y(0) = 1", "y(1)"), np.exp(-K)),
    "a condition": (ode("y' = -y^2", "y(0) = k", "y(1)", atol=1e-5), K / (1 + K)),
    "a boundary value": (ode("y'' = y", ["y(0) = 0", "y(1) = k"], "y'(0)", atol=1e-6), K / math.sinh(1)),
    "a random ode": (ode("y' = R*y", "y(0) = 1", "E[y(1)]", parameters={"R": "normal(0, k/4)"}), np.exp(K**2 / 32)),
    "a noise": (sde("dX = -X*dt + k*dW", "X(0) = 1", "E[X(1)^2]"), math.exp(-2) + K**2 * (1 - math.exp(-2)) / 2),
    "a definition": (sde("dX = a*dt + dW", "X(0) = 1", "E[X(1)] + k", definitions="a = 2*k"), 1 + 3 * K),
    "a sensitivity": (sde("dX = k*X*dt + 0.1*X*dW", "X(0) = 1", "diff(E[X(1)], k)"), np.exp(K)),
    "a density": (
        sde("dX = k*dt + dW", "X(0) = 0", "density(X(1), 0)", atol=3e-3),
        np.exp(-(K**2) / 2) / math.tau**0.5,
    ),
    "a shape": (expectation("E[X]", {"X": "weibull(1 + k, 1)"}), special.gamma(1 + 1 / (1 + K))),
    "a kernel": (integral_equation("f(x) = 1 + k*integral(f(y), y, 0, x)", "f(1)"), np.exp(K)),
    "a potential": (
        pde("x y", "laplacian(u) = k^2*u", "ball(0, 1)", "u = 1 on boundary", "u(0, 0)", atol=5e-3),
        1 / special.i0(K),
    ),
    "a domain": (
        pde("x y", "laplacian(u) = -4", "ball(0, 1 + k)", "u = 0 on boundary", "u(0.5, 0)", rtol=5e-3),
        (1 + K) ** 2 - 0.25,
    ),
    "a matrix": (
        ode(
            "y' = k*A*y",
            "y(0) = v",
            "y[1](1)",
            kind="linear_system",
            data={"A": [[-1, 1], [1, -1]], "v": [1, 0]},
            atol=5e-3,
        ),
        (1 + np.exp(-2 * K)) / 2,
    ),
}


@pytest.mark.parametrize(("problem", "truth"), SWEEPS.values(), ids=SWEEPS)
def test_a_grid_name_may_stand_wherever_a_parameter_may(problem, truth):
    result = rmcserve.solve(problem, grid={"k": K})
    assert_right(result, truth)
    assert result[0].status.tolist() == ["converged"] * 4
    assert not {"unused_grid", "unused_parameter"} & codes(result)


def test_the_axes_follow_the_grid():
    grid = {"a": [1, 2], "t": [0.5, 1, 1.5], "gamma": [0.1, 0.2, 0.3, 0.4]}
    result = rmcserve.solve(ode("y' = -gamma*y", "y(0) = a", ["y(t)", "y(2)"], grid=grid))
    a, t, gamma = np.ix_(*grid.values())
    assert_right(result, a * np.exp(-gamma * t), (a * np.exp(-gamma * 2))[:, 0])
    assert list(result[0].grid) == ["a", "t", "gamma"]
    assert [row["at"] for row in result.details["sweep"]][1] == {"a": 1, "gamma": 0.2}


@pytest.mark.parametrize("method", ["auto", "mlmc"])
def test_all_values_share_their_random_numbers(method):
    problem = sde("dS = 0.1*S*dt + 0.3*S*dW", "S(0) = S0", "E[sum(S(i/4), i, 1, 4)]", method=method, samples=2048)
    (estimate,) = rmcserve.solve(problem, grid={"S0": "linspace(1, 50, 50)"}).estimates
    assert np.ptp(estimate.mean / estimate.grid["S0"]) < 1e-6 * estimate.half_width[0]


def test_the_digits_do_not_depend_on_the_threads():
    one, two = (rmcserve.solve(SWEEPS["a kernel"][0], grid={"k": K}, threads=threads) for threads in (1, 3))
    assert comparable(one) == comparable(two)


def test_a_value_far_from_the_others_is_tuned_for_itself():
    problem = sde("dS = 0.2*S*dW", "S(0) = S0", "E[max(S(1) - 100, 0)]", grid={"S0": [35, 100, 110]}, rtol=1e-2)
    spot = np.array([35, 100, 110])
    d = np.log(spot / 100) / 0.2 + 0.1
    assert_right(rmcserve.solve(problem), spot * special.ndtr(d) - 100 * special.ndtr(d - 0.2))


def test_a_value_that_fails_does_not_hide_the_others():
    result = rmcserve.solve(sde("dX = sqrt(k)*dW", "X(0) = 0", "E[X(1)^2]", grid={"k": [1, -1, 2]}))
    assert result.status == "unreliable"
    assert result[0].status.tolist() == ["converged", "unreliable", "converged"]
    assert np.isnan(result[0].mean[1])
    assert (np.abs(result[0].mean - [1, 0, 2]) <= REACH * result[0].half_width)[[0, 2]].all()
    (warning,) = result.warnings
    assert (warning.code, warning.message) == ("failed_value", "at k = -1, equations[0]: sqrt(k) is undefined")


def test_a_sweep_whose_values_all_fail_is_an_error():
    assert "unknown name 'z'" in refusal(ode("y' = k*y + z", "y(0) = 1", "y(1)", grid={"k": [1, 2]})).message
    assert failure(sde("dX = k*dW", "X(0) = 0", "E[log(X(1))]", grid={"k": [1, 2]})).startswith("at k = 2, log(X(1))")


def test_an_estimate_without_a_mean_does_not_hide_the_others():
    problem = expectation(["E[1/(X + Y)]", "E[X^2]"], {"X": "normal(1, 1)", "Y": "normal(0, 1)"}, rtol=1e-4)
    result = rmcserve.solve(problem)
    assert [result.status, result[0].status, result[1].status] == ["unreliable", "unreliable", "converged"]
    assert abs(result[1].mean - 2) <= REACH * result[1].half_width <= REACH * 2.001e-4


def test_a_value_that_runs_out_of_time_does_not_hide_the_others():
    problem = sde("dX = k*X*dW", "X(0) = 1", "P[X(1) > 1]", method={"points": "random"}, atol=1e-9, max_seconds=3)
    result = rmcserve.solve(problem, grid={"k": [0, 1]})
    assert [result.status, *result[0].status] == ["out_of_budget", "converged", "out_of_budget"]
    assert abs(result[0].mean[1] - special.ndtr(-0.5)) <= REACH * result[0].half_width[1]


def test_limits_and_faults_of_the_grid():
    problem = ode("y' = -k*y", "y(0) = 1", "y(t)")
    assert "limit of 4,096 for a sweep" in refusal(problem, grid={"k": "linspace(0, 1, 5000)", "t": [1]}).message
    assert "grid limit" in refusal(problem, grid={"k": "linspace(0, 1, 500)", "t": "linspace(0, 1, 500)"}).message
    assert "another axis cannot use" in refusal(problem, grid={"k": [1, 2], "t": "linspace(0, k, 3)"}).message


@pytest.mark.parametrize(
    "problem",
    [
        ode("y' = x*y", "y(0) = 1", "y(x)"),
        ode("y'' = f", ["y(0) = 0", "y(2) = 0"], "y'(x/2)", definitions="f = x"),
        sde("dX = x*dW", "X(0) = 0", "E[X(x)^2]"),
        sde("dX = x*dW", "X(0) = 0", "E[X_x^2]"),
    ],
)
def test_a_name_that_may_be_the_variable_is_not_swept(problem):
    assert 'set variables = ["x"]' in refusal(problem, grid={"x": [1, 2]}).message


def test_the_variable_settles_what_such_a_name_means():
    problem, x = ode("y' = x*y", "y(0) = 1", "y(x)", grid={"x": [1, 2]}), np.array([1, 2])
    assert_right(rmcserve.solve(problem, variables="x"), np.exp(x**2 / 2))
    assert_right(rmcserve.solve(problem, variables="t"), np.exp(x**2))
    assert_right(rmcserve.solve(problem, equations="dy/dt = x*y"), np.exp(x**2))


def test_a_hard_value_does_not_starve_the_easy_ones():
    problem = sde("dX = -k*sin(X)*dt + dW", "X(0) = 1", "E[X(1)^2]", grid={"k": [0, 0.2, 3e5, 0.3, 0.4]}, rtol=0.02)
    with closing(rmcserve.stream(problem, max_seconds=600)) as snapshots:
        (estimate,) = next(each for each in snapshots if np.isfinite(each[0].mean).sum() >= 4).estimates
    assert np.isnan(estimate.mean[2])
    assert abs(estimate.mean[0] - 2) <= REACH * estimate.half_width[0]


@pytest.mark.parametrize(("law", "truth"), [("poisson(m)", [1, 1, 1]), ("beta(m, 1)", [1 / 4, 1 / 9, 1 / 16])])
def test_each_value_has_its_own_likelihood_ratio(law, truth):
    assert_right(rmcserve.solve(expectation("diff(E[X], m)", {"X": law}, grid={"m": [1, 2, 3]}, rtol=0.01)), truth)


def test_a_constant_is_not_swept_and_a_warning_says_so():
    result = rmcserve.solve(ode("y' = e", "y(0) = 0", "y(1)*e", grid={"e": [1, 2]}))
    assert_right(result, [math.e, 2 * math.e])
    assert "built-in constant" in result.warnings[0].message
