import json

import pytest

from tests.containers import stand_ins
from tests.containers.deployment import clear_away
from tests.containers.engine import PROJECT, build, docker


@pytest.fixture(scope="session")
def base_images():
    return stand_ins.base_images()


@pytest.fixture(scope="session")
def image(base_images):
    """It is kept, as the next run's cache."""
    clear_away()
    build(PROJECT, base_images)
    yield PROJECT
    clear_away()


@pytest.fixture(scope="session")
def run_options():
    return ["--network=none", f"--label=com.docker.compose.project={PROJECT}"]


@pytest.fixture(scope="session")
def solve_in_image(image, run_options):
    """An undisturbed solve, with the libraries that the service has."""

    def solve(problem):
        command = ["rmcserve", "solve", "-", "--json"]
        return json.loads(
            docker("run", "--rm", "--interactive", *run_options, image, *command, input=json.dumps(problem))
        )

    return solve
