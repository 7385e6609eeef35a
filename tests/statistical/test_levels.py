"""Levels are extrapolated only on evidence, and a run that is cut short has the best answer for its work."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rmcserve
from rmcserve._backends.threads import ThreadBackend
from rmcserve._estimation import coverage
from rmcserve._estimation.bias import remaining_bias
from rmcserve._estimation.budget import LevelStats, Term, TermError
from rmcserve._estimation.driver import Driver
from rmcserve._estimation.evidence import hidden_height, inconsistency, weigh
from rmcserve._estimation.protocol import Sampler, Summary
from tests.support import assert_right, codes, pde, sde

NONE = np.zeros(0)


def level(number, deviation, mean=0.0, kurtosis=3.0, count=1024, role="correction"):
    moments = (np.array([float(moment)]) for moment in (mean, deviation, 0, kurtosis))
    return LevelStats(Term(role, number), Sampler("", 0, 1, 1, 1.0, []), Summary(count, 0, *moments, NONE, NONE, []))


def weighed(corrections, deep=None, floor=0.0, bias=1.0, spare_work=0.0, order=coverage.VARIANCE_ORDER):
    errors = {each.term: TermError(each.error, each.error) for each in [*corrections, *([deep] if deep else [])]}
    return weigh(corrections, deep, errors, order, np.array([floor]), np.array([bias]), spare_work)


def ladder(*deviations, **keys):
    return [level(number, deviation, **keys) for number, deviation in enumerate(deviations, 1)]


def deep(deviation, **keys):
    return level(7, deviation, count=64, role="probe", **keys)


@pytest.mark.parametrize(
    ("deviations", "is_lacking"),
    [
        ((1, 0.5, 0.25), False),
        ((1, 2**-0.25, 2**-0.5), False),
        ((1, 1, 1), True),
        ((1e-9, 2e-9, 4e-9), True),
        ((1, 0.1, 0.2), True),
    ],
)
def test_corrections_must_be_seen_to_fall(deviations, is_lacking):
    assert weighed(ladder(*deviations)).is_lacking[0] == is_lacking


def test_rounding_and_a_narrowing_kernel_are_no_evidence_against():
    assert not weighed(ladder(1e-16, 2e-16, 3e-16), floor=1e-14).is_lacking[0]
    assert not weighed(ladder(1, 2, 4), order=-math.inf).is_lacking[0]


def test_a_fall_that_noise_could_fake_gets_more_samples():
    evidence = weighed(ladder(1, 0.9, 0.8, kurtosis=200), spare_work=1e6)
    assert evidence.is_unclear[0]
    assert list(evidence.needs.values()) == [4096]


def test_a_deep_probe_can_overrule_the_corrections():
    falling = ladder(1, 0.5, 0.25)
    assert not weighed(falling, deep(0.02)).is_lacking[0]
    assert weighed(falling, deep(0.5)).is_lacking[0]
    assert weighed(falling, deep(0.02, mean=0.05), bias=0.01).is_lacking[0]


@pytest.mark.parametrize(
    ("mean", "deviation", "bias", "verdict"),
    [
        (0.1, 1, 0, "agrees"),
        (0.4, 1, 0, "suspect"),
        (0.8, 1, 0, "differs"),
        (0.8, 1, 0.7, "agrees"),
        (0.1, 0, 0, "agrees"),
    ],
)
def test_far_finer_values_are_held_against_the_sum_and_its_bias(mean, deviation, bias, verdict):
    summed = [level(0, 1, mean=-0.5, role="base"), level(1, 0.1, mean=0.5)]
    gap, is_suspect = inconsistency(level(11, deviation, mean, count=64, role="check"), summed, np.array([bias]))
    assert (gap[0] > mean, is_suspect[0]) == (verdict == "differs", verdict == "suspect")


def test_a_change_between_the_levels_and_the_deep_probe_is_found():
    """Three paths in ten have next to no noise, and pass the switch within the last step of all the first levels."""
    equations = ["dX = dt + (0.001 + b)*dW", "dY = if(X > 0.99, 100, 0)*dt"]
    problem = sde(equations, ["X(0) = 0", "Y(0) = 0"], "P[(1 - b)*Y(1) > 0.5]", parameters={"b": "bernoulli(0.7)"})
    assert_right(rmcserve.solve(problem, atol=0.02), 0.3)


def test_a_given_step_within_which_all_walks_end_has_that_as_its_bias():
    conditions = ["u = 0 at t = 0", "u = if(t > 0.9999, 1, 0) on boundary"]
    problem = pde("x t", "u_t = u_xx", "0 < x < 1", conditions, "u(0.01, 1)", atol=0.02)
    result = rmcserve.solve(problem, method={"name": "gobet_menozzi", "step": 0.01})
    assert codes(result) == {"step_too_large"}
    assert_right(result, math.erfc(0.5), status="out_of_budget")


def test_a_correction_hides_the_base_height_until_it_has_hits():
    def height(correction, base_kurtosis=4):
        return hidden_height(correction.summary, level(0, 1, kurtosis=base_kurtosis).summary, [])[0]

    assert height(level(1, 0, kurtosis=0)) == 2
    assert 1.9 < height(level(1, 0.1, kurtosis=1000)) < 2
    assert height(level(1, 0.1)) == 0
    assert height(level(1, 0.1), base_kurtosis=1e4) > 99


def test_corrections_that_fall_ever_more_slowly_are_not_extrapolated_at_their_present_rate():
    terms = 1 / np.arange(6.0, 10**6) ** 3
    bias = remaining_bias(list(terms[:3, None]), [TermError(error, error) for error in 0.01 * terms[:3, None]], (1, 1))
    assert bias.total[0] > terms[3:].sum()


def cev_call(strike, years, sigma, beta):
    x, y = (s ** (2 * (1 - beta)) / ((1 - beta) ** 2 * sigma**2 * years) for s in (1, strike))
    return stats.ncx2.sf(y, 1 / (1 - beta) + 2, x) - strike * stats.ncx2.cdf(x, 1 / (1 - beta), y)


@pytest.mark.parametrize("method", ["mlmc", "euler", {"name": "mlmc", "points": "random"}])
def test_the_bias_of_a_far_wing_is_found(method):
    strike = 1.5 if isinstance(method, dict) else 1.74
    problem = sde("dS = 0.276*S^0.514*dW", "S(0) = 1", f"E[max(S(0.379) - {strike}, 0)]", rtol=0.1, method=method)
    assert_right(rmcserve.solve(problem), cev_call(strike, 0.379, 0.276, 0.514))


def test_a_fixed_step_over_a_thin_wall_is_unresolved():
    equation = "dX = (-X + 8*X/0.025^2*exp(-(X/0.025)^2))*dt + dW"
    result = rmcserve.solve(
        sde(equation, "X(0) = -0.5", "P[X(2) > 0]", atol=0.02, method={"name": "euler", "step": 0.01})
    )
    assert result.status == "unreliable"
    assert "unresolved" in codes(result)


# X is sinh(W).
SINH = sde("dX = X/2*dt + sqrt(1 + X^2)*dW", "X(0) = 0", "E[cos(asinh(X(1)))]")


@pytest.mark.parametrize("method", ["mlmc", "euler"])
def test_a_tighter_tolerance_takes_the_course_of_a_looser_one(method):
    loose, tight = (rmcserve.solve(SINH, atol=atol, method=method) for atol in (1e-3, 3e-4))
    assert_right(tight, math.exp(-0.5))
    shared = [row for row in loose.details["convergence"] if row["half_width"][0] > 3e-3]
    assert shared
    assert tight.details["convergence"][: len(shared)] == shared
    widths = np.array([row["half_width"][0] for row in tight.details["convergence"]])
    assert (widths[1:] < 1.5 * np.minimum.accumulate(widths)[:-1]).all()


@pytest.fixture
def cut_short(monkeypatch):
    """Solves on a back end that serves the draws in order, and is out of time after so many additions."""

    def solve(problem, additions):
        start_round, drawn, left = ThreadBackend.start_round, {}, additions

        def start(backend, work):
            nonlocal left
            draws = []
            for draw in work.draws:
                sampler, before = draw.sampler, drawn.get(draw.sampler.stream, 0)
                blocks = int(max(left, 0) / sampler.cost / sampler.block_size)
                drawn[sampler.stream] = min(draw.samples, before + blocks * sampler.block_size)
                draws.append(replace(draw, samples=drawn[sampler.stream]))
                left -= (draw.samples - before) * sampler.cost
            start_round(backend, replace(work, draws=draws))
            while not backend.wait(1):
                pass

        monkeypatch.setattr(ThreadBackend, "start_round", start)
        monkeypatch.setattr(Driver, "_must_stop", lambda _: left < 0)
        result = rmcserve.solve(problem)
        monkeypatch.undo()
        return result

    return solve


def test_an_unreachable_tolerance_still_gets_a_narrow_interval(cut_short):
    reached = rmcserve.solve(SINH, atol=3e-4)
    result = cut_short({**SINH, "atol": 1e-7}, 300 * reached.steps)
    assert_right(result, math.exp(-0.5), status="out_of_budget")
    assert result.estimates[0].half_width < 3e-4


@pytest.mark.parametrize("estimate", ["E[cos(X(10000))]", "Var[max(cos(X(10000)), 0)]"])
def test_dear_paths_give_an_estimate_before_their_bias_is_known(cut_short, estimate):
    result = cut_short(sde("dX = sin(X)*dt + dW", "X(0) = 1", estimate), 2e9)
    assert result.status == "unreliable"
    assert "unresolved" in codes(result)
    assert result.samples >= 512
    assert math.isfinite(result.estimates[0].half_width)
