"""A sweep is the same through every door, on a cluster, and after a kill."""

import csv
import json
import subprocess

import matplotlib
import numpy as np
import pytest
from scipy.special import i0

import rmcserve
from tests.services import Service
from tests.support import COMMAND, REACH, assert_right, codes, comparable, ode, pde, sde

matplotlib.use("agg")

# The solution is a/(1 - a t), which blows up before t = 1 where a = 2.
RICCATI = ode("y' = y^2", "y(0) = a", "y(t)", grid={"a": [0, 0.5, 2], "t": [0.75, 1]})
STATUSES = [["converged"] * 2, ["converged"] * 2, ["unreliable"] * 2]
RATES = np.array([0, 0.5, 1, 2])
REVERTING = sde("dX = -k*X*dt + dW", "X(0) = 1", "E[X(1)]", grid={"k": RATES.tolist()}, max_seconds=600)
REVERTING["method"] = {"name": "mlmc", "scheme": "euler", "points": "random", "control": "none"}


@pytest.fixture(scope="module")
def local():
    result = rmcserve.solve(RICCATI)
    assert (result.status, result[0].status.tolist(), codes(result)) == ("unreliable", STATUSES, {"failed_value"})
    assert np.all(np.abs(result[0].mean[:2] - [[0, 0], [0.8, 1]]) <= REACH * result[0].half_width[:2])
    return result


def test_the_command_line_checks_prints_tabulates_and_draws(local, tmp_path):
    def run(*arguments):
        return subprocess.run([COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "sweep.json").write_text(json.dumps(RICCATI))
    checked = run("check", "sweep.json").stdout
    assert "a sweep over 3 values of a" in checked
    assert "y(t), at 3 values of a by 2 values of t" in checked
    ended = run("solve", "sweep.json", "--csv", "sweep.csv", "--plot", "sweep.svg")
    assert (ended.returncode, ended.stderr, ended.stdout.count("not known  (unreliable)")) == (3, "", 2)
    assert "values: 4 converged, 2 unreliable" in ended.stdout
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == np.ravel(STATUSES).tolist()
    assert (rows[3]["a"], rows[3]["t"], float(rows[3]["mean"]), rows[5]["mean"]) == (
        "0.5",
        "1.0",
        local[0].mean[1, 1],
        "",
    )
    assert "unreliable, not drawn" in (tmp_path / "sweep.svg").read_text(encoding="utf-8")


def test_http_and_the_client_give_the_digits_and_statuses_of_python(local, service):
    assert "a sweep over 3 values of a" in service.post("/v1/check", json=RICCATI).json()["reading"][0]
    assert comparable(service.post("/v1/solve", json=RICCATI).json()) == comparable(local)
    with rmcserve.Client(service.url) as client:
        *snapshots, result = client.stream(RICCATI, grid={"a": np.array([0, 0.5, 2]), "t": [0.75, 1]})
    assert comparable(result) == comparable(local)
    assert result.to_frame().equals(local.to_frame())
    assert all(snapshot[0].status.shape == (3, 2) for snapshot in snapshots)


def test_a_sweep_is_refined_from_its_samples_and_can_be_cancelled(service):
    with rmcserve.Client(service.url) as client:
        client.wait(job := client.submit(REVERTING, atol=0.02))
        result = client.wait(finer := client.refine(job, atol=0.01))
        assert_right(result, np.exp(-RATES))
        assert comparable(result) == comparable(rmcserve.solve(REVERTING, atol=0.01))
        assert client.job(finer)["reused_samples"] > 0
        service.wait_for_samples(f"/v1/jobs/{(endless := client.submit(REVERTING, atol=1e-7))}")
        assert client.cancel(endless)[0].status.tolist() == ["cancelled"] * 4


def test_a_sweep_outlives_a_kill_and_ends_on_the_same_digits(tmp_path):
    problem = REVERTING | {"atol": 8e-4}
    with Service(tmp_path, checkpoint_seconds=0.02) as service:
        result = service.outcome_after_kill(problem | {"threads": 1}, 2_000_000)
    assert_right(rmcserve.Result.from_dict(result), np.exp(-RATES))
    assert comparable(result) == comparable(rmcserve.solve(problem))


def test_a_swept_parameter_of_a_pde_is_not_drawn_as_a_coordinate():
    x, k = np.linspace(0, 0.6, 4), np.array([0, 1, 2, 3, 4])
    problem = pde("x y", "Δu = k*u", "ball([0, 0], 1)", "u = 1 on boundary", ["u(x, 0)", "u(x, y)"], atol=0.05)
    result = rmcserve.solve(problem, grid={"x": x, "k": k, "y": x})
    radii = np.hypot(x[:, None, None], x)
    assert_right(result, i0(np.outer(x, k**0.5)) / i0(k**0.5), i0(radii * k[:, None] ** 0.5) / i0(k[:, None] ** 0.5))
    curves, field, *_ = result.plot().axes
    assert len(curves.lines) == len(x)
    assert (field.get_xlabel(), field.get_ylabel(), field.get_title()) == ("x", "y", "u(x, y), k = 2")
