"""Opens Parquet files, and reads their footers."""

import re
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from cachetools import LRUCache, cached

from talglm.data.files.handles import opened
from talglm.data.files.identity import bytes_digest
from talglm.data.files.listing import File
from talglm.storage import RemoteFile
from talglm.storage.copied_file import Copy

_NOT_IMPLEMENTED = re.compile("not (yet )?implemented", re.IGNORECASE)  # Arrow raises most as OSError

# The first request for a remote footer takes a share of the file, within these limits.
_TAIL_SHARE = 1 / 32
_SHORTEST_TAIL = 2 << 10
_LONGEST_TAIL = 64 << 10
_TRAILER_BYTES = 8  # the footer's length, and PAR1

_FOOTERS_BYTES = 4 << 20  # that a process remembers, as they are stored; parsed, they take several times that
_FEWEST_FOOTERS = 4  # however large they are, since neighbouring tasks read the same file


def reading(file: File, copies: Iterable[Copy] = ()) -> AbstractContextManager[Any]:
    """Open a Parquet file, with any copies of its bytes. Whatever goes wrong becomes an error naming it."""
    return opened(file, _diagnosis, copies)


def _diagnosis(file: File, error: Exception) -> str:
    """Return the message for an error of Arrow's: an unknown encoding, a damaged file or another format."""
    location = file.location
    reason = str(error).strip().rstrip(".")
    if isinstance(error, pa.ArrowNotImplementedError) or _NOT_IMPLEMENTED.search(reason):
        return (
            f"{location} has an unsupported encoding, which Arrow cannot read: {reason}. Write it again with "
            "pyarrow or DuckDB. With fastparquet, store a categorical of booleans as plain booleans."
        )
    head = RemoteFile(location, file.size).read(4)
    if not head or b"PAR1".startswith(head):
        return f"{location} is damaged or cut short: {reason}. Write it again, or remove it."
    return (
        f"{location} is not a Parquet file. If it only lies among Parquet files, choose those with a glob "
        "such as 'folder/*.parquet'. If it is CSV, use talglm.read_csv."
    )


def _weight(metadata: Any) -> int:
    return int(min(max(metadata.serialized_size, _SHORTEST_TAIL), _FOOTERS_BYTES // _FEWEST_FOOTERS))


_footers: LRUCache[File, Any] = LRUCache(_FOOTERS_BYTES, _weight)
_footers_guard = threading.Condition()


def read_footer(file: File, handle: Any) -> pq.ParquetFile:
    """Read an open file's footer afresh, and return a reader that is good only for its metadata."""
    source = handle if file.location.is_local else pa.BufferReader(_tail(handle, file.size))
    reader = pq.ParquetFile(source, coerce_int96_timestamp_unit="us")
    with _footers_guard:
        _footers[file] = reader.metadata
    return reader


@cached(_footers, key=lambda file: file, condition=_footers_guard)
def footer_of(file: File) -> Any:
    """Return a file's metadata, which is read only if this process does not remember it."""
    with reading(file) as handle:
        return read_footer(file, handle).metadata


def checksum_of(file: File, metadata: Any) -> str:
    """Return a digest of a file's metadata, or the empty text if its stamp shows every change anyway.

    The sizes and the statistics of its columns seldom stay the same when a file is written again.
    """
    if file.stamp:
        return ""
    sink = pa.BufferOutputStream()
    metadata.write_metadata_file(sink)
    return bytes_digest(sink.getvalue())


def _tail(handle: RemoteFile, size: int) -> bytes:
    """Return the end of a file, with all its footer. Arrow would fetch much of a small file's data too."""
    guess = min(max(int(size * _TAIL_SHARE), _SHORTEST_TAIL), _LONGEST_TAIL, size)
    handle.seek(size - guess)
    tail = handle.read(guess)
    length = int.from_bytes(tail[-_TRAILER_BYTES:-4], "little") + _TRAILER_BYTES
    if tail.endswith(b"PAR1") and guess < length <= size:
        return handle.read_range(size - length, size - guess) + tail
    return tail
