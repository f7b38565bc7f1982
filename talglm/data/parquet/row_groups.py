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

_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 8 << 20  # for each column; without one, Arrow loads all of it
_PAGES_HELD_ROWS = 1 << 18  # streaming holds a page and a dictionary of each column, which are this much
_SMALL_PAGE_BYTES = 256  # a local dictionary page this small costs nothing to check, whoever wrote it
_NOT_IMPLEMENTED = re.compile("not (yet )?implemented", re.IGNORECASE)  # Arrow raises most as OSError


@contextlib.contextmanager
def reading(file: File) -> Iterator[Any]:
    """The open file. Whatever goes wrong while it is read becomes an error that names it."""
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
    """Some row groups of one file."""

    file: File
    row_groups: tuple[int, ...]
    n_rows: int
    partition: Mapping[str, pa.Scalar]
    names: Mapping[str, str] | None = None  # in a table, what the file calls each column
    kept: pa.Array | None = None  # the rows that a table has not deleted

    def batches(self, types: Types) -> Iterator[pa.RecordBatch]:
        stored = {
            name: self.names[name] if self.names else name for name in types if name not in self.partition
        }
        keys = {key: self._key(key, types[key]) for key in self.partition if key in types}
        self.file.check_unchanged()
        with reading(self.file) as handle:
            rows, own_types = 0, {own: types[name] for name, own in stored.items()}
            for whole in self._read(handle, own_types, len(types)):
                is_kept = None if self.kept is None else self.kept[rows : rows + len(whole)]
                rows = rows + len(whole)
                batch = (
                    whole
                    if is_kept is None
                    else whole.filter(is_kept)
                    if stored
                    else whole[: is_kept.true_count]
                )
                columns = {name: batch.column(own) for name, own in stored.items()}
                columns |= {key: pa.repeat(value, batch.num_rows) for key, value in keys.items()}
                try:
                    yield conformed(columns, types, batch.num_rows)
                except DataError as error:
                    raise DataError(f"{self.file.location}: {error}") from None
            if rows != self._n_stored:
                raise OSError(f"its footer promises {self._n_stored:,} rows, but {rows:,} were read")
        self.file.check_unchanged()

    def _key(self, key: str, wanted: pa.DataType | None) -> pa.Scalar:
        value, is_from_path = self.partition[key], self.names is None
        return key_as(wanted, self.file, key, value) if is_from_path else value

    @property
    def _n_stored(self) -> int:
        return self.n_rows if self.kept is None else len(self.kept)

    def _read(self, handle: Any, types: Types, width: int) -> Iterator[pa.RecordBatch]:
        stored, is_local = list(types), self.file.location.is_local
        is_whole = self._n_stored <= _PAGES_HELD_ROWS or 8 * self._n_stored * len(stored) <= CHUNK_BYTES
        metadata = footer_of(self.file)
        texts = {name for name in stored if types[name] is not None and is_factor(types[name])}
        dictionaries, repeating = _dictionary_encoded(self.file, self.row_groups, frozenset(texts))
        reader = pq.ParquetFile(
            handle,
            metadata=_without_arrow_schema(metadata) if repeating else metadata,
            read_dictionary=dictionaries,
            pre_buffer=is_whole and not is_local,
            buffer_size=0 if is_whole else _LOCAL_BUFFER if is_local else _REMOTE_BUFFER,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        if not is_whole:
            yield from reader.iter_batches(batch_rows(width), self.row_groups, stored, use_threads=False)
            return
        # One column at a time is a third quicker: its pages and dictionary stay in the processor's cache.
        is_apart = is_local and self.n_rows >= 4096 and len(stored) > 1
        reads = [[name] for name in stored] if is_apart else [stored]
        tables = [reader.read_row_groups(self.row_groups, names, use_threads=False) for names in reads]
        table = (
            pa.table({name: t.column(name) for name, t in zip(stored, tables, strict=True)})
            if is_apart
            else tables[0]
        )
        yield from table.to_batches(MOST_BATCH_ROWS)


@lru_cache(maxsize=4)  # neighbouring tasks read the same file, whose footer may be large
def footer_of(file: File) -> Any:
    with reading(file) as handle:
        return pq.read_metadata(handle)


@lru_cache(maxsize=1 << 14)  # every pass asks again
def _dictionary_encoded(
    file: File, row_groups: tuple[int, ...], texts: frozenset[str]
) -> tuple[list[str], bool]:
    """The text columns that Arrow can read as dictionaries, and whether a dictionary repeats an entry.

    Arrow cannot from the delta encodings. From a dictionary with repeats, which DuckDB writes for an ENUM
    with unused values, it drops them and keeps the indices, so that rows get the labels of others.
    """
    metadata, doubtful = footer_of(file), {}
    for i in range(metadata.num_columns if texts else 0):
        column = metadata.schema.column(i)
        if column.name == column.path in texts and column.physical_type == "BYTE_ARRAY":
            chunks = [metadata.row_group(g).column(i) for g in row_groups]
            if not any(encoding.startswith("DELTA") for chunk in chunks for encoding in chunk.encodings):
                doubtful[column.path] = [
                    c for c in chunks if _is_cheap_to_check(file, c) or not is_from_hash_table(metadata, c)
                ]
    if not any(doubtful.values()):
        return list(doubtful), False
    with reading(file) as handle:
        names = [name for name, chunks in doubtful.items() if not any(has_repeats(handle, c) for c in chunks)]
    return names, len(names) < len(doubtful)


def _is_cheap_to_check(file: File, chunk: Any) -> bool:
    page_bytes = chunk.data_page_offset - (chunk.dictionary_page_offset or 0)
    return file.location.is_local and page_bytes <= _SMALL_PAGE_BYTES


def _without_arrow_schema(metadata: Any) -> Any:
    """Arrow reads a column as a dictionary unasked, if the schema that an Arrow writer stored says so."""
    if b"ARROW:schema" not in (metadata.metadata or {}):
        return metadata
    sink = pa.BufferOutputStream()
    metadata.write_metadata_file(sink)
    renamed = sink.getvalue().to_pybytes().replace(b"\x0cARROW:schema", b"\x0carrow:schema")
    return pq.read_metadata(pa.BufferReader(renamed))


@dataclass(frozen=True, slots=True)
class ParquetChunk:
    spans: tuple[Span, ...]
    orders: Mapping[str, pa.Array]  # the declared levels of columns whose batches may not carry them

    @property
    def n_rows(self) -> int:
        return sum(span.n_rows for span in self.spans)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        orders = {name: order for name, order in self.orders.items() if types.get(name) is not None}
        for span in self.spans:
            for batch in span.batches(types):
                yield str(span.file.location), in_orders(batch, orders)
