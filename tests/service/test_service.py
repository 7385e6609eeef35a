"""The routes, on a real service."""

import gzip
import json
import os
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import psutil
import pytest

import rmcserve
from rmcserve._examples import examples
from rmcserve._methods.registry import METHODS
from rmcserve._problem.keys import KEYS, KINDS
from rmcserve._service import schemas
from tests.manual import ADDRESS, blocks
from tests.services import MATRIX, PATIENCE, SYSTEM, eventually, free_port, lines_of_events
from tests.shapes import cube
from tests.support import ENDLESS, GROWTH, assert_right, comparable, expectation, pde


def test_estimates_stream_in_and_end_on_the_digits_of_python(service):
    problem = {**ENDLESS, "atol": 3e-4}
    job = service.submit(problem)
    numbers, names, results = zip(*service.events(job), strict=True)
    assert names == ("estimate",) * (len(names) - 1) + ("result",)
    assert len(names) > 2
    assert list(numbers) == sorted(set(numbers))
    assert {result["status"] for result in results[:-1]} == {"running"}
    assert results[-2]["estimates"][0]["variance"] == pytest.approx(0.766, rel=0.05)
    assert comparable(results[-1]) == comparable(rmcserve.solve(problem))
    body = service.get(job).json()
    assert (body["state"], body["problem"], body["result"], body["error"]) == ("done", problem, results[-1], None)
    assert [event[0] for event in service.events(job, after=numbers[-3])] == list(numbers[-2:])
    assert service.get(f"{job}/events", headers={"Last-Event-ID": str(numbers[-1])}).status_code == 204


def test_the_printed_curl_line_works(service):
    body = re.search(r"-d '(.*)'", service.greeting)[1]
    assert service.post("/v1/solve", content=body).json()["status"] == "converged"


def test_a_toml_file_can_be_posted_as_it_was_saved(service):
    assert service.post("/v1/solve", content=examples()["growth"].encode("utf-16")).json()["status"] == "converged"


def test_a_failure_ends_the_stream_with_an_error(service):
    problem = {**GROWTH, "equations": "y' = 800*y"}
    job = service.submit(problem)
    *_, (_, name, fault) = service.events(job)
    assert (name, fault["code"]) == ("error", "solve_failed")
    assert service.get(job).json()["state"] == "failed"
    assert service.post("/v1/solve", json=problem).json() == fault
    assert service.post(f"{job}/refine").status_code == 409


def test_check_tells_the_reading_or_places_the_mistake(service):
    before = service.get("/v1/jobs").json()
    body = service.post("/v1/check", content=examples()["growth"] + "[parameters]\nk = 1").json()
    assert (body["problem"]["rtol"], body["method"], body["warnings"][0]["code"]) == (1e-6, "rrmc", "unused_parameter")
    assert schemas.Check.model_validate(body).reading
    for route in ("/v1/check", "/v1/jobs"):
        fault = service.post(route, json={**GROWTH, "equations": "y' = 2y"}).json()
        assert [fault[key] for key in ("status", "field", "text", "position")] == [422, "equations[0]", "y' = 2y", 6]
    assert service.get("/v1/jobs").json() == before


def test_one_idempotency_key_makes_one_job(service):
    key, problem = {"Idempotency-Key": "a key"}, {**GROWTH, "seed": None}
    with ThreadPoolExecutor(6) as threads:
        (job,) = set(threads.map(lambda _: service.submit(problem, **key), range(6)))
    assert service.post("/v1/solve", json=problem, headers=key).json() == service.outcome(job)
    other = service.post("/v1/jobs", json=GROWTH, headers=key)
    assert (other.status_code, "different request" in other.text) == (422, True)
    assert service.submit(problem, **{"Idempotency-Key": "another"}) != job


def test_refining_makes_a_new_job_from_the_old_samples(service):
    problem = {**ENDLESS, "atol": 1e-3, "seed": None}
    old = service.submit(problem)
    rough = service.outcome(old)
    response = service.post(f"{old}/refine", json={"rtol": 2e-4})
    assert (response.status_code, f"/v1/jobs/{response.json()['refines']}") == (202, old)
    fine = service.outcome(new := response.headers["location"])
    assert comparable(fine) == comparable(rmcserve.solve(problem, atol=None, rtol=2e-4, seed=rough["seed"]))
    assert fine["samples"] > service.get(new).json()["reused_samples"] >= 0.9 * rough["samples"]
    assert service.get(old).json()["result"] == rough
    assert service.post(f"{old}/refine", json={"seed": 3}).json()["field"] == "seed"
    assert service.post(f"{old}/refine", json={"atol": -1}).json()["field"] == "atol"


def test_a_cancelled_job_keeps_its_estimate_and_can_go_on(service):
    job = service.submit(ENDLESS)
    service.wait_for_samples(job)
    assert service.get(job).json()["state"] == "running"
    assert service.post(f"{job}/refine").status_code == 409
    body = service.post(f"{job}/cancel").json()
    assert (body["state"], body["result"]["status"]) == ("cancelled", "cancelled")
    assert body["result"]["estimates"][0]["mean"] == pytest.approx(2.718, abs=0.2)
    assert service.post(f"{job}/cancel").json() == body
    more = service.outcome(service.post(f"{job}/refine", json={"max_seconds": 0.3}).headers["location"])
    assert more["status"] in ("out_of_budget", "unreliable")


