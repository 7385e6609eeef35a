"""`Client` and `solve --server`, against a real service."""

import json
import signal
import socket
import subprocess
import threading
import tomllib
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest
from scipy import sparse

import rmcserve
from rmcserve._cli.main import main
from rmcserve._examples import examples
from tests.services import MATRIX, PATIENCE, SYSTEM, eventually
from tests.support import COMMAND, ENDLESS, GROWTH, comparable, failure, hear_ctrl_c, refusal, sde

BRACKET = tomllib.loads(examples()["bracket"]) | {"seed": 1, "atol": 2}
DENSE = np.array([[-2, 1, 0], [0.5, -1, 0.25], [0, 1 / 3, -1]])


@pytest.fixture(scope="module")
def client(service):
    with rmcserve.Client(service.url) as client:
        yield client


def latest(service):
    return service.get("/v1/jobs?limit=1").json()["jobs"][0]


@pytest.mark.parametrize(
    "problem",
    [
        GROWTH | {"estimate": "y(t)", "grid": {"t": np.arange(3)}, "parameters": {"unused": np.float32(1)}},
        tomllib.loads(examples()["heston"]) | {"seed": 1},
        tomllib.loads(examples()["value_function"]) | {"seed": 1},
        tomllib.loads(examples()["functions_of_means"]) | {"seed": 2**64 - 1},
        tomllib.loads(examples()["plate"]) | {"seed": 1, "grid": {"x": [0.6, 1], "y": [0.5, 0.8]}},
        SYSTEM | {"data": {"A": DENSE}},
        SYSTEM | {"data": {"A": DENSE.tolist()}},
        SYSTEM | {"data": {"A": sparse.dok_array(DENSE)}},
        SYSTEM | {"conditions": "y(0) = v", "data": {"A": sparse.csc_matrix(DENSE), "v": range(1, 4)}},
        BRACKET | {"data": {"part": (np.array(BRACKET["data"]["part"]["vertices"]), BRACKET["data"]["part"]["faces"])}},
    ],
    ids=lambda problem: problem["kind"],
)
def test_the_result_is_that_of_a_local_solve(client, problem):
    remote, local = client.solve(problem), rmcserve.solve(problem)
    assert comparable(remote) == comparable(local)
    for ours, theirs in zip(remote.estimates, local.estimates, strict=True):
        assert type(ours.mean) is type(theirs.mean)
        np.testing.assert_array_equal(ours.half_width, theirs.half_width)


def test_cancelling_a_failed_job_gives_no_estimate(client):
    job = client.submit(sde("dX = dW", "X(0) = 0", "E[log(5.5 - X(1))]", method={"points": "random"}, atol=1e-6))
    with pytest.raises(rmcserve.SolveError):
        client.wait(job)
    assert client.cancel(job) is None


def test_errors_are_those_of_a_local_solve(client, tmp_path):
    for keys in ({"equations": "y' = 2y"}, {"atoll": 1}, {**SYSTEM, "data": {"A": tmp_path / "absent.mtx"}}):
        with pytest.raises(rmcserve.ProblemError) as caught:
            client.stream(GROWTH, **keys)
        assert (str(caught.value), vars(caught.value)) == (str(local := refusal(GROWTH, **keys)), vars(local))
    with pytest.raises(rmcserve.SolveError) as caught:
        client.solve(GROWTH, equations="y' = 800*y")
    assert str(caught.value) == failure(GROWTH, equations="y' = 800*y")


def test_the_command_uploads_a_file_beside_the_problem_once(service, tmp_path, capsys):
    (tmp_path / "größe #1.mtx").write_bytes(MATRIX + b"% for the command\n")
    (problem := tmp_path / "problem.json").write_text(json.dumps(SYSTEM | {"data": {"A": "größe #1.mtx"}}))
    uploads = service.metric(name := 'rmcserve_requests_total{method="POST",route="/v1/data",status="201"}')
    for seed in (2, 3):
        options = ["--server", service.url, "--json", "--seed", str(seed), "--csv", str(tmp_path / "out.csv")]
        assert main(["solve", str(problem), *options]) == 0
        assert comparable(json.loads(capsys.readouterr().out)) == comparable(rmcserve.solve(problem, seed=seed))
    assert service.metric(name) == uploads + 1
    assert "y[1](1)" in (tmp_path / "out.csv").read_text()


