"""The estimators of "On solving integral equations using Markov chain Monte Carlo methods"."""

import math
from dataclasses import replace

import numpy as np
import pytest

import rmcserve
from rmcserve._methods.integral_equation import rjmcmc
from tests.support import TOY, assert_right, codes, failure, integral_equation

GAMMA, START = 0.9, 0.5
VALUE = integral_equation("V(x) = normal_pdf(x) + 0.9*E[V(0.8*x + 0.5*Z)]", "V(0.5)", parameters={"Z": "normal(0, 1)"})
AS_DENSITY = "V(x) = normal_pdf(x) + 0.9*integral(normal_pdf((y - 0.8*x)/0.5)/0.5*V(y), y, -inf, inf)"
# Each point of a path halves its weight, so a path of k points has the chance 2^-k.
HALVES = integral_equation("f(x) = exp(x^2) - 1 + integral(f(y), y, 0, 1)/2", "f(0)")


def series(ratio, reward_variance):
    steps = np.arange(2000)
    variances = 0.25 * (1 - 0.64**steps) / 0.36 + reward_variance
    return (ratio**steps * np.exp(-((0.8**steps * START) ** 2) / (2 * variances)) / np.sqrt(math.tau * variances)).sum()


TRUTH = series(GAMMA, 1)


def sis(problem=VALUE, samples=400_000, **options):
    return rmcserve.solve(problem, method={"name": "sis", **options}, samples=samples)


def test_the_absorption_estimator_has_the_variance_40(instruction_set):
    result = sis(survival=0.92, partial_sums=False, exact_source=False)
    assert_right(result, TRUTH, status="finished")
    expected = series(GAMMA**2 / 0.92, 0.5) / (2 * 0.08 * math.sqrt(math.pi)) - TRUTH**2
    assert result.estimates[0].variance == pytest.approx(expected, rel=0.02)


def test_each_reduction_of_section_2_1_2_keeps_the_mean_and_saves_variance():
    variances = {}
    for partial_sums in (False, True):
        for exact_source in (False, True):
            result = sis(TOY, survival=0.7, partial_sums=partial_sums, exact_source=exact_source)
            assert_right(result, math.exp(0.5), status="finished")
            variances[partial_sums, exact_source] = result.estimates[0].variance
    assert variances[True, True] < 0.5 * min(variances[True, False], variances[False, True])
    assert max(variances[True, False], variances[False, True]) < 0.5 * variances[False, False]
    assert sis(TOY, survival=0.7).estimates[0].variance == variances[True, True]


def test_a_survival_that_makes_40_infinite_is_unreliable():
    # The variance is finite from gamma^2 = 0.81 on.
    result = rmcserve.solve(VALUE, method={"name": "sis", "survival": 0.79}, atol=0.1)
    assert result.status == "unreliable"
    assert "raise survival above 0.81" in next(w.message for w in result.warnings if w.code == "no_variance")
    assert "no_variance" not in codes(sis(survival=0.83, samples=2000))


def test_the_pilot_beats_any_constant_survival():
    def inefficiency(result):
        assert_right(result, TRUTH, status=result.status)
        return result.estimates[0].variance * result.steps / result.samples

    chosen = inefficiency(rmcserve.solve(VALUE, method="sis", atol=2e-3))
    assert chosen < 0.5 * min(inefficiency(sis(survival=p, samples=100_000)) for p in (0.88, 0.93, 0.97))


def test_the_users_proposal_is_used_and_checked():
    problem = {**VALUE, "equations": AS_DENSITY, "parameters": None}
    exact, wide = (sis(problem, 100_000, survival=0.95, proposal=f"normal(0.8*x, {sd})") for sd in (0.5, 0.6))
    assert_right(exact, TRUTH, status="finished")
    assert_right(wide, TRUTH, status="finished")
    assert wide.estimates[0].variance > 1.3 * exact.estimates[0].variance
    assert "no_variance" in codes(sis(problem, 2000, proposal="normal(0, 3)"))
    assert "would miss" in failure(problem, method={"name": "sis", "proposal": "uniform(-1, 1)"})


