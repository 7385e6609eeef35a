"""Answers of the kind `pde`, against closed forms."""

import io
import math
import pickle

import matplotlib
import numpy as np
import pytest
from scipy import integrate, special, stats

import rmcserve
from tests import shapes
from tests.support import assert_right, codes, comparable, failure, pde

matplotlib.use("agg")
PI, ZERO, EULER = math.pi, "u = 0 on boundary", "gobet_menozzi"
BOTH = ["spheres", EULER]
TORSION, TORSION_TRUTH = pde("x y", "laplacian(u) = -1", "box(0, 1)", ZERO, "u(0.5, 0.5)"), 0.07367135328151381
HEAT = pde("x t", "u_t = u_xx", "box(0, 1)", [ZERO, "u = sin(pi*x) at t = 0"], "u(0.5, 0.1)")
OUTSIDE = "difference(box(-inf, inf), ball(0, 1))"
CORNER = "u = (x^2 + y^2)^(1/3) * sin(2/3*(atan2(-x - y, y - x) + 3*pi/4)) on boundary"
BLACK_SCHOLES = "u_t + 0.02*S^2*u_SS + 0.05*S*u_S - 0.05*u = 0"


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("variables", "equation", "domain", "condition", "estimate", "truth"),
    [
        ("x", "u'' = -8", "box(0, 1)", ZERO, "u(0.3)", 0.84),
        ("x y", "-Δu = 4", "ball(0, 1)", ZERO, "u(0.5, 0)", 0.75),
        ("x y", "u_xx + u_yy = exp(x)*y", "box(0, 1)", "u = exp(x)*y on boundary", "u(0.3, 0.4)", 0.4 * math.exp(0.3)),
        ("x y z", "Δu = exp(x)*y", "ball(0, 1)", "u = exp(x)*y on boundary", "u(0.3, 0.4, 0)", 0.4 * math.exp(0.3)),
        ("x y z", "Δu = 9*u", "ball(0, 1)", "u = 1 on boundary", "u(0.5, 0, 0)", 2 * math.sinh(1.5) / math.sinh(3)),
        ("x y", "Δu + u = 0", "ball(0, 1)", "u = 1 on boundary", "u(0, 0)", 1 / special.j0(1)),
        ("x y", "2*u_xx + u_xy + u_yy = 1", "box(0, 1)", "u = x*y on boundary", "u(0.3, 0.4)", 0.12),
        ("x y", "(1 + x^2)*Δu = 2 + 2*x^2", "ball(0, 1)", "u = x^2 on boundary", "u(0.5, 0.1)", 0.25),
        ("x[1..6]", "Δu - u = -exp(x[1]/2)*0.75", "ball(0, 1)", "u = exp(x[1]/2) on boundary", "u(0.2)", math.exp(0.1)),
        ("x[1..100]", "laplacian(u) = -200", "ball(0, 1)", "u = x[1] on boundary", "u(0.05)", 0.8),
    ],
)
def test_elliptic_equations(method, variables, equation, domain, condition, estimate, truth):
    atol = 0.02 if "100" in variables else 0.006
    result = rmcserve.solve(pde(variables, equation, domain, condition, estimate, method=method, atol=atol))
    assert_right(result, truth)
    assert (result.method, result.unbiased) == (method, False)


