"""Steps resolve rotation, pulses and thin layers, which coarse levels would all get wrong alike."""

import math

import numpy as np
import pytest
from scipy.special import erf, erfc

import rmcserve
from tests.support import assert_covers, assert_right, codes, failure, ode, pde, refusal, sde


def swirl(rate, D=0.01, r=0.9):
    """A round blob in a rotating flow spreads as it would at rest. Return it as an SDE and a PDE, and the truth."""
    equations = [f"dx = -{rate}*y*dt + sqrt(2*{D})*dW1", f"dy = {rate}*x*dt + sqrt(2*{D})*dW2"]
    paths = sde(equations, [f"x(0) = {r}", "y(0) = 0"], "E[exp(-x(1)^2 - y(1)^2)]", atol=0.01)
    equation, initial = f"u_t + {rate}*(x*u_y - y*u_x) = {D}*Δu", "u = exp(-x^2 - y^2) at t = 0"
    field = pde("x y t", equation, None, initial, f"u({r}, 0, 1)", atol=0.01)
    return {"sde": paths, "pde": field}, math.exp(-r * r / (1 + 4 * D)) / (1 + 4 * D)


@pytest.mark.parametrize("kind", ["sde", "pde"])
@pytest.mark.parametrize(
    "rate",
    [
        "200/(1 + x^2 + y^2)",
        "60/(0.01 + x^2 + y^2)",
        "100*(x^2 + y^2)",
        "150*(t > 0.8)*exp(-x^2 - y^2)",
        "50*normal_pdf((t - 0.4)/1e-4)/1e-4/(1 + x^2 + y^2)",
    ],
)
def test_a_fast_rotation_does_not_spiral_outwards(rate, kind):
    problems, truth = swirl(rate)
    result = rmcserve.solve(problems[kind])
    assert_right(result, truth)
    assert result.details["drift"] == "runge_kutta"


def test_a_stirred_tank_is_not_flung_at_its_wall():
    equation, conditions = "u_t + 100*(x*u_y - y*u_x) = 0.01*Δu", ["u = 80 on boundary", "u = 20 at t = 0"]
    # The truth is from the Bessel series of the tank at rest.
    assert_right(rmcserve.solve(pde("x y t", equation, "ball(0, 1)", conditions, "u(0.5, 0, 1)", atol=0.5)), 20.0347)


def test_a_rotation_that_paths_reach_only_later_is_resolved():
    rate = "100*max(z - 0.5, 0)"
    equations = [f"dx = -{rate}*y*dt", f"dy = {rate}*x*dt", "dz = 2*dt + 0.1*dW"]
    problem = sde(equations, "x(0) = 1, y(0) = 0, z(0) = 0", "E[exp(-x(1)^2 - y(1)^2) + z(1)]", atol=0.01)
    assert_right(rmcserve.solve(problem), math.exp(-1) + 2)


DIAMOND = "u_t + 30*(sign(x)*u_y - sign(y)*u_x) = 0.001*Δu"


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (
            sde(
                ["dX = V*dt", "dV = if(X > 0, -1, 2)*dt + 0.001*dW"],
                "X(0) = 1, V(0) = 0",
                "E[min(V(50)^2/2 + max(X(50), -2*X(50)), 2)]",
            ),
            1,
        ),
        (pde("x y t", DIAMOND, None, "u = min(abs(x) + abs(y), 2) at t = 0", "u(1, 0, 1)"), 1),
        (pde("x y t", DIAMOND, "ball(0, 2)", ["u = 1 at t = 0", "u = 0 on boundary"], "u(1, 0, 1)"), 1),
    ],
    ids=["relay", "diamond", "diamond within a wall"],
)
def test_an_orbit_that_only_jumps_drive_keeps_its_energy(problem, truth):
    result = rmcserve.solve(problem, atol=0.05)
    assert_right(result, truth, slack=1e-3)
    assert result.details["drift"] == "runge_kutta"


def rare_rotation(speed, **keys):
    equations = [f"dx = -{speed}*y*dt", f"dy = {speed}*x*dt", "dz = dW"]
    return sde(equations, "x(0) = 1, y(0) = 0, z(0) = 0", "P[x(1)^2 + y(1)^2 > 1.5]", atol=0.003, **keys)


