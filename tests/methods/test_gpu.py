"""The kernels, on the first adapter. rust/gpu/tests.rs has their operations, random numbers and sums."""

import json
import math
import os
import subprocess
from contextlib import closing

import numpy as np
import pytest
from scipy import special, stats

import rmcserve
from rmcserve import _core
from rmcserve._backends.adapters import adapters, chosen_adapter
from tests.services import Service
from tests.support import (
    COMMAND,
    ENDLESS,
    GROWTH,
    REACH,
    TOY,
    assert_right,
    codes,
    comparable,
    expectation,
    failure,
    integral_equation,
    ode,
    pde,
    refusal,
    sde,
)

DRAWS = {"X": "normal(0, 1)"}
PRICE = ("dS = 0.05*S*dt + 0.2*S*dW", "S(0) = 100")
CALL = 100 * stats.norm.cdf(0.35) - 100 * math.exp(-0.05) * stats.norm.cdf(0.15)
DISC = pde("x y", "Δu = -4", "ball([0, 0], 1)", "u = x on boundary", "u(0.3, 0.4)", atol=0.01)
SWING = ode("y'' = -y", ["y(0) = 0", "y'(0) = 1"], "y(t)", grid={"t": [-0.5, 0.5, 1]}, atol=0.003)


def call(method):
    return sde(*PRICE, "exp(-0.05)*E[max(S(1) - 100, 0)]", atol=0.1, method=method), CALL


def motion(paths):
    estimate, method = "E[X(0.2)*X(1) + X(0.6)^2]", {"name": "euler", "step": 0.2, "paths": paths}
    return sde("dX = dW", "X(0) = 0", estimate, atol=0.01, method=method), 0.8


KERNELS = {
    "integral": (expectation("integral(integral(exp(x*y), x, 0, 1), y, 0, 1)"), special.expi(1) - np.euler_gamma),
    "tables": (expectation("E[G*N]", {"G": "gamma(2.5, 2)", "N": "poisson(3)"}, rtol=3e-3), 15),
    "covariances": (
        expectation("Var[X^2]/E[X^4]", DRAWS, method={"name": "plain", "points": "random"}, atol=0.01),
        2 / 3,
    ),
    "branch not taken": (expectation("E[if(X > 0, sqrt(X), 0)]", DRAWS), 2**-0.75 * math.gamma(0.75) / math.pi**0.5),
    "density": (expectation("density(X + X^3, 2)", DRAWS, atol=0.002), stats.norm.pdf(1) / 4),
    "rmc": (SWING | {"method": {"name": "rmc", "control": "none"}}, np.sin([-0.5, 0.5, 1])),
    "rmc that branches": (ode("y' = y^2", "y(0) = 1", "y(0.2)", method="rmc"), 1.25),
    "rrmc": (GROWTH | {"rtol": 1e-4}, math.exp(math.sin(10))),
    "rrmc with a step": (SWING | {"method": {"name": "rrmc", "step": 0.02}}, np.sin([-0.5, 0.5, 1])),
    **{name: call(name) for name in ("exact", "euler", "milstein", "mlmc")},
    **{paths: motion(paths) for paths in ("increments", "bridge", "pca")},
    "peak": (sde("dX = dW", "X(0) = 0", "E[maximum(X(t), t, 0, 1)]", atol=0.01), (2 / math.pi) ** 0.5),
    "sis": (TOY | {"method": "sis", "estimate": "f(x)", "grid": {"x": [0, 0.5]}, "rtol": 3e-3}, np.exp([0, 0.5])),
    "sis with a control": (integral_equation("f(x) = 1 + integral(f(y), y, 0, x)", "f(2)"), math.exp(2)),
    "spheres": (
        DISC | {"estimate": "u(x, 0.4)", "grid": {"x": [0, 0.3]}, "method": "spheres", "atol": 0.02},
        np.array([0.84, 1.05]),
    ),
    "gobet_menozzi": (DISC | {"method": "gobet_menozzi", "atol": 0.04}, 1.05),
}


