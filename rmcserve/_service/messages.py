"""What the service and a worker send each other. Results travel as JSON text, which the service seldom parses."""

import ctypes
import json
import pickle
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, TypeAlias

import numpy as np

from rmcserve._estimation.checkpoints import Checkpoint

LENGTH = struct.Struct("!Q")
EndState: TypeAlias = Literal["done", "failed", "cancelled"]


class Order(IntEnum):
    """What the service wants of a busy worker."""

    GO_ON = 0
    CANCEL = 1
    SAVE_AND_STOP = 2


class Control(ctypes.Structure):
    """Memory that the service writes and a worker reads, so that a busy worker need not read its socket."""

    _fields_ = (("paused_seconds", ctypes.c_double), ("order", ctypes.c_int))


@dataclass(frozen=True)
class Read:
    """A request to check a problem, which is answered by `Reading` or `Failure`."""

    body: bytes
    refinement: bytes | None = None


@dataclass(frozen=True)
class Solve:
    """A request to solve. Any number of `Snapshot` and `Progress` come before `Answer`, `Failure` or `Stopped`."""

    problem: str
    seed: int
    checkpoint: Checkpoint
    snapshot: str | None
    """The latest that the job's readers have seen. The worker shows nothing that has less work behind it."""


@dataclass(frozen=True)
class Reading:
    """A problem that has passed its checks, with what the service stores of it."""

    problem: str
    kind: str
    estimate: str
    """A JSON list of texts, shortened for listings."""
    seed: int
    uploads: list[str]
    description: str


@dataclass(frozen=True)
class Snapshot:
    """The estimates so far, as the JSON of a result."""

    result: str


@dataclass(frozen=True)
class Progress:
    """What is to be saved, so that another worker could go on from here."""

    checkpoint: Checkpoint
    reused_samples: int


@dataclass(frozen=True)
class Answer:
    """The result of a solve, with its last checkpoint, from which a refinement starts."""

    status: str
    result: str
    progress: Progress
    is_idle: bool
    """Whether the worker is free of tasks, which a run that is cut short may leave on its threads."""


@dataclass(frozen=True)
class Failure:
    """The fault that ended a request."""

    fault: str
    traceback: str | None = None
    """Only a bug has one."""


@dataclass(frozen=True)
class Stopped:
    """The worker has obeyed an order, and has nothing newer to show."""


Message: TypeAlias = Read | Solve | Reading | Snapshot | Progress | Answer | Failure | Stopped


def restated(result: str, status: str | None = None) -> str:
    """Give a result's JSON and all its values one status, which is by default the result's."""
    plain = json.loads(result)
    plain["status"] = status or plain["status"]
    for estimate in plain["estimates"]:
        shape = [len(axis) for axis in estimate.get("grid", {}).values()]
        estimate["status"] = np.full(shape, plain["status"]).tolist()
    return json.dumps(plain, separators=(",", ":"))


def packed(message: Message) -> bytes:
    """Pickle a message, and put its length in front."""
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(content)) + content
