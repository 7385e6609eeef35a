"""Whatever any process of the service has to say, its log holds only JSON."""

import os
import signal
import sys

import psutil
import pytest

from tests.services import Service, eventually
from tests.support import GROWTH

# Python runs this at the start of each process, and forked ones inherit the handler.
NOISE = """
import asyncio, logging, os, signal, sys, threading, warnings

class Doomed:
    def __del__(self):
        raise ValueError("in a finaliser")

async def fail_in_a_callback():
    asyncio.get_running_loop().call_soon(int, "in a callback")
    await asyncio.sleep(0)

def make_noise():
    import distributed

    logging.getLogger("distributed.client").warning("Couldn't gather %d keys", 1)
    logging.getLogger("distributed.core").info("chatter")
    loner = logging.getLogger("loner")
    loner.addHandler(logging.StreamHandler())
    loner.propagate = False
    loner.error("two\\nlines")
    warnings.warn("a Python warning")
    asyncio.run(fail_in_a_callback())
    Doomed()
    os.write(2, b"native \\xff %d" % os.getpid())
    raise ValueError("in a thread")

def on_signal(*_):
    thread = threading.Thread(target=make_noise)
    thread.start()
    thread.join()

signal.signal(signal.SIGUSR1, on_signal)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the noise is set off by SIGUSR1")
def test_libraries_warnings_and_uncaught_exceptions_are_logged_once_as_json_by_every_process(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(NOISE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with Service(tmp_path) as service:
        server = psutil.Process(service.process.pid)
        (fork_server,) = (child for child in server.children() if child.children())
        # These are two idle workers and the warden.
        forked = fork_server.children()
        assert len(forked) == 3
        for process in (server, fork_server, *forked):
            before = len(service.log())
            process.send_signal(signal.SIGUSR1)
            eventually(lambda start=before: "in a thread" in str(service.log()[start:]))
            entries = [entry for entry in service.log()[before:] if entry["event"] != "started"]
            dask, loner, warning, callback, finaliser, native, thread = entries
            assert (dask["event"], dask["logger"]) == ("Couldn't gather 1 keys", "distributed.client")
            assert (loner["event"], loner["level"]) == ("two\nlines", "error")
            assert "UserWarning: a Python warning" in warning["event"]
            assert (native["event"], native["text"]) == ("standard_error", f"native \ufffd {process.pid}")
            for entry, place in ((callback, "callback"), (finaliser, "finaliser"), (thread, "thread")):
                assert (entry["level"], entry["pid"]) == ("error", process.pid)
                assert f"in a {place}" in entry["traceback"].splitlines()[-1]
        assert service.post("/v1/solve", json=GROWTH).json()["status"] == "converged"
    assert service.log()[-1]["event"] == "stopped"
