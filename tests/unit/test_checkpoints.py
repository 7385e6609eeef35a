"""Saved states, without the service: a solve that is cut short, saved and taken up again ends on the same digits."""

import itertools
import pickle
import tomllib
import zlib
from dataclasses import replace

import pytest

import rmcserve
from rmcserve import _core
from rmcserve._backends.threads import ThreadBackend
from rmcserve._estimation.checkpoints import Checkpoint, Recorder
from rmcserve._estimation.driver import Driver
from rmcserve._examples import examples
from rmcserve._methods.compiler import compile_estimator
from rmcserve._problem.keys import read_problem
from tests.support import ENDLESS, comparable, expectation

PLAIN = {**ENDLESS, "atol": 2e-3}


def example(name, **keys):
    return tomllib.loads(examples()[name]) | {"seed": 1, **keys}


def solved(document, start=None, polls=None, clock=float):
    """The result, all that is then saved, and the recorder. It is cancelled at that poll, from its first state."""
    problem, start, looks = read_problem(document), start or Checkpoint(), itertools.count(1)
    recorder = Recorder(ThreadBackend(problem, problem.seed), start, clock)
    states = {state[:2]: state for state in start.states}

    def save():
        change = pickle.loads(pickle.dumps(recorder.checkpoint()))
        for place in change.dropped:
            states.pop(place, None)
        states.update({state[:2]: state for state in change.states})
        return replace(change, states=list(states.values()), dropped=())

    def cancelled():
        save()
        return polls is not None and bool(states) and next(looks) >= polls

    (result,) = Driver(problem, compile_estimator(problem), recorder).results(False, cancelled, recorder.seconds)
    return result, save(), recorder


@pytest.mark.parametrize(
    "problem",
    [
        example("growth"),
        example("heston"),
        example("repair_shop"),
        example("value_function"),
        example("exit_time", atol=0.02, rtol=None),
        example("functions_of_means"),
    ],
    ids=lambda problem: problem["kind"],
)
def test_every_kind_goes_on_to_the_same_digits_on_other_threads(problem):
    first, saved, _ = solved(problem | {"threads": 2}, polls=2)
    assert first.status == "cancelled"
    result, _, recorder = solved(problem | {"threads": 1}, saved)
    assert recorder.reused_samples > 0
    assert comparable(result) == comparable(rmcserve.solve(problem))


def test_a_round_that_was_under_way_is_not_drawn_again():
    cut, saved, _ = solved(ENDLESS, polls=12)
    last = max(saved.states, key=lambda state: state.samples)
    goal = {**ENDLESS, "samples": last.samples + 100_001}
    result, _, recorder = solved(goal, replace(saved, rounds=0))
    assert last.samples >= cut.samples
    assert recorder.reused_samples > 0.9 * last.samples
    assert comparable(result) == comparable(rmcserve.solve(goal))


@pytest.mark.parametrize(
    ("old", "new"),
    [({"atol": 2e-3}, {"atol": 1e-3}), ({"samples": 300_001}, {"samples": 400_003}), ({}, {"samples": 2_000_000})],
)
def test_a_tighter_goal_keeps_the_samples_and_ends_as_a_fresh_solve_does(old, new):
    rough, saved, _ = solved(PLAIN | old)
    result, _, recorder = solved(PLAIN | new, replace(saved, rounds=0))
    assert result.samples > rough.samples
    assert recorder.reused_samples > 0.9 * rough.samples
    assert comparable(result) == comparable(rmcserve.solve(PLAIN | new))


def test_extremes_and_replicates_survive_too():
    for problem in (expectation("E[1/U^0.7]", {"U": "uniform(0, 1)"}, method={"points": "random"}), example("asian")):
        _, saved, _ = solved(problem | {"samples": 200_001})
        result, _, recorder = solved(problem | {"samples": 250_000}, replace(saved, rounds=0))
        assert recorder.reused_samples > 100_000
        assert comparable(result) == comparable(rmcserve.solve(problem, samples=250_000))


def flipped(state):
    middle = len(state.content) // 2
    return state._replace(content=state.content[:middle] + b"\xff" * 4 + state.content[middle + 4 :])


def unreadable(state):
    return state._replace(content=b"\x01", checksum=zlib.crc32(b"\x01"))


@pytest.mark.parametrize(
    ("keys", "spoil"),
    [({"seed": 2}, None), ({"conditions": "y(0) = 2"}, None), ({}, flipped), ({}, unreadable), ({}, "build")],
)
def test_states_of_another_solve_or_damaged_ones_restart_it(keys, spoil, monkeypatch):
    _, saved, _ = solved(PLAIN)
    if spoil == "build":
        monkeypatch.setattr("rmcserve._estimation.checkpoints.core_digest", lambda: "another")
    states = [spoil(state) if callable(spoil) else state for state in saved.states]
    result, _, recorder = solved(PLAIN | keys, replace(saved, seconds=1e6, states=states))
    assert recorder.reused_samples == 0
    assert comparable(result) == comparable(rmcserve.solve(PLAIN | keys))


@pytest.mark.skipif(len(_core.instruction_sets()) < 2, reason="this CPU has one instruction set")
def test_states_of_another_instruction_set_are_not_used(monkeypatch):
    _, saved, _ = solved(PLAIN)
    monkeypatch.setenv("RMCSERVE_SIMD", "portable")
    assert solved(PLAIN, saved)[2].reused_samples == 0


def test_states_of_other_data_are_not_used():
    problem = {"kind": "linear_system", "equations": "y' = A*y", "conditions": "y(0) = v", "estimate": "y[1](1)"}
    problem |= {"seed": 1, "samples": 20_000, "data": {"A": [[-1, 1], [1, -1]], "v": [1, 2]}}
    _, saved, _ = solved(problem)
    other = problem | {"data": {"A": [[-1, 1], [1, -1]], "v": [2, 1]}}
    assert comparable(solved(other, replace(saved, rounds=0))[0]) == comparable(rmcserve.solve(other))
    assert solved(problem, replace(saved, rounds=0))[2].reused_samples >= 20_000


def test_the_budget_goes_on_from_the_checkpoint_and_catching_up_is_free():
    cut, saved, _ = solved(ENDLESS, polls=8)
    result, _, _ = solved(ENDLESS, replace(saved, seconds=601.0))
    assert (result.status, result.seconds) == ("out_of_budget", 601.0)
    assert result.samples >= cut.samples


def test_what_is_saved_does_not_grow_with_the_samples():
    sizes = [sum(len(state.content) for state in solved(ENDLESS | {"samples": n})[1].states) for n in (10**6, 10**8)]
    assert sizes[1] < 2 * sizes[0]
