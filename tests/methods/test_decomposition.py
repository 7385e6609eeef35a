"""The methods `pdd` and `iterpdd`, against closed forms."""

import gc
import io
import math
import pickle
import threading

import matplotlib
import meshio
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

import rmcserve
from rmcserve._methods.pde.decomposition import elements
from rmcserve._methods.pde.decomposition.fitting import NodalConstants
from rmcserve._methods.pde.decomposition.interfaces import Interface
from rmcserve._methods.pde.decomposition.nodes import NodalMoments
from rmcserve._methods.pde.decomposition.schedule import planned, scheduled
from rmcserve._methods.pde.decomposition.step_bias import StepBias
from tests.support import REACH, codes, comparable, pde, refusal, slope

matplotlib.use("agg")
HARMONIC = "exp(x)*cos(y)"
HOLED = "difference(box(0, 1), ball([0.55, 0.45], 0.2))"


def harmonic(x, y):
    return np.exp(x) * np.cos(y)


def field(equation="Δu = 0", domain="box(0, 1)", boundary=HARMONIC, low=0.0, high=1.0, count=8, **keys):
    axis = np.linspace(low + 0.03 * (high - low), high - 0.04 * (high - low), count)
    keys = {"method": "iterpdd", "atol": 0.02, "grid": {"x": axis, "y": axis}, **keys}
    return pde("x y", equation, domain, f"u = {boundary} on boundary", "u(x, y)", **keys)


def misses(result, truth):
    """In half-widths, at the points inside the domain."""
    (estimate,) = result.estimates
    errors = np.abs(estimate.mean - truth(*np.meshgrid(*estimate.grid.values(), indexing="ij")))
    return (errors / estimate.half_width)[np.isfinite(estimate.mean)]


PROBLEMS = {
    "plain": (field(method="pdd", atol=0.05), harmonic),
    "hole": (field(domain=HOLED, method={"name": "iterpdd", "subdomains": 6}), harmonic),
    "polygon": (field(domain="polygon([[0, 0], [1, 0], [0.3, 1]])", method={"name": "pdd", "subdomains": 3}), harmonic),
    "apart": (field(domain="union(ball([-1, 0], 0.8), ball([1, 0], 0.8))", low=-2, high=2, atol=0.1), harmonic),
    "anisotropic": (
        field("u_xx + 1.2*u_xy + (1 + x)*u_yy = 2*y + 2.4*x + 6*(1 + x)*y", boundary="x^2*y + y^3"),
        lambda x, y: x**2 * y + y**3,
    ),
    "layer": (field("Δu = 20*u_x", boundary="exp(20*(x - 1))", atol=0.05), lambda x, y: np.exp(20 * (x - 1))),
    "potential": (field("Δu + 5*u = 0", boundary="cos(x)*cos(2*y)"), lambda x, y: np.cos(x) * np.cos(2 * y)),
    "reentrant": (
        field(
            domain="difference(box(-1, 1), box([0, -2], [2, 0]))",
            boundary="(x^2 + y^2)^(1/3)*cos(2/3*atan2(x + y, y - x))",
            low=-1,
        ),
        lambda x, y: np.hypot(x, y) ** (2 / 3) * np.cos(2 / 3 * np.arctan2(x + y, y - x)),
    ),
    "jump": (
        field(domain="ball(0, 1)", boundary="y > 0", low=-1, atol=0.05),
        lambda x, y: 0.5 + np.arctan2(2 * y, 1 - x**2 - y**2) / np.pi,
    ),
    "micrometres": (
        field(domain="box(0, 1e-6)", boundary="exp(1e6*x)*cos(1e6*y)", high=1e-6),
        lambda x, y: harmonic(1e6 * x, 1e6 * y),
    ),
    "constant": (field(boundary="3", atol=None), lambda x, y: 3.0),
    "zero": (field(boundary="0", atol=None), lambda x, y: 0.0),
    "relative": (field(atol=None, rtol=0.01), harmonic),
}


@pytest.mark.parametrize(("problem", "truth"), PROBLEMS.values(), ids=PROBLEMS)
def test_fields(problem, truth):
    result = rmcserve.solve(problem)
    assert result.status == "converged"
    assert misses(result, truth).max() <= REACH
    assert np.nanmax(result.estimates[0].half_width) <= (problem["atol"] or 0.03)