def length_law_misfit(target):
    """In standard errors of independent draws, as many as the effective sample size."""
    result = rmcserve.solve(HALVES, method={"name": "rjmcmc", "target": target, "length": 4000}, samples=512)
    law, found = 0.5 ** np.arange(1, 6), np.array(result.details["path_lengths"][:5])
    return np.abs((found - law) / np.sqrt(law * (1 - law) / result.details["effective_samples"])).max()


@pytest.mark.parametrize("target", ["point", "function"])
def test_the_law_of_path_lengths_is_right_and_with_the_printed_birth_move_wrong(target, monkeypatch):
    assert length_law_misfit(target) < 5
    corrected = rjmcmc._Chains.sampler

    def printed(*arguments):
        sampler = corrected(*arguments)
        return replace(sampler, plan=sampler.plan.replace('"appends":true', '"appends":false'))

    monkeypatch.setattr(rjmcmc._Chains, "sampler", printed)
    assert length_law_misfit(target) > 20


def test_table_1_has_a_variance_of_four_ninths(instruction_set):
    method = {"name": "rjmcmc", "target": "point", "proposal": "uniform", "length": 1000}
    result = rmcserve.solve(TOY, method=method, samples=4096)
    assert_right(result, math.exp(0.5), status="finished")
    assert 1000 * result.estimates[0].variance / math.e == pytest.approx(4 / 9, rel=0.15)
    # Births are accepted with the ratio 1/3, and deaths unless the path is a shortest one.
    assert result.details["acceptance"] == pytest.approx({"update": 1, "birth": 1 / 3, "death": 1 / 3}, abs=0.01)


def test_the_constants_own_error_is_in_the_interval():
    # So weak a kernel leaves every path a shortest one, and all the error in the constant.
    problem = integral_equation("f(x) = (sin(99*x) > 0) + 1e-9*integral(f(y), y, 0, 1)", "1e9*f(0)")
    result = rmcserve.solve(problem, method={"name": "rjmcmc", "length": 600}, samples=2000)
    assert result.details["path_lengths"] == [1]
    assert_right(result, 16 * math.pi / 99, status="finished")
    assert result.estimates[0].std_error > 1e-4


def test_a_short_burn_in_shows_as_bias():
    method = {"name": "rjmcmc", "length": 25, "burn_in": 0}
    (estimate,) = rmcserve.solve(TOY, method=method, samples=100_000).estimates
    assert 8 * estimate.std_error < abs(estimate.mean - math.exp(0.5)) < 1.5 * estimate.half_width


def test_chains_that_have_not_mixed_are_unreliable():
    result = rmcserve.solve(VALUE, method={"name": "rjmcmc", "length": 200})
    assert result.status == "unreliable"
    assert "unmixed" in codes(result)
    assert result.details["r_hat"] > 1.1


def test_paths_that_chains_cannot_reach_are_noticed():
    # No path of one point has any weight, so there is no constant to be had.
    problem = integral_equation("f(x) = (x > 2) + integral(f(y), y, x, x + 1)/2", "f(0)", method="rjmcmc")
    result = rmcserve.solve(problem)
    assert result.status == "unreliable"
    assert "cross_check" in codes(result)


@pytest.mark.parametrize("estimate", ["r(5)", "r(1.5) + r(5)"])
def test_a_point_with_no_shortest_path_is_not_zero(estimate):
    dickman = "r(u) = if(u <= 1, 1, integral(r(t), t, u - 1, u)/u)"
    result = rmcserve.solve(integral_equation(dickman, estimate, method="rjmcmc", samples=256))
    assert result.status == "unreliable"
    assert "no_shortest_path" in codes(result)


def test_a_point_with_no_shortest_path_does_not_spoil_the_others():
    dickman = "r(u) = if(u <= 1, 1, integral(r(t), t, u - 1, u)/u)"
    result = rmcserve.solve(integral_equation(dickman, ["r(1.5)", "r(20)"], method="rjmcmc", samples=256))
    assert [estimate.status for estimate in result.estimates] == ["finished", "unreliable"]
    assert abs(result[0].mean - (1 - math.log(1.5))) < 2.5 * result[0].half_width