BALL = sde(["dX = V*dt", "dV = (1e5*max(-X, 0) - 10)*dt + 0.001*dW"], "X(0) = 1, V(0) = 0", "P[X(10) > 1.2]", atol=0.02)


@pytest.mark.parametrize(
    "problem",
    [
        BALL,
        rare_rotation("if(z > 2.5, 500, 0)"),
        rare_rotation("500/(1 + exp(-20*(z - 2.7)))"),
        rare_rotation("if(q < 0.01, 100, 1)", parameters={"q": "uniform(0, 1)"}),
        rare_rotation("if(0.4 < q < 0.405, 15, 0)", parameters={"q": "uniform(0, 1)"}),
    ],
    ids=["bouncing ball", "rare state", "rare state, smooth", "rare parameter", "rare and slower"],
)
def test_a_fast_rate_that_is_met_briefly_or_seldom_gives_no_energy(problem):
    result = rmcserve.solve(problem)
    assert_right(result, 0)
    assert result.details["drift"] == "runge_kutta"


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (sde("dX = -X^2*dt + 1e-7*dW", "X(0) = 1", "P[X(1) > 0.4999]"), 1),
        (sde(["dX = -X^2*dt + 1e-7*dW1", "dY = dW2"], "X(0) = 1, Y(0) = 0", "E[Y(1)^2 + (X(1) > 0.4999)]"), 2),
        (pde("x t", "u_t = 1e-14*u_xx - x^2*u_x", None, "u = (x > 0.4999) at t = 0", "u(1, 1)"), 1),
    ],
)
def test_levels_that_all_fall_short_of_a_threshold_are_refined(problem, truth):
    """The path ends at 1/2, and Euler's steps of length h end about h/6 below that."""
    assert_right(rmcserve.solve(problem, atol=0.05), truth)


def test_a_given_step_that_falls_short_of_a_threshold_has_that_as_its_bias():
    problem = sde("dX = -X^2*dt + 1e-7*dW", "X(0) = 1", "P[X(1) > 0.4999]", atol=0.05)
    result = rmcserve.solve(problem, method={"name": "euler", "step": 0.002})
    assert_right(result, 1, status="out_of_budget")
    assert "step_too_large" in codes(result)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        # A squared Bessel process of dimension 0 has died out with the chance exp(-2 S(0)/(sigma^2 T)).
        (sde("dS = 0.6*sqrt(S)*dW", "S(0) = 1", "P[S(5) <= 0]"), math.exp(-1 / 0.9)),
        (sde("dS = if(S > 0.8, 0.2*S, 0)*dW", "S(0) = 1", "10*E[max(S(1) - 0.8, 0)]"), 2),
        (sde("dX = (X > 0)*dW", "X(0) = 1", "P[X(4) <= 0]"), erfc(0.5 / 2**0.5)),
        (pde("x t", "u_t = 0.18*x*u_xx", None, "u = max(x, 0) at t = 0", "u(1, 5)"), 1),
        (ode("y' = -k*sqrt(max(y, 0))", "y(0) = 1", "E[24*max(y(2), 0)]", parameters={"k": "uniform(0.5, 1.5)"}), 1),
    ],
    ids=["extinction", "knock-out", "ruin", "degenerate pde", "draining tank"],
)
def test_paths_that_come_to_rest_on_a_payoffs_switch_are_in_no_doubt(problem, truth):
    assert_right(rmcserve.solve(problem, atol=0.03), truth)


