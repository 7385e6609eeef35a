"""The token, other sites, and the limits."""

import gzip
import io
import socket
import zipfile
from contextlib import closing

import httpx
import pytest

import rmcserve
from rmcserve._cli.main import main
from rmcserve._service.schemas import Fault
from tests.services import MATRIX, PATIENCE, SYSTEM, Service, eventually
from tests.support import ENDLESS, GROWTH, pde

TOKEN = "correct-horse-battery"
FRIEND = "https://app.example.org"
LIMITS = {
    "max_body_bytes": 5000,
    "max_upload_bytes": 3000,
    "max_unpacked_bytes": 4000,
    "max_text_characters": 501,
    "max_terms": 400_001,
    "max_grid_values": 21,
    "max_dimensions": 3,
    "max_states": 4,
    "max_job_seconds": 600,
    "max_worker_megabytes": 250,
    "max_queue": 2,
    "max_streams": 2,
}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    settings = {"token": TOKEN, "cors_origins": FRIEND, "allowed_hosts": "solver.example.org", "log_level": "debug"}
    with Service(tmp_path_factory.mktemp("guarded"), **settings, **LIMITS) as running:
        yield running


def fault(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    return Fault.model_validate(response.json())


def test_all_but_the_page_needs_the_token_which_is_never_logged(guarded):
    routes = guarded.get("/openapi.json").json()["paths"]
    private = [(method, path) for path in routes for method in routes[path] if path != "/healthz"]
    assert len(private) > 10
    with httpx.Client(base_url=guarded.url, trust_env=False) as stranger:
        for method, path in private:
            response = stranger.request(method, path)
            assert (fault(response, 401).status, response.headers["www-authenticate"]) == (401, "Bearer")
        for wrong in (f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", TOKEN, "Bearer", b"Bearer \xff"):
            fault(stranger.get(f"/v1/jobs/{TOKEN}?token={TOKEN}", headers={"Authorization": wrong}), 401)
        for path in ("/", "/docs", "/openapi.json", "/healthz", "/static/icon.svg"):
            assert stranger.get(path).status_code == 200
    assert guarded.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
    eventually(lambda: guarded.log("job_ended"))
    assert guarded.log("request_refused")
    assert TOKEN[:-1] not in guarded.log_path.read_text() + guarded.greeting + guarded.get("/metrics").text


def test_the_client_takes_the_token_from_its_caller_or_the_environment(guarded, monkeypatch):
    monkeypatch.delenv("RMCSERVE_TOKEN", raising=False)
    with pytest.raises(rmcserve.ServiceError, match="RMCSERVE_TOKEN") as caught:
        rmcserve.Client(guarded.url).solve(GROWTH)
    assert caught.value.status == 401
    assert rmcserve.Client(guarded.url, token=TOKEN).solve(GROWTH).status == "converged"
    monkeypatch.setenv("RMCSERVE_TOKEN", TOKEN)
    with pytest.raises(rmcserve.ProblemError, match="--max-job-seconds"):
        rmcserve.Client(guarded.url).solve(GROWTH, max_seconds=601)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "elsewhere.example"}, 403),
        ({"Host": "localhost.elsewhere.example:80"}, 403),
        ({"Host": "elsewhere.example", "Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": FRIEND}, 403),
        ({"Host": "localhost:81", "Origin": "http://localhost:81"}, 200),
        ({"Host": "[::1]:81"}, 200),
    ],
)
def test_a_page_elsewhere_cannot_use_a_service_on_loopback(service, headers, status):
    for response in (service.post("/v1/check", json=GROWTH, headers=headers), service.get("/", headers=headers)):
        assert response.status_code == status
        assert "access-control-allow-origin" not in response.headers


