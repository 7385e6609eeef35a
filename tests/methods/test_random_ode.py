"""ODEs with random parameters and initial values."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expi

import rmcserve
from tests.support import assert_right, classical, comparable, failure, marked, ode, refusal

E = math.e
EXAMPLE_4_0_1 = ode("y' = A*y", "y(0) = 1", "E[y(3)]", parameters={"A": "uniform(0, 1)"})
MEAN, SQUARE = (E**3 - 1) / 3, (E**6 - 1) / 6


def test_moments_of_example_4_0_1(instruction_set):
    result = rmcserve.solve(EXAMPLE_4_0_1, estimate=["E[y(3)]", "E[y(3)^2]", "Var[y(3)]", "Cov[A, y(1)]"], rtol=1e-4)
    assert_right(result, MEAN, SQUARE, SQUARE - MEAN**2, (3 - E) / 2)
    assert result.unbiased


@pytest.mark.parametrize("method", [{"name": "rmc"}, {"name": "rrmc", "step": 1}], ids=str)
def test_independent_copies_remove_the_inner_variance(method):
    # One copy squared would be 0.19 too high on average, and its exponential 0.02.
    estimates = ["E[y(1)^2]", "E[exp(-y(1))]", "E[y(1)*exp(y(0.5) - y(1))]"]
    result = rmcserve.solve(EXAMPLE_4_0_1, estimate=estimates, method={**method, "control": "none"}, samples=400_000)
    mixed = quad(lambda a: E**a * math.exp(E ** (a / 2) - E**a), 0, 1)[0]
    assert_right(result, (E**2 - 1) / 2, expi(-E) - expi(-1), mixed, status="finished")
    assert result.unbiased
    assert result.estimates[0].half_width < 0.01
    assert result.estimates[1].half_width < 0.002


def test_other_functions_report_their_bias():
    result = rmcserve.solve(EXAMPLE_4_0_1, estimate=["P[y(3) > 10]", "E[log(y(2))]"], atol=5e-4)
    assert_right(result, 1 - math.log(10) / 3, 1)
    assert not result.unbiased

    coarse = rmcserve.solve(
        EXAMPLE_4_0_1, estimate="E[log(y(2))]", method={"step": 1, "control": "none"}, samples=2**20
    )
    (estimate,) = coarse.estimates
    assert 10 * estimate.std_error < 1 - estimate.mean < estimate.half_width


def test_a_nonlinear_epidemic():
    equations, parameters = ["S' = -b*S*I", "I' = b*S*I - 0.1*I"], {"b": "uniform(0.2, 0.4)"}
    result = rmcserve.solve(
        ode(equations, ["S(0) = 0.99", "I(0) = 0.01"], "E[I(40)]", parameters=parameters, atol=1e-5)
    )
    nodes, weights = np.polynomial.legendre.leggauss(16)
    ends = [
        classical(lambda t, u, b=0.3 + 0.1 * x: [-b * u[0] * u[1], (b * u[0] - 0.1) * u[1]], [0.99, 0.01], 40)[1]
        for x in nodes
    ]
    assert_right(result, weights @ ends / 2)
    assert not result.unbiased


@pytest.mark.parametrize(
    ("equation", "start", "parameters", "estimate", "truth"),
    [
        ("y' = -k*y", "Y", {"k": "normal(1, 0.2)", "Y": "gamma(2, 0.5)"}, "E[y(-2)]", math.exp(2.08)),
        ("y' = -sum(Z[i]^2, i, 1, 30)/30*y", 1, {"Z[1..30]": "normal(0, 1)"}, "E[y(1)]", (16 / 15) ** -15),
        ("y' = -y + (t > T)", 0, {"T": "uniform(0, 1)"}, "E[y(2)]", 1 - 1 / E + E**-2),
        ("y' = 1 + normal_pdf((t - T)/1e-3)/1e-3", 0, {"T": "uniform(0.5, 1)"}, "E[y(2)]", 3),
        ("y' = 1 + 1e6*(U > 0.999999)", 0, {"U": "uniform(0, 1)"}, "E[y(1)]", 2),
        ("y' = A*y", 1, {"A": "uniform(0, 1)"}, "E[y'(1) + integral(A*y(s), s, 0, 1)]", E - 1),
        ("y' = -y + 1e4*b", 0, {"b": "bernoulli(1e-5)"}, "E[y(1)]", 0.1 * (1 - 1 / E)),
        ("y' = -y", "1 + 1e4*n", {"n": "poisson(1e-5)"}, "E[y(1)]", 1.1 / E),
        ("y' = k*y", 1, {"k": "normal(0, 1)"}, "E[y(3)]", E**4.5),
        ("y' = -k*y", 1, {"k": "gamma(4, 0.25)"}, "E[y(30)]", 8.5**-4),
        ("y' = y", 1, {"A": "uniform(0, 1)"}, "E[A*y(1)]", E / 2),
        ("y' = A*y", "c", {"A": "uniform(0, b)", "b": 1, "c": 1}, "diff(E[y(1)], b) + diff(E[y(1)^2], c)", E**2),
        ("y' = A*y", 1, {"A": "uniform(0, b)", "b": 1}, "diff(P[y(1) > 2], b)", math.log(2)),
    ],
)
def test_what_can_be_random(equation, start, parameters, estimate, truth):
    assert_right(rmcserve.solve(ode(equation, f"y(0) = {start}", estimate, parameters=parameters, rtol=5e-3)), truth)


def test_a_grid_shares_its_samples():
    times = np.linspace(0.5, 3, 6)
    result = rmcserve.solve(EXAMPLE_4_0_1, estimate="E[y(t)]", grid={"t": times}, rtol=1e-4)
    assert_right(result, np.expm1(times) / times)


def test_sobol_points_beat_random_ones():
    sobol, random = (rmcserve.solve(EXAMPLE_4_0_1, method={"points": p}, samples=2**14) for p in ("sobol", "random"))
    assert_right(sobol, MEAN, status="finished")
    assert_right(random, MEAN, status="finished")
    assert sobol.estimates[0].half_width < random.estimates[0].half_width / 30


def test_the_digits_do_not_depend_on_threads():
    one, two = (comparable(rmcserve.solve(EXAMPLE_4_0_1, estimate="E[exp(y(1))]", threads=n)) for n in (1, 2))
    assert one == two


def test_a_blow_up_for_some_values_is_named():
    assert "for some values of the parameters" in failure(EXAMPLE_4_0_1, equations="y' = A*y^2")


@pytest.mark.parametrize(
    ("keys", "under_caret", "says"),
    [
        ({"estimate": "y(1)"}, "y(1)", "inside E[...]"),
        ({"estimate": "E[y(A)]"}, "y(A)", "not random"),
        ({"estimate": "diff(E[y(t)], t)", "grid": {"t": [1, 2]}}, "y(t)", "E[y'(t)]"),
        ({"equations": "y' = E[A*y]"}, "E[A*y]", "a mean cannot"),
        ({"equations": "y' = -A*y^2", "method": "rmc"}, "y^2", "rrmc"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(keys, under_caret, says):
    error = refusal(EXAMPLE_4_0_1, **keys)
    assert marked(error) == under_caret
    assert says in error.message
