"""The Dask back end, on a local cluster of processes."""

import json
import logging
import os
import signal
import socket
import subprocess
from collections import Counter
from contextlib import closing

import dask.config
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import rmcserve
from rmcserve._backends.cluster import backend, errands
from rmcserve._examples import examples
from rmcserve._problem.documents import read_document
from tests.services import Service, eventually
from tests.support import COMMAND, ENDLESS, GROWTH, codes, comparable, expectation, failure, ode, pde, refusal, sde

# Dask's workers leave their own sockets to the collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
LONG = sde("dX = sin(X)*dt + dW", "X(0) = 1", "E[X(1)^2]", method={"name": "euler", "step": 0.01}, samples=400_001)
FIELD = pde("x y", "Δu = -1", "box(0, 1)", "u = x on boundary", "u(x, 0.4)", grid={"x": [0.2, 0.7]}, atol=0.05)
QUIET = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def local_cluster(workers):
    return LocalCluster(n_workers=workers, threads_per_worker=1, **QUIET)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def replies(monkeypatch):
    """Of the tasks that were done. Even the smallest round goes to the workers, and a short one in many tasks."""
    found, reply = [], backend.Connection.reply

    def noted(*arguments):
        if own := reply(*arguments):
            found.append(own)
        return own

    monkeypatch.setattr(backend, "LOCAL_SECONDS", 0.0)
    monkeypatch.setattr(backend, "LONGEST_TASK", 0.04)
    monkeypatch.setattr(backend.Connection, "reply", noted)
    return found


def example(name, **keys):
    return read_document(examples()[name].encode(), name) | {"seed": 1} | keys


@pytest.fixture(scope="module")
def long_result():
    return comparable(rmcserve.solve(LONG))


@pytest.mark.parametrize(
    "problem",
    [
        example("growth"),
        example("boundary_layer"),
        example("repair_shop"),
        example("heston", atol=0.3),
        example("value_function"),
        example("exit_time", atol=0.1),
        example("claims", atol=0.02, rtol=0.1, estimate="E[number | total = x]", grid={"x": [3, 5]}),
        expectation("Var[X]/E[X]", {"X": "gamma(2, 1)"}, samples=100_003),
        FIELD | {"method": "iterpdd"},
    ],
    ids=lambda problem: problem["kind"],
)
def test_every_kind_has_the_digits_of_a_local_run(client, replies, problem):
    assert comparable(rmcserve.solve(problem, cluster=client)) == comparable(rmcserve.solve(problem))
    assert any(reply.outcomes for reply in replies)


@pytest.mark.parametrize(
    "problem",
    [
        sde("dX = -k*sin(X)*dt + dW", "X(0) = 1", "E[X(1)^2]", grid={"k": [0, 1, 2]}, atol=0.02),
        ode("y' = y^2", "y(0) = a", "y(1)", grid={"a": [0, 0.5, 2]}),
        FIELD | {"equations": "Δu = -q", "grid": {"x": [0.2, 0.7], "q": [0, 1]}, "method": "pdd"},
    ],
    ids=lambda problem: problem["kind"],
)
def test_a_sweep_has_the_digits_of_a_local_run(client, replies, problem):
    assert comparable(rmcserve.solve(problem, cluster=client)) == comparable(rmcserve.solve(problem))
    assert any(reply.outcomes for reply in replies)


def test_workers_share_a_run_and_then_forget_it(client, replies, long_result):
    *snapshots, result = rmcserve.stream(LONG, cluster=client.scheduler.address)
    assert comparable(result) == long_result
    assert len({own.samples for own in snapshots}) > 2
    assert len({reply.worker for reply in replies if reply.outcomes}) == 2
    eventually(lambda: not any(client.run(lambda: len(errands._stores)).values()))
    eventually(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_large_data_goes_to_each_worker_once(client, replies):
    size = 50_000
    matrix = sparse.diags_array([np.ones(size - 1), np.full(size, -2.0), np.ones(size - 1)], offsets=[-1, 0, 1])
    problem = {"kind": "linear_system", "equations": "y' = A*y", "conditions": "y(0) = v", "estimate": "y[9](30)"}
    problem |= {"data": {"A": matrix.tocsr(), "v": np.cos(np.arange(size) / 9)}, "samples": 200_000, "seed": 1}
    assert comparable(rmcserve.solve(problem, cluster=client)) == comparable(rmcserve.solve(problem))
    assert max(Counter(reply.worker for reply in replies if reply.outcomes).values()) > 1
    logs = client.run(lambda dask_worker: [key for own in dask_worker.transfer_incoming_log for key in own["keys"]])
    arrivals = Counter((worker, str(key)) for worker, keys in logs.items() for key in keys)
    assert set(arrivals.values()) == {1}


def test_workers_may_die_and_join(replies, long_result):
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        ((first, pid),) = client.run(os.getpid).items()
        with closing(rmcserve.stream(LONG, cluster=client)) as results:
            next(own for own in results if own.samples > 50_000)
            os.kill(pid, signal.SIGKILL)
            cluster.scale(2)
            *_, result = results
    assert comparable(result) == long_result
    assert {reply.worker for reply in replies if reply.outcomes} > {first}


def test_closing_a_stream_frees_the_workers(client):
    with closing(rmcserve.stream(ENDLESS, cluster=client)) as results:
        next(own for own in results if own.samples > 10**7)
    eventually(lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()))


def test_an_undefined_sample_is_named(client, replies):
    assert "log" in failure(sde("dX = dW", "X(0) = 3", "E[log(X(1))]", samples=10**9), cluster=client)


def test_a_worker_with_another_version_is_named(client, replies):
    client.run(lambda: setattr(errands._core, "__version__", "0.0.1"))
    try:
        assert f"has rmcserve 0.0.1, and this is {rmcserve.__version__}" in failure(GROWTH, cluster=client)
    finally:
        client.run(lambda version: setattr(errands._core, "__version__", version), rmcserve.__version__)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert f"cannot reach a Dask scheduler at {address}" in failure(GROWTH, cluster=address)
    for wrong in ("scheduler", "", 8786):
        assert "tcp://127.0.0.1:8786" in refusal(GROWTH, cluster=wrong).message


def test_a_cluster_with_no_worker_or_no_more_scheduler_is_named():
    with local_cluster(0) as cluster:
        result = rmcserve.solve(ENDLESS, cluster=cluster, max_seconds=2)
        assert codes(result) & {"out_of_time", "no_samples"}
        assert "no worker in the cluster" in str(result)
        results = rmcserve.stream(ENDLESS, cluster=cluster.scheduler_address)
        next(own for own in results if own.seconds > 0.5)
    with pytest.raises(rmcserve.SolveError, match="has stopped answering"):
        list(results)


def test_the_command_line(client, tmp_path, long_result):
    (tmp_path / "long.json").write_text(json.dumps(LONG))
    command = [COMMAND, "solve", tmp_path / "long.json", "--json", "--cluster", client.scheduler.address]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (comparable(json.loads(ended.stdout)), ended.stderr) == (long_result, "")


def test_the_service_checkpoints_and_cancels(client, tmp_path, long_result):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    with Service(tmp_path, cluster=client.scheduler.address, checkpoint_seconds=0.05) as service:
        assert comparable(service.outcome_after_kill(LONG, 20_000)) == long_result
        assert tasks_done() > before + 2
        assert service.status_after_cancel(ENDLESS) == "cancelled"
