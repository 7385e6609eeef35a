"""The manual's pages and their code blocks."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
}
ADDRESS = "http://127.0.0.1:8000"
"""Where the manual has its service."""
FENCE = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")
SPAN = re.compile(r"`([^`]+)`")


class Block(NamedTuple):
    page: str
    language: str
    code: str
    shown: str | None
    """Its output, if a `text` block follows at once."""


def blocks(page, heading=None):
    text = section(page, heading) if heading else PAGES[page]
    found, is_output = [], False
    for own, following in pairwise([*FENCE.finditer(text), None]):
        has_output = bool(following) and following[1] == "text" and not text[own.end() : following.start()].strip()
        if not is_output:
            found.append(Block(page, own[1], own[2], following[2] if has_output else None))
        is_output = has_output
    return found


def section(page, heading):
    """With its subsections."""
    found = re.search(rf"(?ms)^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", PAGES[page])
    assert found, f"{page} has no section on {heading}"
    return found[1]


def spans(text):
    """What stands in backticks."""
    return SPAN.findall(FENCE.sub("", text))


def names(text):
    return {name for span in spans(text) for name in re.findall(r"[\w-]+", span)}
