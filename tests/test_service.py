"""The service, as a real uvicorn process on loopback."""

import json
import os
import re
import signal
import sqlite3
import subprocess
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

import httpx
import pytest

import rmcserve
from rmcserve._examples import examples
from rmcserve._problem import KEYS
from rmcserve._service import schemas
from tests.support import COMMAND, ENDLESS, GROWTH, comparable


@contextmanager
def service(directory):
    command = [COMMAND, "serve", "--port", "0", "--workers", "1"]
    environment = {**os.environ, "RMCSERVE_DATA_DIR": str(directory)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            with httpx.Client(base_url=address, timeout=60, trust_env=False) as client:
                client.process, client.directory = process, directory
                yield client
        finally:
            process.terminate()
            process.wait(30)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with service(tmp_path_factory.mktemp("jobs")) as client:
        yield client


def submit(client, problem):
    response = client.post("/v1/jobs", json=problem)
    assert response.status_code == 202
    assert response.headers["location"] == f"/v1/jobs/{response.json()['id']}"
    return response.headers["location"]


def events(client, job, **headers):
    with client.stream("GET", f"{job}/events", headers=headers) as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        event = {}
        for line in response.iter_lines():
            if line:
                key, _, event[key] = line.partition(": ")
            elif "data" in event:
                yield int(event["id"]), event["event"], json.loads(event["data"])
                event = {}


def wait_for_samples(client, job):
    with closing(events(client, job)) as stream:
        next(data for _, _, data in stream if data["samples"])


def test_estimates_stream_in_and_end_on_the_digits_of_python(client):
    problem = {**ENDLESS, "atol": 2e-4}
    job = submit(client, problem)
    numbers, names, results = zip(*events(client, job), strict=True)
    assert names == ("estimate",) * (len(names) - 1) + ("result",)
    assert len(names) > 3
    assert list(numbers) == sorted(set(numbers))
    assert {result["status"] for result in results[:-1]} == {"running"}
    assert results[-2]["estimates"][0]["variance"] == pytest.approx(0.766, rel=0.05)
    assert comparable(results[-1]) == comparable(rmcserve.solve(problem))
    body = client.get(job).json()
    assert (body["state"], body["problem"], body["result"], body["error"]) == ("done", problem, results[-1], None)
    assert [event[0] for event in events(client, job, **{"Last-Event-ID": str(numbers[-3])})] == list(numbers[-2:])


def test_a_job_that_is_over_still_streams_its_estimates(client):
    response = client.post("/v1/solve", json=GROWTH)
    assert comparable(response.json()) == comparable(rmcserve.solve(GROWTH))
    names = [name for _, name, _ in events(client, response.headers["location"])]
    assert (names[0], names[-1]) == ("estimate", "result")


def test_the_printed_curl_line_works(client):
    line = next(line for line in islice(client.process.stdout, 4) if "curl" in line)
    assert client.post("/v1/solve", content=re.search(r"-d '(.*)'", line)[1]).json()["status"] == "converged"


def test_a_toml_file_can_be_posted_as_it_was_saved(client):
    assert client.post("/v1/solve", content=examples()["growth"].encode("utf-16")).json()["status"] == "converged"
    assert client.post("/v1/solve", content=examples()["repair_shop"]).json()["status"] == "converged"


def test_cancelling_a_running_job_and_a_queued_one(client):
    running, queued = submit(client, ENDLESS), submit(client, GROWTH)
    wait_for_samples(client, running)
    assert [client.get(job).json()["state"] for job in (running, queued)] == ["running", "queued"]
    assert client.get("/healthz").json()["status"] == "ok"
    assert client.post(f"{queued}/cancel").json()["state"] == "cancelled"
    assert [(name, data["code"]) for _, name, data in events(client, queued)] == [("error", "cancelled")]
    body = client.post(f"{running}/cancel").json()
    assert (body["state"], body["result"]["status"]) == ("cancelled", "cancelled")
    assert body["result"]["estimates"][0]["mean"] == pytest.approx(2.718, abs=0.05)
    assert client.post(f"{running}/cancel").json() == body


def test_a_failure_ends_the_stream_with_an_error(client):
    problem = {**GROWTH, "equations": "y' = 800*y"}
    job = submit(client, problem)
    *_, (_, name, fault) = events(client, job)
    assert (name, fault["code"]) == ("error", "solve_failed")
    assert client.get(job).json()["state"] == "failed"
    assert client.post("/v1/solve", json=problem).json() == fault


def test_an_invalid_problem_is_refused_with_its_place(client):
    fault = client.post("/v1/jobs", json={**GROWTH, "equations": "y' = 2y"}).json()
    assert [fault[key] for key in ("status", "field", "text", "position")] == [422, "equations[0]", "y' = 2y", 6]


@pytest.mark.parametrize(
    ("method", "path", "request_keys", "status", "says"),
    [
        ("POST", "/v1/jobs", {"json": {**GROWTH, "data": {"A": "matrix.mtx"}}}, 422, "file paths"),
        ("POST", "/v1/solve", {"json": "problem.toml"}, 422, "file path"),
        ("POST", "/v1/jobs", {"content": b"{"}, 422, "not valid JSON"),
        ("POST", "/v1/jobs", {"content": b" " * 4_000_001}, 413, "limit"),
        ("POST", "/v1/jobs", {"json": GROWTH, "headers": {"Origin": "http://elsewhere.example"}}, 403, "origin"),
        ("GET", "/v1/jobs/absent", {}, 404, "no job"),
        ("GET", "/v1/jobs/absent/events", {}, 404, "no job"),
        ("POST", "/v1/jobs/absent/cancel", {}, 404, "no job"),
        ("PUT", "/v1/solve", {}, 405, "Not Allowed"),
    ],
)
def test_errors_are_problem_details(client, method, path, request_keys, status, says):
    response = client.request(method, path, **request_keys)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert says in schemas.Fault.model_validate(response.json()).detail


def test_openapi_describes_what_is_really_sent(client):
    document = client.get("/openapi.json").json()
    described = document["components"]["schemas"]
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document))) <= set(described)
    assert set(described["Problem"]["properties"]) <= set(KEYS)
    example = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]["example"]
    response = client.post("/v1/solve", json={**example, "estimate": "y(t)", "grid": {"t": [1, 2]}})
    job = client.get(response.headers["location"]).json()
    schemas.Job.model_validate(job)
    for name, sent in (("Job", job), ("Result", job["result"]), ("Estimate", job["result"]["estimates"][0])):
        assert set(described[name]["properties"]) == set(sent)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finding the worker needs /proc")
