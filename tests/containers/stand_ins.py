"""Base images made on this machine, in place of the official ones. They hold all that a build would download."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.containers.engine import BUILD_PATIENCE, ROOT, docker, run

SUITE, PYTHON_VERSION, GLIBC_MINOR = "bookworm", "3.11", 36
LABEL = "rmcserve.stand-in"


def base_images():
    """The Dockerfile's arguments."""
    toolchain = run("rustc", "--version", "--verbose")
    return {
        "PYTHON_IMAGE": _image("python", _fill_python, *_requirements()),
        "RUST_IMAGE": _image("rust", _fill_rust, toolchain, (ROOT / "Cargo.lock").read_text()),
    }


def _image(name, fill, *inputs):
    """Its tag is a digest of what it is made from, so one that an earlier run left is either right or not used."""
    digest = hashlib.sha256("\n".join([Path(__file__).read_text(), *inputs]).encode()).hexdigest()
    tag = f"rmcserve-stand-in-{name}:{digest[:12]}"
    if docker("images", "--quiet", tag):
        return tag
    assert shutil.which("debootstrap"), "the stand-ins for the base images need debootstrap"
    assert os.geteuid() == 0, "debootstrap needs root"
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "root"
        changes = [f"--change=ENV {variable}={value}" for variable, value in fill(root).items()]
        archive = Path(folder) / "root.tar"
        unwanted = ["--exclude=./dev/*", "--exclude=./var/cache/apt/archives/*.deb", "--exclude=./var/lib/apt/lists/*"]
        run("tar", "--create", "--file", archive, "--one-file-system", "--directory", root, *unwanted, ".")
        docker("import", *changes, f"--change=LABEL {LABEL}=true", archive, tag, patience=BUILD_PATIENCE)
    return tag


def _debian(root, packages):
    command = ["debootstrap", "--variant=minbase", f"--include={packages}", SUITE, root]
    # Unlike pip and cargo, it does not repeat a download that fails.
    if subprocess.run(command, capture_output=True, timeout=BUILD_PATIENCE).returncode:
        shutil.rmtree(root, ignore_errors=True)
        run(*command, patience=BUILD_PATIENCE)


def _requirements():
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = file["project"]
    return [*file["build-system"]["requires"], *project["dependencies"], *project["optional-dependencies"]["cluster"]]


def _fill_python(root):
    _debian(root, "python3,python3-venv")
    (root / "usr/local/bin/python").symlink_to("/usr/bin/python3")
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(5, GLIBC_MINOR + 1))]
    target = [f"--python-version={PYTHON_VERSION}", *(f"--platform={tag}_{platform.machine()}" for tag in tags)]
    download = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", *target]
    run(*download, "--dest", root / "wheelhouse", *_requirements(), patience=BUILD_PATIENCE)
    return {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/wheelhouse"}


def _fill_rust(root):
    _debian(root, "gcc,libc6-dev")
    toolchain, cargo_home = Path(run("rustc", "--print", "sysroot")), root / "usr/local/cargo"
    for part in ("bin", "lib"):
        shutil.copytree(toolchain / part, root / "usr/local/rust" / part, symlinks=True)
    configuration = run("cargo", "vendor", "--locked", root / "vendor", patience=BUILD_PATIENCE)
    cargo_home.mkdir()
    (cargo_home / "config.toml").write_text(configuration.replace(str(root), ""))
    return {"PATH": "/usr/local/rust/bin:/usr/local/bin:/usr/sbin:/usr/bin", "CARGO_HOME": "/usr/local/cargo"}
