"""The estimators of "Recursive Monte Carlo for linear ODEs": their orders and their variances."""

import math

import pytest

import rmcserve
from tests.support import assert_right, ode, slope

E = math.e
EXPONENTIAL = ode("y' = y", "y(0) = 1", "y(1)")


def sampled(samples=1_000_000, problem=EXPONENTIAL, truth=E, **method):
    result = rmcserve.solve(problem, method=method, samples=samples)
    assert_right(result, truth, status="finished")
    return result


def variance(**method):
    return sampled(**method).estimates[0].variance


@pytest.mark.parametrize(("control", "order"), [("none", 1.5), (1, 2.5), (2, 3.5), (3, 4.5)])
@pytest.mark.parametrize(("equation", "truth"), [("y' = y", E), ("y' = cos(t)*y", E ** math.sin(1))])
def test_the_order_of_rrmc(equation, truth, control, order, instruction_set):
    steps, problem = [1 / 16, 1 / 32, 1 / 64], {**EXPONENTIAL, "equations": equation}
    variances = [variance(samples=20_000, problem=problem, truth=truth, step=h, control=control) for h in steps]
    assert slope(steps, variances) / 2 == pytest.approx(order, abs=0.08)


def test_roulette_has_the_variance_and_cost_of_equation_13():
    # A sample is 1 + the length of a falling run of uniforms, with P(length >= k) = 1/k!.
    result = sampled(name="rmc", control="none")
    assert result.estimates[0].variance == pytest.approx(3 * E - E**2, rel=0.01)
    assert result.steps / result.samples == pytest.approx(E - 1, rel=0.01)


def test_roulette_trades_variance_for_work():
    never, late, usual, early = (sampled(name="rmc", control="none", roulette=rate) for rate in ("none", 0.3, 1, 2))
    # Without roulette the second moment m solves m(t) = 2 e^t - 1 + t * integral of m; this is its series.
    terms = [1.0, 2.0]
    for power in range(2, 30):
        terms.append(2 / math.factorial(power) + terms[power - 2] / (power - 1))
    assert never.estimates[0].variance == pytest.approx(sum(terms) - E**2, rel=0.01)
    variances = [result.estimates[0].variance for result in (never, late, usual, early)]
    assert variances == sorted(variances)
    assert never.steps > 10 * late.steps > 10 * usual.steps > 10 * early.steps
    assert variances[1] * late.steps < variances[0] * never.steps / 5


def test_splitting_saves_variance():
    # With m copies, Var D(1) = integral of (1 + (e^s - 1))^2 + Var D(s)/m, less (e - 1)^2. Solved here on a grid.
    def predicted(copies, points=20_000):
        second = 0.0
        for s in ((at + 0.5) / points for at in range(points)):
            second += (E ** (2 * s) + (second - (E**s - 1) ** 2) / copies) / points
        return second - (E - 1) ** 2

    for copies in (2, 4):
        assert variance(name="rmc", control="none", splitting=copies) == pytest.approx(predicted(copies), rel=0.015)
    assert predicted(4) < predicted(2) < 0.65 * (3 * E - E**2)


def test_the_control_variate_of_equation_18_saves_variance():
    # There a sample is 5/2 + the sum of s^2/2 over a falling run. Its second moment is integrated on a grid.
    second, points = 0.0, 20_000
    for s in ((at + 0.5) / points for at in range(points)):
        mean = E**s - 1 - s - s**2 / 2
        second += (s**4 / 4 + s**2 * mean + second) / points
    found = variance(name="rmc", control=1)
    assert found == pytest.approx(second - (E - 2.5) ** 2, rel=0.015)
    assert variance(name="rmc", control=3) < found / 100 < (3 * E - E**2) / 1000


def test_coupled_recursion_solves_example_2_6_2():
    problem = ode(["y' = y", "z' = y + z"], ["y(0) = 1", "z(0) = 0"], ["y(2)", "z(2)"])
    result = rmcserve.solve(problem, method={"name": "rmc", "control": "none"}, samples=1_000_000)
    assert_right(result, E**2, 2 * E**2, status="finished")


@pytest.mark.parametrize("options", [{}, {"roulette": 3}, {"roulette": 0.2, "splitting": 2}], ids=str)
def test_the_random_correction_does_real_work(options):
    # With steps of 1 the control variate alone gives 2.5^3 = 15.6.
    problem = {**EXPONENTIAL, "estimate": "y(3)"}
    result = sampled(problem=problem, truth=E**3, step=1, control=1, **options)
    assert result.estimates[0].half_width < (E**3 - 2.5**3) / 100


def test_the_pilot_takes_smaller_steps_for_a_tighter_tolerance():
    results = [rmcserve.solve(EXPONENTIAL, method={"control": 1}, atol=atol) for atol in (1e-5, 1e-9)]
    for result in results:
        assert_right(result, E)
        assert result.samples < 20_000
    assert results[1].details["step"] < results[0].details["step"] / 10


def test_a_grid_costs_one_pass():
    method = {"step": 0.01, "control": "none"}
    point = rmcserve.solve(EXPONENTIAL, method=method, samples=10_000)
    grid = rmcserve.solve(EXPONENTIAL, method=method, samples=10_000, estimate="y(t)", grid={"t": "linspace(0, 1, 51)"})
    assert grid.steps == pytest.approx(point.steps, rel=0.02)
