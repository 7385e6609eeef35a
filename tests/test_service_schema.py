"""Schemathesis sends requests that fit the OpenAPI document and requests that do not, to a real service."""

import subprocess
from pathlib import Path

from tests.services import MATRIX, PATIENCE, Service
from tests.support import COMMAND, GROWTH

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "ignored_auth",
]
SETTINGS = """
[[operations]]
include-path-regex = "^/v1/{0}/"
parameters = {{ "path.id" = "{1}" }}
"""


def test_schemathesis_finds_no_server_error_and_no_breach_of_the_schema(tmp_path):
    with Service(tmp_path, token="secret", max_job_seconds=1) as service:
        # Unknown ids are tried by the other tests. With real ones, the answers have bodies to check.
        job = service.post("/v1/solve", json=GROWTH).headers["location"].rpartition("/")[2]
        upload = service.upload(MATRIX)
        (tmp_path / "schemathesis.toml").write_text(SETTINGS.format("jobs", job) + SETTINGS.format("data", upload))
        command = [Path(COMMAND).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        command += ["--header", "Authorization: Bearer secret", "--checks", ",".join(CHECKS), "--seed", "1"]
        command += ["--phases", "examples,fuzzing", "--max-examples", "15", "--exclude-method", "DELETE", "--no-color"]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=5 * PATIENCE)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        assert service.metric('rmcserve_requests_total{method="GET",route="/v1/jobs/{id}",status="200"}') > 0
        assert service.metric('rmcserve_requests_total{method="POST",route="/v1/jobs",status="422"}') > 5
    assert not service.log("bug")
