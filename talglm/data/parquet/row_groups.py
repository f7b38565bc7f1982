"""Reads row groups of Parquet files, a batch at a time."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from talglm.data.column_types import conformed, is_factor
from talglm.data.files.listing import File
from talglm.data.files.partitions import key_as
from talglm.data.level_order import in_orders
from talglm.data.parquet.dictionary_pages import has_repeats, is_from_hash_table
from talglm.data.source import CHUNK_BYTES, MOST_BATCH_ROWS, Types, batch_rows
from talglm.errors import DataError, TalglmError
from talglm.memory import is_out_of_memory
from talglm.storage import RemoteFile

_LOCAL_BUFFER = 1 << 16  # bytes, for each column that is streamed; without one, Arrow loads all of it
_REMOTE_BUFFER = 8 << 20  # larger, since each refill is a request
_FEWEST_ROWS_APART = 4096  # for reading one column at a time, which costs a call for each
_PAGES_HELD_ROWS = 1 << 18  # streaming holds a page and a dictionary of each column, which are this much
_SMALL_PAGE_BYTES = 256  # a local dictionary page this small costs nothing to check, whoever wrote it
_NOT_IMPLEMENTED = re.compile("not (yet )?implemented", re.IGNORECASE)  # Arrow raises most as OSError


@contextlib.contextmanager
def reading(file: File) -> Iterator[Any]:
    """Open a Parquet file. Whatever goes wrong while it is read becomes an error that names it."""
    location = file.location
    if file.size < 0:
        raise DataError(
            f"The server does not give the size of {location}, and Parquet is read from its end. "
            "Download the file first."
        )
    try:
        if location.is_local:
            handle = location.attempt("read", lambda: pa.OSFile(location.path))
        else:
            handle = RemoteFile(location, file.size)
        with handle:
            yield handle
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, TalglmError, UnicodeError) as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        if isinstance(error, DataError) or not isinstance(error, TalglmError):
            file.check_unchanged()
        if isinstance(error, TalglmError):
            raise
        raise DataError(_diagnosis(file, error)) from None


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


@dataclass(frozen=True, slots=True)
class Span:
    """Some row groups of one file, which one task reads together."""

    file: File
    row_groups: tuple[int, ...]
    n_rows: int  # without any that a table has deleted
    partition: Mapping[str, pa.Scalar]  # the columns that the file does not store, each with its one value
    names: Mapping[str, str] | None = None  # in a table, what the file calls each column
    kept: pa.Array | None = None  # the rows that a table has not deleted

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        """Yield the rows in the wanted types, with the partition's columns and without deleted rows."""
        stored_names = {name: self._stored_name(name) for name in types if name not in self.partition}
        stored_types = {stored: types[name] for name, stored in stored_names.items()}
        keys = {key: self._key(key, types[key]) for key in self.partition if key in types}
        self.file.check_unchanged()
        with reading(self.file) as handle:
            n_read = 0
            for whole in self._read(handle, stored_types, len(types)):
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
        self.file.check_unchanged()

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

    def _read(self, handle: Any, types: Types, width: int) -> Iterator[pa.RecordBatch]:
        """Yield the stored columns as Arrow reads them: at once if they are small, and else as a stream.

        `width` is the number of columns that a batch will have in the end.
        """
        names = list(types)
        is_small = self._n_stored <= _PAGES_HELD_ROWS or 8 * self._n_stored * len(names) <= CHUNK_BYTES
        reader = self._reader(handle, types, is_streamed=not is_small)
        if not is_small:
            yield from reader.iter_batches(batch_rows(width), self.row_groups, names, use_threads=False)
            return

        def read(columns: list[str]) -> pa.Table:
            return reader.read_row_groups(self.row_groups, columns, use_threads=False)

        # One column at a time is a third quicker: its pages and dictionary stay in the processor's cache.
        if self.file.location.is_local and self.n_rows >= _FEWEST_ROWS_APART and len(names) > 1:
            table = pa.table({name: read([name]).column(name) for name in names})
        else:
            table = read(names)
        yield from table.to_batches(MOST_BATCH_ROWS)

    def _reader(self, handle: Any, types: Types, *, is_streamed: bool) -> pq.ParquetFile:
        """Return Arrow's reader of the file, which gives factors as dictionaries wherever that is safe."""
        is_local = self.file.location.is_local
        metadata = footer_of(self.file)
        factors = frozenset(name for name, kind in types.items() if kind is not None and is_factor(kind))
        dictionaries, has_repeated_entries = _dictionary_encoded(self.file, self.row_groups, factors)
        stream_buffer = _LOCAL_BUFFER if is_local else _REMOTE_BUFFER
        return pq.ParquetFile(
            handle,
            metadata=_without_arrow_schema(metadata) if has_repeated_entries else metadata,
            read_dictionary=dictionaries,
            pre_buffer=not (is_streamed or is_local),
            buffer_size=stream_buffer if is_streamed else 0,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )


@lru_cache(maxsize=4)  # neighbouring tasks read the same file, whose footer may be large
def footer_of(file: File) -> Any:
    """Return a file's metadata, as pyarrow reads it."""
    with reading(file) as handle:
        return pq.read_metadata(handle)


@lru_cache(maxsize=1 << 14)  # every pass asks again
def _dictionary_encoded(
    file: File, row_groups: tuple[int, ...], texts: frozenset[str]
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
    if not any(to_check.values()):
        return list(to_check), False
    with reading(file) as handle:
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


@dataclass(frozen=True, slots=True)
class ParquetChunk:
    """One task's row groups, from one file or several."""

    spans: tuple[Span, ...]
    orders: Mapping[str, pa.Array]  # the declared levels of columns whose batches may not carry them

    @property
    def n_rows(self) -> int:
        """The number of rows in all the spans."""
        return sum(span.n_rows for span in self.spans)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in the wanted types, each batch with the name of its file."""
        orders = {name: order for name, order in self.orders.items() if types.get(name) is not None}
        for span in self.spans:
            for batch in span.batches(types):
                yield str(span.file.location), in_orders(batch, orders)
