"""pandas, Polars and Dask frames, and Arrow tables, as sources."""

import contextlib
import hashlib
import uuid
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm import lazy_dask
from talglm._types import Array
from talglm.data.column_types import common_type, conformed, value_type
from talglm.data.level_order import in_one_order
from talglm.data.source import Chunks, Source, Types, batch_rows, chunk_rows, without_indexes
from talglm.data.writer_types import declared_type
from talglm.errors import DataError
from talglm.formula.coding.column_kinds import text_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.comparison import MOST_DIGITS
from talglm.formula.expressions.values import is_text

_MOST_LOOKS = 4  # partitions of a Dask frame that are computed to find a column's first value
_SAMPLE_ROWS = 10_000  # of such a partition, from which the column's type is found


@dataclass(frozen=True)
class _SparseColumn:
    """A column that pandas stores sparsely. Only a batch of it is written out at a time."""

    rows: Array  # in which it does not have the fill value, in order
    values: Array
    fill_value: Any

    @classmethod
    def of(cls, series: pd.Series) -> "_SparseColumn | None":
        """Return a sparse column of numbers whose type holds its fill value, or None for any other."""
        dtype = series.dtype
        if not (isinstance(dtype, pd.SparseDtype) and dtype.subtype.kind in "biuf"):
            return None
        if pd.isna(dtype.fill_value) and dtype.subtype.kind != "f":
            return None
        fill_value = np.nan if pd.isna(dtype.fill_value) else dtype.fill_value
        return cls(series.array.sp_index.indices, series.array.sp_values, fill_value)

    @property
    def type(self) -> pa.DataType:
        """The type of its slices."""
        return pa.from_numpy_dtype(self.values.dtype)

    def slice(self, start: int, n_rows: int) -> pa.Array:
        """Return so many rows from this one on, with NaN as null."""
        first, end = np.searchsorted(self.rows, np.array([start, start + n_rows], self.rows.dtype))
        values = np.full(n_rows, self.fill_value, self.values.dtype)
        values[self.rows[first:end] - start] = self.values[first:end]
        return pa.array(values, from_pandas=True)


@dataclass(frozen=True)
class TableChunk:
    """Rows that are in memory as an Arrow table, beside any sparse columns of pandas."""

    table: pa.Table
    place: str  # where they come from, for errors
    sparse: Mapping[str, _SparseColumn] = field(default_factory=dict)
    first_row: int = 0  # of the table, among the rows of those columns

    @classmethod
    def of(cls, columns: Mapping[str, Any], n_rows: int, place: str) -> "TableChunk":
        """Return the chunk of Arrow's columns and of sparse ones."""
        sparse = {name: column for name, column in columns.items() if isinstance(column, _SparseColumn)}
        others = {name: column for name, column in columns.items() if name not in sparse}
        # Arrow keeps a number of rows only as the length of a column.
        return cls(pa.table(others or {"": pa.nulls(n_rows)}), place, sparse)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, place: str, plain: Container[str] = ()) -> "TableChunk":
        """Return the chunk of a pandas frame. The categoricals that are named in `plain` lose their order."""
        columns = {str(name): _column_of(frame[name], place) for name in frame.columns}
        columns |= {name: c.cast(value_type(c.type)) for name, c in columns.items() if name in plain}
        return cls.of(columns, len(frame), place)

    @property
    def n_rows(self) -> int:
        """The number of rows of the table."""
        return int(self.table.num_rows)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in the wanted types, each batch with the name of its place."""
        sparse = {name: column for name, column in self.sparse.items() if name in types}
        start = self.first_row
        for batch in self.table.to_batches(batch_rows(len(sparse))):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            columns |= {name: column.slice(start, batch.num_rows) for name, column in sparse.items()}
            start += batch.num_rows
            try:
                yield self.place, conformed(columns, types, batch.num_rows)
            except DataError as error:
                raise DataError(f"{self.place}: {error}") from None


def _column_of(series: pd.Series, place: str) -> Any:
    """Return a pandas series as a sparse column if it is one of numbers, and otherwise as an Arrow array."""
    return _SparseColumn.of(series) or _arrow_column(series, place)


def with_named_bands(series: Any) -> Any:
    """Return a pandas or Dask series with text in place of any intervals that pd.cut has made."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.IntervalIndex):
        return series.cat.rename_categories(str)
    return series