SURVIVES = ["u = 1 at t = 0", "u = 0 on boundary"]
BULLET = "difference(box([-1, -1], [1, 1]), ball([10*(t - 0.37), 0], 0.02))"


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (sde("dX = if(t > R, -5, 1)*dt + dW", "X(0) = 0", "E[X(40)]", parameters={"R": "normal(39.8, 0.05)"}), 38.8),
        (
            sde("dX = 100*(t > R - 0.01)*dt + dW", "X(0) = 0", "E[X(1)]", parameters={"R": "discrete_uniform(1, 4)"}),
            0.25,
        ),
        (sde(["dA = dt", "dX = if(A > 64.8, -5, 1)*dt + dW"], "A(0) = 25, X(0) = 0", "E[X(40)]"), 38.8),
        (sde(["dA = dt", "dX = if(A > 0.995, 10, 0)*dW"], "A(0) = 0, X(0) = 0", "E[X(1)^2]"), 0.5),
        (pde("x t", "u_t = 1e-8*u_xx - u_x - if(x < 0.01, 100, 0)*u", None, "u = 1 at t = 0", "u(1, 1)"), math.exp(-1)),
        (pde("x t", "u_t = 1e-8*u_xx - u_x + if(x < 0.01, 100, 0)", None, "u = 0 at t = 0", "u(1, 1)"), 1),
        # The paths explode at the time 1, give or take 0.005.
        (sde("dX = X^2*dt + 0.01*dW", "X(0) = 1", "P[X(1.1) > 1e6]"), 1),
        # The flow from 1 reaches 5, give or take 0.016.
        (pde("x t", "u_t = x^2*u_x + 1e-6*u_xx", "0 < x < 4.9", SURVIVES, "u(1, 0.8)"), 0),
        (pde("x y t", "u_t = 6*(y*u_x - x*u_y) + 1e-6*Δu", "ball(0, 1)", SURVIVES, "u(0.99, 0, 1)"), 1),
        (pde("x y t", "u_t = 1e-5*Δu", BULLET, SURVIVES, "u(0, 0, 1)"), 0),
    ],
    ids=[
        "date",
        "one date of four",
        "age",
        "noise",
        "potential",
        "source",
        "explosion",
        "lag",
        "along a wall",
        "bullet",
    ],
)
def test_paths_that_all_cross_alike_take_short_steps(problem, truth):
    assert_right(rmcserve.solve(problem, atol=0.05), truth)


@pytest.mark.parametrize("estimate", ["E[max(X(1) - 1, 0)]", "density(X(1), 1)"])
def test_a_switch_that_no_path_nears_costs_nothing(estimate):
    problem = sde(["dB = 0.03*B*dt", "dX = 0.2*min(B, 10)*sin(X)*dW"], "B(0) = 1, X(0) = 1", estimate, samples=1024)
    assert rmcserve.solve(problem).details["step"] > 2e-3


def test_a_narrow_density_is_found_where_the_flow_takes_it():
    """With little noise, X(1) is normal about 1/2, with the variance s^2 times the integral of ((1 + t)/2)^4."""
    problem = sde("dX = -X^2*dt + 0.002*dW", "X(0) = 1", "density(X(1), 0.5)", atol=100)
    assert_right(rmcserve.solve(problem), 1 / (0.002 * math.sqrt(math.tau * 31 / 80)))


@pytest.mark.parametrize(
    ("equation", "start", "estimate", "truth"),
    [
        ("dX = (X > 0)*(5*dt + dW)", 0.3, "P[X(100) <= 0]", math.exp(-3)),
        ("dX = sign(X)*dt + dW", 1, "P[X(10000) < 0]", math.exp(-2) / 2),
        # Of the paths that reach 0, a share 2 m/(m + sqrt(m^2 + 2 k)) outlive the rate k below it, at a drift m.
        ("dX = 5*dt + dW", 0.3, "E[exp(-integral(1000*(X(t) < 0), t, 0, 100))]", 1 - 0.8 * math.exp(-3)),
    ],
)
def test_the_first_steps_leave_the_noise_time_to_cross_a_near_switch(equation, start, estimate, truth):
    assert_right(rmcserve.solve(sde(equation, f"X(0) = {start}", estimate, atol=0.01)), truth)


def test_a_walk_has_time_to_meet_an_absorber_behind_its_start():
    problem = pde("x t", "u_t = 5*u_x + u_xx/2 - 1000*(x < 0)*u", None, "u = 1 at t = 0", "u(0.3, 100)", atol=0.01)
    assert_right(rmcserve.solve(problem), 1 - 0.8 * math.exp(-3))


@pytest.mark.parametrize(
    ("variables", "wall", "estimate", "truth"),
    [
        ("x t", "u = (t > 99.99) at x = 0", "u(0.1, 100)", erfc(0.5)),
        ("x y t", "u = cos(20*y) at x = 0", "u(0.1, 0, 10)", math.exp(-2)),
    ],
)
def test_a_lattice_opens_with_cells_that_fit_between_its_start_and_the_wall(variables, wall, estimate, truth):
    problem = pde(variables, "u_t = Δu", "x > 0", ["u = 0 at t = 0", wall], estimate, atol=0.02, method="lattice")
    assert_right(rmcserve.solve(problem), truth)


