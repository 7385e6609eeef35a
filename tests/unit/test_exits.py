"""The orders and variances of the walks that solve PDEs."""

import math

import numpy as np
import pytest

import rmcserve
from tests.support import assert_right, codes, pde, slope

DISC = pde("x y", "laplacian(u) = -4", "ball(0, 1)", "u = 0 on boundary", "u(0, 0)")
SOLUTION = "exp(x)*sin(2*y)"
EQUATION = f"laplacian(u) + y*u_x - u = (y - 4)*{SOLUTION}"
SMOOTH = pde("x y", EQUATION, "ball(0, 1)", f"u = {SOLUTION} on boundary", "u(0.2, 0.3)")
SMOOTH_TRUTH = math.exp(0.2) * math.sin(0.6)


def estimate(problem, samples, name="gobet_menozzi", **options):
    return rmcserve.solve(problem, method={"name": name, **options}, samples=samples).estimates[0]


@pytest.mark.parametrize(("shift", "order"), [(True, 1), (False, 0.5)])
def test_the_shift_raises_the_weak_order_from_a_half_to_one(shift, order):
    steps = [0.064, 0.032, 0.016, 0.008]
    estimates = [estimate(DISC, 2_000_000 if shift else 100_000, step=step, shift=shift) for step in steps]
    assert all(each.mean - 1 > 10 * each.std_error for each in estimates)
    assert slope(steps, [each.mean - 1 for each in estimates]) == pytest.approx(order, abs=0.15)


def test_the_lattice_is_of_first_order_in_its_step():
    problem = pde("x t", "u_t = u_xx", None, "u = cos(2*x) at t = 0", "u(0, 0.25)")
    steps = [1 / 8, 1 / 16, 1 / 32]
    errors = [estimate(problem, 2_000_000, "lattice", step=step).mean - 1 / math.e for step in steps]
    assert slope(steps, errors) == pytest.approx(1, abs=0.25)


def test_the_shell_leaves_a_bias_that_the_interval_holds():
    shells = [0.2, 0.1, 0.05]
    estimates = [estimate({**DISC, "estimate": "u(0.5, 0)"}, 1_000_000, "spheres", shell=shell) for shell in shells]
    assert slope(shells, [each.mean - 0.75 for each in estimates]) == pytest.approx(1, abs=0.2)
    assert all(10 * each.std_error < 0.75 - each.mean < each.half_width for each in estimates)


def test_the_exact_solution_as_control_leaves_a_floor_that_falls_with_the_step():
    steps = [4e-3, 1e-3, 2.5e-4]
    estimates = [estimate(SMOOTH, 20_000, step=step, control=SOLUTION) for step in steps]
    assert slope(steps, [each.variance for each in estimates]) == pytest.approx(1, abs=0.12)
    assert estimates[-1].variance < estimate(SMOOTH, 20_000, step=steps[-1]).variance / 200
    assert abs(estimates[-1].mean - SMOOTH_TRUTH) < 2.5 * estimates[-1].half_width


def test_a_wrong_control_costs_variance_but_not_the_answer():
    result = rmcserve.solve(SMOOTH, method={"control": "3*x*y - 2*y"}, atol=0.02)
    assert_right(result, SMOOTH_TRUTH)
    assert result.estimates[0].variance > estimate(SMOOTH, 20_000, step=4e-3).variance


def test_a_table_or_an_earlier_field_is_a_control_too():
    axis, plain = np.linspace(-1, 1, 41), estimate(SMOOTH, 20_000, step=1e-3).variance
    table = {"grid": {"y": axis, "x": axis}, "mean": np.exp(axis) * np.sin(2 * axis[:, None])}
    assert estimate(SMOOTH, 20_000, step=1e-3, control=table).variance < plain / 50
    coarse = {"grid": {"x": axis[::5], "y": axis[::5]}, "estimate": "u(x, y)", "method": "gobet_menozzi", "atol": 0.1}
    controlled = estimate(SMOOTH, 20_000, step=1e-3, control=rmcserve.solve(SMOOTH, **coarse).estimates[0])
    assert controlled.variance < plain / 5
    assert abs(controlled.mean - SMOOTH_TRUTH) < 2.5 * controlled.half_width


def test_coupled_levels_cut_the_cost_of_a_tight_tolerance():
    method = {"name": "gobet_menozzi"}
    summed, single = (rmcserve.solve(DISC, method=method | {"levels": each}, atol=4e-3) for each in (True, False))
    assert_right(summed, 1)
    assert_right(single, 1)
    assert summed.steps < single.steps


def test_sobol_points_in_the_first_spheres_cut_the_error():
    problem = pde("x y", "laplacian(u) = 0", "box(0, 1)", "u = x*y on boundary", "u(0.3, 0.4)")
    even, random = (estimate(problem, 2**17, "spheres", points=points) for points in ("sobol", "random"))
    assert even.std_error < 0.7 * random.std_error
    assert abs(even.mean - 0.12) < 2.5 * even.half_width


def test_each_point_has_scrambles_of_its_own():
    problem = pde("x y", "laplacian(u) = 0", "box(0, 1)", "u = x*y on boundary", "u(0.3, 0.4)")
    many = estimate({**problem, "estimate": "sum(u(0.3 + i*1e-9, 0.4), i, 1, 64)/64"}, 2**15, "spheres")
    assert many.std_error < estimate(problem, 2**15, "spheres").std_error / 3


def test_a_step_that_is_too_long_for_the_tolerance_is_said_to_be():
    result = rmcserve.solve(DISC, method={"step": 0.05}, atol=1e-3)
    assert (result.status, codes(result)) == ("out_of_budget", {"step_too_large"})
    assert_right(result, 1, status="out_of_budget")