@pytest.mark.parametrize(
    ("variables", "equation", "domain", "conditions", "estimate", "truth"),
    [
        ("x", "0.001*u_xx + u_x = 0", "box(0, 1)", ["u(0) = 0", "u(1) = 1"], "u(0.001)", 1 - 1 / math.e),
        ("r", "u_rr + u_r/r = 0", "box(0.1, 1)", ["u = 1 at r = 0.1", ZERO], "u(0.5)", math.log10(2)),
        ("x y", "div((1 + x)*grad(u)) = 0", "box(0, 1)", "u = log(1 + x) on boundary", "u(0.5, 0.5)", math.log(1.5)),
        (
            "x y",
            "2*u_xx + (1 + x^2)*u_yy + u_xy = 3 + 2*x^2",
            "box(0, 1)",
            "u = (x + y)*y on boundary",
            "u(0.3, 0.4)",
            0.28,
        ),
        ("x[1..10]", "Δu + dot(x, grad(u)) = 20 + 2*dot(x, x)", "ball(0, 1)", "u = 1 on boundary", "u(0.1)", 0.1),
        ("S", "0.02*S^2*u_SS + 0.05*S*u_S - 0.05*u = 0", "box(70, inf)", "u = 0.5 on boundary", "u(100)", 0.7**2.5 / 2),
        ("x", "x*u_xx + u_x = -1", "box(0, 1)", "u(1) = 0", "u(0.3)", 0.7),
    ],
)
def test_drift_and_varying_diffusion_take_euler_steps(variables, equation, domain, conditions, estimate, truth):
    result = rmcserve.solve(pde(variables, equation, domain, conditions, estimate, atol=0.006))
    assert_right(result, truth)
    assert result.method == EULER


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("domain", "condition", "estimate", "truth"),
    [
        ("polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])", CORNER, "u(-0.5, 0.5)", 2 ** (-1 / 3)),
        ("difference(box(-1, 1), box([0, -1], [1, 0]))", CORNER, "u(-0.5, 0.5)", 2 ** (-1 / 3)),
        ("union(box([-1, 0], 1), box(-1, 0))", CORNER, "u(-0.5, 0.5)", 2 ** (-1 / 3)),
        ("difference(ball(0, 2), ball(0, 0.5))", "u = (x^2 + y^2 <= 0.25) on boundary", "u(1, 0)", 0.5),
        (
            "intersection(ball(0, 1), box([-inf, 0], inf))",
            "u = (x^2 + y^2 == 1) on boundary",
            "u(0, 0.5)",
            4 * math.atan(0.5) / PI,
        ),
        ("union(ball(0, 1), ball([1.5, 0], 1))", "u = x*y on boundary", "u(0.75, 0.4)", 0.3),
        ("polygon(rim)", "u = x*y on boundary", "u(0.5, 0.4)", 0.2),
    ],
)
def test_domains(method, domain, condition, estimate, truth):
    angles = np.linspace(0, 2 * PI, 200)
    data = {"rim": np.column_stack([np.cos(angles), np.sin(angles)])} if "rim" in domain else None
    problem = pde("x y", "laplacian(u) = 0", domain, condition, estimate)
    assert_right(rmcserve.solve(problem, method=method, data=data, atol=0.008), truth)


@pytest.mark.parametrize("method", BOTH)
def test_a_mesh_with_a_hole(method):
    problem = pde(
        "x y z", "Δu = 2", "difference(mesh(part), ball(0.7, 0.2))", "u = x*y + z^2 on boundary", "u(0.4, 0.3, 0.5)"
    )
    assert_right(rmcserve.solve(problem, data={"part": shapes.cube()}, method=method, atol=0.02), 0.37)


@pytest.mark.parametrize("face", ["z == 0.3", "z >= 0.3", "not z < 0.3", "z <= 0", "z < 1e-9"])
def test_a_face_of_a_mesh_in_single_precision_can_be_named(face):
    vertices, faces = shapes.cube()
    problem = pde("x y z", "Δu = 0", "mesh(part)", f"u = if({face}, 6, 0) on boundary", "u(0.15, 0.15, 0.15)", atol=0.1)
    assert_right(rmcserve.solve(problem, data={"part": ((0.3 * vertices).astype(np.float32), faces)}), 1)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e3, 0), (1, 1e7)])
def test_units_and_origins_do_not_matter(method, unit, origin):
    def solved(unit, origin):
        problem = pde("x y", "L^2*Δu = -4", "ball([c, 0], L)", ZERO, "u(c + L/2, 0)", method=method, atol=0.01)
        return rmcserve.solve(problem, parameters={"L": unit, "c": origin})

    result = solved(unit, origin)
    assert_right(result, 0.75)
    assert 1 / 3 < result.steps / solved(1, 0).steps < 3


