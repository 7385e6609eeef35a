"""Densities and conditional expectations, against closed forms."""

import io
import math
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from scipy import integrate, special, stats

import rmcserve
from tests.support import REACH, assert_right, codes, comparable, expectation, failure, marked, ode, refusal, sde, slope

matplotlib.use("agg")
pdf, cdf = stats.norm.pdf, stats.norm.cdf
NORMALS = dict.fromkeys("XYZ", "normal(0, 1)")
DRAWS = NORMALS | dict.fromkeys("UVW", "uniform(0, 1)") | {"B": "bernoulli(0.25)", "N": "poisson(3)"}
PRICE, PRICE_LAW = ("dS = 0.05*S*dt + 0.3*S*dW", "S(0) = 1"), stats.lognorm(0.3, scale=math.exp(0.005))
MOTION = ("dX = dW", "X(0) = 0")
FEW_POINTS = "density(poisson_sum(x, x, 0, 1, 2), 0.6)"


def drawn(estimate, **keys):
    return expectation(estimate, {name: law for name, law in DRAWS.items() if name in estimate}, **keys)


def shot_noise(rate, x):
    return sum(stats.poisson.pmf(count, rate) * stats.irwinhall.pdf(x, count) for count in range(1, 80))


def highest_price(x):
    level, drift = math.log(x) / 0.3, 0.005 / 0.3
    return 2 * (pdf(level - drift) - drift * math.exp(2 * drift * level) * cdf(-level - drift)) / (0.3 * x)


def estimator(result):
    return result.details.get("form", result.details.get("estimator"))


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("normal(5, 1e-6)", stats.norm(5, 1e-6)),
        ("lognormal(0, 1)", stats.lognorm(1)),
        ("uniform(-2, 3)", stats.uniform(-2, 5)),
        ("exponential(2)", stats.expon(scale=0.5)),
        ("gamma(3.5, 2)", stats.gamma(3.5, scale=2)),
        ("beta(4, 2.5)", stats.beta(4, 2.5)),
    ],
)
@pytest.mark.parametrize("method", ["direct", "shifted_kernel"])
def test_distributions(law, truth, method):
    points = truth.ppf([0.05, 0.3, 0.6, 0.9])
    result = rmcserve.solve(expectation("density(T, x)", {"T": law}, grid={"x": points}, method=method, rtol=0.02))
    assert_right(result, truth.pdf(points))
    assert result.method == method


