"""docker/compose.yaml, run as it is."""

import json
import os
from functools import cache

from tests.containers.engine import BUILD_PATIENCE, PATIENCE, PROJECT, attempt, docker, health, inspect, run
from tests.services import Service

TOKEN = "a-token-for-tests"
SCHEDULER = "tcp://scheduler:8786"


@cache
def compose_program():
    has_plugin = attempt("docker", "compose", "version").returncode == 0
    return ["docker", "compose"] if has_plugin else ["docker-compose"]


def owned(*listing):
    return docker(*listing, "--quiet", f"--filter=label=com.docker.compose.project={PROJECT}").split()


def clear_away():
    """By label, which also finds what another version of the file has left."""
    if containers := owned("ps", "--all"):
        docker("rm", "--force", "--volumes", *containers)
    for kind in ("network", "volume"):
        if names := owned(kind, "ls"):
            docker(kind, "rm", *names)


class Deployment:
    def __init__(self, folder, base_images, **variables):
        # In place of docker/.env, which may hold somebody's real settings.
        settings = folder / "settings.env"
        variables = {"RMCSERVE_TOKEN": TOKEN, "RMCSERVE_PUBLISHED_PORT": 0, **base_images, **variables}
        settings.write_text("".join(f"{name}={value}\n" for name, value in variables.items()))
        options = ["--file=docker/compose.yaml", f"--project-name={PROJECT}", f"--env-file={settings}"]
        self.command = [*compose_program(), *options]
        ours = ("RMCSERVE_", "COMPOSE_", *base_images)
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        self.environment["COMPOSE_HTTP_TIMEOUT"] = str(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            for container in owned("ps", "--all"):
                log = attempt("docker", "logs", "--tail=60", container)
                print(inspect(container)["Name"], log.stdout, log.stderr, sep="\n")
        clear_away()

    def compose(self, *words):
        return run(*self.command, *words, env=self.environment, patience=BUILD_PATIENCE)

    def up(self, *options):
        self.compose("up", "--detach", "--build", *options)

    def containers(self, service):
        return owned("ps", "--all", f"--filter=label=com.docker.compose.service={service}")

    def dask(self, expression):
        """Evaluated with a `client`, from inside the private network."""
        code = f"import distributed, json\nwith distributed.Client('{SCHEDULER}', timeout=120) as client:"
        (scheduler,) = self.containers("scheduler")
        return json.loads(docker("exec", scheduler, "python", "-c", f"{code} print(json.dumps({expression}))"))


class PublishedService(Service):
    """The service in a container that something else starts and stops. Its port may change at each start."""

    def __init__(self, container):
        self.container, self.settings = container, {"token": TOKEN}

    def start(self):
        assert health(self.container) == "healthy"
        (self.binding,) = inspect(self.container)["NetworkSettings"]["Ports"]["8000/tcp"]
        self.url = f"http://127.0.0.1:{self.binding['HostPort']}"

    def stop(self):
        """Only the connection is this object's to close."""

    def log_lines(self):
        return attempt("docker", "logs", self.container).stderr.splitlines()
