"""The image, under plain `docker run`."""

import math
import shutil
import tomllib

import pytest

from rmcserve import _core
from rmcserve._examples import examples
from tests.containers.deployment import TOKEN
from tests.containers.engine import ROOT, attempt, build, docker, eventually, health, inspect
from tests.support import REACH


@pytest.fixture
def start(image, run_options):
    started = []

    def start(*options, command=()):
        started.append(docker("run", "--detach", *run_options, *options, image, *command))
        return started[-1]

    yield start
    docker("rm", "--force", "--volumes", *started)


def test_it_solves_an_example(solve_in_image):
    result = solve_in_image(tomllib.loads(examples()["growth"]) | {"seed": 1})
    (estimate,) = result["estimates"]
    assert result["status"] == "converged"
    assert abs(estimate["mean"] - math.exp(math.sin(10))) <= REACH * (estimate["high"] - estimate["mean"]) < 1e-5


def test_it_holds_no_compiler_and_its_user_owns_only_the_data(image, base_images, run_options):
    def found(name, *tests):
        return docker("run", "--rm", "--user=0", *run_options, name, "find", "/", "-xdev", *tests).split()

    compilers = ["-regextype", "egrep", "-regex", ".*/(cc|cc1|gcc|clang|rustc|cargo)", "-not", "-type", "d"]
    assert found(base_images["RUST_IMAGE"], *compilers)
    assert found(image, *compilers) == []
    assert found(image, "-user", "rmcserve") == ["/data"]


def test_it_does_not_serve_without_a_token(image, run_options):
    ended = attempt("docker", "run", "--rm", *run_options, image)
    assert ended.returncode
    assert "RMCSERVE_TOKEN" in ended.stderr


def test_it_serves_as_its_variables_say_without_root_and_stops_cleanly(start):
    container = start(
        f"--env=RMCSERVE_TOKEN={TOKEN}", "--env=RMCSERVE_PORT=9000", "--env=http_proxy=http://127.0.0.1:9"
    )
    assert health(container) == "healthy"
    assert "http://0.0.0.0:9000" in docker("logs", container)
    assert docker("exec", container, "stat", "--format=%u", "/proc/1", "/data/jobs.sqlite3").split() == ["10001"] * 2
    assert [(mount["Type"], mount["Destination"]) for mount in inspect(container)["Mounts"]] == [("volume", "/data")]
    docker("stop", "--time=120", container)
    assert inspect(container)["State"]["ExitCode"] == 0
    assert '"stopped"' in attempt("docker", "logs", container).stderr


def test_it_is_unhealthy_while_the_answer_is_an_error(start):
    impatient = ["--health-start-period=1ms", "--health-interval=1s", "--health-retries=1"]
    container = start(*impatient, command=["python", "-m", "http.server", "8000"])
    eventually(lambda: any("404" in check["Output"] for check in inspect(container)["State"]["Health"]["Log"] or ()))
    assert health(container) == "unhealthy"


@pytest.mark.skipif(_core.usable_cores() < 2, reason="a quota shows only where there is a second core")
@pytest.mark.parametrize(("quota", "threads"), [(0.5, 1), (1, 1), (1.5, 1), (2, 2)])
def test_threads_follow_the_cpu_quota(image, run_options, quota, threads):
    code = "from rmcserve import _core; print(_core.usable_cores())"
    assert docker("run", "--rm", f"--cpus={quota}", *run_options, image, "python", "-c", code) == str(threads)


def test_a_change_to_python_reaches_the_image_and_compiles_nothing(image, base_images, run_options, tmp_path):
    context, changed = tmp_path / "context", f"{image}:changed"
    shutil.copytree(ROOT, context, ignore=shutil.ignore_patterns(".git", ".venv", "target", "rmcserve-data"))
    with (context / "rmcserve/__init__.py").open("a") as file:
        file.write(f"MARK = {str(context)!r}\n")
    log = build(changed, base_images, context)
    try:
        code = "import rmcserve; print(rmcserve.MARK)"
        assert docker("run", "--rm", *run_options, changed, "python", "-c", code) == str(context)
    finally:
        docker("rmi", changed)
    assert "Built wheel" in log
    assert "Compiling" not in log
