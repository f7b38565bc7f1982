"""Keeps what is slow to get again on local disk, for as long as the disk is willing.

Nothing here raises an error. Whoever keeps a value must be able to do without it.
"""

import os
import shutil
import threading
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from talglm.errors import DataError
from talglm.storage.spill import Spill, Spilled, taken_apart
from talglm.storage.temporary import folder

_caches: "WeakValueDictionary[str, DiskCache]" = WeakValueDictionary()  # this process's, by their tokens
_lock = threading.RLock()
# The last caches to close stay known, or a task that arrives late would open its cache afresh.
_recently_closed: "deque[DiskCache]" = deque(maxlen=64)


class DiskCache:
    """A temporary file of values. Sent to another process, it becomes that process's own such file.

    All the caches of a process share one budget, and together take at most half of the disk's free space.
    A file goes when it is closed, or when nothing refers to its cache or to any of its values.
    """

    def __init__(self, budget: float, token: str | None = None) -> None:
        """Allow the caches of this process `budget` bytes. The file is made only when it is needed."""
        self._budget = budget
        self._token = token or uuid.uuid4().hex
        self._spill = Spill(0)
        self._is_writable = True
        self._is_closed = False
        self._at_close: list[Callable[[], None]] = []
        with _lock:
            _caches[self._token] = self

    def __reduce__(self) -> tuple[Any, tuple[float, str]]:
        return _cache_of_this_process, (self._budget, self._token)

    def has_room(self, nbytes: int) -> bool:
        """Return whether this many more bytes may be kept."""
        if not self._is_writable:
            return False
        try:
            os.makedirs(folder(), exist_ok=True)
            free = shutil.disk_usage(folder()).free
        except OSError:
            return False
        with _lock:
            used = sum(cache._spill.file_bytes for cache in _caches.values())
        return used + nbytes <= min(self._budget, (used + free) / 2)

    def keep(self, value: Any) -> "Cached | None":
        """Write the value's arrays, and return its handle; or None if it cannot be kept."""
        outline, buffers = taken_apart(value)
        with _lock:  # so that no other thread takes the room meanwhile
            if value is None or not self.has_room(sum(buffer.raw().nbytes for buffer in buffers)):
                return None
            try:
                return Cached(self, self._spill.write(outline, buffers))
            except (DataError, OSError, ValueError):  # the disk has failed, or the file was closed meanwhile
                self._is_writable = False
                return None

    def call_at_close(self, action: Callable[[], None]) -> None:
        """Call the action when this process's file is closed, or at once if it has been."""
        with _lock:
            if self._is_closed:
                action()
            else:
                self._at_close.append(action)

    def close(self) -> None:
        """Give back this process's disk, and keep nothing more."""
        with _lock:
            self._is_writable = False
            self._is_closed = True
            self._spill.close()
            _recently_closed.append(self)
            while self._at_close:
                self._at_close.pop()()


def _cache_of_this_process(budget: float, token: str) -> DiskCache:
    with _lock:
        return _caches.get(token) or DiskCache(budget, token)


@dataclass(frozen=True)
class Cached:
    """A value in a disk cache. Sent to another process, it moves to that one's disk, or else becomes None."""

    cache: DiskCache
    content: Spilled

    def __reduce__(self) -> tuple[Any, tuple[DiskCache, Any]]:
        return DiskCache.keep, (self.cache, self.load())

    def load(self) -> Any:
        """Return the value, whose arrays take memory only while they are in use; or None if it is lost."""
        try:
            return self.content.load()
        except (OSError, ValueError):  # the file is closed or cut short, or cannot be mapped
            return None