@pytest.mark.parametrize(
    ("estimate", "truth", "route"),
    [
        ("density(X/Y, 2)", stats.cauchy.pdf(2), "b"),
        ("density(if(B, X, 2*X + 1), 0.5)", 0.25 * pdf(0.5) + 0.75 * pdf(0.5, 1, 2), "b"),
        ("density(abs(X) + Y, 0.5)", stats.skewnorm.pdf(0.5, 1, scale=2**0.5), "b"),
        ("density(poisson_sum(x, x, 0, 1, 20), 9.5)", shot_noise(20, 9.5), "b"),
        ("density(U, 0.3)", 1, "a"),
        ("density(U, 0.01)", 1, "a"),
        ("density(normal_cdf(X), 0.9)", 1, "a"),
        (FEW_POINTS, shot_noise(2, 0.6), "a"),
        ("density(X^2 + Y^2, 0.05)", stats.chi2.pdf(0.05, 2), "a"),
        ("density(X*Y, 0.1)", special.k0(0.1) / math.pi, None),
        ("density(abs(X) + B*Y, 1)", 1.5 * pdf(1) + 0.25 * stats.skewnorm.pdf(1, 1, scale=2**0.5), "a"),
        ("density(max(X, Y), 0.5)", 2 * pdf(0.5) * cdf(0.5), "shifted_kernel"),
        ("density(abs(X), 0.03)", 2 * pdf(0.03), "shifted_kernel"),
        ("density(atan2(X, Y), 1)", 1 / math.tau, "shifted_kernel"),
        ("density([X, X + Y], [0.5, 1])", pdf(0.5) ** 2, "shifted_kernel"),
        ("E[X | X + 2*Y = 2]", 0.4, "b"),
        ("E[X + 1000 | 2 = X + Y]", 1001, "b"),
        ("E[X | X = Y + 1]", 0.5, "b"),
        ("E[log(abs(X)) | X = 2]", math.log(2), None),
        ("Var[X | X + Y = 1]", 0.5, "b"),
        ("P[X > 0 | X + Y = 1]", cdf(0.5**0.5), "b"),
        ("E[U | U + V + W = 1.2]", 0.4, None),
        ("E[X | X + Y = 1 and X + Z = 2]", 1, "shifted_kernel"),
        ("E[X | X + Y = 0, X > 0]", math.pi**-0.5, "b"),
        ("E[X | X > 1]", pdf(1) / cdf(-1), None),
        ("E[N + X | N = 2]", 2, None),
        ("E[X | max(X, 0) = 0]", -2 * pdf(0), None),
        ("density(X, 1) + E[X^2]", pdf(1) + 1, "b"),
    ],
)
def test_auto_takes_a_route_that_holds(estimate, truth, route):
    result = rmcserve.solve(drawn(estimate, atol=0.01))
    assert_right(result, truth)
    assert route in (None, estimator(result))


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("density(sqrt(X^2), 0.2)", 2 * pdf(0.2)),
        ("density(((X - 3)^2)^0.5, 0.2)", pdf(2.8) + pdf(3.2)),
        ("density(sqrt(X^2 - 2*X + 1), 0.2)", pdf(0.8) + pdf(1.2)),
        ("density(asin(sin(6*U)), 1.4)", 1 / 3),
        ("density(atan(X^-1), 1.4)", pdf(1 / math.tan(1.4)) / math.sin(1.4) ** 2),
        ("density(1/(1 + exp(1/X)), 0.1)", pdf(1 / math.log(9)) / math.log(9) ** 2 / 0.09),
        # Smooth, but too steep for any sample to show it.
        ("density(sqrt(X^2 + 1e-20), 0.2)", 2 * pdf(0.2)),
        ("density(X + tanh(1e9*Y), 0.5)", (pdf(1.5) + pdf(0.5)) / 2),
        ("E[1/(1 + exp(-1e9*X)) | X + Y = 1]", cdf(0.5**0.5)),
    ],
)
def test_kinks_and_jumps_that_no_condition_shows(estimate, truth):
    assert_right(rmcserve.solve(drawn(estimate, rtol=0.02)), truth)


def test_a_named_direct_formula_is_caught_missing_a_step():
    result = rmcserve.solve(drawn("density(sqrt(X^2 + 1e-20), 0.2)", atol=0.01, method="direct"))
    assert result.status == "unreliable"
    assert "direct_formula" in codes(result)


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [("density(sqrt(X^2 + Y^2), 1)", stats.rayleigh.pdf(1)), ("density(sqrt(-2*log(U))*cos(2*pi*V), 1)", pdf(1))],
)
def test_harmless_roots_keep_the_direct_formula(estimate, truth):
    assert_right(rmcserve.solve(drawn(estimate, atol=0.01, method="direct")), truth)