@pytest.mark.parametrize(
    ("variables", "equation", "domain", "conditions", "estimate", "truth"),
    [
        ("x y z", "Δu = 0", OUTSIDE, "u = 1 on boundary", "u(2, 0, 0)", 0.5),
        ("x y", "Δu = 0", OUTSIDE, "u = 1 + x on boundary", "u(2, 0)", 1.5),
        ("x y", "Δu = 0", "box([-inf, 0], inf)", "u = if(abs(x) < 1, 1, 0) on boundary", "u(0, 1)", 0.5),
        ("x y", "Δu = -2", "box([-inf, 0], [inf, 1])", ZERO, "u(5, 0.5)", 0.25),
        ("x y z", "Δu = -exp(-(x^2 + y^2 + z^2))", None, [], "u(0, 0, 0)", 0.5),
    ],
)
def test_unbounded_domains(variables, equation, domain, conditions, estimate, truth):
    result = rmcserve.solve(pde(variables, equation, domain, conditions, estimate, atol=0.005))
    assert_right(result, truth)
    assert codes(result) == ({"escaped_walks"} if "z" in variables else set())


def test_escaped_and_capped_walks_are_counted():
    problem = pde("x y z", "Δu = 0", OUTSIDE, "u = 1 on boundary", "u(4, 0, 0)", atol=0.01)
    details = rmcserve.solve(problem).details
    assert details["escaped_walks"] / details["walks"] == pytest.approx(0.75, abs=0.025)
    result = rmcserve.solve(problem, method=EULER)
    assert (result.status, codes(result)) == ("unreliable", {"capped_walks"})
    assert result.details["capped_walks"] > result.details["walks"] / 2


@pytest.mark.parametrize(
    ("variables", "equation", "solution", "estimates", "truths"),
    [
        ("x y", "Δu = 0", "x^2 - y^2", ["u_x(0.3, 0.4)", "u_y(0.3, 0.4)"], [0.6, -0.8]),
        ("x", "u_xx = 6*x", "x^3", ["u_x(0.5)", "u(0.5)"], [0.75, 0.125]),
        ("x y z", "Δu - 4*u = -3*exp(x)", "exp(x)", ["u_x(0.2, 0, 0.3)", "u_y(0.2, 0, 0.3)"], [math.exp(0.2), 0]),
        ("x y", "2*u_xx + u_xy + u_yy = exp(x)*(2*y + 1)", "exp(x)*y", ["u_y(0.3, 0.4)"], [math.exp(0.3)]),
    ],
)
def test_gradients(variables, equation, solution, estimates, truths):
    problem = pde(variables, equation, "ball(0, 1)", f"u = {solution} on boundary", estimates, atol=0.015)
    assert_right(rmcserve.solve(problem), *truths)


@pytest.mark.parametrize("method", [EULER, "lattice"])
@pytest.mark.parametrize(
    ("variables", "equation", "domain", "conditions", "estimate", "truth"),
    [
        ("x t", "u_t = u_xx", "box(0, 1)", HEAT["conditions"], "u(0.5, 0.1)", math.exp(-(PI**2) / 10)),
        ("t x", "u_t + u_xx = 0", "box(0, 1)", [ZERO, "u(2, x) = sin(pi*x)"], "u(1.9, 0.5)", math.exp(-(PI**2) / 10)),
        ("x t", "u_t = u_xx", "box(0, inf)", [ZERO, "u = 1 at t = 0"], "u(0.1, 0.02)", math.erf(0.1 / 0.08**0.5)),
        (
            "x t",
            "u_t = u_xx",
            "box(-1, 0.5 + t)",
            ["u = exp(x + t)/3 on boundary", "u = exp(x)/3 at t = 0"],
            "u(0.2, 0.5)",
            math.exp(0.7) / 3,
        ),
        (
            "x y t",
            "u_t = Δu/2 - u + exp(x)*(1 + t/2)",
            "ball(0, 1)",
            ["u = t*exp(x) on boundary", "u = 0 at t = 0"],
            "u(0.2, 0.1, 0.5)",
            math.exp(0.2) / 2,
        ),
    ],
)
def test_parabolic_equations(method, variables, equation, domain, conditions, estimate, truth):
    assert_right(
        rmcserve.solve(pde(variables, equation, domain, conditions, estimate, method=method, atol=0.008)), truth
    )


def test_constant_coefficients_without_walls_take_one_exact_step():
    problem = pde("x[1..100] t", "u_t = laplacian(u)", None, "u = exp(-dot(x, x)/100) at t = 0", "u(0, 0.5)", atol=1e-3)
    result = rmcserve.solve(problem)
    assert_right(result, 1.02**-50)
    assert result.unbiased


