"""Reads the record batches of Feather files, in batches of a size that suits a task."""

import io
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow as pa

from talglm.data.column_types import conformed
from talglm.data.feather.messages import Message, begins_as_feather
from talglm.data.files.handles import opened
from talglm.data.files.listing import File
from talglm.data.files.partitions import key_as
from talglm.data.source import Types, batch_rows
from talglm.errors import DataError
from talglm.storage import RemoteFile

_STREAM_BUFFER = 8 << 20  # bytes of a remote stream for one request, however small its messages are


def reading(file: File, *, is_mapped: bool = False) -> AbstractContextManager[Any]:
    """Open a Feather file. Whatever goes wrong becomes an error naming it."""
    return opened(file, _diagnosis, is_mapped=is_mapped)


def _diagnosis(file: File, error: Exception) -> str:
    """Return the message for an error in reading: an unknown type, a damaged file or another format."""
    location = file.location
    reason = str(error).strip().rstrip(".")
    if isinstance(error, pa.ArrowNotImplementedError):
        return f"{location} holds something that pyarrow cannot read: {reason}. Write it again without that."
    head = RemoteFile(location, file.size).read(8)
    if not head or begins_as_feather(head):
        return f"{location} is damaged or cut short: {reason}. Write it again, or remove it."
    return (
        f"{location} is not a Feather file. If it only lies among Feather files, choose those with a glob "
        "such as 'folder/*.arrow'."
    )


class RowGroup(NamedTuple):
    """A record batch, or some rows of a large one."""

    number: int  # of the batch in its file
    batch: Message
    first_row: int
    n_rows: int


@dataclass(frozen=True, slots=True)
class FeatherSpan:
    """Adjacent row groups of one file, which one task reads together."""

    file: File
    row_groups: Sequence[RowGroup]
    needed: Sequence[Message]  # what Arrow must read of a stream before them; nothing for the file format
    places: Mapping[str, int]  # of the columns in the file
    partition: Mapping[str, pa.Scalar]  # the columns that the file does not store, each with its one value

    @property
    def n_rows(self) -> int:
        """The number of rows in all the row groups."""
        return sum(group.n_rows for group in self.row_groups)

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        """Yield the rows in the wanted types, with the partition's columns."""
        partition = {key: value for key, value in self.partition.items() if key in types}
        keys = {key: key_as(types[key], self.file, key, value) for key, value in partition.items()}
        names = [name for name in types if name not in keys]
        self.file.check_unchanged()
        with reading(self.file, is_mapped=self._is_mapped) as handle:
            for batch in _resized(self._stored(handle, names), batch_rows(len(types))):
                columns = {name: batch.column(name) for name in names}
                columns |= {key: pa.repeat(value, batch.num_rows) for key, value in keys.items()}
                try:
                    yield conformed(columns, types, batch.num_rows)
                except DataError as error:
                    raise DataError(f"{self.file.location}: {error}") from None
        self.file.check_unchanged()

    @property
    def _is_mapped(self) -> bool:
        """Whether only a part of some batch is wanted, which Arrow can read only from a mapped file.

        No other is mapped, since to cut a mapped file short would end the process, without an error.
        """
        return any(group.n_rows < group.batch.n_rows for group in self.row_groups)

    def _stored(self, handle: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
        """Yield these columns of each row group, as they are stored."""
        if not names:
            yield from (conformed({}, {}, group.n_rows) for group in self.row_groups)
            return
        by_batch = [list(groups) for _, groups in groupby(self.row_groups, lambda group: group.number)]
        whole_batches = self._whole_batches(handle, names, [groups[0].number for groups in by_batch])
        for groups in by_batch:
            whole = next(whole_batches, None)
            if whole is None or whole.num_rows != groups[0].batch.n_rows:
                raise OSError("a record batch does not have the rows that its header promises")
            for group in groups:
                yield whole.select(names).slice(group.first_row, group.n_rows)

    def _whole_batches(self, handle: Any, names: list[str], numbers: list[int]) -> Iterator[pa.RecordBatch]:
        """Return the record batches with these numbers, which have at least the named columns."""
        # From a mapped file Arrow would copy the chosen columns whole, but copies nothing if none is chosen.
        fields = None if self._is_mapped else sorted(self.places[name] for name in names)
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        if not self.needed:
            return map(pa.ipc.open_file(handle, options=options).get_batch, numbers)
        ranges = [(message.start, message.end) for message in self.needed]
        ranges.append((self.row_groups[0].batch.start, self.row_groups[-1].batch.end))
        stream = pa.PythonFile(_Spliced(handle, ranges), "r")
        if not self.file.location.is_local:
            stream = pa.BufferedInputStream(stream, _STREAM_BUFFER)
        return (batch for batch in pa.ipc.open_stream(stream, options=options) if batch.num_rows)


class _Spliced(io.RawIOBase):
    """Some ranges of a file's bytes, read one after the other as if they were all of it."""

    def __init__(self, handle: Any, ranges: Iterable[tuple[int, int]]) -> None:
        self._handle = handle
        self._ranges = deque(ranges)

    def readable(self) -> bool:
        """Return True, as io's interface asks."""
        return True

    def read(self, size: int = -1) -> Any:
        """Return this many bytes, or all that are left. Those of a mapped file are not copied."""
        read = getattr(self._handle, "read_buffer", self._handle.read)
        parts = []
        while size and self._ranges:
            start, end = self._ranges.popleft()
            if 0 < size < end - start:
                self._ranges.appendleft((start + size, end))
                end = start + size
            self._handle.seek(start)
            parts.append(read(end - start))
            size -= end - start
        return parts[0] if len(parts) == 1 else b"".join(parts)


def _resized(batches: Iterable[pa.RecordBatch], most_rows: int) -> Iterator[pa.RecordBatch]:
    """Yield the rows in batches of up to so many, by cutting long ones and joining short ones.

    Each is a copy, so that no cache of it holds on to a mapped file, or to the columns that are not in use.
    """
    waiting: list[pa.RecordBatch] = []
    n_waiting = 0
    for whole in batches:
        for start in range(0, whole.num_rows, most_rows):
            batch = whole.slice(start, most_rows)
            batch.validate(full=True)  # Arrow takes offsets and indices on trust, and bad ones would crash it
            is_full = n_waiting + len(batch) > most_rows
            if waiting and (is_full or not _have_one_dictionary(waiting[0], batch)):
                yield pa.concat_batches(waiting)
                waiting, n_waiting = [], 0
            waiting.append(batch)
            n_waiting += len(batch)
    if waiting:
        yield pa.concat_batches(waiting)


def _have_one_dictionary(first: pa.RecordBatch, second: pa.RecordBatch) -> bool:
    """Return whether each categorical has the same levels in both. Joined, others would get a new order."""
    pairs = zip(first.columns, second.columns, strict=True)
    return all(a.dictionary.equals(b.dictionary) for a, b in pairs if isinstance(a, pa.DictionaryArray))