@pytest.mark.parametrize("method", ["auto", "shifted_kernel"])
def test_a_point_where_the_ends_of_a_draw_meet(method):
    assert_right(rmcserve.solve(drawn("density(sin(2*pi*U), 0)", atol=0.005, method=method)), 1 / math.pi)


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("density(if(R, 1e-6*X, X), 0)", 2 * pdf(0)),
        ("density(if(R, 1e-6*U, 2*U - 1), 5e-7)", 1.5),
        ("E[Y + R | (1 - R)*X = 0]", 1),
    ],
)
def test_a_rare_part_of_the_law_is_found(estimate, truth):
    parameters = {name: law for name, law in DRAWS.items() if name in estimate} | {"R": "bernoulli(1e-6)"}
    assert_right(rmcserve.solve(expectation(estimate, parameters, atol=0.03)), truth)


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("density(U, 0.001)", 1),
        ("density(exp(3*X), 3e-4)", stats.lognorm.pdf(3e-4, 3)),
        ("density([X, X + 0.01*Y], [0.5, 0.51])", 100 * pdf(0.5) * pdf(1)),
        ("density(max(1e9 + X, 1e9), 1e9 + 1)", pdf(1)),
    ],
)
def test_a_fine_scale_is_no_jump_and_no_atom(estimate, truth):
    assert_right(rmcserve.solve(drawn(estimate, rtol=0.1)), truth)


def test_twelve_uniforms_are_unbiased():
    problem = expectation("density(sum(U[i], i, 1, 12), 5)", {"U[1..12]": "uniform(0, 1)"}, atol=2e-3)
    assert_right(result := rmcserve.solve(problem, method="direct"), stats.irwinhall.pdf(5, 12))
    assert result.unbiased


@pytest.mark.parametrize(("estimate", "truth"), [("density(U, 0.1)", 1), (FEW_POINTS, 0.469)])
def test_form_b_is_caught_losing_mass(estimate, truth):
    result = rmcserve.solve(drawn(estimate, atol=0.005, method={"name": "direct", "form": "b"}))
    assert result.status == "unreliable"
    assert "direct_formula" in codes(result)
    assert_right(rmcserve.solve(drawn(estimate, atol=0.005, method="direct")), truth, slack=5e-4)


def test_the_kernel_has_a_bias_of_second_order():
    epsilons = [0.2, 0.1, 0.05]
    runs = (
        drawn("density(X, 0)", method={"name": "shifted_kernel", "epsilon": epsilon}, samples=2**18)
        for epsilon in epsilons
    )
    biases = [rmcserve.solve(problem).estimates[0].mean - pdf(0) for problem in runs]
    assert slope(epsilons, biases) == pytest.approx(2, abs=0.1)
    assert biases[-1] / epsilons[-1] ** 2 == pytest.approx(-pdf(0) / 8, rel=0.1)


def test_a_conditional_kernel_has_one_too():
    epsilons, method = [0.2, 0.1, 0.05], {"name": "shifted_kernel"}
    runs = (drawn("E[X^2 | X = 1]", method=method | {"epsilon": epsilon}, samples=2**18) for epsilon in epsilons)
    assert slope(epsilons, [rmcserve.solve(problem).estimates[0].mean - 1 for problem in runs]) > 1.8


def test_tails_keep_their_digits_and_their_error():
    assert_right(result := rmcserve.solve(drawn("density(X, 3.5)", rtol=0.03)), pdf(3.5))
    # The paper's sign/2 has a variance of 1/4 everywhere.
    assert result.estimates[0].variance < 0.01
    assert_right(unseen := rmcserve.solve(drawn("density(X, 7)", atol=1e-3)), pdf(7))
    assert unseen.estimates[0].half_width > 1e-5