@pytest.mark.parametrize("domain", [None, "box(0, inf)"])
def test_prices_and_rates_need_no_condition_at_zero(domain):
    call = pde("S t", BLACK_SCHOLES, domain, "u = max(S - 100, 0) at t = 1", "u(100, 0)", atol=0.1)
    assert_right(rmcserve.solve(call), 100 * (stats.norm.cdf(0.35) - math.exp(-0.05) * stats.norm.cdf(0.15)))
    # Cox, Ingersoll and Ross's bond, with a rate that does reach 0.
    bond = pde("r t", "u_t + 0.125*r*u_rr + 0.5*(0.05 - r)*u_r - r*u = 0", domain, "u = 1 at t = 2", "u(0.03, 0)")
    root = math.sqrt(0.75)
    below = (root + 0.5) * math.expm1(2 * root) + 2 * root
    truth = (2 * root * math.exp(root + 0.5) / below) ** 0.2 * math.exp(-0.06 * math.expm1(2 * root) / below)
    assert_right(rmcserve.solve(bond, atol=2e-3), truth)


def test_variables_in_unlike_units_keep_long_steps():
    """Heston's model, with the price from Broadie and Kaya, "Exact simulation of stochastic volatility"."""
    diffusion = "v*(S^2*u_SS - 2*0.7*0.61*S*u_Sv + 0.61^2*u_vv)/2"
    equation = f"u_t + {diffusion} + 0.0319*(S*u_S - u) + 6.21*(0.019 - v)*u_v = 0"
    result = rmcserve.solve(
        pde("S v t", equation, None, "u = max(S - 100, 0) at t = 1", "u(100, 0.010201, 0)", atol=0.1)
    )
    assert_right(result, 6.8061)
    assert result.details["step"] > 1e-3


def test_a_variable_without_diffusion():
    problem = pde("x v t", "u_t = u_vv + v*u_x", None, "u = x^2 at t = 0", "u(0, 1, 1)", atol=0.02)
    assert_right(rmcserve.solve(problem), 5 / 3)


@pytest.mark.parametrize("method", BOTH)
def test_a_point_next_to_a_wall_keeps_its_digits(method):
    problem = pde("x y", "Δu = -4", "ball(0, 1)", ZERO, "u(0.999, 0)", method=method, rtol=0.15)
    assert_right(rmcserve.solve(problem), 1 - 0.999**2)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (pde("x y", "Δu = 0", "ball(0, 1)", "u = if(x > 0 and abs(y) < 1e-4, 1e4, 0) on boundary", "u(0, 0)"), 1 / PI),
        (pde("x y", "Δu = -exp(-(x^2 + y^2)/1e-4)*1e4", "ball(0, 1)", ZERO, "u(0.5, 0)"), math.log(2) / 2),
        (pde("x t", "u_t = u_xx + normal_pdf((t - 0.37)*1e4)*1e4", None, "u = 0 at t = 0", "u(0, 1)"), 1),
    ],
)
def test_narrow_features_are_not_missed(problem, truth):
    assert_right(rmcserve.solve(problem, atol=0.1), truth)


@pytest.mark.parametrize(
    ("variables", "equation", "conditions", "estimate", "truth"),
    [
        ("x", "1e-6*u_xx + u_x = -1", ZERO, "u(0.755)", 0.245),
        ("x t", "u_t + u_x = 1e-6*u_xx - u", ["u = 1 on boundary", "u = 0 at t = 0"], "u(0.245, 1)", math.exp(-0.245)),
        ("x y", "1e-8*Δu + u_x + u_y = 0", "u = (y < 0.512) on boundary", "u(0.99, 0.5)", 1),
    ],
)
def test_exits_by_drift_are_not_rounded_to_whole_steps(variables, equation, conditions, estimate, truth):
    assert_right(rmcserve.solve(pde(variables, equation, "box(0, 1)", conditions, estimate, atol=1e-3)), truth)


