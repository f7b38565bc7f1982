"""Reads row groups of Parquet files, a batch at a time."""

import threading
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq
from cachetools import LRUCache, cached

from talglm.data.column_types import conformed, is_factor
from talglm.data.files.columnar_source import SpansChunk
from talglm.data.files.listing import File
from talglm.data.files.partitions import key_as
from talglm.data.parquet.dictionary_pages import has_repeats, is_from_hash_table
from talglm.data.parquet.downloads import Download
from talglm.data.parquet.open_files import footer_of, reading
from talglm.data.source import CHUNK_BYTES, MOST_BATCH_ROWS, Types, batch_rows
from talglm.errors import DataError
from talglm.storage.copied_file import Copy
from talglm.storage.disk_cache import DiskCache

_LOCAL_BUFFER = 1 << 16  # bytes, for each column that is streamed; without one, Arrow loads all of it
_REMOTE_BUFFER = 8 << 20  # larger, since each refill is a request
_FEWEST_ROWS_APART = 4096  # for reading one column at a time, which costs a call for each
_PAGES_HELD_ROWS = 1 << 18  # streaming holds a page and a dictionary of each column, which are this much
_SMALL_PAGE_BYTES = 256  # a local dictionary page this small costs nothing to check, whoever wrote it


@dataclass(frozen=True, slots=True)
class Span:
    """Some row groups of one file, which one task reads together."""

    file: File
    row_groups: tuple[int, ...]
    n_rows: int  # without any that a table has deleted
    partition: Mapping[str, pa.Scalar]  # the columns that the file does not store, each with its one value
    names: Mapping[str, str] | None = None  # in a table, what the file calls each column
    kept: pa.Array | None = None  # the rows that a table has not deleted
    downloads: tuple[Download, ...] = ()  # of a remote file's columns

    def downloading(self, columns: Collection[str], disk: DiskCache) -> Self:
        """Begin to copy these columns to the disk too, and return the span that reads them from there."""
        stored = {self._stored_name(name) for name in columns if name not in self.partition}
        if not stored or self.file.location.is_local:
            return self
        download = Download(self.file, self.row_groups, stored, disk)
        download.begin()
        return replace(self, downloads=(*self.downloads, download))

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        """Yield the rows in the wanted types, with the partition's columns and without deleted rows."""
        stored_names = {name: self._stored_name(name) for name in types if name not in self.partition}
        stored_types = {stored: types[name] for name, stored in stored_names.items()}
        keys = {key: self._key(key, types[key]) for key in self.partition if key in types}
        copies = self._copies(stored_types)
        is_copied = bool(copies) and all(copy.content for copy in copies)  # its downloads checked the file
        if not is_copied:
            self.file.check_unchanged()
        with reading(self.file, copies) as handle:
            n_read = 0
            is_on_disk = is_copied or self.file.location.is_local
            for whole in self._read(handle, stored_types, len(types), is_on_disk=is_on_disk):
                batch = self._without_deleted(whole, n_read)
                n_read += len(whole)
                columns = {name: batch.column(stored) for name, stored in stored_names.items()}
                columns |= {key: pa.repeat(value, batch.num_rows) for key, value in keys.items()}
                try:
                    yield conformed(columns, types, batch.num_rows)
                except DataError as error:
                    raise DataError(f"{self.file.location}: {error}") from None
            if n_read != self._n_stored:
                raise OSError(f"its footer promises {self._n_stored:,} rows, but {n_read:,} were read")
        if not is_copied:
            self.file.check_unchanged()

    def _copies(self, stored: Collection[str]) -> list[Copy]:
        """Wait for the downloads that have any of these stored columns, and return their copies."""
        wanted = (download for download in self.downloads if not download.columns.isdisjoint(stored))
        return [copy for download in wanted for copy in download.copies()]

    def _stored_name(self, column: str) -> str:
        return self.names[column] if self.names else column

    def _key(self, key: str, wanted: pa.DataType | None) -> pa.Scalar:
        """Return a partition column's value. Only one from the path, not a table's, has a spelling."""
        value = self.partition[key]
        return key_as(wanted, self.file, key, value) if self.names is None else value

    def _without_deleted(self, batch: pa.RecordBatch, first_row: int) -> pa.RecordBatch:
        """Return the rows that the table has kept, of a batch that begins at this row of the span."""
        if self.kept is None:
            return batch
        is_kept = self.kept[first_row : first_row + len(batch)]
        if not batch.num_columns:  # it has only a number of rows
            return batch[: is_kept.true_count]
        return batch.filter(is_kept)

    @property
    def _n_stored(self) -> int:
        return self.n_rows if self.kept is None else len(self.kept)

    def _read(self, handle: Any, types: Types, width: int, *, is_on_disk: bool) -> Iterator[pa.RecordBatch]:
        """Yield the stored columns as Arrow reads them: at once if they are small, and else as a stream.

        `width` is the number of columns that a batch will have in the end.
        """
        names = list(types)
        is_small = self._n_stored <= _PAGES_HELD_ROWS or 8 * self._n_stored * len(names) <= CHUNK_BYTES
        reader = self._reader(handle, types, is_streamed=not is_small, is_on_disk=is_on_disk)
        if not is_small:
            yield from reader.iter_batches(batch_rows(width), self.row_groups, names, use_threads=False)
            return

        def read(columns: list[str]) -> pa.Table:
            return reader.read_row_groups(self.row_groups, columns, use_threads=False)

        # One column at a time is a third quicker: its pages and dictionary stay in the processor's cache.
        if is_on_disk and self.n_rows >= _FEWEST_ROWS_APART and len(names) > 1:
            table = pa.table({name: read([name]).column(name) for name in names})
        else:
            table = read(names)
        yield from table.to_batches(MOST_BATCH_ROWS)

    def _reader(self, handle: Any, types: Types, *, is_streamed: bool, is_on_disk: bool) -> pq.ParquetFile:
        """Return Arrow's reader of the file, which gives factors as dictionaries wherever that is safe."""
        metadata = footer_of(self.file)
        factors = frozenset(name for name, kind in types.items() if kind is not None and is_factor(kind))
        dictionaries, has_repeated_entries = _dictionary_encoded(handle, self.file, self.row_groups, factors)
        stream_buffer = _LOCAL_BUFFER if is_on_disk else _REMOTE_BUFFER
        return pq.ParquetFile(
            handle,
            metadata=_without_arrow_schema(metadata) if has_repeated_entries else metadata,
            read_dictionary=dictionaries,
            pre_buffer=not (is_streamed or is_on_disk),
            buffer_size=stream_buffer if is_streamed else 0,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )


