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

Read = Callable[[list[str]], Iterable[pa.RecordBatch]]
"""The batches of some columns, or of all."""


@dataclass(frozen=True)
class StoredChunk:
    stored: Stored
    n_rows: int
    place: str

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        return TableChunk(self.stored.load(), self.place).batches(types)


class StreamSource(Loaded):
    in_memory = True

    def __init__(self, name: str, columns: Sequence[str], read: Read) -> None:
        self._name, self._columns, self._read = name, columns, read
        self._chunks: list[StoredChunk] = []
        self._types: dict[str, dict[pa.DataType, str]] = {}

    def __str__(self) -> str:
        return self._name

    @property
    def columns(self) -> Sequence[str]:
        return self._columns

    @property
    def ordinary_columns(self) -> Sequence[str]:
        return without_indexes(self.columns)

    @property
    def n_rows(self) -> int:
        return sum(chunk.n_rows for chunk in self._chunks)

    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        for column in (column for column in columns if self._columns.count(column) > 1):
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
        """Of about one size, whatever the batches' is. Each owns its memory, and no other column's."""
        size, held = 4 * batch_rows(4 * len(columns)), list[pa.RecordBatch]()
        with _running(self._name):
            for batch in self._read(columns):
                for start in range(0, batch.num_rows, size):
                    held.append(batch.select(columns).slice(start, size))
                    if sum(map(len, held)) >= size // 2:
                        yield _joined(held)
            if held:
                yield _joined(held)

    def type_of(self, column: str) -> pa.DataType:
        return common_type(column, self._types[column])

    def chunks(self, columns: Sequence[str]) -> Chunks:
        # Rows that all fit in memory are chunked as a table's would be.
        if self._chunks and not any(chunk.stored.is_spilled for chunk in self._chunks):
            tables = [chunk.stored.load() for chunk in self._chunks]
            return MemorySource(pa.concat_tables(tables, promote_options="permissive")).chunks(columns)
        return Chunks.of(self._chunks)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """A query may give its rows in any order."""
        hashes = (
            pd.util.hash_pandas_object(batch.to_pandas(), index=False).to_numpy().sum(keepdims=True)
            for chunk in self._chunks
            for _, batch in chunk.batches(self.types(columns))
        )
        return {str(self): f"{self.n_rows} {sum(hashes, np.zeros(1, np.uint64))[0]}"}

    def close(self) -> None:
        self._chunks.clear()  # the passes' chunks are this list, and a traceback may hold on to them


def _joined(held: list[pa.RecordBatch]) -> pa.Table:
    """Empties the list. Dictionaries stay as they are, since they may declare an order."""
    table, held[:] = pa.Table.from_batches(held), []

    def compact(column: pa.ChunkedArray) -> Any:
        if pa.types.is_string_view(column.type):
            column = column.cast(pa.large_string())
        if pa.types.is_dictionary(column.type) and not all(
            c.dictionary.equals(column.chunk(0).dictionary) for c in column.chunks
        ):
            return column
        return pa.concat_arrays(column.chunks)

    columns = [*map(compact, table.columns)]
    return pa.table(
        columns, schema=pa.schema(f.with_type(c.type) for f, c in zip(table.schema, columns, strict=True))
    )


@contextlib.contextmanager
def _running(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has its own classes
        if isinstance(error, TalglmError) or is_out_of_memory(error):
            raise
        raise DataError(redact(f"Cannot read {name}: {str(error).strip()}")) from error


def is_a(data: Any, module: str, kind: str) -> bool:
    """Without importing the module: if it is not loaded, it has made nothing."""
    return isinstance(data, getattr(sys.modules.get(module), kind, ()))


def stream_source(data: Any) -> StreamSource | None:
    if is_a(data, "polars", "LazyFrame"):
        with _running("the Polars query"):
            names = data.collect_schema().names()
        return StreamSource(
            "the Polars query", names, lambda columns: _of_polars(data, [*map(names.index, columns)])
        )
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        return StreamSource("the DuckDB query", data.columns, lambda columns: _of_duckdb(data, columns))
    if is_a(data, "pyarrow.dataset", "Dataset"):
        ahead = {"batch_readahead": 2, "fragment_readahead": 1}
        return StreamSource(
            "the dataset", data.schema.names, lambda columns: data.to_batches(columns=columns, **ahead)
        )
    reader = reader_of(data.to_reader() if is_a(data, "pyarrow.dataset", "Scanner") else data)
    if reader is not None:
        return StreamSource("the stream", reader.schema.names, lambda columns: _unspent(reader))
    return None


def reader_of(data: Any) -> pa.RecordBatchReader | None:
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        with contextlib.suppress(pa.ArrowInvalid):  # a stream of single values is no table
            return pa.RecordBatchReader.from_stream(data)
    return None


def _unspent(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    if (first := next(reader, None)) is None:
        raise DataError("The stream has no rows. If it has been read already, make a new one.")
    yield first
    yield from reader


def _of_polars(query: Any, places: list[int]) -> Iterator[pa.RecordBatch]:
    polars = sys.modules["polars"]
    query = query.select(polars.nth(places))
    for name, kind in query.collect_schema().items():
        empty = PolarsSource(polars.DataFrame(schema={name: kind}))
        empty.type_of(name)  # names a column whose type Arrow cannot hold
    frames = (
        query.collect_batches(chunk_size=MOST_BATCH_ROWS)
        if hasattr(query, "collect_batches")
        else [query.collect()]
    )
    for frame in frames:
        yield from pa.RecordBatchReader.from_stream(frame)


def _of_duckdb(relation: Any, columns: list[str]) -> Iterator[pa.RecordBatch]:
    """By position, since DuckDB matches names without regard to case."""
    relation = relation.project(", ".join(f"#{relation.columns.index(name) + 1}" for name in columns))
    batches = (getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader)(MOST_BATCH_ROWS)
    return (batch.rename_columns(columns) for batch in batches)


def collected(data: Any) -> Any:
    """For use as an array: a stream is read into a table, and a query that has yet to run is refused."""
    if hasattr(data, "__array__"):
        return data
    if (reader := reader_of(data)) is not None:
        return reader.read_all()
    if hasattr(data, "collect"):
        raise SpecError(
            f"Cannot use a {type(data).__name__} as an array. Call .collect() on it first, or use a formula."
        )
    return data
