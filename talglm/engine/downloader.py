"""Has each remote byte fetched once in a session, whichever reads want it, and before the task needs it.

A chunk's *downloads* are on the disk of the process that reads it. On a cluster they are a future, so Dask
moves them with a task that another worker takes over, and makes them again if their worker is lost.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from talglm import lazy_dask
from talglm.data.source import Chunks, RemoteChunk
from talglm.storage.disk_cache import DiskCache

if TYPE_CHECKING:
    from talglm.engine.cluster import Cluster

_MOST_FUTURES = 512  # past this many chunks, neighbours share one


class Downloader:
    """Begins the downloads that each read needs, and holds them until the session ends."""

    def __init__(self, disk: DiskCache, cluster: "Cluster | None") -> None:
        self.disk = disk
        self._cluster = cluster
        self._items: Sequence[Any] = ()  # the chunks that the numbers below refer to
        self._columns: dict[int, set[str]] = defaultdict(set)  # by chunk, those that have been asked for
        self._downloads: dict[int, Any] = {}  # by group of neighbours: `_Downloads`, or its future

    def begin(self, chunks: Chunks, numbers: Sequence[int]) -> dict[int, Any]:
        """Begin to copy, in order, what these chunks still lack. Return by number what reads the copies."""
        if chunks.items != self._items:  # their numbers mean other rows
            self.forget()
        self._items = chunks.items
        groups = {number: number * _MOST_FUTURES // len(chunks) for number in numbers}
        wanted: dict[int, dict[int, tuple[RemoteChunk, set[str]]]] = defaultdict(dict)
        for number, group in groups.items():
            columns = set(chunks.remote_columns) - self._columns[number]
            if columns:
                wanted[group][number] = chunks.items[number], columns
                self._columns[number] |= columns
        for group, of_group in wanted.items():
            arguments = (self._downloads.get(group), of_group, self.disk)
            if self._cluster:
                place = min(of_group) / len(chunks)
                self._downloads[group] = self._cluster.submit_first(place, _download, *arguments)
            else:
                self._downloads[group] = _download(*arguments)
        return {
            number: lazy_dask.Task(None, _chunk_of, self._downloads[group], number)
            for number, group in groups.items()
        }

    def forget(self) -> None:
        """Let go of the downloads. Those that have not begun never will."""
        if self._cluster:
            for future in self._downloads.values():
                future.release()
        self._downloads.clear()
        self._columns.clear()


class _Downloads:
    """Some neighbouring chunks by their numbers, each with all that has been downloaded for it."""

    def __init__(self, chunks: Mapping[int, RemoteChunk]) -> None:
        self.chunks = chunks


def _download(
    earlier: _Downloads | None, wanted: Mapping[int, tuple[RemoteChunk, set[str]]], disk: DiskCache
) -> _Downloads:
    """Begin to copy these columns of these chunks, and return at once, with the earlier downloads too."""
    chunks = dict(earlier.chunks) if earlier else {}
    for number, (chunk, columns) in wanted.items():
        chunks[number] = chunks.get(number, chunk).downloading(columns, disk)
    return _Downloads(chunks)


def _chunk_of(downloads: _Downloads, number: int) -> RemoteChunk:
    return downloads.chunks[number]