SATURATED = "max(-1, min(1, 200*x))"


@pytest.mark.parametrize(
    "problem",
    [
        sde(f"dx = -{SATURATED}*dt + 0.001*dW", "x(0) = 1", "E[integral(min(1, (200*x(t))^2), t, 0, 10)]"),
        sde("dx = -tanh(200*x)*dt + 0.001*dW", "x(0) = 1", "E[integral(tanh(200*x(t))^2, t, 0, 10)]"),
        pde("x t", f"u_t = -{SATURATED}*u_x + 5e-7*u_xx + {SATURATED}^2", None, "u = 0 at t = 0", "u(1, 10)"),
    ],
    ids=["clamp", "tanh", "pde"],
)
def test_a_saturated_controller_comes_to_rest_within_its_band(problem):
    """Full effort takes the state to the band in a unit of time. Steps that chatter across it would keep that up."""
    assert_right(rmcserve.solve(problem, atol=0.05), 1, slack=0.01)


def test_a_plain_jump_that_holds_the_paths_needs_no_band_resolved():
    problem = sde("dX = -tanh(1e7*X)*dt + 1e-5*dW", "X(0) = 1", "E[integral(X(t)^2, t, 0, 3)]", atol=0.01)
    assert_right(result := rmcserve.solve(problem), 1 / 3, slack=1e-6)
    assert result.details["step"] > 1e-4


@pytest.mark.parametrize(
    "problem",
    [
        sde(["dS = -B*S/(1e-6 + S)*dt", "dB = 0.1*B*dW"], ["S(0) = 1", "B(0) = 1"], "E[S(3)]"),
        sde("dS = -S^2/(1e-6 + S^2)*dt + 0.01*S*dW", "S(0) = 1", "E[S(3)]"),
        pde("x t", "u_t + x^2/(1e-6 + x^2)*u_x = 1e-4*x^2*u_xx", None, "u = x at t = 0", "u(0.3, 1)"),
    ],
    ids=["sde", "hill", "pde"],
)
def test_steps_do_not_pass_the_zero_at_which_a_substrate_is_used_up(problem):
    assert_right(rmcserve.solve(problem, atol=0.01), 0, slack=1e-5)


def test_a_random_ode_whose_steps_would_pass_that_zero_is_sent_to_the_kind_sde():
    parameters = {"V": "uniform(0.8, 1.2)"}
    assert "use the kind sde" in failure(ode("S' = -V*S/(1e-7 + S)", "S(0) = 0.3", "E[S(1)]", parameters=parameters))
    problem = sde("dS = -V*S/(1e-7 + S)*dt", "S(0) = 0.3", "E[S(1)]", parameters=parameters, atol=0.01)
    assert_right(rmcserve.solve(problem), 0)


def test_a_payoff_that_differs_within_the_band_has_it_resolved():
    problem = sde("dX = (0.3 - tanh(2000*X))*dt + 1e-5*dW", "X(0) = 0.3", "E[abs(tanh(2000*X(2)))]", atol=0.02)
    assert_right(rmcserve.solve(problem), 0.3, slack=1e-4)


@pytest.mark.parametrize(
    ("equation", "start"),
    [("dX = -a*X/(2 + X)*dt + 0.2*X*dW", 3), ("dX = (a*X*(1 - X/100) - 0.2*X)*dt + sqrt(0.1*X)*dW", 20)],
    ids=["uptake", "epidemic"],
)
def test_a_truncated_drift_keeps_its_sensitivities(equation, start):
    def solved(estimate, a, rtol):
        return rmcserve.solve(sde(equation, f"X(0) = {start}", estimate, parameters={"a": a}, rtol=rtol))

    below, above = (solved("E[X(1)]", a, 5e-4).estimates[0] for a in (0.9, 1.1))
    slope, slack = (above.mean - below.mean) / 0.2, 2 * (above.half_width + below.half_width) / 0.2
    assert_right(solved("diff(E[X(1)], a)", 1, 0.01), slope, slack=slack)


def test_a_sensitivity_at_a_used_up_substrate_sees_the_slope_of_its_uptake():
    problem = sde("dX = (R - X/(0.5 + X))*dt + 0.2*X*dW", "X(0) = 0", "diff(E[X(1)], R)", parameters={"R": 0})
    assert_right(rmcserve.solve(problem, rtol=0.01), -math.expm1(-2) / 2)


