"""Nothing is lost: kills, stops, a full disk, and stored databases."""

import signal
import sqlite3
import sys
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

import rmcserve
from rmcserve._examples import examples
from rmcserve._service import migrations
from rmcserve._service.runs import MOST_DEATHS
from tests.services import MATRIX, SYSTEM, Service, complaint, eventually, has_ended, status_of
from tests.support import ENDLESS, GROWTH, comparable, pde

DATABASES = Path(__file__).with_name("databases")
LASTING = {
    "mlmc": tomllib.loads(examples()["heston"]) | {"atol": 0.015},
    "iterpdd": pde("x y", "Δu = -1", "box(0, 1)", "u = x on boundary", "u(x, 0.4)", grid={"x": [0.2, 0.7]}, atol=0.002),
}


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("fragile"), checkpoint_seconds=0.02, workers=1, paused_workers=1) as running:
        yield running


@pytest.mark.parametrize("method", LASTING)
def test_a_job_outlives_its_worker_and_its_service_and_ends_on_the_same_digits(fragile, method):
    problem = LASTING[method] | {"method": method, "seed": None, "max_seconds": 600}
    job = fragile.submit(problem | {"threads": 1})
    eventually(lambda: fragile.saved_samples(job))
    fragile.worker(job).kill()
    fragile.worker(job, start=2)
    saved = fragile.saved_samples(job)
    eventually(lambda: fragile.saved_samples(job) > saved)
    fragile.stop("kill")
    assert fragile.query("SELECT count(*) FROM jobs WHERE finished IS NULL") == [(1,)]
    saved = fragile.saved_samples(job)
    fragile.start()
    result = fragile.outcome(job)
    assert (result["method"], result["status"]) == (method, "converged")
    assert comparable(result) == comparable(rmcserve.solve(problem, seed=result["seed"]))
    assert fragile.get(job).json()["reused_samples"] >= 0.9 * saved


def test_a_kill_leaves_no_process_and_loses_no_job_or_event_number(fragile):
    done = fragile.post("/v1/solve", json=GROWTH)
    long = [fragile.submit(ENDLESS) for _ in range(3)]
    seen = fragile.wait_for_samples(long[0])
    family = psutil.Process(fragile.process.pid).children
    eventually(lambda: psutil.STATUS_STOPPED in map(status_of, family(recursive=True)))
    accepted = fragile.submit(GROWTH, **{"Idempotency-Key": "before the kill"})
    processes = family(recursive=True)
    fragile.stop("kill")
    eventually(lambda: all(map(has_ended, processes)))
    # As if the kill had come before any snapshot was stored.
    fragile.query("DELETE FROM events WHERE name = 'estimate'")
    fragile.start()
    assert fragile.get(done.headers["location"]).json()["result"] == done.json()
    assert fragile.submit(GROWTH, **{"Idempotency-Key": "before the kill"}) == accepted
    assert comparable(fragile.outcome(accepted)) == comparable(done.json())
    with closing(fragile.events(long[0])) as stream:
        assert next(stream)[0] > seen
    assert [fragile.post(f"{job}/cancel").json()["state"] for job in long] == ["cancelled"] * 3


