"""Compiled solvers and sweeps of ODEs, at other parameters than those that they were tuned for."""

import math

import numpy as np
import pytest

import rmcserve
from tests.support import assert_right, codes, comparable, ode


def with_a(equation, conditions, estimate, method=None, **parameters):
    return ode(equation, conditions, estimate, parameters={"a": 1, **parameters}, method=method or "auto")


def gaussian(a):
    return math.exp(a / 32)


def mean_growth(a):
    return math.expm1(a) / a if a else 1


def logistic(a):
    return 1 / (1 + 9 * math.exp(-a))


WALLS = ("y'' = a*(1 + a*t^2)*y", ["y(0) = 1", "y(0.5) = exp(a/8)"], "y(0.25)")
STIFF = ("y' = -1e5*a^2*(2 + sin(t))*(y - a*cos(t)) - a*sin(t)", "y(0) = 0", "y(2)")
LOGISTIC = ("y' = a*y*(1 - y)", "y(0) = 0.1", "y(1)")
RANDOM = ("y' = a*U*y", "y(0) = 1", "E[y(1)]")
# A low degree leaves enough noise to see whether it moves smoothly.
NOISY = {"control": 1}
CASES = {
    "rrmc": (with_a("y' = a*cos(t)*y", "y(0) = 1", "y(2)"), lambda a: math.exp(a * math.sin(2))),
    "a moving jump": (with_a("y' = (t > a)*y", "y(0) = 1", "y(2)", NOISY), lambda a: math.exp(np.clip(2 - a, 0, 2))),
    "a moving end": (with_a("y' = -y", "y(0) = 1", "y(a)"), lambda a: math.exp(-a)),
    "nonlinear": (with_a(*LOGISTIC), logistic),
    "a given step": (with_a(*LOGISTIC, {"step": 0.06}), logistic),
    "rmc": (with_a("y' = a*y", "y(0) = 1", "y(0.3)", "rmc"), lambda a: math.exp(0.3 * a)),
    "branching": (with_a("y' = -a*y^2", "y(0) = 1", "y(0.04)", "rmc"), lambda a: 1 / (1 + 0.04 * a)),
    "stiff": (with_a(*STIFF, NOISY), lambda a: a * math.cos(2)),
    "walls": (with_a(*WALLS, NOISY), gaussian),
    "walls by rmc": (with_a(*WALLS, "rmc"), gaussian),
    "coupled_splitting": (with_a(*WALLS, "coupled_splitting"), gaussian),
    "random": (with_a(*RANDOM, U="uniform(0, 1)"), mean_growth),
    "random by rmc": (with_a(*RANDOM, "rmc", U="uniform(0, 0.2)"), lambda a: mean_growth(0.2 * a)),
    "random and nonlinear": (
        with_a("y' = -a^2*U*y^2", "y(0) = 1", "E[y(1)]", U="uniform(0, 1)"),
        lambda a: math.log1p(a**2) / a**2 if a else 1,
    ),
}
FAR = [10, 0.1, 0, -1]
every_case = pytest.mark.parametrize(("problem", "truth"), CASES.values(), ids=CASES)


@every_case
def test_a_frozen_solver_is_smooth(problem, truth):
    solver, values = rmcserve.compile(problem, vary=["a"], frozen=True), np.linspace(0.8, 1.2, 9)
    results = [solver.solve({"a": a}) for a in values]
    assert not any("retuned" in codes(result) for result in results)
    assert comparable(solver.solve()) == comparable(solver.solve())
    # Other random numbers or other steps would move an error by about half of this.
    width = results[4][0].half_width
    errors = [result[0].mean - truth(a) for result, a in zip(results, values, strict=True)]
    assert np.abs(errors - np.polyval(np.polyfit(values - 1, errors, 5), values - 1)).max() < 0.01 * width
    moved = solver.solve({"a": 1 + 1e-6})[0].mean - truth(1 + 1e-6)
    assert abs(moved - errors[4]) < 100 * 1e-6 * width + 1e-15


@every_case
def test_a_frozen_solver_is_honest_far_away(problem, truth):
    solver = rmcserve.compile(problem, vary=["a"], frozen=True)
    for a in FAR:
        result = solver.solve({"a": a})
        if not (a == 10 and result.status == "unreliable"):
            assert_right(result, truth(a), status="finished" if result.status == "finished" else "converged")


@every_case
def test_a_solver_that_may_retune_converges_far_away(problem, truth):
    solver = rmcserve.compile(problem, vary=["a"])
    for a in FAR:
        assert_right(solver.solve({"a": a}), truth(a))


@every_case
def test_a_grid_name_sweeps_a_parameter(problem, truth):
    values, others = [-1, 0, 1, 1.5], {name: value for name, value in problem["parameters"].items() if name != "a"}
    result = rmcserve.solve({**problem, "parameters": others, "grid": {"a": values}})
    assert_right(result, np.array([truth(a) for a in values]))


@pytest.mark.parametrize(
    ("equation", "conditions", "truth"),
    [
        ("y' = 1 + normal_pdf((t - a)/1e-7)/1e-7", "y(0) = 0", 3),
        ("y'' = normal_pdf((t - a)/1e-7)/1e-7", ["y(0) = 0", "y'(3) = 0"], -1.3),
        ("y' = 1 - 0.5*(abs(y - a) < 1e-3)", "y(0) = 0", 2 - 2e-3),
    ],
)
def test_a_narrow_feature_that_has_moved_is_found_again(equation, conditions, truth):
    result = rmcserve.compile(with_a(equation, conditions, "y(2)"), frozen=True).solve({"a": 1.3})
    assert_right(result, truth)
    assert "retuned" in codes(result)


def test_a_frozen_solver_keeps_to_a_given_step():
    solver = rmcserve.compile(with_a("y' = -y", "y(0) = 1", "y(a)", {"step": 0.25}), frozen=True)
    assert solver.solve({"a": 1.5}).details["step"] <= 0.25
