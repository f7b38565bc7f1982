"""Queries and Arrow streams. The columns in use are read once, and kept for the passes."""

import contextlib
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm.data.column_types import common_type
from talglm.data.in_memory.frames import MemorySource, PolarsSource, TableChunk
from talglm.data.known_text import KnownText
from talglm.data.source import MOST_BATCH_ROWS, Chunks, Loaded, Loader, Types, batch_rows, without_indexes
from talglm.data.writer_types import declared_type
from talglm.errors import DataError, SpecError, TalglmError
from talglm.memory import is_out_of_memory
from talglm.storage import redact
from talglm.storage.spill import Stored, store

ReadColumns = Callable[[list[str]], Iterable[pa.RecordBatch]]
"""A function that gives the batches of some columns. They may have other columns too."""


@dataclass(frozen=True)
class StoredChunk:
    """Rows of a stream that are held in memory or in the temporary file."""

    stored: Stored
    n_rows: int
    place: str

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in the wanted types, each batch with the name of the stream."""
        return TableChunk(self.stored.load(), self.place).batches(types)


class StreamSource(Loaded):
    """A query or a stream, which only this process can read, and perhaps only once."""

    in_memory = True

    def __init__(self, name: str, columns: Sequence[str], read: ReadColumns) -> None:
        self._name = name
        self._columns = columns
        self._read = read
        self._chunks: list[StoredChunk] = []
        self._types: dict[str, dict[pa.DataType, str]] = {}  # that each column has had in any batch

    def __str__(self) -> str:
        return self._name

    @property
    def columns(self) -> Sequence[str]:
        """The names in the stream's schema."""
        return self._columns

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """All columns but a pandas frame's unnamed index."""
        return without_indexes(self.columns)

    @property
    def n_rows(self) -> int:
        """The number of rows that have been read, which is zero before `load`."""
        return sum(chunk.n_rows for chunk in self._chunks)

    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        """Read the stream to its end, and hold these columns. Without any, the first counts the rows."""
        for column in columns:
            if self._columns.count(column) > 1:
                raise DataError(f"There is more than one column named {column!r} in {self}.")
        self._types = {column: {} for column in columns}
        with contextlib.closing(self._tables(list(columns) or [self._columns[0]])) as tables:
            for table in tables:
                for column in columns:
                    self._types[column][declared_type(table.field(column))] = str(self)
                    self.type_of(column)  # an unusable type is said at once
                self._chunks.append(StoredChunk(store(table, loader.spill), table.num_rows, str(self)))
                loader.tick(table.num_rows)

    def _tables(self, columns: list[str]) -> Generator[pa.Table]:
        """Yield tables of about one size, whatever the batches' is, that keep no other column's memory."""
        size = 4 * batch_rows(4 * len(columns))
        pending: list[pa.RecordBatch] = []
        with _running(self._name):
            for batch in self._read(columns):
                for start in range(0, batch.num_rows, size):
                    pending.append(batch.select(columns).slice(start, size))
                    if sum(map(len, pending)) >= size // 2:
                        yield _take_as_table(pending)
            if pending:
                yield _take_as_table(pending)

    def type_of(self, column: str) -> pa.DataType:
        """Return one type for the column in all the batches."""
        return common_type(column, self._types[column])

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return the held tables as chunks. Rows that all fit in memory are cut as a table's would be."""
        if self._chunks and not any(chunk.stored.is_spilled for chunk in self._chunks):
            tables = [chunk.stored.load() for chunk in self._chunks]
            return MemorySource(pa.concat_tables(tables, promote_options="permissive")).chunks(columns)
        return Chunks.of(self._chunks)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return the number of rows and the sum of their hashes, since a query may give them in any order."""
        total = np.zeros(1, np.uint64)  # an array wraps round without a warning
        for chunk in self._chunks:
            for _, batch in chunk.batches(self.types(columns)):
                total += pd.util.hash_pandas_object(batch.to_pandas(), index=False).to_numpy().sum()
        return {str(self): f"{self.n_rows} {total[0]}"}

    def close(self) -> None:
        """Let go of the held tables."""
        self._chunks.clear()  # the passes' chunks are this list, and a traceback may hold on to them


def _take_as_table(batches: list[pa.RecordBatch]) -> pa.Table:
    """Empty the list, and return a copy of its batches as one table."""
    table = pa.Table.from_batches(batches)
    batches.clear()
    columns = [_compacted(column) for column in table.columns]
    fields = [field.with_type(column.type) for field, column in zip(table.schema, columns, strict=True)]
    return pa.table(columns, schema=pa.schema(fields))


def _compacted(column: pa.ChunkedArray) -> Any:
    """Return a column as one new array. Dictionaries that differ stay apart, as they may declare an order."""
    if pa.types.is_string_view(column.type):  # a view would keep the stream's buffers
        column = column.cast(pa.large_string())
    if pa.types.is_dictionary(column.type):
        first = column.chunk(0).dictionary
        if not all(chunk.dictionary.equals(first) for chunk in column.chunks):
            return column
    return pa.concat_arrays(column.chunks)


@contextlib.contextmanager
def _running(name: str) -> Iterator[None]:
    """Turn any error of the library that runs a query into a DataError that names the query."""
    try:
        yield
    except Exception as error:  # each library has its own classes
        if isinstance(error, TalglmError) or is_out_of_memory(error):
            raise
        raise DataError(redact(f"Cannot read {name}: {str(error).strip()}")) from error


def is_a(data: Any, module: str, kind: str) -> bool:
    """Return whether the data is of a module's class, without an import. One not loaded has made nothing."""
    return isinstance(data, getattr(sys.modules.get(module), kind, ()))


