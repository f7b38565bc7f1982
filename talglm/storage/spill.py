"""Arrays that do not fit in memory, in a temporary file.

The file has no name, so nobody else can open it, and the system removes it however the process ends.
"""

import contextlib
import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

from talglm.storage.temporary import folder, writing

_ALIGNMENT = 64  # a cache line


class Spill:
    """A budget of memory, and a temporary file for what goes beyond it. Threads may share one."""

    def __init__(self, budget: int) -> None:
        """Allow `budget` bytes to stay in memory. The file is made only when it is needed."""
        self._room = budget
        self._lock = threading.Lock()
        self._end = 0  # of what has been written
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # another process cannot share the file

    @property
    def file_bytes(self) -> int:
        """The disk that the file takes."""
        return self._end

    def has_room(self, nbytes: int) -> bool:
        """Return whether this many bytes fit in the budget of memory, and if so, take them from it."""
        with self._lock:
            fits = nbytes <= self._room
            if fits:
                self._room -= nbytes
            return fits

    def write(self, outline: bytes, buffers: Sequence[pickle.PickleBuffer]) -> "Spilled":
        """Append the arrays' bytes to the file. The outline that gives them meaning stays in memory."""
        with self._lock, writing():
            if not self._file:
                self._file = tempfile.TemporaryFile(prefix="talglm-", dir=folder())  # noqa: SIM115
                weakref.finalize(self, _close, self._file)
            start = _rounded_up(self._end, mmap.ALLOCATIONGRANULARITY)  # where a mapping may begin
            self._file.seek(start)
            spans = []
            for buffer in buffers:
                at = self._file.seek(_rounded_up(self._file.tell(), _ALIGNMENT)) - start
                length = self._file.write(buffer.raw())
                spans.append(slice(at, at + length))
            self._file.write(b"\0")  # so that even empty arrays are inside the file
            self._file.flush()
            self._end = self._file.tell()
            return Spilled(self, outline, start, self._end - start, spans)

    def mapped(self, start: int, length: int) -> memoryview:
        """Return a part of the file, mapped into memory. Arrays come back as writable as they were."""
        assert self._file
        return memoryview(mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_COPY, offset=start))

    def close(self) -> None:
        """Close the file. Its space is free as soon as no array is a view of it."""
        self._end = 0
        if self._file:
            _close(self._file)


def taken_apart(value: Any) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """Return a value's outline, and the bytes of its arrays, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    return pickle.dumps(value, 5, buffer_callback=buffers.append), buffers


def store(value: Any, spill: Spill | None) -> "Stored":
    """Keep a value with its arrays: in memory if there is room or no spill, and otherwise on disk."""
    outline, buffers = taken_apart(value)
    nbytes = sum(buffer.raw().nbytes for buffer in buffers)
    if spill is None or spill.has_room(nbytes):
        return Stored(value, nbytes)
    return Stored(spill.write(outline, buffers), nbytes)


@dataclass(frozen=True)
class Stored:
    """A value that is kept for later passes, in memory or in a spill."""

    content: Any
    nbytes: int

    def __sizeof__(self) -> int:
        """Tell Dask's workers how much they hold, and so when to spill it themselves."""
        return self.nbytes

    def __reduce__(self) -> tuple[type, tuple[Any, int]]:
        return Stored, (self.load(), self.nbytes)

    @property
    def is_spilled(self) -> bool:
        """Whether the arrays are on disk."""
        return isinstance(self.content, Spilled)

    def load(self) -> Any:
        """Return the value."""
        return self.content.load() if self.is_spilled else self.content


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a full disk has been reported already
        file.close()


def _rounded_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


@dataclass(frozen=True)
class Spilled:
    """Where a value's arrays are in a spill's file."""

    spill: Spill
    outline: bytes
    start: int
    length: int
    spans: Sequence[slice]

    def load(self) -> Any:
        """Return the value. Its arrays are views of the file, and take memory only while they are in use."""
        view = self.spill.mapped(self.start, self.length)
        return pickle.loads(self.outline, buffers=[view[span] for span in self.spans])  # noqa: S301
