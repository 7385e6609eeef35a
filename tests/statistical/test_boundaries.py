"""Boundaries at infinity and at poles are solved or refused by name, and an `if` guards a coefficient."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import rmcserve
from rmcserve._analysis import feller
from tests.support import assert_right, codes, failure, ode, pde, refusal, sde

PHI = stats.norm.cdf
BRIDGE = "dX = (1 - X)/(1 - t)*dt + dW"
BUBBLE = ("dS = 0.5*S^2*dW", "S(0) = 1")
SABR = (["dS = a*S*dW1", "da = a*dW2", "dW1*dW2 = 0.7*dt"], ["S(0) = 1", "a(0) = 0.3"])


def bubble_mean(payoff, sigma=0.5):
    """dS = sigma S^2 dW from 1 is 1/(sigma R), for a Bessel process R of dimension 3."""
    start = 1 / sigma

    def term(r):
        return payoff(start / r) * r / start * (stats.norm.pdf(r - start) - stats.norm.pdf(r + start))

    return integrate.quad(term, 0, start + 12, points=[start])[0]


def test_the_chance_of_a_level_is_bounded_closely():
    """For Brownian motion the bound is about exp(-y^2/2), where the truth is 2 Phi(-y)."""
    cells = np.array([0.5, 0.0, 0.0, 0.01])[:, None, None] * np.ones((800, 1))
    levels, bounds = 0.01 * np.arange(1, 801), np.exp(feller.log_chances(cells, np.ones(1))[:, 0])
    assert np.all(bounds >= 2 * PHI(-levels))
    assert np.all(bounds <= 2 * np.exp(-0.45 * levels**2))


@pytest.mark.parametrize(
    "problem",
    [
        sde("dX = X^3*dt + X^2*dW", "X(0) = 0.25", "E[X(1)]"),
        sde("dX = X^2*dW", "X(0) = 0.25", "E[X(1)]", calculus="stratonovich"),
        sde("dX = -exp(-X)*dt + dW", "X(0) = 1", "E[cos(X(1))]"),
        sde("dX = X^2*dt + dW", "X(0) = 0", "density(X(1), 0)"),
        sde("dX = X^2*dt", "X(0) = a", "E[X(1)]", parameters={"a": "normal(0, 0.2)"}),
        sde(["dX = X^2*dt + dW", "dY = sin(X)*dt"], ["X(0) = 0", "Y(0) = 0"], "P[Y(1) > 0]"),
        pde("x t", "u_t = u_xx/2 + x^2*u_x", None, "u = x at t = 0", "u(0, 1)"),
    ],
)
def test_an_explosion_is_refused_however_rare(problem):
    assert "can reach infinity" in refusal(problem).message


def test_the_advice_on_an_explosion_helps():
    """X = 1/(4 - W). By the time 0.2 it explodes with a chance of 4e-19, and its mean is an asymptotic series."""
    shorter = rmcserve.solve(sde("dX = X^3*dt + X^2*dW", "X(0) = 0.25", "E[X(0.2)]", rtol=1e-3))
    assert_right(shorter, stats.norm(scale=0.2**0.5).expect(lambda w: 1 / (4 - w), lb=-3, ub=3))
    limited = sde("dX = min(max(X, -10), 10)^2*dt + dW", "X(0) = 0", "E[X(1)]", atol=0.02)
    assert rmcserve.solve(limited).status == "converged"


@pytest.mark.parametrize(
    ("equations", "conditions", "estimate", "truth"),
    [
        (["dX = X^2*dt + dW", "dY = -Y*dt + dW"], ["X(0) = 1", "Y(0) = 1"], "E[Y(2)]", math.exp(-2)),
        ("dX = X^2*dt", "X(0) = 1", "E[X(0.8)]", 5),
        ("dX = cos(t)*X^2*dt", "X(0) = 0.5", "E[X(4)]", 1 / (2 - math.sin(4))),
        ("dX = -1/X*dt + dW", "X(0) = 10", "E[X(1)^2]", 99),
        # The barrier is 133 kT, and the well is Gaussian but for a share of 0.7%.
        ("dX = (X^2 - X)*dt + 0.05*dW", "X(0) = 0", "E[X(5)^2]", 0.00125 * (1 + 5 * 0.00125)),
        ("dX = -X*(1 - X^2)*dt + (1 - X^2)*dW", "X(0) = 0", "E[X(1)^2]", stats.norm.expect(lambda w: np.tanh(w) ** 2)),
        ("dS = 0.2*S^2*dW", "S(0) = 1", "E[max(S(1) - 1, 0)]", bubble_mean(lambda s: max(s - 1, 0), 0.2)),
        ("dS = 0.01*S^1.1*dW", "S(0) = 100", "E[S(1)]", 100),
    ],
)
def test_an_end_that_does_not_matter_is_no_reason_to_refuse(equations, conditions, estimate, truth):
    assert_right(rmcserve.solve(sde(equations, conditions, estimate, rtol=0.02)), truth)


def test_a_state_that_another_holds_back_does_not_explode():
    brusselator = ["dX = (1 - 4*X + X^2*Y)*dt + 0.1*dW", "dY = (3*X - X^2*Y)*dt"]
    assert rmcserve.solve(sde(brusselator, ["X(0) = 1", "Y(0) = 2"], "E[X(2)]", rtol=0.05)).status == "converged"


def crowd(equation, estimate, count, **keys):
    return sde(f"{equation} for i in 1..n", "X[i](0) = 1 for i in 1..n", estimate, parameters={"n": count}, **keys)


TOTAL = "E[sum(X[i](1), i, 1, n)]"


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (crowd("dX[i] = (i == 2)*X[i]^2*dt + 0.1*X[i]^1.2*dW[i]", TOTAL, 20), "X[2] can reach infinity"),
        (
            crowd("dX[i] = if(i == 2, 0.5*X[i]^2, X[i])*dW[i]", "E[X[k](1)]", 70, grid={"k": "linspace(1, 70, 70)"}),
            "strict local martingale",
        ),
        (
            sde("dX = (sum(1/(X + i), i, 1, 11) + 1/(1 - X))*dt + dW", "X(0) = 0", "E[X(1)]"),
            "can reach the pole at 1",
        ),
        (
            pde(
                "x[1..20] t",
                "u_t = sum(diff(u, x[i], 2)/2 + if(i == 2, x[i]^2, x[i]/(9 + x[i]))*diff(u, x[i]), i, 1, 20)",
                None,
                "u = x[2] at t = 0",
                "u(0, 1)",
            ),
            "can reach infinity",
        ),
    ],
)
def test_one_end_among_many_harmless_ones_is_found(problem, cause):
    assert cause in refusal(problem).message


def test_states_beyond_the_cap_of_the_test_make_a_result_unreliable(monkeypatch):
    monkeypatch.setattr("rmcserve._processes.sde.ends.MOST_STATES", 2)
    growing = "dX[i] = 0.1*X[i]^1.5*dW[i]"
    for estimate in (TOTAL, "density(sum(X[i](1), i, 1, n), 3)"):
        result = rmcserve.solve(crowd(growing, estimate, 3, rtol=0.05))
        assert result.status == "unreliable"
        assert any(each.code == "check_skipped" and "2 of 3 states" in each.message for each in result.warnings)
    # The warning's advice is to split the sum.
    assert_right(rmcserve.solve(crowd(growing, "E[X[1](1) + X[2](1)]", 3, rtol=0.05)), 2)


@pytest.mark.parametrize(
    ("equation", "estimate", "truth"),
    [
        ("dX[i] = -X[i]*dt + sin(X[i])*dW[i]", TOTAL, 3 / math.e),
        ("dX[i] = 0.2*X[1 + mod(i, n)]*dW", TOTAL, 3),
        ("dX[i] = dt/X[i] + dW[i]", "E[sum(X[i](1)^2, i, 1, n)]", 12),
    ],
)
def test_states_with_no_end_do_not_count_towards_the_cap(monkeypatch, equation, estimate, truth):
    monkeypatch.setattr("rmcserve._processes.sde.ends.MOST_STATES", 2)
    assert_right(rmcserve.solve(crowd(equation, estimate, 3, rtol=0.02)), truth)


def test_a_probability_outlives_an_explosion():
    """dX = X^2 dt from a normal start is above 3 at the time 1, or has exploded, if it starts above 3/4."""
    problem = sde("dX = X^2*dt", "X(0) = a", "P[X(1) > 3]", parameters={"a": "normal(0.5, 0.3)"}, atol=0.01)
    assert_right(rmcserve.solve(problem), PHI(-0.25 / 0.3))


@pytest.mark.parametrize(
    "problem",
    [
        sde(*BUBBLE, "E[max(S(1) - 1, 0)]"),
        sde(*BUBBLE, "E[min(S(1), 1000)]"),
        sde(*BUBBLE, "E[max(S(1) - S(0.5), 0)]"),
        sde(*BUBBLE, "E[integral(S(t), t, 0, 1)]"),
        sde("dM = 0.2*M^3*dW", "M(0) = 1", "E[M(2)]"),
        sde("dS = 0.05*S*dt + 0.5*S^2*dW", "S(0) = 1", "E[S(1)]"),
        sde("dS = -S^3/4*dt + 0.5*S^2*dW", "S(0) = 1", "E[S(1)]", calculus="stratonovich"),
        sde("dY = -exp(2*Y)/8*dt + exp(Y)/2*dW", "Y(0) = 0", "E[exp(Y(1))]"),
        sde(*SABR, "E[max(S(3) - 1, 0)]"),
        sde(*SABR, "E[S(3)]", method="euler"),
        pde("S t", "u_t + S^4/8*u_SS = 0", "S > 0", "u = max(S - 1, 0) at t = 1", "u(1, 0)"),
        pde("S a t", "u_t + a^2*(S^2*u_SS + u_aa + 1.4*S*u_Sa)/2 = 0", None, "u = S at t = 3", "u(1, 0.3, 0)"),
    ],
)
def test_the_mean_of_a_strict_local_martingale_is_refused(problem):
    assert "strict local martingale" in refusal(problem).message


@pytest.mark.parametrize(
    "problem",
    [
        sde(*BUBBLE, "E[max(1 - S(1), 0)]", rtol=0.01),
        sde(*BUBBLE, "E[max(1 - S(1), 0)]", rtol=0.01, method={"name": "mlmc", "scheme": "euler"}),
        pde("S t", "u_t + S^4/8*u_SS = 0", None, "u = max(1 - S, 0) at t = 1", "u(1, 0)", rtol=0.03),
    ],
)
def test_a_put_on_a_strict_local_martingale_is_answered(problem):
    assert_right(rmcserve.solve(problem), bubble_mean(lambda s: max(1 - s, 0)))


def test_walls_stop_walks_before_they_explode():
    """With walls, S is a true martingale, so u = S."""
    conditions = ["u = S at t = 1", "u = S on boundary"]
    assert_right(rmcserve.solve(pde("S t", "u_t + S^4/8*u_SS = 0", "0.5 < S < 2", conditions, "u(1, 0)", rtol=0.02)), 1)


def test_a_solver_asks_again_at_new_parameters():
    problem = sde("dS = sigma*S^2*dW", "S(0) = 1", "E[S(1)]", parameters={"sigma": 0.1}, rtol=0.01)
    solver = rmcserve.compile(problem, vary=["sigma"])
    assert_right(solver.solve(parameters={"sigma": 0.11}), 1)
    with pytest.raises(rmcserve.ProblemError, match="strict local martingale"):
        solver.solve(parameters={"sigma": 0.5})


def test_taming_leaves_the_three_halves_model_its_mean():
    """1/v is a square-root process, so it is a scaled noncentral chi-squared variable."""
    rate, noise = 22.84 * 0.218, 8.56**2
    scale = noise * -math.expm1(-rate * 0.5) / (4 * rate)
    law = stats.ncx2(4 * (22.84 + noise) / noise, math.exp(-rate * 0.5) / 0.06 / scale, scale=scale)
    problem = sde("dv = 22.84*v*(0.218 - v)*dt + 8.56*v^1.5*dW", "v(0) = 0.06", "E[v(0.5)]", rtol=0.05)
    assert_right(rmcserve.solve(problem), law.expect(lambda y: 1 / y))


@pytest.mark.parametrize(
    "problem",
    [
        sde("dR = 0.25/R*dt + dW", "R(0) = 0", "E[R(1)]", rtol=0.01),
        pde("r t", "u_t = u_rr/2 + 0.25*u_r/r", None, "u = r at t = 0", "u(1e-3, 1)", rtol=0.02),
    ],
)
def test_a_bessel_process_is_reflected_at_a_pole_that_it_reaches(problem):
    assert_right(rmcserve.solve(problem), math.sqrt(2) * special.gamma(1.25) / special.gamma(0.75))


@pytest.mark.parametrize(
    "problem",
    [
        sde("dX = -1/X*dt + dW", "X(0) = 1", "E[X(1)^2]"),
        sde("dX = tan(X)*dt + dW", "X(0) = 0", "E[cos(X(1))]"),
        sde("dX = dW/X", "X(0) = 1", "P[X(1) > 0]"),
        pde("x t", "u_t = u_xx/2 - u_x/x", None, "u = x^2 at t = 0", "u(1, 1)"),
    ],
)
def test_a_pole_that_draws_paths_in_is_refused(problem):
    assert "can reach the pole at" in refusal(problem).message


def test_a_nonlinear_drift_does_not_run_away_beyond_a_level_that_absorbs():
    """Kimura's chance that a favoured allele is fixed. By this time next to all paths have reached 0 or 1."""
    problem = sde("dX = 5*X*(1 - X)*dt + sqrt(X*(1 - X))*dW", "X(0) = 0.1", "E[X(5)]", atol=0.02)
    assert_right(rmcserve.solve(problem), math.expm1(-1) / math.expm1(-10), slack=1e-4)


