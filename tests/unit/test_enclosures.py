import numpy as np
import pytest

from rmcserve._graph.enclosures import Enclosure, enclosures
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import Graph
from rmcserve._graph.operations import OPERATIONS

UNARY = [op for op, row in OPERATIONS.items() if row.slope or op in ("neg", "sign", "floor")]
BINARY = ["add", "sub", "mul", "div", "min", "max", "less", "less_equal"]


def expression(random, symbols, depth):
    if not depth:
        return random.choice([*symbols, symbols[0].graph.constant(random.normal())])
    x, y, z = (expression(random, symbols, depth - 1) for _ in range(3))
    powers = x ** float(random.choice([-2, -1, 2, 3, 0.5, -0.3]))
    choices = [x.apply(random.choice(UNARY)), x.apply(random.choice(BINARY), y), powers, abs(x) ** y]
    return random.choice([*choices, x.apply("less", 0).apply("select", y, z)])


@pytest.mark.parametrize("seed", range(5))
def test_an_enclosure_holds_every_value_of_its_box(seed):
    random, graph, count, checked = np.random.default_rng(seed), Graph(), 200, 0
    symbols, radius = graph.symbols("x", 2), graph.symbol("radius")
    box = {x: Enclosure(x - radius, x + radius) for x in symbols}
    for _ in range(100):
        root = expression(random, symbols, 3)
        centres, radii = random.normal(size=(2, count)), 10 ** random.uniform(-3, 0.5, count)
        low, high = evaluate(
            enclosures([root], box)[0], {radius: radii, **dict(zip(symbols, centres, strict=True))}, count
        )
        points = centres + radii * random.uniform(-1, 1, centres.shape)
        (values,) = evaluate([root], dict(zip(symbols, points, strict=True)), count)
        known = np.isfinite(values) & np.isfinite(low) & np.isfinite(high)
        slack = 1e-9 * (1 + np.abs(values[known]))
        assert ((low[known] - slack <= values[known]) & (values[known] <= high[known] + slack)).all()
        checked += known.sum()
    assert checked > 5000
