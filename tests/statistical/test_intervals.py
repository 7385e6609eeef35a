"""The interval is the product: coverage, stopping, and every reason to distrust one."""

import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import rmcserve
from rmcserve._estimation import diagnostics
from rmcserve._estimation.diagnostics import hill
from rmcserve._estimation.protocol import Summary
from rmcserve._estimation.student import critical_value
from tests.support import ENDLESS, GROWTH, assert_right, codes, comparable, ode, refusal, sde

TRUTH = math.exp(math.sin(10))
PLAIN = {**ENDLESS, "atol": None}


def test_an_interval_is_as_wide_as_its_confidence_asks():
    (estimate,) = rmcserve.solve(PLAIN, atol=None, samples=10**5, confidence=0.6).estimates
    assert estimate.half_width == pytest.approx(stats.norm.isf(0.2) * estimate.std_error, rel=0.01)


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 7, 30, 99, 100, 10**6])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_students_t_is_scipys(confidence, freedom):
    assert critical_value(confidence, freedom) == pytest.approx(stats.t.isf((1 - confidence) / 2, freedom), rel=1e-5)


def diagnostics_of(samples, exact_if_equal=False):
    ordered = np.sort(samples)
    shape = [stats.skew(samples), stats.kurtosis(samples, fisher=False)] if np.ptp(samples) else [0, 0]
    moments = (np.array([value]) for value in (samples.mean(), samples.std(ddof=1), *shape))
    summary = Summary(len(samples), 0, *moments, np.array([]), np.array([]), [(ordered[:256], ordered[::-1][:256])])
    known = diagnostics.PriorBounds(np.zeros(1), np.ones(1), np.array([exact_if_equal]))
    return {diagnostic.code: diagnostic.is_severe for diagnostic in diagnostics.diagnose(summary, [0], known, str, "")}


@pytest.mark.parametrize("seed", range(5))
def test_the_tail_check_tells_missing_variances_from_finite_ones(seed):
    random = np.random.default_rng(seed)
    assert diagnostics_of(random.pareto(1.4, 10**6))["heavy_tail"]
    assert diagnostics_of(-random.pareto(1.4, 10**6))["heavy_tail"]
    for law in (random.normal, random.exponential, random.lognormal, random.poisson):
        assert not diagnostics_of(law(size=10**6))
    assert "heavy_tail" not in diagnostics_of(random.pareto(3.5, 10**6))


def test_few_hits_and_no_hits_are_doubted():
    assert diagnostics_of((np.arange(10**5) < 5) * 1.0)["skewed"]
    assert not diagnostics_of((np.arange(10**5) < 500) * 1.0)
    assert diagnostics_of(np.zeros(10**5)) == {"no_variation": True}
    assert not diagnostics_of(np.zeros(10**5), exact_if_equal=True)


