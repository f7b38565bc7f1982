"""Reads the dictionary page of a Parquet column chunk, which Arrow shows only with its repeats dropped."""

import io
import struct
from typing import Any

import pyarrow as pa

from talglm.data.writer_types import is_by

_HEADER_BYTES = 64  # more than the header of a dictionary page takes
_DICTIONARY_PAGE = 2
_STOP, _TRUE, _FALSE, _INT32, _STRUCT = 0, 1, 2, 5, 12  # the types of Thrift's compact protocol
_WIDTHS = {"INT32": 4, "INT64": 8, "FLOAT": 4, "DOUBLE": 8}
_LENGTH = struct.Struct("<I")
_HASHING_WRITERS = ("parquet-cpp", "parquet-mr", "Polars", "fastparquet")


def is_from_hash_table(metadata: Any, chunk: Any) -> bool:
    """Whether the footer shows a writer that never repeats an entry. DuckDB does only for an ENUM."""
    is_duckdb_text = is_by("DuckDB", metadata) and "PLAIN_DICTIONARY" in chunk.encodings
    return is_duckdb_text or is_by(_HASHING_WRITERS, metadata)


def has_repeats(handle: Any, chunk: Any) -> bool:
    """Also true of a page that cannot be read here, which Arrow is then left to judge."""
    entries = entries_of(handle, chunk)
    return entries is None or len(set(entries)) < len(entries)


def entries_of(handle: Any, chunk: Any) -> list[bytes] | None:
    """The entries as they are stored: none if there is no such page, and None if it cannot be read."""
    if not any("DICTIONARY" in encoding for encoding in chunk.encodings):
        return []
    # Some writers give no offset for it. It is then the first of the data pages.
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    handle.seek(start)
    stream = io.BytesIO(handle.read(max(chunk.data_page_offset - start, _HEADER_BYTES)))
    try:
        header = _read_struct(stream)
        if header[1] != _DICTIONARY_PAGE or max(header[2], header[3]) > _most_bytes(chunk):
            return None
        page = stream.read(header[3])
        page += handle.read(header[3] - len(page))
        if chunk.compression != "UNCOMPRESSED":
            codec = "lz4_raw" if chunk.compression == "LZ4" else chunk.compression
            page = pa.decompress(page, header[2], codec, asbytes=True)
        return _split(page, header[7][1], chunk.physical_type)
    except (LookupError, ValueError, TypeError, OSError, struct.error, pa.ArrowNotImplementedError):
        return None


def _most_bytes(chunk: Any) -> int:
    return int(max(chunk.total_compressed_size, chunk.total_uncompressed_size))


def _read_struct(stream: io.BytesIO) -> dict[int, Any]:
    """A Thrift struct's fields by number. A page header has its type, two sizes, and at 7 the count."""
    fields: dict[int, Any] = {}
    number = 0
    while (byte := stream.read(1)[0]) != _STOP:
        step, kind = divmod(byte, 16)
        number += step
        if not step or kind not in (_TRUE, _FALSE, _INT32, _STRUCT):
            raise ValueError("not the header of a dictionary page")
        if kind in (_INT32, _STRUCT):
            fields[number] = _read_integer(stream) if kind == _INT32 else _read_struct(stream)
    return fields


def _read_integer(stream: io.BytesIO) -> int:
    zigzag = shift = 0
    while True:
        more, bits = divmod(stream.read(1)[0], 128)
        zigzag, shift = zigzag | bits << shift, shift + 7
        if not more:
            return (zigzag >> 1) ^ -(zigzag & 1)


def _split(page: bytes, count: int, physical_type: str) -> list[bytes]:
    if physical_type != "BYTE_ARRAY":
        width = _WIDTHS[physical_type]
        return [page[at : at + width] for at in range(0, min(count * width, len(page)), width)]
    entries, end = [], 0
    for _ in range(count):
        start = end + _LENGTH.size
        end = start + _LENGTH.unpack_from(page, end)[0]
        entries.append(page[start:end])
    return entries
