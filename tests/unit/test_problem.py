"""The problem document: its keys, and its files as people save them."""

import json
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmcserve
from rmcserve._api import driver_for
from rmcserve._problem.keys import KEYS
from tests.support import GROWTH, comparable, refusal

CLEAN = """# Décroissance
kind = "ode"
equations = ["y' = -λ*y"]
conditions = ["y(0) = 1"]
estimate = ["y(1)"]
seed = 1

[parameters]
"λ" = 0.5
"""
AS_JSON = json.dumps(tomllib.loads(CLEAN), ensure_ascii=False, indent=1)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "problem.txt"
        path.write_bytes(content)
        return path

    return save


@pytest.mark.parametrize("text", [CLEAN, AS_JSON, CLEAN.replace("y'", "y’")], ids=["toml", "json", "curly prime"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_gives_the_clean_result_however_it_was_saved(saved, text, encoding, newline):
    result = rmcserve.solve(saved(text.replace("\n", newline).encode(encoding)))
    assert comparable(result) == comparable(rmcserve.solve(tomllib.loads(CLEAN)))


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (CLEAN.replace('"ode"', "“ode”").encode(), "line 2 has a typographic quote"),
        (AS_JSON.replace('"ode"', "“ode”").encode(), "line 2 has a typographic quote"),
        (CLEAN.replace("kind =", "kind\u00a0=").encode(), "no-break"),
        (CLEAN.replace("0.5", "−0.5").encode(), "typographic minus"),
        (CLEAN.encode("cp1252", "replace"), "byte 0xE9 on line 1"),
        (CLEAN.replace("0.5", "0,5").encode(), "line 9"),
        ((CLEAN + "atol = 1e-9").encode(), "above the first [table]"),
        (b'{"kind": "ode", "kind": "sde"}', "given twice"),
        (b'{"a": ' + b"[" * 100_000, "nested deeper"),
        (b"[1, 2]", "one problem"),
        (b" \n", "empty"),
        (f"```toml\n{CLEAN}```".encode(), "Markdown fence"),
        (f"// exported\n{AS_JSON}".encode(), "starts with a comment"),
        (b"PK\x03\x04", "office document"),
        (b"#" * 4_000_001, "4,000,000 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(saved, content, says):
    assert says in str(refusal(saved(content)))


def test_a_missing_file_is_named(tmp_path):
    assert "absent.toml: No such file" in str(refusal(tmp_path / "absent.toml"))


@pytest.mark.parametrize(
    ("keys", "field", "says"),
    [
        ({"equation": "y' = y"}, "equation", "did you mean 'equations'"),
        ({"kind": "odes"}, "kind", "did you mean 'ode'"),
        ({"kind": None}, "kind", "required"),
        ({"estimate": []}, "estimate", "required"),
        ({"conditions": [1]}, "conditions[0]", "a text"),
        ({"atol": -1}, "atol", "0 or more"),
        ({"atol": 0}, "atol", "above 0"),
        ({"rtol": float("nan")}, "rtol", "nan"),
        ({"confidence": 95}, "confidence", "0.95"),
        ({"samples": 10.5}, "samples", "whole number"),
        ({"seed": True}, "seed", "whole number"),
        ({"seed": 2**64}, "seed", "whole number"),
        ({"threads": 0}, "threads", "from 1"),
        ({"domain": "ball(0, 1)"}, "domain", "does not take"),
        ({"parameters": {"a b": 1}}, "parameters.a b", "not a name"),
        ({"parameters": {"a": [1, None]}}, "parameters.a[1]", "null"),
        ({"parameters": {"t": 1}}, "parameters.t", "independent variable"),
        ({"method": "rrcm"}, "method", "did you mean 'rrmc'"),
        ({"method": {"name": "rmc", "step": 0.1}}, "method.step", "no such option"),
        ({"method": {"control": 99}}, "method.control", "from 0 to 12"),
        ({"method": {"name": "rmc", "roulette": "none", "splitting": 2}}, "method", "one sample takes"),
    ],
)
def test_a_bad_key_is_named(keys, field, says):
    error = refusal(GROWTH, **keys)
    assert error.field == field
    assert says in error.message


def test_numpy_values_and_keywords_alone_are_accepted():
    keys = {**GROWTH, "equations": "y' = k*y", "estimate": "y(t)"}
    plain = rmcserve.solve(keys, parameters={"k": 2}, grid={"t": [0, 1, 2]}, samples=1000)
    arrays = rmcserve.solve(**keys, parameters={"k": np.float32(2)}, grid={"t": np.arange(3)}, samples=1e3)
    assert comparable(arrays) == comparable(plain)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "step", "t", "?"]), inner),
    max_leaves=4,
)


@given(st.sampled_from(KEYS), ANYTHING)
def test_any_value_is_accepted_or_refused(key, value):
    with suppress(rmcserve.ProblemError):
        assert driver_for(GROWTH, {key: value}).compiled.estimands


def test_the_limit_on_text_counts_a_methods_options():
    assert "characters" in refusal(GROWTH, method={"name": "rrmc", "control": " " * 300_000}).message