def test_a_job_can_be_watched_cancelled_refined_and_deleted(client):
    job = client.submit(ENDLESS)
    with closing(client.stream(job)) as snapshots:
        assert next(snapshot for snapshot in snapshots if snapshot.samples).status == "running"
    assert client.job(job)["state"] == "running"
    so_far = client.cancel(job)
    assert comparable(client.wait(job)) == comparable(so_far)
    assert comparable(client.wait(client.refine(job, atol=1e-3))) == comparable(rmcserve.solve(ENDLESS, atol=1e-3))
    client.delete(job)
    with pytest.raises(rmcserve.ServiceError, match="no job"):
        client.wait(job)


@pytest.mark.parametrize("items", [0, 1])
def test_closing_a_stream_cancels_its_job(client, service, items):
    with closing(client.stream(ENDLESS)) as snapshots:
        assert [next(snapshots).status for _ in range(items)] == ["running"] * items
    assert latest(service)["state"] == "cancelled"


def test_ctrl_c_cancels_the_job_and_prints_its_estimate(service, tmp_path):
    (problem := tmp_path / "problem.json").write_text(json.dumps(ENDLESS))
    eventually(lambda: service.metric("rmcserve_streams") == 0)
    command = [COMMAND, "solve", problem, "--server", service.url, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=hear_ctrl_c) as process:
        eventually(lambda: service.metric("rmcserve_streams"))
        service.wait_for_samples(f"/v1/jobs/{latest(service)['id']}")
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=PATIENCE)[0])
    assert (process.returncode, result["status"], latest(service)["state"]) == (130, "cancelled", "cancelled")


@contextmanager
def faulty_link(service, cuts):
    """A relay to the service. It cuts each connection after the next of `cuts` bytes of answers, while they last."""
    requests = []

    def pump(source, target, room):
        with suppress(OSError):
            while chunk := source.recv(65536):
                requests.append(chunk * (room is None))
                target.sendall(chunk[:room])
                if room is not None and (room := room - len(chunk)) < 0:
                    break
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def relay(near):
        with near, socket.create_connection(("127.0.0.1", service.port)) as far:
            (forward := threading.Thread(target=pump, args=(near, far, None))).start()
            pump(far, near, cuts.pop(0) if cuts else 2**40)
            forward.join()

    def accept(listener):
        with suppress(OSError):
            while True:
                threading.Thread(target=relay, args=(listener.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, args=(listener,), daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", requests


def test_a_lost_answer_and_broken_streams_cost_no_job_and_repeat_no_snapshot(service):
    problem, cuts = {**ENDLESS, "atol": 5e-4}, [0, 2500, 30, 2500]
    before = service.metric(accepted := 'rmcserve_jobs_accepted_total{kind="ode"}')
    with faulty_link(service, cuts) as (url, requests), rmcserve.Client(url) as client:
        results = list(client.stream(problem))
    assert not cuts
    assert service.metric(accepted) == before + 1
    assert b"Last-Event-ID" in b"".join(requests)
    seconds = [result.seconds for result in results]
    assert seconds == sorted(set(seconds))
    assert comparable(results[-1]) == comparable(rmcserve.solve(problem))


def test_a_wrong_address_is_explained(service, tmp_path, capsys):
    (problem := tmp_path / "problem.json").write_text(json.dumps(GROWTH))
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        addresses = {f"http://127.0.0.1:{unheard.getsockname()[1]}": "cannot reach", "localhost:8000": "looks like"}
        for address, says in (addresses | {f"{service.url}/v1": "Not Found"}).items():
            assert main(["solve", str(problem), "--server", address]) == 1
            assert says in capsys.readouterr().err
