"""Schemathesis sends requests that fit the OpenAPI document and requests that do not, to a real service."""

import subprocess
from pathlib import Path

from tests.services import PATIENCE, Service
from tests.support import COMMAND


def test_schemathesis_finds_no_server_error_and_no_breach_of_the_schema(tmp_path):
    with Service(tmp_path, token="secret", max_job_seconds=1) as service:
        command = [Path(COMMAND).with_name("schemathesis"), "run", f"{service.url}/openapi.json", "--no-color"]
        command += ["--header", "Authorization: Bearer secret", "--seed", "1", "--max-examples", "10"]
        # No schema can say which texts are equations, so a request that fits it may still be refused.
        command += ["--checks", "all", "--exclude-checks", "positive_data_acceptance"]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=5 * PATIENCE)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        assert service.metric('rmcserve_requests_total{method="GET",route="/v1/jobs/{id}",status="200"}') > 0
        assert service.metric('rmcserve_requests_total{method="POST",route="/v1/jobs",status="422"}') > 5
    assert not service.log("bug")
