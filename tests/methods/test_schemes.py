"""The orders of the schemes, the path constructions, and sample paths."""

import math

import matplotlib
import numpy as np
import pytest

import rmcserve
from tests.support import refusal, sde, slope

matplotlib.use("agg")
STEPS = [1 / 16, 1 / 64, 1 / 256]


def mean(problem, name, step, samples):
    method = {"name": name, "step": step, "points": "sobol"}
    return rmcserve.solve(problem, method=method, samples=samples).estimates[0].mean


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1)])
def test_strong_order(scheme, order):
    # B follows the noise, so the true path can be written down beside the scheme's.
    error = "E[abs(X(1) - exp(0.375*1 + 0.5*B(1)))]"
    problem = sde(["dX = 0.5*X*dt + 0.5*X*dW", "dB = dW"], ["X(0) = 1", "B(0) = 0"], error)
    assert slope(STEPS, [mean(problem, scheme, step, 2**14) for step in STEPS]) == pytest.approx(order, abs=0.06)


def test_milstein_has_strong_order_one_with_two_commuting_noises():
    equations = ["dX = X*(0.5*dW1 + 0.3*dW2)", "dB = 0.5*dW1 + 0.3*dW2", "dW1*dW2 = 0.5*dt"]
    problem = sde(equations, ["X(0) = 1", "B(0) = 0"], "E[abs(X(1) - exp(B(1) - 0.245))]")
    assert slope(STEPS, [mean(problem, "milstein", step, 2**14) for step in STEPS]) == pytest.approx(1, abs=0.06)


def test_eulers_weak_order():
    problem, steps = sde("dX = X*dt + 0.3*X*dW", "X(0) = 1", "E[X(1)^2]"), [1 / 16, 1 / 32, 1 / 64]
    errors = [mean(problem, "euler", step, 2**18) - math.exp(2.09) for step in steps]
    assert slope(steps, errors) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("paths", ["increments", "bridge", "pca"])
@pytest.mark.parametrize("steps", [7, 200])
def test_each_construction_has_the_covariance_of_brownian_motion(paths, steps):
    times, count = np.linspace(0, 2, steps + 1)[1:] ** 2, 20_000
    model = sde(["dX = dW1", "dY = dW2"], ["X(0) = 0", "Y(0) = 0"], None, method={"paths": paths})
    values = rmcserve.sample_paths(model, times=times, count=count).values[:, :: steps // 7]
    columns, chosen = values.transpose(2, 1, 0).reshape(-1, count), times[:: steps // 7]
    truth = np.kron(np.eye(2), np.minimum.outer(chosen, chosen))
    errors = np.sqrt((truth**2 + np.outer(truth.diagonal(), truth.diagonal())) / count)
    assert np.all(np.abs(columns @ columns.T / count - truth) < 5.2 * errors)


ASIAN = sde("dS = 0.05*S*dt + 0.2*S*dW", "S(0) = 100", "E[max(sum(S(i/32), i, 1, 32)/32 - 100, 0)]", samples=2**16)


def test_constructions_and_the_leading_component_save_variance():
    def error(**method):
        return rmcserve.solve(ASIAN, method=method).estimates[0].std_error

    plain, increments = error(points="random"), error(points="sobol", paths="increments")
    assert error(points="random", control=1) < plain / 5
    assert error(points="sobol", paths="pca") < increments / 4 < plain / 8
    assert error(points="sobol", paths="bridge") < increments / 2
    assert error() < plain / 20


def test_sample_paths_are_an_array_with_a_fan():
    model = sde(["dX = -X*dt + dW", "dY = X^2*dt"], ["X(0) = 2", "Y(0) = 0"], None)
    paths = rmcserve.sample_paths(model, times=[0, 1, 0.5], count=4001)
    assert np.asarray(paths).shape == (4001, 3, 2)
    assert np.all(paths["X"][:, 0] == 2)
    assert np.all(paths["Y"][:, 1] > paths["Y"][:, 2])
    assert abs(paths["X"][:, 1].mean() - 2 / math.e) < 4.5 * math.sqrt(0.44 / 4001)
    assert paths.step <= 1e-3
    assert np.array_equal(paths.values, rmcserve.sample_paths(model, times=paths.times, count=4001).values)
    assert [len(axes.collections) for axes in paths.plot().axes] == [3, 3]


def test_sample_paths_refuse_bad_times():
    with pytest.raises(rmcserve.ProblemError, match="start at 0"):
        rmcserve.sample_paths(ASIAN, times=[-1])
    assert "needs paths = 'pca'" in refusal(ASIAN, method={"control": 1, "paths": "bridge"}).message