@pytest.mark.parametrize(
    ("model", "estimate", "keys", "truth"),
    [
        (PRICE, "density(S(1), 1.3)", {}, PRICE_LAW.pdf(1.3)),
        (PRICE, "density(S(1), 1.3)", {"method": "shifted_kernel"}, PRICE_LAW.pdf(1.3)),
        (PRICE, "density(S(1), 1.3)", {"method": "euler"}, PRICE_LAW.pdf(1.3)),
        (("dX = X/2*dt + sqrt(1 + X^2)*dW", "X(0) = 0"), "density(X(1), 1)", {}, pdf(math.asinh(1)) / 2**0.5),
        (MOTION, "density(integral(X(t), t, 0, 1), 0.3)", {}, pdf(0.3, 0, 3**-0.5)),
        (MOTION, "density(sum(X(k/50), k, 1, 50)/50, 0)", {}, pdf(0, 0, (51 * 101 / 6) ** 0.5 / 50)),
        (MOTION, "density(X(0.3) - X(1), 0.2)", {"method": "euler"}, pdf(0.2, 0, 0.7**0.5)),
        (MOTION, "density(maximum(X(t), t, 0, 1), 0.7)", {}, 2 * pdf(0.7)),
        (MOTION, "density([X(1), maximum(X(t), t, 0, 1)], [0.3, 1])", {}, 3.4 * pdf(1.7)),
        (("dX = dW", ["X(0) = 0", "X(1) = 0"]), "density(maximum(X(t), t, 0, 1), 0.5)", {}, 2 * math.exp(-0.5)),
        (PRICE, "density(maximum(S(t), t, 0, 1), 1.2)", {"method": "mlmc"}, highest_price(1.2)),
        (MOTION, "E[X(t)^2 | X(1) = 1]", {"grid": {"t": [0, 0.4, 1, 1.5]}}, [0, 0.4, 1, 1.5]),
        (("dX = -X*dt + dW", "X(0) = Z"), "E[Z | X(1) = 1]", {"parameters": {"Z": "normal(0, 1)"}}, 1 / math.cosh(1)),
        (
            (["dV = dW", "dX = V*dt"], ["V(0) = 0", "X(0) = 0"]),
            "density([V(1), X(1)], [0.5, 0.2])",
            {},
            stats.multivariate_normal(cov=[[1, 1 / 2], [1 / 2, 1 / 3]]).pdf([0.5, 0.2]),
        ),
    ],
)
def test_paths(model, estimate, keys, truth):
    assert_right(rmcserve.solve(sde(*model, estimate, atol=0.015, **keys)), np.array(truth))


def test_a_time_above_a_level_is_not_taken_for_atoms():
    assert "whole steps" in failure(sde(*MOTION, "density(integral(X(t) > 0, t, 0, 1), 0.3)"))


def test_a_heston_price_uses_the_noise_that_its_variance_does_not_share():
    def characteristic(w):
        b = 2 + 0.7j * 0.3 * w
        d = np.sqrt(b**2 + 0.09 * (1j * w + w**2))
        g, decay = (b - d) / (b + d), np.exp(-d)
        level = 0.08 * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        return np.exp((level + 0.04 * (b - d) * (1 - decay) / (1 - g * decay)) / 0.09)

    equations = ["dS = sqrt(v)*S*dW1", "dv = 2*(0.04 - v)*dt + 0.3*sqrt(v)*dW2", "dW1*dW2 = -0.7*dt"]
    result = rmcserve.solve(sde(equations, ["S(0) = 1", "v(0) = 0.04"], "density(S(1), 1)", atol=0.03))
    assert_right(result, integrate.quad(lambda w: characteristic(w).real, 0, 200)[0] / math.pi)
    assert result.method == "direct"


def test_a_grid_is_null_where_there_is_no_density_and_names_the_atom():
    points = np.array([-1, 0, 0.5, 1, 1.5])
    result = rmcserve.solve(drawn("density(poisson_sum(s, s, 0, 1, 1), x)", grid={"x": points}, atol=0.01))
    (estimate,), exists = result.estimates, np.array([True, False, True, False, True])
    assert (result.status, codes(result)) == ("converged", {"atom", "no_density"})
    assert np.array_equal(np.isfinite(estimate.mean), exists)
    assert (np.abs(estimate.mean - shot_noise(1, points)) <= REACH * estimate.half_width)[exists].all()
    assert [(atom["at"], atom["mass"]) for atom in result.details["atoms"]] == [(0, pytest.approx(math.exp(-1)))]
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].collections