def _arrow_column(series: pd.Series, place: str) -> Any:
    """Return a pandas series as an Arrow array, with NaN as null."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    try:
        return pa.array(with_named_bands(series), from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise DataError(
            f"Column {series.name!r} in {place} does not hold values of one type: {error.args[0]}"
        ) from None


class _Frame(Source):
    """A frame of any library. Its own labels for columns may be any objects; a name is a label's text."""

    def __init__(self, frame: Any, labels: Sequence[Any]) -> None:
        self.frame = frame
        self._names = [str(label) for label in labels]
        self._labels = dict(zip(self._names, labels, strict=True))

    @property
    def columns(self) -> Sequence[str]:
        """The labels of the columns, as text."""
        return self._names

    def label(self, column: str) -> Any:
        """Return the frame's own label for a column. Raise a DataError if several have that name."""
        if len(self._labels) < len(self._names) and self._names.count(column) > 1:
            raise DataError(f"There is more than one column named {column!r} in {self}.")
        return self._labels[column]


class MemorySource(_Frame):
    """A pandas frame or an Arrow table. Only the columns in use are converted."""

    in_memory = True

    def __init__(self, frame: pd.DataFrame | pa.Table) -> None:
        super().__init__(frame, frame.column_names if isinstance(frame, pa.Table) else list(frame.columns))
        self._converted: dict[str, Any] = {}

    def __str__(self) -> str:
        return "the table" if isinstance(self.frame, pa.Table) else "the data frame"

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """All columns but a pandas frame's unnamed index."""
        return without_indexes(self.columns)

    @property
    def n_rows(self) -> int:
        """The number of rows of the frame."""
        return len(self.frame)

    def _column(self, name: str) -> Any:
        """Return a column as an Arrow array or a sparse column, which is made only once."""
        if name not in self._converted:
            column = self.frame[self.label(name)]
            if isinstance(column, pd.Series):
                column = _column_of(column, str(self))
            self._converted[name] = column
        return self._converted[name]

    def type_of(self, column: str) -> pa.DataType:
        """Return the type that the column is read as. A pandas column is converted to find that."""
        kind = self._column(column).type
        if isinstance(self.frame, pa.Table):
            kind = declared_type(self.frame.schema.field(column))
        return common_type(column, {kind: str(self)})

    def whole(self, columns: Sequence[str]) -> TableChunk:
        """Return all the rows of these columns as one chunk."""
        arrays = {name: in_one_order(self._column(name)) for name in columns}
        return TableChunk.of(arrays, len(self.frame), str(self))

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return slices of the columns, which share their memory."""
        whole = self.whole(columns)
        step = chunk_rows(whole.n_rows, len(columns))
        starts = range(0, whole.n_rows, step)
        return Chunks.of([replace(whole, table=whole.table.slice(at, step), first_row=at) for at in starts])

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return a hash of each column's values, in their order."""

        def digest(name: str) -> str:
            values = self._column(name).slice(0, self.n_rows)
            hashes = pd.util.hash_pandas_object(values.to_pandas(), index=False)
            return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()

        return {f"column {name!r}": digest(name) for name in columns}


class PolarsSource(MemorySource):
    """A Polars frame, converted a column at a time: Arrow refuses a whole one for an Int128 or an Object."""

    def __init__(self, frame: Any) -> None:
        super().__init__(frame)
        self._tables: dict[str, pa.Table] = {}

    def _arrow_table(self, name: str) -> pa.Table:
        """Return one column as a table, whose field says what kind of categorical it is."""
        if name in self._tables:
            return self._tables[name]
        series = self.frame.get_column(name)
        if not series.dtype.is_object():
            with contextlib.suppress(pa.ArrowInvalid):
                self._tables[name] = pa.RecordBatchReader.from_stream(series.to_frame()).read_all()
                return self._tables[name]
        raise DataError(
            f"Column {name!r} in {self} has type {series.dtype}, which Arrow cannot hold. "
            "Cast it to a number or to text."
        )

    def _column(self, name: str) -> Any:
        return self._arrow_table(name).column(0)

    def type_of(self, column: str) -> pa.DataType:
        """Return the type that the column is read as. An Enum is a categorical, and a Categorical text."""
        return common_type(column, {declared_type(self._arrow_table(column).field(0)): str(self)})


