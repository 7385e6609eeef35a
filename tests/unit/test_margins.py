import numpy as np
import pytest

from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.margins import Margin, hidden_doubts, margins_of
from rmcserve._graph.nodes import Graph, substitute

COUNT = 200_000
PAYOFFS = {
    "threshold": lambda x: x.apply("less", 1),
    "cap": lambda x: x.apply("min", 1),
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


@pytest.mark.parametrize("name", [name for name in PAYOFFS if name != "staircase"])
def test_levels_that_agree_only_since_both_are_far_out_are_in_doubt(name):
    fine = np.random.default_rng(1).uniform(50, 100, COUNT)
    assert doubts(PAYOFFS[name], fine, 3 * fine).mean() == pytest.approx(1)


def test_each_output_has_the_margins_that_move_with_the_path():
    x, strike = Graph().symbols("x", 2)
    outputs = [x * x, x.apply("max", strike) + strike.apply("max", 0)]
    assert margins_of(outputs, {x}) in (((), (Margin(x - strike),)), ((), (Margin(strike - x),)))
    assert margins_of(outputs[:1], {x}) == ()