def test_a_truncated_drift_may_divide_by_states_that_have_died_out():
    """What the prey loses the predator gains, so their sum is a martingale."""
    equations = ["dX = -X*Y/(X + Y)*dt + sqrt(X)*dW1", "dY = X*Y/(X + Y)*dt + sqrt(Y)*dW2"]
    assert_right(rmcserve.solve(sde(equations, ["X(0) = 0.3", "Y(0) = 0.3"], "E[X(2) + Y(2)]", atol=0.03)), 0.6)


@pytest.mark.parametrize(
    ("drift", "estimate", "truth"),
    [("-sign(X)*(abs(X) > 1e-6)", "E[X(3)]", 0), ("-sign(X)", "P[X(0.5) > 1e-6] + E[X(3)]", 1)],
)
def test_a_band_that_no_payoff_can_tell_is_left_unresolved(drift, estimate, truth):
    result = rmcserve.solve(sde(f"dX = {drift}*dt + 1e-4*dW", "X(0) = 1", estimate, atol=0.02))
    assert_right(result, truth, slack=1e-6)
    assert result.details["step"] > 1e-5


def test_a_substrate_that_is_fed_never_runs_out():
    problem = sde("dC = (1 - 5*C/(2 + C))*dt + 0.2*C*dW", "C(0) = 1", "P[C(2) <= 0]", atol=0.01)
    assert_right(rmcserve.solve(problem), 0)


def test_monod_growth_turns_all_of_its_substrate_into_biomass():
    equations = ["dS = -2*B*S/(1e-5 + S)*dt", "dB = B*S/(1e-5 + S)*dt + 0.01*B*dW"]
    assert_right(rmcserve.solve(sde(equations, ["S(0) = 1", "B(0) = 0.1"], "E[B(3)]", atol=0.01)), 0.1 + 1 / 2)


def test_a_wall_that_steps_in_briefly_and_by_little_is_met():
    """The truth is by quadrature of the image kernels of the three stretches of time."""
    domain, conditions = "box(if(0.7 < t < 0.703, -0.5, -1), inf)", ["u = 1 at t = 0", "u = 0 on boundary"]
    assert_right(rmcserve.solve(pde("x t", "u_t = 0.5*u_xx", domain, conditions, "u(0, 1)", atol=0.005)), 0.63744)


def test_a_walls_pulse_that_no_step_can_follow_is_refused_only_if_it_matters():
    def problem(height):
        domain, conditions = f"x > if(0.3 < t < 0.300001, {height}, 0)", ["u = 1 at t = 0", "u = 0 on boundary"]
        return pde("x t", "u_t = 0.5*u_xx", domain, conditions, "u(0.5, 1)", atol=0.01)

    assert "comes and goes" in str(refusal(problem(0.4)))
    assert_right(rmcserve.solve(problem(0.002)), erf(0.5 / math.sqrt(2)), slack=1e-5)


@pytest.mark.parametrize("wall", ["0.1*(t < 0.3) + 0.1*(t >= 0.3)", "0.1*(t < 0.5) + 0.1*(t > 0.5)"])
def test_a_wall_in_pieces_that_meet_has_no_pulse(wall):
    problem = pde("x t", "u_t = 0.5*u_xx", f"x > {wall}", ["u = 1 at t = 0", "u = 0 on boundary"], "u(1.1, 1)")
    assert_right(result := rmcserve.solve(problem, atol=0.01), erf(1 / math.sqrt(2)))
    assert result.details["step"] > 1e-3


def test_a_wall_that_vibrates_is_met_as_in_its_own_frame():
    wall, conditions = "0.2*sin(60*pi*t)", ["u = 1 at t = 0", "u = 0 on boundary"]
    moving = rmcserve.solve(pde("x t", "u_t = 0.5*u_xx", f"box({wall} - 1, inf)", conditions, "u(0, 1)", atol=0.005))
    paths = rmcserve.solve(sde("dX = dW", "X(0) = 0", f"P[minimum(X(t) + {wall}, t, 0, 1) > -1]", atol=0.005))
    assert_right(moving, paths.estimates[0].mean, slack=2 * paths.estimates[0].half_width)


