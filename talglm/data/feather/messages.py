"""Finds where a Feather file's record batches are, and how many rows each has, without reading them.

pyarrow can tell that only by decoding them. A file is a series of *messages*: a schema, dictionaries and
record batches, each with a header and a body. Arrow's *stream* format has nothing else. Its *file* format
ends with a footer that lists them. Headers and footers are FlatBuffers, as Message.fbs and File.fbs in
Arrow's specification define them.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from talglm.data.files.listing import File, for_each
from talglm.errors import DataError, DataWarning, warn

_FILE_MARK = b"ARROW1"  # at both ends of the file format
_VERSION_1_MARK = b"FEA1"
_MESSAGE_MARK = b"\xff\xff\xff\xff"  # before a header's length, since Arrow 0.15
_TRAILER = struct.Struct("<i6s")  # the footer's length, and the mark
_BLOCK = struct.Struct("<q16x")  # a footer's entry for a message, which begins with where that starts
_USUAL_HEADER_BYTES = 1024  # are read at once, which spares a store a second request
_END, _SCHEMA, _DICTIONARY, _RECORD_BATCH = range(4)  # the kinds of message

# The numbers of the fields that are read, in each kind of table.
_FOOTER_BATCHES = 3
_MESSAGE_KIND, _MESSAGE_HEADER, _MESSAGE_BODY_BYTES = 1, 2, 3
_BATCH_ROWS, _BATCH_COMPRESSION = 0, 3
_DICTIONARY_ID, _DICTIONARY_IS_DELTA = 0, 2

_Read = Callable[[int, int], bytes]
"""Takes a start and an end in a file, and returns the bytes between them."""


class Message(NamedTuple):
    """Where one message is in a file, and what its header says."""

    kind: int
    start: int
    end: int
    n_rows: int = 0  # of a record batch
    is_compressed: bool = False
    dictionary_id: int = 0
    is_delta: bool = False  # a dictionary that adds to the last one of its id, and does not replace it


@dataclass(frozen=True)
class Contents:
    """The messages of one file."""

    batches: list[Message]
    of_stream: list[Message]  # a stream's schema and its dictionaries. The file format finds its own

    @property
    def may_change_dictionaries(self) -> bool:
        """Whether a dictionary comes after the first record batch of a stream."""
        return bool(self.of_stream and self.batches) and self.of_stream[-1].start > self.batches[0].start

    def needed_by(self, batch: Message) -> list[Message]:
        """Return what Arrow must read of a stream before a batch: the schema, and its dictionaries then."""
        by_id: dict[int, list[Message]] = {}
        for message in self.of_stream[1:]:
            if message.start > batch.start:
                break
            if not message.is_delta:
                by_id[message.dictionary_id] = []
            by_id.setdefault(message.dictionary_id, []).append(message)
        return [*self.of_stream[:1], *(message for messages in by_id.values() for message in messages)]


def begins_as_feather(head: bytes) -> bool:
    """Return whether these are the first bytes of one of the formats."""
    return head.startswith((_FILE_MARK, _VERSION_1_MARK, _MESSAGE_MARK))


def contents_of(file: File, handle: Any) -> tuple[pa.Schema, Contents]:
    """Return an open file's schema and its messages. Raise an OSError if it is damaged."""

    def read(start: int, end: int) -> bytes:
        if not 0 <= start < end <= file.size:
            raise OSError("a part of it lies beyond its end")
        if file.location.is_local:
            return bytes(handle.read_at(end - start, start))
        return bytes(handle.read_range(start, end))

    mark = read(0, len(_FILE_MARK))
    if mark.startswith(_VERSION_1_MARK):
        raise DataError(
            f"{file.location} is in version 1 of Feather, which is not Arrow's format. Write it again with "
            "pandas' to_feather, or with write_feather in R's package arrow."
        )
    try:
        if mark == _FILE_MARK:
            return pa.ipc.open_file(handle).schema, Contents(_listed_batches(file, read), [])
        messages = list(_stream_messages(file, read))
    except struct.error:
        raise OSError("a header cannot be read") from None
    if not messages or messages[0].kind != _SCHEMA:
        raise OSError("it does not begin with a schema")
    batches = [message for message in messages if message.kind == _RECORD_BATCH]
    others = [message for message in messages if message.kind != _RECORD_BATCH]
    return pa.ipc.open_stream(read(0, messages[0].end)).schema, Contents(batches, others)