class DaskFrameSource(_Frame):
    """A Dask frame, with a chunk for each of its partitions."""

    in_memory = False
    n_rows = None

    def __init__(self, frame: Any) -> None:
        super().__init__(frame, list(frame.columns))
        self._samples: dict[str, Any] = {}

    def __str__(self) -> str:
        return "the Dask data frame"

    @cached_property
    def _example(self) -> pd.DataFrame:
        """A few made-up rows with the frame's types."""
        return self.frame._meta_nonempty

    def _is_opaque(self, column: str) -> bool:
        """Return whether only the partitions know the type of the values: objects, or unknown categories."""
        dtype = self.frame._meta[self.label(column)].dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return not self.frame[self.label(column)].cat.known
        return bool(pd.api.types.is_object_dtype(dtype))

    def _sample(self, columns: Sequence[str]) -> dict[str, Any]:
        """Return some values of each column that has any in the first partitions."""
        for number in range(min(self.frame.npartitions, _MOST_LOOKS)):
            lacking = [column for column in columns if not len(self._samples.get(column, ()))]
            if not lacking:
                break
            with _reading_text():
                part = self.select(lacking).partitions[number].compute()
            for column in lacking:
                values = part[self.label(column)].dropna().head(_SAMPLE_ROWS)
                self._samples[column] = _arrow_column(values, str(self))
        return {column: self._samples[column] for column in columns if len(self._samples.get(column, ()))}

    def types(self, columns: Sequence[str]) -> dict[str, pa.DataType]:
        """Return the type of each column, after a look at the first partitions for those that need it."""
        self.require(columns)
        self._sample([column for column in columns if self._is_opaque(column)])  # in one computation
        return super().types(columns)

    def type_of(self, column: str) -> pa.DataType:
        """Return the type that the frame declares for the column, or else that of its first values."""
        example = self._example[self.label(column)]
        if not self._is_opaque(column):
            return common_type(column, {_arrow_column(example, str(self)).type: str(self)})
        sample = self._sample([column]).get(column)
        kind = pa.string() if sample is None else _roomy(value_type(sample.type))
        if isinstance(example.dtype, pd.CategoricalDtype):
            # The frame may say only "category", where its partitions know of an order.
            is_ordered = example.dtype.ordered
            if sample is not None and pa.types.is_dictionary(sample.type):
                is_ordered = is_ordered or sample.type.ordered
            kind = pa.dictionary(pa.int32(), kind, bool(is_ordered))
        return common_type(column, {kind: str(self)})

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """Return the types of a fitted model's columns, with booleans where Dask has made text of them.

        It does so if they have a blank among them.
        """
        types = super().types_for(encoding)
        known_as_text = text_columns_in(encoding)
        texts = [name for name, kind in types.items() if is_text(kind) and name not in known_as_text]
        for name, sample in self._sample(texts).items():
            if set(sample.to_pylist()) <= {"True", "False"}:
                types[name] = pa.bool_()
        return types

    def select(self, columns: Sequence[str]) -> Any:
        """Return the Dask frame of just these columns."""
        return self.frame[[self.label(column) for column in columns]]

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return the frame's own graph, with a last task that makes a chunk of each partition."""
        frame = self.select(columns).optimize()
        graph = dict(frame.__dask_graph__())
        name = f"partition-{uuid.uuid4().hex}"
        for key, node in graph.items():
            if type(node) is lazy_dask.Task and not node.dependencies:  # it reads a file
                graph[key] = lazy_dask.Task(key, partial(_read_partition, node))
        keys = [(name, number) for number in range(frame.npartitions)]
        # Parquet keeps the order only of text. Dask gives other categories in the order of first sight.
        plain = frozenset(c for c in columns if self._is_opaque(c) and not is_text(self.type_of(c)))
        for key, partition in zip(keys, frame.__dask_keys__(), strict=True):
            place = f"partition {key[1]} of {self}"
            graph[key] = lazy_dask.Task(key, TableChunk.of_frame, lazy_dask.TaskRef(partition), place, plain)
        return Chunks([lazy_dask.TaskRef(key) for key in keys], None, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return Dask's name for the columns, which is a hash of the graph that makes them."""
        return {str(self): str(self.select(columns)._name)}


def _roomy(kind: pa.DataType) -> pa.DataType:
    """Return a sample's type with room for the other rows, whose decimals may have more digits."""
    return pa.decimal256(MOST_DIGITS, MOST_DIGITS // 2) if pa.types.is_decimal(kind) else kind


def _read_partition(task: Any) -> Any:
    with _reading_text():
        return task()


@contextlib.contextmanager
def _reading_text() -> Iterator[None]:
    """Turn Dask's errors in reading CSV into a DataError.

    It takes the types from a file's first lines, and fails on a later line that differs.
    """
    try:
        yield
    except ValueError as error:
        is_malformed = isinstance(error, pd.errors.ParserError | UnicodeError)
        if is_malformed or str(error).startswith("Mismatched dtypes"):
            raise DataError(f"Dask cannot read a partition of the data frame. {error}") from None
        raise