@pytest.mark.parametrize(
    ("text", "peak"),
    [
        ("1/(61 + 60*X(t)^2 - 120*X(t))", lambda x: 1 / (1 + 60 * (x - 1) ** 2)),
        ("exp(-100*(X(t) - 1)^2)", lambda x: np.exp(-100 * (x - 1) ** 2)),
    ],
)
def test_the_maximum_of_a_peak_stays_below_its_top(text, peak):
    """The running maximum of Brownian motion has the law of its absolute value."""
    edges = np.linspace(0, 8, 80_001)
    truth = np.maximum.accumulate(peak((edges[1:] + edges[:-1]) / 2)) @ np.diff(erf(edges / math.sqrt(2)))
    assert_right(rmcserve.solve(sde("dX = dW", "X(0) = 0", f"E[maximum({text}, t, 0, 1)]", atol=0.03)), truth)


def test_a_bridge_takes_no_root_below_zero():
    estimate = "P[minimum(sqrt(1 - sin(X(t))^2), t, 0, 1) < cos(1)]"
    stays = 4 / math.pi * sum((-1) ** k / (2 * k + 1) * math.exp(-(((2 * k + 1) * math.pi) ** 2) / 8) for k in range(3))
    assert_right(rmcserve.solve(sde("dX = dW", "X(0) = 0", estimate, atol=0.02)), 1 - stays)


def test_the_very_top_of_a_peak_is_reached():
    problem = sde("dX = dW", "X(0) = 0", "P[maximum(min(X(t), 1 - X(t)), t, 0, 1) >= 0.5]", atol=0.01)
    assert_right(rmcserve.solve(problem), erfc(0.5 / math.sqrt(2)))


def test_a_pole_in_the_plane_is_no_layer():
    """An orbit that starts at its furthest point never gets further."""
    equations = [f"{x}'' = -{x}/(x^2 + y^2)^1.5" for x in "xy"]
    conditions, estimate = ["x(0) = 1", "y(0) = 0", "x'(0) = 0", "y'(0) = v"], "P[x(2)^2 + y(2)^2 > 2]"
    assert_right(
        rmcserve.solve(ode(equations, conditions, estimate, parameters={"v": "uniform(0.2, 0.5)"}, atol=0.1)), 0
    )


def test_a_root_with_a_random_factor_is_not_tamed():
    problem = sde("dS = s*sqrt(S)*dW", "S(0) = 1", "E[S(1)^2]", parameters={"s": "lognormal(-1.5, 0.5)"}, atol=0.01)
    assert_right(rmcserve.solve(problem), 1 + math.exp(-2.5))


def test_eulers_scheme_keeps_its_name_and_takes_the_steps_that_a_rotation_needs():
    problems, truth = swirl("20/(1 + x^2 + y^2)")
    result = rmcserve.solve(problems["sde"], method="euler")
    assert_right(result, truth)
    assert "drift" not in result.details


def test_a_density_turns_with_its_flow():
    equations = [f"d{x} = {b}*20/(1 + 0.01*(x^2 + y^2))*dt + 0.3*dW{x}" for x, b in (("x", "-y"), ("y", "x"))]
    problem = sde(equations, "x(0) = 0, y(0) = 0", "density(x(1), 0.2)", rtol=0.15)
    assert_right(rmcserve.solve(problem), math.exp(-0.5 * (0.2 / 0.3) ** 2) / (0.3 * math.sqrt(math.tau)))


@pytest.mark.parametrize(
    ("drift", "truth"),
    [("cos(2*pi*t + p)", 0), ("cos(2*pi*t + 0.001*X)/100", 0), ("((t + p - floor(t + p)) < 0.5)/100", 0.64)],
)
def test_steps_are_no_whole_periods_of_a_wave(drift, truth):
    problem = sde(f"dX = {drift}*dt + 0.01*dW", "X(0) = 0", "E[X(128)]", parameters={"p": "uniform(0, 0.2)"})
    assert_right(rmcserve.solve(problem, atol=0.05), truth, slack=1e-3)


def survival(rate, distance):
    """The mean of exp(-rate L), where L is a Brownian motion's local time at a distance until time 1."""
    return erf(distance / 2**0.5) + math.exp(rate * distance + rate**2 / 2) * erfc((distance + rate) / 2**0.5)