def test_a_price_in_its_logarithm_is_not_held_at_the_boundary_of_the_price():
    equations = ["dS = -S*dt + 0.5*S*dW1", "dY = sqrt(S)*dt + 0.1*dW2"]
    rate = 0.5 + 0.5**2 / 8
    result = rmcserve.solve(sde(equations, ["S(0) = 1", "Y(0) = 0"], "E[Y(2)]", atol=0.01))
    assert_right(result, -math.expm1(-2 * rate) / rate)


def test_repelling_poles_are_found_in_any_spelling():
    """The first settles to the density 1 - x^2. The second is the latitude of a point that wanders on a sphere."""
    settled = rmcserve.solve(sde("dX = -X/(1 - X^2)*dt + dW", "X(0) = 0", "E[X(3)^2]", rtol=0.02))
    assert_right(settled, 1 / 5)
    latitude = rmcserve.solve(sde("dX = -tan(X)/2*dt + dW", "X(0) = 1", "E[sin(X(1))]", rtol=0.02))
    assert_right(latitude, math.sin(1) / math.e)


def test_a_state_between_walls_keeps_its_sensitivities():
    """X = tanh(s W)."""
    equation, estimate = "dX = -s^2*X*(1 - X^2)*dt + s*(1 - X^2)*dW", "diff(E[X(1)^2], s)"
    truth = stats.norm.expect(lambda w: 2 * w * np.tanh(0.3 * w) * (1 - np.tanh(0.3 * w) ** 2))
    assert_right(rmcserve.solve(sde(equation, "X(0) = 0", estimate, parameters={"s": 0.3}, rtol=0.02)), truth)


