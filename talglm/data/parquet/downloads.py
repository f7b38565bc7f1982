"""Copies the columns in use from remote Parquet files to local disk, ahead of the tasks that decode them.

A download never fails. What it has not copied, the task fetches itself, and so meets any error itself.
"""

import contextlib
import threading
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from cachetools import TTLCache

from talglm import lazy_dask
from talglm.data.files.listing import File
from talglm.data.parquet.open_files import footer_of
from talglm.storage import RemoteFile
from talglm.storage.copied_file import Copy
from talglm.storage.disk_cache import DiskCache

_FEWEST_CONNECTIONS, _MOST_CONNECTIONS = 8, 32  # of one process; in between, it has one for each core
_REQUEST_BYTES = 4 << 20  # so that all the connections work on the row group that is wanted first
_MOST_SENT_BYTES = 128 << 20  # to other workers, in a second; they fetch the rest from the store
_SMALL_GAP = 1024  # bytes between two columns, which are not worth a second request


class Download:
    """Some columns of some row groups of one file. Whichever thread comes first copies them."""

    def __init__(
        self,
        file: File,
        row_groups: Sequence[int],
        columns: set[str],
        disk: DiskCache,
        copies: Sequence[Copy] | None = None,
    ) -> None:
        self.columns = columns
        self._file = file
        self._row_groups = row_groups
        self._disk = disk
        self._copies = copies
        self._lock = threading.Lock()
        self._has_left = False  # for another process

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Send the copies along to the worker that has taken over the task, or leave them for it to make."""
        self._has_left = True
        with self._lock:
            copies = self._copies
        n_bytes = sum(copy.end - copy.start for copy in copies or () if copy.content)
        if not _may_send(n_bytes):
            copies = None
        return Download, (self._file, self._row_groups, self.columns, self._disk, copies)

    def begin(self) -> None:
        """Copy in the background, after the downloads that began earlier, unless it is dropped by then."""
        with contextlib.suppress(RuntimeError):  # the cache is closed, or no thread can start
            _threads_of(self._disk).downloads.submit(_copy_if_wanted, weakref.ref(self))

    def copies(self) -> Sequence[Copy]:
        """Wait for the copies, and return them. They lack content if the disk or the store has failed."""
        with self._lock:
            if self._copies is None:
                self._copies = [Copy(0, self._file.size, None)]
                if self._disk.has_room(1):
                    with contextlib.suppress(Exception):
                        self._copies = self._copied()
            return self._copies

    def _copied(self) -> list[Copy]:
        """Fetch the columns with several requests at once, and check that the file is still the same."""
        ranges = list(_requests(_column_ranges(footer_of(self._file), self._row_groups, self.columns)))
        copies = list(_threads_of(self._disk).requests.map(partial(_copy, self._file, self._disk), ranges))
        if any(copy.content for copy in copies):
            self._file.check_unchanged()
        return copies


_sent: TTLCache[object, int] = TTLCache(_MOST_SENT_BYTES, ttl=1, getsizeof=int)  # in the last second
_sent_lock = threading.Lock()


def _may_send(n_bytes: int) -> bool:
    """Return whether this process may send so many more bytes of copies just now, and if so, count them.

    Dask takes downloads to be tiny. When a worker joins or retires, it would put a whole disk in one message.
    """
    with _sent_lock:
        _sent.expire()
        if not 0 < n_bytes <= _sent.maxsize - _sent.currsize:
            return False
        _sent[object()] = n_bytes
        return True


def _copy_if_wanted(reference: "weakref.ref[Download]") -> None:
    download = reference()
    if download and not download._has_left:
        download.copies()


def _copy(file: File, disk: DiskCache, byte_range: tuple[int, int]) -> Copy:
    """Make one request, and write its bytes to the disk. Ask for nothing that the disk would not take."""
    start, end = byte_range
    if not disk.has_room(end - start):
        return Copy(start, end, None)
    content = RemoteFile(file.location, file.size).read_range(start, end)
    return Copy(start, end, disk.keep(np.frombuffer(content, np.uint8)))


def _column_ranges(metadata: Any, row_groups: Iterable[int], columns: Collection[str]) -> list[list[int]]:
    """Return where these columns start and end in the file, in order, with neighbours joined."""
    leaves = [at for at in range(metadata.num_columns) if metadata.schema.column(at).path in columns]
    chunks = (metadata.row_group(group).column(leaf) for group in row_groups for leaf in leaves)
    joined: list[list[int]] = []
    for start, size in sorted((_start_of(chunk), chunk.total_compressed_size) for chunk in chunks):
        if joined and start - joined[-1][1] <= _SMALL_GAP:
            joined[-1][1] = start + size
        else:
            joined.append([start, start + size])
    return joined


def _start_of(chunk: Any) -> int:
    """Return where a column's first page is. Some writers give 0 for a dictionary page that is absent."""
    return int(min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset))


def _requests(ranges: Iterable[Sequence[int]]) -> Iterator[tuple[int, int]]:
    """Yield the ranges, cut to the size of one request."""
    for start, end in ranges:
        for at in range(start, end, _REQUEST_BYTES):
            yield at, min(at + _REQUEST_BYTES, end)


class _Threads(NamedTuple):
    """The threads of one session in one process. A download waits on its own thread for its requests."""

    downloads: ThreadPoolExecutor
    requests: ThreadPoolExecutor

    def stop(self) -> None:
        """Drop the work that has not begun. Each thread ends after its current request."""
        for pool in self:
            pool.shutdown(wait=False, cancel_futures=True)


_threads: "weakref.WeakKeyDictionary[DiskCache, _Threads]" = weakref.WeakKeyDictionary()


def _threads_of(disk: DiskCache) -> _Threads:
    """Return the threads that fill this cache. They start when they are needed, and end when it closes."""
    n_connections = min(max(lazy_dask.CPU_COUNT, _FEWEST_CONNECTIONS), _MOST_CONNECTIONS)
    pools = (ThreadPoolExecutor(n_connections, f"talglm-{name}") for name in _Threads._fields)
    new = _Threads(*pools)
    threads = _threads.setdefault(disk, new)
    if threads is new:
        disk.call_at_close(threads.stop)
    return threads
