"""The 95% intervals of every method hold the truth. All tests of coverage stand here, and use `assert_covers`."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expi

import rmcserve
from calibration.reference import Reference, misses
from calibration.sequential import covers
from tests.support import ENDLESS, GROWTH, TOY, assert_covers, expectation, ode, pde, sde

E = math.e
TWO_POINT = ode("y'' = (1 + t)*y - t*exp(t)", ["y(0) = 1", "y(1) = e"], "y(0.4)", atol=3e-3)
STIFF = ode("y' = -1e4*(2 + sin(t))*(y - cos(t)) - sin(t)", "y(0) = 0", "y(2)", method={"control": 0}, atol=1e-4)
RANDOM_RATE = ode("y' = A*y", "y(0) = 1", "E[exp(-y(1))]", parameters={"A": "uniform(0, 1)"}, atol=1e-3)
TORSION, TORSION_TRUTH = pde("x y", "laplacian(u) = -1", "box(0, 1)", "u = 0 on boundary", "u(0.5, 0.5)"), 0.0736713533
BOND = sde("dv = 0.5*(0.04 - v)*dt + sqrt(v)*dW", "v(0) = 0.04", "E[exp(-integral(v(t), t, 0, 1))]", atol=3e-3)
PRICE = sde("dS = 0.05*S*dt + 0.3*S*dW", "S(0) = 1", "density(S(1), x)", atol=0.01)
AXIS, PRICES = np.linspace(0.03, 0.96, 8), np.linspace(0.5, 2, 7)
FIELD = pde("x y", "Δu = 0", "box(0, 1)", "u = exp(x)*cos(y) on boundary", "u(x, y)", grid={"x": AXIS, "y": AXIS})


def linear_system():
    random = np.random.default_rng(5)
    matrix = random.normal(size=(6, 6)) * (random.random((6, 6)) < 0.5) / 2 - np.eye(6)
    start, source = random.normal(size=(2, 6))
    problem = ode("y' = A*y + b", "y(0) = v", "y[2](1)", data={"A": matrix, "v": start, "b": source}, atol=0.03)
    rest = -np.linalg.solve(matrix, source)
    return {**problem, "kind": "linear_system"}, "walk", (rest + expm(matrix) @ (start - rest))[1]


def of_normals(estimate):
    normals = dict.fromkeys("XY", "normal(0, 1)")
    return expectation(estimate, normals, samples=5_000, method={"name": "direct", "points": "random"})


# Each case is a problem, the method that solves it, and the truth. Sampling error is all of these intervals.
EXACT = {
    "growth": ({**GROWTH, "rtol": 1e-7}, "rrmc", math.exp(math.sin(10))),
    "roulette": ({**ENDLESS, "atol": 1e-2}, "rmc", E),
    "ratio": (
        {**GROWTH, "estimate": "y(1)/y(2)", "method": {"step": 0.5, "control": "none"}, "samples": 2000},
        "rrmc",
        math.exp(math.sin(1) - math.sin(2)),
    ),
    "sobol": (
        expectation("E[exp(Z)*U]", {"Z": "normal(0, 0.5)", "U": "uniform(0, 2)"}, rtol=1e-3),
        "plain",
        math.exp(0.125),
    ),
}
CASES = EXACT | {
    "jump of the slope": (ode("y' = if(y < 1, 2, 0.5)", "y(0) = 0", "y(1)", atol=1e-8), "rrmc", 1.25),
    "two-point": ({**TWO_POINT, "method": {"control": 1}}, "rrmc", math.exp(0.4)),
    "coupled recursion": ({**TWO_POINT, "method": "coupled_splitting"}, "coupled_splitting", math.exp(0.4)),
    "stiff": (STIFF, "rrmc", math.cos(2)),
    "random rate": (RANDOM_RATE, "rrmc", expi(-E) - expi(-1)),
    "linear system": linear_system(),
    # The first corrections change sign and then grow, so coarse levels agree by chance. The truth is the bond price
    # of Cox, Ingersoll and Ross.
    "bond": (BOND, "mlmc", 0.964671116),
    "sis": ({**TOY, "rtol": 1e-2}, "sis", E**0.5),
    "rjmcmc": ({**TOY, "method": "rjmcmc", "rtol": 1e-2}, "rjmcmc", E**0.5),
    "spheres": ({**TORSION, "method": "spheres", "atol": 1e-3}, "spheres", TORSION_TRUTH),
    "gobet_menozzi": ({**TORSION, "method": "gobet_menozzi", "atol": 3e-3}, "gobet_menozzi", TORSION_TRUTH),
    "field": ({**FIELD, "method": "pdd", "atol": 0.1}, "pdd", np.outer(np.exp(AXIS), np.cos(AXIS))),
    "density": (of_normals("density(X + Y, 1)"), "direct", stats.norm.pdf(1, 0, 2**0.5)),
    "conditional mean": (of_normals("E[X | X + Y = 1]"), "direct", 0.5),
    "band": ({**PRICE, "grid": {"x": PRICES}}, "direct", stats.lognorm(0.3, scale=math.exp(0.005)).pdf(PRICES)),
}


def runs(case):
    problem, method, truth = CASES[case]
    return (misses(Reference(case, problem, [truth]), method, seed) for seed in itertools.count())


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    assert_covers(*CASES[case])


@pytest.mark.parametrize("method", ["euler", "mlmc"])
def test_intervals_cover_a_bias_that_the_standard_error_does_not(method):
    problem = sde("dX = X*dt + 0.2*X*dW", "X(0) = 1", "E[X(1)]", method=method, atol=0.02)
    assert_covers(problem, method, E)
    estimates = (rmcserve.solve(problem, seed=seed, threads=1).estimates[0] for seed in itertools.count())
    assert not covers(np.array([abs(estimate.mean - E) / (2 * estimate.std_error)]) for estimate in estimates)


@pytest.mark.parametrize(
    ("case", "factor"), [("density", 0.3), ("conditional mean", 0.3), ("band", 0.3), ("field", 0.2)]
)
def test_narrowed_intervals_do_not_cover(case, factor):
    assert not covers(errors / factor for errors in runs(case))


@pytest.mark.parametrize("case", EXACT)
def test_intervals_of_sampling_error_alone_are_no_wider_than_needed(case):
    # Narrowed to a confidence of 60%, they must hold the truth that often, within 4 standard errors.
    errors = np.concatenate(list(itertools.islice(runs(case), 300)))
    share = np.mean(errors <= stats.norm.isf(0.2) / stats.norm.isf(0.025))
    assert abs(share - 0.6) < 4 * math.sqrt(0.6 * 0.4 / len(errors))


def test_the_assertion_fails_for_a_wrong_truth_and_for_unreliable_runs():
    problem, method, truth = CASES["roulette"]
    with pytest.raises(AssertionError, match="0 were unreliable"):
        assert_covers(problem, method, truth + 0.02)
    with pytest.raises(AssertionError, match=r"covered 0\.0%, and 9 were unreliable"):
        assert_covers({**problem, "atol": None, "samples": 10}, method, truth)
