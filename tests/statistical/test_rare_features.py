"""What calm samples do not show: remote poles, rare events and cuts."""

from math import gamma, pi, sqrt

import numpy as np
import pytest
from scipy import stats

import rmcserve
from tests.support import REACH, assert_right, codes, expectation, integral_equation, marked, ode, refusal, sde


@pytest.mark.parametrize(
    "quotient",
    [
        "X/Y",
        "X/(2*Y^2)",
        "X*Y^-1",
        "1/(X + Y)",
        "max(X - 0.7, 0)/Y",
        "1e4 + X/Y",
        "1/sqrt((X + Y)^2)",
        "(X + Y - 3)/((X + Y - 2)^2 - 1)",
    ],
)
def test_a_divisor_that_can_be_zero_leaves_no_mean(quotient):
    result = rmcserve.solve(expectation(f"E[{quotient}]", {"X": "uniform(0, 1)", "Y": "normal(5, 1)"}, rtol=0.01))
    assert result.status == "unreliable"
    assert "no_mean" in codes(result)


def test_rounding_beside_a_removable_pole_is_no_pole():
    problem = expectation("E[(exp(X + Y) - 1 - X - Y)/(X + Y)^2]", {"X": "normal(0, 1e-3)", "Y": "normal(0, 1e-3)"})
    assert "no_mean" not in codes(rmcserve.solve(problem, samples=1024))


@pytest.mark.parametrize("seed", range(6))
def test_an_angle_of_means_may_lie_on_either_side_of_its_cut(seed):
    (angle,) = rmcserve.solve(
        expectation("atan2(E[X], -1)", {"X": "normal(1e-9, 1)"}, samples=4096), seed=seed
    ).estimates
    assert abs(angle.mean - pi) <= REACH * angle.half_width


def remote_reward(size, event, place, **keys):
    """Solve for the value of a walk that earns `size` while it stands at `place`. Also returns the truth."""
    equation = f"V(x) = sin(x) + {size}*({event}) + 0.5*E[V(x + B)]"
    result = rmcserve.solve(integral_equation(equation, "V(0)", parameters={"B": "bernoulli(0.5)"}, **keys))
    return result, (4 / (3 - np.exp(1j))).imag + size * 4 / 3 ** (place + 1)


def test_a_remote_reward_is_found():
    # It adds 0.65. The weights that reach it have a heavy tail, so the result may be unreliable, but not without it.
    result, truth = remote_reward(1e14, "abs(x - 30) < 0.5", 30, atol=0.02)
    assert abs(result.estimates[0].mean - truth) <= REACH * 0.02


def test_a_remote_reward_that_no_walk_meets_is_inside_the_interval():
    assert_right(*remote_reward(1e19, "x == 40", 40, samples=2**16), status="finished")


@pytest.mark.parametrize(("event", "place"), [("abs(x - 30) < 0.5", 30), ("x == 40", 40)])
def test_a_remote_reward_too_small_to_matter_raises_no_alarm(event, place):
    assert_right(*remote_reward(1e-3, event, place, atol=0.02))


@pytest.mark.parametrize(
    ("event", "draws", "chance"),
    [
        ("N >= 20", {"N": "binomial(20, 0.5)"}, 2**-20),
        ("N == 15", {"N": "poisson(2)"}, stats.poisson.pmf(15, 2)),
        ("sum(D) == 300", {"D[1..3]": "discrete_uniform(1, 100)"}, 1e-6),
    ],
)
def test_a_rare_tie_of_whole_numbers_is_not_left_out(event, draws, chance):
    problem = expectation(f"E[U + ({event})/{chance}]", {"U": "uniform(0, 1)", **draws}, samples=2**16)
    assert_right(rmcserve.solve(problem), 1.5, status="finished")


@pytest.mark.parametrize(
    ("drag", "integral"),
    [
        ("if(x^2 < w^2, 1, 0)", 2),
        ("max(0, 1 - (x/w)^2)", 4 / 3),
        ("e^(-(x/w)^2)", sqrt(pi)),
        ("exp(-(x/w)^6)", 2 * gamma(7 / 6)),
    ],
)
def test_a_state_is_slowed_in_a_narrow_window(drag, integral):
    problem = ode(f"x'' = -0.2*x'/w*{drag}", "x(0) = -37, x'(0) = 1", "x'(100)", parameters={"w": 1e-3})
    assert_right(rmcserve.solve(problem), 1 - 0.2 * integral)


@pytest.mark.parametrize(
    "event", ["max(X(1) - 1, 0) > 0", "max(X(1) - 1, 0) == 0", "maximum(X(t), t, 0, 1) > maximum(X(t), t, 0, 0.5)"]
)
def test_a_comparison_that_ties_is_not_differentiated(event):
    with pytest.raises((rmcserve.ProblemError, rmcserve.SolveError), match="equal on some paths"):
        rmcserve.solve(sde("dX = m*dt + dW", "X(0) = 0", f"diff(P[{event}], m)", parameters={"m": 0}))


@pytest.mark.parametrize(
    ("equation", "event"),
    [
        ("dv = 0.5*(1 - v)*dt + 5*sqrt(v)*dW", "v(1) <= 0"),
        ("dv = 2*(1 - v)*dt + 1.9*sqrt(v)*dW", "minimum(v(t), t, 0, 1) > 0"),
        ("dv = 0.5/v*dt + dW", "minimum(v(t), t, 0, 1) == 0"),
    ],
)
def test_resting_on_a_level_that_does_not_absorb_is_refused(equation, event):
    assert marked(refusal(sde(equation, "v(0) = 1", f"P[{event}]"))) == event
