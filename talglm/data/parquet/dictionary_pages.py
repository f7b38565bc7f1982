"""Reads the dictionary page of a Parquet column chunk, which Arrow shows only with its repeats dropped."""

import io
import struct
from typing import Any

import pyarrow as pa

from talglm.data.writer_types import is_by

_HEADER_BYTES = 64  # more than the header of a dictionary page takes
_DICTIONARY_PAGE = 2  # among Parquet's types of page

# The numbers of the fields in a page's header.
_PAGE_TYPE = 1
_UNCOMPRESSED_SIZE = 2
_COMPRESSED_SIZE = 3
_DICTIONARY_HEADER = 7
_N_ENTRIES = 1  # within the dictionary's header

# The types of a field in Thrift's compact protocol, in which that header is written.
_STOP = 0
_TRUE = 1
_FALSE = 2
_INT32 = 5
_STRUCT = 12

_WIDTHS = {"INT32": 4, "INT64": 8, "FLOAT": 4, "DOUBLE": 8}  # in bytes
_LENGTH = struct.Struct("<I")  # stands before each entry of text
_HASHING_WRITERS = ("parquet-cpp", "parquet-mr", "Polars", "fastparquet")


def is_from_hash_table(metadata: Any, chunk: Any) -> bool:
    """Return whether the footer shows a writer that never repeats an entry. DuckDB does only for an ENUM."""
    is_duckdb_text = is_by("DuckDB", metadata) and "PLAIN_DICTIONARY" in chunk.encodings
    return is_duckdb_text or is_by(_HASHING_WRITERS, metadata)


def has_repeats(handle: Any, chunk: Any) -> bool:
    """Return whether the chunk's dictionary repeats an entry, or cannot be read here and so may do."""
    entries = entries_of(handle, chunk)
    return entries is None or len(set(entries)) < len(entries)


def entries_of(handle: Any, chunk: Any) -> list[bytes] | None:
    """Return the stored entries of a chunk's dictionary: [] if it has none, None if it cannot be read."""
    if not any("DICTIONARY" in encoding for encoding in chunk.encodings):
        return []
    # Some writers give no offset for it. It is then the first of the data pages.
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    handle.seek(start)
    stream = io.BytesIO(handle.read(max(chunk.data_page_offset - start, _HEADER_BYTES)))
    try:
        header = _read_struct(stream)
        n_stored = header[_COMPRESSED_SIZE]
        n_plain = header[_UNCOMPRESSED_SIZE]
        chunk_bytes = max(chunk.total_compressed_size, chunk.total_uncompressed_size)
        if header[_PAGE_TYPE] != _DICTIONARY_PAGE or max(n_plain, n_stored) > chunk_bytes:
            return None
        page = stream.read(n_stored)
        page += handle.read(n_stored - len(page))
        if chunk.compression != "UNCOMPRESSED":
            codec = "lz4_raw" if chunk.compression == "LZ4" else chunk.compression
            page = pa.decompress(page, n_plain, codec, asbytes=True)
        return _split(page, header[_DICTIONARY_HEADER][_N_ENTRIES], chunk.physical_type)
    except (LookupError, ValueError, TypeError, OSError, struct.error, pa.ArrowNotImplementedError):
        return None


def _read_struct(stream: io.BytesIO) -> dict[int, Any]:
    """Read a Thrift struct, and return its integers and inner structs by the numbers of their fields."""
    fields: dict[int, Any] = {}
    number = 0
    while (byte := stream.read(1)[0]) != _STOP:
        step, kind = divmod(byte, 16)  # the high half is the step from the last field's number
        number += step
        if not step or kind not in (_TRUE, _FALSE, _INT32, _STRUCT):
            raise ValueError("not the header of a dictionary page")
        if kind == _INT32:
            fields[number] = _read_integer(stream)
        elif kind == _STRUCT:
            fields[number] = _read_struct(stream)
    return fields


def _read_integer(stream: io.BytesIO) -> int:
    """Read a Thrift integer: seven bits to a byte, lowest first, with the sign in the lowest bit."""
    zigzag = shift = 0
    while True:
        more, bits = divmod(stream.read(1)[0], 128)
        zigzag |= bits << shift
        shift += 7
        if not more:
            return (zigzag >> 1) ^ -(zigzag & 1)


def _split(page: bytes, count: int, physical_type: str) -> list[bytes]:
    """Return the bytes of each of the `count` entries in a decompressed page."""
    if physical_type != "BYTE_ARRAY":
        width = _WIDTHS[physical_type]
        return [page[at : at + width] for at in range(0, min(count * width, len(page)), width)]
    entries = []
    end = 0
    for _ in range(count):
        start = end + _LENGTH.size
        end = start + _LENGTH.unpack_from(page, end)[0]
        entries.append(page[start:end])
    return entries