def test_named_origins_and_hosts_are_let_in(guarded):
    asked = {
        "Origin": FRIEND,
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    preflight = httpx.options(f"{guarded.url}/v1/jobs", headers=asked, trust_env=False)
    for response in (preflight, guarded.get("/v1/jobs", headers={"Origin": FRIEND})):
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (200, FRIEND)
    fault(guarded.get("/v1/jobs", headers={"Origin": f"{FRIEND}.elsewhere.example"}), 403)
    assert guarded.get("/v1/jobs", headers={"Host": "Solver.example.org"}).status_code == 200


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (["--host", "0.0.0.0"], "--allow-unauthenticated"),
        (["--token-file", "absent"], "cannot read"),
        (["--token-file", "empty"], "one word"),
        (["--max-queue", "many"], "--max-queue: expected a whole number"),
        (["--max-grid-values", "1e9"], "to 100,000"),
        (["--cors-origins", "*"], "https://app.example.org"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_opened(options, says, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("RMCSERVE_TOKEN", raising=False)
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("the service went on to listen"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").write_text("\n")
    assert main(["serve", *options]) == 2
    assert says in capsys.readouterr().err


@pytest.mark.parametrize(("options", "token"), [([], TOKEN), (["--allow-unauthenticated"], "")])
def test_a_token_or_plain_words_allow_any_address(options, token, monkeypatch, capsys):
    def refuse(address, **_):
        raise OSError(0, f"the test keeps {address[0]} closed")

    monkeypatch.setenv("RMCSERVE_TOKEN", token)
    monkeypatch.setattr(socket, "create_server", refuse)
    assert main(["serve", "--host", "0.0.0.0", *options]) == 2
    assert "the test keeps 0.0.0.0 closed" in capsys.readouterr().err


def test_a_token_file_is_read_and_slow_reading_is_cut_off(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    with Service(tmp_path, token_file=tmp_path / "token", max_reading_seconds=0.05) as service:
        fault(service.get("/v1/jobs"), 401)
        slow = {**GROWTH, "equations": "y' = sum(cos(t + i)*y, i, 1, 50000)"}
        response = service.post("/v1/jobs", json=slow, headers={"Authorization": f"Bearer {TOKEN}"})
        assert fault(response, 422).limit == "max_reading_seconds"


def test_no_request_reads_a_path_or_fetches_a_url(service, tmp_path):
    (tmp_path / "a.mtx").write_bytes(MATRIX)
    upload = service.upload(MATRIX)
    with socket.create_server(("127.0.0.1", 0)) as bait:
        bait.setblocking(False)
        url = f"http://127.0.0.1:{bait.getsockname()[1]}/a.mtx"
        for value in (
            str(tmp_path / "a.mtx"),
            (tmp_path / "a.mtx").as_uri(),
            url,
            f"../uploads/{upload}",
            f"{upload}\n",
        ):
            assert "no file paths" in fault(service.post("/v1/jobs", json={**SYSTEM, "data": {"A": value}}), 422).detail
        with pytest.raises(BlockingIOError):
            bait.accept()
    for value in ([str(tmp_path / "a.mtx")], {"path": str(tmp_path / "a.mtx")}):
        assert fault(service.post("/v1/jobs", json={**SYSTEM, "data": {"A": value}}), 422).field == "data.A"
    service.upload(b"1 2", name="../../named")
    assert not list(service.directory.parent.rglob("named"))


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("path", "content", "limit"),
    [
        ("/v1/jobs", b" " * 5001, "max_body_bytes"),
        ("/v1/check", [b" " * 3000] * 2, "max_body_bytes"),
        ("/v1/data", b"1" * 3001, "max_upload_bytes"),
        ("/v1/data", [b"1" * 2000] * 2, "max_upload_bytes"),
        ("/v1/data", gzip.compress(b"1" * 4001), "max_unpacked_bytes"),
        ("/v1/data", zipped(b"1" * 4001), "max_unpacked_bytes"),
    ],
    ids=range(6),
)
def test_a_large_body_is_refused_whether_or_not_it_states_its_length(guarded, path, content, limit):
    found = fault(guarded.post(path, content=content if isinstance(content, bytes) else iter(content)), 413)
    assert (found.limit, f"{LIMITS[limit]:,}" in found.detail) == (limit, True)
    assert not list(guarded.directory.glob("uploads/partial*"))


def test_a_stated_length_is_refused_before_the_body_comes(service):
    with socket.create_connection(("127.0.0.1", service.port), PATIENCE) as connection:
        connection.sendall(b"POST /v1/data HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999999\r\n\r\n")
        assert connection.recv(12) == b"HTTP/1.1 413"


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        ({**GROWTH, "equations": "y' = y" + " + 0" * 130}, "max_text_characters"),
        ({**GROWTH, "equations": "y[i]' = 0 for i in 1..200000"}, "max_terms"),
        ({**GROWTH, "estimate": "y(t)", "grid": {"t": "linspace(0, 1, 22)"}}, "max_grid_values"),
        (pde("x[1..4]", "laplacian(u) = 0", "ball(0, 1)", "u = 1 on boundary", "u(0)"), "max_dimensions"),
        ({**GROWTH, "equations": "y[i]' = 0 for i in 1..5"}, "max_states"),
        ({**GROWTH, "max_seconds": 601}, "max_job_seconds"),
    ],
)
def test_a_problem_past_a_limit_is_refused_by_that_limit(guarded, problem, limit):
    assert f" {LIMITS[limit]:,}" in fault(guarded.post("/v1/jobs", json=problem), 422).detail


def test_a_worker_that_outgrows_its_memory_is_stopped(guarded):
    vast = guarded.upload(MATRIX.replace(b"2 2 3", b"30000000 30000000 3"))
    assert fault(guarded.post("/v1/solve", json={**SYSTEM, "data": {"A": vast}}), 422).limit == "max_worker_megabytes"
    assert guarded.post("/v1/solve", json=GROWTH).json()["status"] == "converged"


def test_a_full_queue_and_too_many_streams_say_when_to_come_back(guarded):
    jobs = [guarded.submit(ENDLESS, **{"Idempotency-Key": str(at)}) for at in range(2)]
    refusals = [guarded.post("/v1/jobs", json=GROWTH)]
    assert guarded.submit(ENDLESS, **{"Idempotency-Key": "0"}) == jobs[0]
    with closing(guarded.events(jobs[0])) as first, closing(guarded.events(jobs[0])) as second:
        next(first), next(second)
        refusals.append(guarded.get(f"{jobs[0]}/events"))
    eventually(lambda: guarded.metric("rmcserve_streams") == 0)
    assert [fault(response, 429).limit for response in refusals] == ["max_queue", "max_streams"]
    assert all(int(response.headers["retry-after"]) > 0 for response in refusals)
    with pytest.raises(rmcserve.ServiceError, match="--max-queue"):
        rmcserve.Client(guarded.url, token=TOKEN, patience=0.05).submit(GROWTH)
    for job in jobs:
        guarded.delete(job)
    assert guarded.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
