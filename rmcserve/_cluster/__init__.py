"""The back end for Dask. Only this module can be imported without `distributed`.

connection  the client, and what its failures mean
pace        how long samples take, and so how large tasks should be
backend     a round as tasks, and their replies merged
errands     what a worker does
"""

import re
from importlib.util import find_spec
from typing import Any

from rmcserve._backends import ThreadBackend
from rmcserve._errors import ProblemError, shorten
from rmcserve._problem import Problem


def checked_address(text: str, source: str) -> str:
    if find_spec("distributed") is None:
        raise ProblemError("a cluster needs Dask: pip install 'rmcserve[cluster]'", field=source)
    if not re.fullmatch(r"(?:[a-z]+://)?(?:[\w.-]+|\[[\da-fA-F:.]+\]):\d{1,5}", text):
        raise ProblemError(f"expected an address like tcp://127.0.0.1:8786, not '{shorten(text)}'", field=source)
    return text


def backend_for(problem: Problem, seed: int, cluster: Any, is_lazy: bool = False) -> ThreadBackend:
    """A cluster that `is_lazy` is not called until there is work for it."""
    if cluster is None:
        return ThreadBackend(problem, seed)
    if not (hasattr(cluster, "submit") or hasattr(cluster, "scheduler_address")):
        checked_address(cluster if isinstance(cluster, str) else repr(cluster), "cluster")
    from rmcserve._cluster.backend import ClusterBackend

    return ClusterBackend(problem, seed, cluster, is_lazy)