def test_the_advice_on_a_pole_helps():
    smoothed = sde("dX = -X/(X^2 + 0.01)*dt + dW", "X(0) = 1", "E[X(1)^2]", atol=0.02)
    assert rmcserve.solve(smoothed).status == "converged"


@pytest.mark.parametrize(
    ("equations", "conditions", "estimates", "truths"),
    [
        (BRIDGE, "X(0) = 0", ["E[X(1)]", "Var[X(1)]", "Var[X(0.5)]"], (1, 0, 0.25)),
        (BRIDGE, "X(0) = 0", ["Var[integral(X(t), t, 0, 1)]"], (1 / 12,)),
        (BRIDGE, "X(0) = 0", ["P[maximum(X(t), t, 0, 1) > 1.5]"], (math.exp(-1.5),)),
        ("dX = 0.1/(0.7 - t)*(2 - X)*dt + dW", "X(0) = 0", ["E[X(0.7)]", "E[X(0.35)]"], (2, 2 - 2 * 0.5**0.1)),
        (["dX = (Y - X)/(1 - t^2)*dt + dW1", "dY = dW2"], ["X(0) = 0", "Y(0) = 1"], ["E[X(1)^2]"], (2,)),
        ("dX = if(t < 1, 1/(1 - t), 0)*(1 - X)*dt + dW", "X(0) = 0", ["E[X(2)^2]"], (2,)),
        ("dX = -X/t*dt + dW", "X(0) = 0", ["Var[X(1)]"], (1 / 3,)),
    ],
)
def test_a_linear_sde_is_solved_through_a_pole_in_time(equations, conditions, estimates, truths):
    assert_right(rmcserve.solve(sde(equations, conditions, estimates, atol=0.01)), *truths)