@pytest.fixture
def adapter():
    if not adapters():
        assert "CI" not in os.environ, "CI needs a GPU adapter: install mesa-vulkan-drivers"
        pytest.skip("no GPU adapter")
    return chosen_adapter()


@pytest.mark.parametrize(("problem", "truth"), KERNELS.values(), ids=KERNELS)
def test_each_kernel_agrees_with_the_truth_and_the_cpu(adapter, problem, truth):
    result = rmcserve.solve(problem, device="gpu", max_seconds=300)
    assert_right(result, truth)
    assert (result.device, result.details["adapter"]) == ("gpu", str(adapter))
    assert ("software_adapter" in codes(result)) == (adapter.kind == "software")
    (ours,), (theirs,) = result.estimates, rmcserve.solve(problem).estimates
    assert np.all(np.abs(ours.mean - theirs.mean) <= REACH * np.hypot(ours.half_width, theirs.half_width))
    assert np.any(ours.mean != theirs.mean)


@pytest.mark.parametrize(
    "problem",
    [
        SWING | {"estimate": "y(1)", "grid": None, "method": {"name": "rmc", "control": "none"}},
        TOY | {"method": {"name": "sis", "survival": 0.5}},
        DISC | {"method": {"name": "spheres", "shell": 1e-3, "points": "random"}},
        DISC | {"method": {"name": "gobet_menozzi", "step": 0.01}},
    ],
    ids=["rmc", "sis", "spheres", "gobet_menozzi"],
)
def test_a_kernel_does_the_work_of_the_cpu_and_has_its_variance(adapter, problem):
    # With fewer samples, the 64 long walks of the consistency check would blur the count of steps.
    ours, theirs = (rmcserve.solve(problem, atol=None, samples=200_000, device=device) for device in ("gpu", "cpu"))
    assert ours.steps == pytest.approx(theirs.steps, rel=0.03)
    assert ours.estimates[0].variance == pytest.approx(theirs.estimates[0].variance, rel=0.1)


def test_a_path_may_be_longer_than_a_driver_lets_a_loop_be(adapter):
    steps, method = 2**16 + 2**12, {"name": "euler", "step": 1, "points": "random"}
    problem = sde(
        ["dN = dt", "dX = N*dW"], ["N(0) = 0", "X(0) = 0"], f"E[N({steps}) + (X({steps}) > 0)]", method=method
    )
    (estimate,) = rmcserve.solve(problem, samples=32, device="gpu", max_seconds=300).estimates
    assert steps < estimate.mean < steps + 1


def test_a_seed_repeats_its_digits(adapter):
    first, again, other = (rmcserve.solve(DISC, atol=0.02, device="gpu", seed=seed) for seed in (1, 1, 2))
    assert comparable(first) == comparable(again)
    assert first.estimates[0].mean != other.estimates[0].mean


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (expectation("E[(X + 30000 > 30000.3)]", DRAWS), stats.norm.sf(0.3)),
        (expectation("E[exp(1e-4*X^2 + 0.3) - exp(0.3)]", DRAWS), math.exp(0.3) * ((1 - 2e-4) ** -0.5 - 1)),
        (ode("y' = 1e-3*cos(t)", "y(0) = 10", "y(1)", method={"name": "rrmc", "step": 1e-3}), 10 + 1e-3 * math.sin(1)),
    ],
    ids=["a turned branch", "cancellation", "small steps"],
)
def test_the_interval_holds_the_rounding(adapter, problem, truth):
    (estimate,) = rmcserve.solve(problem, samples=2**8 if problem["kind"] == "ode" else 2**21, device="gpu").estimates
    assert 5 * estimate.std_error < abs(estimate.mean - truth) < estimate.half_width


