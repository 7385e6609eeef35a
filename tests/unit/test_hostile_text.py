"""Whatever a body holds, reading it gives a problem or a `ProblemError`. The examples are seeded in conftest.py."""

import json
import re
import tomllib

from hypothesis import given, settings
from hypothesis import strategies as st

import rmcserve
from rmcserve._api import driver_for
from rmcserve._examples import examples
from rmcserve._problem.documents import read_document
from rmcserve._problem.keys import read_problem

EXAMPLES = {name: tomllib.loads(text) for name, text in examples().items()}
TOKEN = r"\w+(?:\.\d+)?|\S"
PLACES = [
    (name, key, at)
    for name, problem in EXAMPLES.items()
    for key in ("equations", "conditions", "estimate", "definitions", "variables", "domain")
    for at in range(len(problem.get(key, ())) if key != "domain" else key in problem)
]
WORDS = sorted({word for text in examples().values() for word in re.findall(TOKEN, re.sub("#.*", "", text))})
WORDS += ["1e308", "-1", "inf", "1e-320", "..", "′", "²", "\0", "\ud800", "|", "[]", "()"]


def read_or_refused(read, *arguments):
    try:
        found = read(*arguments)
    except rmcserve.ProblemError as error:
        found = error
    if isinstance(found, rmcserve.ProblemError) and found.position is not None:
        assert 0 <= found.position <= len(found.text)


@settings(max_examples=400)
@given(st.sampled_from(PLACES), st.data())
def test_a_slip_in_a_problem_of_any_kind_is_read_or_refused(place, data):
    name, key, at = place
    texts = [EXAMPLES[name][key]] if key == "domain" else list(EXAMPLES[name][key])
    spans = [found.span() for found in re.finditer(TOKEN, texts[at])]
    first = data.draw(st.integers(0, len(spans) - 1))
    last = min(first + data.draw(st.integers(0, 2)), len(spans) - 1)
    words = st.sampled_from(WORDS) | st.sampled_from(re.findall(TOKEN, texts[at]))
    slip = " ".join(data.draw(st.lists(words, max_size=2)))
    texts[at] = texts[at][: spans[first][0]] + slip + texts[at][spans[last][1] :]
    read_or_refused(driver_for, EXAMPLES[name], {key: texts[0] if key == "domain" else texts})


@given(st.text(max_size=30))
def test_any_characters_are_read_or_refused(text):
    read_or_refused(driver_for, EXAMPLES["growth"], {"equations": f"y' = {text}"})


@settings(max_examples=300)
@given(st.sampled_from(sorted(EXAMPLES)), st.sampled_from(["utf-8", "utf-16", "json"]), st.data())
def test_a_damaged_file_is_read_or_refused(name, form, data):
    content = json.dumps(EXAMPLES[name]).encode() if form == "json" else examples()[name].encode(form)
    start = data.draw(st.integers(0, len(content)))
    end = start + data.draw(st.sampled_from([0, 1, 5, len(content)]))
    damaged = content[:start] + data.draw(st.binary(max_size=4)) + content[end:]
    read_or_refused(lambda: read_problem(read_document(damaged, "the body")))
