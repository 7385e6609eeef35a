"""A status tells the truth: doubts widen an interval or void it, values keep to their ranges, and advice helps."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

import rmcserve
from tests.support import assert_right, codes, expectation, ode, pde, sde

BROWNIAN = "dX = dW", "X(0) = 0"
PRICE = "dS = 0.3*S*dW", "S(0) = 100"
STEPPED_PRICE = "dS = 0.6*S^0.8*dW", "S(0) = 100"
MANY = {"Z[1..9]": "normal(0, 1)"}


def normal_mean(function, *breaks):
    return quad(lambda z: function(z) * norm.pdf(z), -12, 12, points=breaks or None, epsabs=1e-16)[0]


def of_a_normal(payoff):
    """The mean of a payoff in a standard normal G, in the kinds that cannot send samples to its tail."""
    return {
        "sde": sde(*BROWNIAN, f"E[{payoff}]", definitions="G = X(1)"),
        "expectation": expectation(f"E[{payoff}]", MANY, definitions="G = sum(Z)/3"),
        "pde": pde("x t", "u_t = u_xx/2", None, f"u(x, 0) = {payoff.replace('G', 'x')}", "u(0, 1)"),
    }


LOSSES = {
    "(G > L)": lambda z, level: z > level,
    "max(G - L, 0)": lambda z, level: max(z - level, 0),
    "floor(max(G, 0)/L)": lambda z, level: max(z, 0) // level,
    "1/(1 + exp(-30*(G - L)))": lambda z, level: expit(30 * (z - level)),
    "(1 + tanh(30*(G - L)))": lambda z, level: 2 * expit(60 * (z - level)),
}


def costly(loss, level, kind):
    """A running cost of 1, and a rare loss whose mean is as large."""
    cost = 1 / normal_mean(lambda z: LOSSES[loss](z, level), level - 1, level, level + 1)
    return of_a_normal(f"G^2 + {cost}*{loss.replace('L', str(level))}")[kind]


@pytest.mark.parametrize("kind", ["sde", "expectation", "pde"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_costly_side_that_no_sample_took_widens_the_interval(loss, kind):
    result = rmcserve.solve(costly(loss, 5.5, kind), samples=4096)
    assert result.status in ("finished", "unreliable")
    assert "unseen_branch" in codes(result)
    assert result[0].low < 2 < result[0].high


@pytest.mark.parametrize("kind", ["sde", "pde"])
def test_a_run_samples_on_until_it_has_seen_a_costly_side(kind):
    result = rmcserve.solve(costly("(G > L)", 4, kind), rtol=0.1)
    assert_right(result, 2)
    assert not result.warnings


@pytest.mark.parametrize("model", [PRICE, STEPPED_PRICE], ids=["exact", "stepped"])
@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("E[S(1) + max(S(1), 0)]", 200),
        ("E[2*S(1) - min(S(1), 1e6)]", 100),
        ("E[S(1) + 1e-9/max(S(1), 1e-20)]", 100),
        ("E[S(1) + 10*(minimum(S(t), t, 0, 1) < 10)]", 100),
        ("E[max(S(1) - 10, 0) - max(S(1) - 700, 0)]", 90),
    ],
)
def test_a_harmless_guard_costs_next_to_nothing(model, estimate, truth):
    result = rmcserve.solve(sde(*model, estimate))
    assert_right(result, truth)
    assert not result.warnings
    assert result.samples <= 8 * rmcserve.solve(sde(*model, "E[S(1)]")).samples


def test_only_the_values_that_nothing_bounds_are_unreliable():
    problem = sde(*BROWNIAN, "E[X(1)^2 + 1/max(X(1) + c, 0)]", grid={"c": [6, 30]}, method="euler")
    result = rmcserve.solve({**problem, "method": {"name": "euler", "points": "random"}}, samples=4096)
    assert result[0].status.tolist() == ["unreliable", "finished"]
    assert "max(X(1) + c, 0)" in next(each.message for each in result.warnings if each.code == "unseen_branch")


def test_a_rare_side_in_a_coefficient_is_unreliable_unless_the_payoff_is_bounded():
    problem = sde("dX = 1e6*max(sum(Z) - 16, 0)*dt + dW", "X(0) = 0", ["E[X(1)]", "E[cos(X(1))]"], parameters=MANY)
    result = rmcserve.solve(problem, samples=4096)
    assert [estimate.status for estimate in result.estimates] == ["unreliable", "finished"]
    assert "unseen_branch" in codes(result)


def test_a_compiled_solver_looks_for_rare_sides_at_each_value():
    problem = sde(*BROWNIAN, "E[X(1)^2 + 1e6*(X(1) > level)]", parameters={"level": 30.0}, samples=4096)
    solver = rmcserve.compile(problem, vary=["level"])
    widths = [solver.solve(parameters={"level": level})[0].half_width for level in (30, 5.5, 29)]
    assert [width > 100 for width in widths] == [False, True, False]


SINE = "dX = sin(X)*dt + dW", "X(0) = 0"
NORMALS = {"X": "normal(0, 1)", "Y": "normal(0, 1)"}
IN_RANGE = {
    "levels": (sde(*SINE, "P[X(1) > c]", grid={"c": "linspace(-6, 6, 25)"}), 0, 1),
    "weights": (expectation("P[X > c]", {"X": "normal(0, 1)"}, grid={"c": [-6, -5, 5]}), 0, 1),
    "condition": (expectation("P[X + Y > c | Y > 1]", NORMALS, grid={"c": [-4, 6]}), 0, 1),
    "condition on a value": (expectation("P[X + Y > c | Y == 1]", NORMALS, grid={"c": [-4, 6]}), 0, 1),
    "random ode": (ode("y' = -y^2", "y(0) = a", "P[y(1) < 0.6]", parameters={"a": "uniform(0, 1)"}), 0, 1),
    "sweep": (sde("dX = m*dt + dW", "X(0) = 0", "P[X(1) > 0]", grid={"m": [-6, 6]}), 0, 1),
    "exit": (pde("x", "u_xx = 0", "0 < x < 1", "u = (x > 0.5) on boundary", "u(0.99999)"), 0, 1),
    "payoff": (sde(*SINE, "E[(X(1) > 5)*X(1)^2 + (X(1) > 6)]"), 0, math.inf),
    "variance": (expectation("Var[(X + Y > 7)]", NORMALS), 0, math.inf),
    "density": (expectation("density(X, 6)", {"X": "normal(0, 1)"}), 0, math.inf),
    "correlation": (expectation("Corr[X, X + Y/1000]", NORMALS), -1, 1),
}


@pytest.mark.parametrize(("problem", "least", "most"), IN_RANGE.values(), ids=IN_RANGE)
def test_a_value_and_its_interval_keep_to_its_range(problem, least, most):
    results = list(rmcserve.stream(problem, samples=4096))
    for (estimate,) in (result.estimates for result in results):
        known = ~np.isnan(estimate.low)
        low, mean, high = (np.asarray(each)[known] for each in (estimate.low, estimate.mean, estimate.high))
        assert np.all((least <= low) & (low <= mean) & (mean <= high) & (high <= most) & (low < high))
    assert least in low or most in high


def test_an_interval_that_is_cut_short_is_printed_by_its_longer_side():
    (estimate,) = rmcserve.solve(sde(*BROWNIAN, "P[X(1) > 9]", samples=4096)).estimates
    assert (estimate.low, estimate.mean) == (0, 0)
    assert estimate.half_width == estimate.high >= 3 / 4096
    assert float(repr(estimate).partition("±")[2]) >= estimate.high


def test_a_mean_that_was_moved_into_its_range_is_not_called_unbiased():
    problem = expectation(
        "P[X > -6]", {"X": "normal(0, 1)"}, samples=1024, method={"name": "plain", "points": "random"}
    )
    results = [rmcserve.solve(problem, seed=seed) for seed in range(24)]
    assert {(result[0].mean == 1, result.unbiased) for result in results} == {(True, False), (False, True)}
    for result in results:
        assert_right(result, norm.sf(-6), status="finished")


@pytest.mark.parametrize(("estimate", "truth"), [("E[(-1)^N]", math.exp(-4)), ("P[N == 2]", 2 * math.exp(-2))])
def test_a_range_holds_for_whole_numbers_too(estimate, truth):
    assert_right(rmcserve.solve(expectation(estimate, {"N": "poisson(2)"}, atol=0.005)), truth)