def test_levels_stream_and_keep_their_promises():
    *snapshots, result = rmcserve.stream(field(atol=3e-3))
    fit, *levels = result.details["schedule"]
    assert fit["role"] == "fit"
    assert len(levels) >= 2
    assert all(level["role"] == "controlled" for level in levels[1:])
    assert (np.diff([level["tolerance"] for level in levels]) < 0).all()
    assert len({np.nan_to_num(each.estimates[0].half_width).max() for each in snapshots}) > len(levels)
    assert levels[-1]["speed_up"] > 20
    for name in ("speed_up", "variance_reduction"):
        assert 0.5 < levels[-1][f"predicted_{name}"] / levels[-1][name] < 2
    assert misses(result, harmonic).max() <= REACH


def test_digits_do_not_depend_on_threads():
    first, second = (comparable(rmcserve.solve(field(domain=HOLED, atol=0.05, threads=count))) for count in (1, 3))
    assert first == second


def tuned(method, frozen):
    """The solution is a^2 x + a (1 - x^2 - y^2), whatever the box."""
    problem = field("Δu = -4*a", "box(0, L)", "a^2*x + a*(1 - x^2 - y^2)", count=3, parameters={"a": 0.9, "L": 1})
    solver = pickle.loads(pickle.dumps(rmcserve.compile(problem, method=method, atol=0.1, frozen=frozen)))
    return solver, lambda a: lambda x, y: a**2 * x + a * (1 - x**2 - y**2)


@pytest.mark.parametrize("method", ["pdd", "iterpdd"])
def test_a_frozen_field_is_smooth(method):
    solver, _ = tuned(method, frozen=True)
    results = [solver.solve(parameters={"a": a}) for a in (0.74, 0.85, 0.96, 1.07, 0.85 + 1e-6)]
    assert not any("retuned" in codes(result) for result in results)
    means = np.array([result[0].mean for result in results])
    assert np.abs(np.diff(means[:4], 3, axis=0)).max() < 0.05 * results[0][0].std_error.max()
    x, y = np.meshgrid(*results[0][0].grid.values(), indexing="ij")
    assert (means[4] - means[1]) / 1e-6 == pytest.approx(1.7 * x + 1 - x**2 - y**2, abs=0.1)


@pytest.mark.parametrize(("method", "frozen"), [("pdd", True), ("iterpdd", True), ("iterpdd", False)])
def test_a_solver_is_honest_far_from_its_tuning(method, frozen):
    solver, truth = tuned(method, frozen)
    for a, side in ((4, 1), (0, 1), (-0.09, 1), (0.9, 1.5)):
        result = solver.solve(parameters={"a": a, "L": side})
        assert result.status in ("converged", "finished" if frozen else "converged")
        assert misses(result, truth(a)).max() <= REACH


def test_a_sweep_decomposes_at_every_value():
    problem = field("Δu = -4*a", boundary="a*(1 - x^2 - y^2)", count=3, atol=0.1)
    result = rmcserve.solve(problem, grid={**problem["grid"], "a": [0, 1]})
    assert result.status == "converged"
    assert misses(result, lambda x, y, a: a * (1 - x**2 - y**2)).max() <= REACH


def test_samples_count_the_walks_from_each_node():
    result = rmcserve.solve(field(atol=None, samples=3000))
    assert (result.status, result.samples) == ("finished", 3000)
    assert misses(result, harmonic).max() <= REACH


def test_a_rough_nodal_tolerance_is_named():
    result = rmcserve.solve(field(method={"name": "pdd", "nodal_tolerance": 0.1}, atol=0.005))
    assert (result.status, codes(result)) == ("out_of_budget", {"nodes_too_rough"})
    assert misses(result, harmonic).max() <= REACH


def test_a_potential_past_the_lowest_eigenvalue_is_unreliable():
    result = rmcserve.solve(field("Δu + 32*u = 0", boundary="cos(4*x)*cos(4*y)"))
    assert result.status == "unreliable"
    assert "out_of_time" not in codes(result)


