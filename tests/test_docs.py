"""The manual's snippets run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import rmcserve

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def snippets(language):
    found = [(path, code) for path, text in PAGES.items() for code in re.findall(rf"(?s)```{language}\n(.*?)```", text)]
    return [pytest.param(code, id=path.name) for path, code in found]


@pytest.mark.parametrize("code", snippets("toml"))
def test_problems_are_solved(code):
    result = rmcserve.solve(tomllib.loads(code), seed=1)
    assert result.status in ("converged", "finished")


@pytest.mark.parametrize("code", snippets("python"))
def test_python_runs_and_prints(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


def test_links_lead_to_a_page_and_a_heading():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#]*\.md)?(?:#([\w-]+))?\)", text):
            headings = re.findall(r"(?m)^#+ (.*)", PAGES[(path.parent / target).resolve() if target else path])
            assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
