"""pandas, Polars and Dask frames, and Arrow tables."""

import contextlib
import hashlib
import uuid
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.task_spec import Task, TaskRef

from talglm.data.column_types import common_type, conformed, value_type
from talglm.data.level_order import in_one_order
from talglm.data.source import MOST_BATCH_ROWS, Chunks, Source, Types, chunk_rows, without_indexes
from talglm.data.writer_types import declared_type
from talglm.errors import DataError
from talglm.formula.coding.column_kinds import is_text_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.comparison import MOST_DIGITS
from talglm.formula.expressions.values import is_text

_MOST_LOOKS = 4  # partitions of a Dask frame that are computed to find a column's first value
_SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class TableChunk:
    table: pa.Table
    place: str

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, place: str, plain: Container[str] = ()) -> "TableChunk":
        """The categoricals that are named in `plain` lose their order."""
        columns = {str(name): _arrow_column(frame[name], place) for name in frame.columns}
        columns |= {name: c.cast(value_type(c.type)) for name, c in columns.items() if name in plain}
        return cls(_table(columns, len(frame)), place)

    @property
    def n_rows(self) -> int:
        return int(self.table.num_rows)

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        for batch in self.table.to_batches(MOST_BATCH_ROWS):
            try:
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                yield self.place, conformed(columns, types, batch.num_rows)
            except DataError as error:
                raise DataError(f"{self.place}: {error}") from None


def _table(columns: dict[str, Any], rows: int) -> pa.Table:
    return pa.table(columns or {"": pa.nulls(rows)})


def with_named_bands(series: Any) -> Any:
    """A pandas or Dask series in which the intervals that pd.cut makes are text."""
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(
        series.dtype.categories, pd.IntervalIndex
    ):
        return series.cat.rename_categories(str)
    return series