def stream_source(data: Any) -> StreamSource | None:
    """Return the source for a query, a pyarrow dataset or an Arrow stream, or None for anything else."""
    if is_a(data, "polars", "LazyFrame"):
        with _running("the Polars query"):
            names = data.collect_schema().names()
        return StreamSource(
            "the Polars query", names, lambda columns: _of_polars(data, [*map(names.index, columns)])
        )
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        return StreamSource("the DuckDB query", data.columns, lambda columns: _of_duckdb(data, columns))
    if is_a(data, "pyarrow.dataset", "Dataset"):
        ahead = {
            "batch_readahead": 2,
            "fragment_readahead": 1,
        }  # less than Arrow's defaults, to keep memory flat
        return StreamSource(
            "the dataset", data.schema.names, lambda columns: data.to_batches(columns=columns, **ahead)
        )
    reader = _reader_of(data.to_reader() if is_a(data, "pyarrow.dataset", "Scanner") else data)
    if reader is not None:
        return StreamSource("the stream", reader.schema.names, lambda columns: _unspent(reader))
    return None


def _reader_of(data: Any) -> pa.RecordBatchReader | None:
    """Return a reader of the data's batches, or None if it is no Arrow stream of a table."""
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        with contextlib.suppress(pa.ArrowInvalid):  # a stream of single values is no table
            return pa.RecordBatchReader.from_stream(data)
    return None


def _unspent(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    """Yield the reader's batches. Raise if there are none, since it may have been read before."""
    first = next(reader, None)
    if first is None:
        raise DataError("The stream has no rows. If it has been read already, make a new one.")
    yield first
    yield from reader


def _of_polars(query: Any, places: list[int]) -> Iterator[pa.RecordBatch]:
    """Yield the batches of the columns at these places of a Polars query."""
    polars = sys.modules["polars"]
    query = query.select(polars.nth(places))
    for name, kind in query.collect_schema().items():
        empty = PolarsSource(polars.DataFrame(schema={name: kind}))
        empty.type_of(name)  # names a column whose type Arrow cannot hold
    can_stream = hasattr(query, "collect_batches")  # older versions cannot
    frames = query.collect_batches(chunk_size=MOST_BATCH_ROWS) if can_stream else [query.collect()]
    for frame in frames:
        yield from pa.RecordBatchReader.from_stream(frame)


def _of_duckdb(relation: Any, columns: list[str]) -> Iterator[pa.RecordBatch]:
    """Return the batches of these columns. They are chosen by place, since DuckDB ignores case in names."""
    relation = relation.project(", ".join(f"#{relation.columns.index(name) + 1}" for name in columns))
    open_reader = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader  # its older name
    return (batch.rename_columns(columns) for batch in open_reader(MOST_BATCH_ROWS))


def collected(data: Any) -> Any:
    """Return the data ready for use as an array. A stream is read into a table, and a query is refused."""
    if hasattr(data, "__array__"):
        return data
    reader = _reader_of(data)
    if reader is not None:
        return reader.read_all()
    if hasattr(data, "collect"):
        raise SpecError(
            f"Cannot use a {type(data).__name__} as an array. Call .collect() on it first, or use a formula."
        )
    return data