LAYER = "if(abs({} - 0.3) < 5e-4, 500, 0)"
KILLED = sde("dX = dW", "X(0) = 0", f"E[exp(-2*integral({LAYER.format('X(t)')}, t, 0, 1))]", atol=0.05)
PULSED = pde("x t", "u_t = 0.1*u_xx - 1e6*(0.3 < t < 0.300001)*u", None, "u = sin(x) at t = 0", "u(1, 1)", atol=0.02)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (KILLED, survival(1, 0.3)),
        (PULSED, math.sin(1) * math.exp(-1.1)),
        (
            pde("x t", "u_t = 0.1*u_xx + sin(x)*sech((t - 0.4)/1e-7)^2/2e-7", None, "u = 0 at t = 0", "u(1, 1)"),
            math.sin(1) * math.exp(-0.06),
        ),
        (
            sde(
                "dX = 1e6*(c < t < c + 1e-6)*dt + dW", "X(0) = 0", "E[sin(X(1))]", parameters={"c": "uniform(0.2, 0.8)"}
            ),
            math.sin(1) * math.exp(-0.5),
        ),
        # Outside a ball of radius a with k^2 = 1e6, u = 1 - A (1/r - 1), where A = b/(1 - b) and b = a - tanh(k a)/k.
        (
            pde("x y z", "Δu = 1e6*(x^2 + y^2 + z^2 < 0.02^2)*u", "ball(0, 1)", "u = 1 on boundary", "u(0.2, 0, 0)"),
            1 - 4 * 0.019 / 0.981,
        ),
    ],
    ids=["local time", "pulse", "pulsed source", "pulse at a random time", "small absorber"],
)
def test_steps_shrink_near_a_layer_and_nowhere_else(problem, truth):
    result = rmcserve.solve({"atol": 0.02, **problem})
    assert_right(result, truth)
    assert result.details["adaptive"]
    assert result.details["step"] > 1e-4


@pytest.mark.parametrize(
    ("kind", "pulse", "law", "truth"),
    [
        ("sde", "1e7*(s < t < s + 1e-5)", "uniform(0, 300)", 1 / 3),
        ("sde", "1e8*normal_pdf((t - s)/1e-6)", "normal(4, 1)", 50 * (erfc(3 / 2**0.5) - erfc(4 / 2**0.5))),
        ("ode", "1e3*(s < t < s + 0.01)", "exponential(0.01)", 10 * -math.expm1(-0.00995)),
    ],
)
def test_a_pulse_that_is_seldom_in_range_is_met(kind, pulse, law, truth):
    keys = {"parameters": {"s": law}, "atol": 0.04}
    paths = sde(f"dy = {pulse}*dt + 0.1*dW", "y(0) = 0", "E[y(1)]", **keys)
    assert_right(rmcserve.solve(paths if kind == "sde" else ode(f"y' = {pulse}", "y(0) = 0", "E[y(1)]", **keys)), truth)


def test_too_few_samples_for_a_rare_pulse_are_not_trusted():
    problem = sde("dy = 1e7*(s < t < s + 1e-5)*dt + dW", "y(0) = 0", "E[y(1)]", parameters={"s": "uniform(0, 3000)"})
    assert "rare_paths" in codes(rmcserve.solve(problem, samples=1024))


def test_an_oblique_layer_absorbs():
    equation = f"u_t = Δu/2 - 2*{LAYER.format('0.6*x + 0.8*y')}*u"
    result = rmcserve.solve(pde("x y t", equation, None, "u = 1 at t = 0", "u(0, 0, 1)", atol=0.05))
    assert_right(result, survival(1, 0.3))


def test_intervals_hold_where_steps_adapt():
    assert_covers({**PULSED, "atol": 0.04}, "gobet_menozzi", math.sin(1) * math.exp(-1.1))


def test_paths_that_adapt_record_their_dates_and_extremes():
    estimates = ["E[X(T)]", "P[maximum(W(t), t, 0, 1) > 1]", "diff(E[X(1)], k)"]
    equation, parameters = "dX = k*1e5*(c < t < c + 1e-5)*dt + (1 + (t > 0.1))*dW", {"c": "uniform(0.2, 0.8)", "k": 2}
    problem = sde(equation, "X(0) = 0", estimates, parameters=parameters, grid={"T": [0.1, 0.5, 1]}, atol=0.04)
    result = rmcserve.solve(problem)
    assert_right(result, np.array([0, 1, 2]), erfc(2**-0.5), 1)
    assert result.details["adaptive"]


