"""What worked with a release still works: its interface, and what it saved."""

import json
import pickle
import tarfile
from types import SimpleNamespace

import numpy as np
import pytest

import rmcserve
from tests.compatibility import jobs
from tests.compatibility.interface import call_facts, interface, possible_codes
from tests.services import Service
from tests.support import REACH, comparable


@pytest.fixture(scope="module", params=sorted(jobs.RELEASES.iterdir()), ids=lambda folder: folder.name)
def release(request, tmp_path_factory):
    """Today's service, on the data directory that the release left when it was killed."""
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(request.param / "saved.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    recorded = json.loads((folder / "answers.json").read_text())
    parts = json.loads((request.param / "interface.json").read_text())
    with Service(folder) as service:
        yield SimpleNamespace(service=service, folder=folder, interface=parts, **recorded)
    assert not service.log("bug")


def with_statuses(result):
    """Where a release gave values no status, they now have the result's."""
    for estimate in (result or {}).get("estimates", ()):
        estimate.setdefault("status", np.full(np.shape(estimate["mean"]), result["status"]).tolist())
    return result


def assert_holds(plain, truth):
    (estimate,) = rmcserve.Result.from_dict(plain).estimates
    assert plain["status"] == "converged"
    assert np.array_equal(np.isnan(estimate.mean), np.isnan(truth))
    assert np.all((np.abs(estimate.mean - truth) <= REACH * estimate.half_width) | np.isnan(truth)), estimate


def test_nothing_of_the_interface_is_lost(release):
    today = interface(release.service) | {"warning codes": possible_codes()}
    lost = {part: set(facts) - today.get(part, set()) for part, facts in release.interface.items()}
    assert {part: facts for part, facts in lost.items() if facts} == {}


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, /, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_the_facts_of_a_signature_tell_whether_old_calls_still_work(changed, is_compatible):
    assert (set(call_facts(lambda a, b=1, *, c=2: None)) <= set(call_facts(changed))) == is_compatible


def test_jobs_events_and_uploads_are_as_they_were(release):
    service = release.service
    assert service.get("/v1/jobs").json()["jobs"][-len(release.listed) :] == release.listed
    for path, answer in release.answers.items():
        with_statuses(answer.get("result"))
        assert service.get(path).json() == answer
    for name, events in release.events.items():
        assert list(service.events(release.paths[name])) == [(*head, with_statuses(data)) for *head, data in events]
    with rmcserve.Client(service.url) as client:
        assert client.wait(release.paths["unreliable"].rpartition("/")[2])[0].status == "unreliable"


def test_an_idempotency_key_still_finds_its_job(release):
    assert release.service.submit(jobs.FINISHED["ode"][0], **{"Idempotency-Key": "ode"}) == release.paths["ode"]


@pytest.mark.parametrize("name", jobs.INTERRUPTED)
def test_an_interrupted_job_ends_on_the_digits_of_a_fresh_solve(release, name):
    problem, truth = jobs.INTERRUPTED[name]
    result = release.service.outcome(release.paths[name])
    assert_holds(result, truth)
    assert comparable(result) == comparable(rmcserve.solve(problem, threads=None))


@pytest.mark.parametrize("name", [*jobs.FINISHED, "cancelled"])
def test_a_job_is_refined_to_a_right_answer_with_the_same_keys_in_its_details(release, name):
    path, (_, truth) = release.paths[name], jobs.FINISHED.get(name, jobs.CANCELLED)
    atol = 1e-6 if name == "ode" else 0.004
    result = release.service.outcome(release.service.post(f"{path}/refine", json={"atol": atol}).headers["location"])
    assert_holds(result, truth)
    assert np.nanmax(rmcserve.Result.from_dict(result)[0].half_width) <= atol
    assert release.answers[path]["result"]["details"].keys() - result["details"].keys() == set()


def test_a_pickled_result_opens(release):
    result, plain = pickle.loads((release.folder / "result.pickle").read_bytes())
    assert result.to_dict() == with_statuses(plain)
    assert "converged: 95% intervals" in str(result)