@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        ("density(max(X, 0), 0)", "on an atom"),
        ("density(min(max(X, 0), 1), 1)", "on an atom"),
        ("density(U, 1)", "jump"),
        ("density(X*Y, 0)", "pole"),
        ("density([X, 2*X], [0, 0])", "no joint density"),
        ("E[V | U = 2]", "cannot hold"),
        ("density(1e-170*X, 0)", "change its units"),
        ("density(log(X), 0)", "log(X) is undefined"),
    ],
)
def test_points_without_a_density_are_named(estimate, cause):
    assert cause in failure(drawn(estimate))


@pytest.mark.parametrize(
    ("estimate", "method", "cause", "place"),
    [
        ("density(N, 2)", "auto", "P[X == x]", "density(N, 2)"),
        ("density(abs(X), 1)", "direct", "kink", "abs(X)"),
        ("density([X, Y], [0, 0])", "direct", "one quantity", "density([X, Y], [0, 0])"),
        ("density(X, Y)", "auto", "not random", "density(X, Y)"),
        ("density(X - E[X], 0)", "auto", "a mean cannot", "density(X - E[X], 0)"),
        ("density([X, Y], 0)", "auto", "2 quantities", "density([X, Y], 0)"),
        ("integral(density(X, s), s, 0, 1)", "auto", "integrated", "density(X, s)"),
        ("E[X | Y]", "auto", "should be a condition", "Y"),
        ("E[X | Y = 1 or Z = 1]", "auto", "brackets", "or"),
        ("E[|X|]", "auto", "abs(x)", "|"),
        ("E[poisson_sum(1, s, 0, 1, 1e6)]", "auto", "limit of 1,000", "poisson_sum(1, s, 0, 1, 1e6)"),
        ("E[poisson_sum(1, s, 0, 1, 1/s)]", "auto", "bounded", "1/s"),
        ("E[poisson_sum(1, s, 0, 1, s - 0.5)]", "auto", "negative", "s - 0.5"),
    ],
)
def test_refusals(estimate, method, cause, place):
    error = refusal(drawn(estimate, method=method))
    assert cause in error.message
    assert marked(error) == place


def test_other_kinds_and_estimates_are_refused():
    assert "sde and expectation" in refusal(ode("y' = y", "y(0) = 1", "density(y(1), 2)")).message
    assert "only for densities" in refusal(drawn("E[X]", method="direct")).message


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        ("Var[poisson_sum(s, s, 1, 3, 0.5)]", 13 / 3),
        ("E[poisson_sum(s, s, 0, 2, 3*s)]", 8),
        ("Var[poisson_sum(normal(0, 1), s, 0, 1, 3)]", 3),
        ("Cov[poisson_sum(1, s, 0, 1, 3), poisson_sum(s, s, 0, 1, 3)]", 1.5),
        ("Cov[poisson_sum(1, r, 0, 1, 3), poisson_sum(s, s, 0, 1, 3)]", 0),
        ("Cov[T[1], T[2]]", 0),
        ("diff(E[poisson_sum(s, s, 0, 1, rate)], rate)", 0.5),
    ],
)
def test_poisson_sums(estimate, truth):
    parameters = {"T[1..2]": "poisson_sum(s, s, 0, 1, 2)", "rate": 3}
    assert_right(result := rmcserve.solve(expectation(estimate, parameters, atol=0.03)), truth)
    assert ("poisson_points" in codes(result)) == estimate.startswith("Cov[p")


def test_digits_do_not_depend_on_threads():
    first, second = (comparable(rmcserve.solve(drawn(FEW_POINTS, atol=0.01, threads=count))) for count in (1, 3))
    assert first == second