@pytest.mark.parametrize(
    "domain",
    [
        "polygon([[0, 0], [-1, 1e-6], [-1, 1], [1, 1], [1, -1], [-1, -1], [-1, -1e-6]])",
        "difference(box(-1, 1), box([-2, -1e-6], [0, 1e-6]))",
    ],
)
def test_steps_keep_to_their_side_of_a_slit(domain):
    problem = pde("x y", "Δu = 0", domain, "u = atan2(y, x) on boundary", "u(-0.5, 0.2)", method=EULER, atol=0.15)
    assert_right(rmcserve.solve(problem), math.atan2(0.2, -0.5))


def test_a_flow_does_not_carry_walks_through_a_plate():
    domain, conditions = "difference(box(0, 1), box([0.5, 0.2], [0.5001, 0.8]))", "u = (x <= 0.5) on boundary"
    problem = pde("x y t", "u_t = 1e-8*Δu + u_x", domain, [conditions, "u = 0 at t = 0"], "u(0.21, y, 0.292)")
    assert_right(rmcserve.solve(problem, grid={"y": [0.5, 0.81]}, atol=0.02), [1, 0])


def test_steps_resolve_a_thin_layer_between_two_conductivities():
    def resistance(end):
        return integrate.quad(lambda x: 1 / (5.5 + 4.5 * math.tanh((x - 0.5) / 0.02)), 0, end)[0]

    equation = "div((5.5 + 4.5*tanh((x - 0.5)/0.02))*grad(u)) = 0"
    result = rmcserve.solve(pde("x", equation, "box(0, 1)", "u = x on boundary", "u(0.3)", atol=0.02))
    assert_right(result, resistance(0.3) / resistance(1))
    assert result.details["step"] < 0.02**2


@pytest.mark.parametrize(
    ("domain", "truth"),
    [
        ("box(if(t < 0.37, -1, -inf), 10)", 2 * stats.norm.cdf(1 / 0.37**0.5) - 1),
        # The arcsine law: Brownian motion stays positive from s to t with the chance arcsin(sqrt(s/t)) / pi.
        ("box(if(0.4 < t and t < 0.404, 0, -10), 10)", math.asin(math.sqrt(0.4 / 0.404)) / PI),
    ],
)
def test_walls_that_stand_for_a_time(domain, truth):
    problem = pde("x t", "u_t + u_xx/2 = 0", domain, [ZERO, "u = 1 at t = 1"], "u(0, 0)", atol=0.02)
    assert_right(rmcserve.solve(problem), truth)


@pytest.mark.parametrize(
    ("variables", "equation", "domain", "conditions", "estimate", "truth"),
    [
        ("r", "u_rr + u_r/r = -4", "box(0, 1)", ZERO, "u(0.3)", 0.91),
        ("r", "u_rr + 2*u_r/r = 9*u", "box(0, 1)", "u(1) = 1", "u(0)", 3 / math.sinh(3)),
        ("r z", "u_rr + u_r/r + u_zz = 0", "box(0, 1)", "u = r^2 - 2*z^2 on boundary", "u(0, 0.5)", -0.5),
        ("r t", "r*u_t = diff(r*u_r, r)", "box(0, 1)", ["u(1, t) = 1 + 4*t", "u(r, 0) = r^2"], "u(0.3, 0.2)", 0.89),
        ("r t", "u_t = u_rr + 2/r*u_r", None, "u(r, 0) = exp(-r^2)", "u(0, 0.5)", 3**-1.5),
        ("a t", "u_t = u_aa + u_a/tan(a)", "box(0, pi)", "u(a, 0) = cos(a)", "u(pi, 0.5)", -1 / math.e),
        ("x t", "u_t = x*u_xx + u_x", "box(0, inf)", [ZERO, "u(x, 0) = 1"], "u(0.3, 1)", 1),
    ],
)
def test_sides_that_no_walk_reaches_are_no_walls(variables, equation, domain, conditions, estimate, truth):
    result = rmcserve.solve(pde(variables, equation, domain, conditions, estimate, atol=0.01))
    assert_right(result, truth)
    assert codes(result) == ({"unreached_side"} if "boundary" in str(conditions) else set())


def test_a_walk_may_start_on_a_pole():
    problem = pde("x y z", "Δu = u + 2*u/sqrt(x^2 + y^2 + z^2)", "ball(0, 1)", "u = 1 on boundary", "u(0, 0, 0)")
    assert_right(rmcserve.solve(problem, atol=0.02), 1 / math.e)


