"""Long jobs share the cores. How quickly is for benchmarks/service.py to say."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import psutil

from tests.services import Service, eventually, status_of
from tests.support import ENDLESS, GROWTH

SLOW_TO_READ = {**GROWTH, "equations": "y' = sum(cos(t + i)*y, i, 1, 2000)/2000"}


def uncharged_seconds(job):
    elapsed = datetime.fromisoformat(job["finished"]) - datetime.fromisoformat(job["started"])
    return elapsed.total_seconds() - job["result"]["seconds"]


def test_a_small_job_passes_ten_long_ones_which_all_go_on(service):
    jobs = [service.submit(ENDLESS) for _ in range(10)]
    assert service.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
    workers = [service.worker(job) for job in jobs]
    eventually(lambda: list(map(status_of, workers)).count(psutil.STATUS_STOPPED) >= 8)
    for job in jobs:
        service.wait_for_samples(job)
    time.sleep(0.5)
    ended = [service.post(f"{job}/cancel").json() for job in jobs]
    assert {job["result"]["status"] for job in ended} == {"cancelled"}
    assert max(map(uncharged_seconds, ended)) > 0.3


def test_slow_reading_holds_up_neither_the_routes_nor_a_small_job(service):
    def check(problem):
        return service.post("/v1/check", json=problem).status_code

    with ThreadPoolExecutor(2) as threads:
        slow = [threads.submit(check, SLOW_TO_READ) for _ in range(2)]
        workers = psutil.Process(service.process.pid).children
        eventually(lambda: list(map(status_of, workers(recursive=True))).count(psutil.STATUS_RUNNING) >= 2)
        assert service.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
        assert not any(own.done() for own in slow)
    assert {own.result() for own in slow} <= {200, 422}


def test_jobs_beyond_the_processes_take_turns_and_waiting_costs_no_budget(tmp_path):
    with Service(tmp_path, workers=1, paused_workers=0, checkpoint_seconds=0.02) as service:
        jobs = [service.submit(ENDLESS | {"threads": 1}) for _ in range(2)]
        for job in jobs:
            eventually(lambda job=job: len(service.log("job_requeued", job)) >= 3)
        for job in jobs:
            ended = service.post(f"{job}/cancel").json()
            assert ended["reused_samples"] > 0
            assert uncharged_seconds(ended) > 0.1