def test_a_worker_that_does_not_answer_cannot_hold_up_a_cancel(service):
    job = service.submit(ENDLESS)
    service.wait_for_samples(job)
    service.worker(job).suspend()
    result = schemas.Job.model_validate(service.post(f"{job}/cancel").json()).result
    assert (result.status, result.samples > 0) == ("cancelled", True)


def test_listing_is_paged_and_filtered(service):
    problems = [expectation(f"E[Z] + {at}", {"Z": "normal(0, 1)"}, samples=100) for at in range(5)]
    jobs = [service.post("/v1/solve", json=problem).headers["location"] for problem in problems]
    running = service.submit(ENDLESS)
    service.wait_for_samples(running)

    def listed(**query):
        page = schemas.JobPage.model_validate(service.get("/v1/jobs", params=query).json())
        return [f"/v1/jobs/{job.id}" for job in page.jobs], page

    first, page = listed(limit=2, kind="expectation")
    assert (first, page.jobs[0].estimate, page.jobs[0].state) == (jobs[:2:-1], ["E[Z] + 4"], "done")
    assert service.delete(jobs[3]).status_code == 204
    assert listed(limit=3, kind="expectation", cursor=page.next)[0] == jobs[2::-1]
    assert (listed(state="running")[0], listed(state="queued")[0]) == ([running], [])
    assert listed(state="done", limit=1)[0] == jobs[-1:]
    assert listed(limit=500)[1].next is None
    assert service.delete(running).status_code == 204
    assert [service.get(job).status_code for job in (running, jobs[3])] == [404, 404]
    assert service.query("SELECT count(*) FROM states WHERE job NOT IN (SELECT number FROM jobs)") == [(0,)]


def test_an_upload_stands_for_its_file(service, tmp_path):
    (tmp_path / "a.mtx").write_bytes(MATRIX)
    upload = service.upload(gzip.compress(MATRIX, mtime=0), "a.mtx.gz")
    assert service.get(f"/v1/data/{upload}").json()["name"] == "a.mtx.gz"
    result = service.post("/v1/solve", json={**SYSTEM, "data": {"A": upload}}).json()
    assert comparable(result) == comparable(rmcserve.solve(SYSTEM, data={"A": tmp_path / "a.mtx"}))
    job = service.submit({**SYSTEM, "data": {"A": upload}, "atol": 1e-9})
    assert service.delete(f"/v1/data/{upload}").status_code == 409
    service.post(f"{job}/cancel")
    assert service.delete(f"/v1/data/{upload}").status_code == 204
    assert not (service.directory / "uploads" / upload).exists()
    assert "no upload" in service.post(f"{job}/refine").json()["message"]


def test_a_mesh_can_stand_in_the_problem_itself(service):
    vertices, faces = cube()
    problem = pde("x y z", "laplacian(u) = 0", "mesh(part)", "u = x*y + z on boundary", "u(0.3, 0.6, 0.5)", atol=0.01)
    problem["data"] = {"part": {"vertices": vertices.tolist(), "faces": faces.tolist()}}
    schemas.Problem.model_validate(problem)
    assert_right(rmcserve.Result.from_dict(service.post("/v1/solve", json=problem).json()), 0.68)
    problem["data"]["part"]["faces"].pop()
    fault = service.post("/v1/check", json=problem).json()
    assert fault["field"] == "data.part"
    assert "the mesh is open" in fault["message"]


def test_a_bad_upload_is_explained_without_its_path(service):
    fault = service.post("/v1/check", json={**SYSTEM, "data": {"A": service.upload(MATRIX[:-8])}}).json()
    assert (fault["field"], fault["message"]) == ("data.A", "the header promises 3 entries, and there are 2")


@pytest.mark.parametrize(
    ("method", "path", "request_keys", "status", "says"),
    [
        ("POST", "/v1/solve", {"json": "problem.toml"}, 422, "file path"),
        ("POST", "/v1/jobs", {"content": b"{"}, 422, "not valid JSON"),
        ("POST", "/v1/jobs", {"content": examples()["growth"] + "data = {A = [2001-01-01]}"}, 422, "a date"),
        ("POST", "/v1/data", {}, 422, "empty"),
        ("POST", "/v1/data", {"files": {"file": MATRIX}}, 415, "--data-binary"),
        ("GET", "/v1/jobs?state=lost", {}, 422, "state"),
        ("GET", "/v1/jobs/absent", {}, 404, "no job"),
        ("GET", "/v1/jobs/absent/events", {}, 404, "no job"),
        ("POST", "/v1/jobs/absent/cancel", {}, 404, "no job"),
        ("POST", "/v1/jobs/absent/refine", {}, 404, "no job"),
        ("DELETE", "/v1/jobs/absent", {}, 404, "no job"),
        ("DELETE", "/v1/data/jobs.sqlite3", {}, 404, "no upload"),
        ("PUT", "/v1/solve", {}, 405, "Not Allowed"),
    ],
)
def test_errors_are_problem_details(service, method, path, request_keys, status, says):
    response = service.http.request(method, path, **request_keys)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert says in schemas.Fault.model_validate(response.json()).detail


