"""Where samples are drawn and tasks are run: on `threads`, on a `gpu`, or on a Dask `cluster`."""

from typing import Any

from rmcserve._backends.cluster import checked_address
from rmcserve._backends.gpu import GpuBackend
from rmcserve._backends.threads import ThreadBackend
from rmcserve._problem.keys import Problem


def backend_for(problem: Problem, seed: int, cluster: Any, is_lazy: bool = False) -> ThreadBackend:
    """A cluster that `is_lazy` is not called until there is work for it. A GPU is always this machine's."""
    if problem.device == "gpu":
        return GpuBackend(problem, seed)
    if cluster is None:
        return ThreadBackend(problem, seed)
    if not (hasattr(cluster, "submit") or hasattr(cluster, "scheduler_address")):
        checked_address(cluster if isinstance(cluster, str) else repr(cluster), "cluster")
    from rmcserve._backends.cluster.backend import ClusterBackend

    return ClusterBackend(problem, seed, cluster, is_lazy)
