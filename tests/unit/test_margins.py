import numpy as np
import pytest

from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.margins import hidden_doubts, margins_of
from rmcserve._graph.nodes import Graph, substitute

COUNT = 200_000
PAYOFFS = {
    "threshold": lambda x: x.apply("less", 1),
    "cap": lambda x: x.apply("min", 1),
    "window": lambda x: x.apply("less", 1) * (-x).apply("less", 0),
    "staircase": lambda x: x.apply("floor"),
    "sigmoid": lambda x: (x - 1).apply("tanh"),
    "exponential": lambda x: (-x * x).apply("exp"),
    "quotient": lambda x: 1 / (1 + x * x),
}


def doubts(payoff, fine, coarse):
    graph = Graph()
    x, other = graph.symbols("x", 2)
    (score,) = hidden_doubts(margins_of([payoff(x)], {x}), list, lambda nodes: substitute(nodes, {x: other}))
    return evaluate([score], {x: fine, other: coarse}, COUNT)[0]


@pytest.mark.parametrize("payoff", PAYOFFS.values(), ids=PAYOFFS)
@pytest.mark.parametrize(("shift", "noise"), [(0.03, 0), (0, 0.03), (0.003, 0.003)])
def test_levels_that_are_near_each_other_hide_nothing(payoff, shift, noise):
    fine, gaps = np.random.default_rng(1).normal(size=(2, COUNT))
    scores = doubts(payoff, fine, fine + shift + noise * gaps)
    assert scores.mean() <= 2 * scores.std() / np.sqrt(COUNT)


@pytest.mark.parametrize(
    ("name", "width"), [("threshold", 1), ("window", 1), ("sigmoid", 1), ("exponential", 1), ("quotient", 1)]
)
def test_levels_that_agree_only_since_both_are_far_out_hide_the_payoffs_range(name, width):
    fine = np.random.default_rng(1).uniform(500, 1000, COUNT)
    assert doubts(PAYOFFS[name], fine, 3 * fine).mean() == pytest.approx(width, abs=1e-3)


def test_paths_that_rest_at_a_kink_hide_no_more_than_their_error():
    overshoots = -1e-3 * np.random.default_rng(1).exponential(size=(2, COUNT))
    assert 0 < doubts(lambda x: 5 * x.apply("max", 0), *overshoots).mean() < 5 * 2.5e-3


def test_each_output_has_the_margins_that_move_with_the_path():
    x, strike = Graph().symbols("x", 2)
    outputs = [x * x, x.apply("max", strike) + strike.apply("max", 0)]
    assert [[margin.node for margin in each.margins] for each in margins_of(outputs, {x})] == [
        [],
        [x.apply("max", strike)],
    ]
    assert margins_of(outputs[:1], {x}) == ()


def test_a_place_where_paths_may_come_to_rest_is_no_margin():
    x = Graph().symbol("x")
    assert margins_of([abs(x).apply("less", 1)], {x}, [x * (1 - x)]) == ()
    assert margins_of([abs(x).apply("less", 0.999)], {x}, [x * (1 - x)])