def test_capped_walks_count_even_if_all_walls_agree():
    problem = pde("x", "u_xx + (1 + 1/(1 + x))*u_x = 0", "box(0, inf)", "u = 1 on boundary", "u(1)", atol=0.01)
    result = rmcserve.solve(problem)
    assert (result.status, codes(result)) == ("unreliable", {"capped_walks"})


def test_an_end_that_no_walk_reaches_is_not_zero_exactly():
    problem = pde("x y", "Δu = 0", "box([-5, -0.5], [5, 0.5])", "u = if(abs(x) > 4.99, 1, 0) on boundary", "u(0, 0)")
    (estimate,) = rmcserve.solve(problem, samples=20_000).estimates
    assert estimate.low < 3.84e-7 < estimate.high


@pytest.mark.parametrize("method", BOTH)
def test_a_potential_past_the_lowest_eigenvalue_is_unreliable(method):
    problem = pde("x y", "Δu + 9*u = 0", "ball(0, 1)", "u = 1 on boundary", "u(0, 0)", method=method, samples=50_000)
    result = rmcserve.solve(problem)
    assert result.status == "unreliable"
    assert "eigenvalue" in result.warnings[0].message


def test_an_undefined_value_is_named():
    problem = pde("x t", "u_t = u_xx", None, "u = sqrt(x) at t = 0", "u(1, 1)")
    assert "sqrt(x)" in failure(problem)
    assert "negative" in failure(pde("x t", "u_t = x*u_xx - u_x", None, "u = x at t = 0", "u(0.1, 1)"))


@pytest.mark.parametrize("method", BOTH)
def test_the_mean_exit_time_is_reported(method):
    result = rmcserve.solve(
        pde("x y", "Δu/2 = 0", "ball(0, 1)", "u = x on boundary", "u(0.6, 0)", method=method, atol=0.01)
    )
    assert result.details["mean_exit_time"] == pytest.approx(0.32, rel=0.06)


def test_a_trap_holds_walks_back():
    truth = 4 * integrate.dblquad(lambda s, y: math.exp(2 * y * y - 2 * s * s), 0, 1, 0, lambda y: y)[0]
    assert_right(rmcserve.solve(pde("x", "u_xx/4 - x*u_x = -1", "box(-1, 1)", ZERO, "u(0)", rtol=0.02)), truth)


def test_known_values_are_exact():
    conditions = ["u = x + t on boundary", "u = x^2 at t = 0"]
    result = rmcserve.solve(HEAT, conditions=conditions, estimate=["u(1, 0.25)", "u(0.5, 0)"], atol=1e-9)
    assert_right(result, 1.25, 0.25)
    assert_right(rmcserve.solve(HEAT, domain="box(0, inf)", conditions=conditions, estimate="u(0, 2)"), 2)


def test_arithmetic_on_values():
    problem = pde("x y", "Δu = -4", "ball(0, 1)", ZERO, ["u(0.5, 0)/u(0.2, 0)", "2*u(0, 0) - u(1, 0) + 1"], atol=5e-3)
    assert_right(rmcserve.solve(problem), 0.75 / 0.96, 3)


def test_a_field_is_null_outside_and_is_drawn_with_its_error():
    axis = np.linspace(-1, 1, 9)
    problem = pde("x y", "Δu = -4", "ball(0, 1)", ZERO, "u(x, y)", grid={"x": axis, "y": axis[2:]}, atol=0.02)
    result, truth = rmcserve.solve(problem, method="spheres"), 1 - axis[:, None] ** 2 - axis[2:] ** 2
    (field,) = result.estimates
    assert np.array_equal(np.isnan(field.mean), truth < 0)
    assert (np.abs(field.mean - truth) <= 2.7 * field.half_width + 1e-15)[truth >= 0].all()
    assert result.to_dict()["estimates"][0]["mean"][0][0] is None
    figure = result.plot()
    value, error = (axes.collections[0].get_array() for axes in figure.axes[:2])
    assert np.array_equal(value.filled(np.nan).T, field.mean, equal_nan=True)
    assert error.max() == np.nanmax(field.half_width)
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("method", BOTH)
def test_threads_do_not_change_the_digits(method):
    problem = pde("x y z", "Δu = 0", "mesh(part)", "u = x*y on boundary", "u(1, 0.1, 0)", method=method, atol=0.01)
    one, two = (rmcserve.solve(problem, data={"part": shapes.torus(12, 8)}, threads=count) for count in (1, 2))
    assert comparable(one) == comparable(two)


