"""`compile`: one solver, many values of its parameters."""

import math
import pickle
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import norm

import rmcserve
from rmcserve import _api
from rmcserve._backends import backend_for
from rmcserve._estimation.driver import Driver
from rmcserve._examples import examples
from tests.support import REACH, assert_right, codes, comparable, expectation, ode, sde

MARKET = {"r": 0.05, "sigma": 0.2, "S0": 100, "K": 100}


def gbm(estimate, **keys):
    return sde("dS = r*S*dt + sigma*S*dW", "S(0) = S0", estimate, parameters=MARKET, **keys)


CALL = gbm("exp(-r)*E[max(S(1) - K, 0)]", atol=2e-3)
HESTON = sde(
    ["dS = 0.03*S*dt + sqrt(v)*S*dW1", "dv = kappa*(theta - v)*dt + xi*sqrt(v)*dW2", "dW1*dW2 = rho*dt"],
    ["S(0) = 100", "v(0) = v0"],
    ["E[max(S(1) - 100, 0)]", "E[v(1)]"],
    parameters={"kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7, "v0": 0.04},
    rtol=0.02,
)


def black_scholes(r, sigma, S0, K):
    d = (math.log(S0 / K) + r) / sigma + sigma / 2
    return S0 * norm.cdf(d) - K * math.exp(-r) * norm.cdf(d - sigma)


@pytest.fixture
def compilations(monkeypatch):
    """Counts the problems that are compiled."""
    problems, compile_estimator = [], _api.compile_estimator
    monkeypatch.setattr(
        _api, "compile_estimator", lambda problem: problems.append(problem) or compile_estimator(problem)
    )
    return problems


@pytest.mark.parametrize("name", examples())
def test_one_compiled_estimator_run_twice_gives_the_same_digits(name):
    document = tomllib.loads(examples()[name])
    goal = {key: 10 * document[key] for key in ("atol", "rtol") if key in document} or {"rtol": 0.02}
    problem = _api.problem_for(document, goal | ({"samples": 2048} if "samples" in document else {}))
    compiled = _api.compiled_for(problem)
    size = compiled.graph.size
    first, other, again = (
        comparable(next(Driver(problem, compiled, backend_for(problem, seed, None)).results(snapshots=False)))
        for seed in (1, 2, 1)
    )
    assert first == again != other
    assert compiled.graph.size == size


@pytest.mark.parametrize(
    "values",
    [{}, {"sigma": 0.35}, {"K": 60, "r": -0.01}, {"S0": 1e4, "K": 1.1e4}, {"r": 0}, {"K": 250}, {"sigma": 1.5}],
)
def test_a_solver_meets_the_tolerance_at_new_values(values):
    result = rmcserve.compile(CALL, vary=list(MARKET)).solve(parameters=values)
    assert_right(result, black_scholes(**MARKET | values))
    assert result[0].half_width <= CALL["atol"]


@pytest.mark.parametrize("problem", [gbm("exp(-r)*E[max(sum(S(i/12), i, 1, 12)/12 - K, 0)]", samples=1024), HESTON])
def test_parameters_are_inputs_of_the_tapes(problem, compilations):
    solver = rmcserve.compile(problem, frozen=True)
    means = {solver.solve({name: 1.1 * value})[0].mean for name, value in problem["parameters"].items()}
    assert len(means) == len(problem["parameters"])
    assert len(compilations) == 1


def test_a_frozen_solver_is_as_smooth_as_its_payoff():
    solver = rmcserve.compile(CALL, vary=["sigma"], frozen=True)
    results = [solver.solve(parameters={"sigma": sigma}) for sigma in (0.25 - 1e-7, 0.25 + 1e-7)]
    vega = 100 * norm.pdf(0.05 / 0.25 + 0.125)
    assert (results[1][0].mean - results[0][0].mean) / 2e-7 == pytest.approx(vega, rel=1e-2)
    assert results[0].samples == results[1].samples == solver.solve().samples


def test_frozen_levels_stay_as_they_are_where_a_fresh_solve_would_take_other_steps():
    solver = rmcserve.compile(HESTON, frozen=True)
    results = [solver.solve({"kappa": kappa}) for kappa in np.linspace(1, 3, 9)]
    assert all(result.details["levels"] == results[0].details["levels"] for result in results)
    assert not any("retuned" in codes(result) for result in results)
    means = np.array([result[0].mean for result in results])
    assert np.abs(np.diff(means, 3)).max() < 0.1 * results[0][0].half_width


def test_a_frozen_solver_says_when_it_misses_the_tolerance_or_has_to_change_its_steps():
    wide = rmcserve.compile(CALL, frozen=True).solve({"S0": 1e4, "K": 1e4})
    assert_right(wide, 100 * black_scholes(**MARKET), status="finished")
    assert wide[0].half_width > CALL["atol"]
    stiff = rmcserve.compile(HESTON, frozen=True).solve({"kappa": 200, "v0": 0.5})
    assert "retuned" in codes(stiff)
    assert abs(stiff[1].mean - 0.04) <= REACH * stiff[1].half_width


MOVED = {
    "functions of means": (
        gbm(["P[S(1) > K]", "Var[S(1)]", "S0 - E[min(S(1), K)]", "log(E[S(1)]/K)"]),
        {"K": 120, "S0": 90},
    ),
    "sensitivities": (gbm(["diff(E[max(S(1) - K, 0)], S0, 2)"]), {"S0": 110, "sigma": 0.4}),
    "a barrier": (gbm("E[S(1)*(maximum(S(t)*r, t, 0, 1) < 6)]"), {"r": -0.05}),
    "a date": (gbm("E[S(10*r)]"), {"r": 0.3}),
    "a branch": (gbm("E[if(r > 0.1, S(1)^2, S(1))]"), {"r": 0.2}),
    "no noise": (gbm("E[S(1)]"), {"sigma": 0}),
    "a density": (gbm("density(S(1), K)"), {"K": 120, "sigma": 0.3}),
    "a linear law": (sde("dX = a*(2 - X)*dt + dW", "X(0) = 1", "E[X(1)^2]", parameters={"a": 1}), {"a": -1}),
    "a pulse": (sde("dX = 1e3*(c < t < c + 1e-3)*dt + dW", "X(0) = 1", "E[X(1)]", parameters={"c": 2}), {"c": 0.4}),
    "a correlation": (HESTON, {"rho": 1}),
    "a list": (expectation("E[dot(w, [Z, Z^2])]", {"Z": "normal(1, 1)", "w": [1, 2]}), {"w": [3, -1]}),
    "a longer list": (expectation("E[sum(w)*Z]", {"Z": "normal(1, 1)", "w": [1, 2]}), {"w": [3, 4, 5]}),
    "a law": (expectation("E[X]", {"X": "normal(1, 1)"}), {"X": "gamma(3, 1)"}),
    "a shape": (expectation("E[X^2]", {"X": "gamma(k, 1)", "k": 2}), {"k": 5}),
    "a peak": (expectation("integral(1 + 1e4*exp(-((x - c)*1e4)^2), x, 0, 1)", {"c": 5}), {"c": 0.3}),
    "a power": (expectation("E[U^n]", {"U": "uniform(0, 1)", "n": 2}), {"n": 2.7}),
    "long names": (
        expectation(f"E[{'p' * 90}a*U + {'p' * 90}b]", {"p" * 90 + "a": 1, "p" * 90 + "b": 5, "U": "uniform(0, 1)"}),
        {"p" * 90 + "a": 2},
    ),
    "an ode": (ode("y' = -k*y", "y(0) = 1", "y(1)", parameters={"k": 1}), {"k": 5}),
}


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(("problem", "values"), MOVED.values(), ids=MOVED)
def test_a_solver_agrees_with_a_fresh_solve_where_the_structure_changes(problem, values, frozen):
    problem = {**problem, "rtol": 0.02}
    fresh = rmcserve.solve(problem, parameters=problem["parameters"] | values, seed=2)
    result = rmcserve.compile(problem, frozen=frozen).solve(values)
    assert result.status in ("converged", "finished" if frozen else "converged")
    for ours, theirs in zip(result.estimates, fresh.estimates, strict=True):
        assert abs(ours.mean - theirs.mean) <= REACH * math.hypot(ours.half_width, theirs.half_width)
        assert ours.half_width < 0.5 * abs(theirs.mean)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_mean_that_stops_existing_is_unreliable(frozen):
    solver = rmcserve.compile(
        expectation("E[1/(X + Y)]", {"X": "uniform(a, 2)", "Y": "uniform(0, 1)", "a": 1}), frozen=frozen
    )
    assert solver.solve().status == "converged"
    assert "no_mean" in codes(solver.solve({"a": -0.5}))


def test_a_noise_that_starts_switched_off_can_be_switched_on():
    solver = rmcserve.compile(CALL, parameters=MARKET | {"sigma": 0})
    assert_right(solver.solve(), 100 - 100 * math.exp(-0.05))
    assert_right(solver.solve({"sigma": 0.2}), black_scholes(**MARKET))


@pytest.mark.parametrize("problem", [HESTON, gbm("Var[S(1)]", rtol=0.01), MOVED["an ode"][0]])
def test_a_solver_can_be_pickled_and_shared_by_threads(problem):
    solver = rmcserve.compile(problem, frozen=True, seed=None)
    name, value = next(iter(problem["parameters"].items()))
    points = [{name: value * factor} for factor in np.linspace(0.8, 1.2, 12)]
    copy = pickle.loads(pickle.dumps(solver))
    expected = [comparable(copy.solve(point)) for point in points[::-1]][::-1]
    with ThreadPoolExecutor(4) as threads:
        assert [comparable(result) for result in threads.map(solver.solve, points)] == expected


def test_a_solver_streams():
    solver = rmcserve.compile(HESTON)
    *snapshots, result = solver.stream({"xi": 0.4})
    assert {snapshot.status for snapshot in snapshots} <= {"running"}
    assert result[0].mean == solver.solve({"xi": 0.4})[0].mean


def test_a_solver_takes_a_sweep():
    solver = rmcserve.compile(
        CALL, parameters={"r": 0.05, "S0": 100, "K": 100}, grid={"sigma": [0.1, 0.3]}, frozen=True
    )
    low, high = (solver.solve({"K": 105 + step}) for step in (0, 1e-6))
    assert_right(low, [black_scholes(0.05, sigma, 100, 105) for sigma in (0.1, 0.3)], status=low.status)
    slopes = [-math.exp(-0.05) * norm.cdf((math.log(100 / 105) + 0.05) / s - s / 2) for s in (0.1, 0.3)]
    assert (high[0].mean - low[0].mean) / 1e-6 == pytest.approx(slopes, rel=0.02)


@pytest.mark.parametrize(
    ("vary", "values", "message"),
    [
        (["sigam"], {}, "vary: 'sigam' is not a parameter; did you mean 'sigma'"),
        (3, {}, "vary: expected a list of names"),
        (["sigma"], {"K": 1}, "parameters.K: this solver was not compiled to vary this"),
        (["sigma"], {"sigma": math.nan}, "parameters.sigma: expected a finite number"),
        (["sigma"], [0.3], "parameters: expected a table"),
    ],
)
def test_bad_names_and_values_are_refused(vary, values, message):
    with pytest.raises(rmcserve.ProblemError, match=message):
        rmcserve.compile(CALL, vary=vary).solve(values)


def test_a_value_that_a_fresh_solve_refuses_is_refused_in_the_same_words():
    with pytest.raises(rmcserve.ProblemError, match="not positive semi-definite"):
        rmcserve.compile(HESTON).solve({"rho": -1.2})
    with pytest.raises(rmcserve.ProblemError, match="the sd of normal cannot be -1"):
        rmcserve.compile(expectation("E[X]", {"X": "normal(0, s)", "s": 1})).solve({"s": -1})
