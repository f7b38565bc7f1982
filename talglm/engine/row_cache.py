"""Keeps encoded chunks between reads: in memory as far as its budget reaches, and then on local disk.

A chunk that is not kept, or that the disk has lost, is read and encoded again.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import Any

from talglm.data.encode.shared_encoding import EncodedPart, Encoders
from talglm.data.source import Chunk
from talglm.engine.runner import Runner
from talglm.engine.tasks import Watch
from talglm.storage.disk_cache import Cached, DiskCache

Part = EncodedPart | int
"""A block, or after the blocks of a batch, the number of rows that it had."""


@dataclass(frozen=True)
class _InMemory:
    """A chunk's blocks."""

    blocks: Sequence[Part]

    def __sizeof__(self) -> int:
        return sum(block.__sizeof__() for block in self.blocks)

    def parts(self, number: int, encoders: Encoders) -> Iterable[Part]:
        """Return the blocks."""
        return self.blocks


class _OnDisk:
    """A chunk that writes its blocks to the disk as it is first encoded, and then reads them from there.

    Sent to another worker, it leaves them behind and starts again.
    """

    def __init__(self, chunk: Chunk, disk: DiskCache) -> None:
        self._chunk = chunk
        self._disk = disk
        self._batches: list[Cached] | None = None  # once the disk has them all

    def __reduce__(self) -> tuple[type, tuple[Chunk, DiskCache]]:
        return _OnDisk, (self._chunk, self._disk)

    def parts(self, number: int, encoders: Encoders) -> Iterator[Part]:
        """Yield the blocks, from the disk if it has them."""
        encoded = encoders.parts(number, self._chunk)  # which reads nothing until it is asked
        return self._writing(encoded) if self._batches is None else _loading(self._batches, encoded)

    def _writing(self, encoded: Iterator[Part]) -> Iterator[Part]:
        """Yield the parts, and write them a batch at a time, since a batch's blocks may share arrays."""
        written = []
        batch = []
        for part in encoded:
            yield part
            batch.append(part)
            if isinstance(part, int):
                cached = self._disk.keep(batch)
                batch = []
                if cached is None:
                    yield from encoded
                    return
                written.append(cached)
        self._batches = written


def _loading(batches: Sequence[Cached], encoded: Iterator[Part]) -> Iterator[Part]:
    """Yield the parts from the disk. From the first batch that it has lost, take them from `encoded`."""
    n_yielded = 0
    for cached in batches:
        parts = cached.load()
        if parts is None:
            yield from islice(encoded, n_yielded, None)
            return
        n_yielded += len(parts)
        yield from parts


@dataclass(frozen=True)
class Encoded:
    """Some chunks that are kept as encoded blocks. In later reads it stands in for each of them."""

    chunks: Mapping[int, _InMemory | _OnDisk]  # by their numbers

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold in memory
        return sum(chunk.__sizeof__() for chunk in self.chunks.values())


@dataclass(frozen=True)
class Keeping:
    """Which chunks one read adds to the cache, and the task that encodes them."""

    encoders: Encoders
    in_memory: Collection[int]
    on_disk: Collection[int]
    disk: DiskCache | None

    def __contains__(self, number: int) -> bool:
        return number in self.in_memory or number in self.on_disk

    def encode(self, chunks: Mapping[int, Chunk], watch: Watch) -> Encoded:
        """Return what stands in for these chunks. Their rows are counted when they are summed."""
        kept: dict[int, _InMemory | _OnDisk] = {}
        for number, chunk in chunks.items():
            if self.disk and number in self.on_disk:
                kept[number] = _OnDisk(chunk, self.disk)
                continue
            blocks = []
            for part in self.encoders.parts(number, chunk):
                watch.batch(number, 0)
                blocks.append(part)
            kept[number] = _InMemory(blocks)
        return Encoded(kept)


class RowCache:
    """Decides where one scanner's chunks are kept, and holds what stands in for them."""

    def __init__(
        self, runner: Runner, sizes: Sequence[int], row_bytes: float, budget: int, disk: DiskCache | None
    ) -> None:
        """Plan for chunks of these sizes, in rows, and for `budget` bytes of memory."""
        self._runner = runner
        self._sizes = sizes
        self._row_bytes = row_bytes
        self._budget = budget
        self._disk = disk
        self._in_memory: set[int] = set()
        self.kept: dict[int, Any] = {}  # by the chunk's number: an `Encoded`, or on a cluster its future
        self.bytes_held_by_fits = 0.0

    @property
    def n_in_memory(self) -> int:
        """The number of chunks that are kept in memory."""
        return len(self._in_memory)

    @property
    def _room(self) -> float:
        """How many more rows the memory may keep. It is negative if it holds too many."""
        if not self._budget:
            return 0.0
        room = self._budget / self._row_bytes
        if room < sum(self._sizes):  # reading then goes on, and needs its own memory
            room = room / 2 - self.bytes_held_by_fits / self._row_bytes
        return room - sum(self._sizes[number] for number in self._in_memory)

    def plan(self, numbers: Iterable[int], encoders: Encoders) -> Keeping:
        """Return where these chunks are to be kept: the first in memory, for as long as there is room."""
        new = [number for number in numbers if number not in self.kept] if self._budget else []
        room = self._room
        totals = accumulate(self._sizes[number] for number in new)
        in_memory = {number for number, total in zip(new, totals, strict=True) if total <= room}
        on_disk = set(new) - in_memory if self._disk else set()
        return Keeping(encoders, in_memory, on_disk, self._disk)

    def add(self, keeping: Keeping, kept: Mapping[int, Any]) -> None:
        """Hold what a read has kept by that plan."""
        self.kept |= kept
        self._in_memory.update(keeping.in_memory)

    def release_excess(self, numbers: Iterable[int]) -> None:
        """Drop as many of these chunks, which have just been read, as the memory has lost the room for."""
        if not self.bytes_held_by_fits:
            return
        for number in numbers:
            if number in self._in_memory and self._room < 0:
                self._in_memory.remove(number)
                kept = self.kept.pop(number)
                # One future may stand for several chunks.
                if self._runner.cluster and not any(kept is other for other in self.kept.values()):
                    kept.release()

    def close(self) -> None:
        """Free the cache now. Tracebacks, Dask's own too, would keep it until Python collects cycles."""
        kept = self.kept
        self.kept = {}
        if self._runner.cluster:
            for future in kept.values():
                future.release()
        if self._disk:
            self._runner.close_disk_cache(self._disk)