def test_a_shell_that_was_not_given_is_refined_by_levels():
    def roles(method):
        return sorted(level["role"] for level in rmcserve.solve(TORSION, method=method, atol=2e-3).details["levels"])

    assert roles("spheres").count("bias pilot") >= 3
    assert roles({"name": "spheres", "shell": 1e-3}) == ["base", "bias pilot"]


# In each, the parameter a leaves the lengths of the walks alone.
TUNABLE = {
    "spheres": (
        pde("x y", "Δu = -4*a", "ball(0, 1)", "u = a^2*x on boundary", "u(0.5, 0)"),
        lambda a: 0.75 * a + a**2 / 2,
    ),
    EULER: (
        pde("x t", "u_t = (0.1 + a^2)*u_xx - x*u_x", None, "u = x^2 at t = 0", "u(0.5, 1)"),
        lambda a: math.exp(-2) / 4 + (0.1 + a**2) * (1 - math.exp(-2)),
    ),
    "lattice": (
        pde("x t", "u_t = u_xx - a*u", "box(0, 1)", [ZERO, "u = sin(pi*x) at t = 0"], "u(0.5, 0.1)"),
        lambda a: math.exp(-0.1 * (PI**2 + a)),
    ),
}


def tuned(method, frozen):
    problem, truth = TUNABLE[method]
    solver = rmcserve.compile(problem, parameters={"a": 0.9}, method=method, atol=0.03, rtol=0.03, frozen=frozen)
    return pickle.loads(pickle.dumps(solver)), truth


@pytest.mark.parametrize("method", TUNABLE)
def test_a_frozen_solver_is_smooth(method):
    solver, truth = tuned(method, frozen=True)
    values = np.linspace(0.73, 1.08, 6)
    results = [solver.solve(parameters={"a": a}) for a in values]
    assert not any("retuned" in codes(result) for result in results)
    errors = np.array([result[0].mean - truth(a) for result, a in zip(results, values, strict=True)])
    assert np.abs(np.diff(errors, 3)).max() < 0.01 * results[0][0].std_error
    low, high = (solver.solve(parameters={"a": a})[0].mean for a in (0.8, 0.8 + 1e-6))
    assert high - low == pytest.approx(truth(0.8 + 1e-6) - truth(0.8), rel=0.2)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("method", TUNABLE)
def test_a_solver_is_honest_far_from_its_tuning(method, frozen):
    solver, truth = tuned(method, frozen)
    for a in (9, 0.09, 0, -0.9):
        result = solver.solve(parameters={"a": a})
        assert_right(result, truth(a), status="finished" if frozen and result.status == "finished" else "converged")


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("method", ["auto", EULER])
def test_a_solver_follows_its_domain_and_its_drift(method, frozen):
    problem = pde("x", "u'' + b*u' = -2 - 2*b*x", "box(-R, R)", ZERO, "u(0)", parameters={"R": 1, "b": 0})
    solver = rmcserve.compile(problem, method=method, rtol=0.05, frozen=frozen)
    assert comparable(solver.solve()) == comparable(solver.solve())
    for radius, drift in ((10, 0), (0.1, 0), (1.1, 1)):
        result = solver.solve(parameters={"R": radius, "b": drift})
        assert_right(result, radius**2, status="finished" if frozen and result.status == "finished" else "converged")


@pytest.mark.parametrize("method", TUNABLE)
def test_a_sweep_is_right_at_every_value(method):
    (problem, truth), values = TUNABLE[method], [0, 0.5, 1]
    result = rmcserve.solve(problem, grid={"a": values}, method=method, atol=0.03)
    assert_right(result, np.array([truth(a) for a in values]))


def test_a_sweep_may_move_the_domain():
    problem = pde("x y", "Δu = -4", "ball(0, R)", ZERO, "u(0.3, 0)", grid={"R": [0.5, 1, 2]}, atol=0.01)
    assert_right(rmcserve.solve(problem), np.array([0.5, 1, 2]) ** 2 - 0.09)