@pytest.mark.parametrize("pull", ["(log(2) - log(S))*S", "S*log(2/S)", "-log(0.5*S)*S"])
def test_a_geometric_bridge_is_solved_in_its_logarithm(pull):
    """log S is a Brownian bridge from log 3 to log 2."""
    problem = sde(f"dS = (S/2 + {pull}/(1 - t))*dt + S*dW", "S(0) = 3", ["E[S(0.5)]", "E[S(1)]"])
    assert_right(rmcserve.solve(problem), math.sqrt(6) * math.exp(1 / 8), 2)


def test_a_growth_rate_that_is_affine_in_the_logarithm_keeps_its_sensitivities():
    """log S is an Ornstein-Uhlenbeck process."""
    keys = {"parameters": {"s": 3}, "rtol": 0.01}
    problem = sde("dS = 2*(1 - log(S))*S*dt + 0.3*S*dW", "S(0) = s", ["E[S(1)]", "diff(E[S(1)], s)"], **keys)
    kept = math.exp(-2)
    mean = 3**kept * math.exp((1 - 0.045 / 2) * (1 - kept) + 0.045 * (1 - kept**2) / 4)
    assert_right(rmcserve.solve(problem), mean, mean * kept / 3)


@pytest.mark.parametrize(("centre", "spread"), [(3, 0.5), (1, 1)])
def test_a_rotation_keeps_its_radius_in_the_tail_of_a_random_speed(centre, spread):
    equations = ["dX = -w*Y*dt + 0.01*dW1", "dY = w*X*dt + 0.01*dW2"]
    keys = {"parameters": {"w": f"lognormal({centre}, {spread})"}, "atol": 0.01}
    problem = sde(equations, ["X(0) = 1", "Y(0) = 0"], ["E[X(1)^2 + Y(1)^2]", "E[X(1)]"], **keys)
    cosine = integrate.quad(stats.lognorm(spread, scale=math.exp(centre)).pdf, 0, 2000, weight="cos", wvar=1)[0]
    assert_right(rmcserve.solve(problem), 1.0002, cosine)