def test_any_other_process_under_the_service_can_be_killed_too(fragile):
    job = fragile.submit(ENDLESS)
    fragile.wait_for_samples(job)
    for process in psutil.Process(fragile.process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    fragile.worker(job, start=2)
    assert fragile.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
    assert fragile.post(f"{job}/cancel").json()["result"]["samples"] > 0


def test_a_job_that_starts_again_from_nothing_keeps_the_estimate_that_it_has_shown(tmp_path):
    with Service(tmp_path, checkpoint_seconds=1e6) as service:
        job = service.submit(ENDLESS)
        with closing(service.events(job)) as stream:
            shown = next(data for _, _, data in stream if data["samples"] > 10**7)
            service.worker(job).kill()
            second = service.worker(job, start=2)
            work = [shown["steps"]]
            while work[-1] < 2 * shown["steps"]:
                work.append((latest := next(stream)[2])["steps"])
        assert work == sorted(work)
        second.kill()
        service.worker(job, start=3)
        assert service.post(f"{job}/cancel").json()["result"]["samples"] >= latest["samples"]


def test_a_job_whose_worker_cannot_answer_is_cancelled_with_its_last_snapshot(fragile):
    job = fragile.submit(ENDLESS | {"estimate": ["y(1)", "running*y(1)"], "grid": {"running": [1, 2]}})
    fragile.wait_for_samples(job)
    fragile.worker(job).suspend()
    result = fragile.post(f"{job}/cancel").json()["result"]
    single, curve = result["estimates"]
    assert (result["status"], single["status"], curve["status"]) == ("cancelled", "cancelled", ["cancelled"] * 2)
    assert (curve["grid"], curve["mean"][1]) == ({"running": [1, 2]}, pytest.approx(2 * single["mean"]))


def test_a_job_that_keeps_killing_its_worker_fails_alone(fragile):
    job = fragile.submit(ENDLESS)
    for start in range(1, MOST_DEATHS + 1):
        fragile.worker(job, start).kill()
    fault = fragile.outcome(job)
    assert (fault["code"], fragile.get(job).json()["state"]) == ("worker_died", "failed")
    assert f"{MOST_DEATHS} times" in fault["detail"]
    assert "signal 9" in fault["detail"]
    assert fragile.post("/v1/solve", json=GROWTH).json()["status"] == "converged"


@pytest.mark.skipif(sys.platform != "linux", reason="setting another process's file size limit needs Linux")
def test_a_full_disk_refuses_new_work_and_keeps_the_old(fragile):
    job = fragile.submit(ENDLESS)
    fragile.wait_for_samples(job)
    process = psutil.Process(fragile.process.pid)
    room = process.rlimit(psutil.RLIMIT_FSIZE)
    jobs = fragile.query("SELECT id FROM jobs")
    process.rlimit(psutil.RLIMIT_FSIZE, (0, room[1]))
    try:
        attempts = [("/v1/jobs", {"json": GROWTH}), ("/v1/data", {"content": b"1 2"}), (f"{job}/cancel", {})]
        for response in [fragile.post(path, **keys) for path, keys in attempts] + [fragile.get("/healthz")]:
            assert (response.status_code, response.json()["code"]) == (507, "storage")
        assert "disk may be full" in fragile.outcome(job)["detail"]
        assert fragile.get(job).json()["state"] == "running"
    finally:
        process.rlimit(psutil.RLIMIT_FSIZE, room)
    eventually(lambda: fragile.get(job).json()["state"] == "cancelled")
    assert fragile.get(job).json()["result"]["samples"] > 0
    assert fragile.get("/healthz").status_code == 200
    assert (fragile.query("SELECT id FROM jobs"), fragile.query("PRAGMA integrity_check")) == (jobs, [("ok",)])
    assert not list((fragile.directory / "uploads").iterdir())
    assert fragile.post("/v1/solve", json=GROWTH).json()["status"] == "converged"


def test_a_directory_or_port_that_cannot_be_used_is_named(fragile, tmp_path):
    assert "another service" in complaint(fragile.directory)
    assert "another --port" in complaint(tmp_path, "--port", fragile.port)
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "later rmcserve" in complaint(tmp_path)


def test_sigterm_saves_a_checkpoint_ends_the_streams_and_exits(tmp_path):
    with Service(tmp_path, checkpoint_seconds=1e6) as service:
        job, stuck = service.submit(ENDLESS), service.submit(ENDLESS)
        service.wait_for_samples(job)
        service.worker(stuck).suspend()
        with closing(service.events(job)) as stream:
            shown = next(data for _, _, data in stream if data["samples"])
            assert service.saved_samples(job) == 0
            # An init system signals every process of a service.
            processes = psutil.Process(service.process.pid).children(recursive=True)
            for process in [service.process, *processes]:
                process.terminate()
            assert {name for _, name, _ in stream} <= {"estimate"}
        assert service.stop("wait") == 0
    eventually(lambda: all(map(has_ended, processes)))
    assert service.saved_samples(job) >= shown["samples"]
    assert service.query("SELECT state, deaths FROM jobs") == [("queued", 0)] * 2
    assert {entry["level"] for entry in service.log()} == {"info"}


@pytest.mark.parametrize("version", range(1, len(migrations.SCRIPTS) + 1))
def test_a_stored_database_of_each_version_is_served_and_expires_only_with_a_retention(tmp_path, version):
    service = Service(tmp_path)
    service.directory.mkdir()
    with closing(sqlite3.connect(service.directory / "jobs.sqlite3")) as database:
        database.executescript((DATABASES / f"version_{version}.sql").read_text())
    with service:
        unfinished, failed, done = (f"/v1/jobs/{job['id']}" for job in service.get("/v1/jobs").json()["jobs"])
        assert service.get(done).json()["result"]["estimates"][0]["mean"] == pytest.approx(0.5804, abs=1e-3)
        assert service.get(failed).json()["error"]["code"] == "solve_failed"
        # Its checkpoint is of another build, so it starts again.
        problem = service.get(unfinished).json()["problem"]
        assert comparable(service.outcome(unfinished)) == comparable(rmcserve.solve(problem))
        assert service.get(unfinished).json()["reused_samples"] == 0
        assert service.query("PRAGMA user_version") == [(len(migrations.SCRIPTS),)]
        upload, endless = (
            service.upload(b"1 2"),
            service.submit(SYSTEM | {"data": {"A": service.upload(MATRIX)}, "atol": 1e-9, "max_seconds": 600}),
        )
        service.process.send_signal(signal.SIGINT)
        assert service.stop("wait") == 0
        service.settings["retention_days"] = 1e-6
        service.start()
        eventually(lambda: service.get(f"/v1/data/{upload}").status_code == 404)
        eventually(lambda: [f"/v1/jobs/{job['id']}" for job in service.get("/v1/jobs").json()["jobs"]] == [endless])
        assert [path.read_bytes() for path in (service.directory / "uploads").iterdir()] == [MATRIX]


def test_migrations_run_in_order_and_a_failed_one_changes_nothing():
    later = ("ALTER TABLE jobs ADD COLUMN owner TEXT DEFAULT 'nobody'", "DELETE FROM jobs; DROP TABLE absent")
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.executescript((DATABASES / "version_1.sql").read_text())
        with pytest.raises(sqlite3.OperationalError, match="absent"):
            migrations.migrate(database, migrations.SCRIPTS + later)
        assert database.execute("PRAGMA user_version").fetchone() == (len(migrations.SCRIPTS) + 1,)
        assert database.execute("SELECT owner FROM jobs").fetchall() == [("nobody",)] * 3
