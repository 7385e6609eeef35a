"""Tries the rmcserve that is installed for this Python, away from the checkout: its files, a solve, and the page."""

import json
import math
import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import httpx

import rmcserve

SOURCE = Path(__file__).resolve().parents[1] / "rmcserve"
COMMAND = shutil.which("rmcserve", path=sysconfig.get_path("scripts"))
LIBRARIES = ["plotly.js", "swagger-ui.js", "swagger-ui.css"]


def check_files():
    installed = Path(rmcserve.__file__).resolve().parent
    assert installed != SOURCE, "this is the checkout, not an installation"
    files = [path for path in SOURCE.rglob("*.*") if path.suffix not in (".pyc", ".pyd", ".so")]
    missing = [path for path in files if not (installed / path.relative_to(SOURCE)).exists()]
    assert files
    assert not missing, missing
    print(f"{len(files)} files are in {installed}")


def check_result(result):
    (estimate,) = result["estimates"]
    half_width = estimate["high"] - estimate["mean"]
    assert result["status"] == "converged", result
    assert abs(estimate["mean"] - math.exp(math.sin(10))) <= 2.5 * half_width < 1e-5, result
    print(f"y(10) = {estimate['mean']} +- {half_width:.1e}")


def check_service(problem, folder):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("RMCSERVE_")}
    command = [COMMAND, "serve", "--port=0", "--log-level=warning"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder, env=variables) as service:
        try:
            url = re.search(r"http://\S+", service.stdout.readline())[0]
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
                pages = {"index.html": "/", "reference.html": "/docs"}
                files = list((SOURCE / "_service/static").iterdir())
                for file in files:
                    served = http.get(pages.get(file.name, f"/static/{file.name}")).raise_for_status()
                    # A checkout on Windows may have other line ends.
                    assert served.content.splitlines() == file.read_bytes().splitlines(), file
                for name in LIBRARIES:
                    http.get(f"/static/{name}").raise_for_status()
                print(f"{len(files) + len(LIBRARIES)} files of the page are served")
                check_result(http.post("/v1/solve", content=problem).raise_for_status().json())
        finally:
            service.terminate()


def main():
    check_files()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        problem = b"seed = 1\n" + subprocess.check_output([COMMAND, "examples", "growth"], cwd=folder)
        check_result(json.loads(subprocess.check_output([COMMAND, "solve", "-", "--json"], input=problem, cwd=folder)))
        check_service(problem, folder)


if __name__ == "__main__":
    main()
