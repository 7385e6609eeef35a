import itertools
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rmcserve
from calibration.reference import Reference, runs_until_decided
from calibration.sequential import covers

COMMAND = str(Path(sys.executable).with_name("rmcserve"))
# In half-widths of a 95% interval: 4.9 standard errors, which chance passes once in a million.
REACH = 2.5


def ode(equations, conditions, estimate, **keys):
    return {"kind": "ode", "equations": equations, "conditions": conditions, "estimate": estimate, "seed": 1, **keys}


def sde(equations, conditions, estimate, **keys):
    return {**ode(equations, conditions, estimate, **keys), "kind": "sde"}


def expectation(estimate, parameters=None, **keys):
    return {"kind": "expectation", "estimate": estimate, "parameters": parameters, "seed": 1, **keys}


def integral_equation(equation, estimate, **keys):
    return {"kind": "integral_equation", "equations": equation, "estimate": estimate, "seed": 1, **keys}


def pde(variables, equation, domain, conditions, estimate, **keys):
    texts = {"equations": equation, "domain": domain, "conditions": conditions, "estimate": estimate}
    return {"kind": "pde", "variables": variables.split(), **texts, "seed": 1, **keys}


TOY = integral_equation("f(x) = 2/3*exp(x) + integral(exp(x - y)/3*f(y), y, 0, 1)", "f(0.5)")
GROWTH = ode("y' = cos(t)*y", "y(0) = 1", "y(10)")
ENDLESS = ode("y' = y", "y(0) = 1", "y(1)", method={"name": "rmc", "control": "none"}, atol=1e-9, max_seconds=600)


def assert_right(result, *truths, status="converged", slack=0.0):
    """`slack` is the error of the truths themselves."""
    assert result.status == status, result
    for estimate, truth in zip(result.estimates, truths, strict=True):
        assert np.shape(estimate.mean) == np.shape(truth)
        allowed = REACH * estimate.half_width + slack + 2e-16 * np.abs(truth)
        assert np.all(np.abs(estimate.mean - truth) <= allowed), f"{estimate}, not {truth}"


def assert_covers(problem, method, *truths):
    """Intervals that cover 85% pass with a chance below 1%, and honest ones fail with a chance below 1e-4."""
    runs = runs_until_decided(Reference("the problem", problem, truths), method, itertools.count())
    shares = [0 if errors is None else np.mean(errors <= 1) for errors in runs]
    unreliable = sum(errors is None for errors in runs)
    assert covers(runs), f"{len(runs)} runs covered {np.mean(shares):.1%}, and {unreliable} were unreliable"


def hear_ctrl_c():
    """For a child process. A shell makes its background jobs ignore that signal, and children inherit this."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def codes(result):
    return {warning.code for warning in result.warnings}


def refusal(problem, **keys):
    with pytest.raises(rmcserve.ProblemError) as caught:
        rmcserve.solve(problem, **keys)
    return caught.value


def marked(error):
    """The text under the caret."""
    return error.text[error.position :][: error.length]


def failure(problem, **keys):
    with pytest.raises(rmcserve.SolveError) as caught:
        rmcserve.solve(problem, **keys)
    return str(caught.value)


def classical(slopes, start, end, method="DOP853"):
    return solve_ivp(slopes, (0, end), start, method=method, rtol=1e-12, atol=1e-14).y[:, -1]


def slope(xs, ys):
    """The power p that best fits y = c x^p."""
    return np.polyfit(np.log(xs), np.log(np.abs(ys)), 1)[0]


def comparable(result):
    """All of a result that its seed decides."""
    plain = result if isinstance(result, dict) else result.to_dict()
    return {key: value for key, value in plain.items() if key != "seconds"}
