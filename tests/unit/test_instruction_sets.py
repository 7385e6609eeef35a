"""A cluster may mix processors, so all vector instruction sets have to end on the same digits."""

import tomllib

import pytest

import rmcserve
from rmcserve import _core
from rmcserve._examples import examples
from tests.support import comparable

VECTOR_SETS = [name for name in _core.instruction_sets() if name != "portable"]


@pytest.mark.skipif(len(VECTOR_SETS) < 2, reason="this CPU has at most one vector instruction set")
@pytest.mark.parametrize("name", examples())
def test_an_example_has_the_same_digits_on_each_vector_set(name, monkeypatch):
    problem = tomllib.loads(examples()[name])
    problem |= {key: 20 * problem[key] for key in ("atol", "rtol") if key in problem}
    results = []
    for instruction_set in VECTOR_SETS:
        monkeypatch.setenv("RMCSERVE_SIMD", instruction_set)
        results.append(comparable(rmcserve.solve(problem, seed=1)))
        assert results[-1]["details"].pop("instruction_set") == instruction_set
    assert results[1:] == results[:-1]
