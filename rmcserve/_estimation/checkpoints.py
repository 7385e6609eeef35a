"""Lets a later solve take over the samples of an earlier one.

A strategy sees no clock, so a fresh one asks for the same draws again. A stream's state at a count depends only on
what `_digest` covers. So saved states are a cache: a draw starts from the largest one that it does not pass, and
draws the rest. Losing a state costs time and never changes a digit, whether the later solve has the same goal or not.
"""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rmcserve import _core
from rmcserve._estimation.protocol import ResumableBackend, Round, Sampler, Summary

_WORTH_KEEPING = 1 / 64
"""An earlier state with less than this share of its stream's samples is cheap to draw again."""
_KEPT_BYTES = 64_000_000
"""Past this, only each stream's last state is kept."""


class SavedState(NamedTuple):
    """The merged samples of one stream at one count."""

    stream: int
    samples: int
    digest: str
    checksum: int
    content: bytes


@dataclass(frozen=True)
class Checkpoint:
    """How far a solve has come. One from `Recorder.checkpoint` holds only what has changed since the last."""

    rounds: int = 0
    seconds: float = 0.0
    states: Sequence[SavedState] = ()
    dropped: Sequence[tuple[int, int]] = ()
    """The streams and counts of states to forget, before `states` are added."""


@cache
def core_digest() -> str:
    """A digest of the core's build, since two builds of one version may differ in their digits."""
    return hashlib.sha256(_core.__version__.encode() + Path(_core.__file__).read_bytes()).hexdigest()


@dataclass
class _Stream:
    sampler: Sampler
    digest: str
    ahead: list[SavedState]
    """Saved states that the solve has not reached."""
    samples: int = 0
    wanted: int = 0
    sizes: dict[int, int] = field(default_factory=dict)
    """By count, the bytes of the saved states that it has reached."""
    asked: set[int] = field(default_factory=set)


class Recorder:
    """A back end around another one, which saves its samples and takes over saved ones."""

    def __init__(self, backend: ResumableBackend, start: Checkpoint, clock: Callable[[], float]) -> None:
        self.seed = backend.seed
        self.reused_samples = 0
        self.is_behind = start.rounds > 0
        """While it is, the solve repeats what an earlier one has already reported."""
        self._backend, self._clock, self._head_start = backend, clock, 0.0
        self._rounds = 0
        self._saved_rounds, self._saved_seconds = start.rounds, start.seconds
        """When the last state was recorded. Planning since then would be done again, so it is not counted."""
        self._unclaimed: dict[int, list[SavedState]] = {}
        for state in start.states:
            self._unclaimed.setdefault(state.stream, []).append(state)
        self._streams: dict[int, _Stream] = {}
        self._drawing: list[_Stream] = []
        self._array_digests: dict[int, bytes] = {}
        self._new: dict[tuple[int, int], SavedState] = {}
        self._dropped: list[tuple[int, int]] = []
        self._bytes = 0

    def seconds(self) -> float:
        """The time spent of the budget. Catching up is free, unless it takes longer than getting there did."""
        return self._clock() + self._head_start

    def checkpoint(self) -> Checkpoint:
        """What has changed since the last checkpoint."""
        self._record()
        changes = Checkpoint(self._saved_rounds, self._saved_seconds, list(self._new.values()), self._dropped)
        self._new, self._dropped = {}, []
        return changes

    def start_round(self, work: Round) -> None:
        """Begin each draw from the largest saved state that it does not pass."""
        drawing = [self._stream(draw.sampler) for draw in work.draws]
        for stream, draw in zip(drawing, work.draws, strict=True):
            stream.wanted = draw.samples
            stream.asked.add(draw.samples)
            self._skip_ahead(stream)
        self._backend.start_round(work)
        self._drawing = drawing
        self._rounds += 1
        if self.is_behind and self._rounds == self._saved_rounds:
            self.is_behind, self._head_start = False, max(self._saved_seconds - self._clock(), 0.0)

    def wait(self, seconds: float) -> bool:
        """Record the streams' states once the round is done."""
        if is_done := self._backend.wait(seconds):
            self._record()
            self._drawing = []
        return is_done

    def close(self) -> None:
        """Record the samples so far, and stop the back end."""
        self._record()
        self._drawing = []
        self._backend.close()

    def details(self) -> dict[str, Any]:
        """The back end's details."""
        return self._backend.details()

    def summary(self, sampler: Sampler) -> Summary:
        """The back end's summary."""
        return self._backend.summary(sampler)

    def results(self) -> list[Any]:
        """The results of the back end's tasks, which are never saved."""
        return self._backend.results()

    def _digest(self, sampler: Sampler) -> str:
        origin = (core_digest(), *map(self.details().get, ("instruction_set", "adapter")), self.seed, sampler.stream)
        digest = hashlib.sha256(f"{origin}{sampler.plan}".encode())
        for array in sampler.arrays:
            # Streams hold on to their samplers, so an id is never used again.
            if id(array) not in self._array_digests:
                self._array_digests[id(array)] = array.dtype.str.encode() + hashlib.sha256(array.data).digest()
            digest.update(self._array_digests[id(array)])
        return digest.hexdigest()

    def _stream(self, sampler: Sampler) -> _Stream:
        if sampler.stream not in self._streams:
            stream = self._streams[sampler.stream] = _Stream(sampler, self._digest(sampler), [])
            for state in self._unclaimed.pop(sampler.stream, ()):
                if state.digest == stream.digest and state.checksum == zlib.crc32(state.content):
                    stream.ahead.append(state)
                else:
                    self._reject(state)
        return self._streams[sampler.stream]

    def _reject(self, state: SavedState) -> None:
        """The earlier solve cannot be followed, so this one is a fresh start with a whole budget."""
        self._dropped.append((state.stream, state.samples))
        if self.is_behind:
            self.is_behind, self._saved_rounds, self._saved_seconds = False, 0, 0.0

    def _skip_ahead(self, stream: _Stream) -> None:
        reached = [state for state in stream.ahead if state.samples <= stream.wanted]
        if not reached:
            return
        stream.ahead = [state for state in stream.ahead if state.samples > stream.wanted]
        *passed, best = sorted(reached, key=lambda state: state.samples)
        self._dropped += [(state.stream, state.samples) for state in passed]
        try:
            self._backend.restore(stream.sampler, best.content)
        except ValueError:
            self._reject(best)
            return
        self.reused_samples += best.samples - stream.samples
        self._advance(stream, best.samples, len(best.content))

    def _record(self) -> None:
        for stream in self._drawing:
            if stream.samples < stream.wanted:
                samples, content = self._backend.state(stream.sampler)
                if samples > stream.samples:
                    saved = SavedState(stream.sampler.stream, samples, stream.digest, zlib.crc32(content), content)
                    self._new[saved.stream, samples] = saved
                    self._advance(stream, samples, len(content))
                    if not self.is_behind:
                        self._saved_rounds, self._saved_seconds = self._rounds, self.seconds()

    def _advance(self, stream: _Stream, samples: int, size: int) -> None:
        """Of earlier states, a replay needs only those at counts that the strategy asked for."""
        self._bytes += size
        for count in list(stream.sizes):
            if count not in stream.asked or count < _WORTH_KEEPING * samples or self._bytes > _KEPT_BYTES:
                self._bytes -= stream.sizes.pop(count)
                self._new.pop((stream.sampler.stream, count), None)
                self._dropped.append((stream.sampler.stream, count))
        stream.samples, stream.sizes[samples] = samples, size