def _arrow_column(series: pd.Series, place: str) -> Any:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    try:
        return pa.array(with_named_bands(series), from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise DataError(
            f"Column {series.name!r} in {place} does not hold values of one type: {error.args[0]}"
        ) from None


class _Frame(Source):
    def __init__(self, frame: Any, labels: Sequence[Any]) -> None:
        self.frame = frame
        self._names = [str(label) for label in labels]
        self._labels = dict(zip(self._names, labels, strict=True))

    @property
    def columns(self) -> Sequence[str]:
        return self._names

    def label(self, column: str) -> Any:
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
        return without_indexes(self.columns)

    @property
    def n_rows(self) -> int:
        return len(self.frame)

    def _column(self, name: str) -> Any:
        if name not in self._converted:
            column = self.frame[self.label(name)]
            self._converted[name] = (
                _arrow_column(column, str(self)) if isinstance(column, pd.Series) else column
            )
        return self._converted[name]

    def type_of(self, column: str) -> pa.DataType:
        kind = self._column(column).type
        if isinstance(self.frame, pa.Table):
            kind = declared_type(self.frame.schema.field(column))
        return common_type(column, {kind: str(self)})

    def whole(self, columns: Sequence[str]) -> TableChunk:
        arrays = {name: in_one_order(self._column(name)) for name in columns}
        return TableChunk(_table(arrays, len(self.frame)), str(self))

    def chunks(self, columns: Sequence[str]) -> Chunks:
        table = self.whole(columns).table
        step = chunk_rows(len(table), len(columns))
        chunks = [TableChunk(table.slice(start, step), str(self)) for start in range(0, len(table), step)]
        return Chunks.of(chunks)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        def digest(name: str) -> str:
            hashes = pd.util.hash_pandas_object(self._column(name).to_pandas(), index=False)
            return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()

        return {f"column {name!r}": digest(name) for name in columns}


class PolarsSource(MemorySource):
    """Converted a column at a time, since Arrow refuses a whole frame for one Int128 or Object in it."""

    def __init__(self, frame: Any) -> None:
        super().__init__(frame)
        self._tables: dict[str, pa.Table] = {}

    def _arrow_table(self, name: str) -> pa.Table:
        if name not in self._tables:
            series = self.frame.get_column(name)
            with contextlib.suppress(pa.ArrowInvalid):
                if not series.dtype.is_object():
                    self._tables[name] = pa.RecordBatchReader.from_stream(series.to_frame()).read_all()
        if name not in self._tables:
            raise DataError(
                f"Column {name!r} in {self} has type {series.dtype}, which Arrow cannot hold. "
                "Cast it to a number or to text."
            )
        return self._tables[name]

    def _column(self, name: str) -> Any:
        return self._arrow_table(name).column(0)

    def type_of(self, column: str) -> pa.DataType:
        return common_type(column, {declared_type(self._arrow_table(column).field(0)): str(self)})


class DaskFrameSource(_Frame):
    in_memory, n_rows = False, None

    def __init__(self, frame: Any) -> None:
        super().__init__(frame, list(frame.columns))
        self._samples: dict[str, Any] = {}

    def __str__(self) -> str:
        return "the Dask data frame"

    @cached_property
    def _example(self) -> pd.DataFrame:
        return self.frame._meta_nonempty

    def _is_opaque(self, column: str) -> bool:
        """Whether only the partitions know the type of the values."""
        dtype = self.frame._meta[self.label(column)].dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return not self.frame[self.label(column)].cat.known
        return bool(pd.api.types.is_object_dtype(dtype))

    def _sample(self, columns: Sequence[str]) -> dict[str, Any]:
        """Some values of each column that has any in the first partitions."""
        for number in range(min(self.frame.npartitions, _MOST_LOOKS)):
            if not (lacking := [column for column in columns if not len(self._samples.get(column, ()))]):
                break
            with _reading_text():
                part = self.select(lacking).partitions[number].compute()
            for column in lacking:
                values = part[self.label(column)].dropna().head(_SAMPLE_ROWS)
                self._samples[column] = _arrow_column(values, str(self))
        return {column: self._samples[column] for column in columns if len(self._samples.get(column, ()))}

    def types(self, columns: Sequence[str]) -> dict[str, pa.DataType]:
        self.require(columns)
        self._sample([column for column in columns if self._is_opaque(column)])  # in one computation
        return super().types(columns)

    def type_of(self, column: str) -> pa.DataType:
        example = self._example[self.label(column)]
        if not self._is_opaque(column):
            return common_type(column, {_arrow_column(example, str(self)).type: str(self)})
        sample = self._sample([column]).get(column)
        kind = pa.string() if sample is None else _roomy(value_type(sample.type))
        if isinstance(example.dtype, pd.CategoricalDtype):
            is_ordered = example.dtype.ordered or (
                sample is not None and getattr(sample.type, "ordered", False)
            )
            kind = pa.dictionary(pa.int32(), kind, bool(is_ordered))
        return common_type(column, {kind: str(self)})

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """Dask makes text of booleans that have a blank among them. A model may need the booleans."""
        types = super().types_for(encoding)
        texts = [name for name, kind in types.items() if is_text(kind) and not is_text_in(encoding, name)]
        for name, sample in self._sample(texts).items():
            if set(sample.to_pylist()) <= {"True", "False"}:
                types[name] = pa.bool_()
        return types

    def select(self, columns: Sequence[str]) -> Any:
        return self.frame[[self.label(column) for column in columns]]

    def chunks(self, columns: Sequence[str]) -> Chunks:
        frame = self.select(columns).optimize()
        graph, name = dict(frame.__dask_graph__()), f"partition-{uuid.uuid4().hex}"
        for key, node in graph.items():
            if type(node) is Task and not node.dependencies:  # it reads a file
                graph[key] = Task(key, partial(_read_partition, node))
        keys = [(name, number) for number in range(frame.npartitions)]
        # Parquet keeps the order only of text. Dask gives other categories in the order of first sight.
        plain = frozenset(c for c in columns if self._is_opaque(c) and not is_text(self.type_of(c)))
        for key, partition in zip(keys, frame.__dask_keys__(), strict=True):
            place = f"partition {key[1]} of {self}"
            graph[key] = Task(key, TableChunk.of_frame, TaskRef(partition), place, plain)
        return Chunks([TaskRef(key) for key in keys], None, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        return {str(self): str(self.select(columns)._name)}


def _roomy(kind: pa.DataType) -> pa.DataType:
    """The type of some Python objects, with room for others: later decimals may have more digits."""
    return pa.decimal256(MOST_DIGITS, MOST_DIGITS // 2) if pa.types.is_decimal(kind) else kind


def _read_partition(task: Task) -> Any:
    with _reading_text():
        return task()


@contextlib.contextmanager
def _reading_text() -> Iterator[None]:
    """Dask takes the types of a CSV file from its first lines, and fails on a later line that differs."""
    try:
        yield
    except ValueError as error:
        is_malformed = isinstance(error, pd.errors.ParserError | UnicodeError)
        if is_malformed or str(error).startswith("Mismatched dtypes"):
            raise DataError(f"Dask cannot read a partition of the data frame. {error}") from None
        raise
