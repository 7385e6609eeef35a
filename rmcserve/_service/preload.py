"""Imported once by the process that workers are forked from, so that a new one is ready in milliseconds."""

import gc
import importlib
import pkgutil
import signal

from rmcserve import _io, _methods
from rmcserve._estimation.checkpoints import core_digest
from rmcserve._service.logs import format_all_records

format_all_records()
# It leaves by itself, after the service and the last worker.
signal.signal(signal.SIGTERM, signal.SIG_IGN)

importlib.import_module("rmcserve._service.worker")
for _package in (_methods, _io):
    for _module in pkgutil.walk_packages(_package.__path__, f"{_package.__name__}."):
        importlib.import_module(_module.name)
core_digest()
# The collector would otherwise write to every shared page.
gc.freeze()
