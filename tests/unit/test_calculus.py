"""Gamma, A and Gamma[X, Gamma[X]], against finite differences of the sampled map."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from rmcserve._api import driver_for
from rmcserve._graph.evaluation import evaluate
from rmcserve._graph.nodes import topological
from tests.support import expectation, sde

STEP = 2e-3


class Map:
    """A quantity and its derived values, as functions of all draws and normal numbers: a column for each sample."""

    def __init__(self, problem):
        targets = driver_for(problem, {}).compiled.strategy.__self__.targets()
        (self.quantity,), self.process = targets.deltas[0].quantities, targets.process
        gamma = targets.smooth.gamma(self.quantity, self.quantity)
        self.derived = [gamma, targets.smooth.generator(self.quantity), targets.smooth.gamma(self.quantity, gamma)]
        below = topological([self.quantity, *self.process.nodes()])
        self.draws = [node for node in below if node.op == "random"]
        self.normals = len(self.process.inputs.normals) * int(self.process.timeline.steps.sum())

    def law(self, at):
        if at >= len(self.draws):
            return stats.norm()
        family, arguments = self.draws[at].label[0], [arg.value for arg in self.draws[at].args]
        return getattr(stats, {"normal": "norm", "exponential": "expon"}.get(family, family))(
            *(arguments[:1] if family in ("gamma", "poisson") else arguments if family == "beta" else ())
        )

    def __call__(self, nodes, point):
        process, count = self.process, point.shape[1]
        given, normals, inputs = (
            dict(zip(self.draws, point, strict=False)),
            iter(point[len(self.draws) :]),
            process.inputs,
        )
        states = list(process.rules)
        now = evaluate([process.rules[state].initial for state in states], given, count)
        history = [now]
        for (begin, end), steps in zip(pairwise(process.timeline.edges), process.timeline.steps, strict=True):
            for times in pairwise(np.linspace(begin, end, steps + 1)):
                drawn = {z: next(normals) for z in inputs.normals} | inputs.at(*times)
                bindings = given | drawn | dict(zip(states, now, strict=True))
                now = evaluate([process.rules[state].step for state in states], bindings, count)
            history.append(now)
        records = {record: history[edge][states.index(state)] for record, (state, edge) in process.records.items()}
        return evaluate(nodes, given | records, count)

    def differences(self, node, point):
        """The first and the second, with a row for each coordinate."""
        shifts = STEP * np.einsum("ij,k->ijk", np.eye(len(point)), [-2, -1, 0, 1, 2])
        shifted = point[:, None, None, :] + shifts[..., None]
        values = self([node], shifted.reshape(len(point), -1))[0].reshape(shifted.shape[1:])
        return [1, -8, 0, 8, -1] @ values / (12 * STEP), [-1, 16, -30, 16, -1] @ values / (12 * STEP**2)


def weight(family, y):
    return 1 + 0 * y if family == "norm" else y**2 if family in ("expon", "gamma") else (y * (1 - y)) ** 2


def stepped(equations, conditions, estimate, **keys):
    return sde(equations, conditions, estimate, method={"name": "direct", "scheme": "euler", "step": 0.25}, **keys)


PROBLEMS = {
    "draws": expectation(
        "density(sin(U*Z) + exp(-T*B) + G^N*U + M, 0)",
        {"U": "uniform(1, 3)", "Z": "normal(U, 2)", "T": "exponential(2)", "B": "beta(2, 3)", "G": "gamma(3, 0.2)"}
        | {"N": "poisson(2)", "M": "lognormal(0, B)"},
    ),
    "points": expectation("density(exp(poisson_sum(sin(3*x), x, 0, 2, 1.5)/4), 1)"),
    "one state": stepped("dX = sin(X + t)*dt + sqrt(1 + X^2)*dW", "X(0) = 0.3", "density(X(1), 0)"),
    "system": stepped(
        ["dX = Y*dt + cos(Y)*dW1 + k*X*dW2", "dY = -sin(X)*dt + dW2"],
        ["X(0) = k", "Y(0) = 1"],
        "density(X(0)*X(0.5)*Y(1) + Y(0.25) - 2*Y(0.75) + integral(X(t)*Y(t), t, 0, 1), 0)",
        parameters={"k": "uniform(0.2, 0.4)"},
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_the_calculus_agrees_with_finite_differences(problem):
    sampled, random = Map(problem), np.random.default_rng(0)
    laws = [sampled.law(at) for at in range(len(sampled.draws) + sampled.normals)]
    point = np.array([law.ppf(random.uniform(0.1, 0.9, 8)) for law in laws])
    expected = np.zeros((3, 8))
    slopes = sampled.differences(sampled.derived[0], point)[0]
    for law, y, slope, first, second in zip(
        laws, point, slopes, *sampled.differences(sampled.quantity, point), strict=True
    ):
        if law.dist.name != "poisson":
            w = weight(law.dist.name, y)
            # The generator is symmetric for the density p if its drift is (w p)'/(2 p).
            below, above = (weight(law.dist.name, x) * law.pdf(x) for x in (y - 1e-6, y + 1e-6))
            drift = (above - below) / 4e-6 / law.pdf(y)
            expected += [w * first**2, w * second / 2 + drift * first, w * first * slope]
    assert expected.any(axis=1).all()
    assert np.allclose(sampled(sampled.derived, point), expected, rtol=1e-5, atol=1e-7)