def test_a_decay_stays_stable_in_the_tail_of_a_random_rate():
    problem = sde("dX = -k*X*dt + dW", "X(0) = 1", "E[X(1)^2]", parameters={"k": "lognormal(2, 1)"}, rtol=0.02)
    truth = stats.lognorm(1, scale=math.exp(2)).expect(lambda k: np.exp(-2 * k) - np.expm1(-2 * k) / (2 * k))
    assert_right(rmcserve.solve(problem), truth)


def test_a_law_that_is_too_stiff_is_refused_before_any_work(monkeypatch):
    monkeypatch.delattr("rmcserve._processes.sde.varying.VaryingLaws._refined")
    assert "too stiff" in failure(sde("dX = -1e7*(1 + t)*X*dt + dW", "X(0) = 1", "E[X(1)^2]"))


def test_the_paths_of_a_bridge_end_at_its_pin():
    model = {"kind": "sde", "equations": BRIDGE, "conditions": "X(0) = 0"}
    paths = rmcserve.sample_paths(model, times=[0.5, 1], count=4, seed=1)
    assert np.ptp(paths["X"][:, 0]) > 0
    assert paths["X"][:, 1] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("equation", "estimate"),
    [
        (BRIDGE, "E[X(2)]"),
        ("dX = X/(1 - t)*dt + dW", "E[X(1)]"),
        ("dX = dt/(1 - t) + dW", "E[X(1)]"),
        ("dX = X/t*dt + dW", "E[X(1)]"),
        ("dX = (1 - X)/t*dt + dW", "E[X(1)]"),
    ],
)
def test_a_pole_in_time_that_leaves_no_limit_is_refused(equation, estimate):
    assert "singular at t =" in refusal(sde(equation, "X(0) = 0", estimate)).message