def test_openapi_describes_what_is_really_sent(service):
    document = service.get("/openapi.json").json()
    described = document["components"]["schemas"]
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document))) <= set(described)
    assert set(described["Problem"]["properties"]) == set(KEYS)
    assert set(described["Problem"]["properties"]["kind"]["enum"]) == set(KINDS)
    example = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]["example"]
    response = service.post("/v1/solve", json={**example, "estimate": "y(t)", "grid": {"t": [1, 2]}})
    job, listed = service.get(response.headers["location"]).json(), service.get("/v1/jobs").json()["jobs"][0]
    schemas.Job.model_validate(job)
    sent = {"Job": job, "ListedJob": listed, "Result": job["result"], "Estimate": job["result"]["estimates"][0]}
    for name, members in sent.items():
        assert set(described[name]["properties"]) == set(members)


def test_openapi_names_every_method_and_option(service):
    described = service.get("/openapi.json").json()["components"]["schemas"]["Method"]["properties"]
    assert set(described.pop("name")["enum"]) == {method.name for method in METHODS}
    assert set(described) == {option.name for method in METHODS for option in method.options}
    assert {"type": "integer", "minimum": 0, "maximum": 12} in described["control"]["anyOf"]
    assert "An approximate solution (gobet_menozzi)." in described["control"]["description"]


def test_metrics_and_the_log_follow_a_job(service):
    names = ['rmcserve_jobs_accepted_total{kind="ode"}', 'rmcserve_jobs_ended_total{state="failed"}']
    names += ['rmcserve_requests_total{method="POST",route="/v1/solve",status="422"}']
    before = [service.metric(name) for name in names]
    # The estimate's text comes back in the message of its failure.
    job = service.post("/v1/solve", json={**GROWTH, "equations": "y' = 800*y", "estimate": "y(\n10)"}).headers[
        "location"
    ]
    assert [service.metric(name) - 1 for name in names] == before
    eventually(lambda: service.log("job_ended", job))
    assert [entry["event"] for entry in service.log(job=job)] == ["job_accepted", "job_started", "job_ended"]
    assert service.log("job_ended", job)[0]["error"] == service.get(job).json()["error"]["detail"]


def test_a_reader_that_stalls_misses_snapshots_and_holds_up_nobody(service):
    keys = {"grid": {"a": "linspace(1, 2, 3000)"}, "method": {"points": "random"}, "atol": 1e-9, "max_seconds": 600}
    job = service.submit(expectation("E[a*Z]", {"Z": "normal(1, 1)"}, threads=1, **keys))
    request = f"GET {job}/events HTTP/1.0\r\nHost: localhost\r\n\r\n".encode()
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.settimeout(PATIENCE)
        stalled.connect(("127.0.0.1", service.port))
        stalled.sendall(request)
        with closing(service.events(job)) as stream:
            sizes = 0
            while sizes < 6_000_000:
                number, _, data = next(stream)
                sizes += len(json.dumps(data))
        service.post(f"{job}/cancel")
        with stalled.makefile() as lines:
            seen = list(lines_of_events(line.rstrip("\n") for line in lines))
    assert seen[-1][2]["status"] == "cancelled"
    assert len(seen) < number


@pytest.mark.skipif(not shutil.which("nginx") and os.environ.get("CI") != "true", reason="nginx is not installed")
def test_a_stream_flows_and_stays_open_behind_nginx(service, tmp_path):
    port = free_port()
    folders = "".join(f"{use}_temp_path {tmp_path};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (location,) = (own.code for own in blocks("deployment.md") if own.language == "nginx")
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {folders}"
        f" server {{ listen 127.0.0.1:{port}; proxy_buffer_size 1m; proxy_buffers 4 1m;"
        f" {location.replace(ADDRESS, service.url)} }} }}"
    )
    job = service.submit(ENDLESS)
    seen = service.wait_for_samples(job)
    service.worker(job).suspend()
    with subprocess.Popen(["nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as nginx:
        try:
            eventually(psutil.Process(nginx.pid).net_connections)
            origin = f"http://127.0.0.1:{port}"
            with (
                httpx.Client(base_url=origin, headers={"Origin": origin}, timeout=PATIENCE, trust_env=False) as proxy,
                proxy.stream("GET", f"{job}/events", headers={"Last-Event-ID": str(seen)}) as response,
            ):
                lines = response.iter_lines()
                assert ": keep-alive" in lines
                proxy.post(f"{job}/cancel")
                assert list(lines_of_events(lines))[-1][2]["status"] == "cancelled"
        finally:
            nginx.terminate()
