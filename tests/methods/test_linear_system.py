"""Walks on matrices, against the dense matrix exponential."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import rmcserve
from rmcserve import _core
from tests.support import assert_right, codes, comparable, marked, refusal

GENERATOR = np.random.default_rng(5)
A = GENERATOR.normal(size=(6, 6)) * (GENERATOR.random((6, 6)) < 0.5) / 2 - np.eye(6)
B = GENERATOR.random((6, 6)) / 6
V, SOURCE, W = GENERATOR.normal(size=(3, 6))
RATES = GENERATOR.random((6, 6))
Q = RATES - np.diag(RATES.sum(axis=1))
DATA = {"A": sparse.csr_array(A), "B": B, "v": V, "b": SOURCE, "w": W}
BOTH_WAYS = pytest.mark.parametrize("method", [{"direction": "rows"}, {"direction": "columns"}], ids=str)


def system(equations="y' = A*y + b", conditions="y(0) = v", estimate="y[2](1)", **keys):
    texts = {"equations": equations, "conditions": conditions, "estimate": estimate}
    return {"kind": "linear_system", "data": DATA, **texts, "seed": 1, **keys}


def homogeneous(matrix, initial, estimate, **keys):
    return system("y' = A*y", estimate=estimate, data={"A": matrix, "v": initial}, **keys)


def exact(matrix, initial, source=0.0, time=1.0):
    size = len(matrix)
    bordered = np.zeros((size + 1, size + 1))
    bordered[:size, :size], bordered[:size, size] = matrix, source
    return (expm(time * bordered) @ np.append(np.broadcast_to(initial, size), 1))[:size]


def path_of(size):
    """The generator of a symmetric walk along a line."""
    return sparse.diags_array([np.ones(size - 1), [-1, *[-2] * (size - 2), -1], np.ones(size - 1)], offsets=[-1, 0, 1])


@pytest.mark.parametrize(
    ("equation", "matrix", "source"),
    [
        ("y' = A*y + b", A, SOURCE),
        ("dy/dt = b + A*y", A, SOURCE),
        ("A*y - b = diff(y, t)", A, -SOURCE),
        ("2*y'(t) + A*y(t) = 3", -A / 2, 1.5),
        ("y_t = -A*y", -A, 0),
        ("y' = k*A*y", 0.5 * A, 0),
        ("y' = A*y/2 - k*y", A / 2 - 0.5 * np.eye(6), 0),
        ("y' = A*y + B*y", A + B, 0),
        ("y' = (A - 2*I)*(y - v)", A - 2 * np.eye(6), -(A - 2 * np.eye(6)) @ V),
        ("y' = y*A + transpose(B)*y", (A + B).T, 0),
        ("y' = dot(A, y) + diag(w)*y", A + np.diag(W), 0),
        ("y' = flow + exp(k)*b", A, np.exp(0.5) * SOURCE),
        ("y' = b - y", -np.eye(6), SOURCE),
    ],
)
def test_equations_as_people_type_them(equation, matrix, source):
    result = rmcserve.solve(system(equation, parameters={"k": 0.5}, definitions="flow = A*y", atol=0.02))
    assert (result.method, result.unbiased) == ("walk", True)
    assert_right(result, exact(matrix, V, source)[1], slack=1e-14)


@BOTH_WAYS
def test_entries_functionals_and_arithmetic(method):
    y, later = exact(A, V, SOURCE), exact(A, V, SOURCE, 2)
    truths = {
        "y(1)[6]": y[5],
        "dot(w, y(1))": W @ y,
        "dot(y(1), 2*u)": 2 * np.arange(6) @ y,
        "dot(w, A*y(1) + b)": W @ (A @ y + SOURCE),
        "sum(y(2) - y(1))": (later - y).sum(),
        "sum(w[i]*y[i](1), i, 1, 3) + A[1, 1]": W[:3] @ y[:3] + A[0, 0],
        "y[1](1)/(3 + y[2](2))": y[0] / (3 + later[1]),
    }
    result = rmcserve.solve(system(estimate=list(truths), parameters={"u": range(6)}, method=method, samples=200_000))
    assert_right(result, *truths.values(), status="finished")
    assert not result.unbiased


@BOTH_WAYS
def test_grids_share_walks_and_reach_both_sides_of_the_start(method):
    times = [1.5, 2, 2.25, 3]
    problem = system(conditions="y(2) = v", estimate="y[i](t)", grid={"i": "linspace(1, 6, 6)", "t": times})
    result = rmcserve.solve(problem, method=method, samples=100_000)
    truth = np.array([exact(A, V, SOURCE, time - 2) for time in times]).T
    assert_right(result, truth, status="finished")
    assert result.details["walks_per_sample"] == {"rows": 12, "columns": 4}[method["direction"]]


@BOTH_WAYS
def test_lists_and_numbers_that_fill_the_vector(method):
    problem = system("x' = M*x + 1", "2 = x(0)", "x[1](1)", data={}, parameters={"M": [[-1, "1/2"], [0.25, -2]]})
    assert_right(rmcserve.solve(problem, method=method, atol=5e-3), exact([[-1, 0.5], [0.25, -2]], 2, 1)[0])


def test_a_long_sum_of_entries_takes_one_walk():
    matrix, initial = path_of(60).toarray(), np.cos(np.arange(60))
    problem = homogeneous(matrix, initial, ["sum(i*y[i](t), i, 1, 50)", "3"], grid={"t": [1, 2]}, samples=100_000)
    result = rmcserve.solve(problem, method={"direction": "rows"})
    truth = [np.arange(1, 51) @ exact(matrix, initial, time=time)[:50] for time in (1, 2)]
    assert_right(result, truth, 3, status="finished")
    assert result.details["walks_per_sample"] == 1


def test_early_times_of_a_fine_grid_raise_no_doubt():
    times = np.linspace(0, 1, 200) ** 3
    result = rmcserve.solve(system(estimate="y[2](t)", grid={"t": times}, atol=0.02))
    assert_right(result, [exact(A, V, SOURCE, time)[1] for time in times], slack=1e-15)


def test_a_generator_keeps_weight_one_for_a_long_time():
    constant = rmcserve.solve(homogeneous(Q, np.full(6, 3.0), "y[1](300)", atol=1e-9))
    assert_right(constant, 3.0)
    assert constant.estimates[0].variance == 0
    result = rmcserve.solve(homogeneous(Q, V, "y[1](300)", samples=4000))
    assert_right(result, exact(Q, V, time=300)[0], status="finished")
    assert result.estimates[0].variance <= np.ptp(V) ** 2 / 4


def test_a_master_equation_is_walked_along_its_columns():
    result = rmcserve.solve(homogeneous(Q.T, np.eye(6)[0], "y[3](40)", atol=5e-3))
    assert_right(result, exact(Q.T, np.eye(6)[0], time=40)[2])
    assert result.details["direction"] == "columns"


def test_a_point_mass_in_a_long_vector_is_where_walks_start():
    size, near = 50_000, path_of(41).toarray()
    initial, weights = np.eye(1, size, 1000)[0], np.cos(np.arange(size))
    problem = system("y' = A*y", estimate="dot(w, y(1))", data={"A": path_of(size), "v": initial, "w": weights})
    result = rmcserve.solve(problem, atol=0.01)
    assert_right(result, weights[980:1021] @ exact(near, np.eye(41)[20]))
    assert result.samples < 10**6


@pytest.mark.parametrize(
    ("matrix", "initial", "source", "time"),
    [
        ([[-1e6, 1], [1, -1]], [1, 1], 0, 1),
        ([[-1e9, -3], [2, -1e8]], [1, 1], [0, 1], 1),
        ([[-1, 1e-7], [1, -2]], [0, 1], 0, 1),
        ([[-1, 1], [0, -1]], [0, 1], 0, 50),
        ([[-1, 1e-9], [0, 30]], [1, 1], 0, 1),
        (Q - 20 * np.eye(6), abs(V), 0, 5),
        (Q - np.eye(6), V, abs(SOURCE), 1e6),
    ],
    ids=["stiff", "all stiff", "weakly coupled", "decayed", "growing", "damped generator", "steady state"],
)
def test_small_and_stiff_answers_get_their_digits_cheaply(matrix, initial, source, time):
    data = {"A": np.array(matrix), "v": initial, "b": np.broadcast_to(source, len(initial))}
    result = rmcserve.solve(system(estimate=f"y[1]({time})", data=data, rtol=0.01))
    assert_right(result, exact(matrix, initial, source, time)[0])
    assert result.steps < 10**7


def test_what_nothing_can_change_is_exact_up_to_rounding():
    data = {"A": np.array([[-30.0, 0], [1, 2]]), "v": [0.7, 1], "b": [0.1, 0]}
    result = rmcserve.solve(system(estimate=["y[1](0.3)", "y[2](0)"], data=data, rtol=1e-11))
    assert_right(result, 0.7 * np.exp(-9) - 0.1 * np.expm1(-9) / 30, 1.0)
    assert result.estimates[0].half_width > 0
    (unreached,) = rmcserve.solve(homogeneous(data["A"], [0, 1], "y[1](1)")).estimates
    assert (unreached.low, unreached.high) == (0, 0)
    assert "below_rounding" in codes(rmcserve.solve(system(estimate="y[1](0.3)", data=data, rtol=1e-17)))


@BOTH_WAYS
def test_no_hits_are_not_an_exact_zero(method):
    matrix, initial = path_of(12).toarray(), np.eye(12)[0]
    (estimate,) = rmcserve.solve(homogeneous(matrix, initial, "y[12](0.5)", samples=2000, method=method)).estimates
    assert estimate.mean == 0 < exact(matrix, initial, time=0.5)[11] < estimate.high < 0.01


@BOTH_WAYS
@pytest.mark.parametrize(("growth", "value"), [(30, 1), (0, 1e10)])
def test_a_rich_row_that_walks_never_find_is_inside_the_interval(growth, value, method):
    matrix, initial = np.array([[-1, 1, 0], [1, -1, 1e-9], [0, 0, growth]]), [1, 2, value]
    (estimate,) = rmcserve.solve(homogeneous(matrix, initial, "y[1](1)", samples=50_000, method=method)).estimates
    assert abs(estimate.mean - exact(matrix, initial)[0]) < 2.5 * estimate.half_width


def test_rows_out_of_reach_do_not_widen_the_interval():
    size = 200_000
    result = rmcserve.solve(homogeneous(path_of(size), np.arange(size) ** 2.0, "y[1](1)", atol=0.05))
    assert_right(result, exact(path_of(40).toarray(), np.arange(40) ** 2.0)[0])
    assert result.samples < 10**7


def test_exploding_weights_are_unreliable():
    result = rmcserve.solve(homogeneous([[0, 1], [-1, 0]], [1, 0], "y[1](30)", samples=20_000))
    assert result.status == "unreliable"
    assert "expm_multiply" in next(each.message for each in result.warnings if each.code == "exploding_weights")
    with pytest.raises(rmcserve.SolveError, match="overflowed"):
        rmcserve.solve(homogeneous([[0, 1], [1, 0]], [1, 1], "y[1](800)"))


def test_a_value_whose_weights_explode_does_not_spoil_the_others():
    result = rmcserve.solve(homogeneous([[0, 1], [-1, 0]], [1, 0], ["y[1](0.5)", "y[1](30)"], samples=20_000))
    assert [estimate.status for estimate in result.estimates] == ["finished", "unreliable"]
    assert abs(result[0].mean - np.cos(0.5)) < 2.5 * result[0].half_width


def solver_of(equation, condition, frozen):
    """Rows that decay at unlike rates need a tilt from pilots."""
    problem = system(equation, condition, definitions="M = A - diag(u)", parameters={"k": 1, "u": range(6)}, atol=0.02)
    solver = pickle.loads(pickle.dumps(rmcserve.compile(problem, vary=["k"], frozen=frozen)))
    return lambda k: solver.solve(parameters={"k": k})


def test_a_frozen_solver_is_linear_in_the_data():
    solve, matrix = solver_of("y' = M*y + k*b", "y(0) = v + k", frozen=True), A - np.diag(range(6))
    low, middle, near, high = (solve(k)[0].mean for k in (0.8, 1, 1 + 1e-6, 1.2))
    assert middle == pytest.approx((low + high) / 2, abs=1e-12)
    assert (near - middle) / 1e-6 == pytest.approx(exact(matrix, 1, SOURCE)[1], abs=0.05)
    assert solve(1).details["tilts"][0] is not None


@pytest.mark.parametrize("frozen", [True, False])
def test_a_solver_is_honest_far_from_its_tuning(frozen):
    solve, matrix = solver_of("y' = k*M*y + b", "y(0) = v", frozen), A - np.diag(range(6))
    assert comparable(solve(1)) == comparable(solve(1))
    trusted = {k: result for k in (10, 0.1, 0, -0.3) if (result := solve(k)).status != "unreliable"}
    assert len(trusted) >= (2 if frozen else 4)
    for k, result in trusted.items():
        status = "finished" if frozen and result.status == "finished" else "converged"
        assert_right(result, exact(k * matrix, V, SOURCE)[1], status=status)


def test_a_sweep_passes_through_a_matrix_of_zero():
    result = rmcserve.solve(system("y' = k*A*y + b", "y(0) = c*v", grid={"k": [0, 1, 2], "c": [0, 1]}, atol=0.02))
    assert_right(result, [[exact(k * A, c * V, SOURCE)[1] for c in (0, 1)] for k in (0, 1, 2)])
    assert result[0].half_width[0].max() < 1e-12


def test_an_endless_walk_ends_with_the_budget():
    result = rmcserve.solve(homogeneous(Q, V, "y[1](1e15)", max_seconds=0.2))
    assert (result.status, codes(result)) == ("unreliable", {"no_samples"})


def test_digits_depend_on_the_seed_alone(instruction_set, monkeypatch):
    problem = system(estimate=["y[2](1)", "dot(w, y(2))"], samples=50_000)
    found = comparable(rmcserve.solve(problem, threads=3))
    monkeypatch.setenv("RMCSERVE_SIMD", "portable")
    assert found["estimates"] == comparable(rmcserve.solve(problem, threads=1))["estimates"]


def test_the_matrix_is_not_copied():
    size, width = 20_000, 100
    columns = np.random.default_rng(1).integers(size, size=size * width)
    matrix = sparse.csr_array((np.full(size * width, 1 / width), columns, width * np.arange(size + 1)), (size, size))
    rmcserve.solve(system(), samples=100)
    tracemalloc.start()
    try:
        result = rmcserve.solve(homogeneous(matrix, np.ones(size), "y[1](0.5)"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_right(result, np.exp(0.5))
    assert peak < matrix.data.nbytes / 8


def test_the_core_refuses_arrays_that_it_cannot_read_in_place():
    with pytest.raises(ValueError, match="contiguous"):
        _core.row_sums([np.array([0, 1]), np.array([0]), np.ones(1, dtype=np.float32)])


@pytest.mark.parametrize(
    ("keys", "says", "under"),
    [
        ({"equations": "y' = t*A*y"}, "time-varying", "t"),
        ({"equations": "y' = A*y + sin(t)*b"}, "time-varying", "sin(t)"),
        ({"equations": "y' = A*y - y^2"}, "nonlinear", "y^2"),
        ({"equations": "y' = y*y"}, "nonlinear", "y*y"),
        ({"equations": "y' = A*exp(y)"}, "nonlinear", "exp(y)"),
        ({"equations": "y'' = A*y"}, "higher order", "y''"),
        ({"equations": "y' = A*y(t - 1)"}, "delays", "y(t - 1)"),
        ({"equations": "y' = A'*y"}, "transpose(A)", "A'"),
        ({"equations": "y' = A*B*y"}, "product of matrices", "A*B"),
        ({"equations": "y' = (A + 1)*y"}, "c*I", "A + 1"),
        ({"equations": "y' = w*y"}, "diag(v)", "w*y"),
        ({"equations": "y' = C*y"}, "give it in data", "C"),
        ({"equations": "B*y' = A*y"}, "not by a matrix", "B*y' = A*y"),
        ({"equations": "y[1]' = y[2]"}, "kind ode", "y[1]'"),
        ({"equations": "y = A*y"}, "no unknown is differentiated", "y = A*y"),
        ({"conditions": "y(0) = [1, 2]"}, "has length 2, but 'A' is 6 by 6", "[1, 2]"),
        ({"conditions": "y(0) = y(1)"}, "at one time", "y(0) = y(1)"),
        ({"conditions": "y(0) = inf"}, "not finite", "y(0) = inf"),
        ({"estimate": "y[0](1)"}, "index is 0", "0"),
        ({"estimate": "y[i](1)", "grid": {"i": [6, 7]}}, "index is 7", "i"),
        ({"estimate": "y[1.5](1)"}, "index is 1.5", "1.5"),
        ({"estimate": "y(1)"}, "is a vector", "y"),
        ({"estimate": "y[1]'(1)"}, "derivative", "y[1]'(1)"),
        ({"estimate": "y'[1](1)"}, "derivative", "y'[1](1)"),
        ({"estimate": "y[1](inf)"}, "finite times", "y[1](inf)"),
        ({"estimate": "dot(y(1), y(1))"}, "nonlinear", "dot(y(1), y(1))"),
        ({"estimate": "diff(y[1](1), k)", "parameters": {"k": 1}}, "no diff", "diff(y[1](1), k)"),
        ({"equations": "y' = k*A*y", "parameters": {"k": "normal(0, 1)"}}, "constant", "normal(0, 1)"),
        ({"estimate": "E[y[1](1)]"}, "nothing random", "E[y[1](1)]"),
        ({"data": {**DATA, "A": np.ones((6, 5))}}, "6 by 5", "A"),
    ],
)
def test_refusals_name_the_cause_and_the_place(keys, says, under):
    error = refusal(system(**keys))
    assert says in error.message
    assert marked(error) == under


def test_unused_data_is_a_warning():
    warnings = rmcserve.solve(system(), samples=2000).warnings
    assert [each.message for each in warnings if each.code == "unused_data"] == [
        f"the data '{name}' is never used" for name in "Bw"
    ]