@pytest.mark.parametrize("method", ["auto", "euler", "milstein"])
def test_a_guarded_root_is_no_negative_root(method):
    equations = ["dX = dW", "dY = if(X > 0, X^1.5, 0)*dW"]
    result = rmcserve.solve(sde(equations, ["X(0) = 0", "Y(0) = 0"], "E[Y(1)^2]", rtol=0.05, method=method))
    assert_right(result, 0.8 / math.sqrt(math.tau))
    assert "negative_root" not in codes(result)


def test_a_guard_whose_branches_meet_is_no_jump():
    """The Stratonovich integral of x^1.5 is x^2.5/2.5, and the mean of W^p where W > 0 is known."""
    half_moment = 2**1.25 * special.gamma(1.75) / math.sqrt(math.pi) / 2
    equations, conditions = ["dX = dW", "dY = if(X > 0, a*X^1.5, 0)*dW"], ["X(0) = 0", "Y(0) = 0"]
    keys = {"calculus": "stratonovich", "parameters": {"a": 2}, "rtol": 0.03}
    assert_right(rmcserve.solve(sde(equations, conditions, "E[Y(1)]", **keys)), 2 * half_moment / 2.5)
    sinc = ["dX = dW", "dY = if(X != 0, sin(a*X)/X, a)*dt"]
    slope = rmcserve.solve(sde(sinc, conditions, "diff(E[Y(1)], a)", parameters={"a": 2}, rtol=0.01))
    assert_right(slope, -math.expm1(-2) / 2)
    jumping = sde(["dX = dW", "dY = if(X > 0, sqrt(X) + 0.01, 0)*dW"], conditions, "E[Y(1)]", calculus="stratonovich")
    assert "jumps" in refusal(jumping).message


def test_a_condition_on_time_guards_a_factor_of_the_state():
    equations = ["dX = dW", "dY = if(t > 0.5 and X > -99, sqrt(t - 0.5)*cos(X), 0)*dt"]
    truth = integrate.quad(lambda t: math.sqrt(t - 0.5) * math.exp(-t / 2), 0.5, 1)[0]
    assert_right(rmcserve.solve(sde(equations, ["X(0) = 0", "Y(0) = 0"], "E[Y(1)]", rtol=0.01)), truth)


def test_a_condition_on_time_guards_a_coefficient_of_a_random_ode():
    equation, parameters = "y' = if(t > 0.5, a*sqrt(t - 0.5)*y, 0)", {"a": "uniform(0, 1)"}
    rate = 0.5**1.5 / 1.5
    problem = ode(equation, "y(0) = 1", "E[y(1)]", parameters=parameters, rtol=0.003)
    assert_right(rmcserve.solve(problem), math.expm1(rate) / rate)
