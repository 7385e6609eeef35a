"""How PDEs are read, and what is refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmcserve
from rmcserve._geometry.domain import PointSet
from rmcserve._models.pde import read
from rmcserve._problem.keys import read_problem
from tests import shapes
from tests.support import codes, comparable, marked, pde, refusal

SQUARE = pde("x y", "laplacian(u) = 0", "box(0, 1)", "u = x*y on boundary", "u(0.5, 0.5)", samples=2000)
HEAT = pde("x t", "u_t = u_xx", "box(0, 1)", ["u = 0 on boundary", "u = 1 at t = 0"], "u(0.5, 0.1)", samples=2000)


@pytest.mark.parametrize(
    "equation",
    [
        "u_xx + u_yy = 0",
        "-u_xx = u_yy",
        "Δu = 0",
        "div(grad(u)) = 0",
        "diff(u, x, 2) + diff(diff(u, y), y) = 0",
        "u_xx(x, y) + u_yy(x, y) + u_xy = u_yx",
    ],
)
def test_spellings_of_one_equation_give_the_same_digits(equation):
    assert comparable(rmcserve.solve(SQUARE, equations=equation)) == comparable(rmcserve.solve(SQUARE))


@pytest.mark.parametrize(
    ("problem", "keys", "says"),
    [
        (SQUARE, {"equations": "u_xx - u_yy = 0"}, "hyperbolic"),
        (SQUARE, {"equations": "u_xx + 3*u_xy + u_yy = 0"}, "hyperbolic"),
        (SQUARE, {"equations": "u_xx + (y - 0.2)*u_yy = 0"}, "hyperbolic at"),
        (SQUARE, {"equations": "u_x + u_y = 0"}, "transport"),
        (SQUARE, {"equations": "laplacian(laplacian(u)) = 1"}, "order 4"),
        (SQUARE, {"equations": "u*u_xx + u_yy = 0"}, "nonlinear"),
        (SQUARE, {"equations": ["u_xx = v", "v_xx = u"]}, "systems"),
        (SQUARE, {"equations": "laplacian(u) = log(x - 0.5)"}, "log(x - 0.5)"),
        (SQUARE, {"conditions": "u_x = 0 on boundary"}, "Neumann"),
        (SQUARE, {"conditions": "u(0, y) = u(1, y)"}, "periodic"),
        (SQUARE, {"conditions": ["u(0, y) = 0", "u(1, y) = 1", "u(x, 0) = x"]}, "needed at y = 1"),
        (SQUARE, {"conditions": "u(0.5, y) = 0"}, "not a side"),
        (SQUARE, {"conditions": [], "domain": "ball(0, 1)"}, "boundary condition is needed"),
        (SQUARE, {"conditions": [], "domain": None}, "no unique solution"),
        (SQUARE, {"estimate": "u(1.1, 0.5)"}, "outside the domain"),
        (SQUARE, {"estimate": "u(0.5)"}, "2 coordinates"),
        (SQUARE, {"estimate": "u_xx(0.5, 0.5)"}, "first derivatives"),
        (SQUARE, {"estimate": "u_x(1, 0.5)"}, "on the boundary"),
        (SQUARE, {"estimate": "u_x(0.5, 0.5)", "equations": "Δu + u_x = 0"}, "needs the method spheres"),
        (SQUARE, {"method": "spheres", "equations": "Δu + u_x = 0"}, "a drift"),
        (SQUARE, {"method": "lattice"}, "no time derivative"),
        (SQUARE, {"method": {"control": 2}}, "approximate solution"),
        (SQUARE, {"domain": "bal(0, 1)"}, "did you mean 'ball'"),
        (SQUARE, {"domain": "box(1, 0)"}, "empty"),
        (SQUARE, {"domain": "intersection(ball(0, 1), ball(5, 1))"}, "empty"),
        (SQUARE, {"domain": "ball([0, 0, 0], 1)"}, "3 items"),
        (SQUARE, {"domain": "polygon([[0, 0], [1, 1], [1, 0], [0, 2]])"}, "cross"),
        (SQUARE, {"domain": "polygon([1, 2, 3])"}, "corners"),
        (SQUARE, {"domain": "union(box(0, 1), polygon([[0, 1], [1, 1], [0.5, 2]]))"}, "only touch"),
        (SQUARE, {"domain": "mesh(part)"}, "3 dimensions"),
        (SQUARE, {"variables": "x[1..101]"}, "100"),
        (HEAT, {"domain": "box(if(t == 0.05, 0.4, 0), 1)"}, "at a single time"),
        (HEAT, {"domain": "box(if(abs(t - 0.03) < 1e-9, 0.4, 0), 1)"}, "comes and goes"),
        (SQUARE, {"equations": "Δu + u_x/x = 0", "domain": "polygon([[0, 0], [2, 0], [0, 2]])"}, "keeps walks from"),
        (HEAT, {"domain": "box(0, inf)", "conditions": [*HEAT["conditions"], "u(inf, t) = 1"]}, "at infinity"),
        (HEAT, {"equations": "u_tt = u_xx"}, "hyperbolic"),
        (HEAT, {"equations": "u_t = -u_xx"}, "ill-posed"),
        (HEAT, {"estimate": "u(0.5, -1)"}, "ill-posed"),
        (HEAT, {"equations": "(x - 0.5)*u_t = u_xx"}, "ill-posed"),
        (HEAT, {"conditions": "u = 0 on boundary"}, "initial or final"),
        (HEAT, {"equations": "u_t = x*u_xx - u_x", "conditions": ["u(1, t) = 0", "u(x, 0) = 1"]}, "needed at x = 0"),
        (
            HEAT,
            {"domain": "box(0, inf)", "equations": "u_t = x*u_xx", "conditions": "u(x, 0) = x", "estimate": "u(-1, 1)"},
            "outside",
        ),
    ],
)
def test_refusals_name_their_cause(problem, keys, says):
    assert says in refusal({**problem, **keys}).message


def test_the_caret_marks_the_nonlinear_term():
    assert marked(refusal(SQUARE, equations="laplacian(u) = 1 + u^2")) == "u^2"


def test_an_open_mesh_is_refused_and_an_unused_one_is_noted():
    vertices, faces = shapes.cube()
    problem = pde("x y z", "Δu = 0", "mesh(part)", "u = x on boundary", "u(0.5, 0.5, 0.5)", samples=2000)
    assert "4 open edges" in refusal(problem, data={"part": (vertices, faces[2:])}).message
    assert codes(rmcserve.solve(problem, domain="ball(0, 1)", data={"part": (vertices, faces)})) == {"unused_data"}


_COORDINATES = st.integers(-20, 20).map(lambda number: number / 10 + 0.013)
_SIZES = st.integers(3, 20).map(lambda number: number / 7)


@st.composite
def _primitives(draw):
    x, y, size = draw(_COORDINATES), draw(_COORDINATES), draw(_SIZES)
    return draw(
        st.sampled_from(
            [
                (f"ball([{x}, {y}], {size})", lambda p: np.hypot(p[0] - x, p[1] - y) < size),
                (f"box([{x}, {y}], [{x + size}, inf])", lambda p: (x < p[0]) & (p[0] < x + size) & (y < p[1])),
                (
                    f"polygon([[{x}, {y}], [{x}, {y + size}], [{x + size}, {y}]])",
                    lambda p: (x < p[0]) & (y < p[1]) & (p[0] - x + p[1] - y < size),
                ),
            ]
        )
    )


@given(_primitives(), _primitives(), st.sampled_from(["union", "intersection", "difference"]))
def test_a_depth_has_the_right_sign_and_its_ball_stays_inside(first, second, operation):
    def is_inside(points):
        a, b = first[1](points), second[1](points)
        return {"union": a | b, "intersection": a & b, "difference": a & ~b}[operation] | (points[0] > 9)

    domain = f"union({operation}({first[0]}, {second[0]}), box([9, -inf], inf))"
    try:
        geometry = read(read_problem({**SQUARE, "domain": domain, "estimate": "u(10, 0)"})).domain
    except rmcserve.ProblemError as error:
        assert "only touch" in error.message  # noqa: PT017
        return
    points, turns = np.random.default_rng(0).uniform(-3, 5, (2, 500)), np.arange(500)
    depths = geometry.distances(PointSet(points, np.zeros(500)))
    assert np.array_equal(depths > 0, is_inside(points))
    assert np.array_equal(depths > 0, is_inside(points + 0.999 * depths * np.array([np.cos(turns), np.sin(turns)])))