# Every pass asks again, each with a handle of its own.
@cached(LRUCache(1 << 14), key=lambda handle, *key: key, lock=threading.Lock())
def _dictionary_encoded(
    handle: Any, file: File, row_groups: tuple[int, ...], texts: frozenset[str]
) -> tuple[list[str], bool]:
    """Return the text columns that Arrow can read as dictionaries, and whether any repeats an entry.

    Arrow cannot from the delta encodings. From a dictionary with repeats, which DuckDB writes for an ENUM
    with unused values, it drops them and keeps the indices, so that rows get the labels of others.
    """
    if not texts:
        return [], False
    metadata = footer_of(file)
    to_check = {}  # for each column that may be read so, the chunks whose dictionaries may have repeats
    for i in range(metadata.num_columns):
        column = metadata.schema.column(i)
        if column.name == column.path in texts and column.physical_type == "BYTE_ARRAY":
            chunks = [metadata.row_group(g).column(i) for g in row_groups]
            if not any(map(_has_delta_encoding, chunks)):
                to_check[column.path] = [
                    c for c in chunks if _is_cheap_to_check(file, c) or not is_from_hash_table(metadata, c)
                ]
    names = [name for name, chunks in to_check.items() if not any(has_repeats(handle, c) for c in chunks)]
    return names, len(names) < len(to_check)


def _has_delta_encoding(chunk: Any) -> bool:
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)


def _is_cheap_to_check(file: File, chunk: Any) -> bool:
    page_bytes = chunk.data_page_offset - (chunk.dictionary_page_offset or 0)
    return file.location.is_local and page_bytes <= _SMALL_PAGE_BYTES


def _without_arrow_schema(metadata: Any) -> Any:
    """Return the metadata with any stored Arrow schema hidden under another key.

    Arrow reads a column as a dictionary unasked, if that schema says so.
    """
    if b"ARROW:schema" not in (metadata.metadata or {}):
        return metadata
    sink = pa.BufferOutputStream()
    metadata.write_metadata_file(sink)
    renamed = sink.getvalue().to_pybytes().replace(b"\x0cARROW:schema", b"\x0carrow:schema")
    return pq.read_metadata(pa.BufferReader(renamed))


class ParquetChunk(SpansChunk[Span]):
    """One task's row groups, whose columns can be downloaded."""

    def downloading(self, columns: Collection[str], disk: DiskCache) -> "ParquetChunk":
        """Begin to copy these columns to the disk too, and return the chunk that reads them from there."""
        return ParquetChunk(tuple(span.downloading(columns, disk) for span in self.spans), self.orders)