@pytest.mark.parametrize(
    "problem",
    [
        drawn(FEW_POINTS),
        drawn("density(sqrt(X^2 + 1e-20), 0.2)"),
        drawn("density([X, X + 0.01*Y], [0.5, 0.51])"),
        drawn("E[X | max(X, 0) = 0] + E[U*Y + V*Z | X*U + Y*V = 1]"),
        drawn("density(max(X, 0), x)", grid={"x": [0, 1]}),
        sde("dX = (X - X^3)*dt + 0.7*dW", "X(0) = 0", "density(X(1) + X(4), 1)"),
    ],
)
def test_what_is_compiled_gives_the_same_digits_each_time_that_it_runs(problem):
    solver = rmcserve.compile(problem, samples=4096)
    first = comparable(solver.solve())
    with ThreadPoolExecutor(2) as pool:
        assert [comparable(result) for result in pool.map(solver.solve, [None, None])] == [first, first]


def shifted(method, **keys):
    return expectation(
        "density(a*X + Y^2/8, 0.5)", {"X": "normal(0, 1)", "Y": "normal(0, 1)", "a": 1}, method=method, **keys
    )


def shifted_density(a):
    if a == 0:
        return stats.chi2.pdf(0.5, 1, scale=1 / 8)
    return 2 * integrate.quad(lambda y: pdf(y) * pdf(0.5, y * y / 8, abs(a)), 0, 9, points=[2])[0]


@pytest.mark.parametrize("method", ["direct", "shifted_kernel"])
def test_a_frozen_solver_errs_along_a_smooth_curve(method):
    solver, values = (
        rmcserve.compile(shifted({"name": method, "points": "random"}, atol=0.01), frozen=True),
        np.linspace(0.8, 1.2, 21),
    )
    results = [solver.solve({"a": a}) for a in values.tolist()]
    errors = [result[0].mean - shifted_density(a) for result, a in zip(results, values, strict=True)]
    # Third differences take off the curve's own bend. On independent samples they would spread by 4.5 standard errors.
    assert np.std(np.diff(errors, 3)) < (1.1 if method == "direct" else 0.01) * results[10][0].std_error
    assert not any(codes(result) for result in results)


def test_a_frozen_kernel_can_be_differentiated():
    solver = rmcserve.compile(shifted("shifted_kernel", atol=0.001), frozen=True)
    low, high = (solver.solve({"a": 1.1 + change})[0].mean for change in (-1e-6, 1e-6))
    assert (high - low) / 2e-6 == pytest.approx((shifted_density(1.101) - shifted_density(1.099)) / 0.002, rel=0.03)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("method", ["auto", "direct", "shifted_kernel"])
def test_a_solver_is_honest_far_from_its_tuning(method, frozen):
    solver = rmcserve.compile(shifted(method, atol=0.01), frozen=frozen)
    for a in (10, 0.1, 0, -1):
        result = solver.solve({"a": a})
        assert_right(result, shifted_density(a), status=result.status if frozen else "converged")


@pytest.mark.parametrize("frozen", [False, True])
def test_a_borrowed_form_is_checked_anew(frozen):
    problem = expectation(
        "density(sqrt(X^2 + k) + Y, 0.5)", {"X": "normal(0, 1)", "Y": "normal(0, 1)", "k": 1}, rtol=0.02
    )
    solver = rmcserve.compile(problem, frozen=frozen)
    assert estimator(solver.solve()) == "b"
    assert_right(result := solver.solve({"k": 1e-20}), stats.skewnorm.pdf(0.5, 1, scale=2**0.5))
    assert estimator(result) == "shifted_kernel"
    assert ("retuned" in codes(result)) == frozen


@pytest.mark.parametrize("frozen", [False, True])
def test_a_solver_follows_the_volatility_of_a_stepped_path(frozen):
    problem = sde("dX = s^2*X/2*dt + s*sqrt(1 + X^2)*dW", "X(0) = 0", "density(X(1), 0.3)", parameters={"s": 0.7})
    solver = rmcserve.compile(problem, frozen=frozen, rtol=0.05)
    for s in (0.6, 0.8, 0.2, -0.7):
        result, truth = solver.solve({"s": s}), pdf(math.asinh(0.3), 0, abs(s)) / math.hypot(1, 0.3)
        assert_right(result, truth, status=result.status if frozen else "converged")
