"""The service and its cluster, under Compose."""

import signal
import tomllib
from contextlib import closing
from dataclasses import fields

import httpx
import pytest

from rmcserve._examples import examples
from rmcserve._service.settings import Settings
from tests.containers.deployment import SCHEDULER, TOKEN, Deployment, PublishedService, owned
from tests.containers.engine import attempt, docker, eventually, health, inspect
from tests.services import MATRIX, SYSTEM
from tests.support import comparable

LASTING = tomllib.loads(examples()["heston"]) | {"atol": 0.004, "seed": 1, "max_seconds": 1800}
"""Over ten seconds of one core, and a signal reaches a container in a fraction of one."""

pytestmark = pytest.mark.usefixtures("image")


@pytest.fixture(scope="module")
def undisturbed(solve_in_image):
    result = solve_in_image(LASTING)
    assert result["status"] == "converged"
    return result


def watch_until(service, job, samples):
    with closing(service.events(job)) as stream:
        name, snapshot = next(
            (name, data) for _, name, data in stream if name != "estimate" or data["samples"] > samples
        )
    assert name == "estimate", snapshot
    return snapshot


def test_the_token_is_required(base_images, tmp_path):
    deployment = Deployment(tmp_path, base_images, RMCSERVE_TOKEN="")
    ended = attempt(*deployment.command, "config", env=deployment.environment)
    assert ended.returncode
    assert "RMCSERVE_TOKEN" in ended.stderr


def test_every_setting_is_passed_on_but_those_that_the_file_decides(base_images, tmp_path):
    names = {option.name for option in fields(Settings)}
    variables = {f"RMCSERVE_{name.upper()}": f"value-of-{name}-given" for name in names}
    resolved = Deployment(tmp_path, base_images, **variables).compose("config")
    withheld = {name for name in names if f"value-of-{name}-given" not in resolved}
    assert withheld == {"host", "port", "data_dir", "token_file", "allow_unauthenticated"}


def test_a_job_outlives_a_restart_and_ends_on_the_same_digits(base_images, tmp_path, undisturbed):
    # No checkpoint falls due, so whatever is reused was saved on SIGTERM.
    settings = {"RMCSERVE_CPUS": 0.5, "RMCSERVE_CHECKPOINT_SECONDS": 10**6}
    with Deployment(tmp_path, base_images, **settings) as deployment:
        deployment.up()
        (container,) = owned("ps", "--all")
        assert inspect(container)["HostConfig"]["NanoCpus"] == 5 * 10**8
        with PublishedService(container) as service:
            assert service.binding["HostIp"] == "127.0.0.1"
            assert httpx.get(f"{service.url}/v1/jobs", trust_env=False).status_code == 401
            assert service.get("/static/main.js").status_code == 200
            matrix, job = service.upload(MATRIX), service.submit(LASTING)
            shown = watch_until(service, job, undisturbed["samples"] / 20)
            docker("restart", "--time=120", container)
        with PublishedService(container) as service:
            assert comparable(service.outcome(job)) == comparable(undisturbed)
            assert service.get(job).json()["reused_samples"] >= shown["samples"] / 2
            events = [entry["event"] for entry in service.log()]
            assert [name for name in events if name in ("job_started", "stopped")] == [
                "job_started",
                "stopped",
                "job_started",
            ]

        deployment.compose("down")
        deployment.up()
        (successor,) = owned("ps", "--all")
        assert successor != container
        with PublishedService(successor) as service:
            assert comparable(service.get(job).json()["result"]) == comparable(undisturbed)
            assert service.post("/v1/solve", json=SYSTEM | {"data": {"A": matrix}}).json()["status"] == "converged"


def test_a_job_outlives_a_cluster_worker_and_ends_on_the_same_digits(base_images, tmp_path, undisturbed):
    with Deployment(tmp_path, base_images, COMPOSE_PROFILES="cluster", RMCSERVE_CLUSTER=SCHEDULER) as deployment:
        deployment.up("--scale=worker=2")
        victim, survivor = deployment.containers("worker")
        for container in (victim, survivor, *deployment.containers("scheduler")):
            assert health(container) == "healthy"
            details = inspect(container)
            (network,) = details["NetworkSettings"]["Networks"]
            assert inspect(network)["Internal"]
            assert not details["HostConfig"]["PortBindings"]
            assert TOKEN not in str(details["Config"])
        eventually(lambda: list(deployment.dask("client.nthreads()").values()) == [1, 1])
        (host,) = (network["IPAddress"] for network in inspect(victim)["NetworkSettings"]["Networks"].values())
        (address,) = (address for address in deployment.dask("client.nthreads()") if f"//{host}:" in address)

        with PublishedService(*deployment.containers("rmcserve")) as service:
            job = service.submit(LASTING)
            watch_until(service, job, undisturbed["samples"] / 20)
            # Frozen, it cannot finish what it holds, so the kill is sure to take work with it.
            docker("pause", victim)
            eventually(lambda: deployment.dask("client.processing()")[address])
            assert service.get(job).json()["state"] == "running"
            docker("kill", victim)
            assert comparable(service.outcome(job)) == comparable(undisturbed)
            assert len(service.log("job_started", job)) == 1
        assert inspect(victim)["State"]["ExitCode"] == 128 + signal.SIGKILL
        eventually(lambda: address not in deployment.dask("client.nthreads()"))


def test_a_worker_that_the_service_would_not_use_says_so(base_images, tmp_path):
    with Deployment(tmp_path, base_images, COMPOSE_PROFILES="cluster") as deployment:
        deployment.up("--no-deps", "worker")
        (worker,) = deployment.containers("worker")
        eventually(lambda: f"RMCSERVE_CLUSTER: set it to {SCHEDULER}" in attempt("docker", "logs", worker).stderr)
