"""The manual's code blocks run and print what they show, and its links lead somewhere."""

import math
import os
import re
import shutil
import signal
import subprocess
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

import rmcserve
from rmcserve._backends.adapters import adapters
from tests.manual import ADDRESS, FENCE, PAGES, ROOT, SPAN, blocks
from tests.services import PATIENCE, environment, eventually, free_port
from tests.support import COMMAND, REACH

RECIPES = ("Adding a function", "Adding a method")
NOT_RUN = {
    "make run ": "it builds the project, and starts these tests",
    "docker compose ": "it needs an engine; tests/containers/test_compose.py runs that file, with its cluster too",
    "docker build ": "it needs an engine; tests/containers/test_image.py builds the image and runs it both ways",
    "proxy_pass ": "tests/service/test_service.py reads it, and streams through it",
    "FROM rmcserve": "it needs an engine and a graphics card",
    "SLURMCluster(": "it needs Slurm",
    "read -> analyse": "it is a diagram",
}
INTERVAL = re.compile(r" *\(?(-?[\d.]+) ± ([\d.]+(?:e-?\d+)?)(?:\)e(-?\d+))?")
LINK = re.compile(r'(?:\]\(|src=")(?!https:)([\w./]*)(?:#([\w-]+))?[)"]')
CHANCE = re.compile(r"[\d,]+ samples in \S+ s|on \S+% of paths")
IN_RECIPES = [block for title in RECIPES for block in blocks("architecture.md", title)]
BLOCKS = [block for page in PAGES for block in blocks(page) if block not in IN_RECIPES]


def runnable(language):
    found = [own for own in BLOCKS if own.language == language and not any(mark in own.code for mark in NOT_RUN)]
    return pytest.mark.parametrize("block", found, ids=[own.page for own in found])


def need(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"this needs {what}")


def assert_shown(printed, shown):
    """The same words, and intervals that agree. The manual's may come from another random stream."""

    def words(text):
        return CHANCE.sub("", INTERVAL.sub(" ±", text)).split()

    def intervals(text):
        return [[float(own) * 10.0 ** int(power or 0) for own in pair] for *pair, power in INTERVAL.findall(text)]

    assert printed.strip()
    if shown is not None:
        assert words(printed) == words(shown), printed
        for (mean, width), (shown_mean, shown_width) in zip(intervals(printed), intervals(shown), strict=True):
            assert abs(mean - shown_mean) <= REACH * math.hypot(width, shown_width), printed


def run_shell(script, folder, **variables):
    """Its output. What it leaves running is ended, and so is a service once it listens."""
    variables |= {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    # curl would take an HTTP error for a success.
    command = ["bash", "-euo", "pipefail", "-c", f'curl() {{ command curl --fail "$@"; }}\n{script}']
    out = folder / "standard-output"
    with out.open("w") as file:
        shell = subprocess.Popen(
            command, cwd=folder, env=environment(port=0) | variables, stdout=file, start_new_session=True
        )
    try:
        eventually(lambda: shell.poll() is not None or b"is listening on" in out.read_bytes())
        assert not shell.returncode
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait(PATIENCE)
    return out.read_text(encoding="utf-8")


def test_every_block_is_run_or_has_a_reason():
    for block in BLOCKS:
        assert block.language in ("toml", "python", "sh") or any(mark in block.code for mark in NOT_RUN), block
    for mark in NOT_RUN:
        assert any(mark in block.code for block in BLOCKS), mark


@runnable("toml")
def test_problems_are_solved(block):
    try:
        result = rmcserve.solve(tomllib.loads(block.code), seed=1, threads=1)
    except rmcserve.ProblemError as error:
        result = error
    assert block.shown or getattr(result, "status", None) in ("converged", "finished"), result
    assert_shown(str(result), block.shown)


# Dask's workers leave their own sockets to the collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@runnable("python")
def test_python_runs(block, request, capsys):
    code = block.code.replace(ADDRESS, request.getfixturevalue("service").url) if ADDRESS in block.code else block.code
    exec(code, {"__name__": "__main__"})
    assert_shown(capsys.readouterr().out, block.shown)


@runnable("sh")
def test_commands_run(block, request, tmp_path):
    for tool in {"curl", "jq", "openssl"} & set(re.findall(r"\w+", block.code)):
        need(shutil.which(tool), tool)
    need('"gpu"' not in block.code or adapters(), "a GPU adapter")
    code = block.code.replace("8786", str(free_port())).replace(":8787", ":0")
    code = code.replace(ADDRESS, request.getfixturevalue("service").url) if ADDRESS in code else code
    assert_shown(run_shell(code, tmp_path), block.shown)


def apply(patch, folder):
    """A diff without line numbers, so that it outlasts edits elsewhere in its files."""
    for name, hunks in re.findall(r"(?ms)^\+\+\+ (\S+)\n(.*?)(?=^\+\+\+ |\Z)", patch):
        path = folder / name
        text = path.read_text(encoding="utf-8") if path.exists() else ""
        for hunk in hunks.split("@@\n"):
            old, new = ("".join(f"{own[1:]}\n" for own in hunk.splitlines() if own[:1] != sign) for sign in "+-")
            assert text.count(old) == 1, f"{name} does not hold this once:\n{old}"
            text = text.replace(old, new)
        path.write_text(text, encoding="utf-8")


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_works_on_a_copy_of_the_package(title, tmp_path):
    patch, trial = blocks("architecture.md", title)
    shutil.copytree(Path(rmcserve.__file__).parent, tmp_path / "rmcserve")
    apply(patch.code, tmp_path)
    (tmp_path / "problem.toml").write_text(trial.code)
    printed = run_shell("rmcserve solve problem.toml --seed 1", tmp_path, PYTHONPATH=str(tmp_path))
    assert trial.shown
    assert_shown(printed, trial.shown)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    folder = ROOT if page == "README.md" else next(ROOT.glob(f"docs/*/{page}")).parent
    for target, anchor in LINK.findall(SPAN.sub("", FENCE.sub("", PAGES[page]))):
        assert (folder / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", PAGES[Path(target or page).name])
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], target


def test_the_readme_links_to_every_page():
    assert {"README.md", *re.findall(r"\(docs/\w+/(\w+\.md)", PAGES["README.md"])} == PAGES.keys()
