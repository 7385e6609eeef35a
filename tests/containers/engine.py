"""The Docker engine, through its command line."""

import hashlib
import json
import subprocess
from pathlib import Path

from tests import services

ROOT = Path(__file__).resolve().parents[2]
PROJECT = "rmcserve-test-" + hashlib.sha256(bytes(ROOT)).hexdigest()[:10]
"""One for each checkout: a run clears away what a killed one left, and does not touch another checkout's."""
PATIENCE = 300
BUILD_PATIENCE = 1800


def attempt(*command, patience=PATIENCE, input="", **keys):
    words = list(map(str, command))
    return subprocess.run(words, capture_output=True, text=True, timeout=patience, input=input, cwd=ROOT, **keys)


def run(*command, **keys):
    ended = attempt(*command, **keys)
    assert ended.returncode == 0, f"{ended.args} failed:\n{ended.stdout[-5000:]}\n{ended.stderr[-5000:]}"
    return ended.stdout.strip()


def docker(*words, **keys):
    return run("docker", *words, **keys)


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def eventually(condition):
    """Each look starts a process, so they are spaced."""
    return services.eventually(condition, PATIENCE, pause=0.25)


def health(container):
    """Once it is known."""

    def termination():
        state = inspect(container)["State"]
        assert state["Status"] == "running", attempt("docker", "logs", container).stderr
        return state["Health"]["Status"] != "starting" and state["Health"]["Status"]

    return eventually(termination)


def build(tag, base_images, context=ROOT):
    arguments = [f"--build-arg={name}={image}" for name, image in base_images.items()]
    options = ["--network=none", "--force-rm", f"--file={context}/docker/Dockerfile", f"--tag={tag}"]
    return docker("build", *options, *arguments, context, patience=BUILD_PATIENCE)
