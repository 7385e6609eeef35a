"""Derivatives, intervals and tapes, each against plain evaluation of random expressions."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from rmcserve import _core
from rmcserve._estimation.protocol import Sampler
from rmcserve._graph.bounds import Bounds, enclose
from rmcserve._graph.derivatives import derivative, rounding_errors
from rmcserve._graph.evaluation import evaluate, evaluate_all
from rmcserve._graph.lowering import lower
from rmcserve._graph.nodes import Graph, topological
from rmcserve._graph.operations import OPERATIONS
from rmcserve._language.builtins import FUNCTIONS, OPERATORS

UNARY = sorted(name for name, function in FUNCTIONS.items() if function.arity == 1)
BINARY = sorted([*OPERATORS, "atan2", "min", "max"])
TREES = st.recursive(
    st.sampled_from(["x", "y", "x", "y", 2.0, -3.0, 0.5, 1.5]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner)
        | st.tuples(st.sampled_from([*BINARY, *"+-*+-*^"]), inner, inner)
        | st.tuples(st.just("if"), inner, inner, inner)
    ),
    max_leaves=8,
)


def build(tree, graph, symbols):
    if not isinstance(tree, tuple):
        return symbols[tree] if tree in symbols else graph.constant(tree)
    name, *args = tree
    args = [build(arg, graph, symbols) for arg in args]
    return graph.apply("select", *args) if name == "if" else (OPERATORS.get(name) or FUNCTIONS[name].build)(*args)


def built(tree):
    graph = Graph()
    x, y = graph.symbol("x"), graph.symbol("y")
    return build(tree, graph, {"x": x, "y": y}), x, y


def test_the_table_has_a_row_for_each_operation_of_the_core_and_no_other():
    table = (Path(__file__).parents[2] / "rust/tape/operations.rs").read_text().split("operations! { s;")[1]
    names = re.findall(r"^    (\w+)\([\w, ]+\) =", table, re.MULTILINE)
    in_core = {re.sub(r"\B([A-Z])", r"_\1", name).lower() for name in names}
    assert in_core == {name for name, row in OPERATIONS.items() if row.family != "action"}


@pytest.mark.parametrize("name", [name for name, row in OPERATIONS.items() if row.slope or row.direction])
def test_a_row_describes_what_the_core_computes(name):
    row = OPERATIONS[name]
    low, high = row.domain
    inside = np.linspace(max(low, -3), min(high, 3), 41)[1:-1]
    values = _core.apply(name, [inside])
    assert np.isfinite(values).all()
    assert all(np.isnan(_core.apply_scalar(name, [end])) for end in (low - 0.5, high + 0.5) if np.isfinite(end))
    assert row.direction == (np.diff(values) >= 0).all() * 1 - (np.diff(values) <= 0).all()
    assert row.is_even == (np.allclose(values, values[::-1]) and values[0] > values[10] > values[19])
    assert all(np.isinf(_core.apply_scalar(name, [point])) for point in row.infinite_at)
    for point in row.folds_at:
        graph = Graph()
        x = graph.constant(point)
        assert np.isfinite(x.apply(name).value)
        assert np.isinf(row.slope(x, x.apply(name)).value)
    if 0 < row.reach < np.inf:
        for sign in (1, -1):
            assert _core.apply_scalar(name, [sign * row.reach]) == _core.apply_scalar(name, [2 * sign * row.reach])


def test_equal_expressions_are_one_node():
    graph = Graph()
    x, y = graph.symbols("s", 2)
    assert (x * y + 2).apply("sin") is (2 + y * x).apply("sin")
    assert x * 1 + 0 * y is x


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_each_derivative_matches_a_difference_quotient(name):
    root, x, y = built((name, ("*", "x", "y")) if name in UNARY else (name, ("*", "x", "y"), ("exp", "x")))
    points = np.array([-1.7, -0.6, 0.3, 0.8, 1.9])
    above, below = (evaluate([root], {x: points + shift, y: 0.9}, 5)[0] for shift in (1e-6, -1e-6))
    (slopes,) = evaluate([derivative(root, x)], {x: points, y: 0.9}, 5)
    defined = np.isfinite([above, below]).all(axis=0)
    assert defined.any()
    assert slopes[defined] == pytest.approx((above - below)[defined] / 2e-6, rel=1e-6, abs=1e-8)


@given(TREES, st.floats(-4, 4), st.sampled_from([1e-3, 0.3, 5.0]))
def test_intervals_hold_every_value(tree, low, width):
    root, x, y = built(tree)
    points = low + width * np.random.default_rng(0).random(200)
    cells = {x: Bounds(np.array([low]), np.array([low + width])), y: Bounds(np.array([0.7]), np.array([0.7]))}
    values, bounds = evaluate_all([root], {x: points, y: 0.7}, 200), enclose([root], cells, 1)[root]
    found = values[root][np.isfinite(list(values.values())).all(axis=0)]
    room = 1e-9 * (1 + np.abs(found))
    assert np.all((bounds.low - room <= found) & (found <= bounds.high + room))


def run_tape(outputs, uniform, lane, instruction_set):
    """One sample of the tape, as the observation of a sweep that takes no step."""
    graph = uniform.graph
    shared, spare = [*graph.symbols("end", 2), uniform], graph.symbols("spare", 2)
    tapes = {
        "start": lower([graph.constant(0.7)]),
        "freeze": lower([lane], shared, [lane]),
        "integrand": lower([], shared, spare[:1]),
        "advance": lower([lane], shared, [lane]),
        "observe": lower(outputs, shared, [lane]),
    }
    sweep = {name: tape.data for name, tape in tapes.items()}
    terms = [(at, at, 1.0) for at in range(len(outputs))]
    sweep |= {"carried": 0, "children": 0, "roulette": 1, "nested": True, "segments": [(0, 0, 0, 1.3, terms)]}
    sampler = Sampler.of({"recursion": [sweep]}, cost=1, rows=1, outputs=len(outputs))
    run, pool = _core.Run(sampler.plan, instruction_set, 0, 0), _core.Pool(1)
    run.extend(pool, 1)
    assert run.wait(60)
    return run.summary()["mean"]


@pytest.mark.parametrize("instruction_set", _core.instruction_sets())
@given(st.lists(TREES, min_size=1, max_size=4))
def test_a_tape_computes_its_graph(instruction_set, trees):
    graph = Graph()
    x, y = graph.symbol("x"), graph.symbol("y")
    roots = [build(tree, graph, {"x": x, "y": y}) for tree in trees]
    errors = rounding_errors(roots, {})
    values = evaluate_all([*roots, *errors], {x: 1.3, y: 0.7}, 1)
    assume(all(np.isfinite(values[node]) for node in topological(roots)))
    for found, root, error in zip(run_tape(roots, x, y, instruction_set), roots, errors, strict=True):
        assert abs(found - values[root][0]) <= 32 * values[error][0]


def test_lowering_fuses_hoists_and_reuses_registers():
    graph = Graph()
    t, y = graph.symbol("t"), graph.symbol("y")
    value = y
    for k in range(2, 1002):
        value = value * (t * k).apply("cos") + k
    tape = lower([value], [t], [y])
    assert (tape.cost, tape.rows) == (1000, 2)


def test_the_rounding_bound_sees_cancellation():
    root, x, _ = built(("/", ("-", ("exp", "x"), 1.0), "x"))
    value, bound = evaluate([root, *rounding_errors([root], {})], {x: np.array([1e-12, 1.0])}, 2)
    errors = np.abs(value - np.expm1([1e-12, 1.0]) / [1e-12, 1.0])
    assert errors[0] > 1e-6
    assert np.all(errors <= bound)
    assert bound[1] < 1e-14


def test_the_core_refuses_what_it_cannot_run():
    with pytest.raises(ValueError, match="missing field"):
        _core.Run("{}", "portable", 0, 0)
    with pytest.raises(ValueError, match="no operation"):
        _core.apply_scalar("sin", [1, 2])