@pytest.mark.parametrize(
    ("problem", "code"),
    [
        ({**PLAIN, "estimate": "y(30)", "samples": 10**6}, "cross_check"),
        ({**PLAIN, "equations": "y' = -y", "estimate": "y(30)", "atol": 1e-3}, "heavy_tail"),
        ({**GROWTH, "equations": "y' = -50*y", "method": {"step": 1, "control": 1}, "samples": 10**5}, "skewed"),
        ({**PLAIN, "method": {"name": "rmc", "control": "none", "roulette": 9e5}, "samples": 50}, "no_variation"),
        ({**PLAIN, "method": {"name": "rmc", "control": "none", "roulette": 5}, "samples": 4096}, "rare_paths"),
        ({**PLAIN, "samples": 10}, "few_samples"),
        ({**PLAIN, "estimate": "1/(y(1) - e)", "samples": 1000, "confidence": 0.999999}, "singular_estimate"),
        ({**PLAIN, "max_seconds": 1e-9}, "no_samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_interval_that_cannot_be_trusted_says_so(problem, code):
    result = rmcserve.solve(problem)
    assert result.status == "unreliable"
    assert code in codes(result)


def test_what_is_not_known_is_null():
    assert rmcserve.solve(PLAIN, max_seconds=1e-9).to_dict()["estimates"][0]["mean"] is None


def test_fixed_samples_are_drawn_exactly():
    result = rmcserve.solve(PLAIN, samples=123_457)
    assert_right(result, math.e, status="finished")
    (estimate,) = result.estimates
    assert result.samples == 123_457
    assert estimate.std_error == pytest.approx(math.sqrt(estimate.variance / 123_457))


def test_running_out_of_time_leaves_an_honest_interval():
    result = rmcserve.solve(ENDLESS, max_seconds=2, threads=1)
    assert_right(result, math.e, status="out_of_budget")
    assert codes(result) == {"out_of_time"}


@pytest.mark.parametrize("method", ["auto", "rmc"])
def test_with_no_tolerance_there_are_three_digits_and_zero_still_ends(method):
    result = rmcserve.solve(ode("y'' = -y", ["y(0) = 0", "y'(0) = 1"], ["y(1)", "y(2) - 2*cos(1)*y(1)"], method=method))
    assert_right(result, math.sin(1), 0)
    assert result.estimates[0].half_width <= 1e-3 * math.sin(1) * 1.01


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        ({**GROWTH, "rtol": 1e-17}, TRUTH),
        (ode("y' = 0.1", "y(0) = 1e9", "y(3) - 1e9", atol=1e-12), 0.3),
        (ode("y' = 10*(y - sin(t)) + cos(t)", "y(0) = 0", "y(5)"), math.sin(5)),
        (ode("y' = (t - 40)*y", "y(0) = 1", "y(80)", rtol=1e-3), 1),
    ],
    ids=["past precision", "equal samples", "ill-conditioned", "through underflow"],
)
def test_rounding_is_inside_the_interval(problem, truth):
    result = rmcserve.solve(problem)
    assert_right(result, truth, status="out_of_budget")
    assert codes(result) == {"below_rounding"}


@pytest.mark.parametrize(
    "problem",
    [
        {**GROWTH, "rtol": 1e-9},
        {**PLAIN, "atol": 2e-3},
        {**PLAIN, "samples": 700_001},
        sde("dX = -X^3*dt + dW", "X(0) = 1", "Var[X(1)]", atol=3e-3),
    ],
)
def test_one_seed_gives_the_same_digits_on_any_number_of_threads(problem, instruction_set):
    one, *others = (comparable(rmcserve.solve(problem, threads=threads)) for threads in (1, 2, 7))
    assert others == [one, one]
    assert comparable(list(rmcserve.stream(problem))[-1]) == one
    assert rmcserve.solve(problem, seed=2).estimates[0].mean != one["estimates"][0]["mean"]


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first, second = (rmcserve.solve(GROWTH, seed=None) for _ in range(2))
    assert first.seed != second.seed
    assert comparable(rmcserve.solve(GROWTH, seed=first.seed)) == comparable(pickle.loads(pickle.dumps(first)))


def test_an_instruction_set_that_the_machine_lacks_is_refused(monkeypatch):
    monkeypatch.setenv("RMCSERVE_SIMD", "mmx")
    assert "portable" in refusal(GROWTH).message


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_can_solve():
    script = f"import os, rmcserve\ns = lambda: rmcserve.solve({GROWTH})\ns()\n"
    script += "if os.fork() == 0: print(s().status, flush=True); os._exit(0)\nos.wait()"
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "converged\n"


@pytest.mark.parametrize("index", [1, 3])
@pytest.mark.parametrize("kept", [140, 256, 400])
def test_the_tail_index_of_powers_of_two_does_not_depend_on_where_they_are_cut_off(index, kept):
    shares = (np.arange(2**16) + 0.5) / 2**16
    values = 2 ** np.floor(-np.log2(shares) / index)
    found, error = hill(values[:kept])
    assert abs(found - index) < 2 * error < 0.4 * index