def test_a_dead_worker_fails_its_job_and_is_replaced(client):
    job = submit(client, ENDLESS)
    wait_for_samples(client, job)
    tasks = Path(f"/proc/{client.process.pid}/task")
    children = [pid for path in tasks.glob("*/children") for pid in path.read_text().split()]
    (worker,) = (pid for pid in children if "spawn_main" in Path(f"/proc/{pid}/cmdline").read_text())
    os.kill(int(worker), signal.SIGKILL)
    assert list(events(client, job))[-1][2]["code"] == "worker_died"
    assert client.post("/v1/solve", json=GROWTH).json()["status"] == "converged"


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_jobs_outlive_the_service(tmp_path, ending):
    with service(tmp_path) as client:
        done = client.post("/v1/solve", json=GROWTH)
        running, queued = submit(client, ENDLESS), submit(client, {**GROWTH, "seed": None})
        wait_for_samples(client, running)
        getattr(client.process, ending)()
    with service(tmp_path) as client:
        assert client.get(done.headers["location"]).json()["result"] == done.json()
        assert client.post(f"{running}/cancel").json()["state"] == "cancelled"
        assert list(events(client, queued))[-1][2]["status"] == "converged"
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)


def test_a_directory_or_port_that_cannot_be_used_is_named(client, tmp_path):
    def complaint(directory, port=0):
        command = [COMMAND, "serve", "--port", str(port), "--data-dir", directory]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert ended.returncode
        return ended.stderr

    assert "another service" in complaint(client.directory)
    assert "another --port" in complaint(tmp_path, client.base_url.port)
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "later rmcserve" in complaint(tmp_path)
