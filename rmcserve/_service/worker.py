"""A worker process. It is sent jobs, and answers each with (event name, JSON, the job's state) until that ends."""

import json
import signal
import traceback
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection

from rmcserve._api import driver_for
from rmcserve._errors import ProblemError, SolveError
from rmcserve._service.faults import fault, fault_of
from rmcserve._service.store import Assignment, EventName, State

CANCEL = "cancel"


def work(connection: Connection) -> None:
    # Ctrl-C reaches the whole process group, and it is for the service to end its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A closed pipe means that the service has gone.
    with suppress(EOFError, OSError):
        while True:
            # A cancel may arrive just after its job has ended.
            if (message := connection.recv()) != CANCEL:
                for report in _reports(message, connection):
                    connection.send(report)


def _reports(job: Assignment, connection: Connection) -> Iterator[tuple[EventName, str, State]]:
    try:
        driver = driver_for(json.loads(job.problem), {"seed": job.seed})
        for result in driver.results(snapshots=True, cancelled=connection.poll):
            data = json.dumps(result.to_dict(), allow_nan=False)
            if result.status == "running":
                yield "estimate", data, "running"
            else:
                yield "result", data, "cancelled" if result.status == "cancelled" else "done"
    except (ProblemError, SolveError) as error:
        yield "error", fault_of(error), "failed"
    except Exception as error:
        traceback.print_exc()
        yield (
            "error",
            fault(500, f"rmcserve has a bug ({type(error).__name__}); see the service's log", code="internal"),
            "failed",
        )