@pytest.mark.parametrize(
    "problem",
    [
        expectation("E[X^2]", DRAWS, atol=1e-8),
        expectation("E[sin(1e9 + X)]", DRAWS, atol=1e-3),
        expectation("E[exp(X + 100)]", DRAWS, rtol=0.01),
        expectation("E[exp(X - 120)]", DRAWS, samples=10_000),
        sde("dX = dt + dW", "X(0) = 1e9", "E[(X(1) - 1e9)^2]", atol=0.01),
    ],
    ids=["tolerance", "angle", "overflow", "underflow", "offset"],
)
def test_what_single_precision_cannot_hold_is_refused(adapter, problem):
    message = failure(problem, device="gpu")
    assert "single precision" in message
    assert 'use device = "cpu"' in message


def test_an_undefined_sample_is_named_even_behind_a_comparison(adapter):
    problem = sde(
        "dX = dW", "X(0) = 4", "E[max(log(X(1)), 0)]", samples=10**7, method={"name": "exact", "points": "random"}
    )
    assert "log" in failure(problem, device="gpu")


def test_a_heavy_tail_is_seen(adapter):
    result = rmcserve.solve(sde("dX = dW", "X(0) = 0", "E[exp(0.55*X(1)^2)]", samples=300_000), device="gpu")
    assert result.status == "unreliable"


def test_a_lost_device_is_named_and_the_next_solve_opens_it_anew(adapter):
    with closing(rmcserve.stream(ENDLESS, atol=None, samples=10**13, device="gpu")) as results:
        next(own for own in results if own.samples > 10**4)
        _core.Device(adapter.number).destroy()
        with pytest.raises(rmcserve.SolveError, match="the GPU was lost"):
            list(results)
    assert_right(rmcserve.solve(DISC, atol=0.04, device="gpu"), 1.05)


def test_the_service_resumes_to_the_same_digits_and_cancels(adapter, tmp_path):
    problem = ENDLESS | {"atol": None, "samples": 500_000 if adapter.kind == "software" else 10**10, "device": "gpu"}
    with Service(tmp_path, checkpoint_seconds=0.05) as service:
        assert comparable(service.outcome_after_kill(problem, 10_000)) == comparable(rmcserve.solve(problem))
        assert service.status_after_cancel(problem | {"samples": 10**13}) == "cancelled"


@pytest.mark.parametrize(
    ("problem", "subject"),
    [
        (TOY | {"method": "rjmcmc"}, "the method rjmcmc"),
        (ode("y'' = y", ["y(0) = 0", "y(1) = 1"], "y(0.5)"), "a boundary value problem"),
        (ode("y' = -k*y", "y(0) = 1", "E[y(1)]", parameters={"k": "uniform(0, 1)"}), "a random ODE"),
        (DISC | {"domain": "polygon([[0, 0], [1, 0], [0, 1]])"}, "a polygon or a mesh"),
    ],
)
def test_what_has_no_kernel_is_refused_with_those_that_have(problem, subject):
    error = refusal(problem, device="gpu")
    assert error.field == "device"
    assert all(words in error.message for words in (f"{subject} has no GPU kernel", "sis", "spheres", "mlmc"))


def test_a_tolerance_of_seven_digits_and_a_cluster_are_refused_at_once():
    assert refusal(GROWTH, rtol=1e-7, device="gpu").field == "rtol"
    assert refusal(GROWTH, device="gpu", cluster="tcp://127.0.0.1:8786").field == "device"


def test_devices_are_listed(adapter):
    cpu, gpu, *_ = subprocess.check_output([COMMAND, "devices"], text=True).splitlines()
    assert _core.instruction_sets()[0] in cpu
    assert adapter.name in gpu


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="only Vulkan's drivers can be hidden")
def test_without_a_driver_the_cpu_works_and_a_gpu_is_refused(tmp_path):
    def run(*words, **problem):
        hidden = os.environ | dict.fromkeys(["VK_DRIVER_FILES", "VK_ICD_FILENAMES"], str(tmp_path / "none.json"))
        return subprocess.run([COMMAND, *words], input=json.dumps(problem), env=hidden, capture_output=True, text=True)

    assert "none" in run("devices").stdout
    assert run("solve", "-", **GROWTH).returncode == 0
    assert "there is no GPU adapter" in run("solve", "-", **GROWTH, device="gpu").stderr
