import pytest
from hypothesis import settings

from rmcserve import _core

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(params=_core.instruction_sets())
def instruction_set(request, monkeypatch):
    """Runs the test once for each instruction set of this machine."""
    monkeypatch.setenv("RMCSERVE_SIMD", request.param)
    return request.param