def _listed_batches(file: File, read: _Read) -> list[Message]:
    """Return the record batches that a footer lists."""
    end = file.size - _TRAILER.size
    length, _ = _TRAILER.unpack(read(end, file.size))
    starts = [start for (start,) in _Table.root(read(end - length, end)).structs(_FOOTER_BATCHES, _BLOCK)]
    message_at = partial(_message_at, read, file.size)
    if file.location.is_local:
        return list(map(message_at, starts))
    return for_each(message_at, starts, file.location)


def _stream_messages(file: File, read: _Read) -> Iterator[Message]:
    """Yield a stream's messages up to its end, each of which says where the next starts."""
    start = 0
    while start < file.size:
        message = _message_at(read, file.size, start)
        if message.kind == _END:
            if message.end < file.size:
                raise OSError("it goes on after its stream has ended, as when files are joined")
            return
        yield message
        start = message.end
    warn(f"{file.location} has no mark at the end of its stream, so it may lack rows.", DataWarning)


def _message_at(read: _Read, file_size: int, start: int) -> Message:
    """Return the message that starts here, from its header."""
    head = read(start, min(start + _USUAL_HEADER_BYTES, file_size))
    prefix = 8 if head.startswith(_MESSAGE_MARK) else 4  # bytes, of which the last four are the length
    (length,) = struct.unpack_from("<I", head, prefix - 4)
    body_start = start + prefix + length
    if not length:
        return Message(_END, start, body_start)
    if prefix + length > len(head):
        head = read(start, body_start)
    table = _Table.root(head[prefix:])
    kind, header = table.number(_MESSAGE_KIND, "B"), table.table(_MESSAGE_HEADER)
    message = Message(kind, start, body_start + table.number(_MESSAGE_BODY_BYTES, "Q"))
    if message.end > file_size:
        raise OSError("a part of it lies beyond its end")
    if kind == _SCHEMA:
        return message
    if kind == _DICTIONARY:
        is_delta = bool(header.number(_DICTIONARY_IS_DELTA, "B"))
        return message._replace(dictionary_id=header.number(_DICTIONARY_ID, "q"), is_delta=is_delta)
    n_rows = header.number(_BATCH_ROWS, "q")
    if kind != _RECORD_BATCH or n_rows < 0:
        raise OSError("it has a message that is no part of a table")
    return message._replace(n_rows=n_rows, is_compressed=header.has(_BATCH_COMPRESSION))


class _Table(NamedTuple):
    """A FlatBuffers table. It begins with the way back to a directory, which has the place of each field."""

    content: bytes
    start: int

    @classmethod
    def root(cls, content: bytes) -> "_Table":
        """Return the outermost table."""
        return cls(content, struct.unpack_from("<I", content)[0])

    def has(self, field: int) -> bool:
        """Return whether a field is stored."""
        return self._place(field) != self.start

    def number(self, field: int, code: str) -> int:
        """Return a field that is a number with this code of `struct`. A zero need not be stored."""
        return self._number_at(self._place(field), code) if self.has(field) else 0

    def table(self, field: int) -> "_Table":
        """Return a field that is another table."""
        return _Table(self.content, self._target(field))

    def structs(self, field: int, layout: struct.Struct) -> Iterator[tuple[Any, ...]]:
        """Yield the items of a field that is a vector. It begins with their number, in four bytes."""
        if self.has(field):
            vector = self._target(field)
            for item in range(self._number_at(vector, "I")):
                yield layout.unpack_from(self.content, vector + 4 + item * layout.size)

    def _target(self, field: int) -> int:
        """Return where a field points."""
        return self._place(field) + self.number(field, "I")

    def _place(self, field: int) -> int:
        """Return where a field is, or the table's own start if it is not stored."""
        directory = self.start - self._number_at(self.start, "i")
        entry = 2 * (2 + field)  # after the sizes of the directory and of the table, in two bytes each
        is_listed = entry < self._number_at(directory, "H")
        return self.start + (self._number_at(directory + entry, "H") if is_listed else 0)

    def _number_at(self, place: int, code: str) -> int:
        return int(struct.unpack_from(f"<{code}", self.content, place)[0])
