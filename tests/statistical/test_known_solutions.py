"""Problems from textbooks, typed as a newcomer would and with no method named."""

import math
from contextlib import closing
from math import cos, exp, log, pi, sin, sqrt

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import rmcserve
from tests.support import (
    assert_right,
    classical,
    codes,
    expectation,
    failure,
    integral_equation,
    marked,
    ode,
    pde,
    refusal,
    sde,
)

N = stats.norm.cdf
RATES = np.array([[-2.0, 2, 0], [1, -3, 2], [0, 1, -1]])
X = {"variables": "x"}
MATRIX = {"K": [[3, -1], [-1, 2]]}


def mean_over(function, low, high):
    return integrate.quad(function, low, high)[0] / (high - low)


def put(spot, strike, rate, volatility, time):
    spread = volatility * sqrt(time)
    d = (log(spot / strike) + rate * time) / spread + spread / 2
    return strike * exp(-rate * time) * N(spread - d) - spot * N(-d)


def two_masses(t, y):
    return [y[2], y[3], y[1] - 3 * y[0], (y[0] - y[1] + cos(t)) / 2]


PROBLEMS = {
    "variable from dy/dx": (ode("dy/dx = x - y", "y(0) = 1", "y(2)"), [1 + 2 * exp(-2)]),
    "step response": (
        ode("y''(x) + 4*y(x) = heaviside(x - 1)", "y(0) = 0, y'(0) = 0", "y(3)"),
        [(1 - cos(4)) / 4],
    ),
    "stiff kinetics": (
        ode("dA/dt = -A; dB/dt = A - 1e5*B; dC/dt = 1e5*B", "A(0) = 1 and B(0) = C(0) = 0", "B(2)"),
        [exp(-2) / (1e5 - 1)],
    ),
    "dosing up to the next dose": (
        ode("c' = -0.1*c + 5*(mod(t, 8) < 0.5)", "c(0) = 0", "c(48)"),
        [50 * (1 - exp(-0.05)) * exp(-0.75) * (1 - exp(-4.8)) / (1 - exp(-0.8))],
    ),
    "circuit with a capacitor": (
        ode("i' + 2*i + 5*integral(i(s), s, 0, t) = 1", "i(0) = 0", "i(1)"),
        [exp(-1) * sin(2) / 2],
    ),
    "two masses": (
        ode(
            "M*x'' + K*x = [0, cos(t)]",
            ["x(0) = [1, 0]", "x'(0) = 0"],
            "x[2](10)",
            parameters={"M": [[1, 0], [0, 2]], "K": [[3, -1], [-1, 1]]},
        ),
        [classical(two_masses, [1, 0, 0, 0], 10)[1]],
    ),
    "composite wall": (
        ode("(if(x < 0.5, 1, 10)*T')' = 0", ["T'(0) = -1", "T(1) = 0"], ["T(0)", "T'(0.7)"], **X),
        [0.55, -0.1],
    ),
    "uncertain cooling": (
        ode(
            "T' = -k*(T - 20)",
            "T(0) = 90",
            ["E(T(10))", "P(T(10) < 40)"],
            parameters={"k": "Uniform(0.05, 0.15)"},
            rtol=0.02,
        ),
        [20 + 70 * (exp(-0.5) - exp(-1.5)), 1.5 - log(3.5)],
    ),
    "uncertain beam": (
        ode(
            "EI*w'''' = q",
            "w(0) = w(4) = w''(0) = w''(4) = 0",
            "E[w(2)]",
            parameters={"EI": "lognormal(14, 0.1)", "q": "normal(1e4, 1e3)"},
            rtol=0.01,
            **X,
        ),
        [5 * 1e4 * 4**4 / 384 * exp(-14 + 0.005)],
    ),
    "uncertain conductivity": (
        ode("((1 + a*x)*u')' = 0", "u(0) = 0, u(1) = 1", "E[u(0.5)]", parameters={"a": "uniform(0, 1)"}, **X),
        [mean_over(lambda a: log(1 + a / 2) / log(1 + a), 0, 1)],
    ),
    "Markov chain": (
        {
            **ode("p' = Q^T*p", "p(0) = [1, 0, 0]", "p[3](1.5)", data={"Q": RATES}, atol=0.01),
            "kind": "linear_system",
        },
        [linalg.expm(1.5 * RATES)[0, 2]],
    ),
    "put": (
        sde(
            "dS_t/S_t = r*dt + 0.3*dB_t",
            "S_0 = 50",
            "exp(-r*T)*E[(52 - S_T)^+]",
            parameters={"r": 0.03, "T": 2},
        ),
        [put(50, 52, 0.03, 0.3, 2)],
    ),
    "call far out of the money": (
        sde("dS = 0.05*S*dt + 0.2*S*dW", "S(0) = 100", "exp(-0.05)*E[(S(1) - 300)^+]", rtol=0.01),
        [put(100, 300, 0.05, 0.2, 1) + 100 - 300 * exp(-0.05)],
    ),
    "price in thirty years": (sde("dS = 0.1*S*dt + 0.6*S*dW", "S(0) = 1", "E[S(30)]", rtol=0.01), [exp(3)]),
    "first passage": (
        sde("dX = 0.5*dt + dW", "X(0) = 0", "P[max(X(t), t, 0, 2) >= 1]", atol=0.005),
        [0.5 + math.e * N(-sqrt(2))],
    ),
    "Ito's isometry": (sde("dX = W*dW", "X(0) = 0", ["Std[X(1)]", "E[X(1)*W(1)^2]"], rtol=0.03), [sqrt(0.5), 1.0]),
    "correlated motions": (
        sde("dX = dZ_1 + dZ_2, dZ_1*dZ_2 = 0.5*dt", "X_0 = 0", ["Var(X_2)", "Corr[Z_1(1), Z_2(1)]"], rtol=0.02),
        [6.0, 0.5],
    ),
    "logistic population": (
        sde("dX = X*(1 - X)*dt + 0.5*X*dW", "X(0) = 0.5", "density(X(10), 1)", rtol=0.2),
        [stats.gamma.pdf(1, 7, scale=1 / 8)],
    ),
    "wealth is no noise": (sde("dW = 0.1*W*dt + 0.2*W*dB", "W(0) = 1", "E[W(1)]"), [exp(0.1)]),
    "mean time to a level": (
        sde("dX = dt + dW", "X(0) = 0", "E[integral(maximum(X(s), s, 0, t) < 1, t, 0, 20)]", rtol=0.05),
        [1.0],
    ),
    "a bond is no noise": (sde(["dB = 0.1*B*dt", "dZ = dW"], "B(0) = 1, Z(0) = 0", "E[B(1)*Z(1)^2]"), [exp(0.1)]),
    "Planck": (expectation("integral(x^3/(e^x - 1), x, 0, inf)"), [pi**4 / 15]),
    "square wave": (expectation("integral(x*(mod(x, 1) < 0.5), x, 0, 2)"), [0.75]),
    "series system": (
        expectation("E[min(T[1], T[2])]/Gamma(1.5)", {"T[1..2]": "weibull(2, 1000)"}),
        [1000 / sqrt(2)],
    ),
    "chi-squared beside its pole": (
        expectation("density(Z^2, 0.1)", {"Z": "normal(0, 1)"}, rtol=0.005),
        [stats.chi2.pdf(0.1, 1)],
    ),
    "renewal": (
        integral_equation("m(t) = 1 - exp(-t)*(1 + t) + integral(m(t - s)*s*exp(-s), s, 0, t)", "m(5)", rtol=0.01),
        [2.25 + exp(-10) / 4],
    ),
    "rod": (
        pde(
            "x t",
            "∂u/∂t = ∂²u/∂x²",
            "box(0, 1)",
            "u(0, t) = u(1, t) = 0, u(x, 0) = sin(pi*x)",
            "u(0.5, 0.1)",
            atol=0.01,
        ),
        [exp(-0.1 * pi**2)],
    ),
    "slab": (pde("x", "∇·(2*∇u) = -√4", "box(0, 1)", "u = 0 at x = 0 and x = 1", "u'(0.25)", atol=0.01), [0.25]),
    "coaxial cable": (
        pde(
            "x y",
            "∇²V = 0",
            "difference(ball(0, 1), ball(0, 0.01))",
            "V = (x^2 + y^2 < 0.5) on boundary",
            "V(0.1, 0)",
            atol=0.01,
        ),
        [0.5],
    ),
    "wire in a vortex": (
        pde(
            "x y",
            "laplacian(u) + y*u_x - x*u_y = 0",
            "difference(ball(0, 1), ball(0, 0.01))",
            "u = (x^2 + y^2 < 0.5) on boundary",
            "u(0.1, 0)",
            atol=0.04,
        ),
        [0.5],
    ),
    "half plane": (
        pde("x y", "u_xx + u_yy = 0", "y > 0", "u(x, 0) = (abs(x) < 1)", "u(0, 1)", atol=0.01),
        [0.5],
    ),
    "rod between inequalities": (
        pde("x t", "u_t = u_xx", "0 < x < pi", ["u = 0 on boundary", "u(x, 0) = sin(x)"], "u(1, 0.5)", atol=0.01),
        [sin(1) * exp(-0.5)],
    ),
    "square by inequalities": (
        pde("x y", "∇²u = 0", "abs(x) < 1, -1 <= y <= 1", "u = (y == 1) on boundary", "u(0, 0)", atol=0.01),
        [0.25],
    ),
    "ring off the origin": (
        pde(
            "x y", "∇²u = 0", "1 < (x - 3)^2 + y^2 < 16", "u = ((x - 3)^2 + y^2 < 4) on boundary", "u(5, 0)", atol=0.01
        ),
        [0.5],
    ),
    "half disc": (
        pde("x y", "∇²u = 0", "sqrt(x^2 + y^2) < 1 and y > 0", "u = (y > 0) on boundary", "u(0, 0.5)", atol=0.01),
        [4 / pi * math.atan(0.5)],
    ),
    "L of two strips": (
        pde(
            "x y",
            "∇²u = 0",
            "0 < x < 2 and 0 < y < 1 or box(0, [1, 2])",
            "u = x*y on boundary",
            "u(0.5, 1.5)",
            atol=0.01,
        ),
        [0.75],
    ),
    "charged sphere": (
        pde("x[1..3]", "∇²u = 0", "norm(x) > 2", "u = 1 on boundary", "u([0, 5, 0])", atol=0.01),
        [0.4],
    ),
    "two dice": (expectation("P[D[1] + D[2] = 7]", {"D[1..2]": "discrete_uniform(1, 6)"}, atol=0.005), [1 / 6]),
    "order statistics": (
        expectation(
            ["E[max(U) - min(U)]", "Var[sum(U)/10]", "E[product(U)]"], {"U[1..10]": "uniform(0, 1)"}, rtol=0.05
        ),
        [9 / 11, 1 / 120, 2**-10],
    ),
    "volume of a ball": (expectation("32*P[norm(U) < 1]", {"U[1..5]": "uniform(-1, 1)"}, rtol=0.02), [8 * pi**2 / 15]),
    "lighthouse": (expectation("P[X > 5]", {"X": "cauchy(1, 2)"}, atol=0.005), [0.5 - math.atan(2) / pi]),
    "Cauchy by inversion": (
        expectation("P[tan(pi*(U - 0.5)) > 2]", {"U": "uniform(0, 1)"}, atol=0.005),
        [0.5 - math.atan(2) / pi],
    ),
    "moving the lighthouse": (expectation("diff(P[X < 1], m)", {"X": "cauchy(m, 1)", "m": 0}, rtol=0.02), [-0.5 / pi]),
    "a clipped angle": (
        expectation("E[atan2(max(U*(U > 0), 0), -1)]", {"U": "uniform(-1, 1)"}),
        [pi * 7 / 8 + log(2) / 4],
    ),
    "removable pole": (
        expectation("E[X*sin(Y)/Y]", {"X": "uniform(1, 3)", "Y": "normal(0, 1)"}),
        [sqrt(2 * pi) * math.erf(sqrt(0.5))],
    ),
    "guarded quotient": (
        expectation("E[if(Y > 1, X/Y, 0)]", {"X": "uniform(1, 3)", "Y": "normal(3, 1)"}, rtol=0.01),
        [2 * integrate.quad(lambda y: stats.norm.pdf(y, 3) / y, 1, 20)[0]],
    ),
    "Kepler's orbit": (
        ode(
            ["x'' = -x/(x^2 + y^2)^1.5", "y'' = -y/(x^2 + y^2)^1.5"],
            "x(0) = 0.5, y(0) = x'(0) = 0, y'(0) = sqrt(3)",
            "x(pi)",
        ),
        [-1.5],
    ),
    "chain rule": (
        ode(["x' = -x", "y' = d/dt V(x)"], "x(0) = 1, y(0) = 0", "y(1)", definitions="V(s) = s^2"),
        [exp(-2) - 1],
    ),
    "slope at a point": (ode("d^2/dt^2 y(t) = -y", "y(0) = 0, d/dt y(0) = 1", "y(1)"), [sin(1)]),
    "sensitivity to an exponent": (
        ode(["x' = 1", "y' = x^n"], "x(0) = y(0) = 0", "diff(y(1), n)", parameters={"n": 2}),
        [-1 / 9],
    ),
    "energy of a vector": (
        ode("x' = A*x", "x(0) = 2*v", "dot(x(1), 3*x(1))", parameters={"A": [[0, 1], [-1, 0]], "v": [1, 0]}),
        [12.0],
    ),
    "Lane-Emden": (ode("y'' + 2/x*y' + y^5 = 0", "y(0) = 1, y'(0) = 0", "y(3)", **X), [0.5]),
    "pipe flow": (
        ode("(r*u')'/r = -4", "u'(0) = 0, u(1) = 0", "integral(2*pi*r*u(r), r, 0, 1)", variables="r"),
        [pi / 2],
    ),
    "Lévy's area": (sde("dA = (W1*dW2 - W2*dW1)/2", "A(0) = 0", "E[cos(A(1))]", atol=0.005), [1 / math.cosh(0.5)]),
    "closest approach": (
        sde("dX[i] = dW[i] for i in 1..3", "X(0) = [1, 0, 0]", "P[minimum(norm(X(t)), t, 0, 1) <= 0.5]", atol=0.03),
        [N(-0.5)],
    ),
    "pinned noise": (sde("dS = S*dW", "S(0) = 1, W(1) = 0", "E[S(0.5)]"), [exp(-0.125)]),
    "default under a root": (sde("dS = sqrt(S)*dW", "S(0) = 1", "P[S(1) <= 0]", atol=0.03), [exp(-2)]),
    "delta of a rainbow digital": (
        sde(
            "dX = dW1, dY = dW2",
            "X(0) = a, Y(0) = 0",
            "diff(P[max(X(1), Y(1)) > 0], a)",
            parameters={"a": 0},
            rtol=0.03,
        ),
        [0.5 / sqrt(2 * pi)],
    ),
    "gamma of the better call": (
        sde(
            "dX = dW1, dY = dW2",
            "X(0) = a, Y(0) = 0",
            "diff(E[max(max(X(1), 0), max(Y(1), 0))], a, 2)",
            parameters={"a": 0},
            rtol=0.03,
        ),
        [0.5 / sqrt(2 * pi) + 0.25 / sqrt(pi)],
    ),
    "arcsine law": (sde("dX = dW", "X(0) = 0", "P[integral(X(t) > 0, t, 0, 1) < 0.25]", atol=0.02), [1 / 3]),
    "Wright-Fisher": (
        sde("dX = sqrt(X*(1 - X))*dW", "X(0) = 0.3", "E[X(1)*(1 - X(1))]", rtol=0.05),
        [0.21 * exp(-1)],
    ),
    "Lotka's births": (
        integral_equation("B(t) = exp(-t) + integral(1.5*exp(-a)*B(t - a), a, 0, t)", "B(4)", rtol=0.01),
        [exp(2)],
    ),
    "gambler's ruin": (
        integral_equation("V(x) = if(x <= 0, 0, if(x >= 10, 1, 0.45*V(x + 1) + 0.55*V(x - 1)))", "V(5)", atol=0.01),
        [1 / (1 + (11 / 9) ** 5)],
    ),
    "hot bead": (
        pde(
            "x y z t",
            "u_t = laplacian(u)",
            "difference(box(-inf, inf), ball(0, 0.02))",
            ["u = 1 on boundary", "u = 0 at t = 0"],
            "u(0.1, 0, 0, 0.05)",
            atol=0.02,
        ),
        [0.2 * special.erfc(0.04 / sqrt(0.05))],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_textbook_problem(name):
    problem, truths = PROBLEMS[name]
    assert_right(rmcserve.solve(problem, threads=1), *truths, slack=1e-11)


@pytest.mark.parametrize(
    ("text", "law", "point"),
    [
        ("weibull(1.5, 2)", stats.weibull_min(1.5, scale=2), 1),
        ("rayleigh(2)", stats.rayleigh(scale=2), 1),
        ("gumbel(1, 2)", stats.gumbel_r(1, 2), 0),
        ("pareto(9, 2)", stats.pareto(9, scale=2), 2.1),
        ("chi_squared(4)", stats.chi2(4), 2),
        ("student_t(9)", stats.t(9), -1),
        ("triangular(0, 1, 3)", stats.triang(1 / 3, scale=3), 1.5),
        ("laplace(1, 2)", stats.laplace(1, 2), 0),
        ("geometric(0.2)", stats.geom(0.2), 3),
        ("discrete_uniform(-2, 7)", stats.randint(-2, 8), 1),
        ("binomial(10, 0.3)", stats.binom(10, 0.3), 2),
    ],
)
def test_a_named_distribution_is_scipys(text, law, point):
    result = rmcserve.solve(expectation(["E[X]", f"P[X <= {point}]"], {"X": text}, atol=0.005), threads=1)
    assert_right(result, law.mean(), law.cdf(point))


@pytest.mark.parametrize(
    ("problem", "under_caret", "says"),
    [
        (expectation("E[X]", {"X": "N(0, 4)"}), "N", "not the variance"),
        (expectation("quantile(X, 0.9)", {"X": "normal(0, 1)"}), "quantile", "P[X <= x]"),
        (expectation("E[X]", {"X": "weibull(-1, 1)"}), "weibull(-1, 1)", "shape"),
        (expectation("E[X]", {"X": "binomial(2.5, 0.5)"}), "binomial(2.5, 0.5)", "whole number"),
        (expectation("E[X]", {"X": "triangular(0, 2, 1)"}), "triangular(0, 2, 1)", "mode <= high"),
        (expectation("E[X]", {"X": "geometric(2)"}), "geometric(2)", "at most 1"),
        (expectation("E[X]", {"X": "discrete_uniform(1, 2.5)"}), "discrete_uniform(1, 2.5)", "whole numbers"),
        (expectation("E[X]", {"X": "randint(1, 6)"}), "randint", "discrete_uniform(first, last)"),
        (sde(["dX = dW1 + dW2", "corr(dW1, dW2) = 0.5"], "X(0) = 0", "E[X(1)]"), "corr", "dW1*dW2 = rho*dt"),
        (sde("dX = X∘dW", "X(0) = 1", "E[X(1)]"), "∘", "stratonovich"),
        (ode("ẍ + x = 0", "x(0) = 1", "x(1)"), "ẍ", "y' for a derivative"),
        (ode("y' = f(t)", "y(0) = 1", "y(1)"), "f", "definitions"),
        (pde("x y", "∇²u = 1", "x > 0, x + y < 1", "u = 0 on boundary", "u(0.1, 0)"), "x + y < 1", "polygon"),
        (pde("x y", "∇²u = 1", "x^2/4 + y^2 < 1", "u = 0 on boundary", "u(0, 0)"), "x^2/4 + y^2 < 1", "ellipse"),
        (
            pde("x y", "∇²u = 1", "x + floor(y) < 1", "u = 0 on boundary", "u(0, 0)"),
            "x + floor(y) < 1",
            "side of a box",
        ),
        (pde("x", "∇²u = 1", "1 < x < 0", "u = 0 on boundary", "u(0)"), "1 < x < 0", "no point"),
        (pde("x t", "u_t = u_xx", "x > 0, t > 0", "u = 0 on boundary", "u(1, 1)"), "t > 0", "times are set"),
        (
            pde("x y", "∇²u = 1", "0 < x, y < 1", "u = 0 on boundary", "u(0.5, 0.5)"),
            "0 < x, y < 1",
            "0 < x < 1, 0 < y < 1",
        ),
        (pde("x", "∇²u = 1", "x^2 < 1 + abs(x)", "u = 0 on boundary", "u(0)"), "x^2 < 1 + abs(x)", "side of a box"),
        (pde("x", "∇²u = u", "sqrt(x) < 1", "u = 1 on boundary", "u(0.5)"), "sqrt(x) < 1", "side of a box"),
        (ode("x' = K^-1*x", "x(0) = [1, 0]", "x[1](1)", parameters=MATRIX), "K^-1", "no powers"),
        (ode("x' = exp(K)*x", "x(0) = [1, 0]", "x[1](1)", parameters=MATRIX), "exp(K)", "no functions"),
        (ode("x' = (K + 1)*x", "x(0) = [1, 0]", "x[1](1)", parameters=MATRIX), "K + 1", "only a matrix"),
        (ode("y' = d/dt t^2", "y(0) = 0", "y(1)"), "t^", "how far"),
        (ode("y' = ∂/∂t (t - 1)^3", "y(0) = 0", "y(1)"), "(t - 1)^", "how far"),
        (expectation("factorial(-1)"), "factorial(-1)", "infinite"),
        (sde("dx/dt = -x + xi(t)", "x(0) = 1", "E[x(1)]"), "xi", "white noise"),
        (ode("a' = -i*a", "a(0) = 1", "a(1)"), "i", "imaginary"),
        (ode("y' = integral(y(t - s), s, 0, t)", "y(0) = 1", "y(1)"), "integral(y(t - s), s, 0, t)", "no t in"),
        (ode("y'' = y", ["y(0) = 1", "y(inf) = 0"], "y(1)"), "y(inf)", "far enough out"),
        (ode("y' = y", "y(0) = 0,5", "y(1)"), ",", "decimals take a point"),
        (pde("x y", "∂²u/∂x∂z = 1", "box(0, 1)", "u = 0 on boundary", "u(0.5, 0.5)"), "z", "one of the variables"),
        (pde("x y", "∇²u = 1", "disk(0, 1)", "u = 0 on boundary", "u(0, 0)"), "disk", "a disk is ball("),
        (pde("x", "∇²u = 1", "box(0, 1)", "u(0) = 0, ∂u/∂x(1) = 0", "u(0.5)"), " ∂u/∂x(1) = 0", "mirror"),
    ],
)
def test_what_is_not_read_names_its_remedy(problem, under_caret, says):
    error = refusal(problem)
    assert marked(error) == under_caret
    assert says in error.message


def test_the_density_in_a_double_well_has_light_weights_after_many_crossings():
    problem = sde("dX = (X - X^3)*dt + dW", "X(0) = 0", "density(X(6), 1)", rtol=0.12)
    result = rmcserve.solve(problem, threads=1)
    assert_right(result, exp(0.5) / integrate.quad(lambda x: exp(x**2 - x**4 / 2), -6, 6)[0])
    assert result.details["form"] == "b"


def test_stiffness_is_named_though_the_run_is_cut_short():
    kinetics = ["a' = -0.04*a + 1e4*b*c", "b' = 0.04*a - 1e4*b*c - 3e7*b^2", "c' = 3e7*b^2"]
    snapshots = rmcserve.stream(ode(kinetics, "a(0) = 1, b(0) = c(0) = 0", "a(4)"))
    with closing(snapshots):
        assert "stiff" in codes(next(snapshots))


def test_shooting_stops_before_rounding_would_swamp_it():
    fin = ode("T'' = m^2*T", ["T(0) = 1", "T'(1) = 0"], "E[T(1)]", parameters={"m": "uniform(30, 31)"})
    assert "shooting" in failure(fin)