def test_a_thin_barrier_holds_paths_back():
    """A drift of area k at a makes a skew Brownian motion, which leaves a upwards with the chance 1/(1 + exp(-2 k))."""
    problem = sde("dX = -normal_pdf((X - 0.3)/0.005)/0.005*dt + dW", "X(0) = 0", "P[X(1) > 0.3]", atol=0.04)
    assert_right(rmcserve.solve(problem), erfc(0.3 / 2**0.5) / (1 + math.exp(2)), slack=0.005)


def test_a_pole_does_not_cover_up_a_layer_in_the_same_coefficient():
    equations = ["dR = dt/R + dW1", "dX = dW2", f"dL = (1/(R*1e6) + {LAYER.format('X')})*dt"]
    problem = sde(equations, "R(0) = 0.1, X(0) = 0, L(0) = 0", "E[exp(-2*L(1))]", atol=0.05)
    assert_right(rmcserve.solve(problem), survival(1, 0.3))


@pytest.mark.parametrize(
    "equations",
    [
        "dX = (0.04 - X)*dt + 0.5*sqrt(X)*dW",
        "dX = dt/X + dW",
        "dX = -sign(X)*dt + ((X < 0) + 1.1*(X >= 0))*dW",
        "dX = (0.2 + sum((-1)^j*(min(max(4*X - j/4, 0), 1) - min(max(4*X - j/4, 0), 1.01)), j, -8, 8))*dW",
        "dX = (1 - exp(X))*dt + sqrt(abs(X))*dW",
    ],
)
def test_roots_poles_jumps_and_loose_bounds_are_no_layers(equations):
    result = rmcserve.solve(sde(equations, "X(0) = 0.5", "E[cos(X(1))]", samples=1024))
    assert "adaptive" not in result.details
    assert min(level["steps_per_sample"] for level in result.details["levels"]) <= 64


def test_a_compiled_solver_follows_a_layer_that_grows_thin():
    estimate = "E[exp(-2*integral(if(abs(X(t) - 0.3) < w, 0.25/w, 0), t, 0, 1))]"
    solver = rmcserve.compile({**KILLED, "estimate": estimate, "parameters": {"w": 0.5}}, vary=["w"])
    assert_right(solver.solve({"w": 5e-4}), survival(1, 0.3))


@pytest.mark.parametrize(
    "problem",
    [
        {**KILLED, "method": {"name": "euler", "step": 0.1}},
        {**PULSED, "method": {"name": "gobet_menozzi", "step": 0.1}},
        {**swirl("200/(1 + x^2 + y^2)")[0]["sde"], "method": {"name": "euler", "step": 0.002}},
        pde(
            "x y t",
            "u_t = 30*(y*u_x - x*u_y) + 1e-8*Δu",
            "ball(0, 1)",
            SURVIVES,
            "u(0.9, 0, 1)",
            method={"name": "gobet_menozzi", "step": 0.01},
        ),
        {**BALL, "method": {"name": "euler", "step": 1e-4}},
        {**swirl(100)[0]["sde"], "method": {"name": "euler", "step": 0.00078}},
        {**swirl(200)[0]["pde"], "method": {"name": "gobet_menozzi", "step": 0.002}},
    ],
)
def test_a_given_step_that_resolves_nothing_is_not_trusted(problem):
    result = rmcserve.solve(problem)
    assert result.status == "unreliable"
    assert "unresolved" in codes(result)


def test_a_layer_that_no_affordable_step_resolves_is_refused_by_name():
    problem = sde("dX = normal_pdf((X - 0.3)/1e-9)/1e-9*dt + dW", "X(0) = 0", "P[X(1) > 0.3]")
    assert "thin a layer" in str(refusal(problem))


def test_a_random_ode_does_not_step_over_a_thin_layer():
    def slowed(width):
        equation = f"y' = a/(1 + 0.3*normal_pdf((y - 0.5)/{width})/{width})"
        return ode(equation, "y(0) = 0", "E[y(1)]", parameters={"a": "uniform(0.9, 1.1)"}, atol=0.02)

    assert_right(rmcserve.solve(slowed(2e-3)), 0.7)
    assert "layer" in failure(slowed(1e-7))