@pytest.mark.parametrize(("count", "atol", "method"), [(8, 0.03, "spheres"), (100, 3e-3, "iterpdd")])
def test_auto_decomposes_a_dense_grid(count, atol, method):
    result = rmcserve.solve(field(method="auto", count=count, atol=atol))
    assert (result.status, result.method) == ("converged", method)
    assert misses(result, harmonic).max() <= REACH


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"domain": "box(0, [1, inf])", "conditions": "u = 1 on boundary"}, "unbounded"),
        ({"estimate": "u_x(x, y)"}, "derivative"),
        ({"variables": ["x", "y", "z"], "estimate": "u(x, y, 0.5)"}, "two dimensions"),
        ({"method": {"name": "pdd", "subdomains": 1}}, "from 2 to 256"),
        ({"method": {"name": "auto", "subdomains": 4, "step": 0.1}}, "does not apply with subdomains"),
    ],
)
def test_refusals(keys, cause):
    assert cause in refusal(field(), **keys).message


def test_a_cusp_is_named():
    with pytest.raises(rmcserve.SolveError, match="cusp"):
        rmcserve.solve(field(domain="difference(ball(0, 1), ball([0.5, 0], 0.5))", low=-1))


def test_a_field_is_drawn_with_its_nodes_and_saved(tmp_path):
    result = rmcserve.solve(field(domain=HOLED, count=20, atol=0.1))
    figure = result.plot()
    figure.savefig(io.BytesIO())
    from_uniforms = [line.get_xydata() for line in figure.axes[0].lines]
    assert any(np.array_equal(points, result.details["nodes"]) for points in from_uniforms)

    result.save_vtu(tmp_path / "field.vtu")
    saved = meshio.read(tmp_path / "field.vtu")
    x, y, _ = saved.points.T
    assert 0 < len(x) < 400
    assert (np.hypot(x - 0.55, y - 0.45) >= 0.2).all()
    widths = saved.point_data["half-width of u(x, y)"]
    assert (np.abs(saved.point_data["u(x, y)"] - harmonic(x, y)) <= REACH * widths).all()
    corners = saved.points[saved.cells_dict["quad"]]
    assert np.allclose(np.cross(corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0])[:, 2], (0.93 / 19) ** 2)


def test_interpolation_is_of_fourth_order():
    counts, places = np.array([8, 16, 32]), np.linspace(0, 1, 301)
    knots = [np.linspace(0, 1, count + 1) for count in counts]
    errors = [np.abs(Interface(0, 0, each).cardinals(places) @ np.sin(4 * each) - np.sin(4 * places)) for each in knots]
    assert slope(counts, [each.max() for each in errors]) < -3.7


@pytest.mark.parametrize("seed", range(5))
def test_no_pair_of_levels_beats_the_schedule(seed):
    rng, target = np.random.default_rng(seed), 1e-3
    variance, time, beta, sensitivity, floor = rng.uniform(0.5, 2, (5, 10))
    rough = NodalMoments(0 * time, variance, variance, 0 * time, 0 * time, time, np.full(10, 1024))
    constants = NodalConstants(2, 1, np.full(10, 0.1), rough, StepBias(beta, 0 * beta, beta), 0, 3, sensitivity, floor)
    levels = scheduled(constants, target)
    assert levels[-1].tolerance == target
    pairs = [
        planned(constants, first, None, False).cost + planned(constants, target, first, True).cost
        for first in target * 2.0 ** np.arange(1, math.log2(constants.rough_tolerance / target))
    ]
    assert sum(level.cost for level in levels) <= min(pairs)


def test_nodal_biases_add_by_their_signs_and_their_noises_in_quadrature():
    bias = StepBias(np.array([10.0, 10, -10]), np.array([3.0, 4, 4]), np.array([13.0, 14, 14]))
    assert bias.carried(csr_array([[1, 1, 0], [1, 0, 1]])) == pytest.approx([25, 13.5])
    assert bias.overruled(np.array([-20.0, 15, 0]), np.ones(3)).shown == pytest.approx([-20, 10, -10])


def test_factors_are_dropped_on_the_thread_that_made_them(monkeypatch):
    """Otherwise SciPy keeps their memory for good."""
    at_home = []

    class Factors:
        def __init__(self, *arguments, **keys):
            self.solve, self.maker = splu(*arguments, **keys).solve, threading.get_ident()

        def __del__(self):
            at_home.append(threading.get_ident() == self.maker)

    monkeypatch.setattr(elements, "splu", Factors)
    assert rmcserve.solve(field(atol=0.05), threads=2).status == "converged"
    gc.collect()
    assert set(at_home) == {True}
